"""Kriging from all observations, through a sparse tiled Cholesky factor."""

from typing import Any

import dask.array as da
import numpy as np

from gpdask.inputs.problem import Problem
from gpdask.kernels.support import support_space
from gpdask.linalg import tiled
from gpdask.notices import Notes
from gpdask.runtime.graph import Graph, Ref
from gpdask.runtime.persisted import Persisted
from gpdask.runtime.resources import Resources, even_size
from gpdask.solvers.base import Cost, HasFallback, Job, Options, Predictor, Query, Sites
from gpdask.solvers.cholesky import CholeskyFactor
from gpdask.solvers.dense.plain import DensePredictor
from gpdask.solvers.dense.solver import DenseSolver
from gpdask.solvers.regression import right_hand_sides
from gpdask.solvers.sparse.dissection import Dissection
from gpdask.solvers.sparse.predictor import GROUP, RangeSearch, SparsePredictor
from gpdask.spatial.partition import spread_rows

#: With fewer observations there are too few tiles to skip any.
FEWEST = 1000


def _places(problem: Problem) -> np.ndarray | None:
    space = support_space(problem.covariance, problem.points)
    return None if space is None else space(problem.points)


def _dissect(problem: Problem) -> Dissection:
    places = _places(problem)
    assert places is not None
    return Dissection(places, problem.covariance.device)


def _ways(problem: Problem, dissection: Dissection, query: Query) -> tuple[float, float]:
    """The flops of a prediction by a solve for each target, and from the entries of ``K⁻¹``."""
    n, count = len(problem.points), query.size * query.share
    kernel = problem.flops() * query.pairs(1)
    solves = n * kernel + query.variance * count * (dissection.factor.size * 2.5)
    sample = spread_rows(len(dissection.sizes), 32)
    near = float(np.mean((dissection.gaps[sample] < 0.7) @ dissection.sizes))
    near = min(near + n * GROUP[problem.covariance.device] / max(count, 1), n)
    entries = near * kernel
    if query.variance:
        entries += 2 * dissection.flops(dissection.inverse()) + 1.5 * count * near**2
    return solves, entries


class SparseSolver:
    """Wraps a `DenseSolver`, in an order that leaves most tiles of the factor empty."""

    name, key = "exact", "sparse"

    def __init__(self, problem: Problem, dissection: Dissection, ordered: DenseSolver) -> None:
        self.problem, self.dissection, self.ordered = problem, dissection, ordered
        self._back = np.argsort(dissection.order)
        self._held: dict[float, Persisted] = {}

    @classmethod
    def cost(
        cls, problem: Problem, options: Options, job: Job, resources: Resources
    ) -> Cost | None:
        n, count = len(problem.points), job.query.size
        if n < FEWEST or options.want_tiles or (places := _places(problem)) is None:
            return None
        dissection = Dissection(places, problem.covariance.device)
        size, held = dissection.factor.size, dissection.factor.size
        if size > 0.4 * n * n:
            return None
        solving = dissection.flops(dissection.factor) + size * (
            problem.flops() + 4 * problem.columns
        )
        if job.kind == "leave_one_out":
            rest, held = 2 * solving, 2 * size
        elif job.kind in ("covariance", "draw"):
            rest = count * (4 * size + n * problem.flops())
        else:
            solves, entries = _ways(problem, dissection, job.query)
            roomy = resources.holds(8 * (size + dissection.inverse().size))
            rest = min(solves, entries) if roomy or not job.query.variance else solves
        return Cost(resources.seconds(solving + rest), 8 * held, resources.seconds(solving))

    @classmethod
    def solve(
        cls,
        problem: Problem,
        options: Options,
        resources: Resources,
        notes: Notes,
        has_fallback: HasFallback,
    ) -> "SparseSolver":
        dissection = _dissect(problem)
        permuted = problem.take(dissection.order)
        factor = CholeskyFactor.least_jitter(
            permuted.covariance, permuted.points, permuted.noise, dissection.factor
        )
        solved = factor.solve(right_hand_sides(permuted))
        ordered = DenseSolver.from_solved(permuted, factor, solved, options.tolerance)
        ordered.report(notes)
        return cls(problem, dissection, ordered)

    def record(self, with_factor: bool) -> dict[str, Any]:
        entry = self.ordered.record(False)[self.ordered.key]
        kept = {name: entry[name] for name in ("logdet", "jitter")}
        return {self.key: {"solved": entry["solved"][self._back], **kept}}

    @classmethod
    def restore(
        cls, problem: Problem, options: Options, resources: Resources, record: dict[str, Any]
    ) -> "SparseSolver":
        dissection, saved = _dissect(problem), record[cls.key]
        permuted, solved = problem.take(dissection.order), saved["solved"][dissection.order]
        matrix = permuted.covariance, permuted.points, permuted.noise, dissection.factor
        factor = CholeskyFactor(*matrix, saved["jitter"], logdet=saved["logdet"])
        ordered = DenseSolver.from_solved(permuted, factor, solved, options.tolerance)
        return cls(problem, dissection, ordered)

    @property
    def jitter(self) -> float:
        return self.ordered.jitter

    @property
    def attrs(self) -> dict[str, Any]:
        return {"solver": "sparse factor", "precision": "double"}

    def _inverse(self, span: float, resources: Resources) -> tiled.Triangle | None:
        """The tiles of ``K⁻¹`` for pairs up to ``span`` apart, or None if too large or inexact."""
        problem, factor = self.problem, self.ordered.factor
        pattern, allowed = (
            self.dissection.inverse(span),
            self.ordered.tolerance * problem.field_std**2,
        )
        rounding = 2e-15 * problem.sill**2 * factor.inverse_norm()
        if rounding > allowed or not (span in self._held or resources.holds(8 * pattern.size)):
            return None
        read = [(i, j) for i, j in np.argwhere(np.tril(self.dissection.gaps < span)).tolist()]

        def tasks(graph: Graph) -> list[Ref]:
            inverse = tiled.invert(graph, factor.tiles, pattern)
            return [inverse[at] for at in read]

        self._held = {span: self._held.get(span, Persisted())}
        return tiled.Triangle(pattern.parts, dict(zip(read, self._held[span].get(tasks, "invert"))))

    def predictor(self, query: Query) -> Predictor:
        problem, ordered, resources = self.problem, self.ordered, self.ordered.resources()
        covariance = problem.covariance.tabulated()
        space = support_space(covariance, problem.points)
        assert space is not None
        reach, inverse = RangeSearch(covariance.averaged(query.block), space), None
        solves, entries = _ways(problem, self.dissection, query)
        if query.variance and entries < solves:
            inverse = self._inverse(reach.span(problem.points[0]), resources)
        if inverse is None and (query.variance or solves <= entries):
            return DensePredictor(ordered.factor, ordered.regression, query, resources)
        most = min(1 << 15, resources.task_memory / (32 * problem.columns + 2000))
        fewest = 8 * GROUP[covariance.device]
        chunk = even_size(query.size, min(max(query.size / (8 * resources.threads), fewest), most))
        return SparsePredictor(reach, self.dissection, ordered.regression, inverse, chunk)

    def covariance(self, rows: Sites, columns: Sites | None) -> da.Array:
        return self.ordered.covariance(rows, columns)

    def with_values(self, values: np.ndarray) -> "SparseSolver":
        ordered = self.ordered.with_values(values[self.dissection.order])
        return SparseSolver(ordered.problem.take(self._back), self.dissection, ordered)

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = self.ordered.leave_one_out()
        return mean[self._back], variance[self._back]

    def trend(self) -> tuple[np.ndarray, np.ndarray]:
        return self.ordered.trend()

    def weights(self, sites: Sites) -> tuple[np.ndarray, np.ndarray]:
        weights, multipliers = self.ordered.weights(sites)
        return weights[:, self._back], multipliers

    def log_likelihood(self, restricted: bool) -> float:
        return self.ordered.log_likelihood(restricted)
