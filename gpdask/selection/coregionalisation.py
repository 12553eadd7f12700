"""The matrices and ranges of a linear model of coregionalisation, by Vecchia's likelihood."""

import dataclasses
import math
import operator
from collections.abc import Hashable, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from gpdask.kernels import Kernel
from gpdask.kernels.base import Leaf, Sum, factors_of, terms_of
from gpdask.kernels.coregional import FactoredCoregional, Structure, in_space
from gpdask.kernels.parameters import parameters, with_values
from gpdask.kernels.stationary import ANGLES, Stationary
from gpdask.kernels.vector import (
    GaussianPrior,
    Hyperparameter,
    ParameterVector,
    free_hyperparameters,
    tie,
)
from gpdask.selection.batch import Signal, TrainingBatch
from gpdask.selection.optimiser import Evaluation, OptimiserOptions, SearchBox, maximise
from gpdask.selection.penalised import dispersion

#: Bounds and weak priors: a deviation in units of the data's, and a factor on the given lengths.
_POLICY = {
    "deviation": (-11.0, 3.0, GaussianPrior(0.0, 4.0, 0.5)),
    "direction": (-7.0, 7.0, GaussianPrior(0.0, math.inf, math.inf)),
    "length": (-4.0, 4.0, GaussianPrior(0.0, 1.5, 1.5)),
}


class CoregionalisationFit(NamedTuple):
    """The fitted structures, and their penalised log likelihood."""

    structures: list[Structure]
    #: The same as one kernel, from which another fit can start.
    kernel: Kernel
    value: float
    #: See `Evaluation`.
    dispersion: float
    #: The number of hyperparameters.
    size: int


class CoregionalisationLikelihood:
    """Fits a matrix for each of the ``kernels``, to the signal of a coupled training batch.

    If ``refit``, each kernel's lengths move too, by one factor, and so does any shape parameter.
    """

    def __init__(
        self,
        batch: TrainingBatch,
        signal: Signal,
        kernels: Sequence[Kernel],
        dimensions: int,
        refit: bool,
    ) -> None:
        self.batch, self.signal, self.kernels = batch, signal, list(kernels)
        self.dimensions, self.refit = dimensions, refit
        self._spatial = [in_space(kernel, dimensions) for kernel in kernels]
        self._units = [batch.average_sill(kernel) ** -0.5 for kernel in self._spatial]

    def independent(self, variances: np.ndarray) -> Kernel:
        """A start in which the variables have (structures, variables) variances, and no more."""
        zeros, label = (0.0,) * math.comb(variances.shape[1], 2), (self.dimensions,)
        terms = [
            kernel * FactoredCoregional(deviation=tuple(unit * row), direction=zeros, axes=label)
            for kernel, unit, row in zip(self._spatial, self._units, np.sqrt(variances))
        ]
        return Sum(tuple(terms))

    def _space(self, start: Kernel, apart: Sequence[int]) -> ParameterVector:
        count = len(_matrix_of(terms_of(start)[0]).matrix)
        linked = np.asarray(~np.isin(np.tril_indices(count, -1), apart).any(axis=0))

        def unlinked(leaf: Leaf) -> Leaf:
            if not isinstance(leaf, FactoredCoregional):
                return leaf
            return dataclasses.replace(leaf, direction=tuple(linked * leaf.direction))

        start, free = start.map(unlinked), []
        # For each parameter: its structure, and its value in the kernel that was given.
        origins = [
            (at, value)
            for at, (term, given) in enumerate(zip(terms_of(start), self.kernels))
            for value in [p.value for p in parameters(given)]
            + [math.nan] * len(parameters(_matrix_of(term)))
        ]
        for candidate in free_hyperparameters(start, 1.0, np.ones(1)):
            parameter, kind, (at, given) = (
                candidate.parameter,
                candidate.kind,
                origins[candidate.slots[0]],
            )
            if isinstance(parameter.leaf, FactoredCoregional):
                moves = kind == "deviation" or bool(linked[parameter.position])
            else:
                shaped = isinstance(parameter.leaf, Stationary) and kind not in (
                    "variance",
                    *ANGLES,
                )
                moves = self.refit and shaped
            if moves and kind in _POLICY:
                lower, upper, prior = _POLICY[kind]
                unit = {"deviation": self._units[at], "length": given}.get(kind, 1.0)
                candidate = candidate._replace(lower=lower, upper=upper, prior=prior, unit=unit)
            free += [candidate] * moves

        def shared(candidate: Hyperparameter) -> Hashable:
            return origins[candidate.slots[0]][0] if candidate.kind == "length" else candidate.slots

        return ParameterVector(start, None, tie(free, shared))

    def evaluate(self, space: ParameterVector, vector: np.ndarray) -> Evaluation:
        """The penalised log likelihood, with its gradient."""
        kernel = space.decode(vector)[0]
        innovations, gradient = self.batch.with_gradient(space, kernel, self.signal)
        if innovations is None:
            return Evaluation(vector, -math.inf)
        log_determinant, ((squares,),) = innovations.moments()
        value, by_prior, _ = space.log_prior(vector)
        # Half the log determinant of the correlations keeps them off ±1.
        penalties, by_direction = zip(
            *(_matrix_of(t).half_log_determinant() for t in terms_of(kernel))
        )
        by_parameter = np.zeros(len(space.rows))
        directions = [p.signed and isinstance(p.leaf, FactoredCoregional) for p in space.parameters]
        by_parameter[directions] = np.concatenate(by_direction)
        value += sum(penalties) - (log_determinant + squares) / 2
        gradient += by_prior + space.project(by_parameter)
        return Evaluation(vector, value, gradient, dispersion=dispersion(innovations))

    def fit(
        self, start: Kernel, apart: Sequence[int] = (), goal: float | None = None
    ) -> CoregionalisationFit:
        """Find the best fit in which the variables that are ``apart`` have no covariances.

        It ends early once it is clear on which side of the ``goal`` that lies.
        """
        space, count = self._space(start, apart), len(_matrix_of(terms_of(start)[0]).matrix)
        options = OptimiserOptions(
            precision=1e-10,
            # Near a correlation of ±1 the remembered curvature misleads, so it takes fresh starts.
            rounds=5 if goal is None else 1,
            goal=goal,
            curvature=len(self.batch) / count / len(self.kernels),
            stall=0.1,
        )
        box = SearchBox(space.lower, space.upper)
        best = maximise(lambda vector: self.evaluate(space, vector), [space.start], box, options)[0]
        kernel, structures = space.decode(best.vector)[0], []
        for given, term in zip(self.kernels, terms_of(kernel)):
            spatial = reduce(operator.mul, factors_of(term)[:-1])
            fitted = with_values(given, (parameter.value for parameter in parameters(spatial)))
            structures.append((fitted, np.array(_matrix_of(term).matrix)))
        return CoregionalisationFit(structures, kernel, best.value, best.dispersion, len(space))


def _matrix_of(term: Kernel) -> FactoredCoregional:
    last = factors_of(term)[-1]
    assert isinstance(last, FactoredCoregional)
    return last
