"""Coarse-to-fine order of points, and each point's nearest predecessors in it."""

from itertools import product

import numpy as np
from scipy.spatial import cKDTree

from gpdask.spatial.partition import bounding_box


def morton_keys(cells: np.ndarray, depth: int) -> np.ndarray:
    """The first ``depth`` bits of each row of integers, interleaved with the first axis lowest."""
    count, dimensions = cells.shape
    bits = np.arange(min(8, depth))
    spread = ((np.arange(256)[:, None] >> bits & 1) << bits * dimensions).sum(axis=1)
    keys = np.zeros(count, dtype=np.int64)
    for axis, byte in product(range(dimensions), range(0, depth, 8)):
        keys |= spread[cells[:, axis] >> byte & 255] << (byte * dimensions + axis)
    return keys


def thinning_levels(points: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Rank points from coarse to fine.

    Level ``j`` cuts space into cubes of side ``extent / 2^j``, and the points of level ``j`` or
    less are one in each occupied cube. Returns the order, the level of each point in that order,
    and the extent. The result does not depend on the order of the rows.
    """
    count, dimensions = points.shape
    low, high = bounding_box(points)
    # The odd margin keeps the nodes of regular grids off the cubes' faces, where rounding decides.
    extent = float((high - low).max()) * 1.0012345 or 1.0
    depth = min(62 // dimensions, 24)
    cells = (((points - low) / extent + 0.0006) * 2**depth).astype(np.int64)
    keys = morton_keys(cells, depth)
    # In Morton order a cube's points follow each other, so a point is the first of its cube on
    # every level from the one where its key parts from the key before.
    along = np.argsort(keys)
    parting = np.frexp(keys[along[1:]] ^ keys[along[:-1]])[1]
    levels = np.r_[0, np.maximum(depth - (parting - 1) // dimensions, 1)].astype(np.int8)
    shuffle = np.random.default_rng(0).permutation(count)
    order = shuffle[np.argsort(levels[shuffle], kind="stable")]
    return along[order], levels[order], extent


def build_tree(points: np.ndarray) -> cKDTree:
    """A k-d tree that is quick to build."""
    return cKDTree(points, balanced_tree=False, compact_nodes=False)


def nearest(tree: cKDTree, places: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The distances and rows of the ``count`` nearest points. The lowest rows win a tie for last.

    The tree's own choice would depend on which other points it holds.
    """
    distances, rows = np.empty((len(places), count)), np.empty((len(places), count), dtype=np.intp)
    pending = np.arange(len(places))
    for spare in (1, 8, 64):  # bounded, as one site can be repeated thousands of times
        lengths, candidates = tree.query(places[pending], count + spare)
        last = lengths[:, count - 1, None]
        tied = abs(lengths - last) <= 1e-10 * last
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
