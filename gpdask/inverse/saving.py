"""The axes of a fitted `KroneckerInversion` as a tree of plain values and arrays, and back."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from gpdask.inverse.axes import KroneckerAxis, Spectrum


def _plain(coordinate: xr.DataArray | None) -> dict[str, Any] | None:
    if coordinate is None:
        return None
    return {"data": coordinate.values, "dims": coordinate.dims, "attrs": coordinate.attrs}


def record_axes(axes: Sequence[KroneckerAxis], spectra: Sequence[Spectrum]) -> list[dict[str, Any]]:
    """Return the labels and the decomposition of each axis, as plain values and arrays."""
    return [
        {"dim": axis.dim, "model": _plain(axis.model), "spectrum": spectrum._asdict()}
        for axis, spectrum in zip(axes, spectra)
    ]


def restore_axes(
    records: Sequence[dict[str, Any]],
) -> tuple[list[KroneckerAxis], tuple[Spectrum, ...]]:
    """Invert `record_axes`. The factors come back as matrices, such as ``Cm = U Uᵀ``."""
    spectra, axes = tuple(Spectrum(**record["spectrum"]) for record in records), []
    for number, (record, spectrum) in enumerate(zip(records, spectra)):
        root = np.linalg.inv(spectrum.rotation)
        factors = spectrum.forward, spectrum.basis @ spectrum.basis.T, root @ root.T
        cells = record["model"] and xr.DataArray(**record["model"])
        rows, columns = spectrum.forward.shape
        axes.append(KroneckerAxis(number, factors, rows, columns, record["dim"], cells, None))
    return axes, spectra
