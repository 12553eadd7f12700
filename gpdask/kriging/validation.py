"""Cross-validation: the folds, and the table of held-out predictions."""

import dataclasses
import numbers
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from gpdask.inputs.lazy import compute_together
from gpdask.inputs.observations import Observations
from gpdask.inputs.rows import aligned
from gpdask.kernels.geometry import Sphere
from gpdask.kriging.fitting.layout import Layout
from gpdask.kriging.points import evaluate
from gpdask.kriging.posterior import Posterior
from gpdask.kriging.repeats import Repeats
from gpdask.kriging.scores import LEVEL
from gpdask.kriging.solvers.base import Problem
from gpdask.kriging.solvers.routing import Router
from gpdask.kriging.spread import EVEN, Spread
from gpdask.kriging.ties import untie_fields, untied
from gpdask.kriging.transforms import Tabulated, Transform
from gpdask.notices import logger, warn
from gpdask.spatial.partition import compact_groups


def assign_folds(
    data: Observations, repeats: Repeats, folds: Any, blocks: Any, seed: int | None
) -> np.ndarray | None:
    """The fold of each reading, or None to leave one out. Only given labels can part a site."""
    if folds is None and not blocks:
        return None
    folds, points, sites = 5 if folds is None else folds, data.points[repeats.first], repeats.sites
    sphere = Sphere.around(points) if data.labels.frame.geographic else None
    if isinstance(folds, str):
        if folds != "auto" or blocks:
            raise ValueError(f'folds may be "auto", without blocks=, but not {folds!r}')
        layout = Layout.of(points, data.labels, sphere)
        logger.info("holding out %s", layout.held_out)
        return layout.folds(seed)[sites]
    if isinstance(folds, numbers.Integral):
        places = points if sphere is None else sphere.embed(points)
        return deal(places, int(folds), blocks, seed)[sites]
    folds = compute_together({"folds": folds, "the fit": data.index.to_series()})[0]
    if isinstance(folds, pd.Series) and folds.index.is_unique:
        index = data.index
        folds = aligned(folds, index, "folds", True) if index.isin(folds.index).all() else folds
    labels = np.asarray(folds)
    labels = labels[sites] if labels.shape == (len(points),) else labels
    if labels.shape != sites.shape or len(np.unique(labels)) < 2 or blocks:
        raise ValueError(
            f'folds must be "auto", a number, or without blocks= one label for each of the '
            f"{len(sites)} observations that the fit kept, with two or more different labels"
        )
    return labels


def deal(places: np.ndarray, folds: int, blocks: Any, seed: int | None) -> np.ndarray:
    """The fold of each place: at random, by compact regions, or by squares of a side."""
    count, random = len(places), np.random.default_rng(seed)
    if not 2 <= folds <= count:
        raise ValueError(f"folds must be between 2 and the {count} observations, not {folds}")
    if blocks is True:
        labels = np.empty(count, dtype=int)
        for fold, rows in enumerate(compact_groups(places, folds)):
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
    return np.asarray((random.permutation(cells.max() + 1) % folds)[cells])


def posed_on(posterior: Posterior, rows: np.ndarray) -> tuple[Problem, Spread]:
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
    intervals = repeats.intervals(posterior.transform, values, posterior.level)
    problem, spread = untied(problem, intervals, posterior.spread)
    return problem, dataclasses.replace(EVEN, doubt=spread.doubt)


def scores_at(posterior: Posterior, solver: Router, doubt: Spread, held: np.ndarray) -> list[Any]:
    """The mean and the variance of the scores at the ``held`` readings, solved without them."""
    data, rest = posterior.data, dataclasses.replace(posterior.gaussian(solver), spread=doubt)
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
    intervals = repeats.intervals(posterior.transform, posterior.data.values, posterior.level)
    if intervals is None:
        mean, variance = posterior.solver.leave_one_out()
    else:  # the solver's scores at the ties were inferred with the help of the one left out
        everywhere = np.ones(len(problem.points), dtype=bool)
        mean, variance, _ = untie_fields(problem, intervals, posterior.spread.fields, everywhere)[1]
    return mean[repeats.sites], variance[repeats.sites]


def _ranks(
    transform: Transform, values: np.ndarray, mean: np.ndarray, variance: np.ndarray
) -> np.ndarray:
    """The probability of a lower reading. A tie takes a random place among its equals."""
    std = np.sqrt(np.maximum(variance, 1e-300))
    if not (isinstance(transform, Tabulated) and transform.tied):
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
    data, transform, account = posterior.data, posterior.transform, posterior.account
    spread = dataclasses.replace(posterior.spread, doubt=None)  # the variance has that already
    own_folds = None if account is None else account.folds[posterior.repeats.sites]
    factors = spread(data.points, posterior.trend.sphere, own_folds)
    mean, variance = mean + posterior.level, variance * factors
    noise = data.noise[:, None] + posterior.noise * factors
    moments = (
        (mean, variance)
        if posterior.averaged is None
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
