"""Kriging from all observations, through the tiled Cholesky factor."""

import dataclasses
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from gpdask.backend import Array
from gpdask.kernels.covariance import Covariance
from gpdask.kriging.solvers.base import NotPositiveDefinite, Predictor, Problem, Query
from gpdask.kriging.solvers.compressed import CompressedPredictor
from gpdask.kriging.solvers.dense import DensePredictor
from gpdask.kriging.solvers.factor import Factor, factor_bytes
from gpdask.kriging.solvers.regression import Regression, right_hand_sides
from gpdask.linalg import tiled
from gpdask.notices import Notes
from gpdask.runtime.graph import Graph
from gpdask.runtime.resources import Resources, current_resources, require_host_memory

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


def require_room(resources: Resources, n: int, tile_size: int, precision: str, job: str) -> None:
    """Refuse a factor that the workers cannot hold."""
    resources.require(
        factor_bytes(n, tile_size, precision),
        f"{job} of {n:,} points",
        'use method="local", or connect a Client with more memory',
    )


class ExactSolver:
    """Factors ``K`` once, in n³/3 flops and 4n² bytes.

    Without ``notes`` to report to, no jitter is added.
    """

    name = "exact"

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
        absent = int(np.isnan(problem.values).any(axis=1).sum())
        require_host_memory(32 * n * absent, "fields with these many gaps", "fit fewer at a time")
        rhs = right_hand_sides(problem)
        matrix, solved = (problem.covariance, problem.points, problem.noise, self.tile_size), None
        if precision == "mixed":
            with suppress(NotPositiveDefinite):
                self.factor = Factor(*matrix, dtype=np.float32)
                solved = self._refine(rhs)
            if solved is None:
                vars(self).pop("factor", None)  # makes room
                self._require(resources, "double", "exact kriging")
                (notes if notes is not None else Notes()).warn(
                    "float32 refinement stalled, so the factor was computed in float64"
                )
        if solved is None:
            self.factor = Factor(*matrix) if notes is None else Factor.least_jitter(*matrix)
            solved = self.factor.solve(rhs)
        self.solved, self.regression = solved, Regression(problem, solved)
        if notes is not None:
            self._report(notes)

    @classmethod
    def restored(
        cls, problem: Problem, factor: Factor, solved: np.ndarray, tolerance: float
    ) -> "ExactSolver":
        """The solver whose `right_hand_sides` were ``solved`` before."""
        solver = cls.__new__(cls)
        solver.problem, solver.tolerance, solver.factor = problem, tolerance, factor
        solver.tile_size = factor.parts[0].stop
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

    def _report(self, notes: Notes) -> None:
        alpha, problem = self.regression.alpha, self.problem
        rounding = _EPS * problem.sill * np.linalg.norm(alpha, axis=0).max()
        advice = "a Nugget or noise= would make the model well-posed"
        if self.jitter:
            notes.warn(
                f"the covariance matrix is not positive definite in float64, so a jitter of "
                f"{self.jitter:.3g} ({self.jitter / problem.sill:.0e} of the variance) was added "
                f"to its diagonal, and the map misses the data by up to "
                f"{self.jitter * abs(alpha).max():.2g}; {advice}"
            )
        elif rounding > 1e-6 * max(problem.spread, np.nanstd(problem.values)):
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

    def resources(self) -> Resources:
        """The workers as they are now."""
        return current_resources(self.problem.covariance.device)

    def predictor(self, query: Query) -> Predictor:
        resources = self.resources()
        dense = DensePredictor(self.factor, self.regression, query, resources)
        room = resources.holds(
            2.2 * factor_bytes(len(self.problem.points), self.tile_size, self.precision)
        )
        if not self.tolerance or (query.variance and not room):
            return dense
        compressed = CompressedPredictor(
            self.factor, self.regression, query, resources, self.tolerance
        )
        return compressed if compressed.pays() else dense

    def with_values(self, values: np.ndarray) -> "ExactSolver":
        problem = dataclasses.replace(self.problem, values=values)
        rhs = right_hand_sides(problem)
        solved = self._refine(rhs) if self.precision == "mixed" else None
        solved = self.factor.solve(rhs) if solved is None else solved
        return self.restored(problem, self.factor, solved, self.tolerance)

    def _inverse(self, graph: Graph, job: str) -> tiled.Triangle:
        # The factor already has its place, and on this machine it no longer counts as free.
        self._require(self.resources(), self.precision, job)
        return tiled.invert(graph, self.factor.for_many(self.resources()))

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        graph = Graph()
        inverse = self._inverse(graph, "leave-one-out")
        diagonal = np.concatenate(graph.compute(tiled.diagonal(graph, inverse), "validate"))
        residual, variance = self.regression.leave_one_out(diagonal)
        return self.problem.values - residual, np.maximum(variance - self.factor.noise[:, None], 0)

    def log_likelihood(self, restricted: bool) -> float:
        return self.regression.log_likelihood(self.factor.logdet, restricted)

    def gradient(self, restricted: bool) -> np.ndarray:
        """The likelihood's derivatives by the kernel's parameters, and last by the noise."""
        graph, problem, right = Graph(), self.problem, self.regression.weights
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
