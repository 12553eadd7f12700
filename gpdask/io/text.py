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
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import IO, Any, NamedTuple

import pandas as pd

from gpdask.frame.names import axis_role
from gpdask.io import limits
from gpdask.io.cells import Part, Source, looks_like_data
from gpdask.io.header import find_header, is_marked_row
from gpdask.notices import warn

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
_REMARK = re.compile(r"(?m)^[ \t]*/.*")
_SECTION = re.compile(
    r"(?im)^[ \t]*(line|tie|trend|base|test|random|special)[ \t]+([a-z]{0,2}\d[\w.:-]*)[ \t]*$"
)
_PACKED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, rb"BZh\d1AY": bz2.open, b"\xfd7zXZ": lzma.open}


class Dialect(NamedTuple):
    """How to read a file."""

    separator: str
    #: Lines before the first row.
    skip: int
    names: list[str]
    #: Whether the first column holds names, which may begin with ``#``.
    labelled: bool = False
    #: Whether remarks begin with a slash, and rows such as ``Line 10`` begin its sections.
    geosoft: bool = False
    #: Whether the section of each row is added to it, as a last column.
    sectioned: bool = False


def _unpacker(file: IO[bytes]) -> Any:
    head = file.read(10)
    file.seek(0)
    return next((unpack for mark, unpack in _PACKED.items() if re.match(mark, head)), None)


@contextmanager
def open_bytes(path: Any) -> Iterator[IO[bytes]]:
    """A `Path`, `Location` or `SharedInput`, unpacked if it is gzip, bzip2 or xz."""
    with path.open("rb") as file, (_unpacker(file) or nullcontext)(file) as unpacked:
        yield unpacked


def _decoded(file: IO[bytes], encoding: str) -> IO[str]:
    """Bytes that do not decode are replaced: that can spoil a name, not a number."""
    return io.TextIOWrapper(file, encoding=encoding, errors="replace")


@contextmanager
def open_text(path: Any, encoding: str) -> Iterator[IO[str]]:
    """As `open_bytes`, but decoded."""
    with open_bytes(path) as file, _decoded(file, encoding) as text:
        yield text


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


def _geosoft(lines: list[str]) -> Dialect | None:
    """Geosoft's XYZ: remarks and names after a slash, and a row before each line of the survey."""
    marked = [bool(_REMARK.match(line) or _SECTION.match(line)) for line in lines]
    first = next((i for i, line in enumerate(lines) if line.strip() and not marked[i]), 0)
    if not any(marked[:first]):
        return None
    rows = [line for line, mark in zip(lines[first:], marked[first:]) if not mark]
    if (dialect := _delimited(rows)) is None or dialect.skip:
        return None
    remarks = [line.strip().lstrip("/") for line in lines[:first] if _REMARK.match(line)]
    headers = [
        row
        for remark in remarks[::-1]
        for row in (_fields(remark, dialect.separator), remark.split())
        if len(row) == len(dialect.names)
        and all(re.search(r"\w", name) and not looks_like_data(name) for name in row)
    ]
    names = max(headers, key=lambda row: any(map(axis_role, row)), default=dialect.names)
    sectioned = any(names) and any(map(_SECTION.match, lines[:first]))
    sectioned &= "line" not in map(str.lower, names)
    return Dialect(dialect.separator, 0, names + ["line"] * sectioned, False, True, sectioned)


def _sniff(lines: list[str]) -> Dialect | None:
    return _geosoft(lines) or _geoeas(lines) or _delimited(lines)


def _delimited(lines: list[str]) -> Dialect | None:
    """Take the first separator that splits the header and the rows below it alike."""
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


def _line(file: IO[str], path: Any) -> str:
    if len(line := file.readline(_LONGEST_LINE)) == _LONGEST_LINE:
        raise ValueError(f"{path} has a line of over {len(line):,} letters; is it a table?")
    return line


def text_source(path: Any, encoding: str, decimal: str | None) -> Source:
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
    if sniffed.geosoft:
        lines = [line for line in lines if not (_REMARK.match(line) or _SECTION.match(line))]
    rows = [row for line in lines[sniffed.skip :] if (row := _fields(line, sniffed.separator))]
    numbered = sum(looks_like_data(row[0]) for row in rows)
    dialect = sniffed._replace(labelled=2 * numbered <= sum(row[0][:1] != "#" for row in rows))
    cells = [cell for row in rows for cell in row]
    head = Source(dialect.names, lambda _: iter(()), "line").with_marks(cells, decimal)
    form = _TextFormat(encoding, dialect, head.commas)
    # In UTF-16 and UTF-32 the byte that ends a line can be part of another letter.
    plain = not codecs.lookup(encoding).name.startswith(("utf-16", "utf-32", "iso2022"))
    split = partial(_split, form) if plain and not dialect.sectioned else None
    head = head._replace(classes=("line",) * dialect.sectioned)
    return head._replace(chunks=lambda _: _whole(form, path), split=split)


class _TextFormat(NamedTuple):
    encoding: str
    dialect: Dialect
    commas: bool


def _whole(form: _TextFormat, path: Any) -> Iterator[pd.DataFrame]:
    with open_text(path, form.encoding) as file:
        yield from _chunks(file, path, form, 0)


def _part(
    form: _TextFormat, start: int, size: int, before: int, path: Any, _: Sequence[int]
) -> Iterator[pd.DataFrame]:
    with open_bytes(path) as file:
        file.seek(start)
        data = io.BytesIO(file.read(size))
    yield from _chunks(_decoded(data, form.encoding), path, form, before)


def _split(form: _TextFormat, path: Any) -> list[Part]:
    """Cut the file at the ends of lines, and not within quotes."""
    parts, start, size, before, lines, quotes = list[Part](), 0, 0, 0, 0, 0
    step = min(limits.PARTITION_ROWS, limits.PARTITION_BYTES) // 4
    with open_bytes(path) as file:
        packed = not isinstance(file, io.BufferedReader)
        while block := file.read(step) + file.readline(_LONGEST_LINE):
            quotes += block.count(b'"')
            lines += block.count(b"\n") or block.count(b"\r")
            size += len(block)
            full = lines >= limits.PARTITION_ROWS or size >= limits.PARTITION_BYTES
            # A quote may also stand alone, for seconds or inches, so its end is not sought far.
            for _ in range(min(1000, limits.PARTITION_ROWS // 2) if full else 0):
                if not quotes % 2 or not (more := file.readline(_LONGEST_LINE)):
                    break
                block, quotes, size = more, quotes + more.count(b'"'), size + len(more)
                lines += more.endswith(b"\n")
            if full and block.endswith(b"\n") and before + lines > form.dialect.skip:
                read = partial(_part, form, start, size, before)
                parts.append(Part(before + 1, before + lines, read))
                start, size, before, lines, quotes = start + size, 0, before + lines, 0, 0
            unended = not block.endswith((b"\n", b"\r"))
    if size:
        read = partial(_part, form, start, size, before)
        parts.append(Part(before + 1, before + lines + unended, read))
    if packed and len(parts) > 8:
        warn(f"each partition unpacks {path} from its start, which is slow; unpack it first")
    return parts


def _chunks(file: IO[str], path: Any, form: _TextFormat, before: int) -> Iterator[pd.DataFrame]:
    """The cells of a text that begins after ``before`` lines of the file."""
    _, dialect, commas = form
    width, spaced = len(dialect.names), dialect.separator == _WHITESPACE
    # Unlike catch_warnings, a lasting filter for this module alone is safe among threads.
    warnings.filterwarnings("error", category=pd.errors.ParserWarning, module=__name__)
    for _ in range(dialect.skip - before):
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
            cells.index += max(dialect.skip, before) + 1
            _check_widths(cells, path, spaced)
            yield cells
    except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
        if "Calling read(nbytes) on source failed" in str(error):  # pandas' word for Ctrl-C
            raise KeyboardInterrupt from None
        raise ValueError(f"{path} has rows that do not match its header: {error}") from None


class _WithoutComments(io.TextIOBase):
    """Blanks the lines that begin with ``#``, and the separators that trail a line."""

    def __init__(self, file: IO[str], path: Any, dialect: Dialect) -> None:
        self._file, self._path, self._dialect, self._size = file, path, dialect, 0
        self._section = ""

    def _with_sections(self, text: str) -> str:
        """``text`` with each row's line after it, as Geosoft spells it: L10, or T20 for a tie."""
        separator = " " if self._dialect.separator == _WHITESPACE else self._dialect.separator
        pieces = _SECTION.split(text)
        names = [self._section, *(k[0].upper() + n for k, n in zip(pieces[1::3], pieces[2::3]))]
        self._section = names[-1]
        return "".join(
            re.sub(r"(?m)(?<=\S)[ \t]*$", separator + name, rows)
            for name, rows in zip(names, pieces[::3])
        )

    def _kept(self, line: re.Match[str]) -> str:
        row = _fields(line[0], self._dialect.separator) if self._dialect.labelled else []
        whole = len(self._dialect.names) - 1 <= len(row) > 0
        return line[0] if whole and is_marked_row(row) else ""

    def read(self, size: int | None = -1) -> str:
        text = self._file.read(size or -1) + _line(self._file, self._path)
        self._size += len(text)  # a packed file does not tell its size
        limits.refuse_size(self._path, self._size, limits.MOST_BYTES)
        if self._dialect.geosoft:
            text = _REMARK.sub("", text.rstrip("\x1a"))
            text = self._with_sections(text) if self._dialect.sectioned else _SECTION.sub("", text)
        if "#" in text:
            text = re.sub(r"(?m)^[ \t]*#(?![A-Z/0]{3,}|\d).*", self._kept, text)
        if any(f"{mark}{mark}\n" in text for mark in ",;\t|"):
            text = "\n".join(line.rstrip(",;\t|") for line in text.split("\n"))
        return text.rstrip("\x1a")  # DOS marked the end of a file so


def _check_widths(cells: pd.DataFrame, path: Any, spaced: bool) -> None:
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
