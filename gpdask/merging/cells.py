"""Which readings may be merged into one mean, and what that loses.

A cell's mean, weighted by ``w = 1 / noise``, stands at the centroid with the noise ``1 / Σw``. What
is given up are the differences between its readings. They tell of the field as much as their
signal-to-noise ratio (SNR), ``Σw · γ(r)``, where ``γ`` is the semivariogram and ``r`` the root mean
square distance between them. Cells are halved along a Morton curve until that ratio is small, so
they follow the kernel, the noise and the local density at once.
"""

import dataclasses
from dataclasses import dataclass
from itertools import product

import numpy as np

from gpdask.backend import device_here
from gpdask.inputs.problem import Problem
from gpdask.kernels import Kernel, Nugget
from gpdask.kernels.base import Sum
from gpdask.kernels.covariance import Covariance
from gpdask.kernels.search_space import SearchSpace
from gpdask.merging.sums import CellMeans, CellSums
from gpdask.spatial.ordering import MortonCurve
from gpdask.spatial.partition import bounding_box

#: Limits on a cell's SNR. The first is taken that leaves at most `FEW` cells, or else the last. On
#: average the error of the map grows by about a twentieth of the SNR.
SNR_LIMITS, FEW = (0.25, 0.5, 1.0), 1 << 16
#: Cells are made if this share of the readings lies in cells of at least so many. With fewer, a
#: moving neighbourhood averages the noise about as well, and keeps the map on the readings.
CROWDED_SHARE, CROWDED = 0.1, 8


def split_nugget(kernel: Kernel) -> tuple[Kernel | None, float]:
    """The terms of a kernel but for its nugget on all axes, and the variance of that."""
    terms = kernel.parts if isinstance(kernel, Sum) else (kernel,)
    nuggets = [term for term in terms if isinstance(term, Nugget) and term.axes is None]
    rest = tuple(term for term in terms if term not in nuggets)
    return Sum(rest) if len(rest) > 1 else next(iter(rest), None), sum(n.variance for n in nuggets)


def without_nugget(kernel: Kernel) -> tuple[Kernel, float] | None:
    """The continuous part of a kernel and its nugget, or None if cell means do not suit it."""
    rest, nugget = split_nugget(kernel)
    if rest is None or any(isinstance(k, Nugget) or not k.stationary for k in rest.leaves()):
        return None
    return rest, nugget


def crowded_share(groups: np.ndarray) -> float:
    """The share of the readings whose cell, by its number in ``groups``, is crowded."""
    return float(np.mean(np.bincount(groups)[groups] >= CROWDED))


def _semivariances(covariance: Covariance, space: SearchSpace, lags: np.ndarray) -> np.ndarray:
    """The semivariogram at the ``lags``, with a column for each axis and diagonal."""
    size = len(space.matrix)
    steps = np.vstack([np.eye(size), [*product([1.0], *[(-1.0, 1.0)] * (size - 1))][:16]])
    steps = steps / np.linalg.norm(steps, axis=1, keepdims=True) @ np.linalg.inv(space.matrix).T
    ends = (space.origin + lags[:, None, None] * steps).reshape(-1, size)
    values = covariance.on_host().between(space.origin[None], ends).reshape(len(lags), -1)
    return np.asarray(values[0] - values)


def _widest(covariance: Covariance, space: SearchSpace, lags: np.ndarray) -> float:
    """How far apart a cell's readings may lie under terms that oscillate, such as `Periodic`.

    Every cell damps a cycle alike, so that error does not average out, however noisy the cells.
    """
    widest = np.inf
    for leaf in covariance.kernel.leaves():
        for curve in _semivariances(dataclasses.replace(covariance, kernel=leaf), space, lags).T:
            peaks = np.maximum.accumulate(curve)
            if (peaks - curve).max() > 0.05 * max(peaks[-1], 1e-9 * leaf.variance):
                widest = min(widest, lags[np.argmax(curve > peaks[-1] / 2)] / 10)
    return float(widest)


def _bit_lengths(numbers: np.ndarray) -> np.ndarray:
    high = numbers >> 32  # a float would round the longest numbers up
    return np.where(high, np.frexp(high)[1] + 32, np.frexp(numbers)[1]).astype(np.int8)


@dataclass(frozen=True)
class CellRule:
    """Makes cells of readings under one kernel, and a problem of those cells."""

    #: With no rows, and with the nugget taken out of its kernel.
    like: Problem
    nugget: float
    space: SearchSpace
    curve: MortonCurve
    #: The most that the semivariogram reaches within each lag, in any direction.
    lags: np.ndarray
    semivariance: np.ndarray
    #: See `_widest`.
    widest: float

    @classmethod
    def of(cls, problem: Problem) -> "CellRule | None":
        """The rule for a problem, or None if its readings must stay as they are."""
        covariance = problem.covariance
        if covariance.labelled or (parts := without_nugget(covariance.kernel)) is None:
            return None
        if not problem.noise.min() + parts[1] > 0:
            return None
        covariance = Covariance(parts[0], covariance.device, covariance.sphere, covariance.offset)
        space = covariance.search_space(problem.points)
        box = bounding_box(space(problem.points))
        if problem.partitioned:  # the sample has the extremes of each axis, but not of these
            box += np.ptp(box, axis=0).max() * np.array([[-0.05], [0.05]])
        curve = MortonCurve.through(box)
        lags = np.r_[0, curve.extent * 2.0 ** np.arange(-30, 2, 0.25)]
        like = dataclasses.replace(problem.take(np.arange(0)), covariance=covariance)
        greatest = np.maximum.accumulate(_semivariances(covariance, space, lags).max(axis=1))
        return cls(like, parts[1], space, curve, lags, greatest, _widest(covariance, space, lags))

    @property
    def dimensions(self) -> int:
        """Those of the search space."""
        return len(self.space.matrix)

    def keys(self, places: np.ndarray) -> np.ndarray:
        """Each place's position on the curve."""
        low = self.curve.low[:, None]
        return self.curve.keys(np.clip(places.T, low, low + 0.999 * self.curve.extent).T)

    def readings(self, problem: Problem) -> CellMeans:
        """A cell for each row of a problem. A nugget counts as noise."""
        places, weights = self.space(problem.points), 1 / (problem.noise + self.nugget)
        means = np.vstack([places.T, problem.values.T, problem.design.T])
        return CellMeans(self.keys(places), weights, np.zeros(len(places)), means)

    def sums(self) -> CellSums:
        """Empty sums for this rule's cells."""
        columns = self.dimensions + self.like.values.shape[1] + self.like.design.shape[1]
        return CellSums(columns, self.dimensions, device_here(self.like.covariance.device))

    def adopted(self, other: "CellRule", cells: CellMeans) -> CellMeans:
        """The ``cells`` of a rule for another kernel, with the most scatter that they can have."""
        places = self.space(other.space.points(cells.means[: self.dimensions].T))
        stretch = np.linalg.norm(self.space.matrix @ np.linalg.inv(other.space.matrix), 2)
        means = np.vstack([places.T, cells.means[self.dimensions :]])
        return CellMeans(self.keys(places), cells.weights, cells.scatter * stretch**2, means)

    def problem(self, cells: CellMeans) -> Problem:
        """The problem whose observations are the means of the ``cells``."""
        cuts = np.cumsum([self.dimensions, self.like.values.shape[1]])
        places, values, design = (part.T.copy() for part in np.split(cells.means, cuts))
        arrays = self.space.points(places), values, 1 / cells.weights, design
        return Problem(self.like.covariance, *arrays, self.like.constant)

    def snr_at(self, weights: np.ndarray, distances: np.ndarray) -> np.ndarray:
        """The signal-to-noise ratio within cells whose readings lie so far apart."""
        snr = weights * np.interp(distances, self.lags, self.semivariance)
        return np.where(distances > self.widest, np.inf, snr)

    def snr(self, weights: np.ndarray, scatter: np.ndarray) -> np.ndarray:
        """The signal-to-noise ratio within cells of these `CellMeans.weights` and scatter."""
        return self.snr_at(weights, np.sqrt(2 * scatter / weights))

    def joining_snr(self, cells: CellMeans) -> np.ndarray:
        """For each two cells that follow each other, the SNR of the least that holds them both.

        The ``cells`` are in the order of the curve. The halves are joined from the finest up, and
        each result is kept in the place of its first cell.
        """
        count, parting = len(cells.keys), cells.keys[1:] ^ cells.keys[:-1]
        levels = _bit_lengths(parting) + 64
        tied = np.flatnonzero(parting == 0)  # closer than the curve resolves: halved by position
        levels[tied] = _bit_lengths(tied ^ (tied + 1))
        weights, scatter = cells.weights.copy(), cells.scatter.copy()
        centres, worst = cells.means[: self.dimensions].copy(), self.snr(weights, scatter)
        other_end, out = np.arange(count), np.empty(count - 1)
        order = np.argsort(levels, kind="stable")
        for joints in np.split(order, np.flatnonzero(np.diff(levels[order])) + 1):
            left, right = other_end[joints], joints + 1
            last, total = other_end[right], weights[left] + weights[right]
            other_end[left], other_end[last] = last, left
            share, step = weights[right] / total, centres[:, right] - centres[:, left]
            scatter[left] += scatter[right] + weights[left] * share * np.square(step).sum(axis=0)
            centres[:, left] += share * step
            weights[left] = total
            halves = np.maximum(worst[left], worst[right])
            out[joints] = worst[left] = np.maximum(self.snr(total, scatter[left]), halves)
        return out

    def may_be_crowded(self, readings: CellMeans) -> bool:
        """False if runs of the ``readings`` along the curve show far too few in crowded cells."""
        runs, length = 256, 256
        if (count := len(readings.keys)) < 2 * runs * length:
            return True
        starts = np.linspace(0, count - length, runs).astype(int)
        some = readings.take(
            np.argsort(readings.keys)[(starts[:, None] + np.arange(length)).ravel()]
        )
        groups = np.r_[0, np.cumsum(self.joining_snr(some) > SNR_LIMITS[-1])]
        return crowded_share(groups) > CROWDED_SHARE / 3

    def merged(
        self, cells: CellMeans, limits: tuple[float, ...] = SNR_LIMITS
    ) -> tuple[CellMeans, np.ndarray]:
        """The largest cells within one of the ``limits`` on the SNR, and where each cell went."""
        order = np.argsort(cells.keys)
        joining = self.joining_snr(cells := cells.take(order))
        limit = next((r for r in limits if np.count_nonzero(joining > r) < FEW), limits[-1])
        groups, went = np.r_[0, np.cumsum(joining > limit)], np.empty(len(order), dtype=np.intp)
        went[order] = groups
        sums = self.sums()
        sums.add(cells._replace(keys=groups))
        return sums.cells()._replace(keys=cells.keys[np.diff(groups, prepend=-1) > 0]), went

    def worst(self, cells: CellMeans) -> float:
        """The greatest signal-to-noise ratio among the ``cells``."""
        return float(self.snr(cells.weights, cells.scatter).max(initial=0))
