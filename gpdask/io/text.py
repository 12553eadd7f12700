"""Work out how a delimited text file is written: its encoding, separator and header line."""

import codecs
import csv
import gzip
import io
import re
from collections import Counter
from pathlib import Path
from typing import IO, NamedTuple

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[-+−]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?")
WHITESPACE = r"\s+"


class Dialect(NamedTuple):
    """How to read a file."""

    encoding: str
    separator: str
    #: Lines before the header.
    skip: int
    names: list[str]
    #: Whether any number in the first rows has a comma in it.
    commas: bool


def _open_bytes(path: Path) -> IO[bytes]:
    with path.open("rb") as file:
        packed = file.read(2) == b"\x1f\x8b"
    return gzip.open(path) if packed else path.open("rb")  # type: ignore[return-value]


def open_text(path: Path, encoding: str) -> IO[str]:
    """The file as text, unpacked if it is gzip.

    Bytes that do not decode can only be in names and remarks, never in a number that then reads
    wrongly, so they are replaced.
    """
    return io.TextIOWrapper(_open_bytes(path), encoding=encoding, errors="replace")


def _encoding(path: Path) -> str:
    with _open_bytes(path) as file:
        head = file.read(4096)
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    if head.startswith((b"PK\x03\x04", b"PAR1", b"\xd0\xcf\x11\xe0", b"\x89HDF", b"CDF\x01")):
        raise ValueError(f"{path} is not a text table; save it as CSV")
    if head.count(0) > len(head) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return "utf-8"


def _fields(line: str, separator: str) -> list[str]:
    if separator == WHITESPACE:
        line, separator = " ".join(line.split()), " "
    return [
        cell.strip()
        for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    ]


def sniff(path: Path, encoding: str | None = None) -> Dialect:
    """Take the first separator that splits the header and the rows below it alike."""
    encoding = encoding or _encoding(path)
    with open_text(path, encoding) as file:
        lines = [line for _, line in zip(range(200), file)]
    # Commas come late, because they may be decimal marks between other separators.
    for separator in ("\t", ";", "|", ",", WHITESPACE, "\0"):
        rows = {i: _fields(line, separator.replace("\0", "\x1f")) for i, line in enumerate(lines)}
        rows = {i: row for i, row in rows.items() if any(row) and not row[0].startswith("#")}
        data = [
            i for i, row in rows.items() if sum(bool(_NUMBER.fullmatch(cell)) for cell in row) >= 1
        ]
        if not data or (max(len(rows[i]) for i in data) < 2 and separator != "\0"):
            continue
        width = Counter(
            max(j + 1 for j, cell in enumerate(rows[i]) if cell) for i in data
        ).most_common(1)[0][0]
        if width < 2 and separator != "\0":
            continue
        full = [
            i
            for i, row in rows.items()
            if sum(map(bool, row)) >= width - (not row[0] and width > 2)
        ]
        if full and not all(_NUMBER.fullmatch(cell) for cell in rows[full[0]] if cell):
            commas = any("," in cell and _NUMBER.fullmatch(cell) for i in data for cell in rows[i])
            return Dialect(
                encoding, separator.replace("\0", "\x1f"), full[0], rows[full[0]], commas
            )
    raise ValueError(
        f"{path} needs a header line that names its columns, with rows of numbers below it"
    )
