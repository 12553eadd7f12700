"""``K⁻¹`` times the right-hand sides, with products as coarse as a check of the result allows."""

import math
from typing import Any, NamedTuple

import numpy as np

from gpdask.inputs.problem import Problem
from gpdask.solvers import cg
from gpdask.solvers.iterative.pieces import PiecedVectors
from gpdask.solvers.iterative.preconditioner import SINGLE
from gpdask.solvers.iterative.products import SINGLE_SUMS
from gpdask.solvers.iterative.system import IterativeSystem
from gpdask.solvers.regression import Regression

#: The most steps of one solve.
STEPS = 300
#: Products round at about this share of the variance, whatever is asked of them.
_FINEST = 1e-15
#: The accuracy of coarse products, as a share of the least variance of an observation given others.
_COARSE = 1e-4
#: The largest error of many sums, at the corners of cubes, as a multiple of the usual one.
_PEAK = 15


class IterativeSolution(NamedTuple):
    """How a solve went."""

    system: IterativeSystem
    #: Its ``weights`` are a small matrix, which turns the solution into the true ones.
    regression: Regression
    steps: int
    #: The largest residual that was found, as a multiple of the allowed one.
    excess: float


def accuracy_for(system: IterativeSystem, rhs: PiecedVectors, allowed: np.ndarray) -> float:
    """The accuracy that products need, from the preconditioner's estimate of the solution."""
    sizes = np.sqrt(system.mean_squares(system.precondition(rhs)[0]))
    wanted = (allowed / np.maximum(_PEAK * sizes, 1e-300)).min()
    # Errors must also stay well under the least eigenvalue, or the steps go astray.
    return float(max(min(wanted, _COARSE * system.floor), _FINEST * system.sill))


def _plus(x: np.ndarray, scale: np.ndarray, step: np.ndarray) -> np.ndarray:
    return np.asarray(x + scale * step)


def _refined(system: IterativeSystem, rhs: PiecedVectors, allowed: np.ndarray) -> cg.CGSolution:
    """Iterative refinement: rounds of steps with coarse products in float32.

    Each round gains as many digits as the next, and starts from the ``system``'s own residual.
    """
    pieces, floor = system.pieces, system.floor
    coarse = system.aimed_at(_COARSE * floor, single=True)
    error = max(coarse.accuracy, SINGLE_SUMS * system.sill)
    rounds = 1 + math.ceil(math.log(error / system.accuracy, floor / (10 * error)))
    sizes = np.maximum(np.sqrt(system.mean_squares(rhs)), allowed)
    x, steps, unit = pieces.map(np.zeros_like, rhs), 0, np.full(len(allowed), floor)
    for limits in np.geomspace(sizes, allowed, rounds + 1)[1:]:
        residual = pieces.map(np.subtract, rhs, system.multiply(x)) if steps else rhs
        scaled = pieces.kept(pieces.map(np.divide, residual, limits / unit))  # for float32's range
        step, taken, excess = cg.solve(coarse, scaled, unit, STEPS - steps, rows=pieces)
        x, steps = pieces.kept(pieces.map(_plus, x, limits / unit, step)), steps + taken
        if excess.max() > 1:
            break
    return cg.CGSolution(x, steps, excess * limits / allowed)


def _allowed(problem: Problem, tolerance: float, regression: Regression | None) -> np.ndarray:
    """The residual that each column may have. A regressor's shrinks with its coefficient."""
    fields, level = problem.values.shape[1], tolerance * (problem.field_std or 1.0)
    allowed = np.r_[np.full(fields, level / 2), np.full(problem.columns - fields, tolerance / 8)]
    if regression is not None:
        pull = abs(regression.coefficients).max(axis=1) * (problem.columns - fields) ** 0.5
        allowed[fields:] = np.minimum(allowed[fields:], level / np.maximum(2 * pull, 1e-300))
    return allowed


def _projected(fields: int, rhs: np.ndarray, x: np.ndarray) -> Any:
    return rhs[:, fields:].T @ x


def solve(
    system: IterativeSystem, problem: Problem, tolerance: float
) -> tuple[PiecedVectors, IterativeSolution]:
    """Solve for the right-hand sides, refining the products until the true residual passes.

    It also stops when another round would not come closer.
    """
    pieces, allowed = system.pieces, _allowed(problem, tolerance, None)
    rhs = pieces.right_hand_sides(problem)
    system = system.aimed_at(accuracy_for(system, rhs, allowed))
    x: Any = None
    steps, fields = 0, problem.values.shape[1]
    for last in (False, False, False, True):
        if x is None and system.single.single and system.floor > SINGLE * system.sill:
            x, taken, excess = _refined(system, rhs, 0.7 * allowed)
        else:
            x, taken, excess = cg.solve(system, rhs, 0.7 * allowed, STEPS, x, pieces)
        steps, carried = steps + taken, 0.7 * excess * allowed
        true = abs(system.true_residuals(x, rhs)).max(axis=0)
        projected = np.sum(pieces.collect(_projected, fields, rhs, x), axis=0)
        regression = Regression(problem, np.eye(problem.columns), projected)
        allowed = _allowed(problem, tolerance, regression)
        worst = float((np.maximum(true, carried) / allowed).max())
        if worst <= 1 or taken >= STEPS or last:
            break
        # What the steps did not see is the error of the products.
        unseen = float(((true - carried) / allowed).max())
        if unseen > 0.1 or excess.max() > 1:
            if system.accuracy <= _FINEST * system.sill:
                break
            finer = system.accuracy / max(8 * unseen, 4 if excess.max() <= 1 else 100)
            system = system.aimed_at(max(finer, _FINEST * system.sill))
    return x, IterativeSolution(system, regression, steps, worst)
