"""The trend's coefficients and the kriging weights, as labelled tables."""

import numpy as np
import pandas as pd

from gpdask.posterior.posterior import Posterior
from gpdask.runtime.resources import require_host_memory
from gpdask.transforms.directions import Direction


def coefficients(posterior: Posterior) -> pd.DataFrame:
    """``β = (FᵀK⁻¹F)⁻¹FᵀK⁻¹y`` and the roots of the diagonal of ``(FᵀK⁻¹F)⁻¹``."""
    trend, labels, count = posterior.trend, posterior.data.labels, len(posterior.level)
    names, to_monomials = trend.names(labels), trend.to_monomials()
    estimates, covariances = np.zeros((0, count)), np.zeros((count, 0, 0))
    if names:
        estimates, covariances = posterior.solver.trend()
    estimates = to_monomials @ estimates + 0 * posterior.level
    variances = (
        np.einsum("ai,fij,aj->af", to_monomials, covariances, to_monomials)
        * posterior.scaling.fields
    )
    if trend.mean is not None:
        names = ["constant", *names]
        estimates, variances = (
            np.vstack([np.zeros(count), array]) for array in (estimates, variances)
        )
    estimates[0] += posterior.level
    if posterior.solver.problem.covariance.kernel.unbounded:
        variances[0] = np.inf
    if posterior.back_transform is not None and posterior.transform.chosen and len(names) == 1:
        # Far from the data, the map tends to this mean.
        scaling = posterior.scaling
        gain = 1.0 if scaling.by_place is None else scaling.by_place.gain
        hidden = (posterior.solver.problem.sill + posterior.noise) * scaling.fields * gain
        moments = estimates[None], variances[None] * gain, hidden[None, None]
        estimates, variances = (
            posterior.back_transform.mean(*moments),
            posterior.back_transform.variance(*moments),
        )
    index = pd.Index(names, name="term")
    if isinstance(posterior.transform, Direction):
        components = ["along the mean direction", "across it"]
        index = pd.MultiIndex.from_product([components, names], names=["component", "term"])
    elif labels.fields is not None:
        index = pd.MultiIndex.from_product(
            [labels.fields.values, names], names=[labels.fields.dims[0], "term"]
        )
    std = np.sqrt(variances + 0 * estimates)
    return pd.DataFrame({"estimate": estimates.T.ravel(), "std": std.T.ravel()}, index)


def weights(
    posterior: Posterior, table: np.ndarray, index: pd.Index | None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """``λ`` and ``μ`` with ``Kλ + Fμ = k`` and ``Fᵀλ = f``, a row for each target."""
    data, repeats, trend = posterior.data, posterior.repeats, posterior.trend
    if len(posterior.solver.problem.patterns) > 1:
        raise ValueError("fields with different gaps have different weights; fit one at a time")
    require_host_memory(48 * len(table) * len(data), "these weights", "ask for fewer targets")
    sites, multipliers = np.empty((0, len(repeats.counts))), np.empty((0, len(trend.terms)))
    if len(table):
        sites, multipliers = posterior.solver.weights(posterior.sites(table))
    return (
        pd.DataFrame((sites / repeats.counts)[:, repeats.sites], index, data.index),
        pd.DataFrame(multipliers @ trend.to_monomials().T, index, trend.names(data.labels)),
    )
