"""What the solvers of the local method share. They solve for each pattern of gaps on its own."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import dask.array as da
import numpy as np

from gpdask.inputs.problem import Problem
from gpdask.runtime.graph import Call, Ref
from gpdask.runtime.resources import Resources
from gpdask.solvers.base import Cost, Job, Sites
from gpdask.vecchia.likelihood import Vecchia, estimate_trend


def _collect(
    results: Sequence[tuple[np.ndarray, ...]], fields: Sequence[np.ndarray], which: int
) -> np.ndarray:
    out = np.empty((len(results[0][0]), sum(map(len, fields))))
    for result, columns in zip(results, fields):
        out[:, columns] = result[which]
    return out


def by_field(problem: Problem, results: list[Ref]) -> tuple[Ref, Ref]:
    """The mean and the variance of all fields, from a pair of them for each pattern."""
    if len(results) == 1:
        return Call(operator.getitem, results[0], 0), Call(operator.getitem, results[0], 1)
    fields = tuple(fields for fields, _ in problem.patterns)
    return Call(_collect, results, fields, 0), Call(_collect, results, fields, 1)


class Neighbourly(ABC):
    """A part of the `Solver` protocol."""

    name = "local"
    problem: Problem
    jitter: float
    #: The neighbours of a term of the likelihood.
    k: int
    #: For each pattern, something whose ``problem`` has no gaps.
    groups: list[Any]

    @staticmethod
    def cost_with(k: int, problem: Problem, job: Job, resources: Resources) -> Cost | None:
        """For systems of ``k`` neighbours."""
        if job.kind in ("covariance", "draw"):
            return None
        n = len(problem.points)
        count = n if job.kind == "likelihood" else job.query.size * job.query.share
        each = k**3 / 3 + k * (25_000 + 12 * problem.flops())
        solving, rest = (
            resources.seconds(len(problem.patterns) * f) for f in (n * 1e5, count * each)
        )
        return Cost(solving + rest, 0, solving)

    @abstractmethod
    def left_out(self, group: Any) -> tuple[np.ndarray, np.ndarray]:
        """`leave_one_out` for one of the groups."""

    @abstractmethod
    def near_weights(self, sites: Sites) -> tuple[np.ndarray, np.ndarray]:
        """`weights`, for a trend that is at most a constant."""

    def covariance(self, rows: Sites, columns: Sites | None) -> da.Array:
        raise ValueError('the posterior covariance needs method="exact"; with "local", use sample')

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = np.full((2, *self.problem.values.shape), np.nan)
        for group, (fields, missing) in zip(self.groups, self.problem.patterns):
            at = np.ix_(np.delete(np.arange(len(mean)), missing), fields)
            mean[at], variance[at] = self.left_out(group)
        return mean, variance

    def log_likelihood(self, restricted: bool) -> float:
        covariance = self.problem.covariance
        return sum(
            Vecchia(group.problem, self.k).evaluate(covariance, self.jitter, restricted).value
            for group in self.groups
        )

    def trend(self) -> tuple[np.ndarray, np.ndarray]:
        problem, terms = self.problem, self.problem.design.shape[1]
        coefficients = np.empty((terms, problem.values.shape[1]))
        covariances = np.empty((problem.values.shape[1], terms, terms))
        for group, (fields, _) in zip(self.groups, problem.patterns):
            found = estimate_trend(group.problem, self.k)
            coefficients[:, fields] = found.coefficients
            covariances[fields] = found.whitener.T @ found.whitener
        return coefficients, covariances

    def weights(self, sites: Sites) -> tuple[np.ndarray, np.ndarray]:
        if self.problem.design.shape[1] > self.problem.constant:
            raise ValueError(
                "the local method takes the trend's slopes from all observations, so a "
                'neighbourhood does not hold all the weights; use method="exact"'
            )
        return self.near_weights(sites)
