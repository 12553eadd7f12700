"""Where a map is wanted: its grid, mask and covariates."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gpdask.cli.measurements import Measurements
from gpdask.inputs import cells
from gpdask.inputs.grid import Grid
from gpdask.io.outputs import check_map
from gpdask.io.rasters import open_raster, split_variable
from gpdask.io.vectors import open_area
from gpdask.posterior.maps import labelled


def open_mask(spec: str | None) -> Any:
    """What ``--mask`` names: the hull, an outline or a raster."""
    if spec is None or (spec == "hull" and not Path(spec).is_file()):
        return spec
    return open_area(*split_variable(spec)) or open_raster(spec, "mask")


def read_cells(data: Measurements, options: Namespace, box: Any = None) -> cells.Cells:
    """Read and check all of it, before any fit. ``--spacing`` covers ``box``, or the data."""
    grid, spacing, labels, rasters = data.grid, options.spacing, data.read.labels, data.rasters
    if grid is None and box is not None:
        over = Grid.over_box(data.frame, box, None, spacing, options.to_crs, options.max_cells)
        grid, spacing = over.template, None
    if lacking := [name for name in options.covariates if name not in rasters]:
        raise ValueError(
            f"the covariate {lacking[0]!r} must be known at the targets too; give it with "
            f"--raster {lacking[0]}=FILE, in the --grid file, or in a table with --at"
        )
    mask, limits = open_mask(options.mask), (options.to_crs, options.max_cells)
    found = cells.read_cells(
        labels, data.read.points, grid, spacing, rasters or None, mask, *limits
    )
    if found.mask is not None and not found.mask.any():
        raise ValueError(f"the mask {options.mask} leaves no cell of the grid")
    blank = np.broadcast_to(0.0, (data.read.values.shape[1], *found.grid.shape))
    layers = dict.fromkeys(("prediction", "variance"), labelled(blank, labels, found.grid))
    check_map(xr.Dataset(layers, attrs={"geographic": int(data.frame.geographic)}), options.output)
    return found


def identity(options: Namespace, data: Measurements, where: Any) -> Any:
    """All that a map follows from: what was read, and the flags that shape the result."""
    shaping = (
        "trend kernel noise optimize transform method neighbors tolerance duplicates precision "
        "max_distance min_neighbors equation domain exclude boundary validate seed steps "
        "bfgs_steps lbfgs_steps sampler shield"
    )
    if isinstance(where, cells.Cells):
        frame, targets = where.grid.frame, [*where.grid.places, where.mask, *where.rasters]
    else:
        frame, targets = where.frame, [where.table, where.whole]
    read = data.read.points, data.read.values, data.read.covariates
    frames = [(own.names, str(own.system), own.geographic) for own in (data.frame, frame)]
    arrays = [None if own is None else np.ascontiguousarray(own) for own in (*read, *targets)]
    return arrays, frames, {name: getattr(options, name, None) for name in shaping.split()}
