"""The size of the cells in each region, planned from a sample before any reading is summed.

The Morton curve is cut into regions of equal length. Within one, all cells have one size, so that
a task finds a reading's cell from its key alone.
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd

from gpdask.inputs.problem import PartitionedProblem
from gpdask.merging import cells as limits
from gpdask.merging.cells import CellRule
from gpdask.merging.sums import CellMeans
from gpdask.spatial.neighbours import build_tree

#: There are 2 to this power regions.
_REGION_BITS = 14
#: The neighbours in the sample by which the density is judged.
_NEIGHBOURS = 32
#: The share of the signal-to-noise limit that is planned for, since the density is only estimated.
_CAUTION = 0.6


class CellSizes(NamedTuple):
    """The size of the cells in each region, as the last bits of the keys that they share."""

    cell_bits: np.ndarray
    #: The bits of a key below those that number its region.
    region_shift: int

    def regions(self, keys: np.ndarray) -> np.ndarray:
        """The region of each key."""
        return keys >> self.region_shift

    def cell_keys(self, keys: np.ndarray) -> np.ndarray:
        """The first key of the cell that holds each of the ``keys``."""
        bits = self.cell_bits[self.regions(keys)]
        return np.asarray(keys >> bits << bits)

    def refined(self, rule: CellRule, coarse: CellMeans, limit: float) -> "CellSizes":
        """Sizes that bring the ``coarse`` cells within ``limit``, even with readings on a line."""
        shrink = 2.0 ** (-np.arange(self.region_shift + 1)[:, None] / rule.dimensions)
        snr = rule.snr(coarse.weights * shrink, coarse.scatter * shrink**3)
        bits, regions = self.cell_bits.copy(), self.regions(coarse.keys)
        np.minimum.at(bits, regions, np.maximum(bits[regions] - (snr > limit).sum(axis=0), 0))
        return self._replace(cell_bits=bits)


class CellPlan(NamedTuple):
    """The cells to sum, and what a sample lets one expect of them."""

    sizes: CellSizes
    #: The signal-to-noise ratio that a cell may have.
    limit: float
    expected_cells: float
    #: The share of the readings in cells of `CROWDED` or more.
    crowded_share: float


def plan_cells(rule: CellRule, whole: PartitionedProblem) -> CellPlan:
    """Plan the cells from the density of the readings that were drawn evenly from all."""
    assert whole.drawn is not None
    drawn, axes, curve = rule.readings(whole.drawn), rule.like.points.shape[1], rule.curve
    places, neighbours = drawn.means[: rule.dimensions].T, min(_NEIGHBOURS, len(drawn.keys) - 1)
    radius = build_tree(places).query(places, [neighbours + 1])[0][:, 0] + 1e-12 * curve.extent
    ball = math.pi ** (axes / 2) / math.gamma(axes / 2 + 1) * radius**axes
    stands_for = whole.count / len(places)
    density = stands_for * neighbours / ball
    shift = max(curve.depth * rule.dimensions - _REGION_BITS, 0)
    sides = curve.extent * 2.0 ** (np.arange(shift + 1)[:, None] / rule.dimensions - curve.depth)
    counts, across = density * sides**axes, (axes / 6) ** 0.5  # between two points of a unit cube
    # Where readings are sparse, chance still puts a few of them into one cell.
    snr = rule.snr_at(drawn.weights * (counts + 3 * counts**0.5 + 2), sides * across)
    for limit in limits.SNR_LIMITS:
        bits = np.maximum((snr <= _CAUTION * limit).sum(axis=0) - 1, 0)
        per_cell = np.maximum(counts[bits, np.arange(len(bits))], 1e-9)
        if (cells := stands_for * float((-np.expm1(-per_cell) / per_cell).sum())) <= limits.FEW:
            break
    least = pd.Series(bits).groupby(drawn.keys >> shift).min().reindex(range(1 << _REGION_BITS))
    sizes = CellSizes(np.fmin(least.ffill(), least.bfill()).to_numpy(np.int64), shift)
    side = (limits.CROWDED / density) ** (1 / axes)
    crowded = np.mean(rule.snr_at(drawn.weights * limits.CROWDED, side * across) <= limit)
    return CellPlan(sizes, limit, cells, float(crowded))
