"""The space that an optimiser searches: which parameters are free, and within what bounds."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np

from gpdask.kernels.base import Kernel, Leaf
from gpdask.kernels.families import Power, Unbounded
from gpdask.kernels.parameters import ANGLES, Parameter, parameters, with_values
from gpdask.kernels.special import Nugget, Periodic
from gpdask.kernels.stationary import Stationary

Bounds = Mapping[str, tuple[float, float]]

#: The least nugget or noise that a fit may choose, as a share of the data's variance. It keeps
#: the matrix of a smooth kernel positive definite.
FLOOR = 1e-8
_RADIAN = 180 / np.pi


def _canonical(leaf: Leaf) -> Leaf:
    """In 2-D: the long axis first, and its azimuth in [0, 180)."""
    if not isinstance(leaf, Stationary) or leaf.azimuth is None or np.size(leaf.length) != 2:
        return leaf
    first, second = np.ravel(leaf.length)
    azimuth = (leaf.azimuth + 90 * (first < second)) % 180
    return dataclasses.replace(
        leaf, length=(max(first, second), min(first, second)), azimuth=azimuth
    )


class Search:
    """Maps between a kernel with its noise and a vector of logarithms and radians.

    ``variance`` and ``extent``, the size of the data along each axis, set the default bounds, so
    a fit does not depend on units. ``noise`` is a starting value, or None to leave it out.
    """

    def __init__(
        self,
        kernel: Kernel,
        variance: float,
        extent: np.ndarray,
        noise: float | None = None,
        bounds: Bounds | None = None,
        fixed: Sequence[str] | str = (),
    ) -> None:
        self.kernel, self.variance, self.extent = kernel, variance, extent
        self.parameters = parameters(kernel)
        if noise is not None:
            self.parameters.append(Parameter("noise", "variance", None, noise, None))
        bounds, fixed = dict(bounds or {}), [fixed] if isinstance(fixed, str) else list(fixed)
        for name in (*bounds, *fixed):
            if not any(parameter.answers_to(name) for parameter in self.parameters):
                known = ", ".join(parameter.name for parameter in self.parameters)
                raise ValueError(f"there is no parameter {name!r} to fit; there are: {known}")
        self.constrained = bool(fixed) or any("[" in name or "azimuth" in name for name in bounds)
        self.free = np.array([self._is_free(p, fixed) for p in self.parameters])
        self.angular = np.array([p.field in ANGLES for p in self.parameters])
        self.values = np.array([p.value for p in self.parameters])
        limits = np.array([self._limits(p, bounds) for p in self.parameters])
        self.lower, self.upper = (self._encode(side) for side in limits.T)
        self.start = self._encode(np.clip(self.values, *limits.T))

    @staticmethod
    def _is_free(parameter: Parameter, fixed: Sequence[str]) -> bool:
        # A variogram with no sill has one scale, and its variance carries it.
        redundant = isinstance(parameter.leaf, Unbounded) and parameter.field == "length"
        return not (redundant and not parameter.position) and not any(
            map(parameter.answers_to, fixed)
        )

    def natural_size(self, parameter: Parameter) -> float:
        """The size of the data in the unit of a variance, length or period."""
        leaf = parameter.leaf
        extent = self.extent
        if leaf is not None and leaf.axes is not None and len(extent) > max(leaf.axes):
            extent = extent[list(leaf.axes)]
        span = float(np.linalg.norm(extent)) or 1.0
        if parameter.field == "variance":
            if isinstance(leaf, Unbounded):
                return float(self.variance * (np.ravel(leaf.length)[0] / span) ** leaf.exponent)
            return self.variance
        if isinstance(leaf, Periodic) and parameter.field == "length":
            return 1.0
        if parameter.position is not None and getattr(leaf, "azimuth", None) is None:
            return float(extent[min(parameter.position, len(extent) - 1)]) or span
        return span

    def _limits(self, parameter: Parameter, bounds: Bounds) -> tuple[float, float]:
        for name in sorted(bounds, key=len, reverse=True):
            if parameter.answers_to(name):
                low, high = map(float, bounds[name])
                if not low <= high or (parameter.field not in ANGLES and (low < 0 or high == 0)):
                    raise ValueError(
                        f"the bounds of {name!r} must be (low, high), and not negative"
                    )
                if parameter.field in ANGLES or low > 0:
                    return low, high
                return min(self._limits(parameter, {})[0], high), high
        if parameter.field in ANGLES:
            return -np.inf, np.inf
        if parameter.leaf is not None and parameter.field in parameter.leaf.added:
            return parameter.value / 1000, parameter.value * 1000
        if parameter.field == "exponent":
            return 0.05, 1.98 if isinstance(parameter.leaf, Power) else 2.0
        size, value = self.natural_size(parameter), parameter.value
        if parameter.field == "alpha":
            low, high = 1e-2, 1e4
        elif parameter.field == "variance":
            white = parameter.leaf is None or isinstance(parameter.leaf, Nugget)
            low, high = FLOOR * size, (1e2 if white else 1e4) * size
        else:
            low, high = 1e-5 * size, 1e2 * size
        # The start is always allowed: a factor in a product need not be on the data's scale.
        return min(low, value / 100 or low), max(high, value * 100 * (value > high))

    def _encode(self, values: np.ndarray) -> np.ndarray:
        logs = np.log(np.where(self.angular, 1.0, values))
        return np.where(self.angular, values / _RADIAN, logs)[self.free]

    def decode(self, vector: np.ndarray) -> tuple[Kernel, float | None]:
        """The kernel and the noise that ``vector`` stands for."""
        values, angular = self.values.copy(), self.angular[self.free]
        values[self.free] = np.where(
            angular, vector * _RADIAN, np.exp(np.where(angular, 0, vector))
        )
        noise = float(values[-1]) if self.parameters[-1].leaf is None else None
        return with_values(self.kernel, values), noise

    def result(self, vector: np.ndarray) -> tuple[Kernel, float | None]:
        """`decode`, with rotations in their usual form unless the user pinned any parameter."""
        kernel, noise = self.decode(vector)
        return kernel if self.constrained else kernel.map(_canonical), noise

    def project(self, gradient: np.ndarray) -> np.ndarray:
        """A gradient by all parameters, as one by the vector."""
        return (gradient[: len(self.free)] * np.where(self.angular, _RADIAN, 1.0))[self.free]

    def scatter(self, random: np.random.Generator) -> np.ndarray:
        """A random starting vector, on the scale of the data."""
        values = self.values.copy()
        for i, parameter in enumerate(self.parameters):
            if parameter.field in ANGLES:
                values[i] = random.uniform(-90, 90)
            elif parameter.field in ("variance", "length", "period"):
                values[i] = self.natural_size(parameter) * 10 ** random.uniform(-2, 0)
        return np.clip(self._encode(values), self.lower, self.upper)
