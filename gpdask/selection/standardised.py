"""A training set's values under a transform, less their trend and at a variance of 1."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpdask.inputs.problem import Problem
from gpdask.kernels.covariance import Covariance
from gpdask.selection.batch import Signal, TrainingBatch
from gpdask.selection.nested import NestedModel
from gpdask.selection.training import TrainingSet
from gpdask.transforms.censoring import censoring_intervals, impute
from gpdask.transforms.monotone import Transform
from gpdask.transforms.observation_models import ObservationModel, ScoreBounds, observation_model
from gpdask.transforms.propagation import Imputation, LocalCavities, marginal_fit, propagate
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
    #: What ties, limits or counts say of the signal, and each block's imputation.
    model: ObservationModel | None = None
    imputations: tuple[Imputation, ...] = ()


#: The sweeps of expectation propagation between two fits of the kernel.
_SWEEPS = 4


def _by_marginal_fit(training: TrainingSet, transform: Transform) -> Standardised:
    """`standardise` for one field of limits or counts, as pseudo-readings."""
    (block,), source = training.blocks, training.blocks[0].transformed
    repeats, readings, known = source.repeats, transform.forward(block.readings), source.trend.mean
    model = observation_model(source.data, repeats, transform, known or 0.0)
    assert model is not None
    model, scores = (
        model.take(block.sites),
        repeats.means(readings)[block.sites, 0] - (known or 0.0),
    )
    state, trend, variance = marginal_fit(model, scores, block.design)
    state, noise = state.shifted(trend, variance**0.5), source.problem.noise[block.sites] / variance
    if source.data.sides is not None:
        readings = np.where(source.data.sides[:, None], np.nan, readings)
    freedom, pooled = repeats.pooled_variance(readings)
    return Standardised(
        [transform],
        Signal(state.readings, noise + state.noise, 1 / repeats.counts[block.sites]),
        trend + (known or 0.0),
        np.full(len(trend), variance**0.5),
        noise,
        (freedom, max(pooled / variance, 1e-8)),
        model.standardised(trend, variance**0.5),
        (state,),
    )


def standardise(
    training: TrainingSet,
    transforms: Sequence[Transform],
    scores: Sequence[np.ndarray] | None = None,
) -> Standardised:
    """Transform each block, and take off its trend by least squares.

    ``scores`` may hold each block's transformed values by site, with censored ones imputed.
    """
    if not training.measured:
        return _by_marginal_fit(training, transforms[0])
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
    ties = ScoreBounds(*bounds).standardised(trend, scale) if censored else None
    evidence = float(freedom.sum()), max(float(pooled), 1e-8)
    return Standardised(transforms, signal, trend, scale, signal.noise, evidence, ties)


def depends_on_kernel(training: TrainingSet, data: Standardised) -> bool:
    """Whether `refined` has anything to do."""
    problem = training.blocks[0].transformed.problem
    return data.model is not None or problem.design.shape[1] > problem.constant


def refined(
    training: TrainingSet, data: Standardised, model: NestedModel, batch: TrainingBatch
) -> Standardised:
    """Update what depends on the kernel: the pseudo-readings, and the trend's slopes."""
    if data.model is not None:
        data = _imputed(training, data, model)
    problem = training.blocks[0].transformed.problem
    if problem.design.shape[1] == problem.constant or (data.model and training.measured):
        return data
    if (innovations := batch.krige(model.kernel, model.noise, data.signal)) is None:
        return data
    design = np.vstack([block.design for block in training.blocks])
    root, shift = innovations.variances[:, None] ** -0.5, np.zeros(len(training))
    whitened, errors = batch.errors(innovations, design) * root, (innovations.errors * root)[:, 0]
    for at, span in enumerate(training.spans):
        terms = training.owners[batch.targets] == at
        shift[span] = design[span] @ np.linalg.lstsq(whitened[terms], errors[terms])[0]
    return data._replace(
        signal=data.signal._replace(values=data.signal.values - shift),
        trend=data.trend + shift * data.scale,
        model=data.model and data.model.standardised(shift),
        imputations=tuple(state.shifted(shift) for state in data.imputations),
    )


def _imputed(training: TrainingSet, data: Standardised, model: NestedModel) -> Standardised:
    assert data.model is not None
    covariance, imputations = Covariance(model.published(), "cpu", model.axes.sphere), []
    noise = data.reading_noise + (model.noise or 0.0) * data.signal.shares
    for span, state in zip(training.spans, data.imputations or [None] * len(training.spans)):
        points, values, told = (
            training.points[span],
            data.signal.values[span, None],
            data.model.take(span),
        )
        problem = Problem(covariance, points, values, noise[span], values[:, :0], False)
        if state is None or training.measured:
            state = impute(problem, told, state)[0]
        elif told.uncertain.any():
            state = propagate(
                problem, told, state, LocalCavities(problem, told.uncertain), _SWEEPS
            )[0]
        imputations.append(state)
    readings, extra = np.hstack([(field.readings, field.noise) for field in imputations])
    signal = Signal(readings, data.reading_noise + extra, data.signal.shares)
    return data._replace(signal=signal, imputations=tuple(imputations))
