"""How well a candidate predicts the held-out readings."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from gpdask.selection.calibration import Calibrator, gain_and_doubt, overall_factor
from gpdask.selection.training import Folded, Held, Study, Trial
from gpdask.transforms.monotone import normal_crps, normal_nodes

_NODES, _WEIGHTS = normal_nodes(4.5, 25)


class Losses(NamedTuple):
    """For each held-out reading."""

    squares: np.ndarray
    crps: np.ndarray

    @property
    def means(self) -> tuple[float, float]:
        """The RMSE and the CRPS."""
        return math.sqrt(self.squares.mean()), float(self.crps.mean())

    def shares_over(self, other: "Losses") -> np.ndarray:
        """Each reading's part in the mean of the shares by which RMSE and CRPS are lower."""
        squares, crps = ((b - a) / max((a + b).mean() / 2, 1e-300) for a, b in zip(self, other))
        return np.asarray((squares / 2 + crps) / 2)

    def gain_over(self, other: "Losses", groups: np.ndarray) -> tuple[float, float]:
        """That mean, and its standard error."""
        return gain_and_doubt(self.shares_over(other), groups)


class Judge:
    """Scores predictions of the ``folded`` rows, each with its variance made to fit its errors."""

    def __init__(self, study: Study, folded: Folded) -> None:
        self.study, self.folded, self.rows = study, folded, folded.terms.targets
        self.groups = study.layout.groups[study.sites[self.rows]]

    @cached_property
    def calibrate(self) -> Calibrator:
        """For errors at these rows."""
        return Calibrator(self.study.layout, self.study.sites[self.rows], self.study.fifths)

    def in_scores(self, trial: Trial, held: Held) -> Losses:
        """The losses of the Gaussian field, which tell kernels apart with the least noise."""
        if trial.intervals is not None:
            return self.in_values(trial, held)
        std = np.sqrt(held.variance * overall_factor(held.errors**2 / held.variance))
        return Losses(held.errors**2, normal_crps(held.errors, std))

    def in_values(self, trial: Trial, held: Held, factors: np.ndarray | None = None) -> Losses:
        """The losses in the user's units, with the variances times ``factors``."""
        variance, observed, scale = held.variance, self.folded.observed, trial.scale[self.rows]
        if factors is not None:
            variance = variance * factors
        elif trial.intervals is None:
            variance = variance * overall_factor(held.errors**2 / variance)
        mean, std = trial.trend[self.rows] + scale * held.mean, scale * np.sqrt(variance)
        if trial.transform.name is None:
            return Losses((observed - mean) ** 2, normal_crps(observed - mean, std))
        scores = mean[:, None] + std[:, None] * _NODES
        misses = observed[:, None] - self.study.by_field(
            trial.transform, self.rows, "inverse", scores
        )
        pinball = misses * (special.ndtr(_NODES) - (misses < 0))
        return Losses((misses @ _WEIGHTS) ** 2, 2 * pinball @ _WEIGHTS)

    def calibrated(self, trial: Trial, held: Held) -> Losses:
        """`in_values`, with a variance that follows the place: the rival of every transform."""
        tied = trial.intervals is not None
        return self.in_values(trial, held, None if tied else self.calibrate(*held[1:])[0])
