"""Kriging from the nearest observations, in time and memory linear in their number."""

import dataclasses
import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from gpdask.inputs.problem import Problem
from gpdask.kernels.geometry import EARTH_RADIUS
from gpdask.notices import Notes
from gpdask.runtime.graph import Graph, Ref
from gpdask.runtime.resources import Resources, current_resources, even_size
from gpdask.solvers.base import Cost, Job, Options, Predictor, Query, Rivals, Sites
from gpdask.solvers.local.gaps import SUPPORT, Pyramid
from gpdask.solvers.local.nearest import LocalModel, Table
from gpdask.solvers.neighbourly import Neighbourly, by_field
from gpdask.spatial.ordering import build_tree, thinning_levels
from gpdask.spatial.partition import bounding_box, compact_groups
from gpdask.vecchia.likelihood import estimate_trend


class _Group:
    """The solution for fields that have the same stations."""

    def __init__(self, problem: Problem, k: int, from_shore: bool) -> None:
        # Its systems are compiled anyway, so tables soon repay.
        self.problem, covariance = problem, problem.covariance.tabulated(1e5 * len(problem.points))
        space = covariance.search_space(problem.points)
        places = space(problem.points)
        self.order, levels, extent = thinning_levels(places)
        self.places = places[self.order]
        self._columns = np.ascontiguousarray(self.places.T)
        constant, design = int(problem.constant), problem.design
        coefficients, root = np.zeros((design.shape[1], problem.values.shape[1])), np.zeros((0, 0))
        if design.shape[1] > constant:
            estimate = estimate_trend(problem, k)
            coefficients, root = estimate.coefficients, estimate.whitener[:, constant:]
        columns = np.hstack([problem.values - design @ coefficients, design[:, constant:]])
        self.table = Table(
            problem.points[self.order], problem.noise[self.order], columns[self.order], levels
        )
        self.pyramid = Pyramid.over(self.places, levels, extent, space, from_shore)
        # A target blends 2^(d+1) nodes, which is too many beyond three dimensions.
        gaps = self.pyramid if problem.points.shape[1] <= 3 else None
        k = min(k, len(places))
        model = LocalModel(
            covariance,
            space,
            gaps,
            k,
            problem.sill,
            0.0,
            problem.constant,
            coefficients,
            root,
            from_shore,
        )
        sample = np.linspace(0, len(places) - 1, min(len(places), 1024)).astype(int)
        neighbours = self.layers[-1][1].query(self.places[sample], [*range(1, k + 1)])[1]
        jitter = self._jitter(model, sample, neighbours)
        self.model = dataclasses.replace(model, jitter=jitter)

    def _jitter(self, model: LocalModel, sample: np.ndarray, neighbours: np.ndarray) -> float:
        """What the neighbourhoods of a sample need, so that it can be reported with the fit."""
        host = dataclasses.replace(model, covariance=model.covariance.on_host())
        return host.from_neighbours(
            host.covariance, self.table, self.table.points[sample], neighbours
        )[1]

    @cached_property
    def layers(self) -> list[tuple[int, cKDTree]]:
        """A tree for each layer of the pyramid, the last of which has every observation."""
        levels, bottom = self.table.levels, self.pyramid.bottom
        counts = {j: np.searchsorted(levels, j, "right") for j in range(self.pyramid.top, bottom)}
        return [
            (j, build_tree(self.places[:count]))
            for j, count in {**counts, bottom: len(levels)}.items()
        ]

    def needed(self, box: np.ndarray) -> np.ndarray:
        """Rows that include every observation that a target in ``box`` can use.

        The box is covered by small balls. No point in a ball of radius ``r`` has a neighbour
        further from its centre than the centre's own last neighbour plus ``2r``.
        """
        model, dimensions = self.model, box.shape[1]
        cuts = max(1, int(150 ** (1 / dimensions)))
        step = (box[1] - box[0]) / cuts
        centres = model.space(
            box[0] + step * (np.array(list(np.ndindex((cuts,) * dimensions))) + 0.5)
        )
        if model.space.sphere is None:
            radius = float(np.linalg.norm(abs(model.space.matrix) @ step)) / 2
        else:
            step[:2] = np.radians(step[:2]) * EARTH_RADIUS
            radius = float(np.linalg.norm(model.space.matrix, 2) * np.linalg.norm(step)) / 2
        keep = np.zeros(len(self.places), dtype=bool)
        searches: list[tuple[Any, ...]] = [(self.layers[-1][1], centres, model.k + 1, radius)]
        if model.pyramid is not None:
            clamped, diagonal = self.pyramid.clamp(centres), math.sqrt(centres.shape[1])
            widest = self.pyramid.widest(self.layers[-1][1].query(centres, [model.k])[0] + radius)
            for j, tree in self.layers:
                spacing = np.minimum(self.pyramid.spacing(j), widest)
                searches.append((tree, clamped, SUPPORT[0], radius + diagonal * spacing))
        for tree, at, count, slack in searches:
            reach = tree.query(at, [min(count, tree.n)])[0] * (1 + 1e-9) + 2 * slack
            inside = np.ones(tree.n, dtype=bool)
            for column, low, high in zip(
                self._columns[:, : tree.n], (at - reach).min(axis=0), (at + reach).max(axis=0)
            ):
                inside &= (column >= low) & (column <= high)
            keep[: tree.n] |= inside
        return np.flatnonzero(keep)

    def weights(self, site: Sites) -> tuple[np.ndarray, float]:
        """One target's weights, found by kriging unit vectors, and its variance."""
        rows = self.needed(bounding_box(site.points))
        model = dataclasses.replace(
            self.model,
            covariance=self.model.covariance.on_host(),
            coefficients=np.zeros((site.design.shape[1], len(rows))),
        )
        table = self.table.take(rows)._replace(columns=np.eye(len(rows), dtype=bool))
        kriged, variance = model.predict(table, site, None)
        return np.bincount(self.order[rows], kriged[0], len(self.order)), float(variance[0, 0])

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance at each station, in the problem's order."""
        graph, table, n = Graph(), self.table, len(self.order)
        model = dataclasses.replace(self.model, k=min(self.model.k, n - 1))
        groups, tasks = compact_groups(self.places, math.ceil(n / 16384)), []
        for own in groups:
            rows = self.needed(bounding_box(table.points[own]))
            sites = Sites(table.points[own], self.problem.design[self.order[own]])
            arguments = model, table.take(rows), sites, None, np.searchsorted(rows, own)
            tasks.append(graph.add("local", LocalModel.predict, *arguments))
        back = np.argsort(self.order[np.concatenate(groups)])
        means, variances = zip(*graph.compute(tasks, "validate"))
        return np.vstack(means)[back], np.vstack(variances)[back]


class LocalPredictor:
    """Sends each chunk the observations around it."""

    compact, slowest = True, None

    def __init__(self, solver: "LocalSolver", query: Query) -> None:
        self.solver, self.query = solver, query
        resources = current_resources(solver.problem.covariance.device)
        most = min(1 << 17, resources.task_memory / (64 * solver.problem.values.shape[1]))
        self.chunk = even_size(
            query.size, min(max(query.size / (8 * resources.threads), 8192), most)
        )
        self.description = f"the {solver.k} nearest observations, and wider supports in gaps"
        self.description += "; this is approximate, and has no tolerance"

    def add(self, graph: Graph, sites: Ref, box: np.ndarray | None) -> tuple[Ref, Ref]:
        results = []
        for group in self.solver.groups:
            table = group.table if box is None else group.table.take(group.needed(box))
            arguments = graph.share(group.model), graph.share(table), sites, self.query.block
            results.append(graph.add("local", LocalModel.predict, *arguments))
        return by_field(self.solver.problem, results)


class LocalSolver(Neighbourly):
    """Uses the ``k`` nearest observations, as the kernel measures distance."""

    key = "neighbors"

    def __init__(
        self, problem: Problem, k: int, from_shore: bool, notes: Notes | None = None
    ) -> None:
        self.problem, self.k, self.from_shore = problem, k, from_shore
        self.groups = [
            _Group(problem.complete(fields), k, from_shore) for fields, _ in problem.patterns
        ]
        self.jitter = max(group.model.jitter for group in self.groups)
        if self.jitter and notes is not None:
            notes.warn(
                f"some neighbourhoods are not positive definite in float64, so a jitter of "
                f"{self.jitter:.3g} was added; a Nugget or noise= would make the model well-posed"
            )

    @classmethod
    def cost(
        cls, problem: Problem, options: Options, job: Job, resources: Resources
    ) -> Cost | None:
        return cls.cost_with(options.neighbors, problem, job, resources)

    @classmethod
    def solve(
        cls, problem: Problem, options: Options, resources: Resources, notes: Notes, rivals: Rivals
    ) -> "LocalSolver":
        return cls(problem, options.neighbors, not options.classical, notes)

    def record(self, with_factor: bool) -> dict[str, Any]:
        return {self.key: self.k}

    @classmethod
    def restore(
        cls, problem: Problem, options: Options, resources: Resources, found: dict[str, Any]
    ) -> "LocalSolver":
        return cls(problem, found[cls.key], not options.classical)

    @property
    def attrs(self) -> dict[str, Any]:
        return {"solver": "nearest neighbours", "neighbors": self.k, "precision": "double"}

    def predictor(self, query: Query) -> Predictor:
        return LocalPredictor(self, query)

    def with_values(self, values: np.ndarray) -> "LocalSolver":
        return LocalSolver(
            dataclasses.replace(self.problem, values=values), self.k, self.from_shore
        )

    def left_out(self, group: _Group) -> tuple[np.ndarray, np.ndarray]:
        return group.leave_one_out()

    def near_weights(self, sites: Sites) -> tuple[np.ndarray, np.ndarray]:
        weights, variance = map(np.array, zip(*map(self.groups[0].weights, sites.cut(1))))
        host = self.problem.covariance.on_host()
        explained = (weights * host.matrix(self.problem.points, sites.points).T).sum(axis=1)
        multipliers = host.variance(sites.points) - explained - variance
        return weights, multipliers[:, None][:, : int(self.problem.constant)]
