"""Maximum likelihood by L-BFGS-B, with analytic gradients."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
import scipy  # its submodules load at their first use

from gpdask.inputs.problem import Problem
from gpdask.kernels import Kernel
from gpdask.kernels.covariance import Covariance
from gpdask.kernels.search import Bounds, Search
from gpdask.runtime.resources import Resources
from gpdask.runtime.scheduler import progress
from gpdask.solvers.dispatch import likelihood_and_gradient
from gpdask.variogram.empirical import detrended
from gpdask.vecchia.likelihood import Vecchia

#: The most patterns of missing stations that Vecchia's likelihood is summed over.
MOST_PATTERNS = 8


class Objective(Protocol):
    """A log likelihood as a function of the covariance and of noise added to the problem's."""

    problem: Problem
    #: The number of values that it scores.
    size: int

    def __call__(self, covariance: Covariance, noise: float) -> tuple[float, np.ndarray]:
        """The value, and its derivatives by the kernel's parameters and last by the noise."""


class ExactLikelihood:
    """One factorisation and one inverse per evaluation: n³ flops."""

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
    """At most ``budget`` terms with ``k`` neighbours each, whatever the number of points."""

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
        found = [
            part.evaluate(covariance, noise, self.restricted, gradient=True) for part in self.parts
        ]
        return sum(one.value for one in found), np.sum(
            [np.asarray(one.gradient) for one in found], axis=0
        )


class Scales(NamedTuple):
    """The size of the data, from which starting values and bounds follow."""

    variance: float
    extent: np.ndarray

    @classmethod
    def of(cls, problem: Problem) -> "Scales":
        """The variance about the trend, and the extent along each embedded axis."""
        variance = float(np.nanmean(detrended(problem.values, problem.design) ** 2))
        return cls(variance, np.ptp(problem.covariance.on_host().embed(problem.points), axis=0))


class Fit(NamedTuple):
    """A kernel and a noise variance, with their log likelihood."""

    kernel: Kernel
    noise: float | None
    value: float = -np.inf
    #: The number of parameters that were fitted.
    freedom: int = 0
    converged: bool = True


def maximise(
    objective: Objective,
    start: Fit,
    scales: Scales,
    bounds: Bounds | None = None,
    fixed: Sequence[str] | str = (),
    restarts: int = 0,
    precision: float = 1e-7,
) -> Fit:
    """The best of the climbs from ``start`` and from ``restarts`` random points.

    A climb ends when a step gains less than about ``precision`` in log likelihood.
    """
    search = Search(start.kernel, scales.variance, scales.extent, start.noise, bounds, fixed)

    def evaluate(vector: np.ndarray) -> tuple[float, np.ndarray]:
        kernel, noise = search.decode(vector)
        try:
            value, gradient = objective(objective.problem.covariance_of(kernel), noise or 0.0)
        except np.linalg.LinAlgError:
            return -np.inf, np.zeros(len(vector))
        gradient[-1] *= noise or 0.0
        return value, search.project(gradient)

    def climb(vector: np.ndarray) -> tuple[float, np.ndarray, bool]:
        value, gradient = evaluate(vector)
        for _ in range(5):
            if not (len(vector) and np.isfinite(value)):
                break
            # L-BFGS-B's first step is the gradient itself, so that is scaled to a modest one.
            # Measuring from the start also frees the stopping rule from the units of y.
            scale, origin = max(float(np.linalg.norm(gradient)), 1.0), value
            seen = {vector.tobytes(): (value, gradient)}

            def loss(
                x: np.ndarray, seen: dict = seen, scale: float = scale, origin: float = origin
            ) -> tuple[float, np.ndarray]:
                if x.tobytes() not in seen:
                    seen[x.tobytes()] = evaluate(x)
                here, slope = seen[x.tobytes()]
                # Far worse points, failed ones included, only need to send the line search back.
                return (
                    ((origin - here) / scale, -slope / scale) if np.isfinite(here) else (1.0, slope)
                )

            options = {
                "ftol": precision / scale,
                "gtol": precision**0.5 / scale,
                "maxfun": 200,
                "maxcor": 20,
            }
            limits = list(zip(search.lower, search.upper))
            result = scipy.optimize.minimize(
                loss, vector, jac=True, method="L-BFGS-B", bounds=limits, options=options
            )
            best = max(seen, key=lambda key: seen[key][0])
            vector, (value, gradient) = np.frombuffer(best).copy(), seen[best]
            uphill = np.clip(vector + gradient, search.lower, search.upper) - vector
            # From a very poor start the scaling ends the climb early, so it is taken up again.
            if abs(uphill).max() < 0.5 or value - origin < 100 * precision:
                return value, vector, result.status != 1
        return value, vector, not len(vector)

    random = np.random.default_rng(0)
    starts = [search.start, *(search.scatter(random) for _ in range(restarts))]
    value, vector, converged = max(map(climb, starts), key=lambda found: found[0])
    return Fit(*search.result(vector), value, len(vector), converged)
