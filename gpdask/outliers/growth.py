"""Simple kriging along many lines at once, whose observations arrive a few at a time."""

from typing import NamedTuple

import numpy as np

from gpdask.backend import incremental
from gpdask.kernels.covariance import Covariance
from gpdask.outliers.admission import Admission
from gpdask.spatial.partition import ranges

#: Kernel values held at a time for the targets: about what a core's cache takes.
_PIECE = 1 << 16


class Lines(NamedTuple):
    """Points on several lines. Line ``s`` has the rows from ``starts[s]`` to ``starts[s + 1]``."""

    starts: np.ndarray
    places: np.ndarray
    values: np.ndarray

    @property
    def line(self) -> np.ndarray:
        """The number of the line that each point is on."""
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))

    def rows(self, lines: np.ndarray) -> np.ndarray:
        """The rows of the points on the given ``lines``."""
        return np.asarray(ranges(self.starts[lines], np.diff(self.starts)[lines])[1])

    def take(self, lines: np.ndarray) -> "Lines":
        """Select whole lines by their numbers."""
        rows, sizes = self.rows(lines), np.diff(self.starts)[lines]
        return Lines(np.append(0, np.cumsum(sizes)), self.places[rows], self.values[rows])

    def where(self, kept: np.ndarray) -> "Lines":
        """Select points by a mask. Every line stays, even if it becomes empty."""
        starts = np.append(0, np.cumsum(kept))[self.starts]
        return Lines(starts, self.places[kept], self.values[kept])


class SequentialKriging:
    """Simple kriging with mean zero on each line, conditioned on its ``inliers``.

    The Cholesky factor is extended by one row for each new inlier, in n² flops.
    """

    def __init__(self, covariance: Covariance, noise: float, lines: Lines) -> None:
        self.covariance, self.noise, self.lines = covariance, float(noise), lines
        points, line, starts = lines.places[:, None], lines.line, lines.starts
        columns = starts[:-1, None] + np.arange(np.diff(starts).max())
        members = np.minimum(columns, starts[1:, None] - 1).astype(np.int32)[line]
        self._gram = np.ascontiguousarray(covariance.gathered(points, members, points))
        self._residual, self._variance = lines.values.copy(), covariance.variance(points)
        self._order, self._steps = np.full(len(points), -1), np.empty((len(points), 2))
        self.inliers = np.zeros(len(points), dtype=bool)

    def join(self, points: np.ndarray) -> "SequentialKriging":
        """Add the points of a mask to the inliers. None may be an inlier already."""
        state = self._residual, self._variance, self._order, self._steps
        incremental.join(self.lines.starts, self._gram, points, self.noise, *state)
        self.inliers |= points
        return self

    def grow(self, seeds: np.ndarray, admit: Admission) -> "SequentialKriging":
        """Run the rounds of `insac` from ``seeds``, on all lines at once."""
        while seeds.any():
            self.join(seeds)
            std = np.sqrt(np.maximum(self._variance, 0))
            seeds = admit(self._residual, std, np.asarray(self.noise)) & ~self.inliers
        return self

    def log_likelihood(self) -> float:
        """The inliers' log-likelihood, without its constant: ``-½ |L⁻¹y|² - log |L|``."""
        pivots, white = self._steps[self.inliers].T
        return float(-white @ white / 2 - np.log(pivots).sum())

    def at(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Predict at the same ``places`` on every line: the (lines, places) mean and variance."""
        starts, targets, members = self.lines.starts, places[:, None], self._order[self._order >= 0]
        variance = np.tile(self.covariance.variance(targets), (len(starts) - 1, 1))
        mean, ends = np.zeros(variance.shape), self.lines.where(self.inliers).starts
        cross, offset = np.empty((0, len(places))), 0
        for s, (start, stop) in enumerate(zip(ends[:-1].tolist(), ends[1:].tolist())):
            if stop > offset + len(cross):
                rows = members[start : max(stop, start + _PIECE // len(places))]
                cross = self.covariance.matrix(self.lines.places[rows, None], targets)
                offset = start
            line_factor = members[start:stop], starts[s], self._gram, self._steps
            incremental.predict(
                *line_factor, cross[start - offset : stop - offset], mean[s], variance[s]
            )
        return mean, np.maximum(variance, 0)
