"""The columns that say what each reading is: its group, its censoring and its exposure."""

from argparse import Namespace

import pandas as pd

from gpdask.io.columns import limit_columns
from gpdask.io.tables import Table
from gpdask.notices import logger

_FLAGS = "groups", "below", "above", "exposure"
_YES, _NO = ["1", "true", "t", "yes", "y"], ["0", "false", "f", "no", "n", "="]


def qualifier_names(source: Table, options: Namespace) -> dict[str, str]:
    """The column that each of those flags names, by its argument of ``fit``."""
    given = {flag: getattr(options, flag, None) for flag in _FLAGS}
    return {flag: source.resolve([name])[0] for flag, name in given.items() if name}


def _marks(column: pd.Series, side: str) -> pd.Series:
    """A column of words or signs as True and False. An empty cell is False."""
    words = column.astype(object).fillna("0").astype(str).str.lower()
    sign = "<" if side == "below" else ">"
    if len(odd := words[~words.isin([*_YES, *_NO, "<", ">"])]):
        raise ValueError(
            f"column {column.name!r} has {odd.iloc[0]!r} at {odd.index[0]}; --{side} needs 1, "
            f"true, yes or {sign} where the value is a limit, and otherwise 0, false, no or nothing"
        )
    return words.isin([*_YES, sign])


def read_qualifiers(table: pd.DataFrame, names: dict[str, str], value: str) -> dict[str, pd.Series]:
    """The keywords of ``fit``, from the columns ``names`` and from limits such as ``<5``."""
    columns = {flag: table[name] for flag, name in names.items()}
    for side, written in limit_columns(value).items():
        if side in columns:
            columns[side] = _marks(columns[side], side)
        if written in table and written not in names.values() and table[written].any():
            logger.info("%d reading(s) are %s a limit", table[written].sum(), side)
            columns[side] = table[written] | columns.get(side, False)
    return columns
