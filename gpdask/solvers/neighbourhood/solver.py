"""Kriging in a moving neighbourhood, in time and memory linear in the observations."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

import dask.array as da
import numpy as np

from gpdask.inputs import partitions
from gpdask.inputs.problem import PartitionedProblem, Problem
from gpdask.inputs.repeats import report_averaged
from gpdask.notices import Notes
from gpdask.runtime.graph import Call, Graph, Ref
from gpdask.runtime.persisted import Persisted
from gpdask.runtime.resources import Resources, current_resources, even_size
from gpdask.runtime.scheduler import active_client
from gpdask.solvers.base import Cost, HasFallback, Job, Options, Query, Sites
from gpdask.solvers.neighbourhood.base import MovingNeighbourhood, rows_by_variable
from gpdask.solvers.neighbourhood.loss import share_in_gaps
from gpdask.solvers.neighbourhood.nearest import NearestNeighbourhood, is_crowded
from gpdask.solvers.neighbourhood.partitioned import PartitionedGroup
from gpdask.solvers.neighbourhood.search import SearchNeighbourhood
from gpdask.solvers.neighbourhood.systems import Halo, KrigingSystems
from gpdask.spatial.partition import bounding_box, compact_groups
from gpdask.vecchia.likelihood import Vecchia, VecchiaEstimate, estimate_trend

#: A target's time in flops: for each neighbour, in the compiled loop or with its pairs listed; and
#: for each dimension, in a gap.
_FUSED, _LISTED, _GAP = 5e3, 25e3, 1e6
#: The flops for a target that stay on the host beside a GPU.
_HOST = 2e4
#: Up to so many targets take no time worth looking for gaps; as many observations show those.
_FEW_TARGETS = 10_000


def neighbourhood_for(
    problem: Problem, options: Options
) -> type[NearestNeighbourhood | SearchNeighbourhood]:
    """The kind of `MovingNeighbourhood` that the settings ask for."""
    searched = options.radius or options.quotas or problem.covariance.labelled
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


def _trend_in_task(
    problems_of: Sequence[Any], tables: Sequence[Any], fields: np.ndarray, neighbours: int
) -> VecchiaEstimate:
    parts = [problem_of(np.vstack(rows))[0] for problem_of, rows in zip(problems_of, tables)]
    names = ("points", "values", "noise", "design")
    arrays: Any = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
    return estimate_trend(replace(parts[0], **arrays).complete(fields), neighbours)


def _trend_of(problem: Problem, fields: np.ndarray, neighbours: int) -> VecchiaEstimate:
    """The trend of some fields. It takes as many terms from a sample as from all the readings."""
    if not problem.partitioned or _slopes_from_sample(problem):
        return estimate_trend(problem.complete(fields), neighbours)
    graph, variables = Graph(), problem.partitioned
    tables = [part.pieces.each(graph, part.table_of, range(len(part.pieces))) for part in variables]
    problems_of = graph.share(tuple(part.problem_of for part in variables))
    task = graph.add("trend", _trend_in_task, problems_of, tables, fields, neighbours)
    return cast(VecchiaEstimate, graph.compute([task], "trend")[0])


def _slopes_from_sample(problem: Problem) -> bool:
    """Whether there are too many readings for one task to choose its terms among them all."""
    return bool(problem.partitioned) and problem.count > 4 * partitions.ONE_PARTITION


def _systems(problem: Problem, trend: Callable[[], VecchiaEstimate], count: int) -> KrigingSystems:
    """The systems for ``count`` observations. The ``trend`` is estimated only if it has slopes."""
    terms, means = problem.design.shape[1], _mean_columns(problem)
    slopes = [at for at in range(terms) if at not in means]
    coefficients, root = np.zeros((terms, problem.values.shape[1])), np.zeros((0, 0))
    if slopes:
        estimate = trend()
        coefficients, root = estimate.coefficients, estimate.whitener[:, slopes]
    # The systems are solved by compiled code anyway, so tables soon repay.
    covariance = problem.covariance.tabulated(1e5 * count)
    return KrigingSystems(covariance, problem.sill, means, slopes, coefficients, root)


def _krige(
    systems: KrigingSystems,
    held: tuple[MovingNeighbourhood, Halo],
    several: Sequence[Sites],
    box: np.ndarray | None,
    block: np.ndarray | None,
    left_out: np.ndarray | None,
) -> list[tuple[np.ndarray, np.ndarray]]:
    """`KrigingSystems.predict`, from the halo of the targets' ``box``."""
    neighbourhood, halo = held
    rows, finder = neighbourhood.around(box if len(several[0].points) else None)
    if rows is not None:
        halo = halo.take(rows)
        left_out = None if left_out is None else np.searchsorted(rows, left_out)
    return systems.predict(finder, halo, several, block, left_out)


class _OnePartition:
    """Kriges the fields with the same stations from observations that one process holds."""

    def __init__(self, problem: Problem, options: Options) -> None:
        self.problem = problem
        neighbourhood: MovingNeighbourhood = neighbourhood_for(problem, options)(problem, options)
        self.neighbourhood, self.chunk_limits = neighbourhood, neighbourhood.chunk_limits
        self.description, self.attrs = neighbourhood.description, neighbourhood.attrs
        trend = partial(estimate_trend, problem, neighbourhood.trend_neighbours)
        systems = _systems(problem, trend, len(problem.points))
        self.whole = systems.halo_of(problem).take(neighbourhood.order)
        self._held, self._sent = (neighbourhood, self.whole), Persisted()
        host, stations = systems.on_host(), [self.stations(slice(None))]
        probes = neighbourhood.probes
        jitters = [host.solve(host.covariance, self.whole, stations, batch)[1] for batch in probes]
        self.systems = replace(systems, jitter=max(jitters, default=0.0))
        self.crowded = any(is_crowded(self.whole.points, batch) for batch in probes)

    def limits(self, query: Query) -> tuple[int, int]:
        """The fewest and the most targets for a chunk."""
        return self.chunk_limits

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
        """Add the task for the moments of a chunk, whose targets lie in ``box`` if it is known."""
        held: Ref = self._held
        if graph.client is not None:
            (held,) = self._sent.get(lambda sending: [sending.share(self._held)])
        shared = map(graph.share, (self.systems, held))
        return graph.add("local", _krige, *shared, several, box, block, left_out)

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance at each station, in the problem's order."""
        graph, points = Graph(), self.whole.points
        places = self.problem.covariance.search_space(self.problem.points)(points)
        count = math.ceil(8 * len(points) / self.chunk_limits[1])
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


def _partitioned_for_cluster(problem: Problem, options: Options) -> list[PartitionedProblem]:
    """Each variable of a problem in memory, if it is too large to give whole to every worker."""
    small = len(problem.points) <= partitions.ONE_PARTITION
    if small or options.quotas or active_client() is None:
        return []
    return [PartitionedProblem.of(problem, rows) for rows in rows_by_variable(problem)]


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
        self.description = solver.groups[0].description
        resources = current_resources(problem.covariance.device)
        fewest, most = min(group.limits(query) for group in solver.groups)
        fits = resources.task_memory / (64 * problem.values.shape[1])
        wanted = max(query.size / (8 * resources.threads), fewest)
        self.chunk = even_size(query.size, min(wanted, most, fits))

    def add(self, graph: Graph, sites: Ref, box: np.ndarray | None) -> tuple[Ref, Ref]:
        return self.add_together(graph, [sites], box)[0]

    def add_together(
        self, graph: Graph, several: list[Ref], box: np.ndarray | None = None
    ) -> list[tuple[Ref, Ref]]:
        tasks = [group.add(graph, several, box, self.block) for group in self.solver.groups]
        fields = self.solver.fields
        return [
            (Call(_by_field, tasks, fields, at, 0), Call(_by_field, tasks, fields, at, 1))
            for at in range(len(several))
        ]


class NeighbourhoodSolver:
    """The `Solver` of the local method. Fields that lack different stations are solved apart."""

    name, key = "local", NearestNeighbourhood.key

    def __init__(self, problem: Problem, options: Options) -> None:
        self.problem, self.options = problem, options
        #: The repeated readings that were averaged as the partitions were sorted.
        self.merged = 0
        self.groups: Sequence[_OnePartition | PartitionedGroup]
        if variables := problem.partitioned or _partitioned_for_cluster(problem, options):
            self.fields = tuple(group.fields for group in variables[0].groups)
            self.groups = [self._partitioned(variables, at) for at in range(len(self.fields))]
        else:
            self.fields = tuple(fields for fields, _ in problem.patterns)
            self.groups = [_OnePartition(problem.complete(f), options) for f in self.fields]
        self.jitter = max(group.systems.jitter for group in self.groups)
        self.attrs = self.groups[0].attrs

    def _partitioned(self, variables: Sequence[PartitionedProblem], at: int) -> PartitionedGroup:
        problem, options = self.problem.complete(self.fields[at]), self.options
        groups = [(whole, whole.groups[at]) for whole in variables]
        searched = neighbourhood_for(problem, options) is SearchNeighbourhood
        neighbours = SearchNeighbourhood.trend_neighbours if searched else options.neighbors
        trend = partial(_trend_of, self.problem, self.fields[at], neighbours)
        systems = _systems(problem, trend, sum(group.readings for _, group in groups))
        made = PartitionedGroup(problem, groups, options, systems, searched)
        for (whole, group), stations in zip(groups, made.variables):
            self.merged = max(self.merged, whole.averages * (group.readings - stations.total))
        return made

    @classmethod
    def cost(
        cls, problem: Problem, options: Options, job: Job, resources: Resources
    ) -> Cost | None:
        if job.kind in ("covariance", "draw"):
            return None
        n, k, groups = problem.count, options.neighbors, len(problem.patterns)
        if problem.covariance.labelled:
            k *= 2 * int(problem.points[:, -1].max()) + 1
        count = n if job.kind == "likelihood" else job.query.size * job.query.share
        dimensions, plain = problem.points.shape[1], not problem.covariance.labelled
        fused = plain and problem.covariance.tabulated().reads_tables(dimensions)
        per_target = k**3 / 3 + k * (_FUSED if fused else _LISTED + 12 * problem.flops())
        gap = 0.0
        if plain and dimensions <= 3 and count > _FEW_TARGETS:
            gaps = share_in_gaps(problem, job.query.sample, k, _FEW_TARGETS)
            gap = np.nan_to_num(gaps) * _GAP * dimensions
        each = max(resources.seconds(per_target + gap), resources.host_seconds(_HOST + gap / 4))
        solving = resources.host_seconds(groups * n * 1e5)
        return Cost(solving + groups * count * each, 0, solving)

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
        report_averaged(notes, solver.merged)
        if _slopes_from_sample(problem) and solver.groups[0].systems.slopes:
            notes.tell(
                "the slopes of the trend are estimated from a sample of the readings, and their "
                "uncertainty is in the variance"
            )
        if any(group.crowded for group in solver.groups):
            notes.warn(
                f"the readings of one site can fill all {options.neighbors} places of a "
                "neighbourhood, so a few of them decide the map there; average each site's "
                "readings, with any covariates, and divide its noise by their number"
            )
        if solver.jitter:
            notes.warn(
                f"some neighbourhoods are not positive definite in float64, so a jitter of "
                f"{solver.jitter:.3g} was added; a Nugget or noise= would make the model well-posed"
            )
        return solver

    def record(self, with_factor: bool) -> dict[str, Any]:
        key = neighbourhood_for(self.problem, self.options).key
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

    @property
    def _in_memory(self) -> Problem:
        """The problem, for the jobs that read all of it in this process."""
        assert not self.problem.partitioned, "this is only a sample of the readings"
        return self.problem

    def with_values(self, values: np.ndarray) -> "NeighbourhoodSolver":
        return NeighbourhoodSolver(replace(self._in_memory, values=values), self.options)

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = np.full((2, *self._in_memory.values.shape), np.nan)
        for group, fields in zip(self.groups, self.fields):
            if isinstance(group, PartitionedGroup):
                graph, labels = Graph(), range(len(group.variables))
                tasks = [task for label in labels for task in group.left_out(graph, label)]
                parts = graph.compute(tasks, "validate")
            else:
                rows = np.flatnonzero(~np.isnan(self.problem.values[:, fields[0]]))
                parts = [(rows, *group.leave_one_out())]
            for rows, *moments in parts:
                mean[np.ix_(rows, fields)], variance[np.ix_(rows, fields)] = moments
        return mean, variance

    def left_out(self, graph: Graph) -> list[Ref]:
        """`PartitionedGroup.left_out`, for fields that all have the same stations."""
        (group,) = self.groups
        assert isinstance(group, PartitionedGroup)
        return group.left_out(graph)

    def log_likelihood(self, restricted: bool) -> float:
        problem, k = self._in_memory, self.options.neighbors
        return sum(
            Vecchia(problem.complete(fields), k)
            .evaluate(problem.covariance, self.jitter, restricted)
            .value
            for fields in self.fields
        )

    def trend(self) -> tuple[np.ndarray, np.ndarray]:
        problem, terms = self.problem, self.problem.design.shape[1]
        coefficients = np.empty((terms, problem.values.shape[1]))
        covariances = np.empty((problem.values.shape[1], terms, terms))
        for fields in self.fields:
            estimate = _trend_of(problem, fields, self.options.neighbors)
            coefficients[:, fields] = estimate.coefficients
            covariances[fields] = estimate.whitener.T @ estimate.whitener
        return coefficients, covariances

    def weights(self, sites: Sites) -> tuple[np.ndarray, np.ndarray]:
        if self.problem.design.shape[1] > self.problem.constant:
            raise ValueError(
                "the local method takes the trend's slopes from all observations, so a "
                'neighbourhood does not hold all the weights; use method="exact"'
            )
        if not isinstance(group := self.groups[0], _OnePartition):
            group = _OnePartition(
                self._in_memory, self.options
            )  # the weights fill the client anyway
        weights, multipliers = zip(*map(group.weights, sites.cut(1)))
        return np.array(weights), np.array(multipliers)
