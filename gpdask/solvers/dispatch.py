"""The dispatcher, which lists the solver classes and gives each job to the cheapest that suits."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from gpdask.inputs.problem import Problem
from gpdask.notices import Notes, logger
from gpdask.runtime.graph import Graph, Ref
from gpdask.runtime.resources import Resources, current_resources
from gpdask.solvers.base import (
    Cost,
    Extensible,
    Job,
    Options,
    Predictor,
    Query,
    Sites,
    Solver,
    SolverClass,
    ToleranceNotMet,
)
from gpdask.solvers.dense.solver import DenseSolver
from gpdask.solvers.iterative.solver import IterativeSolver
from gpdask.solvers.kronecker.solver import KroneckerSolver
from gpdask.solvers.neighbourhood.search import SearchNeighbourhood
from gpdask.solvers.neighbourhood.solver import NeighbourhoodSolver, neighbourhood_for
from gpdask.solvers.neighbourhood.surroundings import surroundings
from gpdask.solvers.sparse.solver import SparseSolver

SOLVER_CLASSES: tuple[SolverClass, ...] = (
    DenseSolver,
    KroneckerSolver,
    SparseSolver,
    IterativeSolver,
    NeighbourhoodSolver,
)
#: By the keys of saved models, which name the local solver after its kind of neighbourhood.
_BY_KEY = {solver_class.key: solver_class for solver_class in SOLVER_CLASSES}
_BY_KEY[SearchNeighbourhood.key] = NeighbourhoodSolver

#: Seconds that ``method="auto"`` spends on an exact answer, however quick the local one is.
PATIENCE = 3.0
#: The same for a kernel that the user gave, with few enough points for a dense factor of a
#: minute; and for a likelihood, which is compared between models and must not change its kind.
LONG_PATIENCE = 60.0
#: Beyond that, an exact answer may take this many times as long as the local one.
PREMIUM = 2.0
#: Seconds below which no other solver's cost is worth estimating.
_TRIVIAL = 0.25

_only: ContextVar[tuple[str, ...]] = ContextVar("only", default=())


@contextmanager
def only(*keys: str) -> Iterator[None]:
    """Restrict the models that are fitted in this block to the solvers with these keys."""
    token = _only.set(keys)
    try:
        yield
    finally:
        _only.reset(token)


def solver_classes_for(method: str) -> list[SolverClass]:
    """The solver classes that ``method`` allows."""
    if keys := _only.get():
        return [
            solver_class
            for solver_class in SOLVER_CLASSES
            if solver_class in map(_BY_KEY.get, keys)
        ]
    return [
        solver_class for solver_class in SOLVER_CLASSES if method in ("auto", solver_class.name)
    ]


def on_partitions(
    problem: Problem, solver_classes: Sequence[SolverClass], options: Options
) -> list[SolverClass]:
    """Those to use for readings that stay on the workers. If none, they must be gathered."""
    if NeighbourhoodSolver in solver_classes:
        return [NeighbourhoodSolver]
    if IterativeSolver in solver_classes and IterativeSolver.takes_partitions(problem, options):
        return [IterativeSolver]
    return []


def likelihood_and_gradient(
    problem: Problem, restricted: bool, resources: Resources, tile_size: int | None
) -> tuple[float, np.ndarray]:
    """The exact likelihood, and its derivatives by the kernel's parameters and the noise."""
    solver = DenseSolver(problem, resources, tile_size=tile_size)
    return solver.log_likelihood(restricted), solver.gradient(restricted)


class Dispatcher:
    """Answers like a `Solver`, by choosing among the allowed ones and fitting each on first use.

    The fit takes the best one for a map of as many cells as there are observations. A choice counts
    on no other being solved, so that a result does not depend on the calls before it.
    """

    def __init__(
        self,
        problem: Problem,
        options: Options,
        solver_classes: Sequence[SolverClass],
        solved: Sequence[Solver],
    ) -> None:
        self.problem, self.options, self.solver_classes = problem, options, list(solver_classes)
        #: The fitted solvers by key, with the one that the fit chose first.
        self.solved = {solver.key: solver for solver in solved}
        self._failed: set[str] = set()
        self._latest: Solver | None = None
        self._reason: str | None = None

    @classmethod
    def solve(
        cls, problem: Problem, options: Options, solver_classes: Sequence[SolverClass], notes: Notes
    ) -> "Dispatcher":
        """Choose a solver for the fit, and run it."""
        if problem.partitioned:
            if len(solver_classes) > 1 and NeighbourhoodSolver in solver_classes:
                notes.tell(
                    f"chose the local method with {options.neighbors} neighbours, which is "
                    "approximate: the readings stay on the workers"
                )
            solver_classes = on_partitions(problem, solver_classes, options)
        dispatcher = cls(problem, options, solver_classes, ())
        dispatcher._solver(Job("fit", Query(problem.count, True)), notes)
        return dispatcher

    def refit(self, problem: Problem) -> "Dispatcher":
        """Solve another problem, such as a fold, with the same options and solver classes."""
        return self.solve(problem, self.options, self.solver_classes, Notes())

    def extended(
        self, problem: Problem, solver_classes: Sequence[SolverClass], notes: Notes
    ) -> "Dispatcher":
        """Solve a problem with further observations, by extending a factor where possible."""
        old, count, resources = self.problem, len(self.problem.points), self._resources()
        same = np.array_equal(old.points, problem.points[:count])
        same = same and np.array_equal(old.noise, problem.noise[:count])
        same = same and old.covariance.agrees(problem.covariance, old.points)
        for solver in self.solved.values():
            usable = same and any(solver_class.key == solver.key for solver_class in solver_classes)
            if not (usable and isinstance(solver, Extensible)):
                continue
            if (updated := solver.extended(problem, resources)) is not None:
                return Dispatcher(problem, self.options, solver_classes, [updated])
        logger.info("no factor could be extended, so the equations are solved anew")
        return self.solve(problem, self.options, solver_classes, notes)

    def _costs(self, job: Job, resources: Resources) -> dict[SolverClass, Cost]:
        """The cost of a job for each solver class that can do it."""
        costs: dict[SolverClass, Cost] = {}
        for solver_class in self.solver_classes:
            if solver_class.key in self._failed:
                continue
            cost = solver_class.cost(self.problem, self.options, job, resources)
            if cost is None or not (
                solver_class.key in self.solved or resources.holds(cost.memory)
            ):
                continue
            if solver_class.key == next(iter(self.solved), None):
                cost = cost._replace(seconds=cost.seconds - cost.solving)
            costs[solver_class] = cost
            if solver_class.name == "exact" and cost.seconds < _TRIVIAL:
                break
        return costs

    def _patience(self, job: Job, resources: Resources) -> float:
        small = resources.seconds(len(self.problem.points) ** 3 / 3) <= LONG_PATIENCE
        patient = job.kind == "likelihood" or (self.options.given_kernel and small)
        return LONG_PATIENCE if patient else PATIENCE

    def choose(self, job: Job, resources: Resources) -> tuple[SolverClass, str | None]:
        """The solver class for a job, and the reason if it was weighed against the local method."""
        usable = [option for option in self.solver_classes if option.key not in self._failed]
        if len(usable) == 1:
            return usable[0], None
        costs = self._costs(job, resources)
        local = NeighbourhoodSolver
        exact = min((c for c in costs if c is not local), key=costs.__getitem__, default=None)
        if local not in usable or job.kind in ("covariance", "draw"):
            return exact or usable[0], None  # which then says what it lacks
        seconds = math.inf if exact is None else costs[exact].seconds
        if exact and (
            seconds <= costs[exact].patience or seconds <= self._patience(job, resources)
        ):
            return exact, "chose the exact method"
        local_seconds = costs[local].seconds if local in costs else math.inf
        times = f"about {seconds:,.0f} s against {local_seconds:,.0f} s"
        if exact and seconds <= PREMIUM * local_seconds:
            return exact, f"chose the exact method, which takes {times} for the local one"
        why = f"would take {times}" if math.isfinite(seconds) else "does not fit in memory"
        return local, (
            f"chose the local method with {self.options.neighbors} neighbours, which is "
            f"approximate: the exact one {why}"
        )

    def _has_fallback(self, solver_class: SolverClass, job: Job, resources: Resources) -> bool:
        return any(other is not solver_class for other in self._costs(job, resources))

    def _resources(self, job: Job | None = None) -> Resources:
        dense = DenseSolver in self.solver_classes and self.options.tile_size is None
        entries = job.query.entries(self.problem) if job and dense else math.inf
        return current_resources(self.problem.covariance.device, entries)

    def _solver(self, job: Job, notes: Notes | None = None) -> Solver:
        """The fitted solver for a job. One that cannot meet the tolerance gives way to the next."""
        log = Notes() if notes is None else notes
        while True:
            resources = self._resources(job)
            solver_class, reason = self.choose(job, resources)
            try:
                if solver_class.key not in self.solved:
                    has_fallback = partial(self._has_fallback, solver_class, job, resources)
                    self.solved[solver_class.key] = solver_class.solve(
                        self.problem, self.options, resources, log, has_fallback
                    )
            except ToleranceNotMet as failure:
                logger.info("%s, so another solver takes over", failure)
                self._failed.add(solver_class.key)
                continue
            if reason:
                log.tell(reason)
            if job.kind in ("fit", "predict", "leave_one_out"):
                self._latest, self._reason = self.solved[solver_class.key], reason
            return self.solved[solver_class.key]

    @property
    def latest(self) -> Solver:
        """The solver of the latest prediction, or else of the fit."""
        return self._latest or next(iter(self.solved.values()))

    @property
    def reason(self) -> str | None:
        """Why the latest job went to its solver, if it could have gone to the local method."""
        return self._reason

    def predictor(self, query: Query) -> Predictor:
        """See `Solver`."""
        return self._solver(Job("predict", query)).predictor(query)

    def latest_predictor(self, query: Query) -> Predictor:
        """Plan a prediction with the `latest` solver, so that the two results agree."""
        return self.latest.predictor(query)

    def covariance(self, rows: Sites, columns: Sites | None) -> da.Array:
        """See `Solver`."""
        count = min(len(rows.points), len((columns or rows).points))
        return self._solver(Job("covariance", Query(count, True))).covariance(rows, columns)

    def _only(self, solver: Solver) -> "Dispatcher":
        solver_classes = [
            solver_class for solver_class in self.solver_classes if solver_class.key == solver.key
        ]
        return Dispatcher(solver.problem, self.options, solver_classes, [solver])

    def for_draws(self, count: int) -> "Dispatcher | None":
        """A dispatcher whose covariance is exact enough to factor, or None if that is too slow."""
        job = Job("draw", Query(count, True))
        costs = self._costs(job, self._resources())
        if any(r.key in self.solved or c.seconds <= 3 * LONG_PATIENCE for r, c in costs.items()):
            return self._only(self._solver(job))
        return None

    def surroundings(self) -> Sequence[tuple[np.ndarray, Callable[[Graph, Ref, np.ndarray], Ref]]]:
        """The fields that have the same stations, each group with a function of a graph, targets
        and their box, which gives a task the observations around those targets.
        """
        return surroundings(self.problem, self.options, self.solved.get(NeighbourhoodSolver.key))

    def with_values(self, values: np.ndarray) -> "Dispatcher":
        """The solver of the fit, for other values at the same stations."""
        return self._only(next(iter(self.solved.values())).with_values(values))

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        """See `Solver`."""
        job = Job("leave_one_out", Query(len(self.problem.points), True))
        return self._solver(job).leave_one_out()

    def left_out(self, graph: Graph) -> list[Ref]:
        """`leave_one_out` on partitions: tasks for some readings' rows, means and variances."""
        assert isinstance(self.latest, NeighbourhoodSolver)
        return self.latest.left_out(graph)

    def log_likelihood(self, restricted: bool) -> float:
        """See `Solver`."""
        return self._solver(Job("likelihood", Query(0, False))).log_likelihood(restricted)

    def trend(self) -> tuple[np.ndarray, np.ndarray]:
        """`Solver.trend`, from the solver of the fit."""
        return next(iter(self.solved.values())).trend()

    def weights(self, sites: Sites) -> tuple[np.ndarray, np.ndarray]:
        """`Solver.weights`, from the solver that would predict at these sites."""
        query = Query(len(sites.points), True, sample=sites.points[:256])
        return self._solver(Job("predict", query)).weights(sites)

    def record(self, with_factor: bool) -> dict[str, Any]:
        """An entry for each solver that has done its work, and the list of those allowed."""
        saved_as = {NeighbourhoodSolver.key: neighbourhood_for(self.problem, self.options).key}
        allowed = [
            saved_as.get(solver_class.key, solver_class.key) for solver_class in self.solver_classes
        ]
        solved = [saved_as.get(key, key) for key in self.solved]
        record: dict[str, Any] = {"routes": {"allowed": allowed, "solved": solved}}
        for solver in self.solved.values():
            record |= solver.record(with_factor)
        return record

    @classmethod
    def restore(cls, problem: Problem, options: Options, record: dict[str, Any]) -> "Dispatcher":
        """Rebuild from a `record`. One that lists no solvers keeps to the one that it holds."""
        present = [key for key in _BY_KEY if key in record]
        keys = record.get("routes", {"allowed": present, "solved": present})
        resources = current_resources(problem.covariance.device)
        solved = [
            _BY_KEY[key].restore(problem, options, resources, record) for key in keys["solved"]
        ]
        return cls(problem, options, [_BY_KEY[key] for key in keys["allowed"]], solved)
