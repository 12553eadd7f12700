"""The one place that knows the solvers, and gives each job to the one that suits it."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from gpdask.inputs.problem import Problem
from gpdask.notices import Notes, logger
from gpdask.runtime.resources import Resources, current_resources
from gpdask.solvers.base import (
    Cost,
    Extensible,
    Job,
    Options,
    OutOfReach,
    Predictor,
    Query,
    Route,
    Sites,
    Solver,
)
from gpdask.solvers.dense.solver import DenseSolver
from gpdask.solvers.iterative.solver import IterativeSolver
from gpdask.solvers.kronecker.solver import KroneckerSolver
from gpdask.solvers.neighbourhood.search import SearchNeighbourhood
from gpdask.solvers.neighbourhood.solver import NeighbourhoodSolver, neighbourhood_for
from gpdask.solvers.sparse.solver import SparseSolver

ROUTES: tuple[Route, ...] = (
    DenseSolver,
    KroneckerSolver,
    SparseSolver,
    IterativeSolver,
    NeighbourhoodSolver,
)
#: By the keys of saved models, which name the local solver after its kind of neighbourhood.
_BY_KEY = {solver_class.key: solver_class for solver_class in ROUTES}
_BY_KEY[SearchNeighbourhood.key] = NeighbourhoodSolver

#: Seconds that ``method="auto"`` spends on an exact answer, however quick the local one is.
PATIENCE = 3.0
#: The same for a kernel that the user gave, with few enough points for a dense factor of a
#: minute; and for a likelihood, which is compared between models and must not change its kind.
LONG_PATIENCE = 60.0
#: Beyond that, an exact answer may take this many times as long as the local one.
PREMIUM = 2.0
#: A job this short is not worth weighing further.
_TRIVIAL = 0.25

_only: ContextVar[tuple[str, ...]] = ContextVar("only", default=())


@contextmanager
def only(*keys: str) -> Iterator[None]:
    """Leave the models that are fitted in this block no other solvers, so as to check them."""
    token = _only.set(keys)
    try:
        yield
    finally:
        _only.reset(token)


def routes_for(method: str, problem: Problem, options: Options) -> list[Route]:
    """The solver classes that ``method`` allows."""
    if keys := _only.get():
        return [route for route in ROUTES if route in map(_BY_KEY.get, keys)]
    return [route for route in ROUTES if method in ("auto", route.name)]


def likelihood_and_gradient(
    problem: Problem, restricted: bool, resources: Resources, tile_size: int | None
) -> tuple[float, np.ndarray]:
    """The exact likelihood, and its derivatives by the kernel's parameters and the noise."""
    solver = DenseSolver(problem, resources, tile_size=tile_size)
    return solver.log_likelihood(restricted), solver.gradient(restricted)


class Dispatcher:
    """Stands for all the solvers that the settings allow, and solves by each when first needed.

    The fit takes the best one for a map of as many cells as there are observations. A choice
    counts on no other being solved, so that a result does not depend on the calls before it.
    """

    def __init__(
        self, problem: Problem, options: Options, routes: Sequence[Route], solved: Sequence[Solver]
    ) -> None:
        self.problem, self.options, self.routes = problem, options, list(routes)
        #: By the key of their route, that of the fit first.
        self.solved = {solver.key: solver for solver in solved}
        self._failed: set[str] = set()
        self._latest: Solver | None = None
        self._verdict: str | None = None

    @classmethod
    def solve(
        cls, problem: Problem, options: Options, routes: Sequence[Route], notes: Notes
    ) -> "Dispatcher":
        """Do the work of the fit."""
        router = cls(problem, options, routes, ())
        router._solver(Job("fit", Query(len(problem.points), True)), notes)
        return router

    def refit(self, problem: Problem) -> "Dispatcher":
        """The same ways of solving, for part of the data."""
        return self.solve(problem, self.options, self.routes, Notes())

    def extended(self, problem: Problem, routes: Sequence[Route], notes: Notes) -> "Dispatcher":
        """For a problem with further observations. A solver that can keep its work does."""
        old, count, resources = self.problem, len(self.problem.points), self._resources()
        same = np.array_equal(old.points, problem.points[:count])
        same = same and np.array_equal(old.noise, problem.noise[:count])
        same = same and old.covariance.agrees(problem.covariance, old.points)
        for solver in self.solved.values():
            usable = same and any(route.key == solver.key for route in routes)
            if not (usable and isinstance(solver, Extensible)):
                continue
            if (found := solver.extended(problem, resources)) is not None:
                return Dispatcher(problem, self.options, routes, [found])
        logger.info("no factor could be extended, so the equations are solved anew")
        return self.solve(problem, self.options, routes, notes)

    def _costs(self, job: Job, resources: Resources) -> dict[Route, Cost]:
        """Those of the routes that can do the job."""
        costs: dict[Route, Cost] = {}
        for route in self.routes:
            if route.key in self._failed:
                continue
            cost = route.cost(self.problem, self.options, job, resources)
            if cost is None or not (route.key in self.solved or resources.holds(cost.memory)):
                continue
            if route.key == next(iter(self.solved), None):
                cost = cost._replace(seconds=cost.seconds - cost.solving)
            costs[route] = cost
            if route.name == "exact" and cost.seconds < _TRIVIAL:
                break
        return costs

    def _patience(self, job: Job, resources: Resources) -> float:
        small = resources.seconds(len(self.problem.points) ** 3 / 3) <= LONG_PATIENCE
        patient = job.kind == "likelihood" or (self.options.given_kernel and small)
        return LONG_PATIENCE if patient else PATIENCE

    def choose(self, job: Job, resources: Resources) -> tuple[Route, str | None]:
        """The route for a job, and the reason if the local method was a rival."""
        usable = [route for route in self.routes if route.key not in self._failed]
        if len(usable) == 1:
            return usable[0], None
        local = next((route for route in usable if route.name == "local"), None)
        local = None if job.kind in ("covariance", "draw") else local
        costs = self._costs(job, resources)
        exact = min((r for r in costs if r.name == "exact"), key=costs.__getitem__, default=None)
        if local is None:
            return exact or usable[0], None  # which then says what it lacks
        seconds = math.inf if exact is None else costs[exact].seconds
        if exact and seconds <= max(self._patience(job, resources), costs[exact].patience):
            return exact, "chose the exact method"
        rival = costs[local].seconds if local in costs else math.inf
        times = f"about {seconds:,.0f} s against {rival:,.0f} s"
        if exact and seconds <= PREMIUM * rival:
            return exact, f"chose the exact method, which takes {times} for the local one"
        why = f"would take {times}" if math.isfinite(seconds) else "does not fit in memory"
        return local, (
            f"chose the local method with {self.options.neighbors} neighbours, which is "
            f"approximate: the exact one {why}"
        )

    def _has_rivals(self, route: Route, job: Job, resources: Resources) -> bool:
        return any(other is not route for other in self._costs(job, resources))

    def _resources(self, job: Job | None = None) -> Resources:
        dense = DenseSolver in self.routes and self.options.tile_size is None
        entries = job.query.entries(self.problem) if job and dense else math.inf
        return current_resources(self.problem.covariance.device, entries)

    def _solver(self, job: Job, notes: Notes | None = None) -> Solver:
        """The solver for a job. One that finds the problem beyond it gives way to the next."""
        own = Notes() if notes is None else notes
        while True:
            resources = self._resources(job)
            route, verdict = self.choose(job, resources)
            try:
                if route.key not in self.solved:
                    rivals = partial(self._has_rivals, route, job, resources)
                    self.solved[route.key] = route.solve(
                        self.problem, self.options, resources, own, rivals
                    )
            except OutOfReach as reason:
                logger.info("%s, so another solver takes over", reason)
                self._failed.add(route.key)
                continue
            if verdict:
                own.tell(verdict)
            if job.kind in ("fit", "predict", "leave_one_out"):
                self._latest, self._verdict = self.solved[route.key], verdict
            return self.solved[route.key]

    @property
    def latest(self) -> Solver:
        """The solver of the latest prediction, or else of the fit."""
        return self._latest or next(iter(self.solved.values()))

    @property
    def verdict(self) -> str | None:
        """Why that job went where it did, if it could have gone to the local method."""
        return self._verdict

    def predictor(self, query: Query) -> Predictor:
        """See `Solver`."""
        return self._solver(Job("predict", query)).predictor(query)

    def latest_predictor(self, query: Query) -> Predictor:
        """One that agrees with the latest."""
        return self.latest.predictor(query)

    def covariance(self, rows: Sites, columns: Sites | None) -> da.Array:
        """See `Solver`."""
        count = min(len(rows.points), len((columns or rows).points))
        return self._solver(Job("covariance", Query(count, True))).covariance(rows, columns)

    def _only(self, solver: Solver) -> "Dispatcher":
        routes = [route for route in self.routes if route.key == solver.key]
        return Dispatcher(solver.problem, self.options, routes, [solver])

    def for_draws(self, count: int) -> "Dispatcher | None":
        """A solver whose covariance is exact enough to factor, if one is in reach."""
        job = Job("draw", Query(count, True))
        costs = self._costs(job, self._resources())
        if any(r.key in self.solved or c.seconds <= 3 * LONG_PATIENCE for r, c in costs.items()):
            return self._only(self._solver(job))
        return None

    def with_values(self, values: np.ndarray) -> "Dispatcher":
        """The solver of the fit, for other values at the same stations."""
        return self._only(next(iter(self.solved.values())).with_values(values))

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        """See `Solver`."""
        job = Job("leave_one_out", Query(len(self.problem.points), True))
        return self._solver(job).leave_one_out()

    def log_likelihood(self, restricted: bool) -> float:
        """See `Solver`."""
        return self._solver(Job("likelihood", Query(0, False))).log_likelihood(restricted)

    def trend(self) -> tuple[np.ndarray, np.ndarray]:
        """That of the fit's solver."""
        return next(iter(self.solved.values())).trend()

    def weights(self, sites: Sites) -> tuple[np.ndarray, np.ndarray]:
        """Those of the solver that would predict there."""
        query = Query(len(sites.points), True, sample=sites.points[:256])
        return self._solver(Job("predict", query)).weights(sites)

    def record(self, with_factor: bool) -> dict[str, Any]:
        """An entry for each solver that has done its work, and the list of those allowed."""
        saved_as = {NeighbourhoodSolver.key: neighbourhood_for(self.problem, self.options).key}
        allowed = [saved_as.get(route.key, route.key) for route in self.routes]
        solved = [saved_as.get(key, key) for key in self.solved]
        found: dict[str, Any] = {"routes": {"allowed": allowed, "solved": solved}}
        for solver in self.solved.values():
            found |= solver.record(with_factor)
        return found

    @classmethod
    def restore(cls, problem: Problem, options: Options, found: dict[str, Any]) -> "Dispatcher":
        """From a record. One that lists no routes keeps to the solver that it holds."""
        present = [key for key in _BY_KEY if key in found]
        keys = found.get("routes", {"allowed": present, "solved": present})
        resources = current_resources(problem.covariance.device)
        solved = [
            _BY_KEY[key].restore(problem, options, resources, found) for key in keys["solved"]
        ]
        return cls(problem, options, [_BY_KEY[key] for key in keys["allowed"]], solved)
