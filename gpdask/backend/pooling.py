"""Weighted means and scatter of rows with equal keys. Import this late: it needs Numba."""

import numpy as np
from numba import float64, int32, int64, intp, uint64, uintp

from gpdask.backend.jit import ahead_of_time, compiler

_ROW = float64[::1]


@ahead_of_time(
    int32[::1], int64[::1], float64[:, ::1], intp, int64[::1], _ROW, _ROW, float64[:, ::1], intp
)
@compiler()
def add_by_key(
    slots: np.ndarray,
    group_keys: np.ndarray,
    groups: np.ndarray,
    count: int,
    keys: np.ndarray,
    weights: np.ndarray,
    scatter: np.ndarray,
    means: np.ndarray,
    dimensions: int,
) -> int:
    """Add each column of ``means`` to the group of its key, and return the new ``count`` of groups.

    A row of ``groups`` is a weight, the scatter in the first ``dimensions`` means, and the means.
    It is updated as Welford's is, so equal places have no scatter at all. ``slots`` is a hash table
    of those rows, -1 where empty. Its length is a power of two, and all must have room.
    """
    mask, found = uint64(len(slots) - 1), np.empty(len(keys), np.uintp)
    for i in range(len(keys)):
        mixed = uint64(keys[i]) * uint64(0x9E3779B97F4A7C15)
        found[i] = ((mixed ^ mixed >> uint64(29)) * uint64(0xBF58476D1CE4E5B9) >> uint64(32)) & mask
    for i in range(len(keys)):
        slot = found[i]
        while slots[slot] >= 0 and group_keys[uintp(slots[slot])] != keys[i]:
            slot = (slot + uint64(1)) & mask
        if slots[slot] < 0:
            slots[slot], group_keys[count] = count, keys[i]
            for column in range(groups.shape[1]):
                groups[count, column] = 0.0
            count += 1
        found[i] = slots[slot]
    for i in range(len(keys)):  # with no branch to mispredict, its cache misses overlap
        at, squares = found[i], 0.0
        share = weights[i] / (groups[at, 0] + weights[i])
        for row in range(len(means)):
            step = means[row, i] - groups[at, 2 + row]
            groups[at, 2 + row] += share * step
            squares += step * step if row < dimensions else 0.0
        groups[at, 1] += scatter[i] + groups[at, 0] * share * squares
        groups[at, 0] += weights[i]
    return count
