"""The one driver that maximises a likelihood over a vector of hyperparameters within bounds.

The objective decides the method. If it gives the Fisher information, the driver uses Fisher
scoring, which converges in a few steps and foretells what is left to gain, so that a hopeless
candidate is dropped after one or two. Otherwise it uses L-BFGS-B, whose gradient costs the same
however many parameters there are.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy  # its submodules load at their first use

#: The longest step of Fisher scoring in any logarithm.
_TRUST_RADIUS = 1.5
_DIFFERENCE_STEP = 1e-5
#: An estimated likelihood is dear, so a last step that gains and moves this little is not checked.
_UNCHECKED_GAIN, _UNCHECKED_STEP = 0.3, 0.03


class Evaluation(NamedTuple):
    """A log likelihood at one vector. Where a matrix cannot be factored, the value is -inf."""

    #: An objective may move the vector, if it can maximise along some direction by itself.
    vector: np.ndarray
    value: float
    gradient: np.ndarray | None = None
    information: np.ndarray | None = None
    #: How many times more the errors make the likelihood scatter than Gaussian ones would.
    dispersion: float = 1.0
    #: The standard error of a value that is only estimated.
    error: float = 0.0


Objective = Callable[[np.ndarray], Evaluation]


class SearchBox(NamedTuple):
    """The bounds of each coordinate, and what Fisher scoring should know of it."""

    lower: np.ndarray
    upper: np.ndarray
    #: Which coordinates are not logarithms.
    signed: np.ndarray | bool = False
    #: Which are logarithms of a nugget or noise. The covariance is linear in those variances, so
    #: a step by their ratio reaches the floor at once, where one in the logarithm would crawl.
    white: np.ndarray | bool = False


class OptimiserOptions(NamedTuple):
    """When to stop, and how to scale the steps."""

    #: Stop when a step gains, or promises, less than this in log likelihood.
    precision: float = 1e-7
    #: The most steps of Fisher scoring, or the most fresh starts of L-BFGS-B.
    rounds: int = 5
    #: A likelihood to beat. The search ends early once it clearly cannot.
    goal: float | None = None
    #: The typical second derivative, if known. Otherwise the first gradient scales the steps.
    curvature: float | None = None
    #: Also stop when four evaluations in a row have gained less than this, or passed the goal.
    stall: float | None = None
    #: How far one round may move any coordinate.
    longest_step: float = math.inf


def with_numerical_gradient(function: Callable[[np.ndarray], float]) -> Objective:
    """Make an objective of a log likelihood that has no derivatives, by forward differences."""

    def objective(vector: np.ndarray) -> Evaluation:
        value, steps = function(vector), _DIFFERENCE_STEP * np.eye(len(vector))
        changes = np.array([function(vector + step) - value for step in steps])
        return Evaluation(vector, value, changes / _DIFFERENCE_STEP)

    return objective


def maximise(
    objective: Objective, starts: Sequence[np.ndarray], box: SearchBox, options: OptimiserOptions
) -> tuple[Evaluation, bool]:
    """Optimise from each of the ``starts``. Return the best result, and whether it converged."""

    def from_start(start: np.ndarray) -> tuple[Evaluation, bool]:
        first = objective(start)
        if not (len(start) and math.isfinite(first.value)):
            return first, not len(start)
        method = _quasi_newton if first.information is None else _fisher_scoring
        return method(objective, first, box, options)

    return max(map(from_start, starts), key=lambda result: result[0].value)


def _quasi_newton(
    objective: Objective, best: Evaluation, box: SearchBox, options: OptimiserOptions
) -> tuple[Evaluation, bool]:
    """Run L-BFGS-B again and again, as it can stop on a slope when its memory misleads it."""
    for _ in range(options.rounds):
        history, exhausted = _lbfgs_round(objective, best, box, options)
        before, best = best, max(history, key=lambda evaluation: evaluation.value)
        if options.stall is not None:
            finished = all(recent.value > best.value - 5 for recent in history[-5:])
        else:
            uphill = np.clip(best.vector + best.gradient, box.lower, box.upper) - best.vector
            finished = abs(uphill).max() < 0.5
            finished |= best.value - before.value < 100 * options.precision
        if finished:
            return best, not exhausted
    return best, False


def _lbfgs_round(
    objective: Objective, start: Evaluation, box: SearchBox, options: OptimiserOptions
) -> tuple[list[Evaluation], bool]:
    """All the evaluations of one run, and whether it used up those allowed."""
    assert start.gradient is not None
    # The first step is the gradient itself, so either the vector or the value is scaled to make
    # that a modest one. Measuring from the start frees the stopping rule from the units of y.
    stretch = math.sqrt(options.curvature or 1.0)
    scale = 1.0 if options.curvature else max(float(np.linalg.norm(start.gradient)), 1.0)
    seen = {(start.vector * stretch).tobytes(): start}

    def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
        if x.tobytes() not in seen:
            seen[x.tobytes()] = objective(x / stretch)
        _, value, gradient, *_ = seen[x.tobytes()]
        if gradient is None or not math.isfinite(value):
            return 1.0, np.zeros(len(x))  # it only needs to send the line search back
        return (start.value - value) / scale, -gradient / (scale * stretch)

    def stop_if_stalled(_: np.ndarray) -> None:
        if options.stall is None:
            return
        best = np.maximum.accumulate([evaluation.value for evaluation in seen.values()])
        lately = best[-1] - best[-5] if len(best) > 5 else math.inf
        decided = options.goal is not None and not best[-1] < options.goal < best[-1] + 5 * lately
        if len(best) > 120 or lately < options.stall or decided:
            raise StopIteration

    lower = np.maximum(box.lower, start.vector - options.longest_step)
    upper = np.minimum(box.upper, start.vector + options.longest_step)
    result = scipy.optimize.minimize(
        loss,
        start.vector * stretch,
        jac=True,
        method="L-BFGS-B",
        bounds=list(zip(lower * stretch, upper * stretch)),
        callback=stop_if_stalled,
        options={
            "ftol": options.precision / scale,
            "gtol": options.precision**0.5 / scale,
            "maxfun": 200,
            "maxcor": 30 if options.curvature else 20,
        },
    )
    return list(seen.values()), result.status == 1


def _fisher_scoring(
    objective: Objective, best: Evaluation, box: SearchBox, options: OptimiserOptions
) -> tuple[Evaluation, bool]:
    """Newton's method with the Fisher information for the Hessian, within a trust region."""
    radius, goal = _TRUST_RADIUS, -math.inf if options.goal is None else options.goal
    for taken in range(options.rounds):
        step, promised = _scoring_step(best, box, radius)
        if best.error and promised < _UNCHECKED_GAIN and abs(step).max() < _UNCHECKED_STEP:
            return best._replace(vector=best.vector + step, value=best.value + promised), True
        if promised < options.precision or (taken > 1 and best.value + 4 * promised < goal):
            return best, promised < options.precision
        proposed = objective(best.vector + step)
        if not (gain := _gain(best, proposed)) > 0.25 * promised:
            radius = min(radius, abs(step).max()) / 2.5
        elif gain > 0.7 * promised:
            radius = min(2 * radius, _TRUST_RADIUS)
        if gain > 0:
            best = _rescaled(best, proposed) if best.error else proposed
    return best, False


def _gain(before: Evaluation, after: Evaluation) -> float:
    """The rise in the value. Within the errors of two estimates, their slopes tell it better."""
    gain = after.value - before.value
    if not before.error or before.gradient is None or after.gradient is None:
        return gain
    by_slopes = (before.gradient + after.gradient) @ (after.vector - before.vector) / 2
    margin = 3 * math.hypot(before.error, after.error)
    return float(np.clip(by_slopes, gain - margin, gain + margin))


def _rescaled(before: Evaluation, after: Evaluation) -> Evaluation:
    """Scale the information along the last step to the curvature that the gradients showed there.

    Under a kernel that does not suit the data the two differ, and the steps would crawl.
    """
    assert before.gradient is not None and before.information is not None
    assert after.gradient is not None and after.information is not None
    step = after.vector - before.vector
    expected = step @ (before.information + after.information) @ step / 2
    ratio = np.clip((before.gradient - after.gradient) @ step / expected, 0.2, 2)
    along = after.information @ step
    change = (ratio - 1) * np.outer(along, along) / (step @ along)
    return after._replace(information=after.information + change)


def _scoring_step(start: Evaluation, box: SearchBox, radius: float) -> tuple[np.ndarray, float]:
    """The best step within ``radius`` by the quadratic model, and the gain that it promises."""
    vector, _, gradient, information, *_ = start
    assert gradient is not None and information is not None
    limit = radius * np.where(box.signed, (1 + abs(vector)) / 2, 1.0)
    low, high = (np.clip(bound - vector, -limit, limit) for bound in (box.lower, box.upper))
    white = np.broadcast_to(box.white, len(vector))
    floor = np.minimum(box.lower - vector, 0)[white]
    low[white], high[white] = np.expm1(np.maximum(floor, -3 * radius)), np.expm1(3 * high[white])
    step, free = np.zeros(len(vector)), np.ones(len(vector), dtype=bool)
    for _ in range(3 * len(vector)):  # an active-set method for the box
        remaining = gradient - information @ step
        move = np.zeros(len(vector))
        move[free] = np.linalg.solve(information[np.ix_(free, free)], remaining[free])
        room = np.where(move > 0, high, low) - step
        shares = np.divide(room, move, out=np.full(len(move), np.inf), where=move != 0)
        step += min(max(shares.min(), 0), 1) * move
        if shares.min() < 1:
            free[shares.argmin()] = False
            continue
        remaining = gradient - information @ step
        inward = ~free & (remaining * (step - (low + high) / 2) < -1e-9)
        if not inward.any():
            break
        free[inward.argmax()] = True
    promised = step @ gradient - step @ information @ step / 2
    step[white] = np.log1p(np.maximum(step[white], -1 + 1e-9))
    return step, float(promised)
