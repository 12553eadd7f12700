"""Cutting a sparse symmetric matrix into subtrees, and a top that is factored in dense tiles."""

import copy
import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gpdask.backend.cpu import compiled_module
from gpdask.linalg.sparse.subtrees import Subtree, metis_order
from gpdask.linalg.tiled import TilePattern
from gpdask.runtime.graph import Call, EagerGraph, Graph, Ref
from gpdask.runtime.persisted import Persisted
from gpdask.runtime.resources import even_size, lengths, split
from gpdask.spatial.partition import compact_groups

#: The most rows of a subtree. Its factor then takes about 100 MB, and a few tenths of a second.
SUBTREE = 70_000
#: The most rows with so many entries on average, where fronts are large from the start.
_CROWDED = 60
#: The least and the greatest side of the top's tiles.
_TILES = 500, 1500


class SubtreeRows(NamedTuple):
    """A subtree as its client knows it."""

    #: Its rows of the matrix, and those of the top that it touches.
    rows: np.ndarray
    boundary: np.ndarray
    #: For each tile of the top that it touches: which of its boundary, and the rows of the tile.
    tiles: dict[int, tuple[slice, np.ndarray]]


def _entries(matrix: sparse.csr_array, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where some rows start among their own entries, and where those are among all."""
    counts = matrix.indptr[rows + 1] - matrix.indptr[rows]
    starts = np.r_[0, np.cumsum(counts)]
    shifts = (matrix.indptr[rows] - starts[:-1]).astype(matrix.indptr.dtype)
    return starts, np.repeat(shifts, counts) + np.arange(starts[-1], dtype=shifts.dtype)


def _graph(matrix: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Its pattern in the types that the compiled loops take."""
    return matrix.indptr.astype(np.int64), np.require(matrix.indices, np.int32, "W")


def _geometry(matrix: sparse.csr_array, places: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The places along the axes to cut, and the edges' reach on each; or None if edges are long.

    The square of a five-point stencil reaches less far along the diagonals than along the axes.
    """
    rows = np.arange(0, len(places), len(places) // 3000 + 1)
    starts, entries = _entries(matrix, rows)
    lags = places[matrix.indices[entries]] - places[np.repeat(rows, np.diff(starts))]
    scale = np.maximum(abs(lags).max(axis=0), 1e-300)
    if (np.ptp(places, axis=0) / scale).max() < 8:
        return None
    turn = np.diag(1 / scale)
    if places.shape[1] == 2 and abs(lags / scale).sum(axis=1).max() < 1.2:
        turn = turn @ [[1, 1], [1, -1]]
    places = np.ascontiguousarray(places @ turn)
    return places, compiled_module("elimination").reach_of(*_graph(matrix), places)


def _by_places(
    matrix: sparse.csr_array, geometry: tuple, most: int, tile: int
) -> tuple[list, list]:
    """The rows of each subtree, and of each tile of the top."""
    order, runs = compiled_module("elimination").dissect(*_graph(matrix), *geometry, most)
    runs = [(order[start:stop], leaf) for start, stop, leaf in sorted(runs) if stop > start]
    tiles = [
        rows[group]
        for rows, leaf in runs
        if not leaf
        for group in compact_groups(geometry[0][rows], math.ceil(len(rows) / tile))
    ]
    return [np.sort(rows) for rows, leaf in runs if leaf], tiles


def _by_tree(matrix: sparse.csr_array, most: int, tile: int) -> tuple[list, list]:
    """`_by_places` for any graph. The top is the nodes with the largest subtrees under METIS."""
    indptr, indices = _graph(matrix)
    symbolic = compiled_module("elimination")
    order, parent = symbolic.postordered_tree(indptr, indices, metis_order(indptr, indices))
    top = symbolic.subtree_sizes(parent) > most
    # Whole subtrees that follow each other are bundled.
    roots, cuts = np.flatnonzero(((parent < 0) | top[parent])[~top]) + 1, [0]
    for previous, stop in zip(np.r_[0, roots].tolist(), roots.tolist()):
        cuts += [previous] * (stop - cuts[-1] > most)
    rest, top = order[~top], order[top]
    return np.split(rest, cuts[1:]), [
        top[part] for part in split(len(top), even_size(len(top), tile))
    ]


def _analysed(
    starts: np.ndarray, ranks: np.ndarray, first: int, boundary: np.ndarray, geometry: tuple | None
) -> Subtree:
    """From the ``ranks`` in the whole order of a subtree's entries, which begin at ``first``."""
    size, local = len(starts) - 1, ranks - first
    outside = local >= size
    local[outside] = size + np.searchsorted(boundary, ranks[outside])
    return Subtree.of(starts, local, len(boundary), geometry)


class SparseAnalysis:
    """The order and the structure of a factor, for matrices with the entries of ``matrix``.

    That must be symmetric, with both triangles stored. ``places`` has a point for each row, if rows
    touch only those nearby. The cuts depend on neither the workers nor the values.
    """

    def __init__(self, matrix: sparse.csr_array, places: np.ndarray | None = None) -> None:
        #: Only its pattern is kept.
        self.matrix, n = copy.copy(matrix), matrix.shape[0]
        self.matrix.data = np.broadcast_to(1.0, matrix.nnz)
        self._geometry = None if places is None else _geometry(matrix, places)
        crowding = max(matrix.nnz / n / _CROWDED, 1)
        most, tile = int(SUBTREE / crowding**2.5) + 100, int(np.clip(math.sqrt(n) / 2, *_TILES))
        if self._geometry is None:
            subtrees, tiles = _by_tree(matrix, most, tile)
        else:
            subtrees, tiles = _by_places(matrix, self._geometry, most, tile)
        #: The rows of the top, in its order.
        self.top = np.concatenate([np.empty(0, dtype=np.int32), *tiles])
        self._ranks = np.empty(n, dtype=np.int32)
        self._ranks[np.concatenate([*subtrees, self.top])] = np.arange(n)
        edges = np.cumsum([0, *map(len, tiles)])
        #: The top's own entries, whose values are their positions in the matrix, plus 1.
        numbered = sparse.csr_array(
            (
                np.arange(1, matrix.nnz + 1, dtype=matrix.indptr.dtype),
                matrix.indices,
                matrix.indptr,
            ),
            shape=matrix.shape,
        )
        rows = numbered[self.top]
        self.among_top = rows[:, self.top].sorted_indices()
        tile_of, held = (
            np.repeat(np.arange(len(tiles)), np.diff(edges)),
            np.eye(len(tiles), dtype=bool),
        )
        held[tuple(tile_of[side] for side in self.among_top.nonzero())] = True
        firsts = np.cumsum([0, *map(len, subtrees)])
        owners = np.searchsorted(firsts, self._ranks[rows.indices], "right") - 1
        touching = np.repeat(np.arange(len(self.top)), np.diff(rows.indptr))
        self.parts: list[SubtreeRows] = []
        for at, members in enumerate(subtrees):
            boundary = np.unique(touching[owners == at])
            cuts = np.searchsorted(boundary, edges).tolist()
            touched = {
                i: (slice(start, stop), boundary[start:stop] - edges[i])
                for i, (start, stop) in enumerate(pairwise(cuts))
                if stop > start
            }
            held[np.ix_(list(touched), list(touched))] = True
            self.parts.append(SubtreeRows(members, boundary, touched))
        self.pattern = TilePattern(
            TilePattern.of_sizes(np.diff(edges).tolist()).parts, np.tril(held)
        ).filled()
        self._subtrees, self._here = Persisted(), list[Subtree]()

    @property
    def is_small(self) -> bool:
        """Whether it is one subtree, whose work the calling thread does."""
        return len(self.parts) == 1 and not len(self.top)

    def serves(self, matrix: sparse.csr_array) -> bool:
        """Whether a matrix has its entries in the same places."""
        ours = self.matrix
        return np.array_equal(matrix.indptr, ours.indptr) and np.array_equal(
            matrix.indices, ours.indices
        )

    def graph(self) -> Graph:
        """One for work on this structure."""
        return EagerGraph() if self.is_small else Graph()

    def cost(self) -> tuple[float, float]:
        """The numbers that a factor and its selected inverse hold, and the factor's flops."""
        graph, sizes = self.graph(), np.array(lengths(self.pattern.parts), dtype=float)
        costs = graph.compute([graph.add("cost", Subtree.cost, s) for s in self.subtrees(graph)])
        entries, flops = np.sum(costs, axis=0)
        return entries + 2 * self.pattern.size, flops + sizes @ (
            sizes @ self.pattern.held - sizes / 2
        ) ** 2

    def entries(self, part: SubtreeRows) -> np.ndarray:
        """The positions of a subtree's entries among the matrix's."""
        return _entries(self.matrix, part.rows)[1]

    def _tasks(self, graph: Graph) -> list[Ref]:
        tasks, inner = [], len(self._ranks) - len(self.top)
        for part in self.parts:
            starts, entries = _entries(self.matrix, part.rows)
            geometry = self._geometry and Call(
                _pair, self._geometry[0][part.rows], self._geometry[1]
            )
            ranks, first = self._ranks[self.matrix.indices[entries]], self._ranks[part.rows[0]]
            tasks.append(
                graph.add(
                    "analyse", _analysed, starts, ranks, first, inner + part.boundary, geometry
                )
            )
        return tasks

    def subtrees(self, graph: Graph) -> Sequence[Ref]:
        """Each part's `Subtree`, for tasks of that graph. They are analysed once."""
        if not self.is_small:
            return self._subtrees.get(self._tasks, "analyse")
        self._here = self._here or self._tasks(graph)
        return self._here


def narrowed(matrix: sparse.sparray) -> sparse.csr_array:
    """By rows, with 32-bit indices if they suffice. SciPy keeps wide ones once it has met any."""
    if (matrix := sparse.csr_array(matrix)).nnz < 2**31:
        matrix.indices, matrix.indptr = (
            a.astype(np.int32, copy=False) for a in (matrix.indices, matrix.indptr)
        )
    return matrix


def with_analysis(
    matrix: sparse.sparray, places: np.ndarray | None, earlier: SparseAnalysis | None
) -> tuple[sparse.csr_array, SparseAnalysis]:
    """The ``matrix`` with sorted rows, and its analysis: the ``earlier`` one if that serves."""
    (matrix := sparse.csr_array(matrix)).sort_indices()
    if earlier is not None and earlier.serves(matrix):
        matrix.indices, matrix.indptr = earlier.matrix.indices, earlier.matrix.indptr
        return matrix, earlier
    return (matrix := narrowed(matrix)), SparseAnalysis(matrix, places)


def _pair(*both: np.ndarray) -> tuple[np.ndarray, ...]:
    return both
