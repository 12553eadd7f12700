"""Named columns from a table in any of the formats, which is recognised by its content."""

import lzma
import re
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gpdask.frame.axes import Axis, find_plane
from gpdask.frame.labelled import UNITS
from gpdask.frame.names import split_unit, stem
from gpdask.io import clouds, formats, limits, plausibility, rasters, stations, vectors
from gpdask.io.archives import RASTERS, TABLES, VECTORS, Unpacked, damaged
from gpdask.io.cells import ClassColumn, NumberColumn, Source
from gpdask.io.names import listed, name_key, namesakes, positions, rejoined
from gpdask.io.text import encodings, open_bytes, text_source
from gpdask.notices import brief, logger, warn
from gpdask.storage.location import locate

_TOTAL = re.compile(
    r"\s*(((grand|sub) ?)?totals?|sum|mean|average|median|min|max|count|summe|合计|总计|平均):?\s*",
    re.IGNORECASE,
)


class Table:
    """A file whose header has been read.

    The ``wanted`` column names help to choose its encoding and sheet. If they are x and y, a
    geometry in degrees takes those names too, unless ``keep_axis_names`` is set.
    """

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
        layer: str | None = None,
        keep_axis_names: bool = False,
    ) -> None:
        if decimal not in (None, ".", ",") or dates not in (None, "dmy", "mdy", "ymd"):
            raise ValueError('decimal must be "." or ",", and dates "dmy", "mdy" or "ymd"')
        path, part = rasters.split_variable(str(path))
        self._file = Unpacked(vectors.main_file(path), layer or part, (*TABLES, *VECTORS, *RASTERS))
        self.path, self._wanted, self._decimal = self._file.shown, wanted, decimal
        self._na, self._dates, self._legacy = na, dates, False
        with self._reading() as file:
            self.source = self._open(file, encoding, sheet, () if keep_axis_names else wanted)
        self.names, width = self.source.names, len(self.source.names)
        self._numbered = not any(self.names)
        if self._numbered:
            numbers = [str(number + 1) for number in range(width)]
            self.names = ["x", "y", "z", "value"][:width] if 2 <= width <= 4 else numbers
            logger.info("%s has no header, so its columns are %s", path, ", ".join(self.names))

    @contextmanager
    def _reading(self) -> Iterator[Path]:
        with self._file.naming() as file:
            try:
                yield file
            except (EOFError, zlib.error, lzma.LZMAError) as error:
                raise damaged(file, error) from None

    def _has_wanted(self, source: Source) -> bool:
        return all(positions(source.names, name) for name in rejoined(source.names, self._wanted))

    def _open(
        self, path: Path, encoding: str | None, sheet: str | None, axes: Sequence[str]
    ) -> Source:
        layer = self._file.layer
        if path.is_dir():
            if not locate(path).is_store():
                raise ValueError(f"{path} is a folder, not a table")
            return stations.array_source(path)
        with open_bytes(path) as file:
            head = file.read(1 << 16)
        if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            return self._sheet(formats.sheets(path), sheet or layer)
        plain = formats.parquet_source(path) if head.startswith(b"PAR1") else None
        if (features := vectors.read_layer(path, head, layer, encoding)) is not None:
            return vectors.layer_source(path, features, axes)
        if plain is not None:
            return plain
        if head.startswith(b"LASF"):
            return clouds.las_source(path)
        if rasters.is_raster_file(head):
            return stations.array_source(path)
        options = [encoding] if encoding else encodings(head)
        if head.decode(options[0], "ignore").lstrip("\ufeff \t\r\n").startswith("{"):
            return vectors.geojson_source(path, encoding, axes)
        limits.refuse_size(path, path.stat().st_size, limits.MOST_BYTES)
        # The code page only matters for the names, so the one that spells them is the right one.
        self._legacy = len(options) > 1
        sources = (text_source(path, option, self._decimal) for option in options)
        first = next(sources)
        return first if self._has_wanted(first) else next(filter(self._has_wanted, sources), first)

    def _sheet(self, sources: dict[str, Source], sheet: str | None) -> Source:
        if sheet is None:
            matches = [name for name in sources if self._has_wanted(sources[name])] or list(sources)
        else:
            matches = [name for name in sources if name_key(name) == name_key(sheet)]
        if len(matches) != 1:
            raise ValueError(
                f"{self.path} has tables on the sheets {list(sources)}; pick one with --sheet"
                if sources
                else f"no sheet of {self.path} has rows of numbers"
            )
        return sources[matches[0]]

    def has(self, name: str) -> bool:
        """Whether there is such a column."""
        return bool(positions(self.names, name))

    def _position(self, name: str) -> int:
        matches = positions(self.names, name)
        if (
            (self._numbered or not matches)
            and name.isdecimal()
            and 0 < int(name) <= len(self.names)
        ):
            return int(name) - 1
        alike = [self.names[at] for at in matches] or namesakes(self.names, name)
        if len(matches) > 1 and len(set(map(name_key, alike))) == 1:
            raise ValueError(
                f"{self.path} has {len(matches)} columns called {name!r}; rename one, or give its "
                f"number: {' or '.join(str(at + 1) for at in matches)}"
            )
        if len(alike) > 1:
            raise ValueError(
                f"{name!r} could mean the columns {listed(alike)} of {self.path}; give a whole name"
            )
        if not matches:
            garbled = "; if those look garbled, pass --encoding" * self._legacy
            raise ValueError(
                f"{self.path} has no column {brief(name)!r}; it has {listed(self.names)}{garbled}"
            )
        return matches[0]

    def resolve(self, words: Sequence[str]) -> list[str]:
        """The column names that a flag's ``words`` mean: split at commas, or given by number."""

        def named(word: str) -> str:
            if self._numbered or self.has(word) or not word.isdecimal():
                return word
            name = self.names[self._position(word)]
            return name if name and len(positions(self.names, name)) == 1 else word

        return [named(word) for word in rejoined(self.names, words)]

    def attrs(self, name: str) -> dict[str, Any]:
        """What the file says of a column besides its name."""
        return dict(self.source.attrs.get(self.names[self._position(name)], {}))

    def coordinates(self, taken: Sequence[str]) -> list[str]:
        """The columns with the usual names for x and y, and z if there is one called that."""
        if self.source.coordinates:
            return list(self.source.coordinates)
        used = [self._position(name) for name in taken]
        free = [name for at, name in enumerate(self.names) if at not in used]
        if (plane := find_plane([Axis.named(name) for name in free])) is None:
            raise ValueError(
                f"cannot tell which columns of {self.path} are the coordinates; pass --coords "
                f"with some of {listed(self.names)}"
            )
        return [*(free[at] for at in plane), *(name for name in free if stem(name) == "z")]

    def fields(self, value: str, others: Sequence[str]) -> Any:
        """A variable on (rows, fields), if it has many values for each row of ``others``."""
        if self.source.arrays is None:
            return None
        first, *rest = (self.names[self._position(name)] for name in (value, *others))
        return stations.fields_of(self.source.arrays, first, rest)

    def read(
        self, names: Sequence[str], classes: Sequence[str] = (), either: Sequence[str] = ()
    ) -> pd.DataFrame:
        """The columns as floats or dates, indexed by their line or row in the file.

        Those in ``classes`` are categorical, and so are those in ``either`` that hold only words.
        """
        source, at = self.source, {name: self._position(name) for name in names}
        if len(set(at.values())) < len(names):
            raise ValueError(f"{list(names)} name one column twice; give each column one role")
        where, typed = f"{source.unit} {{}} of {self.path}", source.unit in ("line", "row")
        columns: dict[str, NumberColumn | ClassColumn] = {}
        count = 0
        with self._reading():
            for cells in source.chunks(list(at.values())):
                limits.refuse_length(self.path, count := count + len(cells))
                if typed:
                    cells = self._without_totals(_without_blanks(cells, at[names[0]]))
                columns = columns or {
                    name: ClassColumn(name, self._na)
                    if name in classes
                    or (name in either and self._has_classes(name, cells[position]))
                    else NumberColumn(name, where, self._na, self._decimal, source, self._dates)
                    for name, position in at.items()
                }
                for name, column in columns.items():
                    column.add(cells[at[name]])
        table = pd.DataFrame(
            {name: column.finish() for name, column in columns.items()}, copy=False
        )
        for name in names:
            plausibility.warn_of_placeholders(table[name])
        if typed and plausibility.is_total(table):
            warn(f"{where.replace('{}', str(table.index[-1]), 1)} looks like a total; delete it")
        if (
            self._numbered
            and len(self.names) > 2
            and "x" in at
            and plausibility.is_row_number(table["x"])
        ):
            warn(
                f"the first column of {self.path} is taken for x, but looks like a row number; "
                "give the columns by number, such as --coords 2,3 --value 4"
            )
        return self._labelled(table, {name: self.names[at[name]] for name in names})

    def _has_classes(self, name: str, cells: pd.Series) -> bool:
        return "flag_values" in self.attrs(name) or ClassColumn.suit(cells)

    def _labelled(self, table: pd.DataFrame, columns: dict[str, str]) -> pd.DataFrame:
        """``table`` with the reference system in its attrs, and the units that its names lack."""
        units = {}
        for name, heading in columns.items():
            axis = Axis.named(heading, self.source.attrs.get(heading))
            if table[name].dtype.kind != "f" or axis.unit in (None, split_unit(name)[1]):
                continue
            units[name] = axis.unit.name  # type: ignore[union-attr]
            if axis.unit and axis.unit.size < 0:  # "Longitude" counts east, unlike its "(°W)"
                table[name] *= axis.refined_by(table[name].to_numpy()).unit.size  # type: ignore[union-attr]
                units[name] = "degrees_east" if axis.role == "x" else "degrees_north"
        if units:
            table.attrs[UNITS] = units
        if self.source.system and set(self.source.coordinates) <= set(columns.values()):
            table.attrs["crs"] = self.source.system.code
        return table

    def _without_totals(self, cells: pd.DataFrame) -> pd.DataFrame:
        """Drop summary rows at the foot, which would be stations far from all the others."""
        if 0 not in cells:
            return cells
        labels = cells.iloc[-8:, :2].astype("string").fillna("")
        rows = [row for row, *texts in labels.itertuples() if any(map(_TOTAL.fullmatch, texts))]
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


def read_table(
    path: str | Path,
    columns: Sequence[str],
    *,
    na: Sequence[str | float] = (),
    decimal: str | None = None,
    dates: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    layer: str | None = None,
    categorical: Sequence[str] = (),
) -> pd.DataFrame:
    """Columns of numbers or dates from a table as people save them.

    The file may be delimited text, GSLIB, a spreadsheet, Parquet, NetCDF, LAS, LAZ, or points in
    GeoJSON, GeoPackage or Shapefile, and may be zipped. Whatever it leaves open is an error that
    names the keyword, spelled as a flag.

    Parameters
    ----------
    path : str or Path
    columns : list of str
        Matched in any case, and with or without a unit. A geometry is ``x`` and ``y``, or
        ``lon`` and ``lat`` in degrees.
    na : list, optional
        Further markers of missing values, such as -9999.
    decimal : {".", ","}, optional
    dates : {"dmy", "mdy", "ymd"}, optional
        The order in dates such as 01/02/2024.
    encoding, sheet : str, optional
    layer : str, optional
        One of several in a GeoPackage, or one of several files in an archive.
    categorical : list of str, optional
        The columns that hold classes.

    Returns
    -------
    pandas.DataFrame
        Indexed by the line or row in the file, with NaN where a value is missing. Its ``attrs``
        hold the ``crs`` of a geometry, where the estimators find it.
    """
    names = [columns] if isinstance(columns, str) else list(columns)
    markers = [str(marker) for marker in np.ravel(np.array(na, dtype=object))]
    classes = [categorical] if isinstance(categorical, str) else list(categorical)
    names += [name for name in classes if name not in names]
    keywords: dict[str, Any] = {"decimal": decimal, "dates": dates, "encoding": encoding}
    table = Table(Path(path), names, na=markers, sheet=sheet, layer=layer, **keywords)
    return table.read(names, classes)
