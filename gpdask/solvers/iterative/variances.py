"""The inputs of the variance's windows: the random probes, and the vectors ``k``."""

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
from gpdask.solvers.iterative.nearby import LayeredSearch
from gpdask.solvers.iterative.system import IterativeSystem
from gpdask.solvers.iterative.window import PROBES, WindowInputs


class MultipoleSources(NamedTuple):
    """Weights with their multipole moments, ready to be summed at any targets."""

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


def sources(graph: Graph, system: IterativeSystem, weights: np.ndarray) -> Ref:
    """Add a task that computes the `MultipoleSources` for these weights."""
    shared = graph.share(weights)
    multipole, moments = system.products.moments(graph, shared)
    return graph.add("sources", MultipoleSources, multipole, shared, moments)


def _data(weights: np.ndarray, noise: np.ndarray, parts: Sequence[np.ndarray]) -> np.ndarray:
    data = np.vstack(parts)
    data += noise[:, None] * weights
    return data


def probe_tasks(graph: Graph, system: IterativeSystem, allowed: float, crowded: bool) -> list[Ref]:
    """Tasks for the probes' `MultipoleSources`, and for what is `WindowInputs`.

    Probes see the root of an error in the variance, so coarse products are enough for them.
    """
    weights = system.color(np.random.default_rng(0).standard_normal((len(system.order), PROBES)))
    accuracy = math.sqrt(allowed / np.square(weights).mean()) / 60
    coarse, noise = system.aimed_at(accuracy), graph.share(system.noise)
    probes = sources(graph, system.aimed_at(accuracy, True) if crowded else coarse, weights)
    shared = graph.share(weights)
    data = graph.add("probes", _data, shared, noise, coarse.products.add(graph, shared))
    nearby = graph.add("nearby", LayeredSearch, system.space(system.points), system.coarse_first)
    root = [graph.share(rows) for rows in system.root()]
    return [probes, graph.add("observed", WindowInputs, system.points, noise, data, nearby, root)]


@dataclass(frozen=True)
class TargetVectors:
    """The covariances of the observations with some targets. See `FormVectors`."""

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
class UnitVectors:
    """Unit vectors, whose forms are the diagonal of ``K⁻¹``. See `FormVectors`."""

    covariance: Covariance
    stations: np.ndarray
    places: np.ndarray
    probed: np.ndarray
    tolerance: float
    field_std: float

    def entries(self, rows: np.ndarray, which: np.ndarray) -> Array:
        return self.covariance.backend.asarray(1.0 * (rows[:, None] == self.stations[which]))

    def allowed(self, forms: np.ndarray) -> np.ndarray:
        """The variance is one over the form, and a residual is at most a few of its roots."""
        ratio = self.field_std * np.sqrt(np.maximum(forms, 1e-100))
        return np.asarray(
            self.tolerance * np.maximum(forms, 1e-100) * ratio * np.minimum(ratio, 0.25)
        )


def report(excess: float, tolerance: float) -> None:
    """Warn if the widest windows missed the tolerance, by a factor of ``excess``."""
    if excess > 1:
        reached = 10.0 ** math.ceil(math.log10(excess * tolerance))
        warn(
            f"some variances are good only to about {reached:.0e} of the field's, not to the "
            f"tolerance of {tolerance:g}, because too many observations "
            "bear on them; allow that tolerance, or pass tolerance=0 for the dense factor"
        )
