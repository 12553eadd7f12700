"""``kᵀQk`` over a patch, with ``Q`` reduced to a small basis.

On a patch, ``k ≈ Bφ``, where ``φ`` holds the covariances with the near observations and the
polynomials. So ``kᵀQk ≈ φᵀ(BᵀQB)φ``, and a child patch reduces that matrix in the same way.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpdask.backend import Array
from gpdask.farfield.patch import KERNEL_FLOPS, PATCH_CALLS, ChebyshevPatch, kept_terms, probes
from gpdask.kernels.covariance import Covariance
from gpdask.kernels.search_space import SearchSpace


class ReducedForm(NamedTuple):
    """``φᵀ matrix φ`` with ``φ = [k(points, x); patch.basis(x)]``."""

    points: Array
    patch: ChebyshevPatch
    matrix: Array


def cost_per_target(near: float, polynomials: float) -> float:
    """The flops to evaluate a form at one target."""
    return (near + polynomials) ** 2 + KERNEL_FLOPS * (near + polynomials / 4)


@dataclass(frozen=True)
class FastForm:
    """Evaluates a form by reducing it to smaller patches for as long as that pays."""

    covariance: Covariance
    space: SearchSpace
    #: The error allowed in the result.
    allowed: float
    #: The error allowed in one far observation's covariance.
    threshold: float
    #: That error as a share of the variance, which sets the degree of the polynomials.
    accuracy: float

    def patch(self, targets: np.ndarray) -> ChebyshevPatch:
        """The patch around ``targets``."""
        return ChebyshevPatch.around(targets, self.space, self.accuracy)

    def separate(
        self, patch: ChebyshevPatch, points: Array, threshold: float
    ) -> tuple[Array, Array]:
        """The rows of the near points, and the (n, rank) coefficients of the far ones."""
        covariance, backend = self.covariance, self.covariance.backend
        xp, nodes = backend.xp, patch.nodes()
        near = patch.reached_by(covariance, points)
        candidates = xp.flatnonzero(~near)
        kept = backend.asarray(np.flatnonzero(kept_terms(patch.degrees)))
        out = xp.zeros((len(points), patch.rank))
        for part in backend.pieces(len(candidates), len(nodes) // 4):
            rows = candidates[part]
            values = covariance.matrix(points[rows], nodes)
            coefficients, tail = patch.expand(values)
            near[rows] = tail > threshold
            # Beyond a kernel's range the row stays zero, and products with it are skipped.
            used = (tail <= threshold) & (abs(values).max(axis=1) > 1e-4 * threshold)
            out[rows] = (coefficients[kept] * used).T
        return xp.flatnonzero(near), out

    def _features(self, form: ReducedForm, targets: np.ndarray) -> Array:
        backend = self.covariance.backend
        places = backend.asarray(targets)
        return backend.xp.concatenate(
            [self.covariance.matrix(form.points, places), form.patch.basis(places)]
        )

    def _at(self, form: ReducedForm, targets: np.ndarray) -> Array:
        features = self._features(form, targets)
        return (features * (form.matrix @ features)).sum(axis=0)

    def _directly(self, form: ReducedForm, targets: np.ndarray) -> Array:
        backend = self.covariance.backend
        xp, out = backend.xp, backend.xp.empty(len(targets))
        # Half of a symmetric matrix, doubled, gives the same form in half the flops.
        lower, at = xp.tril(form.matrix), xp.arange(len(form.matrix))
        lower[at, at] /= 2
        for part in backend.pieces(len(targets), backend.width(64, len(form.matrix))):
            features = self._features(form, targets[part])
            product = backend.multiply_lower(lower, features.copy())
            out[part] = 2 * xp.einsum("ij,ij->j", features, product)
        return out

    def _reduce(self, form: ReducedForm, patch: ChebyshevPatch, threshold: float) -> ReducedForm:
        backend = self.covariance.backend
        xp = backend.xp
        near, far = self.separate(patch, form.points, threshold)
        inherited = patch.expand(form.patch.basis(backend.asarray(patch.nodes())))[0]
        basis = xp.concatenate([far, inherited[backend.asarray(kept_terms(patch.degrees))].T])
        product = backend.multiply(form.matrix, basis)
        count = len(near)
        matrix = xp.empty((count + patch.rank,) * 2)
        matrix[:count, :count] = form.matrix[near[:, None], near]
        matrix[:count, count:] = product[near]
        matrix[count:, :count] = matrix[:count, count:].T
        corner = backend.multiply(basis.T, product)
        matrix[count:, count:] = (corner + corner.T) / 2
        return ReducedForm(form.points[near], patch, matrix)

    def _worth_splitting(self, form: ReducedForm, count: int) -> bool:
        dimensions = sum(degree > 0 for degree in form.patch.degrees)
        near, rank, nodes = len(form.points), form.patch.rank, math.prod(form.patch.shape)
        saving = count * (
            cost_per_target(near, rank) - cost_per_target(near * 1.3 / 2**dimensions, rank)
        )
        size = near + rank
        one: float = 2 * size * rank * (size + rank) + KERNEL_FLOPS * nodes * size
        one += PATCH_CALLS * self.covariance.backend.call_flops
        return dimensions > 0 and saving > 2**dimensions * one

    def evaluate(self, form: ReducedForm, targets: np.ndarray, level: int = 1) -> Array:
        """The form at ``targets``. Each child is checked against its parent before it is used."""
        if not self._worth_splitting(form, len(targets)):
            return self._directly(form, targets)
        backend = self.covariance.backend
        out = backend.xp.empty(len(targets))
        for rows in form.patch.split(targets, self.space):
            inside = targets[rows]
            patch, check = self.patch(inside), inside[probes(inside, 12)]
            expected = self._at(form, check)
            for threshold in (self.threshold, self.threshold / 100):
                child = self._reduce(form, patch, threshold)
                if float(abs(self._at(child, check) - expected).max()) <= self.allowed / (
                    8 * level
                ):
                    values = self.evaluate(child, inside, level + 1)
                    break
            else:
                values = self._directly(form, inside)
            out[backend.asarray(rows)] = values
        return out
