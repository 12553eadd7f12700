"""The sums of superobservations: weighted means and scatter by cell."""

from collections.abc import Iterator

import numpy as np

from gpdask.backend.fused.module import CheckCase, KernelModule

_THREADS = 32


class CellKernels(KernelModule):
    """`pooling.add_by_key` on the device. It sorts the keys, where the CPU hashes them."""

    name = "cells"

    def pooled(self, keys: np.ndarray, table: np.ndarray, dimensions: int) -> list[np.ndarray]:
        """The distinct ``keys`` in the order in which they come, and a column for each.

        ``table`` has a column for each key too: a weight, the scatter in the first ``dimensions``
        means, and the means.
        """
        xp, (held, given) = self.xp, self.backend.asarrays([keys, table])
        ascending = held[order := xp.argsort(held)]  # CuPy's sort is stable
        opens = xp.ones(len(keys) + 1, dtype=bool)
        opens[1:-1] = ascending[1:] != ascending[:-1]
        starts = xp.flatnonzero(opens)
        out = xp.empty((len(table), len(starts) - 1))
        arguments = given, len(keys), len(table), dimensions, order, starts, out
        shared = 8 * (_THREADS + len(table))
        self.launch("pool_cells", len(starts) - 1, _THREADS, *arguments, shared=shared)
        firsts = self.backend.to_host(order[starts[:-1]])
        back = np.argsort(firsts)
        return [keys[firsts[back]], self.backend.to_host(out)[:, back]]

    def cases(self, scale: int) -> Iterator[CheckCase]:
        random, count = np.random.default_rng(0), 200 * scale
        keys, table = random.integers(5 * scale, size=count) ** 2, random.uniform(1, 2, (5, count))

        def on_cpu() -> list[np.ndarray]:
            from gpdask.backend.pooling import add_by_key  # Numba is slow to import

            slots = np.full(1 << (10 * scale).bit_length(), -1, dtype=np.int32)
            distinct, groups = np.empty(5 * scale, dtype=np.int64), np.empty((5 * scale, 5))
            found = add_by_key(slots, distinct, groups, 0, keys, table[0], table[1], table[2:], 2)
            return [distinct[:found], groups[:found].T]

        yield CheckCase("pool_cells", lambda: self.pooled(keys, table, 2), on_cpu)
