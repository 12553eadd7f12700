"""What windows need of the whole problem, and the two kinds of vector that they are asked about."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpdask.backend import Array
from gpdask.farfield.multipole import Multipole
from gpdask.kernels.covariance import Covariance
from gpdask.notices import warn
from gpdask.runtime.graph import Graph, Ref
from gpdask.solvers.iterative.nearby import Nearby
from gpdask.solvers.iterative.system import System
from gpdask.solvers.iterative.window import PROBES, Observed


class Sources(NamedTuple):
    """Weights, ready to be summed at any targets."""

    multipole: Multipole
    weights: np.ndarray
    moments: Sequence[Array]

    def at(self, covariance: Covariance, targets: np.ndarray) -> np.ndarray:
        """``k(targets, points) @ weights``, for a covariance that may average over blocks."""
        host, multipole = covariance.on_host(), self.multipole
        shifts = np.zeros((1, targets.shape[1])) if host.block is None else host.block
        plans = (multipole.plan(host.embed(targets + shift)) for shift in shifts)
        sums = (multipole.sums(plan, self.weights, self.moments, covariance) for plan in plans)
        return np.asarray(sum(sums) / len(shifts))


def sources(graph: Graph, system: System, weights: np.ndarray) -> Ref:
    """A task for the `Sources`."""
    shared = graph.share(weights)
    multipole, moments = system.products.moments(graph, shared)
    return graph.add("sources", Sources, multipole, shared, moments)


def _data(weights: np.ndarray, noise: np.ndarray, parts: Sequence[np.ndarray]) -> np.ndarray:
    data = np.vstack(parts)
    data += noise[:, None] * weights
    return data


def transformed(graph: Graph, system: System, allowed: float, crowded: bool) -> list[Ref]:
    """Tasks for the probes' `Sources`, and for what is `Observed`.

    Probes see the root of an error in the variance, so coarse products are enough for them.
    """
    weights = system.color(np.random.default_rng(0).standard_normal((len(system.order), PROBES)))
    accuracy = math.sqrt(allowed / np.square(weights).mean()) / 60
    coarse, noise = system.aimed_at(accuracy), graph.share(system.noise)
    probes = sources(graph, system.aimed_at(accuracy, True) if crowded else coarse, weights)
    shared = graph.share(weights)
    data = graph.add("probes", _data, shared, noise, coarse.products.add(graph, shared))
    nearby = graph.add("nearby", Nearby, system.space(system.points), system.coarse_first)
    root = [graph.share(rows) for rows in system.root()]
    return [probes, graph.add("observed", Observed, system.points, noise, data, nearby, root)]


@dataclass(frozen=True)
class Targets:
    """The covariances of the observations with some targets. See `Wanted`."""

    covariance: Covariance
    points: np.ndarray
    targets: np.ndarray
    places: np.ndarray
    probed: np.ndarray
    error: float

    def entries(self, rows: np.ndarray, which: np.ndarray) -> Array:
        return self.covariance.matrix(self.points[rows], self.targets[which])

    def allowed(self, forms: np.ndarray) -> np.ndarray:
        return np.full(len(forms), self.error)


@dataclass(frozen=True)
class Stations:
    """Unit vectors, whose forms are the diagonal of ``K⁻¹``. See `Wanted`."""

    covariance: Covariance
    own: np.ndarray
    places: np.ndarray
    probed: np.ndarray
    tolerance: float
    spread: float

    def entries(self, rows: np.ndarray, which: np.ndarray) -> Array:
        return self.covariance.backend.asarray(1.0 * (rows[:, None] == self.own[which]))

    def allowed(self, forms: np.ndarray) -> np.ndarray:
        """The variance is one over the form, and a residual is at most a few of its roots."""
        ratio = self.spread * np.sqrt(np.maximum(forms, 1e-100))
        return np.asarray(
            self.tolerance * np.maximum(forms, 1e-100) * ratio * np.minimum(ratio, 0.25)
        )


def report(excess: float, tolerance: float) -> None:
    """Say so if the widest windows fell short."""
    if excess > 1:
        reached = 10.0 ** math.ceil(math.log10(excess * tolerance))
        warn(
            f"some variances are good only to about {reached:.0e} of the field's, not to the "
            f"tolerance of {tolerance:g}, because too many observations "
            "bear on them; allow that tolerance, or pass tolerance=0 for the dense factor"
        )
