"""Nested cubes, and the points that each holds once they are sorted in Morton order."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpdask.kernels.covariance import SearchSpace
from gpdask.kernels.geometry import mapped
from gpdask.spatial.ordering import morton_keys
from gpdask.spatial.partition import bounding_box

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


@dataclass(frozen=True)
class CubeLattice:
    """Cubes in the coordinates where the kernel is about isotropic, halved at each level."""

    space: SearchSpace
    low: np.ndarray
    #: The side of the cube on level 0.
    side: float

    @classmethod
    def around(cls, embedded: np.ndarray, space: SearchSpace, leaf: float) -> "CubeLattice":
        """A lattice in which some level would have ``leaf`` evenly spread points in a cube."""
        low, high = bounding_box(mapped(embedded - space.origin, space.matrix))
        extent = float((high - low).max()) * 1.001 or 1.0
        wide = (high - low)[high - low > extent / 8]
        side = float(wide.prod() * leaf / len(embedded)) ** (1 / len(wide)) if len(wide) else extent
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

    def split(self, keys: np.ndarray, boxes: Boxes, which: np.ndarray, level: int) -> Boxes:
        """The children on ``level`` of some ``boxes`` of the level above, given the sorted keys."""
        d = self.dimensions
        children = (boxes.keys[which, None] << d) + np.arange(2**d + 1)
        edges = np.searchsorted(keys, children << d * (self.depth - level))
        parent, corner = np.nonzero(np.diff(edges))
        cells = 2 * boxes.cells[which[parent]] + (corner[:, None] >> np.arange(d) & 1)
        start, stop = edges[parent, corner], edges[parent, corner + 1]
        return Boxes(cells, children[parent, corner], start, stop, which[parent])
