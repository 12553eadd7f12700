"""The nearest neighbours of many places that lie close together. Import this late: it needs Numba.

A k-d tree searches for each place anew. Here the places are halved again and again, and each half
keeps only the points that can be neighbours of one of its places. No place within ``r`` of a centre
has a neighbour further from that centre than the centre's last neighbour plus ``2r``.
"""

import numpy as np
from numba import boolean, float64, intp, uintp

from gpdask.backend.base import TIE
from gpdask.backend.jit import ahead_of_time, compiler, inner

_BINS = 64


@inner()
def _histogram(squares: np.ndarray, k: int, bins: np.ndarray, starts: np.ndarray) -> tuple:
    """Put ``squares`` in ``bins``, and find where each bin ``starts`` among the sorted ones.

    Returns the bin of the ``k``-th smallest, and that bin's upper edge.
    """
    bits, least, most = squares.view(np.int64), np.int64(1 << 62) * 2 - 1, np.int64(0)
    for j in range(len(squares)):  # as integers they have the same order, and this vectorises
        least, most = min(least, bits[j]), max(most, bits[j])
    low, high = np.int64(least).view(np.float64), np.int64(most).view(np.float64)
    width = (1.001 * high - low + 1e-300) / _BINS
    scale = 1 / width
    for j in range(len(squares)):
        bins[j] = np.int32((squares[j] - low) * scale)
    for b in range(_BINS + 2):
        starts[b] = 0
    for j in range(len(squares)):
        starts[uintp(bins[j] + 1)] += 1
    last = total = 0
    for b in range(1, _BINS + 2):
        total += starts[b]
        starts[b] = total
        last += total < k
    return last, low + (last + 1) * width


@inner()
def _squares(columns: np.ndarray, start: int, place: np.ndarray, out: np.ndarray) -> None:
    """The squared distances from ``place`` to the ``columns`` from ``start`` on."""
    for a in range(len(place)):
        here, column = place[a], columns[a, start:]
        for j in range(len(out)):
            out[j] = (out[j] if a else 0.0) + (column[j] - here) ** 2


@inner()
def _sort(squares: np.ndarray, rows: np.ndarray, start: int, stop: int) -> None:
    """Insertion sort of a run of ``squares`` with their ``rows``. It is stable."""
    for i in range(start + 1, stop):
        at, square = uintp(i), squares[uintp(i)]
        if square < squares[at - uintp(1)]:
            row = rows[at]
            while at > start and square < squares[at - uintp(1)]:
                squares[at], rows[at] = squares[at - uintp(1)], rows[at - uintp(1)]
                at -= uintp(1)
            squares[at], rows[at] = square, row


@inner()
def _halve(places: np.ndarray, order: np.ndarray, axis: int, cut: float) -> int:
    """Move the places below the ``cut`` to the front of ``order``, and count them."""
    below = 0
    for i in range(len(order)):
        place = order[i]
        order[i], order[uintp(below)] = order[uintp(below)], place
        below += places[uintp(place), axis] < cut
    return below


@ahead_of_time(float64[:, ::1], float64[:, ::1], intp, boolean)
@compiler()
def nearest(points: np.ndarray, places: np.ndarray, k: int, ranked: bool) -> tuple:
    """See `CpuBackend.nearest`."""
    (n, d), m = points.shape, len(places)
    distances, rows = np.empty((m, k)), np.empty((m, k), np.intp)
    settled, order = np.zeros(m, np.bool_), np.arange(m)
    # The candidates of a half follow those of its parent, always by ascending row.
    room = 2 * n + 16 * min(n, 4 * k * (m + 8))  # pages that are not reached cost nothing
    columns, candidates = np.empty((d, room)), np.empty(room, np.intp)
    for j in range(n):
        candidates[j] = j
        for a in range(d):
            columns[a, j] = points[j, a]
    squares, bins, starts = np.empty(n), np.empty(n, np.int32), np.empty(_BINS + 2, np.int32)
    ranks, ranked_rows, centre = np.empty(n), np.empty(n, np.intp), np.empty(d)
    pending = [(0, m, 0, n)]
    while pending:
        low, high, start, stop = pending.pop()
        axis, longest, radius = 0, 0.0, 0.0
        for a in range(d):
            least, most = np.inf, -np.inf
            for i in range(low, high):
                x = places[uintp(order[uintp(i)]), a]
                least, most = min(least, x), max(most, x)
            centre[a] = (least + most) / 2
            radius += max(most - centre[a], centre[a] - least) ** 2
            if most - least > longest:
                axis, longest = a, most - least
        size = stop - start
        if stop + size >= room:
            continue
        _squares(columns, start, centre, squares[:size])
        edge = _histogram(squares[:size], k, bins, starts)[1]
        reach, kept = (np.sqrt(edge) + 2 * np.sqrt(radius)) ** 2 * (1 + 100 * TIE), 0
        for j in range(size):
            bins[uintp(kept)] = j
            kept += squares[j] <= reach
        for j in range(kept):
            candidates[uintp(stop + j)] = candidates[uintp(start + bins[j])]
        for a in range(d):
            for j in range(kept):
                columns[a, uintp(stop + j)] = columns[a, uintp(start + bins[j])]
        if kept > 4 * k * (high - low + 8):  # a tree is quicker for so few among so many
            continue
        if kept > 2 * k + 16:
            middle = low + _halve(places, order[low:high], axis, centre[axis])
            if low < middle < high:
                pending.append((middle, high, stop, stop + kept))
                pending.append((low, middle, stop, stop + kept))
                continue
        for i in range(low, high):
            place = order[i]
            _squares(columns, stop, places[place], squares[:kept])
            last = _histogram(squares[:kept], k, bins, starts)[0]
            count = starts[min(last + 2, _BINS)]
            for j in range(kept):
                at = uintp(starts[uintp(bins[j])])
                starts[uintp(bins[j])] += 1
                ranks[at], ranked_rows[at] = squares[j], candidates[uintp(stop + j)]
            _sort(ranks, ranked_rows, np.intp(0), count)
            for j in range(k):
                distances[place, j] = np.sqrt(ranks[j])
            first, end, slack = k - 1, k, 2 * TIE * ranks[k - 1]
            while end < count and ranks[end] - ranks[k - 1] <= slack:
                end += 1
            if end > k and ranked:
                while first and ranks[k - 1] - ranks[first - 1] <= slack:
                    first -= 1
                for j in range(first, end):
                    ranks[j] = ranked_rows[j]
                _sort(ranks, ranked_rows, first, end)
            for j in range(k):
                rows[place, j] = ranked_rows[j]
            settled[place] = ranked or end == k
    return distances, rows, settled
