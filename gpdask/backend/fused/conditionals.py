"""Vecchia's conditionals on a list of pairs: covariances, small solves, and derivatives."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gpdask.backend.base import Array
from gpdask.backend.cpu import CpuBackend
from gpdask.backend.fused.module import SHARED_BYTES, CheckCase, KernelModule, blocks_for
from gpdask.backend.fused.neighbourhoods import system_bytes, system_threads
from gpdask.backend.tables import table_of

_THREADS = 128


class ConditionalKernels(KernelModule):
    """The methods of `CpuBackend` that have the same names."""

    name = "conditionals"

    def add_structure(
        self,
        tables: np.ndarray,
        variance: float,
        matrix: np.ndarray,
        tangents: np.ndarray,
        lags: Array,
        out: Array,
        start: int,
        rows: np.ndarray,
    ) -> None:
        """Add a structure's values and derivatives to ``out``."""
        (size, d), count = matrix.shape, lags.shape[1]
        (held,) = self.backend.resident(tables, "tables", lambda: [tables])
        small = [np.r_[matrix.ravel(), tangents.ravel()], rows.astype(np.int32)]
        geometry, numbers = self.backend.asarrays(small)
        given = held, variance, geometry, size, lags, d, count, numbers, len(rows), len(out) - 1
        blocks, shared = blocks_for(count, _THREADS), 8 * size * _THREADS
        self.launch(
            "add_structure", blocks, _THREADS, *given, start, out.shape[1], out, shared=shared
        )

    def solve_batch(self, values: Array, index: Array, rhs: Array) -> tuple[Array, Array] | None:
        """The solutions and the least squared pivots, or None if a system is too large."""
        sides, count, k = rhs.shape
        if (shared := system_bytes(k, sides)) > SHARED_BYTES or not k:
            return None
        out = self.xp.empty(rhs.shape), self.xp.empty(count)
        given = values, index, rhs, sides, k
        self.launch("solve_batch", count, system_threads(k), *given, *out, shared=shared)
        return out

    def bilinear_forms(self, index: Array, w: Array, a: Array, matrices: Array) -> Array:
        """``wᵀ M w`` and ``wᵀ M a``, as (2, matrices, systems)."""
        (count, k), out = w.shape, self.xp.empty((2, len(matrices), len(w)))
        given = index, w, a, k, matrices, *matrices.shape
        self.launch("bilinear_forms", count, 32, *given, out, shared=16 * 32)
        return out

    def cases(self, scale: int) -> Iterator[CheckCase]:
        random, count, k = np.random.default_rng(0), 5 * scale, 21
        tables = np.array([table_of(lambda r: np.exp(-r)), table_of(np.tanh)]).reshape(2, -1)
        matrix, tangents = random.normal(size=(2, 3)), random.normal(size=(3, 2, 2))
        lags, rows = random.normal(size=(3, 30 * count)), np.array([1, 0, -1, 1])

        def structure(backend: Any, zeros: Any) -> list[Array]:
            out = zeros((3, lags.shape[1] + 2))
            backend.add_structure(tables, 1.5, matrix, tangents, lags, out, 2, rows)
            return [out]

        cpu = CpuBackend()
        yield CheckCase(
            "add_structure",
            lambda: structure(self, self.xp.zeros),
            lambda: structure(cpu, np.zeros),
        )
        i, j = np.tril_indices(k)
        values = np.r_[random.uniform(-1, 1, 500), k]
        index = np.where(i == j, 500, random.integers(500, size=(count, len(i)))).astype(np.int32)
        systems = values, index, (rhs := random.normal(size=(2, count, k)))
        yield CheckCase(
            "solve_batch", lambda: self.solve_batch(*systems), lambda: cpu.solve_batch(*systems)
        )
        forms = index, *rhs, random.normal(size=(4, len(values)))
        yield CheckCase(
            "bilinear_forms",
            lambda: [self.bilinear_forms(*forms)],
            lambda: [cpu.bilinear_forms(*forms)],
        )
