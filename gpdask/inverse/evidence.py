"""The evidence of a linear Gaussian problem, and the prior and the noise that maximise it."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize

from gpdask.inverse.forward import Forward
from gpdask.inverse.systems import LinearSystem
from gpdask.linalg.jitter import NotPositiveDefinite
from gpdask.notices import Notes
from gpdask.priors import Prior


def log_evidence(misfit: float, logdet: float, count: int) -> float:
    """``log N(r; 0, K)`` from ``rᵀK⁻¹r``, ``log |K|`` and the number of data."""
    return -(misfit + logdet + count * math.log(2 * math.pi)) / 2


class Hyperparameters(NamedTuple):
    """Factors on a prior's variance and lengths and on the noise, and a shift of its mean."""

    variance: float = 1.0
    length: float = 1.0
    noise: float = 1.0
    shift: float = 0.0


def _sees_level(forward: Forward, prior: Prior, response: np.ndarray) -> bool:
    """Whether the ``response`` to a level of 1 is as large as a tenth of that to such a field."""
    draws = prior._color(np.random.default_rng(0).standard_normal((prior.size, 8)))
    draws -= draws.mean(axis=0)
    return bool(np.mean(response**2) * draws.var() > 0.01 * np.mean(forward.times(draws) ** 2))


def check_agreement(
    system: LinearSystem, residual: np.ndarray, white: np.ndarray, level: np.ndarray, notes: Notes
) -> None:
    """Warn if the whitened ``residual`` is far from what the prior and the noise allow.

    ``white`` is its solution, and ``level`` the whitened data of a field of ones.
    """
    left, count = residual - system.times(white), len(residual)
    ratio, pull = float(np.vdot(residual, left)) / count, float(np.vdot(level, left))
    if ratio > 3 + 10 * math.sqrt(2 / count):
        what = f"vary {math.sqrt(ratio):.3g} times as much as the prior and the noise allow"
    elif pull**2 > 30 * float(np.vdot(level, level - system.times(system.solve(level)))) > 0:
        what = "lie far from the prior's mean"
    else:
        return
    notes.warn(
        f"the data {what}, so the result and its variance are not to be trusted; check the units "
        "and the prior, or pass optimize=True"
    )


def _start(
    forward: Forward, prior: Prior, columns: np.ndarray, fit_prior: bool, fit_noise: bool
) -> Hyperparameters:
    """From the variance of the data, most of which is taken for signal."""
    residual, ones = columns.T
    if fit_prior and ones.any():
        residual = residual - ones * (ones @ residual) / (ones @ ones)
    spread = max(float(np.mean(residual**2)), 1e-300)
    start = Hyperparameters(noise=0.1 * spread if fit_noise else 1.0)
    if not fit_prior:
        return start
    given, (least, most) = prior._length, prior._length_range
    length = (
        float(np.clip(given, min(3 * least, most), max(most / 10, min(3 * least, most)))) / given
    )
    white = np.random.default_rng(0).standard_normal((prior.size, 8))
    signal = float(np.mean(forward.times(prior._rescaled(1.0, length, 0.0)._color(white)) ** 2))
    return start._replace(variance=spread / (signal or spread), length=length)


def _bounds(prior: Prior, start: Hyperparameters) -> list[tuple[float, float]]:
    """Of the steps in the logarithms of the variance and the length."""
    low, high = np.log(np.array(prior._length_range) / (prior._length * start.length))
    return [(-16.0, 16.0), (min(low, 0), max(high, 0))]


def _stepped(start: Hyperparameters, x: np.ndarray) -> Hyperparameters:
    """After steps in the logarithms of the variance, the length and the noise."""
    steps = np.exp(x)
    # Where a length is long the data tell only variance / length^2ν, so the two move together.
    steps[0] *= steps[1] ** 1.5
    return Hyperparameters._make([*(steps * start[:3]).tolist(), start.shift])


def maximise_evidence(
    system_for: Callable[[Prior, float], LinearSystem],
    forward: Forward,
    prior: Prior,
    residual: np.ndarray,
    fit_prior: bool,
    fit_noise: bool,
    notes: Notes,
) -> Hyperparameters:
    """For the whitened ``residual`` from the prior's mean.

    The shift, and a factor that the variance and the noise share, follow in closed form. The rest
    is searched without derivatives, at one factorisation for each trial.
    """
    columns = np.column_stack([residual, forward.times(np.ones((prior.size, 1)))])
    if fit_prior and not _sees_level(forward, prior, columns[:, 1]):
        notes.tell("the data hardly depend on the field's level, so the prior's mean is kept")
        columns[:, 1] = 0
    start, count = _start(forward, prior, columns, fit_prior, fit_noise), len(residual)
    tried: list[tuple[float, Hyperparameters]] = []

    def loss(x: np.ndarray) -> float:
        trial = _stepped(start, np.r_[x, 0] if fit_prior else np.r_[0, 0, x])
        try:
            system = system_for(
                prior._rescaled(trial.variance, trial.length, 0.0) if fit_prior else prior,
                trial.noise,
            )
        except NotPositiveDefinite:
            return math.inf
        scaled = columns / math.sqrt(trial.noise)
        (misfit, cross), (_, weight) = scaled.T @ (scaled - system.times(system.solve(scaled)))
        shift = (
            cross / weight if fit_prior and weight > 1e-12 * (scaled[:, 1] @ scaled[:, 1]) else 0.0
        )
        misfit = max(misfit - shift * cross, 1e-300)
        scale = misfit / count if fit_prior and fit_noise else 1.0
        logdet = system.logdet()[0] + count * math.log(trial.noise * scale)
        trial = trial._replace(
            variance=trial.variance * scale, noise=trial.noise * scale, shift=shift
        )
        tried.append((-log_evidence(misfit / scale, logdet, count), trial))
        return tried[-1][0]

    bounds = _bounds(prior, start) if fit_prior else [(-20.0, 6.0)]
    options = {"initial_tr_radius": 0.7, "final_tr_radius": 0.02, "maxfev": 80}
    found = minimize(loss, np.zeros(len(bounds)), method="COBYQA", bounds=bounds, options=options)
    if not tried:
        raise NotPositiveDefinite("no prior and noise could be solved for; give a larger noise")
    if fit_prior and abs(found.x[1] - bounds[1][0]) < 0.02:
        notes.warn(
            "the evidence is highest for the shortest length that the cells can carry, so the data "
            "show no smooth structure, or need a finer grid; give a prior, and leave optimize off"
        )
    if not found.success:
        notes.warn("the evidence had not converged; fit again from prior_")
    return min(tried, key=lambda pair: pair[0])[1]


def cross_validated(
    system_for: Callable[[Prior, float], LinearSystem],
    forward: Forward,
    prior: Prior,
    residual: np.ndarray,
    likeliest: Hyperparameters,
    notes: Notes,
) -> Hyperparameters:
    """The ``likeliest``, unless others predict each datum from the rest clearly better.

    That happens when the errors are not what the model says, as when they are correlated. The
    evidence then takes them for structure, which cross-validation does far less (Wahba, 1985).
    """
    residual = residual[:, None] - likeliest.shift * forward.times(np.ones((prior.size, 1)))
    residual, rows = residual / math.sqrt(likeliest.noise), np.arange(len(residual))
    tried: dict[Hyperparameters, tuple[np.ndarray, np.ndarray]] = {}

    def squares(x: Any) -> np.ndarray:
        if (trial := _stepped(likeliest, np.r_[x, 0])) not in tried:
            system = system_for(prior._rescaled(trial.variance, trial.length, 0.0), trial.noise)
            share = system.unexplained(rows)
            errors = (residual - system.times(system.solve(residual)))[:, 0] / share
            tried[trial] = np.square(errors), share
        return tried[trial][0]

    gains = squares([0, 0]) - squares([-0.5, 0])
    if not gains.mean() > 3 * gains.std() / math.sqrt(len(gains)):
        return likeliest
    options = {"initial_tr_radius": 0.5, "final_tr_radius": 0.1, "maxfev": 16}
    bounds = _bounds(prior, likeliest)
    minimize(
        lambda x: squares(x).mean(), [-0.5, 0], method="COBYQA", bounds=bounds, options=options
    )
    best = min(tried, key=lambda trial: tried[trial][0].mean())
    gain = 1 - math.sqrt(tried[best][0].mean() / squares([0, 0]).mean())
    notes.tell(
        f"a smoother model than the likeliest errs {gain:.1%} less on data that are left out, and "
        "is taken; the errors may be correlated, or of unequal sizes"
    )
    scale = float(np.mean(np.prod(tried[best], axis=0)))
    return best._replace(variance=best.variance * scale, noise=best.noise * scale)
