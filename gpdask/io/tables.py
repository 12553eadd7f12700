"""Named columns from a table in any of the formats, which is told by its content."""

import re
import unicodedata
import zlib
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from gpdask.inputs.columns import axis_role, bare_name
from gpdask.io import formats
from gpdask.io.cells import Column, Source
from gpdask.io.text import encodings, open_bytes, text_source
from gpdask.notices import logger, warn

_PLACEHOLDERS = (-999, -999.25, -999.9, -999.99, -9999, -9999.9, -99999, -999999, -32767, -32768)
_TOTAL = re.compile(
    r"\s*(((grand|sub) ?)?totals?|sum|mean|average|median|min|max|count|summe|合计|总计|平均):?\s*",
    re.IGNORECASE,
)
_HIGH_PLACEHOLDERS = (999, 999.9, 9999, 9999.9, 99999, 999999, 32767)


def _key(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).replace("\ufeff", "").split()).casefold()


def _positions(names: Sequence[str], name: str) -> list[int]:
    """The columns that ``name`` means: as written, in any case, or without their unit."""
    for form in (str, _key, lambda own: bare_name(_key(own)), lambda own: _key(own).split()[:1]):
        wanted = name if form is str else _key(name)
        if found := [i for i, own in enumerate(names) if form(own) in (wanted, [wanted])]:
            return found
    return []


class Table:
    """A file whose header has been read. ``wanted`` names help to settle its encoding and sheet."""

    def __init__(
        self,
        path: Path,
        wanted: Sequence[str] = (),
        *,
        encoding: str | None = None,
        na: Sequence[str] = (),
        decimal: str | None = None,
        dates: str | None = None,
        sheet: str | None = None,
    ) -> None:
        if decimal not in (None, ".", ",") or dates not in (None, "dmy", "mdy", "ymd"):
            raise ValueError('decimal must be "." or ",", and dates "dmy", "mdy" or "ymd"')
        self.path, self._wanted, self._decimal = path, wanted, decimal
        self._na, self._dates, self._legacy = na, dates, False
        try:
            self.source = self._open(encoding, sheet)
        except (EOFError, zlib.error) as error:
            raise self._damaged(error) from None
        self.names, width = self.source.names, len(self.source.names)
        self._numbered = not any(self.names)
        if self._numbered:
            numbers = [str(number + 1) for number in range(width)]
            self.names = ["x", "y", "z", "value"][:width] if 2 <= width <= 4 else numbers
            logger.info("%s has no header, so its columns are %s", path, ", ".join(self.names))

    def _damaged(self, error: Exception) -> ValueError:
        return ValueError(f"{self.path} is cut short or damaged ({error}); copy it again")

    def _has_wanted(self, source: Source) -> bool:
        return all(_positions(source.names, name) for name in self._wanted)

    def _open(self, encoding: str | None, sheet: str | None) -> Source:
        path = self.path
        if path.is_dir():
            raise ValueError(f"{path} is a folder, not a table")
        with open_bytes(path) as file:
            head = file.read(1 << 16)
        if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            return self._sheet(formats.sheets(path), sheet)
        if head.startswith(b"PAR1"):
            return formats.parquet_source(path)
        if head.startswith((b"\x89HDF", b"CDF\x01", b"CDF\x02", b"II*\0", b"MM\0*")):
            raise ValueError(f"{path} is a raster, not a table; give it to --grid or --mask")
        options = [encoding] if encoding else encodings(head)
        if head.decode(options[0], "ignore").lstrip("\ufeff \t\r\n").startswith("{"):
            return formats.geojson_source(path, encoding, self._wanted)
        formats.refuse_size(path, path.stat().st_size, formats.MOST_BYTES)
        # The code page only matters for the names, so the one that spells them is the right one.
        self._legacy = len(options) > 1
        sources = (text_source(path, option, self._decimal) for option in options)
        first = next(sources)
        return first if self._has_wanted(first) else next(filter(self._has_wanted, sources), first)

    def _sheet(self, sources: dict[str, Source], sheet: str | None) -> Source:
        if sheet is None:
            found = [name for name in sources if self._has_wanted(sources[name])] or list(sources)
        else:
            found = [name for name in sources if _key(name) == _key(sheet)]
        if len(found) != 1:
            raise ValueError(
                f"{self.path} has tables on the sheets {list(sources)}; pick one with --sheet"
                if sources
                else f"no sheet of {self.path} has rows of numbers"
            )
        return sources[found[0]]

    def has(self, name: str) -> bool:
        """Whether there is such a column."""
        return bool(_positions(self.names, name))

    def _position(self, name: str) -> int:
        if self._numbered and name.isdigit() and 0 < int(name) <= len(self.names):
            return int(name) - 1
        found = _positions(self.names, name)
        if len(found) > 1:
            raise ValueError(f"{self.path} has {len(found)} columns called {name!r}; rename one")
        if not found:
            garbled = "; if those look garbled, pass --encoding" * self._legacy
            raise ValueError(
                f"{self.path} has no column {name!r}; it has "
                f"{', '.join(filter(None, self.names))}{garbled}"
            )
        return found[0]

    def coordinates(self, taken: Sequence[str]) -> list[str]:
        """The columns with the usual names for x and y, and z if there is one called that."""
        if self.source.coordinates:
            return list(self.source.coordinates)
        used = [self._position(name) for name in taken]
        free = [name for at, name in enumerate(self.names) if at not in used]
        x, y = ([name for name in free if axis_role(name) == role] for role in (0, 1))
        if len(x) != 1 or len(y) != 1:
            raise ValueError(
                f"cannot tell which columns of {self.path} are the coordinates; pass --coords "
                f"with some of {', '.join(filter(None, self.names))}"
            )
        return [*x, *y, *(name for name in free if bare_name(name) == "z")]

    def read(self, names: Sequence[str]) -> pd.DataFrame:
        """The columns as floats or dates, indexed by their line or row in the file."""
        source, positions = self.source, [self._position(name) for name in names]
        if len(set(positions)) < len(positions):
            raise ValueError(f"{list(names)} name one column twice; give each column one role")
        where = f"{source.unit} {{}} of {self.path}"
        columns = [
            Column(name, where, self._na, self._decimal, source.commas, self._dates)
            for name in names
        ]
        count = 0
        try:
            for cells in source.chunks(positions):
                formats.refuse_length(self.path, count := count + len(cells))
                cells = _without_blanks(cells, positions[0]) if source.unit != "feature" else cells
                cells = self._without_totals(cells)
                for column, at in zip(columns, positions):
                    column.add(cells[at])
        except (EOFError, zlib.error) as error:
            raise self._damaged(error) from None
        table = pd.DataFrame({column.name: column.finish() for column in columns}, copy=False)
        for name in names:
            _doubt_placeholders(table[name])
        numbers = table.select_dtypes(float)
        sums, last = numbers.iloc[:-1].sum(), numbers.iloc[-1:].sum()
        if len(table) > 4 and (np.isclose(sums, last, 1e-6, 0) & (last != 0)).sum() > 1:
            warn(f"{where.replace('{}', str(table.index[-1]), 1)} looks like a total; delete it")
        return table

    def _without_totals(self, cells: pd.DataFrame) -> pd.DataFrame:
        """Summaries below a table would otherwise be stations far from all the others."""
        if self.source.unit == "feature" or 0 not in cells:
            return cells
        labels = cells.iloc[-8:, :2].astype("string").fillna("")
        rows = [row for row, *own in labels.itertuples() if any(map(_TOTAL.fullmatch, own))]
        # A column of such words, as in a table of statistics, is data.
        if not rows or len(rows) == len(labels) or rows != list(labels.index[-len(rows) :]):
            return cells
        warn(f"{self.source.unit} {rows[0]} of {self.path} begins a summary, which is left out")
        return cells.drop(rows)


def _without_blanks(cells: pd.DataFrame, probe: int) -> pd.DataFrame:
    unsure = cells[cells[probe].isna()].astype("string").fillna("")
    return (
        cells.drop(unsure.index[(unsure.map(str.strip) == "").all(axis=1)])
        if len(unsure)
        else cells
    )


def _doubt_placeholders(column: pd.Series) -> None:
    if column.dtype.kind != "f":
        return
    low, high = column.min(), column.max()
    rest = abs(column[column < high]).max()
    for value, likely in (
        (low, low in _PLACEHOLDERS or low <= -1e20),
        (high, (high in _HIGH_PLACEHOLDERS or high >= 1e20) and high > 3 * rest),
    ):
        if likely and (abs(value) < 1e20 or abs(value) > 1e6 * np.nanmedian(abs(column))):
            shown = repr(float(value)).removesuffix(".0")
            warn(f"column {column.name!r} holds {shown}; if that means missing, pass --na={shown}")


def read_table(
    path: str | Path,
    columns: Sequence[str],
    *,
    na: Sequence[str | float] = (),
    decimal: str | None = None,
    dates: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Columns of numbers or dates from a table as people save them.

    The file may be delimited text (gzipped or not), GSLIB, a spreadsheet, Parquet or GeoJSON
    points. Whatever it leaves open is an error that names the keyword, spelled as a flag.

    Parameters
    ----------
    path : str or Path
    columns : list of str
        Matched in any case, and with or without a unit in brackets.
    na : list, optional
        Further markers of missing values, such as -9999.
    decimal : {".", ","}, optional
    dates : {"dmy", "mdy", "ymd"}, optional
        The order in dates such as 01/02/2024.
    encoding, sheet : str, optional

    Returns
    -------
    pandas.DataFrame
        Indexed by the line or row in the file, with NaN where a value is missing.
    """
    names = [columns] if isinstance(columns, str) else list(columns)
    markers = [str(marker) for marker in np.ravel(np.array(na, dtype=object))]
    keywords = {"decimal": decimal, "dates": dates, "encoding": encoding, "sheet": sheet}
    return Table(Path(path), names, na=markers, **keywords).read(names)
