"""Scores rival models by how well they fill holes cut out of the observations.

The likelihood is ruled by the shortest distances, so it is a poor judge of the long structure
that carries a map across its gaps.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np

from gpdask.kriging.fitting.likelihood import Fit, rebind
from gpdask.kriging.solvers.base import Problem, Query, Sites
from gpdask.kriging.solvers.local import LocalSolver
from gpdask.runtime.graph import Graph
from gpdask.spatial.ordering import build_tree
from gpdask.spatial.partition import bounding_box, compact_groups

_HOLES, _PROBES, _NEIGHBOURS = 80, 25, 32


def _cut_holes(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows that remain, about four fifths, and a sample of the rows in each hole."""
    random, tree = np.random.default_rng(0), build_tree(places)
    size = max(len(places) // (5 * _HOLES), 2)
    ranked = np.lexsort(places.T)  # the same holes whatever the order of the rows
    holes = tree.query(places[random.choice(ranked, _HOLES, replace=False)], size)[1]
    probes = holes[:, np.linspace(0, size - 1, _PROBES).astype(int)]
    return np.setdiff1d(np.arange(len(places)), holes), np.unique(probes)


def best_at_filling(problem: Problem, fits: Sequence[Fit]) -> Fit:
    """The fit with the least mean squared error in the holes."""
    places = problem.covariance.on_host().embed(problem.points)
    kept, probes = _cut_holes(places)
    rest, groups = problem.take(kept), [probes[g] for g in compact_groups(places[probes], 9)]
    errors = []
    for fit in fits:
        covariance, noise = rebind(problem, fit.kernel), rest.noise + (fit.noise or 0.0)
        solver = LocalSolver(
            dataclasses.replace(rest, covariance=covariance, noise=noise), _NEIGHBOURS, True
        )
        graph, predictor = Graph(), solver.predictor(Query(len(probes), False))
        means = []
        for rows in groups:
            sites = Sites(problem.points[rows], problem.design[rows])
            mean = predictor.add(graph, sites, bounding_box(sites.points))[0]
            means.append(graph.add("mean", np.asarray, mean))
        errors.append(
            np.nanmean(
                (np.vstack(graph.compute(means)) - problem.values[np.concatenate(groups)]) ** 2
            )
        )
    return fits[int(np.argmin(errors))]
