"""Answers for the readings, from a solver of their superobservations."""

import dataclasses
from typing import Any

import dask.array as da
import numpy as np

from gpdask.inputs.problem import Problem
from gpdask.kernels import Nugget
from gpdask.kernels.covariance import Covariance
from gpdask.merging.cells import without_nugget
from gpdask.merging.superobservations import Superobservations
from gpdask.runtime.graph import Call, Graph, Ref
from gpdask.solvers.base import Predictor, Query, Sites

_ARRAYS = ("points", "values", "noise", "design")
#: The fields of `Superobservations`, by their names in a saved model.
_SAVED = {name: name for name in ("nugget", "groups", "averaged", "blurs_covariates")} | {
    "ratio": "snr"
}


class _WithNugget:
    """A `Predictor` of the field, from one of its continuous part."""

    def __init__(self, continuous: Predictor, nugget: float) -> None:
        self.continuous, self.nugget = continuous, nugget
        self.chunk, self.compact = continuous.chunk, continuous.compact
        self.entries, self.slowest = continuous.entries, continuous.slowest
        self.description = continuous.description

    def add(self, graph: Graph, sites: Ref, box: np.ndarray | None) -> tuple[Ref, Ref]:
        mean, variance = self.continuous.add(graph, sites, box)
        return mean, Call(np.add, variance, self.nugget)


def _plus_covariance(
    block: np.ndarray, rows: np.ndarray, columns: np.ndarray, covariance: Covariance
) -> np.ndarray:
    return np.asarray(block + covariance.matrix(rows, columns))


class SuperobservationSolver:
    """The `Solver` for ``problem`` that has ``solver``, a `Dispatcher`, krige the ``means``."""

    key = "superobservations"

    def __init__(self, problem: Problem, means: Superobservations, solver: Any) -> None:
        self.problem, self.means, self.solver = problem, means, solver
        self.merged = means.averaged

    @property
    def name(self) -> str:
        return str(self.solver.latest.name) if self.means.snr is None else self.key

    @property
    def jitter(self) -> float:
        return float(self.solver.latest.jitter)

    @property
    def reason(self) -> str:
        """What was merged, and why the means went to their solver, on a line each."""
        return "\n".join(
            filter(None, [self.means.describe(self.problem.count), self.solver.reason])
        )

    @property
    def attrs(self) -> dict[str, Any]:
        loss = {
            "superobservations": self.means.problem.count,
            "error_inflation": self.means.inflation,
        }
        return loss | dict(self.solver.latest.attrs)  # the means may be merged further

    def predictor(self, query: Query) -> Predictor:
        predictor: Predictor = self.solver.predictor(query)
        predictor.description = (
            f"{self.means.describe(self.problem.count)}; of those, {predictor.description}"
        )
        nugget = self.means.nugget if query.variance and query.block is None else 0
        return _WithNugget(predictor, nugget) if nugget else predictor

    def covariance(self, rows: Sites, columns: Sites | None) -> da.Array:
        matrix = self.solver.covariance(rows, columns)
        if not self.means.nugget:
            return matrix
        nugget = Covariance(Nugget(self.means.nugget), sphere=self.problem.covariance.sphere)
        left, right = (
            da.from_array(sites.points, (chunks, -1))
            for sites, chunks in zip((rows, columns or rows), matrix.chunks)
        )
        arrays = matrix, "ij", left, "ik", right, "jk", nugget, None
        return da.blockwise(_plus_covariance, "ij", *arrays, concatenate=True, meta=matrix._meta)

    def with_values(self, values: np.ndarray) -> "SuperobservationSolver":
        solver = self.solver.with_values(self.means.averaging(self.problem) @ values)
        problem = dataclasses.replace(self.problem, values=values)
        return SuperobservationSolver(problem, self.means._replace(problem=solver.problem), solver)

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        raise ValueError("a reading cannot be left out of a mean that others share")

    def log_likelihood(self, restricted: bool) -> float:
        raise ValueError("the means do not have the likelihood of the readings")

    def trend(self) -> tuple[np.ndarray, np.ndarray]:
        coefficients, covariances = self.solver.trend()
        return coefficients, covariances

    def weights(self, sites: Sites) -> tuple[np.ndarray, np.ndarray]:
        weights, multipliers = self.solver.weights(sites)
        return weights @ self.means.averaging(self.problem), multipliers

    def record(self, with_factor: bool) -> dict[str, Any]:
        """Means that stay on the workers are not saved, and are merged again on loading."""
        if self.means.problem.partitioned:
            return {self.key: None}
        arrays = {name: getattr(self.means.problem, name) for name in _ARRAYS}
        entry = {key: getattr(self.means, name) for key, name in _SAVED.items()} | {
            "problem": arrays
        }
        return {self.key: {"means": entry, "solver": self.solver.record(with_factor)}}

    @staticmethod
    def saved_means(problem: Problem, entry: dict[str, Any]) -> Superobservations:
        """The means in a `record`."""
        covariance, saved = problem.covariance, entry["means"]
        if saved["nugget"] and (parts := without_nugget(covariance.kernel)):
            covariance = dataclasses.replace(covariance, kernel=parts[0])
        means = Problem(covariance, **saved["problem"], constant=problem.constant)
        return Superobservations(means, **{name: saved[key] for key, name in _SAVED.items()})
