"""Prediction with the far field compressed, to a tolerance against the dense result."""

import math
import operator

import numpy as np

from gpdask.farfield.forms import FastForm, cost_per_target
from gpdask.farfield.graph import quadratic_form
from gpdask.farfield.patch import KERNEL_FLOPS, degrees_for, kept_terms
from gpdask.farfield.sums import FastSum
from gpdask.kriging.solvers.base import Query
from gpdask.kriging.solvers.dense import mean_of, variance_of
from gpdask.kriging.solvers.factor import Factor
from gpdask.kriging.solvers.regression import Regression
from gpdask.linalg import tiled
from gpdask.runtime.graph import Call, Graph, Ref
from gpdask.runtime.resources import Resources

#: The accuracy of the variance that a float32 factor can support.
SINGLE_TOLERANCE = 1e-3


class CompressedPredictor:
    """Costs 2n³/3 flops once, for ``K⁻¹``, and then little more than a constant per target."""

    compact = True

    def __init__(
        self,
        factor: Factor,
        regression: Regression,
        query: Query,
        resources: Resources,
        tolerance: float,
    ) -> None:
        self.factor, self.regression, self.query = factor, regression, query
        self.covariance = factor.covariance.averaged(query.block)
        self.resources = resources
        self.tolerance = self.variance_tolerance = tolerance
        self.description = f"far-field compression to a tolerance of {tolerance:g}"
        if query.variance and factor.dtype == np.float32:
            self.variance_tolerance = max(tolerance, SINGLE_TOLERANCE)
            self.description += ", with the variance in float32"
        self.spread = regression.problem.spread
        self.dimensions = factor.points.shape[1]
        #: The most near points whose reduced matrix a task may hold, three times over.
        self.most_near = int(math.sqrt(resources.task_memory / 24))
        most = min(1 << 18, resources.task_memory / (64 * regression.weights.shape[1]))
        # Fewer chunks mean fewer passes over K⁻¹, but more near points in each.
        n = len(factor.points)
        chunks: float = (3, 9, 27)[min(self.dimensions, 3) - 1] if query.variance else 1
        chunks = max(chunks, 3 * n / self.most_near, min(2 * resources.threads, query.size / 8000))
        self.chunk = int(max(min(1.12 * query.size / chunks + 1, most), 1))
        self._tasks: tuple[FastSum, FastForm | None, tiled.Triangle | None] | None = None

    def _inverse_norm(self) -> float:
        floor = float(self.factor.noise.min())
        return 1 / floor if floor > 1e-3 * self.factor.sill else self.factor.inverse_norm()

    def _saves_time(self) -> bool:
        n, count = len(self.factor.points), self.query.size
        terms = kept_terms(degrees_for(np.ones(self.dimensions), 5 * self.tolerance))
        if not self.query.variance:
            return n >= 300 and self.chunk >= 16 * len(terms)
        rank, chunks = int(terms.sum()), count / self.chunk * math.sqrt(self.query.share)
        count = max(int(count * self.query.share), 1)
        setup = 2 * n**3 / 3 + chunks * n * (1.5 * n * (rank + 30) + 4 * KERNEL_FLOPS * len(terms))
        near = n * min(1, 3 * max(self.chunk / self.query.size, 4 * rank / count))
        flops = setup + 2 * count * cost_per_target(near / 2, rank)
        return self.chunk >= 4 * rank and flops < 0.6 * count * n * (n + KERNEL_FLOPS)

    def pays(self) -> bool:
        """Whether this is clearly cheaper than the dense path, and rounding allows it."""
        if (
            self.dimensions > 3
            or not self.spread
            or self.tolerance < 1e-11
            or not self._saves_time()
        ):
            return False
        if not self.query.variance:
            return True
        # A form in K⁻¹ cancels more digits than |L⁻¹k|² does.
        rounding = np.finfo(self.factor.dtype).eps * self.factor.sill**2 * self._inverse_norm()
        rounding *= math.sqrt(len(self.factor.points))
        return bool(rounding < self.variance_tolerance * self.spread**2 / 4)

    def _allowed(self) -> np.ndarray:
        """The error that each column of ``kᵀ weights`` may have."""
        fields = self.regression.alpha.shape[1]
        sensitivity = np.ones(self.regression.weights.shape[1])
        sensitivity[fields:] = 1e-100
        for _, columns, whitener in self.regression.readout.patterns if self.query.variance else ():
            effect = 8 * math.sqrt(len(columns)) * np.linalg.norm(whitener, axis=0)
            sensitivity[fields + columns] = np.maximum(sensitivity[fields + columns], effect)
        return np.asarray(self.tolerance * self.spread / sensitivity)

    def _prepare(self, graph: Graph) -> tuple[FastSum, FastForm | None, tiled.Triangle | None]:
        space = self.covariance.search_space(self.factor.points)
        sums = FastSum(self.covariance, space, self._allowed(), self.tolerance)
        if not self.query.variance:
            return sums, None, None
        allowed = self.variance_tolerance * self.spread**2 * 0.7
        # An error δ in k moves the variance by 2λᵀδ + δᵀK⁻¹δ, where λ are the kriging weights.
        # Those of far points are small as a rule, and the checks catch the exceptions.
        threshold = min(4 * allowed, math.sqrt(allowed / (100 * self._inverse_norm())))
        form = FastForm(self.covariance, space, allowed, threshold, 3 * threshold / self.spread**2)
        return sums, form, tiled.invert(graph, self.factor.for_many(self.resources))

    def add(self, graph: Graph, sites: Ref, box: np.ndarray | None) -> tuple[Ref, Ref]:
        self._tasks = self._tasks or self._prepare(graph)
        fast_sum, fast_form, inverse = self._tasks
        points, readout = graph.share(self.factor.points), graph.share(self.regression.readout)
        targets = Call(operator.itemgetter(0), sites)
        weights = graph.share(self.regression.weights)
        sums = graph.add("sums", FastSum.__call__, graph.share(fast_sum), points, weights, targets)
        mean = graph.add("mean", mean_of, readout, sums, sites)
        if inverse is None:
            return mean, None
        terms = quadratic_form(
            graph, graph.share(fast_form), points, inverse, targets, self.most_near
        )
        covariance = graph.share(self.covariance)
        return mean, graph.add("variance", variance_of, covariance, readout, sums, sites, terms)
