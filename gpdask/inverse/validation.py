"""How well a separable posterior fits its data."""

import math
from collections.abc import Sequence

import dask.array as da
import numpy as np
import pandas as pd

from gpdask.inverse.axes import Spectrum, damp
from gpdask.linalg import kronecker

#: The most data that a table holds.
_MOST = 50_000


def _spread(sizes: Sequence[int]) -> list[np.ndarray]:
    """Evenly spaced positions along each axis, which make at most about `_MOST` cells."""
    counts = list(sizes)
    while math.prod(counts) > _MOST:
        counts[counts.index(max(counts))] = int(0.9 * max(counts))
    return [((np.arange(own) + 0.5) * size / own).astype(int) for size, own in zip(sizes, counts)]


def leave_one_out(
    spectra: Sequence[Spectrum], data: da.Array, residual: da.Array, device: str
) -> tuple[list[np.ndarray], pd.DataFrame]:
    """The indexes of some data, and each one's prediction from all the others.

    The ``residual`` against the prior mean has the precision ``P = Rᵀ (I + ⊗Λ)⁻¹ R``, with the
    rotation ``R``. Datum ``i`` is then missed by ``(P r)ᵢ / Pᵢᵢ``, with the variance ``1 / Pᵢᵢ``.
    """
    kept, values = _spread(data.shape), [own.values[: len(own.rotation)] for own in spectra]
    white = kronecker.apply([own.rotation for own in spectra], residual, device)
    back = [own.rotation.T[rows] for own, rows in zip(spectra, kept)]
    pulls = kronecker.apply(back, kronecker.map_outer(damp, values, device, white), device)
    diagonal = kronecker.apply(
        [own**2 for own in back], kronecker.map_outer(damp, values, device), device
    )
    for axis, rows in enumerate(kept):
        data = da.take(data, rows, axis)
    arrays = da.compute(data, kronecker.home(pulls, device), kronecker.home(diagonal, device))
    observed, pull, precision = (np.ravel(own) for own in arrays)
    table = {
        "observed": observed,
        "prediction": observed - pull / precision,
        "variance": 1 / precision,
    }
    return [own.ravel() for own in np.meshgrid(*kept, indexing="ij")], pd.DataFrame(table)


def explained(spectra: Sequence[Spectrum]) -> float:
    """The share of the prior's variance that the data remove: ``Σ |u|² λ / (1 + λ) / Σ |u|²``."""
    weights = [np.square(own.basis).sum(axis=0) for own in spectra]
    values = [own.values[: len(own.basis)] for own in spectra]
    left = kronecker.apply(
        [own[None] for own in weights], kronecker.map_outer(damp, values, "cpu"), "cpu"
    )
    return 1 - float(left.sum().compute()) / (math.prod(own.sum() for own in weights) or math.inf)
