"""Imputed scores for censored data, such as the zeros of dry gauges.

A censored reading says only that the Gaussian field lies in an interval. Expectation propagation
finds, for each, a pseudo-reading with noise that has the same effect. That tells a gauge deep in a
dry region from one at the edge of the rain.
"""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from gpdask.backend.cpu import CpuBackend
from gpdask.inputs.problem import Problem
from gpdask.inputs.repeats import Repeats
from gpdask.kernels.covariance import Covariance
from gpdask.spatial.neighbours import build_tree
from gpdask.spatial.ordering import thinning_levels
from gpdask.spatial.partition import compact_groups
from gpdask.transforms.monotone import Tabulated, Transform
from gpdask.transforms.scaling import CensoringInflation, VarianceScaling
from gpdask.vecchia.neighbourhoods import Neighbourhoods, batch_size, renumber

_NEIGHBOURS, _SWEEPS, _ANCHORS = 16, 8, 5000
#: A censored reading always counts for at least this share of what its neighbours tell.
_WEAKEST = 0.02


def truncated(
    mean: np.ndarray, variance: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the variance of a normal distribution that is cut to an interval."""
    std = np.sqrt(variance)
    a, b = ((np.clip(end, mean - 1e3 * std, mean + 1e3 * std) - mean) / std for end in (low, high))
    side = np.where(a + b > 0, -1.0, 1.0)  # the lower tail keeps its digits
    a, b = np.minimum(side * a, side * b), np.maximum(side * a, side * b)
    a = np.minimum(a, b - 1e-3)
    mass = special.log_ndtr(b) + np.log(-np.expm1(special.log_ndtr(a) - special.log_ndtr(b)))
    left, right = (np.exp(-end * end / 2 - mass) / math.sqrt(2 * math.pi) for end in (a, b))
    shift = left - right
    narrowed = np.clip(1 + a * left - b * right - shift**2, 1e-6, 1)
    return np.clip(mean + side * std * shift, low, high), variance * narrowed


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


class Imputation(NamedTuple):
    """The result of expectation propagation, with one value for each observation."""

    #: The expected scores, given all the observations.
    scores: np.ndarray
    #: Pseudo-readings, and the variances of their errors, that stand in for the censored ones.
    readings: np.ndarray
    noise: np.ndarray
    #: For each reading that was visited, from all the others: its mean, its variance, and what
    #: that would be if the censored scores were known.
    others: np.ndarray


class _CavityBatch(NamedTuple):
    """Some rows, each to be kriged from its neighbours."""

    rows: np.ndarray
    neighbours: np.ndarray
    systems: Neighbourhoods
    #: The row behind each entry on the systems' diagonals.
    diagonal: np.ndarray
    entries: np.ndarray
    cross: np.ndarray
    prior: np.ndarray

    def krige(self, noise: np.ndarray, sill: float) -> tuple[np.ndarray, np.ndarray]:
        """The weights, and the variance that they leave of the field."""
        entries = self.entries.copy()
        entries[self.systems.diagonal] += noise[self.diagonal]
        weights = self.systems.solve(CpuBackend(), entries, self.cross[None], sill)[0][0]
        return weights, np.maximum(self.prior - (weights * self.cross).sum(axis=1), 1e-10 * sill)


def _batches(
    covariance: Covariance, points: np.ndarray, visited: np.ndarray
) -> Iterator[_CavityBatch]:
    places, k = covariance.search_space(points)(points), min(_NEIGHBOURS, len(points) - 1)
    tree, sill = build_tree(places), covariance.sill(points)
    for group in compact_groups(places[visited], math.ceil(len(visited) / batch_size("cpu", k))):
        rows = visited[group]
        nearest = tree.query(places[rows], k + 1)[1]
        rest = np.argsort(nearest == rows[:, None], axis=1, kind="stable")[:, :k]
        used, members = renumber(np.take_along_axis(nearest, rest, axis=1), len(points))
        near = Neighbourhoods.of(covariance, points[used], np.zeros(len(used)), members)
        yield _CavityBatch(
            rows,
            used[near.members],
            near._replace(pairs=()),
            used[near.diagonal_rows],
            near.entries(covariance, 0.0, sill),
            covariance.gathered(points[used], near.members, points[rows]),
            covariance.variance(points[rows]),
        )


def impute(
    problem: Problem, intervals: np.ndarray, start: Imputation | None = None, visit: Any = False
) -> Imputation:
    """Impute one complete field's censored scores, and also krige the rows marked in ``visit``.

    ``intervals`` is (2, n), and equals the values where they are not censored.
    """
    scores, design, noise, sill = problem.values[:, 0], problem.design, problem.noise, problem.sill
    censored = intervals[0] < intervals[1]
    visited, others = np.flatnonzero(censored | visit), np.full((3, len(scores)), np.nan)
    if not len(visited) or len(scores) < 2:
        return Imputation(scores, scores, np.zeros(len(scores)), others)
    batches = list(_batches(problem.covariance.on_host(), problem.points, visited))
    first = (scores, scores, censored * sill / 2) if start is None else start[:3]
    expected, readings, extra = (array.copy() for array in first)
    for _ in range(_SWEEPS if start is None else _SWEEPS // 2):
        trend = design @ np.linalg.lstsq(design, expected)[0] if design.size else 0 * scores
        whole, residuals = noise + extra, readings - trend
        for batch in batches:
            rows, (weights, variance) = batch.rows, batch.krige(whole, sill)
            mean = trend[rows] + (weights * residuals[batch.neighbours]).sum(axis=1)
            others[:2, rows] = mean, variance
            rows, mean, variance = (
                array[censored[rows]] for array in (rows, mean, variance + noise[rows])
            )
            expected[rows], left = truncated(mean, variance, *intervals[:, rows])
            precision = np.maximum(1 / left - 1 / variance, _WEAKEST / variance)
            pull = expected[rows] * (precision + 1 / variance) - mean / variance
            # All pseudo-readings move at once, which only converges when damped.
            precision += 0.4 * (1 / extra[rows] - precision)
            pull += 0.4 * (readings[rows] / extra[rows] - pull)
            readings[rows], extra[rows] = pull / precision, 1 / precision
    for batch in batches if np.any(visit) else ():
        others[2, batch.rows] = batch.krige(noise, sill)[1]
    return Imputation(expected, readings, extra, others)


def impute_fields(
    problem: Problem, intervals: np.ndarray, factors: np.ndarray, visit: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`Imputation.scores` and `Imputation.others`, with a last axis for the fields.

    Each field's covariance is the problem's times its entry in ``factors``, which the variances
    that come back leave out.
    """
    scores = problem.values.copy()
    others = np.array([scores, 0 * scores, 0 * scores])
    for field, root in enumerate(np.sqrt(np.broadcast_to(factors, scores.shape[1:]))):
        rows = np.flatnonzero(~np.isnan(intervals[0, :, field]))
        if root and len(rows):
            single = dataclasses.replace(problem, values=scores[:, [field]] / root).take(rows)
            ends = intervals[:, rows, field] / root
            imputed, censored = impute(single, ends, visit=visit[rows]), ends[0] < ends[1]
            scores[rows[censored], field] = imputed.scores[censored] * root
            others[:, rows, field] = imputed.others * [[root], [1], [1]]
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
