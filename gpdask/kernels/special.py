"""Kernels that are not a function of one scaled distance."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from gpdask.backend import Array
from gpdask.kernels.base import Leaf, Linearised, positive
from gpdask.kernels.geometry import EARTH_RADIUS, Lags, Pairs
from gpdask.kernels.stationary import MARGIN

# Coordinates that agree to this share of their size are one location: 0.1 * 3 is at 0.3.
ROUNDING = 16 * float(np.finfo(float).eps)


class Nugget(Leaf):
    """Variation below the sampling distance: ``variance`` where ``x = x′``, and 0 elsewhere.

    It belongs to the field, so the map passes through the data and the variance includes it. For
    an instrument's error, which should be filtered out, use the ``noise`` of `Kriging`.
    """

    def _curved(self, pairs: Pairs) -> bool:
        return pairs.sphere is not None and 0 in pairs.columns(self.axes)

    def _slack(self, pairs: Pairs, points: Array) -> Array:
        slack = ROUNDING * abs(points)
        if self._curved(pairs):
            slack[..., :2] = slack[..., -1] = ROUNDING * EARTH_RADIUS
        return slack

    def _evaluate(self, pairs: Pairs) -> Array:
        xp, columns = pairs.backend.xp, pairs.columns(self.axes)
        if isinstance(pairs, Lags):
            return (pairs.distance(columns) == 0) * self.variance
        left, right = pairs.select(columns)
        # Few pairs agree in their first coordinate, and only those are looked at further.
        size = EARTH_RADIUS if self._curved(pairs) else abs(left[..., 0])
        close = abs(left[..., 0] - right[..., 0]) <= ROUNDING * size
        at = xp.unravel_index(xp.flatnonzero(close), pairs.shape)
        left, right = (xp.broadcast_to(s, (*pairs.shape, len(columns)))[at] for s in (left, right))
        out = xp.zeros(pairs.shape)
        out[at] = self.variance * (abs(left - right) <= self._slack(pairs, left)).all(axis=-1)
        return out

    def _reaches(self, points: Pairs, patch: Pairs) -> Array:
        columns = points.columns(self.axes)
        (left, centre), (nodes, _) = points.select(columns), patch.select(columns)
        reach = MARGIN * abs(nodes - centre).max(axis=0) + self._slack(points, left)
        return (abs(left - centre) <= reach).all(axis=-1)


@dataclass(frozen=True, repr=False)
class Periodic(Leaf):
    """A repeating field: ``variance * exp(-2 Σ sin²(π h / period) / length²)``.

    The sum runs over the separations ``h`` along each axis, which keeps the covariance valid in
    any dimension. As in scikit-learn, ``length`` has no unit. Multiply by another kernel to let
    the pattern drift.
    """

    length: float = 1.0
    period: float = 1.0
    fitted: ClassVar[tuple[str, ...]] = ("variance", "length", "period")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set("length", positive(self, "length", self.length))
        self._set("period", positive(self, "period", self.period))

    def _phases(self, pairs: Pairs) -> list[Array]:
        scale = math.pi / self.period
        return [
            (pairs.left[..., a] - pairs.right[..., a]) * scale for a in pairs.columns(self.axes)
        ]

    def _exponent(self, pairs: Pairs) -> Array:
        sin = pairs.backend.xp.sin
        return sum(sin(phase) ** 2 for phase in self._phases(pairs)) * (2 / self.length**2)

    def _evaluate(self, pairs: Pairs) -> Array:
        return self.variance * pairs.backend.xp.exp(-self._exponent(pairs))

    def _linearise(self, pairs: Pairs) -> Linearised:
        values, sin = self._evaluate(pairs), pairs.backend.xp.sin

        def derivatives(weight: Array) -> Iterator[Array]:
            yield (weighted := weight * values)
            yield 2 * weighted * self._exponent(pairs)
            by_period = sum(phase * sin(2 * phase) for phase in self._phases(pairs))
            yield weighted * by_period * (2 / self.length**2)
            yield from self._differences(lambda leaf: leaf._evaluate(pairs), weight)

        return Linearised(values, derivatives)

    def _metric(self, pairs: Pairs) -> np.ndarray:
        metric, columns = super()._metric(pairs), list(pairs.columns(self.axes))
        metric[columns, columns] = (2 * math.pi / (self.period * self.length)) ** 2
        return metric

    def _reaches(self, points: Pairs, patch: Pairs) -> Array:
        return self._exponent(points) <= MARGIN**2 * self._exponent(patch).max()


@dataclass(frozen=True, repr=False)
class Gibbs(Leaf):
    """The Gibbs–Paciorek kernel, whose length changes from place to place.

    In ``d`` dimensions, with ``l = length(x)`` and ``l′ = length(x′)``, it is
    ``variance * (2 l l′ / (l² + l′²))^(d/2) * exp(-|x - x′|² / (l² + l′²))``.
    A constant length gives `Gaussian`.

    Parameters
    ----------
    variance : float
        The variance, which is the same everywhere.
    length : callable
        Takes an (n, d) NumPy array of points and returns their n positive lengths. Geographic
        points come with longitudes in [-180, 180), and their lengths are in km.
    axes : int or tuple of int, optional
        The columns that the kernel reads and passes to ``length``. By default all.
    """

    length: Callable[[np.ndarray], Any] | None = None
    stationary: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.length):
            raise TypeError("Gibbs: length must be a function of the points; or use Gaussian")

    def _lengths(self, pairs: Pairs, side: Array) -> Array:
        assert self.length is not None
        points = pairs.backend.to_host(side).reshape(-1, side.shape[-1])
        if pairs.sphere is not None:
            points = pairs.sphere.restore(points)
        points = points.copy() if self.axes is None else points[:, list(self.axes)]
        lengths = np.asarray(self.length(points), dtype=float)
        if lengths.ndim == 0:
            lengths = np.full(len(points), lengths)
        if lengths.size != len(points) or not (np.isfinite(lengths) & (lengths > 0)).all():
            raise ValueError(
                "Gibbs: length(points) must return one positive, finite length for each row"
            )
        return pairs.backend.asarray(lengths.reshape(side.shape[:-1]))

    def _evaluate(self, pairs: Pairs) -> Array:
        left, right = self._lengths(pairs, pairs.left), self._lengths(pairs, pairs.right)
        columns, squares = pairs.columns(self.axes), left**2 + right**2
        overlap = (2 * left * right / squares) ** (len(columns) / 2)
        decay = pairs.backend.xp.exp(-(pairs.distance(columns) ** 2) / squares)
        return self.variance * overlap * decay

    def _metric(self, pairs: Pairs) -> np.ndarray:
        metric, columns = super()._metric(pairs), list(pairs.columns(self.axes))
        metric[columns, columns] = float(self._lengths(pairs, pairs.left).mean()) ** -2
        return metric

    def _reaches(self, points: Pairs, patch: Pairs) -> Array:
        columns = points.columns(self.axes)
        return points.distance(columns) <= MARGIN * patch.distance(columns).max()
