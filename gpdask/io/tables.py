"""Named columns from a table in any of the formats, in one file or in many."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from typing import Any

import numpy as np
import pandas as pd

from gpdask.frame.axes import Axis, find_plane
from gpdask.frame.names import default_axes, stem
from gpdask.io import limits, partitioned, plausibility, stations
from gpdask.io.columns import ColumnLabels, ColumnReader, as_kinds, limit_columns
from gpdask.io.folders import Member, members
from gpdask.io.names import listed, name_key, namesakes, positions, rejoined
from gpdask.io.sources import Choices, TableFile
from gpdask.notices import DeferredNotes, brief, deferring_to, logger, warn
from gpdask.storage.locate import locate

#: The first rows of a lazy table, which are checked at once and decide the columns' types.
_SAMPLE = 20_000


def _open_member(member: Member, choices: Choices) -> TableFile | None:
    """One of several files, or None for a header with no rows, as an empty partition leaves."""
    try:
        return TableFile(member.place, choices)
    except ValueError:
        head = member.place.read(0, 4096) or b""
        if len(head) < 4096 and head.isascii() and len(head.strip().splitlines()) < 2:
            return None
        raise


def _point_classes(given: Any) -> list[int]:
    codes = np.ravel(() if given is None else given)
    if codes.size and (codes.dtype.kind not in "iuf" or not np.isin(codes, range(256)).all()):
        raise ValueError(f"point_class takes numbers from 0 to 255, such as 2, not {given!r}")
    return [int(code) for code in codes]


class Table:
    """A file, or a folder or a pattern of files, whose headers have been read.

    The ``wanted`` column names help to choose its encoding and sheet. If they are x and y, a
    geometry in degrees takes those names too, unless ``keep_axis_names`` is set.
    """

    def __init__(
        self,
        path: Any,
        wanted: Sequence[str] = (),
        *,
        encoding: str | None = None,
        na: Sequence[str] = (),
        decimal: str | None = None,
        dates: str | None = None,
        sheet: str | None = None,
        layer: str | None = None,
        point_class: Any = None,
        keep_axis_names: bool = False,
    ) -> None:
        if decimal not in (None, ".", ",") or dates not in (None, "dmy", "mdy", "ymd"):
            raise ValueError('decimal must be "." or ",", and dates "dmy", "mdy" or "ymd"')
        place, part = locate(path).split_part()
        axes = () if keep_axis_names else wanted
        classes = _point_classes(point_class)
        choices = Choices(wanted, axes, encoding, decimal, sheet, layer or part, na, classes)
        self._parsing = na, decimal, dates
        #: The columns that may hold limits such as ``<5``, unless they are read lazily.
        self.censored: Sequence[str] = ()
        if len(found := members(place)) == 1:
            files: list[TableFile | None] = [TableFile(found[0].place, choices)]
        else:
            with ThreadPoolExecutor(1 if place.local else 16) as pool:  # a request is mostly a wait
                files = list(pool.map(_open_member, found, [choices] * len(found)))
        self._members = [(file, m.constants) for file, m in zip(files, found) if file is not None]
        if not self._members:
            raise ValueError(f"no file of {place} has any rows")
        # A file with no rows may not know the types or the system of its columns.
        self._members = [m for m in self._members if m[0].source.length != 0] or self._members[:1]
        first, constants = self._members[0]
        self.path = first.shown if found[0].place is place else place
        self.source, self._legacy = first.source, first.legacy
        if classes and self.source.unit != "point":
            raise ValueError(f"{place} is no LAS or LAZ file; drop --point-class (point_class=)")
        self.names, width = list(self.source.names), len(self.source.names)
        self._numbered, self._chosen = not any(self.names), False
        if self._numbered:
            numbers = [str(number + 1) for number in range(width)]
            self.names = ["x", "y", "z", "value"][:width] if 2 <= width <= 4 else numbers
            logger.info("%s has no header, so its columns are %s", place, ", ".join(self.names))
        self.names += [name for name in constants if name not in self.names]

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

    def name_axes(self, coords: Sequence[str], taken: Sequence[str]) -> list[str]:
        """Give the usual names to numbered coordinates, as the numbers hold for no other file."""
        usual = list(default_axes(len(coords)))
        if not (self._numbered and coords and all(map(str.isdecimal, coords))) or set(usual) & set(
            taken
        ):
            return list(coords)
        named = {self._position(word): name for word, name in zip(coords, usual)}
        if len(named) < len(coords):
            return list(coords)  # reading it names the fault
        self.names = [
            named.get(at, str(at + 1) if name in usual else name)
            for at, name in enumerate(self.names)
        ]
        self._chosen = True
        return usual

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

    def own_coordinates(self, value: str, coords: Sequence[str], given: bool) -> list[str]:
        """Prepare to read a padded or ragged ``value`` by its own times and levels.

        Returns the ``coords``, with the level of a profile unless they were ``given``.
        """
        if self.source.arrays is None or len(self._members) > 1:
            return list(coords)
        file, (heading, *space) = (
            self._members[0][0],
            (self.names[self._position(name)] for name in (value, *coords)),
        )
        levels = [] if given else stations.levels_of(self.source.arrays, heading, space)
        if tabled := stations.on_shared_times(self.source, heading, space + levels, self.path):
            self.source = file.source = tabled
            file.is_store = False
        return [*coords, *levels]

    def fields(self, value: str, others: Sequence[str]) -> Any:
        """A variable on (rows, fields), if it has many values for each row of ``others``."""
        if self.source.arrays is None:
            return None
        first, *rest = (self.names[self._position(name)] for name in (value, *others))
        return stations.fields_of(self.source.arrays, first, rest)

    def _reader(
        self, member: int, names: Sequence[str], classes: Sequence[str], either: Sequence[str]
    ) -> ColumnReader:
        """The reader of one file, in which the columns may come in another order."""
        file, constants = self._members[member]
        at = {name: self._position(name) for name in names}
        if len(set(at.values())) < len(names):
            raise ValueError(f"{list(names)} name one column twice; give each column one role")
        first, source = self._members[0][0], file.source
        columns: dict[str, int | str | None] = {}
        for name, position in at.items():
            heading = self.names[position]
            alike = [i for i, n in enumerate(source.names) if name_key(n) == name_key(heading)]
            if source.names == self.source.names and position < len(source.names):
                columns[name] = position
            elif len(alike) == 1 or heading in constants:
                columns[name] = alike[0] if alike else constants[heading]
            else:
                raise ValueError(
                    f"{file.shown} lacks the column {heading!r} of {first.shown}; it has "
                    f"{listed(source.names) or 'no header'}. Give all the files the same columns"
                )
        ours, its = self.source.system, source.system
        placed = set(self.source.coordinates) & {self.names[position] for position in at.values()}
        if placed and not (ours.agrees(its) if ours and its else ours is its):
            raise ValueError(
                f"{file.shown} is in {its or 'no stated system'}, but {first.shown} in "
                f"{ours or 'none'}; bring the files into one reference system"
            )
        flagged = [name for name in either if "flag_values" in self.attrs(name)]
        flagged += [name for name in names if self.names[at[name]] in self.source.classes]
        return ColumnReader(
            str(file.shown),
            source.header(),
            columns,
            [*classes, *flagged],
            either,
            *self._parsing,
            self.censored,
        )

    def _sized(self, names: Sequence[str]) -> list[TableFile]:
        """The files, each with the length and the parts that it has for these columns."""
        for number, (file, _) in enumerate(self._members):
            if file.is_store:
                wanted = self._reader(number, names, (), ()).positions
                file.source = stations.for_columns(file.source, wanted)
        return [file for file, _ in self._members]

    def is_large(self, names: Sequence[str]) -> bool:
        """Whether the columns can be read by parts, and are long enough to gain by it."""
        files = self._sized(names)
        return all(file.source.split for file in files) and sum(f.bulk() for f in files) > 1

    def _labels(self, table: pd.DataFrame, names: Sequence[str]) -> ColumnLabels:
        headings = {name: self.names[self._position(name)] for name in names}
        numbered = self._numbered and len(self.names) > 2 and not self._chosen
        if numbered and "x" in table and plausibility.is_row_number(table["x"]):
            warn(
                f"the first column of {self.path} is taken for x, but looks like a row number; "
                "give the columns by number, such as --coords 2,3 --value 4"
            )
        source = self.source
        if source.arrays is not None:  # each variable may have a grid mapping of its own
            source = stations.placed_by(source, list(headings.values()))
        return ColumnLabels.of(table, headings, source)

    def read(
        self, names: Sequence[str], classes: Sequence[str] = (), either: Sequence[str] = ()
    ) -> pd.DataFrame:
        """The columns as floats or dates, indexed by their line or row, counted across the files.

        Those in ``classes`` are categorical, and so are those in ``either`` that hold only words.
        """
        limits.refuse_length(self.path, sum(file.source.length or 0 for file, _ in self._members))
        tables, last, count = [], 0, 0

        def counted(chunks: Iterator[pd.DataFrame], offset: int) -> Iterator[pd.DataFrame]:
            nonlocal last, count
            for cells in chunks:
                last = offset + cells.index[-1] if len(cells) else last
                limits.refuse_length(self.path, count := count + len(cells))
                yield cells

        for number, (file, _) in enumerate(self._members):
            reader, offset = self._reader(number, names, classes, either), last
            with file.reading():
                file.refuse_size()
                table = reader.read(counted(file.source.chunks(reader.positions), offset))
            tables.append(table.set_axis(table.index + offset) if offset else table)
            classes, either = list(table.select_dtypes("category")), ()
        table = tables[0] if len(tables) == 1 else self._joined(tables, classes)
        marks = {name: table[name].eq(True) for name in table if name not in names}
        return self._labels(table, names).on(table.assign(**marks) if marks else table)

    def _joined(self, tables: Sequence[pd.DataFrame], classes: Sequence[str]) -> pd.DataFrame:
        dates = {n: kind for t in tables[::-1] for n, kind in t.dtypes.items() if kind.kind == "M"}
        parts = [as_kinds(t, dates, str(file.shown)) for t, (file, _) in zip(tables, self._members)]
        return pd.concat(parts).astype(dict.fromkeys(classes, "category"))

    def _first_rows(
        self, names: Sequence[str], classes: Sequence[str], either: Sequence[str]
    ) -> pd.DataFrame:
        """Rows from the first that each column has a value in, so that its type shows."""
        table = pd.DataFrame()
        for number, file in enumerate(self._sized(names)):
            reader = self._reader(number, names, classes, either)
            with file.reading(), closing(file.chunks(reader.positions)) as chunks:
                for cells in chunks:
                    given = cells[reader.positions].notna().all(axis=1).to_numpy()
                    start = int(given.argmax()) if len(cells) else 0
                    # Warnings are left to the partitions, and so are doubts that later rows end.
                    with deferring_to(DeferredNotes()):
                        try:
                            table = reader.read([cells.iloc[start : start + _SAMPLE]])
                        except ValueError:
                            table = reader.read([cells])
                    if len(table.dropna()):
                        return table
            if number > 16:  # a column may well be empty throughout
                break
        return table

    def sample(
        self, names: Sequence[str], classes: Sequence[str] = (), either: Sequence[str] = ()
    ) -> pd.DataFrame:
        """Some of the first rows of what `read` would give."""
        table = self._first_rows(names, classes, either)
        return self._labels(table, names).on(table)

    def read_lazily(
        self, names: Sequence[str], classes: Sequence[str] = (), either: Sequence[str] = ()
    ) -> Any:
        """What `read` would give, as a Dask DataFrame."""
        files, self.censored = self._sized(names), ()
        if not all(file.source.split for file in files):
            logger.info("the format of %s is read whole, and then cut into partitions", self.path)
            return partitioned.from_memory(self.read(names, classes, either))
        sample = self._first_rows(names, classes, either)
        classes = list(sample.select_dtypes("category"))
        readers = [self._reader(number, names, classes, ()) for number in range(len(files))]
        return partitioned.from_files(files, readers, sample, self._labels(sample, names))


def read_table(
    path: Any,
    columns: Sequence[str],
    *,
    na: Sequence[str | float] = (),
    decimal: str | None = None,
    dates: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    layer: str | None = None,
    categorical: Sequence[str] = (),
    point_class: int | Sequence[int] | None = None,
    lazy: bool = False,
    storage_options: dict[str, Any] | None = None,
) -> Any:
    """Columns of numbers or dates from a table as people save them.

    The file may be delimited text, GSLIB, a spreadsheet, Parquet, NetCDF, Zarr, LAS, LAZ, or
    points in GeoParquet, GeoJSON, GeoPackage or Shapefile, and may be zipped. Whatever it leaves
    open is an error that names the keyword, spelled as a flag.

    Parameters
    ----------
    path : str, Path, Zarr store or open file
        A file, a folder of files or a pattern with ``*``, on a disk or at a URL. Folders such as
        ``year=2024/`` give a column.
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
    point_class : int or list of int, optional
        Read only these classes of a LAS or LAZ file, such as 2 for the ground.
    lazy : bool
        Return a Dask DataFrame, in partitions of about a million rows. Workers read and check
        those of Parquet, text and Zarr. Other formats are read here, whole.
    storage_options : dict, optional
        For a URL, as in pandas.

    Returns
    -------
    pandas.DataFrame or dask.dataframe.DataFrame
        Indexed by the line or row in the file, with NaN where a value is missing. Its ``attrs``
        hold the ``crs`` of a geometry, where the estimators find it. Each partition of a lazy
        table has them too. A column ``As`` with limits, such as ``<5``, holds their numbers, and
        the further columns ``As_below`` and ``As_above`` mark them. A lazy table refuses those.
    """
    names = [columns] if isinstance(columns, str) else list(columns)
    markers = [str(marker) for marker in np.ravel(np.array(na, dtype=object))]
    classes = [categorical] if isinstance(categorical, str) else list(categorical)
    names += [name for name in classes if name not in names]
    keywords: dict[str, Any] = {"decimal": decimal, "dates": dates, "encoding": encoding}
    keywords["point_class"] = point_class
    table = Table(
        locate(path, storage_options), names, na=markers, sheet=sheet, layer=layer, **keywords
    )
    if lazy:
        return table.read_lazily(names, classes)
    table.censored = [name for name in names if not set(limit_columns(name).values()) & set(names)]
    read = table.read(names, classes)
    for name in table.censored:
        if (marks := limit_columns(name))["below"] in read:
            given = ", ".join(f"{side}=table[{mark!r}]" for side, mark in marks.items())
            warn(f"column {name!r} holds limits such as <5 as their numbers; pass {given} to fit")
    return read
