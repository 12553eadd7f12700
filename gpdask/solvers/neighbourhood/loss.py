"""How much worse a few neighbours krige than many, measured at a few places."""

import math

import numpy as np

from gpdask.backend.threads import single_threaded_blas
from gpdask.inputs.problem import Problem
from gpdask.solvers.neighbourhood.gaps import gap_share
from gpdask.spatial.neighbours import build_tree, query
from gpdask.spatial.partition import spread_rows

#: The places, and the neighbours that stand in for all the observations.
_PLACES, _MANY = 8, 256


def error_inflation(problem: Problem, neighbours: int) -> float:
    """The kriging error from so many ``neighbours``, as a multiple of that from far more.

    Each is the root mean square at some observations, which are left out. A nugget is left out
    of it too, since no method reduces that.
    """
    covariance, points = problem.covariance.on_host(), problem.points
    columns = covariance.search_space(points)(points).T
    many, total = min(max(_MANY, 2 * neighbours), len(points) - 1), np.zeros(2)
    with single_threaded_blas():
        for row in spread_rows(len(points), _PLACES):
            distance = np.square(columns - columns[:, [row]]).sum(axis=0)
            nearest = np.argpartition(distance, many)[: many + 1]
            rows = nearest[np.argsort(distance[nearest])][1:]
            noise = problem.noise[rows] + 1e-10 * problem.sill
            lower = covariance.backend.cholesky(covariance.lower_matrix(points[rows], noise))
            if lower is None:
                continue
            target = covariance.averaged(0 * points[:1])
            sides = np.c_[target.matrix(points[rows], points[[row]]), np.ones(many)]
            cross, ones = covariance.backend.solve_lower(lower, sides).T
            for at, k in enumerate((neighbours, many)):
                mean = (1 - cross[:k] @ ones[:k]) ** 2 / (ones[:k] @ ones[:k])
                total[at] += target.variance(points[[row]])[0] - cross[:k] @ cross[:k] + mean
    return math.sqrt(max(total[0] / total[1], 1)) if total[1] > 0 else 1.0


def share_in_gaps(
    problem: Problem, targets: np.ndarray | None, neighbours: int, most: int | None = None
) -> float:
    """The share of a sample of ``targets`` that lie in gaps, or NaN with no sample.

    `error_inflation` does not speak for those. With at ``most`` so many observations standing in
    for all, only the larger gaps are seen.
    """
    if targets is None or not len(targets):
        return math.nan
    points = problem.points[spread_rows(len(problem.points), most or len(problem.points))]
    space = problem.covariance.on_host().search_space(points)
    distances = query(build_tree(space(points)), space(targets), min(neighbours, len(points)))[0]
    first, last = distances[:, 0], distances[:, -1]
    return float(np.mean(gap_share(first, last, distances.shape[1], points.shape[1]) > 0))
