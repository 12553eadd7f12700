"""Gaussian anamorphoses that the automatic fit may try: when each applies, and its curve.

Each is tabulated, with scores of the same mean and variance as the values. So a kernel on the
scores is in the user's units, and serves the plain values too. Past the data a curve goes on
straight, which keeps the mean finite where the variance is large.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpdask.transforms.monotone import Tabulated, is_common, rank_table
from gpdask.transforms.observation_models import truncated


class Histogram(NamedTuple):
    """What the choice of transforms depends on, pooled over the fields."""

    lowest: float
    skewness: float
    kurtosis: float
    #: Whether the least or the greatest value is common.
    censored: bool

    @classmethod
    def of(cls, values: np.ndarray) -> "Histogram":
        """Summarise (n, fields) values, none of the fields constant."""
        z = (values - np.nanmean(values, axis=0)) / np.nanstd(values, axis=0)
        ends = (values == np.nanmin(values, axis=0), values == np.nanmax(values, axis=0))
        most = np.maximum(*(end.sum(axis=0) for end in ends))
        censored = np.mean(is_common(most, np.isfinite(values).sum(axis=0))) >= 0.2
        squares = z * z
        skewness, kurtosis = np.nanmean(squares * z), np.nanmean(squares * squares) - 3
        return cls(float(np.nanmin(values)), float(skewness), float(kurtosis), bool(censored))


def _log(y: np.ndarray, count: int) -> np.ndarray:
    scores = np.linspace(np.log(y.min()) - 1, np.log(y.max()), count)
    return np.array([np.exp(scores), scores])


def _root(y: np.ndarray, count: int) -> np.ndarray:
    scores = np.linspace(0, np.sqrt(y.max()), count)
    return np.array([scores**2, scores])


def _asinh(y: np.ndarray, count: int) -> np.ndarray:
    centre = np.median(y)
    width = 2 * np.median(abs(y - centre)) or y.std()
    low, high = np.arcsinh((np.array([y.min(), y.max()]) - centre) / width)
    scores = np.linspace(low, high, count)
    return np.array([centre + width * np.sinh(scores), scores])


def _ranks(y: np.ndarray, count: int) -> np.ndarray:
    """Normal scores through a few knots, since every kink would roughen the field."""
    table = rank_table(y)
    flat = np.diff(table[0]) == 0
    keep = np.r_[flat, False] | np.r_[False, flat]
    levels = np.linspace(table[1, 0], table[1, -1], int(np.clip(2 * np.log2(len(y)), 6, 24)))
    keep[np.searchsorted(table[1], levels).clip(0, len(keep) - 1)] = True
    for middle in np.flatnonzero(flat[:-1] & flat[1:]) + 1:  # the mean score, not the median
        low = table[1, middle - 1] if middle > 1 else -np.inf
        high = table[1, middle + 1] if middle < len(flat) - 1 else np.inf
        mean = truncated(np.zeros(1), np.ones(1), np.array(low), np.array(high))[0][0]
        table[1, middle] = np.clip(mean, table[1, middle - 1] + 1e-6, table[1, middle + 1] - 1e-6)
    return table[:, keep]


class Anamorphosis(NamedTuple):
    """An entry of `ANAMORPHOSES`."""

    name: str
    applies: Callable[[Histogram], bool]
    #: (values, scores) at about so many knots, for one field's readings.
    curve: Callable[[np.ndarray, int], np.ndarray]
    #: The share by which it must lower the errors. Under a stronger transform the mean depends
    #: more on the variance, which is only estimated, so a close comparison goes to the milder.
    margin: float = 0.01


ANAMORPHOSES = (
    Anamorphosis("log", lambda h: h.lowest > 0 and h.skewness > 0.5 and not h.censored, _log),
    Anamorphosis(
        "square root", lambda h: h.lowest >= 0 and h.skewness > 0.5 and not h.censored, _root, 0.004
    ),
    Anamorphosis("asinh", lambda h: h.kurtosis > 2 and not h.censored, _asinh),
    Anamorphosis(
        "normal_score", lambda h: h.censored or abs(h.skewness) > 1 or h.kurtosis < -1.1, _ranks
    ),
)


def _table(anamorphosis: Anamorphosis, y: np.ndarray, count: int, floored: bool) -> np.ndarray:
    if not len(y) or not np.ptp(y):
        return np.array([y[:1] if len(y) else [0.0]] * 2)
    knots, scores = anamorphosis.curve(y, count)
    raw = Tabulated("", [np.array([knots, scores])]).forward(y.clip(knots[0], knots[-1])[:, None])
    scores = (scores - raw.mean()) * (y.std() / raw.std()) + y.mean()
    ends = []
    for outer, inner, side in ((0, 1, -1), (-1, -2, 1)):
        slope = (knots[outer] - knots[inner]) / (scores[outer] - scores[inner])
        run = 1e3 * y.std() * (slope > 0)
        if floored and side < 0 < slope:
            run = min(run, knots[0] / slope)
        end = knots[outer] + side * run * slope, scores[outer] + side * run
        ends.append(
            np.array([[max(end[0], 0) if floored else end[0]], [end[1]]])[:, : int(run > 0)]
        )
    return np.hstack([ends[0], [knots, scores], ends[1]])


def tabulate(anamorphosis: Anamorphosis, values: np.ndarray) -> Tabulated:
    """Fit the curve to each field of (n, fields) values. Data that are never negative stay so."""
    count, floored = 1025 if values.shape[1] <= 16 else 129, bool(np.nanmin(values) >= 0)
    tables = [_table(anamorphosis, y[~np.isnan(y)], count, floored) for y in values.T]
    return Tabulated(anamorphosis.name, tables, chosen=True)
