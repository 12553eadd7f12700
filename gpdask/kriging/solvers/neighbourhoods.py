"""Many small kriging systems at once, which share the covariances of their common pairs."""

from typing import NamedTuple

import numpy as np

from gpdask.backend import Array, Backend
from gpdask.kernels.covariance import Covariance
from gpdask.kriging.solvers.base import JITTERS, NotPositiveDefinite

#: Squared pivots below this share of the variance are rounding.
PIVOT_FLOOR = 1e-13


def batch_size(device: str, k: int) -> int:
    """Systems in a batch. On the CPU, few enough for their pairs to stay near the cache."""
    return max(32, (1 << 20 if device == "cpu" else 1 << 25) // max(k * k, 512))


def renumber(rows: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The distinct ``rows``, which are below ``count``, and ``rows`` as places among them.

    A missing neighbour, -1, stays -1.
    """
    used = np.zeros(count + 1, dtype=bool)
    used[rows] = True
    distinct = np.flatnonzero(used[:-1])
    place = np.empty(count + 1, dtype=np.int32)
    place[distinct], place[-1] = np.arange(len(distinct)), -1
    return distinct, place[rows]


class Neighbourhoods(NamedTuple):
    """The neighbours of each target, as ascending rows of a small table of points.

    A missing neighbour is a blank row at the end of the table, uncorrelated with everything.
    """

    points: Array
    noise: Array
    members: Array
    #: Rows of the table before the blank ones.
    real: int
    first: Array
    second: Array
    #: Where each system's packed lower triangle is in the list of pairs.
    places: Array

    @classmethod
    def of(
        cls, backend: Backend, points: np.ndarray, noise: np.ndarray, members: np.ndarray
    ) -> "Neighbourhoods":
        """From (targets, k) rows of ``points``, with -1 for none."""
        real, k = len(points), members.shape[1]
        if members.min() < 0:
            members = np.where(members < 0, real + np.arange(k), members)
            points, noise = np.vstack([points, points[[0] * k]]), np.r_[noise, np.zeros(k)]
        members = backend.asarray(np.sort(members, axis=1))
        pairs = backend.distinct_pairs(members, len(points))
        return cls(backend.asarray(points), backend.asarray(noise), members, real, *pairs)

    def entries(self, covariance: Covariance, extra_noise: float, sill: float) -> Array:
        """The covariance of each listed pair, with the noise on the diagonal."""
        values = covariance.listed(self.points, self.first, self.second)
        diagonal = covariance.backend.xp.flatnonzero(self.first == self.second)
        if len(self.points) > self.real:
            values[self.first >= self.real] = 0  # members ascend, so a blank is always first
            values[diagonal[self.first[diagonal] >= self.real]] = sill
        values[diagonal] += self.noise[self.first[diagonal]] + extra_noise
        return values

    def cross(self, covariance: Covariance, targets: Array) -> Array:
        """The (targets, k) covariances of each target with its neighbours."""
        backend = covariance.backend
        values = covariance.paired(
            self.points.take(self.members, axis=0), backend.asarray(targets)[:, None]
        )
        return values if len(self.points) == self.real else values * (self.members < self.real)

    def solve(
        self, backend: Backend, entries: Array, rhs: Array, sill: float
    ) -> tuple[Array, float]:
        """Solve every system, giving those that fail the least jitter. Also returns the largest."""
        solution, pivots = backend.solve_batch(entries, self.places, rhs)
        failed = backend.xp.flatnonzero(~(pivots > PIVOT_FLOOR * sill))
        for used, share in zip(JITTERS, (*JITTERS[1:], None)):
            if not len(failed):
                return solution, used * sill
            if share is not None:
                raised = entries + share * sill * (self.first == self.second)
                solution[:, failed], pivots = backend.solve_batch(
                    raised, self.places[failed], rhs[:, failed]
                )
                failed = failed[~(pivots > PIVOT_FLOOR * sill)]
        raise NotPositiveDefinite()
