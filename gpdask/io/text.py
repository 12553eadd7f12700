"""Text tables: work out the encoding, the separator and the header, then read the cells."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple

import pandas as pd

from gpdask.io import limits
from gpdask.io.cells import Source, looks_like_data
from gpdask.io.header import find_header, is_marked_row

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LEGACY = ("cp1252", "gb18030", "big5", "cp932", "cp949", "cp1250", "cp1251", "mac_roman")
_WHITESPACE, _NONE = r"\s+", "\x1f"
# Before 3.1, pandas gets a float's last digit right only on request.
_EXACT = {"float_precision": "round_trip"} if pd.__version__.startswith(("2.", "3.0")) else {}
_LONGEST_LINE, _HEAD = 1 << 20, 1200
_PACKED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, rb"BZh\d1AY": bz2.open, b"\xfd7zXZ": lzma.open}


class Dialect(NamedTuple):
    """How to read a file."""

    separator: str
    #: Lines before the first row.
    skip: int
    names: list[str]
    #: Whether the first column holds names, which may begin with ``#``.
    labelled: bool = False


def open_bytes(path: Path) -> IO[bytes]:
    """The file, unpacked if it is gzip, bzip2 or xz."""
    with path.open("rb") as file:
        head = file.read(10)
    opener = next((unpack for mark, unpack in _PACKED.items() if re.match(mark, head)), open)
    return opener(path, "rb")  # type: ignore[no-any-return]


def open_text(path: Path, encoding: str) -> IO[str]:
    """Open as text. Bytes that do not decode are replaced: that can spoil a name, not a number."""
    return io.TextIOWrapper(open_bytes(path), encoding=encoding, errors="replace")


def encodings(head: bytes) -> list[str]:
    """What a file that begins with ``head`` may be written in, the likeliest first."""
    for mark, name in _MARKS:
        if head.startswith(mark):
            return [name]
    if head.count(0) > len(head) / 8:
        return ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]

    def decodes(name: str) -> bool:
        try:
            codecs.getincrementaldecoder(name)().decode(head)
        except UnicodeDecodeError:
            return False
        return True

    if decodes("utf-8"):
        return ["utf-8"]
    likeliest = ["gb18030"] * decodes("gb2312")
    return [*dict.fromkeys([*likeliest, *filter(decodes, _LEGACY), "utf-8"])]


def _fields(line: str, separator: str) -> list[str]:
    if separator == _WHITESPACE:
        line, separator = " ".join(line.split()), " "
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [cell.strip() for cell in cells]


def _geoeas(lines: Sequence[str]) -> Dialect | None:
    """GSLIB's format: a title, the number of variables, a line for each, and then the rows."""
    words = lines[1].split() if len(lines) > 3 else []
    count = int(words[0]) if words and words[0].isascii() and words[0].isdigit() else 0
    names = [line.strip() for line in lines[2 : 2 + count]]
    rows = [line for line in lines[2 + count :] if line.strip()]
    if not (count and rows) or any(not name or looks_like_data(name.split()[0]) for name in names):
        return None
    separator = "," if len(rows[0].split(",")) == count > 1 else _WHITESPACE
    cells = _fields(rows[0], separator)
    return Dialect(separator, 2 + count, names) if len(cells) == count else None


def _sniff(lines: list[str]) -> Dialect | None:
    """Take the first separator that splits the header and the rows below it alike."""
    if dialect := _geoeas(lines):
        return dialect
    lines = lines[:200]
    hint = re.fullmatch(r"sep=(.)\r?\n", lines[0]) if lines else None
    headless = None
    # Commas come late, because they may be decimal marks between other separators.
    for separator in [hint[1]] if hint else ("\t", ";", "|", ",", _WHITESPACE, _NONE):
        rows = {i: _fields(line, separator) for i, line in enumerate(lines) if i or not hint}
        header = find_header(rows, 1 if separator == _NONE else 2)
        if header and any(header[1]):
            return Dialect(separator, *header)
        # "1,5 2,5" splits on commas too, but not into numbers alone.
        if header and not headless and not any(" " in cell for cell in rows[header[0]]):
            headless = Dialect(separator, *header)
            if separator != "," or " " not in lines[header[0]].strip():
                break
    return headless


def _line(file: IO[str], path: Path) -> str:
    if len(line := file.readline(_LONGEST_LINE)) == _LONGEST_LINE:
        raise ValueError(f"{path} has a line of over {len(line):,} letters; is it a table?")
    return line


def text_source(path: Path, encoding: str, decimal: str | None) -> Source:
    """The file's columns, with rows numbered by their line."""
    with open_text(path, encoding) as file:
        lines: list[str] = []
        while len(lines) < _HEAD and (line := _line(file, path)):
            lines.append(line)
    sniffed = _sniff(lines)
    if sniffed is None:
        raise ValueError(
            f"{path} needs a header line that names its columns, with rows of numbers below it"
        )
    rows = [row for line in lines[sniffed.skip :] if (row := _fields(line, sniffed.separator))]
    numbered = sum(looks_like_data(row[0]) for row in rows)
    dialect = sniffed._replace(labelled=2 * numbered <= sum(row[0][:1] != "#" for row in rows))
    cells = [cell for row in rows for cell in row]
    head = Source(dialect.names, lambda _: iter(()), "line").with_marks(cells, decimal)
    return head._replace(chunks=lambda _: _chunks(path, encoding, dialect, head.commas))


def _chunks(path: Path, encoding: str, dialect: Dialect, commas: bool) -> Iterator[pd.DataFrame]:
    width, spaced = len(dialect.names), dialect.separator == _WHITESPACE
    with open_text(path, encoding) as file, warnings.catch_warnings():
        warnings.simplefilter("error", pd.errors.ParserWarning)
        for _ in range(dialect.skip):
            file.readline()
        try:
            for cells in pd.read_csv(
                _WithoutComments(file, path, dialect),
                sep=dialect.separator,
                header=None,
                names=range(width + 1),  # a cell in the spare column betrays a split number
                index_col=False,
                dtype=str if commas else None,  # 1.234 may then be a thousand and more
                keep_default_na=False,
                na_values=[""],
                skip_blank_lines=False,
                skipinitialspace=dialect.separator != "\t",
                low_memory=False,
                chunksize=max(2_000_000 // width, 1),
                **_EXACT,
            ):
                cells.index += dialect.skip + 1
                _check_widths(cells, path, spaced)
                yield cells
        except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
            if "Calling read(nbytes) on source failed" in str(error):  # pandas' word for Ctrl-C
                raise KeyboardInterrupt from None
            raise ValueError(f"{path} has rows that do not match its header: {error}") from None


class _WithoutComments(io.TextIOBase):
    """Blanks the lines that begin with ``#``, and the separators that trail a line."""

    def __init__(self, file: IO[str], path: Path, dialect: Dialect) -> None:
        self._file, self._path, self._dialect, self._size = file, path, dialect, 0

    def _kept(self, line: re.Match[str]) -> str:
        row = _fields(line[0], self._dialect.separator) if self._dialect.labelled else []
        whole = len(self._dialect.names) - 1 <= len(row) > 0
        return line[0] if whole and is_marked_row(row) else ""

    def read(self, size: int | None = -1) -> str:
        text = self._file.read(size or -1) + _line(self._file, self._path)
        self._size += len(text)  # a packed file does not tell its size
        limits.refuse_size(self._path, self._size, limits.MOST_BYTES)
        if "#" in text:
            text = re.sub(r"(?m)^[ \t]*#(?![A-Z/0]{3,}|\d).*", self._kept, text)
        if any(f"{mark}{mark}\n" in text for mark in ",;\t|"):
            text = "\n".join(line.rstrip(",;\t|") for line in text.split("\n"))
        return text.rstrip("\x1a")  # DOS marked the end of a file so


def _check_widths(cells: pd.DataFrame, path: Path, spaced: bool) -> None:
    spare = cells.iloc[:, -1].dropna().astype(str).str.strip()
    if len(long := spare.index[spare != ""]):
        raise ValueError(
            f"line {long[0]} of {path} has more cells than the header; if numbers have commas in "
            "them, quote them or separate the columns with semicolons"
        )
    if spaced and len(short := cells.index[cells.iloc[:, -2].isna() & cells.iloc[:, 0].notna()]):
        raise ValueError(
            f"line {short[0]} of {path} has fewer cells than the header, and between spaces there "
            "is no telling which is missing; write NA in its place"
        )
