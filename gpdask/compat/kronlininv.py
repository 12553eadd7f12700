"""The functions of KronLinInv, on `KroneckerInversion`. Vectors are flat and in C order."""

import copy
import math
from typing import Any

import dask.array as da
import numpy as np
from scipy import sparse

from gpdask.inverse.separable import KroneckerInversion
from gpdask.runtime.resources import require_host_memory, split

__all__ = ["bandpostcov", "blockpostcov", "calcfactors", "posteriormean"]


def calcfactors(
    G1: Any, G2: Any, G3: Any, Cm1: Any, Cm2: Any, Cm3: Any, Cd1: Any, Cd2: Any, Cd3: Any
) -> KroneckerInversion:
    """Decompose ``G = G1 ⊗ G2 ⊗ G3`` with ``Cm`` and ``Cd``, for the other functions to take."""
    forward = [np.atleast_2d(factor) for factor in (G1, G2, G3)]
    no_data = da.zeros([len(factor) for factor in forward])
    return KroneckerInversion(forward, [Cm1, Cm2, Cm3], [Cd1, Cd2, Cd3]).fit(no_data)


def posteriormean(
    factors: KroneckerInversion, G1: Any, G2: Any, G3: Any, mprior: Any, dobs: Any
) -> np.ndarray:
    """``mprior + C_post Gᵀ Cd⁻¹ (dobs - G mprior)``, as a flat vector."""
    for number, (given, own) in enumerate(zip((G1, G2, G3), factors.forward), 1):
        if not np.array_equal(np.atleast_2d(given), own):
            raise ValueError(
                f"G{number} is not the one that calcfactors was given; call that again"
            )
    posterior = copy.copy(factors)
    posterior._observe(np.ravel(dobs), np.ravel(mprior))
    return np.asarray(posterior.mean()).ravel()


def blockpostcov(
    factors: KroneckerInversion, astart: int, aend: int, bstart: int, bend: int
) -> np.ndarray:
    """Rows ``astart`` to ``aend`` and columns ``bstart`` to ``bend`` of ``C_post``.

    They count from 0, and both ends are included.
    """
    size = math.prod(factors.shape_)
    if not (0 <= astart <= aend < size and 0 <= bstart <= bend < size):
        raise ValueError(
            f"the block needs 0 <= start <= end <= {size - 1}, since both ends are included"
        )
    block = factors.covariance(slice(astart, aend + 1), slice(bstart, bend + 1))
    require_host_memory(2 * block.nbytes, "this block", "ask for a smaller one")
    return np.asarray(block)


def _within_band(block: np.ndarray, shift: int, lowdiag: int, updiag: int) -> sparse.coo_matrix:
    return sparse.coo_matrix(np.triu(np.tril(block, shift + updiag), shift - lowdiag))


def bandpostcov(factors: KroneckerInversion, lowdiag: int, updiag: int) -> sparse.csr_matrix:
    """The diagonal of ``C_post``, with ``lowdiag`` diagonals below and ``updiag`` above; sparse."""
    size = math.prod(factors.shape_)
    if not (0 <= lowdiag < size and 0 <= updiag < size):
        raise ValueError(
            f"lowdiag and updiag count diagonals, so they must be from 0 to {size - 1}"
        )
    require_host_memory(40 * size * (lowdiag + updiag + 1), "this band", "ask for a narrower one")
    if (
        lowdiag + updiag < 16 or size > 100 * (lowdiag + updiag) ** 2
    ):  # a pass per diagonal is cheaper
        offsets = range(-lowdiag, updiag + 1)
        bands = da.compute(*(factors.band(offset).ravel() for offset in offsets))
        return sparse.diags([band[~np.isnan(band)] for band in bands], offsets, format="csr")
    strips = []
    for rows in split(size, 1024):
        columns = slice(max(rows.start - lowdiag, 0), min(rows.stop + updiag, size))
        strip = _within_band(
            np.asarray(factors.covariance(rows, columns)),
            rows.start - columns.start,
            lowdiag,
            updiag,
        )
        strips.append(
            sparse.coo_matrix(
                (strip.data, (strip.row, strip.col + columns.start)), (strip.shape[0], size)
            )
        )
    return sparse.vstack(strips, format="csr")
