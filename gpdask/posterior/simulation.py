"""Unconditional and conditional simulation: draws from the prior and from the posterior.

The random numbers come from one generator in this process, in an order that depends on the points
alone. So a seed gives the same draws for any tiling and any number of workers.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gpdask.backend import Array, get_backend, to_host
from gpdask.backend.cpu import CpuBackend
from gpdask.inputs.observations import location_ids
from gpdask.kernels.covariance import Covariance
from gpdask.linalg import tiled
from gpdask.linalg.jitter import least_jitter
from gpdask.notices import logger
from gpdask.posterior.coupling import coupling_of
from gpdask.posterior.errors import errors_at
from gpdask.posterior.points import evaluate
from gpdask.posterior.posterior import Posterior, error_variance
from gpdask.runtime.graph import Call, Graph
from gpdask.runtime.resources import current_resources, require_host_memory, split
from gpdask.spatial.ordering import thinning_levels
from gpdask.spatial.partition import compact_groups
from gpdask.transforms.back_transform import BackTransform
from gpdask.transforms.monotone import Transform
from gpdask.vecchia.conditionals import Conditionals
from gpdask.vecchia.neighbourhoods import batch_size, renumber
from gpdask.vecchia.predecessors import find_predecessors

#: The most points that are drawn through a dense factor, unless the tolerance is 0.
DENSE_LIMIT = 10_000
#: Predecessors that a point is drawn from, beyond that.
NEIGHBOURS = 30
# Conditional covariances are singular as a rule. Starting well above rounding makes the choice
# of jitter the same for every tiling. The first adds 1e-5 standard deviations of white noise.
_JITTERS = (1e-10, 1e-8, 1e-6)


def _jittered(device: str, tile: Array, jitter: float) -> Array:
    backend = get_backend(device)
    out = backend.asarray(tile).copy(order="C")
    return out + jitter * backend.xp.eye(len(out)) if jitter else out


def _correlate(
    tiles_in: Callable[[Graph], Callable[[int, int], Any]],
    parts: list[slice],
    device: str,
    sill: float,
    white: np.ndarray,
) -> np.ndarray:
    """``L @ white`` for the tiled Cholesky factor of a covariance."""
    current_resources(device).require(
        4 * len(white) * (len(white) + parts[0].stop),
        f"drawing {len(white):,} points exactly",
        "leave tolerance above 0 to draw them sequentially",
    )

    def attempt(share: float) -> np.ndarray | None:
        graph = Graph()
        tile = tiles_in(graph)
        factor = tiled.factorize(
            graph, parts, lambda j, i: Call(_jittered, device, tile(j, i), share * sill * (i == j))
        )
        rows = tiled.multiply(graph, factor, [graph.share(white[part]) for part in parts])
        drawn = tiled.fetch(graph, rows, "sample")
        return None if drawn[-1] is None else np.vstack(drawn)

    draws, share = least_jitter(attempt, _JITTERS)
    logger.info("drew through a dense factor, with a jitter of %g of the variance", share)
    return draws


def _regressions(
    covariance: Covariance, sill: float, points: np.ndarray, rows: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Each point's weights on its predecessors, in their order, and what they leave."""
    conditionals = Conditionals.of(covariance, points, np.zeros(len(points)), rows)
    _, weights, variance = conditionals.regress(covariance, _JITTERS[0] * sill, sill)
    return to_host(weights), np.sqrt(to_host(variance))


def _sequential(
    covariance: Covariance, sill: float, points: np.ndarray, white: np.ndarray
) -> np.ndarray:
    """Sequential Gaussian simulation: coarse to fine, each point given its nearest predecessors."""
    logger.info("drawing sequentially from %d neighbours, which is approximate", NEIGHBOURS)
    places = covariance.search_space(points)(points)
    order = thinning_levels(places)[0]
    points, places, field = points[order], places[order], white[order]
    earlier = find_predecessors(places, np.arange(len(points)), NEIGHBOURS)
    earlier.sort(axis=1)  # as the weights will be; a missing one, -1, gets a weight of zero
    weights = np.empty(earlier.shape)
    groups = compact_groups(places, -(-len(points) // batch_size(covariance.device, NEIGHBOURS)))
    for wave in split(len(groups), 64):  # keeps each graph small
        graph, tasks = Graph(), []
        for group in groups[wave]:
            used, rows = renumber(np.column_stack([group, earlier[group]]), len(points))
            tasks.append(
                graph.add("regressions", _regressions, covariance, sill, points[used], rows)
            )
        for group, (regressed, std) in zip(groups[wave], graph.compute(tasks)):
            weights[group] = regressed
            field[group] *= std[:, None]
    CpuBackend().autoregress(earlier, weights, field)
    return np.asarray(field[np.argsort(order)])


def _white(random: np.random.Generator, count: int, columns: int) -> np.ndarray:
    require_host_memory(40 * count * columns, "this many draws", "draw fewer at a time")
    return np.ascontiguousarray(random.standard_normal((columns, count)).T)


def prior_draws(
    covariance: Covariance,
    points: np.ndarray,
    columns: int,
    random: np.random.Generator,
    tile_size: int | None,
    exact: bool,
) -> np.ndarray:
    """Unconditional simulation: (m, columns) draws with mean zero."""
    distinct, back = np.unique(
        location_ids(points, covariance.sphere is not None), return_inverse=True
    )
    points, white = points[distinct], _white(random, len(distinct), columns)
    sill = covariance.sill(points)
    if not sill:
        return np.zeros((len(back), columns))
    if len(points) > DENSE_LIMIT and not exact:
        return _sequential(covariance, sill, points, white)[back]
    parts = split(
        len(points), tile_size or current_resources(covariance.device).tile_size(len(points))
    )

    def tile(j: int, i: int) -> Call:
        return Call(Covariance.matrix, covariance, points[parts[j]], points[parts[i]])

    return _correlate(lambda _: tile, parts, covariance.device, sill, white)[back]


class Scores(NamedTuple):
    """How the centred scores of a posterior become values. It is small enough for a task."""

    level: np.ndarray
    #: The variance scaling as a function of points, and whether it is 1 everywhere.
    factors: Callable[..., np.ndarray]
    uniform: bool
    transform: Transform
    back_transform: BackTransform | None
    noise: float
    reading: tuple[float, float] | None

    @classmethod
    def of(cls, posterior: Posterior) -> "Scores":
        """Those of a posterior."""
        scaling = posterior.factors, posterior.scaling.uniform
        transforms = posterior.transform, posterior.back_transform
        return cls(posterior.level, *scaling, *transforms, posterior.noise, posterior.reading)

    def to_values(self, draws: np.ndarray, mean: Any, points: np.ndarray, seed: Any) -> np.ndarray:
        """Scale (size, m, fields) draws about their ``mean``, and transform them back.

        The ``seed`` is for the errors of new readings.
        """
        factors = self.factors(points)
        if self.reading is not None:
            white = np.random.default_rng(seed).standard_normal(draws.shape)
            draws = draws + white * np.sqrt(error_variance(self.reading, factors))
        if not self.uniform:
            draws = mean + (draws - mean) * np.sqrt(factors)
        flat = (draws + self.level).reshape(-1, len(self.level))
        if self.back_transform is None:
            return self.transform.inverse(flat).reshape(draws.shape)
        hidden = np.tile(self.noise * factors, (len(draws), 1))
        return self.back_transform.value(flat[None], hidden[None]).reshape(draws.shape)


def posterior_draws(
    posterior: Posterior,
    table: np.ndarray,
    size: int,
    random: np.random.Generator,
    tile_size: int | None,
    exact: bool,
) -> np.ndarray:
    """Conditional simulation: (size, m, fields) draws, with the trend's uncertainty."""
    solver, problem, gaussian = posterior.solver, posterior.solver.problem, posterior.gaussian()
    fields, (n, dimensions) = len(posterior.level), problem.points.shape
    if not len(table):
        return np.empty((size, 0, fields))
    coupling = coupling_of(posterior) or np.asarray
    few = len(problem.patterns) == 1 and (exact or len(table) <= DENSE_LIMIT)
    if solver.on_mesh:
        (mean,) = evaluate(gaussian, table, [gaussian.mean()])
        require_host_memory(
            40 * len(table) * size * fields, "this many draws", "draw fewer at a time"
        )
        draws = mean[:, None] + solver.on_mesh.errors(size, random, coupling)(
            gaussian.sites(table), random
        )
    elif problem.partitioned:
        (mean,) = evaluate(gaussian, table, [gaussian.mean()])
        require_host_memory(
            len(table) * (1000 + 40 * size * fields), "this many draws", "draw fewer at a time"
        )
        errors = errors_at(posterior, table, size, random)
        draws = mean[:, None] + (coupling(errors) if len(problem.patterns) == 1 else errors)
    elif few and (exact_solver := solver.for_draws(len(table))):
        gaussian = posterior.gaussian(exact_solver)
        mean, variance = evaluate(gaussian, table, [gaussian.mean(), gaussian.variance()])
        matrix = exact_solver.covariance(gaussian.sites(table), None)

        def tiles_in(graph: Graph) -> Callable[[int, int], Any]:
            blocks = graph.blocks(matrix)
            return lambda j, i: blocks[j, i]

        parts = split(len(table), matrix.chunks[0][0])
        scale = max(problem.sill, variance.max())
        deviations = _correlate(
            tiles_in,
            parts,
            problem.covariance.device,
            scale,
            _white(random, len(table), size * fields),
        )
        # At a station the draw is the measurement, not the measurement plus the jitter.
        deviations[variance[:, 0] < 1e-13 * problem.sill] = 0
        draws = mean[:, None] + coupling(deviations.reshape(len(table), size, fields))
    else:
        # Conditioning by kriging: a prior draw, plus the kriged difference from the data.
        both = np.vstack([problem.points, table[:, :dimensions]])
        fitted = problem.covariance
        covariance = Covariance.over(fitted.kernel, both, fitted.device, fitted.sphere)
        prior = prior_draws(covariance, both, size * fields, random, tile_size, exact)
        prior = coupling(prior.reshape(len(both), size, fields)).reshape(prior.shape)
        measured = prior[:n] + np.sqrt(problem.noise)[:, None] * _white(random, n, size * fields)
        differences = solver.with_values(np.tile(problem.values, size) - measured)
        kriged = posterior.gaussian(differences)
        draws = prior[n:] + evaluate(kriged, table, [kriged.mean()])[0]
        mean = (
            None if posterior.scaling.uniform else evaluate(gaussian, table, [gaussian.mean()])[0]
        )
    draws = draws.reshape(len(table), size, fields).swapaxes(0, 1)
    return Scores.of(posterior).to_values(draws, mean, table[:, :dimensions], random)
