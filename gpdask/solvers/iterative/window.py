"""Quadratic forms ``kᵀK⁻¹k`` from a window of observations, each checked against all of them.

A window gives weights ``λ`` that leave a residual ``r = k - Kλ``, and so misses ``rᵀK⁻¹r``. Take
random weights ``w = Rᵀξ``, whose covariance is about ``K⁻¹``, and make the data ``y = Kw``. Kriging
them from all observations gives ``kᵀw``, with no solve, and from the window ``λᵀy``. The difference
is ``rᵀw``, so its mean square over a few such probes is what the window misses, at every target.

Where that is too much, the same sum ``|Rr|²``, term by term, tells which observations to add: the
shores of a gap, say, or the next flight lines.
"""

import copy
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from gpdask.backend import Array
from gpdask.kernels.covariance import Covariance
from gpdask.linalg.jitter import least_jitter
from gpdask.runtime.resources import split
from gpdask.solvers.iterative import preconditioner
from gpdask.solvers.iterative.nearby import LayeredSearch

PROBES = 16


class FormVectors(Protocol):
    """The vectors ``k`` whose quadratic forms are wanted, each of which belongs to a place."""

    @property
    def places(self) -> np.ndarray:
        """The place of each vector, in the search space."""

    @property
    def probed(self) -> np.ndarray:
        """``kᵀw`` for each vector and probe."""

    def entries(self, rows: np.ndarray, which: np.ndarray, single: bool) -> Array:
        """The (rows, which) entries of some vectors, as a new array of float32 or float64."""

    def allowed(self, forms: np.ndarray, which: np.ndarray) -> np.ndarray:
        """The error that some vectors' forms may have, if they are about ``forms``."""


class WindowInputs(NamedTuple):
    """What windows read of the observations."""

    points: np.ndarray
    noise: np.ndarray
    #: ``K w`` for each probe.
    probes: np.ndarray
    nearby: LayeredSearch
    root: Sequence[preconditioner.PieceRoot]


class ObservationWindow:
    """Some observations with their factor, which grows by blocks."""

    #: Whether the factor has a row for each observation, so that it can grow and be sketched.
    plain = True

    def __init__(self, covariance: Covariance, observed: WindowInputs, rows: np.ndarray) -> None:
        self.covariance, self.observed, self.rows = covariance, observed, rows
        self.backend = covariance.backend
        self.lower = self._factor(rows, None)

    def _matrix(self, points: np.ndarray, noise: np.ndarray) -> Array:
        return self.covariance.lower_matrix(points, noise)

    def _factor(self, rows: np.ndarray, below: Array | None) -> Array:
        points, noise = self.observed.points.take(rows, axis=0), self.observed.noise.take(rows)

        def attempt(share: float) -> Array | None:
            jitter = share and share * self.covariance.sill(points)
            matrix = self._matrix(points, noise + jitter)
            if below is not None:
                self.backend.syrk(below.T, matrix, -1.0)
            return self.backend.cholesky_small(matrix)

        return least_jitter(attempt)[0]

    def in_double(self) -> "ObservationWindow":
        """The same window in float64."""
        other = copy.copy(self)
        other.covariance = self.covariance.in_double()
        other.lower = other._factor(self.rows, None)
        return other

    def extend(self, rows: np.ndarray) -> None:
        """Add observations."""
        points, size = self.observed.points, len(self.rows)
        below = self.solve(self.covariance.matrix(points[self.rows], points[rows]))
        lower = self.backend.xp.zeros((size + len(rows),) * 2, dtype=self.lower.dtype)
        lower[:size, :size], lower[size:, :size] = self.lower, below.T
        lower[size:, size:] = self._factor(rows, below)
        self.rows, self.lower = np.r_[self.rows, rows], lower

    def entries(self, wanted: FormVectors, which: np.ndarray) -> Array:
        """The window's rows of some vectors."""
        return wanted.entries(self.rows, which, self.covariance.single)

    def solve(self, b: Array) -> Array:
        """``L⁻¹ b``, which may overwrite ``b``."""
        return self.backend.solve_lower_small(self.lower, b)

    def forms(self, wanted: FormVectors, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the forms ``kᵀK⁻¹k`` in this window, and the probes' estimate of their error."""
        backend, results = self.backend, np.empty((2, len(which)))
        probes = self.solve(
            backend.asarray(self.observed.probes.take(self.rows, axis=0), self.lower.dtype)
        )
        for part in split(len(which), max(2 * backend.piece // len(self.rows) // 72, 3) * 72):
            whitened = self.solve(self.entries(wanted, which[part]))
            results[0, part] = backend.to_host(backend.xp.einsum("ij,ij->j", whitened, whitened))
            missed = wanted.probed.take(which[part], axis=0) - backend.to_host(whitened.T @ probes)
            results[1, part] = np.einsum("ij,ij->i", missed, missed)
        return results[0], results[1] / PROBES

    def gains(
        self, wanted: FormVectors, which: np.ndarray, candidates: np.ndarray
    ) -> tuple[Array, ...]:
        """The terms of ``|Rr|²`` in the candidates' blocks, and the best observation for each."""
        backend, points = self.backend, self.observed.points
        weights = backend.solve_lower(self.lower, self.solve(self.entries(wanted, which)), True)
        stacks = preconditioner.blocks_of(self.observed.root, candidates)
        outside = np.zeros(len(points), dtype=bool)
        for stack in stacks:
            outside[stack.columns] = True
        outside[self.rows] = False
        rest, places = np.flatnonzero(outside), np.zeros(len(points), dtype=np.int32)
        places[rest] = 1 + np.arange(len(rest))  # the window's own rows leave no residual
        residual = np.zeros((1 + len(rest), len(which)), self.covariance.dtype)
        kriged = self.covariance.apply(points[self.rows], weights, points.take(rest, axis=0))
        residual[1:] = backend.to_host(wanted.entries(rest, which, self.covariance.single) - kriged)
        terms, best = [], []
        for columns, entries in stacks:
            index = places.take(columns)
            terms.append((entries @ residual.take(index, axis=0)).reshape(-1, len(which)))
            pull = np.multiply(np.abs(entries, out=entries), index[:, None] > 0, out=entries)
            best.append(np.take_along_axis(columns, pull.argmax(axis=2), axis=1).ravel())
        return np.square(np.vstack(terms)) / self.covariance.sill(points), np.concatenate(best)


class Sketch(ObservationWindow):
    """A large window as a few close targets see it, which is far cheaper to solve with.

    It keeps the ``near`` observations. Of the others it keeps only some weighted sums: those by
    which the window kriges the ``leads``. That is a window too, so the probes check it alike.
    """

    def __init__(
        self, whole: ObservationWindow, near: np.ndarray, wanted: FormVectors, leads: np.ndarray
    ) -> None:
        super().__init__(whole.covariance, whole.observed, whole.rows[near])
        backend, self.rows, self.near = self.backend, whole.rows, self.backend.asarray(near)
        cross = whole.entries(wanted, leads)
        shared, whitened = super().solve(cross[self.near]), whole.solve(cross)
        gram = backend.to_host(whitened.T @ whitened)
        sizes, vectors = np.linalg.eigh(gram - backend.to_host(shared.T @ shared))
        allowed = wanted.allowed(gram.diagonal(), leads).min()
        kept = sizes > max(1e-13 * gram.trace(), 1e-4 * allowed)
        mixing = backend.asarray(vectors[:, kept] / np.sqrt(sizes[kept]))
        self.sums = (backend.solve_lower(whole.lower, whitened, True) @ mixing).T
        self.shared = (shared @ mixing).T

    def solve(self, b: Array) -> Array:
        near = super().solve(b[self.near])
        return self.backend.xp.concatenate([near, self.sums @ b - self.shared @ near])
