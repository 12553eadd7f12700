"""The mean of a field over each of some regions, with its standard deviation.

A region's mean is a sum ``Σ gᵢ x(pᵢ)`` over its cells, and its variance ``gᵀ C g`` under the
posterior covariance. That matrix is never formed. With ``k = K(readings, cells) g`` and
``f = F(cells)ᵀ g``, let ``k`` be kriged as if it were a field, which gives the coefficients ``β``
and the sum ``s`` over the cells. Then ``gᵀ C g = gᵀ K g - s + fᵀ (FᵀK⁻¹F)⁻¹ f - fᵀβ``.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from gpdask.farfield.sums import FastSum
from gpdask.inputs.cells import Cells
from gpdask.inputs.problem import Problem
from gpdask.inputs.regions import cell_areas, read_regions
from gpdask.notices import Notes
from gpdask.posterior.points import evaluate
from gpdask.posterior.posterior import Posterior
from gpdask.runtime.graph import Graph
from gpdask.runtime.resources import require_host_memory, split
from gpdask.solvers.dispatch import Dispatcher, solver_classes_for
from gpdask.spatial.partition import compact_groups

#: A variance is a small difference of large sums, so those are held to this share of the sill.
_TOLERANCE = 1e-9
#: The targets in one task of a sum, and the values of one prediction.
_TARGETS, _VALUES = 20_000, 1 << 24


def _summed(
    problem: Problem, sources: np.ndarray, weights: np.ndarray, targets: np.ndarray
) -> np.ndarray:
    """``K(targets, sources) @ weights``."""
    covariance = problem.covariance.tabulated(len(sources) * len(targets))
    space, graph = covariance.search_space(problem.points), Graph()
    allowed = _TOLERANCE * problem.sill * abs(weights).sum(axis=0) + 1e-300
    function = (
        FastSum(covariance, space, allowed, _TOLERANCE)
        if targets.shape[1] <= 3
        else covariance.apply
    )
    groups = compact_groups(space(targets), math.ceil(len(targets) / _TARGETS))
    shared = graph.share(sources), graph.share(weights)
    tasks = [graph.add("sums", function, *shared, targets[rows]) for rows in groups]
    out = np.empty((len(targets), weights.shape[1]))
    for rows, part in zip(groups, graph.compute(tasks)):
        out[rows] = covariance.backend.to_host(part)
    return out


def _weighted(posterior: Posterior, table: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each field's mean at the targets, summed by (targets, 1 or fields) ``weights``."""
    parts = split(len(table), max(_VALUES // len(posterior.level), 1))
    means = (evaluate(posterior, table[part], [posterior.mean()])[0] for part in parts)
    return np.asarray(sum((mean * weights[part]).sum(axis=0) for mean, part in zip(means, parts)))


class ExactSums(NamedTuple):
    """A posterior, with an exact solver for its readings or their superobservations."""

    posterior: Posterior
    solver: Dispatcher
    #: A nugget that the cells have, but that is averaged out of the solver's kernel.
    nugget: float

    @classmethod
    def of(cls, posterior: Posterior) -> "ExactSums":
        """A moving neighbourhood has no covariance, so its own solver is not asked."""
        inner, nugget = posterior.solver.innermost()
        if inner.on_mesh:
            return cls(posterior, inner, nugget)
        tolerance = min(inner.options.tolerance, _TOLERANCE)
        options = inner.options._replace(
            tolerance=tolerance, radius=None, quotas=None, precision="double"
        )
        classes = [c for c in inner.solver_classes if c.name == "exact"] or solver_classes_for(
            "exact"
        )
        return cls(
            posterior, Dispatcher.solve(inner.problem, options, classes, Notes(silent=True)), nugget
        )

    def variances(self, table: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """``gᵀ C g`` of each field's scores, for (cells, 1 or fields) ``weights``."""
        problem, sites = self.solver.problem, self.posterior.sites(table)
        if self.solver.on_mesh:
            return self.solver.on_mesh.variance_of_sums(sites, weights)
        fields = first = owner = np.arange(problem.values.shape[1])
        if weights.shape[1] == 1:  # fields with the same stations then have the same variance
            first, owner = np.array([group[0] for group, _ in problem.patterns]), 0 * fields
            for at, (group, _) in enumerate(problem.patterns):
                owner[group] = at
        cross = _summed(problem, sites.points, weights, problem.points)
        prior = (_summed(problem, sites.points, weights, sites.points) * weights).sum(axis=0)
        solver = self.solver.with_values(
            np.where(np.isnan(problem.values[:, first]), np.nan, cross)
        )
        total = prior - _weighted(self.posterior.gaussian(solver), table, weights)
        if problem.design.shape[1]:
            coefficients, covariances = solver.trend()
            terms = np.broadcast_to(sites.design.T @ weights, coefficients.shape)
            total = total + np.einsum("if,fij,jf->f", terms, covariances, terms)
            total -= (terms * coefficients).sum(axis=0)
        return np.asarray(
            np.maximum(total + self.nugget * np.square(weights).sum(axis=0), 0)[owner]
        )

    def moments(self, table: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """The (2, fields) mean and variance of a region whose cells have these ``shares`` of it."""
        posterior, shares = self.posterior, shares[:, None]
        mean, gaussian = _weighted(posterior, table, shares), posterior.gaussian()
        approximate = posterior.solver.innermost()[0].latest.name == "local"
        if posterior.transform.name is None:
            factors = posterior.factors(table[:, : posterior.data.points.shape[1]])
            sizes = np.maximum(factors.mean(axis=0), 1e-300)
            weights = shares * np.sqrt(factors[:, [sizes.argmax()]] / sizes.max())
        else:
            # Values are taken to be as correlated as their scores, which they are at most.
            wanted, have = (evaluate(p, table, [p.variance()])[0] for p in (posterior, gaussian))
            floor = 1e-9 * self.solver.problem.sill
            sizes, weights = (
                np.ones(1),
                shares * np.sqrt(np.nan_to_num(wanted / np.maximum(have, floor))),
            )
        variance = sizes * self.variances(table, weights)
        if approximate:  # its mean lies so far from the posterior's
            exact = dataclasses.replace(gaussian, solver=self.solver)
            miss = _weighted(gaussian, table, weights) - _weighted(exact, table, weights)
            variance += np.square(miss) * (1 if posterior.transform.name else sizes / sizes.mean())
        return np.array([mean, np.where(np.isnan(mean), np.nan, variance)])


def average(posterior: Posterior, regions: Any, cells: Cells) -> xr.Dataset:
    """``mean`` and ``std`` on (region, any fields, any time of the grid)."""
    posterior.refuse_directions("mean over a region")
    grid, labels, fields = cells.grid, posterior.data.labels, len(posterior.level)
    size = math.prod(grid.shape)
    per_cell = 200 + 40 * fields * (posterior.transform.name is not None)
    require_host_memory(size * per_cell, "averaging over this grid", "use a coarser one")
    members = read_regions(regions, grid, labels.frame, posterior.data.points)
    (table, keep), areas = cells.table(), cell_areas(grid, posterior.geographic).ravel()
    rows = np.arange(size) if keep is None else np.where(keep, np.cumsum(keep) - 1, -1)
    if (mesh := posterior.solver.options.mesh) and mesh.barrier:
        rows[rows >= 0] = np.where(
            mesh.interpolation(posterior.sites(table).points).inside, -1, rows[rows >= 0]
        )
    timed = [v.dims[0] for v, a in zip(grid.axes.values(), grid.frame.axes) if a.role == "time"]
    timed = timed[: len(grid.dims) > 1]
    axis = grid.dims.index(timed[0]) if timed else 0
    count, sums = grid.shape[axis] if timed else 1, ExactSums.of(posterior)
    found = np.full((2, len(members), fields, count), np.nan)
    for at, (name, inside) in enumerate(members.items()):
        if not len(inside := inside[(rows[inside] >= 0) & (areas[inside] > 0)]):
            raise ValueError(
                f"the region {name!r} has no cell that the mask leaves, outside any barrier and "
                "with its covariates; drop the region, or widen those"
            )
        steps = np.unravel_index(inside, grid.shape)[axis] % count
        for step in np.unique(steps):
            some = inside[steps == step]
            found[:, at, :, step] = sums.moments(table[rows[some]], areas[some] / areas[some].sum())
    coords: dict[Any, Any] = {"region": list(members)}
    if labels.fields is not None:
        coords[labels.fields.dims[0]] = labels.fields.variable
    coords |= {dim: grid.axes[str(dim)] for dim in timed}
    mean, variance = found[:, :, 0 if labels.fields is None else slice(None)][
        ..., slice(None) if timed else 0
    ]
    attrs = {key: value for key, value in labels.value_attrs.items() if key == "units"}
    variables = {
        "mean": (list(coords), mean, labels.value_attrs),
        "std": (list(coords), np.sqrt(variance), attrs),
    }
    return xr.Dataset(variables, coords)
