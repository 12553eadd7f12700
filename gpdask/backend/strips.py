"""Cholesky factors and triangular solves of a few hundred rows. Import this late: it needs Numba.

OpenBLAS runs these at a quarter of its peak. Here a strip of columns stays in the cache, and a few
of its rows in registers, while the factor streams past.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import float64, types
from numba.core import cgutils
from numba.extending import intrinsic

from gpdask.backend.jit import ahead_of_time, compiler, inner
from gpdask.backend.precompiled import processors

_compile = compiler()
#: Floats in a register, and rows and registers across of the sums, which fill the register file.
_LANES, _ROWS = (8, 8) if "x86-64-v4" in processors() else (4, 4)
_ACROSS = 3
_WIDTH = _ACROSS * _LANES
#: Strips that share one pass over the factor.
_TOGETHER = 3


def _advance(finish: bool) -> Any:
    """``strip[rows] -= lower[rows, :depth] @ strip[:depth]``, for the rows from ``first`` on.

    With ``finish``, those rows are then solved among themselves. The strip is padded to whole
    groups of rows, and there the factor's last row and column are read again.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        whole, reals = ir.IntType(64), ir.VectorType(ir.DoubleType(), _LANES)
        lower, strip = (
            context.make_array(kind)(context, builder, value)
            for kind, value in zip(signature.args[:2], arguments)
        )
        size, (first, depth) = builder.extract_value(lower.shape, 0), arguments[2:]
        last, vectors = builder.sub(size, whole(1)), builder.bitcast(strip.data, reals.as_pointer())

        def row_of(row: Any) -> list[Any]:
            start = builder.mul(row, whole(_ACROSS))
            return [builder.gep(vectors, [builder.add(start, whole(c))]) for c in range(_ACROSS)]

        def broadcast(value: Any) -> Any:
            one = builder.insert_element(reals(None), value, whole(0))
            return builder.shuffle_vector(one, one, ir.VectorType(ir.IntType(32), _LANES)(None))

        def subtract(slots: list[Any], entry: Any, values: list[Any]) -> None:
            entry = broadcast(builder.load(entry))
            for slot, value in zip(slots, values):
                product = builder.fmul(entry, value, flags=["contract"])
                builder.store(builder.fsub(builder.load(slot), product, flags=["contract"]), slot)

        rows = [builder.add(first, whole(r)) for r in range(_ROWS)]
        clamped = [builder.select(builder.icmp_signed("<", r, size), r, last) for r in rows]
        factors = [builder.gep(lower.data, [builder.mul(row, size)]) for row in clamped]
        sums = [
            [
                cgutils.alloca_once_value(builder, builder.load(address, align=8))
                for address in row_of(r)
            ]
            for r in rows
        ]
        with cgutils.for_range(builder, depth) as at:
            solved = [builder.load(address, align=8) for address in row_of(at.index)]
            for factor, slots in zip(factors, sums):
                subtract(slots, builder.gep(factor, [at.index]), solved)
        for r, row in enumerate(rows):
            values = [builder.load(slot) for slot in sums[r]]
            if finish:
                pivot = builder.load(builder.gep(factors[r], [clamped[r]]))
                scale = broadcast(builder.fdiv(ir.DoubleType()(1), pivot))
                values = [builder.fmul(value, scale) for value in values]
                for factor, slots in zip(factors[r + 1 :], sums[r + 1 :]):
                    subtract(slots, builder.gep(factor, [clamped[r]]), values)
            for address, value in zip(row_of(row), values):
                builder.store(value, address, 8)

    def typed(typing: Any, lower: Any, strip: Any, first: Any, depth: Any) -> Any:
        return types.void(lower, strip, types.intp, types.intp), generate

    return intrinsic(typed)


_subtract, _solve_rows = _advance(False), _advance(True)


@intrinsic
def _copy(typing: Any, source: Any, target: Any) -> Any:
    """Copy a strip's width of floats."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        kind = ir.VectorType(ir.DoubleType(), _WIDTH).as_pointer()
        source, target = (
            builder.bitcast(context.make_array(array_type)(context, builder, value).data, kind)
            for array_type, value in zip(signature.args, arguments)
        )
        builder.store(builder.load(source, align=8), target, 8)

    return types.void(source, target), generate


@inner()
def _forward(lower: np.ndarray, strips: np.ndarray, start: int, stop: int) -> None:
    for first in range(start, stop, _ROWS):
        for s in range(len(strips)):
            _solve_rows(lower, strips[s], first, first)


@inner()
def _solve(lower: np.ndarray, b: np.ndarray, strips: np.ndarray, start: int) -> None:
    """Solve in place for the columns of ``b`` from ``start`` on, as many as ``strips`` hold."""
    for back in (False, True):
        for i in range(len(b)):
            for s in range(len(strips)):
                row, strip_row = b[i, start + s * _WIDTH :], strips[s, i]
                source, target = (strip_row, row) if back else (row, strip_row)
                if len(row) >= _WIDTH:
                    _copy(source, target)
                else:
                    for c in range(_WIDTH):
                        if c < len(target):
                            target[c] = source[c] if c < len(row) else 0.0
        if not back:
            _forward(lower, strips, 0, len(b))


@_compile
def _workspace(size: int) -> np.ndarray:
    """Allocate strips for ``size`` rows, aligned to a cache line."""
    rows = (size // _WIDTH + 1) * _WIDTH
    flat = np.zeros(_TOGETHER * rows * _WIDTH + 8)
    skip = -(np.int64(flat.ctypes.data) // 8) % 8
    return flat[skip : skip + len(flat) - 8].reshape(_TOGETHER, rows, _WIDTH)


@ahead_of_time(float64[:, ::1], float64[:, ::1])
@_compile
def solve_lower(lower: np.ndarray, b: np.ndarray) -> None:
    """``b = lower⁻¹ b``."""
    size, count = b.shape
    strips = _workspace(size)
    for start in range(0, count, _TOGETHER * _WIDTH):
        used = min(-((start - count) // _WIDTH), _TOGETHER)
        _solve(lower, b, strips[:used], start)


@ahead_of_time(float64[:, ::1])
@_compile
def cholesky(a: np.ndarray) -> bool:
    """Factor the lower triangle in place, a strip of rows at a time. False if that breaks down."""
    return _factor(a, _workspace(len(a)))


@inner()
def _factor(a: np.ndarray, strips: np.ndarray) -> bool:
    size = len(a)
    for start in range(0, size, _TOGETHER * _WIDTH):
        stop = min(start + _TOGETHER * _WIDTH, size)
        used = -((start - stop) // _WIDTH)
        for s in range(used):
            for first in range(0, stop, 8):  # a cache line of each row at a time
                for c in range(min(_WIDTH, stop - start - s * _WIDTH)):
                    row = a[start + s * _WIDTH + c]
                    for k in range(np.uint64(first), np.uint64(min(first + 8, stop))):
                        strips[s, k, c] = row[k]
        _forward(a, strips[:used], 0, start)
        for s in range(used):
            strip, low = strips[s], start + s * _WIDTH
            high = min(low + _WIDTH, size)
            _forward(a, strips[s : s + 1], start, low)
            for first in range(0, low, 8):
                for c in range(high - low):
                    row = a[low + c]
                    for k in range(np.uint64(first), np.uint64(min(first + 8, low))):
                        row[k] = strip[k, c]
            for first in range(low, high, _ROWS):
                _subtract(a, strip, first, low)
            for i in range(low, high):
                if not strip[i, i - low] > 0:
                    return False
                scale = 1 / np.sqrt(strip[i, i - low])
                for c in range(_WIDTH):
                    strip[i, c] *= scale
                for j in range(i, high):
                    a[j, i] = entry = strip[i, j - low]
                    if j > i:
                        for c in range(_WIDTH):
                            strip[j, c] -= entry * strip[i, c]
    return True
