"""The rectilinear grid of a map."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from gpdask.inputs.columns import as_dates, as_floats, axis_role, check_degrees, match_names
from gpdask.inputs.observations import Labels

#: Past this, a spacing in the wrong unit is far likelier than a real request.
MOST_CELLS = 4_000_000_000


def refuse_size(sizes: Sequence[float], limit: float = MOST_CELLS, way_out: str = "") -> None:
    """Stop at a grid of more than ``limit`` cells."""
    if math.prod(sizes) > limit:
        raise ValueError(
            f"the grid would have {' × '.join(f'{size:,.0f}' for size in sizes)} cells, past the "
            f"limit of {limit:,.0f}; check that the spacing is in the unit of the coordinates"
            f"{way_out}"
        )


def _longitude_range(longitudes: np.ndarray) -> tuple[float, float]:
    """The shortest arc that holds all the data, which may cross the date line."""
    low, high = longitudes.min(), longitudes.max()
    around = np.sort((longitudes - low) % 360) + low
    gaps = np.diff(around, append=around[0] + 360)
    widest = int(gaps.argmax())
    if gaps[widest] <= max(360 - (high - low), 90):
        return low, high
    start = around[(widest + 1) % len(around)]
    start = (start + 180) % 360 - 180
    return start, start + 360 - gaps[widest]


def check_spacing(
    points: np.ndarray, spacing: Any, names: Sequence[str], geographic: bool
) -> tuple[np.ndarray, ...]:
    """The first node, the step and the number of nodes on each axis of a grid over ``points``."""
    if isinstance(spacing, Mapping):
        spacing = [spacing[name] for name in match_names(names, list(spacing)) or ()]
    if not len(points):
        raise ValueError("too few points: no row has all its coordinates")
    steps = as_floats(spacing, "spacing")
    if steps.size not in (1, len(names)) or not (np.isfinite(steps) & (steps > 0)).all():
        raise ValueError(f"spacing must be a positive number, or one for each of {list(names)}")
    low, high = points.min(axis=0), points.max(axis=0)
    if geographic:
        low[0], high[0] = _longitude_range(points[:, 0])
    steps = np.broadcast_to(steps.ravel(), low.shape)
    sizes = np.ceil((high - low) / steps - 1e-9) + 1
    refuse_size(sizes.tolist())
    return low, steps, sizes


def _covering(points: np.ndarray, spacing: Any, labels: Labels, geographic: bool) -> dict[str, Any]:
    layout = zip(*check_spacing(points, spacing, labels.axes, geographic))
    axes = [start + step * np.arange(size) for start, step, size in layout]
    if geographic:
        axes[1] = axes[1][axes[1] <= 90]
    return {
        name: as_dates(axis) if name in labels.dates else axis
        for name, axis in zip(labels.axes, axes)
    }


@dataclass(frozen=True)
class Grid:
    """Axes in the order of the model's columns, and the order of the map's dimensions."""

    #: The coordinate of each axis, as it will appear on the map.
    axes: dict[str, xr.DataArray]
    dims: tuple[str, ...]
    #: Coordinates of a template that the map should keep, such as its reference system.
    extras: dict[Any, xr.DataArray]

    @classmethod
    def resolve(
        cls, grid: Any, spacing: Any, labels: Labels, points: np.ndarray, geographic: bool
    ) -> "Grid":
        """From a mapping of axes, an xarray object, or a spacing that covers ``points``."""
        if (grid is None) == (spacing is None):
            raise ValueError('give either a grid, such as {"x": xs, "y": ys}, or spacing=')
        if grid is None:
            grid = _covering(points, spacing, labels, geographic)
        template = isinstance(grid, xr.Dataset | xr.DataArray | xr.Coordinates)
        if template:
            # A Dataset lists its dimensions in no useful order, but its variables do.
            rasters = grid.values() if isinstance(grid, xr.Dataset) else [grid]
            orders = [raster.dims for raster in rasters if isinstance(raster, xr.DataArray)]
            grid = getattr(grid, "coords", grid)
        elif not isinstance(grid, Mapping):
            raise TypeError(
                f"the grid must be an xarray object or a mapping from {list(labels.axes)} to "
                f"1-D axes, not {type(grid).__name__}; for scattered points use predict"
            )
        offered = [str(name) for name in grid]
        names = match_names(labels.axes, offered)
        anonymous = not labels.named and all(axis_role(name) is None for name in offered)
        if names is None and anonymous and not template:
            names = offered
        if not names or len(names) != len(labels.axes) or not (template or len(names) == len(grid)):
            raise ValueError(
                f"the model's axes are {list(labels.axes)}, but the grid has {offered}; "
                "give the grid those names"
            )
        axes = {
            name: _axis(name, grid[name], labels.axis_attrs.get(own, {}))
            for name, own in zip(names, labels.axes)
        }
        # z, y, x: x comes last and y before it, wherever they stand among the model's columns.
        dims = sorted(names, key=lambda n: (axis_role(n) == 0, axis_role(n) == 1, -names.index(n)))
        extras = {}
        if template:
            spanned = [grid[name].dims for name in names if grid[name].ndim]
            if len(set(spanned)) < len(spanned):
                raise ValueError(f"{names} run along one dimension; for points use predict")
            full = next((order for order in orders if set(names) <= set(order)), dims)
            dims = [str(dim) for dim in full if dim in names]
            extras = {
                name: coord.reset_coords(drop=True).variable
                for name, coord in grid.items()
                if name not in names and set(coord.dims) <= set(dims)
            }
        refuse_size([axis.size for axis in axes.values()])
        resolved = cls(axes, tuple(dims), extras)  # type: ignore[arg-type]
        if geographic:
            check_degrees(np.array([[abs(axis).max() for axis in resolved.vectors]]), "the grid")
        return resolved

    @property
    def vectors(self) -> list[np.ndarray]:
        """The axes as floats, in the order of the model's columns."""
        return [as_floats(axis.values, name) for name, axis in self.axes.items()]

    @property
    def shape(self) -> tuple[int, ...]:
        """The size of each of ``dims``."""
        return tuple(self.axes[dim].size for dim in self.dims)

    @property
    def layout(self) -> tuple[int, ...]:
        """For each column of the model, its place in ``dims``."""
        return tuple(self.dims.index(name) for name in self.axes)

    @property
    def coords(self) -> dict[Any, Any]:
        """The coordinates of a map."""
        return {**self.axes, **self.extras}

    @property
    def template(self) -> xr.DataArray:
        """An array that stands for this grid in ``predict_grid``, and takes no memory."""
        return xr.DataArray(np.broadcast_to(0, self.shape), self.coords, self.dims)

    def within(self, low: np.ndarray, high: np.ndarray) -> "Grid":
        """The part of the grid between two corners, give or take the rounding of float32."""
        axes = {
            name: axis[abs(2 * vector - a - b) <= (1 + 2e-6) * (b - a)]
            for (name, axis), vector, a, b in zip(self.axes.items(), self.vectors, low, high)
        }
        return Grid(axes, self.dims, {})

    def align(self, raster: Any, what: str) -> Any:
        """A raster's NumPy or Dask data in the map's layout, matched by its coordinates if any."""
        if not isinstance(raster, xr.DataArray):
            if np.shape(raster) != self.shape:
                raise ValueError(
                    f"{what} must have the grid's shape {self.shape} on {self.dims}, "
                    f"not {np.shape(raster)}"
                )
            return raster
        raster = raster.squeeze(
            [d for d in raster.dims if raster.sizes[d] == 1 and d not in self.dims]
        )
        own = match_names([str(dim) for dim in raster.dims], self.dims)
        if own is None:
            raise ValueError(f"{what} lies on {raster.dims}, but the grid on {self.dims}")
        for dim, name in zip(raster.dims, own):
            axis = self.axes[name]
            if dim not in raster.indexes:
                if raster.sizes[dim] != axis.size:
                    raise ValueError(f"{what} has no {dim} coordinate, and is not the grid's size")
            elif not np.array_equal(raster[dim], axis):
                raster = raster.isel({dim: _locate(raster[dim].values, axis, what)})
        plain = xr.Variable(own, raster.data)
        return plain.set_dims(dict(zip(self.dims, self.shape))).transpose(*self.dims).data

    def cell_offsets(self, per_axis: int) -> np.ndarray:
        """The midpoints of ``per_axis`` equal parts of a cell along each axis."""
        shares = (np.arange(per_axis) + 0.5) / per_axis - 0.5
        offsets = []
        for name, vector in zip(self.axes, self.vectors):
            steps = np.diff(vector)
            if len(steps) and not np.allclose(steps, steps.mean(), rtol=1e-3, atol=0):
                raise ValueError(f"cell averages need evenly spaced axes, but {name} is not")
            offsets.append(shares * steps.mean() if len(steps) else np.zeros(1))
        return mesh(offsets, tuple(range(len(offsets))))


def _locate(have: np.ndarray, axis: xr.DataArray, what: str) -> np.ndarray:
    """Where each value of ``axis`` is in ``have``, allowing for rounding in a file."""
    own, wanted = as_floats(have, what), as_floats(axis.values, what)
    order = np.argsort(own)
    middles = (own[order][1:] + own[order][:-1]) / 2
    found = order[np.searchsorted(middles, wanted)]
    slack = 0.01 * np.diff(own[order]).min() if len(own) > 1 else 0.0
    off = abs(own[found] - wanted) > slack
    if off.any():
        raise ValueError(
            f"{what} has no value at {axis.name} = {axis.values[off][0]}; "
            "resample it to the grid first, for example with .interp_like(grid)"
        )
    return found


def _axis(name: str, given: Any, attrs: dict[str, Any]) -> xr.DataArray:
    values = np.atleast_1d(np.asarray(given))
    if values.ndim != 1:
        raise ValueError(
            f"the axis {name!r} has shape {values.shape}: it looks like a mesh. Give the 1-D "
            "vectors that went into meshgrid, or pass the flattened points to predict"
        )
    if not values.size or not np.isfinite(as_floats(values, f"the axis {name!r}")).all():
        raise ValueError(f"the axis {name!r} must hold finite values, at least one")
    return xr.DataArray(
        values, dims=name, name=name, attrs={**attrs, **getattr(given, "attrs", {})}
    )


def mesh(vectors: list[np.ndarray], layout: tuple[int, ...]) -> np.ndarray:
    """The (cells, d) points of a grid in C order, where column ``a`` varies along ``layout[a]``."""
    shape = [len(vectors[layout.index(dim)]) for dim in range(len(layout))]
    points = np.empty((*shape, len(vectors)))
    for column, (vector, dim) in enumerate(zip(vectors, layout)):
        points[..., column] = np.reshape(vector, [-1 if d == dim else 1 for d in range(len(shape))])
    return points.reshape(-1, len(vectors))
