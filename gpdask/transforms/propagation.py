"""Expectation propagation: Gaussian pseudo-readings in place of censored readings and counts.

Each site in turn gets the pseudo-reading and the noise that move its *cavity*, the distribution
from all other sites, as its real reading would. Any solver can then krige those.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpdask.backend.cpu import CpuBackend
from gpdask.inputs.problem import Problem
from gpdask.kernels.covariance import Covariance
from gpdask.meshes.mesh import Mesh
from gpdask.notices import Notes, logger
from gpdask.runtime.scheduler import progress
from gpdask.solvers.base import Options
from gpdask.solvers.dispatch import Dispatcher, solver_classes_for
from gpdask.spatial.neighbours import build_tree
from gpdask.spatial.partition import compact_groups, spread_rows
from gpdask.transforms.observation_models import ObservationModel, Tilted
from gpdask.vecchia.neighbourhoods import Neighbourhoods, batch_size, renumber

#: The neighbours that a cavity is kriged from, and the most sites at which it takes all others.
NEIGHBOURS, _EXACT_LIMIT = 20, 1500
#: The least precision of a pseudo-reading, as a share of its cavity's. It keeps the noise finite.
_WEAKEST = 1e-4
#: The sweeps end when no expected score, and no weight of a pseudo-reading, moves by this share.
_TOLERANCE, _MOST_SWEEPS = 2e-3, 40


class Imputation(NamedTuple):
    """The state of expectation propagation, with one value for each site."""

    #: The expected scores, given all the readings.
    scores: np.ndarray
    #: The pseudo-readings and the variances of their errors. A measured score stands for itself.
    readings: np.ndarray
    noise: np.ndarray

    def shifted(self, offset: np.ndarray | float, scale: np.ndarray | float = 1.0) -> "Imputation":
        """The same for ``(score - offset) / scale``."""
        scores, readings = ((values - offset) / scale for values in self[:2])
        return Imputation(scores, readings, self.noise / scale**2)


#: Gives the mean and the variance of the field at each site, from the other sites' pseudo-readings.
Cavities = Callable[[Imputation], np.ndarray]


class _CavityBatch(NamedTuple):
    """Some rows, each to be kriged from its neighbours."""

    rows: np.ndarray
    neighbours: np.ndarray
    systems: Neighbourhoods
    #: The row behind each entry on the systems' diagonals.
    diagonal: np.ndarray
    entries: np.ndarray
    cross: np.ndarray
    prior: np.ndarray

    def krige(self, noise: np.ndarray, sill: float) -> tuple[np.ndarray, np.ndarray]:
        """The weights, and the variance that they leave of the field."""
        entries = self.entries.copy()
        entries[self.systems.diagonal] += noise[self.diagonal]
        weights = self.systems.solve(CpuBackend(), entries, self.cross[None], sill)[0][0]
        return weights, np.maximum(self.prior - (weights * self.cross).sum(axis=1), 1e-10 * sill)


def _batches(
    covariance: Covariance, points: np.ndarray, visited: np.ndarray, k: int
) -> Iterator[_CavityBatch]:
    places, k = covariance.search_space(points)(points), min(k, len(points) - 1)
    tree, sill = build_tree(places), covariance.sill(points)
    for group in compact_groups(places[visited], math.ceil(len(visited) / batch_size("cpu", k))):
        rows = visited[group]
        nearest = tree.query(places[rows], k + 1)[1]
        rest = np.argsort(nearest == rows[:, None], axis=1, kind="stable")[:, :k]
        used, members = renumber(np.take_along_axis(nearest, rest, axis=1), len(points))
        near = Neighbourhoods.of(covariance, points[used], np.zeros(len(used)), members)
        yield _CavityBatch(
            rows,
            used[near.members],
            near._replace(pairs=()),
            used[near.diagonal_rows],
            near.entries(covariance, 0.0, sill),
            covariance.gathered(points[used], near.members, points[rows]),
            covariance.variance(points[rows]),
        )


class LocalCavities:
    """`Cavities` of the ``visited`` sites from their ``k`` neighbours, about a fitted trend."""

    def __init__(self, problem: Problem, visited: np.ndarray, k: int = NEIGHBOURS) -> None:
        self.problem, rows = problem, np.flatnonzero(visited)
        self._batches = list(_batches(problem.covariance.on_host(), problem.points, rows, k))

    def __call__(self, state: Imputation) -> np.ndarray:
        design, cavities = self.problem.design, np.full((2, len(state.scores)), np.nan)
        trend = 0 * state.scores
        if design.size:
            trend = design @ np.linalg.lstsq(design, state.scores)[0]
        noise, residuals = self.problem.noise + state.noise, state.readings - trend
        for batch in self._batches:
            weights, variance = batch.krige(noise, self.problem.sill)
            mean = trend[batch.rows] + (weights * residuals[batch.neighbours]).sum(axis=1)
            cavities[:, batch.rows] = mean, variance
        return cavities

    def if_measured(self) -> np.ndarray:
        """Their variances if every score were known."""
        variances = np.full(len(self.problem.points), np.nan)
        for batch in self._batches:
            variances[batch.rows] = batch.krige(self.problem.noise, self.problem.sill)[1]
        return variances


def as_problem(problem: Problem, state: Imputation) -> Problem:
    """The Gaussian problem of the pseudo-readings."""
    return replace(problem, values=state.readings[:, None], noise=problem.noise + state.noise)


def _exact_cavities(problem: Problem, mesh: Mesh | None) -> Cavities:
    """Leave-one-out by a factor, which also knows the barriers and the trend's error."""
    options = Options(0.0, None, "double", NEIGHBOURS, False, True, mesh=mesh)
    solver_classes = solver_classes_for("exact" if mesh is None else "spde", forced=False)

    def cavities(state: Imputation) -> np.ndarray:
        pseudo = as_problem(problem, state)
        with progress(False):
            solver = Dispatcher.solve(pseudo, options, solver_classes, Notes(silent=True))
            mean, variance = solver.leave_one_out()
        return np.array([mean[:, 0], np.maximum(variance[:, 0], 1e-10 * problem.sill)])

    return cavities


def _site(
    tilted: Tilted, mean: np.ndarray, variance: np.ndarray, weakest: float
) -> tuple[np.ndarray, np.ndarray]:
    """The precision of the pseudo-reading that tilts this cavity so, and that times the reading."""
    precision = np.maximum(1 / tilted.variance - 1 / variance, weakest / variance)
    return precision, tilted.mean * (precision + 1 / variance) - mean / variance


def sweep(
    state: Imputation,
    model: ObservationModel,
    cavities: np.ndarray,
    noise: np.ndarray,
    weakest: float = _WEAKEST,
) -> Imputation:
    """Move all pseudo-readings at once. ``noise`` lies between the field and each reading."""
    scores, readings, extra = (array.copy() for array in state)
    rows = np.flatnonzero(model.uncertain & np.isfinite(cavities).all(axis=0))
    mean, variance = cavities[0, rows], cavities[1, rows] + noise[rows]
    tilted = model.take(rows).tilted(mean, variance)
    precision, pull = _site(tilted, mean, variance, weakest)
    # Moving them together converges only when damped.
    precision += 0.4 * (1 / extra[rows] - precision)
    pull += 0.4 * (readings[rows] / extra[rows] - pull)
    scores[rows], readings[rows], extra[rows] = tilted.mean, pull / precision, 1 / precision
    return Imputation(scores, readings, extra)


def _as_independent(
    model: ObservationModel, scores: np.ndarray, mean: np.ndarray, variance: float
) -> tuple[Imputation, float]:
    """The state if each cavity is the prior, and the mean square about that prior's mean."""
    state = Imputation(scores.copy(), scores.copy(), np.zeros(len(scores)))
    rows = np.flatnonzero(model.uncertain)
    tilted = model.take(rows).tilted(mean[rows], variances := np.full(len(rows), variance))
    precision, pull = _site(tilted, mean[rows], variances, _WEAKEST)
    state.scores[rows], state.readings[rows] = tilted.mean, pull / precision
    state.noise[rows] = 1 / precision
    return state, (np.square(state.scores - mean).sum() + tilted.variance.sum()) / len(scores)


def marginal_fit(
    model: ObservationModel, scores: np.ndarray, design: np.ndarray, steps: int = 12
) -> tuple[Imputation, np.ndarray, float]:
    """Fit a trend and a variance by the EM algorithm, as if the sites were independent.

    ``scores`` are a first guess. Returns the state under that fit, the trend and the variance.
    """
    scores = model.start(scores)
    rows = np.lexsort([*design.T, scores])[spread_rows(len(scores), 2000)]
    some, expected, inverse = model.take(rows), scores[rows], np.linalg.pinv(design[rows])
    variance = float(np.var(expected)) or 1.0
    for _ in range(steps):
        mean = design[rows] @ (inverse @ expected)
        state, variance = _as_independent(some, scores[rows], mean, variance)
        expected, variance = state.scores, max(variance, 1e-300)
    trend = design @ (inverse @ expected)
    return _as_independent(model, scores, trend, variance)[0], trend, variance


def propagate(
    problem: Problem,
    model: ObservationModel,
    state: Imputation,
    cavities: Cavities,
    sweeps: int = _MOST_SWEEPS,
) -> tuple[Imputation, bool]:
    """Sweep until the scores come to rest, and say whether they did."""
    for _ in range(sweeps):
        before, state = state, sweep(state, model, cavities(state), problem.noise)
        old, new = (part.noise / (part.noise + problem.sill) for part in (before, state))
        moved = abs(state.scores - before.scores).max() / math.sqrt(problem.sill)
        if max(moved, abs(new - old).max()) < _TOLERANCE:
            return state, True
    return state, False


def with_pseudo_readings(problem: Problem, model: ObservationModel, mesh: Mesh | None) -> Problem:
    """The problem of one field, with pseudo-readings for the ``model``'s uncertain sites."""
    if not model.uncertain.any():
        return problem
    state, done = marginal_fit(model, problem.values[:, 0], problem.design)[0], True
    if len(problem.points) > max(problem.design.shape[1], 1):
        state, done = propagate(problem, model, state, LocalCavities(problem, model.uncertain))
        if mesh is not None or len(problem.points) <= _EXACT_LIMIT:
            state, done = propagate(problem, model, state, _exact_cavities(problem, mesh))
    if not done:
        logger.info("expectation propagation was still moving after %d sweeps", _MOST_SWEEPS)
    return as_problem(problem, state)


def log_likelihood_correction(
    model: ObservationModel, problem: Problem, noise: np.ndarray, cavities: np.ndarray
) -> float:
    """What turns the log likelihood of the pseudo-readings into that of the real ones.

    ``Σ log p(yᵢ | cavity) - log p(pseudo-reading | cavity)``, with ``noise`` as in `sweep`.
    """
    rows = np.flatnonzero(model.uncertain)
    mean, variance = cavities[:, rows]
    real = model.take(rows).tilted(mean, np.maximum(variance + noise[rows], 1e-300)).log_mass
    variance, errors = variance + problem.noise[rows], problem.values[rows, 0] - mean
    return float(np.sum(real + (np.log(2 * math.pi * variance) + errors**2 / variance) / 2))
