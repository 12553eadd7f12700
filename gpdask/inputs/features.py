"""CF's ragged and padded arrays, in which each station or profile has coordinates of its own."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from gpdask.frame.axes import Axis
from gpdask.frame.names import stem
from gpdask.notices import warn

#: In the encoding of a variable: it lies along the observations of a ragged array.
_RAGGED = "ragged"
#: Series share their times if a table of places by times has at most so many cells per reading.
_SPARSEST = 20


def is_ragged(data: xr.Dataset) -> bool:
    """Whether a variable tells which station or profile each observation belongs to."""
    keys = "sample_dimension", "instance_dimension"
    return any(v.attrs.get(key) in data.dims for v in data.variables.values() for key in keys)


def by_observation(data: xr.Dataset) -> tuple[xr.Dataset, dict[Any, np.ndarray]]:
    """Ragged arrays, with each station's variables repeated for its observations.

    Also returns the observations that are in use, by their dimension.
    """
    used: dict[Any, np.ndarray] = {}
    # Profiles go to their observations first, and take the number of their station along.
    for key in ("sample_dimension", "instance_dimension"):
        for name in [n for n, v in data.variables.items() if v.attrs.get(key) in data.dims]:
            var, other = data.variables[name], data.variables[name].attrs[key]
            numbers = np.nan_to_num(np.asarray(var.values, float), nan=-1).astype(np.int64)
            if key == "sample_dimension":  # a station held in reserve has no count
                stations, rows, counts = var.dims[0], other, numbers.clip(0)
                if counts.sum() > data.sizes[rows]:
                    raise ValueError(
                        f"the ragged array's {name!r} counts {counts.sum():,} observations, but "
                        f"{rows!r} has {data.sizes[rows]:,}; is the file cut short?"
                    )
                index = np.repeat(np.arange(var.size), counts)
                kept = np.arange(len(index))
            else:
                stations, rows, kept = other, var.dims[0], np.flatnonzero(numbers >= 0)
                if (index := numbers[kept]).max(initial=0) >= data.sizes[stations]:
                    raise ValueError(
                        f"the ragged array's {name!r} reaches {index.max()}, but {stations!r} "
                        f"ends at {data.sizes[stations] - 1}; CF counts from 0"
                    )
            used[rows] = used[rows][kept] if rows in used else kept
            whole = not len(kept) or kept[-1] == len(kept) - 1
            data = data.drop_vars([name]).isel({rows: slice(len(kept)) if whole else kept})
            data = data.isel({stations: xr.Variable(rows, index)}, missing_dims="ignore")
    for var in data.variables.values():
        if set(var.dims) & set(used):
            var.encoding = var.encoding | {_RAGGED: True}
    return data, used


def _is_time(name: Any, var: Any) -> bool:
    """By its type or its attributes. A name as short as T may be a temperature's."""
    stated = var.attrs.get("standard_name") == "time" or var.attrs.get("axis") == "T"
    dated = var.dtype.kind == "M" or "since" in str({**var.attrs, **var.encoding}.get("units"))
    return stated or dated or stem(str(name)) in ("time", "date")


def _is_vertical(data: Any, name: Any) -> bool:
    """By its attributes, or by its name if the file calls it a coordinate."""
    attrs = data[name].attrs
    named = Axis.named(str(name), attrs).role == "z" if name in data.coords else False
    stated = (
        "positive" in attrs or attrs.get("axis") == "Z" or attrs.get("standard_name") == "depth"
    )
    return named or stated or stem(str(name)) == "depth"


def _stations(data: Any, plane: Sequence[str]) -> set[Any]:
    """The dimension that lists the places, or nothing if they form a grid."""
    dims = {dim for name in plane for dim in data[name].dims}
    return dims if len(plane) == 2 and len(dims) == 1 else set()


def own_vertical(data: Any, offered: Sequence[Any], plane: Sequence[str]) -> list[str]:
    """The one of the ``offered`` coordinates that gives each reading of a profile its own level."""
    if not (stations := _stations(data, plane)):
        return []
    for name in offered:
        var = data[name]
        if name in data.dims or not (stations <= set(var.dims) and _is_vertical(data, name)):
            continue
        if var.ndim > 1:
            return [str(name)]
        if var.encoding.get(_RAGGED):  # a station's height is the same in all its rows
            rows = pd.DataFrame({n: data[n].values for n in (*plane, name)})
            if len(rows.drop_duplicates()) > len(rows[list(plane)].drop_duplicates()):
                return [str(name)]
    return []


def with_own_coordinates(data: xr.Dataset) -> xr.Dataset:
    """``data`` with the places, times and levels of its ragged arrays as coordinates."""
    named = [
        name
        for name, var in data.items()
        if var.encoding.get(_RAGGED)
        and (
            _is_time(name, var)
            or _is_vertical(data, name)
            or Axis.named(str(name), var.attrs).role in ("x", "y")
        )
    ]
    return data.set_coords(named if len(named) < len(data) else [])


class Visits(NamedTuple):
    """Readings at places that are visited again and again, each with times of its own."""

    time: str
    #: The dimensions of the readings.
    sizes: dict[Any, int]
    #: For each reading in flat order, its place and its time by number, or -1 for padding.
    place: np.ndarray
    moment: np.ndarray
    times: np.ndarray

    @classmethod
    def of(cls, data: Any, offered: Sequence[Any], space: Sequence[str]) -> "Visits | None":
        """The visits, if one of the ``offered`` coordinates is a padded or ragged time."""
        stations = _stations(data, space[:2])
        clocks = [
            name
            for name in offered
            if name not in (*data.dims, *space)
            and stations
            and stations <= set(data[name].dims)
            and (data[name].ndim > 1 or data[name].encoding.get(_RAGGED))
            and _is_time(name, data[name])
        ]
        if not clocks:
            return None
        names = [*space, max(clocks, key=lambda name: "time" in str(name).lower())]
        sizes = {dim: data.sizes[dim] for name in names for dim in data[name].dims}
        rows = pd.DataFrame({n: data[n].variable.set_dims(sizes).values.ravel() for n in names})
        rows = rows.mask(rows.isna().any(axis=1), axis=0)
        place = rows.groupby(list(space), sort=False).ngroup().fillna(-1).to_numpy(np.int64)
        moment, times = pd.factorize(rows[names[-1]], sort=True)
        if len(rows.dropna().drop_duplicates()) < 1.5 * (place.max() + 1):
            return None  # a track, or casts that are made once each
        return cls(str(names[-1]), sizes, place, moment, np.asarray(times))

    @property
    def shares_times(self) -> bool:
        """Whether a table of places by times is of use."""
        return bool((self.place.max() + 1) * len(self.times) <= _SPARSEST * (self.place >= 0).sum())

    def check_shared(self, what: Any) -> bool:
        """`shares_times`, for a map. Ragged times that differ are pooled, with a warning."""
        if self.shares_times:
            return True
        message = (
            f"the stations of {what} share too few of their times for a map of each; add "
            f"{self.time!r} to the coordinates (--coords), or round the times"
        )
        if len(self.sizes) > 1:
            raise ValueError(message)
        warn(f"{message}. As it is, all times are pooled")
        return False

    def _flat(self, var: xr.Variable) -> np.ndarray:
        return np.asarray(var.set_dims(self.sizes).values.ravel())

    def by_place(self, var: xr.Variable) -> xr.Variable:
        """What ``var`` has at the first reading of each place."""
        numbers, first = np.unique(self.place, return_index=True)
        return xr.Variable("station", self._flat(var)[first[numbers >= 0]], var.attrs)

    def table(self, var: xr.Variable) -> xr.Variable:
        """``var`` by time and place. Readings that share both are averaged."""
        values, shape = self._flat(var).astype(float), (len(self.times), self.place.max() + 1)
        seen = (self.place >= 0) & ~np.isnan(values)
        cells = np.ravel_multi_index((self.moment[seen], self.place[seen]), shape)
        sums, counts = (np.bincount(cells, w, np.prod(shape)) for w in (values[seen], None))
        means = np.where(counts, sums / np.maximum(counts, 1), np.nan).reshape(shape)
        return xr.Variable((self.time, "station"), means, var.attrs)

    def tabled(self, array: xr.DataArray, space: Sequence[str]) -> xr.DataArray:
        """A decoded array on the shared times, with the coordinates of its places."""
        coords = {name: c.variable for name, c in array.coords.items() if not c.ndim}
        for name, coord in array.coords.items():
            if name in space or (coord.ndim and self.is_of_place(coord.variable)):
                coords[name] = self.by_place(coord.variable)
        coords[self.time] = xr.Variable(self.time, self.times, array[self.time].attrs)
        coords.pop("station", None)
        return xr.DataArray(self.table(array.variable), coords, name=array.name, attrs=array.attrs)

    def like_table(self, given: Any, array: xr.DataArray, space: Sequence[str]) -> Any:
        """What is ``given`` beside ``array``, `tabled` too if it has a value for each reading."""
        if isinstance(given, list | tuple):
            return [self.like_table(part, array, space) for part in given]
        if not isinstance(given, xr.DataArray) or not set(given.dims) <= set(self.sizes):
            return given
        spread = array.copy(data=given.broadcast_like(array).transpose(*array.dims).values)
        spread.name, spread.attrs = given.name, given.attrs
        return self.tabled(spread, space)

    def is_of_place(self, var: xr.Variable) -> bool:
        """Whether ``var`` is the same in all the readings of a place."""
        used = self.place >= 0
        return bool((self.by_place(var).values[self.place[used]] == self._flat(var)[used]).all())

    def untabled(self, table: xr.DataArray) -> xr.Variable:
        """The inverse of `table`, with NaN in the padding."""
        values = table.transpose(self.time, "station").values[self.moment, self.place]
        values = np.where(self.place >= 0, values, np.nan)
        return xr.Variable(list(self.sizes), values.reshape(list(self.sizes.values())))
