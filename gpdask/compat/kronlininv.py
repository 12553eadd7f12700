"""The functions of KronLinInv, on `KroneckerInversion`. Vectors are flat and in C order."""

import copy
import functools
import math
import zlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from scipy import sparse

from gpdask.frame.values import as_floats
from gpdask.inverse.blocks import damped_block
from gpdask.inverse.separable import KroneckerInversion
from gpdask.linalg.kronecker import map_outer, outer
from gpdask.notices import warn
from gpdask.runtime.resources import require_host_memory, split
from gpdask.runtime.scheduler import watching
from gpdask.runtime.workers import host_memory

__all__ = ["Factors", "bandpostcov", "blockpostcov", "calcfactors", "posteriormean"]


class _FactorFields(NamedTuple):
    U1: Any
    U2: Any
    U3: Any
    invlambda: Any
    iUCm1: Any
    iUCm2: Any
    iUCm3: Any
    iUCmGtiCd1: Any
    iUCmGtiCd2: Any
    iUCmGtiCd3: Any


class Factors(_FactorFields, KroneckerInversion):
    """KronLinInv's named tuple. One from `calcfactors` is also a fitted `KroneckerInversion`.

    Attributes
    ----------
    U1, U2, U3 : ndarray
        The eigenvectors of ``Cm Gᵀ Cd⁻¹ G``, with ``U Uᵀ = Cm`` and the eigenvalues ``λ`` rising.
    invlambda : ndarray
        ``1 / (1 + λ₁ ⊗ λ₂ ⊗ λ₃)``, flat. It is a Dask array if it would crowd the memory.
    iUCm1, iUCm2, iUCm3 : ndarray
        ``U⁻¹ Cm``.
    iUCmGtiCd1, iUCmGtiCd2, iUCmGtiCd3 : ndarray
        ``U⁻¹ Cm Gᵀ Cd⁻¹``.
    """

    _spectra = ()
    #: The checksums of the fields as `calcfactors` left them. While they match, the caller has
    #: edited no field, so the inversion's lazy methods give the same answers on the workers.
    _checksum: list[int] | None = None

    def __init__(self, *fields: Any, **named: Any) -> None:
        pass  # a tuple is complete when it is made


def _checksum(factors: Factors) -> list[int]:
    return [zlib.crc32(field.data) for field in factors if isinstance(field, np.ndarray)]


def _inversion(factkli: Any) -> KroneckerInversion | None:
    """Return ``factkli`` if it is a fitted inversion whose fields are unedited, and else None."""
    if isinstance(factkli, Factors):
        return factkli if factkli._checksum == _checksum(factkli) else None
    return factkli if isinstance(factkli, KroneckerInversion) else None


class _FactorArrays(NamedTuple):
    """The fields of a tuple of factors that the user built or edited, grouped by their role."""

    bases: list[np.ndarray]
    damping: np.ndarray
    inverses: list[np.ndarray]
    gains: list[np.ndarray]

    @classmethod
    def of(cls, factkli: Any) -> "_FactorArrays":
        try:
            fields = [as_floats(getattr(factkli, name), name) for name in _FactorFields._fields]
        except AttributeError as error:
            raise TypeError(
                f"factkli must have the fields {', '.join(_FactorFields._fields)}, but {error}"
            ) from None
        shape = [len(basis) for basis in fields[:3]]
        square = [matrix.shape for matrix in fields[:3] + fields[4:7]] == [
            (n, n) for n in shape
        ] * 2
        if (
            not square
            or [len(gain) for gain in fields[7:]] != shape
            or fields[3].size != math.prod(shape)
        ):
            shapes = dict(zip(_FactorFields._fields, map(np.shape, fields)))
            raise ValueError(f"the fields of factkli do not belong together: {shapes}")
        return cls(fields[:3], fields[3].reshape(shape), fields[4:7], fields[7:])

    def factored(self, forward: Sequence[np.ndarray]) -> bool:
        """Whether ``U⁻¹ Cm Gᵀ Cd⁻¹ G U`` is the diagonal that `damping` was made of."""
        products = [gain @ factor @ u for gain, factor, u in zip(self.gains, forward, self.bases)]
        values = outer([product.diagonal() for product in products])
        return all(
            abs(product - np.diag(product.diagonal())).max() <= 1e-6 * abs(product).max()
            for product in products
        ) and bool(abs(1 + values - 1 / self.damping).max() <= 1e-6 * (1 + values.max()))


def _either_keyword(function: Callable[..., Any]) -> Callable[..., Any]:
    """Let ``function`` accept the keyword ``factors=`` as another name for ``factkli=``."""

    @functools.wraps(function)
    def renamed(*arguments: Any, **keywords: Any) -> Any:
        other = {"factkli": keywords.pop("factors")} if "factors" in keywords else {}
        return function(*arguments, **other, **keywords)

    return renamed


def _damping(values: Any) -> Any:
    values += 1
    return np.reciprocal(values, out=values)


def calcfactors(
    G1: Any, G2: Any, G3: Any, Cm1: Any, Cm2: Any, Cm3: Any, Cd1: Any, Cd2: Any, Cd3: Any
) -> Factors:
    """Decompose ``G = G1 ⊗ G2 ⊗ G3`` with ``Cm`` and ``Cd``, for the other functions to take.

    The fields of the result are arrays in this process. To leave large factors on the workers,
    give those functions a fitted `KroneckerInversion` instead.
    """
    forward = [np.atleast_2d(factor) for factor in (G1, G2, G3)]
    require_host_memory(
        sum(8 * cells * (3 * cells + data) for data, cells in map(np.shape, forward)),
        "KronLinInv's tuple of factors",
        "pass a fitted KroneckerInversion as factkli, whose factors stay on the workers",
    )
    no_data = da.zeros([len(factor) for factor in forward])
    inversion = KroneckerInversion(forward, [Cm1, Cm2, Cm3], [Cd1, Cd2, Cd3]).fit(no_data)
    values = [eigenvalues[::-1] for eigenvalues in inversion._values]
    fits_in_memory = 64 * math.prod(inversion.shape_) < host_memory()
    damping = _damping(outer(values)) if fits_in_memory else map_outer(_damping, values, "cpu")
    bases = [np.array(spectrum.basis[:, ::-1], order="C") for spectrum in inversion._fitted]
    gains = [np.array(spectrum.gain[::-1], order="C") for spectrum in inversion._fitted]
    factors = Factors._make([*bases, damping.ravel(), *(basis.T.copy() for basis in bases), *gains])
    vars(factors).update(vars(inversion), _checksum=_checksum(factors))
    return factors


def _product(matrices: Sequence[np.ndarray], tensor: np.ndarray) -> np.ndarray:
    """``(⊗ matrices) @ tensor``. Each step moves its axis to the end."""
    return functools.reduce(
        lambda partial_product, matrix: np.tensordot(partial_product, matrix, (0, 1)),
        matrices,
        tensor,
    )


def _tensor(values: Any, name: str, shape: Sequence[int]) -> np.ndarray:
    values = as_floats(values, name)
    if values.size != math.prod(shape) or not np.isfinite(values).all():
        raise ValueError(f"{name} must hold {math.prod(shape)} finite values; it has {values.size}")
    return values.reshape(shape)


@_either_keyword
def posteriormean(factkli: Any, G1: Any, G2: Any, G3: Any, mprior: Any, dobs: Any) -> np.ndarray:
    """``mprior + (⊗U) diag(invlambda) (⊗iUCmGtiCd) (dobs - G mprior)``, as a flat vector.

    ``G`` serves the residual alone. If it is not the one that was factored, there is a warning.
    """
    forward = [
        np.atleast_2d(as_floats(factor, f"G{i}")) for i, factor in enumerate((G1, G2, G3), 1)
    ]
    posterior = copy.copy(_inversion(factkli))
    arrays = _FactorArrays.of(factkli) if posterior is None else None
    gains = arrays.gains if arrays else [spectrum.gain for spectrum in factkli._fitted]
    for number, (given, gain) in enumerate(zip(forward, gains), 1):
        if given.shape != gain.T.shape or not np.isfinite(given).all():
            raise ValueError(
                f"G{number} must be finite and of the shape {gain.T.shape} that calcfactors was "
                f"given, not {given.shape}"
            )
    if arrays:
        same, prior = arrays.factored(forward), _tensor(mprior, "mprior", arrays.damping.shape)
        residual = _tensor(dobs, "dobs", [len(factor) for factor in forward]) - _product(
            forward, prior
        )
        mean = prior + _product(arrays.bases, arrays.damping * _product(gains, residual))
    else:
        assert posterior is not None
        same = all((s.forward == given).all() for s, given in zip(posterior._fitted, forward))
        if not same:
            pairs = zip(posterior._held, forward)
            posterior._spectra = tuple(s._replace(forward=given) for s, given in pairs)
        posterior._observe(np.ravel(dobs), np.ravel(mprior))
        mean = np.asarray(posterior.mean())
    if not same:
        warn(
            "G1, G2 and G3 are not those that factkli was made of, so they serve only the residual "
            "dobs - G mprior; call calcfactors again for their own posterior"
        )
    return np.asarray(mean).ravel()


def _covariance(
    factkli: Any, inversion: KroneckerInversion | None
) -> tuple[int, Callable[[slice, slice], np.ndarray]]:
    """Return the order of ``C_post``, and a function of two slices that gives that block."""
    if inversion is not None:
        return math.prod(inversion.shape_), lambda *sides: np.asarray(inversion.covariance(*sides))
    arrays = _FactorArrays.of(factkli)
    bases = [(basis, inverse.T) for basis, inverse in zip(arrays.bases, arrays.inverses)]
    return arrays.damping.size, lambda a, b: damped_block(np.r_[a], np.r_[b], bases, arrays.damping)


@_either_keyword
def blockpostcov(factkli: Any, astart: int, aend: int, bstart: int, bend: int) -> np.ndarray:
    """Rows ``astart`` to ``aend`` and columns ``bstart`` to ``bend`` of ``C_post``.

    They count from 0, and both ends are included. ``C_post = (⊗U) diag(invlambda) (⊗iUCm)``.
    """
    size, block = _covariance(factkli, _inversion(factkli))
    if not (0 <= astart <= aend < size and 0 <= bstart <= bend < size):
        raise ValueError(
            f"the block needs 0 <= start <= end <= {size - 1}, since both ends are included"
        )
    needed = 16 * (aend - astart + 1) * (bend - bstart + 1)
    require_host_memory(needed, "this block", "ask for a smaller one")
    with watching():
        return block(slice(astart, aend + 1), slice(bstart, bend + 1))


def _within_band(block: np.ndarray, shift: int, lowdiag: int, updiag: int) -> sparse.coo_matrix:
    return sparse.coo_matrix(np.triu(np.tril(block, shift + updiag), shift - lowdiag))


@_either_keyword
def bandpostcov(factkli: Any, lowdiag: int, updiag: int) -> sparse.csr_matrix:
    """The diagonal of ``C_post``, with ``lowdiag`` diagonals below and ``updiag`` above; sparse."""
    inversion = _inversion(factkli)
    size, block = _covariance(factkli, inversion)
    if not (0 <= lowdiag < size and 0 <= updiag < size):
        raise ValueError(
            f"lowdiag and updiag count diagonals, so they must be from 0 to {size - 1}"
        )
    require_host_memory(40 * size * (lowdiag + updiag + 1), "this band", "ask for a narrower one")
    narrow = lowdiag + updiag < 16 or size > 100 * (lowdiag + updiag) ** 2
    if narrow and inversion is not None:  # a pass per diagonal is cheaper
        offsets = range(-lowdiag, updiag + 1)
        with watching():
            bands = da.compute(*(inversion.band(offset).ravel() for offset in offsets))
        return sparse.diags([band[~np.isnan(band)] for band in bands], offsets, format="csr")
    strips = []
    for rows in split(size, 1024):
        columns = slice(max(rows.start - lowdiag, 0), min(rows.stop + updiag, size))
        with watching():
            dense = block(rows, columns)
        strip = _within_band(dense, rows.start - columns.start, lowdiag, updiag)
        strips.append(
            sparse.coo_matrix(
                (strip.data, (strip.row, strip.col + columns.start)), (strip.shape[0], size)
            )
        )
    return sparse.vstack(strips, format="csr")
