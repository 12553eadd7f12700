"""A vector of floats that Numba keeps in registers, with one lane for each of several systems.

Written as loops over the lanes, the same sums run several times slower, because the compiler
cannot tell that rows do not overlap and keeps them in memory. Import this late: it needs Numba.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _Lanes(types.Type):
    """Numba's type for such a vector."""


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


_lanes = _Lanes("lanes")


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [arguments[1]])


@intrinsic
def load(typing: Any, rows: Any, row: Any) -> Any:
    """``rows[row]``, from a contiguous (rows, `LANES`) array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _lanes(rows, types.intp), generate


@intrinsic
def store(typing: Any, rows: Any, row: Any, vector: Any) -> Any:
    """``rows[row] = vector``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)

    return types.void(rows, types.intp, _lanes), generate


@intrinsic
def times(typing: Any, a: Any, b: Any) -> Any:
    """``a * b``."""
    return _lanes(a, b), lambda context, builder, signature, arguments: builder.fmul(*arguments)


@intrinsic
def less_product(typing: Any, total: Any, a: Any, b: Any) -> Any:
    """``total - a * b``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        product = builder.fmul(*arguments[1:], flags=["contract"])
        return builder.fsub(arguments[0], product, flags=["contract"])

    return _lanes(total, a, b), generate


@intrinsic
def least(typing: Any, a: Any, b: Any) -> Any:
    """The smaller in each lane, or ``a`` where they cannot be compared."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        a, b = arguments
        return builder.select(builder.fcmp_ordered("<", b, a), b, a)

    return _lanes(a, b), generate


@intrinsic
def inverse_root(typing: Any, a: Any) -> Any:
    """``1 / √a``, or 0 where ``a`` is not positive."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind, zeros = ir.FunctionType(_VECTOR, [_VECTOR]), _VECTOR([0.0] * LANES)
        sqrt = cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{LANES}f64")
        inverse = builder.fdiv(_VECTOR([1.0] * LANES), builder.call(sqrt, arguments))
        return builder.select(builder.fcmp_ordered(">", arguments[0], zeros), inverse, zeros)

    return _lanes(a), generate
