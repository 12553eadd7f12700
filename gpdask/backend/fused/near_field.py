"""Products with blocks of a covariance matrix that is never stored."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from gpdask.backend.base import Array, Program
from gpdask.backend.cpu import CpuBackend
from gpdask.backend.fused.module import CheckCase, KernelModule, blocks_for
from gpdask.backend.fused.program import example_points, example_program, on_device

_THREADS, _COLUMNS = 64, 16
#: Few targets take the points in slabs, to make this many blocks of at least so many points.
_BUSY, _SLAB = 2048, 1024


def _schedule(blocks: np.ndarray, count: int) -> list[np.ndarray]:
    """Cut the targets into spans that each lie wholly in a block or outside it.

    A target then has one thread for all its blocks, and no two threads add to one sum.
    """
    cuts = np.unique(np.r_[0, blocks[:, :2].ravel(), count])
    parts = -(-np.diff(cuts) // _THREADS)
    within = np.arange(parts.sum()) - np.repeat(np.cumsum(parts) - parts, parts)
    cuts = np.r_[np.repeat(cuts[:-1], parts) + _THREADS * within, count]
    first, last = np.searchsorted(cuts, blocks[:, :2].T)
    block = np.repeat(np.arange(len(blocks)), last - first)
    span = np.arange(len(block)) + (last - np.cumsum(last - first))[block]
    order = np.argsort(span, kind="stable")
    starts = np.searchsorted(span[order], np.arange(len(cuts)))
    spans = np.column_stack([cuts[:-1], cuts[1:], starts[:-1], starts[1:], cuts[:-1]])
    return [spans.astype(np.int32), blocks[block[order], 2:].astype(np.int32)]


def _slabs(count: int, points: int) -> tuple[np.ndarray, np.ndarray]:
    """The spans and ranges for all pairs. Each slab of the points has rows of its own."""
    starts = np.arange(0, count, _THREADS)
    slabs = min(blocks_for(_BUSY, len(starts)), blocks_for(points, _SLAB))
    cuts = np.arange(slabs + 1) * points // slabs
    slab, starts = np.repeat(np.arange(slabs), len(starts)), np.tile(starts, slabs)
    spans = starts, np.minimum(starts + _THREADS, count), slab, slab + 1, slab * count + starts
    return np.column_stack(spans), np.column_stack([cuts[:-1], cuts[1:]])


class NearFieldKernels(KernelModule):
    """The near field of the multipole method, and plain sums over all points."""

    name = "near_field"
    constants: ClassVar = {"COLUMNS": _COLUMNS}

    def block_sums(
        self, program: Program, targets: Array, points: Array, weights: Array, blocks: np.ndarray
    ) -> Array:
        """See `Covariance.block_sums`."""
        (count, d), columns, slabs = targets.shape, weights.shape[1], 1
        if np.array_equal(blocks, [[0, count, 0, len(points)]]):
            spans, ranges = _slabs(count, len(points))
            slabs, plan = len(ranges), [spans.astype(np.int32), ranges.astype(np.int32)]
            spans, ranges = self.backend.asarrays(plan)
        else:
            spans, ranges = self.backend.resident(blocks, count, lambda: _schedule(blocks, count))
        out = self.xp.empty((count, columns) if slabs == 1 else (slabs, count, columns))
        given = *on_device(self.backend, program), targets, points, d, weights, columns
        shared = 8 * _THREADS * (d + (2 if columns <= 2 else _COLUMNS))
        self.launch("near_field", len(spans), _THREADS, *given, spans, ranges, out, shared=shared)
        return out if slabs == 1 else out.sum(axis=0)

    def cases(self, scale: int) -> Iterator[CheckCase]:
        program, points = example_program(), example_points(count := 150 * scale)
        weights = np.random.default_rng(0).normal(size=(count, _COLUMNS + 1))
        starts = np.arange(0, count, 75)
        near = np.c_[starts, starts + 70, np.maximum(starts - 150, 0), starts + 75]
        calls = [
            (points, points, weights[:, :2], np.r_[near, [[20, 100, 140, 150]]]),
            (points[:3], points, weights, np.array([[0, 3, 0, count]])),
        ]
        yield CheckCase(
            "near_field",
            lambda: [self.block_sums(program, *given) for given in calls],
            lambda: [CpuBackend().tabulated("block_sums", program, *given) for given in calls],
        )
