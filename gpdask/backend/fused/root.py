"""Products with the preconditioner ``RᵀR``, whose root ``R`` is a list of small dense blocks."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from gpdask.backend.cpu import CpuBackend
from gpdask.backend.fused.module import CheckCase, KernelModule, blocks_for

_THREADS = 64
#: Stacks of blocks, each as its (blocks, width) columns and its (blocks, rows, width) entries.
Stacks = Sequence[tuple[np.ndarray, np.ndarray]]


def _laid_out(stacks: Stacks, count: int) -> list[np.ndarray]:
    """A ``RootBlock`` for each, the entries, the columns, and where each of ``count`` occurs."""
    shapes = np.vstack([np.tile(entries.shape[1:], (len(entries), 1)) for _, entries in stacks])
    sizes = np.column_stack([shapes.prod(axis=1), shapes[:, 1]])
    blocks = np.hstack([np.cumsum(sizes, axis=0) - sizes, shapes]).astype(np.int64)
    columns, entries = (np.concatenate(arrays, axis=None) for arrays in zip(*stacks))
    order = np.argsort(columns, kind="stable").astype(np.int32)
    starts = np.r_[0, np.cumsum(np.bincount(columns, minlength=count))].astype(np.int32)
    return [blocks, entries, columns, order, starts]


class RootKernels(KernelModule):
    """`CpuBackend.add_squared` for all the stacks of a root at once."""

    name = "root"

    def squared_times(self, stacks: Stacks, x: np.ndarray) -> list[np.ndarray]:
        """``RᵀR x``, and each column's largest entry of ``R x``, on the host."""
        xp, (rows, count) = self.xp, x.shape
        blocks, entries, columns, order, starts = self.backend.resident(
            stacks[0][0], "root", lambda: _laid_out(stacks, rows)
        )
        shares, largest = xp.empty((len(columns), count)), xp.empty((len(blocks), count))
        either = (entries, None) if entries.dtype == np.float32 else (None, entries)
        shared = 8 * max(sum(entries.shape[1:]) for _, entries in stacks)
        given = blocks, *either, columns, x, count, shares, largest
        self.launch("root_shares", len(blocks), _THREADS, *given, shared=shared)
        given = shares, order, starts, rows, count, (out := xp.empty(x.shape))
        self.launch("sum_shares", blocks_for(x.size, _THREADS), _THREADS, *given)
        return self.backend.to_hosts([out, largest.max(axis=0)])

    def cases(self, scale: int) -> Iterator[CheckCase]:
        random = np.random.default_rng(0)
        x, shapes = random.normal(size=(100 * scale, 2)), [(scale, 68, 150), (2 * scale, 8, 30)]
        singles = [
            (random.integers(len(x), size=shape[::2], dtype=np.int32), random.random(shape, "f4"))
            for shape in shapes
        ]
        doubles = [(columns.copy(), entries.astype(float)) for columns, entries in singles]

        def on_cpu() -> list[np.ndarray]:
            out = [np.zeros(x.shape), np.zeros(2)]
            for stack in doubles:
                CpuBackend().add_squared(*stack, x, *out)
            return out

        for precision, stacks in (("float32", singles), ("float64", doubles)):
            on_device = partial(self.squared_times, stacks, x)
            yield CheckCase(f"root_shares, sum_shares in {precision}", on_device, on_cpu)
