"""Covariances as a tile or as a list, each written in one pass."""

from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np

from gpdask.backend.base import Array, Program
from gpdask.backend.cpu import CpuBackend
from gpdask.backend.fused.module import CheckCase, KernelModule, blocks_for
from gpdask.backend.fused.program import example_points, example_program, on_device

_THREADS, _STRIP = 128, 16


class CovarianceKernels(KernelModule):
    """The loops of `gpdask.backend.tabulated` that have the same names."""

    name = "covariances"
    constants: ClassVar = {"STRIP": _STRIP}

    def matrix(self, program: Program, rows: Array, columns: Array, lower: bool) -> Array:
        """``k(rows[i], columns[j])``. With ``lower``, zeros above the diagonal."""
        (m, d), n = rows.shape, len(columns)
        out, blocks = self.xp.empty((m, n)), blocks_for(m, _STRIP) * blocks_for(n, _THREADS)
        given = *on_device(self.backend, program), rows, m, columns, n, d, lower
        self.launch("covariance_tile", blocks, _THREADS, *given, out)
        return out

    def _pairs(
        self, program: Program, left: Array, first: Array, right: Array, second: Array | None
    ) -> Array:
        out, sizes = self.xp.empty(first.shape), (first.shape[-1], first.size, left.shape[1])
        given = *on_device(self.backend, program), left, first, right, second, *sizes
        self.launch("covariance_pairs", blocks_for(first.size, _THREADS), _THREADS, *given, out)
        return out

    def gathered(self, program: Program, points: Array, members: Array, targets: Array) -> Array:
        """``k(points[members[i, j]], targets[i])``."""
        return self._pairs(program, points, members, targets, None)

    def listed(self, program: Program, points: Array, first: Array, second: Array) -> Array:
        """``k(points[first[i]], points[second[i]])``."""
        return self._pairs(program, points, first, points, second)

    def cases(self, scale: int) -> Iterator[CheckCase]:
        program, points = example_program(), example_points(count := int(150 * scale**0.5))
        members = np.random.default_rng(0).integers(count, size=(count, count // 8), dtype=np.int32)

        def case(name: str, *calls: tuple[str, tuple[Any, ...]]) -> CheckCase:
            return CheckCase(
                name,
                lambda: [getattr(self, loop)(program, *given) for loop, given in calls],
                lambda: [CpuBackend().tabulated(loop, program, *given) for loop, given in calls],
            )

        tiles = (points[:37], points, False), (points, points, True)
        yield case("covariance_tile", *(("matrix", given) for given in tiles))
        pairs = points, np.sort(members.ravel()), members.ravel()
        yield case("covariance_pairs", ("gathered", (points, members, points)), ("listed", pairs))
