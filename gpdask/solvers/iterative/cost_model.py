"""The cost model of the iterative solver, from small pilot solves on the problem itself."""

import math
from typing import NamedTuple

import numpy as np

from gpdask.backend.threads import single_threaded_blas
from gpdask.farfield.coupled import by_structure
from gpdask.farfield.lattice import TOP, CubeLattice
from gpdask.farfield.multipole import has_far_field, leaf_sizes
from gpdask.farfield.transfer import touched
from gpdask.inputs.problem import Problem
from gpdask.kernels.covariance import Covariance
from gpdask.runtime.resources import Resources
from gpdask.solvers.base import Job, Options
from gpdask.solvers.iterative.nearby import tile_flops, window_size
from gpdask.solvers.iterative.variances import VarianceTolerance
from gpdask.spatial.partition import bounding_box, spread_rows

#: The most observations in a window.
WIDEST = 12_000
#: By dimension: what a point adds to a product, in flops for each column, and what the first costs.
_FAR, _SETUP = (4e3, 1e4, 8e4), (5e9, 1e10, 2e11)
#: By dimension: the flops for a row of the preconditioner.
_ROOT = (2e5, 5.5e5, 2e6)
#: The overhead in flops of the tasks of one step, and of the searches for one target.
_STEP, _TARGET = 1e9, 3e4
#: The overhead in flops of a target's variance, even if that is interpolated.
_VARIANCE = 1.5e5
#: The flops that stay on the host beside a GPU: to lay out a row of the preconditioner, and for
#: each entry of the vectors in a step.
_LAYOUT, _ENTRY = 2e5, 4e3
#: Where the tolerance looks out of reach, another solver may take this many times as long.
_PENALTY = 1000
#: The finest share of a variance at which interpolation is likely to pass its checks.
_INTERPOLATED = 1e-3


class WindowSizes(NamedTuple):
    """The number of neighbours that the variance needs, measured at a few places."""

    #: Between the observations.
    among: np.ndarray
    #: At the targets, or else among the observations again.
    targets: np.ndarray
    #: What is typical between the observations at the tolerance of the mean, which sets the steps.
    for_mean: float
    #: The least variance that was seen between the observations.
    least: float
    #: Whether their matrices could be factored.
    sound: bool

    @property
    def start(self) -> float:
        """The size that a window starts from. Those in gaps and clusters grow as needed."""
        return float(np.quantile(np.r_[self.among, self.targets], 0.3))


def is_smooth(problem: Problem) -> bool:
    """Whether the kernel has a multipole form, and no peak but at the origin of all axes."""
    covariance, every = problem.covariance, range(problem.dimensions)
    return all(
        has_far_field(structure, problem.dimensions)
        and not any(len(leaf.axes or every) < len(every) for leaf in structure.kernel.leaves())
        for structure in (by_structure(covariance) if covariance.labelled else [covariance])
    )


def interpolates(problem: Problem, tolerance: VarianceTolerance) -> bool:
    """Whether to try interpolating the variance between crowded targets."""
    return tolerance.share >= _INTERPOLATED and is_smooth(problem)


def _needed(
    problem: Problem, places: np.ndarray, site: tuple[np.ndarray, ...], tolerance: VarianceTolerance
) -> tuple[float, float, float]:
    """The neighbours that one site needs, from how fast the variance that they explain decays.

    Then come those for the ``tolerance`` of the mean, and the variance.
    """
    (target, place), n = site, len(places)
    covariance = problem.covariance.tabulated(5e3 * n).on_host()
    distance = np.square(places - place).sum(axis=1)
    most = min(n, 800 if n > 8000 else 400)
    nearest = np.argpartition(distance, most - 1)[:most]
    nearest, size = nearest[np.argsort(distance[nearest])], min(200, n)
    coarse = spread_rows(n, 24)
    while True:
        rows = np.r_[np.setdiff1d(coarse, nearest[:size]), nearest[:size]]
        points, backend = problem.points[rows], covariance.backend
        lower = backend.cholesky(covariance.lower_matrix(points, problem.noise[rows]))
        if lower is None or lower.diagonal().min() ** 2 < 1e-11 * problem.sill:
            return math.nan, math.nan, 0.0
        gains = np.square(backend.solve_lower(lower, covariance.matrix(points, target[None])))[:, 0]
        tails = np.cumsum(gains[::-1])[size - 1 :: -1]
        last, before = tails[size // 2], tails[size // 4] - tails[size // 2]
        decay = float(np.clip(last / max(before, 1e-300), 0.02, 0.7))
        beyond = last * decay / (1 - decay) * (size < n)
        variance = covariance.variance(target[None])[0] - gains.sum() - beyond
        limits = tolerance.allowed(np.array([2.5 * variance, 0.0])) / 10
        if beyond <= limits[1] or size >= most:
            needed, for_mean = (
                float((tails + beyond > allowed).sum() + 12)
                if beyond <= allowed
                else float(min(size * 2 ** min(math.log(allowed / beyond, decay), 30), n))
                for allowed in limits
            )
            return needed, for_mean, variance
        size = min(2 * size, most)


def pilot_sizes(
    problem: Problem, tolerance: VarianceTolerance, sample: np.ndarray | None
) -> WindowSizes:
    """Measure window sizes between a few observations, and at a few of the ``sample``."""
    points, space = problem.points, problem.covariance.search_space(problem.points)
    places, rows, third = space(points), spread_rows(len(points), 3), min(3, len(points) - 1)
    apart = (np.square(places - places[row]).sum(axis=1) for row in rows)
    sites = 0.6 * points[rows] + 0.4 * points[[np.argpartition(a, third)[third] for a in apart]]
    if sample is not None:
        sites = np.vstack([sites, sample[spread_rows(len(sample), 4)]])
    with single_threaded_blas():
        sizes = [_needed(problem, places, site, tolerance) for site in zip(sites, space(sites))]
    needed, for_mean, variances = np.nan_to_num(sizes, nan=200).T
    among, targets = np.split(needed, [len(rows)])
    typical, sound = float(np.median(for_mean[: len(rows)])), not np.isnan(sizes).any()
    least = float(variances[: len(rows)].min())
    return WindowSizes(among, targets if len(targets) else among, typical, least, sound)


def _product_flops(problem: Problem, columns: int) -> tuple[float, float]:
    """What a point adds to a product with so many columns, and what the first costs besides."""
    covariance, points = problem.covariance.tabulated().on_host(), problem.points
    if not covariance.labelled:
        return _sum_flops(covariance, points, columns)
    columns *= int(points[:, -1].max()) + 1
    per_point, setup = zip(
        *(_sum_flops(structure, points[:, :-1], columns) for structure in by_structure(covariance))
    )
    return sum(per_point), sum(setup)


def _sum_flops(covariance: Covariance, points: np.ndarray, columns: int) -> tuple[float, float]:
    n, dimensions = points.shape
    each = covariance.flops(dimensions) + 8 * columns
    if not has_far_field(covariance, dimensions):
        return n * each, 0.0
    points = points[spread_rows(n, 2000)]
    embedded = covariance.embed(points)
    d, leaf = embedded.shape[1], leaf_sizes(covariance, dimensions)[0]
    space = covariance.search_space(points)
    lattice = CubeLattice.around(bounding_box(space(points)), space, n / leaf)
    level = min(TOP + max(round(math.log2(n / leaf) / dimensions), 0), lattice.depth)
    cells = np.floor(lattice.fractions(embedded) * 2**level)
    steps = (cells[spread_rows(len(cells), 8), None] - cells).reshape(-1, d)
    # Close pairs are split further where they crowd, but those along a kink are not.
    kinked = touched(covariance, lattice, level, steps) & (abs(steps).max(axis=1) > 2)
    near = min(1.1 * 3**dimensions * leaf + 1.5 * n * kinked.mean(), n)
    return near * each + _FAR[dimensions - 1] * (2 + columns), _SETUP[d - 1]


def _window_flops(problem: Problem, count: float, targets: float) -> float:
    """The flops of a window for each target, with the best size of tile."""
    n, d = len(problem.points), problem.dimensions
    kernel, crowd = (
        problem.covariance.tabulated().flops(problem.points.shape[1]),
        targets / n * count / 2**d * 1.3 ** (d - 1),
    )
    sizes = [
        (min(window_size(count, np.full(d, side)), n), max(crowd * side**d, 1))
        for side in (0.1, 0.5, 1, 1.5, 2.5)
    ]
    return float(min(tile_flops(size, served, kernel) / served for size, served in sizes))


def _variance_flops(problem: Problem, pilot: WindowSizes, targets: float) -> float:
    """The flops of all variances, with the large windows that edges and gaps share.

    The number of those goes by the length of the shore.
    """
    n, gap = len(problem.points), pilot.targets > 3 * pilot.among.max()
    counts = np.where(gap, pilot.start, pilot.targets)
    ordinary = targets * float(np.mean([_window_flops(problem, c, targets) for c in counts]))
    sizes = np.minimum(np.where(gap, pilot.targets, 8 * pilot.start), min(3000, n))
    shared = min(targets, 0.3 * n**0.5) * sizes**3.0 * np.where(gap, 5, 1) + gap * targets * 1.5e6
    return ordinary + float(shared.mean()) + targets * _TARGET


def seconds(
    problem: Problem, options: Options, job: Job, resources: Resources
) -> tuple[float, float]:
    """Estimate the time of the solve, and that of the rest of the job."""
    total, on_host = flops(problem, options, job)
    fused = problem.covariance.tabulated().reads_tables(problem.points.shape[1])
    if resources.device == "cpu" or not fused:  # array calls alone are too small to fill a GPU
        on_host = total
    solving, rest = map(resources.host_seconds, on_host := np.minimum(on_host, total))
    more = [*map(resources.seconds, total - on_host)]
    return solving + more[0], rest + more[1]


def flops(problem: Problem, options: Options, job: Job) -> tuple[np.ndarray, np.ndarray]:
    """The flops of the solve and of the rest of the job; and those of them that no GPU takes."""
    n, query, tolerance = len(problem.points), job.query, options.tolerance
    if job.kind == "leave_one_out":
        options = options._replace(variance_tolerance=0.0)
    allowed = VarianceTolerance.of(problem, options)
    pilot = pilot_sizes(problem, allowed, query.sample)
    count, typical = max(query.size * query.share, 1), float(np.median(pilot.among))
    steps = (2 + 0.4 * min(pilot.for_mean, 4000) ** 0.5) * math.log10(tolerance) / -6
    per_point, setup = _product_flops(problem, problem.columns)
    solving = (
        setup + n * _ROOT[min(problem.points.shape[1], 3) - 1] + steps * (_STEP + n * per_point)
    )
    each_step = _STEP + n * _ENTRY * problem.columns
    on_host = np.array([setup + n * _LAYOUT + steps * each_step, count * _TARGET])
    # Targets that crowd share their cubes' far field.
    rest = (0.6 * count + 0.4 * min(count, n)) * per_point
    rest *= 1 if query.block is None else len(query.block)
    if job.kind == "covariance":
        rest += count / 32 * steps * (_STEP + n * _product_flops(problem, 32)[0])
        on_host[1] += count / 32 * steps * (_STEP + n * _ENTRY * 32)
    elif query.variance:
        rest += count * _VARIANCE
        on_host[1] += count * _VARIANCE + setup + n * _LAYOUT
        if interpolates(problem, allowed):
            count = min(count, 4 * n + count / 5)
        rest += (3 * n + count) * per_point + setup + _variance_flops(problem, pilot, count)
    if not pilot.sound or (query.variance and typical > WIDEST):
        on_host[1] = rest = rest + _PENALTY * (solving + rest)
    return np.array([solving, rest]), on_host
