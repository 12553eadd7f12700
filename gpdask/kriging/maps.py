"""Predictions on a grid, as a lazy xarray Dataset."""

import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from gpdask.frame.values import as_floats
from gpdask.inputs.cells import Cells
from gpdask.inputs.grid import Grid
from gpdask.inputs.labels import Labels
from gpdask.inputs.masks import cell_table, paint
from gpdask.kriging.posterior import Posterior, Prediction, Statistic
from gpdask.runtime.graph import Call
from gpdask.runtime.resources import lengths, require_host_memory
from gpdask.spatial.partition import compact_chunks


def _item(cells: tuple[Any, Any], which: int) -> Any:
    return cells[which]


def _lazy_fields(
    posterior: Posterior, cells: Cells, statistics: Sequence[Statistic], block: np.ndarray | None
) -> tuple[list[da.Array], str]:
    """Each statistic on (fields, *dims), and how it is computed."""
    (grid, mask, rasters), sample = cells, cells.sample()
    share = 1.0 if mask is None else float(mask.mean())
    prediction = Prediction(posterior, statistics, math.prod(grid.shape), block, share, sample)
    graph, sizes = prediction.graph, np.array(grid.shape)
    scale = prediction.scale((sample if len(sample) else posterior.data.points).mean(axis=0))
    extent = np.linalg.norm(grid.strides(sizes // 2) * scale, axis=1) * (sizes - 1)
    parts = compact_chunks(grid.shape, extent, prediction.chunk)
    chunks, fields = [lengths(axis) for axis in parts], len(posterior.level)
    lazy = [
        graph.blocks(r.rechunk(tuple(chunks))) if isinstance(r, da.Array) else None for r in rasters
    ]
    blocks: list[dict[tuple[int, ...], Any]] = [{} for _ in statistics]
    for index in np.ndindex(*map(len, parts)):
        window = tuple(axis[i] for axis, i in zip(parts, index))
        shape = (fields, *lengths(list(window)))
        wanted = None if mask is None else mask[window].copy()
        own = None if wanted is not None and not wanted.any() else grid.window(window)
        if own is None or (box := own.box()) is None:
            painted = [Call(np.full, shape, np.nan) for _ in statistics]
        else:
            pieces = [
                r[window].copy() if refs is None else refs[index] for r, refs in zip(rasters, lazy)
            ]
            table = graph.add("cells", cell_table, own, pieces, wanted)
            painted = [
                Call(paint, values, Call(_item, table, 1), shape)
                for values in prediction.add(Call(_item, table, 0), box)
            ]
        for target, block_of in zip(blocks, painted):
            target[0, *index] = block_of
    arrays = [graph.array("map", own, [(fields,), *chunks]) for own in blocks]
    return arrays, prediction.predictor.description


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


def make_map(
    posterior: Posterior,
    cells: Cells,
    *,
    block: Any,
    variance: bool,
    quantiles: Any,
    thresholds: Any,
) -> xr.Dataset:
    """The Dataset behind `Kriging.predict_grid`."""
    grid = cells.grid
    if isinstance(block, numbers.Integral):
        offsets = grid.cell_offsets(4 if block is True else int(block)) if block else None
        offsets = posterior.read_block(offsets, given=False)
    else:
        offsets = posterior.read_block(block)
    wanted = {"prediction": [posterior.mean()]}
    if variance:
        wanted["variance"] = [posterior.variance()]
    if quantiles is not None:
        wanted["quantiles"] = posterior.quantiles(quantiles)
    if thresholds is not None:
        wanted["exceedance"] = posterior.exceedances(thresholds)
    statistics = [statistic for group in wanted.values() for statistic in group]
    arrays, description = _lazy_fields(posterior, cells, statistics, offsets)

    labels = posterior.data.labels
    attrs = labels.value_attrs
    name, unit = attrs.get("long_name", "the field"), attrs.get("units")
    units = {} if unit is None else {"units": unit}
    field = xr.Dataset({"prediction": labelled(arrays.pop(0), labels, grid).assign_attrs(attrs)})
    if variance:
        field["variance"] = labelled(arrays.pop(0), labels, grid).assign_attrs(
            labels.variance_attrs
        )
    for key, dim, values, own, coordinate in (
        ("quantiles", "quantile", quantiles, {"long_name": f"quantiles of {name}", **units}, {}),
        (
            "exceedance",
            "threshold",
            thresholds,
            {"long_name": f"probability that {name} exceeds the threshold", "units": "1"},
            units,
        ),
    ):
        if key in wanted:
            stack = da.stack([arrays.pop(0) for _ in wanted[key]])
            field[key] = labelled(stack, labels, grid, (dim,)).assign_attrs(own)
            field.coords[dim] = (dim, as_floats(values, dim).ravel(), coordinate)
    support = {} if offsets is None else {"block_points": len(offsets)}
    return field.assign_attrs(prediction_method=description, **support)


def draw_on_grid(
    posterior: Posterior,
    cells: Cells,
    size: int,
    draw: Callable[[np.ndarray], np.ndarray],
) -> xr.DataArray:
    """The DataArray behind `Kriging.sample_grid`."""
    labels, fields, grid = posterior.data.labels, len(posterior.level), cells.grid
    require_host_memory(
        math.prod(grid.shape) * (500 + 40 * size * fields), "drawing this grid", "use a coarser one"
    )
    table, keep = cell_table(grid.window(), [np.asarray(r) for r in cells.rasters], cells.mask)
    painted = np.stack([paint(one, keep, (fields, *grid.shape)) for one in draw(table)])
    return (
        labelled(painted, labels, grid, ("draw",))
        .rename(labels.name)
        .assign_attrs(labels.value_attrs)
    )
