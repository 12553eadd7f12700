"""The cells of a map: where they are in their own frame, and in the model's."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from gpdask.frame.axes import Axis
from gpdask.frame.conversion import Conversion
from gpdask.frame.coordinates import check_degrees
from gpdask.frame.frame import Frame
from gpdask.frame.labelled import Labelled
from gpdask.frame.mappings import grid_mapping, grid_mapping_names, stated_system
from gpdask.frame.matching import match_axes, match_frames
from gpdask.frame.names import axis_role, match_names
from gpdask.frame.spacing import MOST_CELLS, covering_axes, refuse_size, reprojected
from gpdask.frame.systems import ReferenceSystem
from gpdask.frame.values import as_values
from gpdask.inputs.grid_rasters import GridRaster
from gpdask.inputs.rasters import RasterLookup, coordinates_of, raster_values, within
from gpdask.inputs.windows import GridWindow, take_cells
from gpdask.runtime.resources import lengths
from gpdask.spatial.partition import compact_chunks

_WHAT = "the grid's cells"

#: The most cells of a block that this process looks at, and of a `Grid.lattice`.
_TILE, _LATTICE = 1 << 18, 1 << 16


def _unbroadcast(values: Any) -> Any:
    """An array without the repeats that broadcasting made."""
    if not isinstance(values, np.ndarray):
        return values
    return values[tuple(slice(None) if stride else slice(1) for stride in values.strides)]


def _variable(name: str, given: Any, curved: bool) -> xr.Variable:
    """A coordinate of the map. One of a rectilinear grid becomes a dimension."""
    values = np.atleast_1d(as_values(given, f"the axis {name!r}"))
    if getattr(given, "dtype", values.dtype).kind in "fiu" or values.dtype.kind == "f":
        plain = np.atleast_1d(np.asarray(given))
        values = plain if plain.dtype.kind in "fiu" and np.array_equal(plain, values) else values
    finite = np.isfinite(values)
    if not (finite.any() if values.ndim > 1 else values.size and finite.all()):
        raise ValueError(f"the axis {name!r} must hold finite values, at least one")
    attrs = dict(Axis.named(name, getattr(given, "attrs", {})).attrs)
    dims = getattr(given, "dims", ())
    if values.ndim > 1:
        variable = xr.Variable(dims or ("k", "j", "i")[-values.ndim :], values, attrs)
        return variable.squeeze() if values.ndim > 2 else variable
    return xr.Variable(dims if curved and dims else name, values, attrs)


def _refuse_mesh(source: Labelled, axes: Sequence[Axis]) -> None:
    for axis in axes:
        values = source.columns[axis.name]
        if np.ndim(values) > 1 and not axis.angular and not isinstance(values, xr.DataArray):
            values = np.asarray(values)
            if values.ndim > 3 or (values == values[:1]).all() or (values == values[:, :1]).all():
                raise ValueError(
                    f"the axis {axis.name!r} has shape {values.shape}: it looks like a mesh. Give "
                    "the 1-D vectors that went into meshgrid, or give the points to predict"
                )


def _axes_of(frame: Frame, source: Labelled, template: bool) -> list[Axis]:
    """The grid's axis for each of the model's. Only a ``template`` may have others besides."""
    axes, offered = list(match_axes(frame, source, _WHAT).values()), source.axes()
    anonymous = not frame.named and all(axis_role(axis.name) is None for axis in offered)
    if len(axes) < len(frame.axes) and anonymous and not template:
        axes = offered
    if len(axes) != len(frame.axes) or not (template or len(axes) == len(offered)):
        raise ValueError(
            f"the model's axes are {list(frame.names)}, but the grid has {list(source.columns)}; "
            "give the grid those names"
        )
    _refuse_mesh(source, axes)
    return axes


def _order(variables: dict[str, xr.Variable], template: Any) -> tuple[str, ...]:
    """The template's order of dimensions, or else z, y, x, wherever those stand in the model."""
    names = list(variables)
    ranked = sorted(
        names,
        key=lambda n: (
            variables[n].ndim,
            axis_role(n) == "x",
            axis_role(n) == "y",
            -names.index(n),
        ),
    )
    dims = list(dict.fromkeys(str(dim) for name in ranked for dim in variables[name].dims))
    # A Dataset lists its dimensions in no useful order, but its variables do.
    rasters = template.values() if isinstance(template, xr.Dataset) else [template]
    orders = [raster.dims for raster in rasters if isinstance(raster, xr.DataArray)]
    full = next((order for order in orders if set(dims) <= set(order)), dims)
    return tuple(str(dim) for dim in full if dim in dims)


@dataclass(frozen=True)
class Grid:
    """A rectilinear or a curvilinear grid."""

    #: The grid's frame, with the axes in the order of the model's.
    frame: Frame
    #: The coordinate of each axis, as it will appear on the map.
    axes: dict[str, xr.Variable]
    dims: tuple[str, ...]
    conversion: Conversion
    #: Further coordinates that the map should have, such as its reference system.
    extras: dict[Any, xr.Variable]

    @classmethod
    def resolve(
        cls,
        frame: Frame,
        grid: Any,
        spacing: Any = None,
        *,
        crs: Any = None,
        points: np.ndarray | None = None,
        limit: float = MOST_CELLS,
    ) -> "Grid":
        """The grid of a mapping of axes, an xarray object, or a spacing over the frame's extent.

        ``crs`` is the grid's system. With a spacing it needs the ``points`` to cover.
        """
        if (grid is None) == (spacing is None):
            raise ValueError('give either a grid, such as {"x": xs, "y": ys}, or spacing=')
        template = isinstance(grid, xr.Dataset | xr.DataArray | xr.Coordinates)
        if grid is None:
            grid_frame = frame if crs is None or points is None else reprojected(frame, points, crs)
            source = Labelled(
                dict(zip(grid_frame.names, covering_axes(grid_frame, spacing, limit))),
                grid_frame.system,
            )
            axes = list(grid_frame.axes)
        elif template or isinstance(grid, Mapping):
            source = coordinates_of(grid)
            if not template:
                systems = (stated_system(values) for values in grid.values())
                source = Labelled(source.columns, next(filter(None, systems), None))
            axes = _axes_of(frame, source, template)
        else:
            raise TypeError(
                f"the grid must be an xarray object or a mapping from {list(frame.names)} to "
                f"1-D axes, not {type(grid).__name__}; for scattered points use predict"
            )
        given = {axis.name: source.columns[axis.name] for axis in axes}
        curved = any(np.ndim(values) > 1 for values in given.values())
        spanned = [values.dims for values in given.values() if template and values.ndim == 1]
        if len(set(spanned)) < len(spanned):
            raise ValueError(
                f"{list(given)} run along one dimension; for points use predict (--at)"
            )
        variables = {name: _variable(name, values, curved) for name, values in given.items()}
        dims = _order(variables, grid)
        refuse_size(list(xr.Dataset(coords=variables).sizes.values()), limit)
        grid_frame, places = Labelled(variables, source.system).read(axes, _WHAT)
        if grid_frame.plane is None and frame.plane is not None:
            grid_frame = grid_frame.with_plane(frame.plane).in_system(source.system)
        grid_frame, _, conversion = match_frames(frame, grid_frame, places, _WHAT, crs)
        for at, (model_axis, variable) in enumerate(zip(frame.axes, variables.values())):
            moved = conversion.projection and at in conversion.projection.plane
            if not moved and (conversion.scale[at], conversion.shift[at]) == (1, 0):
                inherited = (
                    {} if variable.dtype.kind in "mM" and not model_axis.dated else model_axis.attrs
                )
                variable.attrs = {**inherited, **variable.attrs}
        extras = {
            name: coord.variable
            for name, coord in (getattr(grid, "coords", grid).items() if template else ())
            if name not in variables and set(coord.dims) <= set(dims)
        }
        resolved = cls(grid_frame, variables, dims, conversion, extras)
        if frame.geographic and conversion.projection is None:
            ends = [[np.nanmax(abs(values)) for values in conversion(places)[:2]]]
            check_degrees(np.array(ends), "the grid")
        stated = source.system if source.system and not source.system.assumed else grid_frame.stated
        return resolved.placed(stated or (grid_frame.system if conversion.projection else None))

    @classmethod
    def over_box(
        cls, frame: Frame, box: Any, grid: Any, spacing: Any, crs: Any, limit: float = MOST_CELLS
    ) -> "Grid":
        """As `resolve`, but a spacing covers from ``box.low`` to ``box.high``, and no further."""
        corners = np.array(list(itertools.product(*zip(box.low, box.high))))
        resolved = cls.resolve(
            frame.around(corners.T), grid, spacing, crs=crs, points=corners, limit=limit
        )
        return resolved.within(box.low, box.high) if grid is None and crs is None else resolved

    def placed(self, system: ReferenceSystem | None) -> "Grid":
        """A copy with a coordinate that states ``system``, unless it states one already."""
        if system is None:
            return self
        names = grid_mapping_names(xr.Dataset(coords=self.extras))
        unit = self.frame.axes[self.frame.plane[0]].unit if self.frame.plane else None
        if len(names) == 1 and (system.angular or unit is None or unit.size == system.unit.size):
            return self
        extras = {name: coord for name, coord in self.extras.items() if name not in names}
        return dataclasses.replace(
            self, extras=extras | {"spatial_ref": grid_mapping(system, unit)}
        )

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """The size of each of ``dims``."""
        sizes = {dim: size for axis in self.axes.values() for dim, size in axis.sizes.items()}
        return tuple(sizes[dim] for dim in self.dims)

    def _expand_dims(self, variable: xr.Variable) -> Any:
        """The data of ``variable`` with an axis for each of ``dims``, of size 1 if it has none."""
        lacking = [dim for dim in self.dims if dim not in variable.dims]
        return variable.set_dims([*lacking, *variable.dims]).transpose(*self.dims).data

    @cached_property
    def places(self) -> list[np.ndarray]:
        """Each axis as floats in the grid's own frame, which broadcast to its shape."""
        expanded = {
            name: self._expand_dims(axis.to_base_variable()) for name, axis in self.axes.items()
        }
        return Labelled(expanded).read([Axis(name) for name in expanded], _WHAT)[1]

    @property
    def coords(self) -> dict[Any, Any]:
        """The coordinates of a map."""
        return {**self.axes, **self.extras}

    @property
    def template(self) -> xr.DataArray:
        """An array that stands for this grid in ``predict_grid``, and takes no memory."""
        return xr.DataArray(np.broadcast_to(0, self.shape), self.coords, self.dims)

    def windows(self, parts: Sequence[Sequence[slice]]) -> Iterator[GridWindow]:
        """The blocks that these slices of each dimension make, in C order."""
        ranges = [[range(size)[part] for part in axis] for axis, size in zip(parts, self.shape)]
        # Blocks in one row or column share its coordinates, so a graph holds those once.
        cut: list[dict[Any, np.ndarray]] = [{} for _ in self.places]
        for slices, block in zip(itertools.product(*parts), itertools.product(*ranges)):
            places = []
            for axis, known in zip(self.places, cut):
                key = tuple(part for part, size in zip(block, axis.shape) if size > 1)
                if key not in known:
                    known[key] = take_cells(axis, slices).copy()
                places.append(known[key])
            yield GridWindow(tuple(places), tuple(map(len, block)), self.conversion, block)

    def window(self, slices: Sequence[slice] | None = None) -> GridWindow:
        """A block of the grid, or all of it."""
        return next(self.windows([[part] for part in slices or [slice(None)] * len(self.dims)]))

    def tiles(self) -> list[list[slice]]:
        """Slices of each dimension, for blocks that are light work to look at."""
        return compact_chunks(self.shape, self.shape, _TILE)

    def lattice(self) -> GridWindow:
        """Evenly spread cells that stand for the whole grid. Of a small one, they are all."""
        runs = compact_chunks(self.shape, self.shape, _LATTICE)
        steps = [len(axis) for axis in runs]
        return self.window([slice(step // 2, None, step) for step in steps])

    def at(self, index: Sequence[Any]) -> np.ndarray:
        """The (m, d) model coordinates of the cells at ``index``, an array for each of ``dims``."""
        places = [np.broadcast_to(values, self.shape)[tuple(index)] for values in self.places]
        return np.column_stack(self.conversion(places))

    def strides(self, cell: Sequence[int]) -> np.ndarray:
        """For each of ``dims``, the step to the next cell, in the model's coordinates."""
        here = np.maximum(np.minimum(cell, np.array(self.shape) - 2), 0)
        ahead = np.minimum(here + np.eye(len(here), dtype=int), np.array(self.shape) - 1)
        steps = self.at(ahead.T) - self.at(here[:, None])
        projection, wrap = self.conversion.projection, self.conversion.wrap
        if (
            longitude := projection.plane[0]
            if projection and projection.target.angular
            else wrap and wrap[0]
        ) is not None:
            steps[:, longitude] = (steps[:, longitude] + 180) % 360 - 180
        return np.nan_to_num(steps)

    def within(self, low: np.ndarray, high: np.ndarray) -> "Grid":
        """The part of a plain grid between two corners, give or take the rounding of float32."""
        axes = {
            name: axis[abs(2 * values.ravel() - a - b) <= (1 + 2e-6) * (b - a)]
            for (name, axis), values, a, b in zip(self.axes.items(), self.places, low, high)
        }
        return dataclasses.replace(self, axes=axes)

    def cell_offsets(self, per_axis: int) -> np.ndarray:
        """The discretisation of a cell for block kriging, as offsets from its centre.

        They are the midpoints of ``per_axis`` equal parts along each dimension.
        """
        for name, values in zip(self.axes, self.places):
            steps = np.diff(values.ravel()) if self.axes[name].ndim == 1 else ()
            if len(steps) and not np.allclose(steps, np.mean(steps), rtol=1e-3, atol=0):
                raise ValueError(f"cell averages need evenly spaced axes, but {name} is not")
        last = np.array(self.shape) - 1
        ends = [self.strides(last * corner) for corner in np.ndindex((2,) * len(last))]
        mean = np.mean(ends, axis=0)
        if (np.ptp(ends, axis=0) > 0.05 * abs(mean).max(axis=0)).any():
            raise ValueError(
                "cell averages need cells of one shape in the observations' coordinates, but "
                "these vary; map a smaller region, or give the offsets as block="
            )
        shares = (np.arange(per_axis) + 0.5) / per_axis - 0.5
        parts = np.meshgrid(*(shares if size else [0.0] for size in last), indexing="ij")
        return np.asarray(np.stack(parts, axis=-1).reshape(-1, len(last)) @ mean)

    def _names_on_grid(self, raster: xr.DataArray) -> list[str] | None:
        """The grid's names for the raster's dimensions, if it has this grid's very cells."""
        names, system = match_names(list(map(str, raster.dims)), self.dims), stated_system(raster)
        grid_system = stated_system(self.template) or self.frame.system
        if names is None or (system and grid_system and not system.agrees(grid_system)):
            return None
        if any(
            raster.sizes[a] != self.shape[self.dims.index(b)] for a, b in zip(raster.dims, names)
        ):
            return None
        coords, renamed = self.coords, dict(zip(raster.dims, names))
        for name, on_raster in raster.coords.items():
            on_grid = coords.get(renamed.get(name, name))
            if on_raster.ndim and on_grid is not None and (name in renamed or name in self.axes):
                if on_grid.shape != on_raster.shape:
                    return None
                if not xr.Variable(on_grid.dims, on_raster.values).equals(on_grid):
                    return None
                units = {Axis.named(str(name), side.attrs).unit for side in (on_grid, on_raster)}
                if len({unit.size for unit in units if unit}) > 1:
                    return None
            elif name in renamed and any(axis.ndim == 1 for axis in self.axes.values()):
                return None if renamed[name] in self.axes else names
        return names

    def align(self, raster: Any, what: str) -> tuple[GridRaster, float]:
        """A raster with its values as they were given, and the share of cells beyond its edge."""
        if not isinstance(raster, xr.DataArray):
            if np.shape(raster) != self.shape:
                raise ValueError(
                    f"{what} must have the grid's shape {self.shape} on {self.dims}, "
                    f"not {np.shape(raster)}"
                )
            return GridRaster(_unbroadcast(raster)), 0.0
        raster = raster.squeeze(
            [d for d in raster.dims if raster.sizes[d] == 1 and d not in self.dims]
        )
        if (grid_dims := self._names_on_grid(raster)) is not None:
            values = self._expand_dims(xr.Variable(grid_dims, raster_values(raster, what)))
            return GridRaster(_unbroadcast(values)), 0.0
        names = match_names(list(map(str, raster.dims)), list(self.axes)) or ()
        for dim, name in zip(raster.dims, names):
            if dim not in raster.coords and self.axes[name].shape == (raster.sizes[dim],):
                raster = raster.assign_coords({dim: self.axes[name].values})
        return self._looked_up(raster, what)

    def _looked_up(self, raster: xr.DataArray, what: str) -> tuple[GridRaster, float]:
        """`align`, for a raster with other cells than the grid's."""
        lookup = RasterLookup.of(raster, self.frame, (_WHAT, what))
        cells = lookup(self.lattice().places)
        corners = self.window([slice(0, None, max(size - 1, 1)) for size in self.shape])
        # The lattice misses a thin rim, but the corners lie in it.
        rim = not within(lookup(corners.places)).all()
        beyond = max(1 - float(within(cells).mean()), rim / math.prod(self.shape))
        window = lookup.reach(self.places)
        sizes = lengths(list(window))
        count = math.prod(np.broadcast_shapes(*(self.places[at].shape for at in lookup.columns)))
        # Sampling it now takes little memory, or less than to keep it.
        if not raster.chunks and count <= max(_TILE, math.prod(sizes) // 4):
            return GridRaster(lookup.sample(raster, self.places, what)), beyond
        missed = [not size for size in sizes]
        if lookup.nodes is not None:
            missed[-1] = bool((cells[-1] < 0).all())
        lookup.refuse_miss(missed, self.places, what)
        values = lookup.read(raster, window, what).copy()
        return GridRaster(values, lookup.cropped(window)), beyond
