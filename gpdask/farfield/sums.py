"""``k(targets, points) @ weights`` to a set accuracy, in about linear time."""

import math
from dataclasses import dataclass

import numpy as np

from gpdask.backend import Array
from gpdask.farfield.patch import PATCH_CALLS, ChebyshevPatch, probes
from gpdask.kernels.covariance import Covariance
from gpdask.kernels.search_space import SearchSpace


@dataclass(frozen=True)
class FastSum:
    """Sums far observations at a patch's nodes, and passes the rest on to its children."""

    covariance: Covariance
    space: SearchSpace
    #: The error allowed in each column of the result.
    allowed: np.ndarray
    #: The same as a share of the field's spread, which sets the degree of the polynomials.
    tolerance: float

    def __call__(self, points: np.ndarray, weights: np.ndarray, targets: np.ndarray) -> np.ndarray:
        backend = self.covariance.backend
        scaled = backend.asarray(weights / self.allowed)
        return np.asarray(
            backend.to_host(self._sum(backend.asarray(points), scaled, targets, 0.5)) * self.allowed
        )

    def _sum(self, points: Array, weights: Array, targets: np.ndarray, budget: float) -> Array:
        """The sum to within ``budget``, of which this level may spend half."""
        covariance = self.covariance
        overhead = PATCH_CALLS * covariance.backend.call_flops
        if len(points) * len(targets) * covariance.flops(targets.shape[1]) < 8 * overhead:
            return covariance.apply(points, weights, targets)
        patch = ChebyshevPatch.around(targets, self.space, self.tolerance / 10)
        if len(targets) < 4 * math.prod(patch.shape):
            return covariance.apply(points, weights, targets)
        backend, check = covariance.backend, targets[probes(targets, 8)]
        # The bound ignores that errors cancel, so the first try overspends and the check decides.
        for spend in (budget * 4, budget / 20):
            far, coefficients = self._far_field(patch, points, weights, spend)
            exact = covariance.apply(points[far], weights[far], check)
            miss = abs(patch.evaluate(coefficients, backend.asarray(check)) - exact).max()
            if float(miss) <= budget / 4:
                break
        else:
            return covariance.apply(points, weights, targets)
        out, places = backend.xp.empty((len(targets), weights.shape[1])), backend.asarray(targets)
        for part in backend.pieces(len(targets), coefficients.size // patch.shape[0] // 8):
            out[part] = patch.evaluate(coefficients, places[part])
        near_points, near_weights = points[~far], weights[~far]
        if len(near_points):
            for rows in patch.split(targets, self.space):
                out[backend.asarray(rows)] += self._sum(
                    near_points, near_weights, targets[rows], budget / 2
                )
        return out

    def _far_field(
        self, patch: ChebyshevPatch, points: Array, weights: Array, spend: float
    ) -> tuple[Array, Array]:
        """The most observations whose errors add up to ``spend``, and the series of their sum."""
        covariance, backend = self.covariance, self.covariance.backend
        xp, nodes = backend.xp, patch.nodes()
        far = ~patch.reached_by(covariance, points)
        candidates = xp.flatnonzero(far)
        total = xp.zeros((len(nodes), weights.shape[1]))
        for part in backend.pieces(len(candidates), len(nodes) // 32):
            rows = candidates[part]
            coefficients, tail = patch.expand(covariance.matrix(points[rows], nodes))
            error = tail * abs(weights[rows]).max(axis=1)
            order = xp.argsort(error)
            share = spend * len(rows) / len(candidates)
            far[rows[order[xp.cumsum(error[order]) > share]]] = False
            backend.gemm(coefficients, weights[rows] * far[rows][:, None], total, 1.0)
        return far, total
