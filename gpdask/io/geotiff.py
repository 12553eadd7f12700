"""A map as a GeoTIFF, with a band for each variable."""

from pathlib import Path

import numpy as np
import xarray as xr

from gpdask.frame.systems import stated_system
from gpdask.io.conventions import in_system
from gpdask.notices import warn

_TILE = 512


def check(field: xr.Dataset) -> None:
    """Refuse a grid that a GeoTIFF cannot describe."""
    own, system = field.squeeze(), stated_system(field)
    if words := [name for name, band in field.items() if band.dtype.kind not in "fiubMm"]:
        raise ValueError(f"a GeoTIFF holds numbers, but {words[0]} is text; write NetCDF or Zarr")
    if system is not None and system.rotated:
        raise ValueError("a GeoTIFF cannot state a rotated pole; write NetCDF or Zarr")
    axes = in_system(own)[0] if len(own.sizes) == 2 else []
    steps = [
        np.diff(a.values) for a in axes if a.dims == (a.name,) and own[a.name].dtype.kind in "fiu"
    ]
    if len(steps) != 2 or not all(s.all() and np.allclose(s, s.mean(), 2e-3, 0) for s in steps):
        curved = " and is curvilinear" * any(axis.ndim > 1 for axis in axes)
        raise ValueError(
            f"a GeoTIFF holds a 2-D grid with even spacing, but this one has the axes "
            f"{dict(field.sizes)}{curved}; write NetCDF or Zarr"
        )


def as_numbers(field: xr.Dataset) -> xr.Dataset:
    """With dates and durations in seconds, since a GeoTIFF has no type for them."""
    for name, own in field.items():
        if own.dtype.kind in "Mm":
            dated = own.dtype.kind == "M"
            seconds = (own - np.datetime64(0, "s") if dated else own) / np.timedelta64(1, "s")
            unit = "seconds since 1970-01-01" if dated else "s"
            field = field.assign({name: seconds.assign_attrs(own.attrs, units=unit)})
    return field


def write(field: xr.Dataset, path: Path) -> None:
    """North is up, and NaN is the nodata. ``field`` is read a strip at a time.

    All bands have one type, which is the least that holds each of them.
    """
    import rasterio
    from affine import Affine

    field = field.squeeze()
    (east, north), system = in_system(field)
    if system is None:
        warn("the GeoTIFF has no reference system, so a GIS cannot place it; pass --crs")
    x, y = str(east.name), str(north.name)
    dx, dy = (float(np.ptp(own.values)) / (own.size - 1) for own in (east, north))
    order = {x: 1 if east[0] < east[-1] else -1, y: 1 if north[0] > north[-1] else -1}
    bands = field.isel({name: slice(None, None, step) for name, step in order.items()})
    dtype = np.result_type(*("u1" if own.dtype == bool else own.dtype for own in bands.values()))
    with rasterio.open(
        path,
        "w",
        driver="GTiff",
        width=east.size,
        height=north.size,
        count=len(bands),
        dtype=dtype.name,
        nodata=np.nan if dtype.kind == "f" else None,
        crs=system and system.crs.to_wkt(),
        transform=Affine(dx, 0, float(east.min()) - dx / 2, 0, -dy, float(north.max()) + dy / 2),
        tiled=True,
        blockxsize=_TILE,
        blockysize=_TILE,
        interleave="band",
        compress="deflate",
        BIGTIFF="IF_SAFER",
    ) as file:
        # To rioxarray, "transform" is the grid's.
        renamed = {"transform": "value_transform", "bidx": "_bidx", "ns": "_ns"}
        file.update_tags(**{renamed.get(key, key): str(own) for key, own in field.attrs.items()})
        for band, (name, own) in enumerate(bands.items(), 1):
            file.set_band_description(band, str(name))
            if "units" in own.attrs:
                file.set_band_unit(band, str(own.attrs["units"]))
            for top in range(0, north.size, _TILE):
                strip = own.isel({y: slice(top, top + _TILE)}).transpose(y, x).values
                file.write(
                    strip.astype(dtype), band, window=((top, top + len(strip)), (0, east.size))
                )
