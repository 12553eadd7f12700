"""Cholesky factors and triangular solves of a few hundred rows. Import this late: it needs Numba.

OpenBLAS runs these at a quarter of its peak. Here a strip of columns stays in the cache, and a few
of its rows in registers, while the factor streams past.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import float32, float64, types
from numba.core import cgutils
from numba.extending import intrinsic

from gpdask.backend.jit import ahead_of_time, compiler, inner
from gpdask.backend.precompiled import processors

_compile = compiler()
#: Bytes in a register, and rows and registers across of the sums, which fill the register file.
_BYTES, _ROWS = (64, 8) if "x86-64-v4" in processors() else (32, 4)
_ACROSS = 3
_DOUBLES, _SINGLES = float64[:, ::1], float32[:, ::1]
#: Strips that share one pass over the factor.
_TOGETHER = 3


def _lanes(array_type: Any) -> int:
    return int(8 * _BYTES // array_type.dtype.bitwidth)


@intrinsic
def _width(typing: Any, array: Any) -> Any:
    """The columns in a strip of such floats, as a constant."""
    return types.intp(array), lambda *_: ir.IntType(64)(_ACROSS * _lanes(array))


def _advance(finish: bool) -> Any:
    """``strip[rows] -= lower[rows, :depth] @ strip[:depth]``, for the rows from ``first`` on.

    With ``finish``, those rows are then solved among themselves. The strip is padded to whole
    groups of rows, and there the factor's last row and column are read again.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        real, lanes = context.get_value_type(signature.args[0].dtype), _lanes(signature.args[0])
        whole, reals = ir.IntType(64), ir.VectorType(real, lanes)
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
            return builder.shuffle_vector(one, one, ir.VectorType(ir.IntType(32), lanes)(None))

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
                cgutils.alloca_once_value(builder, builder.load(address, align=4))
                for address in row_of(r)
            ]
            for r in rows
        ]
        with cgutils.for_range(builder, depth) as at:
            solved = [builder.load(address, align=4) for address in row_of(at.index)]
            for factor, slots in zip(factors, sums):
                subtract(slots, builder.gep(factor, [at.index]), solved)
        for r, row in enumerate(rows):
            values = [builder.load(slot) for slot in sums[r]]
            if finish:
                pivot = builder.load(builder.gep(factors[r], [clamped[r]]))
                scale = broadcast(builder.fdiv(real(1), pivot))
                values = [builder.fmul(value, scale) for value in values]
                for factor, slots in zip(factors[r + 1 :], sums[r + 1 :]):
                    subtract(slots, builder.gep(factor, [clamped[r]]), values)
            for address, value in zip(row_of(row), values):
                builder.store(value, address, 4)

    def typed(typing: Any, lower: Any, strip: Any, first: Any, depth: Any) -> Any:
        return types.void(lower, strip, types.intp, types.intp), generate

    return intrinsic(typed)


_subtract, _solve_rows = _advance(False), _advance(True)


@intrinsic
def _copy(typing: Any, source: Any, target: Any) -> Any:
    """Copy a strip's width of floats."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        kind = ir.VectorType(ir.IntType(8), _ACROSS * _BYTES).as_pointer()
        source, target = (
            builder.bitcast(context.make_array(array_type)(context, builder, value).data, kind)
            for array_type, value in zip(signature.args, arguments)
        )
        builder.store(builder.load(source, align=4), target, 4)

    return types.void(source, target), generate


@inner()
def _forward(lower: np.ndarray, strips: np.ndarray, start: int, stop: int) -> None:
    for first in range(start, stop, _ROWS):
        for s in range(len(strips)):
            _solve_rows(lower, strips[s], first, first)


@inner()
def _solve(lower: np.ndarray, b: np.ndarray, strips: np.ndarray, start: int) -> None:
    """Solve in place for the columns of ``b`` from ``start`` on, as many as ``strips`` hold."""
    width = _width(b)
    for back in (False, True):
        for i in range(len(b)):
            for s in range(len(strips)):
                row, strip_row = b[i, start + s * width :], strips[s, i]
                source, target = (strip_row, row) if back else (row, strip_row)
                if len(row) >= width:
                    _copy(source, target)
                else:
                    for c in range(width):
                        if c < len(target):
                            target[c] = source[c] if c < len(row) else 0.0
        if not back:
            _forward(lower, strips, 0, len(b))


@_compile
def _workspace(a: np.ndarray) -> np.ndarray:
    """Allocate strips for the rows of ``a``, aligned to a cache line."""
    width = _width(a)
    rows = (len(a) // width + 1) * width
    flat = np.zeros(_TOGETHER * rows * width + 16, a.dtype)
    skip = -np.int64(flat.ctypes.data) % 64 // flat.itemsize
    return flat[skip : skip + len(flat) - 16].reshape(_TOGETHER, rows, width)


@ahead_of_time(_DOUBLES, _DOUBLES)
@ahead_of_time(_SINGLES, _SINGLES)
@_compile
def solve_lower(lower: np.ndarray, b: np.ndarray) -> None:
    """``b = lower⁻¹ b``."""
    count, width, strips = b.shape[1], _width(b), _workspace(b)
    for start in range(0, count, _TOGETHER * width):
        used = min(-((start - count) // width), _TOGETHER)
        _solve(lower, b, strips[:used], start)


@ahead_of_time(_DOUBLES)
@ahead_of_time(_SINGLES)
@_compile
def cholesky(a: np.ndarray) -> bool:
    """Factor the lower triangle in place, a strip of rows at a time. False if that breaks down."""
    return _factor(a, _workspace(a))


@ahead_of_time(_DOUBLES, _DOUBLES)
@ahead_of_time(_SINGLES, _SINGLES)
@_compile
def last_inverse_rows(lower: np.ndarray, out: np.ndarray) -> None:
    """See `CpuBackend.last_inverse_rows`.

    With both orders reversed the transpose is a lower triangle, which the strips can solve with.
    """
    size, count, end = len(lower), len(out), np.uint64(len(lower) - 1)
    flipped, solved = np.empty_like(lower), np.zeros((size, count), lower.dtype)
    for first in range(0, size, 16):  # a cache line of each row at a time
        for i in range(np.uint64(first), np.uint64(size)):
            for j in range(np.uint64(first), min(np.uint64(first + 16), i + np.uint64(1))):
                flipped[end - j, end - i] = lower[i, j]
    for i in range(count):
        solved[i, i] = 1
    solve_lower(flipped, solved)
    for i in range(count):
        row = out[count - 1 - i, out.shape[1] - size :]
        for j in range(np.uint64(size)):
            row[end - j] = solved[j, i]


@inner()
def _factor(a: np.ndarray, strips: np.ndarray) -> bool:
    size, width = len(a), _width(a)
    for start in range(0, size, _TOGETHER * width):
        stop = min(start + _TOGETHER * width, size)
        used = -((start - stop) // width)
        for s in range(used):
            for first in range(0, stop, 8):  # a cache line of each row at a time
                for c in range(min(width, stop - start - s * width)):
                    row = a[start + s * width + c]
                    for k in range(np.uint64(first), np.uint64(min(first + 8, stop))):
                        strips[s, k, c] = row[k]
        _forward(a, strips[:used], 0, start)
        for s in range(used):
            strip, low = strips[s], start + s * width
            high = min(low + width, size)
            _forward(a, strips[s : s + 1], start, low)
            for first in range(0, low, 8):
                for c in range(high - low):
                    row = a[low + c]
                    for k in range(np.uint64(first), np.uint64(min(first + 8, low))):
                        row[k] = strip[k, c]
            for first in range(low, high, _ROWS):
                _subtract(a, strip, first, first)
                for i in range(first, min(first + _ROWS, high)):
                    row = strip[i]
                    if not row[i - low] > 0:
                        return False
                    scale = a.dtype.type(1) / np.sqrt(row[i - low])
                    for c in range(width):
                        row[c] *= scale
                    for j in range(np.uint64(i), np.uint64(high)):
                        a[j, i] = row[j - np.uint64(low)]
                    for j in range(i + 1, first + _ROWS):
                        entry, later = row[j - low], strip[j]
                        for c in range(width):
                            later[c] -= entry * row[c]
    return True
