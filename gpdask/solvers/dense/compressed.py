"""Prediction with the far field compressed, to a tolerance against the dense result."""

import math
import operator

import numpy as np

from gpdask.backend.base import LAUNCH_FLOPS
from gpdask.farfield.forms import FastForm, cost_per_target
from gpdask.farfield.graph import quadratic_form
from gpdask.farfield.patch import KERNEL_FLOPS, PATCH_CALLS, degrees_for, kept_terms
from gpdask.farfield.sums import FastSum
from gpdask.linalg import tiled
from gpdask.runtime.graph import Call, Graph, Ref
from gpdask.runtime.resources import Resources
from gpdask.solvers.base import Query
from gpdask.solvers.cholesky import CholeskyFactor
from gpdask.solvers.regression import Regression, mean_of, variance_of

#: The accuracy of the variance that a float32 factor can support.
SINGLE_TOLERANCE = 1e-3


class Tiling:
    """The size of the chunks of targets for compression, and what a prediction then costs."""

    def __init__(
        self,
        n: int,
        dimensions: int,
        columns: int,
        query: Query,
        resources: Resources,
        tolerance: float,
    ) -> None:
        self.n, self.query = n, query
        self._calls = PATCH_CALLS * LAUNCH_FLOPS * (resources.device == "cuda")
        self.terms = kept_terms(degrees_for(np.ones(min(dimensions, 3)), 5 * tolerance))
        #: The most near points whose reduced matrix a task may hold, three times over.
        self.most_near = int(math.sqrt(resources.task_memory / 24))
        most = min(1 << 18, resources.task_memory / (64 * columns))
        # Fewer chunks mean fewer passes over K⁻¹, but more near points in each.
        chunks: float = (3, 9, 27)[min(dimensions, 3) - 1] if query.variance else 1
        chunks = max(chunks, 3 * n / self.most_near, min(2 * resources.threads, query.size / 8000))
        self.chunk = int(max(min(1.12 * query.size / chunks + 1, most), 1))

    def flops(self, kernel: float = KERNEL_FLOPS) -> float:
        """The total for a ``kernel`` of so many flops. Infinite if chunks are too small."""
        n, query, nodes, rank = self.n, self.query, len(self.terms), int(self.terms.sum())
        chunks = query.size / self.chunk * math.sqrt(query.share)
        count = max(int(query.size * query.share), 1)
        if not query.variance:
            sums = (6 * chunks * n * nodes + count * min(n, 400)) * kernel
            return sums if n >= 300 and self.chunk >= 16 * nodes else math.inf
        setup = 2 * n**3 / 3 + chunks * n * (1.5 * n * (rank + 30) + 4 * kernel * nodes)
        near = n * min(1, 3 * max(self.chunk / query.size, 4 * rank / count))
        flops = setup + chunks * self._calls + 2 * count * cost_per_target(near / 2, rank)
        return flops if self.chunk >= 4 * rank else math.inf


class CompressedPredictor:
    """Costs 2n³/3 flops once, for ``K⁻¹``, and then little more than a constant per target."""

    compact, slowest, entries = True, None, math.inf

    def __init__(
        self,
        factor: CholeskyFactor,
        regression: Regression,
        query: Query,
        resources: Resources,
        tolerance: float,
    ) -> None:
        self.factor, self.regression, self.query = factor, regression, query
        self.covariance = factor.covariance.averaged(query.block).tabulated(
            query.pairs(len(factor.points))
        )
        self.resources = resources
        self.tolerance = self.variance_tolerance = tolerance
        self.description = f"far-field compression to a tolerance of {tolerance:g}"
        if query.variance and factor.dtype == np.float32:
            self.variance_tolerance = max(tolerance, SINGLE_TOLERANCE)
            self.description += ", with the variance in float32"
        self.field_std = regression.problem.field_std
        sizes = len(factor.points), regression.problem.dimensions, regression.weights.shape[1]
        self.tiling = Tiling(*sizes, query, resources, tolerance)
        self.chunk = self.tiling.chunk
        self._tasks: tuple[FastSum, FastForm | None, tiled.Triangle | None] | None = None

    def _inverse_norm(self) -> float:
        floor = float(self.factor.noise.min())
        return 1 / floor if floor > 1e-3 * self.factor.sill else self.factor.inverse_norm()

    def _saves_time(self) -> bool:
        n, flops = len(self.factor.points), self.tiling.flops()
        if not self.query.variance:
            return math.isfinite(flops)
        return flops < 0.6 * max(self.query.size * self.query.share, 1) * n * (n + KERNEL_FLOPS)

    def pays(self) -> bool:
        """Whether this is clearly cheaper than the dense path, and rounding allows it."""
        if not self.field_std or self.tolerance < 1e-11 or not self._saves_time():
            return False
        if not self.query.variance:
            return True
        # A form in K⁻¹ cancels more digits than |L⁻¹k|² does.
        rounding = np.finfo(self.factor.dtype).eps * self.factor.sill**2 * self._inverse_norm()
        rounding *= math.sqrt(len(self.factor.points))
        return bool(rounding < self.variance_tolerance * self.field_std**2 / 4)

    def _prepare(self, graph: Graph) -> tuple[FastSum, FastForm | None, tiled.Triangle | None]:
        space = self.covariance.search_space(self.factor.points)
        columns = self.regression.allowed(self.tolerance, self.query.variance)
        sums = FastSum(self.covariance, space, columns, self.tolerance)
        if not self.query.variance:
            return sums, None, None
        allowed = self.variance_tolerance * self.field_std**2 * 0.7
        # An error δ in k moves the variance by 2λᵀδ + δᵀK⁻¹δ, where λ are the kriging weights.
        # Those of far points are small as a rule, and the checks catch the exceptions.
        threshold = min(4 * allowed, math.sqrt(allowed / (100 * self._inverse_norm())))
        form = FastForm(
            self.covariance, space, allowed, threshold, 3 * threshold / self.field_std**2
        )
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
            graph, graph.share(fast_form), points, inverse, targets, self.tiling.most_near
        )
        covariance = graph.share(self.covariance)
        return mean, graph.add("variance", variance_of, covariance, readout, sums, sites, terms)
