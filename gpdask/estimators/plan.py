"""The memory and flops that a fit would take, by the code that chooses its solver."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpdask.estimators.settings import Settings
from gpdask.inputs.partitions import ONE_PARTITION, Footprint, partition_rows, require_partitions
from gpdask.inputs.problem import Problem
from gpdask.kernels import Exponential
from gpdask.kernels.covariance import Covariance
from gpdask.linalg.placement import factor_cost
from gpdask.linalg.tiled import lateness
from gpdask.notices import Notes
from gpdask.runtime.resources import RUN, Resources, gigabytes, process_grid, resources_of
from gpdask.runtime.workers import spill_credit
from gpdask.solvers.base import Cost, Job, Query, SolverClass
from gpdask.solvers.cholesky import require_room
from gpdask.solvers.dispatch import Dispatcher, solver_classes_for

#: Larger surveys are scaled from one of this size.
_MOST_TRIED = 2_000_000


#: The numbers that are kept of a reading: x, y, its value, its noise and its row.
_WIDTH = 5


class FitPlan(NamedTuple):
    """The cost of a fit with a given kernel, and of one prediction. Sizes are in bytes."""

    points: int
    neighbors: int | None
    prediction_flops: float
    tile_size: int = 0
    largest_share: float = 0.0
    #: The inputs and results of the tasks that one worker runs at a time.
    working: float = 0.0
    tasks: int = 0
    flops: float = 0.0
    traffic: float = 0.0
    #: The key of an exact solver other than the dense factor.
    solver: str | None = None
    #: For the local method on so many readings that they are cut into partitions.
    partitions: Footprint | None = None


def imagined(workers: int, threads: int, memory: int, device: str) -> Resources:
    """The resources of a cluster that is not running. A GPU's host has as much memory as it."""
    gpu = memory if device == "cuda" else 0
    worker = {"memory": memory, "spill": spill_credit(memory), "gpu": gpu, "threads": threads}
    worker["gpu spills"] = True  # as under --gpu
    worker["disk"] = 1 << 50  # unknown, so the plan says how much is needed
    addresses = tuple(map(str, range(workers))) * (workers > 1)
    return replace(resources_of([worker] * workers, device, True), addresses=addresses)


def _chosen_solver(
    settings: Settings, n: int, targets: int, resources: Resources
) -> tuple[SolverClass, Cost | None]:
    """The solver for ``n`` points that cover a square evenly, and its cost if it has one."""
    points = np.random.default_rng(0).random((n, 2))
    covariance = Covariance(Exponential(1, 0.1))
    problem = Problem(covariance, points, points[:, :1] * 4, np.full(n, 0.1), np.ones((n, 1)), True)
    options = settings.solver_options()
    solver_classes = solver_classes_for(settings.method_for(n, Notes()))
    job = Job("predict", Query(targets or n, True))
    solver_class = Dispatcher(problem, options, solver_classes, ()).choose(job, resources)[0]
    return solver_class, solver_class.cost(problem, options, job, resources)


def plan_for(settings: Settings, n: int, targets: int, resources: Resources) -> FitPlan:
    """The plan for ``n`` observations. Raises the `MemoryError` that the fit would."""
    scale = max(n / _MOST_TRIED, 1)
    solver_class, route_cost = _chosen_solver(
        settings, round(n / scale), round(targets / scale), resources
    )
    if solver_class.name == "local":
        k = settings.solver_options().neighbors
        needed = require_partitions(n, _WIDTH, resources) if n > ONE_PARTITION else None
        return FitPlan(n, k, targets * (k**3 / 3 + 4 * k * k), partitions=needed)
    if (
        solver_class.key != solver_class.name
        and route_cost
        and resources.holds(scale * route_cost.memory)
    ):
        fit, rest = (
            scale * seconds / resources.seconds(1)
            for seconds in (route_cost.solving, route_cost.seconds)
        )
        share = scale * route_cost.memory / resources.workers
        return FitPlan(
            n, None, (rest - fit) * bool(targets), 0, share, flops=fit, solver=solver_class.key
        )
    size = resources.tile_size(n, settings.tile_size)
    require_room(resources, n, size, settings.precision, "exact kriging")
    itemsize, count = 4 if settings.precision == "mixed" else 8, math.ceil(n / size)
    cost = factor_cost(n, size, resources.workers, itemsize, lateness(resources))
    tiles = min(2 * RUN + 3, 2 * count) * resources.threads / resources.workers
    working = tiles * itemsize * size**2
    return FitPlan(n, None, float(targets) * n * n, size, cost.largest_share, working, *cost[1:])


def describe(plan: FitPlan, resources: Resources) -> str:
    """The plan as lines of text."""
    worker_memory, unit = resources.memory / resources.workers, {"cpu": "CPU", "cuda": "GPU"}
    rows = {
        "cluster": f"{resources.workers} × {gigabytes(worker_memory)} ({unit[resources.device]}), "
        f"{resources.threads} thread{'s' * (resources.threads > 1)} in all"
    }
    if plan.neighbors is not None:
        rows["method"] = f"local, {plan.neighbors} neighbours"
        if plan.partitions is not None:
            stored, working = plan.partitions
            count = math.ceil(plan.points / partition_rows(plan.points, _WIDTH, resources))
            rows["partitions"] = f"{count:,}, which stay on the workers"
            rows["memory per worker"] = f"at least {gigabytes(working)}"
            rows["memory or disk"] = (
                f"{gigabytes(stored / resources.workers)} more per worker, or the job is refused"
            )
        prediction = f"about {plan.prediction_flops:.2g} flops"
    elif plan.solver:
        rows |= {
            "method": f"exact, by the {plan.solver} solver",
            "memory per worker": f"about {gigabytes(plan.largest_share)}",
            "flops": f"about {plan.flops:.1g}",
        }
        prediction = f"about {plan.prediction_flops:.1g} flops, with the variance"
    else:
        count, (p, q) = math.ceil(plan.points / plan.tile_size), process_grid(resources.workers)
        spills = resources.spill and plan.largest_share + plan.working > 0.6 * worker_memory
        rows |= {
            "method": "exact",
            "tile size": f"{plan.tile_size:,}, so {count} × {count} tiles on {p} × {q} workers",
            "memory per worker": f"{gigabytes(plan.largest_share)} of the factor, and up to "
            f"{gigabytes(plan.working)} in running tasks{'; some will spill' * bool(spills)}",
            "tasks": f"{plan.tasks:,}",
            "flops": f"{plan.flops:.2g}",
            "traffic": gigabytes(plan.traffic),
        }
        prediction = f"at most {plan.prediction_flops:.2g} flops, with the variance"
    if plan.prediction_flops:
        rows["prediction"] = prediction
    return "\n".join(f"{name + ':':<19}{text}" for name, text in rows.items())
