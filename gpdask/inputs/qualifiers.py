"""What a fit is told of each reading beside its value: its group, its censoring, its exposure."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from gpdask.frame.values import as_floats
from gpdask.inputs.observations import Observations
from gpdask.inputs.rows import aligned


def _column(data: Observations, given: Any, index: pd.Index | None, name: str) -> np.ndarray:
    """An entry for each row of the input, whose labels are ``index``, less the dropped rows."""
    column, count = np.asarray(aligned(given, index, name, True)), len(data) + len(data.skipped)
    if not column.ndim and name == "exposure":
        column = np.full(count, column)
    if column.shape != (count,):
        raise ValueError(
            f"{name} must have one entry for each of the {count} rows, not {column.shape}"
        )
    return np.delete(column, data.skipped)


def _refuse(data: Observations, bad: np.ndarray, fault: str, way_out: str) -> None:
    if bad.any():
        raise ValueError(
            f"{bad.sum()} row(s) have {fault}, such as row {data.index[bad.argmax()]}; {way_out}"
        )


def _with_groups(data: Observations, labels: np.ndarray) -> Observations:
    codes = pd.factorize(labels, sort=labels.dtype != object)[0]
    _refuse(data, codes < 0, "no group", "give each a label, if only its own")
    return dataclasses.replace(data, groups=codes)


def _with_sides(data: Observations, flags: dict[str, np.ndarray]) -> Observations:
    marked = dict.fromkeys(("below", "above"), np.zeros(len(data), dtype=bool))
    for name, column in flags.items():
        way_out = f"{name} says which readings are censored, and y holds their limits"
        bad = ~pd.Series(column, dtype=object).isin([0, 1]).to_numpy()
        _refuse(data, bad, f"neither True nor False in {name}", way_out)
        marked[name] = column.astype(bool)
    below, above = marked.values()
    _refuse(data, below & above, "both below and above", "keep one of them")
    sides = above.astype(np.int8) - below
    return dataclasses.replace(data, sides=sides) if sides.any() else data


def _as_rates(data: Observations, exposure: np.ndarray, likelihood: str) -> Observations:
    unit = {"units": "day-1"} if exposure.dtype.kind == "m" else {}  # as all times are counted
    counts, exposure = data.values[:, 0], as_floats(exposure, "exposure")
    unusable = ~(np.isfinite(exposure) & (exposure > 0))
    _refuse(data, unusable, "an exposure that is not a positive number", "correct or drop them")
    way_out = "give y as whole numbers, and what they were counted in as exposure="
    _refuse(data, counts < 0, "a negative count", way_out)
    _refuse(data, abs(counts - counts.round()) > 1e-6, "a fractional count", way_out)
    if likelihood == "binomial":
        way_out = "y is the number of successes, and exposure= that of the trials"
        _refuse(data, abs(exposure - exposure.round()) > 1e-6, "a fraction of a trial", way_out)
        _refuse(data, counts > exposure, "more successes than trials", way_out)
    what = "rate" if likelihood == "poisson" else "proportion"
    name = data.labels.attrs.get("long_name", data.labels.name or "the counts")
    labels = dataclasses.replace(data.labels, attrs={"long_name": f"{what} of {name}", **unit})
    rates = (counts.round() / exposure)[:, None]
    return dataclasses.replace(data, values=rates, exposure=exposure.copy(), labels=labels)


def qualified(
    data: Observations, columns: dict[str, Any], index: pd.Index | None, likelihood: str
) -> Observations:
    """Check and attach the ``groups``, ``below``, ``above`` and ``exposure`` among ``columns``.

    ``index`` labels the rows of the input. Under a ``likelihood`` of counts, values become rates.
    """
    given = {n: _column(data, c, index, n) for n, c in columns.items() if c is not None}
    flags = {name: column for name, column in given.items() if name in ("below", "above")}
    counted = likelihood != "gaussian"
    if (flags or counted) and data.values.shape[1] > 1:
        raise ValueError("censored readings and counts are fitted one field at a time; split y")
    if flags and counted:
        raise ValueError("counts cannot be censored; drop below= and above=, or likelihood=")
    if "exposure" in given and not counted:
        raise ValueError('exposure belongs to counts; give likelihood="poisson" or "binomial"')
    if "groups" in given:
        data = _with_groups(data, given["groups"])
    if counted:
        return _as_rates(data, given.get("exposure", np.ones(len(data))), likelihood)
    return _with_sides(data, flags) if flags else data


def check_informative(data: Observations, likelihood: str) -> None:
    """Refuse readings that cannot be held out, or that only bound the field's level."""
    if data.groups is not None and not data.groups.any():
        raise ValueError("all readings are in one group, so none could be held out; drop groups=")
    if data.sides is not None and data.sides.all():
        raise ValueError(
            "all readings are censored, so they tell no level; map the chance of passing the "
            "limit with IndicatorKriging"
        )
    if data.sides is not None:
        for name, rows in data.rows_by_class():
            if abs(data.sides[rows].mean()) == 1:
                raise ValueError(
                    f"all readings with {name} are beyond their limit, so they tell no level for "
                    "that class; merge it with another, or map it apart"
                )
    if data.exposure is not None and not data.values.any():
        raise ValueError("all counts are zero, so they tell no rate to map")
    if likelihood == "binomial" and (data.values == 1).all():
        raise ValueError("all trials succeeded, so they tell no proportion; is exposure= missing?")
