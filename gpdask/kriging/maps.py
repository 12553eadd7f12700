"""Predictions on a grid, as a lazy xarray Dataset."""

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from gpdask.inputs.columns import as_floats, match_names
from gpdask.inputs.grid import Grid
from gpdask.inputs.masks import cell_table, paint, read_mask
from gpdask.inputs.observations import Labels
from gpdask.kriging.points import require_covariates
from gpdask.kriging.posterior import Posterior, Prediction, Statistic
from gpdask.runtime.graph import Call
from gpdask.runtime.resources import lengths, require_host_memory
from gpdask.spatial.partition import compact_chunks, spread_rows


def read_rasters(posterior: Posterior, grid: Grid, covariates: Any, template: Any) -> list[Any]:
    """The covariates in the map's layout. Named ones are also looked for in the template."""
    names = posterior.data.labels.covariates
    if (
        covariates is None
        and names
        and isinstance(template, xr.Dataset)
        and set(names) <= set(template)
    ):
        covariates = template
    count = require_covariates(posterior, covariates is not None)
    if not count:
        return []
    if isinstance(covariates, Mapping):
        offered = [str(name) for name in covariates]
        found = match_names(names, offered) if names else offered
        if found is None and not count == len(offered) == 1:
            raise ValueError(f"covariates needs {list(names or ())}, but it has {offered}")
        rasters = [covariates[name] for name in found or offered]
    elif isinstance(covariates, list | tuple) and np.shape(covariates[0]) != grid.shape[1:]:
        rasters = list(covariates)
    elif not isinstance(covariates, xr.DataArray) and np.shape(covariates) == (*grid.shape, count):
        rasters = [covariates[..., i] for i in range(count)]
    else:
        rasters = [covariates]
    if len(rasters) != count:
        raise ValueError(
            f"the model has {count} covariate(s), but {len(rasters)} rasters were given"
        )
    aligned = [grid.align(raster, "a covariate") for raster in rasters]
    return [a if isinstance(a, da.Array) else as_floats(a, "a covariate") for a in aligned]


def _item(cells: tuple[Any, Any], which: int) -> Any:
    return cells[which]


def _lazy_fields(
    posterior: Posterior,
    grid: Grid,
    statistics: Sequence[Statistic],
    rasters: Sequence[Any],
    mask: np.ndarray | None,
    block: np.ndarray | None,
) -> tuple[list[da.Array], str]:
    """Each statistic on (fields, *dims), and how it is computed."""
    share = 1.0 if mask is None else float(mask.mean())
    count = math.prod(grid.shape)
    rows = spread_rows(count) if mask is None else np.flatnonzero(mask)[spread_rows(mask.sum())]
    at = np.unravel_index(rows, grid.shape)
    sample = np.column_stack([vector[at[dim]] for vector, dim in zip(grid.vectors, grid.layout)])
    prediction = Prediction(posterior, statistics, count, block, share, sample)
    graph, vectors, layout = prediction.graph, grid.vectors, grid.layout
    scale = prediction.space.scale(np.array([vector.mean() for vector in vectors]))
    extent = [np.ptp(vectors[a]) * scale[a] for a in np.argsort(layout)]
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
        if wanted is not None and not wanted.any():
            painted = [Call(np.full, shape, np.nan) for _ in statistics]
        else:
            own = tuple(vector[window[dim]] for vector, dim in zip(vectors, layout))
            pieces = [
                r[window].copy() if refs is None else refs[index] for r, refs in zip(rasters, lazy)
            ]
            cells = graph.add("cells", cell_table, own, layout, pieces, wanted)
            box = np.array([[axis.min(), axis.max()] for axis in own]).T
            keep = Call(_item, cells, 1) if pieces or mask is not None else None
            painted = [
                Call(paint, values, keep, shape)
                for values in prediction.add(Call(_item, cells, 0), box)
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
    grid: Grid,
    rasters: Sequence[Any],
    *,
    mask: Any,
    block: Any,
    variance: bool,
    quantiles: Any,
    thresholds: Any,
) -> xr.Dataset:
    """The Dataset behind `Kriging.predict_grid`."""
    if isinstance(block, numbers.Integral):
        block = grid.cell_offsets(4 if block is True else int(block)) if block else None
    wanted = {"prediction": [posterior.mean()]}
    if variance:
        wanted["variance"] = [posterior.variance()]
    if quantiles is not None:
        wanted["quantiles"] = posterior.quantiles(quantiles)
    if thresholds is not None:
        wanted["exceedance"] = posterior.exceedances(thresholds)
    statistics = [statistic for group in wanted.values() for statistic in group]
    offsets = posterior.read_block(block)
    arrays, description = _lazy_fields(
        posterior, grid, statistics, rasters, read_mask(grid, mask), offsets
    )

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
    grid: Grid,
    rasters: Sequence[Any],
    mask: Any,
    size: int,
    draw: Callable[[np.ndarray], np.ndarray],
) -> xr.DataArray:
    """The DataArray behind `Kriging.sample_grid`."""
    labels, fields = posterior.data.labels, len(posterior.level)
    require_host_memory(
        math.prod(grid.shape) * (500 + 40 * size * fields), "drawing this grid", "use a coarser one"
    )
    table, keep = cell_table(
        grid.vectors, grid.layout, [np.asarray(r) for r in rasters], read_mask(grid, mask)
    )
    painted = np.stack([paint(one, keep, (fields, *grid.shape)) for one in draw(table)])
    return (
        labelled(painted, labels, grid, ("draw",))
        .rename(labels.name)
        .assign_attrs(labels.value_attrs)
    )
