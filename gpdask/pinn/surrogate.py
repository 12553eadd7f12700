"""Trained networks as NumPy arrays, so that workers and saved models need no PyTorch."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpdask.backend import get_backend
from gpdask.pinn.domain import Domain
from gpdask.pinn.features import Features
from gpdask.pinn.hard import HardConstraint, series
from gpdask.transforms.monotone import Log, Transform


def layers(weights: Any, sizes: Sequence[int]) -> list[tuple[Any, Any]]:
    """Each layer's matrix and bias, as views of the vector of all weights."""
    pairs, at = [], 0
    for rows, columns in itertools.pairwise(sizes):
        end = at + rows * columns
        pairs.append((weights[at:end].reshape(rows, columns), weights[end : end + columns]))
        at = end + columns
    return pairs


def count_weights(sizes: Sequence[int]) -> int:
    """The number of weights and biases in a network with layers of these ``sizes``."""
    return sum((rows + 1) * columns for rows, columns in itertools.pairwise(sizes))


@dataclass(frozen=True)
class Surrogate:
    """One field: ``u = centre + spread · network(x)``, and NaN outside the domain.

    With hard conditions, ``u = lift + spread · distance · network(x)``.
    """

    domain: Domain
    sizes: tuple[int, ...]
    weights: np.ndarray
    centre: float
    spread: float
    #: Whether ``u`` is the logarithm of the field.
    log: bool
    features: Features | None = None
    hard: HardConstraint | None = None
    #: Which of the network's outputs it is.
    output: int = 0

    def __call__(self, points: np.ndarray, device: str = "cpu") -> np.ndarray:
        """``u`` at (m, d) points."""
        backend, x = get_backend(device), self.domain.normalise(points)
        *hidden, last = layers(backend.asarray(self.weights, float), self.sizes)
        out = backend.xp.empty(len(points))
        for part in backend.pieces(len(points), max(self.sizes)):
            h = backend.asarray(self.features.derivative(x[part]) if self.features else x[part])
            for matrix, bias in hidden:
                h = backend.xp.tanh(h @ matrix + bias)
            out[part] = (h @ last[0] + last[1])[:, self.output]
        lift, distance = (
            (series(coefficients, x) for coefficients in self.hard)
            if self.hard
            else (self.centre, 1)
        )
        u = lift + self.spread * distance * backend.to_host(out)
        return np.where(self.domain.contains(points), u, np.nan)


@dataclass(frozen=True)
class Committee:
    """The ensemble's networks for one field.

    ``u`` has the variance ``gain · s² + floor``, where ``s²`` is the variance among the members.
    """

    members: list[Surrogate]
    gain: float = 0.0
    floor: float = 0.0

    def __call__(self, points: np.ndarray, device: str = "cpu") -> np.ndarray:
        """The (2, m) mean and variance of the field itself."""
        u = np.array([member(points, device) for member in self.members])
        moments = u.mean(axis=0), self.gain * u.var(axis=0) + self.floor
        back = Log() if self.members[0].log else Transform()
        return np.array([back.mean(*moments), back.variance(*moments)])
