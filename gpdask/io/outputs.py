"""Maps and tables to files, which appear under their name only once they are whole."""

from pathlib import Path
from typing import Any

import dask
import numpy as np
import pandas as pd
import xarray as xr

from gpdask.frame.classes import code_of, meanings_in, with_codes
from gpdask.frame.mappings import stated_system
from gpdask.frame.missing import decoded
from gpdask.io import features, geotiff, netcdf
from gpdask.io.conventions import axes_and_system, with_cf_metadata, with_grid_mapping
from gpdask.io.resume import to_zarr
from gpdask.notices import warn
from gpdask.runtime.resources import gigabytes, require_host_memory
from gpdask.runtime.scheduler import watching
from gpdask.runtime.streaming import stream
from gpdask.storage.files import AUXILIARY, atomically, check_destination, drafts_folder, free_space
from gpdask.storage.locate import locate
from gpdask.storage.location import Location

TABLE_FORMATS, TIFF_FORMATS = (".csv", ".parquet"), (".tif", ".tiff")
POINT_FORMATS = (*TABLE_FORMATS, *features.FORMATS)
MAP_FORMATS = (".nc", ".nc4", ".zarr", *TIFF_FORMATS, *POINT_FORMATS)
REPORT_FORMATS = (".html", ".htm")
#: The usual bytes of a number in each format of points, and those that a row takes besides.
_ROW_BYTES = {".csv": (16, 0), ".parquet": (6, 0), ".gpkg": (9, 80), ".geojson": (28, 120)}


def _escape_formula(text: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    risky = isinstance(text, str) and text.lstrip(" ").startswith(tuple("=+-@\t\r"))
    return f"'{text}" if risky else text


def write_table(table: pd.DataFrame, path: Location, overwrite: bool) -> None:
    """Write CSV, or Parquet with the table's attributes."""
    with atomically(path, overwrite) as draft:
        if path.suffix == ".parquet":
            table.to_parquet(draft, index=False)
            return
        words = {
            name: table[name].map(_escape_formula)
            for name in table
            if table[name].dtype.kind == "O"
        }
        table = pd.DataFrame({**table, **words}).rename(columns=_escape_formula)
        table.to_csv(draft, index=False)


def _streamable(field: xr.Dataset) -> xr.Dataset:
    """``field`` with its lazy variables computed, except numeric arrays, which go by chunks."""
    rest = {
        name: var
        for name, var in field.variables.items()
        if var.chunks is not None
        and not (name in field.data_vars and var.ndim and var.dtype.kind in "fiub")
    }
    if not rest:
        return field
    size = sum(var.nbytes for var in rest.values())
    require_host_memory(2 * size, f"writing {', '.join(map(str, rest))}", "write it in parts")
    with watching():
        computed = dict(zip(rest, dask.compute(*rest.values())))
    coordinates = {name: computed.pop(name) for name in rest if name in field.coords}
    return field.assign_coords(coordinates).assign(computed)


def _as_table(field: xr.Dataset) -> pd.DataFrame:
    require_host_memory(4 * field.nbytes, "a map as a table", "write NetCDF or Zarr")
    arrays = {
        name: np.empty(field[name].shape, field[name].dtype) for name in field if field[name].chunks
    }
    if arrays:
        stream([field[name].data for name in arrays], list(arrays.values()), "map")
    field = field.assign({name: field[name].copy(data=array) for name, array in arrays.items()})
    dims = list(dict.fromkeys(dim for var in field.values() for dim in var.dims))
    points = [name for name, coord in field.coords.items() if coord.ndim and name not in dims]
    axes = [dim for dim in dims[::-1] if dim in field.coords or not points]
    table = field.to_dataframe(dims).reset_index()[[*axes, *points, *field]]
    for name, var in field.items():
        legend = meanings_in(var.attrs)
        if any(code_of(word) != code for code, word in legend.items()):
            table[f"{name}_class"] = table[name].map(legend).astype(object)
    table.attrs = {key: np.asarray(value).tolist() for key, value in field.attrs.items()}
    return table


def _to_tiff(field: xr.Dataset, path: Path) -> None:
    """Write a GeoTIFF through a NetCDF file beside it, as chunks finish in any order and size."""
    staging = path.with_suffix(".nc")
    netcdf.write(geotiff.as_numbers(field), staging)
    with xr.open_dataset(staging, decode_coords="all", decode_times=False) as staged:
        geotiff.write(staged[list(field)], path)


def _split_layers(field: xr.Dataset) -> xr.Dataset:
    """``field`` with a separate variable for each of several thresholds, classes or quantiles."""
    for dim in ("threshold", "class", "quantile"):
        if field.sizes.get(dim, 0) > 1 and len(field.sizes) > 2:
            layers = {
                f"{name}_{str(value).removesuffix('.0')}": var.isel({dim: at}, drop=True)
                for name, var in field.items()
                for at, value in enumerate(field[dim].values if dim in var.dims else ())
            }
            field = field.drop_dims(dim).assign(layers)
    return field


def _as_map(field: xr.Dataset | xr.DataArray, kind: str) -> xr.Dataset:
    """``field`` as a Dataset of decoded variables. For a GeoTIFF, each band becomes a variable."""
    if isinstance(field, xr.DataArray):
        system = {"crs": field.attrs["crs"]} if "crs" in field.attrs else {}
        field = field.to_dataset(name=field.name or "value").assign_attrs(system)
    field = field.assign({name: decoded(var).variable for name, var in field.items()})
    field = with_codes(field)
    if kind in TIFF_FORMATS:
        field = _split_layers(field)
    if kind in TIFF_FORMATS and field.sizes.get("band", 0) > 1 == len(field):
        (array,) = field.values()
        bands = {
            f"{array.name}_{at + 1}": array.isel(band=at, drop=True)
            for at in range(field.sizes["band"])
        }
        field = xr.Dataset(
            {n: band.assign_attrs(long_name=n) for n, band in bands.items()}, attrs=field.attrs
        )
    return field


def _check_room(field: xr.Dataset, kind: str, folder: Path) -> None:
    """Refuse a map that the disk cannot hold, and warn of one that it may not."""
    cells, free = max((var.size for var in field.values()), default=0), free_space(folder)
    # A Zarr store is compressed as it is written, and may be partly there.
    least = 0 if kind == ".zarr" else field.nbytes
    # A GeoTIFF is made from a NetCDF file, and a row of a table repeats the coordinates.
    likely = field.nbytes * (2 if kind in TIFF_FORMATS else 1)
    if kind in POINT_FORMATS:
        number, row = _ROW_BYTES[kind]
        likely = cells * (row + number * (len(field) + len(field.sizes)))
    if least > free:
        raise OSError(
            f"the map needs {gigabytes(least)}, but the disk of {folder} has {gigabytes(free)} "
            "free; make room, or write it elsewhere"
        )
    if likely > free:
        warn(
            f"the map may need {gigabytes(likely)}, but the disk of {folder} has "
            f"{gigabytes(free)} free"
        )


def check_map(field: xr.Dataset, path: Location, crs: Any = None) -> xr.Dataset:
    """Refuse a map that its format cannot hold, without computing it. Return it with its system."""
    kind, field = path.format, with_grid_mapping(field, crs)
    if kind != ".zarr" and (unfit := [n for n, var in field.items() if var.dtype.kind == "c"]):
        raise ValueError(f"{unfit[0]} is complex; write Zarr, or its real and imaginary parts")
    if kind in TIFF_FORMATS:
        geotiff.check(field)
    elif kind in features.FORMATS:
        features.check(*axes_and_system(field), path)
    if kind != ".zarr" or path.local:
        _check_room(field, kind, drafts_folder(path))
    return field


def write_map(
    field: xr.Dataset | xr.DataArray,
    path: Any,
    *,
    crs: Any = None,
    overwrite: bool = False,
    inputs: Any = None,
    storage_options: dict[str, Any] | None = None,
) -> None:
    """Compute a lazy map into a file, a URL or a Zarr store.

    On a cluster, use this in place of xarray's ``to_zarr`` and ``to_netcdf``, which let each
    worker write to its own disk. Here a worker writes a Zarr chunk only if it is seen to share
    the store. All else passes through this process, a chunk at a time.

    Parameters
    ----------
    field : xarray.Dataset or xarray.DataArray
    path : str, Path or Zarr store
        Its ending gives the format: ``.nc`` and ``.zarr`` follow the CF conventions, ``.tif`` has
        a band for each variable and each of its thresholds, classes or quantiles, ``.csv`` and
        ``.parquet`` have a row for each cell, and ``.gpkg`` and ``.geojson`` a point.
    crs : str or int, optional
        The reference system that the coordinates are in, such as ``"EPSG:28992"``, if the map does
        not state it.
    overwrite : bool
        Replace the file if it exists.
    inputs : optional
        All that the map follows from, such as ``(X, y, mask)``. With it, an interrupted Zarr
        store is kept, in a state that does not open, and the same call finishes it.
    storage_options : dict, optional
        For a URL, as in pandas.
    """
    path = locate(path, storage_options)
    check_destination(path, MAP_FORMATS, overwrite)
    kind, field = path.format, _streamable(check_map(_as_map(field, path.format), path, crs))
    if kind in POINT_FORMATS:
        system = stated_system(field)
        table = _as_table(field.assign_attrs(crs=system.code) if system else field)
        if kind in TABLE_FORMATS:
            write_table(table, path, overwrite)
            return
        sizes = {dim: field.sizes[dim] for var in field.values() for dim in var.dims}
        x, y = (axis.variable.set_dims(sizes).values.ravel() for axis in axes_and_system(field)[0])
        with atomically(path, overwrite) as draft:
            features.write(table, x, y, system, draft)
    elif kind == ".zarr":
        to_zarr(with_cf_metadata(field), path, inputs, overwrite)
    else:
        with atomically(path, overwrite, [AUXILIARY] * (kind in TIFF_FORMATS)) as draft:
            (_to_tiff if kind in TIFF_FORMATS else netcdf.write)(with_cf_metadata(field), draft)
