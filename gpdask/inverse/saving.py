"""The axes of a fitted `KroneckerInversion` as a tree of plain values and arrays, and back."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from gpdask.inverse.axes import Axis, Spectrum


def _plain(coordinate: xr.DataArray | None) -> dict[str, Any] | None:
    if coordinate is None:
        return None
    return {"data": coordinate.values, "dims": coordinate.dims, "attrs": coordinate.attrs}


def record_axes(axes: Sequence[Axis], spectra: Sequence[Spectrum]) -> list[dict[str, Any]]:
    """Each one's labels and its decomposition."""
    return [
        {"dim": axis.dim, "model": _plain(axis.model), "spectrum": spectrum._asdict()}
        for axis, spectrum in zip(axes, spectra)
    ]


def restore_axes(found: Sequence[dict[str, Any]]) -> tuple[list[Axis], tuple[Spectrum, ...]]:
    """The factors come back as matrices: ``Cm = U Uᵀ``, and ``Cd`` likewise."""
    spectra, axes = tuple(Spectrum(**axis["spectrum"]) for axis in found), []
    for number, (axis, own) in enumerate(zip(found, spectra)):
        root = np.linalg.inv(own.rotation)
        factors = own.forward, own.basis @ own.basis.T, root @ root.T
        cells = axis["model"] and xr.DataArray(**axis["model"])
        rows, columns = own.forward.shape
        axes.append(Axis(number, factors, rows, columns, axis["dim"], cells, None))
    return axes, spectra
