"""Many small kriging systems at once, which share the covariances of their common pairs."""

import math
from typing import NamedTuple

import numpy as np

from gpdask.backend import Array, Backend, device_memory, get_backend
from gpdask.kernels.covariance import Covariance, PairList
from gpdask.linalg.jitter import JITTERS, least_jitter
from gpdask.runtime.resources import current_resources
from gpdask.runtime.scheduler import is_nested

#: Squared pivots below this share of the variance are rounding.
PIVOT_FLOOR = 1e-13


def device_batch(device: str, size: float) -> int:
    """How many items of ``size`` bytes a task on a GPU takes at a time."""
    # The caller may be a client with no GPU, or a task that cannot ask the other workers.
    memory = get_backend(device).task_memory if device_memory() else math.inf
    if not is_nested():
        memory = min(memory, current_resources(device).task_memory)
    return max(int(min(memory, 2e9) / size), 1)


def batch_size(device: str, k: int) -> int:
    """Systems in a batch. On the CPU, few enough for their pairs to stay near the cache."""
    entries = max(k * k, 512)
    return max(32, (1 << 20) // entries) if device == "cpu" else device_batch(device, 80 * entries)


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
    #: Where the pairs of a point with itself are, and those points' rows and noise.
    diagonal: Array
    diagonal_rows: Array
    noise: Array
    #: Where the pairs with a blank row are.
    blank: Array

    @classmethod
    def of(
        cls, covariance: Covariance, points: np.ndarray, noise: np.ndarray, members: np.ndarray
    ) -> "Neighbourhoods":
        """List the pairs within (targets, k) rows of ``points``, where -1 stands for none."""
        return cls.in_order(covariance, covariance.backend, points, noise, np.sort(members, axis=1))

    @classmethod
    def in_order(
        cls,
        covariance: Covariance,
        backend: Backend,
        points: np.ndarray,
        noise: np.ndarray,
        members: np.ndarray,
    ) -> "Neighbourhoods":
        """Like `of`, for ``members`` that ascend already, but perhaps for the last of each."""
        xp, k = backend.xp, members.shape[1]
        members = np.where(members < 0, np.arange(k, dtype=members.dtype), members + k)
        blank_noise = 0.0 if covariance.level else covariance.sill(points)  # row 0 may have none
        points, noise = np.vstack([points[[0] * k], points]), np.r_[np.full(k, blank_noise), noise]
        members = backend.asarray(members)
        first, second, places = backend.distinct_pairs(members, len(points))
        # Blanks come first among the members, so a blank is always the second of its pair.
        diagonal, blank = (xp.flatnonzero(at) for at in (first == second, second < k))
        return cls(
            xp.maximum(members - k, 0),
            covariance.pair_list(points, first, second),
            places,
            diagonal,
            xp.maximum(first[diagonal] - k, 0),
            backend.asarray(noise)[first[diagonal]],
            blank,
        )

    def entries(self, covariance: Covariance, extra_noise: float, sill: float) -> Array:
        """The covariance of each listed pair, with the noise on the diagonal."""
        values = covariance.listed(self.pairs)
        if covariance.level:
            values[self.diagonal] = sill
        return self.with_noise(values, extra_noise)

    def with_noise(self, values: Array, extra_noise: float | Array) -> Array:
        """Turn a kernel's ``values`` on the pairs into `entries`, in place.

        ``extra_noise`` is one number, or one for each of the ``diagonal_rows``.
        """
        variances = values[self.diagonal]
        values[self.blank] = 0
        values[self.diagonal] = variances + self.noise + extra_noise
        return values

    def solve(
        self, backend: Backend, entries: Array, rhs: Array, sill: float
    ) -> tuple[Array, float]:
        """Solve every system, giving those that fail the least jitter. Also returns the largest."""
        solution, pivots = backend.solve_batch(entries, self.places, rhs)
        failed = backend.xp.flatnonzero(~(pivots > PIVOT_FLOOR * sill))
        if not len(failed):
            return solution, 0.0

        def retry(share: float) -> Array | None:
            nonlocal failed
            raised = entries.copy()
            raised[self.diagonal] += share * sill
            solution[:, failed], pivots = backend.solve_batch(
                raised, self.places[failed], rhs[:, failed]
            )
            failed = failed[~(pivots > PIVOT_FLOOR * sill)]
            return None if len(failed) else solution

        return solution, least_jitter(retry, JITTERS[1:])[1] * sill
