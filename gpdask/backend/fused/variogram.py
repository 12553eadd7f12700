"""The bins of a variogram, from all pairs between two blocks of readings."""

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np

from gpdask.backend.base import Array
from gpdask.backend.cpu import CpuBackend
from gpdask.backend.fused.module import CheckCase, KernelModule, blocks_for

#: The threads of a block, its bins, and the readings that each thread pairs with its one.
_THREADS, _BINS, _RUN = 64, 20, 1024


class VariogramKernels(KernelModule):
    """`Backend.bin_pairs` with no array of pairs."""

    name = "variogram"
    constants: ClassVar = {"BINS": _BINS}

    def bin_pairs(
        self,
        left: Array,
        right: Array,
        edges: np.ndarray,
        same: bool,
        robust: bool,
        cone: tuple[np.ndarray, float] | None = None,
    ) -> np.ndarray:
        """The (3, bins) counts, distances and differences."""
        bins, groups = len(edges) - 1, blocks_for(len(edges) - 1, _BINS)
        tiles = blocks_for(len(left), _THREADS) * blocks_for(len(right), _RUN)
        out, sizes = self.xp.empty((tiles, groups, 3, _BINS)), (len(right), _RUN, left.shape[1] - 1)
        given = left, len(left), right, *sizes, same, robust, *(cone or (None, 0)), edges, bins
        shared = 24 * _BINS * _THREADS
        self.launch("bin_pairs", tiles * groups, _THREADS, *given, out, shared=shared)
        return np.hstack(list(self.backend.to_host(out.sum(axis=0))))[:, :bins]

    def cases(self, scale: int) -> Iterator[CheckCase]:
        table = np.random.default_rng(0).uniform(0, 10, (int(100 * scale**0.5), 3))
        edges, cone = np.linspace(0, 7, _BINS + 4), (np.array([0.6, 0.8]), 0.9)
        plain: Any = table, table, edges, True, False
        directed: Any = table[:30], table[:90], edges[2:9], False, True, cone
        yield CheckCase(
            "bin_pairs",
            lambda: [*self.bin_pairs(*plain), *self.bin_pairs(*directed)],
            lambda: [*CpuBackend().bin_many_pairs(*plain), *CpuBackend().bin_pairs(*directed)],
        )
