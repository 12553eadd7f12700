"""Directions, which are kriged as the two components of a unit vector."""

import math

import numpy as np
from scipy import special

from gpdask.transforms.monotone import Transform

_NODES, _WEIGHTS = special.roots_hermitenorm(10)


def nearest_turn(angles: np.ndarray, near: np.ndarray, period: float) -> np.ndarray:
    """The ``angles``, moved by whole periods to within half a period of those ``near``."""
    return np.asarray(angles - period * np.round((angles - near) / period))


class Direction(Transform):
    """From one column of angles to two of scores, along and across their mean direction.

    So the results do not depend on where zero is. Each statistic fills both columns.
    """

    name = "direction"

    def __init__(self, period: float, angles: np.ndarray) -> None:
        self.period, self._radians = period, 2 * math.pi / period
        self._mean = float(np.angle(np.exp(1j * self._radians * angles).sum()))
        #: Results keep to the range of the readings: from 0, or from minus half a period.
        self._lowest = -period / 2 * bool(angles.min() < 0)

    def forward(self, values: np.ndarray) -> np.ndarray:
        turned = self._radians * values[:, 0] - self._mean
        return np.c_[np.cos(turned), np.sin(turned)]

    def wrapped(self, angles: np.ndarray) -> np.ndarray:
        """The same directions in the range of the readings."""
        return np.asarray((angles - self._lowest) % self.period + self._lowest)

    def inverse(self, values: np.ndarray) -> np.ndarray:
        angles = (np.arctan2(values[:, 1], values[:, 0]) + self._mean) / self._radians
        return self.wrapped(angles)[:, None].repeat(2, axis=1)

    def mean(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """The direction of the mean vector."""
        return self.inverse(mean)

    def variance(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """The mean square of the angle between the vector and its mean."""
        along, across = np.sqrt(np.broadcast_to(variance, mean.shape)).T
        length, total = np.hypot(*mean.T), np.zeros(len(mean))
        back = np.exp(-1j * np.arctan2(mean[:, 1], mean[:, 0]))
        for node, weight in zip(_NODES, _WEIGHTS / _WEIGHTS.sum() ** 2):
            errors = (node * along + 1j * _NODES[:, None] * across) * back
            total += weight * (_WEIGHTS @ np.angle(length + errors) ** 2)
        return (total / self._radians**2)[:, None].repeat(2, axis=1)

    def quantile(self, mean: np.ndarray, variance: np.ndarray, level: float) -> np.ndarray:
        """As for a normal distribution about the mean direction, which ends opposite to it."""
        turn = special.ndtri(level) * np.sqrt(self.variance(mean, variance))
        return self.wrapped(self.inverse(mean) + turn.clip(-self.period / 2, self.period / 2))

    def cut(self, thresholds: np.ndarray) -> np.ndarray:
        raise ValueError("no direction is above another; count the draws of sample in a sector")
