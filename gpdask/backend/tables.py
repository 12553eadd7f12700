"""A function of a distance ``r`` as a table of polynomials in the cells of ``r²``."""

from collections.abc import Callable

import numpy as np

from gpdask.backend.base import TABLE_BITS, TABLE_DEGREE, TABLE_OCTAVES


def cell_distances(nodes: np.ndarray) -> np.ndarray:
    """``r`` at the given places within each of a table's cells."""
    cells = 1 << TABLE_BITS
    within = 1 + (np.arange(cells)[:, None] + 0.5 + nodes) / cells
    squares = np.ldexp(within, np.arange(-TABLE_OCTAVES, TABLE_OCTAVES)[:, None, None])
    r = np.sqrt(squares.reshape(-1, len(nodes)))
    r[0] = 0  # the first cell stands for all below it
    return np.asarray(r)


def table_of(function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Tabulate a function of ``r``: each cell's coefficients, by rising powers of the place in it.

    That place runs from -1/2 to 1/2.
    """
    count = TABLE_DEGREE + 1
    nodes = np.cos(np.pi * (np.arange(count) + 0.5) / count) / 2
    values = function(cell_distances(nodes))
    values[abs(values) < 1e-100 * abs(values[0, 0]) + 1e-290] = 0  # denormal numbers are slow
    level = values[:, :1].copy()  # taken off, so that it leaves no rounding in the slopes
    table = (values - level) @ np.linalg.inv(np.vander(nodes, increasing=True)).T
    table[:, :1] += level
    return np.asarray(table)
