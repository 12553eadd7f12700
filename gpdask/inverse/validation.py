"""Leave-one-out validation of a separable posterior, and the variance that it explains."""

import math
from collections.abc import Sequence

import dask.array as da
import numpy as np
import pandas as pd

from gpdask.inverse.axes import Spectrum, damp
from gpdask.linalg import kronecker
from gpdask.runtime.scheduler import watching

#: The most data that are validated.
_MOST_DATA = 50_000


def _even_positions(sizes: Sequence[int]) -> list[np.ndarray]:
    """Evenly spaced positions along each axis, which make at most about `_MOST_DATA` cells."""
    counts = list(sizes)
    while math.prod(counts) > _MOST_DATA:
        counts[counts.index(max(counts))] = int(0.9 * max(counts))
    return [
        ((np.arange(count) + 0.5) * size / count).astype(int) for size, count in zip(sizes, counts)
    ]


@watching()
def leave_one_out(
    spectra: Sequence[Spectrum], data: da.Array, residual: da.Array, device: str
) -> tuple[list[np.ndarray], pd.DataFrame]:
    """Predict evenly spread data, each from all the others. Return their indexes and a table.

    The ``residual`` against the prior mean has the precision ``P = Rᵀ (I + ⊗Λ)⁻¹ R``, with the
    rotation ``R``. Datum ``i`` is then missed by ``(P r)ᵢ / Pᵢᵢ``, with the variance ``1 / Pᵢᵢ``.
    """
    kept, values = (
        _even_positions(data.shape),
        [spectrum.values[: len(spectrum.rotation)] for spectrum in spectra],
    )
    white = kronecker.apply([spectrum.rotation for spectrum in spectra], residual, device)
    back = [spectrum.rotation.T[rows] for spectrum, rows in zip(spectra, kept)]
    weighted_residuals = kronecker.apply(
        back, kronecker.map_outer(damp, values, device, white), device
    )
    diagonal = kronecker.apply(
        [matrix**2 for matrix in back], kronecker.map_outer(damp, values, device), device
    )
    for axis, rows in enumerate(kept):
        data = da.take(data, rows, axis)
    arrays = da.compute(
        data, kronecker.home(weighted_residuals, device), kronecker.home(diagonal, device)
    )
    observed, weighted_residual, precision = (np.ravel(array) for array in arrays)
    table = {
        "observed": observed,
        "prediction": observed - weighted_residual / precision,
        "variance": 1 / precision,
    }
    return [index.ravel() for index in np.meshgrid(*kept, indexing="ij")], pd.DataFrame(table)


@watching()
def explained(spectra: Sequence[Spectrum]) -> float:
    """The share of the prior's variance that the data remove: ``Σ |u|² λ / (1 + λ) / Σ |u|²``."""
    weights = [np.asarray((spectrum.basis**2).sum(axis=0)) for spectrum in spectra]
    values = [spectrum.values[: len(spectrum.basis)] for spectrum in spectra]
    remaining = kronecker.apply(
        [weight[None] for weight in weights], kronecker.map_outer(damp, values, "cpu"), "cpu"
    )
    return 1 - float(remaining.sum().compute()) / (
        math.prod(weight.sum() for weight in weights) or math.inf
    )
