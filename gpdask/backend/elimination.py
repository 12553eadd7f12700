"""The symbolic part of a sparse Cholesky factor: an order, its elimination tree and supernodes.

A *supernode* is a run of columns with the same rows below them, which is stored as a dense panel.
"""

import numpy as np
from numba import float64, int32, int64

from gpdask.backend.jit import ahead_of_time, compiler

_GRAPH = int64[::1], int32[::1]


@ahead_of_time(*_GRAPH, float64[:, ::1], float64[::1], int64)
@compiler()
def dissect(
    indptr: np.ndarray, indices: np.ndarray, places: np.ndarray, reach: np.ndarray, leaf: int
) -> tuple:
    """Nested dissection of a graph whose edges span at most ``reach`` along each axis of places.

    A part is cut at the median of its longest axis, and its separator is the nodes on one side that
    touch the other. Returns the order, and the (start, stop, is a leaf) of each run of it.
    """
    n = len(places)
    order, side, spare = np.arange(n).astype(np.int32), np.zeros(n, np.int32), np.empty(n, np.int32)
    along, pending, runs, stamp = np.empty(n), [(0, n)], [(0, 0, 0)], 0
    while pending:
        start, stop = pending.pop()
        axis, longest, size = 0, 0.0, stop - start
        for a in range(places.shape[1] if size > leaf else 0):
            low, high = np.inf, -np.inf
            for i in range(start, stop):
                low, high = min(low, places[order[i], a]), max(high, places[order[i], a])
            if (high - low) / reach[a] > longest:
                axis, longest = a, (high - low) / reach[a]
        if longest <= 1:
            runs.append((start, stop, 1))
            continue
        step = size // 200 + 1
        sample = along[: (size + step - 1) // step]
        for i in range(len(sample)):
            sample[i] = places[order[start + i * step], axis]
        cut, stamp = np.median(sample) + 0.499 * reach[axis], stamp + 1
        below, above, between = start, 0, 0
        for i in range(start, stop):
            if places[order[i], axis] > cut:
                side[order[i]] = stamp
        for i in range(start, stop):
            node, touches = order[i], False
            if side[node] == stamp:
                spare[above], above = node, above + 1
                continue
            if places[node, axis] > cut - reach[axis]:
                for e in range(indptr[node], indptr[node + 1]):
                    touches |= indices[e] < n and side[indices[e]] == stamp
            if touches:
                spare[n - 1 - between], between = node, between + 1
            else:
                order[below], below = node, below + 1
        for i in range(above):
            order[below + i] = spare[i]
        for i in range(between):
            order[below + above + i] = spare[n - 1 - i]
        if not above:
            runs.append((start, stop, 1))
            continue
        runs.append((below + above, stop, 0))
        pending.append((start, below))
        pending.append((below, below + above))
    return order, runs


@ahead_of_time(*_GRAPH, int32[::1])
@compiler()
def postordered_tree(indptr: np.ndarray, indices: np.ndarray, order: np.ndarray) -> tuple:
    """Liu's elimination tree: ``order`` with every subtree made a run, and each one's parent or -1.

    Neighbours beyond the nodes of the ``order`` are ignored.
    """
    n = len(order)
    rank, parent, ancestor = (
        np.empty(n, np.int32),
        np.full(n, -1, np.int32),
        np.full(n, -1, np.int32),
    )
    for j in range(n):
        rank[order[j]] = j
    for j in range(n):
        for e in range(indptr[order[j]], indptr[order[j] + 1]):
            i = rank[indices[e]] if indices[e] < n else j
            while 0 <= i < j:
                above, ancestor[i] = ancestor[i], j
                if above < 0:
                    parent[i] = j
                i = above
    sizes = subtree_sizes(parent)
    free, roots = ancestor, n  # the end of the room that a node has left for its children
    for j in range(n - 1, -1, -1):
        if parent[j] < 0:
            rank[j], roots = roots - 1, roots - sizes[j]
        else:
            rank[j] = free[parent[j]] - 1
            free[parent[j]] -= sizes[j]
        free[j] = rank[j]
    ordered, parents = np.empty(n, np.int32), np.empty(n, np.int32)
    for j in range(n):
        ordered[rank[j]], parents[rank[j]] = order[j], rank[parent[j]] if parent[j] >= 0 else -1
    return ordered, parents


@ahead_of_time(*_GRAPH, int32[::1])
@compiler()
def lower_part(indptr: np.ndarray, indices: np.ndarray, order: np.ndarray) -> tuple:
    """The columns on and below the diagonal in that ``order``, and where each entry came from."""
    n = len(order)
    rank, starts, count = np.empty(n, np.int32), np.zeros(n + 1, np.int64), 0
    rows, source = np.empty(len(indices), np.int32), np.empty(len(indices), np.int32)
    for j in range(n):
        rank[order[j]] = j
    for j in range(n):
        for e in range(indptr[order[j]], indptr[order[j] + 1]):
            if (i := rank[indices[e]] if indices[e] < n else indices[e]) >= j:
                rows[count], source[count], count = i, e, count + 1
        starts[j + 1] = count
    return starts, rows[:count].copy(), source[:count].copy()


@ahead_of_time(*_GRAPH, int32[::1], int64)
@compiler()
def supernodes(starts: np.ndarray, rows: np.ndarray, parent: np.ndarray, size: int) -> tuple:
    """The first column of each supernode, and the ascending rows below each, of ``size`` in all.

    A column joins the supernode before it if that then stores few zeros, since one larger call of
    BLAS takes less time than two.
    """
    n = len(parent)
    firsts, ends, below = (
        np.empty(n + 1, np.int32),
        np.zeros(n + 1, np.int64),
        np.empty(4 * n + size, np.int32),
    )
    mark, listed, waiting = (
        np.full(size, -1, np.int32),
        np.empty(size, np.int32),
        np.empty(n, np.int32),
    )
    count, length, top, width, zeros, live = 0, 0, 0, 0, 0, 0
    for j in range(n + 1):
        before, chained = length, j < n and width > 0 and parent[j - 1] == j
        for again in range(2):
            if again or chained:
                for e in range(starts[j], starts[j + 1]):
                    if rows[e] > j and mark[rows[e]] != count:
                        mark[rows[e]], listed[length], length = count, rows[e], length + 1
                child = top - 1
                while child >= 0 and below[ends[waiting[child]]] == j:
                    for e in range(ends[waiting[child]] + 1, ends[waiting[child] + 1]):
                        if mark[below[e]] != count:
                            mark[below[e]], listed[length], length = count, below[e], length + 1
                    child -= 1
                added = length - before
                share = 0.5 if width < 6 else 0.15 if width < 32 else 0.03
                if (
                    again
                    or not added
                    or zeros + width * added <= share * width * (width / 2 + live + added)
                ):
                    top, zeros, live = child + 1, zeros + width * added, live + added - (width > 0)
                    width += 1
                    break
            if width:  # close the supernode before this column
                if ends[count] + live > len(below):
                    below = np.concatenate((below, np.empty(len(below) + live, np.int32)))
                stop = ends[count]
                for i in range(before):
                    if listed[i] >= j:
                        below[stop], stop = listed[i], stop + 1
                below[ends[count] : stop].sort()
                firsts[count], ends[count + 1] = j - width, stop
                if stop > ends[count] and below[ends[count]] < n:
                    waiting[top], top = count, top + 1
                count += 1
            before = length = width = zeros = live = 0
            if j == n:
                break
    firsts[count] = n
    return firsts[: count + 1].copy(), ends[: count + 1].copy(), below[: ends[count]].copy()


@ahead_of_time(*_GRAPH, float64[:, ::1])
@compiler()
def reach_of(indptr: np.ndarray, indices: np.ndarray, places: np.ndarray) -> np.ndarray:
    """A little more than the longest edge along each axis."""
    reach = np.full(places.shape[1], 1e-300)
    for a in range(len(reach)):
        for i in range(len(places)):
            for e in range(indptr[i], indptr[i + 1]):
                reach[a] = max(reach[a], 1.001 * (places[indices[e], a] - places[i, a]))
    return reach


@ahead_of_time(int32[::1])
@compiler()
def subtree_sizes(parent: np.ndarray) -> np.ndarray:
    """The nodes under each node, with itself, in a tree whose parents follow their children."""
    sizes = np.ones(len(parent), np.int32)
    for j in range(len(parent)):
        if parent[j] >= 0:
            sizes[parent[j]] += sizes[j]
    return sizes
