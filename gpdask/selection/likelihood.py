"""Maximum likelihood and REML for a kernel that the user gave: exact, Vecchia's or estimated."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from gpdask.inputs.problem import Problem
from gpdask.kernels import Kernel, Nugget
from gpdask.kernels.covariance import Covariance
from gpdask.kernels.parameters import parameters
from gpdask.kernels.vector import Bounds, Hyperparameter, ParameterVector, free_hyperparameters
from gpdask.notices import logger
from gpdask.runtime.resources import Resources
from gpdask.runtime.scheduler import progress
from gpdask.selection.optimiser import Evaluation, OptimiserOptions, SearchBox, maximise
from gpdask.solvers.base import ToleranceNotMet, Variation
from gpdask.solvers.dispatch import StochasticLikelihood, likelihood_and_gradient
from gpdask.variogram.residuals import detrended
from gpdask.vecchia.likelihood import Vecchia

#: The most patterns of missing stations that Vecchia's likelihood is summed over.
MOST_PATTERNS = 8
#: The step in a hyperparameter that gives the derivative of the covariance matrix.
_STEP = 0.002
#: Added to the information, so that a parameter which changes nothing stays where it is.
_RIDGE = 0.1
#: A step that promises less than this would be under a fifth of a standard error long.
_REFINING = OptimiserOptions(precision=0.02, rounds=20)


class Likelihood(Protocol):
    """A log likelihood as a function of the covariance and of noise added to the problem's."""

    problem: Problem
    #: The number of values that it scores.
    size: int

    def __call__(self, covariance: Covariance, noise: float) -> tuple[float, np.ndarray]:
        """The value, and its derivatives by the kernel's parameters and last by the noise."""


class ExactLikelihood:
    """The exact likelihood, at one factorisation and one inverse per evaluation: n³ flops."""

    def __init__(
        self, problem: Problem, restricted: bool, resources: Resources, tile_size: int | None
    ) -> None:
        self.problem, self.restricted = problem, restricted
        self.resources, self.tile_size = resources, tile_size
        self.size = int(np.isfinite(problem.values).sum())

    def __call__(self, covariance: Covariance, noise: float) -> tuple[float, np.ndarray]:
        problem = dataclasses.replace(
            self.problem, covariance=covariance, noise=self.problem.noise + noise
        )
        with progress(False):  # not a bar for every step
            return likelihood_and_gradient(problem, self.restricted, self.resources, self.tile_size)


class VecchiaLikelihood:
    """Vecchia's likelihood, from at most ``budget`` terms with ``k`` neighbours each."""

    def __init__(self, problem: Problem, restricted: bool, k: int, budget: int) -> None:
        self.problem, self.restricted = problem, restricted
        largest = sorted(
            problem.patterns, key=lambda p: len(p[0]) * (len(p[1]) - len(problem.points))
        )
        chosen = largest[:MOST_PATTERNS]
        self.parts = [
            Vecchia(problem.complete(fields), k, budget // len(chosen)).hold()
            for fields, _ in chosen
        ]
        self.size = sum(part.size * part.problem.values.shape[1] for part in self.parts)

    def __call__(self, covariance: Covariance, noise: float) -> tuple[float, np.ndarray]:
        estimates = [
            part.evaluate(covariance, noise, self.restricted, gradient=True) for part in self.parts
        ]
        return sum(estimate.value for estimate in estimates), np.sum(
            [np.asarray(estimate.gradient) for estimate in estimates], axis=0
        )


def residual_variance(problem: Problem) -> float:
    """The variance of the values about their least-squares trend."""
    return float(np.nanmean(detrended(problem.values, problem.design) ** 2))


class LikelihoodFit(NamedTuple):
    """A fitted kernel and noise variance, with their log likelihood."""

    kernel: Kernel
    noise: float | None
    value: float
    converged: bool
    #: The hyperparameters that were free, and their fitted values.
    space: ParameterVector
    vector: np.ndarray
    #: The standard error of the value, if that is a random estimate.
    error: float = 0.0


def _on_scale(kernel: Kernel, ratio: float, free: Sequence[Hyperparameter]) -> Kernel:
    """The kernel times ``ratio``, if that is far from 1 and changes only ``free`` parameters.

    From a variance in other units than the data's, the search stretches the lengths in its place.
    """
    if 1e-3 < ratio < 1e3 or not 0 < ratio < math.inf:
        return kernel
    before, after = parameters(kernel), parameters(scaled := kernel * ratio)
    changed = {at for at, (a, b) in enumerate(zip(before, after)) if a.value != b.value}
    movable = len(before) == len(after) and changed <= {at for each in free for at in each.slots}
    return scaled if movable else kernel


def maximum_likelihood(
    likelihood: Likelihood,
    kernel: Kernel,
    fit_noise: bool,
    bounds: Bounds | None = None,
    fixed: Sequence[str] | str = (),
    restarts: int = 0,
) -> LikelihoodFit:
    """Optimise from ``kernel`` and from ``restarts`` random starts, and return the best fit."""
    problem = likelihood.problem
    variance = residual_variance(problem)
    extent = np.ptp(problem.covariance.on_host().embed(problem.points), axis=0)
    noise = variance / 10 if fit_noise else None
    free = free_hyperparameters(kernel, variance, extent, noise, bounds, fixed)
    sill = problem.covariance_of(kernel).sill(problem.points)
    kernel = _on_scale(kernel, variance / (sill or math.inf), free)
    free = free_hyperparameters(kernel, variance, extent, noise, bounds, fixed)
    space, random = ParameterVector(kernel, noise, free), np.random.default_rng(0)
    starts = [space.start, *(space.random_start(random) for _ in range(restarts))]
    return _maximised(likelihood, space, starts)


def _maximised(
    likelihood: Likelihood, space: ParameterVector, starts: Sequence[np.ndarray]
) -> LikelihoodFit:
    problem = likelihood.problem

    def objective(vector: np.ndarray) -> Evaluation:
        kernel, noise = space.decode(vector)
        try:
            value, gradient = likelihood(problem.covariance_of(kernel), noise or 0.0)
        except np.linalg.LinAlgError:
            return Evaluation(vector, -np.inf)
        gradient[-1] *= noise or 0.0
        return Evaluation(vector, value, space.project(gradient))

    box = SearchBox(space.lower, space.upper)
    best, converged = maximise(objective, starts, box, OptimiserOptions())
    return LikelihoodFit(*space.decode(best.vector), best.value, converged, space, best.vector)


def with_fresh_neighbours(
    problem: Problem, restricted: bool, fit: LikelihoodFit, k: int, budget: int
) -> LikelihoodFit:
    """Repeat a fit by Vecchia's likelihood while it ends far from the anisotropy of its search.

    Neighbours in the wrong directions, such as all down one drill hole, mislead it badly.
    """
    for _ in range(3):
        before = problem.covariance.search_space(problem.points).matrix
        problem = _under(problem, fit.kernel, None)
        after = problem.covariance.search_space(problem.points).matrix
        if not math.isfinite(fit.value) or np.linalg.cond(after @ np.linalg.inv(before)) < 2:
            break
        likelihood = VecchiaLikelihood(problem, restricted, k, budget)
        fit = _maximised(likelihood, fit.space, [fit.space.start, fit.vector])
    return fit


def lanczos_seconds(problem: Problem, start: LikelihoodFit, resources: Resources) -> float:
    """The nominal time of `refined_by_lanczos`, which takes about three steps."""
    one = StochasticLikelihood.seconds(_under(problem, start.kernel, start.noise), resources)
    return 3 * one * (1 + len(start.space) / 4)


def _under(problem: Problem, kernel: Kernel, noise: float | None) -> Problem:
    covariance = problem.covariance_of(kernel)
    return dataclasses.replace(problem, covariance=covariance, noise=problem.noise + (noise or 0.0))


def refined_by_lanczos(problem: Problem, restricted: bool, start: LikelihoodFit) -> LikelihoodFit:
    """Go on from an approximate fit to the maximum of the likelihood of all observations.

    The steps are Newton's, with the average information. It raises `ToleranceNotMet` if conjugate
    gradients fail at the ``start``.
    """
    space = start.space

    def objective(vector: np.ndarray) -> Evaluation:
        (kernel, noise), variations = space.decode(vector), []
        # A parameter may have no meaning beyond its bounds.
        for step in np.diag(np.where(vector + _STEP > space.upper, -_STEP, _STEP)):
            moved, other = space.decode(vector + step)
            added = (other or 0.0) - (noise or 0.0)
            variations.append(Variation(problem.covariance_of(moved), added, float(step.sum())))
        try:
            with progress(False):
                likelihood = StochasticLikelihood(_under(problem, kernel, noise), restricted)
                value, error = likelihood.value()
                gradient, information = likelihood.derivatives(variations)
        except (ToleranceNotMet, np.linalg.LinAlgError) as failure:
            if vector is start.vector:
                raise ToleranceNotMet(str(failure)) from None
            return Evaluation(vector, -np.inf)
        logger.info("the log likelihood of %s is %.2f ± %.2g", kernel, value, error)
        information += _RIDGE * np.eye(len(vector))
        return Evaluation(vector, value, gradient, information, error=error)

    leaves = (free.parameter.leaf for free in space.hyperparameters)
    white = np.array([isinstance(leaf, Nugget | None) for leaf in leaves], dtype=bool)
    box = SearchBox(space.lower, space.upper, space.signed, white)
    best, converged = maximise(objective, [start.vector], box, _REFINING)
    kernel, noise = space.decode(best.vector)
    return LikelihoodFit(kernel, noise, best.value, converged, space, best.vector, best.error)
