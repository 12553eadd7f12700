"""Kriging from all observations with no dense factor, in about linear time and memory."""

import dataclasses
import math
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from gpdask.farfield.sums import FastSum
from gpdask.inputs.problem import Problem
from gpdask.inputs.repeats import report_averaged
from gpdask.kernels.search_space import SearchSpace
from gpdask.notices import Notes, logger
from gpdask.runtime.graph import Graph, Ref
from gpdask.runtime.persisted import Persisted
from gpdask.runtime.resources import Resources, current_resources, even_size, split
from gpdask.solvers.base import (
    Cost,
    HasFallback,
    Job,
    Options,
    Query,
    Sites,
    ToleranceNotMet,
)
from gpdask.solvers.iterative import cost_model, variances, weights
from gpdask.solvers.iterative.pieces import CubePiece, PiecedVectors
from gpdask.solvers.iterative.predictor import (
    IterativePredictor,
    VariancePlan,
    posterior,
    solve_for,
)
from gpdask.solvers.iterative.sums import ChunkSums, MultipoleSources, source_tasks
from gpdask.solvers.iterative.system import IterativeSystem
from gpdask.solvers.iterative.variances import VarianceTolerance
from gpdask.solvers.iterative.weights import IterativeSolution
from gpdask.solvers.iterative.window import WindowInputs
from gpdask.solvers.iterative.windows import SINGLE_FORMS, WindowPlan
from gpdask.solvers.regression import Regression, right_hand_sides

#: Observations below which the dense factor is always quicker, and the finest tolerance.
FEWEST, FINEST = 1000, 1e-10
#: The least variance of an observation given its neighbours, as a share of the prior's. Below
#: that the products' rounding would swamp it.
_SOUND, _JITTER = 1e-10, 1e-8
#: Bytes for each observation, in the solve and again for the windows, and for each of its columns.
_BYTES, _COLUMN_BYTES = 1500, 100
#: The finest share of a variance at which pooled readings are likely to lose little enough.
_POOLED = 1e-3
#: The most points in the plan of one chunk.
_MOST_PLANNED = 1 << 17


def _diagonal(
    windows: WindowPlan,
    space: SearchSpace,
    probes: MultipoleSources,
    observed: WindowInputs,
    at: int,
    part: slice,
    limits: tuple[float, float],
) -> np.ndarray:
    """The diagonal of ``K⁻¹``, for a ``part`` of the piece with that number."""
    piece = probes.pieces[at]
    places, rows = space(piece.points[part]), piece.held[0, 0] + np.arange(part.start, part.stop)
    wanted = variances.UnitVectors(windows.covariance, rows, places, piece.weights[part], *limits)
    forms, excess = windows.forms(observed, wanted)
    VarianceTolerance(0.0, limits[0]).report(excess)
    return forms


def _bytes(problem: Problem, copies: int) -> float:
    """The memory on all workers, if so many hold the observations for the windows."""
    each = _BYTES * (1 + copies) + _COLUMN_BYTES * problem.columns * max(copies, 1)
    return problem.count * each


def _solved_for(system: IterativeSystem, sites: Sites, allowed: float) -> np.ndarray:
    return system.pieces.whole(solve_for(system, sites, allowed)[1])


def _least_noise(piece: CubePiece) -> float:
    return float(piece.noise.min())


def _largest(mixing: np.ndarray, solved: np.ndarray) -> float:
    return float(abs(solved @ mixing).max())


class IterativeSolver:
    """Finds the weights by conjugate gradients, and each variance from a window of observations.

    ``solved`` is ``K⁻¹`` times the right-hand sides. For a problem in memory it may be an array,
    in the problem's order. For a partitioned one it stays with the pieces.
    """

    name, key = "exact", "iterative"

    def __init__(
        self,
        problem: Problem,
        options: Options,
        solved: PiecedVectors | np.ndarray,
        solution: IterativeSolution,
    ) -> None:
        self.problem, self.options, self.solution = problem, options, solution
        self.tolerance, self._variance = options.tolerance, VarianceTolerance.of(problem, options)
        self._allowed = self._variance.amount
        self.system, self.regression = solution.system, solution.regression
        self.pieces, self._kept = self.system.pieces, Persisted()
        self.solved = solved if isinstance(solved, np.ndarray) else None
        if isinstance(solved, PiecedVectors) and problem.partitioned:
            self._kept.get(solved.refs)
        elif isinstance(solved, PiecedVectors):
            self.solved = self.pieces.unsorted(self.pieces.whole(solved))
        # The weights' moments for few targets and for many, and the probes' by their error too.
        self._given = Persisted(), Persisted()
        self._probed: dict[tuple[float, bool], Persisted] = {}

    def _solve_again(self, graph: Graph) -> list[Ref]:
        logger.info("the weights were on other workers, so the equations are solved again")
        return weights.solve(self.system, self.problem, self.tolerance)[0].refs(graph)

    def _solved(self) -> PiecedVectors:
        if self.solved is None:
            return PiecedVectors(None, self._kept.get(self._solve_again))
        return self.pieces.spread(self.solved[self.pieces.order])

    @classmethod
    def takes_partitions(cls, problem: Problem, options: Options) -> bool:
        """Whether a partitioned problem is solved where it lies, in about linear time.

        A kernel on some of the axes is not smooth along them, and may suit the Kronecker solver.
        """
        smooth = cost_model.is_smooth(problem)
        groups = [group for whole in problem.partitioned for group in whole.groups]
        gaps = any(group.column is not None for group in groups)
        return smooth and not (gaps or options.want_tiles or options.tolerance < FINEST)

    @classmethod
    def cost(
        cls, problem: Problem, options: Options, job: Job, resources: Resources
    ) -> Cost | None:
        n = len(problem.points)
        unsuited = job.kind in ("draw", "likelihood") or options.want_tiles
        if unsuited or n < FEWEST or options.tolerance < FINEST:
            return None
        solving, rest = cost_model.seconds(problem, options, job, resources)
        everywhere = job.query.variance and job.kind != "fit"
        return Cost(solving + rest, _bytes(problem, resources.workers * everywhere), solving)

    @classmethod
    def solve(
        cls,
        problem: Problem,
        options: Options,
        resources: Resources,
        notes: Notes,
        has_fallback: HasFallback,
    ) -> "IterativeSolver":
        if problem.partitioned:
            job = f"the exact method on {problem.count:,} readings"
            resources.require(_bytes(problem, 0), job, 'add workers, or use method="local"')
        system = IterativeSystem(problem)
        if any(whole.averages for whole in problem.partitioned):
            report_averaged(notes, problem.count - int(system.pieces.starts[-1]))
        if system.floor < _SOUND * problem.sill:
            if has_fallback():
                raise ToleranceNotMet("the covariance matrix is too nearly singular for iterations")
            system = IterativeSystem(problem, _JITTER * problem.sill)
        solved, solution = weights.solve(system, problem, options.tolerance)
        if solution.excess > 1 and has_fallback():
            raise ToleranceNotMet("conjugate gradients do not reach the tolerance")
        solver = cls(problem, options, solved, solution)
        if system.jitter:
            largest = system.pieces.collect(_largest, solution.regression.alpha, solved)
            miss = system.jitter * max(largest)
            notes.warn(
                f"the covariance matrix is nearly singular, so a jitter of {system.jitter:.3g} "
                f"({_JITTER:.0e} of the variance) was added to its diagonal, and the map misses "
                f"the data by up to {miss:.2g}; a Nugget or noise= would make the model well-posed"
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
        *_, steps, excess = self.solution
        products = {"jitter": self.jitter, "accuracy": self.system.accuracy}
        solved = {} if self.solved is None else {"solved": self.solved}
        return {self.key: {**solved, "steps": steps, "excess": excess, **products}}

    @classmethod
    def restore(
        cls, problem: Problem, options: Options, resources: Resources, record: dict[str, Any]
    ) -> "IterativeSolver":
        entry = record[cls.key]
        system = IterativeSystem(problem, entry["jitter"])
        if "solved" not in entry:  # the weights stayed on the workers
            solved, solution = weights.solve(system, problem, options.tolerance)
            return cls(problem, options, solved, solution)
        solved, fields = entry["solved"], problem.values.shape[1]
        both = right_hand_sides(problem)[:, fields:].T @ solved
        regression = Regression(problem, np.eye(problem.columns), both)
        system = system.aimed_at(entry["accuracy"])
        solution = IterativeSolution(system, regression, entry["steps"], entry["excess"])
        return cls(problem, options, solved, solution)

    @property
    def jitter(self) -> float:
        return self.system.jitter

    @property
    def attrs(self) -> dict[str, Any]:
        return {
            "solver": "conjugate gradients",
            "steps": self.solution.steps,
            "tolerance": self.tolerance * max(self.solution.excess, 1),
            **({"variance_tolerance": self._variance.share} if self._variance.share else {}),
            "precision": "double",
        }

    def _weights(self, crowded: bool) -> list[Ref]:
        def tasks(graph: Graph) -> list[Ref]:
            system = self.system.aimed_at(self.system.accuracy, True) if crowded else self.system
            mixed = self.pieces.map(np.matmul, self._solved(), self.regression.weights)
            return source_tasks(graph, system.products, mixed)

        return self._given[crowded].get(tasks)

    def _windows(
        self, tolerance: VarianceTolerance, sample: np.ndarray | None, crowded: bool
    ) -> tuple[WindowPlan, list[Ref]]:
        """The plan of the windows, and the results of `probe_tasks` that check them."""
        system, pilot = self.system, cost_model.pilot_sizes(self.problem, tolerance, sample)
        memory = current_resources(system.covariance.device).task_memory
        most = min(cost_model.WIDEST, int(math.sqrt(memory / 24)))
        # The probes must resolve the least variance, which at a reading is at most its noise.
        least = min(pilot.least, *self.pieces.collect(_least_noise, self.pieces.refs))
        allowed = float(tolerance.allowed(np.array(least / 4)))
        tasks = partial(variances.probe_tasks, system=system, allowed=allowed, crowded=crowded)
        probes = self._probed.setdefault((allowed, crowded), Persisted()).get(tasks)
        # Rounding grows as the matrix nears singularity, and has to stay well under the share.
        single = tolerance.share * min(system.floor, pilot.least) > SINGLE_FORMS * system.sill
        covariance = system.single if single else system.covariance
        return WindowPlan(
            covariance, int(min(pilot.start, most / 4)), most, tolerance.share >= _POOLED
        ), probes

    def predictor(self, query: Query) -> IterativePredictor:
        system, tolerance = self.system, self.tolerance
        resources = current_resources(system.covariance.device)
        covariance = system.covariance.averaged(query.block)
        allowed = self.regression.allowed(tolerance, query.variance)
        most = min(1 << 16, resources.task_memory / (200 * len(allowed) + 1000))
        fewest = 2048 if covariance.device == "cpu" else 1 << 15
        chunk = even_size(query.size, min(max(query.size / (4 * resources.threads), fewest), most))
        if query.block is not None:  # all points of all blocks are planned together
            chunk = even_size(query.size, min(chunk, _MOST_PLANNED / len(query.block)))
        description = f"multipole sums to a tolerance of {self.attrs['tolerance']:g}"
        self.pieces.rehome()
        crowded = query.size > 12 * self.problem.count
        sums = ChunkSums(
            FastSum(covariance, system.space, allowed, tolerance),
            self.pieces,
            self._weights(crowded),
            resources.task_memory / (_COLUMN_BYTES * (1 + len(allowed))),
        )
        predictor = IterativePredictor(chunk, description, sums, self.regression.readout, None, [])
        if not query.variance:
            return predictor
        if self.problem.partitioned:
            job = f"the exact variance, with all {self.problem.count:,} readings on each worker,"
            way_out = 'pass variance=False, or use method="local"'
            resources.require(_bytes(self.problem, resources.workers), job, way_out)
            logger.info("every worker gets all the readings, for the exact variance")
        interpolates = cost_model.interpolates(self.problem, self._variance)
        crowded &= not interpolates  # few of the targets are then probed
        windows, probes = self._windows(self._variance, query.sample, crowded)
        description += ", and checked windows for the variance"
        if share := self._variance.share:
            description += f", to {100 * share:g}% of each"
        return dataclasses.replace(
            predictor,
            description=description,
            forms=VariancePlan(covariance, system.space, windows, self._variance, interpolates),
            probes=probes,
        )

    def covariance(self, rows: Sites, columns: Sites | None) -> da.Array:
        predictor = self.predictor(Query(len(rows.points), False))
        allowed = self.regression.allowed(self.tolerance, True)
        exact = dataclasses.replace(predictor.sums.exact, allowed=allowed)
        predictor.sums = dataclasses.replace(predictor.sums, exact=exact)
        return posterior(self.system, predictor, rows, columns or rows, self._allowed)

    def with_values(self, values: np.ndarray) -> "IterativeSolver":
        assert not self.problem.partitioned, "this is only a sample of the readings"
        problem = dataclasses.replace(self.problem, values=values)
        solved, solution = weights.solve(self.system, problem, self.tolerance)
        return IterativeSolver(problem, self.options, solved, solution)._reported(Notes())

    def _in_memory(self) -> Regression:
        """The regression with the weights of all observations."""
        assert self.solved is not None, "this is only a sample of the readings"
        return Regression(self.problem, self.solved)

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        graph, system, n = Graph(), self.system, self.problem.count
        resources, regression = current_resources(system.covariance.device), self._in_memory()
        # A residual is divided by its form, so the form needs the tolerance of a mean.
        windows, probes = self._windows(self._variance._replace(share=0.0), None, False)
        given = windows, system.space, *probes
        limits = self.tolerance, self.problem.field_std or math.sqrt(self.problem.sill)
        most = min(max(n / (4 * resources.threads), 2048), 1 << 16)
        tasks = [
            graph.add("windows", _diagonal, *map(graph.share, given), at, part, limits)
            for at, size in enumerate(np.diff(self.pieces.starts).tolist())
            for part in split(size, even_size(size, most))
        ]
        diagonal = self.pieces.unsorted(np.concatenate(graph.compute(tasks, "validate")))
        residual, variance = regression.leave_one_out(diagonal)
        noise = self.problem.noise[:, None] + self.jitter
        return self.problem.values - residual, np.maximum(variance - noise, 0)

    def trend(self) -> tuple[np.ndarray, np.ndarray]:
        return self.regression.trend()

    def weights(self, sites: Sites) -> tuple[np.ndarray, np.ndarray]:
        graph, regression = Graph(), self._in_memory()
        system, chunks = graph.share(self.system), sites.cut(32)
        tasks = [graph.add("solve", _solved_for, system, chunk, self._allowed) for chunk in chunks]
        solved = self.pieces.unsorted(np.hstack(graph.compute(tasks)))
        return regression.kriging_weights(solved, sites)

    def log_likelihood(self, restricted: bool) -> float:
        raise ValueError("conjugate gradients only estimate it; see StochasticLikelihood")
