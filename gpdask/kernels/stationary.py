"""Kernels that depend on a scaled, and perhaps rotated, distance."""

import math
import operator
from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache, reduce
from itertools import combinations_with_replacement
from typing import Any, ClassVar, NamedTuple

import numpy as np

from gpdask.backend import Array
from gpdask.kernels.base import STEP, Leaf, Linearised, is_written, positive
from gpdask.kernels.geometry import Pairs, rotation

#: A peak counts as touching a patch up to this multiple of the patch's radius.
MARGIN = 1.1
ANGLES = ("azimuth", "dip", "roll")


class LinearMap(NamedTuple):
    """The matrix ``A`` of a scaled distance ``r = |A h|``, and how its parameters move it."""

    matrix: np.ndarray
    #: ``A′A⁻¹`` for each parameter. With ``u = A h``, ``log r`` changes by ``uᵀ A′A⁻¹ u / r²``.
    tangents: list[np.ndarray]
    #: The same for parameters from outside the kernel, whose derivatives come after all its own.
    outer_tangents: list[np.ndarray]


@dataclass(frozen=True, repr=False)
class Stationary(Leaf):
    """The base for kernels ``variance * correlation(r)``, with ``r = distance / length``.

    A subclass writes `correlation`. Further parameters are fields under
    ``@dataclass(frozen=True)``, and a refit moves those that are positive floats.

    Parameters
    ----------
    variance : float
        The covariance at distance zero, also called the partial sill.
    length : float or tuple of float
        One length, or one per axis.
    azimuth : float, optional
        Degrees clockwise from north (+y) of the direction that has the first length.
    dip, roll : float
        In 3-D, GSLIB's second and third angles. A positive dip raises the first axis.
    axes : int or tuple of int, optional
        The columns of the points that the kernel reads. By default all.
    """

    length: float | tuple[float, ...] = 1.0
    azimuth: float | None = field(default=None, kw_only=True)
    dip: float = field(default=0.0, kw_only=True)
    roll: float = field(default=0.0, kw_only=True)

    #: A further field that a fit may change; `_shape_slope` is then its derivative.
    shape: ClassVar[str | None] = None
    #: The bounds within which a fit keeps that field, if not all positive values are valid.
    _shape_bounds: ClassVar[tuple[float, float] | None] = None
    _signed: ClassVar[tuple[str, ...]] = ANGLES

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "correlation" in vars(cls):  # the parent's derivatives are those of another function
            for name in {"slope", "_shape_slope"} - set(vars(cls)):
                setattr(cls, name, getattr(Stationary, name))

    def __post_init__(self) -> None:
        super().__post_init__()
        lengths = [positive(self, "length", value) for value in np.ravel(self.length)]
        self._set("length", tuple(lengths) if len(lengths) != 1 else lengths[0])
        name = type(self).__name__
        if self.azimuth is None:
            if self.dip or self.roll:
                raise ValueError(f"{name}: dip and roll need an azimuth as well")
            return
        if len(lengths) not in (2, 3) or (len(lengths) == 2 and (self.dip or self.roll)):
            raise ValueError(
                f"{name}: azimuth needs two or three lengths, and dip and roll need three; "
                f"got length={self.length}"
            )
        for angle in ANGLES:
            self._set(angle, float(getattr(self, angle)))
            if not math.isfinite(getattr(self, angle)):
                raise ValueError(f"{name}: {angle} must be finite")

    @abstractmethod
    def correlation(self, r: Array) -> Array:
        """The correlation ``ρ(r)`` at each entry of an array, with ``ρ(0) = 1``."""

    def slope(self, r: Array, rho: Array) -> Array:
        """``r dρ/dr``, given ``rho = ρ(r)``. By default it is taken by central differences."""
        above, below = (self.correlation(r * math.exp(step)) for step in (STEP, -STEP))
        return (above - below) / (2 * STEP)

    def _shape_slope(self, r: Array, rho: Array) -> Array:
        """The derivative of ``ρ`` by the logarithm of the shape parameter."""
        lower: dict[str, Any] = {str(self.shape): getattr(self, str(self.shape)) * math.exp(-STEP)}
        return (rho - replace(self, **lower).correlation(r)) / STEP

    @property
    def compact(self) -> bool:
        """Whether the correlation is zero from ``r = 1`` on."""
        return _is_compact(self)

    def check(self, dimensions: int, geographic: bool = False) -> None:
        super().check(dimensions, geographic)
        if is_written(self):
            self._check_correlation()
        count = dimensions if self.axes is None else len(self.axes)
        if isinstance(self.length, tuple) and len(self.length) != count:
            raise ValueError(
                f"{self} has {len(self.length)} lengths but reads {count} coordinate(s); "
                "give one length, or one per axis"
            )

    def _check_correlation(self) -> None:
        r = np.r_[0, np.geomspace(1e-6, 100, 97)]
        with np.errstate(all="ignore"):
            rho = np.asarray(self.correlation(r.copy()), dtype=float)
        name = f"{type(self).__name__}.correlation(r)"
        if rho.shape != r.shape:
            raise ValueError(f"{name} must give an array of the shape of r")
        if not abs(rho[0] - 1) < 1e-12 and not self.unbounded:
            raise ValueError(f"{name} must be 1 at r = 0, not {rho[0]:g}; variance scales it")
        if len(bad := np.flatnonzero(~(abs(rho) <= 1 + 1e-9))) and not self.unbounded:
            raise ValueError(
                f"{name} must lie between -1 and 1, but is {rho[bad[0]]:g} at r = {r[bad[0]]:.3g}"
            )

    def _geometry(self) -> list[float]:
        """The lengths, then the angles that apply."""
        lengths = list(self.length) if isinstance(self.length, tuple) else [self.length]
        if self.azimuth is None:
            return lengths
        return [*lengths, self.azimuth, *([self.dip, self.roll] if len(lengths) == 3 else [])]

    def _transform(self, size: int, geometry: Any = None) -> np.ndarray:
        """``A`` such that ``r = |A h|``, for separations ``h`` in ``size`` columns."""
        values = np.array(self._geometry() if geometry is None else geometry)
        if not isinstance(self.length, tuple):
            return np.eye(size) / values[0]
        count = len(self.length)
        matrix = np.eye(size, dtype=values.dtype)
        if self.azimuth is not None:
            matrix[:count, :count] = rotation(count, *values[count:])
        # On the sphere one column is left over: "up" takes the mean horizontal length.
        lengths = [*values[:count], np.sqrt(values[0] * values[1])][:size]
        return matrix / np.array(lengths)[:, None]

    def _r(self, pairs: Pairs) -> Array:
        columns = pairs.columns(self.axes)
        if not isinstance(self.length, tuple):
            return pairs.distance(columns) * (1 / self.length)
        return pairs.backend.distance(
            *pairs.transformed(columns, _transform_of(self, len(columns)))
        )

    def _evaluate(self, pairs: Pairs) -> Array:
        rho = self.correlation(self._r(pairs))
        if is_written(self):  # its array may be of integers, or one that it keeps
            return rho * self.variance
        rho *= self.variance
        return rho

    def _fitted(self) -> tuple[str, ...]:
        angles = ANGLES[: len(self._geometry()) - np.size(self.length)]
        return ("variance", "length", *angles, *([self.shape] if self.shape else []), *self.added)

    def _linearise(self, pairs: Pairs, linear_map: LinearMap | None = None) -> Linearised:
        """A ``linear_map`` takes the place of the one that the lengths and angles describe."""
        xp, columns = pairs.backend.xp, pairs.columns(self.axes)
        if linear_map is None and isinstance(self.length, tuple):
            linear_map = linear_map_of(self, len(columns))
        if linear_map is None:
            r = self._r(pairs)
        else:
            u = pairs.separations(columns, linear_map.matrix)
            products = {(a, a): part * part for a, part in enumerate(u)}
            squared = reduce(operator.add, products.values())
            r = xp.sqrt(squared)
        rho = self.correlation(r)

        def along(tangent: np.ndarray, by_squared: Array) -> Array:
            """``by_squared * uᵀ tangent u``, from the entries that are not zero."""
            terms = []
            for a, b in combinations_with_replacement(range(len(u)), 2):
                if entry := float(tangent[a, b] + tangent[b, a] * (a != b)):
                    if (a, b) not in products:
                        products[a, b] = u[a] * u[b]
                    terms.append(entry * products[a, b])
            return by_squared * reduce(operator.iadd, terms or [0.0])

        def derivatives(weight: Array) -> Iterator[Array]:
            weight = weight * self.variance
            yield weight * rho
            slope = self.slope(r, rho)
            if linear_map is None:
                yield slope * -weight
            else:
                slope = slope * weight / xp.maximum(squared, 1e-200)
                yield from (along(tangent, slope) for tangent in linear_map.tangents)
            if self.shape:
                yield weight * self._shape_slope(r, rho)
            yield from self._differences(lambda leaf: leaf.correlation(r), weight)
            if linear_map is not None:
                yield from (along(tangent, slope) for tangent in linear_map.outer_tangents)

        return Linearised(self.variance * rho, derivatives)

    def _metric(self, pairs: Pairs) -> np.ndarray:
        metric, columns = super()._metric(pairs), pairs.columns(self.axes)
        matrix = _transform_of(self, len(columns))
        metric[np.ix_(columns, columns)] = matrix.T @ matrix
        return metric

    def _reaches(self, points: Pairs, patch: Pairs) -> Array:
        r, radius = self._r(points), self._r(patch).max()
        return (r <= MARGIN * radius) | ((abs(r - 1) <= radius) & self.compact)


@lru_cache(maxsize=64)
def _is_compact(kernel: Stationary) -> bool:
    with np.errstate(all="ignore"):
        rho = kernel.correlation(np.r_[0.5, 1 + np.geomspace(1e-9, 100, 200)])
    return bool(rho[0] and not rho[1:].any())


@lru_cache(maxsize=64)
def _transform_of(kernel: Stationary, size: int) -> np.ndarray:
    return kernel._transform(size)


@lru_cache(maxsize=64)
def linear_map_of(kernel: Stationary, size: int) -> LinearMap:
    """The map that a kernel's lengths and angles describe, for separations in ``size`` columns."""
    matrix, geometry = _transform_of(kernel, size), np.array(kernel._geometry(), dtype=complex)
    inverse, tangents = np.linalg.inv(matrix), []
    for i in range(len(geometry)):
        # A complex step gives the derivative of A exactly, with no differences to cancel.
        stepped = geometry.copy()
        stepped[i] += 1e-30j * (geometry[i] if i < np.size(kernel.length) else 1)
        tangents.append(kernel._transform(size, stepped).imag * 1e30 @ inverse)
    return LinearMap(matrix, tangents, [])
