"""The multifrontal Cholesky factor of a subtree, its solves, and its selected inverse.

A supernode with k columns and r rows below them has a column-major (k + r, k) panel, and passes an
(r, r) update to its parent. Children and parents use different ones of two stacks, so no update is
ever moved. The rows from ``n`` on are the subtree's boundary, which is not eliminated here.
"""

from typing import NamedTuple

import numpy as np
from numba import boolean, float64, int32, int64, types

from gpdask.backend.jit import ahead_of_time, compiler, inner
from gpdask.backend.lapack_calls import (
    MINUS,
    ONE,
    ZERO,
    N,
    T,
    at,
    from_right,
    gemm,
    lauum,
    minus_symm,
    minus_syrk,
    potrf,
    trtri,
)


class Fronts(NamedTuple):
    """The structure of a subtree's matrix and of its factor."""

    #: The matrix's columns on and below the diagonal.
    starts: np.ndarray
    rows: np.ndarray
    #: For each supernode, and one more: its first column, the start of its rows in ``below``, and
    #: the start of its panel.
    firsts: np.ndarray
    ends: np.ndarray
    below: np.ndarray
    panels: np.ndarray
    #: Each one's first child and next sibling, or -1. The roots are children of one more.
    child: np.ndarray
    sibling: np.ndarray
    #: Where each one's update lies in the stacks, and last their size.
    updates: np.ndarray
    boundary: int


_LONG, _SHORT, _FLOATS = int64[::1], int32[::1], float64[::1]
_FRONTS = types.NamedTuple(
    [_LONG, _SHORT, _SHORT, _LONG, _SHORT, _LONG, _SHORT, _SHORT, _LONG, int64], Fronts
)


@ahead_of_time(_SHORT, _LONG, _SHORT)
@compiler()
def family(firsts: np.ndarray, ends: np.ndarray, below: np.ndarray) -> tuple:
    """The ``child``, ``sibling`` and ``updates`` of `Fronts`."""
    count, n = len(firsts) - 1, firsts[-1]
    child, sibling = np.full(count + 1, -1, np.int32), np.full(count + 1, -1, np.int32)
    odd, updates = np.zeros(count + 1, np.int64), np.zeros(count + 1, np.int64)
    for s in range(count - 1, -1, -1):
        first = below[ends[s]] if ends[s + 1] > ends[s] else n
        parent = np.searchsorted(firsts, min(first, n), "right") - 1
        sibling[s], child[parent], odd[s] = child[parent], s, 1 - odd[parent]
    tops, most = np.zeros(2, np.int64), np.zeros(2, np.int64)
    for s in range(count):
        updates[s] = tops[odd[s]]
        tops[odd[s]] += (ends[s + 1] - ends[s]) ** 2
        most[odd[s]] = max(most[odd[s]], tops[odd[s]])
        if child[s] >= 0:
            tops[1 - odd[s]] = updates[child[s]]
    for s in range(count):
        updates[s] += odd[s] * most[0]
    updates[count] = most[0] + most[1]
    return child, sibling, updates


@inner()
def _locate(f: Fronts, s: int, place: np.ndarray) -> tuple:
    """Set the ``place`` of each of a supernode's rows in its front, and return k and r."""
    k, r = np.int64(f.firsts[s + 1] - f.firsts[s]), f.ends[s + 1] - f.ends[s]
    for i in range(k):
        place[f.firsts[s] + i] = i
    for i in range(r):
        place[f.below[f.ends[s] + i]] = k + i
    return k, r


@inner()
def _extend(
    f: Fronts,
    s: int,
    place: np.ndarray,
    span: tuple,
    stack: np.ndarray,
    front: np.ndarray,
    layout: tuple,
    add: bool,
) -> None:
    """Add the children's updates to a ``span`` of the columns of a front, or copy them from there.

    The front's entry (i, j) is ``front[layout[0] + i + layout[1] * j]``.
    """
    c, spots = f.child[s], place[len(place) // 2 :]
    while c >= 0:
        r = f.ends[c + 1] - f.ends[c]
        for i in range(r):
            spots[i] = place[f.below[f.ends[c] + i]]
        for j in range(r):
            if span[0] <= spots[j] < span[1]:
                update, to = stack[f.updates[c] + j * r :], layout[0] + layout[1] * spots[j]
                if add:
                    for i in range(np.uint64(j), np.uint64(r)):
                        front[np.uint64(to + spots[i])] += update[i]
                else:
                    for i in range(np.uint64(j), np.uint64(r)):
                        update[i] = front[np.uint64(to + spots[i])]
        c = f.sibling[c]


@inner()
def _at_boundary(
    f: Fronts, place: np.ndarray, stack: np.ndarray, matrix: np.ndarray, add: bool
) -> None:
    for i in range(f.boundary):
        place[f.firsts[-1] + i] = i
    _extend(f, len(f.firsts) - 1, place, (0, f.boundary), stack, matrix, (0, f.boundary), add)


@ahead_of_time(_LONG, _FRONTS, _FLOATS, _FLOATS, _FLOATS)
@compiler()
def factor(
    w: np.ndarray, f: Fronts, values: np.ndarray, panels: np.ndarray, schur: np.ndarray
) -> float:
    """Fill the zeroed ``panels``, and add the boundary's update to the lower triangle of ``schur``.

    Returns the log-determinant, or NaN if the matrix is not positive definite.
    """
    place, stack = np.empty(2 * (f.firsts[-1] + f.boundary), np.int64), np.empty(f.updates[-1] + 1)
    logdet = 0.0
    for s in range(len(f.firsts) - 1):
        (k, r), start = _locate(f, s, place), f.panels[s]
        m = k + r
        for j in range(k):
            for e in range(f.starts[f.firsts[s] + j], f.starts[f.firsts[s] + j + 1]):
                panels[start + j * m + place[f.rows[e]]] += values[e]
        _extend(f, s, place, (0, k), stack, panels, (start, m), True)
        top, bottom = (at(panels, start), m), (at(panels, start + k), m)
        if not potrf(w, k, top):
            return np.nan
        for j in range(k):
            logdet += 2 * np.log(panels[start + j * (m + 1)])
        if r:
            from_right(w, True, T, r, k, top, bottom)
            minus_syrk(w, r, k, bottom, (at(stack, f.updates[s]), r))
            _extend(f, s, place, (k, m), stack, stack, (f.updates[s] - k * (r + 1), r), True)
    _at_boundary(f, place, stack, schur, True)
    return logdet


@ahead_of_time(_LONG, _FRONTS, _FLOATS, float64[:, ::1], boolean)
@compiler()
def substitute(w: np.ndarray, f: Fronts, panels: np.ndarray, x: np.ndarray, forward: bool) -> None:
    """Replace the (rows and boundary, columns) ``x`` by ``L⁻¹ x``, or else by ``L⁻ᵀ x``."""
    count, c, flat = len(f.firsts) - 1, x.shape[1], x.ravel()
    work = np.empty((np.diff(f.ends).max() + 1) * c)
    for step in range(count):
        s = step if forward else count - 1 - step
        k, r = np.int64(f.firsts[s + 1] - f.firsts[s]), f.ends[s + 1] - f.ends[s]
        top, bottom = (at(panels, f.panels[s]), k + r), (at(panels, f.panels[s] + k), k + r)
        pivots, others = (at(flat, f.firsts[s] * c), c), (at(work, 0), c)
        if forward:
            from_right(w, True, T, c, k, top, pivots)
            gemm(w, (N, T, ONE, ZERO), (c, r, k), pivots, bottom, others)
        for i in range(r):
            row = x[f.below[f.ends[s] + i]]
            for j in range(c):
                if forward:
                    row[j] -= work[i * c + j]
                else:
                    work[i * c + j] = row[j]
        if not forward:
            gemm(w, (N, N, MINUS, ONE), (c, k, r), others, bottom, pivots)
            from_right(w, True, N, c, k, top, pivots)


@ahead_of_time(_LONG, _FRONTS, _FLOATS, _FLOATS)
@compiler()
def selected_inverse(
    w: np.ndarray, f: Fronts, panels: np.ndarray, boundary: np.ndarray
) -> np.ndarray:
    """The inverse at the matrix's own entries, from its lower triangle on the ``boundary``.

    With ``U = L₂₁ L₁₁⁻¹``, Takahashi's recurrence is ``Z₂₁ = -Z₂₂ U`` and
    ``Z₁₁ = (L₁₁ L₁₁ᵀ)⁻¹ - Uᵀ Z₂₁``. Each front hands its children their ``Z₂₂``.
    """
    place, stack = np.empty(2 * (f.firsts[-1] + f.boundary), np.int64), np.empty(f.updates[-1] + 1)
    largest, out = np.diff(f.panels).max(), np.empty(len(f.rows))
    z, u = np.empty(largest), np.empty(largest)
    _at_boundary(f, place, stack, boundary, False)
    for s in range(len(f.firsts) - 2, -1, -1):
        k, r = _locate(f, s, place)
        m, panel = k + r, panels[f.panels[s] : f.panels[s + 1]]
        for j in range(k):
            for i in range(k):
                z[j * m + i] = panel[j * m + i]
            for i in range(r):
                u[j * r + i] = panel[j * m + k + i]
        top, bottom, scaled = (at(z, 0), m), (at(z, k), m), (at(u, 0), r)
        trtri(w, k, top)
        if r:
            from_right(w, False, N, r, k, top, scaled)
        lauum(w, k, top)
        if r:
            minus_symm(w, r, k, (at(stack, f.updates[s]), r), scaled, bottom)
            gemm(w, (T, N, MINUS, ONE), (k, k, r), scaled, bottom, top)
        for j in range(k):
            for e in range(f.starts[f.firsts[s] + j], f.starts[f.firsts[s] + j + 1]):
                out[e] = z[j * m + place[f.rows[e]]]
        _extend(f, s, place, (0, k), stack, z, (0, m), False)
        _extend(f, s, place, (k, m), stack, stack, (f.updates[s] - k * (r + 1), r), False)
    return out
