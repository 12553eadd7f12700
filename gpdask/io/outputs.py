"""Maps and tables to files, which appear under their name only once they are whole."""

from pathlib import Path
from typing import Any

import dask
import numpy as np
import pandas as pd
import xarray as xr

from gpdask.io.conventions import conform, horizontal_axes, settle_crs
from gpdask.io.resume import to_zarr
from gpdask.notices import warn
from gpdask.runtime.resources import gigabytes, require_host_memory
from gpdask.runtime.streaming import stream
from gpdask.storage.files import atomically, check_destination, free_space

TABLE_FORMATS, TIFF_FORMATS = (".csv", ".parquet"), (".tif", ".tiff")
MAP_FORMATS = (".nc", ".nc4", ".zarr", *TIFF_FORMATS, *TABLE_FORMATS)


def _inert(text: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    risky = isinstance(text, str) and text.lstrip(" ").startswith(tuple("=+-@\t\r"))
    return f"'{text}" if risky else text


def write_table(table: pd.DataFrame, path: Path) -> None:
    """CSV, or Parquet with the table's attributes."""
    with atomically(path) as draft:
        if path.suffix.lower() == ".parquet":
            table.to_parquet(draft, index=False)
            return
        words = {name: table[name].map(_inert) for name in table if table[name].dtype.kind == "O"}
        table = pd.DataFrame({**table, **words}).rename(columns=_inert)
        table.to_csv(draft, index=False)


def _lazy_names(field: xr.Dataset) -> list[str]:
    return [str(name) for name in field if field[name].chunks]


def _as_table(field: xr.Dataset) -> pd.DataFrame:
    require_host_memory(4 * field.nbytes, "a map as a table", "write NetCDF or Zarr")
    arrays = {name: np.empty(field[name].shape, field[name].dtype) for name in _lazy_names(field)}
    if arrays:
        stream([field[name].data for name in arrays], list(arrays.values()), "map")
    field = field.assign({name: field[name].copy(data=array) for name, array in arrays.items()})
    dims = list(dict.fromkeys(dim for own in field.values() for dim in own.dims))
    points = [name for name, own in field.coords.items() if own.ndim and name not in dims]
    axes = [dim for dim in dims[::-1] if dim in field.coords or not points]
    table = field.to_dataframe(dims).reset_index()[[*axes, *points, *field]]
    table.attrs = {key: np.asarray(value).tolist() for key, value in field.attrs.items()}
    return table


def _to_netcdf(field: xr.Dataset, path: Path) -> None:
    import netCDF4

    lazy = _lazy_names(field)
    for coordinate in field.coords.values():
        coordinate.encoding["_FillValue"] = None
    # As a plain variable, the reference system is not listed among the coordinates.
    eager = field.reset_coords([name for name in field.coords if name == "spatial_ref"])
    eager.drop_vars(lazy).to_netcdf(path, engine="netcdf4")
    with netCDF4.Dataset(path, "a") as file:
        targets = []
        for name in lazy:
            array = eager[name]
            for dim in set(array.dims) - set(file.dimensions):
                file.createDimension(dim, array.sizes[dim])
            targets.append(
                file.createVariable(
                    name, "f8", array.dims, fill_value=np.nan, chunksizes=array.data.chunksize
                )
            )
            others = " ".join(str(own) for own in array.coords if own not in array.dims)
            targets[-1].setncatts(array.attrs | ({"coordinates": others} if others else {}))
        if lazy:
            stream([field[name].data for name in lazy], targets, "map")


def check_tiff(axes: dict[str, Any]) -> None:
    """Refuse a grid that a GeoTIFF cannot describe."""
    spans = {name: np.diff(values) for name, values in axes.items() if np.size(values) > 1}
    even = all(s.dtype.kind in "fiu" and np.allclose(s, s.mean(), 2e-3, 0) for s in spans.values())
    if len(spans) != 2 or not even:
        raise ValueError(
            f"a GeoTIFF holds a 2-D grid with even spacing, but this one has the axes "
            f"{ {name: np.size(values) for name, values in axes.items()} }; write NetCDF or Zarr"
        )


def _to_tiff(field: xr.Dataset, crs: Any, path: Path) -> None:
    """Chunks finish in any order and size, so they pass through a NetCDF file beside the draft."""
    import rioxarray  # noqa: F401
    from affine import Affine

    field = field.squeeze()
    x, y = horizontal_axes(field)
    if crs is None:
        warn("the GeoTIFF has no reference system, so a GIS cannot place it; pass --crs")
    staging = path.with_suffix(".nc")
    _to_netcdf(field, staging)
    with xr.open_dataset(staging) as staged:
        names = list(field)
        bands = staged[names].transpose(y, x).sortby(x).sortby(y, ascending=False).chunk(1024)
        east, north = bands[x].values.astype(float), bands[y].values.astype(float)
        dx, dy = (np.ptp(own) / (len(own) - 1) for own in (east, north))
        stack = bands.to_dataarray("band").drop_vars([x, y, "band"]).drop_encoding()
        # To rioxarray, "transform" is the grid's.
        tags = {"value_transform" if k == "transform" else k: v for k, v in field.attrs.items()}
        stack.attrs = {**tags, "long_name": tuple(names)}
        stack = stack.rio.set_spatial_dims(x, y).rio.write_nodata(np.nan, inplace=True)
        transform = Affine(dx, 0, east[0] - dx / 2, 0, -dy, north[0] + dy / 2)
        stack.rio.write_transform(transform, inplace=True)
        if crs is not None:
            stack.rio.write_crs(crs.to_wkt(), inplace=True)
        options = {"tiled": True, "blockxsize": 512, "blockysize": 512, "compress": "deflate"}
        with dask.config.set(scheduler="sync"):  # workers need not see the file
            stack.rio.to_raster(
                path,
                driver="GTiff",
                windowed=True,
                recalc_transform=False,
                BIGTIFF="IF_SAFER",
                **options,
            )


def write_map(
    field: xr.Dataset,
    path: str | Path,
    *,
    crs: Any = None,
    overwrite: bool = False,
    inputs: Any = None,
) -> None:
    """Compute a lazy map into a file. This process writes, so workers need no access to it.

    Parameters
    ----------
    field : xarray.Dataset
    path : str or Path
        Its ending gives the format: ``.nc`` and ``.zarr`` follow the CF conventions, ``.tif`` has
        a band for each variable, and ``.csv`` and ``.parquet`` have a row for each cell.
    crs : str or int, optional
        The reference system that the coordinates are in, such as ``"EPSG:28992"``.
    overwrite : bool
        Replace the file if it exists.
    inputs : optional
        All that the map follows from, such as ``(X, y, mask)``. With it, an interrupted Zarr
        store is kept as ``NAME.zarr.partial``, and the same call finishes it.
    """
    path, field = Path(path), field.to_dataset() if isinstance(field, xr.DataArray) else field
    check_destination(path, MAP_FORMATS, overwrite)
    kind, crs = path.suffix.lower(), settle_crs(field, crs)
    if kind in TABLE_FORMATS:
        named = field if crs is None else field.assign_attrs(crs=crs.to_string())
        write_table(_as_table(named), path)
        return
    field = conform(field, crs)
    if kind == ".zarr":
        to_zarr(field, path, inputs, overwrite)
        return
    if field.nbytes > (free := free_space(path.parent)):
        raise OSError(f"the map needs {gigabytes(field.nbytes)}, but {gigabytes(free)} are free")
    with atomically(path) as draft:
        if kind in TIFF_FORMATS:
            check_tiff({str(dim): field[dim].values for dim in field.dims})
            _to_tiff(field, crs, draft)
        else:
            _to_netcdf(field, draft)
