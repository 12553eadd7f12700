"""A map as a NetCDF file, written a chunk at a time."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gpdask.runtime.streaming import stream


def _let_go(file: Any, path: Path) -> None:
    """Close a file on a full disk, where HDF5 would keep it open, and write to it later."""
    import psutil

    in_memory = hasattr(os, "memfd_create")
    with open(os.memfd_create("spare"), "rb+") if in_memory else tempfile.TemporaryFile() as spare:
        for held in psutil.Process().open_files():
            if held.fd >= 0 and Path(held.path) == path.resolve():
                os.dup2(spare.fileno(), held.fd, inheritable=False)
    file.close()


@contextmanager
def _created(path: Path) -> Iterator[Any]:
    import netCDF4

    file = netCDF4.Dataset(path, "w")
    try:
        with file:
            yield file
    finally:
        if file.isopen():
            with suppress(OSError, RuntimeError):
                _let_go(file, path)


def write(field: xr.Dataset, path: Path) -> None:
    """Write ``field``, whose lazy variables are numeric, with no packing."""
    halves = [name for name, var in field.items() if var.dtype == np.float16]  # NetCDF has none
    field = field.assign({name: field[name].astype("f4") for name in halves})
    lazy = [str(name) for name in field if field[name].chunks]
    for coordinate in field.coords.values():
        coordinate.encoding["_FillValue"] = None
    # As a plain variable, the reference system is not listed among the coordinates.
    eager = field.reset_coords([name for name in field.coords if name == "spatial_ref"])
    with _created(path) as file:
        # to_netcdf would do, but it imports distributed, which is a tenth of a small job's time.
        eager.drop_vars(lazy).compute().dump_to_store(xr.backends.NetCDF4DataStore(file, mode="w"))
        targets = []
        for name in lazy:
            array = eager[name]
            for dim in set(array.dims) - set(file.dimensions):
                file.createDimension(dim, array.sizes[dim])
            # Any integer may be a value, so none stands for a gap. Truths are bytes, as in xarray.
            fill = np.nan if array.dtype.kind == "f" else False
            stored = "i1" if array.dtype == bool else array.dtype.newbyteorder("=")
            chunks = array.data.chunksize
            targets.append(
                file.createVariable(name, stored, array.dims, fill_value=fill, chunksizes=chunks)
            )
            targets[-1].set_auto_maskandscale(False)
            targets[-1].setncatts({"dtype": "bool"} if array.dtype == bool else {})
            others = " ".join(str(coord) for coord in array.coords if coord not in array.dims)
            targets[-1].setncatts(array.attrs | ({"coordinates": others} if others else {}))
        if lazy:
            stream([field[name].data for name in lazy], targets, "map")
