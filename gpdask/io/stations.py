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

from gpdask.frame.axes import Axis, with_paired_roles
from gpdask.frame.missing import decoded
from gpdask.frame.systems import stated_system
from gpdask.frame.values import as_values
from gpdask.inputs.arrays import plane_names
from gpdask.io import limits
from gpdask.io.cells import Part, Source
from gpdask.io.rasters import open_map
from gpdask.runtime.resources import require_host_memory
from gpdask.storage.relay import SharedInput


def _by_observation(data: xr.Dataset) -> xr.Dataset:
    """CF's ragged arrays, with each station's variables repeated for its observations."""
    for name, var in list(data.variables.items()):
        if (rows := var.attrs.get("sample_dimension")) in data.dims:
            stations, index = var.dims[0], np.repeat(np.arange(var.size), var.values.astype(int))
            data = data.isel({rows: slice(len(index))})
        elif (stations := var.attrs.get("instance_dimension")) in data.dims:
            rows, used = var.dims[0], ~pd.isna(var.values)
            data, index = data.isel({rows: used}), var.values[used].astype(int)
        else:
            continue
        data = data.drop_vars([name]).isel({stations: xr.Variable(rows, index)})
    return data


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


def _part(
    names: list[str], window: dict[Any, slice], first: int, store: Any, positions: Sequence[int]
) -> Iterator[pd.DataFrame]:
    data = _by_observation(open_map(store)).isel(window)
    yield _cells(data, {at: names[at] for at in positions}, first, store)


def _parts(sizes: dict[Any, int], names: list[str]) -> list[Part]:
    """Runs of the flattened elements: a slice of one dimension, and one step of those before."""
    dims, shape = list(sizes), list(sizes.values())
    cut = next(i for i in range(len(dims)) if math.prod(shape[i + 1 :]) <= limits.PARTITION_ROWS)
    inner, parts = math.prod(shape[cut + 1 :]), list[Part]()
    step = limits.PARTITION_ROWS // inner
    for *outer, at in product(*map(range, shape[:cut]), range(0, shape[cut], step)):
        window = {dim: slice(i, i + 1) for dim, i in zip(dims, outer)}
        window[dims[cut]] = slice(at, end := min(at + step, shape[cut]))
        done = parts[-1].last if parts else 0
        read = partial(_part, names, window, done + 1)
        parts.append(Part(done + 1, done + (end - at) * inner, read))
    return parts


def for_columns(source: Source, positions: Sequence[int]) -> Source:
    """A store's source with the length and the parts that these columns give it."""
    sizes = _sizes(source.arrays, [source.names[at] for at in positions])
    parts = _parts(sizes, source.names)
    return source._replace(length=math.prod(sizes.values()), split=lambda _: parts)


def array_source(path: Path | SharedInput) -> Source:
    """A table with a row for each combination of the dimensions of the columns that are read."""
    data = _by_observation(open_map(path))
    names = [str(name) for name, var in data.variables.items() if var.ndim and var.size]
    axes = with_paired_roles([Axis.named(name, data[name].attrs) for name in names])
    plane = plane_names(data, axes)
    return Source(
        names,
        lambda positions: iter([_cells(data, {at: names[at] for at in positions}, 1, path)]),
        "element",
        coordinates=tuple(plane) if len(plane) == 2 else (),
        system=stated_system(data),
        attrs={axis.name: axis.attrs for axis in axes},
        arrays=data,
    )
