"""What the iterative solver would take, from small trials on the problem itself."""

import math
from typing import NamedTuple

import numpy as np

from gpdask.backend.threads import single_threaded_blas
from gpdask.farfield.lattice import TOP, Lattice
from gpdask.farfield.multipole import LEAF, has_far_field
from gpdask.farfield.transfer import touched
from gpdask.kriging.solvers.base import Job, Problem
from gpdask.kriging.solvers.iterative.nearby import tile_flops, window_size
from gpdask.spatial.partition import spread_rows

#: The most observations in a window.
WIDEST = 12_000
#: By dimension: what a point adds to a product, in flops for each column, and what the first costs.
_FAR, _SETUP = (1e4, 5e4, 1e6), (1e10, 3e10, 1e12)
#: The same for a row of the preconditioner, and for the tasks of one step.
_ROOT, _STEP = 1.2e6, 2e9
#: Where the tolerance looks out of reach, another solver may take this many times as long.
_DOUBT = 1000


class Trial(NamedTuple):
    """What the variance needs at a few targets."""

    #: The neighbours that each needs.
    counts: np.ndarray
    #: Whether their matrices could be factored.
    sound: bool


def _needed(
    problem: Problem, places: np.ndarray, site: tuple[np.ndarray, ...], allowed: float
) -> float:
    """Take ever more neighbours, and see how quickly what they explain dies away."""
    (target, place), covariance, n = site, problem.covariance.on_host(), len(places)
    distance = np.square(places - place).sum(axis=1)
    most = min(n, 1600 if n > 50_000 else 800 if n > 8000 else 400)
    nearest = np.argpartition(distance, most - 1)[:most]
    nearest, size = nearest[np.argsort(distance[nearest])], min(200, n)
    coarse = spread_rows(n, 24)
    while True:
        rows = np.r_[np.setdiff1d(coarse, nearest[:size]), nearest[:size]]
        points, backend = problem.points[rows], covariance.backend
        lower = backend.cholesky(covariance.lower_matrix(points, problem.noise[rows]))
        if lower is None or lower.diagonal().min() ** 2 < 1e-11 * problem.sill:
            return math.nan
        gains = np.square(backend.solve_lower(lower, covariance.matrix(points, target[None])))[:, 0]
        tails = np.cumsum(gains[::-1])[size - 1 :: -1]
        last, before = tails[size // 2], tails[size // 4] - tails[size // 2]
        decay = float(np.clip(last / max(before, 1e-300), 0.02, 0.7))
        beyond = last * decay / (1 - decay) * (size < n)
        if beyond <= allowed:
            return float((tails + beyond > allowed).sum() + 12)
        if size >= most:
            return float(min(size * 2 ** min(math.log(allowed / beyond, decay), 30), n))
        size = min(2 * size, most)


def trial(problem: Problem, tolerance: float, sample: np.ndarray | None) -> Trial:
    """At some of the ``sample``, or else among the observations."""
    points, space = problem.points, problem.covariance.search_space(problem.points)
    places = space(points)
    if sample is None or not len(sample):
        own = spread_rows(len(points), 3)
        apart = (np.square(places - places[row]).sum(axis=1) for row in own)
        others = [np.argpartition(row, min(3, len(row) - 1))[min(3, len(row) - 1)] for row in apart]
        sample = 0.6 * points[own] + 0.4 * points[others]
    sample, allowed = sample[spread_rows(len(sample), 5)], 0.1 * tolerance * problem.spread**2
    with single_threaded_blas():
        counts = np.array(
            [
                _needed(problem, places, site, allowed or math.inf)
                for site in zip(sample, space(sample))
            ]
        )
    return Trial(np.nan_to_num(counts, nan=200), not np.isnan(counts).any())


def _product_flops(problem: Problem, columns: int) -> tuple[float, float]:
    """What a point adds to a product with so many columns, and what the first costs besides."""
    (n, dimensions), covariance = problem.points.shape, problem.covariance.tabulated().on_host()
    each = covariance.flops(dimensions) + 8 * columns
    if not has_far_field(covariance, dimensions):
        return n * each, 0.0
    points = problem.points[spread_rows(n, 2000)]
    embedded = covariance.embed(points)
    d = embedded.shape[1]
    lattice = Lattice.around(
        embedded, covariance.search_space(points), LEAF[d - 1] * len(points) / n
    )
    level = min(TOP + max(round(math.log2(n / LEAF[d - 1]) / dimensions), 0), lattice.depth)
    cells = np.floor(lattice.fractions(embedded) * 2**level)
    steps = (cells[spread_rows(len(cells), 8), None] - cells).reshape(-1, d)
    # Close pairs are split further where they crowd, but those along a kink are not.
    kinked = touched(covariance, lattice, level, steps) & (abs(steps).max(axis=1) > 2)
    near = min(1.5 * 3**dimensions * LEAF[d - 1] + 1.5 * n * kinked.mean(), n)
    return near * each + _FAR[dimensions - 1] * (2 + columns), _SETUP[d - 1]


def _window_flops(problem: Problem, count: float, targets: float) -> float:
    """For each target, with the best size of tile."""
    n, d = problem.points.shape
    kernel, crowd = (
        problem.covariance.tabulated().flops(d),
        targets / n * count / 2**d * 1.3 ** (d - 1),
    )
    sizes = [
        (min(window_size(count, np.full(d, side)), n), max(crowd * side**d, 1))
        for side in (0.1, 0.5, 1, 1.5)
    ]
    return min(tile_flops(size, own, kernel) / own for size, own in sizes)


def flops(problem: Problem, tolerance: float, job: Job) -> tuple[float, float]:
    """Those of the solve, and of the rest of the job."""
    n, query = len(problem.points), job.query
    found = trial(problem, tolerance, query.sample)
    count, typical = max(query.size * query.share, 1), float(np.median(found.counts))
    steps = (4 + min(typical, 3000) ** 0.5) * math.log10(tolerance) / -6
    each, setup = _product_flops(problem, problem.columns)
    solving = setup + n * _ROOT + steps * (_STEP + n * each)
    rest = count * each * (1 if query.block is None else len(query.block))
    if job.kind == "covariance":
        rest += count / 32 * steps * (_STEP + n * _product_flops(problem, 32)[0])
    elif query.variance:
        rest += 3 * (n + count) * each
        rest += count * float(np.mean([_window_flops(problem, c, count) for c in found.counts]))
    if not found.sound or (query.variance and found.counts.max() > WIDEST):
        rest += _DOUBT * (solving + rest)
    return solving, rest
