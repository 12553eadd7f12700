"""From cells to checked columns: the one path for a whole table and for a partition of one."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpdask.frame.axes import Axis
from gpdask.frame.labelled import UNITS
from gpdask.frame.names import split_unit
from gpdask.io import plausibility
from gpdask.io.cells import ClassColumn, NumberColumn, Source
from gpdask.notices import warn

_TOTAL = re.compile(
    r"\s*(((grand|sub) ?)?totals?|sum|mean|average|median|min|max|count|summe|合计|总计|平均):?\s*",
    re.IGNORECASE,
)


def limit_columns(name: str) -> dict[str, str]:
    """The columns that are True where the column ``name`` is ``below`` or ``above`` a limit."""
    return {side: f"{name}_{side}" for side in ("below", "above")}


class ColumnReader(NamedTuple):
    """Parses the wanted columns of one file. It can be sent to workers."""

    path: str
    #: The file's header, without the means to read it.
    source: Source
    #: For each name, its position in the file, or the text that the file's folder gives all rows.
    columns: Mapping[str, int | str | None]
    #: The names of the classes, and of those that are classes if they hold only words.
    classes: Collection[str]
    either: Collection[str]
    na: Sequence[str]
    decimal: str | None
    dates: str | None
    #: The names of those that may hold limits such as ``<5``. Each that does gets `limit_columns`.
    censored: Collection[str] = ()

    @property
    def positions(self) -> list[int]:
        """The columns to ask the file for. One at least must count its rows."""
        return [at for at in self.columns.values() if isinstance(at, int)] or [0]

    def _column(self, name: str, cells: pd.Series) -> NumberColumn | ClassColumn:
        if name in self.classes or (name in self.either and ClassColumn.suit(cells)):
            return ClassColumn(name, self.na)
        where = f"{self.source.unit} {{}} of {self.path}"
        return NumberColumn(name, where, self.na, self.decimal, self.source, self.dates)

    def _constant(self, name: str, index: pd.Index) -> pd.Series:
        cell = pd.Series([self.columns[name]], index[:1] if len(index) else [1], "string")
        (column := self._column(name, cell)).add(cell)
        return column.finish().take(np.zeros(len(index), int)).set_axis(index)

    def read(self, chunks: Iterable[pd.DataFrame]) -> pd.DataFrame:
        """The columns as floats, dates or classes, indexed as the cells are."""
        stored = {name: at for name, at in self.columns.items() if isinstance(at, int)}
        typed, columns = self.source.unit in ("line", "row"), dict[str, Any]()
        indexes = []
        for cells in chunks:
            if typed:
                cells = self._without_totals(_without_blanks(cells, self.positions[0]))
            columns = columns or {n: self._column(n, cells[at]) for n, at in stored.items()}
            for name, column in columns.items():
                column.add(cells[stored[name]])
            indexes.append(cells.index)
        index = indexes[0].append(indexes[1:])
        finished = {
            name: columns[name].finish() if name in stored else self._constant(name, index)
            for name in self.columns
        }
        table = pd.DataFrame(finished, copy=False)
        for name in self.columns:
            plausibility.warn_of_placeholders(table[name])
        if typed and plausibility.is_total(table):
            warn(f"{self.source.unit} {index[-1]} of {self.path} looks like a total; delete it")
        for column in columns.values():
            if isinstance(column, NumberColumn) and len(column.limits):
                self._mark_limits(table, column)
        return table

    def _mark_limits(self, table: pd.DataFrame, column: NumberColumn) -> None:
        if column.name not in self.censored:
            cause = (
                "which is a limit; only the values of kriging may have those, and in a table read "
                "in partitions they need a column of their own for --below or --above"
            )
            raise column.fault(column.limits.index[0], column.limits.iloc[0], cause)
        for name, signs in zip(limit_columns(column.name).values(), ("<≤", ">≥")):
            table[name] = table.index.isin(column.limits.index[column.limits.str[0].isin([*signs])])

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
    unsure = cells[cells[probe].isna()]
    for at in unsure:
        if unsure[at].dtype.kind in "fiuM":
            unsure = unsure[unsure[at].isna()]
        else:
            unsure = unsure[unsure[at].astype("string").fillna("").str.strip() == ""]
    return cells.drop(unsure.index) if len(unsure) else cells


def as_kinds(table: pd.DataFrame, dates: Mapping[str, Any], path: str) -> pd.DataFrame:
    """A part of a table, in which the columns of ``dates`` have those types and no other does."""
    for name, column in table.items():
        if (column.dtype.kind == "M") != (name in dates) and column.notna().any():
            raise ValueError(
                f"column {name!r} has numbers in some rows and dates in others, as at "
                f"{column.first_valid_index()} of {path}; give all its rows one kind"
            )
        if name in dates:
            table[name] = column.astype(dates[name]) if column.notna().any() else pd.NaT
            table[name] = table[name].astype(dates[name])
        elif column.dtype.kind == "M":
            table[name] = np.nan
    return table


class ColumnLabels(NamedTuple):
    """What a file's header says of the columns that were read."""

    #: The reference system, and the units that the names lack.
    attrs: dict[str, Any]
    #: For each column in degrees west or south, the factor that turns it east or north.
    signs: dict[str, float]

    @classmethod
    def of(cls, table: pd.DataFrame, headings: Mapping[str, str], source: Source) -> "ColumnLabels":
        """The labels of ``table``, whose columns have these ``headings`` in ``source``."""
        units, signs = {}, {}
        for name, heading in headings.items():
            axis = Axis.named(heading, source.attrs.get(heading))
            if table[name].dtype.kind != "f" or not axis.unit or axis.unit == split_unit(name)[1]:
                continue
            units[name] = axis.unit.name
            if axis.unit.size < 0:  # "Longitude" counts east, unlike its "(°W)"
                signs[name] = axis.refined_by(table[name].to_numpy()).unit.size  # type: ignore[union-attr]
                units[name] = "degrees_east" if axis.role == "x" else "degrees_north"
        attrs: dict[str, Any] = {UNITS: units} if units else {}
        if source.system and set(source.coordinates) <= set(headings.values()):
            attrs["crs"] = source.system.code
        return cls(attrs, signs)

    def on(self, table: pd.DataFrame) -> pd.DataFrame:
        """``table``, or any part of it, with these labels."""
        for name, sign in self.signs.items():
            if sign > 0 and (table[name] > 0).any():
                raise ValueError(
                    f"column {name!r} counts west or south, but has both signs; put its numbers "
                    "in degrees east or north, and take the unit from its name"
                )
            table[name] *= sign
        table.attrs = dict(self.attrs)
        return table
