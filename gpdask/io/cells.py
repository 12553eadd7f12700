"""Parse the cells of a table, as people type them, into numbers, dates or classes."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpdask.frame.axes import Axis
from gpdask.frame.dates import DATE, read_dates
from gpdask.frame.missing import is_marker
from gpdask.frame.systems import ReferenceSystem
from gpdask.notices import brief

_WORDS = r"na n/a n.a. #n/a #na <na> nan -nan nat null none nil missing nodata \n 无 缺测 缺失 空"
_MISSING = frozenset(
    [*_WORDS.split(), "no data", "", "-", "--", "---", "–", "—", "?", ".", "/", "*"]
)
_NUMBER = re.compile(r"[-+−]?(\d[\d.,'’ \xa0\u202f]*|[.,]\d+)([eEdD][-+−]?\d+)?")
_SPACED = r"[-+]?\d{1,3}(?:[ '’]\d{3})+(?:[.,]\d*)?"
#: The sign before the limit of a censored reading, and the words for one that give no limit.
_LIMIT = r"^(?:[<>]=?|[≤≥])\s*(?=[-+]?[.,]?\d)"
_UNDETECTED = re.compile(
    r"[<>].*|n\.?d\.?|b\.?d\.?l?\.?|lo[dq]|tr(ace)?|not? ?detect.*|未检出", re.I
)
_PART = r"(\d+(?:[.,]\d+)?)"
#: Degrees, minutes and seconds, after Unicode's normal form has made letters of some marks.
_ANGLE = (
    rf"^([-+NSEW])? ?{_PART} ?[°o:d ]? ?"
    rf"(?:(?<!\d){_PART} ?['′’: ]? ?(?:(?<!\d){_PART} ?[\"”′']*)?)? ?([NSEW])?$"
)


class Part(NamedTuple):
    """Rows of a file that a worker can read alone."""

    #: The numbers of its first and its last row or line.
    first: int
    last: int
    #: As `Source.chunks`, but given the file first.
    chunks: Callable[[Any, Sequence[int]], Iterator[pd.DataFrame]]


class Source(NamedTuple):
    """A table whose header has been read."""

    names: list[str]
    #: Gives the cells in chunks, with numbered columns that include those asked for.
    chunks: Callable[[Sequence[int]], Iterator[pd.DataFrame]]
    #: What the index counts: lines, rows or features.
    unit: str
    #: Whether any number in the first rows has a comma in it.
    commas: bool = False
    #: The columns that the format itself marks as coordinates.
    coordinates: tuple[str, ...] = ()
    #: The system that the file states for those.
    system: ReferenceSystem | None = None
    #: What the file says of some columns, such as their units.
    attrs: Mapping[str, Mapping[str, Any]] = {}
    #: The columns that the format itself gives words.
    classes: tuple[str, ...] = ()
    #: The decimal mark, if a number in the first rows shows it unambiguously.
    decimal: str | None = None
    #: Whether the first rows have decimal commas, as in 304,5, and no decimal points.
    decimal_commas: bool = False
    #: The variables behind the columns, if they are arrays.
    arrays: Any = None
    #: The number of rows, if the header tells it.
    length: int | None = None
    #: Cuts the file, which it is given, into parts. None if the format can only be read whole.
    split: Callable[[Any], list[Part]] | None = None

    def header(self) -> "Source":
        """What parsing the cells needs of it, which is small enough to send with each task."""
        marks = {name: getattr(self, name) for name in ("commas", "decimal", "decimal_commas")}
        return Source([], iter, self.unit, **marks)  # type: ignore[arg-type]

    @classmethod
    def whole(cls, cells: pd.DataFrame, names: list[str], unit: str, **more: Any) -> "Source":
        """The source for a table that is already in memory."""
        return cls(names, lambda _: iter([cells.infer_objects()]), unit, **more)

    def with_marks(self, texts: Sequence[str], decimal: str | None = None) -> "Source":
        """A copy that records the decimal mark that ``texts``, cells of the first rows, show."""
        marked = [cell for cell in texts if re.fullmatch(r"[-+−]?[\d.]*,[\d.,]+", cell)]
        if not marked:
            return self._replace(commas=decimal == ",")
        cells = pd.Series(texts, dtype="string")
        alone = _shows_decimals(cells, ",") and not _shows_decimals(cells, ".")
        shown = _decimal_mark(cells[cells.isin(marked)])
        return self._replace(commas=True, decimal=shown, decimal_commas=alone)


def is_missing(cell: str) -> bool:
    """Whether ``cell`` is a usual way to say that there is no value."""
    return cell.strip().casefold() in _MISSING


def looks_like_data(cell: str) -> bool:
    """Whether ``cell`` is a number or a date."""
    return bool(_NUMBER.fullmatch(cell) or DATE.fullmatch(cell))


def _grouped(text: pd.Series, mark: str) -> pd.Series:
    """Which cells read as thousands with ``mark`` between them."""
    other = "." if mark == "," else ","
    return text.str.fullmatch(rf"[-+]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+([{other}]\d*)?", na=False)


def _decimal_mark(text: pd.Series) -> str | None:
    """The mark that numbers such as 181,072.5 or 1.234.567 show, if they all agree."""
    text = text[text.str.count("[.,]") > 1]
    shown = [mark for mark, other in (".,", ",.") if _grouped(text, other).any()]
    return shown[0] if len(shown) == 1 else None


def _shows_decimals(text: pd.Series, mark: str) -> bool:
    """Whether some number has ``mark`` where it cannot stand for thousands."""
    return bool((text.str.fullmatch(rf"[-+]?\d*[{mark}]\d+") & ~_grouped(text, mark)).any())


def _in_degrees(text: pd.Series) -> pd.Series:
    """Cells such as 5°44'49"W and 50.97 N as plain numbers. Others stay as they are."""
    parts = text[text.str.contains("[°o:NSEW]", na=False)].str.extract(_ANGLE).dropna(subset=[1])
    numbers = (
        parts[[1, 2, 3]]
        .fillna("0")
        .apply(lambda column: column.str.replace(",", "."))
        .astype(float)
    )
    sound = (numbers[[2, 3]] < 60).all(axis=1) & (parts[0].isna() | parts[4].isna())
    sign = np.where(parts[[0, 4]].isin(["-", "S", "W"]).any(axis=1), -1, 1)
    return (sign * (numbers @ np.array([1, 1 / 60, 1 / 3600])))[sound]


class ClassColumn:
    """Collects a categorical column, a chunk at a time."""

    def __init__(self, name: str, missing: Sequence[str]) -> None:
        self.name, self._parts = name, list[pd.Series]()
        # "none" is a fair name for a class.
        self._missing = [
            *(_MISSING - {"none"}),
            *(str(marker).strip().casefold() for marker in missing),
        ]

    @staticmethod
    def suit(cells: pd.Series) -> bool:
        """Whether ``cells`` hold words, and no number or date."""
        words = [str(cell).strip() for cell in cells.dropna().unique()[:1000]]
        return not any(map(looks_like_data, words)) and not all(map(is_missing, words))

    def add(self, cells: pd.Series) -> None:
        """Take the next chunk."""
        text = cells.astype("string").str.strip().str.replace(r"^(-?\d+)\.0$", r"\1", regex=True)
        self._parts.append(text.mask(text.str.casefold().isin(self._missing)))

    def finish(self) -> pd.Series:
        """The whole column."""
        words = pd.concat(self._parts)
        # The type of the classes must not depend on there being any, or partitions would differ.
        kind = pd.CategoricalDtype(pd.Index(sorted(words.dropna().unique()), str))
        return words.astype(object).where(words.notna(), np.nan).astype(kind)


class NumberColumn:
    """Converts one column, a chunk at a time, and holds all its chunks to one decimal mark."""

    def __init__(
        self,
        name: str,
        where: str,
        missing: Sequence[str],
        decimal: str | None,
        source: Source,
        dates: str | None,
    ) -> None:
        """``where`` is a phrase such as ``"line {} of soil.csv"``."""
        self.name, self.where, self.decimal, self.commas = name, where, decimal, source.commas
        self.commas &= source.decimal != "."
        self._decimal_commas = source.decimal_commas or source.decimal == ","
        self._hint, self._angular = source.decimal, Axis.named(name).role in ("x", "y")
        self._missing = [*_MISSING, *(str(word).strip().casefold() for word in missing)]
        declared = pd.Series([str(word).replace(",", ".") for word in missing], dtype=str)
        self._declared, self._order = pd.to_numeric(declared, errors="coerce").dropna(), dates
        self._parts: list[pd.Series] = []
        self._dated = False
        #: The cells such as ``<5``, whose number is a limit.
        self.limits = pd.Series(dtype="string")
        #: For each mark, a cell that has it, and whether all such cells could be thousands.
        self._marks: dict[str, tuple[int, str, bool]] = {}

    def fault(self, row: int, cell: object, cause: str) -> ValueError:
        """An error about one cell."""
        place = self.where.replace("{}", str(row), 1)
        cell = brief(cell) if isinstance(cell, str) else cell
        return ValueError(f"{place} has {cell!r} in column {self.name!r}, {cause}")

    def add(self, cells: pd.Series) -> None:
        """Take the next chunk."""
        if cells.dtype.kind == "M":
            self._parts.append(cells.dt.tz_convert(None) if cells.dt.tz else cells)
        elif cells.dtype.kind in "fiu" and not self._dated:
            values = cells.astype(float)
            if cells.dtype == np.float32 and len(self._declared):
                values = values.mask(is_marker(cells, self._declared))
            if "." not in self._marks and len(fractions := values[values > np.floor(values)]):
                self._marks["."] = fractions.index[0], str(fractions.iloc[0]), False
            self._parts.append(values)
        else:
            # In a spreadsheet or JSON, numbers may stand among the text, and need no reading.
            typed = (
                cells.map(type).isin([int, float]) & cells.notna()
                if cells.dtype == object
                else None
            )
            text = (cells if typed is None else cells.mask(typed)).astype("string").str.strip()
            if not "".join(text.dropna().tolist()).isascii():
                text = text.str.normalize("NFKC").str.replace("−", "-")
            text = text.mask(text.str.casefold().isin(self._missing))
            present = text.dropna()
            self._dated |= bool(len(present) and DATE.fullmatch(present.iloc[0]))
            values = text if self._dated else self._numbers(text)
            if typed is not None:
                values[typed] = cells[typed].astype(values.dtype)
            self._parts.append(values)

    def _note_marks(self, text: pd.Series) -> None:
        for mark in ",.":
            if len(marked := text[text.str.contains(mark, regex=False)]):
                row, cell, grouped = self._marks.get(mark, (marked.index[0], marked.iloc[0], True))
                self._marks[mark] = row, cell, grouped and bool(_grouped(marked, mark).all())

    def _numbers(self, text: pd.Series) -> pd.Series:
        if (limited := text.str.contains(_LIMIT, na=False)).any():
            self.limits = (
                pd.concat([self.limits, text[limited]]) if len(self.limits) else text[limited]
            )
            text = text.str.replace(_LIMIT, "", regex=True)
        given, angles = text, _in_degrees(text) if self._angular else ()
        text = text.mask(text.index.isin(angles.index)) if len(angles) else text  # type: ignore[union-attr]
        text = text.mask(
            text.str.fullmatch(_SPACED, na=False), text.str.replace("[ '’]", "", regex=True)
        )
        if self.decimal is None:
            numeric = text[text.str.fullmatch(r"[-+\d.,eEdD]+", na=False)]
            self.decimal = self._evident_mark(numeric)
        if self.decimal is None:
            self._note_marks(numeric)
            if len(self._marks) == 2:
                self._check_marks()
        decimal = self.decimal or ("," if "," in self._marks else ".")
        grouping = "." if decimal == "," else ","
        if text.str.contains(grouping, regex=False, na=False).any():
            text = text.mask(_grouped(text, grouping), text.str.replace(grouping, ""))
            text = text.str.replace(grouping, "?")  # what is left is no number
        text = text.str.replace(decimal, ".").str.replace(r"(\d)[dD]([-+]\d)", r"\1e\2", regex=True)
        good = text.str.fullmatch(r"[-+]?((\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|[iI]nf)", na=True)
        if len(bad := text.index[~good]):
            cause = "which is not a number; correct it, or declare it missing with --na"
            if _UNDETECTED.fullmatch(given[bad[0]]):
                cause = "which has no number; write the detection limit after a sign, as in <5"
            raise self.fault(bad[0], given[bad[0]], cause)
        values = text.astype("Float64").astype(float)
        return values.fillna(angles) if len(angles) else values

    def _evident_mark(self, text: pd.Series) -> str | None:
        """The mark that some number shows, if the other mark only ever stands for thousands."""
        if (mark := _decimal_mark(text) or self._hint) is None:
            return None
        other = "." if mark == "," else ","
        with_other = text[text.str.contains(other, regex=False)]
        return (
            mark
            if len(with_other) and other not in self._marks and _grouped(with_other, other).all()
            else None
        )

    def _check_marks(self) -> None:
        comma, point = self._marks.get(","), self._marks.get(".")
        ambiguous = comma if comma and (point or (comma[2] and not self._decimal_commas)) else None
        ambiguous = point if self.commas and point and point[2] else ambiguous
        if ambiguous and self.decimal is None:
            cause = (
                "where the mark could be for decimals or for thousands; "
                'pass --decimal "," or --decimal "."'
            )
            raise self.fault(*ambiguous[:2], cause)

    def finish(self) -> pd.Series:
        """The whole column, as floats or as dates."""
        if self._dated:
            text = pd.concat([part.astype("string") for part in self._parts])
            return read_dates(text, self._order, self.fault)
        self._check_marks()
        values = pd.concat(self._parts)
        if values.dtype.kind == "M":
            return values
        if len(bad := values.index[np.isinf(values)]):
            cause = "which is infinite; correct it, or declare it missing with --na"
            if not np.isin(values[bad], self._declared).all():
                raise self.fault(bad[0], float(values[bad[0]]), cause)
        return values.mask(is_marker(values, self._declared)) if len(self._declared) else values
