"""The penalised Vecchia likelihood by which the automatic fit tunes each nested model."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpdask.kernels.vector import ParameterVector
from gpdask.selection.batch import Signal, TrainingBatch
from gpdask.selection.nested import NestedModel
from gpdask.selection.optimiser import Evaluation, OptimiserOptions, SearchBox, maximise
from gpdask.vecchia.conditionals import Innovations

#: Fisher scoring ends when the next step promises less than this gain in log likelihood.
_PRECISION = 0.15


class NestedFit(NamedTuple):
    """A model with its penalised log likelihood, which is -inf if its matrices fail."""

    model: NestedModel
    value: float
    #: See `Evaluation`.
    dispersion: float
    #: The number of hyperparameters.
    size: int


def dispersion(innovations: Innovations, scale: float = 1.0) -> float:
    """How many times more the errors make the likelihood scatter than Gaussian ones would."""
    squares = innovations.errors[:, 0] ** 2 / (innovations.variances * scale)
    return max(float(np.var(squares)) / 2, 1.0)


class PenalisedLikelihood(NamedTuple):
    """Terms with their importance, and the evidence of repeated readings on the noise."""

    batch: TrainingBatch
    importance: np.ndarray
    signal: Signal
    #: The degrees of freedom of the repeats, and their pooled variance.
    repeats: tuple[float, float] = (0.0, 0.0)

    def evaluate(
        self, space: ParameterVector, vector: np.ndarray, derivatives: bool = True
    ) -> Evaluation:
        """The value at the best overall variance, unless a known noise pins that."""
        batch, importance, signal, (freedom, pooled) = self
        if derivatives:
            innovations, jacobian = batch.with_jacobian(space, vector, signal)
        else:
            innovations = batch.krige(*space.decode(vector), signal)
        if innovations is None:
            return Evaluation(vector, -math.inf)
        is_noise = space.kinds == "noise"
        # The repeats are thinned as the terms are.
        freedom, log_noise = min(freedom, len(batch)) * is_noise.any(), vector @ is_noise
        log_determinant, ((squares,),) = innovations.moments(importance)
        count, scatter, scale = importance.sum() + freedom, pooled / math.exp(log_noise), 1.0
        squares += freedom * scatter
        if not signal.noise.any():
            scale = max(squares / count, 1e-12)
            vector = vector + math.log(scale) * (is_noise | (space.kinds == "variance"))
        value, gradient, precisions = space.log_prior(vector)
        log_determinant += freedom * log_noise + count * math.log(scale)
        value -= (log_determinant + squares / scale) / 2
        if not derivatives:
            return Evaluation(vector, value, dispersion=dispersion(innovations, scale))
        score, information = batch.conditionals.score_and_information(
            batch.loops, innovations, jacobian, importance, scale
        )
        gradient += score + is_noise * freedom * (scatter / scale - 1) / 2
        information += np.diag(precisions + is_noise * freedom / 2)
        return Evaluation(vector, value, gradient, information, dispersion(innovations, scale))

    def fit(
        self, starts: Sequence[NestedModel], goal: float | None = None, steps: int = 12
    ) -> NestedFit:
        """Optimise from the likeliest of ``starts``, and give up if ``goal`` is out of reach."""
        model, vector = starts[0], starts[0].space.current
        if len(starts) > 1:
            tried = [(self.evaluate(m.space, m.space.current, False), m) for m in starts]
            (vector, *_), model = max(tried, key=lambda pair: pair[0].value)
        space = model.space
        box = SearchBox(space.lower, space.upper, space.signed, space.white)
        options = OptimiserOptions(_PRECISION, steps, goal)
        best = maximise(lambda point: self.evaluate(space, point), [vector], box, options)[0]
        return NestedFit(model.at(best.vector), best.value, best.dispersion, len(space))
