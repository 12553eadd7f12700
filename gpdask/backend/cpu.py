"""Tile arithmetic with NumPy and SciPy's BLAS."""

import importlib
from collections.abc import Callable, Iterator
from functools import cache, lru_cache, partial
from types import ModuleType
from typing import Any

import numpy as np
from dask.system import CPU_COUNT
from scipy import fft
from scipy.spatial.distance import cdist

from gpdask.backend import blas
from gpdask.backend.base import Array, Backend, Program
from gpdask.backend.heap import keep_small_blocks

# OpenBLAS runs trsm and potrf at half the rate of gemm or less. Splitting down to blocks of
# this size moves nearly all of their flops into gemm, with the same error bounds.
_BLOCK = 64
#: Rows up to which the loops in `strips` beat that.
_STRIPS = 2000
#: With up to so many points, loading compiled code would take longer than a whole fit.
FEW_POINTS = 200


def _half(size: int) -> int:
    return (size // 2 + 15) // 16 * 16


@lru_cache(16)
def _above(size: int) -> np.ndarray:
    return ~np.tri(size, dtype=bool)


@cache
def compiled_module(name: str = "compiled") -> ModuleType:
    """A module of compiled loops. It is imported at its first use, since Numba is slow to load."""
    return importlib.import_module(f"gpdask.backend.{name}")


def _plain(array: Array) -> np.ndarray:
    """Numba compiles again for every layout, and for arrays that arrive read-only."""
    return array if array.flags.carray else np.array(array, order="C")


class CpuBackend(Backend):
    """Runs on the calling thread, without the GIL."""

    name = "cpu"
    xp = np
    call_flops = 1e5
    piece = (
        49_152  # temporaries stay near the core's cache, and calls between GIL hand-overs are long
    )

    def pieces(self, rows: int, width: int) -> Iterator[slice]:
        keep_small_blocks()  # not sooner: work that makes no pieces spills better without it
        return super().pieces(rows, width)

    def to_host(self, array: Array) -> np.ndarray:
        return np.asarray(array)

    def distance(self, left: Array, right: Array) -> Array:
        if left.ndim == right.ndim == 3 and left.shape[1] == right.shape[0] == 1:
            return cdist(np.ascontiguousarray(left[:, 0]), np.ascontiguousarray(right[0]))
        return super().distance(left, right)

    def gemm(self, a: Array, b: Array, out: Array, scale: float) -> Array:
        if max(a.size, b.size, out.size) <= blas.TINY and out.flags.writeable:
            out += scale * (a @ b)
        elif out.shape[1] <= 2 and a.size > 4096 and a.dtype == b.dtype and out.flags.writeable:
            for column, target in zip(b.T, out.T):  # gemm would first repack all of a
                target += scale * (a @ np.ascontiguousarray(column))
        else:
            blas.gemm(a, b, out, scale, 1.0)
        return out

    def syrk(self, a: Array, out: Array, scale: float) -> Array:
        blas.syrk(a, out, scale)
        return out

    def cholesky(self, a: Array) -> Array | None:
        if not self._factor(a) or not np.isfinite(a.diagonal()).all():
            return None
        return a

    def _factor(self, a: Array) -> bool:
        if len(a) <= 4 * _BLOCK:
            failed = blas.potrf(a)
            a[_above(len(a))] = 0
            return not failed
        h = _half(len(a))
        if not self._factor(a[:h, :h]):
            return False
        panel = self.solve_lower(a[:h, :h], a[h:, :h].T.copy())
        a[h:, :h], a[:h, h:] = panel.T, 0
        blas.syrk(panel.T, a[h:, h:], -1.0)
        return self._factor(a[h:, h:])

    def solve_lower(self, lower: Array, b: Array, transpose: bool = False) -> Array:
        if not blas.has_contiguous_rows(b):
            b = np.ascontiguousarray(b)
        if len(b) <= 2 * _BLOCK or b.shape[1] < _BLOCK:
            blas.triangular("trsm", lower, b, transpose)
            return b
        h = _half(len(b))
        if transpose:
            self.solve_lower(lower[h:, h:], b[h:], True)
            blas.gemm(lower[h:, :h].T, b[h:], b[:h], -1.0, 1.0)
            self.solve_lower(lower[:h, :h], b[:h], True)
        else:
            self.solve_lower(lower[:h, :h], b[:h])
            blas.gemm(lower[h:, :h], b[:h], b[h:], -1.0, 1.0)
            self.solve_lower(lower[h:, h:], b[h:])
        return b

    def multiply_lower(self, lower: Array, b: Array) -> Array:
        blas.triangular("trmm", lower, b, False)
        return b

    def cosine_transform(self, fields: Array, inverse: bool) -> Array:
        transform, axes = fft.idctn if inverse else fft.dctn, range(1, fields.ndim)
        return transform(fields, axes=axes, norm="ortho", overwrite_x=True, workers=CPU_COUNT)

    def cholesky_small(self, a: Array) -> Array | None:
        if len(a) > _STRIPS:
            return self.cholesky(a)
        a = _plain(a)
        return a if compiled_module("strips").cholesky(a) else None

    def solve_lower_small(self, lower: Array, b: Array) -> Array:
        if len(b) > _STRIPS:
            return self.solve_lower(lower, b)
        b = _plain(b)
        compiled_module("strips").solve_lower(_plain(lower), b)
        return b

    def last_inverse_rows(self, lower: Array, out: Array) -> None:
        """Write the last rows of ``lower⁻¹`` into the last columns of the contiguous ``out``."""
        compiled_module("strips").last_inverse_rows(_plain(lower), out)

    def distinct_pairs(self, members: Array, count: int) -> tuple[Array, Array, Array]:
        first, second, index = compiled_module().distinct_pairs(
            _plain(members.astype(np.int32)), count
        )
        return first.copy(), second.copy(), index  # the copies let go of the unused space

    def solve_batch(self, values: Array, index: Array, rhs: Array) -> tuple[Array, Array]:
        return compiled_module("batched").solve_batch(*map(_plain, (values, index, rhs)))

    def bilinear_gradient(self, index: Array, u: Array, w: Array, size: int) -> Array:
        return compiled_module().bilinear_gradient(*map(_plain, (index, u, w)), size)

    def add_rows(self, out: Array, rows: np.ndarray, values: Array) -> None:
        """``out[rows] += values``, where a row may be named twice."""
        flat = out.reshape(len(out), -1), _plain(values).reshape(len(rows), -1)
        compiled_module().add_rows(flat[0], _plain(rows.astype(np.int32, copy=False)), flat[1])

    def add_squared(
        self, columns: Array, entries: Array, x: Array, out: Array, largest: Array
    ) -> None:
        """``out[c] += Eᵀ E x[c]`` for each block's ``columns`` and ``entries``.

        The rows of a block come in fours. ``largest`` rises to each column's greatest ``|E x[c]|``.
        """
        compiled_module().add_squared(*map(_plain, (columns, entries, x)), out, largest)

    def add_products(
        self, source: Array, rows: np.ndarray, matrix: Array, out: Array, to: np.ndarray
    ) -> None:
        rows, to = (_plain(index.astype(np.int32, copy=False)) for index in (rows, to))
        compiled_module("cubes").add_products(_plain(source), rows, _plain(matrix), out, to)

    def chebyshev(self, loop: str, runs: Any, degrees: Array, given: Array, out: Array) -> None:
        """Run `cubes.add_moments` or `cubes.add_values`."""
        getattr(compiled_module("cubes"), loop)(*map(_plain, (*runs, degrees, given)), out)

    def bin_many_pairs(
        self, left: Array, right: Array, edges: np.ndarray, same: bool, robust: bool
    ) -> np.ndarray:
        guess = np.searchsorted(edges, (np.arange(4098) - 0.001) * (edges[-1] / 4096))
        arrays = left, right.T, np.append(edges, np.inf), guess.astype(np.int32)
        return compiled_module().bin_pairs(*map(_plain, arrays), same, robust)[1:-1].T

    def loop(self, name: str) -> Callable[..., Any] | None:
        return partial(self.tabulated, name)

    def tabulated(self, loop: str, program: Program, *arguments: Any) -> Array:
        """Run one of the loops in `tabulated`, or `batched.solve_neighbourhoods`."""
        keep_small_blocks()
        arrays = (_plain(a) if isinstance(a, np.ndarray) else a for a in arguments)
        module = compiled_module("batched" if loop == "solve_neighbourhoods" else "tabulated")
        return getattr(module, loop)(program, *arrays)

    def add_structure(
        self,
        tables: Array,
        variance: float,
        matrix: Array,
        tangents: Array,
        lags: Array,
        out: Array,
        start: int,
        rows: Array,
    ) -> None:
        """Add ``variance * ρ(|matrix @ lags|)`` to the last row of ``out``, from ``start`` on.

        ``tables`` hold ``ρ`` and ``(dρ/dr) / r``. Unless they are -1, the ``rows`` of ``out`` get
        the derivatives by the log of the variance, and then along each of a `LinearMap`'s tangents.
        """
        arrays = map(_plain, (matrix, tangents, lags))
        compiled_module("tabulated").add_structure(
            tables, variance, *arrays, out, start, _plain(rows)
        )

    def autoregress(self, earlier: Array, weights: Array, field: Array) -> None:
        """``field[i] += weights[i] @ field[earlier[i]]``, one row after the other."""
        compiled_module().autoregress(_plain(earlier), _plain(weights), field)

    def bilinear_forms(self, index: Array, w: Array, a: Array, matrices: Array) -> Array:
        """``wᵀ M w`` and ``wᵀ M a``, as (2, matrices, systems), with `solve_batch`'s ``index``."""
        return compiled_module("batched").bilinear_forms(*map(_plain, (index, w, a, matrices)))

    def nearest(self, points: Array, places: Array, k: int, ranked: bool) -> tuple[Array, ...]:
        """The ascending distances and the rows of each place's ``k`` nearest ``points``.

        The third result says which places are settled. The others need a tree: those that lie
        alone among many points, and those with a tie for last, unless ``ranked`` gives it to the
        lowest rows.
        """
        return compiled_module("neighbours").nearest(_plain(points), _plain(places), k, ranked)
