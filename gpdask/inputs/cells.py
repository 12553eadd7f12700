"""Everything about where a map is wanted: its grid, its mask and its covariates."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import dask.array as da
import numpy as np
import xarray as xr

from gpdask.frame.mappings import stated_system
from gpdask.frame.spacing import MOST_CELLS
from gpdask.inputs.covariates import Levels, covariate_numbers, indicators
from gpdask.inputs.grid import Grid
from gpdask.inputs.grid_rasters import GridRaster
from gpdask.inputs.labels import Labels
from gpdask.inputs.masks import Mask, mask_system, read_mask, sample_mask
from gpdask.inputs.targets import resolve_covariates, select_covariates
from gpdask.inputs.windows import GridWindow
from gpdask.notices import warn
from gpdask.runtime.graph import Call, Graph
from gpdask.runtime.resources import lengths

#: The table of a window's wanted cells, and which those are, unless they are all.
CellTable: TypeAlias = tuple[np.ndarray, np.ndarray | None]


def cell_table(
    window: GridWindow,
    mask: np.ndarray | None,
    covariates: Sequence[np.ndarray] = (),
    levels: Sequence[Levels] = (),
) -> CellTable:
    """The coordinates and the trend's columns of the wanted cells, and which cells those are."""
    columns = [column for pair in zip(covariates, levels) for column in indicators(*pair)]
    table = np.column_stack(
        [window.points(), *(np.broadcast_to(column, window.shape).ravel() for column in columns)]
    )
    keep = ~np.isnan(table).any(axis=1)
    if mask is not None:
        keep &= np.broadcast_to(mask, window.shape).ravel()
    if np.isinf(table).any():
        raise ValueError("a covariate has infinite values; make them NaN to leave those cells out")
    return (table, None) if keep.all() else (table[keep], keep)


def fill_window(values: np.ndarray, keep: np.ndarray | None, shape: tuple[int, ...]) -> np.ndarray:
    """(cells, fields) values as (fields, *window), with NaN in the cells that were not kept."""
    if keep is None:
        return np.ascontiguousarray(values.T).reshape(shape)
    out = np.full((shape[0], len(keep)), np.nan)
    out[:, keep] = values.T
    return out.reshape(shape)


class Chunk(NamedTuple):
    """One chunk of a map."""

    position: tuple[int, ...]
    shape: tuple[int, ...]
    #: Makes its `CellTable` in a task. It is None if no cell is wanted, and so is the box.
    table: Call | None
    box: np.ndarray | None


def _wanted(mask: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return np.broadcast_to(mask, shape).copy()


class Cells(NamedTuple):
    """The cells of a map, checked against the model. It holds nothing that grows with them."""

    grid: Grid
    mask: Mask | None
    #: Each covariate, with classes as their positions among its levels.
    rasters: Sequence[GridRaster] = ()
    levels: tuple[Levels, ...] = ()

    def sample(self) -> tuple[np.ndarray, float]:
        """Some wanted cells as points of the model, and about what share of all is wanted."""
        index, share = sample_mask(self.grid, self.mask)
        points = self.grid.at(index)
        return points[np.isfinite(points).all(axis=1)], share

    def chunks(self, graph: Graph, parts: Sequence[Sequence[slice]]) -> Iterator[Chunk]:
        """The chunks that these slices of each dimension make, for tasks of ``graph``."""
        mask = self.mask
        for index, window in zip(np.ndindex(*map(len, parts)), self.grid.windows(parts)):
            if (box := window.box()) is None or (mask and mask.excludes(window, box)):
                yield Chunk(index, window.shape, None, None)
                continue
            pieces = [raster.add(graph, window) for raster in self.rasters]
            table = Call(cell_table, window, mask and mask.add(graph, window), pieces, self.levels)
            yield Chunk(index, window.shape, table, box)

    def table(self) -> CellTable:
        """That of the whole grid, in memory."""
        window = self.grid.window()
        covariates = [raster(window) for raster in self.rasters]
        wanted = None if self.mask is None else self.mask(window)
        return cell_table(window, wanted, covariates, self.levels)

    def wanted(self) -> np.ndarray:
        """True for each cell that the mask leaves, in memory."""
        return np.broadcast_to(self.mask is None or self.mask(self.grid.window()), self.grid.shape)

    def mask_array(self) -> da.Array | None:
        """The mask as lazy booleans, for ``predict_grid`` on the grid's template."""
        if self.mask is None:
            return None
        graph, parts = Graph(), self.grid.tiles()
        blocks = {
            index: Call(_wanted, self.mask.add(graph, window), window.shape)
            for index, window in zip(np.ndindex(*map(len, parts)), self.grid.windows(parts))
        }
        meta = np.empty((0,) * len(parts), bool)
        return graph.array("mask", blocks, list(map(lengths, parts)), meta)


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
        aligned, beyond = resolved.align(raster, f"the raster {name!r}")
        if beyond and wanted is None:
            warn(
                f"{max(beyond, 0.01):.0%} of the cells lie beyond the edge of the raster {name!r}, "
                "so the map is NaN there"
            )
        numbers = covariate_numbers(aligned.values, levels, name, strict=False)
        rasters.append(replace(aligned, values=numbers))
    if resolved.frame.system is None:  # any input that states one was checked against the grid
        systems = [mask_system(mask), *map(stated_system, given)]
        resolved = resolved.placed(next(filter(None, systems), None))
    cells = Cells(resolved, wanted, rasters, tuple(labels.levels))
    if grid is not None:
        frame.warn_if_far(cells.sample()[0])
    return cells
