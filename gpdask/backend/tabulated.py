"""The CPU loops that evaluate a `Program`. Importing Numba is slow, so import this late."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import boolean, float64, int32, int64, types
from numba.core import cgutils
from numba.extending import intrinsic

from gpdask.backend.base import TABLE_BITS, TABLE_DEGREE, TABLE_OCTAVES, Program
from gpdask.backend.jit import ahead_of_time, compiler, inner

_compile = compiler()
#: Values that are worked on at a time, and stay in the first cache.
RUN = 256
_SHIFT = 52 - TABLE_BITS
_FIRST = (1023 - TABLE_OCTAVES) << TABLE_BITS
_CELLS, _LANES = 2 * TABLE_OCTAVES << TABLE_BITS, 4
_LEAST, _MOST = 2.0**-TABLE_OCTAVES, 0.999 * 2.0**TABLE_OCTAVES
_WIDTH = TABLE_DEGREE + 1
_ONE = 1023 << 52
_FLOATS = float64[:, ::1]
#: Numba's type for a `Program`.
PROGRAM = types.NamedTuple(
    [int64[:, ::1], _FLOATS, _FLOATS, float64[::1], _FLOATS, float64[:, :, ::1], float64], Program
)


@intrinsic
def _look_up(typing: Any, tables: Any, table: Any, work: Any, row: Any, count: Any) -> Any:
    """Turn the squared distances in ``work[row, :count]`` into values, and a few past the end.

    Coefficients are loaded in pairs and shuffled into lanes. Left to itself the compiler loads
    them one by one, or gathers them, and either takes twice as long.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        tables, table, work, row, count = arguments
        real, whole, lane = ir.DoubleType(), ir.IntType(64), ir.IntType(32)
        reals, wholes = ir.VectorType(real, _LANES), ir.VectorType(whole, _LANES)

        def start(array: Any, which: int, index: Any, length: int) -> Any:
            data = context.make_array(signature.args[which])(context, builder, array).data
            return builder.gep(data, [builder.mul(index, whole(length))])

        def shuffled(a: Any, b: Any, order: Any) -> Any:
            return builder.shuffle_vector(a, b, ir.VectorType(lane, len(order))(list(order)))

        def filled(value: float) -> Any:
            return (wholes if isinstance(value, int) else reals)([value] * _LANES)

        first = start(tables, 0, table, _CELLS * _WIDTH)
        values = builder.bitcast(start(work, 2, row, RUN), reals.as_pointer())
        with cgutils.for_range(builder, builder.lshr(builder.add(count, whole(3)), whole(2))) as at:
            slot = builder.gep(values, [at.index])
            squares = builder.load(slot, align=8)
            for side, bound in ((">", _LEAST), ("<", _MOST)):
                inside = builder.fcmp_ordered(side, squares, filled(bound))
                squares = builder.select(inside, squares, filled(bound))
            bits = builder.bitcast(squares, wholes)
            cells = builder.sub(builder.lshr(bits, filled(_SHIFT)), filled(_FIRST))
            rest = builder.shl(builder.and_(bits, filled((1 << _SHIFT) - 1)), filled(TABLE_BITS))
            t = builder.fsub(builder.bitcast(builder.or_(rest, filled(_ONE)), reals), filled(1.5))
            addresses = [
                builder.bitcast(
                    builder.gep(first, [builder.mul(cell, whole(_WIDTH))]),
                    ir.VectorType(real, 2).as_pointer(),
                )
                for cell in (builder.extract_element(cells, lane(i)) for i in range(_LANES))
            ]
            total = None
            for pair in reversed(range(_WIDTH // 2)):
                coefficients = [
                    builder.load(builder.gep(address, [lane(pair)]), align=8)
                    for address in addresses
                ]
                even, odd = (
                    shuffled(coefficients[i], coefficients[i + 2], range(4)) for i in (0, 1)
                )
                for order in ((1, 5, 3, 7), (0, 4, 2, 6)):
                    term = shuffled(even, odd, order)
                    if total is not None:
                        product = builder.fmul(total, t, flags=["contract"])
                        term = builder.fadd(product, term, flags=["contract"])
                    total = term
            builder.store(total, slot, align=8)

    return types.void(tables, types.intp, work, types.intp, types.intp), generate


@_compile
def features(program: Program, points: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """Each factor's coordinates, as (features, points). Only those of tables are shifted."""
    maps = program.maps
    out = np.zeros((len(maps), len(points)))
    for start, stop, table, _, _ in program.steps:
        for f in range(start, stop):
            for a in range(points.shape[1]):
                factor, shift = maps[f, a], origin[a] * (table >= 0)
                if factor:
                    for j in range(len(points)):
                        out[f, j] += factor * (points[j, a] - shift)
    return out


@inner()
def covariance_row(
    program: Program,
    left: np.ndarray,
    i: int,
    right: np.ndarray,
    out: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """``out[j] = k(left[:, i], right[:, j])``."""
    steps, work, product = program.steps, scratch[0], scratch[1]
    for base in range(0, len(out), RUN):
        count, written = min(RUN, len(out) - base), False
        total = out[base:]
        for s in range(len(steps)):
            start, stop, table = steps[s, 0], steps[s, 1], steps[s, 2]
            if table >= 0:
                x, xs = left[start, i], right[start, base:]
                if stop - start > 1:
                    y, ys = left[start + 1, i], right[start + 1, base:]
                    for j in range(count):
                        work[j] = (x - xs[j]) * (x - xs[j]) + (y - ys[j]) * (y - ys[j])
                else:
                    for j in range(count):
                        work[j] = (x - xs[j]) * (x - xs[j])
                for f in range(start + 2, stop):
                    x, xs = left[f, i], right[f, base:]
                    for j in range(count):
                        work[j] += (x - xs[j]) * (x - xs[j])
                _look_up(program.tables, table, scratch, 0, count)
            elif table < -1:
                x, xs = left[start, i], right[start, base:]
                for j in range(count):
                    work[j] = program.matrices[-2 - table, np.int64(x), np.int64(xs[j])]
            else:
                variance = program.scales[s]
                for j in range(count):
                    work[j] = variance
                for f in range(start, stop):
                    x, xs = left[f, i], right[f, base:]
                    slack = program.slack[f, 0] * abs(x) + program.slack[f, 1]
                    for j in range(count):
                        work[j] = work[j] if abs(x - xs[j]) <= slack else 0.0
            if not steps[s, 3]:
                for j in range(count):
                    work[j] *= product[j]
            if not steps[s, 4]:
                for j in range(count):
                    product[j] = work[j]
            elif written:
                for j in range(count):
                    total[j] += work[j]
            else:
                written, offset = True, program.offset
                for j in range(count):
                    total[j] = work[j] + offset


@ahead_of_time(PROGRAM, _FLOATS, _FLOATS, boolean)
@_compile
def matrix(program: Program, rows: np.ndarray, columns: np.ndarray, lower: bool) -> np.ndarray:
    """``k(rows[i], columns[j])``. With ``lower``, zeros above the diagonal."""
    left, right = features(program, rows, columns[0]), features(program, columns, columns[0])
    out = np.empty((len(rows), len(columns)))
    scratch = np.zeros((2, RUN))
    for i in range(len(rows)):
        stop = i + 1 if lower else len(columns)
        covariance_row(program, left, i, right, out[i, :stop], scratch)
        out[i, stop:] = 0.0
    return out


@ahead_of_time(PROGRAM, _FLOATS, int32[:, ::1], _FLOATS)
@_compile
def gathered(
    program: Program, points: np.ndarray, members: np.ndarray, targets: np.ndarray
) -> np.ndarray:
    """``k(points[members[i, j]], targets[i])``."""
    left, every = features(program, targets, points[0]), features(program, points, points[0])
    out, right = np.empty(members.shape), np.empty((len(every), members.shape[1]))
    scratch = np.zeros((2, RUN))
    for i in range(len(targets)):
        for f in range(len(every)):
            for j in range(members.shape[1]):
                right[f, j] = every[f, np.uint32(members[i, j])]
        covariance_row(program, left, i, right, out[i], scratch)
    return out


@ahead_of_time(PROGRAM, _FLOATS, int32[::1], int32[::1])
@_compile
def listed(
    program: Program, points: np.ndarray, first: np.ndarray, second: np.ndarray
) -> np.ndarray:
    """``k(points[first[i]], points[second[i]])``, which is quick where ``first`` repeats."""
    every, out = features(program, points, points[0]), np.empty(len(first))
    right = np.empty((len(every), RUN))
    scratch = np.zeros((2, RUN))
    start = 0
    while start < len(first):
        stop = start + 1
        while stop < min(len(first), start + RUN) and first[stop] == first[start]:
            stop += 1
        for f in range(len(every)):
            for j in range(start, stop):
                right[f, j - start] = every[f, np.uint32(second[j])]
        covariance_row(program, every, np.int64(first[start]), right, out[start:stop], scratch)
        start = stop
    return out


@inner("reassoc")
def _add_dots(values: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    for c in range(len(out)):
        total, column = 0.0, weights[c]
        for j in range(len(values)):
            total += values[j] * column[j]
        out[c] += total


@ahead_of_time(PROGRAM, _FLOATS, _FLOATS, _FLOATS, int64[:, ::1])
@_compile
def block_sums(
    program: Program,
    targets: np.ndarray,
    points: np.ndarray,
    weights: np.ndarray,
    blocks: np.ndarray,
) -> np.ndarray:
    """See `Covariance.block_sums`. The points of blocks with the same targets are put together."""
    most, columns = 4 * RUN, weights.shape[1]
    out = np.zeros((len(targets), columns))
    near, transposed = np.empty((most, points.shape[1])), np.empty((columns, most))
    packed, values = np.empty((most, columns)), np.empty(16 * most)
    scratch = np.zeros((2, RUN))
    b, taken = 0, 0
    while b < len(blocks):
        low, high, count = blocks[b, 0], blocks[b, 1], 0
        while b < len(blocks) and blocks[b, 0] == low and blocks[b, 1] == high and count < most:
            start = blocks[b, 2] + taken
            size = min(blocks[b, 3] - start, most - count)
            for j in range(size):
                for a in range(points.shape[1]):
                    near[count + j, a] = points[start + j, a]
                for c in range(columns):
                    if columns <= 3:
                        transposed[c, count + j] = weights[start + j, c]
                    else:
                        packed[count + j, c] = weights[start + j, c]
            count, taken = count + size, taken + size
            if start + size == blocks[b, 3]:
                b, taken = b + 1, 0
        left = features(program, targets[low:high], targets[low])
        right = features(program, near[:count], targets[low])
        for base in range(low, high, 16):
            rows = min(16, high - base)
            tile = values[: rows * count].reshape(rows, count)
            for i in range(rows):
                covariance_row(program, left, base - low + i, right, tile[i], scratch)
                if columns <= 3:
                    _add_dots(tile[i], transposed, out[base + i])
            if columns > 3:
                product = tile @ packed[:count]
                for i in range(rows):
                    for c in range(columns):
                        out[base + i, c] += product[i, c]
    return out


@ahead_of_time(_FLOATS, float64, _FLOATS, float64[:, :, ::1], _FLOATS, _FLOATS, int64, int64[::1])
@_compile
def add_structure(
    tables: np.ndarray,
    variance: float,
    matrix: np.ndarray,
    tangents: np.ndarray,
    lags: np.ndarray,
    out: np.ndarray,
    start: int,
    rows: np.ndarray,
) -> None:
    """See `CpuBackend.add_structure`."""
    size = len(matrix)
    work = np.zeros((2 + size, RUN))
    rho, slope, u = work[0], work[1], work[2:]
    for base in range(0, lags.shape[1], RUN):
        count = min(RUN, lags.shape[1] - base)
        for a in range(size):
            mapped = u[a]
            for c in range(len(lags)):
                factor, lag = matrix[a, c], lags[c, base:]
                for j in range(count):
                    mapped[j] = (mapped[j] if c else 0.0) + factor * lag[j]
            for j in range(count):
                rho[j] = slope[j] = (rho[j] if a else 0.0) + mapped[j] * mapped[j]
        for table in range(2 if len(rows) else 1):
            _look_up(tables, table, work, table, count)
        total = out[-1, start + base :]
        for j in range(count):
            total[j] += variance * rho[j]
        for p in range(len(rows)):
            if rows[p] < 0:
                continue
            total = out[rows[p], start + base :]
            if p == 0:
                for j in range(count):
                    total[j] += variance * rho[j]
                continue
            for a in range(size):
                for b in range(a, size):
                    entry = tangents[p - 1, a, b] + tangents[p - 1, b, a] * (a != b)
                    factor, first, second = variance * entry, u[a], u[b]
                    for j in range(count if factor else 0):
                        total[j] += factor * slope[j] * first[j] * second[j]
