"""Observations under a transform, as the problem that is left for a solver."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from gpdask.inputs.learnt import LearntTerm
from gpdask.inputs.observations import Observations
from gpdask.inputs.problem import Problem
from gpdask.inputs.repeats import Repeats
from gpdask.inputs.trend import Trend
from gpdask.kernels import Kernel
from gpdask.kernels.covariance import Covariance
from gpdask.kernels.geometry import Sphere
from gpdask.notices import Notes
from gpdask.transforms.monotone import Transform
from gpdask.transforms.observation_models import ObservationModel, observation_model


class TransformedData(NamedTuple):
    """The observations with a transform and a trend, and the kriging problem of their scores."""

    #: A row for each reading.
    data: Observations
    repeats: Repeats
    trend: Trend
    transform: Transform
    #: The constant subtracted from each transformed field. NaN for a field with no data.
    level: np.ndarray
    #: A row for each site.
    problem: Problem

    @property
    def sites(self) -> int:
        """The number of sites, or for a sample that of all the readings."""
        return len(self.problem.points) if self.data.whole is None else self.data.count

    @property
    def observation_model(self) -> ObservationModel | None:
        """That of the problem's values, if readings are censored or counted."""
        return observation_model(self.data, self.repeats, self.transform, self.level)

    def with_term(self, learnt: LearntTerm | None) -> "TransformedData":
        """The same observations with a learnt term in their constant trend."""
        if learnt is self.trend.learnt:
            return self
        sites = self.data.take(self.repeats.first) if self.repeats else self.data
        trend = Trend.over("constant", sites, self.trend.sphere, learnt)
        design = trend.design(sites.points, sites.covariates)
        return self._replace(trend=trend, problem=dataclasses.replace(self.problem, design=design))

    def under(self, transform: Transform) -> "TransformedData":
        """The same observations under another transform."""
        if transform is self.transform:
            return self
        scores = self.repeats.means(transform.forward(self.data.values))
        values, level = _centre(scores, self.trend, Notes(silent=True))
        problem = dataclasses.replace(self.problem, values=values)
        return self._replace(transform=transform, level=level, problem=problem)


def problem_like(like: TransformedData, data: Observations, repeats: Repeats) -> TransformedData:
    """Other readings under the same trend, transform, level and covariance."""
    sites, scores = (
        data.take(repeats.first) if repeats else data,
        like.transform.forward(data.values),
    )
    problem = dataclasses.replace(
        like.problem,
        points=sites.points,
        values=np.where(np.isnan(like.level), 0.0, repeats.means(scores) - like.level),
        noise=sites.noise,
        design=like.trend.design(sites.points, sites.covariates),
    )
    return like._replace(data=data, repeats=repeats, problem=problem)


def build_problem(
    data: Observations,
    repeats: Repeats,
    transform: Transform,
    trend_form: Any,
    kernel: Kernel,
    device: str,
    notes: Notes,
    learnt: LearntTerm | None = None,
) -> TransformedData:
    """Transform each field, average its repeats and take off its level.

    ``trend_form`` is the estimator's keyword ``trend``.
    """
    sites = data.take(repeats.first) if repeats else data
    sphere = _sphere(sites) if data.labels.frame.geographic else None
    trend = Trend.over(trend_form, sites, sphere, learnt)
    values, level = _centre(repeats.means(transform.forward(data.values)), trend, notes)
    covariance = Covariance.over(kernel, sites.points, device, sphere)
    design = trend.design(sites.points, sites.covariates)
    arrays = sites.points, values, sites.noise, design
    problem = Problem(covariance, *arrays, trend.mean is None, groups=sites.groups)
    return TransformedData(data, repeats, trend, transform, level, problem)


def _direction(data: Observations) -> np.ndarray:
    return np.asarray(Sphere(0.0, 0.0).embed(data.points[:, :2]).sum(axis=0))


def _sphere(sites: Observations) -> Sphere:
    """Axes centred on all the readings, of which the ``sites`` may be a sample."""
    if sites.whole is None:
        return Sphere.around(sites.points)
    return Sphere.towards(np.sum(sites.each(_direction), axis=0))


def _median(values: np.ndarray) -> np.ndarray:
    """``np.nanmedian`` of each column, which is slow to start where there is no gap."""
    if np.isnan(values).any():
        return np.asarray(np.nanmedian(values, axis=0))
    ranks = [(len(values) - 1) // 2, len(values) // 2]
    return np.asarray(np.partition(values, ranks, axis=0)[ranks].sum(axis=0) / 2)


def _centre(values: np.ndarray, trend: Trend, notes: Notes) -> tuple[np.ndarray, np.ndarray]:
    """Take off the known mean or else the median, which leaves a constant field exactly zero."""
    empty = np.isnan(values).all(axis=0)
    if empty.any():
        notes.warn(
            f"{empty.sum()} of the {len(empty)} fields have no values, so their maps are NaN"
        )
    values = np.where(empty, 0.0, values)
    level = _median(values) if trend.mean is None else np.full(len(empty), trend.mean)
    return values - level, np.where(empty, np.nan, level)
