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
from gpdask.runtime.held import Held
from gpdask.runtime.resources import Resources, current_resources, even_size, split
from gpdask.solvers.base import Cost, Job, Options, OutOfReach, Query, Rivals, Sites
from gpdask.solvers.iterative import cost_model, variances, weights
from gpdask.solvers.iterative.predictor import Forms, IterativePredictor, posterior, solve_for
from gpdask.solvers.iterative.system import System
from gpdask.solvers.iterative.weights import Weights
from gpdask.solvers.iterative.window import Observed
from gpdask.solvers.iterative.windows import Windows
from gpdask.solvers.regression import Regression

#: Observations below which the dense factor is always quicker, and the finest tolerance.
FEWEST, FINEST = 1000, 1e-10
#: The least variance of an observation given its neighbours, as a share of the prior's. Below
#: that the products' rounding would swamp it.
_SOUND, _JITTER = 1e-10, 1e-8
#: Bytes that a worker holds for each observation, and for each of its columns.
_BYTES = 2000, 100


def _diagonal(
    windows: Windows,
    probes: variances.Sources,
    observed: Observed,
    part: slice,
    limits: tuple[float, float],
) -> np.ndarray:
    places = probes.multipole.space(observed.points[part])
    own = np.arange(part.start, part.stop)
    wanted = variances.Stations(windows.covariance, own, places, probes.weights[part], *limits)
    forms, excess = windows.forms(observed, wanted)
    variances.report(excess, limits[0])
    return forms


class IterativeSolver:
    """Finds the weights by conjugate gradients, and each variance from a window of observations."""

    name, key = "exact", "iterative"

    def __init__(self, problem: Problem, tolerance: float, found: Weights) -> None:
        self.problem, self.tolerance, self.found = problem, tolerance, found
        self._allowed = problem.variance_error(tolerance)
        self.system, self.regression = found.system, Regression(problem, found.solved)
        # One of each for few targets, and one for many.
        self._given, self._survey = (Held(), Held()), (Held(), Held())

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
        cls, problem: Problem, options: Options, resources: Resources, notes: Notes, rivals: Rivals
    ) -> "IterativeSolver":
        system, advice = System(problem), "a Nugget or noise= would make the model well-posed"
        if system.floor < _SOUND * problem.sill:
            if rivals():
                raise OutOfReach("the covariance matrix is too nearly singular for iterations")
            system = System(problem, _JITTER * problem.sill)
        found = weights.solve(system, problem, options.tolerance)
        if found.excess > 1 and rivals():
            raise OutOfReach("conjugate gradients do not reach the tolerance")
        solver = cls(problem, options.tolerance, found)
        if system.jitter:
            miss = system.jitter * abs(solver.regression.alpha).max()
            notes.warn(
                f"the covariance matrix is nearly singular, so a jitter of {system.jitter:.3g} "
                f"({_JITTER:.0e} of the variance) was added to its diagonal, and the map misses "
                f"the data by up to {miss:.2g}; {advice}"
            )
        return solver._reported(notes)

    def _reported(self, notes: Notes) -> "IterativeSolver":
        if self.found.excess > 1:
            notes.warn(
                f"conjugate gradients reached {self.attrs['tolerance']:.1g} in {self.found.steps} "
                f"steps, not the tolerance of {self.tolerance:g}; add a Nugget or noise=, or "
                "allow that tolerance"
            )
        return self

    def record(self, with_factor: bool) -> dict[str, Any]:
        _, solved, steps, excess = self.found
        own = {"jitter": self.jitter, "accuracy": self.system.accuracy}
        return {self.key: {"solved": solved, "steps": steps, "excess": excess, **own}}

    @classmethod
    def restore(
        cls, problem: Problem, options: Options, resources: Resources, found: dict[str, Any]
    ) -> "IterativeSolver":
        own = found[cls.key]
        system = System(problem, own["jitter"]).aimed_at(own["accuracy"])
        solution = Weights(system, own["solved"], own["steps"], own["excess"])
        return cls(problem, options.tolerance, solution)

    @property
    def jitter(self) -> float:
        return self.system.jitter

    @property
    def attrs(self) -> dict[str, Any]:
        return {
            "solver": "conjugate gradients",
            "steps": self.found.steps,
            "tolerance": self.tolerance * max(self.found.excess, 1),
            "precision": "double",
        }

    def _weights(self, crowded: bool) -> list[Ref]:
        def tasks(graph: Graph) -> list[Ref]:
            system = self.system.aimed_at(self.system.accuracy, True) if crowded else self.system
            own = self.regression.weights[system.order]
            return [variances.sources(graph, system, own), system.points]

        return self._given[crowded].get(tasks)

    def _probes(self, crowded: bool) -> list[Ref]:
        tasks = partial(
            variances.transformed, system=self.system, allowed=self._allowed, crowded=crowded
        )
        return self._survey[crowded].get(tasks)

    def _windows(self, sample: np.ndarray | None, resources: Resources) -> Windows:
        count = cost_model.trial(self.problem, self.tolerance, sample).start
        most = min(cost_model.WIDEST, int(math.sqrt(resources.task_memory / 24)))
        return Windows(self.system.covariance, int(min(count, most / 4)), most)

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
            forms=Forms(covariance, windows, tolerance, self._allowed),
            transformed=self._probes(crowded),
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
        found = weights.solve(self.system, problem, self.tolerance)
        return IterativeSolver(problem, self.tolerance, found)._reported(Notes())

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
        tasks = [Call(solve_for, graph.share(system), own, self._allowed) for own in sites.cut(32)]
        solved = graph.compute([graph.add("solve", operator.getitem, own, 1) for own in tasks])
        return self.regression.kriging_weights(np.hstack(solved)[np.argsort(system.order)], sites)

    def log_likelihood(self, restricted: bool) -> float:
        raise ValueError('the exact likelihood needs the dense factor; use method="local"')
