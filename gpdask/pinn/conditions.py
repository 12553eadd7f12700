"""Boundary and initial conditions."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpdask.frame.values import as_floats
from gpdask.pinn.equations import Unknown, describe
from gpdask.pinn.regions import Region


def evaluate(value: Any, points: np.ndarray, what: str, vector: bool = False) -> np.ndarray:
    """Evaluate a number or a user's function to one finite value, or vector, per point.

    ``what`` names it in errors.
    """
    values = as_floats(value(points.copy()) if callable(value) else value, what)
    values = values[:, 0] if values.shape == (len(points), 1) else values
    if values.ndim and (len(values) != len(points) or values.ndim > 1 + vector):
        raise ValueError(
            f"{what} must give one value for each of the (n, d) points, but for "
            f"{points.shape} its shape is {values.shape}"
        )
    if not np.isfinite(values).all():
        raise ValueError(f"{what} is NaN or infinite in the domain; exclude that region")
    return values if values.ndim else np.full(len(points), values)


class PointConstraint(NamedTuple):
    """Points at which a condition or the readings constrain one field, with the target values."""

    #: The term of the loss: "data", "boundary" or "initial".
    term: str
    points: np.ndarray
    values: np.ndarray | Unknown
    #: The outward normals, or None if the ``values`` are those of the field itself.
    normals: np.ndarray | None = None
    field: int = 0
    #: The coefficient of `Robin`, whose ``values`` are ambient. Without it, and with normals, they
    #: are normal derivatives.
    transfer: np.ndarray | Unknown | None = None
    #: The condition's place in the list.
    number: int = 0


class Condition:
    """The base of all conditions: a value on a part of the boundary."""

    hard, transfer = False, None
    #: The arguments before ``on``.
    _leading: tuple[str, ...] = ("value",)

    def __init__(
        self,
        value: Any,
        on: str | Region | Sequence[str | Region] | None = None,
        *,
        where: Callable[[np.ndarray], Any] | None = None,
        field: str | None = None,
    ) -> None:
        self.value, self.on = value, [on] if isinstance(on, str | Region) else on
        self.where, self.field = where, field
        if not all(isinstance(part, str | Region) for part in self.on or ()):
            raise TypeError(f"on takes faces and regions, not {on!r}; a function goes in where=")
        if where is not None and not callable(where):
            raise TypeError(f"where takes a function of the (n, d) points, not {where!r}")
        if any(
            isinstance(coefficient, Unknown) and coefficient.varies
            for coefficient in (value, self.transfer)
        ):
            raise ValueError(
                "an unknown in a condition is one number; to find values that vary, give no "
                "condition there, and read the map"
            )

    def _keywords(self) -> dict[str, Any]:
        """The optional keywords that were given, by name."""
        keywords = {name: getattr(self, name) for name in ("on", "where", "field", "hard")}
        return {
            name: list(value) if name == "on" else value
            for name, value in keywords.items()
            if value
        }

    def __repr__(self) -> str:
        parts = [describe(getattr(self, name)) for name in self._leading]
        parts += [f"{k}={getattr(v, '__name__', repr(v))}" for k, v in self._keywords().items()]
        return f"{type(self).__name__}({', '.join(parts)})"


class Dirichlet(Condition):
    """The field is ``value`` on the boundary.

    Parameters
    ----------
    value : float, Unknown or callable
        A number, or a NumPy function of the (n, d) points. An `Unknown` is learned, and is called
        ``boundary[i]`` after the condition's place in the list.
    on : str, region or a list of them, optional
        ``"x-"`` is the face of the box at the low end of x, ``"x+"`` the other, and ``"x"`` both.
        A region that the domain excludes or lies within stands for its walls. There are also
        ``"faces"``, ``"walls"`` and ``"all"``. By default all, but for periodic faces, walls that
        another condition names and, if there are readings, holes, which may hide a source.
    where : callable, optional
        Takes the (n, d) points of that boundary, and tells at which the condition holds.
    field : str, optional
        One field of a `System`. By default each of them.
    hard : bool
        Build it into the network, as ``u = g + D · network`` with ``D = 0`` there, so that it holds
        exactly. It needs smooth values, on whole faces or the walls of convex regions.
    """

    def __init__(
        self,
        value: Any,
        on: str | Region | Sequence[str | Region] | None = None,
        *,
        where: Callable[[np.ndarray], Any] | None = None,
        field: str | None = None,
        hard: bool = False,
    ) -> None:
        super().__init__(value, on, where=where, field=field)
        self.hard = bool(hard)
        if hard and (where is not None or isinstance(value, Unknown)):
            raise ValueError("a hard condition needs known values on whole faces; drop hard=True")


class Neumann(Condition):
    """The field's derivative along the outward normal is ``value`` on the boundary.

    Parameters
    ----------
    value, on, where, field
        As for `Dirichlet`.
    """


class Robin(Condition):
    """The boundary exchanges with its surroundings: ``∂u/∂n = transfer · (value - u)``.

    Parameters
    ----------
    transfer : float, Unknown or callable
        Per unit of length: for heat, the transfer coefficient over the conductivity. An `Unknown`
        is called ``transfer[i]``.
    value, on, where, field
        As for `Dirichlet`. The value is that of the surroundings.
    """

    _leading = ("transfer", "value")

    def __init__(
        self,
        transfer: Any,
        value: Any = 0.0,
        on: str | Region | Sequence[str | Region] | None = None,
        *,
        where: Callable[[np.ndarray], Any] | None = None,
        field: str | None = None,
    ) -> None:
        self.transfer = transfer
        super().__init__(value, on, where=where, field=field)


class Initial(Condition):
    """The field is ``value`` at the first time.

    Parameters
    ----------
    value, field, hard
        As for `Dirichlet`. A function takes the (n, d) points, time included.
    """

    def __init__(self, value: Any, *, field: str | None = None, hard: bool = False) -> None:
        super().__init__(value, "t-", field=field)
        self.hard = Dirichlet(value, hard=hard).hard

    def _keywords(self) -> dict[str, Any]:
        return {name: value for name, value in super()._keywords().items() if name != "on"}


class Periodic(Condition):
    """Every field repeats along some axes, exactly and in all its derivatives.

    The network sees ``cos`` and ``sin`` of ``2πx / side`` in place of ``x``.

    Parameters
    ----------
    on : str or list of str, optional
        The axes. By default all those of space.
    """

    _leading = ()

    def __init__(self, on: str | Sequence[str] | None = None) -> None:
        super().__init__(None, on)


KINDS = {kind.__name__: kind for kind in (Dirichlet, Initial, Neumann, Periodic, Robin)}


def as_conditions(conditions: Any) -> list[Condition]:
    """The ``conditions`` keyword as a list."""
    listed = list(conditions) if isinstance(conditions, list | tuple) else [conditions]
    if not all(isinstance(condition, Condition) for condition in listed):
        raise TypeError(f"conditions takes {', '.join(KINDS)}, not {conditions!r}")
    return listed
