"""Parse dates as people write them. An ambiguous order of day and month is an error."""

import re
from collections.abc import Callable

import pandas as pd

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAY = r"\d{1,2}(?:st|nd|rd|th)?"
_CLOCK = (
    r"(?:(?:T|,? +)\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)?(?: ?(?:Z|UTC|[-+]\d\d:?\d\d))?)?"
)
_NUMERIC = r"(\d{1,2})[-/.](\d{1,2})[-/.](\d{4}|\d\d)"
DATE = re.compile(
    rf"(?:\d{{4}}[-/.年]\d{{1,2}}[-/.月]\d{{1,2}}日?|\d{{4}}-\d\d|{_NUMERIC}|(?:[a-z]{{3,9}},? )?"
    rf"(?:{_DAY}[- ]?{_MONTH}[- ]?|{_MONTH} {_DAY},? )(?:\d{{4}}|\d\d)){_CLOCK}",
    re.IGNORECASE,
)

Fault = Callable[[int, object, str], ValueError]


def _to_iso(text: pd.Series, order: str | None, fault: Fault) -> pd.Series:
    """Rewrite dates such as 31/01/2024, in the order that is given or that the column shows."""
    parts = text.str.extract(rf"^{_NUMERIC}(\D.*)?$").dropna(subset=[0])
    if not len(parts):
        return text
    first, second = parts[0].astype(int), parts[1].astype(int)
    if order is None:
        day_first, month_first = (first > 12).any(), (second > 12).any()
        short = parts[2].str.len().min() == 2  # 24-01-31 may begin with the year
        if short or (day_first == month_first and (first != second).any()):
            row = parts.index[0] if short else (first != second).idxmax()
            cause = "where the order of the parts is open; pass --dates with dmy, mdy or ymd"
            raise fault(row, text[row], cause)
        order = "mdy" if month_first else "dmy"
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    century = year.astype(int).lt(69).map({True: "20", False: "19"})
    year = year.where(year.str.len() == 4, century + year.str.zfill(2))
    return (year + "-" + month + "-" + day + parts[3].fillna("")).combine_first(text)


def read_dates(text: pd.Series, order: str | None, fault: Fault) -> pd.Series:
    """Parse a column as naive times. Those with a zone are converted to UTC.

    ``order`` is "dmy", "mdy", "ymd" or None, and ``fault(row, cell, cause)`` builds an error.
    """
    distinct = text.dropna().drop_duplicates()
    cause = "which is not a date; correct it, or declare it missing with --na"
    for row, cell in distinct.items():
        if not DATE.fullmatch(cell):
            raise fault(row, cell, cause)
    plain = distinct.str.replace("[年月]", "-", regex=True).str.replace("日", "")
    plain = _to_iso(plain, order, fault).reindex(distinct.index)
    times = pd.to_datetime(plain, format="ISO8601", utc=True, errors="coerce")
    if len(rest := plain[times.isna()]):
        slow = pd.to_datetime(rest, format="mixed", utc=True, errors="coerce")
        # The general parser would swap a month and a day to make 2024-13-01 fit.
        months = rest.str.extract(r"^\d{4}\D(\d+)")[0].astype("Float64")
        times = times.dt.as_unit("us").fillna(slow.mask(months.gt(12).fillna(False)))
    if times.isna().any():
        raise fault(row := times.isna().idxmax(), distinct[row], cause)
    known = pd.Series(times.dt.tz_convert(None).to_numpy(), distinct.to_numpy())
    return pd.Series(known.reindex(text).to_numpy(), text.index)
