"""Maps and tables to NetCDF, Zarr or CSV. A file appears under its name only once it is whole."""

import os
import shutil
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gpdask.runtime.resources import require_host_memory
from gpdask.runtime.streaming import stream

MAP_FORMATS = (".nc", ".nc4", ".zarr", ".csv")


def check_destination(
    path: Path, formats: Sequence[str], overwrite: bool, inputs: Sequence[Path | None] = ()
) -> None:
    """Refuse an output that could not or must not be written, before any work is done."""
    if path.suffix.lower() not in formats:
        raise ValueError(f"cannot tell how to write {path}; end its name with {', '.join(formats)}")
    if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise ValueError(
            f"cannot write {path}: {path.parent} is not a folder that can be written to"
        )
    if not path.exists():
        return
    if any(given is not None and given.exists() and path.samefile(given) for given in inputs):
        raise ValueError(f"{path} is also an input; choose another name for the output")
    if not overwrite:
        raise FileExistsError(f"{path} exists; pass --overwrite to replace it")
    if path.is_dir() and not any((path / name).exists() for name in ("zarr.json", ".zgroup")):
        raise FileExistsError(
            f"{path} is a folder but no Zarr store, so it is left alone; choose another name"
        )


@contextmanager
def atomically(path: Path) -> Iterator[Path]:
    """A name to write to, which replaces ``path`` if the block ends well."""
    with tempfile.TemporaryDirectory(prefix=f".{path.name}.", dir=path.parent) as folder:
        draft = Path(folder, path.name)
        yield draft
        if path.is_dir() or (draft.is_dir() and path.exists()):
            shutil.move(path, Path(folder, "replaced"))
        draft.replace(path)


def _to_netcdf(field: xr.Dataset, lazy: list[str], path: Path) -> None:
    import netCDF4

    encoding = {name: {"_FillValue": None} for name in field.coords}
    field.drop_vars(lazy).to_netcdf(path, engine="netcdf4", encoding=encoding)
    with netCDF4.Dataset(path, "a") as file:
        targets = []
        for name in lazy:
            array = field[name]
            targets.append(
                file.createVariable(
                    name, "f8", array.dims, fill_value=np.nan, chunksizes=array.data.chunksize
                )
            )
            targets[-1].setncatts(array.attrs)
        stream([field[name].data for name in lazy], targets, "map")


def _to_zarr(field: xr.Dataset, lazy: list[str], path: Path) -> None:
    import zarr

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata")
        field.to_zarr(path, compute=False)
    group = zarr.open_group(path, mode="r+")
    stream([field[name].data for name in lazy], [group[name] for name in lazy], "map")


def open_map(path: Path, chunks: Any = None) -> xr.Dataset:
    """A NetCDF file or a Zarr store, read on demand."""
    if not path.is_dir():
        return xr.open_dataset(path, engine="netcdf4", chunks=chunks)
    return xr.open_dataset(path, engine="zarr", chunks=chunks, consolidated=False)


def write_map(field: xr.Dataset, path: Path) -> xr.Dataset:
    """Compute ``field`` into ``path``, and return the result without computing it again."""
    lazy, kind = [str(name) for name in field if field[name].chunks], path.suffix.lower()
    with atomically(path) as draft:
        if kind == ".csv":
            require_host_memory(4 * field.nbytes, "a map as CSV", "write NetCDF or Zarr")
            arrays = {name: np.empty(field[name].shape) for name in lazy}
            if lazy:
                stream([field[name].data for name in lazy], list(arrays.values()), "map")
            field = field.assign(
                {name: field[name].copy(data=array) for name, array in arrays.items()}
            )
            axes = [name for name in field.coords if name not in field.dims] or list(field.dims)[
                ::-1
            ]
            field.to_dataframe().reset_index()[[*axes, *field]].to_csv(draft, index=False)
            return field
        (_to_zarr if kind == ".zarr" else _to_netcdf)(field, lazy, draft)
    return open_map(path)
