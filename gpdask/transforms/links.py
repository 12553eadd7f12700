"""Link functions, from the rate or the proportion behind counts to a Gaussian field.

An observed rate may be zero, which no score gives. So `forward` stops at ``least``, and only
serves as a start. `cut` and `inverse` are exact.
"""

import numpy as np
from scipy import special

from gpdask.transforms.monotone import Log, NonLinear, Transform


class LogLink(Log):
    """The rate of Poisson counts is ``exp(z)``."""

    def __init__(self, least: float) -> None:
        self.least = least

    def forward(self, values: np.ndarray) -> np.ndarray:
        return super().forward(np.maximum(values, self.least))

    def cut(self, thresholds: np.ndarray) -> np.ndarray:
        return super().forward(thresholds)


class LogitLink(NonLinear):
    """The chance of a binomial success is ``1 / (1 + exp(-z))``."""

    name = "logit"

    def __init__(self, least: float) -> None:
        self.least = least

    def forward(self, values: np.ndarray) -> np.ndarray:
        return self.cut(values.clip(self.least, 1 - self.least))

    def cut(self, thresholds: np.ndarray) -> np.ndarray:
        return np.asarray(special.logit(thresholds.clip(0, 1)))

    def inverse(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(special.expit(values))


def link_for(likelihood: str, exposure: np.ndarray) -> Transform:
    """The link behind the keyword ``likelihood``. It starts a zero at half a typical count."""
    if likelihood == "poisson":
        return LogLink(0.5 / float(np.median(exposure)))
    return LogitLink(0.5 / (1 + float(np.median(exposure))))
