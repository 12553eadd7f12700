"""The CPU loops that evaluate a `Program`. Importing Numba is slow, so import this late."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import boolean, float32, float64, int32, int64, types, uintp
from numba.core import cgutils
from numba.extending import intrinsic

from gpdask.backend.base import SINGLE_DEGREE, TABLE_BITS, TABLE_DEGREE, TABLE_OCTAVES, Program
from gpdask.backend.jit import ahead_of_time, compiler, inner

_compile = compiler()
#: Values that are worked on at a time, and stay in the first cache.
RUN = 256
#: Rows are padded to a multiple of this, since the odd values at an end go one by one.
_WHOLE = 16
_CELLS = 2 * TABLE_OCTAVES << TABLE_BITS
_FLOATS, _SINGLES = float64[:, ::1], float32[:, ::1]
#: Numba's types for a `Program`, with tables in float64 and in float32.
PROGRAM, SINGLE_PROGRAM = (
    types.NamedTuple(
        [int64[:, ::1], _FLOATS, _FLOATS, float64[::1], tables, float64[:, :, ::1], float64],
        Program,
    )
    for tables in (_FLOATS, _SINGLES)
)


@intrinsic
def _look_up(typing: Any, tables: Any, table: Any, work: Any, row: Any, count: Any) -> Any:
    """Turn the squared distances in ``work[row, :count]`` into values, and a few past the end.

    One pass finds the cells, since taking their addresses out of a register is slow. The next loads
    their coefficients 16 bytes at a time and shuffles them into lanes. Left to itself the compiler
    loads them one by one, or gathers them, and either takes twice as long.
    """
    limits = np.finfo(str(work.dtype))
    lanes, bias = 256 // limits.bits, limits.maxexp - 1
    width = 1 + (TABLE_DEGREE if limits.bits == 64 else SINGLE_DEGREE)
    shift, half = limits.nmant - TABLE_BITS, lanes // 2
    least, most = 2.0 ** max(-TABLE_OCTAVES, limits.minexp), 0.999 * 2.0**TABLE_OCTAVES

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        tables, table, work, row, count = arguments
        real, whole = context.get_value_type(signature.args[2].dtype), ir.IntType(64)
        reals, wholes = (ir.VectorType(kind, lanes) for kind in (real, ir.IntType(limits.bits)))

        def start(array: Any, which: int, index: Any, length: int) -> Any:
            data = context.make_array(signature.args[which])(context, builder, array).data
            return builder.gep(data, [builder.mul(index, whole(length))])

        def shuffled(a: Any, b: Any, order: Any) -> Any:
            return builder.shuffle_vector(a, b, ir.VectorType(ir.IntType(32), lanes)(list(order)))

        def filled(value: float) -> Any:
            return (wholes if isinstance(value, int) else reals)([value] * lanes)

        def zipped(a: Any, b: Any, run: int) -> list[Any]:
            """Runs of ``a`` and ``b`` in turn within each 16 bytes: the low ones, and the high."""
            low = [
                base + at + source + i
                for base in (0, half)
                for at in range(0, half // 2, run)
                for source in (0, lanes)
                for i in range(run)
            ]
            return [shuffled(a, b, [i + upper for i in low]) for upper in (0, half // 2)]

        first = start(tables, 0, table, _CELLS * width)
        values = builder.bitcast(start(work, 2, row, RUN), reals.as_pointer())
        offsets = cgutils.alloca_once(builder, wholes, RUN // lanes)
        vectors = builder.udiv(builder.add(count, whole(lanes - 1)), whole(lanes))
        with cgutils.for_range(builder, vectors) as at:
            slot = builder.gep(values, [at.index])
            squares = builder.load(slot, align=4)
            for side, bound in ((">", least), ("<", most)):
                inside = builder.fcmp_ordered(side, squares, filled(bound))
                squares = builder.select(inside, squares, filled(bound))
            bits = builder.bitcast(squares, wholes)
            cells = builder.lshr(bits, filled(shift))
            cells = builder.sub(cells, filled(bias - TABLE_OCTAVES << TABLE_BITS))
            builder.store(builder.mul(cells, filled(width)), builder.gep(offsets, [at.index]))
            rest = builder.shl(builder.and_(bits, filled((1 << shift) - 1)), filled(TABLE_BITS))
            place = builder.bitcast(builder.or_(rest, filled(bias << limits.nmant)), reals)
            builder.store(builder.fsub(place, filled(1.5)), slot, align=4)
        with cgutils.for_range(builder, vectors) as at:
            slot = builder.gep(values, [at.index])
            t, total = builder.load(slot, align=4), None
            cells = builder.bitcast(builder.gep(offsets, [at.index]), wholes.element.as_pointer())
            addresses = [
                builder.bitcast(
                    builder.gep(first, [builder.load(builder.gep(cells, [whole(i)]))]),
                    ir.VectorType(real, half).as_pointer(),
                )
                for i in range(lanes)
            ]
            for part in reversed(range(width // half)):
                loaded = [builder.load(builder.gep(a, [whole(part)]), align=4) for a in addresses]
                both = [shuffled(loaded[i], loaded[i + half], range(lanes)) for i in range(half)]
                terms = zipped(both[0], both[1], 1)
                if half == 4:
                    others = zipped(both[2], both[3], 1)
                    terms = [term for a, b in zip(terms, others) for term in zipped(a, b, 2)]
                for term in reversed(terms):
                    if total is not None:
                        product = builder.fmul(total, t, flags=["contract"])
                        term = builder.fadd(product, term, flags=["contract"])
                    total = term
            builder.store(total, slot, align=4)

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
                if stop - start > 2:
                    y, ys = left[start + 1, i], right[start + 1, base:]
                    z, zs = left[start + 2, i], right[start + 2, base:]
                    for j in range(count):
                        work[j] = (x - xs[j]) ** 2 + (y - ys[j]) ** 2 + (z - zs[j]) ** 2
                elif stop - start > 1:
                    y, ys = left[start + 1, i], right[start + 1, base:]
                    for j in range(count):
                        work[j] = (x - xs[j]) * (x - xs[j]) + (y - ys[j]) * (y - ys[j])
                else:
                    for j in range(count):
                        work[j] = (x - xs[j]) * (x - xs[j])
                for f in range(start + 3, stop):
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
                written, offset = True, out.dtype.type(program.offset)
                for j in range(count):
                    total[j] = work[j] + offset


@ahead_of_time(PROGRAM, _FLOATS, _FLOATS, boolean)
@ahead_of_time(SINGLE_PROGRAM, _FLOATS, _FLOATS, boolean)
@_compile
def matrix(program: Program, rows: np.ndarray, columns: np.ndarray, lower: bool) -> np.ndarray:
    """``k(rows[i], columns[j])``. With ``lower``, zeros above the diagonal."""
    left, right = features(program, rows, columns[0]), features(program, columns, columns[0])
    out = np.empty((len(rows), len(columns)), program.tables.dtype)
    scratch = np.zeros((2, RUN), out.dtype)
    for i in range(len(rows)):
        stop = i + 1 if lower else len(columns)
        covariance_row(program, left, i, right, out[i, : stop + -stop % _WHOLE], scratch)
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
def _add_dots(values: np.ndarray, weights: np.ndarray, count: int, out: np.ndarray) -> None:
    """``out += values[:, :count] @ weights[:, :count].T``, for up to four rows of ``out``.

    The ``weights`` have an even number of rows. BLAS would spend longer on repacking the values.
    """
    a, b, c, d = values[0], values[1], values[2], values[3]
    for column in range(0, out.shape[1], 2):
        u, v = weights[column], weights[column + 1]
        au = bu = cu = du = av = bv = cv = dv = values.dtype.type(0)
        for j in range(count):
            au, bu, cu, du = au + a[j] * u[j], bu + b[j] * u[j], cu + c[j] * u[j], du + d[j] * u[j]
            av, bv, cv, dv = av + a[j] * v[j], bv + b[j] * v[j], cv + c[j] * v[j], dv + d[j] * v[j]
        for i in range(len(out)):
            out[i, column] += (au, bu, cu, du)[i]
            if column + 1 < out.shape[1]:
                out[i, column + 1] += (av, bv, cv, dv)[i]


@inner()
def _add_block(
    program: Program,
    left: np.ndarray,
    right: np.ndarray,
    weights: np.ndarray,
    values: np.ndarray,
    scratch: np.ndarray,
    out: np.ndarray,
) -> None:
    count = right.shape[1]
    for base in range(0, len(out), 4):
        for i in range(base, min(base + 4, len(out))):
            covariance_row(program, left, i, right, values[i - base, :count], scratch)
        _add_dots(values, weights, count, out[base : base + 4])


@ahead_of_time(PROGRAM, _FLOATS, _FLOATS, _FLOATS, int64[:, ::1])
@ahead_of_time(SINGLE_PROGRAM, _FLOATS, _FLOATS, _SINGLES, int64[:, ::1])
@_compile
def block_sums(
    program: Program,
    targets: np.ndarray,
    points: np.ndarray,
    weights: np.ndarray,
    blocks: np.ndarray,
) -> np.ndarray:
    """See `Covariance.block_sums`. The points of blocks with the same targets are put together."""
    most, columns, real = 2 * RUN, weights.shape[1], weights.dtype
    out, near = np.zeros((len(targets), columns), real), np.empty((most, points.shape[1]))
    transposed = np.zeros((columns + 1, most + _WHOLE), real)
    values, scratch = np.zeros((4, most + _WHOLE), real), np.zeros((2, RUN), real)
    b, taken = 0, 0
    while b < len(blocks):
        low, high, count = blocks[b, 0], blocks[b, 1], 0
        while b < len(blocks) and blocks[b, 0] == low and blocks[b, 1] == high and count < most:
            start = blocks[b, 2] + taken
            size = min(blocks[b, 3] - start, most - count)
            for a in range(points.shape[1]):
                for j in range(size):
                    near[uintp(count + j), a] = points[uintp(start + j), a]
            for c in range(columns):
                for j in range(size):
                    transposed[c, uintp(count + j)] = weights[uintp(start + j), c]
            count, taken = count + size, taken + size
            if start + size == blocks[b, 3]:
                b, taken = b + 1, 0
        while count % _WHOLE:
            for a in range(points.shape[1]):
                near[count, a] = near[0, a]
            for c in range(columns):
                transposed[c, count] = 0
            count += 1
        left = features(program, targets[low:high], targets[low])
        right = features(program, near[:count], targets[low])
        _add_block(program, left, right, transposed, values, scratch, out[low:high])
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
