"""The ground's height against range in each sector of a scan, and the kernel that describes it."""

import dataclasses
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from gpdask.kernels import Gaussian, Gibbs, Kernel
from gpdask.kernels.covariance import Covariance
from gpdask.kernels.vector import ParameterVector, free_hyperparameters
from gpdask.outliers.admission import Admission
from gpdask.outliers.growth import Lines, SequentialKriging
from gpdask.runtime.resources import split
from gpdask.selection.optimiser import (
    OptimiserOptions,
    SearchBox,
    maximise,
    with_numerical_gradient,
)

#: Covariances among candidates that are held at a time.
_BATCH = 1 << 21
#: The most sectors that a kernel is learned from. Neighbours see much the same ground.
_TRAINING_SECTORS = 60


def _length_at(along: np.ndarray, lengths: np.ndarray, points: np.ndarray) -> np.ndarray:
    return np.asarray(np.interp(points[:, 0], along, lengths))


class Profiles(NamedTuple):
    """The ground's profiles as (sectors, along) arrays, which are NaN in a sector with no seed."""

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

    def _grow(
        self, covariance: Covariance, lines: Lines, sectors: np.ndarray, profiles: Profiles
    ) -> None:
        rows = lines.rows(sectors)
        grown = SequentialKriging(covariance, self.noise, lines.take(sectors))
        profiles.inliers[rows] = grown.grow(profiles.inliers[rows], self.admit).inliers
        profiles.height[sectors], profiles.variance[sectors] = grown.at(profiles.along)

    def __call__(self, lines: Lines, seeds: np.ndarray, along: np.ndarray) -> Profiles:
        """Grow each sector's profile from its ``seeds``, and evaluate it at the ranges ``along``.

        Behind a vehicle a sector loses sight of the ground. So in later rounds, candidates that
        it knows nothing about become seeds if they lie on the ground of the sector beside it.
        """
        count, sector = len(lines.starts) - 1, lines.line
        height, variance, slope = np.full((3, count, len(along)), np.nan)
        profiles = Profiles(along, height, variance, slope, seeds.copy())
        covariance = Covariance(self.kernel).tabulated()
        batch = max(_BATCH // max(np.diff(lines.starts).max(), 1) ** 2, 1)
        while len(pending := np.unique(sector[seeds])):
            for part in split(len(pending), batch):
                self._grow(covariance, lines, pending[part], profiles)
            if self.slope_scale:
                slope[pending] = np.gradient(height[pending], along, axis=1)
                for s in pending:
                    self._grow(self._adapted(along, slope[s]), lines, s[None], profiles)
            height[variance >= self.admit.max_variance] = np.nan
            rest = np.flatnonzero(~profiles.inliers)
            here, *beside = (
                profiles.at((sector[rest] + step) % count, lines.places[rest])
                for step in (0, -1, 1)
            )
            agrees = (abs(lines.values[rest] - np.array(beside)) < 3 * self.noise**0.5).any(axis=0)
            seeds = np.zeros(len(sector), dtype=bool)
            seeds[rest] = agrees & np.isnan(here)
            profiles.inliers[seeds] = True
        return profiles

    def _log_likelihood(self, lines: Lines, along: np.ndarray, slopes: np.ndarray) -> float:
        def of(covariance: Covariance, some: Lines) -> float:
            everyone = np.ones(len(some.places), dtype=bool)
            return SequentialKriging(covariance, self.noise, some).join(everyone).log_likelihood()

        if not self.slope_scale:
            return of(Covariance(self.kernel), lines)
        each = enumerate(slopes)
        return sum(of(self._adapted(along, slope), lines.take(np.array([s]))) for s, slope in each)

    def learned(self, lines: Lines, profiles: Profiles) -> "Profiler":
        """Fit the kernel and the ``slope_scale`` to the inliers, by maximum likelihood."""
        lines = lines.where(profiles.inliers)
        sectors = np.flatnonzero(np.diff(lines.starts))
        sectors = sectors[:: -(-len(sectors) // _TRAINING_SECTORS)]
        lines, slopes = lines.take(sectors), profiles.slope[sectors]
        variance = float(np.mean(lines.values**2)) + self.noise
        free = free_hyperparameters(self.kernel, variance, profiles.along[-1:])
        space = ParameterVector(self.kernel, None, free)
        starts, box = [space.start], SearchBox(space.lower, space.upper)
        if self.slope_scale:
            # A short length that ignores the slope is a local maximum, which the second avoids.
            scales = np.clip(np.log([self.slope_scale, self.slope_scale / 10]), -7, 7)
            starts = [np.append(space.start, scale) for scale in scales]
            box = SearchBox(np.append(box.lower, -7.0), np.append(box.upper, 7.0))

        def decoded(vector: np.ndarray) -> "Profiler":
            scale = self.slope_scale and float(np.exp(vector[-1]))
            kernel = space.decode(vector[: len(space)])[0]
            return dataclasses.replace(self, kernel=kernel, slope_scale=scale)

        objective = with_numerical_gradient(
            lambda vector: decoded(vector)._log_likelihood(lines, profiles.along, slopes)
        )
        # A long step may land where all is noise, and stay there.
        options = OptimiserOptions(1e-6 * len(lines.places), rounds=16, longest_step=1.0)
        return decoded(maximise(objective, starts, box, options)[0].vector)
