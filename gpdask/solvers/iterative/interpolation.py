"""Variances at crowded targets, interpolated between the nodes of a lattice and checked.

A cell has three nodes along each axis, and a quadratic through them. Two checks decide whether it
is used. The cell's corners alone must predict its other nodes, so that little is left for the
quadratic to mend. And since the variance dips at each reading and peaks between them, the quadratic
must match the cell's targets that are nearest to those readings, and the one farthest from them.
It must also match those halfway between the nodes.
"""

from collections.abc import Callable
from functools import reduce
from itertools import product

import numpy as np
from scipy.spatial import cKDTree

from gpdask.kernels.search_space import SearchSpace
from gpdask.solvers.iterative.variances import VarianceTolerance
from gpdask.spatial.partition import bounding_box

#: By dimension: the targets in a cell. One with under a third of that is not worth its nodes.
_TARGETS = (24, 49, 125)
#: A cell with more readings than this within its reach would cost as much to check as to compute.
_READINGS = 12
#: That reach, in distances from the centre to a corner.
_REACH = 1.15
#: The share of the allowed error that a check may find. The rest is for the windows.
_MARGIN = 0.35
#: A quadratic may mend a linear interpolation that errs by this many times the allowed error.
_CURVED = 4


class _NodeCells:
    """Those cells of a lattice over some targets that are worth interpolating in."""

    def __init__(self, targets: np.ndarray, space: SearchSpace, readings: cKDTree) -> None:
        self.low, high = bounding_box(targets)
        lengths = (high - self.low) * space.scale((self.low + high) / 2)
        self.axes = np.flatnonzero(high > self.low)
        lengths, each = lengths[self.axes], _TARGETS[len(self.axes) - 1]
        side = (lengths.prod() * each / len(targets)) ** (1 / len(lengths))
        self.shape = np.clip(np.round(lengths / max(side, 1e-300)), 1, len(targets)).astype(int)
        self.steps = (high - self.low)[self.axes] / self.shape
        scaled = (targets.T[self.axes] - self.low[self.axes, None]) / self.steps[:, None]
        indices = np.minimum(scaled.astype(int), self.shape[:, None] - 1)
        codes = np.ravel_multi_index(tuple(indices), self.shape)
        order = np.argsort(codes, kind="stable")
        starts = np.flatnonzero(np.diff(codes[order], prepend=-1))
        counts, corners = np.diff(starts, append=len(order)), indices.T[order[starts]]
        centres = space(self._points(corners + 0.5))
        reach = _REACH * np.linalg.norm(space(self._points(corners)) - centres, axis=1)
        apart, near = readings.query(centres, _READINGS + 1)
        kept = (counts >= each / 3) & (apart[:, -1] > reach)
        #: The rows of their targets, cell after cell, and the cell of each.
        self.rows = order[np.repeat(kept, counts)]
        self.owner = np.repeat(np.arange(kept.sum()), counts[kept])
        self.corners, self.within = corners[kept], (scaled - indices)[:, self.rows]
        #: The readings in reach of each, nearest first, and then -1.
        self.near = np.where(apart <= reach[:, None], near, -1)[kept]

    def _points(self, indices: np.ndarray) -> np.ndarray:
        points = np.tile(self.low, (len(indices), 1))
        points[:, self.axes] += indices * self.steps
        return points

    def nodes(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct nodes, and the (3ᵈ, cells) places of each cell's among them."""
        offsets, shape = np.array(list(np.ndindex((3,) * len(self.axes)))), 2 * self.shape + 1
        indices = np.moveaxis(2 * self.corners + offsets[:, None], -1, 0)
        codes, places = np.unique(np.ravel_multi_index(tuple(indices), shape), return_inverse=True)
        points = self._points(np.column_stack(np.unravel_index(codes, shape)) / 2)
        return points, places.reshape(len(offsets), -1)

    def checks(self, places: np.ndarray, readings: np.ndarray) -> np.ndarray:
        """Which of the ``places`` of `rows` are to be computed, to check the quadratics."""
        chosen, least, at = [], np.full(len(places), np.inf), np.arange(len(places))
        for column in self.near.T:
            if not len(at := at[column[self.owner[at]] >= 0]):
                break
            lags = places.take(at, axis=0) - readings.take(column[self.owner[at]], axis=0)
            squares = np.einsum("ij,ij->i", lags, lags)
            least[at] = np.minimum(least[at], squares)
            chosen.append(at[_least_of_runs(squares, self.owner[at])])
        for quarter in product((0.22, 0.78), repeat=len(self.axes)):  # where a quadratic errs most
            squares = np.square(self.within - np.array(quarter)[:, None]).sum(axis=0)
            chosen.append(_least_of_runs(squares, self.owner))
        return np.unique(np.concatenate([*chosen, _least_of_runs(-least, self.owner)]))

    def quadratics(self, at_nodes: np.ndarray) -> np.ndarray:
        """The interpolated values at `rows`."""
        values = at_nodes.take(self.owner, axis=1)
        for t in self.within:
            first, middle, last = values.reshape(3, -1, len(t))
            values = middle + (t - 0.5) * (last - first + (2 * t - 1) * (first + last - 2 * middle))
        return np.asarray(values[0])

    def curvatures(self, at_nodes: np.ndarray) -> np.ndarray:
        """By how much each node differs from the linear interpolation of its cell's corners."""
        linear = np.array([[1, 0, 0], [0.5, 0, 0.5], [0, 0, 1]])
        return np.asarray(abs(at_nodes - reduce(np.kron, [linear] * len(self.axes)) @ at_nodes))


def _least_of_runs(values: np.ndarray, owner: np.ndarray) -> np.ndarray:
    """The place of the least value in each run of equal ``owner``."""
    starts = np.flatnonzero(np.diff(owner, prepend=-1))
    least = np.repeat(np.minimum.reduceat(values, starts), np.diff(starts, append=len(values)))
    places = np.flatnonzero(values == least)
    return np.asarray(places[np.searchsorted(places, starts)])


def interpolated(
    variances_at: Callable[[np.ndarray], np.ndarray],
    targets: np.ndarray,
    space: SearchSpace,
    readings: cKDTree,
    tolerance: VarianceTolerance,
) -> np.ndarray:
    """``variances_at(targets)``, from far fewer places where the variance is smooth enough.

    ``readings`` holds the observations in the search ``space``.
    """
    varying = np.count_nonzero(np.diff(bounding_box(targets), axis=0))
    if not 1 <= varying <= len(_TARGETS) or len(targets) < 4 * _TARGETS[varying - 1]:
        return variances_at(targets)
    cells = _NodeCells(targets, space, readings)
    if not len(cells.rows):
        return variances_at(targets)
    checks, direct = cells.checks(space(targets[cells.rows]), readings.data), np.ones(len(targets))
    direct[np.delete(cells.rows, checks)] = 0
    (nodes, places), rows = cells.nodes(), np.flatnonzero(direct)
    known = variances_at(np.vstack([nodes, targets[rows]]))
    out, at_nodes = np.empty(len(targets)), known[places]
    out[rows], estimates = known[len(nodes) :], cells.quadratics(at_nodes)
    least = estimates[_least_of_runs(estimates, cells.owner)]
    failed = cells.curvatures(at_nodes).max(axis=0) > _CURVED * tolerance.allowed(least)
    exact = out[cells.rows[checks]]
    missed = abs(estimates[checks] - exact) > _MARGIN * tolerance.allowed(exact)
    failed[cells.owner[checks[missed]]] = True
    out[cells.rows] = estimates
    if len(again := cells.rows[failed[cells.owner]]):
        out[again] = variances_at(targets[again])
    return out
