"""Generalised least squares for the trend, from solves with the covariance matrix ``K``.

A station that one field lacks gets a regressor of its own, which is 1 there and 0 elsewhere.
That absorbs the value completely, so fields with different gaps share one factorisation.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpdask.inputs.problem import Problem
from gpdask.kernels.covariance import Covariance
from gpdask.linalg.whitening import whitener
from gpdask.solvers.base import Sites


class GapPattern(NamedTuple):
    """Fields that lack the same stations, and the inverse root of their trend's Gram matrix."""

    fields: np.ndarray
    #: Their regressors: the indicators, then the trend.
    columns: np.ndarray
    whitener: np.ndarray


@dataclass(frozen=True)
class Readout:
    """Turns ``sums = k(targets, points) @ weights`` into the mean and the trend's variance."""

    coefficients: np.ndarray
    patterns: list[GapPattern]

    def mean(self, sums: np.ndarray, design: np.ndarray) -> np.ndarray:
        """``fᵀβ + kᵀK⁻¹(y - Fβ)``."""
        return np.asarray(sums[:, : self.coefficients.shape[1]] + design @ self.coefficients)

    def trend_root(self, sums: np.ndarray, design: np.ndarray, pattern: GapPattern) -> np.ndarray:
        """``U`` such that the trend adds ``U Uᵀ`` to the posterior covariance."""
        gap = sums.take(self.coefficients.shape[1] + pattern.columns, axis=1)
        gap[:, gap.shape[1] - design.shape[1] :] -= design
        return np.asarray(gap @ pattern.whitener.T)

    def variance(self, simple: np.ndarray, sums: np.ndarray, design: np.ndarray) -> np.ndarray:
        """Add ``uᵀ(FᵀK⁻¹F)⁻¹u``, with ``u = f - FᵀK⁻¹k``, to the simple kriging variance."""
        if len(self.patterns) == 1:  # all fields share one column
            return self._variance(simple, sums, design, self.patterns[0])
        out = np.empty((len(sums), self.coefficients.shape[1]))
        for pattern in self.patterns:
            out[:, pattern.fields] = self._variance(simple, sums, design, pattern)
        return out

    def _variance(
        self, simple: np.ndarray, sums: np.ndarray, design: np.ndarray, pattern: GapPattern
    ) -> np.ndarray:
        if len(pattern.columns):
            simple = simple + np.square(self.trend_root(sums, design, pattern)).sum(axis=1)
        return np.asarray(np.maximum(simple, 0)[:, None])


def mean_of(readout: Readout, sums: np.ndarray, sites: Sites) -> np.ndarray:
    """The task that gives a chunk's mean."""
    return readout.mean(sums, sites.design)


def variance_of(
    covariance: Covariance,
    readout: Readout,
    sums: np.ndarray,
    sites: Sites,
    explained: Sequence[Any],
) -> np.ndarray:
    """The task that gives a chunk's variance, from terms that add up to ``kᵀK⁻¹k``."""
    simple = covariance.host_variance(sites.points) - sum(explained)
    return readout.variance(simple, sums, sites.design)


def right_hand_sides(problem: Problem) -> np.ndarray:
    """``[values, indicators, design]``: what `Regression` needs ``K⁻¹`` applied to."""
    if not len(absent := problem.absent):
        return np.concatenate([problem.values, problem.design], axis=1)
    indicators = np.zeros((len(problem.points), len(absent)))
    indicators[absent, np.arange(len(absent))] = 1
    return np.hstack([np.nan_to_num(problem.values), indicators, problem.design])


class Regression:
    """The trend's estimate, and the weights that give predictions.

    ``solved`` is ``K⁻¹`` times the `right_hand_sides`. It may be only some rows of that, or
    combinations of them, if ``both`` gives the products of the regressors with all of it.
    """

    def __init__(
        self, problem: Problem, solved: np.ndarray, both: np.ndarray | None = None
    ) -> None:
        absent, count, terms = problem.absent, problem.values.shape[1], problem.design.shape[1]
        self.problem = problem
        regressors = solved[:, count:]
        if both is None:
            # Taken this way round, a solve that leaves a residual is exact for data that close.
            both = problem.design.T @ solved
            both = np.concatenate([solved[absent], both]) if len(absent) else both
        projections, moments = both[:, :count], both[:, count:]
        coefficients, patterns = np.zeros(projections.shape), []
        for fields, missing in problem.patterns:
            at: Any = ...
            columns, gram = np.arange(len(absent) + terms), moments
            if len(absent):  # only the indicators of the stations that these fields lack
                columns = np.r_[absent.searchsorted(missing), columns[len(absent) :]]
                at, gram = np.ix_(columns, fields), moments[np.ix_(columns, columns)]
            root = whitener(gram)
            coefficients[at] = root.T @ (root @ projections[at])
            patterns.append(GapPattern(fields, columns, root))
        #: ``K⁻¹ [residuals, regressors]``.
        self.weights = np.array(solved, order="C")
        self.weights[:, :count] -= regressors @ coefficients
        #: The coefficients of the indicators and of the trend, for each field.
        self.coefficients = coefficients
        self.readout = Readout(coefficients[len(absent) :], patterns)

    @cached_property
    def _misfit(self) -> float:
        given, count = right_hand_sides(self.problem), self.alpha.shape[1]
        return float(np.sum(self.alpha * (given[:, :count] - given[:, count:] @ self.coefficients)))

    @property
    def alpha(self) -> np.ndarray:
        """``K⁻¹(y - Fβ)``."""
        return self.weights[:, : self.problem.values.shape[1]]

    def trend(self) -> tuple[np.ndarray, np.ndarray]:
        """See `Solver`."""
        terms, fields = self.readout.coefficients.shape
        covariances = np.empty((fields, terms, terms))
        for members, _, root in self.readout.patterns:
            covariances[members] = root[:, len(root) - terms :].T @ root[:, len(root) - terms :]
        return self.readout.coefficients, covariances

    def kriging_weights(self, solved: np.ndarray, sites: Sites) -> tuple[np.ndarray, np.ndarray]:
        """`Solver.weights`, from ``K⁻¹k``."""
        root, regressors = self.readout.patterns[0].whitener, self.weights[:, self.alpha.shape[1] :]
        multipliers = (solved.T @ self.problem.design - sites.design) @ root.T @ root
        return solved.T - multipliers @ regressors.T, multipliers

    def allowed(self, tolerance: float, variance: bool) -> np.ndarray:
        """The error that each column of ``kᵀ weights`` may have."""
        fields = self.alpha.shape[1]
        sensitivity = np.ones(self.weights.shape[1])
        sensitivity[fields:] = 1e-100
        for _, columns, root in self.readout.patterns if variance else ():
            effect = 8 * math.sqrt(len(columns)) * np.linalg.norm(root, axis=0)
            sensitivity[fields + columns] = np.maximum(sensitivity[fields + columns], effect)
        return np.asarray(tolerance * (self.problem.field_std or 1.0) / sensitivity)

    def _integrated(self, pattern: GapPattern, restricted: bool) -> np.ndarray:
        """The whitener's rows for the regressors that the likelihood integrates out."""
        return pattern.whitener[
            : len(pattern.columns) - self.problem.design.shape[1] * (not restricted)
        ]

    def log_likelihood(self, logdet: float, restricted: bool) -> float:
        """``-½ rᵀK⁻¹r - ½ log|K| - (n/2) log 2π``.

        REML adds ``-½ log|FᵀK⁻¹F| + ½ log|FᵀF| + (p/2) log 2π``.
        """
        total, design = -0.5 * self._misfit, self.problem.design
        for pattern, (_, missing) in zip(self.readout.patterns, self.problem.patterns):
            root = self._integrated(pattern, restricted)
            value = np.log(root.diagonal()).sum() - logdet / 2
            value -= (len(design) - len(root)) * math.log(2 * math.pi) / 2
            if restricted:
                present = np.delete(design, missing, axis=0)
                value += np.linalg.slogdet(present.T @ present)[1] / 2
            total += len(pattern.fields) * value
        return float(total)

    def gradient_mixing(self, restricted: bool) -> np.ndarray:
        """``M`` such that the likelihood's derivative by ``K`` is ``(W M Wᵀ - fields K⁻¹) / 2``."""
        count = self.alpha.shape[1]
        mixing = np.diag((np.arange(self.weights.shape[1]) < count) * 1.0)
        for pattern in self.readout.patterns:
            root, at = self._integrated(pattern, restricted), count + pattern.columns
            mixing[np.ix_(at, at)] += len(pattern.fields) * root.T @ root
        return mixing

    def leave_one_out(self, inverse_diagonal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Dubrule's residuals ``αᵢ / Pᵢᵢ`` and their variances ``1 / Pᵢᵢ``.

        ``P = K⁻¹ - K⁻¹F (FᵀK⁻¹F)⁻¹ FᵀK⁻¹``. A station that the trend cannot do without gets NaN.
        """
        precision = np.empty(self.alpha.shape)
        for fields, columns, root in self.readout.patterns:
            explained = np.square(self.weights[:, self.alpha.shape[1] + columns] @ root.T).sum(
                axis=1
            )
            precision[:, fields] = (inverse_diagonal - explained)[:, None]
        precision[precision < 1e-10 * inverse_diagonal[:, None]] = np.nan
        return self.alpha / precision, 1 / precision
