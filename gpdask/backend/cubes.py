"""The multipole method's many small products, on the CPU. Import this late: it needs Numba.

With a few dozen columns, gathering the rows for BLAS and scattering its result would take several
times as long as the arithmetic. Here a matrix is cut into *panels* one cache line wide, and four
rows at a time are multiplied with a panel where they lie.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import float32, float64, int32, int64, types, uintp
from numba.core import cgutils
from numba.extending import intrinsic

from gpdask.backend.jit import ahead_of_time, compiler, inner

_compile = compiler()
#: The bits in a row of a panel, and the rows that are multiplied with it at a time.
_LINE, _ROWS = 512, 4
#: The rows that share one pass over the panels.
_TOGETHER = 32
_RUNS = int64[::1], int32[:, ::1], float64[:, :, ::1], int64[:, ::1]


@intrinsic
def _width(typing: Any, array: Any) -> Any:
    """The columns in a panel of such floats, as a constant."""
    return types.intp(array), lambda *_: ir.IntType(64)(_LINE // array.dtype.bitwidth)


@intrinsic
def _add_product(typing: Any, a: Any, rows: Any, panel: Any, out: Any, to: Any, shift: Any) -> Any:
    """Add ``a[row:][:len(panel)] @ panel`` to ``out[at + shift:]``, for four ``rows`` and ``to``.

    Those count the entries of the contiguous ``a`` and ``out``.
    """
    line = _LINE // a.dtype.bitwidth

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        a, rows, panel, out, to = (
            context.make_array(kind)(context, builder, value)
            for kind, value in zip(signature.args[:5], arguments)
        )
        whole, reals = ir.IntType(64), ir.VectorType(a.data.type.pointee, line)

        def starts(array: Any, offsets: Any) -> list[Any]:
            each = (builder.load(builder.gep(offsets.data, [whole(r)])) for r in range(_ROWS))
            return [builder.gep(array.data, [offset]) for offset in each]

        sums = [cgutils.alloca_once_value(builder, reals(None)) for _ in range(_ROWS)]
        lines, factors = builder.bitcast(panel.data, reals.as_pointer()), starts(a, rows)
        with cgutils.for_range(builder, builder.extract_value(panel.shape, 0)) as at:
            values = builder.load(builder.gep(lines, [at.index]), align=4)
            for factor, slot in zip(factors, sums):
                entry = builder.load(builder.gep(factor, [at.index]))
                one = builder.insert_element(reals(None), entry, whole(0))
                spread = builder.shuffle_vector(one, one, ir.VectorType(ir.IntType(32), line)(None))
                product = builder.fmul(spread, values, flags=["contract"])
                builder.store(builder.fadd(builder.load(slot), product, flags=["contract"]), slot)
        for start, slot in zip(starts(out, to), sums):
            address = builder.bitcast(builder.gep(start, [arguments[5]]), reals.as_pointer())
            total = builder.fadd(builder.load(address, align=4), builder.load(slot))
            builder.store(total, address, align=4)

    return types.void(a, rows, panel, out, to, types.intp), generate


@_compile
def _panels(count: int, depth: int, like: np.ndarray) -> np.ndarray:
    """Allocate zeros, aligned to a cache line."""
    width = _width(like)
    flat = np.zeros((count * depth + 1) * width, like.dtype)
    skip = -np.int64(flat.ctypes.data) % (_LINE // 8) // flat.itemsize
    return flat[skip : skip + len(flat) - width].reshape(count, depth, width)


@inner()
def _multiply(
    a: np.ndarray, rows: np.ndarray, panels: np.ndarray, sums: np.ndarray, to: np.ndarray
) -> None:
    """`_add_product` for each of the ``panels``. Up to three rows past the last are used too."""
    for p in range(len(panels)):
        for r in range(0, len(rows), _ROWS):
            _add_product(a, rows[r:], panels[p], sums, to[r:], p * _width(a))


@ahead_of_time(float64[:, :, ::1], int32[::1], float64[:, ::1], float64[:, :, ::1], int32[::1])
@ahead_of_time(float32[:, :, ::1], int32[::1], float64[:, ::1], float32[:, :, ::1], int32[::1])
@_compile
def add_products(
    source: np.ndarray, rows: np.ndarray, matrix: np.ndarray, out: np.ndarray, to: np.ndarray
) -> None:
    """See `Backend.add_products`."""
    (depth, size), width, columns = matrix.shape, _width(out), source.shape[1]
    panels = _panels(-(-size // width), depth, out)
    for p in range(len(panels)):
        for k in range(depth):
            for c in range(min(width, size - p * width)):
                panels[p, k, c] = matrix[k, uintp(p * width + c)]
    sums, flat = np.zeros((_TOGETHER, len(panels) * width), out.dtype), out.reshape(-1)
    starts, ends = np.zeros(_TOGETHER, np.intp), np.zeros(_TOGETHER, np.intp)
    slots, count, last = np.arange(_TOGETHER) * sums.shape[1], 0, len(rows) * columns
    for i in range(len(rows)):
        for column in range(columns):
            starts[count] = (np.intp(rows[i]) * columns + column) * source.shape[2]
            ends[count] = (np.intp(to[i]) * columns + column) * out.shape[2]
            count, last = count + 1, last - 1
            if count == _TOGETHER or not last:
                _add_rows(source, starts, count, panels, sums, slots, flat, ends, size)
                count = 0


@inner()
def _add_rows(
    a: np.ndarray,
    starts: np.ndarray,
    count: int,
    panels: np.ndarray,
    sums: np.ndarray,
    slots: np.ndarray,
    out: np.ndarray,
    ends: np.ndarray,
    size: int,
) -> None:
    """Add the first ``size`` columns of ``count`` products to ``out``.

    The panels' padding adds zeros to what follows. At the end of ``out`` that takes a detour.
    """
    whole = count % _ROWS == 0
    for r in range(count):
        whole &= ends[r] + sums.shape[1] <= len(out)
    if whole:
        _multiply(a, starts[:count], panels, out, ends)
        return
    _multiply(a, starts[:count], panels, sums, slots)
    for r in range(count + -count % _ROWS):
        for c in range(size if r < count else 0):
            out[ends[r] + c] += sums[r, c]
        for c in range(sums.shape[1]):
            sums[r, c] = 0


@intrinsic
def _combine(typing: Any, out: Any, a: Any, b: Any, less: Any) -> Any:
    """``out = a * b - less`` for rows of panels. Numba's own loop would check for overlaps."""
    line = _LINE // out.dtype.bitwidth

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        kind = ir.VectorType(context.get_value_type(signature.args[0].dtype), line).as_pointer()
        out, *given = (
            builder.bitcast(context.make_array(array_type)(context, builder, value).data, kind)
            for array_type, value in zip(signature.args, arguments)
        )
        a, b, less = (builder.load(address, align=4) for address in given)
        product = builder.fmul(a, b, flags=["contract"])
        builder.store(builder.fsub(product, less, flags=["contract"]), out, align=4)

    return types.void(out, a, b, less), generate


@inner()
def _polynomials(
    unit: np.ndarray, degrees: np.ndarray, tables: np.ndarray, out: np.ndarray
) -> None:
    """Fill the panel ``out`` with each polynomial at the first points of ``unit``.

    ``tables`` has a panel for each axis, and a last one whose first row is zeros.
    """
    zeros, twice = tables[-1, 0], tables[-1, 1]
    for axis in range(len(unit)):
        table = tables[axis]
        for j in range(min(_width(out), unit.shape[1])):
            table[0, j], table[1, j], twice[j] = 1, unit[axis, j], 2 * unit[axis, j]
        for degree in range(2, len(table)):
            _combine(table[degree], twice, table[degree - 1], table[degree - 2])
    for k in range(degrees.shape[1]):
        other = tables[1, uintp(degrees[1, k])] if len(unit) > 1 else tables[0, 0]
        _combine(out[k], tables[0, uintp(degrees[0, k])], other, zeros)
        if len(unit) > 2:
            _combine(out[k], out[k], tables[2, uintp(degrees[2, k])], zeros)


@ahead_of_time(*_RUNS, float64[:, ::1], float64[:, :, ::1])
@ahead_of_time(*_RUNS, float32[:, ::1], float32[:, :, ::1])
@_compile
def add_moments(
    owner: np.ndarray,
    points: np.ndarray,
    unit: np.ndarray,
    degrees: np.ndarray,
    weights: np.ndarray,
    out: np.ndarray,
) -> None:
    """`ChebyshevBasis.add_moments`, for the arrays of a `PointRuns`."""
    (_, columns, size), width = out.shape, _width(out)
    tables, values = (
        _panels(len(unit) + 1, degrees.max() + 2, out),
        _panels(1, size + _ROWS, out)[0],
    )
    given = _panels(-(-columns // width), width, out)
    sums = np.zeros((size + _ROWS, len(given) * width), out.dtype)
    rows, slots = np.arange(len(sums)) * width, np.arange(len(sums)) * sums.shape[1]
    for row in range(len(owner)):
        for start in range(0, points.shape[1], width):
            if points[row, start] >= 0:
                _polynomials(unit[:, row, start:], degrees, tables, values)
                _gather(weights, points[row, start:], given)
                _multiply(values, rows[:size], given, sums, slots)
        if row + 1 == len(owner) or owner[row + 1] != owner[row]:
            for column in range(columns):
                for k in range(size):
                    out[owner[row], column, k], sums[k, column] = sums[k, column], 0


@inner()
def _gather(weights: np.ndarray, points: np.ndarray, panels: np.ndarray) -> None:
    width = _width(panels)
    for j in range(width):
        present = j < len(points) and points[j] >= 0
        for column in range(weights.shape[1]):
            weight = weights[uintp(points[j]), column] if present else 0
            panels[uintp(column // width), j, uintp(column % width)] = weight


@ahead_of_time(*_RUNS, float64[:, :, ::1], float64[:, ::1])
@ahead_of_time(*_RUNS, float32[:, :, ::1], float32[:, ::1])
@_compile
def add_values(
    owner: np.ndarray,
    points: np.ndarray,
    unit: np.ndarray,
    degrees: np.ndarray,
    series: np.ndarray,
    out: np.ndarray,
) -> None:
    """`ChebyshevBasis.add_values`, for the arrays of a `PointRuns`."""
    (_, columns, size), width = series.shape, _width(out)
    tables, values = _panels(len(unit) + 1, degrees.max() + 2, out), _panels(1, size, out)
    sums = np.zeros((columns + _ROWS, width), out.dtype)
    rows, slots = np.zeros(len(sums), np.intp), np.arange(len(sums)) * width
    for row in range(len(owner)):
        for column in range(columns):
            rows[column] = (owner[row] * columns + column) * size
        for start in range(0, points.shape[1], width):
            if points[row, start] >= 0:
                _polynomials(unit[:, row, start:], degrees, tables, values[0])
                _multiply(series, rows[:columns], values, sums, slots)
                for j in range(min(width, points.shape[1] - start)):
                    for column in range(columns):
                        out[points[row, start + j], column] += sums[column, j]
                sums[:] = 0
