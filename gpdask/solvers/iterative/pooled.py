"""Windows in which thousands of noisy readings count through a few weighted sums.

Under a smooth kernel the kriging weights vary little from one reading to the next. So a compact
group of readings is replaced by its sums with the polynomials up to degree 2. Their covariances
come from every kernel value, so the window is as valid as any other, and the probes check it alike.
"""

import math
from itertools import combinations_with_replacement

import numpy as np

from gpdask.backend import Array
from gpdask.kernels.covariance import Covariance
from gpdask.runtime.resources import split
from gpdask.solvers.iterative.window import ObservationWindow, WindowInputs
from gpdask.spatial.partition import compact_groups

#: The readings whose covariances with all before them are evaluated at a time.
_STRIP = 192


def sums_per_group(dimensions: int) -> int:
    """The number of polynomials up to degree 2."""
    return math.comb(dimensions + 2, 2)


def _mixing(places: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Orthonormal (groups, sums, size) weights, which span the polynomials over the noise."""
    lags = places - places.mean(axis=1, keepdims=True)
    factors = [np.ones(noise.shape), *np.moveaxis(lags, 2, 0)]
    terms = np.stack([a * b for a, b in combinations_with_replacement(factors, 2)], axis=2)
    least = 1e-3 * noise.mean() or 1.0
    return np.linalg.qr(terms * (least / (noise + least))[..., None])[0].swapaxes(1, 2)


class PooledWindow(ObservationWindow):
    """The rows ``near`` in groups of ``size``, and those ``apart`` one by one."""

    plain = False

    def __init__(
        self,
        covariance: Covariance,
        observed: WindowInputs,
        near: np.ndarray,
        apart: np.ndarray,
        size: int,
    ) -> None:
        places, count = observed.nearby.tree.data[near], len(near) // size
        inner = np.argsort(np.square(places - places.mean(axis=0)).sum(axis=1))[: count * size]
        groups = inner[np.array(compact_groups(places[inner], count))]
        mixing = _mixing(places[groups], observed.noise[near[groups]])
        self.mixing = covariance.backend.asarray(mixing.astype(covariance.dtype, order="C"))
        self.apart = len(apart := np.setdiff1d(apart, near))
        super().__init__(covariance, observed, np.r_[apart, near[groups].ravel()])

    def _pooled(self, b: Array) -> Array:
        """The sums of the first rows, which end with a whole group."""
        groups = b[self.apart :].reshape(-1, self.mixing.shape[2], b.shape[1])
        sums = (self.mixing[: len(groups)] @ groups).reshape(-1, b.shape[1])
        return self.backend.xp.concatenate([b[: self.apart], sums])

    def _matrix(self, points: np.ndarray, noise: np.ndarray) -> Array:
        (count, terms, size), first, backend = self.mixing.shape, self.apart, self.backend
        out = backend.xp.zeros((first + count * terms,) * 2, dtype=self.covariance.dtype)
        out[:first, :first] = super()._matrix(points[:first], noise[:first])
        for part in split(count, max(_STRIP // size, 1)):
            start, stop = first + part.start * size, first + part.stop * size
            cross = self.covariance.matrix(points[:stop], points[start:stop])
            cross[start:].reshape(-1)[:: stop - start + 1] += backend.asarray(noise[start:stop])
            half = self._pooled(cross).T.reshape(part.stop - part.start, size, -1)
            rows = slice(first + part.start * terms, first + part.stop * terms)
            out[rows, : rows.stop] = (self.mixing[part] @ half).reshape(-1, rows.stop)
        return out

    def solve(self, b: Array) -> Array:
        return super().solve(self._pooled(b))
