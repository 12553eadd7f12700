"""Cross-validation of a fitted model, for one variable or several."""

import dataclasses
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np
import pandas as pd

from gpdask.inputs.observations import Observations
from gpdask.inputs.problem import Problem
from gpdask.inputs.repeats import Repeats
from gpdask.notices import logger, warn
from gpdask.posterior.points import evaluate
from gpdask.posterior.posterior import Posterior
from gpdask.runtime.scheduler import progress
from gpdask.selection.folds import assign_folds, held_out_masks, rows_in
from gpdask.selection.held_out import distribution_columns
from gpdask.solvers.dispatch import Dispatcher
from gpdask.solvers.joint import VariableView
from gpdask.transforms.censoring import censoring_intervals, impute_fields, with_imputed
from gpdask.transforms.directions import Direction, nearest_turn
from gpdask.transforms.observation_models import observation_model
from gpdask.transforms.propagation import with_pseudo_readings
from gpdask.transforms.scaling import UNSCALED, VarianceScaling

#: Up to so many sites, each is left out whole by a fit of its own.
_FEW_SITES = 250


def _problem_from(posterior: Posterior, rows: np.ndarray) -> tuple[Problem, VarianceScaling]:
    """The problem had there been only these readings, and its inflation for censored ones."""
    problem, values = posterior.solver.problem, posterior.data.values[rows]
    if not len(rows):
        name = posterior.data.labels.name
        raise ValueError(f"one fold has all readings of {name!r}; use other folds")
    sites, renumbered = np.unique(posterior.repeats.sites[rows], return_inverse=True)
    repeats, problem = Repeats(renumbered), problem.take(sites)
    scores = repeats.means(posterior.transform.forward(values)) - posterior.level
    problem = dataclasses.replace(
        problem,
        values=np.where(np.isnan(posterior.level), 0, scores),
        noise=posterior.data.noise[rows][repeats.first] + posterior.noise / repeats.counts,
    )
    model = observation_model(
        posterior.data.take(rows), repeats, posterior.transform, posterior.level
    )
    if model is not None:
        return with_pseudo_readings(problem, model, posterior.solver.options.mesh), UNSCALED
    intervals = censoring_intervals(repeats, posterior.transform, values, posterior.level)
    problem, scaling = with_imputed(problem, intervals, posterior.scaling)
    return problem, dataclasses.replace(UNSCALED, censoring=scaling.censoring)


def _refit(solvers: Sequence[Dispatcher], problems: Sequence[Problem]) -> list[Dispatcher]:
    """Solve again for part of the data: one model's, or those of variables that are coupled."""
    views = [solver for solver in solvers if isinstance(solver, VariableView)]
    if not views:
        return [solver.refit(problem) for solver, problem in zip(solvers, problems)]
    changed = {view.label: problem for view, problem in zip(views, problems)}
    joint = views[0].joint
    joint = joint.refit([changed.get(label, whole) for label, whole in enumerate(joint.problems)])
    return [VariableView(joint, view.label) for view in views]


def _hold_out(posteriors: Sequence[Posterior], labels: Sequence[np.ndarray]) -> list[pd.DataFrame]:
    """The tables of posteriors that lose each fold together, given each one's readings' folds."""
    moments = [np.empty((2, len(p.data), len(p.level))) for p in posteriors]
    for masks in held_out_masks(*labels):
        touched = [at for at, held in enumerate(masks) if held.any()]
        parts = [_problem_from(posteriors[at], np.flatnonzero(~masks[at])) for at in touched]
        solvers = _refit([posteriors[at].solver for at in touched], [part[0] for part in parts])
        for at, solver, (_, inflation) in zip(touched, solvers, parts):
            data, held = posteriors[at].data, masks[at]
            rest = dataclasses.replace(posteriors[at].gaussian(solver), scaling=inflation)
            table = np.hstack([data.points[held], data.covariates[held]])
            moments[at][:, held] = evaluate(rest, table, [rest.mean(), rest.variance()])
    return [tabulated(p, folds, *both) for p, folds, both in zip(posteriors, labels, moments)]


def _leave_one_out(posterior: Posterior) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance of each reading's score, from all the other sites."""
    repeats, problem = posterior.repeats, posterior.solver.problem
    intervals = censoring_intervals(
        repeats, posterior.transform, posterior.data.values, posterior.level
    )
    if intervals is None:
        mean, variance = posterior.solver.leave_one_out()
    else:  # the solver's censored scores were imputed with the help of the one left out
        everywhere = np.ones(len(problem.points), dtype=bool)
        from_others = impute_fields(problem, intervals, posterior.scaling.fields, everywhere)[1]
        mean, variance, _ = from_others
    return mean[repeats.sites], variance[repeats.sites]


def cross_validate(posterior: Posterior, labels: np.ndarray | None) -> pd.DataFrame:
    """The table behind `Kriging.cross_validate`. Without ``labels`` it is leave-one-out."""
    if (count := len(posterior.data)) <= max(len(posterior.trend.terms), 1):
        raise ValueError(f"too few points: with one of {count} left out, nothing can be kriged")
    if labels is None:
        return tabulated(posterior, None, *_leave_one_out(posterior))
    if not posterior.noise:  # the nugget would pass a reading on to its repeats as it is
        labels = labels[posterior.repeats.first][posterior.repeats.sites]
    return _hold_out([posterior], [labels])[0]


def cross_validate_variables(
    data: Observations,
    posteriors: Sequence[Posterior],
    folds: Any,
    blocks: Any,
    seed: int | None,
    keep_others: bool,
) -> list[pd.DataFrame]:
    """The tables behind `CoKriging.cross_validate`, one for each of the ``posteriors``.

    Variables that are not among them are always kept.
    """
    sites, tables = Repeats.among(data), dict[int, pd.DataFrame]()
    labels = refits = assign_folds(data, sites, folds, blocks, seed)
    rows = [rows_in(data, posterior.data.points) for posterior in posteriors]
    coupled = [at for at, p in enumerate(posteriors) if isinstance(p.solver, VariableView)]
    if keep_others and labels is None:  # the solver leaves one out by itself, unless censored
        coupled = [at for at in coupled if posteriors[at].transform.censored]
    if coupled and labels is None and len(sites.counts) > _FEW_SITES:
        logger.info('leaving out each site in turn would take too long, so folds is "auto"')
        refits = assign_folds(data, sites, "auto", None, seed)
    for group in [[at] for at in coupled] if keep_others else [coupled] * bool(coupled):
        with progress(False) if refits is None else nullcontext():
            each = [(sites.sites if refits is None else refits)[rows[at]] for at in group]
            tables |= zip(group, _hold_out([posteriors[at] for at in group], each))
    for at, posterior in enumerate(posteriors):
        if at not in tables:
            tables[at] = cross_validate(posterior, None if labels is None else labels[rows[at]])
    return [tables[at] for at in range(len(posteriors))]


def tabulated(
    posterior: Posterior, labels: np.ndarray | None, mean: np.ndarray, variance: np.ndarray
) -> pd.DataFrame:
    """Build the cross-validation table, in the data's units.

    ``mean`` and ``variance`` are the out-of-fold moments of the transformed values.
    """
    data, transform, selection = posterior.data, posterior.transform, posterior.selection
    scaling = dataclasses.replace(
        posterior.scaling, censoring=None
    )  # the variance has that already
    fit_folds = None if selection is None else selection.folds[posterior.repeats.sites]
    factors = scaling(data.points, posterior.trend.sphere, fit_folds)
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
    if isinstance(transform, Direction):  # so that the difference is the error
        columns = {name: column[:, :1] for name, column in columns.items()}
        columns["prediction"] = nearest_turn(columns["prediction"], data.values, transform.period)
        if noise.any():
            columns["noise"] = (
                transform.variance(mean, variance + noise)[:, :1] - columns["variance"]
            )
    elif transform.name is not None or not data.measured:
        columns |= distribution_columns(data, transform, mean, variance + noise)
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
        {name: np.broadcast_to(v, data.values.shape).ravel() for name, v in columns.items()}, index
    )
    table = table[table["observed"].notna()]
    if lost := int(table["prediction"].isna().sum()):
        searched = posterior.solver.options.radius is not None
        cause = "too few others are in reach" if searched else "without them the trend is singular"
        cause = "they see no node of the mesh" if posterior.solver.options.mesh else cause
        warn(f"{lost} observation(s) have no prediction: {cause}")
    return table
