"""Vecchia's sparse root of the precision matrix: ``K⁻¹ ≈ RᵀR``.

Row ``i`` of ``R`` takes from observation ``i`` what its nearest predecessors, in an order from
coarse to fine, predict of it, and scales the rest to a variance of 1.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from gpdask.backend import Backend
from gpdask.kernels.covariance import Covariance
from gpdask.runtime.resources import split
from gpdask.spatial.ordering import predecessors
from gpdask.vecchia.conditionals import Conditionals
from gpdask.vecchia.neighbourhoods import batch_size, renumber

#: By dimension. In a volume products are dear, and so more neighbours repay the steps they save.
NEIGHBOURS = (20, 40, 110)


class RootRows(NamedTuple):
    """Consecutive rows of ``R``. The last entry of each is on the diagonal."""

    columns: np.ndarray
    entries: np.ndarray


def make_rows(
    covariance: Covariance,
    points: np.ndarray,
    noise: np.ndarray,
    order: np.ndarray,
    trees: Sequence[cKDTree],
    part: slice,
) -> RootRows:
    """Compute the rows of ``R`` for the observations in ``part``.

    ``order`` runs from coarse to fine, and the ``trees`` hold ever longer starts of it.
    """
    backend, sill = covariance.backend, covariance.sill(points)
    k = min(NEIGHBOURS[min(points.shape[1], 3) - 1], len(order) - 1)
    ranks = np.empty(len(order), dtype=np.int32)
    ranks[order] = np.arange(len(order))
    ranks = ranks[part]
    index = np.empty((len(ranks), k + 1), dtype=np.int32)
    generation = np.searchsorted([tree.n for tree in trees], ranks, "right")
    for number in np.unique(generation):
        every = np.flatnonzero(generation == number)
        for members in (every[run] for run in split(len(every), 8192)):
            index[members, :k] = np.sort(predecessors(trees[number], ranks[members], k), axis=1)
    index[:, k] = ranks
    entries = np.empty(index.shape, dtype=np.float32)
    for batch in split(len(ranks), batch_size(covariance.device, k)):
        used, rows = renumber(index[batch], len(order))
        conditionals = Conditionals.of(covariance, points[order[used]], noise[order[used]], rows)
        weights, variance = map(backend.to_host, conditionals.regress(covariance, 0.0, sill)[1:])
        entries[batch] = np.c_[-weights, np.ones(len(weights))] / np.sqrt(variance / sill)[:, None]
        index[batch] = order[np.maximum(index[batch], 0)]  # a missing neighbour has no weight
    return RootRows(index, entries)


def transposed_times(backend: Backend, rows: RootRows, x: np.ndarray, size: int) -> np.ndarray:
    """These rows' share of ``Rᵀ x``, in units of the prior's standard deviation."""
    columns, entries, x = map(backend.asarray, (*rows, x))
    return backend.to_host(backend.sparse_columns(columns, entries, x, size))


def times(backend: Backend, rows: RootRows, x: np.ndarray) -> np.ndarray:
    """These rows of ``R x``, in the units of `transposed_times`."""
    return backend.to_host(backend.sparse_rows(*map(backend.asarray, (*rows, x))))


def take(parts: Sequence[RootRows], rows: np.ndarray) -> RootRows:
    """The ascending ``rows`` of the whole matrix."""
    starts = np.cumsum([0, *(len(part.columns) for part in parts)])
    pieces = np.split(rows, np.searchsorted(rows, starts[1:-1]))
    chosen = [
        (p.columns[piece - s], p.entries[piece - s]) for p, piece, s in zip(parts, pieces, starts)
    ]
    return RootRows(*map(np.concatenate, zip(*chosen)))
