"""Preconditioned conjugate gradients, for several right-hand sides side by side."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from gpdask.runtime.scheduler import progress_bar

#: Columns that are solved together, which bounds the memory.
_WIDTH = 32

#: An (n, columns) array, or what stands for one in a `RowWise`.
Vectors: TypeAlias = Any


class RowWise(Protocol):
    """Work on vectors whose rows may lie in pieces. Other arguments go to every piece."""

    def map(self, function: Callable[..., Any], *arguments: Any) -> Vectors:
        """The vectors that ``function`` makes of each piece."""

    def collect(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        """A small result for each piece. The vectors among the arguments are kept from now on."""


class _OnePiece:
    """The `RowWise` of plain arrays."""

    def map(self, function: Callable[..., Any], *arguments: Any) -> Vectors:
        return function(*arguments)

    def collect(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        return [function(*arguments)]


_ARRAYS = _OnePiece()


class PreconditionedSystem(Protocol):
    """A positive definite matrix ``K``, and a preconditioner ``RᵀR``."""

    def multiply(self, x: Vectors) -> Vectors:
        """``K x``."""

    def precondition(self, x: Vectors) -> tuple[Vectors, Vectors]:
        """``RᵀR x``, and each column's largest entry of ``R x`` times the field's deviation."""


class CGSolution(NamedTuple):
    """The solution, the steps taken, and each column's residual as a multiple of that allowed."""

    x: Vectors
    steps: int
    excess: np.ndarray


class CGStep(NamedTuple):
    """The scalars of one step, for the ``columns`` that took it."""

    columns: np.ndarray
    #: ``rᵀz`` before the step, and ``pᵀKp`` along it.
    size: np.ndarray
    curvature: np.ndarray


def dots(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The scalar product of each column of ``a`` with that of ``b``."""
    return np.asarray(np.einsum("ij,ij->j", a, b))


def _measured(residual: np.ndarray, z: np.ndarray, whitened: np.ndarray, *_: Any) -> np.ndarray:
    # A map errs by λᵀr, with the kriging weights λ. Where those are large, as beyond the data of
    # a smooth field, the residual's whitened size tells more than its own.
    return np.array([dots(residual, z), np.maximum(abs(residual).max(axis=0), whitened / 8)])


def _plus(a: np.ndarray, scale: Any, b: np.ndarray, columns: np.ndarray | None = None) -> Any:
    """``a + scale b``, where ``b`` may have only some ``columns``."""
    if columns is None or len(columns) == a.shape[1]:
        return a + scale * b
    total = a.copy()
    total[:, columns] += scale * b
    return total


def _columns(a: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return a.take(columns, axis=1)


def beside(*arrays: np.ndarray) -> np.ndarray:
    """The columns of all the arrays."""
    return np.hstack(arrays)


def _solve(
    system: PreconditionedSystem,
    rows: RowWise,
    x: Vectors,
    residual: Vectors,
    allowed: np.ndarray,
    most: int,
    history: list[CGStep],
) -> CGSolution:
    excess, active = np.full(len(allowed), np.inf), np.arange(len(allowed))
    direction, before, steps = None, np.ones(1), 0
    with progress_bar("solve", None, "step") as bar:
        while True:
            z, whitened = system.precondition(residual)
            measures = np.array(rows.collect(_measured, residual, z, whitened, x))
            excess[active] = measures[:, 1].max(axis=0) / allowed[active]
            size = measures[:, 0].sum(axis=0)
            keep = np.flatnonzero((excess[active] > 1) & (steps < most))
            if not len(keep):
                return CGSolution(x, steps, excess)
            direction = z if direction is None else rows.map(_plus, z, size / before, direction)
            if len(keep) < len(active):
                active, size = active[keep], size[keep]
                residual, direction = (rows.map(_columns, a, keep) for a in (residual, direction))
            product = system.multiply(direction)
            curvature = np.sum(rows.collect(dots, direction, product), axis=0)
            if not (curvature > 0).all():  # rounding or compression has made K indefinite
                return CGSolution(x, steps, excess)
            history.append(CGStep(active, size, curvature))
            x = rows.map(_plus, x, size / curvature, direction, active)
            residual = rows.map(_plus, residual, -size / curvature, product)
            before, steps = size, steps + 1
            bar.update()


def solve(
    system: PreconditionedSystem,
    rhs: Vectors,
    allowed: np.ndarray,
    most: int,
    start: Vectors = None,
    rows: RowWise = _ARRAYS,
    history: list[CGStep] | None = None,
) -> CGSolution:
    """``K⁻¹ rhs``, until each column's residual is as ``allowed`` or after the ``most`` steps.

    Each step is appended to the ``history``, if there is one.
    """
    solutions = []
    for first in range(0, len(allowed), _WIDTH):
        columns = np.arange(first, min(first + _WIDTH, len(allowed)))
        residual = rows.map(_columns, rhs, columns)
        if start is None:
            x = rows.map(np.zeros_like, residual)
        else:
            x = rows.map(_columns, start, columns)
            residual = rows.map(_plus, residual, -1.0, system.multiply(x))
        taken: list[CGStep] = []
        solutions.append(_solve(system, rows, x, residual, allowed[columns], most, taken))
        if history is not None:
            history += [step._replace(columns=columns[step.columns]) for step in taken]
    parts, steps, excess = zip(*solutions)
    x = parts[0] if len(parts) == 1 else rows.map(beside, *parts)
    return CGSolution(x, max(steps), np.hstack(excess))
