"""The batched systems in plain NumPy, for jobs that take less time than loading compiled code."""

import numpy as np

from gpdask.backend.base import Array
from gpdask.backend.cpu import CpuBackend


def _square(k: int) -> np.ndarray:
    """Where each entry of a symmetric matrix is in its packed lower triangle."""
    high, low = np.maximum.outer(*[np.arange(k)] * 2), np.minimum.outer(*[np.arange(k)] * 2)
    return np.asarray(high * (high + 1) // 2 + low)


class SmallBackend(CpuBackend):
    """The CPU backend with no Numba in its batched solves, for a few hundred points."""

    def distinct_pairs(self, members: Array, count: int) -> tuple[Array, Array, Array]:
        i, j = np.tril_indices(members.shape[1])
        keys, seen = members[:, i] * count + members[:, j], np.zeros(count * count, dtype=bool)
        seen[keys] = True
        return *np.divmod(np.flatnonzero(seen), count), (np.cumsum(seen) - 1)[keys]

    def solve_batch(self, values: Array, index: Array, rhs: Array) -> tuple[Array, Array]:
        try:
            lower = np.linalg.cholesky(values.take(index).take(_square(rhs.shape[2]), axis=1))
        except np.linalg.LinAlgError:
            return super(CpuBackend, self).solve_batch(values, index, rhs)
        lower, x = np.ascontiguousarray(lower.transpose(1, 2, 0)), rhs.transpose(2, 0, 1).copy()
        for c in range(len(x)):
            x[c] /= lower[c, c]
            x[c + 1 :] -= lower[c + 1 :, c, None] * x[c]
        for c in reversed(range(len(x))):
            x[c] /= lower[c, c]
            x[:c] -= lower[c, :c, None] * x[c]
        return x.transpose(1, 2, 0), lower.diagonal().min(axis=1) ** 2

    def bilinear_forms(self, index: Array, w: Array, a: Array, matrices: Array) -> Array:
        square = np.ascontiguousarray(matrices.T).take(index, axis=0).take(_square(w.shape[1]), 1)
        pushed = (w[:, None] @ square.reshape(*w.shape, -1)).reshape(*w.shape, -1)
        return (np.stack([w, a], axis=1) @ pushed).transpose(1, 2, 0)
