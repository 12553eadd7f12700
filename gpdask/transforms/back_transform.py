"""Statistics of a transformed field that is averaged over its noise, and perhaps over a block.

With ``h`` the inverse of the transform, and ``U`` and ``W`` standard normal, the quantity is the
mean over a block's points of ``E_W h(mean + √variance U + √hidden W)``. So its expected value is
that of a reading, and that of a block is the mean of its points'. All points of a block share
``U``, which is the discrete Gaussian model; for a single point nothing is approximated.

Arrays are (points of the block, targets, fields).
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from gpdask.runtime.resources import split
from gpdask.transforms.monotone import Transform, normal_nodes

_NODES, _WEIGHTS = normal_nodes(6, 49)
#: The terms of Mehler's series. The last one stands for all that are left.
ORDERS = np.arange(1, 13)


def _projections() -> np.ndarray:
    """Weights that give the coefficients of the orthonormal Hermite polynomials."""
    root = np.sqrt(_WEIGHTS)[:, None]
    basis, triangle = np.linalg.qr(root * np.polynomial.hermite_e.hermevander(_NODES, ORDERS[-2]))
    return np.asarray((root * basis * np.sign(triangle.diagonal()))[:, 1:])


_PROJECTIONS = _projections()


@dataclass(frozen=True)
class BackTransform:
    """The statistics of `Transform`, averaged over noise of the further variance ``hidden``."""

    transform: Transform

    def _curves(self, mean: np.ndarray, variance: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """``h`` at the nodes, as (points, some targets, nodes, fields)."""
        std = np.sqrt(np.broadcast_to(variance, mean.shape))
        for part in split(mean.shape[1], max(2048 // (len(mean) * mean.shape[2]), 16)):
            scores = mean[:, part, None] + std[:, part, None] * _NODES[:, None]
            yield part, self.transform.inverse(scores)

    def value(self, scores: np.ndarray, hidden: np.ndarray) -> np.ndarray:
        """The quantity when the field has these scores."""
        if not np.any(hidden):
            return np.asarray(self.transform.inverse(scores).mean(axis=0))
        out = np.empty(scores.shape[1:])
        for part, curves in self._curves(scores, hidden):
            middle = curves[:, :, len(_NODES) // 2]  # taken off, so that a constant stays exact
            out[part] = (middle + _WEIGHTS @ (curves - middle[:, :, None])).mean(axis=0)
        return out

    def mean(self, mean: np.ndarray, variance: np.ndarray, hidden: np.ndarray) -> np.ndarray:
        """The expected value."""
        return self.value(mean, variance + hidden)

    def series(self, mean: np.ndarray, variance: np.ndarray, hidden: np.ndarray) -> np.ndarray:
        """``aₖ`` as (targets, orders, fields), such that a covariance is ``Σ aₖ aₖ′ ρᵏ``.

        ``ρ`` is the correlation of the two targets' scores.
        """
        total = np.broadcast_to(variance + hidden, mean.shape)
        shares = np.sqrt(variance / np.maximum(total, 1e-300))
        out = np.empty((mean.shape[1], len(ORDERS), mean.shape[2]))
        for part, curves in self._curves(mean, total):
            curves -= curves[:, :, len(_NODES) // 2, None].copy()
            terms = _PROJECTIONS.T @ curves
            rest = _WEIGHTS @ curves**2 - (_WEIGHTS @ curves) ** 2 - (terms**2).sum(axis=2)
            terms = np.concatenate([terms, np.sqrt(np.maximum(rest, 0))[:, :, None]], axis=2)
            out[part] = (terms * shares[:, part, None] ** ORDERS[:, None]).mean(axis=0)
        return out

    def variance(self, mean: np.ndarray, variance: np.ndarray, hidden: np.ndarray) -> np.ndarray:
        """``Σ aₖ²``."""
        return np.asarray(np.square(self.series(mean, variance, hidden)).sum(axis=1))

    def quantile(
        self, mean: np.ndarray, variance: np.ndarray, hidden: np.ndarray, level: float
    ) -> np.ndarray:
        """The quantity at ``U = Φ⁻¹(level)``."""
        return self.value(mean + np.sqrt(variance) * special.ndtri(level), hidden)

    def exceedance(
        self, mean: np.ndarray, variance: np.ndarray, hidden: np.ndarray, threshold: float
    ) -> np.ndarray:
        """``Φ(-U)``, for the ``U`` at which the quantity passes ``threshold``."""
        if len(mean) == 1 and not np.any(hidden):
            return self.transform.exceedance(mean[0], variance[0], threshold)
        at, std = np.zeros(mean.shape[1:]), np.sqrt(variance)
        for step in 4.5 / 2 ** np.arange(24):
            at += np.where(self.value(mean + std * at, hidden) > threshold, -step, step)
        return np.where(np.isnan(mean).any(axis=0), np.nan, special.ndtr(-at))
