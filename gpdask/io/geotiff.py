"""A map as a GeoTIFF, with a band for each variable."""

import re
import zlib
from itertools import product
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape

import numpy as np
import xarray as xr

from gpdask.frame.classes import LEGEND, codes_in
from gpdask.frame.mappings import stated_system
from gpdask.frame.systems import DEGREES, ReferenceSystem, parse_system
from gpdask.io.conventions import axes_and_system
from gpdask.notices import warn
from gpdask.storage.files import AUXILIARY

_TILE = 512


def check(field: xr.Dataset) -> None:
    """Refuse a grid that a GeoTIFF cannot describe."""
    squeezed, system = field.squeeze(), stated_system(field)
    if words := [name for name, band in field.items() if band.dtype.kind not in "fiubMm"]:
        raise ValueError(f"a GeoTIFF holds numbers, but {words[0]} is text; write NetCDF or Zarr")
    if system is not None and system.rotated:
        raise ValueError("a GeoTIFF cannot state a rotated pole; write NetCDF or Zarr")
    axes = axes_and_system(squeezed)[0] if len(squeezed.sizes) == 2 else []
    steps = [
        np.diff(a.values)
        for a in axes
        if a.dims == (a.name,) and squeezed[a.name].dtype.kind in "fiu"
    ]
    if len(steps) != 2 or not all(s.all() and np.allclose(s, s.mean(), 2e-3, 0) for s in steps):
        curved = " and is curvilinear" * any(axis.ndim > 1 for axis in axes)
        raise ValueError(
            f"a GeoTIFF holds a 2-D grid with even spacing, but this one has the axes "
            f"{dict(field.sizes)}{curved}; write NetCDF or Zarr"
        )


def as_numbers(field: xr.Dataset) -> xr.Dataset:
    """``field`` with dates and durations in seconds, since a GeoTIFF has no type for them."""
    for name, var in field.items():
        if var.dtype.kind in "Mm":
            dated = var.dtype.kind == "M"
            seconds = (var - np.datetime64(0, "s") if dated else var) / np.timedelta64(1, "s")
            unit = "seconds since 1970-01-01" if dated else "s"
            field = field.assign({name: seconds.assign_attrs(var.attrs, units=unit)})
    return field


def _band_type(bands: xr.Dataset) -> tuple[np.dtype, float | None]:
    """The least type that holds each band, and its nodata value. Classes are whole numbers."""
    dtype = np.result_type(*("u1" if var.dtype == bool else var.dtype for var in bands.values()))
    if dtype.kind == "f" and all(len(codes_in(var.attrs)) for var in bands.values()):
        codes = np.concatenate([codes_in(var.attrs) for var in bands.values()])
        for var in bands.values():  # a legend need not be whole
            for top in range(0, len(var), _TILE):
                codes = np.union1d(codes, var[top : top + _TILE].values)
        codes = codes[~np.isnan(codes)]
        for whole, gap in (("u1", 255), ("u1", 0), ("u2", 65535)):
            if gap not in codes and np.isin(codes, range(np.iinfo(whole).max + 1)).all():
                return np.dtype(whole), gap
    return dtype, np.nan if dtype.kind == "f" else None


def _write_legend(file: Any, band: int, attrs: dict[str, Any]) -> None:
    codes, colours = codes_in(attrs), str(attrs.get("flag_colors", "")).split()
    legend = {key: str(attrs[key]) for key in LEGEND if key in attrs}
    file.update_tags(band, **legend | {"flag_values": " ".join(f"{code:.15g}" for code in codes)})
    coloured = len(colours) == len(codes) and all(
        re.fullmatch("#[0-9a-fA-F]{6}", c) for c in colours
    )
    if coloured and file.count == 1 and file.dtypes[0] in ("uint8", "uint16"):
        table = {int(c): (*bytes.fromhex(colour[1:]), 255) for c, colour in zip(codes, colours)}
        file.write_colormap(band, table)


def _same_place(system: ReferenceSystem, found: Any, corners: np.ndarray) -> bool:
    """Whether the system that GDAL has ``found`` in a file puts the corners where they belong."""
    if (other := parse_system(found)) is None or other.crs.is_engineering:
        return bool(system.crs.is_engineering)
    if other.crs.to_2d().equals(system.crs.to_2d(), ignore_axis_order=True):
        return True
    try:
        places = [each.project(DEGREES, *corners) for each in (system, other)]
    except RuntimeError:  # pyproj's, for a system that is not on the Earth
        return other.agrees(system)
    return bool(np.allclose(places[0], places[1], 0, 1e-7, equal_nan=True))


def _verify(path: Path, checksum: int) -> None:
    """Read the file back, as GDAL tells nothing of a failure while it closes one."""
    import rasterio

    with rasterio.open(path) as file:
        found = 0
        for band, top in product(file.indexes, range(0, file.height, _TILE)):
            rows = top, min(top + _TILE, file.height)
            found = zlib.crc32(file.read(band, window=(rows, (0, file.width))), found)
    if found != checksum:
        raise OSError(f"{path.name} does not read back as it was written; write it again")


def _secure_system(path: Path, system: ReferenceSystem, corners: np.ndarray) -> None:
    """Put a system that GeoTIFF's keys cannot hold into the sidecar that GDAL reads."""
    import rasterio

    (sidecar := Path(f"{path}{AUXILIARY}")).unlink(missing_ok=True)
    with rasterio.open(path) as file:
        if _same_place(system, file.crs, corners):
            return
    sidecar.write_text(f"<PAMDataset><SRS>{escape(system.text)}</SRS></PAMDataset>\n", "utf-8")
    warn(f"a GeoTIFF cannot state {system}, so {sidecar.name} does; keep the two files together")


def write(field: xr.Dataset, path: Path) -> None:
    """Write ``field`` a strip at a time, with north up and NaN as the nodata value.

    All bands have one type, which is the least that holds each of them.
    """
    import rasterio
    from affine import Affine

    field = field.squeeze()
    (east, north), system = axes_and_system(field)
    if system is None:
        warn("the GeoTIFF has no reference system, so a GIS cannot place it; pass --crs")
    x, y = str(east.name), str(north.name)
    dx, dy = (float(np.ptp(axis.values)) / (axis.size - 1) for axis in (east, north))
    order = {x: 1 if east[0] < east[-1] else -1, y: 1 if north[0] > north[-1] else -1}
    bands = field.isel({name: slice(None, None, step) for name, step in order.items()})
    (dtype, nodata), checksum = _band_type(bands), 0
    with rasterio.open(
        path,
        "w",
        driver="GTiff",
        width=east.size,
        height=north.size,
        count=len(bands),
        dtype=dtype.name,
        nodata=nodata,
        crs=system and (system.crs if system.crs.is_compound else system.crs.to_2d()).to_wkt(),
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
        file.update_tags(
            **{renamed.get(key, key): str(value) for key, value in field.attrs.items()}
        )
        for band, (name, raster) in enumerate(bands.items(), 1):
            file.set_band_description(band, str(name))
            if "units" in raster.attrs:
                file.set_band_unit(band, str(raster.attrs["units"]))
            if "flag_values" in raster.attrs:
                _write_legend(file, band, raster.attrs)
            for top in range(0, north.size, _TILE):
                strip = raster.isel({y: slice(top, top + _TILE)}).transpose(y, x)
                strip = strip.fillna(nodata) if dtype.kind == "u" and nodata is not None else strip
                cells = np.ascontiguousarray(strip.values, dtype)
                file.write(cells, band, window=((top, top + len(cells)), (0, east.size)))
                checksum = zlib.crc32(cells.data, checksum)
    _verify(path, checksum)
    if system is not None:
        spread = [np.quantile(axis, [0, 0.3, 0.6, 1]) for axis in (east, north)]
        _secure_system(path, system, np.array(spread))
