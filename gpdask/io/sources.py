"""One file of a table, opened in the format that its content shows."""

import lzma
import zlib
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from gpdask.io import clouds, formats, limits, rasters, stations, vectors
from gpdask.io.archives import RASTERS, TABLES, VECTORS, Unpacked, damaged
from gpdask.io.cells import Source
from gpdask.io.names import name_key, positions, rejoined
from gpdask.io.parquet import parquet_source
from gpdask.io.text import encodings, open_bytes, text_source
from gpdask.storage.location import Location
from gpdask.storage.relay import SharedInput

_SPREADSHEETS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


class Choices(NamedTuple):
    """What picks one of several ways to open a file."""

    #: The names of columns that it should have.
    wanted: Sequence[str]
    #: Those that may name a geometry's axes.
    axes: Sequence[str]
    encoding: str | None
    decimal: str | None
    sheet: str | None
    layer: str | None
    #: Further markers of missing values, and the classes of a point cloud that are wanted.
    na: Sequence[str] = ()
    point_class: Sequence[int] = ()


@contextmanager
def unpacking(file: Any) -> Iterator[None]:
    """Tell a fault of gzip, bzip2 or xz as damage to ``file``."""
    try:
        yield
    except (EOFError, zlib.error, lzma.LZMAError) as error:
        raise damaged(file, error) from None


def _head(file: Any) -> bytes:
    with open_bytes(file) as stream:
        return stream.read(1 << 16)


def _is_json(head: bytes, encoding: str | None) -> bool:
    text = head.decode(encoding or encodings(head)[0], "ignore")
    return text.lstrip("\ufeff \t\r\n").startswith("{")


class TableFile:
    """A file whose header has been read, into its ``source``.

    Text, Parquet and Zarr are read where they lie. Other formats at a URL are downloaded.
    """

    def __init__(self, place: Location, choices: Choices) -> None:
        self.place, self.shown, self._choices = place, str(place), choices
        self._copy: Unpacked | None = None
        #: Whether it is text in a code page that had to be guessed.
        self.legacy = False
        self._store = rasters.shared_store(place)
        self.is_store = self._store is not None
        if self._store is not None:
            self.source = stations.array_source(self._store, choices.na)
            return
        with unpacking(place):
            if place.local is None and place.has_ranges() and self._streams(head := _head(place)):
                self.source = self._open(place, head)
                return
        endings = (*TABLES, *VECTORS, *RASTERS)
        self._copy = Unpacked(vectors.main_file(place), choices.layer, endings)
        self.shown = self._copy.shown
        with self.reading():
            self.source = self._open(self._copy.file, _head(self._copy.file))

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Errors in the block call the file by the name that the user knows."""
        if self._copy is None:
            with unpacking(self.place):
                yield
        else:
            with self._copy.naming() as file, unpacking(file):
                yield

    def shared(self) -> SharedInput:
        """What ``source.split`` and its parts read, on any worker."""
        if self._copy is None:
            return self._store or SharedInput(self.place)
        return SharedInput(Location(str(self._copy.file)), owner=self._copy, shown=self.shown)

    def chunks(self, columns: Sequence[int]) -> Generator[pd.DataFrame, None, None]:
        """The cells from the start, in chunks that are small even if it is a store."""
        if self._store is None or self.source.split is None:
            yield from self.source.chunks(columns)
            return
        for part in self.source.split(self._store):
            yield from part.chunks(self._store, columns)

    def _size(self) -> int:
        return self._copy.file.stat().st_size if self._copy else self.place.stamp().size

    def refuse_size(self) -> None:
        """Stop at a text that is too long to read into this process."""
        if self.source.unit == "line":
            limits.refuse_size(self.shown, self._size(), limits.MOST_BYTES)

    def bulk(self) -> float:
        """Its size, as a share of that from which a table counts as large."""
        if self.source.length is not None:
            return self.source.length / limits.LARGE_ROWS
        packed = self.place.suffix in (".gz", ".bz2", ".xz")  # to about a third, if it is numbers
        return (3 if packed else 1) * self._size() / limits.LARGE_BYTES

    def _streams(self, head: bytes) -> bool:
        whole = head.startswith((*_SPREADSHEETS, b"PK\x05\x06", b"LASF", *vectors.MARKS))
        whole |= rasters.is_raster_file(head) or _is_json(head, self._choices.encoding)
        return not whole and self.place.suffix not in vectors.SHAPEFILE_PARTS

    def _open(self, file: Any, head: bytes) -> Source:
        _, axes, encoding, decimal, sheet, *_ = self._choices
        layer = self._copy.layer if self._copy else None
        if head.startswith(_SPREADSHEETS):
            return self._sheet(formats.sheets(file), sheet or layer)
        if head.startswith(b"PAR1"):
            return parquet_source(file, axes)
        if head.startswith(vectors.MARKS):
            return vectors.layer_source(file, vectors.read_layer(file, layer, encoding), axes)
        if head.startswith(b"LASF"):
            return clouds.las_source(file, self._choices.point_class)
        if rasters.is_raster_file(head):
            return stations.array_source(Path(file), self._choices.na)
        if _is_json(head, encoding):
            return vectors.geojson_source(file, encoding, axes)
        # The code page only matters for the names, so the one that spells them is the right one.
        options = [encoding] if encoding else encodings(head)
        self.legacy = len(options) > 1
        sources = (text_source(file, option, decimal) for option in options)
        first = next(sources)
        return first if self._has_wanted(first) else next(filter(self._has_wanted, sources), first)

    def _has_wanted(self, source: Source) -> bool:
        wanted = rejoined(source.names, self._choices.wanted)
        return all(positions(source.names, name) for name in wanted)

    def _sheet(self, sources: dict[str, Source], sheet: str | None) -> Source:
        if sheet is None:
            matches = [name for name in sources if self._has_wanted(sources[name])] or list(sources)
        else:
            matches = [name for name in sources if name_key(name) == name_key(sheet)]
        if len(matches) != 1:
            raise ValueError(
                f"{self.shown} has tables on the sheets {list(sources)}; pick one with --sheet"
                if sources
                else f"no sheet of {self.shown} has rows of numbers"
            )
        return sources[matches[0]]
