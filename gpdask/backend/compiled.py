"""The CPU loops that NumPy cannot express quickly.

Importing Numba is slow, so import this late. Plain loops also compile far faster than slices.
"""

import numpy as np
from numba import njit

_compile = njit(nogil=True, cache=True, error_model="numpy", fastmath={"contract"})
_LANES = 32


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
            s, i = occurrences[at, 0], occurrences[at, 1]
            row = index[s, i * (i + 1) // 2 :]
            for j in range(i + 1):
                b = members[s, j]
                if slot[b] < opened:
                    slot[b], first[used], second[used] = used, a, b
                    used += 1
                row[j] = slot[b]
    return first[:used], second[:used], index


@_compile
def _eliminate(target: np.ndarray, left: np.ndarray, right: np.ndarray, terms: int) -> None:
    """``target -= Σ left[p] * right[p]``, across the lanes."""
    for p in range(0, terms - 3, 4):
        for lane in range(_LANES):
            target[lane] -= (
                left[p, lane] * right[p, lane]
                + left[p + 1, lane] * right[p + 1, lane]
                + left[p + 2, lane] * right[p + 2, lane]
                + left[p + 3, lane] * right[p + 3, lane]
            )
    for p in range(terms - terms % 4, terms):
        for lane in range(_LANES):
            target[lane] -= left[p, lane] * right[p, lane]


@_compile
def solve_batch(
    values: np.ndarray, index: np.ndarray, rhs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """See `Backend.solve_batch`. Systems are interleaved, so each SIMD lane factors its own."""
    columns, systems, k = rhs.shape
    solution, pivots = np.empty_like(rhs), np.empty(systems)
    lower = np.empty((index.shape[1], _LANES))
    x, reciprocal = np.empty((k, _LANES)), np.empty((k, _LANES))
    work, least = np.empty(_LANES), np.empty(_LANES)
    for base in range(0, systems, _LANES):
        for lane in range(_LANES):
            entries = index[min(base + lane, systems - 1)]
            for e in range(len(entries)):
                lower[e, lane] = values[entries[e]]
        for lane in range(_LANES):
            least[lane] = np.inf
        for i in range(k):
            row = lower[i * (i + 1) // 2 :]
            for j in range(i + 1):
                for lane in range(_LANES):
                    work[lane] = row[j, lane]
                _eliminate(work, row, lower[j * (j + 1) // 2 :], j)
                if j < i:
                    for lane in range(_LANES):
                        row[j, lane] = work[lane] * reciprocal[j, lane]
            for lane in range(_LANES):
                least[lane] = min(least[lane], work[lane])
                reciprocal[i, lane] = 1 / np.sqrt(work[lane]) if work[lane] > 0 else 0.0
        width = min(_LANES, systems - base)
        for lane in range(width):
            pivots[base + lane] = least[lane]
        for c in range(columns):
            for i in range(k):
                for lane in range(_LANES):
                    work[lane] = rhs[c, min(base + lane, systems - 1), i]
                _eliminate(work, lower[i * (i + 1) // 2 :], x, i)
                for lane in range(_LANES):
                    x[i, lane] = work[lane] * reciprocal[i, lane]
            for i in range(k - 1, -1, -1):
                row = lower[i * (i + 1) // 2 :]
                for lane in range(_LANES):
                    work[lane] = x[i, lane] * reciprocal[i, lane]
                for lane in range(width):
                    solution[c, base + lane, i] = work[lane]
                for j in range(i):
                    for lane in range(_LANES):
                        x[j, lane] -= row[j, lane] * work[lane]
    return solution, pivots


@_compile
def spread_outer(index: np.ndarray, u: np.ndarray, w: np.ndarray, size: int) -> np.ndarray:
    """See `Backend.spread_outer`."""
    total = np.zeros(size)
    for s in range(len(index)):
        e = 0
        for i in range(u.shape[1]):
            for j in range(i):
                total[index[s, e + j]] += u[s, i] * w[s, j] + u[s, j] * w[s, i]
            total[index[s, e + i]] += u[s, i] * w[s, i]
            e += i + 1
    return total


@_compile
def autoregress(earlier: np.ndarray, weights: np.ndarray, field: np.ndarray) -> None:
    """``field[i] += weights[i] @ field[earlier[i]]``, one row after the other."""
    for i in range(len(earlier)):
        for j in range(earlier.shape[1]):
            for c in range(field.shape[1]):
                field[i, c] += weights[i, j] * field[earlier[i, j], c]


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
