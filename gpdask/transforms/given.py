"""The transform that the keywords ask for, and the sample that any is fitted to."""

from typing import Any

import numpy as np
from scipy import special

from gpdask.inputs.observations import Observations
from gpdask.transforms.directions import Direction
from gpdask.transforms.links import link_for
from gpdask.transforms.monotone import Log, Tabulated, Transform, rank_table
from gpdask.transforms.observation_models import ScoreBounds
from gpdask.transforms.propagation import marginal_fit


def completed(data: Observations) -> np.ndarray:
    """(readings, fields) values for a histogram, in which censored ones spread beyond their limits.

    They take the quantiles there of a lognormal distribution, or a normal one if a value is not
    positive, that is fitted to all the readings. So they do not stand for their own rows.
    """
    if data.sides is None:
        return data.values
    values, sides, positive = data.values[:, 0], data.sides, data.values.min() > 0
    scores = np.log(values) if positive else values.copy()
    fit = marginal_fit(ScoreBounds.beyond(scores, sides), scores, np.ones((len(scores), 1)), 60)
    mean, std = fit[1][0], np.sqrt(fit[2])
    for side in (-1, 1):
        rows = np.flatnonzero(sides == side)
        rows = rows[np.argsort(scores[rows])]
        # Shares that cover (0, 1) evenly among the readings of each limit, however many there are.
        shares = (np.arange(1, len(rows) + 1) * (np.sqrt(5) - 1) / 2) % 1
        tail = special.log_ndtr(side * (mean - scores[rows]) / std)
        scores[rows] = mean - side * std * special.ndtri_exp(tail + np.log(shares))
    filled = np.where(sides, np.exp(scores) if positive else scores, values)
    outer = values[(values < filled.min()) | (values > filled.max())]  # each limit needs a score
    return np.r_[filled, np.unique(outer)][:, None]


def _not_positive(data: Observations) -> tuple[int, str]:
    """How many rows have a value of zero or less, and the first in words."""
    if not len(bad := np.flatnonzero((data.values <= 0).any(axis=1))):
        return 0, ""
    return len(bad), f"row {data.index[bad[0]]} ({np.nanmin(data.values[bad[0]]):g})"


def transform_for(
    name: Any, data: Observations, likelihood: str = "gaussian", period: float | None = None
) -> Transform:
    """The transform behind the keywords ``transform``, ``likelihood`` and ``period``."""
    if data.exposure is not None:
        return link_for(likelihood, data.exposure)
    if period is not None:
        return Direction(period, data.values)
    if name in (None, "none"):
        return Transform()
    if name == "log":
        if (data.values <= 0).any():
            counts, examples = zip(*data.each(_not_positive))
            raise ValueError(
                f'transform="log" needs positive values, but {sum(counts)} row(s) are not, such as '
                f"{next(filter(None, examples))}; shift or drop them, or use "
                'transform="normal_score"'
            )
        return Log()
    if name in ("normal_score", "normal-score"):
        ranks = Tabulated("normal_score", [rank_table(column) for column in completed(data).T])
        return ranks if data.sides is None else ranks.without_ties()
    raise ValueError(f'transform must be None, "none", "log" or "normal_score", not {name!r}')
