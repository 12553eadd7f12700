"""The variables of a station file or a raster, as the columns of a table."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gpdask.frame.axes import Axis, horizontal_pair, with_paired_roles
from gpdask.frame.mappings import grid_mapping_names, stated_system
from gpdask.frame.missing import decoded, with_markers
from gpdask.frame.values import as_values
from gpdask.inputs.arrays import plane_names
from gpdask.inputs.features import Visits, by_observation, own_vertical
from gpdask.io import limits
from gpdask.io.cells import Part, Source
from gpdask.io.rasters import open_map
from gpdask.notices import DeferredNotes, deferring_to
from gpdask.runtime.resources import require_host_memory
from gpdask.storage.relay import SharedInput


def _opened(path: Path | SharedInput, na: Sequence[str]) -> xr.Dataset:
    data = by_observation(open_map(path))[0]
    return data.assign({name: with_markers(var, na) for name, var in data.items()}) if na else data


def _sizes(data: xr.Dataset, names: Sequence[str]) -> dict[Any, int]:
    spanned = {dim for name in names for dim in data[name].dims}
    return {dim: data.sizes[dim] for dim in sorted(spanned, key=str)}


def _flat(array: xr.DataArray, sizes: dict[Any, int]) -> np.ndarray:
    values = decoded(array).variable.to_base_variable().set_dims(sizes).values.ravel()
    if values.dtype.kind == "S":
        return np.char.decode(values, errors="replace")
    return as_values(values, str(array.name)) if hasattr(values[0], "calendar") else values


def fields_of(data: xr.Dataset, value: str, others: Sequence[str]) -> xr.DataArray | None:
    """``value`` on (rows, fields), if it runs along a dimension that the ``others`` lack."""
    array, sizes = data[value], _sizes(data, others)
    extra = [dim for dim in array.dims if dim not in sizes and array.sizes[dim] > 1]
    if not extra:
        return None
    if len(extra) > 1:
        raise ValueError(
            f"{value!r} also runs along {extra}, and only one dimension can hold separate fields; "
            "add the others to --coords"
        )
    require_host_memory(24 * array.size, f"reading {value!r}", "select a part of it")
    array = decoded(array.isel({d: 0 for d in array.dims if d not in (*sizes, *extra)}, drop=True))
    values = _flat(array, {**sizes, extra[0]: array.sizes[extra[0]]})
    coords = {extra[0]: array[extra[0]].variable}
    return xr.DataArray(
        values.reshape(math.prod(sizes.values()), -1), coords, ("_row", *extra), value, array.attrs
    )


def _cells(data: xr.Dataset, columns: dict[int, str], first: int, path: Any) -> pd.DataFrame:
    sizes = _sizes(data, list(columns.values()))
    limits.refuse_length(path, count := math.prod(sizes.values()))
    require_host_memory(24 * count * len(columns), f"reading {path}", "select a part of it")
    cells = {at: _flat(data[name], sizes) for at, name in columns.items()}
    return pd.DataFrame(cells, range(first, first + count))


def _whole(
    data: xr.Dataset, names: list[str], path: Any, positions: Sequence[int]
) -> Iterator[pd.DataFrame]:
    yield _cells(data, {at: names[at] for at in positions}, 1, path)


def _part(
    na: Sequence[str],
    names: list[str],
    window: dict[Any, slice],
    first: int,
    store: Any,
    positions: Sequence[int],
) -> Iterator[pd.DataFrame]:
    data = _opened(store, na).isel(window)
    yield _cells(data, {at: names[at] for at in positions}, first, store)


def _parts(sizes: dict[Any, int], names: list[str], na: Sequence[str]) -> list[Part]:
    """Runs of the flattened elements: a slice of one dimension, and one step of those before."""
    dims, shape = list(sizes), list(sizes.values())
    cut = next(i for i in range(len(dims)) if math.prod(shape[i + 1 :]) <= limits.PARTITION_ROWS)
    inner, parts = math.prod(shape[cut + 1 :]), list[Part]()
    step = limits.PARTITION_ROWS // inner
    for *outer, at in product(*map(range, shape[:cut]), range(0, shape[cut], step)):
        window = {dim: slice(i, i + 1) for dim, i in zip(dims, outer)}
        window[dims[cut]] = slice(at, end := min(at + step, shape[cut]))
        done = parts[-1].last if parts else 0
        read = partial(_part, na, names, window, done + 1)
        parts.append(Part(done + 1, done + (end - at) * inner, read))
    return parts


def for_columns(source: Source, positions: Sequence[int]) -> Source:
    """A store's source with the length and the parts that these columns give it."""
    sizes = _sizes(source.arrays, [source.names[at] for at in positions])
    parts = _parts(sizes, source.names, source.arrays.encoding["na"])
    return source._replace(length=math.prod(sizes.values()), split=lambda _: parts)


def array_source(path: Path | SharedInput, na: Sequence[str] = ()) -> Source:
    """A table with a row for each combination of the dimensions of the columns that are read."""
    data = _opened(path, na)
    data.encoding["na"] = na
    names = [str(name) for name, var in data.variables.items() if var.ndim and var.size]
    axes = with_paired_roles([Axis.named(name, data[name].attrs) for name in names])
    with deferring_to(DeferredNotes()):  # mappings that differ matter only once columns are read
        plane, system = plane_names(data, axes), stated_system(data)
    return Source(
        names,
        partial(_whole, data, names, path),
        "element",
        coordinates=tuple(plane) if len(plane) == 2 else (),
        system=system,
        attrs={axis.name: axis.attrs for axis in axes},
        arrays=data,
    )


def placed_by(source: Source, names: Sequence[str]) -> Source:
    """``source`` with the plane among these variables, and the system that they give it."""
    data, names = source.arrays, [name for name in names if name in source.arrays.variables]
    axes = with_paired_roles([Axis.named(name, data[name].attrs) for name in names])
    if len(grid_mapping_names(whole := data.set_coords(list(data)))) < 2:
        return source
    if (pair := horizontal_pair(axes)) is None:
        return source._replace(system=None)
    plane = tuple(axes[at].name for at in pair)
    read = whole.drop_vars([n for n in data.variables if data[n].ndim and n not in names])
    alone = set(names) == set(plane)  # then the variables that lie on it have to tell
    return source._replace(coordinates=plane, system=stated_system(data if alone else read, plane))


def _along(data: xr.Dataset, value: str) -> list[Any]:
    """The other variables that have a number for each reading of ``value``."""
    dims = set(data[value].dims)
    return [n for n, v in data.variables.items() if n != value and v.ndim and set(v.dims) <= dims]


def levels_of(data: xr.Dataset, value: str, plane: Sequence[str]) -> list[str]:
    """The variable that gives each reading of a profile its own level, if there is one."""
    return own_vertical(data, _along(data, value), plane)


def on_shared_times(source: Source, value: str, space: Sequence[str], path: Any) -> Source | None:
    """``source`` by place and time, if its stations have padded or ragged times."""
    data = source.arrays
    if (series := Visits.of(data, _along(data, value), space)) is None:
        return None
    if not series.check_shared(path):
        return None
    tabled = {series.time: xr.Variable(series.time, series.times, data[series.time].attrs)}
    for name in (value, *_along(data, value)):
        var = decoded(data[name]).variable.to_base_variable()
        if name == series.time or not set(var.dims) <= set(series.sizes):
            continue
        fixed = name in space or (name != value and series.is_of_place(var))
        if fixed or var.dtype.kind in "fiu":
            tabled[name] = series.by_place(var) if fixed else series.table(var)
    scalars = {name: var for name, var in data.variables.items() if not var.ndim}
    arrays = xr.Dataset(tabled | scalars, attrs=data.attrs)
    return source._replace(chunks=partial(_whole, arrays, source.names, path), arrays=arrays)
