"""A function of points as a lazy array, whose tiles the workers evaluate."""

import math
from collections.abc import Callable

import dask.array as da
import numpy as np

from gpdask.inputs.cells import Cells, CellTable, fill_window
from gpdask.inputs.grid import Grid
from gpdask.inputs.masks import Mask
from gpdask.runtime.graph import Call, Graph
from gpdask.runtime.resources import lengths
from gpdask.spatial.partition import compact_chunks

#: Points in a task.
CHUNK = 1 << 18

#: Takes (m, d) points and a device, and gives (m,) or (layers, m) values.
Function = Callable[[np.ndarray, str], np.ndarray]


def _values(function: Function, points: np.ndarray, device: str) -> np.ndarray:
    return np.atleast_2d(function(points, device))


def _tile(function: Function, table: CellTable, shape: tuple[int, ...], device: str) -> np.ndarray:
    return fill_window(_values(function, table[0], device).T, table[1], shape)


def at_points(function: Function, layers: int, points: da.Array, device: str) -> da.Array:
    """The lazy (layers, m) values at lazy points."""
    graph = Graph()
    blocks = {
        (0, index[0]): Call(_values, graph.share(function), block, device)
        for index, block in graph.blocks(points).items()
    }
    return graph.array("network", blocks, [(layers,), points.chunks[0]])


def on_grid(
    function: Function, layers: int, grid: Grid, mask: Mask | None, device: str
) -> da.Array:
    """The lazy (layers, *shape) values on a grid."""
    graph, blocks = Graph(), {}
    parts = compact_chunks(grid.shape, grid.shape, max(CHUNK, math.prod(grid.shape) // 4000))
    for chunk in Cells(grid, mask).chunks(graph, parts):
        shape = (layers, *chunk.shape)
        blocks[0, *chunk.position] = (
            Call(np.full, shape, np.nan)
            if chunk.table is None
            else Call(_tile, graph.share(function), chunk.table, shape, device)
        )
    return graph.array("network", blocks, [(layers,), *(lengths(axis) for axis in parts)])
