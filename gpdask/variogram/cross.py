"""The variograms of several variables, and those between them."""

from functools import partial
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import xarray as xr

from gpdask.inputs.lazy import compute_together
from gpdask.inputs.observations import read_observations
from gpdask.inputs.variables import as_table, variables_of
from gpdask.notices import Notes
from gpdask.variogram.empirical import bin_edges, binned, residuals_of, samples_pairs


def cross_variograms(
    X: Any,
    Y: Any,
    bins: Any = 15,
    *,
    max_distance: float | None = None,
    trend: str = "constant",
    covariates: Any = None,
    geographic: bool | None = None,
    crs: Any = None,
    all_pairs: bool = False,
    seed: int = 0,
    device: str = "auto",
) -> xr.Dataset:
    """For each pair of variables ``a`` and ``b``: ``γ = Σ (aᵢ - aⱼ)(bᵢ - bⱼ) / 2N``, by distance.

    It needs sites at which both were measured. `CoKriging` does not, as it fits by likelihood.

    Parameters
    ----------
    X, Y
        As for `CoKriging`.
    bins, max_distance, trend, covariates, geographic, crs, all_pairs, seed, device
        As for `empirical_variogram`.

    Returns
    -------
    xarray.Dataset
        ``pairs``, ``distance`` and ``semivariance`` on ``(first, second, bin)``.
    """
    X, Y, covariates = compute_together({"X": X, "y": Y, "covariates": covariates})
    notes, Y = Notes(), as_table(Y)[0]
    data = read_observations(X, Y, notes, covariates=covariates, geographic=geographic, crs=crs)
    names, (places, values) = variables_of(data), residuals_of(data, trend)
    edges, scales = bin_edges(bins, max_distance, places), np.nanstd(values, axis=0)
    # ab = ((a + b)² - (a - b)²) / 4, which keeps its digits if both have one scale.
    values, variograms = values / np.where(scales, scales, 1), {}
    sampled = samples_pairs(len(data), all_pairs, notes)
    # The same seed gives a sum and a difference the same pairs.
    variogram_of = partial(binned, places, bins=edges, device=device, sampled=sampled, seed=seed)
    for a, b in combinations_with_replacement(range(len(names)), 2):
        variogram = variogram_of(values[:, [a]] + values[:, [b]])
        if a != b:
            apart = variogram_of(values[:, [a]] - values[:, [b]])
            variogram["semivariance"] -= apart["semivariance"]
        variogram["semivariance"] *= scales[a] * scales[b] / 4
        variograms[a, b] = variograms[b, a] = variogram
    every = range(len(names))
    rows = [xr.concat([variograms[a, b] for b in every], "second") for a in every]
    whole = xr.concat(rows, "first").assign_coords(first=names, second=names)
    return whole.assign_attrs(dimensions=data.points.shape[1], notes="; ".join(notes))
