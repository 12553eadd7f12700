"""Preconditioned conjugate gradients, for several right-hand sides side by side."""

from typing import NamedTuple, Protocol

import numpy as np

from gpdask.runtime.scheduler import progress_bar

#: Columns that are solved together, which bounds the memory.
_WIDTH = 32


class PreconditionedSystem(Protocol):
    """A positive definite matrix ``K``, and a preconditioner ``RᵀR``."""

    def multiply(self, x: np.ndarray) -> np.ndarray:
        """``K x``."""

    def precondition(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """``RᵀR x``, and each column's largest entry of ``R x`` times the field's deviation."""


class CGSolution(NamedTuple):
    """The solution, the steps taken, and each column's residual as a multiple of that allowed."""

    x: np.ndarray
    steps: int
    excess: np.ndarray


def _dots(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.asarray(np.einsum("ij,ij->j", a, b))


def _solve(
    system: PreconditionedSystem, residual: np.ndarray, allowed: np.ndarray, most: int
) -> CGSolution:
    x, excess = np.zeros(residual.shape), np.full(len(allowed), np.inf)
    active, direction, before = np.arange(len(allowed)), np.zeros(residual.shape), np.ones(1)
    iterate, steps = x.copy(), 0
    with progress_bar("solve", None, "step") as bar:
        while True:
            z, whitened = system.precondition(residual)
            # A map errs by λᵀr, with the kriging weights λ. Where those are large, as beyond
            # the data of a smooth field, the residual's whitened size tells more than its own.
            excess[active] = np.maximum(abs(residual).max(axis=0), whitened / 8) / allowed[active]
            size, keep = _dots(residual, z), (excess[active] > 1) & (steps < most)
            direction = z + size / before * direction
            if not keep.all():
                x[:, active] = iterate
                active, size = active[keep], size[keep]
                iterate, residual, direction = (
                    a.compress(keep, 1) for a in (iterate, residual, direction)
                )
                if not len(active):
                    return CGSolution(x, steps, excess)
            product = system.multiply(direction)
            curvature = _dots(direction, product)
            if not (curvature > 0).all():  # rounding or compression has made K indefinite
                x[:, active] = iterate
                return CGSolution(x, steps, excess)
            iterate += size / curvature * direction
            residual = residual - size / curvature * product
            before, steps = size, steps + 1
            bar.update()


def solve(
    system: PreconditionedSystem,
    rhs: np.ndarray,
    allowed: np.ndarray,
    most: int,
    start: np.ndarray | None = None,
) -> CGSolution:
    """``K⁻¹ rhs``, until each column's residual is as ``allowed`` or after the ``most`` steps."""
    solutions = []
    for first in range(0, rhs.shape[1], _WIDTH):
        columns = slice(first, first + _WIDTH)
        residual = np.ascontiguousarray(rhs[:, columns])
        if start is not None:
            residual = residual - system.multiply(np.ascontiguousarray(start[:, columns]))
        solutions.append(_solve(system, residual, allowed[columns], most))
    x, steps, excess = zip(*solutions)
    return CGSolution(np.hstack(x) + (0 if start is None else start), max(steps), np.hstack(excess))
