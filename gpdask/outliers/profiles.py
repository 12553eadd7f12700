"""The ground's height against range in each sector of a scan, and the kernel that describes it."""

import dataclasses
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from gpdask.kernels import Gaussian, Gibbs, Kernel
from gpdask.kernels.covariance import Covariance
from gpdask.kernels.search import Search
from gpdask.outliers.admission import Admission
from gpdask.outliers.growth import Growth, Lines
from gpdask.runtime.resources import split

#: Covariances among candidates that are held at a time.
_BATCH = 1 << 21
#: The most sectors that a kernel is learned from. Neighbours see much the same ground.
_LESSONS = 60


def _length_at(along: np.ndarray, lengths: np.ndarray, points: np.ndarray) -> np.ndarray:
    return np.asarray(np.interp(points[:, 0], along, lengths))


class Profiles(NamedTuple):
    """Arrays of (sectors, along), which are NaN in a sector with no seed."""

    #: Evenly spaced ranges from 0.
    along: np.ndarray
    #: NaN too where the variance is past its limit.
    height: np.ndarray
    variance: np.ndarray
    #: Under the stationary kernel.
    slope: np.ndarray
    #: A mask of the candidates.
    inliers: np.ndarray

    def at(self, sector: np.ndarray, ranges: np.ndarray) -> np.ndarray:
        """The height, linear between the ranges that it is known at."""
        steps = ranges / self.along[1]
        cell = steps.astype(np.intp)
        steps -= cell
        cell += sector * len(self.along)
        near, far = self.height.take(cell), self.height.take(cell + 1)
        return np.asarray(near + steps * (far - near))


@dataclass(frozen=True)
class Profiler:
    """Grows the profiles. With a ``slope_scale``, it does so again under a `Gibbs` kernel."""

    kernel: Kernel
    noise: float
    admit: Admission
    slope_scale: float | None

    def _adapted(self, along: np.ndarray, slope: np.ndarray) -> Covariance:
        assert isinstance(self.kernel, Gaussian) and self.slope_scale
        lengths = np.ravel(self.kernel.length) / (1 + abs(slope) / self.slope_scale)
        return Covariance(Gibbs(self.kernel.variance, partial(_length_at, along, lengths)))

    def _grow(self, covariance: Covariance, lines: Lines, own: np.ndarray, found: Profiles) -> None:
        rows = lines.rows(own)
        grown = Growth(covariance, self.noise, lines.take(own))
        found.inliers[rows] = grown.grow(found.inliers[rows], self.admit).inliers
        found.height[own], found.variance[own] = grown.at(found.along)

    def __call__(self, lines: Lines, seeds: np.ndarray, along: np.ndarray) -> Profiles:
        """Behind a vehicle a sector loses sight of the ground.

        So in later rounds, candidates that it knows nothing about become seeds if they lie on the
        ground of the sector beside it.
        """
        count, sector = len(lines.starts) - 1, lines.line
        height, variance, slope = np.full((3, count, len(along)), np.nan)
        found = Profiles(along, height, variance, slope, seeds.copy())
        covariance = Covariance(self.kernel).tabulated()
        batch = max(_BATCH // max(np.diff(lines.starts).max(), 1) ** 2, 1)
        while len(pending := np.unique(sector[seeds])):
            for part in split(len(pending), batch):
                self._grow(covariance, lines, pending[part], found)
            if self.slope_scale:
                slope[pending] = np.gradient(height[pending], along, axis=1)
                for s in pending:
                    self._grow(self._adapted(along, slope[s]), lines, s[None], found)
            height[variance >= self.admit.max_variance] = np.nan
            rest = np.flatnonzero(~found.inliers)
            own, *beside = (
                found.at((sector[rest] + step) % count, lines.places[rest]) for step in (0, -1, 1)
            )
            agrees = (abs(lines.values[rest] - np.array(beside)) < 3 * self.noise**0.5).any(axis=0)
            seeds = np.zeros(len(sector), dtype=bool)
            seeds[rest] = agrees & np.isnan(own)
            found.inliers[seeds] = True
        return found

    def _log_likelihood(self, lines: Lines, along: np.ndarray, slopes: np.ndarray) -> float:
        def of(covariance: Covariance, own: Lines) -> float:
            everyone = np.ones(len(own.places), dtype=bool)
            return Growth(covariance, self.noise, own).join(everyone).log_likelihood()

        if not self.slope_scale:
            return of(Covariance(self.kernel), lines)
        each = enumerate(slopes)
        return sum(of(self._adapted(along, own), lines.take(np.array([s]))) for s, own in each)

    def learned(self, lines: Lines, found: Profiles) -> "Profiler":
        """With the kernel and the ``slope_scale`` under which the inliers are likeliest."""
        lines = lines.where(found.inliers)
        sectors = np.flatnonzero(np.diff(lines.starts))
        sectors = sectors[:: -(-len(sectors) // _LESSONS)]
        lines, slopes = lines.take(sectors), found.slope[sectors]
        search = Search(self.kernel, float(np.mean(lines.values**2)) + self.noise, found.along[-1:])
        start, bounds = list(search.start), list(zip(search.lower, search.upper))
        if self.slope_scale:
            start, bounds = [*start, np.log(self.slope_scale)], [*bounds, (-7.0, 7.0)]

        def decoded(vector: np.ndarray) -> "Profiler":
            kernel = search.decode(vector[: len(search.start)])[0]
            scale = self.slope_scale and float(np.exp(vector[-1]))
            return dataclasses.replace(self, kernel=kernel, slope_scale=scale)

        def loss(vector: np.ndarray) -> float:
            return -decoded(vector)._log_likelihood(lines, found.along, slopes) / len(lines.places)

        return decoded(_descend(loss, np.array(start), *np.array(bounds).T))


def _descend(loss: Any, vector: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """A minimum, by steps of at most 1. A long one may land where all is noise, and stay."""
    options, before = {"eps": 1e-5, "ftol": 1e-6}, np.inf
    for _ in range(16):
        box = np.c_[np.maximum(vector - 1, lower), np.minimum(vector + 1, upper)]
        found = optimize.minimize(loss, vector, method="L-BFGS-B", bounds=box, options=options)
        vector, gain, before = found.x, before - found.fun, found.fun
        if gain < 1e-4:  # L-BFGS-B can stall on a slope, so only a fresh start confirms the end
            break
    return vector
