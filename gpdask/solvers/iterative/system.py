"""The matrix ``K`` and its preconditioner, as Dask tasks on the pieces of the observations."""

import copy
import math
from collections.abc import Callable
from functools import cached_property, partial
from operator import attrgetter, getitem
from typing import Any

import numpy as np

from gpdask.inputs.problem import Problem
from gpdask.kernels.covariance import Covariance
from gpdask.runtime.graph import Call, Graph, Ref
from gpdask.runtime.persisted import Persisted
from gpdask.solvers.iterative import borders, preconditioner
from gpdask.solvers.iterative.exchange import Exchange, Post, post_for
from gpdask.solvers.iterative.pieces import CubePiece, CubePieces, PiecedVectors
from gpdask.solvers.iterative.preconditioner import PieceRoot
from gpdask.solvers.iterative.products import MultipoleProducts
from gpdask.spatial.partition import spread_rows

#: The rows at which a residual is checked: spread evenly, and coarse ones, which may be remote.
_EVEN, _COARSE = 112, 16


def _post(held: np.ndarray, root: PieceRoot, part: slice) -> Post:
    return post_for(int(np.searchsorted(held[:, 0], part.start)), [held], [root.read])


def _squared(device: str, root: PieceRoot, read: Any) -> tuple[np.ndarray, ...]:
    return tuple(preconditioner.squared_times(root, read[0], device))


def _random(columns: int, root: PieceRoot, part: slice) -> tuple[np.ndarray]:
    return (preconditioner.colored(root, np.random.default_rng(part.start), columns),)


def _scaled(scale: float, tables: list[np.ndarray]) -> np.ndarray:
    return scale * tables[0]


def _alone(x: np.ndarray) -> tuple[np.ndarray]:
    return (x,)


def _exact_sums(covariance: Covariance, at: np.ndarray, piece: CubePiece, x: np.ndarray) -> Any:
    return covariance.backend.to_host(covariance.apply(piece.points, x, at))


def _picked(
    jitter: float, piece: CubePiece, rows: np.ndarray, x: np.ndarray, rhs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    return piece.points[rows], rhs[rows] - (piece.noise[rows, None] + jitter) * x[rows]


def _rows_to_check(even: np.ndarray, part: slice, coarse: np.ndarray, root: PieceRoot) -> Any:
    first, last = np.searchsorted(even, [part.start, part.stop])
    coarsest = preconditioner.coarse_first(root.levels)[: (coarse == part.start).sum()]
    return np.r_[even[first:last] - part.start, coarsest]


class IterativeSystem:
    """``K`` and its preconditioner, for `PiecedVectors`."""

    products: MultipoleProducts

    def __init__(self, problem: Problem, jitter: float = 0.0, threads: int | None = None) -> None:
        self.covariance, self.sill = problem.covariance.tabulated(), problem.sill
        self.pieces, self.jitter = CubePieces(problem, threads), jitter
        self.space = self.covariance.search_space(problem.points)
        #: The covariance in float32, where that is quicker.
        self.single = self.covariance.in_single(problem.points)
        self._root, self._halos = Persisted(), Exchange(self.pieces)

    def aimed_at(
        self, accuracy: float, crowded: bool = False, single: bool = False
    ) -> "IterativeSystem":
        """A copy whose products with ``K`` have the given accuracy. See `MultipoleProducts`.

        With ``single`` they may also round to float32.
        """
        other, covariance = copy.copy(self), self.single if single else self.covariance
        other.products = MultipoleProducts(covariance, self.pieces, self.jitter, accuracy, crowded)
        return other

    @property
    def accuracy(self) -> float:
        """The accuracy of the products with ``K``."""
        return self.products.accuracy

    def _root_tasks(self, graph: Graph) -> list[Ref]:
        near = borders.candidates(graph, self.pieces, self.space)
        given = graph.share(self.covariance), self.space, self.jitter
        return self.pieces.each(
            graph, "root", preconditioner.make_root, *given, near, self.pieces.parts
        )

    def root(self) -> list[Ref]:
        """Each piece's `PieceRoot`."""
        return self._root.get(self._root_tasks, "precondition")

    def _post_tasks(self, graph: Graph) -> tuple[list[Ref], Ref]:
        pieces = self.pieces
        held = np.column_stack([pieces.starts[:-1], pieces.starts[1:]])
        return pieces.each(graph, "route", _post, held, self.root(), pieces.parts), (held,)

    def multiply(self, x: PiecedVectors) -> PiecedVectors:
        """``K x``."""
        return self.pieces.vectors(partial(self.products.add, x))

    def summed(self, shares: PiecedVectors, scale: float) -> PiecedVectors:
        """Add up the pieces' shares of a product with ``Rᵀ``."""

        def tasks(graph: Graph) -> list[Ref]:
            sums = self._halos.add(graph, self._post_tasks, shares.refs(graph), back=True)
            return self.pieces.each(graph, "rows", _scaled, scale, sums)

        return self.pieces.vectors(tasks, light=True)

    def with_root(self, function: Callable[[PieceRoot, Any], Any], x: PiecedVectors) -> Any:
        """Call ``function`` with each piece's root, and in a list the rows of ``x`` it reads."""

        def tasks(graph: Graph) -> list[Ref]:
            tables = [Call(_alone, rows) for rows in x.refs(graph)]
            read = self._halos.add(graph, self._post_tasks, tables)
            return self.pieces.each(graph, "precondition", function, self.root(), read)

        return self.pieces.vectors(tasks)

    def precondition(self, x: PiecedVectors) -> tuple[PiecedVectors, PiecedVectors]:
        """``RᵀR x``, and each column's largest entry of ``σ R x`` in each piece."""
        shares = self.with_root(partial(_squared, self.covariance.device), x)
        return self.summed(shares, 1 / self.sill), self.pieces.map(getitem, shares, 1)

    def random(self, columns: int) -> PiecedVectors:
        """``Rᵀ`` times fixed white noise: vectors whose covariance is about ``K⁻¹``."""

        def tasks(graph: Graph) -> list[Ref]:
            given = columns, self.root(), self.pieces.parts
            return self.pieces.each(graph, "color", _random, *given)

        return self.summed(self.pieces.vectors(tasks), 1 / math.sqrt(self.sill))

    @cached_property
    def floor(self) -> float:
        """The least variance of an observation given its predecessors."""
        return float(min(self.pieces.collect(attrgetter("floor"), self.root())))

    def mean_squares(self, x: PiecedVectors) -> np.ndarray:
        """Each column's mean square."""
        sums = self.pieces.collect(partial(np.einsum, "ij,ij->j"), x, x)
        return np.asarray(np.sum(sums, axis=0) / self.pieces.starts[-1])

    def true_residuals(self, x: PiecedVectors, rhs: PiecedVectors) -> np.ndarray:
        """``rhs - K x`` at a sample of rows, summed from every kernel value."""
        pieces = self.pieces
        even = spread_rows(int(pieces.starts[-1]), _EVEN)
        coarse = pieces.starts[np.arange(_COARSE) * len(pieces) // _COARSE]
        rows = pieces.map(_rows_to_check, even, pieces.parts, coarse, self.root())
        picked = pieces.collect(_picked, self.jitter, pieces.refs, rows, x, rhs)
        points, rest = map(np.vstack, zip(*picked))

        def tasks(graph: Graph) -> list[Ref]:
            given = graph.share(self.covariance), points, pieces.refs, x
            return pieces.each(graph, "check", _exact_sums, *given)

        return np.asarray(rest - sum(pieces.collect(np.asarray, pieces.vectors(tasks))))
