"""A batch of Vecchia's conditionals, with their log likelihood and its derivatives.

Each target is kriged from a few neighbours. With the weights ``b``, its innovation is the error
``e = y - bᵀ y[neighbours]``, whose variance is ``v``, and its log density is
``-(log v + e² / v) / 2``. Take the covariance ``C`` of the neighbours followed by the target,
``w = (-b, 1)``, and the dual weights ``a = C⁻¹y`` of the neighbours alone. Then
``∂v = wᵀ ∂C w`` and ``∂e = -wᵀ ∂C (a, 0)``.

Likelihoods, model selection and sequential simulation all use this one batch.
"""

from typing import NamedTuple

import numpy as np

from gpdask.backend import Array, Backend, array_namespace, backend_of
from gpdask.backend.cpu import CpuBackend
from gpdask.backend.fused.conditionals import ConditionalKernels
from gpdask.kernels.covariance import Covariance
from gpdask.vecchia.neighbourhoods import PIVOT_FLOOR, Neighbourhoods


class Innovations(NamedTuple):
    """The conditionals of a batch under one covariance."""

    #: The covariance of each listed pair.
    entries: Array
    #: (targets, k).
    weights: Array
    variances: Array
    #: (targets, columns).
    errors: Array
    #: (targets, k): the dual weights of the first column, if they were asked for.
    duals: Array | None = None

    def moments(self, importance: Array | float = 1.0) -> tuple[Array, Array]:
        """``Σ log v``, and the (columns, columns) ``Σ e eᵀ / v``, with each term's ``importance``.

        The log likelihood of one column is minus half the sum of the two, but for a constant.
        """
        log_determinant = (importance * array_namespace(self.errors).log(self.variances)).sum()
        return log_determinant, (self.errors.T * (importance / self.variances)) @ self.errors


class Conditionals(NamedTuple):
    """Targets among the rows of a table of points, each to be kriged from its neighbours."""

    neighbourhoods: Neighbourhoods
    targets: Array
    #: Where each target's pairs with its neighbours, and last with itself, are in the list.
    cross: Array

    @classmethod
    def of(
        cls, covariance: Covariance, points: np.ndarray, noise: np.ndarray, rows: np.ndarray
    ) -> "Conditionals":
        """Condition the greatest entry in each of ``rows`` on the others, its predecessors."""
        return cls.in_order(covariance, covariance.backend, points, noise, np.sort(rows, axis=1))

    @classmethod
    def in_order(
        cls,
        covariance: Covariance,
        backend: Backend,
        points: np.ndarray,
        noise: np.ndarray,
        rows: np.ndarray,
    ) -> "Conditionals":
        """Condition the last entry in each of ``rows`` on the others, which must ascend."""
        k, whole = (
            rows.shape[1] - 1,
            Neighbourhoods.in_order(covariance, backend, points, noise, rows),
        )
        neighbourhoods = whole._replace(
            members=whole.members[:, :k].copy(), places=whole.places[:, : -k - 1].copy()
        )
        return cls(neighbourhoods, whole.members[:, k].copy(), whole.places[:, -k - 1 :].copy())

    def moved_to(self, backend: Backend) -> "Conditionals":
        """The same on another device, with the lags of a stationary kernel in one piece."""
        near, move = self.neighbourhoods, backend.asarray
        lags, lengths = map(np.concatenate, zip(*near.pairs))
        pairs = ((move(np.ascontiguousarray(lags.T)).T, move(lengths)),)
        moved = Neighbourhoods(move(near.members), pairs, *map(move, near[2:]))
        return Conditionals(moved, move(self.targets), move(self.cross))

    def _solve(
        self, backend: Backend, entries: Array, sill: float, *more: Array
    ) -> tuple[Array, Array]:
        """The weights followed by the solutions for ``more`` sides, and the variances left."""
        xp, cross = backend.xp, entries.take(self.cross)
        sides = xp.stack([cross[:, :-1], *more]) if more else cross[None, :, :-1]
        solved = self.neighbourhoods.solve(backend, entries, sides, sill)[0]
        variances = cross[:, -1] - (solved[0] * cross[:, :-1]).sum(axis=1)
        return solved, xp.maximum(variances, PIVOT_FLOOR * sill)

    def regress(
        self, covariance: Covariance, extra_noise: float, sill: float
    ) -> tuple[Array, Array, Array]:
        """The listed covariances, the (targets, k) weights, and the variances that they leave."""
        entries = self.neighbourhoods.entries(covariance, extra_noise, sill)
        solved, variances = self._solve(covariance.backend, entries, sill)
        return entries, solved[0], variances

    def errors(self, weights: Array, columns: Array) -> Array:
        """What kriging with ``weights`` leaves of the table's ``columns`` at the targets."""
        known = columns.take(self.neighbourhoods.members, axis=0)
        return columns[self.targets] - (weights[:, None] @ known)[:, 0]

    def innovations(
        self, backend: Backend, entries: Array, sill: float, columns: Array, duals: bool = False
    ) -> Innovations:
        """Krige the (rows, columns) values of the table. May raise `NotPositiveDefinite`.

        The derivatives of one column need its ``duals``, which come cheaper now than later.
        """
        more = [columns[:, 0].take(self.neighbourhoods.members)] if duals else []
        solved, variances = self._solve(backend, entries, sill, *more)
        errors = self.errors(solved[0], columns)
        return Innovations(entries, solved[0], variances, errors, solved[1] if duals else None)

    def gradient(
        self, backend: Backend, batch: Innovations, sill: float, columns: Array, fields: int = 1
    ) -> Array:
        """Differentiate ``-Σ (fields · log v + |e|² / v) / 2`` by each listed pair's covariance.

        ``columns`` are the values behind the batch's errors. One pass serves any number of
        parameters, as `Covariance.listed_gradient` then sums over the pairs.
        """
        xp, near, b = backend.xp, self.neighbourhoods, batch.weights
        scaled = batch.errors / batch.variances[:, None]
        by_variance = (((scaled * scaled).sum(axis=1) - fields / batch.variances) / 2)[:, None]
        if batch.duals is None:
            sides = (columns.take(near.members, axis=0) @ scaled[..., None])[..., 0]
            a = near.solve(backend, batch.entries, sides[None], sill)[0][0]
        else:
            a = batch.duals * scaled
        gradient = backend.bilinear_gradient(
            near.places, b, by_variance * b - a, len(batch.entries)
        )
        by_cross = xp.concatenate([a - 2 * by_variance * b, by_variance], axis=1).ravel()
        gradient += backend.sums_at(self.cross.ravel(), by_cross, len(gradient))
        gradient[near.blank] = 0
        return gradient

    def score_and_information(
        self,
        loops: CpuBackend | ConditionalKernels,
        batch: Innovations,
        jacobian: Array,
        importance: np.ndarray,
        scale: float = 1.0,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gradient of one column's log likelihood, and its Fisher information.

        ``jacobian`` is (parameters, pairs): the derivatives of the entries, zero at blanks. The
        batch needs its duals, and its variances and errors on the host. Each term counts by its
        ``importance``, and all covariances are taken times ``scale``.
        """
        assert batch.duals is not None
        backend = backend_of(jacobian)
        last = backend.xp.ones((len(batch.weights), 1))
        minus_w, a, places = (
            backend.xp.concatenate(pair, axis=1)
            for pair in (
                (batch.weights, -last),
                (batch.duals, 0 * last),
                (self.neighbourhoods.places, self.cross),
            )
        )
        by_variance, by_error = backend.to_host(loops.bilinear_forms(places, minus_w, a, jacobian))
        deviations = np.sqrt(batch.variances * scale)
        errors = batch.errors[:, 0] / deviations
        by_error, by_variance = by_error / deviations, by_variance / batch.variances
        score = by_variance @ (importance * (errors**2 - 1) / 2) - by_error @ (importance * errors)
        information = (by_error * importance) @ by_error.T
        return score, information + (by_variance * importance) @ by_variance.T / 2
