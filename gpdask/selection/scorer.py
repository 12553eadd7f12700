"""How well a model predicts the held-out readings of a training set."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from gpdask.kernels import Kernel
from gpdask.selection.calibration import Calibrator, overall_factor
from gpdask.selection.scores import mean_and_standard_error
from gpdask.selection.standardised import Standardised
from gpdask.selection.training import TrainingSet
from gpdask.transforms.monotone import Tabulated, Transform, normal_crps, normal_nodes
from gpdask.transforms.observation_models import Counts, ScoreBounds

_NODES, _WEIGHTS = normal_nodes(4.5, 25)
_INVERSE_DISTANCE_NEIGHBOURS = 12
#: The step, in standard deviations of the scores, over which a transform's slope is taken.
_STEP = 0.05


class HeldOut(NamedTuple):
    """Out-of-fold predictions of single readings, in the unit of the signal."""

    mean: np.ndarray
    variance: np.ndarray
    #: For a censored reading, the root of the expected squared error.
    errors: np.ndarray

    @property
    def squares(self) -> np.ndarray:
        """The squared standardised errors."""
        return np.asarray(self.errors**2 / self.variance)


class Losses(NamedTuple):
    """The squared error and the CRPS of each held-out reading."""

    squares: np.ndarray
    crps: np.ndarray

    @property
    def means(self) -> tuple[float, float]:
        """The RMSE and the CRPS."""
        return math.sqrt(self.squares.mean()), float(self.crps.mean())

    def gains_over(self, rival: "Losses") -> np.ndarray:
        """Each reading's part in the mean of the shares by which RMSE and CRPS are lower."""
        squares, crps = ((b - a) / max((a + b).mean() / 2, 1e-300) for a, b in zip(self, rival))
        return np.asarray((squares / 2 + crps) / 2)


class LogScores(Losses):
    """The negative log probability of each reading, in both entries.

    It is what a limit or a count can tell of a model. A hundredth of it is a per cent in RMSE.
    """

    def gains_over(self, rival: Losses) -> np.ndarray:
        return np.asarray(rival.squares - self.squares)


class Scorer:
    """Predicts about ``count`` rows from the other folds, and scores the predictions."""

    def __init__(self, training: TrainingSet, places: np.ndarray, count: int) -> None:
        self.training, self._places = training, places
        self.batch, self._neighbours = training.validation_batch(places, count)
        #: The held-out rows, with the block and the group of each.
        self.rows = rows = self.batch.targets
        self.owners, self.groups = training.owners[rows], training.groups[rows]

    @cached_property
    def observed(self) -> np.ndarray:
        """One of the readings at each held-out row's site. Coupled variables do not need it."""
        observed = np.empty(len(self.rows))
        for at, (block, span) in enumerate(zip(self.training.blocks, self.training.spans)):
            sites = block.sites[self.rows[self.owners == at] - span.start]
            pick = block.transformed.repeats.draw_readings
            observed[self.owners == at] = pick(block.readings, sites, np.zeros_like(sites))
        return observed

    @cached_property
    def calibrate(self) -> Calibrator:
        """Finds the factors on the variance from errors at these rows."""
        training = self.training
        return Calibrator(training.layout, training.locations[self.rows], training.five_folds)

    def inverse_distance(self) -> np.ndarray:
        """Predict the rows of independent fields by inverse distance, as a baseline."""
        blocks, near = self.training.blocks, self._neighbours[:, :_INVERSE_DISTANCE_NEIGHBOURS]
        means = np.vstack([b.transformed.repeats.means(b.readings)[b.sites] for b in blocks])
        squares = np.square(self._places[near] - self._places[self.rows, None]).sum(axis=2)
        weights = (near >= 0) / np.maximum(squares, 1e-30)
        return np.asarray(np.average(means[near, 0], axis=1, weights=weights))

    def _by_block(
        self, data: Standardised, way: Callable[[Transform], Callable], values: np.ndarray
    ) -> np.ndarray:
        """Send ``values``, with a first axis over the rows, one ``way`` through the transforms."""
        out = np.empty(values.shape)
        for at, (block, transform) in enumerate(zip(self.training.blocks, data.transforms)):
            rows = self.owners == at
            mapped = way(transform.of_field(block.field))(values[rows].reshape(-1, 1))
            out[rows] = mapped.reshape(out[rows].shape)
        return out

    def _true_values(self, data: Standardised) -> np.ndarray:
        """What is scored: one reading, or for coupled variables the value of the site's score."""
        if not self.training.coupled:
            return self.observed
        scores = (data.trend + data.scale * data.signal.values)[self.rows]
        return self._by_block(data, lambda transform: transform.inverse, scores)

    def predict(self, data: Standardised, kernel: Kernel, noise: float | None) -> HeldOut | None:
        """The out-of-fold predictions under a kernel, or None if its matrices fail."""
        signal, rows = data.signal, self.rows
        if (innovations := self.batch.krige(kernel, noise, signal)) is None:
            return None
        mean = signal.values[rows] - innovations.errors[:, 0]
        # The variance of one real reading, not of a site's mean or of an imputed value.
        variance = innovations.variances - signal.noise[rows] + data.reading_noise[rows]
        variance = np.maximum(variance + (noise or 0.0) * (1 - signal.shares[rows]), 1e-12)
        if self.training.coupled:
            return HeldOut(mean, variance, innovations.errors[:, 0])
        scores = self._by_block(data, lambda transform: transform.forward, self.observed)
        errors = (scores - data.trend[rows]) / data.scale[rows] - mean
        if data.model is not None:
            cut = data.model.uncertain[rows]
            expected, left, _ = data.model.take(rows[cut]).tilted(mean[cut], variance[cut])
            errors[cut] = np.sqrt(np.square(expected - mean[cut]) + left)
        return HeldOut(mean, variance, errors)

    def _moments(self, data: Standardised, held: HeldOut, factors: Any) -> tuple[np.ndarray, ...]:
        """The mean and the deviation of the transformed values."""
        scale = data.scale[self.rows]
        return data.trend[self.rows] + scale * held.mean, scale * np.sqrt(held.variance * factors)

    def _values(self, data: Standardised, scores: np.ndarray) -> np.ndarray:
        """What the instrument would report for (rows, nodes) ``scores``."""
        values = self._by_block(data, lambda transform: transform.inverse, scores)
        limited = isinstance(data.model, ScoreBounds) and not self.training.measured
        return values.clip(*self._limits(data)[..., None]) if limited else values

    def expected(self, data: Standardised, held: HeldOut, factors: np.ndarray) -> np.ndarray:
        """The held-out means in the user's units, with the variances times ``factors``."""
        mean, std = self._moments(data, held, factors)
        return np.asarray(self._values(data, mean[:, None] + std[:, None] * _NODES) @ _WEIGHTS)

    def losses(
        self, data: Standardised, held: HeldOut, factors: np.ndarray | None = None
    ) -> Losses:
        """The losses in the user's units, with the variances times ``factors``.

        By default one factor makes the variances fit the errors, unless some are censored.
        """
        observed, uniform = self._true_values(data), factors is None and data.model is None
        factor = overall_factor(held.squares) if uniform else 1.0 if factors is None else factors
        mean, std = self._moments(data, held, factor)
        if self.training.measured and all(t.name is None for t in data.transforms):
            return Losses((observed - mean) ** 2, normal_crps(observed - mean, std))
        values = self._values(data, scores := mean[:, None] + std[:, None] * _NODES)
        if isinstance(data.model, Counts):
            counts, expected = data.model.take(self.rows), values @ _WEIGHTS
            spread = np.square(values - expected[:, None]) @ _WEIGHTS
            spread += counts.rate(scores)[1] @ _WEIGHTS / counts.exposure
            errors = observed - expected
            return Losses(errors**2, normal_crps(errors, np.sqrt(spread)))
        misses = observed[:, None] - values
        pinball = misses * (special.ndtr(_NODES) - (misses < 0))
        return Losses((misses @ _WEIGHTS) ** 2, 2 * pinball @ _WEIGHTS)

    def _limits(self, data: Standardised) -> np.ndarray:
        """The least and the greatest value that each row's instrument could have reported."""
        assert isinstance(data.model, ScoreBounds)
        limits, told = np.empty((2, len(self.rows))), data.model.take(self.rows)
        for limit, side, ends in zip(limits, (-1, 1), (told.low, told.high)):
            censored = np.isinf(ends)
            usual = np.median(self.observed[censored]) if censored.any() else side * np.inf
            beyond = censored | (side * self.observed > side * usual)
            limit[:] = np.where(beyond, self.observed, usual)
        return limits

    def _log_scores(self, data: Standardised, held: HeldOut) -> LogScores:
        scores = (held.squares + np.log(2 * math.pi * held.variance)) / 2
        assert data.model is not None
        told = data.model.take(self.rows[cut := data.model.uncertain[self.rows]])
        scores[cut] = -told.tilted(held.mean[cut], held.variance[cut]).log_mass
        return LogScores(scores, scores)

    def log_scores(self, data: Standardised, held: HeldOut) -> LogScores:
        """Those in the user's units. A curve through ranks pays Akaike's penalty for its knots."""
        assert data.model is not None
        (transform,), step = data.transforms, _STEP * data.scale[self.rows, None]
        scores = transform.forward(self.observed[:, None])
        slopes = (transform.inverse(scores + step) - transform.inverse(scores - step)) / (2 * _STEP)
        slopes[data.model.uncertain[self.rows]] = 1
        found = self._log_scores(data, held).squares
        found += np.log(slopes[:, 0].clip(1e-300))
        if isinstance(transform, Tabulated) and transform.name == "normal_score":
            found += transform.tables[0].shape[1] / len(self.training)
        return LogScores(found, found)

    def gaussian_losses(self, data: Standardised, held: HeldOut) -> Losses:
        """The losses of the transformed values, which tell kernels apart with the least noise."""
        if data.model is not None:
            return (self.losses if self.training.measured else self._log_scores)(data, held)
        std = np.sqrt(held.variance * overall_factor(held.squares))
        return Losses(held.errors**2, normal_crps(held.errors, std))

    def non_stationary_losses(self, data: Standardised, held: HeldOut) -> Losses:
        """`losses` with a variance that follows the place, which is every transform's rival."""
        censored = data.model is not None
        factors = None if censored else self.calibrate(held.variance, held.errors)[0]
        return self.losses(data, held, factors)

    def gain(self, losses: Losses, rival: Losses) -> tuple[float, float]:
        """The share by which ``losses`` are below the rival's, and its standard error.

        Each block counts by its number of rows. Coupled variables have units of their own, so
        there each counts alike. Their rows come twice, and the version that keeps the other
        variables counts as much as the variable is missing where others were measured.
        """
        if not self.training.coupled:
            return mean_and_standard_error(losses.gains_over(rival), self.groups)
        gains, groups, count = [], [], len(self.training.blocks)
        for at in np.unique(self.owners):
            shares = self.of_variable(losses, at).gains_over(self.of_variable(rival, at))
            gains.append(shares * len(self.rows) / (2 * count * len(shares)))
            groups.append(self.groups[self.owners == at][: len(shares)])
        return mean_and_standard_error(np.concatenate(gains), np.concatenate(groups))

    def of_variable(self, losses: Losses, at: int) -> Losses:
        """The losses of one coupled variable, with the two versions of each row blended."""
        measured = len(self.training.blocks[at].sites) / len(np.unique(self.training.locations))
        kept = np.clip(1 - measured, 0.2, 0.9)
        versions = (loss[self.owners == at].reshape(2, -1) for loss in losses)
        return Losses(*(np.array([kept, 1 - kept]) @ loss for loss in versions))
