"""Grids, masks and covariates from NetCDF, Zarr, GeoTIFF, ESRI ASCII and Surfer."""

import warnings
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import xarray as xr

from gpdask.frame.classes import LEGEND, codes_in
from gpdask.frame.mappings import grid_mapping, grid_mapping_names, stated_system
from gpdask.frame.names import match_names
from gpdask.frame.systems import parse_system
from gpdask.inputs.rasters import coordinates_of
from gpdask.io import grids
from gpdask.io.archives import RASTERS, Unpacked, damaged
from gpdask.storage.files import RECORDS
from gpdask.storage.locate import locate
from gpdask.storage.location import Location, StorageError
from gpdask.storage.relay import SharedInput

_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_NETCDF = (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05")


def is_raster_file(head: bytes) -> bool:
    """Whether a file that begins with ``head`` is in a format that `open_map` reads."""
    return head.startswith((*_TIFF, *_NETCDF)) or grids.grid_driver(head) is not None


def _legend(file: Any, band: int) -> dict[str, Any]:
    """The legend of a band of classes, from its tags and its colour table."""
    tags = file.tags(band)
    legend: dict[str, Any] = {key: tags[key] for key in LEGEND if key in tags}
    if "flag_values" in legend:
        legend["flag_values"] = codes_in(legend)
    elif file.colorinterp[band - 1].name == "palette":
        colours = {code: rgba[:3] for code, rgba in file.colormap(band).items()}
        # A table has an entry for every number of its type, and those not in use are black.
        codes = [c for c, rgb in colours.items() if (any(rgb) or not c) and c != file.nodata]
        if any(len(set(colours[code])) > 1 for code in codes):  # a scale of greys is a picture
            shown = " ".join("#{:02x}{:02x}{:02x}".format(*colours[code]) for code in codes)
            legend = {"flag_values": np.array(codes, float), "flag_colors": shown}
    return legend


def _open_bands(name: Any, shown: Path, options: dict[str, Any]) -> xr.Dataset:
    import rasterio
    import rioxarray

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        with rasterio.open(name, **options) as file:
            if file.transform.is_identity or not file.transform.is_rectilinear or file.transform.b:
                raise ValueError(
                    f"{shown} is rotated, or has no place on the map; warp it with gdalwarp first"
                )
            names = [name or str(band) for band, name in enumerate(file.descriptions, 1)]
            names = names if len(set(names)) == len(names) else list(map(str, file.indexes))
            system, labels = (
                parse_system(file.crs or grids.side_system(shown)),
                [_legend(file, b) for b in file.indexes],
            )
            for attrs, scale, offset, unit in zip(labels, file.scales, file.offsets, file.units):
                if scale != 1 or offset:
                    attrs.update(scale_factor=scale, add_offset=offset)
                if unit:
                    attrs["units"] = unit
    bands: Any = rioxarray.open_rasterio(name, masked=True, **options)
    bands = bands.drop_vars(grid_mapping_names(bands) or "spatial_ref", errors="ignore")
    rasters = {name: bands.isel(band=i, drop=True) for i, name in enumerate(names)}
    for raster, attrs in zip(rasters.values(), labels):
        raster.attrs = attrs
        raster.encoding = {"rasterio_dtype": raster.encoding.get("rasterio_dtype")}
    placed = {"spatial_ref": grid_mapping(system)} if system else {}
    data = xr.decode_cf(xr.Dataset(rasters, placed))
    for raster in data.values():  # rioxarray has made floats of them, to mask the gaps
        if "scale_factor" in raster.encoding:
            raster.encoding["dtype"] = np.dtype(raster.encoding["rasterio_dtype"] or float)
    if options["driver"] != "GTiff":
        data.load()
        bands.close()
    return data


def _open_grid(path: Path, driver: str) -> xr.Dataset:
    """An ESRI ASCII or a Surfer grid, in memory."""
    options = {"driver": driver} | ({"DATATYPE": "Float64"} if driver == "AAIGrid" else {})
    try:
        with grids.readable(path, driver) as name:
            data = _open_bands(name, path, options)
    except OSError as error:
        raise damaged(path, error) from None
    return data if driver == "AAIGrid" else data.where(data < grids.SURFER_BLANK)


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
        if head.startswith(_TIFF):
            return _open_bands(path, path, {"driver": "GTiff"})
        if driver := grids.grid_driver(head):
            return _open_grid(path, driver)
        keywords = {"engine": "netcdf4"}
    try:
        return xr.open_dataset(source, chunks=chunks, decode_coords="all", **keywords)  # type: ignore[arg-type]
    except StorageError:
        raise
    except (OSError, ValueError) as error:
        raise ValueError(
            f"cannot read {path} as NetCDF, Zarr, GeoTIFF, ESRI ASCII or Surfer ({error})"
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
