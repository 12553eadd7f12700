"""The matrix ``K`` and its preconditioner, as Dask tasks over runs of observations."""

import copy
import math
from functools import cached_property
from typing import Any

import numpy as np

from gpdask.farfield.coupled import multipole_for
from gpdask.farfield.multipole import InteractionPlan, Multipole
from gpdask.inputs.problem import Problem
from gpdask.kernels.covariance import Covariance
from gpdask.runtime.graph import Graph, Ref
from gpdask.runtime.persisted import Persisted
from gpdask.runtime.resources import current_resources, even_size, split
from gpdask.solvers.iterative import preconditioner
from gpdask.spatial.ordering import build_tree, generations, thinning_levels
from gpdask.spatial.partition import spread_rows

#: The most observations in one task, and the fewest that are worth a task.
_MOST, _FEWEST = 1 << 17, 1500


def _plan(multipole: Multipole, part: slice) -> InteractionPlan:
    return multipole.plan(multipole.points[part])


def _tree(places: np.ndarray, order: np.ndarray, count: int) -> Any:
    return build_tree(places[order[:count]])


def _colored(
    covariance: Covariance, rows: preconditioner.RootRows, x: np.ndarray, size: int
) -> tuple[Any, ...]:
    total = preconditioner.transposed_times(covariance.backend, rows, x, size)
    used = np.zeros(size, dtype=bool)
    used[rows.columns] = True
    used = np.flatnonzero(used)
    return used, total.take(used, axis=0), abs(x).max(axis=0)


def _squared(
    covariance: Covariance, rows: preconditioner.RootRows, x: np.ndarray
) -> tuple[Any, ...]:
    return _colored(covariance, rows, preconditioner.times(covariance.backend, rows, x), len(x))


def _largest_pivot(rows: preconditioner.RootRows) -> float:
    return float(rows.entries[:, -1].max())


def _exact_sums(covariance: Covariance, points: Any, x: np.ndarray, part: slice, at: Any) -> Any:
    return covariance.backend.to_host(covariance.apply(points[part], x[part], at))


class MultipoleProducts:
    """Products with the kernel's matrix, to the multipole's accuracy."""

    def __init__(self, multipole: Multipole, parts: list[slice]) -> None:
        self.multipole, self.parts, self._kind = multipole, parts, type(multipole)
        self._leaves, self._plans = Persisted(), Persisted()

    def _leaf_tasks(self, graph: Graph) -> list[Ref]:
        multipole = graph.share(self.multipole)
        return [
            multipole,
            *(graph.add("leaves", self._kind.leaves, multipole, part) for part in self.parts),
        ]

    def _plan_tasks(self, graph: Graph) -> list[Ref]:
        multipole = graph.share(self._leaves.get(self._leaf_tasks)[0])
        return [graph.add("plan", _plan, multipole, part) for part in self.parts]

    def moments(self, graph: Graph, x: Ref) -> tuple[Ref, Ref]:
        """The multipole, and a task for the moments of ``x``."""
        multipole, *leaves = map(graph.share, self._leaves.get(self._leaf_tasks))
        shares = [
            graph.add("moments", self._kind.leaf_moments, multipole, part, x) for part in leaves
        ]
        return multipole, graph.add("upward", self._kind.moments, multipole, shares)

    def add(self, graph: Graph, x: Ref) -> list[Ref]:
        """Tasks for each part of the product."""
        multipole, moments = self.moments(graph, x)
        plans = map(graph.share, self._plans.get(self._plan_tasks))
        return [
            graph.add("product", self._kind.sums, multipole, plan, x, moments) for plan in plans
        ]


class IterativeSystem:
    """``K`` and its preconditioner. All vectors here follow the order of the multipole's cubes."""

    products: MultipoleProducts

    def __init__(self, problem: Problem, jitter: float = 0.0) -> None:
        self.covariance, self.sill = problem.covariance.tabulated(), problem.sill
        self.multipole = multipole_for(self.covariance, problem.points)
        self.order, self.jitter = self.multipole.order, jitter
        self.points, self.noise = problem.points[self.order], problem.noise[self.order] + jitter
        self.space = self.multipole.space
        #: The rows from coarse to fine.
        self.coarse_first = thinning_levels(self.space(self.points))[0].astype(np.int32)
        n, threads = len(self.order), current_resources(self.covariance.device).threads
        count = threads * math.ceil(n / threads / _MOST)
        self.parts = split(n, even_size(n, max(math.ceil(n / count), _FEWEST)))
        self._root = Persisted()

    def aimed_at(self, accuracy: float, crowded: bool = False) -> "IterativeSystem":
        """A copy whose products with ``K`` have the given accuracy."""
        other = copy.copy(self)
        other.products = MultipoleProducts(
            self.multipole.with_accuracy(accuracy, crowded), self.parts
        )
        return other

    @property
    def accuracy(self) -> float:
        """The accuracy of the products with ``K``."""
        return self.products.multipole.accuracy

    def root(self) -> list[Ref]:
        """The `preconditioner.RootRows` of each part."""

        def tasks(graph: Graph) -> list[Ref]:
            places, order = graph.share(self.space(self.points)), graph.share(self.coarse_first)
            ends = (generation.stop for generation in generations(len(self.order)))
            trees = [graph.add("tree", _tree, places, order, end) for end in ends]
            given = *map(graph.share, (self.covariance, self.points, self.noise)), order, trees
            return [
                graph.add("root", preconditioner.make_rows, *given, part) for part in self.parts
            ]

        return self._root.get(tasks, "precondition")

    def multiply(self, x: np.ndarray) -> np.ndarray:
        """``K x``."""
        graph = Graph()
        parts = graph.compute(self.products.add(graph, graph.share(x)))
        return np.asarray(np.vstack(parts) + self.noise[:, None] * x)

    def _gathered(self, graph: Graph, tasks: list[Ref], columns: int) -> tuple[Any, Any]:
        total, results = np.zeros((len(self.order), columns)), graph.compute(tasks)
        for used, values, _ in results:
            total[used] += values
        return total, np.max([largest for *_, largest in results], axis=0)

    def precondition(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """``RᵀR x``, and each column's largest entry of ``σ R x``."""
        graph = Graph()
        tasks = [
            graph.add("precondition", _squared, self.covariance, graph.share(rows), graph.share(x))
            for rows in self.root()
        ]
        total, largest = self._gathered(graph, tasks, x.shape[1])
        return total / self.sill, largest

    def color(self, white: np.ndarray) -> np.ndarray:
        """``Rᵀ white``, whose covariance is about ``K⁻¹``."""
        graph, size = Graph(), len(white)
        tasks = [
            graph.add("color", _colored, self.covariance, graph.share(rows), white[part], size)
            for rows, part in zip(self.root(), self.parts)
        ]
        return np.asarray(self._gathered(graph, tasks, white.shape[1])[0] / math.sqrt(self.sill))

    @cached_property
    def floor(self) -> float:
        """The least variance of an observation given its predecessors."""
        graph = Graph()
        tasks = [graph.add("pivot", _largest_pivot, graph.share(rows)) for rows in self.root()]
        return float(self.sill / max(graph.compute(tasks)) ** 2)

    def true_residuals(self, x: np.ndarray, rhs: np.ndarray) -> np.ndarray:
        """``rhs - K x`` at a sample of rows, summed from every kernel value."""
        rows = np.r_[spread_rows(len(x), 112), self.coarse_first[:16]]
        graph = Graph()
        given = (*map(graph.share, (self.covariance, self.points, x)),)
        tasks = [graph.add("check", _exact_sums, *given, p, self.points[rows]) for p in self.parts]
        return np.asarray(rhs[rows] - sum(graph.compute(tasks)) - self.noise[rows, None] * x[rows])
