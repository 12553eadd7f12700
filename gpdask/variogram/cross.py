"""The variograms of several variables, and those between them."""

import dataclasses
from functools import partial
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import xarray as xr

from gpdask.inputs.blocks import RowBlocks, evaluate_together
from gpdask.inputs.variables import table_of, variables_of
from gpdask.notices import Notes
from gpdask.variogram.empirical import bin_edges, samples_pairs, variogram_of
from gpdask.variogram.residuals import Residuals, read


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
    given, notes = {"X": X, "y": Y, "covariates": covariates, "noise": 0.0}, Notes()
    if isinstance(inputs := evaluate_together(given), RowBlocks):
        inputs = dataclasses.replace(inputs, prepare=table_of)
    else:
        inputs[1] = table_of(inputs[1])
    data = read(inputs, notes, geographic=geographic, crs=crs)
    names, table = variables_of(data), Residuals.of(data, trend)
    edges, scales = bin_edges(bins, max_distance, table), table.scales()
    sampled, variograms = samples_pairs(data.count, all_pairs, notes), {}
    # The same seed gives a sum and a difference the same pairs.
    binned = partial(variogram_of, bins=edges, device=device, sampled=sampled, seed=seed)
    # ab = ((a + b)² - (a - b)²) / 4, which keeps its digits if both have one scale.
    unit = 1 / np.where(scales, scales, 1)
    for a, b in combinations_with_replacement(range(len(names)), 2):
        variogram = binned(table.combined([(a, unit[a]), (b, unit[b])]))
        if a != b:
            apart = binned(table.combined([(a, unit[a]), (b, -unit[b])]))
            variogram["semivariance"] -= apart["semivariance"]
        variogram["semivariance"] *= scales[a] * scales[b] / 4
        variograms[a, b] = variograms[b, a] = variogram
    every = range(len(names))
    rows = [xr.concat([variograms[a, b] for b in every], "second") for a in every]
    whole = xr.concat(rows, "first").assign_coords(first=names, second=names)
    return whole.assign_attrs(dimensions=data.points.shape[1], notes="; ".join(notes))
