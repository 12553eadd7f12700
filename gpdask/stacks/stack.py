"""A DataArray as slices on common places, with what comes with it. No value is read here."""

import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from gpdask.estimators import reading
from gpdask.estimators.settings import Settings
from gpdask.frame.axes import Axis
from gpdask.frame.values import as_floats
from gpdask.inputs.arrays import FlatArray
from gpdask.notices import DeferredNotes, Notes, warn
from gpdask.stacks.places import Places
from gpdask.stacks.series import (
    Series,
    check_units,
    looked_up,
    on_own_places,
    on_slices,
    stencil_at,
)


def time_dimension(array: xr.DataArray, dims: tuple[Any, ...]) -> Any:
    """The first of ``dims`` whose name, attributes or values say that it is time, or None."""
    for dim in dims:
        coord = array[dim]
        dated = coord.dtype.kind in "mM" or hasattr(coord.values.flat[0], "calendar")
        if dated or Axis.named(str(dim), coord.attrs).role == "time":
            return dim
    return None


class Times(NamedTuple):
    """The times of the slices, as a kernel would count them: dates in days."""

    values: np.ndarray
    #: Whether a year and a day are 365.25 and 1 of those.
    dated: bool

    @classmethod
    def of(cls, coord: xr.DataArray) -> "Times":
        """Labels that are no times count as 0, 1, 2 and so on."""
        first = coord.values.flat[0]
        if days := {"360_day": 360, "noleap": 365, "all_leap": 366}.get(
            getattr(first, "calendar", "")
        ):
            since = np.array([(date - first).total_seconds() / 86_400 for date in coord.values])
            daily = len(since) > 1 and np.median(np.diff(since)) < 1
            return cls(since * (1 if daily else 365.25 / days), True)
        try:
            values = as_floats(coord, "the times")
        except ValueError:
            return cls(np.arange(float(coord.size)), False)
        if np.isnan(values).any():
            raise ValueError(f"{coord.name!r} has missing values; drop those slices")
        unit = Axis.named(str(coord.name), coord.attrs).unit
        return cls(
            values, coord.dtype.kind in "MO" or (unit is not None and unit[1:3] == ("time", 1))
        )


def _by_name(covariates: Any, flat: FlatArray) -> dict[str, xr.DataArray]:
    """Each covariate, from an array, the name of a coordinate, or a list or mapping of those."""
    if not isinstance(covariates, Mapping):
        listed = covariates if isinstance(covariates, list | tuple) else [covariates]
        names = [c if isinstance(c, str) else getattr(c, "name", None) for c in listed]
        if None in names or len(set(names)) < len(names):
            names = [f"covariate {at}" for at in range(len(listed))]
        covariates = {name: c for name, c in zip(names, listed) if c is not None}
    return {
        str(name): as_array(c, flat, f"the covariate {name!r}") for name, c in covariates.items()
    }


def as_array(given: Any, flat: FlatArray, what: str) -> xr.DataArray:
    """A DataArray on the stack's slices, from one, a coordinate's name or bare numbers."""
    if isinstance(given, str):
        if given not in flat.array.coords:
            raise ValueError(
                f"{what} is not among the coordinates {list(flat.array.coords)}; give its "
                "DataArray, or use the accessor of a Dataset that has it"
            )
        given = (
            flat.array[given].reset_coords(given, drop=True)
            if given not in flat.array.dims
            else flat.array[given]
        )
    if not isinstance(given, xr.DataArray):
        for dims in ((), flat.spatial, flat.given):
            if np.shape(given) == tuple(flat.array.sizes[dim] for dim in dims):
                return xr.DataArray(given, dims=dims)
        raise ValueError(
            f"{what} must be a DataArray, or have the shape of the readings or of one slice; it "
            f"is a {type(given).__name__} of shape {np.shape(given)}"
        )
    return on_slices(given, flat, what)


class Companions(NamedTuple):
    """What changes in time, or is taken off the readings, for one layer and one set of places."""

    background: Series | None
    covariates: tuple[Series, ...]
    mask: Series | None

    @property
    def listed(self) -> list[Series | None]:
        """The background, the mask, and then the covariates."""
        return [self.background, self.mask, *self.covariates]


@dataclass(frozen=True)
class Stack:
    """An array whose slices run along ``dim``. Each index of its other dimensions is a layer."""

    flat: FlatArray
    #: None for a single slice.
    dim: Any
    times: Times
    places: Places
    #: The places among the array's cells. Others lack a coordinate, a covariate or their noise.
    rows: np.ndarray
    background: xr.DataArray | None
    #: The covariates by name: those that are the same in all slices, and the others.
    fixed: dict[str, xr.DataArray]
    moving: dict[str, xr.DataArray]
    #: The mask, if it changes in time.
    mask: xr.DataArray | None

    @classmethod
    def of(
        cls,
        flat: FlatArray,
        settings: Settings,
        background: Any,
        covariates: Any,
        mask: Any,
        notes: Notes,
    ) -> "Stack":
        """Check the inputs against each other. ``flat`` must be in the order of time."""
        array, others = flat.array, flat.others
        dim = time_dimension(array, others) or max(others, key=array.sizes.get, default=None)  # type: ignore[arg-type]
        times = Times(np.zeros(1), False) if dim is None else Times.of(array[dim])
        if background is not None:
            check_units(background := as_array(background, flat, "the background"), array)
        given = _by_name(covariates, flat)
        fixed = {name: c for name, c in given.items() if set(c.dims).isdisjoint(others)}
        columns = {
            name: c
            if (column := on_own_places(c, flat)) is None
            else column.transpose(*flat.spatial).values.ravel()
            for name, c in fixed.items()
        }
        noise, count = settings.noise, flat.places.sizes["_place"]
        if np.size(noise) > 1:
            if np.size(noise) != count:
                raise ValueError(f"noise must be one number, or one for each of the {count} places")
            settings = dataclasses.replace(settings, noise=flat.column(noise))
        y = xr.DataArray(np.ones(count), dims="_place", name=array.name, attrs=array.attrs)
        settings = dataclasses.replace(settings, barriers=None)  # a place is not yet a reading
        data = reading.read(
            settings, flat.places, y, columns or None, read := DeferredNotes(), True
        )
        for note in read:
            notes.tell(
                note.replace("rows with missing values", "places with no coordinate or covariate")
            )
        places = Places(
            dataclasses.replace(data, values=data.values[:, :0], skipped=data.skipped[:0])
        )
        moving = {name: c for name, c in given.items() if name not in fixed}
        mask = None if mask is None else as_array(mask, flat, "the mask")
        rows = np.delete(np.arange(count), data.skipped)
        return cls(flat, dim, times, places, rows, background, fixed, moving, mask)

    def __len__(self) -> int:
        return len(self.times.values)

    @property
    def layer_dims(self) -> tuple[Any, ...]:
        """The dimensions besides those of space and ``dim``."""
        return tuple(dim for dim in self.flat.others if dim != self.dim)

    def layers(self) -> Iterator[dict[Any, int]]:
        """The index of each layer, in C order."""
        for index in np.ndindex(*(self.flat.array.sizes[dim] for dim in self.layer_dims)):
            yield dict(zip(self.layer_dims, index))

    def readings(self, layer: dict[Any, int]) -> Series:
        """The values of a layer."""
        return Series.of(self.flat.array.isel(layer), self.dim, self.flat.spatial)

    def _series(
        self, given: xr.DataArray, layer: dict[Any, int], what: str, in_place: bool, grid: Any
    ) -> Series:
        """``given`` for the stack's ``in_place`` places, or else for the cells of a ``grid``."""
        linear, frame = given is self.background, self.places.data.labels.frame
        given = given.isel(layer, missing_dims="ignore")
        if (here := on_own_places(given, self.flat)) is not None:
            if in_place:
                return Series.of(here, self.dim, self.flat.spatial)
            given = self.on_grid(given, what, grid).isel(layer, missing_dims="ignore")
        series = looked_up(given, self.dim, frame, linear, what)
        assert series.lookup is not None
        if in_place:
            points = self.places.data.points
            cells = series.lookup(list(points.T))
            series.lookup.refuse_miss([bool((at < 0).all()) for at in cells], list(points.T), what)
            weights = stencil_at(series.lookup, series.shape, False, points).weights
            if weights is not None and (beyond := np.mean(weights[0] == 0)) and what != "the mask":
                warn(
                    f"{max(beyond, 0.01):.0%} of the places lie beyond the edge of {what}, so "
                    "their readings are not used and their gaps are left"
                )
        return series

    def on_grid(self, given: xr.DataArray, what: str, grid: Any) -> xr.DataArray:
        """A raster for ``given``. One that is known only at stations needs its like in the grid."""
        if on_own_places(given, self.flat) is None or len(self.flat.spatial) >= len(
            self.flat.places
        ):
            space = set(self.flat.spatial) - set(given.dims)
            if on_own_places(given, self.flat) is None or not space:
                return given
            return given.broadcast_like(
                self.flat.array.isel(dict.fromkeys(self.flat.others, 0), drop=True)
            )
        offered = {**getattr(grid, "coords", {}), **(grid if isinstance(grid, Mapping) else {})}
        if isinstance(grid, xr.DataArray):
            offered[grid.name] = grid
        if given.name is None or given.name not in offered:
            raise ValueError(
                f"{what} is known only at the stations, but is needed on the grid too; give it as "
                f"a raster, or give a grid that has a variable {given.name or 'of its name'!r}"
            )
        return on_slices(offered[given.name], self.flat, what)

    def companions(
        self, layer: dict[Any, int], in_place: bool = True, grid: Any = None, masked: bool = True
    ) -> Companions:
        """Those of a layer, for the stack's ``in_place`` places or else for a ``grid``."""

        def series(given: xr.DataArray | None, what: str) -> Any:
            return None if given is None else self._series(given, layer, what, in_place, grid)

        covariates = tuple(series(c, f"the covariate {name!r}") for name, c in self.moving.items())
        mask = series(self.mask, "the mask") if masked else None
        return Companions(series(self.background, "the background"), covariates, mask)
