"""Blocks of ``(⊗U) (I + ⊗Λ)⁻¹ (⊗U)ᵀ``.

An entry is ``Σₖ D[k] Πₐ Uₐ[rowₐ, kₐ] Uₐ[columnₐ, kₐ]``. Summing out one axis serves all the
entries whose rows and columns agree on it. So a block of neighbouring cells costs a few passes
over ``D``, while scattered cells cost a pass for each pair of positions on the first axis.
"""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from gpdask.backend import Array, Backend, get_backend
from gpdask.linalg.kronecker import CHUNK, outer
from gpdask.linalg.row_tiles import RowTiles
from gpdask.runtime.resources import split

Reducer = Callable[[Array], Array]
#: For each axis, the basis of the rows and that of the columns.
Bases = Sequence[tuple[Array, Array]]


def _runs(positions: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Group equal positions: yield each distinct one, with the indexes at which it occurs."""
    order = np.argsort(positions, kind="stable")
    values, starts = np.unique(positions[order], return_index=True)
    return zip(values.tolist(), np.split(order, starts[1:]))


def _contract(
    backend: Backend, bases: Bases, reduce: Reducer, rows: np.ndarray, columns: np.ndarray
) -> Array:
    """Compute a block by summing out the first axis, and then the others recursively.

    ``rows`` and ``columns`` are (axes, count) positions. ``reduce(w)`` is ``w @ D`` along the first
    axis.
    """
    xp, (u, v), sizes = backend.xp, bases[0], [basis.shape[1] for basis, _ in bases[1:]]
    if len(bases) == 1:
        return reduce(None) * u[backend.asarray(rows[0])] @ v[backend.asarray(columns[0])].T
    out = xp.empty((rows.shape[1], columns.shape[1]))
    column_runs = list(_runs(columns[0]))
    pairs = [
        (i, row_run, j, column_run)
        for i, row_run in _runs(rows[0])
        for j, column_run in column_runs
    ]
    for batch in split(len(pairs), max(1, 8 * CHUNK // math.prod(sizes))):
        i, batch_rows, j, batch_columns = zip(*pairs[batch])
        reduced = reduce(u[backend.asarray(i)] * v[backend.asarray(j)])
        for at, (row_run, column_run) in enumerate(zip(batch_rows, batch_columns)):
            left, right = rows[1:, row_run], columns[1:, column_run]
            if len(bases) == 3 and len(row_run) * len(column_run) <= 4 * sizes[0]:
                block = _entries(backend, bases[1:], reduced[at], left, right)
            else:
                block = _contract(
                    backend, bases[1:], _dense_reducer(reduced[at], sizes[0]), left, right
                )
            out[backend.asarray(row_run)[:, None], backend.asarray(column_run)] = block
    return out


def _dense_reducer(tensor: Array, size: int) -> Reducer:
    """Return the `Reducer` of a tensor that is held in memory."""
    return lambda weights: tensor if weights is None else weights @ tensor.reshape(size, -1)


def _entries(
    backend: Backend, bases: Bases, tensor: Array, rows: np.ndarray, columns: np.ndarray
) -> Array:
    """Sum out the last two axes for a few entries at once, with no loop over their pairs."""
    first, second = (
        (u[backend.asarray(r)][:, None] * v[backend.asarray(c)]).reshape(-1, u.shape[1])
        for (u, v), r, c in zip(bases, rows, columns)
    )
    return (
        (first @ tensor.reshape(first.shape[1], -1) * second).sum(axis=1).reshape(rows.shape[1], -1)
    )


def _positions(
    rows: np.ndarray, columns: np.ndarray, shape: Sequence[int]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cheapest order of the axes, and in it the (axes, count) positions of flat cells."""
    left, right = (np.array(np.unravel_index(cells, shape)) for cells in (rows, columns))
    order = np.argsort(
        [len(set(a)) * len(set(b)) / n for a, b, n in zip(left.tolist(), right.tolist(), shape)],
        kind="stable",
    )
    return order, left[order], right[order]


def damped_block(
    rows: np.ndarray, columns: np.ndarray, bases: Bases, damping: np.ndarray
) -> np.ndarray:
    """A block of ``(⊗U) diag(damping) (⊗V)ᵀ``, for any ``damping`` with an axis for each pair."""
    order, left, right = _positions(rows, columns, damping.shape)
    reduce = _dense_reducer(np.ascontiguousarray(damping.transpose(order)), damping.shape[order[0]])
    return np.asarray(_contract(get_backend("cpu"), [bases[a] for a in order], reduce, left, right))


def covariance_block(
    rows: np.ndarray,
    columns: np.ndarray,
    bases: Sequence[RowTiles],
    values: Sequence[np.ndarray],
    device: str,
) -> np.ndarray:
    """A block of the posterior covariance, for flat cell numbers in C order.

    ``bases`` and ``values`` are each axis's ``U`` and ``Λ``.
    """
    backend = get_backend(device)
    order, left, right = _positions(rows, columns, [len(spectrum) for spectrum in values])
    first = backend.asarray(values[order[0]])
    rest = backend.asarray(outer([np.ones(1), *(values[a] for a in order[1:])]).ravel())

    def reduce(weights: Array) -> Array:
        if weights is None:
            return 1 / (1 + first)
        out = backend.xp.empty((len(weights), len(rest)))
        for part in backend.pieces(len(rest), len(first)):  # D itself is never held
            out[:, part] = weights @ (1 / (1 + first[:, None] * rest[part]))
        return out

    def rows_at(axis: int, positions: np.ndarray) -> Array:
        """Take the rows of ``U`` that are needed, and number the ``positions`` among those."""
        wanted, positions[:] = np.unique(positions, return_inverse=True)
        return backend.asarray(bases[axis][wanted])

    on_device = [(rows_at(a, i), rows_at(a, j)) for a, i, j in zip(order, left, right)]
    return backend.to_host(_contract(backend, on_device, reduce, left, right))
