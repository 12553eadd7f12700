"""The nearest points of many places, from buckets of points under a hierarchy of boxes.

An even grid of buckets would be overfull in clusters and empty in gaps. These buckets are runs
along a Morton curve, so they follow the density.
"""

from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import numpy as np

from gpdask.backend.base import Array
from gpdask.backend.cpu import CpuBackend
from gpdask.backend.fused.module import CheckCase, KernelModule, blocks_for
from gpdask.backend.fused.program import example_points

#: The points in a bucket, and those past the last neighbour among which a tie is settled.
_BUCKET, _SPARE = 32, 8
#: Beyond so many neighbours, a tree on the host is likely to be the quicker.
MOST_NEIGHBOURS = 1024


class FoundNeighbours(NamedTuple):
    """The result of a search. The first two are on the device."""

    members: Array
    distances: Array | None
    #: False where a tie for last is left to the tree.
    settled: np.ndarray
    #: The distances to the first and to the last neighbour, and to their weighted centroid.
    first: np.ndarray
    last: np.ndarray
    off_centre: np.ndarray


class SearchKernels(KernelModule):
    """`CpuBackend.nearest` on the device."""

    name = "search"
    constants: ClassVar = {"BUCKET": _BUCKET, "SPARE": _SPARE}

    def _buckets(self, given: np.ndarray) -> list[Array]:
        """The points, their order, the boxes of all levels, and the first box of each level."""
        xp, (n, d), sizes = self.xp, given.shape, [len(given)]
        while len(sizes) == 1 or sizes[-1] > _BUCKET:
            sizes.append(blocks_for(sizes[-1], _BUCKET))
        firsts = np.cumsum([0, *sizes[1:]], dtype=np.int32)
        points, starts = self.backend.asarrays([given, firsts])
        corners, keys = (points.min(axis=0), points.max(axis=0)), xp.empty(n, dtype=np.int64)
        self.launch("curve_keys", blocks_for(n, 128), 128, points, n, d, *corners, keys)
        order, boxes = xp.argsort(keys).astype(np.int32), xp.empty((int(firsts[-1]), 2 * d))
        for count, size, first in zip(sizes, sizes[1:], firsts):
            arguments = points, order, count, d, first, boxes
            self.launch("bound_buckets", blocks_for(size * d, 128), 128, *arguments)
        return [points, order, boxes, starts]

    def nearest(
        self,
        given: np.ndarray,
        places: np.ndarray,
        k: int,
        ranked: bool,
        with_distances: bool = False,
    ) -> FoundNeighbours:
        """The ``k`` nearest of the ``given`` points. If ``ranked``, the lowest rows win a tie."""
        xp, (n, d), count = self.xp, given.shape, len(places)
        assert 0 < k <= n and np.isfinite(places).all(), "the kernel would not find k points"
        points, order, boxes, starts = self.backend.resident(
            given, "buckets", lambda: self._buckets(given)
        )
        members, summary = xp.empty((count, k), dtype=np.int32), xp.empty((count, 3 + d))
        distances, levels = xp.empty((count, k)) if with_distances else None, len(starts) - 1
        inputs = points, order, n, d, boxes, starts, levels, places, k, ranked
        shared = 12 * (2 * (k + _SPARE) + (1 + levels) * _BUCKET)
        self.launch("nearest", count, _BUCKET, *inputs, members, distances, summary, shared=shared)
        settled, first, last, *lags = self.backend.to_host(summary).T
        off_centre = np.linalg.norm(lags, axis=0)
        return FoundNeighbours(members, distances, settled > 0, first, last, off_centre)

    def cases(self, scale: int) -> Iterator[CheckCase]:
        # Half of the points lie on a lattice, so there are ties.
        points, k = example_points(1100 * min(scale, 500))[:, :2].copy(), 32
        points[::2] = points[::2].round()
        places = (example_points(len(points), 1)[: 20 * scale, :2] * 2).round() / 2

        def on_cpu() -> list[np.ndarray]:
            distances, rows, settled = CpuBackend().nearest(points, places, k, True)
            for at in np.flatnonzero(~settled):
                apart = np.linalg.norm(points - places[at], axis=1)
                rows[at] = np.argsort(apart, kind="stable")[:k]
                distances[at] = apart[rows[at]]
            return [rows, distances]

        yield CheckCase(
            "curve_keys, bound_buckets, nearest",
            lambda: self.nearest(points.copy(), places, k, True, True)[:2],
            on_cpu,
        )
