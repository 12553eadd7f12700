"""Multipole sums for several variables: one for each structure, with a column for each variable.

``Σⱼ k(x, xⱼ) B[a, bⱼ] wⱼ`` is ``Σ_b B[a, b]`` times the plain sum over the points of ``b``.
"""

import copy
import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpdask.farfield.lattice import Boxes, CubeLattice
from gpdask.farfield.multipole import InteractionPlan, Leaves, Multipole
from gpdask.kernels.base import Sum
from gpdask.kernels.coregional import structures_of
from gpdask.kernels.covariance import Covariance
from gpdask.kernels.search_space import SearchSpace


def by_structure(covariance: Covariance) -> list[Covariance]:
    """The covariance in space of each structure."""
    kernels = (kernel for kernel, _ in structures_of(covariance.kernel))
    return [
        dataclasses.replace(covariance, kernel=structure, greatest=None) for structure in kernels
    ]


def cube_space(covariance: Covariance, points: np.ndarray) -> SearchSpace:
    """The coordinates of the cubes, in which a variable's number has no part."""
    if not covariance.labelled:
        return covariance.search_space(points)
    structures = structures_of(covariance.kernel)
    whole = Sum(tuple(kernel * float(B.max() + 1e-12) for kernel, B in structures))
    return dataclasses.replace(covariance, kernel=whole).search_space(points[:, :-1])


class CoupledMultipole:
    """A `Multipole` for co-kriging. The structures share their cubes, and so their order."""

    def __init__(
        self, covariance: Covariance, lattice: CubeLattice, tree: list[Boxes], accuracy: float
    ) -> None:
        self.covariance = covariance
        self._matrices = [matrix for _, matrix in structures_of(covariance.kernel)]
        accuracy /= len(self._matrices) ** 0.5
        self._parts = [
            Multipole(structure, lattice, tree, accuracy / max(matrix.max(), 1e-6))
            for structure, matrix in zip(by_structure(covariance), self._matrices)
        ]

    def cut(self, rows: slice) -> "CoupledMultipole":
        """See `Multipole`."""
        other = copy.copy(self)
        other._parts = [part.cut(rows) for part in self._parts]
        return other

    def held(self, starts: np.ndarray) -> list[np.ndarray]:
        """See `Multipole`. The tables of the structures follow each other."""
        return [rows for part in self._parts for rows in part.held(starts)]

    def wanted(self, plan: tuple[np.ndarray, list[InteractionPlan]]) -> list[np.ndarray]:
        """See `Multipole`."""
        return [runs for part, each in zip(self._parts, plan[1]) for runs in part.wanted(each)]

    def leaves(self, points: np.ndarray) -> tuple[np.ndarray, list[Leaves]]:
        """Whether each point is of each variable, and `Multipole.leaves` for each structure."""
        indicator = points[:, -1:] == np.arange(len(self._matrices[0]))
        return indicator, [part.leaves(points[:, :-1]) for part in self._parts]

    def sources(
        self, leaves: tuple[np.ndarray, list[Leaves]], weights: np.ndarray
    ) -> list[np.ndarray | None]:
        """See `Multipole`."""
        apart = (leaves[0][..., None] * weights[:, None]).reshape(len(weights), -1)
        each = (part.sources(laid_out, apart) for part, laid_out in zip(self._parts, leaves[1]))
        return [table for tables in each for table in tables]

    def plan(self, targets: np.ndarray) -> tuple[np.ndarray, list[InteractionPlan]]:
        """Each target's variable, and `Multipole.plan` for each structure."""
        return targets[:, -1].astype(int), [part.plan(targets[:, :-1]) for part in self._parts]

    def sums(
        self,
        plan: tuple[np.ndarray, list[InteractionPlan]],
        read: Sequence[Any],
        columns: int,
        covariance: Covariance | None = None,
    ) -> np.ndarray:
        """See `Multipole`."""
        (labels, plans), covariances = plan, by_structure(covariance or self.covariance)
        total, count = np.zeros((len(labels), columns)), len(self._matrices[0])
        for at, part in enumerate(self._parts):
            sums = part.sums(plans[at], read[: part.tables], count * columns, covariances[at])
            sums, read = sums.reshape(len(labels), count, columns), read[part.tables :]
            total += np.einsum("tb,tbc->tc", self._matrices[at][labels], sums)
        return total


def multipole_for(
    covariance: Covariance, lattice: CubeLattice, tree: list[Boxes], accuracy: float
) -> Any:
    """A `Multipole`, or a `CoupledMultipole` one for several variables."""
    kind = CoupledMultipole if covariance.labelled else Multipole
    return kind(covariance, lattice, tree, accuracy)
