"""Where a map is wanted: its grid, mask and covariates, or a table of points."""

from argparse import Namespace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from gpdask.cli import measurements
from gpdask.cli.measurements import Measurements, check_crs
from gpdask.inputs.columns import is_angle, match_names, read_columns
from gpdask.inputs.grid import Grid, check_spacing, refuse_size
from gpdask.inputs.masks import read_mask
from gpdask.inputs.observations import Labels
from gpdask.io.conventions import settle_crs
from gpdask.io.outputs import TIFF_FORMATS, check_tiff
from gpdask.io.rasters import look_up, open_map, open_polygon, open_raster, split_variable
from gpdask.notices import warn


class Cells(NamedTuple):
    """The keywords of ``predict_grid``."""

    grid: xr.DataArray
    mask: np.ndarray | None
    covariates: dict[str, xr.DataArray] | None


def _grid(data: Measurements, options: Namespace, extent: np.ndarray | None) -> Grid:
    points, names, _, dates = read_columns(data.points.dropna(), "X")
    axes, points = tuple(names or ()), points if extent is None else extent
    labels, template = Labels(axes, True, {}, None, {}, None, None, dates), None
    if options.grid:
        path, variable = split_variable(options.grid)
        template = open_raster(options.grid) if variable else open_map(path)
        check_crs(template, options.grid, options)
        sizes = [template[n].size for n in match_names(axes, list(map(str, template.coords))) or ()]
    else:
        sizes = check_spacing(points, options.spacing, axes, data.geographic)[2].tolist()
    refuse_size(sizes, options.max_cells, ", or raise --max-cells")
    grid = Grid.resolve(template, options.spacing, labels, points, data.geographic)
    if extent is not None and not options.grid:
        return grid.within(extent[0], extent[1])
    for name, vector, column in zip(grid.axes, grid.vectors, points.T):
        span = max(np.ptp(vector), np.ptp(column))
        apart = max(vector.min() - column.max(), column.min() - vector.max())
        if apart > 3 * span > 0 and not data.geographic:
            warn(
                f"the grid's {name} runs from {vector.min():g} to {vector.max():g}, far from the "
                f"readings' {column.min():g} to {column.max():g}; are they in one reference system?"
            )
    return grid


def read_cells(data: Measurements, options: Namespace, extent: np.ndarray | None = None) -> Cells:
    """Read and check all of it, before any fit. ``--spacing`` covers ``extent``, or the data."""
    grid = _grid(data, options, extent)
    axes = {name: axis.values for name, axis in grid.axes.items()}
    if options.output.suffix.lower() in TIFF_FORMATS:
        check_tiff(axes)
    mask = None
    if options.mask and (mask := open_polygon(split_variable(options.mask)[0])) is None:
        raster = open_raster(options.mask, "mask")
        check_crs(raster, options.mask, options)
        mask = look_up(raster, axes, "the mask", data.geographic, True)
    wanted, covariates = read_mask(grid, mask), {}
    if wanted is not None and not wanted.any():
        raise ValueError(f"{options.mask} is 0 or missing all over the grid, so no cell is left")
    for name in options.covariates:
        if (found := measurements.covariate_raster(name, options)) is None:
            raise ValueError(
                f"the covariate {name!r} must be known at the targets too; give it with "
                f"--raster {name}=FILE, in the --grid file, or in a table with --at"
            )
        covariates[name] = look_up(found, axes, f"the raster {name!r}", data.geographic, True)
    template = grid.template
    probe = xr.Dataset({"prediction": template}, attrs={"geographic": int(data.geographic)})
    settle_crs(probe, options.crs)
    return Cells(template, wanted, covariates or None)


def read_points(data: Measurements, options: Namespace) -> pd.DataFrame:
    """The rows of ``--at``, with the columns named as in the data."""
    if options.mask or options.output.suffix.lower() in TIFF_FORMATS:
        raise ValueError("--mask and GeoTIFF need a grid; use --spacing or --grid in place of --at")
    axes = list(data.points)
    source = measurements.open_table(options.at, axes, options)
    alike = match_names(axes, source.names) or axes
    # Degrees are never taken for metres, whatever roles the names share.
    same = [own if is_angle(own) == is_angle(axis) else axis for own, axis in zip(alike, axes)]
    own = axes if all(map(source.has, axes)) else same
    table = measurements.with_covariates(source, own, own, options, data.geographic)
    table = table.rename(columns=dict(zip(own, axes)))
    for name in axes:
        if (table[name].dtype.kind == "M") != (data.points[name].dtype.kind == "M"):
            raise ValueError(f"column {name!r} holds dates in one table and numbers in the other")
    return table


def identity(options: Namespace, *read: Any) -> Any:
    """All that a map follows from: what was ``read``, and the flags that shape the result."""
    shaping = (
        "trend kernel noise optimize transform method neighbors tolerance duplicates precision "
        "equation domain exclude boundary validate seed steps lbfgs_steps sampler"
    )

    def plain(value: Any) -> Any:
        if isinstance(value, xr.DataArray):
            own = value.values if any(value.values.strides) else None
            return own, {str(name): axis.values for name, axis in value.coords.items()}
        if isinstance(value, dict):
            return {key: plain(own) for key, own in value.items()}
        if isinstance(value, pd.DataFrame | pd.Series):
            return {name: own.to_numpy() for name, own in pd.DataFrame(value).items()}
        return [plain(own) for own in value] if isinstance(value, tuple) else value

    return plain(read), {name: getattr(options, name, None) for name in shaping.split()}
