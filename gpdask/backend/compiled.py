"""The CPU loops that NumPy cannot express quickly.

Importing Numba is slow, so import this late. Plain loops also compile far faster than slices.
"""

import numpy as np
from numba import boolean, float32, float64, int32, intp

from gpdask.backend.jit import ahead_of_time, compiler

_compile = compiler()
_FLOATS, _INDEX = float64[:, ::1], int32[:, ::1]


@ahead_of_time(_INDEX, intp)
@_compile
def distinct_pairs(members: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """See `Backend.distinct_pairs`. Sorts the occurrences by point, so it needs no hashing."""
    systems, k = members.shape
    start = np.zeros(count + 2, np.int64)
    for point in members.ravel():
        start[point + 2] += 1
    for point in range(count + 1):
        start[point + 1] += start[point]
    occurrences = np.empty((systems * k, 2), np.int32)
    for s in range(systems):
        for i in range(k):
            at = start[members[s, i] + 1]
            occurrences[at, 0], occurrences[at, 1] = s, i
            start[members[s, i] + 1] += 1
    index = np.empty((systems, k * (k + 1) // 2), np.int32)
    first, second = np.empty(index.size, np.int32), np.empty(index.size, np.int32)
    slot = np.full(count, -1, np.int32)
    used = 0
    for a in range(count):
        opened = used
        for at in range(start[a], start[a + 1]):
            system, i = np.uint32(occurrences[at, 0]), occurrences[at, 1]
            row = np.uint32(i * (i + 1) // 2)
            for j in range(np.uint32(i + 1)):
                b = np.uint32(members[system, j])
                if slot[b] < opened:
                    slot[b], first[used], second[used] = used, a, b
                    used += 1
                index[system, row + j] = slot[b]
    return first[:used], second[:used], index


@ahead_of_time(_INDEX, _FLOATS, _FLOATS, intp)
@_compile
def bilinear_gradient(index: np.ndarray, u: np.ndarray, w: np.ndarray, size: int) -> np.ndarray:
    """See `Backend.bilinear_gradient`."""
    total = np.zeros(size)
    for s in range(len(index)):
        e = 0
        for i in range(u.shape[1]):
            for j in range(i):
                total[np.uint32(index[s, e + j])] += u[s, i] * w[s, j] + u[s, j] * w[s, i]
            total[index[s, e + i]] += u[s, i] * w[s, i]
            e += i + 1
    return total


@ahead_of_time(_INDEX, _FLOATS, _FLOATS)
@_compile
def autoregress(earlier: np.ndarray, weights: np.ndarray, field: np.ndarray) -> None:
    """``field[i] += weights[i] @ field[earlier[i]]``, one row after the other."""
    for i in range(len(earlier)):
        for j in range(earlier.shape[1]):
            for c in range(field.shape[1]):
                field[i, c] += weights[i, j] * field[earlier[i, j], c]


@ahead_of_time(_FLOATS, int32[::1], _FLOATS)
@_compile
def add_rows(out: np.ndarray, rows: np.ndarray, values: np.ndarray) -> None:
    """See `CpuBackend.add_rows`."""
    for i in range(len(rows)):
        row = np.uint32(rows[i])
        for j in range(values.shape[1]):
            out[row, j] += values[i, j]


@ahead_of_time(_INDEX, float64[:, :, ::1], _FLOATS, _FLOATS, float64[::1])
@ahead_of_time(_INDEX, float32[:, :, ::1], _FLOATS, _FLOATS, float64[::1])
@compiler("reassoc")
def add_squared(
    columns: np.ndarray, entries: np.ndarray, x: np.ndarray, out: np.ndarray, largest: np.ndarray
) -> None:
    """See `CpuBackend.add_squared`. Four rows at a time are read once, for both products."""
    width, zero = columns.shape[1], entries.dtype.type(0)
    given, sums = np.empty(width, entries.dtype), np.empty(width, entries.dtype)
    for block in range(len(columns)):
        for column in range(x.shape[1]):
            for j in range(width):
                given[j], sums[j] = x[np.uint32(columns[block, j]), column], 0
            for i in range(0, entries.shape[1], 4):
                p, q = entries[block, i], entries[block, i + 1]
                r, s = entries[block, i + 2], entries[block, i + 3]
                a = b = c = d = zero
                for j in range(width):
                    a, b = a + p[j] * given[j], b + q[j] * given[j]
                    c, d = c + r[j] * given[j], d + s[j] * given[j]
                for j in range(width):
                    sums[j] += a * p[j] + b * q[j] + c * r[j] + d * s[j]
                largest[column] = max(largest[column], abs(a), abs(b), abs(c), abs(d))
            for j in range(width):
                out[np.uint32(columns[block, j]), column] += sums[j]


@ahead_of_time(_FLOATS, _FLOATS, float64[::1], int32[::1], boolean, boolean)
@_compile
def bin_pairs(
    left: np.ndarray,
    right: np.ndarray,
    bounds: np.ndarray,
    guess: np.ndarray,
    same: bool,
    robust: bool,
) -> np.ndarray:
    """See `Backend.bin_pairs`. ``right`` comes transposed, so that distances vectorise.

    ``bounds`` are the edges and then infinity. ``guess`` has the first possible bin for equal
    cells of distance up to the last edge, and for two beyond.
    """
    cells = len(guess) - 2
    scale = cells / bounds[-2]
    totals = np.zeros((len(bounds), 3))
    distance, term = np.empty(right.shape[1]), np.empty(right.shape[1])
    cell = np.empty(right.shape[1], np.int32)
    for i in range(len(left)):
        stop = i if same else right.shape[1]
        for j in range(stop):
            distance[j] = 0.0
        for a in range(len(right) - 1):
            here = left[i, a]
            for j in range(stop):
                distance[j] += (here - right[a, j]) ** 2
        here = left[i, -1]
        for j in range(stop):
            distance[j] = np.sqrt(distance[j])
            cell[j] = np.int32(min(distance[j] * scale, cells + 1.0))
            term[j] = (here - right[-1, j]) ** 2
        if robust:
            for j in range(stop):
                term[j] = np.sqrt(np.sqrt(term[j]))
        for j in range(stop):
            at = np.uint32(guess[np.uint32(cell[j])])
            while distance[j] > bounds[at]:
                at += np.uint32(1)
            totals[at, 0] += 1.0
            totals[at, 1] += distance[j]
            totals[at, 2] += term[j]
    return totals
