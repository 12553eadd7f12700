"""Orders of points: along a Morton curve, and from coarse to fine."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import product

import numpy as np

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
