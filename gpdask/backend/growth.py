"""Loops that grow many small Cholesky factors, a point at a time. Import this late.

The points of group ``s`` are the rows ``starts[s]`` to ``starts[s + 1]``. Each has a row of
``gram``, which holds its covariances with the group. When a point joins, its row becomes the next
one of ``L⁻¹K``, so a factor is never computed again.
"""

import numpy as np

from gpdask.backend.jit import compiler

_compile = compiler()


@_compile
def _eliminate(
    rows: np.ndarray, own: int, earlier: np.ndarray, shares: np.ndarray, width: int
) -> None:
    """``rows[own] -= shares @ rows[earlier]``. Four rows a pass save most of the stores."""
    out, whole = rows[own], len(earlier) // 4 * 4
    for i in range(0, whole, 4):
        a, b = rows[earlier[i]], rows[earlier[i + 1]]
        c, d = rows[earlier[i + 2]], rows[earlier[i + 3]]
        p, q, r, s = shares[i], shares[i + 1], shares[i + 2], shares[i + 3]
        for j in range(width):
            out[j] -= p * a[j] + q * b[j] + r * c[j] + s * d[j]
    for i in range(whole, len(earlier)):
        a, p = rows[earlier[i]], shares[i]
        for j in range(width):
            out[j] -= p * a[j]


@_compile
def join(
    starts: np.ndarray,
    gram: np.ndarray,
    joining: np.ndarray,
    noise: float,
    residual: np.ndarray,
    variance: np.ndarray,
    order: np.ndarray,
    steps: np.ndarray,
) -> None:
    """Condition each group's ``residual`` and ``variance`` on the points that are ``joining``.

    ``order`` lists each group's points as they joined, and then -1. ``steps`` gets a point's
    pivot and its whitened residual.
    """
    shares = np.empty(gram.shape[1])
    for s in range(len(starts) - 1):
        first, size, count = starts[s], starts[s + 1] - starts[s], 0
        while count < size and order[first + count] >= 0:
            count += 1
        for own in range(first, first + size):
            if not joining[own]:
                continue
            for i in range(count):
                shares[i] = gram[order[first + i], own - first]
            _eliminate(gram, own, order[first : first + count], shares, size)
            pivot = np.sqrt(max(variance[own], 0.0) + noise)
            white = residual[own] / pivot
            for j in range(size):
                value = gram[own, j] / pivot
                gram[own, j] = value
                residual[first + j] -= value * white
                variance[first + j] -= value * value
            order[first + count], steps[own, 0], steps[own, 1] = own, pivot, white
            count += 1


@_compile
def predict(
    members: np.ndarray,
    first: int,
    gram: np.ndarray,
    steps: np.ndarray,
    cross: np.ndarray,
    mean: np.ndarray,
    variance: np.ndarray,
) -> None:
    """Condition targets on the ``members`` of one group, whose rows of ``cross`` are used up."""
    shares, rows = np.empty(len(members)), np.arange(len(members))
    for k, own in enumerate(members):
        for i in range(k):
            shares[i] = gram[members[i], own - first]
        _eliminate(cross, k, rows[:k], shares, len(mean))
        scale, white, row = 1 / steps[own, 0], steps[own, 1], cross[k]
        for j in range(len(mean)):
            value = row[j] * scale
            row[j] = value
            mean[j] += value * white
            variance[j] -= value * value
