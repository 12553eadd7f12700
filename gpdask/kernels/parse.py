"""Read a kernel from text such as ``spherical(0.59, 897) + nugget(0.05)``. Nothing is executed."""

import ast
from collections.abc import Callable
from typing import Any, TypeVar

from gpdask import kernels
from gpdask.kernels.base import Kernel, Leaf
from gpdask.notices import brief

_T = TypeVar("_T")
FAMILIES: dict[str, type[Leaf]] = {
    name.lower(): family
    for name in kernels.__all__
    if issubclass(family := getattr(kernels, name), Leaf) and name != "Gibbs"
}


def family_named(name: str) -> type[Leaf]:
    """The kernel class for a name in any case, with or without underscores."""
    key = name.strip().lower().replace("_", "").replace("é", "e")
    if key not in FAMILIES:
        raise ValueError(f"there is no kernel called {name!r}; choose from {', '.join(FAMILIES)}")
    return FAMILIES[key]


def _build(node: ast.expr) -> Any:
    match node:
        case ast.BinOp(left, ast.Add(), right):
            return _build(left) + _build(right)
        case ast.BinOp(left, ast.Mult(), right):
            return _build(left) * _build(right)
        case ast.Call(ast.Name(name), arguments, keywords):
            return family_named(name)(
                *map(ast.literal_eval, arguments),
                **{str(word.arg): ast.literal_eval(word.value) for word in keywords},
            )
        case ast.Constant(int() | float() as number):
            return number
    raise ValueError(f"{ast.unparse(node)!r} is not a kernel with its parameters")


def parse_call(text: str, build: Callable[[ast.expr], _T], what: str, example: str) -> _T:
    """What ``build`` makes of an expression, or a short error that shows the ``example``."""
    try:
        return build(ast.parse(text.strip(), mode="eval").body)
    except (SyntaxError, TypeError, ValueError, RecursionError, MemoryError) as error:
        cause = brief(error, 400) or "it is nested too deeply"
        raise ValueError(
            f'cannot read the {what} {brief(text)!r}: {cause}. Write it like "{example}"'
        ) from None


def _kernel(node: ast.expr) -> Kernel:
    if not isinstance(kernel := _build(node), Kernel):
        raise ValueError("it is only a number")
    return kernel


def parse_kernel(text: str) -> Kernel:
    """The kernel that ``text`` spells. ``repr(kernel)`` is always accepted."""
    return parse_call(text, _kernel, "kernel", "spherical(0.59, 897) + nugget(0.05)")
