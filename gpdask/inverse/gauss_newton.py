"""The most probable model of a nonlinear problem, and draws around it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from gpdask.frame.values import as_floats
from gpdask.inputs.columns import check_count
from gpdask.inverse.evidence import log_evidence
from gpdask.inverse.forward import Forward, Whitening, read_forward
from gpdask.inverse.systems import ByIterations, LinearSystem, cheapest
from gpdask.notices import logger, warn
from gpdask.priors import Prior


def _linearised(jacobian: Any, whitening: Whitening, prior: Prior, earlier: Any) -> LinearSystem:
    """The system of one step. An operator is only ever applied, since its products may be dear."""
    matrix = read_forward(jacobian, (whitening.count, prior.size), "the Jacobian")
    forward = Forward(matrix, whitening.matrix)
    forward.analysis = earlier and earlier.forward.analysis
    kind = ByIterations if forward.is_operator else cheapest(forward, prior, "cpu")
    return kind(forward, prior, 1.0, "cpu")


@dataclass(frozen=True)
class GaussNewtonResult:
    """The maximum a posteriori model from `gauss_newton`, and the posterior around it."""

    #: The most probable model, shaped like the prior.
    model: np.ndarray
    #: The objective at the start and after each step.
    history: list[float]
    converged: bool
    _system: LinearSystem = field(repr=False)
    _whitening: Whitening = field(repr=False)

    @cached_property
    def _direct(self) -> LinearSystem:
        """The same system, by a factor if that is in reach."""
        system = self._system
        kind = cheapest(system.forward, system.prior, system.device)
        if kind is ByIterations:
            logger.info("the variance and the evidence are estimated by conjugate gradients")
        return (
            system
            if isinstance(system, kind)
            else kind(system.forward, system.prior, 1.0, system.device)
        )

    def variance(self) -> np.ndarray:
        """The diagonal of ``(Jᵀ Cd⁻¹ J + C⁻¹)⁻¹``, with ``J`` at ``model``, shaped like it.

        As in `LinearInversion`, a problem too large for any factor gets an estimate, to 10%.
        """
        return self._direct.variance().reshape(self.model.shape)

    def log_evidence(self) -> float:
        """Laplace's approximation of ``log p(d)``, which is exact if the problem is linear."""
        logdet = self._direct.logdet()[0] + self._whitening.logdet
        return log_evidence(2 * self.history[-1], logdet, self._whitening.count)

    def sample(self, size: int = 1, seed: Any = None) -> np.ndarray:
        """(size, *shape) draws from ``N(model, (Jᵀ Cd⁻¹ J + C⁻¹)⁻¹)``, with ``J`` at ``model``.

        That is the posterior if the problem is linear, and Laplace's approximation otherwise.
        """
        check_count(size, "size")
        deviations = self._system.deviations(size, np.random.default_rng(seed))
        return np.asarray(self.model + deviations.T.reshape(size, *self.model.shape))


def gauss_newton(
    forward: Callable[[np.ndarray], Any],
    jacobian: Any,
    data: Any,
    noise: Any,
    prior: Prior,
    *,
    start: Any = None,
    max_iterations: int = 50,
    tolerance: float = 1e-8,
) -> GaussNewtonResult:
    """Minimise ``½ (d - F(m))ᵀ Cd⁻¹ (d - F(m)) + ½ (m - m₀)ᵀ C⁻¹ (m - m₀)``.

    Each step solves the linearised problem, and is halved until the objective falls. It finds a
    local minimum, so a strongly nonlinear problem needs a good ``start``.

    Parameters
    ----------
    forward : callable
        ``F``. Takes a model shaped like the prior, and returns the predicted data.
    jacobian : callable or matrix
        Takes a model and returns ``∂F/∂m`` of shape (data, cells), with cells in C order: an
        array, a sparse matrix or a `scipy.sparse.linalg.LinearOperator` with ``rmatvec``. For a
        linear problem, the matrix itself.
    data : array_like
        ``d``.
    noise : float or array_like
        The errors' variance, one variance per datum, or their covariance matrix ``Cd``.
    prior : Prior
        Gives ``m₀`` and ``C``.
    start : array_like, optional
        By default the prior mean.
    max_iterations : int
        A warning is given if they run out.
    tolerance : float
        Stop when a full step is predicted to lower the objective by less than this share of it.

    Returns
    -------
    GaussNewtonResult
        With ``model``, ``history``, ``converged``, ``variance()``, ``log_evidence()`` and
        ``sample(size, seed)``.
    """
    check_count(max_iterations, "max_iterations")
    observed = as_floats(data, "data").ravel()
    if not np.isfinite(observed).all():
        raise ValueError("data has NaN or infinite values; leave them out of data and of forward")
    whitening = Whitening(noise, len(observed))

    def evaluate(white: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        model = prior.mean + prior._color(white).reshape(prior.shape)
        predicted = as_floats(forward(model), "what forward returns").reshape(-1, 1)
        if len(predicted) != len(observed):
            raise ValueError(f"forward returned {len(predicted)} values for {len(observed)} data")
        residual = whitening.matrix @ (observed[:, None] - predicted)
        return model, residual, float(np.sum(residual**2) + np.sum(white**2)) / 2

    white = np.zeros((prior.size, 1)) if start is None else prior._whiten(prior._deviation(start))
    model, residual, cost = evaluate(white)
    if not np.isfinite(cost):
        raise ValueError("forward is not finite at the start; choose another start or prior mean")
    history, converged = [cost], False
    system: Any = None
    while True:
        constant = isinstance(jacobian, LinearOperator) or not callable(jacobian)
        if len(history) == 1 or not constant:
            system = _linearised(
                jacobian if constant else jacobian(model), whitening, prior, system
            )
        step = system.solve(residual + system.times(white)) - white
        predicted_decrease = float(np.sum(system.times(step) ** 2) + np.sum(step**2)) / 2
        if converged := predicted_decrease <= tolerance * max(cost, 1e-12):
            break
        if len(history) > max_iterations:
            warn(
                f"Gauss–Newton had not converged after {max_iterations} steps; raise max_iterations"
            )
            break
        for step_length in 0.5 ** np.arange(30):
            trial = evaluate(white + step_length * step)
            if trial[2] < cost - 0.1 * step_length * predicted_decrease:
                break
        else:
            warn("no step lowered the objective; check that jacobian is the derivative of forward")
            break
        white, (model, residual, cost) = white + step_length * step, trial
        history.append(cost)
    return GaussNewtonResult(model, history, converged, system, whitening)
