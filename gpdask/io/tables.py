"""Named columns of numbers from a delimited text file."""

import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from gpdask.inputs.columns import axis_role
from gpdask.io.text import open_text, sniff
from gpdask.notices import warn

_MISSING = (
    "",
    "na",
    "n/a",
    "#n/a",
    "nan",
    "null",
    "none",
    "nil",
    "-",
    "--",
    "?",
    ".",
    "\\n",
    "–",
    "—",
)
_PLACEHOLDERS = (-999.0, -999.25, -9999.0, -99999.0, -32768.0)


def _key(name: str) -> str:
    return " ".join(name.split()).casefold()


def _grouped(text: pd.Series, mark: str) -> pd.Series:
    """Which cells read as thousands with ``mark`` between them."""
    other = "." if mark == "," else ","
    return text.str.fullmatch(rf"[-+]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+([{other}]\d*)?", na=False)


class TextTable:
    """A file whose header has been read."""

    def __init__(
        self,
        path: Path,
        encoding: str | None = None,
        missing: Sequence[str] = (),
        decimal: str | None = None,
    ) -> None:
        self.path, self.missing, self.decimal = path, missing, decimal
        self.dialect = sniff(path, encoding)

    def _position(self, name: str) -> int:
        names = self.dialect.names
        found = [i for i, own in enumerate(names) if own == name]
        found = found or [i for i, own in enumerate(names) if _key(own) == _key(name)]
        if len(found) > 1:
            raise ValueError(f"{self.path} has {len(found)} columns called {name!r}; rename one")
        if not found:
            garbled = (
                "; if those look garbled, pass --encoding" if "\ufffd" in "".join(names) else ""
            )
            raise ValueError(
                f"{self.path} has no column {name!r}; it has "
                f"{', '.join(filter(None, names))}{garbled}"
            )
        return found[0]

    def coordinates(self, taken: Sequence[str]) -> list[str]:
        """The columns with the usual names for x and y, and z if there is one called that."""
        free = [name for name in self.dialect.names if _key(name) not in map(_key, taken)]
        x, y = ([name for name in free if axis_role(name) == role] for role in (0, 1))
        if len(x) != 1 or len(y) != 1:
            raise ValueError(
                f"cannot tell which columns of {self.path} are the coordinates; pass --coords "
                f"with some of {', '.join(filter(None, self.dialect.names))}"
            )
        return [*x, *y, *(name for name in free if _key(name) == "z")]

    def read(self, names: Sequence[str]) -> pd.DataFrame:
        """The columns as floats, indexed by their line in the file."""
        dialect, positions = self.dialect, [self._position(name) for name in names]
        if len(set(positions)) < len(positions):
            raise ValueError(f"{list(names)} name one column twice; give each column one role")
        width, parts = len(dialect.names), []
        with open_text(self.path, dialect.encoding) as file, warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)
            for _ in range(dialect.skip + 1):
                file.readline()
            try:
                for cells in pd.read_csv(
                    file,
                    sep=dialect.separator,
                    header=None,
                    names=range(width + 1),  # a cell in the spare column betrays a split number
                    index_col=False,
                    dtype=str,
                    na_filter=False,
                    skip_blank_lines=False,
                    skipinitialspace=dialect.separator != "\t",
                    chunksize=200_000,
                ):
                    cells.index += dialect.skip + 2
                    parts.append(self._convert(cells.fillna(""), names, positions))
            except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
                raise ValueError(
                    f"{self.path} has rows that do not match its header: {error}"
                ) from None
        table = pd.concat(parts)
        for name in names:
            for value in set(_PLACEHOLDERS) & {table[name].min()}:
                warn(f"column {name!r} holds {value:g}; if that means missing, pass --na={value:g}")
        return table

    def _convert(
        self, cells: pd.DataFrame, names: Sequence[str], positions: Sequence[int]
    ) -> pd.DataFrame:
        cells = cells[~cells[0].str.startswith("#") | (cells[0].str.casefold() == "#n/a")]
        spare = cells.index[cells.iloc[:, -1].str.strip() != ""]
        if len(spare):
            raise ValueError(
                f"line {spare[0]} of {self.path} has more cells than the header; if numbers have "
                "commas in them, quote them or separate the columns with semicolons"
            )
        unsure = cells[cells[positions[0]].str.strip() == ""]
        cells = cells.drop(unsure.index[(unsure.map(str.strip) == "").all(axis=1)])
        return pd.DataFrame(
            {name: self._numbers(cells[at], name) for name, at in zip(names, positions)}
        )

    def _decimal_mark(self, text: pd.Series, name: str) -> str:
        """The mark that a column shows, or an error if it could be grouping thousands."""
        commas, points = (text[text.str.contains(mark, regex=False)] for mark in ",.")
        doubtful = commas if len(commas) and (len(points) or _grouped(commas, ",").all()) else []
        if self.dialect.commas and len(points) and _grouped(points, ".").all():
            doubtful = points
        if len(doubtful):
            line, cell = next(pd.Series(doubtful).items())
            raise ValueError(
                f"line {line} of {self.path} has {cell!r} in column {name!r}, where the mark could "
                'be for decimals or for thousands; pass --decimal "," or --decimal "."'
            )
        return "," if len(commas) else "."

    def _numbers(self, cells: pd.Series, name: str) -> pd.Series:
        text = cells.str.strip().str.replace("−", "-")
        text = text.mask(text.str.casefold().isin([*_MISSING, *map(str.casefold, self.missing)]))
        decimal = self.decimal or self._decimal_mark(text.dropna(), name)
        grouping = "." if decimal == "," else ","
        if text.str.contains(grouping, regex=False, na=False).any():
            text = text.mask(_grouped(text, grouping), text.str.replace(grouping, ""))
            text = text.str.replace(grouping, "?")  # what is left is no number
        text = text.str.replace(decimal, ".")
        bad = text.index[pd.to_numeric(text, errors="coerce").isna() & text.notna()]
        if len(bad):
            raise ValueError(
                f"line {bad[0]} of {self.path} has {cells[bad[0]]!r} in column {name!r}, which is "
                f"not a number ({len(bad)} such); correct it, or declare it missing with --na"
            )
        values = text.astype(float)  # unlike to_numeric, this rounds correctly
        declared = pd.to_numeric(pd.Series(self.missing, dtype=str), errors="coerce")
        return values.mask(np.isin(values, declared))
