"""``--spacing`` and ``--grid``: the cells of a map, with their mask and covariates."""

from argparse import Namespace
from typing import Any

import numpy as np
import xarray as xr

from gpdask.cli.measurements import Measurements
from gpdask.estimators.base import Estimator
from gpdask.inputs.cells import Cells, read_cells
from gpdask.inputs.grid import Grid
from gpdask.inputs.masks import sample_mask
from gpdask.io.outputs import check_map
from gpdask.io.rasters import open_raster
from gpdask.io.vectors import open_area
from gpdask.posterior.maps import labelled
from gpdask.storage.location import Location


def open_mask(spec: Location | str | None) -> Any:
    """What ``--mask`` names: the hull, an outline or a raster."""
    if not isinstance(spec, Location):
        return spec
    return open_area(*spec.split_part()) or open_raster(spec, "mask")


def _require_rasters(measurements: Measurements, options: Namespace) -> None:
    if lacking := [name for name in options.covariates if name not in measurements.rasters]:
        raise ValueError(
            f"the covariate {lacking[0]!r} must be known at the targets too; give it with "
            f"--raster {lacking[0]}=FILE, in the --grid file, or in a table with --at"
        )


def _check_format(measurements: Measurements, grid: Grid, options: Namespace) -> None:
    data, geographic = measurements.observations, int(measurements.frame.geographic)
    blank = np.broadcast_to(0.0, (data.values.shape[1], *grid.shape))
    layers = dict.fromkeys(("prediction", "variance"), labelled(blank, data.labels, grid))
    check_map(xr.Dataset(layers, attrs={"geographic": geographic}), options.output)


def _checked(cells: Cells, measurements: Measurements, options: Namespace) -> Cells:
    if not sample_mask(cells.grid, cells.mask).share:
        raise ValueError(f"the mask {options.mask} leaves no cell of the grid")
    _check_format(measurements, cells.grid, options)
    return cells


def check_target_grid(measurements: Measurements, options: Namespace) -> None:
    """Find those faults of `read_target_grid` that the first rows of a table are enough for."""
    _require_rasters(measurements, options)
    open_mask(options.mask)
    given = measurements.frame, measurements.grid, options.spacing
    points, limit = measurements.observations.points, options.max_cells
    grid = Grid.resolve(*given, crs=options.to_crs, points=points, limit=limit)
    if measurements.grid is not None or min(grid.shape) > 1:  # those rows may span no area
        _check_format(measurements, grid, options)


def read_target_grid(measurements: Measurements, options: Namespace, box: Any = None) -> Cells:
    """Read and check the cells before any fit. ``--spacing`` covers ``box``, or else the data."""
    data, frame, rasters = measurements.observations, measurements.frame, measurements.rasters
    grid, spacing, labels = measurements.grid, options.spacing, data.labels
    if grid is None and box is not None:
        over = Grid.over_box(frame, box, None, spacing, options.to_crs, options.max_cells)
        grid, spacing = over.template, None
    _require_rasters(measurements, options)
    mask, limits = open_mask(options.mask), (options.to_crs, options.max_cells)
    cells = read_cells(labels, data.points, grid, spacing, rasters or None, mask, *limits)
    return _checked(cells, measurements, options)


def fitted_target_grid(model: Estimator, measurements: Measurements, options: Namespace) -> Cells:
    """The cells for a large table, whose extent, hull and classes only the ``model`` knows."""
    check_target_grid(measurements, options)
    given = measurements.grid, options.spacing, measurements.rasters or None
    cells = model._cells(*given, open_mask(options.mask), options.to_crs)
    return _checked(cells, measurements, options)
