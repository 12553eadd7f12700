"""The scores of held-out predictions and probabilities."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from gpdask.inputs.lazy import is_table
from gpdask.transforms.monotone import normal_crps

#: The probability that a stated interval holds the reading.
LEVEL = 0.95


def column_or(table: pd.DataFrame, name: str, default: Any) -> Any:
    """A column of the table, with ``default`` where it is absent, as it may be for one variable."""
    return table[name].where(table[name].notna(), default) if name in table else default


def ranks(table: pd.DataFrame) -> Any:
    """The probability integral transform: the chance that the model gave to a lower reading."""
    std = np.sqrt(table["variance"] + column_or(table, "noise", 0)).clip(lower=1e-150)
    return column_or(table, "pit", special.ndtr((table["observed"] - table["prediction"]) / std))


def misses(table: pd.DataFrame) -> Any:
    """The readings less their predictions. On the far side of a limit, any value is right."""
    errors = table["observed"] - table["prediction"]
    return errors.mask(table["censored"] * errors < 0, 0.0) if "censored" in table else errors


def by_event(table: pd.DataFrame) -> Any:
    """The rows of a table of probabilities, grouped by their threshold or class if it says."""
    table, level = table.dropna(subset=["observed", "probability"]), table.index.names[0]
    named = table.index.nlevels > 1 and level in ("threshold", "class")
    return table.groupby(
        table.index.get_level_values(0) if named else np.zeros(len(table)), sort=False
    )


def _brier(table: pd.DataFrame) -> pd.Series:
    groups = by_event(table)
    observed, chances = groups.obj["observed"], groups.obj["probability"]
    brier = ((chances - observed) ** 2).mean()
    plain = ((groups["observed"].transform("mean") - observed) ** 2).mean()
    return pd.Series({"brier": brier, "skill": 1 - brier / plain if plain else np.nan})


def scores(table: Any) -> pd.Series:
    """How good predictions and their uncertainty are. Lower is better, but for coverage and skill.

    With the error ``e``, the standard deviation ``σ`` and ``z = e / σ``, the continuous ranked
    probability score is ``σ (z (2Φ(z) - 1) + 2φ(z) - 1/√π)``. The interval score is the width of
    the 95% interval plus 40 times the distance by which the observation lies outside it.

    Parameters
    ----------
    table : pandas or Dask DataFrame, or mapping
        With ``observed``, ``prediction`` and ``variance``, as `Kriging.cross_validate` gives. A
        ``noise`` column is added to the variance. ``lower``, ``upper`` and ``crps`` columns, which
        a transformed model provides, are used in place of the normal distribution. Where
        ``censored`` is -1 or 1, ``observed`` is a limit, and a prediction beyond it has no error.
        Or with ``observed`` and ``probability``, as `IndicatorKriging.cross_validate` gives.

    Returns
    -------
    pandas.Series
        The means ``rmse``, ``mae``, ``crps``, ``interval_score``, and ``coverage`` of the 95%
        interval. Rows with missing values are left out. For probabilities: ``brier``, the mean of
        ``(p - observed)²``; and ``skill``, the share by which that is below the score of giving
        each event its overall frequency.
    """
    lazy, needed = is_table(table), ["observed", "prediction", "variance"]
    table = table if lazy else pd.DataFrame(table)
    if {"observed", "probability"} <= set(table) and not set(needed) <= set(table):
        return _brier(table.compute() if lazy else table)
    if not set(needed) <= set(table):
        raise ValueError(f"the table needs the columns {needed}, but it has {list(table)}")
    table = table.dropna(subset=needed)
    if lazy:
        names = _losses(table._meta).columns
        means = table.map_partitions(_losses, meta=dict.fromkeys(names, float)).mean().compute()
    else:
        means = _losses(table).mean()
    means["rmse"] = np.sqrt(means["rmse"])
    return means


def _losses(table: pd.DataFrame) -> pd.DataFrame:
    """For each row what `scores` averages, with the squared error under "rmse"."""
    observed, prediction = table["observed"], table["prediction"]
    error, std = observed - prediction, np.sqrt(table["variance"] + column_or(table, "noise", 0))
    crps = column_or(table, "crps", normal_crps(error, std))
    reach = special.ndtri((1 + LEVEL) / 2) * std
    lower, upper = (
        column_or(table, "lower", prediction - reach),
        column_or(table, "upper", prediction + reach),
    )
    if "censored" in table:  # on the far side of a limit, any value is right
        error = misses(table)
        lower, upper = (
            end.mask(table["censored"] * (observed - end) < 0, observed) for end in (lower, upper)
        )
    outside = (lower - observed).clip(lower=0) + (observed - upper).clip(lower=0)
    losses = {
        "rmse": error**2,
        "mae": error.abs(),
        "crps": crps,
        "interval_score": upper - lower + 2 / (1 - LEVEL) * outside,
        "coverage": outside == 0,
    }
    return pd.DataFrame({name: np.asarray(loss, dtype=float) for name, loss in losses.items()})


def mean_and_standard_error(
    gains: np.ndarray, groups: np.ndarray | None = None
) -> tuple[float, float]:
    """The mean of one model's ``gains`` over another at held-out readings, and its standard error.

    With each reading's group, only whole groups are taken as independent.
    """
    mean = float(gains.mean())
    if groups is None:
        return mean, float(gains.std() / np.sqrt(len(gains)))
    # A few groups understate it, all the more as the hyperparameters were fitted to them.
    count = np.count_nonzero(np.bincount(groups))
    inflation = count / max(count - 4, count / 3)
    return mean, inflation * float(np.linalg.norm(np.bincount(groups, gains - mean))) / len(gains)
