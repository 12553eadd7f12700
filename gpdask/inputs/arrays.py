"""A raster with holes, or values at stations, as rows of places and columns of fields."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from gpdask.frame.axes import Axis, horizontal_pair, with_paired_roles
from gpdask.frame.mappings import stated_system
from gpdask.frame.missing import decoded
from gpdask.frame.systems import DEGREES
from gpdask.inputs.cells import read_cells
from gpdask.inputs.features import own_vertical
from gpdask.inputs.labels import Labels


def plane_names(array: xr.DataArray | xr.Dataset, axes: list[Axis]) -> list[str]:
    """The names of the horizontal coordinates.

    If the array has both x, y and longitude, latitude, the latter are taken where it is geographic,
    or where it states no system and x and y merely count cells.
    """
    planar, angular = horizontal_pair(axes, False), horizontal_pair(axes, True)
    if planar and angular:
        ends = [array[axes[at].name].values for at in planar]
        counts = all(
            values.ndim == 1 and np.array_equal(values - values[0], np.arange(len(values)))
            for values in ends
        )
        system = stated_system(array)
        spherical = system.agrees(DEGREES) if system else counts or array.attrs.get("geographic")
        planar = None if spherical else planar
    if pair := planar or angular:
        return [axes[at].name for at in pair]
    names = []
    for role in "xy":
        candidates = [axis.name for axis in axes if axis.role == role]
        candidates = (
            candidates
            if len(candidates) == 1
            else [name for name in candidates if name in array.indexes]
        )
        names += candidates * (len(candidates) == 1)
    return names


def spatial_axes(array: xr.DataArray, coords: Sequence[str] | None) -> list[str]:
    """The coordinates that are the axes of space."""
    if coords is not None:
        names = [coords] if isinstance(coords, str) else list(coords)
        if unknown := [name for name in names if name not in (*array.coords, *array.dims)]:
            raise ValueError(
                f"the array has no coordinate {unknown[0]!r}; it has {list(array.coords)}"
            )
        return names
    offered = [
        str(name) for name in dict.fromkeys([*array.dims, *array.coords]) if array[name].ndim
    ]
    axes = with_paired_roles([Axis.named(name, array[name].attrs) for name in offered])
    # A station's height is more often a remark than a third axis.
    heights = [axis.name for axis in axes if Axis.named(axis.name).role == "z"]
    heights = heights if len(heights) == 1 else [n for n in heights if n in array.indexes]
    plane = plane_names(array, axes)
    heights = [name for name in heights[:1] if name in (*array.dims, "z")]
    names = plane + (own_vertical(array, offered, plane) or heights)
    guessed = not names
    names = names or [str(dim) for dim in array.dims if dim != "time" or array.ndim == 1]
    # Counting along a dimension is a fair guess only when nothing else could be meant.
    unused = [
        c for c in array.coords.values() if c.name not in array.dims and set(c.dims) & {*names}
    ]
    listed = guessed and any(_lists_sites(array, name) for name in names)
    if not names or listed or (unused and not set(names) <= set(array.coords)):
        raise ValueError(
            f"cannot tell the axes of space; pass coords= with some of {list(array.coords)}. "
            'If places are variables, first make them coordinates: .set_coords(["lon", "lat"])'
        )
    return names


def _lists_sites(array: xr.DataArray, dim: str) -> bool:
    """Whether a dimension runs over stations, whose order means nothing."""
    words = ("stat", "stn", "site", "loc", "gauge", "well", "sensor", "obs", "point", "node", "id")
    fields = array.ndim == 2 and "time" in array.dims and dim not in array.coords
    return dim.lower().removeprefix("n").lstrip("_").startswith(words) or (
        dim.lower().startswith(words) or fields
    )


@dataclass(frozen=True)
class FlatArray:
    """A DataArray as a table."""

    #: Decoded, on the dimensions of space and then the others.
    array: xr.DataArray
    #: A variable for each axis, along ``_place``.
    places: xr.Dataset
    #: The dimensions that run over the fields.
    others: tuple[Any, ...]
    #: All dimensions, in the user's order.
    given: tuple[Any, ...]

    @classmethod
    def of(cls, array: xr.DataArray, coords: Sequence[str] | None) -> "FlatArray":
        """Flatten ``array``. ``coords`` names the axes of space, if the usual names do not."""
        names, system = spatial_axes(array, coords), stated_system(array)
        spatial = [d for d in array.dims if any(d in array[name].dims for name in names)]
        given, array = array.dims, decoded(array).transpose(*spatial, ...)
        sizes = {dim: array.sizes[dim] for dim in spatial}
        columns = {name: decoded(array[name]) for name in names}
        places = xr.Dataset(
            {
                name: ("_place", column.variable.set_dims(sizes).values.ravel(), column.attrs)
                for name, column in columns.items()
            },
            attrs={} if system is None else {"crs": system},
        )
        return cls(array, places, array.dims[len(spatial) :], given)

    def take(self, index: dict[Any, Any]) -> "FlatArray":
        """Some fields, by an ``index`` along some of the ``others``."""
        return replace(self, array=self.array.isel(index))

    @property
    def spatial(self) -> tuple[Any, ...]:
        """The dimensions that run over the places."""
        return self.array.dims[: self.array.ndim - len(self.others)]

    @cached_property
    def values(self) -> np.ndarray:
        """(places, fields), in memory."""
        return np.asarray(self.array, dtype=float).reshape(self.places.sizes["_place"], -1)

    @property
    def seen(self) -> np.ndarray:
        """True for each place that has a value in some field."""
        return np.asarray(~np.isnan(self.values).all(axis=1))

    @property
    def placed(self) -> np.ndarray:
        """True for each place that has all its coordinates."""
        return np.logical_and.reduce([coord.notnull().values for coord in self.places.values()])

    def column(self, given: Any) -> np.ndarray:
        """One value for each place, from an array that is matched by its labels if it has any."""
        if isinstance(given, xr.DataArray) and set(given.dims) == set(self.spatial):
            given = given.reindex_like(self.array).transpose(*self.spatial)
        return np.ravel(given)

    def shaped(self, table: np.ndarray) -> xr.Variable:
        """A (places, fields) table with the array's dimensions and type."""
        array = self.array
        return xr.Variable(array.dims, table.reshape(array.shape).astype(array.dtype))

    def masked(self, mask: Any, labels: Labels, points: np.ndarray) -> np.ndarray:
        """True for each place that a ``mask`` leaves, for readings with these labels and points."""
        if mask is None:
            return np.ones(self.places.sizes["_place"], dtype=bool)
        cells = read_cells(
            replace(labels, covariates=None, levels=()), points, self.array, mask=mask
        )
        return self.column(cells.grid.template.copy(data=cells.wanted()))

    def map_coords(self, of_grid: Mapping[Any, Any]) -> dict[Any, Any]:
        """The coordinates of a map. It states its own system, which may be another."""
        coords = self.array.coords.items()
        kept = {name: c.variable for name, c in coords if set(c.dims) <= set(self.others)}
        kept = {n: c for n, c in kept.items() if stated_system(xr.Dataset(coords={n: c})) is None}
        # A slice that serves as the grid still has its own time.
        taken = {*self.others, *(name for name, coord in kept.items() if coord.ndim)}
        return kept | {name: coord for name, coord in of_grid.items() if name not in taken}

    @property
    def observed(self) -> tuple[xr.Dataset, xr.DataArray]:
        """The ``X`` and ``y`` to fit: the places that have a value, and those values."""
        dims, seen = ("_place", "_field"), self.seen
        y = xr.DataArray(self.values[seen], dims=dims, name=self.array.name, attrs=self.array.attrs)
        return self.places.isel(_place=seen), y

    def unfolded(self, field: xr.Dataset) -> xr.Dataset:
        """A map of the fields, with the array's own dimensions in place of ``_field``."""
        others, array = self.others, self.array
        shape = [array.sizes[dim] for dim in others]
        variables = {
            name: ((*others, *v.dims[1:]), v.data.reshape(*shape, *v.shape[1:]), v.attrs)
            for name, v in field.items()
        }
        coords = self.map_coords(field.drop_vars("_field").coords)
        return xr.Dataset(variables, coords, field.attrs)
