"""A problem with fewer observations, which are means of the readings."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from gpdask.inputs.problem import Problem
from gpdask.inputs.repeats import Repeats, report_averaged
from gpdask.inputs.sampling import share_of_repeats
from gpdask.kernels import Kernel
from gpdask.merging import cells as limits
from gpdask.merging.cells import CellRule
from gpdask.merging.misfit import Scaling, misfits
from gpdask.merging.sums import CellMeans
from gpdask.notices import Notes

#: Merging repeats must leave at most this share of the observations.
_LEFT = 0.95


class Superobservations(NamedTuple):
    """Means of readings, each with the noise that is left in it."""

    problem: Problem
    #: The nugget that was averaged as noise is, and so is no longer in the problem's kernel.
    nugget: float = 0.0
    #: The greatest signal-to-noise ratio within a cell, or None if only repeats were merged.
    snr: float | None = None
    #: For readings in memory, the mean that each went into.
    groups: np.ndarray | None = None
    #: The noise-free repeats that were averaged on the way.
    averaged: int = 0
    #: The cells, which another kernel can use too.
    cells: tuple[CellRule, CellMeans] | None = None
    #: Whether a covariate varies mostly within the cells.
    blurs_covariates: bool = False
    #: The kernel, with its nugget, that the readings were merged under. It is not saved.
    kernel: Kernel | None = None

    @property
    def inflation(self) -> float:
        """The most by which merging multiplies the error of a prediction, rounded up."""
        return math.ceil(100 * math.sqrt(1 + (self.snr or 0)) - 1e-6) / 100

    def describe(self, readings: int) -> str:
        """What became of so many ``readings``, and what that loses."""
        merged = f"merged {readings:,} readings into {self.problem.count:,}"
        if self.snr is None:
            return f"{merged} means of repeats, which loses nothing"
        nugget = ", and averages the nugget as noise" * bool(self.nugget)
        covariates = "; but covariates vary within the cells, and their effects lose more"
        return (
            f"{merged} cell means (superobservations), which is approximate: it makes the error "
            f"at most about {self.inflation:g} times as large{nugget}"
            f"{covariates * self.blurs_covariates}"
        )

    def report(self, readings: int, notes: Notes, scaling: Scaling | None) -> None:
        """Tell what was merged, and warn where the means contradict the model."""
        report_averaged(notes, self.averaged)
        notes.tell(self.describe(readings))
        if self.snr is not None and not self.problem.partitioned:
            for warning in misfits(self.problem, self.nugget, scaling):
                notes.warn(warning)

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
    repeats = Repeats.at(problem.points, problem.design, problem.covariance.sphere is not None)
    first, groups = repeats.first, repeats.sites
    if len(first) > _LEFT * count:
        return None
    sites = dataclasses.replace(
        problem.take(first), noise=1 / np.bincount(groups, 1 / problem.noise)
    )
    merged = Superobservations(sites, groups=groups, kernel=problem.covariance.kernel)
    shifts = merged.averaging(problem) @ (problem.values - sites.values[groups])
    return merged._replace(problem=dataclasses.replace(sites, values=sites.values + shifts))


def of_cells(readings: Problem, rule: CellRule, cells: CellMeans) -> Superobservations | None:
    """The ``cells`` of some ``readings`` as observations, unless `with_trend` refuses them."""
    merged = Superobservations(
        rule.problem(cells), rule.nugget, rule.worst(cells), cells=(rule, cells)
    )
    return with_trend(readings, merged)


def with_trend(readings: Problem, merged: Superobservations) -> Superobservations | None:
    """Note whether covariates vary within the cells. None if one averages out of them."""
    merged = merged._replace(kernel=readings.covariance.kernel)
    if readings.design.shape[1] <= readings.constant:
        return merged
    grams = [p.design.T @ p.design / len(p.design) for p in (merged.problem, readings)]
    between = linalg.eigvalsh(*grams)[0]
    if between * merged.problem.count <= 10 * len(grams[0]):
        return None
    return merged._replace(blurs_covariates=bool(between < 0.25))


def merged_in_memory(problem: Problem) -> Superobservations | None:
    """The means of repeats if there are many, or else of cells. None if neither is worthwhile."""
    if (repeats := merged_repeats(problem)) is not None:
        return repeats
    if len(problem.absent) or (rule := CellRule.of(problem)) is None:
        return None
    if not rule.may_be_crowded(readings := rule.readings(problem)):
        return None
    cells, groups = rule.merged(readings)
    if limits.crowded_share(groups) < limits.CROWDED_SHARE:
        return None
    merged = of_cells(problem, rule, cells)
    return merged and merged._replace(groups=groups, cells=None)


def nugget_within_cells(problem: Problem) -> float | None:
    """The nugget that the differences within cells show beyond the noise, also in a sample.

    It is 0 within two standard errors of that, and None if there are few such differences.
    """
    if (rule := CellRule.of(problem)) is None:
        return None
    readings = rule.readings(problem)
    cells, groups = rule.merged(readings, limits.SNR_LIMITS[:1])
    fields, freedom = problem.values.shape[1], len(groups) - len(cells.keys)
    if freedom < 10_000:
        return None
    within = (readings.means - cells.means[:, groups])[rule.dimensions :]
    values, design = np.split((within * np.sqrt(readings.weights)).T, [fields], axis=1)
    squares = np.square(values - design @ np.linalg.lstsq(design, values)[0]).sum() / fields
    factor = (squares - rule.snr(cells.weights, cells.scatter).sum()) / freedom
    white = 1 / readings.weights.mean()
    nugget = rule.nugget + (factor - 1) * white
    return float(nugget) if nugget > 2 * white * math.sqrt(2 / freedom / fields) else 0.0
