"""Kriging from all observations with no dense factor, in about linear time and memory."""

import dataclasses
import math
import operator
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from gpdask.farfield.sums import FastSum
from gpdask.inputs.problem import Problem
from gpdask.notices import Notes
from gpdask.runtime.graph import Call, Graph, Ref
from gpdask.runtime.persisted import Persisted
from gpdask.runtime.resources import Resources, current_resources, even_size, split
from gpdask.solvers.base import Cost, HasFallback, Job, Options, Query, Sites, ToleranceNotMet
from gpdask.solvers.iterative import cost_model, variances, weights
from gpdask.solvers.iterative.predictor import (
    IterativePredictor,
    VariancePlan,
    posterior,
    solve_for,
)
from gpdask.solvers.iterative.system import IterativeSystem
from gpdask.solvers.iterative.weights import IterativeSolution
from gpdask.solvers.iterative.window import WindowInputs
from gpdask.solvers.iterative.windows import WindowPlan
from gpdask.solvers.regression import Regression

#: Observations below which the dense factor is always quicker, and the finest tolerance.
FEWEST, FINEST = 1000, 1e-10
#: The least variance of an observation given its neighbours, as a share of the prior's. Below
#: that the products' rounding would swamp it.
_SOUND, _JITTER = 1e-10, 1e-8
#: Bytes that a worker holds for each observation, and for each of its columns.
_BYTES = 2000, 100


def _diagonal(
    windows: WindowPlan,
    probes: variances.MultipoleSources,
    observed: WindowInputs,
    part: slice,
    limits: tuple[float, float],
) -> np.ndarray:
    places = probes.multipole.space(observed.points[part])
    rows = np.arange(part.start, part.stop)
    wanted = variances.UnitVectors(windows.covariance, rows, places, probes.weights[part], *limits)
    forms, excess = windows.forms(observed, wanted)
    variances.report(excess, limits[0])
    return forms


class IterativeSolver:
    """Finds the weights by conjugate gradients, and each variance from a window of observations."""

    name, key = "exact", "iterative"

    def __init__(self, problem: Problem, tolerance: float, solution: IterativeSolution) -> None:
        self.problem, self.tolerance, self.solution = problem, tolerance, solution
        self._allowed = problem.variance_error(tolerance)
        self.system, self.regression = solution.system, Regression(problem, solution.solved)
        # The weights' and the probes' moments, each for few targets and for many.
        self._given, self._probed = (Persisted(), Persisted()), (Persisted(), Persisted())

    @classmethod
    def cost(
        cls, problem: Problem, options: Options, job: Job, resources: Resources
    ) -> Cost | None:
        n = len(problem.points)
        unsuited = job.kind in ("draw", "likelihood") or options.want_tiles
        if unsuited or n < FEWEST or options.tolerance < FINEST:
            return None
        # Its tasks are too small to keep a GPU busy.
        seconds = dataclasses.replace(resources, device="cpu").seconds
        solving, rest = map(seconds, cost_model.flops(problem, options.tolerance, job))
        memory = n * (_BYTES[0] + _BYTES[1] * problem.columns) * resources.workers
        return Cost(solving + rest, memory, solving)

    @classmethod
    def solve(
        cls,
        problem: Problem,
        options: Options,
        resources: Resources,
        notes: Notes,
        has_fallback: HasFallback,
    ) -> "IterativeSolver":
        system, advice = (
            IterativeSystem(problem),
            "a Nugget or noise= would make the model well-posed",
        )
        if system.floor < _SOUND * problem.sill:
            if has_fallback():
                raise ToleranceNotMet("the covariance matrix is too nearly singular for iterations")
            system = IterativeSystem(problem, _JITTER * problem.sill)
        solution = weights.solve(system, problem, options.tolerance)
        if solution.excess > 1 and has_fallback():
            raise ToleranceNotMet("conjugate gradients do not reach the tolerance")
        solver = cls(problem, options.tolerance, solution)
        if system.jitter:
            miss = system.jitter * abs(solver.regression.alpha).max()
            notes.warn(
                f"the covariance matrix is nearly singular, so a jitter of {system.jitter:.3g} "
                f"({_JITTER:.0e} of the variance) was added to its diagonal, and the map misses "
                f"the data by up to {miss:.2g}; {advice}"
            )
        return solver._reported(notes)

    def _reported(self, notes: Notes) -> "IterativeSolver":
        if self.solution.excess > 1:
            notes.warn(
                f"conjugate gradients reached {self.attrs['tolerance']:.1g} in "
                f"{self.solution.steps} steps, not the tolerance of {self.tolerance:g}; add a "
                "Nugget or noise=, or allow that tolerance"
            )
        return self

    def record(self, with_factor: bool) -> dict[str, Any]:
        _, solved, steps, excess = self.solution
        products = {"jitter": self.jitter, "accuracy": self.system.accuracy}
        return {self.key: {"solved": solved, "steps": steps, "excess": excess, **products}}

    @classmethod
    def restore(
        cls, problem: Problem, options: Options, resources: Resources, record: dict[str, Any]
    ) -> "IterativeSolver":
        entry = record[cls.key]
        system = IterativeSystem(problem, entry["jitter"]).aimed_at(entry["accuracy"])
        solution = IterativeSolution(system, entry["solved"], entry["steps"], entry["excess"])
        return cls(problem, options.tolerance, solution)

    @property
    def jitter(self) -> float:
        return self.system.jitter

    @property
    def attrs(self) -> dict[str, Any]:
        return {
            "solver": "conjugate gradients",
            "steps": self.solution.steps,
            "tolerance": self.tolerance * max(self.solution.excess, 1),
            "precision": "double",
        }

    def _weights(self, crowded: bool) -> list[Ref]:
        def tasks(graph: Graph) -> list[Ref]:
            system = self.system.aimed_at(self.system.accuracy, True) if crowded else self.system
            ordered = self.regression.weights[system.order]
            return [variances.sources(graph, system, ordered), system.points]

        return self._given[crowded].get(tasks)

    def _probes(self, crowded: bool) -> list[Ref]:
        tasks = partial(
            variances.probe_tasks, system=self.system, allowed=self._allowed, crowded=crowded
        )
        return self._probed[crowded].get(tasks)

    def _windows(self, sample: np.ndarray | None, resources: Resources) -> WindowPlan:
        count = cost_model.pilot_sizes(self.problem, self.tolerance, sample).start
        most = min(cost_model.WIDEST, int(math.sqrt(resources.task_memory / 24)))
        return WindowPlan(self.system.covariance, int(min(count, most / 4)), most)

    def predictor(self, query: Query) -> IterativePredictor:
        system, tolerance = self.system, self.tolerance
        resources = current_resources(system.covariance.device)
        covariance = system.covariance.averaged(query.block)
        allowed = self.regression.allowed(tolerance, query.variance)
        most = min(1 << 16, resources.task_memory / (200 * len(allowed) + 1000))
        chunk = even_size(query.size, min(max(query.size / (4 * resources.threads), 2048), most))
        description = f"multipole sums to a tolerance of {self.attrs['tolerance']:g}"
        sums = FastSum(covariance, system.space, allowed, tolerance)
        crowded = query.size > 12 * len(system.order)
        given = self._weights(crowded)
        predictor = IterativePredictor(
            chunk, description, sums, self.regression.readout, given, None, []
        )
        if not query.variance:
            return predictor
        windows = self._windows(query.sample, resources)
        return dataclasses.replace(
            predictor,
            description=description + ", and checked windows for the variance",
            forms=VariancePlan(covariance, windows, tolerance, self._allowed),
            probes=self._probes(crowded),
        )

    def covariance(self, rows: Sites, columns: Sites | None) -> da.Array:
        predictor = self.predictor(Query(len(rows.points), False))
        sums = dataclasses.replace(
            predictor.sums, allowed=self.regression.allowed(self.tolerance, True)
        )
        predictor = dataclasses.replace(predictor, sums=sums)
        return posterior(self.system, predictor, rows, columns or rows, self._allowed)

    def with_values(self, values: np.ndarray) -> "IterativeSolver":
        problem = dataclasses.replace(self.problem, values=values)
        solution = weights.solve(self.system, problem, self.tolerance)
        return IterativeSolver(problem, self.tolerance, solution)._reported(Notes())

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        graph, system, n = Graph(), self.system, len(self.system.order)
        resources = current_resources(system.covariance.device)
        shared = list(map(graph.share, (self._windows(None, resources), *self._probes(False))))
        limits = self.tolerance, self.problem.field_std or math.sqrt(self.problem.sill)
        parts = split(n, even_size(n, min(max(n / (4 * resources.threads), 2048), 1 << 16)))
        tasks = [graph.add("windows", _diagonal, *shared, part, limits) for part in parts]
        diagonal = np.empty(n)
        diagonal[system.order] = np.concatenate(graph.compute(tasks, "validate"))
        residual, variance = self.regression.leave_one_out(diagonal)
        noise = self.problem.noise[:, None] + self.jitter
        return self.problem.values - residual, np.maximum(variance - noise, 0)

    def trend(self) -> tuple[np.ndarray, np.ndarray]:
        return self.regression.trend()

    def weights(self, sites: Sites) -> tuple[np.ndarray, np.ndarray]:
        graph, system = Graph(), self.system
        tasks = [
            Call(solve_for, graph.share(system), chunk, self._allowed) for chunk in sites.cut(32)
        ]
        solved = graph.compute([graph.add("solve", operator.getitem, task, 1) for task in tasks])
        return self.regression.kriging_weights(np.hstack(solved)[np.argsort(system.order)], sites)

    def log_likelihood(self, restricted: bool) -> float:
        raise ValueError('the exact likelihood needs the dense factor; use method="local"')
