"""Cross-validation, and the scores of its predictions."""

import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from gpdask.kriging.points import evaluate
from gpdask.kriging.posterior import Posterior, Statistic
from gpdask.kriging.solvers.base import Problem, Solver
from gpdask.kriging.transforms import Transform
from gpdask.notices import warn
from gpdask.spatial.partition import compact_groups

_LEVEL = 0.95


def assign_folds(places: np.ndarray, folds: Any, blocks: Any, seed: int | None) -> np.ndarray:
    """The fold of each observation."""
    count, random = len(places), np.random.default_rng(seed)
    if not isinstance(folds, numbers.Integral):
        labels = np.asarray(folds)
        if labels.shape != (count,) or len(np.unique(labels)) < 2 or blocks:
            raise ValueError(
                f"folds must be a number, or without blocks= one label for each of the {count} "
                "observations that the fit kept, with two or more different labels"
            )
        return labels
    if not 2 <= int(folds) <= count:
        raise ValueError(f"folds must be between 2 and the {count} observations, not {folds}")
    if blocks is True:
        labels = np.empty(count, dtype=int)
        for fold, rows in enumerate(compact_groups(places, int(folds))):
            labels[rows] = fold
        return labels
    cells = np.arange(count)
    if blocks:
        if not blocks > 0:
            raise ValueError(f"blocks must be True or a positive length, not {blocks}")
        cells = np.unique((places - places.min(axis=0)) // blocks, axis=0, return_inverse=True)[
            1
        ].ravel()
        if cells.max() + 1 < folds:
            raise ValueError(
                f"blocks of side {blocks} give fewer than {folds} groups; make them smaller"
            )
    return np.asarray((random.permutation(cells.max() + 1) % int(folds))[cells])


def _hold_out(
    posterior: Posterior, labels: np.ndarray, solve: Callable[[Problem], Solver]
) -> tuple[np.ndarray, np.ndarray]:
    problem, data = posterior.solver.problem, posterior.data
    mean, variance = np.empty((2, *problem.values.shape))
    plain = Transform()
    for fold in np.unique(labels):
        held = labels == fold
        rest = Posterior(
            data,
            posterior.trend,
            plain,
            np.zeros(mean.shape[1]),
            solve(problem.take(np.flatnonzero(~held))),
        )
        table = np.hstack([data.points[held], data.covariates[held]])
        mean[held], variance[held] = evaluate(
            rest, table, [Statistic(plain.mean), Statistic(plain.variance)]
        )
    return mean, variance


def cross_validate(
    posterior: Posterior, labels: np.ndarray | None, solve: Callable[[Problem], Solver]
) -> pd.DataFrame:
    """The table behind `Kriging.cross_validate`. Without ``labels`` it is leave-one-out."""
    data, transform = posterior.data, posterior.transform
    if len(data) <= max(len(posterior.trend.terms), 1):
        raise ValueError(f"too few points: with one of {len(data)} left out, nothing can be kriged")
    mean, variance = (
        posterior.solver.leave_one_out() if labels is None else _hold_out(posterior, labels, solve)
    )
    mean, noise = mean + posterior.level, posterior.solver.problem.noise[:, None]
    columns = {
        "observed": data.values,
        "prediction": transform.mean(mean, variance),
        "variance": transform.variance(mean, variance),
    }
    if transform.name is not None:
        columns["lower"] = transform.quantile(mean, variance + noise, (1 - _LEVEL) / 2)
        columns["upper"] = transform.quantile(mean, variance + noise, (1 + _LEVEL) / 2)
        columns["crps"] = transform.crps(mean, variance + noise, data.values)
        spread = np.sqrt(np.maximum(variance + noise, 1e-300))
        columns["pit"] = special.ndtr((transform.forward(data.values) - mean) / spread)
    elif noise.any():
        columns["noise"] = noise
    if labels is not None:
        columns["fold"] = labels[:, None]
    index, fields = data.index, data.labels.fields
    if fields is not None:
        index = pd.MultiIndex.from_product(
            [index, fields.values], names=[index.name, fields.dims[0]]
        )
    table = pd.DataFrame(
        {name: np.broadcast_to(v, mean.shape).ravel() for name, v in columns.items()}, index
    )
    table = table[table["observed"].notna()]
    if lost := int(table["prediction"].isna().sum()):
        warn(f"{lost} observation(s) have no prediction: without them the trend is singular")
    return table


def scores(table: Any) -> pd.Series:
    """How good predictions and their uncertainty are. Lower is better, except for coverage.

    With the error ``e``, the standard deviation ``σ`` and ``z = e / σ``, the continuous ranked
    probability score is ``σ (z (2Φ(z) - 1) + 2φ(z) - 1/√π)``. The interval score is the width of
    the 95% interval plus 40 times the distance by which the observation lies outside it.

    Parameters
    ----------
    table : DataFrame or mapping
        With ``observed``, ``prediction`` and ``variance``, as `Kriging.cross_validate` gives. A
        ``noise`` column is added to the variance. ``lower``, ``upper`` and ``crps`` columns, which
        a transformed model provides, are used in place of the normal distribution.

    Returns
    -------
    pandas.Series
        The means ``rmse``, ``mae``, ``crps``, ``interval_score``, and ``coverage`` of the 95%
        interval. Rows with missing values are left out.
    """
    table, needed = pd.DataFrame(table), ["observed", "prediction", "variance"]
    if not set(needed) <= set(table):
        raise ValueError(f"the table needs the columns {needed}, but it has {list(table)}")
    table = table.dropna(subset=needed)
    observed, prediction = table["observed"], table["prediction"]
    error, std = observed - prediction, np.sqrt(table["variance"] + table.get("noise", 0))
    z = (error / std.clip(lower=1e-150)).clip(-40, 40)
    crps = error * (2 * special.ndtr(z) - 1) + std * (
        np.sqrt(2) * np.exp(-z * z / 2) - 1
    ) / np.sqrt(np.pi)
    reach = special.ndtri((1 + _LEVEL) / 2) * std
    lower, upper = table.get("lower", prediction - reach), table.get("upper", prediction + reach)
    outside = (lower - observed).clip(lower=0) + (observed - upper).clip(lower=0)
    return pd.Series(
        {
            "rmse": np.sqrt((error**2).mean()),
            "mae": error.abs().mean(),
            "crps": table.get("crps", crps).mean(),
            "interval_score": (upper - lower + 2 / (1 - _LEVEL) * outside).mean(),
            "coverage": (outside == 0).mean(),
        }
    )
