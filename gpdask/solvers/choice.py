"""Weighing the solvers for a job, by their estimated times and the accuracy that each gives up."""

import math
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import NamedTuple

from gpdask.inputs.problem import Problem
from gpdask.merging.partitioned import merged_on_workers
from gpdask.merging.superobservations import Superobservations, merged_in_memory
from gpdask.runtime.resources import Resources
from gpdask.solvers.base import Cost, Job, Options, SolverClass
from gpdask.solvers.iterative.solver import IterativeSolver
from gpdask.solvers.kronecker.solver import KroneckerSolver
from gpdask.solvers.neighbourhood.loss import error_inflation, share_in_gaps
from gpdask.solvers.neighbourhood.solver import NeighbourhoodSolver

#: Seconds that ``method="auto"`` spends on an exact answer, however quick the local one is.
PATIENCE = 3.0
#: The same for a kernel that the user gave, with few enough points for a dense factor of a
#: minute; and for a likelihood, which is compared between models and must not change its kind.
LONG_PATIENCE = 60.0
#: Beyond that, an exact answer may take this many times as long as a local one that is as good,
#: and this many if the local error is larger by `_WORST_LOSS` or more.
PREMIUM, MOST_PREMIUM, _WORST_LOSS = 3.0, 40.0, 0.2
#: Seconds of the local method beyond which conjugate gradients must be better to be waited for.
_NOTICEABLE = 0.1
#: Seconds below which no other solver's cost is worth estimating.
_TRIVIAL = 0.25
#: In an exact fit, a solver's time with the map counts as at most this many times that without.
_AHEAD = 5
#: The share of the memory that a solver of cell means may take, beside the readings.
_ROOM = 0.4


def on_partitions(
    problem: Problem, solver_classes: Sequence[SolverClass], options: Options
) -> list[SolverClass]:
    """Those to use for readings that stay on the workers. If none, they must be gathered."""
    if options.mesh is not None:
        return list(solver_classes) if problem.partitioned[0].rowwise else []
    if NeighbourhoodSolver in solver_classes:
        return [NeighbourhoodSolver]
    if IterativeSolver in solver_classes and IterativeSolver.takes_partitions(problem, options):
        return [IterativeSolver]
    return []


class Choice(NamedTuple):
    """The solver class for a job, and the reason if it was weighed against the local method."""

    solver_class: SolverClass
    reason: str | None = None
    #: What the quickest exact solver would take, if that was estimated.
    exact_seconds: float = 0.0


class Progress(NamedTuple):
    """What has been done on a problem so far, by the solvers' keys."""

    #: The solver that the fit chose, whose solve no later job is charged for.
    of_fit: str | None = None
    solved: Collection[str] = ()
    #: Those that could not meet the tolerance.
    failed: Collection[str] = ()


class SolverChooser:
    """Chooses among ``solver_classes`` for the jobs on one problem, and whether to merge readings.

    For a problem of cell means, ``readings`` is the one that they were made from. ``earlier`` are
    means of this problem's readings that model selection made, perhaps under another kernel.
    """

    def __init__(
        self,
        problem: Problem,
        options: Options,
        solver_classes: Sequence[SolverClass],
        readings: Problem | None = None,
        earlier: Superobservations | None = None,
    ) -> None:
        self.problem, self.options, self.solver_classes = problem, options, list(solver_classes)
        self.readings, self._earlier = readings, earlier
        #: Whether both the exact method and the local one are allowed.
        self.automatic = NeighbourhoodSolver in solver_classes and len(solver_classes) > 1

    def costs(self, job: Job, resources: Resources, progress: Progress) -> dict[SolverClass, Cost]:
        """The cost of a job for each solver class that can do it."""
        costs: dict[SolverClass, Cost] = {}
        for solver_class in self.solver_classes:
            if solver_class.key in progress.failed:
                continue
            cost = solver_class.cost(self.problem, self.options, job, resources)
            if cost is None:
                continue
            if not (solver_class.key in progress.solved or resources.holds(cost.memory)):
                continue
            if self.readings and cost.memory > _ROOM * resources.memory:
                continue
            solving = cost.solving if solver_class.key == progress.of_fit else 0
            costs[solver_class] = cost._replace(seconds=cost.seconds - solving)
            if solver_class.name == "exact" and cost.seconds < _TRIVIAL:
                break
        return costs

    def _patience(self, job: Job, resources: Resources) -> float:
        small = resources.seconds(len(self.problem.points) ** 3 / 3) <= LONG_PATIENCE
        patient = job.kind == "likelihood" or (self.options.given_kernel and small)
        return max((LONG_PATIENCE if patient else PATIENCE) / self.options.jobs, _TRIVIAL)

    def choose(self, job: Job, resources: Resources, progress: Progress) -> Choice:
        """Choose among the solvers of the observations as they are."""
        local, k = NeighbourhoodSolver, self.options.neighbors
        approximate = f"chose the local method with {k} neighbours, which is approximate"
        if self.problem.partitioned:
            (solver_class,) = on_partitions(self.problem, self.solver_classes, self.options)
            reason = f"{approximate}: the readings stay on the workers"
            return Choice(solver_class, reason if self.automatic else None, math.inf)
        usable = [option for option in self.solver_classes if option.key not in progress.failed]
        if len(usable) == 1:
            return Choice(usable[0])
        costs = self.costs(job, resources, progress)
        exact = min((c for c in costs if c is not local), key=costs.__getitem__, default=None)
        if local not in usable and job.kind == "fit" and costs:
            # The variance may never be asked for, so it cannot justify a far dearer fit.
            exact = min(costs, key=lambda c: min(costs[c].seconds, _AHEAD * costs[c].solving))
        if local not in usable or job.kind in ("covariance", "draw"):
            return Choice(exact or usable[0])  # which then says what it lacks
        if exact is None:
            return Choice(local, f"{approximate}: the exact one does not fit in memory", math.inf)
        seconds = total = costs[exact].seconds
        if exact.key == progress.of_fit and self.defers(exact):
            total += costs[exact].solving
        # Merging buys time for a better solver, so the measure is the local method without it.
        cost = self.readings and local.cost(self.readings, self.options, job, resources)
        local_seconds = cost.seconds if (cost := cost or costs.get(local)) else math.inf
        slower = exact is IterativeSolver and total > local_seconds > _NOTICEABLE
        if slower and self._local_suffices(job):
            why = "here its error is within 1% of the exact one's, which takes longer"
            return Choice(local, f"{approximate}: {why}", seconds)
        if seconds <= max(
            costs[exact].patience / self.options.jobs, self._patience(job, resources)
        ):
            return Choice(exact, "chose the exact method", seconds)
        times = f"about {total:,.0f} s against {max(local_seconds, 1):,.0f} s"
        if self._is_worth(total / local_seconds, job):
            reason = f"chose the exact method, which takes {times} for the local one"
            return Choice(exact, reason, seconds)
        return Choice(local, f"{approximate}: the exact one would take {times}", seconds)

    def _local_suffices(self, job: Job) -> bool:
        """Whether a map with no settings has no gaps, and under 1% more error by the local one."""
        if job.kind != "predict" or self.options.given_kernel or self.readings:
            return False
        return (
            job.query.variance
            and self.problem.points.shape[1] == 2
            and self._local_inflation < 1.01
            and share_in_gaps(self.problem, job.query.sample, self.options.neighbors) < 0.01
            and self.means is None
        )

    def _is_worth(self, premium: float, job: Job) -> bool:
        """Whether the exact method's accuracy is worth so many times the local one's time."""
        if not PREMIUM < premium <= MOST_PREMIUM or job.kind not in ("fit", "predict"):
            return premium <= PREMIUM
        loss = (self._local_inflation - 1) / _WORST_LOSS
        return premium <= PREMIUM + (MOST_PREMIUM - PREMIUM) * loss

    @cached_property
    def _local_inflation(self) -> float:
        return error_inflation(self.problem, self.options.neighbors)

    @cached_property
    def means(self) -> Superobservations | None:
        """The readings merged, if that is possible and worthwhile."""
        earlier, self._earlier = self._earlier, None
        if earlier and earlier.kernel == self.problem.covariance.kernel:
            return earlier
        if self.problem.partitioned:
            return merged_on_workers(self.problem, earlier)
        return merged_in_memory(self.problem)

    def prefers_means(self, choice: Choice, job: Job, resources: Resources) -> bool:
        """Whether superobservations serve better than the ``choice``."""
        if not self.automatic or self.readings or job.kind not in ("fit", "predict"):
            return False
        if choice.solver_class is NeighbourhoodSolver:
            return self.means is not None
        if choice.solver_class is KroneckerSolver or choice.exact_seconds <= PATIENCE:
            return False
        if (means := self.means) is None or 2 * means.problem.count > self.problem.count:
            return False
        # Whoever states a tolerance would rather wait.
        hurried = self.options.variance_tolerance and choice.exact_seconds > self._patience(
            job, resources
        )
        return means.snr is None or bool(hurried)

    def defers(self, solver_class: SolverClass) -> bool:
        """Whether a fit leaves conjugate gradients for later, as a large map may not use them."""
        free = self.automatic and not self.options.given_kernel and not self.readings
        return free and solver_class is IterativeSolver
