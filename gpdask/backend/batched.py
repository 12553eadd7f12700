"""Many small symmetric matrices at once, with one in each SIMD lane. Import this late.

The systems of one round are interleaved in ``rows``, whose last axis is the lane. Each matrix row
starts at its entry of ``starts``: first the lower triangle, and then each right-hand side as a
further row, which the factorisation solves for as it goes.
"""

import numpy as np
from numba import float64, int32, uintp

from gpdask.backend.base import Program
from gpdask.backend.jit import ahead_of_time, compiler, inner
from gpdask.backend.lanes import LANES, inverse_root, least, less_product, load, store, times
from gpdask.backend.tabulated import PROGRAM, RUN, covariance_row, features

_compile = compiler()


@_compile
def _workspace(k: int, sides: int) -> tuple[np.ndarray, np.ndarray]:
    """``rows``, aligned to a cache line, and ``starts``. Three spare rows round off each column."""
    starts = np.zeros(k + sides + 4, np.intp)
    for i in range(k + sides + 3):
        starts[i + 1] = starts[i] + min(i + 1, k)
    flat = np.zeros((starts[-1] + 2) * LANES)
    skip = -(np.int64(flat.ctypes.data) // 8) % LANES
    return flat[skip : skip + len(flat) - LANES].reshape(-1, LANES), starts


@inner()
def _interleave(values: np.ndarray, index: np.ndarray, rows: np.ndarray) -> None:
    """``rows[e, lane] = values[index[lane, e]]``."""
    for lane in range(len(index)):
        places = index[lane]
        for e in range(len(places)):
            rows[e, lane] = values[np.uint32(places[e])]


@inner()
def _factor(rows: np.ndarray, starts: np.ndarray, k: int, sides: int) -> None:
    """Cholesky by columns. The diagonal gets its reciprocal, and the last row the least pivot."""
    smallest = load(rows, 0)
    for j in range(k):
        top = starts[j]
        for i in range(j, k + sides, 4):  # four sums at a time fill the registers
            p, q, r, s = starts[i], starts[i + 1], starts[i + 2], starts[i + 3]
            a, b, c, d = load(rows, p + j), load(rows, q + j), load(rows, r + j), load(rows, s + j)
            for e in range(j):
                x = load(rows, top + e)
                a, b = less_product(a, x, load(rows, p + e)), less_product(b, x, load(rows, q + e))
                c, d = less_product(c, x, load(rows, r + e)), less_product(d, x, load(rows, s + e))
            if i == j:
                smallest, scale = least(smallest, a), inverse_root(a)
            store(rows, p + j, times(a, scale))
            store(rows, q + j, times(b, scale))
            store(rows, r + j, times(c, scale))
            store(rows, s + j, times(d, scale))
        store(rows, top + j, scale)
    store(rows, len(rows) - 1, smallest)


@inner()
def _solve(
    rows: np.ndarray,
    starts: np.ndarray,
    base: int,
    rhs: np.ndarray,
    solution: np.ndarray,
    pivots: np.ndarray,
) -> None:
    """Solve the systems from ``base`` on, whose triangles are in ``rows``."""
    sides, systems, k = rhs.shape
    width = min(LANES, systems - base)
    for side in range(sides):
        x = rows[starts[k + side] :]
        for lane in range(width):
            given = rhs[side, base + lane]
            for i in range(k):
                x[i, lane] = given[i]
    _factor(rows, starts, k, sides)
    for side in range(sides):
        x = rows[starts[k + side] :]
        for i in range(k - 1, -1, -1):
            row = starts[i]
            value = times(load(x, i), load(rows, row + i))
            store(x, i, value)
            for j in range(i):
                store(x, j, less_product(load(x, j), value, load(rows, row + j)))
        for lane in range(width):
            solved = solution[side, base + lane]
            for i in range(k):
                solved[i] = x[i, lane]
    for lane in range(width):
        pivots[base + lane] = rows[-1, lane]


@ahead_of_time(float64[::1], int32[:, ::1], float64[:, :, ::1])
@_compile
def solve_batch(
    values: np.ndarray, index: np.ndarray, rhs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """See `Backend.solve_batch`."""
    sides, systems, k = rhs.shape
    solution, pivots = np.empty(rhs.shape), np.empty(systems)
    rows, starts = _workspace(k, sides)
    for base in range(0, systems if k else 0, LANES):
        _interleave(values, index[base : base + LANES], rows)
        _solve(rows, starts, base, rhs, solution, pivots)
    if not k:
        pivots[:] = np.inf
    return solution, pivots


@ahead_of_time(PROGRAM, float64[:, ::1], float64[::1], int32[:, ::1], float64[:, :, ::1])
@_compile
def solve_neighbourhoods(
    program: Program, points: np.ndarray, noise: np.ndarray, members: np.ndarray, rhs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """See `Covariance.solve_neighbourhoods`.

    The covariances among the members of the latest systems are ``known``, so a system that overlaps
    those before it adds only a few rows.
    """
    sides, systems, k = rhs.shape
    solution, pivots = np.empty(rhs.shape), np.empty(systems)
    rows, starts = _workspace(k, sides)
    every, room, scratch = features(program, points, points[0]), 2 * k + 9, np.zeros((2, RUN))
    known, held = np.empty((room, room)), np.empty((len(every), room))
    # A point's place in ``known`` is its number less ``first``, if that is not negative.
    numbers, places = np.full(len(points), -1), np.empty(k, np.uint32)
    first = used = np.intp(0)  # a plain 0 would compile `covariance_row` once more
    for system in range(systems):
        near, new = members[system], 0
        for i in range(k):
            new += numbers[uintp(near[i])] < first
        if used + new > room or new * (2 * used + new) > k * k:
            first, used = first + used, np.intp(0)
        for i in range(k):
            point = uintp(near[i])
            if numbers[point] < first:
                for f in range(len(every)):
                    held[f, used] = every[f, point]
                covariance_row(program, held, used, held, known[used, : used + 1], scratch)
                known[used, used] += noise[point]
                for j in range(used):
                    known[j, used] = known[used, j]
                numbers[point] = first + used
                used += 1
            places[i] = numbers[point] - first
        lane = system % LANES
        for i in range(k):
            source, target = known[places[i]], rows[starts[i] :]
            for j in range(i + 1):
                target[j, lane] = source[places[j]]
        if lane == LANES - 1 or system == systems - 1:
            _solve(rows, starts, system - lane, rhs, solution, pivots)
    return solution, pivots


@ahead_of_time(int32[:, ::1], float64[:, ::1], float64[:, ::1], float64[:, ::1])
@_compile
def bilinear_forms(
    index: np.ndarray, w: np.ndarray, a: np.ndarray, matrices: np.ndarray
) -> np.ndarray:
    """See `CpuBackend.bilinear_forms`."""
    systems, k = w.shape
    out = np.empty((2, len(matrices), systems))
    rows, starts = _workspace(k, np.intp(2))
    ws, others, sums = rows[starts[k] :], rows[starts[k + 1] :], rows[starts[k + 2] :]
    zero = load(rows, len(rows) - 1)
    for base in range(0, systems, LANES):
        width = min(LANES, systems - base)
        for lane in range(width):
            for i in range(k):
                ws[i, lane], others[i, lane] = w[base + lane, i], a[base + lane, i]
        for p in range(len(matrices)):
            _interleave(matrices[p], index[base : base + LANES], rows)
            square = mixed = zero
            for i in range(k):
                row, by_w, by_a = starts[i], zero, zero  # both sums come out negated
                for j in range(i):
                    entry = load(rows, row + j)
                    by_w = less_product(by_w, entry, load(ws, j))
                    by_a = less_product(by_a, entry, load(others, j))
                weight = load(ws, i)
                with_diagonal = less_product(by_w, load(rows, row + i), weight)
                square = less_product(less_product(square, weight, by_w), weight, with_diagonal)
                mixed = less_product(
                    less_product(mixed, weight, by_a), load(others, i), with_diagonal
                )
            store(sums, 0, square)
            store(sums, 1, mixed)
            for lane in range(width):
                out[0, p, base + lane], out[1, p, base + lane] = sums[0, lane], sums[1, lane]
    return out
