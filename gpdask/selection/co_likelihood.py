"""The matrices of a coregionalisation, and its lengths, by Vecchia's likelihood.

A matrix is ``A Aᵀ``. Each row of ``A`` is a standard deviation times a unit vector, so whatever
the optimiser tries is positive definite.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from gpdask.kernels import Kernel
from gpdask.kernels.base import Leaf
from gpdask.kernels.coregional import Structure
from gpdask.kernels.covariance import Covariance
from gpdask.kernels.stationary import Stationary
from gpdask.selection.terms import LEAST_WHITE, Systems

#: The variance of what a trend may have left of a variable's mean.
_DOUBT = 10.0
#: Weak priors: the widths for the logarithms of a deviation that is small, of one that is above
#: the data's, and of a factor on the lengths.
_SMALL, _LARGE, _LENGTH = 4.0, 0.5, 1.5
_STEP = 1e-6
_RESTARTS = 5


class Scores(NamedTuple):
    """For each row, its value about the trend and its noise. Each variable has a variance of 1."""

    values: np.ndarray
    noise: np.ndarray


class CoSystems(Systems):
    """Terms whose rows belong to different variables."""

    def __init__(
        self,
        covariance: Covariance,
        points: np.ndarray,
        labels: np.ndarray,
        targets: np.ndarray,
        neighbours: np.ndarray,
    ) -> None:
        super().__init__(len(points), targets, neighbours)
        self.covariance, self._points, self.count = covariance, points, int(labels.max()) + 1
        self.cells = labels[self.first] * self.count + labels[self.second]
        self._lists: dict[bool, Any] = {}

    def correlations(self, kernel: Kernel) -> np.ndarray:
        """The kernel's value for each pair."""
        covariance = dataclasses.replace(self.covariance, kernel=kernel)
        if (kind := all(leaf.stationary for leaf in kernel.leaves())) not in self._lists:
            self._lists[kind] = covariance.pair_list(self._points, self.first, self.second)
        return np.asarray(covariance.listed(self._lists[kind]))

    def entries(
        self, values: Sequence[np.ndarray], matrices: Sequence[np.ndarray], noise: np.ndarray
    ) -> np.ndarray:
        """From the `correlations` of each structure."""
        entries = (_DOUBT * np.eye(self.count)).take(self.cells)
        for own, matrix in zip(values, matrices):
            entries += own * matrix.take(self.cells)
        entries[self.diagonal] += noise[self.own] + LEAST_WHITE
        return self.blanked(entries)


def stretched(kernel: Kernel, factor: float) -> Kernel:
    """With all lengths times ``factor``."""

    def change(leaf: Leaf) -> Leaf:
        if not isinstance(leaf, Stationary):
            return leaf
        lengths = tuple(factor * own for own in np.ravel(leaf.length).tolist())
        return dataclasses.replace(leaf, length=lengths)

    return kernel.map(change)


class Fit(NamedTuple):
    """The structures, and their penalised log likelihood."""

    structures: list[Structure]
    value: float
    #: How many times more than Gaussian errors would, these make the likelihood scatter.
    dispersion: float
    #: For each structure: logarithms of deviations on the diagonal, directions below it, and in
    #: the top right corner the logarithm of the factor on its lengths.
    parameters: np.ndarray


class Likelihood:
    """Of the ``kernels``, whose lengths are ``free`` or not."""

    def __init__(
        self, systems: CoSystems, scores: Scores, kernels: Sequence[Kernel], free: bool
    ) -> None:
        self.systems, self.scores, self.kernels = systems, scores, list(kernels)
        self.free = [free and stretched(own, 2) != own for own in kernels]
        self._plain = [systems.correlations(own) for own in kernels]
        self._sills = np.array([own[systems.diagonal].mean() for own in self._plain])

    def _at(self, parameters: np.ndarray) -> tuple[Fit, np.ndarray]:
        """With the gradient."""
        systems, count = self.systems, self.systems.count
        logs, shifts = parameters.diagonal(0, 1, 2), parameters[:, 0, -1]
        rows = np.sinh(np.tril(parameters, -1)) + np.eye(count)
        norms = np.linalg.norm(rows, axis=2, keepdims=True)
        roots = rows / norms * (np.exp(logs) / np.sqrt(self._sills[:, None]))[..., None]
        matrices = list(roots @ roots.transpose(0, 2, 1))
        kernels = [stretched(own, math.exp(t)) for own, t in zip(self.kernels, shifts)]
        values = [
            systems.correlations(own) if shift else plain
            for own, shift, plain in zip(kernels, shifts, self._plain)
        ]
        entries = systems.entries(values, matrices, self.scores.noise)
        structures, slopes = list(zip(kernels, matrices)), np.zeros(parameters.shape)
        if (found := systems.solve(entries, self.scores.values, True)) is None:
            return Fit(structures, -1e12, 1.0, parameters), slopes
        squares = found.errors**2 / found.variances
        weight = systems.by_entries(
            found, (squares - 1) / (2 * found.variances), -found.errors / found.variances
        )
        widths = np.where(logs > 0, _LARGE, _SMALL)
        value = -(np.log(found.variances).sum() + squares.sum()) / 2
        value -= (np.square(logs / widths).sum() + np.square(shifts / _LENGTH).sum()) / 2
        value -= np.log(norms).sum()  # half the log determinant keeps correlations off ±1
        for at, (own, root, row, norm) in enumerate(zip(values, roots, rows, norms)):
            half = np.bincount(systems.cells, weight * own, count**2).reshape(count, count)
            by_root = (half + half.T) @ root
            by_log = (by_root * root).sum(axis=1)
            size = np.linalg.norm(root, axis=1, keepdims=True)
            by_row = by_root * size / norm - (by_log[:, None] + 1) * row / norm**2
            slopes[at] = np.tril(by_row * np.cosh(parameters[at]), -1)
            slopes[at] += np.diag(by_log - logs[at] / widths[at] ** 2)
            if self.free[at]:
                change = systems.correlations(stretched(kernels[at], math.exp(_STEP))) - own
                pull = (weight * change) @ matrices[at].take(systems.cells) / _STEP
                slopes[at, 0, -1] = pull - shifts[at] / _LENGTH**2
        dispersion = max(float(np.var(squares)) / 2, 1.0)
        return Fit(structures, float(value), dispersion, parameters), slopes

    def start(self, shares: np.ndarray) -> np.ndarray:
        """The parameters of independent variables, with (structures, variables) variances."""
        return np.asarray(np.log(shares)[..., None] / 2 * np.eye(self.systems.count))

    def climb(self, start: np.ndarray, apart: Sequence[int] = (), goal: float | None = None) -> Fit:
        """The best fit in which the variables that are ``apart`` have no covariances.

        It ends early once it is clear on which side of the ``goal`` that lies.
        """
        count = self.systems.count
        linked = np.tril(np.ones((count, count)), -1)
        linked[list(apart)] = linked[:, list(apart)] = 0
        high = np.array([7 * linked + 3 * np.eye(count)] * len(start))
        high[:, 0, -1] = 4 * np.array(self.free)
        low = -high - 8 * np.eye(count)
        moving, fits = high > 0, list[Fit]()

        def objective(vector: np.ndarray) -> tuple[float, np.ndarray]:
            parameters = np.zeros(start.shape)
            parameters[moving] = vector / unit
            fit, slopes = self._at(parameters)
            fits.append(fit)
            return -fit.value, -slopes[moving] / unit

        def watch(_: np.ndarray) -> None:
            best = np.maximum.accumulate([own.value for own in fits])
            lately = best[-1] - best[-5] if len(best) > 5 else math.inf
            clear = goal is not None and not best[-1] < goal < best[-1] + 5 * lately
            if len(best) > 120 or lately < 0.1 or clear:
                raise StopIteration

        # In this unit the curvature is near 1, so the first steps have the right size.
        unit = math.sqrt(len(self.systems) / count / len(start))
        bounds = optimize.Bounds(low[moving] * unit, high[moving] * unit)
        settings = {"maxcor": 30}
        for _ in range(_RESTARTS if goal is None else 1):
            vector, fits[:] = np.clip(start, low, high)[moving] * unit, []
            optimize.minimize(
                objective, vector, jac=True, bounds=bounds, callback=watch, options=settings
            )
            best = max(fits, key=lambda own: own.value)
            # Near a correlation of ±1 the remembered curvature misleads, and steps keep failing.
            if all(own.value > best.value - 5 for own in fits[-5:]):
                break
            start = best.parameters
        return best
