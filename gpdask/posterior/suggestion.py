"""Sampling design: the batch of candidate sites that removes the most variance from the map.

A reading at ``c`` lowers the variance at ``r`` by ``C(r, c)² / (C(c, c) + noise)``, whatever its
value, where ``C`` is the posterior covariance. Sites are taken one by one, each given those before
it, and then each is exchanged for the best there is given all the others.
"""

import math
from collections.abc import Callable
from itertools import product

import numpy as np
import pandas as pd
from scipy import linalg, special

from gpdask.frame.frame import wrapped
from gpdask.inputs.observations import Observations
from gpdask.kernels.covariance import Covariance
from gpdask.notices import logger
from gpdask.posterior.covariances import gaussian_covariance
from gpdask.posterior.points import evaluate
from gpdask.posterior.posterior import Posterior
from gpdask.runtime.scheduler import watching
from gpdask.spatial.groups import within_hull
from gpdask.spatial.ordering import thinning_levels
from gpdask.spatial.partition import bounding_box
from gpdask.vecchia.conditionals import Conditionals
from gpdask.vecchia.neighbourhoods import renumber
from gpdask.vecchia.predecessors import find_predecessors

#: The most candidates that are weighed, and the most places at which the gain is summed.
MOST_CANDIDATES, _MOST_PLACES = 3500, 1500
#: Beyond so many observations, a candidate is conditioned on its neighbours alone.
_MOST_EXACT, _NEIGHBOURS = 6000, 48
_NODES = (1 - 3**-0.5) / 2, (1 + 3**-0.5) / 2

#: From the variances that each candidate would remove at each place, and those removed so far.
Gains = Callable[[np.ndarray, np.ndarray], np.ndarray]


def hull(data: Observations) -> pd.DataFrame | np.ndarray:
    """Candidates on a grid over the observations' convex hull, in the form that they came in."""
    frame, points = data.labels.frame, data.points.copy()
    if data.labels.levels or any(axis.role == "time" for axis in frame.axes):
        raise ValueError("with covariates or a time axis, the candidates must be given")
    if frame.geographic:
        points[:, 0] = wrapped(points[:, 0], (frame.low[0] + frame.high[0]) / 2)
    low, high = bounding_box(points)
    shares = np.linspace(0, 1, 2 * int(MOST_CANDIDATES ** (1 / len(low))) + 1)[1::2]
    cells = np.unique(list(product(*(low + shares[:, None] * (high - low)).T)), axis=0)
    if len(low) > 1 and (inside := within_hull(points, cells)).any():
        cells = cells[inside]
    if not frame.named:
        return np.asarray(cells)
    return pd.DataFrame(cells, columns=frame.names)


def _vecchia_covariance(posterior: Posterior, points: np.ndarray) -> np.ndarray:
    """Vecchia's covariance, with the observations first. Then ``(I - B) f = D½ z`` for the rest."""
    problem, count = posterior.solver.problem, len(points)
    covariance, n = problem.covariance.on_host().tabulated(), len(problem.points)
    both, noise = np.vstack([problem.points, points]), np.r_[problem.noise, np.zeros(count)]
    ranks = np.arange(n, n + count)
    near = find_predecessors(covariance.search_space(problem.points)(both), ranks, _NEIGHBOURS)
    near.sort(axis=1)
    used, rows = renumber(np.column_stack([ranks, near]), len(both))
    conditionals = Conditionals.of(covariance, both[used], noise[used], rows)
    _, weights, variance = conditionals.regress(covariance, 1e-10 * problem.sill, problem.sill)
    lower, (row, slot) = np.eye(count), np.nonzero(near >= n)
    lower[row, near[row, slot] - n] = -weights[row, slot]
    root = linalg.solve_triangular(lower, np.diag(np.sqrt(variance)), lower=True)
    return np.asarray(root @ root.T)


def _covariance(posterior: Posterior, table: np.ndarray) -> np.ndarray:
    """The posterior covariance of the scores at the candidates: exact if that is affordable."""
    solver = posterior.solver
    exact = any(route.name == "exact" for route in solver.solver_classes)
    exact = exact and len(solver.problem.points) <= _MOST_EXACT
    if solver.on_mesh or (exact and len(solver.problem.patterns) == 1):
        with watching():
            return np.asarray(gaussian_covariance(posterior, table, None).compute())
    logger.info("each candidate is conditioned on %d neighbours, which is approximate", _NEIGHBOURS)
    return _vecchia_covariance(posterior, table[:, : solver.problem.points.shape[1]])


def _by_variance(
    posterior: Posterior, table: np.ndarray, variance: np.ndarray
) -> tuple[np.ndarray, Gains]:
    """The places to sum over, and the gain in the variance of the values."""
    places, weights = np.arange(min(len(table), _MOST_PLACES)), np.ones(1)
    if posterior.transform.name is not None or posterior.scaling.local:
        plain = posterior.gaussian()
        of_values, of_scores = (
            evaluate(p, table[places], [p.variance()])[0] for p in (posterior, plain)
        )
        weights = np.nan_to_num(
            np.mean(of_values / np.maximum(of_scores, 1e-9 * variance.max()), axis=1)
        )
    weights = np.broadcast_to(weights, len(places))
    return places, lambda removed, before: weights @ removed


def _by_threshold(
    posterior: Posterior, table: np.ndarray, variance: np.ndarray, threshold: float
) -> tuple[np.ndarray, Gains]:
    """The places near the threshold, and the expected fall in ``p (1 - p)`` there.

    With ``h = Φ⁻¹(p)``, removing the share ``sin θ`` of the variance lowers it by
    ``∫ exp(-h² / (1 + sin θ)) dθ / 2π``, from 0 to that ``θ``.
    """
    if len(posterior.level) > 1:
        raise ValueError("a threshold is for one field; fit that one alone")
    chance = evaluate(posterior, table, posterior.exceedances(threshold))[0][:, 0]
    squares = np.square(special.ndtri(np.nan_to_num(chance).clip(1e-300, 1 - 1e-16)))
    if not (squares < 36).any():
        raise ValueError(
            f"no candidate is in doubt about the threshold {threshold:g}; give one that the map "
            "comes near, or none"
        )
    places = np.flatnonzero(squares < squares.min() + 9)[: _MOST_PLACES // 2]
    squares, whole = squares[places, None], np.maximum(variance[places, None], 1e-300)

    def gains(removed: np.ndarray, before: np.ndarray) -> np.ndarray:
        angle = np.arcsin(np.minimum((removed + before[:, None]) / whole, 1), dtype=np.float32)
        heights = sum(np.exp(-squares.astype("f4") / (1 + np.sin(at * angle))) for at in _NODES)
        return np.asarray((angle * heights).sum(axis=0, dtype=float))

    return places, gains


def _greedy_exchange(
    count: int, readings: np.ndarray, cross: np.ndarray, gains: Gains, floor: float
) -> list[int]:
    """Choose ``count`` candidates greedily, and then exchange each for a better one.

    ``readings`` is the covariance among the candidates, and ``cross`` that with the places.
    """

    def best(chosen: list[int]) -> int:
        lower = np.linalg.cholesky(readings[np.ix_(chosen, chosen)] + floor * np.eye(len(chosen)))
        of_readings, of_places = (
            np.linalg.solve(lower, block) for block in (readings[chosen], cross[:, chosen].T)
        )
        left = np.maximum(readings.diagonal() - np.square(of_readings).sum(axis=0), 0) + floor
        removed = cross - of_places.T @ of_readings
        removed *= removed
        removed /= left
        gain = gains(removed, np.square(of_places).sum(axis=0))
        gain[chosen] = -math.inf
        return int(gain.argmax())

    chosen: list[int] = []
    while len(chosen) < count:
        chosen.append(best(chosen))
    for _ in range(2 * (1 < count <= 100)):
        before = list(chosen)
        for at in range(count):
            chosen[at] = best(chosen[:at] + chosen[at + 1 :])
        if chosen == before:
            break
    return chosen


def _nugget(covariance: Covariance, points: np.ndarray) -> float:
    """The nugget, which a reading has and which tells nothing of any other place."""
    host, point = covariance.on_host(), points[:1]
    return float((host.variance(point) - host.averaged(0 * point).variance(point))[0])


def suggest(
    posterior: Posterior, count: int, table: np.ndarray, threshold: float | None, noise: float
) -> np.ndarray:
    """Choose ``count`` rows of ``table``. ``noise`` is the variance of a new reading's error."""
    problem = posterior.solver.problem
    points = table[:, : problem.points.shape[1]]
    # Any first part of the shuffled rows samples the candidates as they are spread.
    rows = np.random.default_rng(0).permutation(len(table))
    if mesh := posterior.solver.options.mesh:
        rows = rows[~mesh.interpolation(points[rows]).inside]
    if count > min(total := len(rows), MOST_CANDIDATES // 4):
        raise ValueError(
            f"cannot suggest {count:,} sites: there are {total:,} candidates, and a batch has "
            f"at most {MOST_CANDIDATES // 4}; ask for fewer"
        )
    if len(rows := rows[:MOST_CANDIDATES]) < total:
        logger.info("weighing a random %d of the %d candidates", len(rows), total)
    order = thinning_levels(problem.covariance.search_space(problem.points)(points[rows]))[0]
    back = np.argsort(order)
    matrix = _covariance(posterior, table[rows[order]])[np.ix_(back, back)]
    variance = np.maximum(matrix.diagonal(), 0)
    places, gains = (
        _by_variance(posterior, table[rows], variance)
        if threshold is None
        else _by_threshold(posterior, table[rows], variance, threshold)
    )
    cross = matrix[places]
    cross[np.arange(len(places)), places] -= np.minimum(
        _nugget(problem.covariance, points), variance[places]
    )
    matrix[np.diag_indices(len(matrix))] += noise
    floor = max(10 * posterior.solver.options.tolerance, 1e-9) * max(
        variance.max(), 1e-6 * problem.sill
    )
    return np.asarray(rows[_greedy_exchange(count, matrix, cross, gains, floor)])
