"""The far field of the multipole method: a launch for all the cubes and steps of a level."""

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import numpy as np

from gpdask.backend.base import Array
from gpdask.backend.cpu import CpuBackend
from gpdask.backend.fused.module import CheckCase, KernelModule, blocks_for

#: The threads of a block, and the vectors that it translates together.
_THREADS, _GROUP = 64, 8
#: The highest rank of a matrix in two factors, for which a block has room in shared memory.
_RANK = 192


def routes(moves: Sequence[Any]) -> list[np.ndarray]:
    """The cubes that gain, and what each takes through each matrix, from their ``to`` and ``rows``.

    Cubes that use the same matrices follow each other, so that a block skips most of the others.
    """
    cubes = np.unique(np.concatenate([to for to, _ in moves]))
    table = np.full((len(cubes), len(moves)), -1, dtype=np.int32)
    for at, (to, rows) in enumerate(moves):
        table[np.searchsorted(cubes, to), at] = rows
    order = np.lexsort(np.packbits(table < 0, axis=1).T)
    return [cubes[order].astype(np.int32), table[order]]


def translations(matrices: Sequence[Sequence[np.ndarray]]) -> list[np.ndarray]:
    """A ``Translation`` for each matrix, which has one or two factors; and all their entries."""
    sizes = np.array([sum(factor.size for factor in factors) for factors in matrices])
    shapes = [(len(f[0]), len(f[-1]) * (len(f) > 1), f[-1].shape[1]) for f in matrices]
    assert all(rank <= min(width, _RANK) for _, rank, width in shapes)
    entries = np.concatenate([factor for factors in matrices for factor in factors], axis=None)
    return [np.column_stack([np.cumsum(sizes) - sizes, shapes]).astype(np.int64), entries]


class MultipoleKernels(KernelModule):
    """`CpuBackend.chebyshev`, and `Backend.add_products` for many matrices at once."""

    name = "multipole"
    constants: ClassVar = {"GROUP": _GROUP}

    def chebyshev(
        self, loop: str, runs: Any, cubes: np.ndarray, degrees: np.ndarray, given: Array, out: Array
    ) -> None:
        """Run ``add_moments`` or ``add_values`` for the `PointRuns` of those ``cubes``."""
        owner, points, unit = runs

        def laid_out() -> list[np.ndarray]:
            starts = np.searchsorted(owner, np.arange(len(cubes) + 1)) * points.shape[1]
            return [*(a.astype(np.int32) for a in (cubes, starts, points, degrees)), unit]

        *layout, powers, places = self.backend.resident(points, degrees.shape, laid_out)
        (d, size), order = degrees.shape, int(degrees.max()) + 1
        arguments = *layout, places, points.size, d, powers, size, order, given, given.shape[1], out
        self.launch(loop, len(cubes), _THREADS, *arguments, shared=8 * d * order * (_THREADS + 1))

    def add_translations(
        self, source: Array, plan: Sequence[Array], matrices: Sequence[Array], out: Array
    ) -> None:
        """Add to ``out`` what a plan of `routes` takes from ``source`` through `translations`."""
        (cubes, table), (_, columns, size) = plan, out.shape
        blocks = blocks_for(len(cubes) * columns, _GROUP) * blocks_for(size, _THREADS)
        given = source, source.shape[2], columns, cubes, table, len(cubes), matrices[0]
        shared = 8 * _GROUP * min(size, _RANK)
        arguments = *given, table.shape[1], matrices[1], size, out
        self.launch("add_translations", blocks, _THREADS, *arguments, shared=shared)

    def cases(self, scale: int) -> Iterator[CheckCase]:
        random, cpu, count = np.random.default_rng(0), CpuBackend(), 3 * scale
        degrees = np.indices((9, 8)).reshape(2, -1)
        points = np.arange(count * 96, dtype=np.int32).reshape(-1, 48)
        points[1::2, 30:] = -1
        runs = np.arange(2 * count) // 2, points, random.uniform(-1, 1, (2, *points.shape))
        weights, series = random.normal(size=(points.size, 2)), random.normal(size=(count, 2, 72))

        def chebyshev(loop: str, given: np.ndarray, shape: tuple[int, ...]) -> CheckCase:
            def on_device() -> list[Array]:
                self.chebyshev(
                    loop, runs, np.arange(count), degrees, given, out := self.xp.zeros(shape)
                )
                return [out[:-1]]

            def on_cpu() -> list[np.ndarray]:
                cpu.chebyshev(loop, runs, degrees, given, out := np.zeros(shape))
                return [out[:-1]]  # the CPU adds the values at missing points to a spare row

            return CheckCase(loop, on_device, on_cpu)

        yield chebyshev("add_moments", weights, (count + 1, 2, 72))
        yield chebyshev("add_values", series, (points.size + 1, 2))
        shapes = [[(72, 72)], [(30, 30)], [(70, 9), (9, 70)]] * 3
        matrices = [[random.normal(size=shape) for shape in factors] for factors in shapes]
        moves = [random.permuted(np.tile(np.arange(count), (2, 1)), axis=1)[:, 1:] for _ in shapes]
        plan, held = (self.backend.asarrays(a) for a in (routes(moves), translations(matrices)))

        def translate_on_device() -> list[Array]:
            self.add_translations(series, plan, held, out := self.xp.zeros(series.shape))
            return [out]

        def translate_on_cpu() -> list[np.ndarray]:
            out = np.zeros(series.shape)
            for (to, rows), (matrix, *second) in zip(moves, matrices):
                cpu.add_products(series, rows, matrix @ second[0] if second else matrix, out, to)
            return [out]

        yield CheckCase("add_translations", translate_on_device, translate_on_cpu)
