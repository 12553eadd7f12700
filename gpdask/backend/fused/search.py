"""The nearest points of many places, from buckets of points under a hierarchy of boxes.

An even grid of buckets would be overfull in clusters and empty in gaps. These buckets are runs of
a k-d tree's order, so they follow the density.
"""

from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from gpdask.backend.base import Array
from gpdask.backend.cpu import CpuBackend
from gpdask.backend.fused.module import CheckCase, KernelModule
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


def _buckets(tree: cKDTree) -> list[np.ndarray]:
    """The points, their order, the boxes of all levels, and the first box of each level."""
    low = high = tree.data[tree.indices]
    levels: list[np.ndarray] = []
    while not levels or len(low) > _BUCKET:
        starts = np.arange(0, len(low), _BUCKET)
        low, high = np.minimum.reduceat(low, starts), np.maximum.reduceat(high, starts)
        levels.append(np.hstack([low, high]))
    starts = np.cumsum([0, *map(len, levels)], dtype=np.int32)
    return [tree.data, tree.indices.astype(np.int32), np.vstack(levels), starts]


class SearchKernels(KernelModule):
    """`CpuBackend.nearest` on the device."""

    name = "search"
    constants: ClassVar = {"BUCKET": _BUCKET, "SPARE": _SPARE}

    def nearest(
        self, tree: cKDTree, places: np.ndarray, k: int, ranked: bool, with_distances: bool = False
    ) -> FoundNeighbours:
        """The ``k`` nearest of the tree's points. If ``ranked``, the lowest rows win a tie."""
        assert 0 < k <= tree.n and np.isfinite(places).all(), "the kernel would not find k points"
        xp, count = self.xp, len(places)
        points, order, boxes, starts = self.backend.resident(
            tree.indices, "buckets", lambda: _buckets(tree)
        )
        members, summary = xp.empty((count, k), dtype=np.int32), xp.empty((count, 3 + tree.m))
        distances, levels = xp.empty((count, k)) if with_distances else None, len(starts) - 1
        given = points, order, tree.n, tree.m, boxes, starts, levels, places, k, ranked
        shared = 12 * (2 * (k + _SPARE) + (1 + levels) * _BUCKET)
        self.launch("nearest", count, _BUCKET, *given, members, distances, summary, shared=shared)
        settled, first, last, *lags = self.backend.to_host(summary).T
        off_centre = np.linalg.norm(lags, axis=0)
        return FoundNeighbours(members, distances, settled > 0, first, last, off_centre)

    def cases(self, scale: int) -> Iterator[CheckCase]:
        # Half of the points lie on a lattice, so there are ties.
        points, k = example_points(1100 * min(scale, 500))[:, :2].copy(), 32
        points[::2] = points[::2].round()
        places = (example_points(len(points), 1)[: 20 * scale, :2] * 2).round() / 2
        tree = cKDTree(points)

        def on_cpu() -> list[np.ndarray]:
            distances, rows, settled = CpuBackend().nearest(points, places, k, True)
            for at in np.flatnonzero(~settled):
                apart = np.linalg.norm(points - places[at], axis=1)
                rows[at] = np.argsort(apart, kind="stable")[:k]
                distances[at] = apart[rows[at]]
            return [rows, distances]

        yield CheckCase("nearest", lambda: self.nearest(tree, places, k, True, True)[:2], on_cpu)
