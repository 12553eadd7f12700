"""The most probable model of a nonlinear problem, and draws around it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator, lsqr

from gpdask.frame.values import as_floats
from gpdask.inputs.columns import check_count
from gpdask.notices import warn
from gpdask.priors import Prior

#: The most entries of a sparse Jacobian that are worth making dense, for a direct solve.
_DENSE = 20_000_000


def _whitening(noise: Any, count: int) -> LinearOperator:
    """The operator ``W`` with ``WᵀW = Cd⁻¹``, which whitens the data's errors."""
    noise = as_floats(noise, "noise")
    if noise.shape in ((), (count,)) and (np.isfinite(noise) & (noise > 0)).all():
        return aslinearoperator(sparse.diags_array(np.broadcast_to(noise**-0.5, (count,))))
    if noise.shape != (count, count) or not np.allclose(noise, noise.T, rtol=1e-10, atol=0):
        raise ValueError(
            f"noise must be a positive variance, one for each of the {count} data, or their "
            "symmetric covariance matrix"
        )
    try:
        return aslinearoperator(
            linalg.solve_triangular(np.linalg.cholesky(noise), np.eye(count), lower=True)
        )
    except np.linalg.LinAlgError:
        raise ValueError("noise is not positive definite; add some to its diagonal") from None


class _GaussNewtonSystem:
    """Solves ``min |A z - b|² + |z|²`` with ``A = W J S``, where ``S Sᵀ`` is the prior covariance.

    In these variables the problem is well-conditioned even if the prior is nearly singular.
    """

    def __init__(self, jacobian: Any, whitening: LinearOperator, prior: Prior) -> None:
        shape = whitening.shape[0], prior.size
        if not (isinstance(jacobian, LinearOperator) or sparse.issparse(jacobian)):
            jacobian = as_floats(jacobian, "the Jacobian")
        if jacobian.shape != shape:
            raise ValueError(
                f"the Jacobian must have shape {shape} (data, model), not {jacobian.shape}"
            )
        if sparse.issparse(jacobian) and shape[0] * shape[1] <= _DENSE:
            jacobian = jacobian.toarray()
        self.factor = None
        if isinstance(jacobian, np.ndarray):
            if not np.isfinite(jacobian).all():
                raise ValueError("the Jacobian has NaN or infinite entries")
            self.matrix = prior._color((whitening @ jacobian).T, transpose=True).T
            self.factor = linalg.svd(self.matrix, full_matrices=False)
        else:
            self.matrix = whitening @ aslinearoperator(jacobian) @ prior._operator(prior._color)

    def solve(self, b: np.ndarray) -> np.ndarray:
        """Return the minimiser ``z`` for each column of ``b``."""
        if self.factor is not None:
            left, singular, right = self.factor
            return np.asarray(right.T @ ((singular / (1 + singular**2))[:, None] * (left.T @ b)))
        results = [
            lsqr(self.matrix, column, 1.0, 1e-12, 1e-12, 0, 10 * min(self.matrix.shape) + 100)
            for column in b.T
        ]
        if not all(np.isfinite(result[0]).all() for result in results):
            raise ValueError("the Jacobian gave NaN or infinite values")
        if any(result[1] == 7 for result in results):
            warn(
                "a linear solve did not converge; check that the Jacobian's "
                "rmatvec is its transpose"
            )
        return np.column_stack([result[0] for result in results])


@dataclass(frozen=True)
class GaussNewtonResult:
    """The maximum a posteriori model from `gauss_newton`, and the posterior around it."""

    #: The most probable model, shaped like the prior.
    model: np.ndarray
    #: The objective at the start and after each step.
    history: list[float]
    converged: bool
    _prior: Prior = field(repr=False)
    _problem: _GaussNewtonSystem = field(repr=False)

    def sample(self, size: int = 1, seed: Any = None) -> np.ndarray:
        """(size, *shape) draws from ``N(model, (Jᵀ Cd⁻¹ J + C⁻¹)⁻¹)``, with ``J`` at ``model``.

        That is the posterior if the problem is linear, and Laplace's approximation otherwise.
        """
        check_count(size, "size")
        random, matrix = np.random.default_rng(seed), self._problem.matrix
        errors, white = (random.standard_normal((size, n)).T for n in matrix.shape)
        white = white + self._problem.solve(errors - matrix @ white)
        return np.asarray(self.model + self._prior._color(white).T.reshape(size, *self.model.shape))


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
        With ``model``, ``history``, ``converged`` and ``sample(size, seed)``.
    """
    check_count(max_iterations, "max_iterations")
    observed = as_floats(data, "data").ravel()
    if not np.isfinite(observed).all():
        raise ValueError("data has NaN or infinite values; leave them out of data and of forward")
    whitening = _whitening(noise, len(observed))

    def evaluate(white: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        model = prior.mean + prior._color(white).reshape(prior.shape)
        predicted = as_floats(forward(model), "what forward returns").reshape(-1, 1)
        if len(predicted) != len(observed):
            raise ValueError(f"forward returned {len(predicted)} values for {len(observed)} data")
        residual = whitening @ (observed[:, None] - predicted)
        return model, residual, float(np.sum(residual**2) + np.sum(white**2)) / 2

    white = np.zeros((prior.size, 1)) if start is None else prior._whiten(prior._deviation(start))
    model, residual, cost = evaluate(white)
    if not np.isfinite(cost):
        raise ValueError("forward is not finite at the start; choose another start or prior mean")
    history, converged = [cost], False
    while True:
        constant = isinstance(jacobian, LinearOperator) or not callable(jacobian)
        if len(history) == 1 or not constant:
            problem = _GaussNewtonSystem(
                jacobian if constant else jacobian(model), whitening, prior
            )
        step = problem.solve(residual + problem.matrix @ white) - white
        predicted_decrease = float(np.sum((problem.matrix @ step) ** 2) + np.sum(step**2)) / 2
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
    return GaussNewtonResult(model, history, converged, prior, problem)
