"""The factor of a sparse matrix on the workers: solves, draws, its determinant and its inverse.

Each subtree is a task, which leaves a dense update on its boundary. Those add up to the Schur
complement on the top, which the tiled Cholesky factors on the CPUs or the GPUs.
"""

import operator
from collections.abc import Sequence
from itertools import chain

import numpy as np
from scipy import sparse

from gpdask.backend import Array, get_backend, to_host
from gpdask.backend.heap import release_free_blocks
from gpdask.linalg import tiled
from gpdask.linalg.jitter import NotPositiveDefinite
from gpdask.linalg.sparse.analysis import SparseAnalysis, SubtreeRows
from gpdask.linalg.sparse.subtrees import Subtree
from gpdask.runtime.graph import Call, Graph, Ref
from gpdask.runtime.persisted import Persisted
from gpdask.runtime.resources import current_resources


def _top_tile(
    device: str,
    entries: sparse.csr_array,
    updates: Sequence[np.ndarray],
    spans: Sequence[tuple],
    diagonal: bool,
) -> Array:
    tile = entries.toarray()
    for update, (rows, columns) in zip(updates, spans):
        block = update + np.triu(update, 1).T if diagonal else update
        tile[np.ix_(rows, columns)] += block
    return get_backend(device).asarray(tile)


def _cut(factored: tuple, rows: slice, columns: slice) -> np.ndarray:
    return np.array(factored[1][rows, columns])


def _tail(y: np.ndarray, start: int, part: slice) -> np.ndarray:
    return np.array(y[start:][part])


def _top_rows(
    given: np.ndarray, updates: Sequence[np.ndarray], spans: Sequence[np.ndarray], device: str
) -> Array:
    rows = given.copy()
    for update, at in zip(updates, spans):
        rows[at] += update
    return get_backend(device).asarray(rows)


def _taken(tile: Array, *index: np.ndarray) -> np.ndarray:
    return np.asarray(to_host(tile)[np.ix_(*index)])


def _at_entries(tile: Array, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return np.asarray(to_host(tile)[rows, columns])


def _joined_rows(pieces: Sequence[np.ndarray], width: int) -> np.ndarray:
    return np.vstack([np.empty((0, width)), *pieces])


def _joined_tiles(size: int, pieces: Sequence[np.ndarray], spans: Sequence[tuple]) -> np.ndarray:
    upper = np.zeros((size, size))
    for piece, (rows, columns) in zip(pieces, spans):
        upper[columns, rows] = piece.T
    return upper


def _pairs(part: SubtreeRows) -> list[tuple[int, int]]:
    return [(i, j) for i in part.tiles for j in part.tiles if j <= i]


class SparseCholesky:
    """``Q = P L Lᵀ Pᵀ`` for a positive definite ``matrix`` with the entries of the ``analysis``.

    Raises `NotPositiveDefinite`. The factor lives on the workers as long as this object does, and
    is computed again if they are gone.
    """

    def __init__(self, analysis: SparseAnalysis, values: np.ndarray, device: str = "cpu") -> None:
        self.analysis, self.values, self.device = analysis, values, device
        self._held, self._here = Persisted(), list[Ref]()
        self._tiles: tiled.Triangle | None = None
        graph = self.analysis.graph()
        panels, top = self._factor(graph)
        found = graph.compute([*self._logdets, *tiled.diagonal(graph, top)])
        roots = found[len(panels) :]
        if any(root is None for root in roots) or np.isnan(found[: len(panels)]).any():
            raise NotPositiveDefinite("the sparse matrix is not positive definite")
        self.logdet = float(
            sum(found[: len(panels)]) + 2 * sum(np.log(root).sum() for root in roots)
        )

    def _tasks(self, graph: Graph) -> list[Ref]:
        analysis, tiles = self.analysis, self.analysis.pattern.parts
        updates: dict[tuple[int, int], list[tuple[Ref, tuple]]] = {}
        panels, logdets = [], []
        for part, subtree in zip(analysis.parts, analysis.subtrees(graph)):
            both = graph.add(
                "subtree", Subtree.factor, subtree, self.values[analysis.entries(part)]
            )
            panels.append(graph.add("panels", operator.getitem, both, 0))
            logdets.append(graph.add("logdet", operator.getitem, both, 2))
            for i, j in _pairs(part):
                (rows, at), (columns, to) = part.tiles[j], part.tiles[i]
                updates.setdefault((i, j), []).append(
                    (graph.add("update", _cut, both, rows, columns), (at, to))
                )
        among = analysis.among_top.astype(float)
        among.data = self.values[analysis.among_top.data - 1]

        def source(j: int, i: int) -> Call:
            refs, spans = [*zip(*updates.get((i, j), ()))] or ((), ())
            return Call(
                _top_tile, self.device, among[tiles[j], tiles[i]], list(refs), spans, i == j
            )

        self._tiles = tiled.factorize(graph, tiles, source, held=analysis.pattern.held)
        return [*panels, *logdets, *self._tiles.kept(graph)]

    def _factor(self, graph: Graph) -> tuple[list[Ref], tiled.Triangle]:
        """Each subtree's panels, and the top's tiles."""
        count = len(self.analysis.parts)
        if self.analysis.is_small:
            refs = self._here = self._here or self._tasks(graph)
        else:
            if not self._held.current:
                self._require_room()
                release_free_blocks()
            refs = self._held.get(self._tasks, "factor")
        assert self._tiles is not None
        self._logdets, tiles = (
            refs[count : 2 * count],
            dict(zip(self._tiles.tiles, refs[2 * count :])),
        )
        return refs[:count], tiled.Triangle(self._tiles.parts, tiles, self._tiles.workers)

    def _require_room(self) -> None:
        needed = 8 * self.analysis.cost()[0]
        job = f"the sparse factor of {self.analysis.matrix.shape[0]:,} unknowns"
        current_resources("cpu").require(needed, job, "use a coarser grid, or more workers")

    def _backward(
        self, graph: Graph, inner: Sequence[Ref], top: Sequence[Ref], width: int
    ) -> np.ndarray:
        analysis, (panels, factor) = self.analysis, self._factor(graph)
        top, tasks, columns = tiled.backward(graph, factor, top), [], np.arange(width)
        for part, *arguments in zip(analysis.parts, analysis.subtrees(graph), panels, inner):
            pieces = [Call(_taken, top[i], rows, columns) for i, (_, rows) in part.tiles.items()]
            tasks.append(
                graph.add(
                    "backward", Subtree.backward, *arguments, Call(_joined_rows, pieces, width)
                )
            )
        found = tiled.fetch(graph, [*tasks, *top])
        out = np.empty((analysis.matrix.shape[0], width))
        owners = [*(part.rows for part in analysis.parts), *(analysis.top[p] for p in factor.parts)]
        for rows, values in zip(owners, found):
            out[rows] = values
        return out

    def solve(self, b: np.ndarray) -> np.ndarray:
        """``Q⁻¹ b`` for (n, columns)."""
        analysis, (panels, factor) = self.analysis, self._factor(graph := self.analysis.graph())
        inner = [
            graph.add("forward", Subtree.forward, subtree, panel, b[part.rows])
            for part, subtree, panel in zip(analysis.parts, analysis.subtrees(graph), panels)
        ]
        rows = []
        for i, tile in enumerate(factor.parts):
            near = [(y, part) for y, part in zip(inner, analysis.parts) if i in part.tiles]
            updates = [
                graph.add("update", _tail, y, len(part.rows), part.tiles[i][0]) for y, part in near
            ]
            spans = tuple(part.tiles[i][1] for _, part in near)
            rows.append(Call(_top_rows, b[analysis.top[tile]], updates, spans, self.device))
        return self._backward(graph, inner, tiled.forward(graph, factor, rows), b.shape[1])

    def colour(self, white: np.ndarray) -> np.ndarray:
        """``P L⁻ᵀ white``, whose covariance is ``Q⁻¹`` if the (n, columns) are standard normal."""
        analysis, graph = self.analysis, self.analysis.graph()
        top = [
            Call(_top_rows, white[analysis.top[tile]], [], (), self.device)
            for tile in analysis.pattern.parts
        ]
        return self._backward(
            graph, [white[part.rows] for part in analysis.parts], top, white.shape[1]
        )

    def selected_inverse(self) -> sparse.csr_array:
        """``Q⁻¹`` at the entries that ``Q`` has, by Takahashi's recurrence from the top down."""
        if not self.analysis.is_small:
            release_free_blocks()
        analysis, (panels, factor) = self.analysis, self._factor(graph := self.analysis.graph())
        inverse, matrix, tasks, places = tiled.invert(graph, factor), analysis.matrix, [], []
        for part, subtree, panel in zip(analysis.parts, analysis.subtrees(graph), panels):
            pairs, count = _pairs(part), int(np.diff(matrix.indptr)[part.rows].sum())
            pieces = [
                graph.add("piece", _taken, inverse[i, j], part.tiles[i][1], part.tiles[j][1])
                for i, j in pairs
            ]
            spans = tuple((part.tiles[i][0], part.tiles[j][0]) for i, j in pairs)
            boundary = Call(_joined_tiles, len(part.boundary), pieces, spans)
            tasks.append(graph.add("invert", Subtree.inverse, subtree, panel, boundary, count))
        lower = sparse.csr_array(sparse.tril(analysis.among_top))
        for i, j in inverse.tiles:
            if (block := lower[factor.parts[i], factor.parts[j]].tocoo()).nnz:
                tasks.append(graph.add("entries", _at_entries, inverse[i, j], *block.coords))
                places.append(block.data - 1)
        half = sparse.csr_array(
            (np.zeros(matrix.nnz), matrix.indices, matrix.indptr), shape=matrix.shape
        )
        found = list(graph.compute(tasks, "invert"))[::-1]
        for entries in chain(map(analysis.entries, analysis.parts), places):
            half.data[entries] = found.pop()
        if not analysis.is_small:
            release_free_blocks()
        # The pattern is symmetric and sorted, so the transpose has each mirror in its place.
        diagonal = half.diagonal()
        half.data += half.T.tocsr().data
        half.setdiag(diagonal)
        return half
