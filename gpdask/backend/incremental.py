"""Incremental Cholesky factors of many small groups, grown a point at a time. Import this late.

The points of group ``s`` are the rows ``starts[s]`` to ``starts[s + 1]``. Each has a row of
``gram``, which holds its covariances with the group. When a point joins, its row becomes the next
one of ``L⁻¹K``, so a factor is never computed again.
"""

import numpy as np

from gpdask.backend.jit import compiler

_compile = compiler()


@_compile
def _eliminate(
    rows: np.ndarray, row: int, earlier: np.ndarray, weights: np.ndarray, width: int
) -> None:
    """``rows[row] -= weights @ rows[earlier]``. Four rows a pass save most of the stores."""
    out, whole = rows[row], len(earlier) // 4 * 4
    for i in range(0, whole, 4):
        a, b = rows[earlier[i]], rows[earlier[i + 1]]
        c, d = rows[earlier[i + 2]], rows[earlier[i + 3]]
        p, q, r, s = weights[i], weights[i + 1], weights[i + 2], weights[i + 3]
        for j in range(width):
            out[j] -= p * a[j] + q * b[j] + r * c[j] + s * d[j]
    for i in range(whole, len(earlier)):
        a, p = rows[earlier[i]], weights[i]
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
    weights = np.empty(gram.shape[1])
    for s in range(len(starts) - 1):
        first, size, count = starts[s], starts[s + 1] - starts[s], 0
        while count < size and order[first + count] >= 0:
            count += 1
        for point in range(first, first + size):
            if not joining[point]:
                continue
            for i in range(count):
                weights[i] = gram[order[first + i], point - first]
            _eliminate(gram, point, order[first : first + count], weights, size)
            pivot = np.sqrt(max(variance[point], 0.0) + noise)
            whitened = residual[point] / pivot
            for j in range(size):
                value = gram[point, j] / pivot
                gram[point, j] = value
                residual[first + j] -= value * whitened
                variance[first + j] -= value * value
            order[first + count], steps[point, 0], steps[point, 1] = point, pivot, whitened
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
    """Condition the targets' ``mean`` and ``variance`` on the ``members`` of one group.

    ``cross`` has the members' covariances with the targets, and is overwritten.
    """
    weights, rows = np.empty(len(members)), np.arange(len(members))
    for k, point in enumerate(members):
        for i in range(k):
            weights[i] = gram[members[i], point - first]
        _eliminate(cross, k, rows[:k], weights, len(mean))
        scale, whitened, row = 1 / steps[point, 0], steps[point, 1], cross[k]
        for j in range(len(mean)):
            value = row[j] * scale
            row[j] = value
            mean[j] += value * whitened
            variance[j] -= value * value
