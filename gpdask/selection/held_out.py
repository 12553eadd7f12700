"""The columns of a cross-validation table for readings whose distribution is not normal."""

import numpy as np
from scipy import special

from gpdask.inputs.observations import Observations
from gpdask.runtime.resources import split
from gpdask.selection.scores import LEVEL
from gpdask.transforms.monotone import Tabulated, Transform
from gpdask.transforms.observation_models import Counts

#: The counts that are drawn for each reading, and the quantiles of the scores behind them.
_DRAWS = 400
_LEVELS = (np.arange(_DRAWS) + 0.5) / _DRAWS
_ENDS = (1 - LEVEL) / 2, (1 + LEVEL) / 2


def _ranks(
    data: Observations, transform: Transform, mean: np.ndarray, variance: np.ndarray
) -> np.ndarray:
    """The probability of a lower reading. A censored one takes a random place among its equals."""
    std, values = np.sqrt(np.maximum(variance, 1e-300)), data.values
    low = high = special.ndtr((transform.forward(values) - mean) / std)
    if data.sides is not None:
        low, high = (
            np.where(data.sides[:, None] < 0, 0, low),
            np.where(data.sides[:, None] > 0, 1, high),
        )
    elif isinstance(transform, Tabulated) and transform.censored:
        low, high = special.ndtr((transform.intervals(values) - mean) / std)
    return np.asarray(low + (high - low) * np.random.default_rng(0).random(values.shape))


def _of_counts(
    counts: Counts, rates: np.ndarray, mean: np.ndarray, variance: np.ndarray
) -> np.ndarray:
    """The four columns from seeded draws of each reading's count, at its own exposure."""
    out, random = np.full((4, len(rates)), np.nan), np.random.default_rng(0)
    predicted = np.flatnonzero(np.isfinite(mean + variance))
    for rows in (predicted[part] for part in split(len(predicted), 2000)):
        scores = mean[rows] + np.sqrt(variance[rows]) * special.ndtri(_LEVELS)[:, None]
        draws = np.sort(counts.take(rows).draw(scores, random), axis=0)
        errors = rates[rows] - draws
        out[:2, rows] = np.quantile(draws, _ENDS, axis=0, method="inverted_cdf")
        out[2, rows] = 2 * np.mean(errors * (_LEVELS[:, None] - (errors < 0)), axis=0)
        out[3, rows] = (errors > 0).mean(0) + (errors == 0).mean(0) * random.random(len(rows))
    return out[..., None]


def distribution_columns(
    data: Observations, transform: Transform, mean: np.ndarray, variance: np.ndarray
) -> dict[str, np.ndarray]:
    """``lower``, ``upper``, ``crps``, ``pit`` and any ``censored``, from the moments of scores."""
    names = "lower", "upper", "crps", "pit"
    if data.exposure is not None:
        columns = (array[:, 0] for array in (data.values, mean, variance))
        return dict(zip(names, _of_counts(Counts.of(data, transform), *columns)))
    sides = {} if data.sides is None else {"censored": data.sides[:, None]}
    ends = (transform.quantile(mean, variance, level) for level in _ENDS)
    crps = transform.crps(mean, variance, data.values, sides.get("censored", 0))
    return dict(zip(names, [*ends, crps, _ranks(data, transform, mean, variance)])) | sides
