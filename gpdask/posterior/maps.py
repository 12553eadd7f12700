"""Predictions on a grid, as a lazy xarray Dataset."""

import math
import numbers
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from gpdask.frame.values import as_floats
from gpdask.inputs.cells import Cells, CellTable, fill_window
from gpdask.inputs.grid import Grid
from gpdask.inputs.labels import Labels
from gpdask.posterior.posterior import Posterior, Statistic
from gpdask.posterior.prediction import Prediction
from gpdask.runtime.graph import Call
from gpdask.runtime.resources import lengths, require_host_memory
from gpdask.spatial.partition import compact_chunks

#: Tasks so light that they join the one in which a chunk is solved.
_MINOR = frozenset(["cells", "sites", "spread", "members", "series"])


def _painted(values: np.ndarray, table: CellTable, shape: tuple[int, ...]) -> np.ndarray:
    return fill_window(values, table[1], shape)


def on_cells(prediction: Prediction, cells: Cells) -> list[da.Array]:
    """A lazy array on (fields, *dims) for each result of ``prediction``."""
    grid, (sample, share) = cells.grid, cells.sample()
    prediction.plan(math.prod(grid.shape), share, sample)
    graph, sizes, fields = prediction.graph, np.array(grid.shape), prediction.fields
    scale = prediction.scale((sample if len(sample) else prediction.points).mean(axis=0))
    extent = np.linalg.norm(grid.strides(sizes // 2) * scale, axis=1) * (sizes - 1)
    parts = compact_chunks(grid.shape, extent, prediction.chunk)
    blocks: list[dict[tuple[int, ...], Any]] = [{} for _ in range(prediction.outputs)]
    for chunk in cells.chunks(graph, parts):
        shape = (fields, *chunk.shape)
        if chunk.table is None:
            painted = [Call(np.full, shape, np.nan)] * len(blocks)
        else:
            table = graph.add("cells", chunk.table.function, *chunk.table.arguments)
            results = prediction.add(Call(operator.getitem, table, 0), chunk.box)
            painted = [Call(_painted, values, table, shape) for values in results]
            painted = graph.fuse(table, painted, _MINOR)
        for collected, task in zip(blocks, painted):
            collected[0, *chunk.position] = task
    chunks = [(fields,), *map(lengths, parts)]
    return [graph.array("map", output_blocks, chunks) for output_blocks in blocks]


def labelled(array: Any, labels: Labels, grid: Grid, leading: tuple[str, ...] = ()) -> xr.DataArray:
    """A (*leading, fields, *dims) array with its coordinates. A lone field loses its axis."""
    if labels.fields is None:
        return xr.DataArray(
            array[(slice(None),) * len(leading) + (0,)], grid.coords, (*leading, *grid.dims)
        )
    dim = labels.fields.dims[0]
    if dim in grid.dims:
        raise ValueError(f"{dim!r} is both an axis of the grid and the dimension of y; rename one")
    coords = {**{k: v for k, v in grid.coords.items() if k != dim}, dim: labels.fields.variable}
    return xr.DataArray(array, coords, (*leading, dim, *grid.dims))


def block_offsets(
    posterior: Posterior, grid: Grid, block: Any, drawn: bool = False
) -> np.ndarray | None:
    """The points that discretise a cell for block kriging, from the keyword ``block``."""
    if not isinstance(block, numbers.Integral):
        return posterior.read_block(block, drawn=drawn)
    offsets = grid.cell_offsets(4 if block is True else int(block)) if block else None
    return posterior.read_block(offsets, given=False, drawn=drawn)


def prediction_attrs(prediction: Prediction) -> dict[str, Any]:
    """The entries of a map's ``attrs`` that say how it is computed. Call it after `on_cells`."""
    support = {} if prediction.block is None else {"block_points": len(prediction.block)}
    return {"prediction_method": prediction.description, **support}


class Layers(NamedTuple):
    """The statistics that are wanted, at points or as the variables of a map."""

    variance: bool = False
    #: The probabilities of quantiles, and the thresholds for probabilities of exceedance.
    quantiles: Any = None
    thresholds: Any = None
    #: Between the errors of each pair of variables. Only co-kriging reads it.
    covariance: bool = False
    #: A map always has it.
    mean: bool = True

    def requests(self, posteriors: Sequence[Posterior]) -> list[tuple[Posterior, list[Statistic]]]:
        """Each posterior with its statistics, as a `Prediction` takes them."""
        return [(posterior, self._statistics(posterior)) for posterior in posteriors]

    def _statistics(self, posterior: Posterior) -> list[Statistic]:
        """The statistics of one posterior, in the order in which `assemble` takes them."""
        return [
            *[posterior.mean()] * self.mean,
            *[posterior.variance()] * bool(self.variance),
            *(() if self.quantiles is None else posterior.quantiles(self.quantiles)),
            *(() if self.thresholds is None else posterior.exceedances(self.thresholds)),
        ]

    def assemble(self, arrays: Iterator[da.Array], labels: Labels, grid: Grid) -> xr.Dataset:
        """The Dataset of one posterior, from the next of the (fields, *dims) ``arrays``."""
        attrs = labels.value_attrs
        name, unit = attrs.get("long_name", "the field"), attrs.get("units")
        units = {} if unit is None else {"units": unit}
        field = xr.Dataset({"prediction": labelled(next(arrays), labels, grid).assign_attrs(attrs)})
        if self.variance:
            variance = labelled(next(arrays), labels, grid)
            field["variance"] = variance.assign_attrs(labels.variance_attrs)
        of_quantiles = {"long_name": f"quantiles of {name}", **units}
        of_exceedance = {
            "long_name": f"probability that {name} exceeds the threshold",
            "units": "1",
        }
        for key, dim, given, layer_attrs, coordinate in (
            ("quantiles", "quantile", self.quantiles, of_quantiles, {}),
            ("exceedance", "threshold", self.thresholds, of_exceedance, units),
        ):
            if given is not None:
                values = as_floats(given, dim).ravel()
                stack = da.stack([next(arrays) for _ in values])
                field[key] = labelled(stack, labels, grid, (dim,)).assign_attrs(layer_attrs)
                field.coords[dim] = (dim, values, coordinate)
        return field


def draw_on_grid(
    cells: Cells, size: int, fields: int, draw: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """(size, fields, *dims) draws. ``draw`` gives (size, m, fields) for a table of cells."""
    grid = cells.grid
    require_host_memory(
        math.prod(grid.shape) * (500 + 40 * size * fields), "drawing this grid", "use a coarser one"
    )
    table, keep = cells.table()
    return np.stack([fill_window(one, keep, (fields, *grid.shape)) for one in draw(table)])


def labelled_draws(draws: Any, labels: Labels, grid: Grid) -> xr.DataArray:
    """(size, fields, *dims) draws, with the name and the units of the readings."""
    named = labelled(draws, labels, grid, ("draw",)).rename(labels.name)
    return named.assign_attrs(labels.value_attrs)
