"""Several fields share a kernel's shape, and each has a variance of its own."""

import numpy as np
from scipy.special import chdtri

from gpdask.selection.batch import Signal
from gpdask.selection.nested import NestedModel
from gpdask.selection.standardised import Standardised
from gpdask.selection.training import FIT_NEIGHBOURS, TrainingSet
from gpdask.spatial.ordering import thinning_levels
from gpdask.variogram.residuals import detrended
from gpdask.vecchia.predecessors import find_predecessors

#: With fewer stations a field cannot tell its variance, and takes the others'.
_LEAST = 4


def varying(values: np.ndarray) -> np.ndarray:
    """Which of the (n, fields) ``values`` are not constant."""
    return np.asarray(np.fmax.reduce(values) > np.fmin.reduce(values))


def training_fields(values: np.ndarray) -> np.ndarray:
    """Pick a few well-measured fields to select the model on, evenly spaced among all."""
    counts = np.isfinite(values).sum(axis=0)
    counts = counts * varying(values) if varying(values).any() else counts
    usable = np.flatnonzero(counts >= counts.max() / 2)
    most = int(np.clip(4000 // len(values), 4, 40))
    return usable[np.unique(np.linspace(0, len(usable) - 1, most).astype(int))]


def _misfits(
    training: TrainingSet, data: Standardised, model: NestedModel, residuals: np.ndarray
) -> np.ndarray:
    """Each field's mean squared standardised innovation, and the number of those: (2, fields)."""
    transformed, layout = training.blocks[0].transformed, training.layout
    problem, places = transformed.problem, layout.even
    misfits, most = np.zeros((2, residuals.shape[1])), max(6000 // len(problem.patterns), 100)
    order = thinning_levels(places)[0]
    for fields, _ in problem.patterns:
        sites = order[~np.isnan(problem.values[order, fields[0]])]
        if len(sites) < _LEAST:
            continue
        rows = np.unique(np.linspace(1, len(sites) - 1, most).astype(int))
        near = find_predecessors(places[sites], rows, FIT_NEIGHBOURS)
        batch, zeros = (
            training.batch(problem.points[sites], sites, rows, near),
            np.zeros(len(sites)),
        )
        shares = 1 / transformed.repeats.counts[sites]
        signal = Signal(zeros, zeros + 1e-9, shares, data.signal.mean_variance)
        if (innovations := batch.krige(model.kernel, model.noise, signal)) is not None:
            errors = batch.errors(innovations, np.nan_to_num(residuals[np.ix_(sites, fields)]))
            misfits[0, fields] = np.mean(np.square(errors) / innovations.variances[:, None], axis=0)
            misfits[1, fields] = len(rows)
    return misfits


def field_variances(training: TrainingSet, data: Standardised, model: NestedModel) -> np.ndarray:
    """For each field, trained on or not, the factor on the model that suits it.

    A constant field has none. Fields that Bartlett's test cannot tell apart share one factor.
    """
    transformed, typical = training.blocks[0].transformed, np.full(1, np.mean(data.scale**2))
    if transformed.data.values.shape[1] == 1:
        return typical
    scores = transformed.repeats.means(data.transforms[0].forward(transformed.data.values))
    residuals = detrended(scores - (transformed.trend.mean or 0.0), transformed.problem.design)
    counts = np.isfinite(scores).sum(axis=0) * 1.0
    if data.model is None:
        factors, counts = _misfits(training, data, model, residuals)
    else:  # censored scores have no errors to measure
        factors = np.nansum(residuals**2, axis=0) / np.maximum(counts, 1)
    estimable = (counts > 0) & (np.isfinite(scores).sum(axis=0) >= _LEAST)
    varies = estimable & varying(scores) & (factors > 0)
    if not varies.any():
        return typical
    pooled = np.average(factors[varies], weights=counts[varies])
    if counts[varies] @ np.log(pooled / factors[varies]) < chdtri(max(varies.sum() - 1, 1), 0.001):
        factors[varies] = pooled
    return np.where(estimable, factors * varies, pooled)
