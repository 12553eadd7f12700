"""Everything about where a map is wanted: its grid, its mask and its covariates."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from gpdask.frame.spacing import MOST_CELLS
from gpdask.frame.systems import stated_system
from gpdask.inputs.covariates import encode_covariate
from gpdask.inputs.grid import Grid
from gpdask.inputs.labels import Labels
from gpdask.inputs.masks import mask_system, read_mask
from gpdask.inputs.targets import resolve_covariates, select_covariates
from gpdask.notices import warn
from gpdask.spatial.partition import spread_rows


class Cells(NamedTuple):
    """The cells of a map, checked against the model."""

    grid: Grid
    mask: np.ndarray | None
    #: The trend's columns from the covariates, in the map's layout. They may be lazy.
    rasters: list[Any]

    def sample(self) -> np.ndarray:
        """Some wanted cells from all over the grid, as points of the model."""
        if self.mask is None:
            rows = spread_rows(int(np.prod(self.grid.shape)))
        else:
            rows = np.flatnonzero(self.mask)[spread_rows(int(self.mask.sum()))]
        points = self.grid.at(np.unravel_index(rows, self.grid.shape))
        return points[np.isfinite(points).all(axis=1)]


def _split_rasters(covariates: Any, shape: tuple[int, ...], count: int) -> Mapping[Any, Any]:
    """The covariates by name or by position, from a mapping, a list, a stack or one raster."""
    if isinstance(covariates, Mapping):
        return {str(name): covariates[name] for name in covariates}
    if isinstance(covariates, list | tuple) and np.shape(covariates[0]) != shape[1:]:
        return dict(enumerate(covariates))
    if not isinstance(covariates, xr.DataArray) and np.shape(covariates) == (*shape, count):
        return {at: covariates[..., at] for at in range(count)}
    return {0: covariates}


def read_cells(
    labels: Labels,
    points: np.ndarray,
    grid: Any = None,
    spacing: Any = None,
    covariates: Any = None,
    mask: Any = None,
    crs: Any = None,
    limit: float = MOST_CELLS,
) -> Cells:
    """Read the keywords of ``predict_grid``, for observations with these labels and points."""
    if isinstance(grid, Cells):
        return grid
    frame = labels.frame
    resolved = Grid.resolve(frame, grid, spacing, crs=crs, points=points, limit=limit)
    covariates = resolve_covariates(
        labels, covariates, grid if isinstance(grid, xr.Dataset) else None
    )
    given = []
    if covariates is not None:
        given = select_covariates(
            labels, _split_rasters(covariates, resolved.shape, len(labels.levels)), "rasters"
        )
    wanted, rasters = read_mask(resolved, mask, frame, points), []
    for name, raster, levels in zip(labels.drift, given, labels.levels):
        values, beyond = resolved.align(raster, f"the raster {name!r}")
        if beyond and wanted is None:
            warn(
                f"{max(beyond, 0.01):.0%} of the cells lie beyond the edge of the raster {name!r}, "
                "so the map is NaN there"
            )
        rasters += encode_covariate(values, levels, name, strict=False)
    if resolved.frame.system is None:  # any input that states one was checked against the grid
        systems = [mask_system(mask), *map(stated_system, given)]
        resolved = resolved.placed(next(filter(None, systems), None))
    cells = Cells(resolved, wanted, rasters)
    if grid is not None:
        frame.warn_if_far(cells.sample())
    return cells
