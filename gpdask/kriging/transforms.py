"""Monotone maps between the measured values and a Gaussian field.

All methods work on (m, fields) arrays. ``mean`` and ``variance`` are those of the Gaussian field.
"""

from typing import Any

import numpy as np
from scipy import special

from gpdask.inputs.observations import Observations

_NODES = np.linspace(-6, 6, 241)
_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()


class Transform:
    """No change, and the formulas that hold for every monotone map."""

    name: str | None = None

    def forward(self, values: np.ndarray) -> np.ndarray:
        """To the Gaussian field. Values outside the map's range go to ±inf."""
        return values

    def inverse(self, values: np.ndarray) -> np.ndarray:
        """Back to measured values."""
        return values

    def mean(self, mean: np.ndarray, variance: Any) -> np.ndarray:
        """The expected value."""
        return mean

    def variance(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """The variance of the value."""
        return np.broadcast_to(variance, mean.shape)

    def quantile(self, mean: np.ndarray, variance: np.ndarray, level: float) -> np.ndarray:
        """``g⁻¹(μ + σ Φ⁻¹(level))``."""
        return self.inverse(mean + np.sqrt(variance) * special.ndtri(level))

    def exceedance(self, mean: np.ndarray, variance: np.ndarray, threshold: float) -> np.ndarray:
        """``Φ((μ - g(threshold)) / σ)``."""
        excess = mean - self.cut(np.full((1, mean.shape[1]), threshold))
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(variance > 0, special.ndtr(excess / np.sqrt(variance)), excess > 0)

    def cut(self, thresholds: np.ndarray) -> np.ndarray:
        """The Gaussian values above which ``thresholds`` are exceeded."""
        return self.forward(thresholds)

    def crps(self, mean: np.ndarray, variance: np.ndarray, observed: np.ndarray) -> np.ndarray:
        """The continuous ranked probability score, as twice the mean pinball loss."""
        total, std = np.zeros(mean.shape), np.sqrt(variance)
        for node, weight in zip(_NODES, _WEIGHTS):
            error = observed - self.inverse(mean + std * node)
            total += 2 * weight * error * (special.ndtr(node) - (error < 0))
        return total


class Log(Transform):
    """A lognormal field: its mean is ``exp(μ + σ²/2)``."""

    name = "log"

    def forward(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(np.maximum(values, 0)))

    def inverse(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(np.exp(values))

    def mean(self, mean: np.ndarray, variance: Any) -> np.ndarray:
        return np.asarray(np.exp(mean + variance / 2))

    def variance(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return np.asarray(np.expm1(variance) * np.exp(2 * mean + variance))


class NormalScore(Transform):
    """Ranks as normal quantiles, joined by straight lines. Results stay in the data's range."""

    name = "normal_score"

    def __init__(self, values: np.ndarray) -> None:
        self.tables = []
        for column in values.T:
            present = column[~np.isnan(column)]
            knots, counts = np.unique(present if len(present) else [0.0], return_counts=True)
            self.tables.append(
                (knots, special.ndtri((np.cumsum(counts) - counts / 2) / counts.sum()))
            )

    def forward(self, values: np.ndarray) -> np.ndarray:
        scores = [np.interp(v, *table, -np.inf, np.inf) for v, table in zip(values.T, self.tables)]
        return np.where(np.isnan(values), np.nan, np.column_stack(scores))

    def cut(self, thresholds: np.ndarray) -> np.ndarray:
        highest = np.array([knots[-1] for knots, _ in self.tables])
        return np.where(thresholds >= highest, np.inf, self.forward(thresholds))

    def inverse(self, values: np.ndarray) -> np.ndarray:
        tables = self.tables * values.shape[1] if len(self.tables) == 1 else self.tables
        return np.column_stack([np.interp(v, *table[::-1]) for v, table in zip(values.T, tables)])

    def _expect(
        self, mean: np.ndarray, variance: np.ndarray, centre: Any, power: int
    ) -> np.ndarray:
        total, std = np.zeros(mean.shape), np.sqrt(variance)
        for node, weight in zip(_NODES, _WEIGHTS):
            total += weight * (self.inverse(mean + std * node) - centre) ** power
        return total

    def mean(self, mean: np.ndarray, variance: Any) -> np.ndarray:
        median = self.inverse(mean)
        return median + self._expect(mean, variance, median, 1)

    def variance(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return self._expect(mean, variance, self.mean(mean, variance), 2)


def transform_for(name: Any, data: Observations) -> Transform:
    """The transform behind the ``transform`` keyword, set up for the data."""
    if name is None:
        return Transform()
    if name == "log":
        bad = np.flatnonzero((data.values <= 0).any(axis=1))
        if len(bad):
            raise ValueError(
                f'transform="log" needs positive values, but {len(bad)} row(s) are not, such as '
                f"row {data.index[bad[0]]} ({np.nanmin(data.values[bad[0]]):g}); shift or drop "
                'them, or use transform="normal_score"'
            )
        return Log()
    if name in ("normal_score", "normal-score"):
        return NormalScore(data.values)
    raise ValueError(f'transform must be None, "log" or "normal_score", not {name!r}')
