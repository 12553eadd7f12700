"""Reversible-jump MCMC over point sources and walls, compiled for the CPU.

Sources and walls are born from their priors and die at random. All that the dose
depends on smoothly moves at once, by a random Gauss-Newton step, and the rest by a random walk.
"""

import math
from typing import NamedTuple

import numpy as np

from gpdask.sources.rays import (
    BACKGROUND,
    DECAY,
    DEPTH,
    MOST_SOURCES,
    POWER,
    RESIDUAL,
    SHIELDS,
    SOURCE,
    SOURCE_COUNT,
    SOURCES,
    STRENGTH,
    WALL,
    WALL_COUNT,
    WALLS,
    compiled,
    source_dose,
)

#: The logarithm of the prior odds of one more source or wall.
_ODDS = -3.0
#: Beyond the room, the prior of a source's place falls by e over this share of the room's length.
_TAIL = 0.15
#: A source's strength is bounded by the dose that it gives this far inside the room.
_NEAR = 0.2
#: The width of a step in a logarithm on which the readings are silent.
_LOOSE = 1.5
#: What it costs the evidence that a wall's place is narrower than its prior.
_WALL_COST = 5.0


class SourceProblem(NamedTuple):
    """The readings and the prior that a chain samples for, in a `Scene`'s coordinates."""

    points: np.ndarray
    #: The logarithms of the readings, and one over the least that their errors can be.
    values: np.ndarray
    weights: np.ndarray
    #: The leading eigenvectors, as rows, and eigenvalues of the residual field's covariance.
    modes: np.ndarray
    eigenvalues: np.ndarray
    #: The shields, as `rays` reads them.
    pieces: np.ndarray
    #: Half the room's sides.
    half: np.ndarray
    #: The entries of a state are uniform between these, but for the places of the sources.
    low: np.ndarray
    high: np.ndarray


@compiled
def _place_prior(problem: SourceProblem, state: np.ndarray, at: int) -> tuple[float, float]:
    """The log density of a source's place, and the log of its loss on the way into the room."""
    density, square = 0.0, 0.0
    for axis in range(3):
        beyond = max(abs(state[at + axis]) - problem.half[axis], 0.0)
        density -= beyond / _TAIL + math.log(2 * (problem.half[axis] + _TAIL))
        square += beyond * beyond
    r = _NEAR + math.sqrt(square)
    return density, math.exp(state[DECAY]) * r + state[POWER] * math.log(r)


@compiled
def _log_prior(problem: SourceProblem, state: np.ndarray) -> float:
    """The log density of the sources' places, or -inf beyond the bounds."""
    total, end = 0.0, WALLS + WALL * int(state[WALL_COUNT])
    for at in range(len(state)):
        used = at < SOURCES or WALLS <= at < end or at >= SHIELDS
        if used and not problem.low[at] <= state[at] <= problem.high[at]:
            return -math.inf
    for at in range(SOURCES, SOURCES + SOURCE * int(state[SOURCE_COUNT]), SOURCE):
        density, loss = _place_prior(problem, state, at)
        if (
            not problem.low[at + STRENGTH]
            <= state[at + STRENGTH] - loss
            <= problem.high[at + STRENGTH]
        ):
            return -math.inf
        total += density
    return total


@compiled
def _totals(state: np.ndarray, doses: np.ndarray, out: np.ndarray) -> None:
    out[:] = math.exp(state[BACKGROUND]) + 1e-300
    for which in range(int(state[SOURCE_COUNT])):
        for i in range(len(out)):
            out[i] += doses[which, i]


@compiled
def _whiten(problem: SourceProblem, state: np.ndarray, misfits: np.ndarray) -> float:
    """Take the residual field's correlation out, and give the log determinant of doing so."""
    ratio, determinant = math.exp(state[RESIDUAL]), 1.0
    for mode in range(len(problem.eigenvalues)):
        if ratio * problem.eigenvalues[mode] < 1e-2:
            break
        shrink, dot = 1 / math.sqrt(1 + ratio * problem.eigenvalues[mode]), 0.0
        for i in range(len(misfits)):
            dot += problem.modes[mode, i] * misfits[i]
        for i in range(len(misfits)):
            misfits[i] -= (1 - shrink) * dot * problem.modes[mode, i]
        determinant *= shrink
    return math.log(determinant)


@compiled
def _log_likelihood(
    problem: SourceProblem, state: np.ndarray, doses: np.ndarray, work: np.ndarray
) -> tuple:
    """The log likelihood at the best variance of the weighted noise, and that variance."""
    total, count, misfits = 0.0, len(problem.values), work[0]
    _totals(state, doses, misfits)
    for i in range(count):
        misfits[i] = problem.weights[i] * (problem.values[i] - math.log(misfits[i]))
    determinant = _whiten(problem, state, misfits)
    for i in range(count):
        total += misfits[i] ** 2
    variance = max(total / count, 1.0)
    return determinant - 0.5 * (count * math.log(variance) + total / variance), variance


@compiled
def _update_doses(
    problem: SourceProblem, state: np.ndarray, at: int, doses: np.ndarray, work: np.ndarray
) -> None:
    """Recompute each source's ``doses`` after a change of the entry ``at``."""
    for which in range(int(state[SOURCE_COUNT]) * (at != BACKGROUND and at != RESIDUAL)):
        if not SOURCES <= at < WALLS or (at - SOURCES) // SOURCE == which:
            source_dose(state, which, problem.pieces, problem.points, work, doses[which])


@compiled
def _smooth_entries(problem: SourceProblem, state: np.ndarray) -> np.ndarray:
    """The entries that Gauss-Newton steps move."""
    entries, count = np.empty(len(state), np.int64), 0
    for at in range(BACKGROUND, len(state)):
        if SOURCES <= at < WALLS:
            moves = at < SOURCES + SOURCE * state[SOURCE_COUNT]
        elif WALLS <= at < SHIELDS:
            moves = at < WALLS + WALL * state[WALL_COUNT] and (at - WALLS) % WALL == DEPTH
        else:
            moves = at != RESIDUAL and problem.low[at] < problem.high[at]
        entries[count] = at
        count += moves
    return entries[:count]


@compiled
def _curvature(
    problem: SourceProblem, state: np.ndarray, doses: np.ndarray, free: np.ndarray, precision: float
) -> tuple[np.ndarray, np.ndarray]:
    """``L`` with ``L Lᵀ = precision JᵀJ + prior``, and ``L⁻¹`` times the likelihood's gradient."""
    size, count = len(free), len(problem.values)
    jacobian, work = np.empty((size + 1, count)), np.empty((4, count))
    total, moved, other = np.empty(count), state.copy(), doses.copy()
    _totals(state, doses, total)
    for row in range(size):
        moved[free[row]] += 1e-7
        _copy(doses, other, state)
        _update_doses(problem, moved, free[row], other, work)
        _totals(moved, other, jacobian[row])
        moved[free[row]] = state[free[row]]
        for i in range(count):
            jacobian[row, i] = 1e7 * problem.weights[i] * (jacobian[row, i] / total[i] - 1)
    for i in range(count):
        jacobian[size, i] = problem.weights[i] * (problem.values[i] - math.log(total[i]))
    for row in range(size + 1):
        _whiten(problem, state, jacobian[row])
    # The misfits are a last row of the factor, which is then the gradient already solved for.
    factor = np.zeros((size + 1, size))
    for a in range(size + 1):
        for b in range(min(a + 1, size)):
            entry = 0.0
            for i in range(count):
                entry += precision * jacobian[a, i] * jacobian[b, i]
            for c in range(b):
                entry -= factor[a, c] * factor[b, c]
            if a == b:
                place = SOURCES <= free[a] < WALLS and (free[a] - SOURCES) % SOURCE != STRENGTH
                factor[a, a] = math.sqrt(max(entry, 0.0) + (_TAIL if place else _LOOSE) ** -2)
            else:
                factor[a, b] = entry / factor[b, b]
    return factor[:size], factor[size]


@compiled
def _copy(doses: np.ndarray, other: np.ndarray, state: np.ndarray) -> None:
    for which in range(int(state[SOURCE_COUNT])):
        for i in range(doses.shape[1]):
            other[which, i] = doses[which, i]


@compiled
def _step_density(
    factor: np.ndarray, gradient: np.ndarray, step: np.ndarray, sign: float, width: float
) -> float:
    """The log density of a random Gauss-Newton step, less a constant."""
    total = 0.0
    for a in range(len(step)):
        entry = -(1 - math.sqrt(1 - width**2)) * gradient[a]
        for b in range(a, len(step)):
            entry += sign * factor[b, a] * step[b]
        total += math.log(factor[a, a]) - 0.5 * (entry / width) ** 2
    return total


@compiled
def _newton_step(
    factor: np.ndarray,
    gradient: np.ndarray,
    width: float,
    noise: float,
    random: np.random.Generator,
) -> np.ndarray:
    """A step that would leave a normal posterior as it is, for any ``width`` up to 1."""
    step = np.empty(len(gradient))
    for a in range(len(gradient) - 1, -1, -1):
        entry = (1 - math.sqrt(1 - width**2)) * gradient[
            a
        ] + noise * width * random.standard_normal()
        for b in range(a + 1, len(gradient)):
            entry -= factor[b, a] * step[b]
        step[a] = entry / factor[a, a]
    return step


@compiled
def add_source(problem: SourceProblem, state: np.ndarray, random: np.random.Generator) -> int:
    """Add a source drawn from the prior to ``state``, and return the index of its first entry."""
    at = SOURCES + SOURCE * int(state[SOURCE_COUNT])
    state[SOURCE_COUNT] += 1
    for axis in range(3):
        half = problem.half[axis]
        place = (2 * random.random() - 1) * (half + _TAIL)
        if abs(place) > half:
            place = math.copysign(half - _TAIL * math.log(1 - random.random()), place)
        state[at + axis] = place
    low, high = problem.low[at + STRENGTH], problem.high[at + STRENGTH]
    state[at + STRENGTH] = (
        low + (high - low) * random.random() + _place_prior(problem, state, at)[1]
    )
    return at


@compiled
def _birth_or_death(
    problem: SourceProblem, state: np.ndarray, random: np.random.Generator
) -> tuple[int, float]:
    """A birth or a death. Gives an entry that changed, or -1, and the change in their number."""
    source = random.random() < 0.4
    counter, first, size = (SOURCE_COUNT, SOURCES, SOURCE) if source else (WALL_COUNT, WALLS, WALL)
    count, change = int(state[counter]), 1.0 if random.random() < 0.5 else -1.0
    if not problem.low[counter] <= count + change <= problem.high[counter]:
        return -1, 0.0
    if change > 0 and source:
        return add_source(problem, state, random), change
    state[counter] += change
    at = first + size * (count if change > 0 else int(count * random.random()))
    for index in range(at, at + size):
        if change > 0:
            state[index] = (
                problem.low[index] + (problem.high[index] - problem.low[index]) * random.random()
            )
        else:
            state[index] = state[index - at + first + size * (count - 1)]
    return at, change


@compiled
def _random_walk(problem: SourceProblem, state: np.ndarray, random: np.random.Generator) -> int:
    """A step of any size in a source, a wall or another entry. Gives an entry that changed."""
    sources, walls = int(state[SOURCE_COUNT]), int(state[WALL_COUNT])
    which, size = int((sources + 3 * walls + 1) * random.random()), 300 ** -random.random()
    if which < sources:
        at = SOURCES + SOURCE * which
        before = _place_prior(problem, state, at)[1]
        for axis in range(3):
            state[at + axis] += 0.2 * size * random.standard_normal()
        shift = _place_prior(problem, state, at)[1] - before
        state[at + STRENGTH] += shift + size * random.standard_normal()
        return at
    if which < sources + 3 * walls:
        at = WALLS + WALL * ((which - sources) // 3) + int(WALL * random.random())
    else:
        at = int((3 + len(state) - SHIELDS) * random.random())
        at += BACKGROUND if at < 3 else SHIELDS - 3
    if problem.low[at] == problem.high[at]:
        return -1
    state[at] += 0.5 * size * (problem.high[at] - problem.low[at]) * random.standard_normal()
    return at


@compiled
def _log_evidence(
    problem: SourceProblem, state: np.ndarray, doses: np.ndarray, work: np.ndarray
) -> float:
    """The log of the posterior's mass around a state, by Laplace's rule for the smooth entries."""
    likelihood, variance = _log_likelihood(problem, state, doses, work)
    free, sources, walls = _smooth_entries(problem, state), state[SOURCE_COUNT], state[WALL_COUNT]
    factor = _curvature(problem, state, doses, free, 1 / variance)[0]
    total = likelihood + _log_prior(problem, state) + _ODDS * (sources + walls) - _WALL_COST * walls
    for row in range(len(free)):
        at = free[row]
        total += 0.5 * math.log(2 * math.pi * math.e) - math.log(factor[row, row])
        if not SOURCES <= at < WALLS or (at - SOURCES) % SOURCE == STRENGTH:
            total -= math.log(problem.high[at] - problem.low[at])
    return total + math.lgamma(sources + 1) + math.lgamma(walls + 1)


@compiled
def run(
    problem: SourceProblem,
    start: np.ndarray,
    powers: np.ndarray,
    steps: int,
    greedy: bool,
    random: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Take ``steps`` with the likelihood to each power in ``powers``.

    Gives each stage's last state and log evidence. A ``greedy`` chain also takes plain Gauss-Newton
    steps, so it finds a mode sooner but does not sample it.
    """
    count, state, proposal = len(problem.values), start.copy(), start.copy()
    doses, other = np.zeros((MOST_SOURCES, count)), np.zeros((MOST_SOURCES, count))
    work = np.empty((4, count))
    states, evidence = np.empty((len(powers), len(state))), np.empty(len(powers))
    _update_doses(problem, state, DECAY, doses, work)
    (likelihood, variance), prior = (
        _log_likelihood(problem, state, doses, work),
        _log_prior(problem, state),
    )
    free, step, width = np.empty(0, np.int64), np.empty(0), 0.0
    for turn in range(len(powers) * steps):
        power, kind, change, odds = powers[turn // steps], random.random(), 0.0, 0.0
        for at in range(len(state)):
            proposal[at] = state[at]
        newton, plain = kind < 0.06, greedy and kind < 0.03
        if newton:
            free, width, at = (
                _smooth_entries(problem, state),
                min(1.0, 1.5 * 15 ** -random.random()),
                DECAY,
            )
            factor, gradient = _curvature(problem, state, doses, free, power / variance)
            step = _newton_step(factor, gradient, width, 0.0 if plain else 1.0, random)
            odds = -_step_density(factor, gradient, step, 1.0, width)
            for row in range(len(free)):
                proposal[free[row]] += step[row]
        elif kind < 0.45:
            at, change = _birth_or_death(problem, proposal, random)
        else:
            at = _random_walk(problem, proposal, random)
        new_prior = _log_prior(problem, proposal) if at >= 0 else -math.inf
        if new_prior > -math.inf:
            _copy(doses, other, state)
            _update_doses(problem, proposal, at, other, work)
            new_likelihood, new_variance = _log_likelihood(problem, proposal, other, work)
            gain = power * (new_likelihood - likelihood + _ODDS * change) + (
                0 if change else new_prior - prior
            )
            if newton and not plain and gain > -40:
                factor, gradient = _curvature(problem, proposal, other, free, power / new_variance)
                gain += odds + _step_density(factor, gradient, step, -1.0, width)
            if gain > (0.0 if plain else math.log(1 - random.random())):
                state, proposal, doses, other = proposal, state, other, doses
                likelihood, variance, prior = new_likelihood, new_variance, new_prior
        if (turn + 1) % steps == 0:
            for at in range(len(state)):
                states[turn // steps, at] = state[at]
            evidence[turn // steps] = _log_evidence(problem, state, doses, work)
    return states, evidence
