"""Imputed scores for tied readings, such as the zeros of dry gauges.

Under a transform that gives such a value a whole interval of scores, a reading says only that the
Gaussian field lies in there. Expectation propagation then tells a gauge deep in a dry region from
one at the edge of the rain.
"""

import dataclasses
from typing import Any

import numpy as np

from gpdask.inputs.problem import Problem
from gpdask.inputs.repeats import Repeats
from gpdask.spatial.ordering import thinning_levels
from gpdask.transforms.monotone import Tabulated, Transform
from gpdask.transforms.observation_models import ObservationModel, ScoreBounds
from gpdask.transforms.propagation import Imputation, LocalCavities, sweep
from gpdask.transforms.scaling import CensoringInflation, VarianceScaling

_NEIGHBOURS, _SWEEPS, _ANCHORS = 16, 8, 5000
#: A tied reading always counts for at least this share of what its neighbours tell.
_WEAKEST = 0.02


def censoring_intervals(
    repeats: Repeats, transform: Transform, values: np.ndarray, level: Any = 0.0
) -> np.ndarray | None:
    """Bound each site's mean score less ``level``, as (2, sites, fields); None if none is censored.

    The two bounds differ only where all of a site's readings have the same censored value.
    """
    if not (isinstance(transform, Tabulated) and transform.censored):
        return None
    scores, ends = transform.forward(values) - level, transform.intervals(values) - level
    if not repeats:
        return ends
    means = repeats.means(scores)
    alike = repeats.means(abs(scores - means[repeats.sites])) == 0
    bounds = np.full((2, *means.shape), np.nan)
    for bound, end in zip(bounds, ends):
        np.fmax.at(bound, repeats.sites, end)
    return np.where(alike, bounds, means)


def impute(
    problem: Problem, ties: ObservationModel, start: Imputation | None = None, visit: Any = False
) -> tuple[Imputation, np.ndarray]:
    """Impute one complete field's tied scores, and also krige the rows marked in ``visit``.

    For each of those it returns, from all the others, its mean, its variance, and what that
    would be if the tied scores were known.
    """
    scores, visited = problem.values[:, 0], ties.uncertain | visit
    others = np.full((3, len(scores)), np.nan)
    if not visited.any() or len(scores) < 2:
        return Imputation(scores, scores, np.zeros(len(scores))), others
    cavities = LocalCavities(problem, visited, _NEIGHBOURS)
    state = start or Imputation(scores, scores, ties.uncertain * problem.sill / 2)
    for _ in range(_SWEEPS if start is None else _SWEEPS // 2):
        others[:2] = cavities(state)
        state = sweep(state, ties, others[:2], problem.noise, _WEAKEST)
    if np.any(visit):
        others[2] = cavities.if_measured()
    return state, others


def impute_fields(
    problem: Problem, intervals: np.ndarray, factors: np.ndarray, visit: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The expected scores and the moments of `impute`, with a last axis for the fields.

    Each field's covariance is the problem's times its entry in ``factors``, which the variances
    that come back leave out.
    """
    scores = problem.values.copy()
    others = np.array([scores, 0 * scores, 0 * scores])
    for field, root in enumerate(np.sqrt(np.broadcast_to(factors, scores.shape[1:]))):
        rows = np.flatnonzero(~np.isnan(intervals[0, :, field]))
        if root and len(rows):
            single = dataclasses.replace(problem, values=scores[:, [field]] / root).take(rows)
            ties = ScoreBounds(*intervals[:, rows, field] / root)
            imputed, moments = impute(single, ties, visit=visit[rows])
            scores[rows[ties.uncertain], field] = imputed.scores[ties.uncertain] * root
            others[:, rows, field] = moments * [[root], [1], [1]]
    return scores, others


def with_imputed(
    problem: Problem, intervals: np.ndarray | None, scaling: VarianceScaling
) -> tuple[Problem, VarianceScaling]:
    """Put the expected scores of censored data in ``problem``, and their inflation in ``scaling``.

    Kriging those scores gives the right mean, and passes through every reading.
    """
    if intervals is None:
        return problem, scaling
    space = problem.covariance.search_space(problem.points)
    places, visit = space(problem.points), np.zeros(len(problem.points), dtype=bool)
    visit[thinning_levels(places)[0][:_ANCHORS]] = True
    scores, (_, uncertain, certain) = impute_fields(problem, intervals, scaling.fields, visit)
    ratios = np.divide(uncertain, certain, out=np.ones(certain.shape), where=certain > 0)
    inflation = CensoringInflation(
        space.origin, space.matrix, places[visit], ratios[visit].clip(1, 100)
    )
    return dataclasses.replace(problem, values=scores), dataclasses.replace(
        scaling, censoring=inflation
    )
