"""Differential equations, each as a function that gives its residual."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Unknown:
    """A coefficient that is learned with the field.

    Parameters
    ----------
    start : float, optional
        The first guess, which also sets the size of the steps. By default 1, except that
        `Attenuation` takes its guess from the readings.
    positive : bool, optional
        Keep it above zero. By default true for diffusivities, viscosities and ``k``.
    varies : bool or list of str
        It is a field over space, or over these axes, with a small network of its own. It is then a
        variable of the map, and `PINN.predict` gives it by its name.
    """

    start: float | None = None
    positive: bool | None = None
    varies: Any = False

    def __post_init__(self) -> None:
        if self.start is not None and not math.isfinite(self.start):
            raise ValueError(f"an Unknown must start from a finite number, not {self.start}")

    def __repr__(self) -> str:
        parts = [f"{self.start}"] * (self.start is not None)
        parts += [f"varies={self.varies!r}"] * bool(self.varies)
        return f"Unknown({', '.join(parts)})"


def is_list(value: Any) -> bool:
    """Whether a coefficient has components."""
    return isinstance(value, list | tuple | np.ndarray)


def describe(value: Any) -> str:
    """A coefficient as text."""
    if is_list(value):
        return f"[{', '.join(map(describe, value))}]"
    return str(getattr(value, "__name__", value))


class Equation:
    """Your own equation: ``residual(x, u, **coefficients) = 0``.

    Parameters
    ----------
    residual : callable
        ``x`` is the (n, d) tensor of points. ``u`` is the field there, with ``u.value``,
        ``u.d("x")``, ``u.d("x", "y")`` and so on, each (n,), and over the axes of space
        ``u.gradient`` (n, axes) and ``u.laplacian``. ``u.diffusion(κ)`` is ``∇·(κ∇u)``, where
        ``κ`` may jump, or depend on ``u``. Returns (n,), or a list of such for several equations.
        Everything is in your own units.
    log : bool
        ``u`` is the logarithm of the field. Readings, conditions and maps are of the field itself.
    **coefficients
        Each a number, an `Unknown`, a list of those, or a NumPy function of the (n, d) points.

    Examples
    --------
    >>> def fin(x, u, loss):
    ...     return u.laplacian - loss * u.value
    >>> Equation(fin, loss=Unknown(0.5))
    Equation(fin, loss=Unknown(0.5))
    """

    #: The coefficients that physics keeps above zero.
    _positive: tuple[str, ...] = ()
    fields: tuple[str, ...] = ("u",)

    def __init__(self, residual: Callable[..., Any], log: bool = False, **coefficients: Any):
        if not callable(residual):
            raise TypeError(f"the residual must be a function of (x, u), not {residual!r}")
        self.residual, self.log, self.coefficients = residual, bool(log), coefficients
        for name, value in coefficients.items():
            for part in value if is_list(value) else [value]:
                self._check(name, part)
                if is_list(value) and (callable(part) or getattr(part, "varies", False)):
                    raise ValueError(
                        f"the components of {name} must be numbers or plain Unknowns; give one "
                        "function for all of them, or each a name of its own"
                    )

    def _check(self, name: str, value: Any) -> None:
        if isinstance(value, Unknown):
            if self._is_positive(name, value) and value.start is not None and value.start <= 0:
                raise ValueError(f"{name} is positive, so it cannot start from {value.start}")
        elif not callable(value):
            if not isinstance(value, int | float | np.number) or not np.isfinite(value):
                raise ValueError(
                    f"{name} must be a finite number, an Unknown or a function, not {value!r}"
                )
            if name in self._positive and float(value) < 0:
                raise ValueError(f"{name} cannot be negative, but it is {value}")

    def _is_positive(self, name: str, unknown: Unknown) -> bool:
        return name in self._positive if unknown.positive is None else unknown.positive

    def _guess(self, spread: float, length: float) -> float:
        """A starting value for unknowns, when the field varies by ``spread`` over ``length``."""
        return 1.0

    def __repr__(self) -> str:
        parts = [f"{name}={describe(value)}" for name, value in self.coefficients.items()]
        if type(self) is Equation:
            parts = [describe(self.residual), *["log=True"] * self.log, *parts]
        elif isinstance(self, System):
            parts = [describe(self.residual), repr(self.fields), *parts]
        return f"{type(self).__name__}({', '.join(parts)})"


class System(Equation):
    """Equations for several fields: ``residual(x, *fields, **coefficients) = 0``.

    Parameters
    ----------
    residual : callable
        As for `Equation`, with an argument like ``u`` for each field. Returns a list.
    fields : list of str
        Their names. The readings have a column for each, with NaN where it was not measured; a
        table may leave some out.
    **coefficients
        As for `Equation`.

    Examples
    --------
    >>> def wave(x, p, v):
    ...     return [p.d("t") + v.d("x"), v.d("t") + p.d("x")]
    >>> System(wave, ["p", "v"])
    System(wave, ('p', 'v'))
    """

    def __init__(self, residual: Callable[..., Any], fields: Sequence[str], **coefficients: Any):
        super().__init__(residual, **coefficients)
        self.fields = () if isinstance(fields, str) else tuple(map(str, fields))
        if len({*self.fields, *coefficients}) != len(fields) + len(coefficients) or not self.fields:
            raise ValueError(
                f'fields must list names such as ["u", "v"], which differ from each other and from '
                f"the coefficients; got {fields!r}"
            )


def as_equation(equation: Any) -> Equation:
    """The ``equation`` keyword as an Equation."""
    if isinstance(equation, type):
        raise TypeError(f"the equation is a class; write {equation.__name__}(...)")
    return equation if isinstance(equation, Equation) else Equation(equation)


def _poisson(x: Any, u: Any, source: Any, conductivity: Any) -> Any:
    return u.diffusion(conductivity) + source


class Poisson(Equation):
    """Steady diffusion: ``-∇·(κ∇u) = f``.

    Parameters
    ----------
    source, conductivity
        ``f`` and ``κ``, given as the coefficients of `Equation` are.
    """

    _positive = ("conductivity",)

    def __init__(self, source: Any = 0.0, conductivity: Any = 1.0) -> None:
        super().__init__(_poisson, source=source, conductivity=conductivity)


def _heat(x: Any, u: Any, diffusivity: Any, source: Any) -> Any:
    return u.d("t") - u.diffusion(diffusivity) - source


class Heat(Equation):
    """``∂u/∂t = ∇·(α∇u) + f``.

    Parameters
    ----------
    diffusivity, source
        ``α`` and ``f``, given as the coefficients of `Equation` are.
    """

    _positive = ("diffusivity",)

    def __init__(self, diffusivity: Any, source: Any = 0.0) -> None:
        super().__init__(_heat, diffusivity=diffusivity, source=source)


def _advection_diffusion(x: Any, u: Any, velocity: Any, diffusivity: Any, source: Any) -> Any:
    gradient = u.gradient
    if gradient.shape[1] == 1:
        velocity = velocity.reshape(-1, 1)
    if velocity.shape not in (gradient.shape, gradient.shape[1:], (1, 1)):
        raise ValueError(f"velocity needs {gradient.shape[1]} components, one per axis of space")
    steady = (velocity * gradient).sum(1) - u.diffusion(diffusivity) - source
    return steady + u.d("t") if u.has_time else steady


class AdvectionDiffusion(Equation):
    """``∂u/∂t + v · ∇u = ∇·(D∇u) + f``, which is steady in a domain with no time axis.

    Parameters
    ----------
    velocity, diffusivity, source
        ``v``, with a component for each axis of space, ``D`` and ``f``, given as the
        coefficients of `Equation` are.
    """

    _positive = ("diffusivity",)

    def __init__(self, velocity: Any, diffusivity: Any, source: Any = 0.0) -> None:
        super().__init__(
            _advection_diffusion, velocity=velocity, diffusivity=diffusivity, source=source
        )


def _burgers(x: Any, u: Any, viscosity: Any) -> Any:
    return u.d("t") + u.value * u.gradient.sum(1) - u.diffusion(viscosity)


class Burgers(Equation):
    """``∂u/∂t + u ∂u/∂x = ∂/∂x (ν ∂u/∂x)``.

    Parameters
    ----------
    viscosity
        ``ν``, given as the coefficients of `Equation` are.
    """

    _positive = ("viscosity",)

    def __init__(self, viscosity: Any) -> None:
        super().__init__(_burgers, viscosity=viscosity)


def _attenuation(x: Any, u: Any, k: Any) -> Any:
    return u.laplacian + (u.gradient**2).sum(1) - k**2


class Attenuation(Equation):
    """``∇²φ = k²φ``, solved for ``u = log φ`` as ``∇²u + |∇u|² = k²``.

    It describes a dose rate in a uniform medium away from sources, each of which adds
    ``A exp(-kr) / (4πr)``. Exclude any source that lies inside the domain.

    Parameters
    ----------
    k
        The inverse of the diffusion length; unknown by default.
    """

    _positive = ("k",)

    def __init__(self, k: Any = None) -> None:
        super().__init__(_attenuation, log=True, k=Unknown() if k is None else k)

    def _guess(self, spread: float, length: float) -> float:
        return 2 * spread / length  # far from a source, log φ falls at the rate k


#: The equations that text and saved models may name.
BUILT_IN = {
    kind.__name__: kind for kind in (AdvectionDiffusion, Attenuation, Burgers, Heat, Poisson)
}
