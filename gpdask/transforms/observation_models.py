"""What a reading says of the Gaussian field at its place, if it does not simply measure it.

Expectation propagation needs only the moments of a normal distribution times a reading's
likelihood, which is called the tilted distribution.
"""

import dataclasses
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import special

from gpdask.inputs.observations import Observations, pooled_limits
from gpdask.inputs.repeats import Repeats
from gpdask.transforms.links import LogitLink
from gpdask.transforms.monotone import Transform

_NODES, _WEIGHTS = special.roots_hermitenorm(17)


class Tilted(NamedTuple):
    """The moments of the field given a reading, and the log probability of that reading."""

    mean: np.ndarray
    variance: np.ndarray
    log_mass: np.ndarray


def truncated(mean: np.ndarray, variance: np.ndarray, low: np.ndarray, high: np.ndarray) -> Tilted:
    """A normal distribution that is cut to an interval."""
    std = np.sqrt(variance)
    a, b = ((np.clip(end, mean - 1e3 * std, mean + 1e3 * std) - mean) / std for end in (low, high))
    side = np.where(a + b > 0, -1.0, 1.0)  # the lower tail keeps its digits
    a, b = np.minimum(side * a, side * b), np.maximum(side * a, side * b)
    a = np.minimum(a, b - 1e-3)
    mass = special.log_ndtr(b) + np.log(-np.expm1(special.log_ndtr(a) - special.log_ndtr(b)))
    left, right = (np.exp(-end * end / 2 - mass) / math.sqrt(2 * math.pi) for end in (a, b))
    shift = left - right
    narrowed = np.clip(1 + a * left - b * right - shift**2, 1e-6, 1)
    return Tilted(np.clip(mean + side * std * shift, low, high), variance * narrowed, mass)


@dataclass(frozen=True)
class ObservationModel(ABC):
    """The likelihood of each site's reading. Its arrays have an entry for each site."""

    @property
    @abstractmethod
    def uncertain(self) -> np.ndarray:
        """True where the reading does not give the score itself."""

    @abstractmethod
    def tilted(self, mean: np.ndarray, variance: np.ndarray) -> Tilted:
        """For a normal distribution at each site. All sites must be `uncertain`."""

    @abstractmethod
    def standardised(self, offset: Any, scale: Any = 1.0) -> Self:
        """The same model for ``(score - offset) / scale``."""

    def start(self, scores: np.ndarray) -> np.ndarray:
        """A first guess of the scores, with those that are known put right."""
        return scores

    def take(self, rows: Any) -> Self:
        """The model of some sites."""
        arrays = {n: a[rows] for n, a in vars(self).items() if isinstance(a, np.ndarray)}
        return dataclasses.replace(self, **arrays)


@dataclass(frozen=True)
class ScoreBounds(ObservationModel):
    """Each score lies between two bounds, which are equal if it was measured."""

    low: np.ndarray
    high: np.ndarray

    @property
    def uncertain(self) -> np.ndarray:
        return np.asarray(self.low < self.high)

    def tilted(self, mean: np.ndarray, variance: np.ndarray) -> Tilted:
        return truncated(mean, variance, self.low, self.high)

    def start(self, scores: np.ndarray) -> np.ndarray:
        return np.where(self.uncertain, scores, self.low)

    def standardised(self, offset: Any, scale: Any = 1.0) -> "ScoreBounds":
        return ScoreBounds((self.low - offset) / scale, (self.high - offset) / scale)

    @classmethod
    def beyond(cls, scores: np.ndarray, sides: np.ndarray) -> "ScoreBounds":
        """Scores that are upper bounds where ``sides`` is -1, and lower ones where it is 1."""
        return cls(np.where(sides < 0, -np.inf, scores), np.where(sides > 0, np.inf, scores))


@dataclass(frozen=True)
class Counts(ObservationModel):
    """Poisson counts of mean ``exposure exp(z)``, or successes in ``exposure`` trials.

    ``z = offset + scale * score``.
    """

    counts: np.ndarray
    exposure: np.ndarray
    binomial: bool
    offset: np.ndarray
    scale: np.ndarray

    @classmethod
    def of(cls, data: Observations, link: Transform) -> "Counts":
        """Those behind the rates in ``data``."""
        assert data.exposure is not None
        counts, ones = np.round(data.values[:, 0] * data.exposure), np.ones(len(data))
        binomial = isinstance(link, LogitLink)
        # A class with no event would have a coefficient of minus infinity, and an infinite error.
        # Jeffreys' prior gives it half an event.
        for _, rows in data.rows_by_class():
            half = 0.5 * data.exposure[rows] / (data.exposure[rows].sum() + binomial)
            if not counts[rows].any():
                counts[rows] = half
            elif binomial and (counts == data.exposure)[rows].all():
                counts[rows] -= half
        return cls(counts, data.exposure, binomial, 0 * ones, ones)

    @property
    def uncertain(self) -> np.ndarray:
        return np.ones(len(self.counts), dtype=bool)

    def standardised(self, offset: Any, scale: Any = 1.0) -> "Counts":
        offset = self.offset + self.scale * offset
        return dataclasses.replace(self, offset=offset, scale=self.scale * scale)

    def rate(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance of the count in one unit of exposure."""
        if self.binomial:
            return (chance := special.expit(z)), chance * special.expit(-z)
        return (rate := np.exp(np.minimum(z, 300))), rate

    def _mode(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The peak of the tilted distribution of ``z``, and the curvature of its logarithm."""
        counts, exposure = self.counts, self.exposure
        z = np.log((counts + 0.5) / (exposure - counts + 0.5 if self.binomial else exposure))
        for _ in range(60):
            rate, spread = self.rate(z)
            curvature = exposure * spread + 1 / variance
            step = (counts - exposure * rate - (z - mean) / variance) / curvature
            z = z + step.clip(-2, 2)
            if not (step * step * curvature > 1e-4).any():
                break
        return z, curvature

    def tilted(self, mean: np.ndarray, variance: np.ndarray) -> Tilted:
        """By Gauss-Hermite quadrature about the mode."""
        mean, variance = self.offset + self.scale * mean, self.scale**2 * variance
        mode, curvature = self._mode(mean, variance)
        z = mode + _NODES[:, None] * (width := curvature**-0.5)
        cumulant = np.logaddexp(0, z) if self.binomial else self.rate(z)[0]
        logs = self.counts * z - self.exposure * cumulant - (z - mean) ** 2 / (2 * variance)
        logs += (_NODES**2 / 2 + np.log(_WEIGHTS))[:, None]
        weights = np.exp(logs - (top := logs.max(axis=0)))
        total = weights.sum(axis=0)
        shift, square = _NODES @ weights / total, _NODES**2 @ weights / total
        mass = top + np.log(total * width / np.sqrt(2 * math.pi * variance)) + self._constant()
        mean = (mode + width * shift - self.offset) / self.scale
        return Tilted(mean, (square - shift**2) * (width / self.scale) ** 2, mass)

    def _constant(self) -> np.ndarray:
        counts, exposure = self.counts, self.exposure
        if self.binomial:
            return np.asarray(
                -np.log1p(exposure) - special.betaln(exposure - counts + 1, counts + 1)
            )
        return np.asarray(counts * np.log(exposure) - special.gammaln(counts + 1))

    def draw(self, scores: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """A count for each of the (draws, sites) ``scores``, divided by the exposure."""
        rates = self.rate(self.offset + self.scale * scores)[0]
        if self.binomial:
            return random.binomial(self.exposure.round().astype(np.int64), rates) / self.exposure
        return np.asarray(random.poisson(np.minimum(rates * self.exposure, 1e15)) / self.exposure)


def observation_model(
    data: Observations, repeats: Repeats, transform: Transform, level: Any = 0.0
) -> ObservationModel | None:
    """The model of the sites' scores less ``level``, if readings are censored or counted."""
    if data.exposure is not None:
        return Counts.of(data, transform).standardised(level)
    if data.sides is None:
        return None
    values, sides = pooled_limits(data.values, data.sides, repeats.sites)
    return ScoreBounds.beyond(repeats.means(transform.forward(values))[:, 0] - level, sides)
