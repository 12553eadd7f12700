"""Sequential simulation of the kriging error, which a draw adds to the kriged mean.

Given the trend, the error is the field conditioned on readings of zero. Each point is drawn from
its regression on the readings around it and on its nearest earlier points (Vecchia's
approximation). An error ``δ`` in the trend's coefficients adds ``f δ`` at a target, less what the
same regressions make of ``F δ`` at the readings.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpdask.backend import to_host
from gpdask.backend.cpu import CpuBackend
from gpdask.inputs.observations import location_ids
from gpdask.inputs.problem import Problem
from gpdask.kernels import Gaussian, Matern, Periodic, PoweredExponential, RationalQuadratic
from gpdask.kernels.base import Leaf
from gpdask.kernels.covariance import Covariance
from gpdask.kernels.search_space import SearchSpace
from gpdask.notices import warn
from gpdask.posterior.posterior import Posterior
from gpdask.runtime.graph import Graph, Ref
from gpdask.spatial.ordering import thinning_levels
from gpdask.spatial.partition import bounding_box, compact_groups
from gpdask.vecchia.conditionals import Conditionals
from gpdask.vecchia.neighbourhoods import batch_size, distinct_rows, renumber
from gpdask.vecchia.predecessors import find_predecessors

#: The earlier points that a point is drawn from.
EARLIER = 24
#: How the draws were made, for their ``attrs``.
DESCRIPTION = (
    f"the kriged mean, plus an error drawn from coarse to fine given {EARLIER} earlier cells and "
    "the readings nearby; this is approximate, and has no tolerance"
)
#: As a share of the variance. It lets a point coincide with a reading that has no noise.
_JITTER = 1e-10
#: The most scattered points in a task.
_POINTS = 1 << 14


class Regressions(NamedTuple):
    """The conditional distribution of each of some points."""

    #: (points, `EARLIER`): rows of the earlier points, and their weights.
    earlier: np.ndarray
    weights: np.ndarray
    std: np.ndarray
    #: (points, terms): the design at the readings, summed by their weights.
    design: np.ndarray

    def draw(self, known: np.ndarray, white: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        """The rows of the ``known`` points, followed by a row for each of these."""
        field = np.vstack([known, white * self.std[:, None] - self.design @ shifts])
        before = (len(known), 0), (0, 0)
        CpuBackend().autoregress(np.pad(self.earlier, before), np.pad(self.weights, before), field)
        return field


class PriorField(NamedTuple):
    """The covariance that errors are drawn under, and the space that ranks neighbours."""

    covariance: Covariance
    sill: float
    space: SearchSpace
    #: A nugget that the points have, but that is averaged out of the readings and the covariance.
    nugget: float

    def order(self, points: np.ndarray, known: int) -> tuple[np.ndarray, np.ndarray]:
        """The order in which to draw all but the first ``known`` points, and their predecessors."""
        places = self.space(points)
        # A grid is full of ties. This breaks them, where otherwise rounding would.
        nudge = 1e-4 * np.ptp(places, axis=0).max() / len(points)
        places = places + nudge * np.random.default_rng(0).random(places.shape)
        order = np.r_[:known, known + thinning_levels(places[known:])[0]]
        return order, find_predecessors(places[order], np.arange(known, len(points)), EARLIER)

    def regress(self, readings: Any, points: np.ndarray, rows: np.ndarray) -> Regressions:
        """Regress the point in the first column of ``rows`` on the others and on the readings."""
        places, count = self.space(points), len(readings.points)
        reach = np.linalg.norm(places[rows[:, 0]] - places[rows[:, -1]], axis=1)
        reach[rows[:, -1] < 0] = np.inf
        shape = len(rows), EARLIER
        out = Regressions(
            np.zeros(shape, np.int32),
            np.zeros(shape),
            np.empty(len(rows)),
            np.empty((len(rows), readings.design.shape[1])),
        )
        table = np.vstack([readings.points, points])
        noise = np.r_[readings.noise, np.full(len(points), self.nugget)]
        batches = -(-len(rows) // batch_size(self.covariance.device, 2 * EARLIER))
        for batch in compact_groups(places[rows[:, 0]], batches):
            near = readings.neighbours(points[rows[batch, 0]], reach[batch])
            cells = np.where(rows[batch] < 0, -1, rows[batch] + count)
            members = np.hstack([distinct_rows(near), cells])
            members.sort(axis=1)
            used, local = renumber(members, len(table))
            conditionals = Conditionals.of(self.covariance, table[used], noise[used], local)
            _, *solved = conditionals.regress(self.covariance, _JITTER * self.sill, self.sill)
            (weights, variance), members = map(to_host, solved), members[:, :-1]
            read = (members >= 0) & (members < count)
            out.design[batch] = np.einsum(
                "ik,ikt->it", weights * read, readings.design[members * read]
            )
            earlier = members[:, -EARLIER:] - count
            out.earlier[batch] = np.maximum(earlier, 0)
            out.weights[batch] = weights[:, -EARLIER:] * (earlier >= 0)
            out.std[batch] = np.sqrt(variance)
        return out


def _is_very_smooth(leaf: Leaf) -> bool:
    if isinstance(leaf, Matern | PoweredExponential):
        return leaf.nu > 2.5 if isinstance(leaf, Matern) else leaf.exponent == 2
    return isinstance(leaf, Gaussian | RationalQuadratic | Periodic)


def _warn_if_smooth(problem: Problem) -> None:
    """A few neighbours tell far less of a very smooth field than all the readings do."""
    leaves = list(problem.covariance.kernel.leaves())
    rough = sum(leaf.variance for leaf in leaves if not _is_very_smooth(leaf))
    if any(map(_is_very_smooth, leaves)) and rough < 0.01 * problem.sill:
        warn(
            "under so smooth a kernel, draws from a few neighbours can vary several times too "
            "much; use a Matern kernel with nu of 2.5 or less, or draw from readings in memory "
            "without lazy=True"
        )


class ErrorModel(NamedTuple):
    """All that the errors of one call are drawn from."""

    prior: PriorField
    #: The fields that have the same stations, and how a task gets their readings.
    groups: Sequence[tuple[np.ndarray, Callable[[Graph, Ref, np.ndarray], Ref]]]
    #: (terms, draws, fields): the error of the trend's coefficients in each draw.
    shifts: np.ndarray

    @classmethod
    def of(
        cls,
        posterior: Posterior,
        targets: np.ndarray,
        count: int,
        size: int,
        random: np.random.Generator,
    ) -> "ErrorModel":
        """For ``size`` draws of ``count`` points, which span no more than these ``targets``."""
        solver, nugget = posterior.solver.innermost()
        problem, signs = solver.problem, np.sign(posterior.trend.mixing.diagonal())
        _warn_if_smooth(posterior.solver.problem)
        fitted, both = problem.covariance, np.vstack([problem.points, targets])
        covariance = Covariance.over(fitted.kernel, both, fitted.device, fitted.sphere)
        shifts = random.standard_normal((size, problem.values.shape[1], len(signs), 1))
        if len(signs):
            # The signs of the design's columns depend on the order of the readings.
            errors = posterior.solver.trend()[1] * signs * signs[:, None]
            errors[:, 0, 0] += covariance.offset - fitted.offset
            values, vectors = np.linalg.eigh(errors)
            roots = (vectors * np.sqrt(np.maximum(values, 0))[:, None]) @ vectors.mT
            shifts = signs[:, None] * roots @ shifts
        space = fitted.search_space(problem.points)
        prior = PriorField(covariance.tabulated(1e3 * count), covariance.sill(both), space, nugget)
        return cls(prior, solver.surroundings(), shifts[..., 0].transpose(2, 0, 1))


def as_columns(shifts: np.ndarray) -> np.ndarray:
    """(terms, draws, fields) as (terms, columns), also where there are no terms."""
    return shifts.reshape(len(shifts), shifts.shape[1] * shifts.shape[2])


def errors_at(
    posterior: Posterior, table: np.ndarray, size: int, random: np.random.Generator
) -> np.ndarray:
    """(m, size, fields) errors at scattered targets. The readings stay where they are."""
    sites = posterior.sites(table)
    distinct, back = np.unique(
        location_ids(sites.points, posterior.geographic), return_inverse=True
    )
    prior, groups, shifts = ErrorModel.of(posterior, sites.points, len(distinct), size, random)
    errors = np.tensordot(sites.design, shifts, 1)
    if not prior.sill:
        return errors
    order, earlier = prior.order(sites.points[distinct], 0)
    points, rows = sites.points[distinct[order]], np.c_[np.arange(len(order)), earlier]
    parts = compact_groups(prior.space(points), -(-len(points) // _POINTS))
    tables = [renumber(rows[part], len(points)) for part in parts]
    for fields, around in groups:
        graph, tasks = Graph(), []
        for part, (used, local) in zip(parts, tables):
            readings = around(graph, points[part], bounding_box(points[part]))
            arguments = graph.share(prior), readings, points[used], local
            tasks.append(graph.add("regressions", PriorField.regress, *arguments))
        results = [
            result._replace(earlier=used[result.earlier].astype(np.int32))
            for result, (used, _) in zip(graph.compute(tasks, "sample"), tables)
        ]
        in_order = np.argsort(np.concatenate(parts))
        whole = Regressions(*(np.concatenate(arrays)[in_order] for arrays in zip(*results)))
        white = random.standard_normal((size * len(fields), len(points))).T
        field = whole.draw(white[:0], white, as_columns(shifts[..., fields]))
        errors[..., fields] += field[np.argsort(order)[back]].reshape(len(table), size, -1)
    return errors
