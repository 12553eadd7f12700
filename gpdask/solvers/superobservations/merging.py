"""A problem with fewer observations, which are means of the readings."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from gpdask.inputs.observations import location_ids
from gpdask.inputs.problem import Problem
from gpdask.inputs.sampling import share_of_repeats
from gpdask.solvers.superobservations.cells import CellMeans, CellRule
from gpdask.spatial.groups import number_rows

#: Merging repeats must leave at most this share of the observations.
_LEFT = 0.95
#: Cells are made if this share of the readings lies in cells of at least so many. With fewer, a
#: moving neighbourhood averages the noise about as well, and keeps the map on the readings.
CROWDED_SHARE, CROWDED = 0.1, 8


class Superobservations(NamedTuple):
    """Means of readings, each with the noise that is left in it."""

    problem: Problem
    #: The nugget that was averaged as noise is, and so is no longer in the problem's kernel.
    nugget: float = 0.0
    #: The greatest signal-to-noise ratio within a cell, or None if only repeats were merged.
    ratio: float | None = None
    #: For readings in memory, the mean that each went into.
    groups: np.ndarray | None = None
    #: The noise-free repeats that were averaged on the way.
    averaged: int = 0
    #: The result of a reduction, which another kernel can use too.
    cells: tuple[CellRule, CellMeans] | None = None

    @property
    def inflation(self) -> float:
        """The most by which merging multiplies the error of a prediction, rounded up."""
        return math.ceil(100 * math.sqrt(1 + (self.ratio or 0)) - 1e-6) / 100

    def describe(self, readings: int) -> str:
        """What became of so many ``readings``, and what that loses."""
        merged = f"merged {readings:,} readings into {self.problem.count:,}"
        if self.ratio is None:
            return f"{merged} means of repeats, which loses nothing"
        nugget = ", and averages the nugget as noise" * bool(self.nugget)
        return (
            f"{merged} cell means (superobservations), which is approximate: it makes the error "
            f"at most about {self.inflation:g} times as large{nugget}"
        )

    def averaging(self, readings: Problem) -> Any:
        """The sparse matrix that makes the means of the ``readings``."""
        assert self.groups is not None, "this is only a sample of the readings"
        shares = self.problem.noise[self.groups] / (readings.noise + self.nugget)
        return sparse.csr_array((shares, (self.groups, np.arange(len(shares)))))


def merged_repeats(problem: Problem) -> Superobservations | None:
    """The mean of the noisy readings at each site, which loses nothing. None if too few repeat."""
    count = len(problem.points)
    if not problem.noise.min() > 0 or len(problem.absent):
        return None
    if share_of_repeats(problem.points) < 1 - _LEFT:
        return None
    places = location_ids(problem.points, problem.covariance.sphere is not None)
    _, first, groups = np.unique(number_rows(places, *problem.design.T), True, True)
    if len(first) > _LEFT * count:
        return None
    sites = dataclasses.replace(
        problem.take(first), noise=1 / np.bincount(groups, 1 / problem.noise)
    )
    merged = Superobservations(sites, groups=groups)
    apart = merged.averaging(problem) @ (problem.values - sites.values[groups])
    return merged._replace(problem=dataclasses.replace(sites, values=sites.values + apart))


def keeps_trend(readings: Problem, means: Problem) -> bool:
    """Whether the means still tell the trend's terms apart, which covariates may average out of."""
    if readings.design.shape[1] <= readings.constant:
        return True
    grams = [
        problem.design.T @ problem.design / len(problem.design) for problem in (means, readings)
    ]
    return bool(linalg.eigvalsh(*grams)[0] * means.count > 10 * len(grams[0]))


def merged_in_memory(problem: Problem) -> Superobservations | None:
    """The means of repeats if there are many, or else of cells. None if neither is worthwhile."""
    if (repeats := merged_repeats(problem)) is not None:
        return repeats
    if len(problem.absent) or (rule := CellRule.of(problem)) is None:
        return None
    cells, groups = rule.merged(rule.readings(problem))
    if np.mean(np.bincount(groups)[groups] >= CROWDED) < CROWDED_SHARE:
        return None
    merged = Superobservations(rule.problem(cells), rule.nugget, rule.worst(cells), groups)
    return merged if keeps_trend(problem, merged.problem) else None
