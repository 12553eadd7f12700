"""The choice of a coregionalisation: which variables to couple, under what, and whether at all.

Each variable is first fitted alone. Its terms and its transform are then candidates for all.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from gpdask.inputs.observations import Observations
from gpdask.kernels import Kernel, Nugget
from gpdask.kernels.base import terms_of
from gpdask.kernels.coregional import Structure, marginal
from gpdask.notices import Notes
from gpdask.runtime.scheduler import progress_bar
from gpdask.selection.automatic import never_negative, transforms_to_try
from gpdask.selection.calibration import overall_factor
from gpdask.selection.co_likelihood import CoSystems, Fit, Likelihood, stretched
from gpdask.selection.co_training import Alone, Judge, Study, Trial, Verdict
from gpdask.selection.kriging import Request
from gpdask.transforms.monotone import Transform
from gpdask.transforms.scaling import VarianceScaling

#: The most structures, the nugget included.
_MOST = 4
#: How rarely chance may give a variable the covariances that get it coupled.
_CHANCE = 0.002


class Coupling(NamedTuple):
    """The variables that are coupled, with their models and the structures among them."""

    members: list[int]
    variables: list[Alone]
    structures: list[Structure]


class _Entrant(NamedTuple):
    name: str
    trial: Trial
    likelihood: Likelihood
    fit: Fit
    verdict: Verdict


def _unit(term: Kernel) -> tuple[Kernel, float]:
    """The term at a variance of 1, and the variance that it had."""
    unit = term.map(lambda leaf: dataclasses.replace(leaf, variance=1.0))
    return unit, math.prod(leaf.variance for leaf in term.leaves())


def _own_structures(trial: Trial) -> list[Structure]:
    """The variables as they are alone."""
    count = len(trial.scales)
    return [
        (unit, np.diag(np.eye(count)[at] * variance / trial.scales[at] ** 2))
        for at, (_, choice) in enumerate(trial.variables)
        for unit, variance in map(_unit, terms_of(choice.kernel))
    ]


def _merged(systems: CoSystems, structures: Sequence[Structure]) -> tuple[list[Kernel], np.ndarray]:
    """The terms that differ most, and the (terms, variables) variances that fall to each."""
    kernels, curves, shares = list[Kernel](), list[np.ndarray](), list[np.ndarray]()
    for kernel, matrix in structures:
        curve = np.log(1.01 - systems.correlations(kernel)[::7])
        gaps = [abs(curve - own).max() for own in curves]
        if min(gaps, default=1) > 0.5 and len(kernels) < _MOST:
            kernels.append(kernel)
            curves.append(curve)
            shares.append(matrix.diagonal())
        else:
            shares[int(np.argmin(gaps))] = shares[int(np.argmin(gaps))] + matrix.diagonal()
    return kernels, np.array(shares)


def _candidates(
    systems: CoSystems, trial: Trial, first: int, white: bool
) -> list[tuple[str, list[Kernel], np.ndarray]]:
    """Names, kernels and starting variances, from the fewest structures to the most."""
    own = sorted(_own_structures(trial), key=lambda s: (not s[1][first, first], -s[1].max()))
    own = [(Nugget(1.0), 0 * own[0][1])] * white + own
    kernels, shares = _merged(systems, own)
    count = len(_merged(systems, own[: white + len(terms_of(trial.variables[first][1].kernel))])[0])
    alike = shares[:count, [first]] * np.ones(shares.shape[1])
    name = trial.variables[first][0].data.labels.name
    found = [(f"the structures of {name}", kernels[:count], alike + 0.03)]
    if len(kernels) > count:
        found.append(("the structures of every variable", kernels, shares + 0.03))
    elif count == white + 1:
        wider = [*kernels, stretched(kernels[-1], 0.25)]
        found.append(("a shorter structure too", wider, np.vstack([alike, alike[-1:] / 5]) + 0.03))
    return found


def _transforms(requests: Sequence[Request], variables: Sequence[Alone]) -> dict[str, list[Alone]]:
    """Other transforms, each one for all variables. Correlations are best on a like scale."""
    found: dict[str, list[Alone]] = {}
    if any(own.keep_transform or own.fit_noise for own in requests):
        return found
    if any(choice.transform.censored for _, choice in variables):
        return found
    options = []
    for transformed, _ in variables:
        plain = transformed._replace(transform=Transform())
        usable = (t for t in transforms_to_try(plain, np.zeros(1, int), False) if not t.censored)
        floored = {None: never_negative(plain, 0, Notes(silent=True))}
        options.append({transform.name: transform for transform in usable} | floored)
    names = [choice.transform.name for _, choice in variables]
    for name in dict.fromkeys([*names, "log"]):
        if set(names) != {name} and all(name in own for own in options):
            found[f"the transform {name or 'none'} for all"] = [
                (transformed.under(option[name]), choice._replace(transform=option[name]))
                if choice.transform.name != name
                else (transformed, choice)
                for option, (transformed, choice) in zip(options, variables)
            ]
    return found


def _useless(best: _Entrant) -> int | None:
    """The variable with the weakest covariances, if chance could have given them."""
    fit, count = best.fit, len(best.trial.scales)
    price = chdtri(len(fit.structures) * (count - 1), _CHANCE) / 2
    losses = [
        fit.value - best.likelihood.climb(fit.parameters, [at], fit.value - price).value
        for at in range(count if count > 2 else 1)
    ]
    return int(np.argmin(losses)) if min(losses) < price else None


def _in_units(trial: Trial, fit: Fit) -> list[Structure]:
    return [(k, B * trial.scales * trial.scales[:, None]) for k, B in fit.structures]


def _calibrated(
    judge: Judge, best: _Entrant, members: list[int], before: Sequence[Alone]
) -> Coupling:
    """Each variable with its part of the structures, and a variance that fits its errors."""
    structures, found = _in_units(best.trial, best.fit), []
    structures.sort(key=lambda own: isinstance(own[0], Nugget))
    free = np.count_nonzero(best.fit.parameters) / len(before)
    for at, (transformed, choice) in enumerate(best.trial.variables):
        squares, selection = best.verdict.squares[at], choice.selection
        assert selection is not None
        # Where a field is rough does not depend on the other variables, but on the transform.
        roughness = choice.scaling.roughness if choice is before[at][1] else None
        rows = np.tile(judge.study.orders[at][judge.held[at] - judge.study.rows[at][0]], 2)
        held = transformed.problem.points[rows], transformed.trend.sphere, selection.folds[rows]
        squares = squares / VarianceScaling(np.ones(1), roughness)(*held)[:, 0]
        factor = 1.0
        if len(rows) and not choice.transform.censored:
            fitted = min(2 * free / len(rows), 1 / 3)  # Akaike's final prediction error
            factor = overall_factor(squares) * (1 + fitted) / (1 - fitted)
        scaling = VarianceScaling(np.full(1, factor), roughness)
        found.append(
            (transformed, choice._replace(kernel=marginal(structures, at), scaling=scaling))
        )
    return Coupling(members, found, structures)


def _search(
    judge: Judge, requests: Sequence[Request], trial: Trial
) -> tuple[_Entrant | None, list[str]]:
    """The winner, and the names of those that it beat."""
    study, entrants = judge.study, []
    systems = study.fitting()
    white = not all(own.fit_noise for own in requests)
    first, *others = _candidates(systems, trial, study.by_size[0], white)

    def enter(name: str, trial: Trial, kernels: list[Kernel], start: np.ndarray) -> None:
        likelihood = Likelihood(systems, trial.scores, kernels, True)
        fit = likelihood.climb(likelihood.start(start) if start.ndim == 2 else start)
        if verdict := judge(trial, fit.structures):
            entrants.append(_Entrant(name, trial, likelihood, fit, verdict))
        bar.update()

    with progress_bar("couple", None, "candidate") as bar:
        enter("each variable's own transform", trial, *first[1:])
        for name, own in _transforms(requests, trial.variables).items():
            start = entrants[0].fit.parameters if entrants else first[2]
            enter(name, study.trial(own), first[1], start)
        if not entrants:
            return None, []
        best = max(entrants, key=lambda own: judge.gain(own.verdict, entrants[0].verdict)[0])
        simple = len(entrants)
        for name, kernels, shares in others:
            enter(name, best.trial, kernels, shares)
    beaten = [own.name for own in entrants[:simple] if own is not best]
    best = best._replace(name=first[0])
    for rival in entrants[simple:]:
        gain, doubt = judge.gain(rival.verdict, best.verdict)
        extra = np.count_nonzero(rival.fit.parameters) - np.count_nonzero(best.fit.parameters)
        likelier = rival.fit.value > best.fit.value + extra * rival.fit.dispersion
        best, loser = (
            (rival, best) if gain > (0 if likelier else max(2 * doubt, 0.01)) else (best, rival)
        )
        beaten.append(loser.name)
    return best, beaten


def select_coregionalisation(
    data: Observations, requests: Sequence[Request], variables: Sequence[Alone], notes: Notes
) -> Coupling:
    """The coupling that validation bears out, which may be none."""
    members = [at for at, (_, choice) in enumerate(variables) if choice.selection is not None]
    while len(members) > 1:
        own = [variables[at] for at in members]
        names = [str(transformed.data.labels.name) for transformed, _ in own]
        judge = Judge(Study(data, own))
        trial = judge.study.trial(own)
        best, beaten = _search(judge, [requests[at] for at in members], trial)
        if best is not None and (useless := _useless(best)) is not None:
            notes.tell(
                f"{names[useless]} shows no clear covariance with the rest, so it is kriged alone"
            )
            del members[useless]
            continue
        alone = judge(trial, _own_structures(trial))
        if best is None or (alone and sum(judge.gain(best.verdict, alone)) < 0):
            notes.tell("no coregionalisation beat kriging each variable alone, so they are apart")
            break
        held_out = judge.study.layout.held_out
        notes.tell(
            f"coupled {', '.join(names)} by holding out {held_out}; "
            f"that beat {'; '.join(beaten) or 'none'}"
        )
        for name, ours, theirs in zip(names, best.verdict.losses, alone.losses if alone else ()):
            if len(ours.crps):
                notes.tell(
                    f"{name}: the held-out RMSE is {ours.means[0]:.4g}, "
                    f"against {theirs.means[0]:.4g} alone"
                )
        return _calibrated(judge, best, members, own)
    return Coupling([], [], [])


def fit_matrices(
    data: Observations, variables: Sequence[Alone], kernels: Sequence[Kernel], notes: Notes
) -> Coupling:
    """The matrices for given kernels."""
    for transformed, _ in variables:
        if len(transformed.problem.points) < transformed.problem.design.shape[1] + 4:
            raise ValueError(
                f"too few points: {transformed.data.labels.name!r} has "
                f"{len(transformed.problem.points)}, "
                "which cannot tell its covariances; give each structure its matrix"
            )
    study = Study(data, variables)
    trial = study.trial(variables)
    likelihood = Likelihood(study.fitting(), trial.scores, kernels, False)
    fit = likelihood.climb(likelihood.start(np.ones((len(kernels), len(variables))) / len(kernels)))
    notes.tell(f"fitted the matrices by likelihood (Vecchia, {len(likelihood.systems):,} terms)")
    structures = _in_units(trial, fit)
    own = [(s, c._replace(kernel=marginal(structures, at))) for at, (s, c) in enumerate(variables)]
    return Coupling(list(range(len(own))), own, structures)
