"""The automatic choice of a kernel: REML for the parameters, and BIC between models.

The family is chosen first. Anisotropy and further structures are then kept only if they
raise the likelihood by more than ``log(n) / 2`` for each parameter that they add.
"""

import dataclasses
import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from gpdask.kernels import Exponential, Gaussian, Kernel, Matern, Nugget, Spherical
from gpdask.kernels.covariance import Covariance
from gpdask.kernels.parameters import parameters
from gpdask.kernels.search import FLOOR
from gpdask.kernels.stationary import Stationary
from gpdask.kriging.fitting.holes import best_at_filling
from gpdask.kriging.fitting.likelihood import (
    ExactLikelihood,
    Fit,
    Objective,
    Scales,
    VecchiaLikelihood,
    maximise,
    rebind,
)
from gpdask.kriging.solvers.base import Problem
from gpdask.notices import Notes
from gpdask.runtime.graph import Graph
from gpdask.runtime.resources import Resources

#: Up to this many points the likelihood is exact.
EXACT_LIMIT = 400
#: Beyond it: Vecchia's neighbours, and the most terms for comparing models and for the last fit.
NEIGHBOURS, TO_CHOOSE, TO_FIT = 20, 5000, 20_000
#: A climb ends at this gain in log likelihood. Coarser, it stalls on the flat ridge of a long
#: structure.
_PRECISION = 0.01
#: Rotated lengths further apart than this have to earn it. A few outliers in a row would
#: otherwise be explained by stripes across the whole map.
_PLAUSIBLE_RATIO = 10.0

NO_STRUCTURE = (
    "found no spatial structure: the data fit white noise about as well as any kernel, so the map "
    'will be nearly flat; check the coordinates, look for outliers, try transform="log", or give a '
    "kernel"
)


class _Guarded:
    """A likelihood less ``2 log²(ratio / plausible ratio)`` for each extreme rotated structure."""

    def __init__(self, objective: Objective) -> None:
        self.objective, self.problem, self.size = objective, objective.problem, objective.size

    def __call__(self, covariance: Covariance, noise: float) -> tuple[float, np.ndarray]:
        value, gradient = self.objective(covariance, noise)
        found = parameters(covariance.kernel)
        for i, one in enumerate(found):
            if one.position == 0 and getattr(one.leaf, "azimuth", None) is not None:
                ratio = math.log(one.value / found[i + 1].value)
                excess = math.copysign(max(abs(ratio) - math.log(_PLAUSIBLE_RATIO), 0), ratio)
                value -= 2 * excess**2
                gradient[i : i + 2] += -4 * excess, 4 * excess
        return value, gradient


class _Selection:
    def __init__(
        self, problem: Problem, resources: Resources, fit_noise: bool, restricted: bool
    ) -> None:
        self.problem, self.resources = problem, resources
        self.fit_noise, self.restricted = fit_noise, restricted
        self.scales = Scales.of(problem)
        self.small = len(problem.points) <= EXACT_LIMIT
        self.objective = self.objective_for(Exponential())

    def objective_for(self, kernel: Kernel, budget: int = TO_CHOOSE) -> Objective:
        """The likelihood, with neighbours chosen as ``kernel`` measures distance."""
        problem = dataclasses.replace(self.problem, covariance=rebind(self.problem, kernel))
        if self.small:
            return _Guarded(
                ExactLikelihood(problem, self.restricted, self.resources, len(problem.points))
            )
        return _Guarded(VecchiaLikelihood(problem, self.restricted, NEIGHBOURS, budget))

    def start(self, structures: Sequence[Kernel], white: float) -> Fit:
        """Structures plus white variance, which is the noise if that is being fitted."""
        if self.fit_noise:
            return Fit(sum(structures[1:], structures[0]), white)
        return Fit(sum([*structures[1:], Nugget(white)], structures[0]), None)

    def climb(self, starts: Sequence[Fit]) -> list[Fit]:
        """Small fits run side by side, each as one task. A large one spreads over the workers."""
        # Far beyond the size of the data, length and variance only trade against each other.
        bounds = {"length": (0.0, 5 * float(np.linalg.norm(self.scales.extent)))}
        climb = partial(
            maximise,
            self.objective,
            scales=self.scales,
            bounds=bounds,
            precision=_PRECISION,
        )
        if not self.small:
            return [climb(start) for start in starts]
        graph = Graph()
        return graph.compute(
            [graph.add("climb", climb, start) for start in starts], "choose kernel"
        )

    def score(self, fit: Fit) -> float:
        """Minus half the Bayesian information criterion."""
        return fit.value - fit.freedom * math.log(self.objective.size) / 2

    def families(self) -> list[Fit]:
        """One start per family. Smooth ones begin shorter, where they are better conditioned."""
        variance, span = 0.8 * self.scales.variance, float(np.linalg.norm(self.scales.extent))
        dimensions = self.problem.points.shape[1] + (self.problem.covariance.sphere is not None)
        spacing = span / len(self.problem.points) ** (1 / self.problem.points.shape[1])
        short = math.sqrt(spacing * span / 8)
        kernels = [
            Exponential(variance, span / 8),
            Matern(variance, short, 1.5),
            Matern(variance, short, 2.5),
            Gaussian(variance, short / 1.5),
        ]
        if dimensions <= 3:
            kernels.append(Spherical(variance, span / 3))
        return [self.start([kernel], variance / 4) for kernel in kernels]

    def stretched(self, fit: Fit) -> list[Fit]:
        """Starts that let each structure depend on direction."""
        structures, white = _dissect(fit)
        d = self.problem.points.shape[1]
        if d == 1 or np.size(structures[0].length) > 1:
            return []
        extent = np.where(
            self.scales.extent[:d] > 0, self.scales.extent[:d], self.scales.extent.max()
        )
        shapes: list[tuple[np.ndarray, float | None]] = []
        if d <= 3:
            stretch = np.array([1.2, 1 / 1.2, 1.0])[:d]
            shapes += [(stretch, 30.0), (stretch, 120.0)][: 1 + self.small]
        if (
            d > 2 or extent.max() > 5 * extent.min()
        ):  # axes in different units, such as depth or time
            shapes.append((extent / np.exp(np.log(extent).mean()), None))
        return [
            self.start(
                [
                    dataclasses.replace(s, length=tuple(s.length * shape), azimuth=azimuth)
                    for s in structures
                ],
                white,
            )
            for shape, azimuth in shapes
        ]

    def nested(self, fit: Fit) -> list[Fit]:
        """Starts with a long rough structure and a short one."""
        (only,), white = _dissect(fit)
        span, lengths = float(np.linalg.norm(self.scales.extent)), np.ravel(only.length)
        variance = min(only.variance, self.scales.variance)
        shrink = min(1.0, span / 8 / lengths.max()) / 3

        def like(family: type[Stationary], share: float, factor: float) -> Stationary:
            return family(
                share * variance,
                tuple(lengths * factor),
                azimuth=only.azimuth,
                dip=only.dip,
                roll=only.roll,
            )

        short = dataclasses.replace(only, variance=variance / 2, length=tuple(lengths * shrink))
        if isinstance(only, Exponential | Spherical):
            short = like(Matern, 0.1, shrink / 4)
        return [
            self.start(
                [like(Exponential, 0.7, span / 6 / lengths.max()), short],
                max(white, 1e-3 * variance),
            )
        ]

    def drifting(self, fit: Fit) -> list[Fit]:
        """A start with a smooth long structure, if the rough one has grown past the data.

        That one is then standing in for a trend.
        """
        structures, white = _dissect(fit)
        span = float(np.linalg.norm(self.scales.extent))
        if len(structures) != 2 or np.max(structures[0].length) < span:
            return []
        short = structures[1]
        shape = {name: getattr(short, name) for name in ("azimuth", "dip", "roll")}
        lengths = tuple(np.ravel(short.length) * span / (2 * np.max(short.length)))
        drift = Matern(self.scales.variance, lengths, 1.5, **shape)
        return [self.start([drift, short], max(white, 1e-3 * short.variance))]


def _dissect(fit: Fit) -> tuple[list[Stationary], float]:
    leaves = list(fit.kernel._leaves())
    white = leaves[-1].variance if fit.noise is None else fit.noise
    return [leaf for leaf in leaves if isinstance(leaf, Stationary)], white


def choose_kernel(
    problem: Problem, resources: Resources, fit_noise: bool, restricted: bool, notes: Notes
) -> Fit:
    """The best kernel for the observations, and the noise if ``fit_noise``."""
    selection = _Selection(problem, resources, fit_noise, restricted)
    best = max(selection.climb(selection.families()), key=selection.score)
    rivals = selection.climb(selection.stretched(best))
    best = max([best, *rivals], key=selection.score)
    lengths = np.ravel(_dissect(best)[0][0].length)
    if lengths.max() > 3 * lengths.min():
        # Strong anisotropy changes who the neighbours are, and so perhaps the best family.
        selection.objective = selection.objective_for(best.kernel)
        ((found,), white), starts = _dissect(best), [best]
        for other in selection.families():
            shape = {
                name: getattr(found, name)
                for name in ("variance", "length", "azimuth", "dip", "roll")
            }
            structure = dataclasses.replace(_dissect(other)[0][0], **shape)
            if structure != found:
                starts.append(selection.start([structure], max(white, 1e-3 * found.variance)))
        best = max(selection.climb(starts), key=selection.score)
    best = max([best, *selection.climb(selection.nested(best))], key=selection.score)
    if len(problem.points) > TO_CHOOSE and (smooth := selection.climb(selection.drifting(best))):
        best = best_at_filling(problem, [best, *smooth])
        notes.tell("chose between a rough and a smooth long structure by filling holes in the data")

    white_noise = maximise(
        selection.objective, Fit(Nugget(selection.scales.variance), None), selection.scales
    )
    structured = selection.score(best) > selection.score(white_noise)
    if len(problem.points) > TO_CHOOSE:
        selection.objective = selection.objective_for(best.kernel, TO_FIT)
        (best,) = selection.climb([best])
    structures, white = _dissect(best)
    if (
        not fit_noise
        and white < 10 * FLOOR * selection.scales.variance
        and isinstance(structures[0], Exponential | Spherical)
    ):
        best = best._replace(kernel=sum(structures[1:], structures[0]))
    how = "exact" if selection.small else f"Vecchia, {selection.objective.size:,} terms"
    notes.tell(f"chose {best.kernel} by {'REML' if restricted else 'likelihood'} ({how}) and BIC")
    if not structured:
        notes.warn(NO_STRUCTURE)
    return best
