"""The observations around some targets, for sequential simulation."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from gpdask.inputs import partitions
from gpdask.inputs.problem import Problem
from gpdask.kernels.search_space import SearchSpace
from gpdask.runtime.graph import Call, Graph, Ref
from gpdask.solvers.base import Options, Sites
from gpdask.solvers.neighbourhood.partitioned import PartitionedGroup
from gpdask.solvers.neighbourhood.search import VariableSearch
from gpdask.solvers.neighbourhood.solver import NeighbourhoodSolver
from gpdask.solvers.neighbourhood.stations import Stations, merged
from gpdask.solvers.neighbourhood.systems import KrigingSystems
from gpdask.spatial.neighbours import build_tree, nearest
from gpdask.spatial.ordering import thinning_levels

#: The most observations that a target takes from all, and those from a thinned copy.
_NEAREST, _THINNED = 24, 16


class Surroundings:
    """Observations in coarse-to-fine order, which are complete up to the thinning ``level``."""

    def __init__(
        self,
        space: SearchSpace,
        options: Options,
        level: int,
        sites: Sites,
        noise: np.ndarray,
        levels: np.ndarray,
    ) -> None:
        self.space, (self.points, self.design), self.noise = space, sites, noise
        most = min(options.neighbors, _NEAREST)
        self._search = VariableSearch(
            self.points, np.arange(len(noise)), space, most, options.radius
        )
        counts: list[int] = []
        for count in np.searchsorted(levels, np.arange(level, -1, -1), "right"):
            if not counts or _THINNED / 2 <= count < counts[-1] / 1.5:
                counts.append(count)
        self._thinned = [build_tree(space(self.points[:count])) for count in counts]

    def neighbours(self, targets: np.ndarray, reach: np.ndarray) -> np.ndarray:
        """The rows for each target, with repeats and with -1 for none.

        The nearest may all lie on one track or shore. So a target also takes some from the finest
        thinned copy in which they extend as far as its ``reach``.
        """
        places, near = self.space(targets), self._search(targets, None)
        furthest = np.linalg.norm(self.space(self.points[near[:, -1]]) - places, axis=1)
        pending = np.flatnonzero((furthest < reach) | (near[:, -1] < 0))
        wide = np.full((len(targets), _THINNED), -1)
        for tree in self._thinned:
            distances, rows = nearest(tree, places[pending], min(_THINNED, tree.n))
            wide[pending, : rows.shape[1]] = rows
            pending = pending[distances[:, -1] < reach[pending]]
        return np.hstack([near, wide])


def _of_answers(
    space: SearchSpace,
    options: Options,
    level: int,
    systems: KrigingSystems,
    answers: Sequence[Stations | None],
) -> Surroundings:
    stations = merged(answers)
    sites = systems.as_sites(stations.halo)
    return Surroundings(space, options, level, sites, stations.halo.noise, stations.levels)


def _ask(
    group: PartitionedGroup, options: Options, graph: Graph, targets: Ref, box: np.ndarray
) -> Ref:
    answers = group.around(graph, Call(Sites, targets, None), box)
    space, level = group.rule.space, group.variables[0].level
    return Call(_of_answers, space, options, level, graph.share(group.systems), answers)


def _whole(problem: Problem, options: Options) -> Surroundings:
    space = problem.covariance.search_space(problem.points)
    order, levels, _ = thinning_levels(space(problem.points))
    # The level of the copy that partitions share, so that both give the same neighbours.
    shared = partitions.ONE_PARTITION // 2
    level = max(levels[shared] - 1, 0) if len(levels) > shared else levels[-1]
    sites = Sites(problem.points[order], problem.design[order])
    return Surroundings(space, options, int(level), sites, problem.noise[order], levels)


def _share(whole: Surroundings, graph: Graph, targets: Ref, box: np.ndarray) -> Ref:
    return graph.share(whole)


def surroundings(
    problem: Problem, options: Options, solver: object
) -> list[tuple[np.ndarray, partial[Ref]]]:
    """See `Dispatcher.surroundings`. The partitions of a neighbourhood ``solver`` are reused."""
    if problem.partitioned and not isinstance(solver, NeighbourhoodSolver):
        solver = NeighbourhoodSolver(problem, options)
    if isinstance(solver, NeighbourhoodSolver):
        groups = [group for group in solver.groups if isinstance(group, PartitionedGroup)]
        if groups:
            return [(f, partial(_ask, group, options)) for f, group in zip(solver.fields, groups)]
    return [
        (fields, partial(_share, _whole(problem.complete(fields), options)))
        for fields, _ in problem.patterns
    ]
