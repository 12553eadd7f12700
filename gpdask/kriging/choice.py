"""What a fit starts from, and what it settles."""

from typing import Any, NamedTuple

import numpy as np

from gpdask.inputs.observations import Observations
from gpdask.inputs.trend import Trend
from gpdask.kernels import Kernel
from gpdask.kriging.repeats import Repeats
from gpdask.kriging.solvers.base import Problem
from gpdask.kriging.spread import EVEN, Spread
from gpdask.kriging.transforms import Transform


class Survey(NamedTuple):
    """The observations, posed under a transform."""

    #: A row for each reading.
    data: Observations
    repeats: Repeats
    trend: Trend
    transform: Transform
    #: What was taken off each transformed field. NaN for a field with no data.
    level: np.ndarray
    #: A row for each site.
    problem: Problem


class Account(NamedTuple):
    """How the automatic fit came to its choice."""

    #: In words.
    held_out: str
    #: Whether that is more than single observations.
    grouped: bool
    #: Each site's fold, as `Roughness` numbers them.
    folds: np.ndarray
    #: The name, RMSE, CRPS and verdict of each candidate.
    candidates: list[tuple[Any, ...]]
    #: The validated RMSE of the choice, and that of inverse distance.
    rmse: float
    inverse_distance: float


class Choice(NamedTuple):
    """The model, whoever chose it."""

    transform: Transform
    kernel: Kernel
    #: The fitted variance of one reading's error, in transformed values.
    noise: float = 0.0
    spread: Spread = EVEN
    account: Account | None = None
