"""A uniform sample of the pairs of points that lie within a band of distances.

Two k-d trees are descended together. Pairs of nodes that cannot reach the band are dropped, and
whenever too many are left, a random half is. So every pair of points in the band has the same
chance, and the work goes where such pairs are, however the points cluster.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

#: A unit vector, and the cosine of the widest angle that a pair may make with it.
Cone: TypeAlias = tuple[np.ndarray, float]

#: Allows for rounding in the distance between two boxes.
_SLACK = 1e-9


class PairTree(NamedTuple):
    """A complete k-d tree: node ``i`` has the children ``2i`` and ``2i + 1``.

    Each leaf is one point, or NaN where the points fall short of a power of two.
    """

    #: For each depth, the lowest and the highest corner of each node, as (2, axes, nodes).
    boxes: list[np.ndarray]
    #: (fields, leaves).
    values: np.ndarray

    @classmethod
    def of(cls, table: np.ndarray, dimensions: int) -> "PairTree":
        """Build it from rows of coordinates followed by values, halving the longest sides."""
        depth, boxes = max(len(table) - 1, 0).bit_length(), []
        padded = np.full((table.shape[1], 1 << depth), np.nan)
        padded[:, : len(table)] = table.T
        order: np.ndarray = np.arange(1 << depth)
        for level in range(depth + 1):
            order = order.reshape(1 << level, -1)
            nodes = np.take(padded[:dimensions], order, axis=1)
            boxes.append(box := np.array([np.fmin.reduce(nodes, 2), np.fmax.reduce(nodes, 2)]))
            along = nodes[(box[1] - box[0]).argmax(axis=0), np.arange(len(order))]
            if level < depth:
                order = np.take_along_axis(order, along.argpartition(order.shape[1] // 2), 1)
        return cls(boxes, padded[dimensions:, order.ravel()])


class Band(NamedTuple):
    """The lags in ``(edges[0], edges[-1]]``, in every direction or within a ``cone``."""

    edges: np.ndarray
    cone: Cone | None

    def meets(
        self, left: np.ndarray, right: np.ndarray, i: np.ndarray, j: np.ndarray
    ) -> np.ndarray:
        """Whether each pair of boxes ``left[..., i]`` and ``right[..., j]`` may hold such a lag."""
        near, far, least, most = np.zeros((4, len(i)))
        for axis in range(left.shape[1]):
            low = left[0, axis][i] - right[1, axis][j]
            high = left[1, axis][i] - right[0, axis][j]
            near += np.maximum(np.maximum(low, -high), 0) ** 2
            far += np.maximum(high, -low) ** 2
            if self.cone is not None:
                ends = self.cone[0][axis] * low, self.cone[0][axis] * high
                least += np.minimum(*ends)
                most += np.maximum(*ends)
        near, far = np.sqrt(near) * (1 - _SLACK), np.sqrt(far) * (1 + _SLACK)
        meets = (near <= self.edges[-1]) & (far > self.edges[0])
        if self.cone is not None:
            meets &= np.maximum(most, -least) >= (self.cone[1] - _SLACK) * near
        return np.asarray(meets)

    def holds(self, lags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which of the (axes, pairs) lags are in the band, and the lengths of all."""
        distance = np.sqrt(np.square(lags).sum(axis=0))
        inside = (distance > self.edges[0]) & (distance <= self.edges[-1])
        if self.cone is not None:
            inside &= abs(self.cone[0] @ lags) >= (self.cone[1] - 1e-12) * distance
        return inside, distance


class _Descent:
    """The pairs of nodes ``i`` and ``j`` that are left, each standing for ``weight`` of them."""

    def __init__(self, left: PairTree, right: PairTree | None, band: Band, seed: list[int]) -> None:
        self.trees, self.same, self.band = (left, right or left), right is None, band
        self.nodes, self.depths, self.weight = np.zeros((2, 1), np.intp), [0, 0], 1.0
        self.random = np.random.default_rng(seed)

    @property
    def below(self) -> list[int]:
        """The levels that are still to be descended in each tree."""
        return [len(tree.boxes) - 1 - depth for tree, depth in zip(self.trees, self.depths)]

    def split(self) -> None:
        """Replace the nodes of one tree by their children, and drop what cannot be in the band."""
        side = int(self.below[1] > self.below[0])
        nodes = np.repeat(self.nodes, 2, axis=1)
        nodes[side] *= 2
        nodes[side, 1::2] += 1
        self.depths[side] += 1
        left, right = (tree.boxes[depth] for tree, depth in zip(self.trees, self.depths))
        keep = self.band.meets(left, right, *nodes)
        if self.same:  # each pair once
            keep &= nodes[0] >> (self.depths[0] - self.depths[1]) <= nodes[1]
        self.nodes = np.compress(keep, nodes, axis=1)

    def halve(self) -> None:
        """Keep one of every two neighbours in the list, which spreads the sample evenly."""
        count = self.nodes.shape[1]
        kept = np.arange(0, count, 2) + self.random.integers(2, size=math.ceil(count / 2))
        self.nodes, self.weight = np.take(self.nodes, kept[kept < count], axis=1), 2 * self.weight

    def draw(self, step: int = 1) -> tuple[np.ndarray, ...]:
        """Draw a pair of points from every ``step``-th pair of nodes. Give those in the band."""
        i, j = (
            (nodes << below) + self.random.integers(1 << below, size=len(nodes))
            for nodes, below in zip(self.nodes[:, ::step], self.below)
        )
        left, right = (tree.boxes[-1][0] for tree in self.trees)
        inside, distance = self.band.holds(np.take(left, i, 1) - np.take(right, j, 1))
        if self.same:
            inside &= i < j
        return i[inside], j[inside], distance[inside]

    def pairs(self, most: int, draws: int) -> Iterator[tuple[np.ndarray, ...]]:
        """Descend with at ``most`` so many pairs of nodes, and give batches of pairs of points."""
        while any(self.below) and self.nodes.size:
            self.split()
            if self.nodes.shape[1] <= most:
                continue
            self.halve()
            # Once a third of the draws hit the band, drawing is cheaper than descending further.
            rounds = math.ceil(draws / self.nodes.shape[1])
            if (
                2 ** sum(self.below) > 8 * rounds
                and len(self.draw(64)[0]) > self.nodes.shape[1] / 192
            ):
                self.weight *= 2 ** sum(self.below) / rounds
                yield from (self.draw() for _ in range(rounds))
                return
        yield self.draw()


def sum_pairs(
    left: PairTree,
    right: PairTree | None,
    band: Band,
    robust: bool,
    effort: tuple[int, int],
    seed: list[int],
) -> np.ndarray:
    """Estimate the sums over all pairs of a point of ``left`` and one of ``right``, by bin.

    Parameters
    ----------
    left, right : PairTree
        With no ``right``, the pairs are those within ``left``.
    band : Band
        The bins.
    robust : bool
        Sum the roots of the differences, and not their squares.
    effort : tuple
        The most pairs of nodes to follow, and the pairs of points to draw where those are many.
    seed : list of int
        Fixes the sample, which does not depend on the values.

    Returns
    -------
    (4, bins) ndarray
        The number of pairs, their distances and their differences, as ``Backend.bin_pairs`` sums
        them, and then the number of pairs in the sample.
    """
    descent, sums = _Descent(left, right, band, seed), np.zeros((3, len(band.edges) - 1))
    for i, j, distance in descent.pairs(*effort):
        bins, count, total = np.searchsorted(band.edges, distance) - 1, *np.zeros((2, len(i)))
        for one, other in zip(left.values, (right or left).values):
            difference = abs(one[i] - other[j])
            count += ~np.isnan(difference)
            total += np.fmax(np.sqrt(difference) if robust else difference**2, 0)
        sums += [np.bincount(bins, w, sums.shape[1]) for w in (count, count * distance, total)]
    return np.vstack([descent.weight * sums, sums[0]])
