"""The variables of a station file or a raster, as the columns of a table."""

import math
from collections.abc import Iterator, Sequence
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
from gpdask.io.cells import Source
from gpdask.io.rasters import open_map
from gpdask.runtime.resources import require_host_memory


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


def array_source(path: Path) -> Source:
    """A table with a row for each combination of the dimensions of the columns that are read."""
    data = _by_observation(open_map(path))
    names = [str(name) for name, var in data.variables.items() if var.ndim and var.size]
    axes = with_paired_roles([Axis.named(name, data[name].attrs) for name in names])
    plane = plane_names(data, axes)

    def chunks(positions: Sequence[int]) -> Iterator[pd.DataFrame]:
        sizes = _sizes(data, [names[at] for at in positions])
        limits.refuse_length(path, count := math.prod(sizes.values()))
        require_host_memory(24 * count * len(positions), f"reading {path}", "select a part of it")
        columns = {at: _flat(data[names[at]], sizes) for at in positions}
        yield pd.DataFrame(columns, range(1, count + 1))

    return Source(
        names,
        chunks,
        "element",
        coordinates=tuple(plane) if len(plane) == 2 else (),
        system=stated_system(data),
        attrs={axis.name: axis.attrs for axis in axes},
        arrays=data,
    )
