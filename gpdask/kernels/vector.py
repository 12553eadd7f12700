"""A kernel's hyperparameters as the one vector that every fit moves.

A fit states only its policy, as a list of `Hyperparameter`: which parameters are free, which move
together, and within what bounds and priors. It starts from `free_hyperparameters`, so a parameter
that it has never heard of is still fitted.
"""

import dataclasses
import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gpdask.kernels.base import Kernel, Leaf
from gpdask.kernels.families import Unbounded
from gpdask.kernels.parameters import Parameter, parameters, with_values
from gpdask.kernels.special import Nugget, Periodic
from gpdask.kernels.stationary import ANGLES, Stationary

Bounds = Mapping[str, tuple[float, float]]

#: The least nugget or noise that a fit may choose, as a share of the data's variance. It keeps
#: the matrix of a smooth kernel positive definite.
FLOOR = 1e-8
_RADIAN = 180 / np.pi
_SCALED_BY_DATA = ("variance", "length", "period")


class GaussianPrior(NamedTuple):
    """A prior on one coordinate of the vector, with a standard deviation for each side."""

    centre: float = 0.0
    below: float = 1e3
    above: float = 1e3


class Hyperparameter(NamedTuple):
    """One coordinate of the vector: ``log(value / unit)``, or ``value / unit`` if it has a sign."""

    parameter: Parameter
    #: The places in `parameters` that it moves, the first being that of ``parameter``. Any others
    #: keep their ratios to the first. The noise has the place after the kernel's last.
    slots: tuple[int, ...]
    #: The bounds of the coordinate.
    lower: float
    upper: float
    unit: float = 1.0
    prior: GaussianPrior = GaussianPrior()
    #: The size of the data in the parameter's unit, if it has one. Random starts lie below it.
    data_size: float | None = None
    #: Whether it is a nugget or a noise that may well be zero. See `SearchBox`.
    white: bool = False

    @property
    def kind(self) -> str:
        """The parameter's field, or ``"noise"``, or ``"added"`` for one that a user declared."""
        leaf, field = self.parameter.leaf, self.parameter.field
        return "noise" if leaf is None else "added" if field in leaf.added else field


def tie(
    hyperparameters: Iterable[Hyperparameter], key: Callable[[Hyperparameter], Hashable]
) -> list[Hyperparameter]:
    """Merge the hyperparameters that have the same ``key`` into the first of them."""
    merged: dict[Hashable, Hyperparameter] = {}
    for free in hyperparameters:
        first = merged.get(name := key(free))
        merged[name] = first._replace(slots=first.slots + free.slots) if first else free
    return list(merged.values())


def _data_size(parameter: Parameter, variance: float, extent: np.ndarray) -> float:
    """The size of the data in the unit of a variance, length or period."""
    leaf = parameter.leaf
    if leaf is not None and leaf.axes is not None and len(extent) > max(leaf.axes):
        extent = extent[list(leaf.axes)]
    span = float(np.linalg.norm(extent)) or 1.0
    if parameter.field == "variance":
        if isinstance(leaf, Unbounded):
            return float(variance * (np.ravel(leaf.length)[0] / span) ** leaf.exponent)
        return variance
    if isinstance(leaf, Periodic) and parameter.field == "length":
        return 1.0
    if parameter.position is not None and getattr(leaf, "azimuth", None) is None:
        return float(extent[min(parameter.position, len(extent) - 1)]) or span
    return span


def _default_limits(parameter: Parameter, size: float) -> tuple[float, float]:
    leaf, value = parameter.leaf, parameter.value
    if parameter.signed:
        return -np.inf, np.inf
    if leaf is not None and parameter.field in leaf.added:
        return value / 1000, value * 1000
    if isinstance(leaf, Stationary) and parameter.field == leaf.shape and leaf._shape_bounds:
        return leaf._shape_bounds
    if parameter.field == "variance":
        low, high = FLOOR * size, (1e2 if leaf is None or isinstance(leaf, Nugget) else 1e4) * size
    elif parameter.field in _SCALED_BY_DATA:
        low, high = 1e-5 * size, 1e2 * size
    else:
        low, high = 1e-2, 1e4
    # The start is always allowed: a factor in a product need not be on the data's scale.
    return min(low, value / 100 or low), max(high, value * 100 * (value > high))


def _limits(parameter: Parameter, size: float, bounds: Bounds) -> tuple[float, float]:
    for name in sorted(bounds, key=len, reverse=True):
        if parameter.answers_to(name):
            low, high = map(float, bounds[name])
            if not low <= high or (not parameter.signed and (low < 0 or high == 0)):
                raise ValueError(f"the bounds of {name!r} must be (low, high), and not negative")
            if parameter.signed or low > 0:
                return low, high
            return min(_default_limits(parameter, size)[0], high), high
    return _default_limits(parameter, size)


def _with_noise(kernel: Kernel, noise: float | None) -> list[Parameter]:
    last = [] if noise is None else [Parameter("noise", "variance", None, noise, None)]
    return parameters(kernel) + last


def free_hyperparameters(
    kernel: Kernel,
    variance: float,
    extent: np.ndarray,
    noise: float | None = None,
    bounds: Bounds | None = None,
    fixed: Sequence[str] | str = (),
) -> list[Hyperparameter]:
    """List a hyperparameter for each parameter of the kernel that is not ``fixed``.

    The ``variance`` of the data and their ``extent`` along each axis set the default bounds, so a
    fit does not depend on units. ``noise`` is a starting value, or None to leave it out.
    """
    listed = _with_noise(kernel, noise)
    bounds, fixed = dict(bounds or {}), [fixed] if isinstance(fixed, str) else list(fixed)
    for name in (*bounds, *fixed):
        if not any(parameter.answers_to(name) for parameter in listed):
            known = ", ".join(parameter.name for parameter in listed)
            raise ValueError(f"there is no parameter {name!r} to fit; there are: {known}")
    free = []
    for slot, parameter in enumerate(listed):
        size = _data_size(parameter, variance, extent)
        limits, unit = (
            _limits(parameter, size, bounds),
            _RADIAN if parameter.signed and parameter.field in ANGLES else 1.0,
        )
        # A variogram with no sill has one scale, and its variance carries it.
        redundant = isinstance(parameter.leaf, Unbounded) and parameter.field == "length"
        if (redundant and not parameter.position) or any(map(parameter.answers_to, fixed)):
            continue
        lower, upper = np.divide(limits, unit) if parameter.signed else np.log(limits)
        data_size = size if parameter.field in _SCALED_BY_DATA else None
        free.append(Hyperparameter(parameter, (slot,), lower, upper, unit, data_size=data_size))
    return free


def _long_axis_first(leaf: Leaf) -> Leaf:
    if not isinstance(leaf, Stationary) or leaf.azimuth is None or np.size(leaf.length) != 2:
        return leaf
    first, second = np.ravel(leaf.length)
    azimuth = (leaf.azimuth + 90 * (first < second)) % 180
    return dataclasses.replace(
        leaf, length=(max(first, second), min(first, second)), azimuth=azimuth
    )


def in_usual_form(kernel: Kernel, bounds: Bounds | None, fixed: Sequence[str] | str) -> Kernel:
    """Spell 2-D rotations with the long axis first and an azimuth in [0, 180).

    A kernel stays as it is if that could undo what ``bounds`` or ``fixed`` asked for.
    """
    pinned = bool(len(fixed)) or any("[" in name or "azimuth" in name for name in bounds or ())
    return kernel if pinned else kernel.map(_long_axis_first)


class ParameterVector:
    """Maps between a kernel with its noise and a vector of ``hyperparameters``.

    Attributes
    ----------
    current, start : ndarray
        The vector of the kernel as it was given, and the same within the bounds.
    parameters, rows : list of Parameter, ndarray
        All the kernel's parameters and any noise, and the coordinate that moves each, or -1.
    kinds, signed, white, lower, upper, units : ndarray
        Those of each `Hyperparameter`.
    """

    def __init__(
        self, kernel: Kernel, noise: float | None, hyperparameters: Sequence[Hyperparameter]
    ) -> None:
        self.kernel, self.noise, self.hyperparameters = kernel, noise, list(hyperparameters)
        self.parameters = listed = _with_noise(kernel, noise)
        self._values = np.array([parameter.value for parameter in listed])
        self.rows, self._ratios = np.full(len(listed), -1), np.ones(len(listed))
        for row, free in enumerate(hyperparameters):
            first, *others = free.slots
            self.rows[[first, *others]] = row
            if others and not free.parameter.signed:
                self._ratios[others] = self._values[others] / self._values[first]
        self.kinds = np.array([free.kind for free in hyperparameters], dtype=str)
        self.signed = np.array([free.parameter.signed for free in hyperparameters], dtype=bool)
        self.white = np.array([free.white for free in hyperparameters], dtype=bool)
        table = [(free.lower, free.upper, free.unit, *free.prior) for free in hyperparameters]
        self.lower, self.upper, self.units, *self._prior = np.reshape(table, (-1, 6)).T
        self.current = self._encode(self._values[[free.slots[0] for free in hyperparameters]])
        self.start = np.clip(self.current, self.lower, self.upper)
        moving = {id(listed[slot].leaf) for slot in np.flatnonzero(self.rows >= 0)}
        self._constant = [id(leaf) not in moving for leaf in kernel.leaves()]

    def __len__(self) -> int:
        return len(self.hyperparameters)

    def _encode(self, values: np.ndarray) -> np.ndarray:
        scaled = values / self.units
        return np.where(self.signed, scaled, np.log(np.maximum(scaled, 1e-300)))

    def decode(self, vector: np.ndarray) -> tuple[Kernel, float | None]:
        """The kernel and the noise that ``vector`` stands for."""
        moved = self.units * np.where(self.signed, vector, np.exp(vector * ~self.signed))
        values, free = self._values.copy(), self.rows >= 0
        values[free] = moved[self.rows[free]] * self._ratios[free]
        noise = None if self.noise is None else float(values[-1])
        return with_values(self.kernel, values.tolist()), noise

    def constant_leaves(self, kernel: Kernel) -> set[Leaf]:
        """The leaves of a decoded ``kernel`` that never change, and equal none that does."""
        pairs = list(zip(kernel.leaves(), self._constant))
        constant = {leaf for leaf, stays in pairs if stays}
        return constant and constant - {leaf for leaf, stays in pairs if not stays}

    def project(self, gradient: np.ndarray) -> np.ndarray:
        """Turn derivatives by each of the `parameters` into derivatives by the vector."""
        free = np.flatnonzero(self.rows >= 0)
        summed = np.bincount(self.rows[free], gradient[free], len(self))
        return np.asarray(summed * np.where(self.signed, self.units, 1.0))

    def log_prior(self, vector: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The logarithm of the priors but for a constant, its gradient, and its precisions."""
        centre, below, above = self._prior
        precisions = 1 / np.square(np.where(vector > centre, above, below))
        gradient = (centre - vector) * precisions
        return float(gradient @ (vector - centre) / 2), gradient, precisions

    def random_start(self, random: np.random.Generator) -> np.ndarray:
        """Draw a starting vector on the scale of the data."""
        vector = self.current.copy()
        for row, free in enumerate(self.hyperparameters):
            if free.kind in ANGLES:
                vector[row] = random.uniform(-90, 90) / free.unit
            elif free.data_size is not None:
                vector[row] = math.log(free.data_size * 10 ** random.uniform(-2, 0) / free.unit)
        return np.asarray(np.clip(vector, self.lower, self.upper))
