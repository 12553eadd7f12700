"""Fisher's scoring of a form's parameters on a set of terms.

It converges in a few steps, and each step foretells how much is left to gain. So a candidate
that cannot catch up is dropped after one or two.
"""

import math
from typing import NamedTuple

import numpy as np

from gpdask.kernels.forms import Form
from gpdask.kernels.search import FLOOR
from gpdask.selection.terms import Signal, Terms, free_names

#: By the first word of a parameter's name: its bounds, and the mean and the standard deviation
#: of a weak prior. Far beyond the size of the data, length and variance only trade against each
#: other.
_RANGES = {
    "variance": (math.log(1e-6), math.log(1e4), 0.0, 8.0),
    "nugget": (math.log(FLOOR), math.log(1e2), 0.0, 100.0),
    "noise": (math.log(FLOOR), math.log(1e2), 0.0, 100.0),
    "length": (math.log(1e-6), math.log(5.0), math.log(0.2), 3.0),
    "skew": (-30.0, 30.0, 0.0, 2.5),
    "dip": (-30.0, 30.0, 0.0, 3.0),
}
_VARIANCES = ("variance", "nugget", "noise")
#: A climb ends when the next step promises less than this gain in log likelihood.
_PRECISION = 0.15
_LARGE_VARIANCE = 1.0


class Objective(NamedTuple):
    """Terms with their weights, and the evidence of repeated readings on the noise."""

    terms: Terms
    weights: np.ndarray
    signal: Signal
    #: The degrees of freedom of the repeats, and their pooled variance.
    repeats: tuple[float, float] = (0.0, 0.0)


class Fitted(NamedTuple):
    """A form with its penalised log likelihood, and that one's gradient and information."""

    form: Form
    value: float
    #: How many times more than Gaussian errors would, these make the likelihood scatter.
    dispersion: float = 1.0
    gradient: np.ndarray | None = None
    information: np.ndarray | None = None


def _kinds(form: Form) -> list[str]:
    return [name.partition(" ")[0] for name in free_names(form)]


def assess(objective: Objective, form: Form, slopes: bool = True) -> Fitted:
    """The likelihood of ``form``, at its best overall variance unless known noise pins that."""
    terms, weights, signal, (freedom, pooled) = objective
    if (found := terms.krige(form, signal, slopes)) is None:
        return Fitted(form, -math.inf)
    names, kinds = free_names(form), _kinds(form)
    centre, width = np.array([_RANGES[kind][2:] for kind in kinds]).T
    vector, scaled = np.array([form.values[name] for name in names]), np.isin(kinds, _VARIANCES)
    errors, variances = found.errors, found.variances
    if freedom:
        errors, weights = np.append(errors, math.sqrt(pooled)), np.append(weights, freedom)
        variances = np.append(variances, math.exp(form.values["noise"]))
    squares, scale = errors**2 / variances, 1.0
    if not signal.noise.any():
        scale = max(weights @ squares / weights.sum(), 1e-12)
        vector[scaled] += math.log(scale)
    squares /= scale
    # A variance far above the data's is a polynomial in disguise, which runs wild outside them.
    width[(np.array(kinds) == "variance") & (vector > 0)] = _LARGE_VARIANCE
    pull = (centre - vector) / width**2
    value = -0.5 * weights @ (np.log(variances * scale) + squares)
    value += 0.5 * pull @ (vector - centre)
    form = form.at(dict(zip(names, vector.tolist())))
    dispersion = max(float(np.var(squares[: len(terms)])) / 2, 1.0)
    if found.error_slopes is None or found.variance_slopes is None:
        return Fitted(form, float(value), dispersion)
    by_error = found.error_slopes / np.sqrt(found.variances * scale)
    by_variance = found.variance_slopes / found.variances
    if freedom:
        by_error = np.column_stack([by_error, np.zeros(len(names))])
        by_variance = np.column_stack([by_variance, np.eye(len(names))[-1]])
    gradient = by_variance @ (weights * (squares - 1) / 2) + pull
    gradient -= by_error @ (weights * errors / np.sqrt(variances * scale))
    information = (by_error * weights) @ by_error.T + np.diag(width**-2)
    information += (by_variance * weights) @ by_variance.T / 2
    return Fitted(form, float(value), dispersion, gradient, information)


def _step(here: Fitted, reach: float) -> tuple[Form, float]:
    """The best form within ``reach`` by the quadratic model, and the gain that it promises."""
    assert here.gradient is not None and here.information is not None
    names, kinds = free_names(here.form), _kinds(here.form)
    vector = np.array([here.form.values[name] for name in names])
    low, high = np.array([_RANGES[kind][:2] for kind in kinds]).T - vector
    limit = reach * np.where(np.isin(kinds, ("skew", "dip")), (1 + abs(vector)) / 2, 1.0)
    low, high = np.clip(low, -limit, limit), np.clip(high, -limit, limit)
    # The covariance is linear in a nugget, so that steps by ratios and soon reaches its floor.
    white = np.isin(kinds, ("nugget", "noise"))
    floor = np.minimum(math.log(FLOOR) - vector[white], 0)
    low[white], high[white] = np.expm1(np.maximum(floor, -3 * reach)), np.expm1(3 * high[white])
    step, free = np.zeros(len(names)), np.ones(len(names), dtype=bool)
    for _ in range(3 * len(names)):  # an active-set method for the box
        slope = here.gradient - here.information @ step
        move = np.zeros(len(names))
        move[free] = np.linalg.solve(here.information[np.ix_(free, free)], slope[free])
        room = np.where(move > 0, high, low) - step
        shares = np.divide(room, move, out=np.full(len(move), np.inf), where=move != 0)
        step += min(max(shares.min(), 0), 1) * move
        if shares.min() < 1:
            free[shares.argmin()] = False
            continue
        slope = here.gradient - here.information @ step
        inward = ~free & (slope * (step - (low + high) / 2) < -1e-9)
        if not inward.any():
            break
        free[inward.argmax()] = True
    gain = step @ here.gradient - step @ here.information @ step / 2
    step[white] = np.log1p(np.maximum(step[white], -1 + 1e-9))
    return here.form.at(dict(zip(names, (vector + step).tolist()))), float(gain)


def climb(objective: Objective, start: Form, rival: float = -math.inf, steps: int = 12) -> Fitted:
    """Climb from ``start``, and give up if the likelihood ``rival`` is out of reach."""
    here, reach = assess(objective, start), 1.5
    for taken in range(steps if math.isfinite(here.value) else 0):
        form, gain = _step(here, reach)
        if gain < _PRECISION or (taken > 1 and here.value + 4 * gain < rival):
            break
        there = assess(objective, form)
        if not there.value - here.value > 0.25 * gain:
            moved = max(abs(form.values[name] - own) for name, own in here.form.values.items())
            reach = min(reach, moved) / 2.5
        elif there.value - here.value > 0.7 * gain:
            reach = min(2 * reach, 1.5)
        if there.value > here.value:
            here = there
    return here
