"""``k(targets, points) @ weights`` for a chunk of targets, from weights that stay in their pieces.

The chunk plans on the tree, and each worker sends only the points and moments that the plan reads.
Each also adds up its exact share at a few of the targets. A chunk that fails that check, or that
would read too much, sends its targets to the workers instead.
"""

import dataclasses
from collections.abc import Sequence
from operator import getitem
from typing import Any, NamedTuple

import numpy as np

from gpdask.farfield.multipole import rows_in
from gpdask.farfield.patch import probes as outermost
from gpdask.farfield.sums import FastSum
from gpdask.kernels.covariance import Covariance
from gpdask.runtime.graph import Graph, Ref
from gpdask.solvers.base import Sites
from gpdask.solvers.iterative.exchange import assembled, parcels_from, rows_at
from gpdask.solvers.iterative.pieces import CubePiece, CubePieces, PiecedVectors
from gpdask.solvers.iterative.products import MultipoleProducts, PieceCubes

#: Up to this many targets are summed from every kernel value.
_FEW = 16


class PieceSources(NamedTuple):
    """A piece's weights, with their multipole sources and the rows that those have among all."""

    points: np.ndarray
    weights: np.ndarray
    squares: np.ndarray
    tables: list[Any]
    held: np.ndarray


def _piece_sources(piece: CubePiece, cubes: PieceCubes, weights: np.ndarray) -> PieceSources:
    tables = cubes.multipole.sources(cubes.leaves, weights)
    return PieceSources(piece.points, weights, np.square(weights).sum(axis=0), tables, cubes.held)


def source_tasks(graph: Graph, products: MultipoleProducts, weights: PiecedVectors) -> list[Ref]:
    """The multipole, and then tasks for the `PieceSources` of these weights."""
    (multipole, cubes), pieces = products.cubes(graph), products.pieces
    return [multipole, *pieces.each(graph, "sources", _piece_sources, pieces.refs, cubes, weights)]


def _plan(multipole: Any, covariance: Covariance, targets: np.ndarray) -> Any:
    if covariance.block is not None:
        targets = np.vstack([targets + shift for shift in covariance.block])
    return multipole.plan(targets)


def _excerpts(pieces: Sequence[PieceSources], wanted: Sequence[np.ndarray]) -> list[Any]:
    rows = [*map(rows_in, wanted)]
    return [
        (table, to, rows_at(piece.tables[table], at))
        for piece in pieces
        for table, at, to in parcels_from(list(piece.held), rows)
    ]


def _sizes(wanted: Sequence[np.ndarray]) -> list[int]:
    return [int((runs[:, 1] - runs[:, 0]).sum()) for runs in wanted]


def _summed(
    multipole: Any, covariance: Covariance, plan: Any, excerpts: Sequence[Any], columns: int
) -> np.ndarray:
    read = assembled(_sizes(multipole.wanted(plan)), excerpts)
    sums: np.ndarray = multipole.sums(plan, read, columns, covariance)
    if covariance.block is None:
        return sums
    return np.asarray(sums.reshape(len(covariance.block), -1, columns).mean(axis=0))


class MultipoleSources(NamedTuple):
    """The sources of all pieces in one place, ready to be summed at any targets."""

    multipole: Any
    pieces: Sequence[PieceSources]

    def at(self, covariance: Covariance, targets: np.ndarray) -> np.ndarray:
        """``k(targets, points) @ weights``, for a covariance that may average over blocks."""
        plan, columns = _plan(self.multipole, covariance, targets), len(self.pieces[0].squares)
        excerpts = _excerpts(self.pieces, self.multipole.wanted(plan))
        return _summed(self.multipole, covariance, plan, excerpts, columns)


class _Asking(NamedTuple):
    """What a chunk asks of the workers."""

    #: The runs of rows in each table, or None if the multipole is not used.
    wanted: list[np.ndarray] | None
    #: The targets to be summed exactly, and their rows.
    targets: np.ndarray
    rows: np.ndarray


def _ask(exact: FastSum, multipole: Any, sites: Sites, most: float) -> tuple[Any, _Asking]:
    if len(targets := sites.points) <= _FEW:
        return None, _Asking(None, targets, np.arange(len(targets)))
    plan, check = _plan(multipole, exact.covariance, targets), outermost(targets, 4)
    wanted = multipole.wanted(plan)
    if max(_sizes(wanted)) > most:
        return None, _Asking(None, targets[:0], check[:0])
    return plan, _Asking(wanted, targets[check], check)


def _answer(exact: FastSum, pieces: Sequence[PieceSources], asking: _Asking) -> tuple[Any, ...]:
    covariance = exact.covariance
    sums = sum(covariance.apply(piece.points, piece.weights, asking.targets) for piece in pieces)
    rounding = sum(piece.squares for piece in pieces) * covariance.sill(pieces[0].points) ** 2
    excerpts = [] if asking.wanted is None else _excerpts(pieces, asking.wanted)
    return covariance.backend.to_host(sums), rounding, excerpts


def _checked(
    exact: FastSum,
    multipole: Any,
    sites: Sites,
    asked: tuple[Any, _Asking],
    answers: Sequence[tuple[Any, ...]],
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Either the sums, or the targets that are left to `FastSum`."""
    (plan, asking), (shares, squares, excerpts) = asked, zip(*answers)
    summed, rounding = np.sum(shares, axis=0), 1e-14 * np.sqrt(np.sum(squares, axis=0))
    if len(summed) == len(sites.points):
        return summed, None
    if plan is not None:
        read = [excerpt for some in excerpts for excerpt in some]
        sums = _summed(multipole, exact.covariance, plan, read, summed.shape[1])
        if (abs(sums[asking.rows] - summed) <= np.maximum(0.6 * exact.allowed, rounding)).all():
            return sums, None
    return None, sites.points


def _repair(exact: FastSum, pieces: Sequence[PieceSources], targets: np.ndarray | None) -> Any:
    if targets is None:
        return None
    points, weights = (np.vstack(arrays) for arrays in zip(*(piece[:2] for piece in pieces)))
    return exact(points, weights, targets)


def _total(checked: tuple[np.ndarray | None, Any], repairs: Sequence[Any]) -> np.ndarray:
    return np.sum(repairs, axis=0) if checked[0] is None else checked[0]


def _in_one_place(
    exact: FastSum, multipole: Any, pieces: Sequence[PieceSources], sites: Sites
) -> np.ndarray:
    asked = _ask(exact, multipole, sites, np.inf)
    checked = _checked(exact, multipole, sites, asked, [_answer(exact, pieces, asked[1])])
    return _total(checked, [_repair(exact, pieces, checked[1])])


@dataclasses.dataclass(frozen=True)
class ChunkSums:
    """Adds the tasks for the sums at chunks of targets."""

    exact: FastSum
    pieces: CubePieces
    #: The results of `source_tasks`.
    sources: list[Ref]
    #: The most observations that a chunk may read from other workers.
    most: float

    def add(self, graph: Graph, sites: Ref) -> Ref:
        """A task for the sums at ``sites``."""
        exact, multipole, *sources = map(graph.share, (self.exact, *self.sources))
        held = {home: [sources[at] for at in some] for home, some in self.pieces.by_home().items()}
        if len(held) == 1:
            return graph.add("sums", _in_one_place, exact, multipole, sources, sites)

        def at_homes(name: str, function: Any, given: Ref, asked: Ref) -> list[Ref]:
            return [
                graph.hint(graph.add(name, function, given, some, asked), home)
                for home, some in held.items()
            ]

        # The chunk's own tasks go wherever there is room, so no worker waits for a busy home.
        asked = graph.add("pairs", _ask, exact, multipole, sites, self.most)
        answers = at_homes("excerpt", _answer, exact, graph.add("asking", getitem, asked, 1))
        checked = graph.add("sums", _checked, exact, multipole, sites, asked, answers)
        share = dataclasses.replace(self.exact, allowed=self.exact.allowed / len(held))
        repairs = at_homes("repair", _repair, share, graph.add("missed", getitem, checked, 1))
        return graph.add("total", _total, checked, repairs)
