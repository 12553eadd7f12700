"""Cross-validation: the folds, and the table of held-out predictions."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from gpdask.inputs.problem import Problem
from gpdask.inputs.repeats import Repeats
from gpdask.notices import warn
from gpdask.posterior.points import evaluate
from gpdask.posterior.posterior import Posterior
from gpdask.selection.scores import LEVEL
from gpdask.solvers.dispatch import Dispatcher
from gpdask.transforms.censoring import censoring_intervals, impute_fields, with_imputed
from gpdask.transforms.monotone import Tabulated, Transform
from gpdask.transforms.scaling import UNSCALED, VarianceScaling


def posed_on(posterior: Posterior, rows: np.ndarray) -> tuple[Problem, VarianceScaling]:
    """The problem, and the doubt about its ties, had there been only these readings."""
    problem, values = posterior.solver.problem, posterior.data.values[rows]
    sites, renumbered = np.unique(posterior.repeats.sites[rows], return_inverse=True)
    repeats, problem = Repeats(renumbered), problem.take(sites)
    scores = repeats.means(posterior.transform.forward(values)) - posterior.level
    problem = dataclasses.replace(
        problem,
        values=np.where(np.isnan(posterior.level), 0, scores),
        noise=posterior.data.noise[rows][repeats.first] + posterior.noise / repeats.counts,
    )
    intervals = censoring_intervals(repeats, posterior.transform, values, posterior.level)
    problem, scaling = with_imputed(problem, intervals, posterior.scaling)
    return problem, dataclasses.replace(UNSCALED, doubt=scaling.doubt)


def scores_at(
    posterior: Posterior, solver: Dispatcher, doubt: VarianceScaling, held: np.ndarray
) -> list[Any]:
    """The mean and the variance of the scores at the ``held`` readings, solved without them."""
    data, rest = posterior.data, dataclasses.replace(posterior.gaussian(solver), scaling=doubt)
    table = np.hstack([data.points[held], data.covariates[held]])
    return evaluate(rest, table, [rest.mean(), rest.variance()])


def _hold_out(posterior: Posterior, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean, variance = np.empty((2, *posterior.data.values.shape))
    for fold in np.unique(labels):
        held = labels == fold
        problem, doubt = posed_on(posterior, np.flatnonzero(~held))
        mean[held], variance[held] = scores_at(
            posterior, posterior.solver.refit(problem), doubt, held
        )
    return mean, variance


def _leave_one_out(posterior: Posterior) -> tuple[np.ndarray, np.ndarray]:
    """Each reading from the other sites."""
    repeats, problem = posterior.repeats, posterior.solver.problem
    intervals = censoring_intervals(
        repeats, posterior.transform, posterior.data.values, posterior.level
    )
    if intervals is None:
        mean, variance = posterior.solver.leave_one_out()
    else:  # the solver's scores at the ties were inferred with the help of the one left out
        everywhere = np.ones(len(problem.points), dtype=bool)
        mean, variance, _ = impute_fields(problem, intervals, posterior.scaling.fields, everywhere)[
            1
        ]
    return mean[repeats.sites], variance[repeats.sites]


def _ranks(
    transform: Transform, values: np.ndarray, mean: np.ndarray, variance: np.ndarray
) -> np.ndarray:
    """The probability of a lower reading. A tie takes a random place among its equals."""
    std = np.sqrt(np.maximum(variance, 1e-300))
    if not (isinstance(transform, Tabulated) and transform.censored):
        return np.asarray(special.ndtr((transform.forward(values) - mean) / std))
    low, high = special.ndtr((transform.intervals(values) - mean) / std)
    return np.asarray(low + (high - low) * np.random.default_rng(0).random(values.shape))


def cross_validate(posterior: Posterior, labels: np.ndarray | None) -> pd.DataFrame:
    """The table behind `Kriging.cross_validate`. Without ``labels`` it is leave-one-out."""
    if (count := len(posterior.data)) <= max(len(posterior.trend.terms), 1):
        raise ValueError(f"too few points: with one of {count} left out, nothing can be kriged")
    mean, variance = _leave_one_out(posterior) if labels is None else _hold_out(posterior, labels)
    return tabulated(posterior, labels, mean, variance)


def tabulated(
    posterior: Posterior, labels: np.ndarray | None, mean: np.ndarray, variance: np.ndarray
) -> pd.DataFrame:
    """That table, from the held-out moments of the scores."""
    data, transform, selection = posterior.data, posterior.transform, posterior.selection
    scaling = dataclasses.replace(posterior.scaling, doubt=None)  # the variance has that already
    own_folds = None if selection is None else selection.folds[posterior.repeats.sites]
    factors = scaling(data.points, posterior.trend.sphere, own_folds)
    mean, variance = mean + posterior.level, variance * factors
    noise = data.noise[:, None] + posterior.noise * factors
    moments = (
        (mean, variance)
        if posterior.back_transform is None
        else (mean[None], variance[None], noise[None])
    )
    columns = {
        "observed": data.values,
        "prediction": posterior.mean().function(*moments),
        "variance": posterior.variance().function(*moments),
    }
    if transform.name is not None:
        columns["lower"] = transform.quantile(mean, variance + noise, (1 - LEVEL) / 2)
        columns["upper"] = transform.quantile(mean, variance + noise, (1 + LEVEL) / 2)
        columns["crps"] = transform.crps(mean, variance + noise, data.values)
        columns["pit"] = _ranks(transform, data.values, mean, variance + noise)
    elif noise.any():
        columns["noise"] = noise
    if labels is not None:
        columns["fold"] = labels[:, None]
    index, fields = data.index, data.labels.fields
    if fields is not None:
        index = pd.MultiIndex.from_product(
            [index.to_flat_index(), fields.values], names=[index.name, fields.dims[0]]
        )
    table = pd.DataFrame(
        {name: np.broadcast_to(v, mean.shape).ravel() for name, v in columns.items()}, index
    )
    table = table[table["observed"].notna()]
    if lost := int(table["prediction"].isna().sum()):
        searched = posterior.solver.options.radius is not None
        cause = "too few others are in reach" if searched else "without them the trend is singular"
        warn(f"{lost} observation(s) have no prediction: {cause}")
    return table
