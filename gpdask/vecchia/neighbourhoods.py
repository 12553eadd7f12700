"""Many small kriging systems at once, which share the covariances of their common pairs."""

from typing import NamedTuple

import numpy as np

from gpdask.backend import Array, Backend
from gpdask.kernels.covariance import Covariance, PairList
from gpdask.linalg.jitter import JITTERS, NotPositiveDefinite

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


def distinct_rows(rows: np.ndarray) -> np.ndarray:
    """Each row's different entries in ascending order, after as few blanks as can be."""
    rows = np.sort(rows, axis=1)
    rows[:, 1:][rows[:, 1:] == rows[:, :-1]] = -1
    rows.sort(axis=1)
    return np.asarray(rows[:, min((rows < 0).sum(axis=1).min(), rows.shape[1] - 1) :])


class Neighbourhoods(NamedTuple):
    """The neighbours of each target, as ascending rows of a small table of points.

    A missing neighbour is a blank, uncorrelated with everything. It comes first, and points to
    row 0 with a weight that comes out as zero.
    """

    members: Array
    pairs: PairList
    #: Where each system's packed lower triangle is in the list of pairs.
    places: Array
    #: Where the pairs of a point with itself are, and those points' noise.
    diagonal: Array
    noise: Array
    #: Where the pairs with a blank row are.
    blank: Array

    @classmethod
    def of(
        cls, covariance: Covariance, points: np.ndarray, noise: np.ndarray, members: np.ndarray
    ) -> "Neighbourhoods":
        """From (targets, k) rows of ``points``, with -1 for none."""
        backend, k = covariance.backend, members.shape[1]
        members = np.where(members < 0, np.arange(k, dtype=members.dtype), members + k)
        blank_noise = 0.0 if covariance.level else covariance.sill(points)  # row 0 may have none
        points, noise = np.vstack([points[[0] * k], points]), np.r_[np.full(k, blank_noise), noise]
        members = backend.asarray(np.sort(members, axis=1))
        first, second, places = backend.distinct_pairs(members, len(points))
        # Members ascend, so a blank is always the second of its pair.
        diagonal, blank = (backend.xp.flatnonzero(at) for at in (first == second, second < k))
        pairs = covariance.pair_list(points, first, second)
        return cls(
            backend.xp.maximum(members - k, 0),
            pairs,
            places,
            diagonal,
            backend.asarray(noise)[first[diagonal]],
            blank,
        )

    def entries(self, covariance: Covariance, extra_noise: float, sill: float) -> Array:
        """The covariance of each listed pair, with the noise on the diagonal."""
        values = covariance.listed(self.pairs)
        own = sill if covariance.level else values[self.diagonal]
        values[self.blank] = 0
        values[self.diagonal] = own + self.noise + extra_noise
        return values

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
                raised = entries.copy()
                raised[self.diagonal] += share * sill
                solution[:, failed], pivots = backend.solve_batch(
                    raised, self.places[failed], rhs[:, failed]
                )
                failed = failed[~(pivots > PIVOT_FLOOR * sill)]
        raise NotPositiveDefinite()


class Conditionals(NamedTuple):
    """Points of a table, each to be regressed on its neighbours among the earlier ones."""

    neighbourhoods: Neighbourhoods
    own: Array
    #: Where each point's pairs with its neighbours, and last with itself, are in the list.
    cross: Array

    @classmethod
    def of(
        cls, covariance: Covariance, points: np.ndarray, noise: np.ndarray, rows: np.ndarray
    ) -> "Conditionals":
        """From rows that hold a point and then its neighbours."""
        k = rows.shape[1] - 1  # each point sorts last in its own system
        whole = Neighbourhoods.of(covariance, points, noise, rows)
        near = whole._replace(
            members=whole.members[:, :k].copy(), places=whole.places[:, : -k - 1].copy()
        )
        return cls(near, whole.members[:, k].copy(), whole.places[:, -k - 1 :].copy())

    def regress(
        self, covariance: Covariance, extra_noise: float, sill: float
    ) -> tuple[Array, Array, Array]:
        """The listed covariances, the (points, k) weights, and the variance that they leave."""
        backend, near = covariance.backend, self.neighbourhoods
        entries = near.entries(covariance, extra_noise, sill)
        cross = entries.take(self.cross)
        weights = near.solve(backend, entries, cross[None, :, :-1], sill)[0][0]
        variance = cross[:, -1] - (weights * cross[:, :-1]).sum(axis=1)
        return entries, weights, backend.xp.maximum(variance, PIVOT_FLOOR * sill)
