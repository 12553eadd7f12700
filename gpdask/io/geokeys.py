"""The reference system of a LAS file, from its WKT or from its GeoTIFF keys."""

import struct
import warnings
from typing import Any

from gpdask.frame.systems import ReferenceSystem, parse_system

_WKT, _DIRECTORY, _DOUBLES, _TEXTS = 2112, 34735, 34736, 34737
_MODEL, _PROJECTED, _PROJECTION, _VERTICAL_UNIT = 1024, 3072, 3074, 4099
#: TIFF's code and size for the type of each record.
_TYPES = {_DIRECTORY: (3, 2), _DOUBLES: (12, 8), _TEXTS: (2, 1)}
_UNITS = {9001: "m", 9002: "ft", 9003: "ftus"}


def _records(header: Any) -> dict[int, bytes]:
    records = [*header.vlrs, *(header.evlrs or ())]
    return {r.record_id: r.record_data_bytes() for r in records if r.user_id == "LASF_Projection"}


def _keys(directory: bytes) -> dict[int, tuple[int, ...]]:
    """Each key with the place, the count and the value that it has. Padding is left out."""
    entries = struct.iter_unpack("<4H", directory[8 : len(directory) // 8 * 8])
    return {key: tuple(rest) for key, *rest in entries if key}


def _as_tiff(records: dict[int, bytes]) -> bytes:
    """A TIFF of one pixel that carries the keys, so that GDAL interprets them."""
    keys = _keys(records[_DIRECTORY])
    if _MODEL not in keys:  # many writers leave it out
        keys[_MODEL] = 0, 1, 1 if {_PROJECTED, _PROJECTION} & set(keys) else 2
    entries = [(1, 1, 0, len(keys)), *((key, *keys[key]) for key in sorted(keys))]
    records = records | {_DIRECTORY: b"".join(struct.pack("<4H", *entry) for entry in entries)}
    # Width, height, bits, black as zero, and the place and size of the pixel.
    tags = [(tag, 3, 1, n) for tag, n in {256: 1, 257: 1, 258: 8, 262: 1, 273: 8, 279: 1}.items()]
    body = bytes(8)
    for tag, (kind, size) in _TYPES.items():
        if data := records.get(tag, b""):
            data = data.replace(b"\0", b"|").ljust(7, b"|") + b"\0" if tag == _TEXTS else data
            tags.append((tag, kind, len(data) // size, 8 + len(body)))
            body += data + bytes(len(data) % 2)
    listed = b"".join(struct.pack("<HHII", *tag) for tag in tags)
    head = b"II*\0" + struct.pack("<I", 8 + len(body))
    return head + body + struct.pack("<H", len(tags)) + listed + bytes(4)


def las_system(header: Any) -> ReferenceSystem | None:
    """The system that a header states. One bit of it says whether WKT outranks the keys."""
    records = _records(header)
    written = parse_system(records.get(_WKT, b"").rstrip(b"\0").decode(errors="replace") or None)
    if not _keys(records.get(_DIRECTORY, b"")) or (written and header.global_encoding.wkt):
        return written
    import rasterio

    with (
        warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning),
        rasterio.Env(GTIFF_SRS_SOURCE="GEOKEYS"),  # or a code would outrank the key of its unit
        rasterio.MemoryFile(_as_tiff(records)) as memory,
        memory.open() as file,
    ):
        keyed = parse_system(file.crs and file.crs.to_wkt())
    return keyed if keyed and not keyed.crs.is_engineering else written


def height_unit(header: Any) -> str | None:
    """The unit of ``z``, if a key gives it."""
    key = _keys(_records(header).get(_DIRECTORY, b"")).get(_VERTICAL_UNIT)
    return None if key is None else _UNITS.get(key[-1])
