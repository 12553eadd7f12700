"""The inputs of the variance's windows: the random probes, and the vectors ``k``."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpdask.backend import Array
from gpdask.inputs.problem import Problem
from gpdask.kernels.covariance import Covariance
from gpdask.kernels.search_space import SearchSpace
from gpdask.notices import warn
from gpdask.runtime.graph import Graph, Ref
from gpdask.solvers.base import Options
from gpdask.solvers.iterative.nearby import LayeredSearch
from gpdask.solvers.iterative.pieces import CubePiece
from gpdask.solvers.iterative.preconditioner import PieceRoot, coarse_first
from gpdask.solvers.iterative.products import SINGLE_SUMS
from gpdask.solvers.iterative.sums import MultipoleSources, source_tasks
from gpdask.solvers.iterative.system import IterativeSystem
from gpdask.solvers.iterative.window import PROBES, WindowInputs


class VarianceTolerance(NamedTuple):
    """The error that a variance may have: the greater of a fixed amount and a share of itself."""

    #: The amount, and the same as a share of the field's variance.
    amount: float
    tolerance: float
    share: float = 0.0

    @classmethod
    def of(cls, problem: Problem, options: Options) -> "VarianceTolerance":
        """From the keywords ``tolerance`` and ``variance_tolerance``."""
        tolerance = options.tolerance
        return cls(problem.variance_error(tolerance), tolerance, options.variance_tolerance)

    def allowed(self, variances: np.ndarray) -> np.ndarray:
        """The error for each of these variances, which are known to be too high by up to that."""
        return np.maximum(self.amount, self.share / (1 + self.share) * variances)

    def report(self, excess: float) -> None:
        """Warn if the widest windows missed the tolerance, by a factor of ``excess``."""
        if excess <= 1:
            return
        whole, name = ("themselves", "variance_") if self.share else ("the field's", "")
        stated = self.share or self.tolerance
        reached = 10.0 ** math.ceil(math.log10(excess * stated))
        warn(
            f"some variances are good only to about {reached:.0e} of {whole}, not to the "
            f"{name}tolerance of {stated:g}, because too many observations "
            "bear on them; allow that tolerance, or pass tolerance=0 for the dense factor"
        )


def _nearby(
    space: SearchSpace, pieces: Sequence[CubePiece], root: Sequence[PieceRoot], device: str
) -> LayeredSearch:
    places = space(np.vstack([piece.points for piece in pieces]))
    return LayeredSearch(
        places, coarse_first(np.concatenate([part.levels for part in root])), device
    )


def _observed(
    jitter: float,
    pieces: Sequence[CubePiece],
    data: Sequence[np.ndarray],
    nearby: LayeredSearch,
    root: Sequence[PieceRoot],
) -> WindowInputs:
    points, noise = (np.concatenate(arrays) for arrays in zip(*(piece[:2] for piece in pieces)))
    return WindowInputs(points, noise + jitter, np.vstack(data), nearby, root)


def probe_tasks(graph: Graph, system: IterativeSystem, allowed: float, crowded: bool) -> list[Ref]:
    """Tasks for the probes' `MultipoleSources`, and for what is `WindowInputs`.

    Probes see the root of an error in the variance, so coarse products are enough for them.
    """
    weights = system.random(PROBES)
    accuracy = math.sqrt(allowed / system.mean_squares(weights).mean()) / 60
    single = accuracy > SINGLE_SUMS * system.sill
    coarse = system.aimed_at(accuracy, False, single).products
    products = system.aimed_at(accuracy, True, single).products if crowded else coarse
    multipole, *sources = source_tasks(graph, products, weights)
    pieces, root = (list(map(graph.share, refs)) for refs in (system.pieces.refs, system.root()))
    nearby, data = (
        graph.add("nearby", _nearby, system.space, pieces, root, system.covariance.device),
        coarse.add(weights, graph),
    )
    return [
        graph.add("probes", MultipoleSources, multipole, sources),
        graph.add("observed", _observed, system.jitter, pieces, data, nearby, root),
    ]


@dataclass(frozen=True)
class TargetVectors:
    """The covariances of the observations with some targets. See `FormVectors`."""

    covariance: Covariance
    points: np.ndarray
    targets: np.ndarray
    places: np.ndarray
    probed: np.ndarray
    priors: np.ndarray
    tolerance: VarianceTolerance

    @cached_property
    def _single(self) -> Covariance:
        return self.covariance.in_single(self.points)

    def entries(self, rows: np.ndarray, which: np.ndarray, single: bool) -> Array:
        covariance = self._single if single else self.covariance
        return covariance.matrix(self.points.take(rows, axis=0), self.targets.take(which, axis=0))

    def allowed(self, forms: np.ndarray, which: np.ndarray) -> np.ndarray:
        """The trend's share of the variance is left out, which errs on the safe side."""
        return self.tolerance.allowed(self.priors[which] - forms)


@dataclass(frozen=True)
class UnitVectors:
    """Unit vectors, whose forms are the diagonal of ``K⁻¹``. See `FormVectors`."""

    covariance: Covariance
    stations: np.ndarray
    places: np.ndarray
    probed: np.ndarray
    tolerance: float
    field_std: float

    def entries(self, rows: np.ndarray, which: np.ndarray, single: bool) -> Array:
        assert not single, "these forms need the tolerance of a mean"
        return self.covariance.backend.asarray(1.0 * (rows[:, None] == self.stations[which]))

    def allowed(self, forms: np.ndarray, which: np.ndarray) -> np.ndarray:
        """The variance is one over the form, and a residual is at most a few of its roots."""
        ratio = self.field_std * np.sqrt(np.maximum(forms, 1e-100))
        return np.asarray(
            self.tolerance * np.maximum(forms, 1e-100) * ratio * np.minimum(ratio, 0.25)
        )
