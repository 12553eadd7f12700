"""The likelihood of all observations and its derivatives, with no dense factor.

Conjugate gradients give the misfit. Of ``log|K|`` and of each ``tr(K⁻¹ ∂K)`` the preconditioner
gives nearly all, exactly, and random probes estimate the rest without bias.
"""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from gpdask.inputs.problem import Problem
from gpdask.kernels import Kernel, Nugget
from gpdask.kernels.base import terms_of
from gpdask.notices import logger
from gpdask.runtime.resources import Resources
from gpdask.solvers import cg, lanczos
from gpdask.solvers.base import Job, LogLikelihood, Options, Query, ToleranceNotMet, Variation
from gpdask.solvers.iterative import cost_model, weights
from gpdask.solvers.iterative.pieces import CubePiece, PiecedVectors
from gpdask.solvers.iterative.products import SINGLE_SUMS, MultipoleProducts
from gpdask.solvers.iterative.system import IterativeSystem
from gpdask.solvers.iterative.whitened import WhitenedSystem
from gpdask.solvers.regression import Regression

PROBES = 8
#: The tolerance of the solve for the misfit.
_TOLERANCE = 1e-5
#: The least variance of an observation given its predecessors, as a share of the prior's.
_SOUND = 1e-10
#: The squared norm of a probe's residual, which bounds what its quadrature misses.
_RESIDUAL = 0.01
#: The accuracy of products, as a share of that least variance: for the probes, and for differences.
_COARSE, _FINE = 1e-4, 1e-5
#: The most fields that the information is averaged over.
_FIELDS = 4
#: Bytes for each observation, and for each of its columns.
_BYTES, _COLUMN_BYTES = 3500, 150


def _threads(count: int) -> int:
    """The threads to cut the pieces for. The estimate depends on those, so only the size counts."""
    return int(2 ** max(round(math.log2(count / 5000) / 2), 1))


def _bytes(problem: Problem) -> float:
    return problem.count * (_BYTES + _COLUMN_BYTES * problem.columns)


def _apart(kernel: Kernel, distinct: bool) -> tuple[list[Kernel], float]:
    """The terms of a kernel, and apart from them a nugget that acts as noise would."""
    terms = terms_of(kernel)
    white = [term for term in terms if distinct and isinstance(term, Nugget) and term.axes is None]
    return [term for term in terms if term not in white], sum(term.variance for term in white)


def _ratio(before: list[Kernel], after: list[Kernel]) -> float | None:
    """The factor from one sum of terms to the other, if they differ in nothing else."""
    if before == after:
        return 1.0
    shapes = [term.map(partial(dataclasses.replace, variance=1.0)) for term in before + after]
    if len(shapes) != 2 or shapes[0] != shapes[1]:
        return None
    pairs = zip(before[0].leaves(), after[0].leaves())
    return math.prod(new.variance / old.variance for old, new in pairs)


def _rescaled(
    factor: float, added: float, piece: CubePiece, x: np.ndarray, product: np.ndarray
) -> np.ndarray:
    return np.asarray(factor * (product - piece.noise[:, None] * x) + added * x)


def _difference(step: float, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    return (after - before) / step


def _inner(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.asarray(a.T @ b)


class StochasticLikelihood:
    """The likelihood of a problem in memory, from the probes of a ``seed``.

    It raises `ToleranceNotMet` if the matrix is too nearly singular for conjugate gradients.
    """

    def __init__(self, problem: Problem, restricted: bool, seed: int = 0) -> None:
        assert not problem.partitioned, "this is only a sample of the readings"
        self.problem, self.restricted = problem, restricted
        system = IterativeSystem(problem, threads=_threads(problem.count))
        if system.floor < _SOUND * problem.sill:
            raise ToleranceNotMet("the covariance matrix is too nearly singular for iterations")
        solved, solution = weights.solve(system, problem, _TOLERANCE)
        if solution.excess > 10:
            raise ToleranceNotMet("conjugate gradients do not reach the tolerance")
        system, pieces = solution.system, system.pieces
        # The control variate is exact, so the probes feel only the square of a product's error.
        single = system.single.single and SINGLE_SUMS * system.sill < 2 * _COARSE * system.floor
        coarse = system.aimed_at(_COARSE * system.floor, single=True) if single else system
        self._regression = Regression(problem, pieces.unsorted(pieces.whole(solved)))
        self._system, self._pieces, self._whitened = system, pieces, WhitenedSystem(coarse)
        self._probes = self._whitened.probes(PROBES, seed)
        self._history: list[cg.CGStep] = []
        allowed = np.full(PROBES, min(4 * math.sqrt(_RESIDUAL / problem.count), 0.01))
        self._solved = self._solve(self._probes, allowed, self._history)

    @staticmethod
    def seconds(problem: Problem, resources: Resources) -> float:
        """The nominal time of a value, which is infinite if the memory is too small."""
        if not resources.holds(_bytes(problem)):
            return math.inf
        options = Options(_TOLERANCE, None, "double", 0, False, True)
        job = Job("covariance", Query(PROBES, False))
        return 2 * sum(cost_model.seconds(problem, options, job, resources))

    @classmethod
    def of(
        cls, problem: Problem, restricted: bool, seed: int, resources: Resources
    ) -> LogLikelihood:
        """Estimate the value alone, and log it with its error."""
        job = f"the likelihood of {problem.count:,} readings"
        resources.require(_bytes(problem), job, 'add workers, or use method="local"')
        estimate = cls(problem, restricted, seed).value()
        logger.info(
            "estimated the log likelihood by stochastic Lanczos quadrature: %.2f, with a standard "
            "error of %.2g",
            *estimate,
        )
        return estimate

    def _solve(
        self, white: PiecedVectors, allowed: np.ndarray, history: list[cg.CGStep] | None = None
    ) -> PiecedVectors:
        given = white, allowed, weights.STEPS, None, self._pieces, history
        solved, _, excess = cg.solve(self._whitened, *given)
        if excess.max() > 1:
            raise ToleranceNotMet("conjugate gradients do not reach the tolerance")
        return self._pieces.kept(solved)

    def value(self) -> LogLikelihood:
        """The estimate, and its standard error."""
        whitened, (count, fields) = self._whitened, self.problem.values.shape
        rules = [lanczos.gauss_rule(self._history, column) for column in range(PROBES)]
        excess = whitened.traces([self._system.covariance])[0] - count
        rest, error = lanczos.log_determinant(rules, excess)
        logdet = whitened.preconditioner_log_determinant() + rest
        value = self._regression.log_likelihood(logdet, self.restricted)
        return LogLikelihood(value, fields * math.hypot(error, _RESIDUAL) / 2)

    def _changes(
        self, variations: Sequence[Variation], x: PiecedVectors
    ) -> Iterator[tuple[PiecedVectors, float]]:
        """``∂K x`` and ``tr(R ∂K Rᵀ)`` for each variation.

        A change of the whole scale or of the diagonal needs no products of its own.
        """
        system, pieces, points = self._system, self._pieces, self.problem.points
        distinct = len(np.unique(points, axis=0)) == len(points)
        terms, nugget = _apart(system.covariance.kernel, distinct)
        varied = [_apart(variation.covariance.kernel, distinct) for variation in variations]
        ratios = [_ratio(terms, other) for other, _ in varied]
        moved = [v.covariance.tabulated() for v, ratio in zip(variations, ratios) if ratio is None]
        before, *after, noisy, white = self._whitened.traces([system.covariance, *moved])
        if system.accuracy > _FINE * system.floor:
            system = system.aimed_at(_FINE * system.floor)
        product, others = pieces.kept(system.multiply(x)), zip(moved, after)
        for (_, noise, step), (_, other_nugget), ratio in zip(variations, varied, ratios):
            if ratio is None:
                covariance, trace = next(others)
                products = MultipoleProducts(covariance, pieces, noise, system.accuracy, False)
                other = pieces.vectors(partial(products.add, x))
                change = pieces.map(_difference, step, product, other)
                yield change, (trace + noise * white - before) / step
            else:
                factor, added = (ratio - 1) / step, (noise + other_nugget - ratio * nugget) / step
                change = pieces.map(_rescaled, factor, added, pieces.refs, x, product)
                yield change, factor * (before - noisy) + added * white

    def derivatives(self, variations: Sequence[Variation]) -> tuple[np.ndarray, np.ndarray]:
        """The gradient along the variations, and the average information.

        ``∂K`` is a difference of two matrices. The misfit and the trace share it, so the gradient
        at the true parameters has a mean of zero, whatever the step.
        """
        pieces, regression, color = self._pieces, self._regression, self._whitened.color
        fields, mixing = regression.alpha.shape[1], regression.gradient_mixing(self.restricted)
        solved = regression.weights[pieces.order]
        # tr(K⁻¹ ∂K) is tr(R ∂K Rᵀ), and the mean of ξᵀ (A⁻¹ - I) R ∂K Rᵀ ξ.
        missed = color(pieces.map(np.subtract, self._solved, self._probes))
        left = pieces.kept(pieces.map(cg.beside, pieces.spread(solved @ mixing), missed))
        right = pieces.kept(pieces.map(cg.beside, pieces.spread(solved), color(self._probes)))
        pattern = max(regression.readout.patterns, key=lambda pattern: len(pattern.fields))
        gradient, changes = [], []
        for change, trace in self._changes(variations, right):
            misfit, rests = np.split(sum(pieces.collect(cg.dots, left, change)), [len(mixing)])
            gradient.append((misfit.sum() - fields * (trace + rests.mean())) / 2)
            changes.append(pieces.kept(pieces.map(np.take, change, pattern.fields[:_FIELDS], 1)))
        regressors = pieces.spread(solved[:, fields + pattern.columns] @ pattern.whitener.T)
        return np.array(gradient), fields * self._average_information(changes, regressors)

    def _gram(self, a: PiecedVectors, b: PiecedVectors) -> np.ndarray:
        return np.asarray(np.sum(self._pieces.collect(_inner, a, b), axis=0))

    def _average_information(
        self, changes: list[PiecedVectors], regressors: PiecedVectors
    ) -> np.ndarray:
        """``½ (∂ᵢK α)ᵀ P (∂ⱼK α)`` for one field, from the ``changes`` ``∂K α`` of a few.

        That is the mean of the observed and the expected information, and needs no trace.
        """
        pieces = self._pieces
        joined = pieces.kept(pieces.map(cg.beside, *changes))
        white = self._whitened.whiten(joined)
        # The columns are nearly dependent. Made orthonormal, they can do with a rough solve.
        squares, axes = np.linalg.eigh(self._gram(white, white))
        sizes = np.sqrt(np.maximum(squares, 1e-12 * squares.max() + 1e-300))
        basis = pieces.kept(pieces.map(np.matmul, white, axes / sizes))
        solved = self._solve(basis, np.full(len(sizes), 0.1 / math.sqrt(self.problem.count)))
        trend = self._gram(regressors, joined) @ axes / sizes
        form = self._gram(basis, solved) - trend.T @ trend
        squares, turn = np.linalg.eigh((form + form.T) / 2)
        root = axes * sizes @ turn * np.sqrt(np.maximum(squares, 0))
        root = root.reshape(len(changes), -1)
        return np.asarray(root @ root.T * len(changes) / len(sizes) / 2)
