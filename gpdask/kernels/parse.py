"""Read a kernel from text such as ``spherical(0.59, 897) + nugget(0.05)``. Nothing is executed."""

import ast
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from gpdask import kernels
from gpdask.kernels.base import WRITTEN, Kernel, Leaf, is_written
from gpdask.notices import brief

_T = TypeVar("_T")
FAMILIES: dict[str, type[Leaf]] = {
    name.lower(): family
    for name in kernels.__all__
    if issubclass(family := getattr(kernels, name), Leaf)
    and name not in ("Gibbs", "Pairwise", "Stationary")
}


def family_named(name: str) -> type[Leaf]:
    """The kernel class for a name in any case, with or without underscores."""
    key = name.strip().lower().replace("_", "").replace("é", "e")
    if key not in FAMILIES and name.strip() in WRITTEN:
        return WRITTEN[name.strip()]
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
    """Parse an expression with ``build``, or raise a short error that shows the ``example``."""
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


def spelled(kernel: Kernel) -> str:
    """The text that a saved model holds in place of ``kernel``."""
    try:
        if parse_kernel(repr(kernel)) == kernel:
            return repr(kernel)
    except ValueError:
        pass
    raise ValueError(
        f"{kernel} cannot be saved, since it holds Python code: a kernel's parameters must be "
        "numbers, and its class the latest of its name; or keep the script that fits it"
    )


def _signature(leaf: Leaf, points: np.ndarray) -> np.ndarray:
    """Sample a kernel from the first point towards the others, at all scales, to identify it."""
    steps = np.geomspace(1, 1e-4, 13)[:, None, None] * (points - points[0])
    return leaf(points[:2], points[0] + steps.reshape(-1, points.shape[1]))


def describe_written(kernel: Kernel, points: np.ndarray) -> list[dict[str, Any]]:
    """Record enough of each user-written term to tell later if a class of its name is the same."""
    return [
        {"term": spelled(leaf), "points": points, "values": _signature(leaf, points)}
        for leaf in kernel.leaves()
        if is_written(leaf)
    ]


def check_written(described: list[dict[str, Any]]) -> None:
    """Refuse to go on unless this process has the classes that `describe_written` saw."""
    for entry in described:
        name = entry["term"].partition("(")[0]
        if name not in WRITTEN:
            raise ValueError(
                f"the model uses the kernel class {name}, and a saved model holds no code; define "
                "or import that class before loading"
            )
        values = _signature(next(parse_kernel(entry["term"]).leaves()), entry["points"])
        if not abs(values - entry["values"]).max() <= 1e-9 * abs(entry["values"]).max():
            raise ValueError(
                f"the kernel class {name} gives other values than when the model was saved; define "
                "it as it was, or fit the model anew"
            )
