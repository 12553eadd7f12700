"""The pixels or stations of a stack, and the increments between neighbouring ones."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

from gpdask.inputs.observations import Observations
from gpdask.kernels.geometry import Sphere
from gpdask.spatial.neighbours import build_tree, query
from gpdask.spatial.ordering import thinning_levels


class Slices(NamedTuple):
    """Some slices of a stack, in the order of time. Tables are (slices, places)."""

    #: Their positions in the stack, and their times in days.
    positions: np.ndarray
    times: np.ndarray
    #: The readings less any background, with NaN in the gaps.
    values: np.ndarray
    #: (slices, places, covariates), for those that change in time.
    covariates: np.ndarray

    def take(self, rows: np.ndarray | slice) -> "Slices":
        """Some of them."""
        return Slices(*(array[rows] for array in self))

    def between(self, start: int, stop: int) -> slice:
        """The rows of those whose position is in that range."""
        return slice(*np.searchsorted(self.positions, [start, stop]).tolist())


@dataclass(frozen=True)
class Places:
    """Where a stack can have readings."""

    #: A row for each place, with its noise and its fixed covariates. The values mean nothing.
    data: Observations

    def __len__(self) -> int:
        return len(self.data)

    def __sizeof__(self) -> int:
        return 2 * self.data.__sizeof__()

    @property
    def table(self) -> np.ndarray:
        """The places as targets: their coordinates, then their covariates."""
        return np.hstack([self.data.points, self.data.covariates])

    def readings(self, values: np.ndarray, noise: np.ndarray | float = 0.0) -> Observations:
        """The observations of (slices, places) ``values``, a field for each slice."""
        data = dataclasses.replace(self.data, values=values.T, noise=self.data.noise + noise)
        data = data.take(np.flatnonzero(~np.isnan(values).all(axis=0)))
        return dataclasses.replace(data, values=data.values.astype(float))

    @cached_property
    def embedded(self) -> np.ndarray:
        """Coordinates in which distances are straight."""
        points = self.data.points
        return Sphere.around(points).embed(points) if self.data.labels.frame.geographic else points

    @cached_property
    def levels(self) -> np.ndarray:
        """The coarsest of nested thinnings that each place belongs to, counted from 0."""
        order, levels, _ = thinning_levels(self.embedded)
        return np.asarray(levels, dtype=np.int16)[np.argsort(order)]

    @cached_property
    def edges(self) -> np.ndarray:
        """The (2, edges) pairs that join each place to its four nearest."""
        near = query(build_tree(self.embedded), self.embedded, min(5, len(self)))[1]
        here = np.arange(len(self))[:, None]
        keys = (np.minimum(here, near) * len(self) + np.maximum(here, near))[near != here]
        return np.array(np.divmod(np.unique(keys), len(self)), dtype=np.int32)

    def increments(self, values: np.ndarray, edges: slice = slice(None)) -> np.ndarray:
        """The differences of ``values`` along some edges, which take the last axis."""
        first, second = self.edges[:, edges]
        return np.asarray(values.take(second, axis=-1) - values.take(first, axis=-1))

    def drift(self, values: np.ndarray) -> np.ndarray:
        """What the covariates explain of each slice, by a regression of the increments."""
        covariates, explained = self.data.covariates.T, np.zeros(values.shape)
        some = slice(None, None, self.edges.shape[1] // 50_000 + 1)
        for row, out in zip(values, explained) if len(covariates) else ():
            known = ~np.isnan(steps := self.increments(row, some))
            slopes = np.linalg.lstsq(self.increments(covariates, some).T[known], steps[known])[0]
            out += slopes @ (covariates - covariates.mean(axis=1, keepdims=True))
        return explained

    def at_ends(self, weights: np.ndarray) -> np.ndarray:
        """For each place, the sum of the ``weights`` of its edges."""
        return np.bincount(self.edges.ravel(), np.tile(weights, 2), len(self))

    def integrate(
        self,
        levels: np.ndarray,
        level_weights: np.ndarray,
        increments: np.ndarray,
        weights: np.ndarray,
    ) -> np.ndarray:
        """The (fields, places) ``x`` that minimise ``Σ w (Δx - increments)² + Σ v (x - levels)²``.

        Levels that come from different slices jump at the outline of every gap. An increment has
        both its ends from one slice, so it does not.
        """
        (first, second), size = self.edges, len(self)
        diagonal = self.at_ends(weights) + level_weights + 1e-12
        upper = sparse.csr_array((-weights, (first, second)), shape=(size, size))
        matrix = (upper + upper.T + sparse.diags_array(diagonal)).tocsr()
        jacobi, solved = sparse.diags_array(1 / diagonal), levels.astype(float)
        # The first steps remove the jumps. What later ones would remove is smooth, and is kriged.
        steps = int(np.clip(1e7 / size, 40, 400))
        for field, wanted in zip(solved, increments):
            pull = weights * (wanted - self.increments(field))
            misfit = np.bincount(second, pull, size) - np.bincount(first, pull, size)
            field += cg(matrix, misfit, rtol=1e-4, maxiter=steps, M=jacobi)[0]
        return solved


def level_weight(increments: float, levels: float) -> float:
    """The weight of a level against an increment, from the variance that each has about its mean.

    The errors of neighbouring levels are alike, so a level counts for less than its variance says.
    """
    share = np.clip(increments / max(2 * levels, 1e-300), 1e-3, 0.98)
    return float(share**1.5 / (1 - share))
