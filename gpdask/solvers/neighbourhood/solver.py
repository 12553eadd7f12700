"""Kriging in a moving neighbourhood, in time and memory linear in the observations."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np

from gpdask.inputs.problem import Problem
from gpdask.notices import Notes
from gpdask.runtime.graph import Call, Graph, Ref
from gpdask.runtime.resources import Resources, current_resources, even_size
from gpdask.solvers.base import Cost, HasFallback, Job, Options, Query, Sites
from gpdask.solvers.neighbourhood.base import MovingNeighbourhood, rows_by_variable
from gpdask.solvers.neighbourhood.nearest import NearestNeighbourhood
from gpdask.solvers.neighbourhood.search import SearchNeighbourhood
from gpdask.solvers.neighbourhood.systems import Halo, KrigingSystems
from gpdask.spatial.partition import bounding_box, compact_groups
from gpdask.vecchia.likelihood import Vecchia, estimate_trend


def neighbourhood_for(
    problem: Problem, options: Options
) -> type[NearestNeighbourhood | SearchNeighbourhood]:
    """The kind of `MovingNeighbourhood` that the settings ask for."""
    searched = options.radius is not None or problem.covariance.labelled
    return SearchNeighbourhood if searched else NearestNeighbourhood


def _mean_columns(problem: Problem) -> list[int]:
    """The columns of the design that are constant on one variable's rows, and zero elsewhere."""
    if not problem.covariance.labelled:
        return [0] * problem.constant
    return [
        at
        for rows in rows_by_variable(problem)
        for at, column in enumerate(problem.design.T)
        if np.count_nonzero(column) == len(rows) and column[rows[0]] != 0 == np.ptp(column[rows])
    ]


class _FieldGroup:
    """The global trend, the residuals and the neighbourhood of fields with the same stations."""

    def __init__(self, problem: Problem, options: Options) -> None:
        self.problem, design, means = problem, problem.design, _mean_columns(problem)
        kind = neighbourhood_for(problem, options)
        self.neighbourhood: MovingNeighbourhood = kind(problem, options)
        slopes = [at for at in range(design.shape[1]) if at not in means]
        coefficients, root = np.zeros((design.shape[1], problem.values.shape[1])), np.zeros((0, 0))
        if slopes:
            estimate = estimate_trend(problem, self.neighbourhood.trend_neighbours)
            coefficients, root = estimate.coefficients, estimate.whitener[:, slopes]
        columns = np.hstack([problem.values - design @ coefficients, design[:, slopes + means]])
        self.whole = Halo(problem.points, problem.noise, columns).take(self.neighbourhood.order)
        # The systems are solved by compiled code anyway, so tables soon repay.
        covariance = problem.covariance.tabulated(1e5 * len(problem.points))
        systems = KrigingSystems(covariance, problem.sill, means, slopes, coefficients, root)
        host, stations = systems.on_host(), [self.stations(slice(None))]
        probes = self.neighbourhood.probes
        jitters = [host.solve(host.covariance, self.whole, stations, batch)[1] for batch in probes]
        self.systems = replace(systems, jitter=max(jitters, default=0.0))

    def stations(self, rows: np.ndarray | slice) -> Sites:
        """Some of the observations as targets."""
        return Sites(self.whole.points[rows], self.problem.design[self.neighbourhood.order[rows]])

    def add(
        self,
        graph: Graph,
        several: list[Ref],
        box: np.ndarray | None,
        block: np.ndarray | None = None,
        left_out: np.ndarray | None = None,
    ) -> Ref:
        """Add the task `KrigingSystems.predict`, with the halo of the targets' ``box``."""
        (rows, finder), halo = self.neighbourhood.around(box), self.whole
        if rows is not None:
            halo = halo.take(rows)
            left_out = None if left_out is None else np.searchsorted(rows, left_out)
        shared = map(graph.share, (self.systems, finder, halo))
        return graph.add("local", KrigingSystems.predict, *shared, several, block, left_out)

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance at each station, in the problem's order."""
        graph, points = Graph(), self.whole.points
        places = self.problem.covariance.search_space(self.problem.points)(points)
        count = math.ceil(8 * len(points) / self.neighbourhood.chunk_limits[1])
        parts = compact_groups(places, count)
        tasks = [
            self.add(graph, [self.stations(rows)], bounding_box(points[rows]), left_out=rows)
            for rows in parts
        ]
        back = np.argsort(self.neighbourhood.order[np.concatenate(parts)])
        means, variances = zip(*(moments[0] for moments in graph.compute(tasks, "validate")))
        return np.vstack(means)[back], np.vstack(variances)[back]

    def weights(self, site: Sites) -> tuple[np.ndarray, np.ndarray]:
        """``λ`` for all stations and ``μ``, for one target."""
        rows, finder = self.neighbourhood.around(bounding_box(site.points))
        order, halo = self.neighbourhood.order, self.whole
        if rows is not None:
            order, halo = order[rows], halo.take(rows)
        both = self.systems.on_host().weights(finder, halo, site)
        return np.bincount(order, both[: len(order)], len(self.whole.points)), both[len(order) :]


def _by_field(
    results: Sequence[Any], fields: Sequence[np.ndarray], variable: int, moment: int
) -> np.ndarray:
    """One variable's mean (0) or variance (1) for all fields, from the result of each group."""
    parts = [result[variable][moment] for result in results]
    if len(parts) == 1:
        return np.asarray(parts[0])
    out = np.empty((len(parts[0]), sum(map(len, fields))))
    for part, columns in zip(parts, fields):
        out[:, columns] = part
    return out


class NeighbourhoodPredictor:
    """Adds one task for each chunk of targets and each group of fields."""

    compact, slowest, entries = True, None, math.inf

    def __init__(self, solver: "NeighbourhoodSolver", query: Query) -> None:
        self.solver, self.block, problem = solver, query.block, solver.problem
        self.description = solver.neighbourhood.description
        resources = current_resources(problem.covariance.device)
        fewest, most = solver.neighbourhood.chunk_limits
        fits = resources.task_memory / (64 * problem.values.shape[1])
        wanted = max(query.size / (8 * resources.threads), fewest)
        self.chunk = even_size(query.size, min(wanted, most, fits))

    def add(self, graph: Graph, sites: Ref, box: np.ndarray | None) -> tuple[Ref, Ref]:
        return self.add_together(graph, [sites], box)[0]

    def add_together(
        self, graph: Graph, several: list[Ref], box: np.ndarray | None = None
    ) -> list[tuple[Ref, Ref]]:
        tasks = [group.add(graph, several, box, self.block) for group in self.solver.groups]
        fields = tuple(fields for fields, _ in self.solver.problem.patterns)
        return [
            (Call(_by_field, tasks, fields, at, 0), Call(_by_field, tasks, fields, at, 1))
            for at in range(len(several))
        ]


class NeighbourhoodSolver:
    """The `Solver` of the local method. Fields that lack different stations are solved apart."""

    name, key = "local", NearestNeighbourhood.key

    def __init__(self, problem: Problem, options: Options) -> None:
        self.problem, self.options, patterns = problem, options, problem.patterns
        self.groups = [_FieldGroup(problem.complete(fields), options) for fields, _ in patterns]
        self.jitter = max(group.systems.jitter for group in self.groups)
        self.neighbourhood = self.groups[0].neighbourhood
        self.attrs = self.neighbourhood.attrs

    @classmethod
    def cost(
        cls, problem: Problem, options: Options, job: Job, resources: Resources
    ) -> Cost | None:
        if job.kind in ("covariance", "draw"):
            return None
        n, k, groups = len(problem.points), options.neighbors, len(problem.patterns)
        if problem.covariance.labelled:
            k *= 2 * int(problem.points[:, -1].max()) + 1
        count = n if job.kind == "likelihood" else job.query.size * job.query.share
        per_target = k**3 / 3 + k * (25_000 + 12 * problem.flops())
        solving = resources.seconds(groups * n * 1e5)
        return Cost(solving + resources.seconds(groups * count * per_target), 0, solving)

    @classmethod
    def solve(
        cls,
        problem: Problem,
        options: Options,
        resources: Resources,
        notes: Notes,
        has_fallback: HasFallback,
    ) -> "NeighbourhoodSolver":
        solver = cls(problem, options)
        if solver.jitter:
            notes.warn(
                f"some neighbourhoods are not positive definite in float64, so a jitter of "
                f"{solver.jitter:.3g} was added; a Nugget or noise= would make the model well-posed"
            )
        return solver

    def record(self, with_factor: bool) -> dict[str, Any]:
        key = self.neighbourhood.key
        return {key: self.options.neighbors if key == self.key else None}

    @classmethod
    def restore(
        cls, problem: Problem, options: Options, resources: Resources, record: dict[str, Any]
    ) -> "NeighbourhoodSolver":
        return cls(problem, options._replace(neighbors=record.get(cls.key, options.neighbors)))

    def predictor(self, query: Query) -> NeighbourhoodPredictor:
        return NeighbourhoodPredictor(self, query)

    def covariance(self, rows: Sites, columns: Sites | None) -> da.Array:
        raise ValueError('the posterior covariance needs method="exact"; with "local", use sample')

    def with_values(self, values: np.ndarray) -> "NeighbourhoodSolver":
        return NeighbourhoodSolver(replace(self.problem, values=values), self.options)

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = np.full((2, *self.problem.values.shape), np.nan)
        for group, (fields, missing) in zip(self.groups, self.problem.patterns):
            at = np.ix_(np.delete(np.arange(len(mean)), missing), fields)
            mean[at], variance[at] = group.leave_one_out()
        return mean, variance

    def log_likelihood(self, restricted: bool) -> float:
        covariance, k = self.problem.covariance, self.options.neighbors
        return sum(
            Vecchia(group.problem, k).evaluate(covariance, self.jitter, restricted).value
            for group in self.groups
        )

    def trend(self) -> tuple[np.ndarray, np.ndarray]:
        problem, terms = self.problem, self.problem.design.shape[1]
        coefficients = np.empty((terms, problem.values.shape[1]))
        covariances = np.empty((problem.values.shape[1], terms, terms))
        for group, (fields, _) in zip(self.groups, problem.patterns):
            estimate = estimate_trend(group.problem, self.options.neighbors)
            coefficients[:, fields] = estimate.coefficients
            covariances[fields] = estimate.whitener.T @ estimate.whitener
        return coefficients, covariances

    def weights(self, sites: Sites) -> tuple[np.ndarray, np.ndarray]:
        if self.problem.design.shape[1] > self.problem.constant:
            raise ValueError(
                "the local method takes the trend's slopes from all observations, so a "
                'neighbourhood does not hold all the weights; use method="exact"'
            )
        weights, multipliers = zip(*map(self.groups[0].weights, sites.cut(1)))
        return np.array(weights), np.array(multipliers)
