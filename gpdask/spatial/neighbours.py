"""The nearest points of many places, and each point's nearest predecessors."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np
from scipy.spatial import cKDTree

from gpdask.backend import device_here, get_backend
from gpdask.backend.base import TIE
from gpdask.backend.cpu import FEW_POINTS, CpuBackend
from gpdask.backend.fused.search import MOST_NEIGHBOURS, FoundNeighbours, SearchKernels

#: A tree on the host finds so many neighbours, or is built on so many points, in no time.
_FEW = 4096


class DeviceTree:
    """Stands in for a k-d tree, and searches on a GPU.

    The tree itself is built only if it has to decide a tie, or in a process that has no GPU.
    """

    def __init__(self, points: np.ndarray, device: str) -> None:
        self.data, self.device = np.array(points, dtype=float, order="C"), device
        self.n, self.m = points.shape

    def __reduce__(self) -> tuple[Any, ...]:
        return DeviceTree, (self.data, self.device)

    @cached_property
    def on_host(self) -> cKDTree:
        """The k-d tree."""
        return build_tree(self.data)

    @cached_property
    def _largest(self) -> float:
        return float(abs(self.data).max())

    def search(
        self, places: np.ndarray, count: int, ranked: bool, with_distances: bool = False
    ) -> FoundNeighbours | None:
        """`nearest` if ``ranked``, or else `query`, with the rows left on the GPU; or None."""
        backend = get_backend(device_here(self.device))
        suited = 0 < count <= min(self.n, MOST_NEIGHBOURS) and places.ndim == 2 and len(places)
        # If a squared distance overflowed, the kernel would not find its points.
        kernels = (
            suited
            and max(abs(places).max(), self._largest) < 1e150
            and backend.kernels(SearchKernels)
        )
        if not isinstance(kernels, SearchKernels):
            return None
        found = kernels.nearest(self.data, places, count, ranked, with_distances)
        if len(rest := np.flatnonzero(~found.settled)):
            rows = (_ranked_by_tree if ranked else _by_tree)(self.on_host, places[rest], count)[1]
            rest, rows = backend.asarrays([rest, rows.astype(np.int32)])
            found.members[rest] = rows
        return found

    def fetch(self, places: np.ndarray, count: int, ranked: bool) -> tuple[Any, Any] | None:
        """The distances and rows of `search` on the host, unless the host is the quicker."""
        few = max(len(places) * count, self.n) < _FEW
        if few or (found := self.search(places, count, ranked, True)) is None:
            return None
        to_host = get_backend(self.device).to_host
        return to_host(found.distances), to_host(found.members).astype(np.intp)

    def query(self, places: np.ndarray, k: int | Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """As `scipy.spatial.cKDTree.query`."""
        if (found := self.fetch(places, int(np.max(k)), False)) is None:
            return self.on_host.query(places, k)
        columns = np.subtract(k, 1) if np.ndim(k) or k == 1 else slice(None)
        return found[0][:, columns], found[1][:, columns]


Tree: TypeAlias = cKDTree | DeviceTree


def build_tree(points: np.ndarray, device: str = "cpu") -> Any:
    """A k-d tree that is quick to build, or for a GPU a `DeviceTree`."""
    if device != "cpu":
        return DeviceTree(points, device)
    return cKDTree(points, balanced_tree=False, compact_nodes=False)


def _search(
    tree: Tree, places: np.ndarray, count: int, ranked: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Search with compiled code where that is quicker, and leave the other places to the tree."""
    if isinstance(tree, DeviceTree):
        return tree.fetch(places, count, ranked) or _search(tree.on_host, places, count, ranked)
    by_tree = partial(_ranked_by_tree if ranked else _by_tree, tree, count=count)
    few = tree.n <= FEW_POINTS or len(places) * count < max(_FEW, tree.n / 8)
    if few or tree.m > 3 or not 4 <= count <= tree.n or not np.isfinite(places).all():
        return by_tree(places)
    distances, rows, settled = CpuBackend().nearest(tree.data, places.astype(float), count, ranked)
    if len(rest := np.flatnonzero(~settled)):
        distances[rest], rows[rest] = by_tree(places[rest])
    return distances, rows


def query(tree: Tree, places: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The distances and rows of the ``count`` nearest points. The tree decides a tie for last."""
    return _search(tree, places, count, ranked=False)


def nearest(tree: Tree, places: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """`query`, but the lowest rows win a tie for last.

    The tree's own choice would depend on which other points it holds.
    """
    return _search(tree, places, count, ranked=True)


def _by_tree(tree: cKDTree, places: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    return tree.query(places, [*range(1, count + 1)])


def _ranked_by_tree(tree: cKDTree, places: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    distances, rows = np.empty((len(places), count)), np.empty((len(places), count), dtype=np.intp)
    pending = np.arange(len(places))
    for spare in (1, 8, 64):  # bounded, as one site can be repeated thousands of times
        lengths, candidates = tree.query(places[pending], count + spare)
        last = lengths[:, count - 1, None]
        tied = abs(lengths - last) <= TIE * last
        split = np.flatnonzero(tied[:, count])
        ranks = np.where(
            tied[split], candidates[split], np.where(lengths[split] < last[split], -1, tree.n)
        )
        candidates[split] = np.take_along_axis(
            candidates[split], ranks.argsort(kind="stable"), axis=1
        )
        distances[pending], rows[pending] = lengths[:, :count], candidates[:, :count]
        pending = pending[tied[:, -1]]
    return distances, rows


def predecessors(tree: Tree, ranks: np.ndarray, count: int) -> np.ndarray:
    """For each of ``ranks``, the ``count`` nearest points of ``tree`` with a lower rank.

    Missing ones are -1. The search is quick when the ranks are in the tree's upper half.
    """
    neighbours = np.full((len(ranks), count), -1, dtype=np.int32)
    pending = np.arange(len(ranks))
    reach = int(1.25 * count * tree.n / max(np.median(ranks), 1)) + 2
    while len(pending):
        reach = min(reach, tree.n)
        near = tree.query(tree.data[ranks[pending]], reach)[1].reshape(len(pending), reach)
        earlier = near < ranks[pending, None]
        slot = np.cumsum(earlier, axis=1)
        row, column = np.nonzero(earlier & (slot <= count))
        neighbours[pending[row], slot[row, column] - 1] = near[row, column]
        pending = pending[(slot[:, -1] < count) & (reach < tree.n)]
        reach *= 2
    return neighbours


def generations(count: int) -> list[slice]:
    """Runs of ranks that one tree, built on all ranks up to the run's end, serves well."""
    ends = [count]
    while ends[-1] > 256:
        ends.append(int(ends[-1] / 1.5))
    return [slice(start, end) for start, end in zip([0, *ends[:0:-1]], ends[::-1])]
