"""Grids in text and Surfer's grids, checked for all that GDAL would misread without a word."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from uuid import uuid4

from gpdask.io import limits
from gpdask.io.text import encodings
from gpdask.notices import brief

#: Surfer blanks a node with any number from this one up. Its last digits vary with the type.
SURFER_BLANK = 1.7014e38
_ESRI = re.compile(
    r"(?i)\s*(?:(?:ncols|nrows|[xy]llc\w+|cellsize|d[xy]|nodata_value)[ \t]+\S+\s+){5,}"
)
_SURFER = re.compile(r"\s*DSAA\s+(\d+)\s+(\d+)\s+(?:\S+\s+){6}")
_BINARY = {b"DSBB": "GSBG", b"DSRB": "GS7BG"}


def _decoded(data: bytes) -> str:
    return data.decode(encodings(data[:1024])[0], "replace")


def grid_driver(head: bytes) -> str | None:
    """GDAL's driver for a grid that begins with ``head``, or None if it is no such grid."""
    text = _decoded(head[:1024])
    in_text = "AAIGrid" if _ESRI.match(text) else "GSAG" if _SURFER.match(text) else None
    return _BINARY.get(head[:4], in_text)


def _checked_cells(path: Path, cells: str, count: int, gap: str) -> str:
    """GDAL would read a word as 0, and would not mind cells to spare."""
    cells = cells.rstrip("\x1a \t\n")
    if word := re.search(r"[^-+\d.,eE\s]\S*", re.sub(r"(?i)\bnan\b", "0", cells)):
        raise ValueError(f"{path} has {brief(word[0])!r} among its cells; write {gap} there")
    if (found := sum(len(line.split()) for line in cells.split("\n"))) != count:
        raise ValueError(
            f"{path} has {found:,} cells, but its header says {count:,}; is it cut short?"
        )
    return cells.replace(",", ".") + "\n"


def _plain_esri(path: Path, text: str, end: int) -> str:
    words = text[:end].replace(",", ".").lower().split()
    header, cells = dict(zip(words[::2], words[1::2])), text[end:]
    gap = header.setdefault("nodata_value", "-9999")  # the format's own default
    if not re.fullmatch(r"[-+]?\.?\d.*", gap):
        header["nodata_value"] = "-1.0e300"
        cells = re.sub(rf"(?i)(?<!\S){re.escape(gap)}(?!\S)", "-1.0e300", cells)
    try:
        count = int(header["ncols"]) * int(header["nrows"])
    except (KeyError, ValueError):
        raise ValueError(f"{path} needs whole numbers for ncols and nrows in its header") from None
    lines = "".join(f"{key} {value}\n" for key, value in header.items())
    return lines + _checked_cells(path, cells, count, "its NODATA_value")


def _plain(path: Path) -> bytes:
    """A grid in text, in the one spelling that GDAL reads rightly."""
    limits.refuse_size(path, path.stat().st_size, limits.MOST_PARSED)
    text = re.sub("\r\n?", "\n", _decoded(path.read_bytes())).replace("\xa0", " ")
    if esri := _ESRI.match(text):
        return _plain_esri(path, text, esri.end()).encode()
    surfer = _SURFER.match(text)
    assert surfer is not None
    cells = _checked_cells(
        path, text[surfer.end() :], int(surfer[1]) * int(surfer[2]), "1.70141e38"
    )
    words = surfer[0].replace(",", ".").split()
    lines = [words[0], *(" ".join(words[at : at + 2]) for at in (1, 3, 5, 7)), cells]
    return re.sub(r"(?i)\bnan\b", "1.70141e38", "\n".join(lines)).encode()


@contextmanager
def readable(path: Path, driver: str) -> Iterator[Any]:
    """The name under which GDAL opens a grid while the block runs."""
    import rasterio

    if driver in _BINARY.values():
        yield path
        return
    with rasterio.MemoryFile(_plain(path), filename="grid") as memory:
        yield memory.name


def side_system(path: Path) -> str | None:
    """The text of the ``.prj`` file beside a grid, in a form that PROJ reads."""
    import rasterio

    for file in (path.with_suffix(ending) for ending in (".prj", ".PRJ")):
        if file.is_file():
            # This driver also knows ArcInfo's keywords, which PROJ does not.
            grid = b"ncols 1\nnrows 1\nxllcorner 0\nyllcorner 0\ncellsize 2\n0\n"
            with (
                rasterio.MemoryFile(grid, dirname=(folder := uuid4().hex), filename="a.asc") as a,
                rasterio.MemoryFile(file.read_bytes(), dirname=folder, filename="a.prj"),
                a.open() as opened,
            ):
                return opened.crs.to_wkt() if opened.crs else None
    return None
