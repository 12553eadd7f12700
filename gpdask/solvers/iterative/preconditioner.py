"""Vecchia's sparse root of the precision matrix: ``K⁻¹ ≈ RᵀR``.

Row ``i`` of ``R`` takes from observation ``i`` what its nearest predecessors, in an order from
coarse to fine, predict of it, and scales the rest to a variance of 1.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpdask.backend import Backend
from gpdask.kernels.covariance import Covariance, SearchSpace
from gpdask.runtime.resources import split
from gpdask.spatial.ordering import build_tree, generations, predecessors
from gpdask.vecchia.conditionals import Conditionals
from gpdask.vecchia.neighbourhoods import batch_size, renumber

#: By dimension. In a volume products are dear, and so more neighbours repay the steps they save.
NEIGHBOURS = (20, 40, 110)


class RootRows(NamedTuple):
    """Consecutive rows of ``R``. The last entry of each is on the diagonal."""

    columns: np.ndarray
    entries: np.ndarray


class PieceRoot(NamedTuple):
    """A piece's rows of ``R``, with the columns counted among only those that it reads."""

    rows: RootRows
    #: Those columns, ascending.
    read: np.ndarray
    #: Its first few observations from coarse to fine.
    coarsest: np.ndarray


class Ranked(NamedTuple):
    """Observations with their rows among all, and ranks that rise from coarse to fine."""

    rows: np.ndarray
    points: np.ndarray
    noise: np.ndarray
    ranks: np.ndarray

    def take(self, which: np.ndarray) -> "Ranked":
        """Some of them."""
        return Ranked(*(array[which] for array in self))


def neighbours_for(points: np.ndarray) -> int:
    """The predecessors in a row of ``R``."""
    return NEIGHBOURS[min(points.shape[1], 3) - 1]


def make_root(
    covariance: Covariance, space: SearchSpace, jitter: float, near: Ranked, part: slice
) -> PieceRoot:
    """Compute the rows of ``R`` in ``part``, from those observations and others ``near`` them."""
    points, noise, order = near.points, near.noise + jitter, np.argsort(near.ranks, kind="stable")
    backend, sill, places = covariance.backend, covariance.sill(points), space(points)[order]
    k, ranks = min(neighbours_for(points), len(order) - 1), np.empty(len(order), dtype=np.int32)
    ranks[order] = np.arange(len(order))
    ranks = ranks[slice(*np.searchsorted(near.rows, [part.start, part.stop]))]
    index = np.empty((len(ranks), k + 1), dtype=np.int32)
    for generation in generations(len(order)):
        every = np.flatnonzero((ranks >= generation.start) & (ranks < generation.stop))
        tree = build_tree(places[: generation.stop])
        for members in (every[run] for run in split(len(every), 8192)):
            index[members, :k] = np.sort(predecessors(tree, ranks[members], k), axis=1)
    index[:, k] = ranks
    entries = np.empty(index.shape, dtype=np.float32)
    for batch in split(len(ranks), batch_size(covariance.device, k)):
        used, rows = renumber(index[batch], len(order))
        conditionals = Conditionals.of(covariance, points[order[used]], noise[order[used]], rows)
        weights, variance = map(backend.to_host, conditionals.regress(covariance, 0.0, sill)[1:])
        entries[batch] = np.c_[-weights, np.ones(len(weights))] / np.sqrt(variance / sill)[:, None]
        index[batch] = order[np.maximum(index[batch], 0)]  # a missing neighbour has no weight
    read, index = renumber(index, len(order))
    return PieceRoot(RootRows(index, entries), near.rows[read], np.argsort(ranks)[:16].copy())


def transposed_times(backend: Backend, rows: RootRows, x: np.ndarray, size: int) -> np.ndarray:
    """These rows' share of ``Rᵀ x``, in units of the prior's standard deviation."""
    columns, entries, x = map(backend.asarray, (*rows, x))
    return backend.to_host(backend.sparse_columns(columns, entries, x, size))


def times(backend: Backend, rows: RootRows, x: np.ndarray) -> np.ndarray:
    """These rows of ``R x``, in the units of `transposed_times`."""
    return backend.to_host(backend.sparse_rows(*map(backend.asarray, (*rows, x))))


def take(parts: Sequence[PieceRoot], rows: np.ndarray) -> RootRows:
    """The ascending ``rows`` of the whole matrix."""
    starts = np.cumsum([0, *(len(part.rows.columns) for part in parts)])
    pieces = np.split(rows, np.searchsorted(rows, starts[1:-1]))
    chosen = [
        (read[columns[piece - start]], entries[piece - start])
        for ((columns, entries), read, _), piece, start in zip(parts, pieces, starts)
    ]
    return RootRows(*map(np.concatenate, zip(*chosen)))
