"""Kriging from all observations, through the tiled Cholesky factor."""

import copy
import dataclasses
import math
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import dask.array as da
import numpy as np

from gpdask.backend import Array
from gpdask.inputs.problem import Problem
from gpdask.kernels.covariance import Covariance
from gpdask.linalg import tiled
from gpdask.linalg.jitter import NotPositiveDefinite
from gpdask.notices import Notes
from gpdask.runtime.graph import Graph
from gpdask.runtime.resources import (
    SMALL_JOB,
    Resources,
    current_resources,
    lengths,
    require_host_memory,
)
from gpdask.solvers.base import Cost, HasFallback, Job, Options, Predictor, Query, Sites
from gpdask.solvers.cholesky import WAY_OUT, CholeskyFactor, factor_bytes, require_room
from gpdask.solvers.dense.compressed import CompressedPredictor, Tiling
from gpdask.solvers.dense.plain import DensePredictor
from gpdask.solvers.regression import Regression, right_hand_sides
from gpdask.storage.archive import Deferred

_EPS = float(np.finfo(float).eps)


def _tile_gradient(
    covariance: Covariance,
    inverse: Array,
    points: Sequence[np.ndarray],
    roots: Sequence[np.ndarray],
    fields: int,
    on_diagonal: bool,
) -> np.ndarray:
    """A tile's share of ``Σ ∂ℓ/∂K · ∂K/∂θ``, followed by the derivative by the noise."""
    backend = covariance.backend
    (rows, columns), (left, right) = points, map(backend.asarray, roots)
    if inverse.flags.f_contiguous:  # the sum is the same either way, and faster along rows
        inverse, rows, columns, left, right = inverse.T, columns, rows, right, left
    weight = backend.gemm(left, right.T, inverse.astype(float) * -fields, 1.0)
    gradient = covariance.gradient(rows, columns, weight)
    return np.append(gradient, float(weight.trace())) / 2 if on_diagonal else np.append(gradient, 0)


def _tile(factor: CholeskyFactor, index: tuple[int, int]) -> np.ndarray:
    return tiled.fetch(Graph(), [factor.tiles[index]])[0]


class DenseSolver:
    """Factors ``K`` once, in n³/3 flops and 4n² bytes.

    Without ``notes`` to report to, no jitter is added.
    """

    name = key = "exact"

    def __init__(
        self,
        problem: Problem,
        resources: Resources,
        notes: Notes | None = None,
        tile_size: int | None = None,
        tolerance: float = 0.0,
        precision: str = "double",
    ) -> None:
        n = len(problem.points)
        self.problem, self.tolerance = problem, tolerance
        self.tile_size = resources.tile_size(n, tile_size)
        self._require(resources, precision, "exact kriging")
        absent = len(problem.absent)
        require_host_memory(32 * n * absent, "fields with these many gaps", "fit fewer at a time")
        rhs = right_hand_sides(problem)
        matrix, solved = (problem.covariance, problem.points, problem.noise, self.tile_size), None
        if precision == "mixed":
            with suppress(NotPositiveDefinite):
                self.factor = CholeskyFactor(*matrix, dtype=np.float32)
                solved = self._refine(rhs)
            if solved is None:
                vars(self).pop("factor", None)  # makes room
                self._require(resources, "double", "exact kriging")
                (notes if notes is not None else Notes()).warn(
                    "float32 refinement stalled, so the factor was computed in float64"
                )
        if solved is None:
            self.factor = (
                CholeskyFactor(*matrix) if notes is None else CholeskyFactor.least_jitter(*matrix)
            )
            solved = self.factor.solve(rhs)
        self.solved, self.regression = solved, Regression(problem, solved)
        if notes is not None:
            self.report(notes)

    @classmethod
    def cost(cls, problem: Problem, options: Options, job: Job, resources: Resources) -> Cost:
        if job.query.entries(problem) <= SMALL_JOB:
            return Cost(0, 0, 0)  # less than an estimate would take
        n, dimensions, query = len(problem.points), problem.dimensions, job.query
        count = query.size * query.share
        flops = solving = n**3 / 3 + n * n * (problem.flops(n * n / 2) / 2 + 4 * problem.columns)
        kernel = problem.flops(n * count)
        if job.kind == "leave_one_out":
            flops += 2 * n**3 / 3
        elif job.kind in ("covariance", "draw"):
            flops += count * n * (2 * n + kernel)
        else:
            kernel *= 1 if query.block is None else len(query.block)
            each = count * n * (n * query.variance + kernel)
            if options.tolerance and dimensions <= 3 and count:
                tiling = Tiling(n, dimensions, problem.columns, query, resources, options.tolerance)
                each = min(each, tiling.flops(kernel))
            flops += each
        size = resources.tile_size(n, options.tile_size)
        held = factor_bytes(n, size, options.precision) * (1 + (job.kind == "leave_one_out"))
        return Cost(resources.seconds(flops), held, resources.seconds(solving))

    @classmethod
    def solve(
        cls,
        problem: Problem,
        options: Options,
        resources: Resources,
        notes: Notes,
        has_fallback: HasFallback,
    ) -> "DenseSolver":
        return cls(
            problem, resources, notes, options.tile_size, options.tolerance, options.precision
        )

    def record(self, with_factor: bool) -> dict[str, Any]:
        factor = self.factor
        entry = {
            "solved": self.solved,
            "logdet": factor.logdet,
            "jitter": factor.jitter / factor.sill,
            "dtype": factor.dtype.name,
            "tile_size": self.tile_size,
            "sizes": np.array(lengths(factor.parts)),
        }
        if not with_factor:
            return {self.key: entry}
        rows = [[(i, j) for j in range(i + 1)] for i in range(len(factor.parts))]
        tiles = [[Deferred(partial(_tile, factor, at)) for at in row] for row in rows]
        return {self.key: entry, "factor": tiles}

    @classmethod
    def restore(
        cls, problem: Problem, options: Options, resources: Resources, record: dict[str, Any]
    ) -> "DenseSolver":
        entry, tiles, n = record[cls.key], record.get("factor"), len(problem.points)
        size = entry["tile_size"] if tiles else resources.tile_size(n, options.tile_size)
        if tiles and "sizes" in entry:  # updates leave tiles of unequal sizes
            size = tiled.TilePattern.of_sizes(entry["sizes"].tolist())
        matrix = problem.covariance, problem.points, problem.noise, size
        factor = CholeskyFactor(*matrix, entry["jitter"], entry["dtype"], entry["logdet"])
        if tiles and resources.holds(factor.nbytes):
            factor.adopt([(tile.fetch() for tile in row) for row in tiles], resources)
        return cls.from_solved(problem, factor, entry["solved"], options.tolerance)

    @classmethod
    def from_solved(
        cls, problem: Problem, factor: CholeskyFactor, solved: np.ndarray, tolerance: float
    ) -> "DenseSolver":
        """Build the solver from a factor and ``solved``, ``K⁻¹`` times `right_hand_sides`."""
        solver = cls.__new__(cls)
        solver.problem, solver.tolerance, solver.factor = problem, tolerance, factor
        solver.tile_size = max(lengths(factor.parts))
        solver.solved, solver.regression = solved, Regression(problem, solved)
        return solver

    def _require(self, resources: Resources, precision: str, job: str) -> None:
        require_room(resources, len(self.problem.points), self.tile_size, precision, job)

    def _refine(self, rhs: np.ndarray) -> np.ndarray | None:
        """Solve to float64 accuracy with the float32 factor, or return None if that stalls."""
        solved, before = self.factor.solve(rhs), 1.0
        for _ in range(12):
            step = self.factor.solve(rhs - self.factor.multiply(solved))
            solved += step
            size = float(np.max(abs(step).max(axis=0) / (abs(solved).max(axis=0) + 1e-300)))
            # Errors shrink by size / before each round, which predicts what is left now.
            if size * size / before < max(self.tolerance / 10, 1e-10):
                return solved
            if not size < before / 10:
                break
            before = size
        return None

    def report(self, notes: Notes) -> None:
        """Warn of a jitter, or of rounding that shows in the map."""
        alpha, problem = self.regression.alpha, self.problem
        rounding = _EPS * problem.sill * math.sqrt(max(np.vecdot(alpha.T, alpha.T).tolist()))
        advice = "a Nugget or noise= would make the model well-posed"
        if self.jitter:
            notes.warn(
                f"the covariance matrix is not positive definite in float64, so a jitter of "
                f"{self.jitter:.3g} ({self.jitter / problem.sill:.0e} of the variance) was added "
                f"to its diagonal, and the map misses the data by up to "
                f"{self.jitter * abs(alpha).max():.2g}; {advice}"
            )
        elif rounding > 1e-6 * problem.values_std and rounding > 1e-6 * problem.field_std:
            notes.warn(
                f"the covariance matrix is nearly singular, so rounding may move the map by "
                f"{rounding:.1g} or more; {advice}"
            )

    @property
    def jitter(self) -> float:
        return self.factor.jitter

    @property
    def precision(self) -> str:
        """``"mixed"`` when the factor is in float32."""
        return "mixed" if self.factor.dtype == np.float32 else "double"

    @property
    def attrs(self) -> dict[str, Any]:
        return {"solver": "dense factor", "precision": self.precision}

    def resources(self) -> Resources:
        """The resources of the current scheduler."""
        return current_resources(self.problem.covariance.device)

    def predictor(self, query: Query) -> Predictor:
        entries = max(self.factor.entries, query.entries(self.problem))
        resources = current_resources(self.problem.covariance.device, entries)
        dense = DensePredictor(self.factor, self.regression, query, resources)
        # Planning a compression would outlast a small job.
        if entries <= SMALL_JOB or not self.tolerance or self.problem.dimensions > 3:
            return dense
        room = resources.holds(
            2.2 * factor_bytes(len(self.problem.points), self.tile_size, self.precision)
        )
        if query.variance and not room:
            return dense
        compressed = CompressedPredictor(
            self.factor, self.regression, query, resources, self.tolerance
        )
        return compressed if compressed.pays() else dense

    def covariance(self, rows: Sites, columns: Sites | None) -> da.Array:
        resources, n = self.resources(), len(self.problem.points)
        query = Query(len(rows.points), True)
        predictor = DensePredictor(self.factor, self.regression, query, resources)
        side = self.tile_size if self.tile_size < n else 1024
        size = int(max(min(side, resources.task_memory / (24 * n)), 1))
        return predictor.posterior(rows.cut(size), None if columns is None else columns.cut(size))

    def with_values(self, values: np.ndarray) -> "DenseSolver":
        problem = dataclasses.replace(self.problem, values=values)
        solved = self._solve(right_hand_sides(problem))
        return self.from_solved(problem, self.factor, solved, self.tolerance)

    def _solve(self, rhs: np.ndarray) -> np.ndarray:
        solved = self._refine(rhs) if self.precision == "mixed" else None
        return self.factor.solve(rhs) if solved is None else solved

    def extended(self, problem: Problem, resources: Resources) -> "DenseSolver | None":
        added = len(problem.points) ** 2 - len(self.problem.points) ** 2
        if not resources.holds(self.factor.dtype.itemsize * added / 2):
            return None
        other, rhs = copy.copy(self), right_hand_sides(problem)
        size = max(
            self.tile_size, resources.tile_size(len(problem.points)) * (len(self.factor.parts) == 1)
        )
        try:
            other.factor = self.factor.extended(
                problem.covariance, problem.points, problem.noise, size
            )
        except NotPositiveDefinite:
            return None
        solved = other._refine(rhs) if self.precision == "mixed" else other.factor.solve(rhs)
        return (
            None
            if solved is None
            else self.from_solved(problem, other.factor, solved, self.tolerance)
        )

    def trend(self) -> tuple[np.ndarray, np.ndarray]:
        return self.regression.trend()

    def weights(self, sites: Sites) -> tuple[np.ndarray, np.ndarray]:
        cross = self.problem.covariance.on_host().matrix(self.problem.points, sites.points)
        return self.regression.kriging_weights(self._solve(cross), sites)

    def _inverse(self, graph: Graph, job: str) -> tiled.Triangle:
        resources = current_resources(self.problem.covariance.device, self.factor.entries)
        # The factor already has its place, and on this machine it no longer counts as free.
        job = f"{job} of {len(self.problem.points):,} points"
        resources.require(self.factor.nbytes, job, WAY_OUT)
        return tiled.invert(graph, self.factor.for_many(resources))

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        graph = self.factor.graph()
        inverse = self._inverse(graph, "leave-one-out")
        diagonal = np.concatenate(graph.compute(tiled.diagonal(graph, inverse), "validate"))
        residual, variance = self.regression.leave_one_out(diagonal)
        return self.problem.values - residual, np.maximum(variance - self.factor.noise[:, None], 0)

    def log_likelihood(self, restricted: bool) -> float:
        return self.regression.log_likelihood(self.factor.logdet, restricted)

    def gradient(self, restricted: bool) -> np.ndarray:
        """The likelihood's derivatives by the kernel's parameters, and last by the noise."""
        graph, problem, right = self.factor.graph(), self.problem, self.regression.weights
        left = right @ self.regression.gradient_mixing(restricted)
        inverse = self._inverse(graph, "the likelihood's gradient")
        shares = [
            graph.add(
                "gradient",
                _tile_gradient,
                problem.covariance,
                tile,
                (problem.points[inverse.parts[i]], problem.points[inverse.parts[j]]),
                (left[inverse.parts[i]], right[inverse.parts[j]]),
                problem.values.shape[1],
                i == j,
            )
            for (i, j), tile in inverse.tiles.items()
        ]
        for index, share in zip(inverse.tiles, shares):
            graph.hint(share, inverse.home(*index))
        return np.asarray(np.sum(graph.compute(shares), axis=0))
