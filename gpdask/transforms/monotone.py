"""Monotone maps (anamorphoses) between the measured values and the scores of a Gaussian field.

All methods work on (m, fields) arrays. ``mean`` and ``variance`` are those of the Gaussian field.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special


def normal_nodes(reach: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Even nodes within ``±reach``, and weights that average over a standard normal."""
    nodes = np.linspace(-reach, reach, count)
    return nodes, np.exp(-(nodes**2) / 2) / np.exp(-(nodes**2) / 2).sum()


_NODES, _WEIGHTS = normal_nodes(6, 241)


def normal_crps(errors: Any, std: Any) -> Any:
    """``σ (z (2Φ(z) - 1) + 2φ(z) - 1/√π)``, with ``z = error / σ``."""
    z = np.clip(errors / np.maximum(std, 1e-150), -40, 40)
    bell = (np.sqrt(2) * np.exp(-z * z / 2) - 1) / np.sqrt(np.pi)
    return errors * (2 * special.ndtr(z) - 1) + std * bell


class Transform:
    """The identity, and the base with the formulas that hold for every monotone map."""

    name: str | None = None
    #: Whether some values are so common that they stand for an interval of the Gaussian field.
    censored = False
    #: Whether model selection chose it, and not the user.
    chosen = False

    def of_field(self, field: int) -> "Transform":
        """The map of one field."""
        return self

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
            sure = np.heaviside(excess, 0)  # which keeps a NaN
            return np.where(variance > 0, special.ndtr(excess / np.sqrt(variance)), sure)

    def cut(self, thresholds: np.ndarray) -> np.ndarray:
        """The Gaussian values above which ``thresholds`` are exceeded."""
        return self.forward(thresholds)

    def crps(
        self, mean: np.ndarray, variance: np.ndarray, observed: np.ndarray, sides: Any = 0
    ) -> np.ndarray:
        """The continuous ranked probability score, as twice the mean pinball loss.

        Where ``sides`` is -1 or 1, any value below or above the observed limit is right.
        """
        total, std = np.zeros(mean.shape), np.sqrt(variance)
        for node, weight in zip(_NODES, _WEIGHTS):
            error = observed - self.inverse(mean + std * node)
            error = np.where(sides * error < 0, 0, error)
            total += 2 * weight * error * (special.ndtr(node) - (error < 0))
        return total


class Floored(Transform):
    """No change, but the mean, the quantiles and the draws stop at zero.

    For a field that cannot be negative, that brings every prediction nearer to the truth.
    """

    chosen = True

    def mean(self, mean: np.ndarray, variance: Any) -> np.ndarray:
        return np.asarray(np.maximum(mean, 0))

    def inverse(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(np.maximum(values, 0))

    def cut(self, thresholds: np.ndarray) -> np.ndarray:
        return np.where(thresholds < 0, -np.inf, thresholds)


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


class NonLinear(Transform):
    """A map whose moments have no closed form, and are found by quadrature."""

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


class Tabulated(NonLinear):
    """For each field, knots of (value, score) joined by straight lines.

    Beyond the knots the value stays at the last one. A value that stands for an interval of
    scores has three knots: the interval's ends, and between them the score that it starts with.
    """

    def __init__(self, name: str, tables: Sequence[np.ndarray], chosen: bool = False) -> None:
        self.name, self.tables, self.chosen = name, list(tables), chosen
        self.censored = any((np.diff(knots) == 0).sum() > 1 for knots, _ in self.tables)

    def of_field(self, field: int) -> "Tabulated":
        return Tabulated(str(self.name), [self.tables[field]], self.chosen)

    def without_ties(self) -> "Tabulated":
        """The same, but a common value stands for its middle score alone."""
        tables = []
        for table in self.tables:
            _, first, counts = np.unique(table[0], return_index=True, return_counts=True)
            tables.append(table[:, first + counts // 2])
        return Tabulated(str(self.name), tables, self.chosen)

    def _scores(self, values: np.ndarray, place: float) -> np.ndarray:
        """``place`` picks among the knots of a tie: 0 is its first, and 1 its last."""
        out = np.empty(values.shape)
        for result, field, (knots, scores) in zip(out.T, values.T, self.tables):
            first, past = (np.searchsorted(knots, field, side) for side in ("left", "right"))
            at = (first + place * (past - 1 - first)).astype(int).clip(0, len(knots) - 1)
            between = np.interp(field, knots, scores, -np.inf, np.inf)
            result[:] = np.where(past > first, scores[at], between)
        return np.where(np.isnan(values), np.nan, out)

    def forward(self, values: np.ndarray) -> np.ndarray:
        return self._scores(values, 0.5)

    def intervals(self, values: np.ndarray) -> np.ndarray:
        """The least and the greatest score that give each value, along a new first axis."""
        ends = np.array([self._scores(values, place) for place in (0, 1)])
        lowest, highest = np.array([knots[[0, -1]] for knots, _ in self.tables]).T
        wide = (ends[0] < ends[1]) & (lowest < highest)
        ends[0][wide & (values == lowest)], ends[1][wide & (values == highest)] = -np.inf, np.inf
        return ends

    def cut(self, thresholds: np.ndarray) -> np.ndarray:
        highest = np.array([knots[-1] for knots, _ in self.tables])
        return np.where(thresholds >= highest, np.inf, self._scores(thresholds, 1))

    def inverse(self, values: np.ndarray) -> np.ndarray:
        if len(self.tables) == 1:
            return np.asarray(np.interp(values, *self.tables[0][::-1]))
        out = np.empty(values.shape)
        for field, (knots, scores) in enumerate(self.tables):
            out[..., field] = np.interp(values[..., field], scores, knots)
        return out


def is_common(counts: np.ndarray, total: Any) -> np.ndarray:
    """Whether a value that occurs so often among ``total`` is a mass of probability."""
    return np.asarray(counts >= np.maximum(total / 20, 5))


def rank_table(values: np.ndarray) -> np.ndarray:
    """Ranks as normal quantiles: the knots of `Tabulated` for one field.

    Ties from rounding keep their middle rank. One that holds a twentieth of the data, such as
    zero or a detection limit, is a mass of probability and takes its whole interval.
    """
    present = values[~np.isnan(values)]
    knots, counts = np.unique(present if len(present) else [0.0], return_counts=True)
    total, above = counts.sum(), np.cumsum(counts)
    common = is_common(counts, total) & (len(knots) > 1)
    ends = np.clip(np.r_[(above - counts)[common], above[common]], 0.25, total - 0.25)
    ranks, knots = np.r_[above - counts / 2, ends], np.r_[knots, knots[common], knots[common]]
    return np.array([knots, special.ndtri(ranks / total)])[:, np.lexsort([ranks, knots])]
