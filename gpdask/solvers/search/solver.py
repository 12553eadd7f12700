"""Kriging from a search neighbourhood, in time and memory linear in the observations."""

import dataclasses
import math
import operator
from typing import Any

import numpy as np

from gpdask.inputs.problem import Problem
from gpdask.notices import Notes
from gpdask.runtime.graph import Call, Graph, Ref
from gpdask.runtime.resources import Resources, current_resources, even_size
from gpdask.solvers.base import Cost, Job, Options, Query, Rivals, Sites
from gpdask.solvers.neighbourly import Neighbourly, by_field
from gpdask.solvers.search.systems import Searched
from gpdask.spatial.partition import compact_groups


class SearchPredictor:
    """Every worker gets all the observations, with their trees."""

    compact, slowest = True, None

    def __init__(self, solver: "SearchSolver", query: Query) -> None:
        self.solver, self.query, self.description = solver, query, solver.description
        resources = current_resources(solver.problem.covariance.device)
        most = min(1 << 16, resources.task_memory / (64 * solver.problem.values.shape[1]))
        wanted = max(query.size / (8 * resources.threads), 2048)
        self.chunk = even_size(query.size, min(wanted, most))

    def add(self, graph: Graph, sites: Ref, box: np.ndarray | None) -> tuple[Ref, Ref]:
        return self.add_together(graph, [sites])[0]

    def add_together(self, graph: Graph, several: list[Ref]) -> list[tuple[Ref, Ref]]:
        tasks = [
            graph.add("search", Searched.predict, graph.share(group), several, self.query.block)
            for group in self.solver.groups
        ]
        return [
            by_field(self.solver.problem, [Call(operator.getitem, task, at) for task in tasks])
            for at in range(len(several))
        ]


class SearchSolver(Neighbourly):
    """Takes of each variable what lies within a radius, or the nearest, or the nearest of those."""

    key, jitter = "search", 0.0

    def __init__(self, problem: Problem, options: Options) -> None:
        self.problem, self.options, self.k = problem, options, options.neighbors
        self.groups = [Searched(problem.complete(own), options) for own, _ in problem.patterns]

    @classmethod
    def cost(
        cls, problem: Problem, options: Options, job: Job, resources: Resources
    ) -> Cost | None:
        variables = 2 * int(problem.points[:, -1].max()) + 1 if problem.covariance.labelled else 1
        return cls.cost_with(options.neighbors * variables, problem, job, resources)

    @classmethod
    def solve(
        cls, problem: Problem, options: Options, resources: Resources, notes: Notes, rivals: Rivals
    ) -> "SearchSolver":
        return cls(problem, options)

    def record(self, with_factor: bool) -> dict[str, Any]:
        return {self.key: None}

    @classmethod
    def restore(
        cls, problem: Problem, options: Options, resources: Resources, found: dict[str, Any]
    ) -> "SearchSolver":
        return cls(problem, options)

    @property
    def description(self) -> str:
        """The neighbourhood, in words."""
        most, radius = self.groups[0].finders[0].most, self.options.radius
        text = "the observations" if most is None else f"the {most} nearest observations"
        text += " of each variable" * self.problem.covariance.labelled
        text += ", with the denser ones beside the sparser" * bool(self.groups[0].companions)
        if radius is None:
            return f"{text}; this is approximate, and has no tolerance"
        return f"{text} within {radius.distance:g}, and NaN with fewer than {radius.fewest}"

    @property
    def attrs(self) -> dict[str, Any]:
        most, radius = self.groups[0].finders[0].most, self.options.radius
        found: dict[str, Any] = {"solver": "search neighbourhood", "precision": "double"}
        if radius is not None:
            found |= {"max_distance": radius.distance, "min_neighbors": radius.fewest}
        return found | ({} if most is None else {"neighbors": most})

    def predictor(self, query: Query) -> SearchPredictor:
        return SearchPredictor(self, query)

    def with_values(self, values: np.ndarray) -> "SearchSolver":
        return SearchSolver(dataclasses.replace(self.problem, values=values), self.options)

    def left_out(self, group: Searched) -> tuple[np.ndarray, np.ndarray]:
        graph, points, design = Graph(), group.problem.points, group.problem.design
        parts = compact_groups(group.space(points), math.ceil(len(points) / 8192))
        tasks = [
            graph.add(
                "search",
                Searched.predict,
                graph.share(group),
                [Sites(points[r], design[r])],
                None,
                r,
            )
            for r in parts
        ]
        back = np.argsort(np.concatenate(parts))
        means, variances = zip(*(own[0] for own in graph.compute(tasks, "validate")))
        return np.vstack(means)[back], np.vstack(variances)[back]

    def near_weights(self, sites: Sites) -> tuple[np.ndarray, np.ndarray]:
        (group,), count = self.groups, len(sites.points)
        graph = Graph()
        task = graph.add("weights", _batches, graph.share(group), sites)
        weights = np.full((count, len(self.problem.points) + 1), np.nan)
        multipliers = np.full(sites.design.shape, np.nan)
        for kriged in graph.compute([task])[0]:
            weights[kriged.targets], multipliers[kriged.targets] = 0, kriged.multipliers[0]
            weights[kriged.targets[:, None], kriged.members] = kriged.weights[0]
        return weights[:, :-1], multipliers


def _batches(group: Searched, sites: Sites) -> list[Any]:
    return list(group.krige([sites], None))
