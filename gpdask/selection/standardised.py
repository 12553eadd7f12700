"""A training set's values under a transform, less their trend and at a variance of 1."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpdask.inputs.problem import Problem
from gpdask.kernels.covariance import Covariance
from gpdask.selection.batch import Signal, TrainingBatch
from gpdask.selection.nested import NestedModel
from gpdask.selection.training import TrainingSet
from gpdask.transforms.censoring import Imputation, censoring_intervals, impute
from gpdask.transforms.monotone import Transform
from gpdask.variogram.residuals import detrended


class Standardised(NamedTuple):
    """Arrays have an entry for each row of the training set."""

    #: One for each block. Fields all have the same.
    transforms: Sequence[Transform]
    signal: Signal
    #: ``transformed value = trend + scale * signal``.
    trend: np.ndarray
    scale: np.ndarray
    #: The variance of one reading's error in the signal's unit, as far as it is not being fitted.
    reading_noise: np.ndarray
    #: The degrees of freedom of the repeats, and their pooled variance in the signal's unit.
    repeats: tuple[float, float]
    #: For censored data, the (2, rows) least and greatest signal, and each block's imputation.
    intervals: np.ndarray | None = None
    imputations: tuple[Imputation, ...] = ()


def standardise(
    training: TrainingSet,
    transforms: Sequence[Transform],
    scores: Sequence[np.ndarray] | None = None,
) -> Standardised:
    """Transform each block, and take off its trend by least squares.

    ``scores`` may hold each block's transformed values by site, with censored ones imputed.
    """
    columns, repeats, censored = [], [], False
    for at, (block, transform) in enumerate(zip(training.blocks, transforms)):
        source, transform = block.transformed, transform.of_field(block.field)
        readings = transform.forward(block.readings)
        means = (source.repeats.means(readings) if scores is None else scores[at])[block.sites]
        residuals = detrended(means - (source.trend.mean or 0.0), block.design)
        ends = censoring_intervals(source.repeats, transform, block.readings)
        censored |= ends is not None
        low, high = (means, means) if ends is None else ends[:, block.sites]
        noise, counts = source.problem.noise[block.sites], source.repeats.counts[block.sites]
        columns.append(np.c_[residuals, means - residuals, noise, counts, low, high].T)
        repeats.append(source.repeats.pooled_variance(readings))
    residuals, trend, noise, counts, *bounds = np.hstack(columns)
    scales = np.sqrt([np.mean(residuals[span] ** 2) for span in training.spans])
    if noise.any() and not training.coupled:  # fields share the noise, and so must a scale
        scales[:] = np.sqrt(np.mean(residuals**2))
    scales = np.where(scales > 0, scales, 1.0 if training.coupled else 1e-150)
    scale, (freedom, pooled) = scales[training.owners], np.transpose(repeats)
    pooled = freedom @ (pooled / scales**2) / max(freedom.sum(), 1)
    # Taking a sample mean for the true one shortens the lengths. In one field that is lost in the
    # noise and steadies the fit; over many it adds up.
    many = training.blocks[0].transformed.problem.constant and len(training.blocks) > 2
    signal = Signal(
        residuals / scale, noise / scale**2, 1 / counts, 10.0 if training.coupled else 100.0 * many
    )
    intervals = (np.array(bounds) - trend) / scale if censored else None
    evidence = float(freedom.sum()), max(float(pooled), 1e-8)
    return Standardised(transforms, signal, trend, scale, signal.noise, evidence, intervals)


def depends_on_kernel(training: TrainingSet, data: Standardised) -> bool:
    """Whether `refined` has anything to do."""
    problem = training.blocks[0].transformed.problem
    return data.intervals is not None or problem.design.shape[1] > problem.constant


def refined(
    training: TrainingSet, data: Standardised, model: NestedModel, batch: TrainingBatch
) -> Standardised:
    """Update what depends on the kernel: the scores of censored data, or the trend's slopes."""
    if data.intervals is not None:
        return _imputed(training, data, model)
    if not depends_on_kernel(training, data):
        return data
    if (innovations := batch.krige(model.kernel, model.noise, data.signal)) is None:
        return data
    design = np.vstack([block.design for block in training.blocks])
    root, shift = innovations.variances[:, None] ** -0.5, np.zeros(len(training))
    whitened, errors = batch.errors(innovations, design) * root, (innovations.errors * root)[:, 0]
    for at, span in enumerate(training.spans):
        terms = training.owners[batch.targets] == at
        shift[span] = design[span] @ np.linalg.lstsq(whitened[terms], errors[terms])[0]
    signal = data.signal._replace(values=data.signal.values - shift)
    return data._replace(signal=signal, trend=data.trend + shift * data.scale)


def _imputed(training: TrainingSet, data: Standardised, model: NestedModel) -> Standardised:
    assert data.intervals is not None
    covariance, imputations = Covariance(model.published(), "cpu", model.axes.sphere), []
    noise = data.reading_noise + (model.noise or 0.0) * data.signal.shares
    for span, start in zip(training.spans, data.imputations or [None] * len(training.spans)):
        points, values = training.points[span], data.signal.values[span, None]
        problem = Problem(covariance, points, values, noise[span], values[:, :0], False)
        imputations.append(impute(problem, data.intervals[:, span], start))
    readings, extra = np.hstack([(field.readings, field.noise) for field in imputations])
    signal = Signal(readings, data.reading_noise + extra, data.signal.shares)
    return data._replace(signal=signal, imputations=tuple(imputations))
