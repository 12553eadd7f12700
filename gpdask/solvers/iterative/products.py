"""Products with the kernel's matrix, piece by piece, by the multipole method."""

from typing import Any, NamedTuple

import numpy as np

from gpdask.farfield.coupled import multipole_for
from gpdask.farfield.lattice import Boxes, CubeLattice, joined, subtree
from gpdask.farfield.multipole import rows_in
from gpdask.kernels.covariance import Covariance
from gpdask.runtime.graph import Call, Graph, Ref
from gpdask.runtime.persisted import Persisted
from gpdask.solvers.iterative.exchange import Exchange, Post, post_for
from gpdask.solvers.iterative.pieces import CubePiece, CubePieces, PiecedVectors

#: Products in float32 round at about this share of the variance, for weights of variance 1.
SINGLE_SUMS = 2e-6


class PieceCubes(NamedTuple):
    """What a piece needs to make its multipole sources."""

    #: Cut down to the piece, so that no step depends on the whole tree.
    multipole: Any
    leaves: Any
    #: The (tables, 2) ranges of rows that its sources have among all.
    held: np.ndarray


def _tree(
    lattice: CubeLattice, most: int, piece: CubePiece, beside: tuple[np.ndarray, np.ndarray]
) -> list[Boxes]:
    """The piece's part of the whole tree. The keys ``beside`` tell if a shared cube is crowded."""
    before, after = beside
    tree = lattice.tree(np.concatenate([before, piece.keys, after]), most)
    return subtree(tree, slice(len(before), len(before) + len(piece.keys)))


def _cubes(multipole: Any, piece: CubePiece, part: slice) -> PieceCubes:
    cut = multipole.cut(part)
    held = np.vstack(multipole.held(np.array([part.start, part.stop])))
    return PieceCubes(cut, cut.leaves(piece.points), held)


def _held(multipole: Any, starts: np.ndarray) -> list[np.ndarray]:
    return list(multipole.held(starts))


def _plan(multipole: Any, piece: CubePiece, jitter: float) -> tuple[Any, np.ndarray]:
    return multipole.plan(piece.points), piece.noise[:, None] + jitter


def _post(multipole: Any, held: list[np.ndarray], plan: tuple[Any, Any], part: slice) -> Post:
    number = int(np.searchsorted(held[0][:, 0], part.start))
    return post_for(number, held, [*map(rows_in, multipole.wanted(plan[0]))])


def _sources(cubes: PieceCubes, x: np.ndarray) -> Any:
    return cubes.multipole.sources(cubes.leaves, x)


def _product(cubes: PieceCubes, plan: tuple[Any, Any], x: np.ndarray, read: Any) -> np.ndarray:
    return np.asarray(cubes.multipole.sums(plan[0], read, x.shape[1]) + plan[1] * x)


class MultipoleProducts:
    """``K x``, which errs by about ``accuracy`` for an ``x`` of variance 1.

    For targets that are far more ``crowded`` than the points, the cubes are smaller.
    """

    def __init__(
        self,
        covariance: Covariance,
        pieces: CubePieces,
        jitter: float,
        accuracy: float,
        crowded: bool,
    ) -> None:
        self.covariance, self.pieces, self.jitter = covariance, pieces, jitter
        self.accuracy, self._most = accuracy, pieces.most
        self._most >>= crowded * min(pieces.lattice.dimensions, 2)
        self._cubes, self._plans = Persisted(), Persisted()
        self._exchange = Exchange(pieces)

    def _cube_tasks(self, graph: Graph) -> list[Ref]:
        pieces, most, none = self.pieces, self._most, np.empty(0, dtype=np.int64)
        before, after = [none], [none]
        for tail, head in zip(pieces.tails[:-1], pieces.heads[:0:-1]):
            before.append(np.r_[before[-1], tail][-most:])
            after.append(np.r_[head, after[-1]][:most])
        beside, lattice = list(zip(before, after[::-1])), pieces.lattice
        trees = pieces.each(graph, "tree", _tree, lattice, most, pieces.refs, beside)
        given = graph.share(self.covariance), lattice, Call(joined, trees), self.accuracy
        multipole = graph.add("multipole", multipole_for, *given)
        cubes = pieces.each(graph, "leaves", _cubes, multipole, pieces.refs, pieces.parts)
        return [multipole, *cubes]

    def cubes(self, graph: Graph) -> tuple[Ref, list[Ref]]:
        """The multipole with the whole tree, and each piece's `PieceCubes`."""
        multipole, *cubes = map(graph.share, self._cubes.get(self._cube_tasks))
        return multipole, cubes

    def _plan_tasks(self, graph: Graph) -> list[Ref]:
        multipole = self.cubes(graph)[0]
        return self.pieces.each(graph, "plan", _plan, multipole, self.pieces.refs, self.jitter)

    def _post_tasks(self, graph: Graph) -> tuple[list[Ref], Ref]:
        multipole, pieces = self.cubes(graph)[0], self.pieces
        held = graph.add("held", _held, multipole, pieces.starts)
        plans = self._plans.get(self._plan_tasks)
        return pieces.each(graph, "route", _post, multipole, held, plans, pieces.parts), held

    def add(self, x: PiecedVectors, graph: Graph) -> list[Ref]:
        """Tasks for each piece's rows of ``K x``."""
        cubes, plans = self.cubes(graph)[1], self._plans.get(self._plan_tasks)
        sources = self.pieces.each(graph, "moments", _sources, cubes, x)
        read = self._exchange.add(graph, self._post_tasks, sources)
        return self.pieces.each(graph, "product", _product, cubes, plans, x, read)
