"""Multipole sums for several variables: one for each structure, with a column for each variable.

``Σⱼ k(x, xⱼ) B[a, bⱼ] wⱼ`` is ``Σ_b B[a, b]`` times the plain sum over the points of ``b``.
"""

import copy
import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpdask.farfield.multipole import InteractionPlan, Multipole
from gpdask.kernels.base import Sum
from gpdask.kernels.coregional import structures_of
from gpdask.kernels.covariance import Covariance


def by_structure(covariance: Covariance) -> list[Covariance]:
    """The covariance in space of each structure."""
    kernels = (kernel for kernel, _ in structures_of(covariance.kernel))
    return [
        dataclasses.replace(covariance, kernel=structure, greatest=None) for structure in kernels
    ]


class CoupledMultipole:
    """A `Multipole` for co-kriging. The structures share their cubes, and so their order."""

    def __init__(self, covariance: Covariance, points: np.ndarray) -> None:
        self.covariance, self._column = covariance, points.shape[1] - 1
        kernels, self._matrices = zip(*structures_of(covariance.kernel))
        whole = Sum(tuple(k * float(B.max() + 1e-12) for k, B in zip(kernels, self._matrices)))
        cubes = dataclasses.replace(covariance, kernel=whole).search_space(points[:, :-1])
        self._parts = [
            Multipole(structure, points[:, :-1], cubes) for structure in by_structure(covariance)
        ]
        self.order, self.space = self._parts[0].order, covariance.search_space(points)
        self.points, self.accuracy = covariance.on_host().embed(points[self.order]), np.nan
        self._labels = points[self.order, -1].astype(np.int8)

    def with_accuracy(self, accuracy: float, crowded: bool = False) -> "CoupledMultipole":
        """See `Multipole`."""
        other, share = copy.copy(self), len(self._parts) ** -0.5
        other.accuracy, other._parts = (
            accuracy,
            [
                part.with_accuracy(accuracy * share / max(matrix.max(), 1e-6), crowded)
                for part, matrix in zip(self._parts, self._matrices)
            ],
        )
        return other

    def _apart(self, weights: np.ndarray) -> np.ndarray:
        indicator = self._labels[:, None] == np.arange(self._labels.max() + 1)
        return np.asarray((indicator[..., None] * weights[:, None]).reshape(len(weights), -1))

    def leaves(self, part: slice) -> list[Any]:
        """See `Multipole`."""
        return [multipole.leaves(part) for multipole in self._parts]

    def leaf_moments(self, leaves: Sequence[Any], weights: np.ndarray) -> list[Any]:
        """See `Multipole`."""
        apart = self._apart(weights)
        return [part.leaf_moments(cubes, apart) for part, cubes in zip(self._parts, leaves)]

    def moments(self, shares: Sequence[Sequence[Any]]) -> list[Any]:
        """See `Multipole`."""
        return [part.moments(share) for part, share in zip(self._parts, zip(*shares))]

    def plan(self, targets: np.ndarray) -> tuple[np.ndarray, list[InteractionPlan]]:
        """Each target's variable, and `Multipole.plan` for each structure."""
        places = np.delete(targets, self._column, axis=1)
        return targets[:, self._column].astype(int), [
            multipole.plan(places) for multipole in self._parts
        ]

    def sums(
        self,
        plan: tuple[np.ndarray, list[InteractionPlan]],
        weights: np.ndarray,
        moments: Sequence[Any],
        covariance: Covariance | None = None,
    ) -> np.ndarray:
        """See `Multipole`."""
        (labels, plans), apart = plan, self._apart(weights)
        covariances = by_structure(covariance or self.covariance)
        total, count = np.zeros((len(labels), weights.shape[1])), self._labels.max() + 1
        for at, part in enumerate(self._parts):
            sums = part.sums(plans[at], apart, moments[at], covariances[at])
            sums = sums.reshape(len(labels), count, weights.shape[1])
            total += np.einsum("tb,tbc->tc", self._matrices[at][labels, :count], sums)
        return total


def multipole_for(covariance: Covariance, points: np.ndarray) -> Any:
    """A `Multipole`, or a `CoupledMultipole` one for several variables."""
    return (
        CoupledMultipole(covariance, points)
        if covariance.labelled
        else Multipole(covariance, points)
    )
