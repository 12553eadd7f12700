"""The dispatcher, which lists the solver classes and passes each job to the one that is chosen."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from gpdask.inputs.problem import Problem
from gpdask.merging.superobservations import Superobservations
from gpdask.notices import Notes, logger
from gpdask.runtime.graph import Graph, Ref
from gpdask.runtime.resources import Resources, current_resources
from gpdask.solvers.base import (
    Cost,
    Extensible,
    Job,
    LogLikelihood,
    Options,
    Predictor,
    Query,
    Sites,
    Solver,
    SolverClass,
    ToleranceNotMet,
)
from gpdask.solvers.choice import LONG_PATIENCE, Choice, Progress, SolverChooser
from gpdask.solvers.dense.solver import DenseSolver
from gpdask.solvers.iterative.likelihood import StochasticLikelihood as StochasticLikelihood
from gpdask.solvers.iterative.solver import IterativeSolver
from gpdask.solvers.kronecker.solver import KroneckerSolver
from gpdask.solvers.neighbourhood.search import SearchNeighbourhood
from gpdask.solvers.neighbourhood.solver import NeighbourhoodSolver, neighbourhood_for
from gpdask.solvers.neighbourhood.surroundings import surroundings
from gpdask.solvers.sparse.solver import SparseSolver
from gpdask.solvers.spde.errors import MeshErrors as MeshErrors
from gpdask.solvers.spde.likelihood import MeshLikelihood as MeshLikelihood
from gpdask.solvers.spde.solver import SpdeSolver
from gpdask.solvers.superobservations.solver import SuperobservationSolver

SOLVER_CLASSES: tuple[SolverClass, ...] = (
    DenseSolver,
    KroneckerSolver,
    SparseSolver,
    IterativeSolver,
    NeighbourhoodSolver,
)
#: By the keys of saved models, which name the local solver after its kind of neighbourhood.
_BY_KEY = {solver_class.key: solver_class for solver_class in SOLVER_CLASSES}
_BY_KEY[SpdeSolver.key] = SpdeSolver
_BY_KEY[SearchNeighbourhood.key] = NeighbourhoodSolver

#: The most cells of the map that the fit to cell means plans for.
_MAP = 1 << 20
#: Seconds of factoring beyond which ``method="exact"`` estimates a likelihood, and the seconds that
#: ``"auto"`` waits for such an estimate, or for a fit by the factor.
_FACTORING, _ESTIMATING = 3600.0, 600.0

_only: ContextVar[tuple[str, ...]] = ContextVar("only", default=())


@contextmanager
def only(*keys: str) -> Iterator[None]:
    """Restrict the models that are fitted in this block to the solvers with these keys."""
    token = _only.set(keys)
    try:
        yield
    finally:
        _only.reset(token)


def solver_classes_for(method: str, forced: bool = True) -> list[SolverClass]:
    """The solver classes that ``method`` allows, or if ``forced`` those that `only` names.

    The method of a model on a mesh is ``"spde"``.
    """
    if method == SpdeSolver.name:
        return [SpdeSolver]
    if forced and (keys := _only.get()):
        return [
            solver_class
            for solver_class in SOLVER_CLASSES
            if solver_class in map(_BY_KEY.get, keys)
        ]
    return [
        solver_class for solver_class in SOLVER_CLASSES if method in ("auto", solver_class.name)
    ]


def likelihood_and_gradient(
    problem: Problem, restricted: bool, resources: Resources, tile_size: int | None
) -> tuple[float, np.ndarray]:
    """The exact likelihood, and its derivatives by the kernel's parameters and the noise."""
    solver = DenseSolver(problem, resources, tile_size=tile_size)
    return solver.log_likelihood(restricted), solver.gradient(restricted)


def lanczos_patience(
    solver_classes: Sequence[SolverClass], options: Options, factoring: float, chosen: bool
) -> float:
    """The seconds that stochastic Lanczos quadrature may take for a likelihood or a fit, or 0.

    ``factoring`` is the time by a factor, which is infinite if none fits, and ``chosen`` says
    whether that would be used otherwise.
    """
    if IterativeSolver not in solver_classes or options.want_tiles:
        return 0.0
    if len(solver_classes) == 1:
        return math.inf
    if NeighbourhoodSolver not in solver_classes:
        return factoring if factoring > _FACTORING else 0.0
    return 0.0 if chosen and factoring <= _ESTIMATING else min(factoring, _ESTIMATING)


class Dispatcher:
    """Answers like a `Solver`, by choosing among the allowed ones and fitting each on first use.

    The fit takes the best one for a map of as many cells as there are observations. A choice counts
    on no other being solved, so that a result does not depend on the calls before it.

    Where both methods are allowed, dense and noisy readings may be merged into `Superobservations`,
    which get a dispatcher of their own. See `SolverChooser` for ``readings`` and ``earlier``.
    """

    def __init__(
        self,
        problem: Problem,
        options: Options,
        solver_classes: Sequence[SolverClass],
        solved: Sequence[Solver],
        readings: Problem | None = None,
        earlier: Superobservations | None = None,
    ) -> None:
        self.problem, self.options, self.solver_classes = problem, options, list(solver_classes)
        #: The fitted solvers by key, with the one that the fit chose first.
        self.solved = {solver.key: solver for solver in solved}
        self._chooser = SolverChooser(problem, options, solver_classes, readings, earlier)
        self._failed: set[str] = set()
        #: The key of a solver that the fit chose, but left to the first job that needs it.
        self._deferred: str | None = None
        self._latest: Solver | None = None
        self._reason: str | None = None

    @classmethod
    def solve(
        cls,
        problem: Problem,
        options: Options,
        solver_classes: Sequence[SolverClass],
        notes: Notes,
        earlier: Superobservations | None = None,
    ) -> "Dispatcher":
        """Choose a solver for the fit, and run it."""
        return cls(problem, options, solver_classes, (), earlier=earlier)._fitted(notes)

    @property
    def _fit_job(self) -> Job:
        readings = self._chooser.readings
        size = max(self.problem.count, min(readings.count, _MAP) if readings else 0)
        return Job("fit", Query(size, True))

    def _fitted(self, notes: Notes) -> "Dispatcher":
        self._solver(self._fit_job, notes)
        return self

    def refit(self, problem: Problem) -> "Dispatcher":
        """Solve another problem, such as a fold, with the same options and solver classes."""
        return self.solve(
            problem, self.options, self.solver_classes, Notes(silent=self.options.mesh is not None)
        )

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

    @property
    def _progress(self) -> Progress:
        return Progress(self._deferred or next(iter(self.solved), None), self.solved, self._failed)

    def _costs(self, job: Job, resources: Resources) -> dict[SolverClass, Cost]:
        return self._chooser.costs(job, resources, self._progress)

    def choose(self, job: Job, resources: Resources) -> Choice:
        """Choose among the solvers of the observations as they are."""
        return self._chooser.choose(job, resources, self._progress)

    def superobservations(self) -> Superobservations | None:
        """The means that a fit would krige in place of the observations, if any."""
        resources = self._resources(job := self._fit_job)
        chosen = self._chooser.prefers_means(self.choose(job, resources), job, resources)
        return self._chooser.means if chosen else None

    def _of_means(self, notes: Notes) -> Solver:
        """The fitted solver of the superobservations."""
        if (key := SuperobservationSolver.key) not in self.solved:
            means = self._chooser.means
            assert means is not None
            means.report(self.problem.count, notes, self.options.scaling)
            readings = None if means.snr is None else self.problem
            inner = Dispatcher(means.problem, self.options, self.solver_classes, (), readings)
            inner._fitted(notes)
            self.solved[key] = SuperobservationSolver(self.problem, means, inner)
        return self.solved[key]

    def _has_fallback(self, solver_class: SolverClass, job: Job, resources: Resources) -> bool:
        return any(other is not solver_class for other in self._costs(job, resources))

    def _resources(self, job: Job | None = None) -> Resources:
        dense = DenseSolver in self.solver_classes and self.options.tile_size is None
        entries = job.query.entries(self.problem) if job and dense else math.inf
        return current_resources(self.problem.covariance.device, entries)

    def _solver(self, job: Job, notes: Notes | None = None) -> Solver:
        """The fitted solver for a job. One that cannot meet the tolerance gives way to the next."""
        log = Notes() if notes is None else notes
        merged = next(iter(self.solved), None) == SuperobservationSolver.key
        if merged and job.kind in ("predict", "covariance"):
            self._latest = self._of_means(log)
            return self._latest
        while True:
            resources = self._resources(job)
            solver_class, reason, _ = choice = self.choose(job, resources)
            if self._chooser.prefers_means(choice, job, resources):
                self._latest = self._of_means(log)
                return self._latest
            if job.kind == "fit" and self._chooser.defers(solver_class):
                self._deferred, solver_class = solver_class.key, NeighbourhoodSolver
                reason = "each prediction chooses between the exact method and the local one"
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

    def _of_fit(self) -> Solver:
        """The solver that the fit chose."""
        if self._deferred:
            return self._solver(self._fit_job._replace(kind="predict"))
        return next(iter(self.solved.values()))

    @property
    def latest(self) -> Solver:
        """The solver of the latest prediction, or else of the fit."""
        return self._latest or next(iter(self.solved.values()))

    @property
    def reason(self) -> str | None:
        """Why the latest job went to its solver, if it could have gone to the local method."""
        if isinstance(solver := self.latest, SuperobservationSolver):
            return solver.reason
        return self._reason

    def innermost(self) -> tuple["Dispatcher", float]:
        """The dispatcher of the observations that the fit kriges, and the nugget that they lack."""
        if not isinstance(solver := next(iter(self.solved.values())), SuperobservationSolver):
            return self, 0.0
        inner, nugget = solver.solver.innermost()
        return inner, nugget + solver.means.nugget

    @property
    def on_mesh(self) -> SpdeSolver | None:
        """The solver of a model on a mesh. It has ways of its own to draw and to average."""
        if self.options.mesh is None:
            return None
        solver = self._solver(Job("draw", Query(0, True)))
        assert isinstance(solver, SpdeSolver)
        return solver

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
        if isinstance(first := next(iter(self.solved.values())), SuperobservationSolver):
            inner = first.solver.for_draws(count)
            return inner and self._only(SuperobservationSolver(self.problem, first.means, inner))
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
        return self._only(self._of_fit().with_values(values))

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        """See `Solver`."""
        job = Job("leave_one_out", Query(len(self.problem.points), True))
        return self._solver(job).leave_one_out()

    def left_out(self, graph: Graph) -> list[Ref]:
        """`leave_one_out` on partitions: tasks for some readings' rows, means and variances."""
        solver = self._solver(Job("leave_one_out", Query(self.problem.count, True)))
        assert isinstance(solver, NeighbourhoodSolver)
        return solver.left_out(graph)

    def log_likelihood(self, restricted: bool, seed: int) -> LogLikelihood:
        """The likelihood of the readings: by a factor, by Lanczos quadrature, or else Vecchia's."""
        if self.on_mesh:
            return LogLikelihood(self.on_mesh.log_likelihood(restricted), 0.0)
        resources = self._resources(job := Job("likelihood", Query(0, False)))
        costs, local = self._costs(job, resources), NeighbourhoodSolver
        factoring = min((c.seconds for s, c in costs.items() if s is not local), default=math.inf)
        chosen = self.choose(job, resources).solver_class is not local
        patience = lanczos_patience(self.solver_classes, self.options, factoring, chosen)
        if patience and StochasticLikelihood.seconds(self.problem, resources) <= patience:
            try:
                return StochasticLikelihood.of(self.problem, restricted, seed, resources)
            except ToleranceNotMet as failure:
                if not costs:
                    raise ValueError(
                        f"the likelihood cannot be estimated, since {failure}, and no factor fits "
                        'in memory; add a Nugget or noise=, or use method="local"'
                    ) from None
                logger.info("%s, so another solver takes over", failure)
        solver = self._solver(job)
        if approximate := solver.name == local.name:
            logger.info("the likelihood is Vecchia's approximation, whose error is not known")
        return LogLikelihood(solver.log_likelihood(restricted), math.nan if approximate else 0.0)

    def trend(self) -> tuple[np.ndarray, np.ndarray]:
        """`Solver.trend`, from the solver of the fit."""
        return self._of_fit().trend()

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
        if self._deferred:
            record["routes"]["deferred"] = self._deferred
        for solver in self.solved.values():
            record |= solver.record(with_factor)
        return record

    @classmethod
    def restore(
        cls,
        problem: Problem,
        options: Options,
        record: dict[str, Any],
        readings: Problem | None = None,
    ) -> "Dispatcher":
        """Rebuild from a `record`. One that lists no solvers keeps to the one that it holds."""
        present = [key for key in _BY_KEY if key in record]
        keys = record.get("routes", {"allowed": present, "solved": present})
        resources = current_resources(problem.covariance.device)
        dispatcher = cls(problem, options, [_BY_KEY[key] for key in keys["allowed"]], (), readings)
        dispatcher._deferred = keys.get("deferred")
        for key in keys["solved"]:
            solver: Solver
            if key != SuperobservationSolver.key:
                solver = _BY_KEY[key].restore(problem, options, resources, record)
            elif record[key] is None:
                solver = dispatcher._of_means(Notes(silent=True))
            else:
                means = SuperobservationSolver.saved_means(problem, record[key])
                inner = cls.restore(
                    means.problem,
                    options,
                    record[key]["solver"],
                    None if means.snr is None else problem,
                )
                solver = SuperobservationSolver(problem, means, inner)
            dispatcher.solved[solver.key] = solver
        return dispatcher
