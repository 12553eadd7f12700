"""Grids, masks and covariates from NetCDF, Zarr, GeoTIFF and ESRI ASCII."""

import re
import warnings
from pathlib import Path, PurePosixPath
from typing import Any

import xarray as xr

from gpdask.frame.names import match_names
from gpdask.frame.systems import grid_mapping, grid_mapping_names, parse_system, stated_system
from gpdask.inputs.rasters import coordinates_of
from gpdask.io import limits
from gpdask.io.archives import RASTERS, Unpacked
from gpdask.notices import brief
from gpdask.storage.files import RECORDS
from gpdask.storage.locate import locate
from gpdask.storage.location import Location, StorageError
from gpdask.storage.relay import SharedInput

_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_NETCDF = (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05")
_ASCII = re.compile(
    rb"(?i)\s*(?:(?:ncols|nrows|[xy]llc\w+|cellsize|d[xy]|nodata_value)[ \t]+\S+\s+){5,}"
)


def is_raster_file(head: bytes) -> bool:
    """Whether a file that begins with ``head`` is in a format that `open_map` reads."""
    return head.startswith((*_TIFF, *_NETCDF)) or bool(_ASCII.match(head))


def _check_ascii(path: Path, header: bytes, cells: int) -> None:
    """GDAL would read a word as 0, and would not mind cells to spare."""
    limits.refuse_size(path, path.stat().st_size, limits.MOST_PARSED)
    count = 0
    with path.open("rb") as file:
        file.seek(len(header))
        for line in file:
            if word := re.search(rb"[^-+\d.,eE\s\x1a]\S*", re.sub(rb"(?i)\bnan\b", b"0", line)):
                raise ValueError(
                    f"{path} has {brief(word[0].decode(errors='replace'))!r} among its cells; "
                    "write its NODATA_value there"
                )
            count += len(line.rstrip(b"\x1a").split())
    if count != cells:
        raise ValueError(
            f"{path} has {count:,} cells, but its header says {cells:,}; is it cut short?"
        )


def _open_bands(path: Path, head: bytes) -> xr.Dataset:
    import rasterio
    import rioxarray

    text = _ASCII.match(head)
    options: Any = {"driver": "AAIGrid", "DATATYPE": "Float64"} if text else {"driver": "GTiff"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        with rasterio.open(path, **options) as file:
            if file.transform.is_identity or not file.transform.is_rectilinear or file.transform.b:
                raise ValueError(
                    f"{path} is rotated, or has no place on the map; warp it with gdalwarp first"
                )
            names = [name or str(band) for band, name in enumerate(file.descriptions, 1)]
            names = names if len(set(names)) == len(names) else list(map(str, file.indexes))
            scales, units, system = (
                list(zip(file.scales, file.offsets)),
                file.units,
                parse_system(file.crs),
            )
            # The format's own default.
            default = {"_FillValue": -9999.0} if text and file.nodata is None else {}
            if text:
                _check_ascii(path, text[0], file.width * file.height)
    bands: Any = rioxarray.open_rasterio(path, masked=True, **options)
    bands = bands.drop_vars(grid_mapping_names(bands) or "spatial_ref", errors="ignore")
    rasters = {name: bands.isel(band=i, drop=True) for i, name in enumerate(names)}
    for raster, (scale, offset), unit in zip(rasters.values(), scales, units):
        packing = {"scale_factor": scale, "add_offset": offset} if scale != 1 or offset else {}
        raster.attrs = {**packing, **default, **({"units": unit} if unit else {})}
        raster.encoding = {"rasterio_dtype": raster.encoding.get("rasterio_dtype")}
    placed = {"spatial_ref": grid_mapping(system)} if system else {}
    return xr.decode_cf(xr.Dataset(rasters, placed))


def shared_store(place: Location) -> SharedInput | None:
    """The Zarr store at ``place``, as any worker can read it, or None if that is no folder."""
    if not place.is_dir():
        return None
    unfinished = RECORDS in (place.suffix, PurePosixPath(str(place)).parent.suffix)
    root = next((name for name in ("zarr.json", ".zgroup") if (place / name).exists()), None)
    if unfinished or (root is None and (place / RECORDS).exists()):
        raise ValueError(f"{place} is an unfinished output; run its command again to finish it")
    if root is None:
        raise ValueError(f"cannot read {place}, which is a folder but no Zarr store")
    return SharedInput(place, root)


def _open(path: Path | SharedInput, chunks: Any) -> xr.Dataset:
    source: Any = path
    if isinstance(path, SharedInput):
        from gpdask.storage.zarr_store import LocationStore  # it imports Zarr, which is slow

        # A web server lists no arrays, so there the root's copy of their metadata has to do.
        source = LocationStore(path, True)
        keywords = {"engine": "zarr", "consolidated": str(path).startswith(("http:", "https:"))}
    else:
        with path.open("rb") as file:
            head = file.read(1024)
        if head.startswith(_TIFF) or _ASCII.match(head):
            return _open_bands(path, head)
        keywords = {"engine": "netcdf4"}
    try:
        return xr.open_dataset(source, chunks=chunks, decode_coords="all", **keywords)  # type: ignore[arg-type]
    except StorageError:
        raise
    except (OSError, ValueError) as error:
        raise ValueError(
            f"cannot read {path} as NetCDF, Zarr, GeoTIFF or ESRI ASCII ({error})"
        ) from None


def open_map(path: Path | Location | SharedInput, chunks: Any = None) -> xr.Dataset:
    """A raster in any of the formats, read on demand unless it had to be downloaded or unzipped."""
    if store := path if isinstance(path, SharedInput) else shared_store(locate(path)):
        return _open(store, chunks)
    unpacked = Unpacked(locate(path), None, RASTERS)
    with unpacked.naming() as file:
        data = _open(file, chunks)
        return data.load() if unpacked.is_copy else data


def with_places(data: xr.Dataset) -> xr.Dataset:
    """``data`` with its x, y and grid mapping as coordinates, which some files make variables."""
    data = data.set_coords(list(coordinates_of(data).columns))
    if not grid_mapping_names(data) and (system := stated_system(data)) is not None:
        described = grid_mapping_names(data.set_coords(list(data)))
        return data.drop_vars(described).assign_coords(spatial_ref=grid_mapping(system))
    return data


def open_raster(spec: Location, likely: str | None = None) -> xr.DataArray:
    """The variable in ``FILE[:VARIABLE]``. It may be left out if it is ``likely`` or alone."""
    path, name = spec.split_part()
    return choose_raster(open_map(path), path, name, likely)


def choose_raster(
    stored: xr.Dataset, path: Location, name: str | None, likely: str | None = None
) -> xr.DataArray:
    """`open_raster`, in the file at ``path`` that is open already."""
    source = with_places(stored)
    names = [str(var) for var in source if source[var].ndim]
    if (name or likely) in source.coords:
        return source[name or likely]
    matches = match_names([name or likely or ""], names)
    if matches is None and (name or len(names) != 1):
        raise ValueError(f"{path} has the variables {names}; choose one as {path}:NAME")
    return source[(matches or names)[0]]
