"""Coarse-to-fine order of points, and each point's nearest predecessors in it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import product

import numpy as np
from scipy.spatial import cKDTree

from gpdask.backend import get_backend
from gpdask.backend.base import TIE
from gpdask.backend.cpu import FEW_POINTS, CpuBackend
from gpdask.backend.fused.search import MOST_NEIGHBOURS, FoundNeighbours, SearchKernels
from gpdask.spatial.partition import bounding_box

#: The longest permutation that is drawn whole. Any part of a longer one has a closed form.
_PERMUTED = 1 << 23


@lru_cache(8)
def _spread_bits(count: int, dimensions: int) -> np.ndarray:
    bits = np.arange(count)
    return np.asarray(((np.arange(4096)[:, None] >> bits & 1) << bits * dimensions).sum(axis=1))


def morton_keys(cells: np.ndarray, depth: int) -> np.ndarray:
    """The first ``depth`` bits of each row of integers, interleaved with the first axis lowest."""
    count, dimensions = cells.shape
    spread, keys = _spread_bits(min(12, depth), dimensions), np.zeros(count, dtype=np.int64)
    for axis, start in product(range(dimensions), range(0, depth, 12)):
        keys |= spread.take(cells[:, axis] >> start & 4095) << (start * dimensions + axis)
    return keys


@dataclass(frozen=True)
class MortonCurve:
    """A Z-shaped path through a cube, on which the points of each sub-cube follow each other."""

    low: np.ndarray
    extent: float

    @classmethod
    def through(cls, box: np.ndarray) -> "MortonCurve":
        """The curve through a box, given by its lowest and highest corner."""
        # The odd margin keeps the nodes of regular grids off the faces, where rounding decides.
        return cls(box[0], float((box[1] - box[0]).max()) * 1.0012345 or 1.0)

    @property
    def depth(self) -> int:
        """How often the cube is halved."""
        return min(62 // len(self.low), 24)

    def keys(self, points: np.ndarray) -> np.ndarray:
        """Each point's position along the curve."""
        keys, step = np.empty(len(points), dtype=np.int64), 1 << 14  # what stays in the cache
        for at in range(0, len(points), step):
            columns = np.subtract(points[at : at + step].T, self.low[:, None], order="C")
            cells = ((columns / self.extent + 0.0006) * 2**self.depth).astype(np.int64)
            keys[at : at + step] = morton_keys(cells.T, self.depth)
        return keys

    def levels(self, keys: np.ndarray) -> np.ndarray:
        """For ascending keys, the coarsest level on which each is the first of its cube.

        That is the level where it parts from the key before. The first key gets 0.
        """
        parting = np.frexp(keys[1:] ^ keys[:-1])[1]
        levels = np.maximum(self.depth - (parting - 1) // len(self.low), 1)
        return np.r_[0, levels][: len(keys)].astype(np.int8)


def curve_order(keys: np.ndarray, ties: Sequence[np.ndarray]) -> np.ndarray:
    """Sort by the ``keys``, and among equal ones by the ``ties``, the last of those first."""
    along = np.argsort(keys)
    if len(ties) and (keys[along[1:]] == keys[along[:-1]]).any():
        return np.asarray(np.lexsort([*ties, keys]))
    return along


def along_curve(points: np.ndarray) -> np.ndarray:
    """The rows in the order of a Morton curve through their box."""
    return np.argsort(MortonCurve.through(bounding_box(points)).keys(points))


def curve_runs(points: np.ndarray, most: int) -> list[np.ndarray]:
    """The rows `along_curve`, cut into even runs of at most ``most``."""
    count = math.ceil(len(points) / most)
    return np.array_split(along_curve(points), count) if count else []


@lru_cache(1)
def _permuted_ranks(count: int) -> np.ndarray:
    order, ranks = np.arange(count, dtype=np.int32), np.empty(count, dtype=np.int32)
    np.random.default_rng(0).shuffle(order)
    ranks[order] = np.arange(count, dtype=np.int32)
    return ranks


def shuffled_ranks(positions: np.ndarray, count: int) -> np.ndarray:
    """Where a fixed, random-looking permutation of ``range(count)`` takes these ``positions``."""
    if count <= _PERMUTED:
        return np.asarray(_permuted_ranks(count)[positions])
    # Steps of the golden ratio, in two halves so that no product leaves 64 bits.
    step = next(s for s in range(int(0.6180339887 * count), count) if math.gcd(s, count) == 1)
    high, low = np.divmod(positions, 1 << 20)
    return np.asarray((high * ((step << 20) % count) % count + low * step) % count)


def thinning_levels(
    points: np.ndarray, ties: Sequence[np.ndarray] = ()
) -> tuple[np.ndarray, np.ndarray, float]:
    """Rank points from coarse to fine.

    Level ``j`` cuts space into cubes of side ``extent / 2^j``, and the points of level ``j`` or
    less are one in each occupied cube. Returns the order, the level of each point in that order,
    and the extent. The result does not depend on the order of the rows, but for points that share
    the finest cube and all their ``ties``.
    """
    curve = MortonCurve.through(bounding_box(points))
    keys = curve.keys(points)
    along = curve_order(keys, ties)
    levels = curve.levels(keys[along])
    shuffle, positions = np.empty_like(along), np.arange(len(points))
    shuffle[shuffled_ranks(positions, len(points))] = positions
    order = shuffle[np.argsort(levels[shuffle], kind="stable")]
    return along[order], levels[order], curve.extent


def build_tree(points: np.ndarray) -> cKDTree:
    """A k-d tree that is quick to build."""
    return cKDTree(points, balanced_tree=False, compact_nodes=False)


def search_on(
    device: str,
    tree: cKDTree,
    places: np.ndarray,
    count: int,
    ranked: bool,
    with_distances: bool = False,
) -> FoundNeighbours | None:
    """`nearest` if ``ranked``, or else `query`, with the rows left on a GPU. None without one."""
    suited = device != "cpu" and 0 < count <= min(tree.n, MOST_NEIGHBOURS) and len(places)
    backend = get_backend(device)
    if not (suited and np.isfinite(places).all() and (kernels := backend.kernels(SearchKernels))):
        return None
    found = kernels.nearest(tree, places, count, ranked, with_distances)
    if len(rest := np.flatnonzero(~found.settled)):
        rows = (_ranked_by_tree if ranked else _by_tree)(tree, places[rest], count)[1]
        rest, rows = backend.asarrays([rest, rows.astype(np.int32)])
        found.members[rest] = rows
    return found


def _search(
    tree: cKDTree, places: np.ndarray, count: int, ranked: bool, device: str
) -> tuple[np.ndarray, np.ndarray]:
    """Search with compiled code where that is quicker, and leave the other places to the tree."""
    by_tree = partial(_ranked_by_tree if ranked else _by_tree, tree, count=count)
    if len(places) * count < 4096:
        return by_tree(places)
    if (found := search_on(device, tree, places, count, ranked, True)) is not None:
        to_host = get_backend(device).to_host
        return to_host(found.distances), to_host(found.members).astype(np.intp)
    few = tree.n <= FEW_POINTS or len(places) * count < tree.n / 8
    if few or tree.m > 3 or not 4 <= count <= tree.n or not np.isfinite(places).all():
        return by_tree(places)
    distances, rows, settled = CpuBackend().nearest(tree.data, places.astype(float), count, ranked)
    if len(rest := np.flatnonzero(~settled)):
        distances[rest], rows[rest] = by_tree(places[rest])
    return distances, rows


def query(
    tree: cKDTree, places: np.ndarray, count: int, device: str = "cpu"
) -> tuple[np.ndarray, np.ndarray]:
    """The distances and rows of the ``count`` nearest points. The tree decides a tie for last."""
    return _search(tree, places, count, False, device)


def nearest(
    tree: cKDTree, places: np.ndarray, count: int, device: str = "cpu"
) -> tuple[np.ndarray, np.ndarray]:
    """`query`, but the lowest rows win a tie for last.

    The tree's own choice would depend on which other points it holds.
    """
    return _search(tree, places, count, True, device)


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


def predecessors(tree: cKDTree, ranks: np.ndarray, count: int) -> np.ndarray:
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
