"""Nested cubes, and the points that each holds once they are sorted in Morton order."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpdask.kernels.geometry import mapped
from gpdask.kernels.search_space import SearchSpace
from gpdask.spatial.ordering import morton_keys

#: The level of the one cube that holds the observations. The larger ones are for far targets.
TOP = 5


class Boxes(NamedTuple):
    """The occupied cubes of one level."""

    #: Integer coordinates, and the Morton key that they make.
    cells: np.ndarray
    keys: np.ndarray
    #: The range of sorted points in each.
    start: np.ndarray
    stop: np.ndarray
    #: Each one's cube on the level above, in ascending order.
    parent: np.ndarray

    @property
    def counts(self) -> np.ndarray:
        """The number of points in each cube."""
        return np.asarray(self.stop - self.start)

    def children_of(self, parents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first child of each of ``parents``, and how many it has."""
        first = np.searchsorted(self.parent, parents)
        return first, np.searchsorted(self.parent, parents, "right") - first

    def holding(self, start: Any, stop: Any) -> tuple[Any, Any]:
        """The range of the cubes that hold some of a range of points, for one range or many."""
        return np.searchsorted(self.stop, start, "right"), np.searchsorted(self.start, stop)


def subtree(tree: Sequence[Boxes], rows: slice) -> list[Boxes]:
    """The cubes that hold some of these ``rows``, as a tree over those alone."""
    levels, above = [], 0
    for boxes in tree:
        first, last = boxes.holding(rows.start, rows.stop)
        if first >= last:
            break
        cells, keys, start, stop, parent = (array[first:last].copy() for array in boxes)
        start, stop = (np.clip(end, rows.start, rows.stop) - rows.start for end in (start, stop))
        levels.append(Boxes(cells, keys, start, stop, parent - above))
        above = first
    return levels


def joined(trees: Sequence[Sequence[Boxes]]) -> list[Boxes]:
    """The tree of which these are the `subtree` for consecutive rows."""
    offsets = np.cumsum([0, *(tree[0].stop[0] for tree in trees)])
    levels: list[Boxes] = []
    for level in range(max(map(len, trees))):
        parts = [(tree[level], at) for tree, at in zip(trees, offsets) if level < len(tree)]
        cells, keys, start, stop = map(
            np.concatenate, zip(*((b.cells, b.keys, b.start + at, b.stop + at) for b, at in parts))
        )
        opens = np.diff(keys, prepend=-1) > 0
        cells, keys = cells[opens], keys[opens]
        parent = np.searchsorted(levels[-1].keys if levels else keys, keys >> cells.shape[1])
        levels.append(Boxes(cells, keys, start[opens], stop[np.roll(opens, -1)], parent))
    return levels


@dataclass(frozen=True)
class CubeLattice:
    """Cubes in the coordinates where the kernel is about isotropic, halved at each level."""

    space: SearchSpace
    low: np.ndarray
    #: The side of the cube on level 0.
    side: float

    @classmethod
    def around(cls, box: np.ndarray, space: SearchSpace, leaves: float) -> "CubeLattice":
        """A lattice in which some level cuts a ``box`` in ``space`` into so many ``leaves``."""
        low, high = box
        extent = float((high - low).max()) * 1.001 or 1.0
        wide = (high - low)[high - low > extent / 8]
        side = float(wide.prod() / leaves) ** (1 / len(wide)) if len(wide) else extent
        side *= 2.0 ** math.ceil(math.log2(extent / side))
        return cls(space, low - side * (2**TOP // 2 + 1e-4), side * 2**TOP)

    @property
    def dimensions(self) -> int:
        """The number of embedded coordinates."""
        return len(self.low)

    @property
    def depth(self) -> int:
        """The finest level."""
        return min(62 // self.dimensions, TOP + 22)

    def fractions(self, embedded: np.ndarray) -> np.ndarray:
        """Coordinates that run from 0 to 1 across level 0."""
        places = mapped(embedded - self.space.origin, self.space.matrix)
        return np.asarray((places - self.low) / self.side)

    def place(self, points: np.ndarray) -> np.ndarray:
        """`fractions`, from the user's coordinates."""
        return np.asarray((self.space(points) - self.low) / self.side)

    def lags(self, steps: np.ndarray, level: int) -> np.ndarray:
        """Separations in embedded coordinates, from those in cubes of a level."""
        return np.asarray(steps @ np.linalg.inv(self.space.matrix).T * (self.side / 2**level))

    def keys(self, fractions: np.ndarray) -> np.ndarray:
        """The Morton key of each point's finest cube."""
        return morton_keys((fractions * 2**self.depth).astype(np.int64), self.depth)

    def root(self, count: int) -> Boxes:
        """Level 0, for so many points."""
        zero = np.zeros(1, dtype=np.int64)
        return Boxes(np.zeros((1, self.dimensions), np.int64), zero, zero, zero + count, zero)

    def tree(self, keys: np.ndarray, most: int) -> list[Boxes]:
        """The levels for sorted keys, where each cube with more than ``most`` points is split."""
        tree = [self.root(len(keys))]
        while len(tree) <= self.depth:
            if not len(crowded := np.flatnonzero(tree[-1].counts > most * (len(tree) > TOP))):
                break
            tree.append(self.split(keys, tree[-1], crowded, len(tree)))
        return tree

    def split(self, keys: np.ndarray, boxes: Boxes, which: np.ndarray, level: int) -> Boxes:
        """The children on ``level`` of some ``boxes`` of the level above, given the sorted keys."""
        d = self.dimensions
        children = (boxes.keys[which, None] << d) + np.arange(2**d + 1)
        edges = np.searchsorted(keys, children << d * (self.depth - level))
        parent, corner = np.nonzero(np.diff(edges))
        cells = 2 * boxes.cells[which[parent]] + (corner[:, None] >> np.arange(d) & 1)
        start, stop = edges[parent, corner], edges[parent, corner + 1]
        return Boxes(cells, children[parent, corner], start, stop, which[parent])
