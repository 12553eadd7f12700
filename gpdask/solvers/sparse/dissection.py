"""An order of the observations in which the Cholesky factor keeps most of the zeros of ``K``.

A slab as thick as the range parts the rest into two halves that do not see each other. Each half
is parted likewise, and a slab comes after its halves: George's nested dissection.
"""

import math

import numpy as np

from gpdask.linalg.tiled import TilePattern
from gpdask.runtime.resources import RUN
from gpdask.spatial.partition import bounding_box, box_gaps, compact_groups

#: What a task's scheduling costs, in flops.
_TASK = 3e7
#: The side that tiles may always have. A smaller one would take less time than its calls do.
_LEAST = {"cpu": 250, "cuda": 1000}


def _tiles(places: np.ndarray, rows: np.ndarray, size: int) -> list[np.ndarray]:
    if not len(rows):
        return []
    subset = places[rows]
    along = subset[:, np.ptp(subset, axis=0).argmax()]
    along = along - np.median(along)
    slab = abs(along) <= 0.5
    if len(rows) <= size or slab.mean() > 0.4:
        return [rows[group] for group in compact_groups(subset, math.ceil(len(rows) / size))]
    sides = along < -0.5, along > 0.5, slab
    return [tile for side in sides for tile in _tiles(places, rows[side], size)]


class Dissection:
    """The nested dissection of ``places`` whose unit is the range, and its factor's fill."""

    def __init__(self, places: np.ndarray, device: str = "cpu") -> None:
        n = len(places)
        tiles = _tiles(places, np.arange(n), int(max(min(n / 40, 700), n / 500, _LEAST[device])))
        self.order, self.sizes = np.concatenate(tiles), np.array([len(rows) for rows in tiles])
        self.boxes = np.array([bounding_box(places[rows]) for rows in tiles])
        self.gaps = np.array([box_gaps(self.boxes, box) for box in self.boxes])
        parts = TilePattern.of_sizes(self.sizes.tolist()).parts
        #: The tiles of the factor.
        self.factor = TilePattern(parts, np.tril(self.gaps < 1)).filled()

    def inverse(self, span: float = 2.0) -> TilePattern:
        """The tiles of ``K⁻¹`` for pairs up to ``span`` apart, and those that they come from."""
        held = (self.gaps < span) | self.factor.held
        for j, column in enumerate(self.factor.held.T):
            rows, below = (j + 1 + np.flatnonzero(mask[j + 1 :]) for mask in (held[:, j], column))
            held[np.ix_(rows, below)] = held[np.ix_(below, rows)] = True
        return TilePattern(self.factor.parts, np.tril(held))

    def flops(self, pattern: TilePattern) -> float:
        """The flops to compute the ``pattern`` of the factor, or half those for the `inverse`."""
        sizes, filled = self.sizes.astype(float), self.factor.held
        tasks = pattern.held.sum(axis=0) @ (1 + filled.sum(axis=0) / RUN / 2)
        return float(np.sum(sizes * (sizes @ filled) * (sizes @ pattern.held)) + _TASK * tasks)
