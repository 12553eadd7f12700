"""Incremental sample consensus."""

import copy
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone

from gpdask.estimators.kriging.estimator import Kriging
from gpdask.frame.values import as_floats
from gpdask.inputs.columns import read_matrix
from gpdask.inputs.lazy import compute_together, warn_if_shuffled
from gpdask.inputs.rows import aligned, row_labels
from gpdask.outliers.admission import Admission


class Consensus(NamedTuple):
    """The result of `insac`: the inliers, and the model fitted to them."""

    #: True for the points that agree with each other, seeds included.
    inliers: np.ndarray
    #: The model fitted to them.
    model: Kriging
    #: The number of fits.
    rounds: int


def grow(
    model: Kriging, points: Any, values: np.ndarray, inliers: np.ndarray, admit: Admission
) -> Consensus:
    """Fit the inliers and admit the points that pass the test, until no more are added."""
    usable = np.isfinite(values) & np.isfinite(read_matrix(points, "X")).all(axis=1)
    inliers, fitted, rounds = inliers & usable, clone(model), 0
    row_noise = np.asarray(model.noise) if np.ndim(model.noise) else None
    while True:
        if row_noise is not None:
            fitted.set_params(noise=row_noise[inliers])
        fitted.fit(points[inliers], values[inliers])
        rounds += 1
        candidates = usable & ~inliers
        mean, std = fitted._moments(points[candidates])
        noise = np.asarray(fitted.noise_ if row_noise is None else row_noise[candidates])
        admitted = admit(values[candidates] - mean, std, noise)
        if not admitted.any():
            return Consensus(inliers, fitted, rounds)
        inliers[np.flatnonzero(candidates)[admitted]] = True


def insac(
    model: Kriging,
    X: Any,
    y: Any,
    seeds: Any,
    *,
    test: str = "residual",
    max_variance: float = np.inf,
    max_residual: float = 3.0,
    within: float = 0.1,
    level: float = 0.8,
) -> Consensus:
    """Grow a set of inliers from trusted seeds (incremental sample consensus).

    Each round fits the inliers and admits the candidates that pass a test. With the predicted
    mean ``μ`` and variance ``σ²``, the noise variance ``s²`` and the residual ``r = y - μ``::

        "residual"      σ² < max_variance  and  |r| / √(σ² + s²) ≤ max_residual
        "probability"   Φ((r + within) / σ) - Φ((r - within) / σ) > level

    No point is ever removed, so a wrong seed stays.

    Parameters
    ----------
    model : Kriging
        Left unchanged. Give it a kernel: otherwise one is chosen again in every round.
    X : (n, d) array_like or DataFrame
        Locations.
    y : (n,) array_like
        Values. Missing ones are never inliers.
    seeds : array_like
        Positions of the trusted rows, or a boolean mask of them.
    test : {"residual", "probability"}
        The second asks how likely the true value is to lie within ± ``within`` of the measurement.
    max_variance, max_residual : float
        The thresholds of the first test. Without a limit on the variance, nearly anything that
        is far from the inliers passes.
    within, level : float
        The tolerance and the probability of the second.

    Returns
    -------
    inliers : (n,) bool ndarray
    model : Kriging
        Fitted to the inliers.
    rounds : int
    """
    admit = Admission(test, max_variance, max_residual, within, level)
    warn_if_shuffled(X, "X")
    X, y, seeds, noise = compute_together({"X": X, "y": y, "seeds": seeds, "noise": model.noise})
    model = model if noise is model.noise else copy.copy(model).set_params(noise=noise)
    points = X if isinstance(X, pd.DataFrame) else read_matrix(X, "X")
    if getattr(seeds, "dtype", None) == np.dtype(bool):
        seeds = aligned(seeds, row_labels(X), "seeds") == 1  # a row that the mask lacks is no seed
    values, seeds = as_floats(aligned(y, row_labels(X), "y"), "y"), np.asarray(seeds)
    if values.shape != (len(points),) or np.shape(model.noise) not in ((), values.shape):
        raise ValueError(f"y, and noise if it is an array, must have shape ({len(points)},)")
    if model.transform is not None:
        raise ValueError("the tests assume Gaussian errors; transform y first, not in the model")
    inliers = np.zeros(len(points), dtype=bool)
    try:
        inliers[seeds if seeds.size else []] = True
    except IndexError as error:
        raise ValueError(
            f"seeds must be row positions or a mask of {len(points)} rows: {error}"
        ) from None
    if not inliers.any():
        raise ValueError("there are no seeds; give at least one point that is surely an inlier")
    return grow(model, points, values, inliers, admit)
