"""A fitted `KroneckerInversion` as a tree of plain values and arrays, and back."""

from typing import Any

import numpy as np
import xarray as xr

from gpdask.inverse.axes import Axis, Spectrum
from gpdask.inverse.separable import KroneckerInversion
from gpdask.runtime.resources import current_resources


def _plain(coordinate: xr.DataArray | None) -> dict[str, Any] | None:
    if coordinate is None:
        return None
    return {"data": coordinate.values, "dims": coordinate.dims, "attrs": coordinate.attrs}


def record(model: KroneckerInversion) -> dict[str, Any]:
    """The decompositions, the data and the prior mean."""
    axes = [
        {"dim": axis.dim, "model": _plain(axis.model), "spectrum": spectrum._asdict()}
        for spectrum, axis in zip(model._fitted, model._axes)
    ]
    found = {"data": model._data, "prior_mean": model._prior, "attrs": model._attrs}
    return found | {"axes": axes, "device": model.device}


def restore(found: dict[str, Any]) -> KroneckerInversion:
    """The posterior. Its factors come back as matrices: ``Cm = U Uᵀ``, and ``Cd`` likewise."""
    spectra, axes = [Spectrum(**axis["spectrum"]) for axis in found["axes"]], []
    for number, (axis, own) in enumerate(zip(found["axes"], spectra)):
        root = np.linalg.inv(own.rotation)
        factors = own.forward, own.basis @ own.basis.T, root @ root.T
        cells = axis["model"] and xr.DataArray(**axis["model"])
        rows, columns = own.forward.shape
        axes.append(Axis(number, factors, rows, columns, axis["dim"], cells, None))
    device = "cpu" if found["device"] == "cpu" else "auto"
    model = KroneckerInversion(*map(list, zip(*(axis.factors for axis in axes))), device=device)
    model._axes, model.shape_ = axes, tuple(axis.columns for axis in axes)
    model._observe(found["data"], found["prior_mean"])
    model._device = current_resources(device).device
    model._spectra, model._attrs = tuple(spectra), found["attrs"]
    return model
