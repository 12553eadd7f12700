"""Model selection for co-kriging: which variables to couple, under what structures, if any.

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
from gpdask.kernels.base import Leaf, terms_of
from gpdask.kernels.coregional import Structure, coupled, in_space, marginal
from gpdask.kernels.covariance import Covariance
from gpdask.kernels.geometry import Sphere
from gpdask.kernels.stationary import Stationary
from gpdask.notices import Notes
from gpdask.posterior.selected import SelectedModel, problem_to_solve
from gpdask.runtime.scheduler import progress_bar
from gpdask.selection.automatic import never_negative, transforms_to_try
from gpdask.selection.batch import TrainingBatch
from gpdask.selection.calibration import optimism, overall_factor
from gpdask.selection.coregionalisation import CoregionalisationFit, CoregionalisationLikelihood
from gpdask.selection.kriging import Request
from gpdask.selection.scorer import HeldOut, Losses, Scorer
from gpdask.selection.standardised import Standardised, standardise
from gpdask.selection.training import TrainingSet
from gpdask.transforms.monotone import Transform
from gpdask.transforms.scaling import VarianceScaling
from gpdask.transforms.transformed import TransformedData

#: One variable under a transform, with its model.
Variable = tuple[TransformedData, SelectedModel]

#: The most structures, the nugget included.
_MOST = 4
#: How rarely chance may give a variable the covariances that get it coupled.
_CHANCE = 0.002
#: For all variables together: the terms of the likelihood, and the rows that are held out.
_TERMS, _HELD = 2000, 2000


class Coupling(NamedTuple):
    """The variables that are coupled, with their models and the structures among them."""

    members: list[int]
    variables: list[Variable]
    structures: list[Structure]


class _ValidatedCoupling(NamedTuple):
    name: str
    variables: Sequence[Variable]
    data: Standardised
    likelihood: CoregionalisationLikelihood
    fit: CoregionalisationFit
    held: HeldOut
    losses: Losses


def _training_set(
    data: Observations, variables: Sequence[Variable]
) -> tuple[TrainingSet, np.ndarray]:
    """The training set, and its rows in the search space of the variable with the most sites."""
    sphere = Sphere.around(data.points) if data.labels.frame.geographic else None
    _, densest = max(variables, key=lambda variable: len(variable[0].problem.points))
    space = Covariance(densest.kernel, "cpu", sphere).search_space(data.points)
    training = TrainingSet.of_variables(data, [variable[0] for variable in variables], space)
    return training, space(training.points)


def _standardised(training: TrainingSet, variables: Sequence[Variable]) -> Standardised:
    """Standardise with what each variable's own fit found: its noise and its imputed scores.

    Both are then known, so a site's mean score can stand for the reading that is held out.
    """
    scores = [problem_to_solve(*variable)[0].values + variable[0].level for variable in variables]
    data = standardise(training, [transformed.transform for transformed, _ in variables], scores)
    noise = np.array([model.noise for _, model in variables])[training.owners] / data.scale**2
    signal = data.signal._replace(noise=data.signal.noise + noise * data.signal.shares)
    return data._replace(signal=signal, reading_noise=signal.noise, model=None)


def _scales(training: TrainingSet, data: Standardised) -> np.ndarray:
    return np.asarray(data.scale[[span.start for span in training.spans]])


def _in_units(
    training: TrainingSet, data: Standardised, fit: CoregionalisationFit
) -> list[Structure]:
    scales = _scales(training, data)
    return [(kernel, matrix * scales * scales[:, None]) for kernel, matrix in fit.structures]


def _separate_structures(variables: Sequence[Variable], scales: np.ndarray) -> list[Structure]:
    """The terms of the variables' own kernels, at a variance of 1, with diagonal matrices."""
    structures = []
    for (_, model), scale, only in zip(variables, scales, np.eye(len(scales))):
        for term in terms_of(model.kernel):
            variance = math.prod(leaf.variance for leaf in term.leaves())
            unit = term.map(lambda leaf: dataclasses.replace(leaf, variance=1.0))
            structures.append((unit, np.diag(only * variance / scale**2)))
    return structures


def _merged(
    batch: TrainingBatch, structures: Sequence[Structure], dimensions: int
) -> tuple[list[Kernel], np.ndarray]:
    """The terms that differ most, and the (terms, variables) variances that fall to each."""
    kernels, curves, shares = list[Kernel](), list[np.ndarray](), list[np.ndarray]()
    for kernel, matrix in structures:
        curve = np.log(1.01 - batch.values(in_space(kernel, dimensions))[::7])
        gaps = [abs(curve - other).max() for other in curves]
        if min(gaps, default=1) > 0.5 and len(kernels) < _MOST:
            kernels.append(kernel)
            curves.append(curve)
            shares.append(matrix.diagonal())
        else:
            shares[int(np.argmin(gaps))] = shares[int(np.argmin(gaps))] + matrix.diagonal()
    return kernels, np.array(shares)


def _shortened(leaf: Leaf) -> Leaf:
    if not isinstance(leaf, Stationary):
        return leaf
    return dataclasses.replace(leaf, length=tuple(np.ravel(leaf.length) / 4))


def _candidates(
    training: TrainingSet,
    batch: TrainingBatch,
    variables: Sequence[Variable],
    data: Standardised,
    nugget: bool,
) -> list[tuple[str, list[Kernel], np.ndarray]]:
    """Names, kernels and starting variances, from the fewest structures to the most."""
    first, dimensions = training.by_size[0], training.points.shape[1]
    structures = _separate_structures(variables, _scales(training, data))
    structures.sort(key=lambda structure: (not structure[1][first, first], -structure[1].max()))
    structures = [(Nugget(1.0), 0 * structures[0][1])] * nugget + structures
    kernels, shares = _merged(batch, structures, dimensions)
    transformed, model = variables[first]
    count = len(_merged(batch, structures[: nugget + len(terms_of(model.kernel))], dimensions)[0])
    alike = shares[:count, [first]] * np.ones(shares.shape[1])
    listed = [(f"the structures of {transformed.data.labels.name}", kernels[:count], alike + 0.03)]
    if len(kernels) > count:
        listed.append(("the structures of every variable", kernels, shares + 0.03))
    elif count == nugget + 1:
        wider = [*kernels, kernels[-1].map(_shortened)]
        listed.append(("a shorter structure too", wider, np.vstack([alike, alike[-1:] / 5]) + 0.03))
    return listed


def _common_transforms(
    requests: Sequence[Request], variables: Sequence[Variable]
) -> dict[str, list[Variable]]:
    """Other transforms, each one for all variables. Correlations are best on a like scale."""
    if any(request.keep_transform or request.fit_noise for request in requests):
        return {}
    if any(model.transform.censored for _, model in variables):
        return {}
    options, common = [], {}
    for transformed, _ in variables:
        plain = transformed._replace(transform=Transform())
        usable = (t for t in transforms_to_try(plain, np.zeros(1, int), False) if not t.censored)
        floored = {None: never_negative(plain, 0, Notes(silent=True))}
        options.append({transform.name: transform for transform in usable} | floored)
    names = [model.transform.name for _, model in variables]
    for name in dict.fromkeys([*names, "log"]):
        if set(names) != {name} and all(name in option for option in options):
            common[f"the transform {name or 'none'} for all"] = [
                (transformed.under(option[name]), model._replace(transform=option[name]))
                if model.transform.name != name
                else (transformed, model)
                for option, (transformed, model) in zip(options, variables)
            ]
    return common


def _validate(
    scorer: Scorer, data: Standardised, structures: Sequence[Structure]
) -> tuple[HeldOut, Losses] | None:
    """The held-out predictions, and their losses when each variable's variance fits its errors."""
    kernel = coupled(structures, scorer.training.points.shape[1])
    if (held := scorer.predict(data, kernel, None)) is None:
        return None
    each = (held.squares[scorer.owners == at] for at in range(len(data.transforms)))
    factors = np.array([overall_factor(np.r_[squares, 1]) for squares in each])
    return held, scorer.losses(data, held, factors[scorer.owners])


def _compare(
    scorer: Scorer,
    batch: TrainingBatch,
    requests: Sequence[Request],
    variables: Sequence[Variable],
    data: Standardised,
) -> tuple[_ValidatedCoupling | None, list[str]]:
    """Compare the transforms and then the structures. Return the winner, and whom it beat."""
    training, tried = scorer.training, list[_ValidatedCoupling]()
    nugget = not all(request.fit_noise for request in requests)
    (simplest, kernels, variances), *richer = _candidates(training, batch, variables, data, nugget)

    def try_candidate(
        name: str,
        variables: Sequence[Variable],
        data: Standardised,
        kernels: list[Kernel],
        start: Kernel | np.ndarray,
    ) -> None:
        dimensions = training.points.shape[1]
        likelihood = CoregionalisationLikelihood(batch, data.signal, kernels, dimensions, True)
        fit = likelihood.fit(start if isinstance(start, Kernel) else likelihood.independent(start))
        if validated := _validate(scorer, data, fit.structures):
            tried.append(_ValidatedCoupling(name, variables, data, likelihood, fit, *validated))
        bar.update()

    with progress_bar("couple", None, "candidate") as bar:
        try_candidate("each variable's own transform", variables, data, kernels, variances)
        for name, others in _common_transforms(requests, variables).items():
            start = tried[0].fit.kernel if tried else variances
            try_candidate(name, others, _standardised(training, others), kernels, start)
        if not tried:
            return None, []
        best = max(tried, key=lambda rival: scorer.gain(rival.losses, tried[0].losses)[0])
        simple = len(tried)
        for name, kernels, variances in richer:
            try_candidate(name, best.variables, best.data, kernels, variances)
    beaten = [rival.name for rival in tried[:simple] if rival is not best]
    best = best._replace(name=simplest)
    for rival in tried[simple:]:
        gain, standard_error = scorer.gain(rival.losses, best.losses)
        penalty = (rival.fit.size - best.fit.size) * rival.fit.dispersion
        needed = 0 if rival.fit.value > best.fit.value + penalty else max(2 * standard_error, 0.01)
        best, loser = (rival, best) if gain > needed else (best, rival)
        beaten.append(loser.name)
    return best, beaten


def _unrelated(best: _ValidatedCoupling) -> int | None:
    """The variable with the weakest covariances, if a likelihood-ratio test puts them to chance."""
    fit, count = best.fit, len(best.variables)
    critical = chdtri(len(fit.structures) * (count - 1), _CHANCE) / 2
    drops = [
        fit.value - best.likelihood.fit(fit.kernel, [at], fit.value - critical).value
        for at in range(count if count > 2 else 1)
    ]
    return int(np.argmin(drops)) if min(drops) < critical else None


def _calibrated(
    scorer: Scorer, best: _ValidatedCoupling, members: list[int], alone: Sequence[Variable]
) -> Coupling:
    """Give each variable its part of the structures, and a variance that fits its errors."""
    training, variables = scorer.training, []
    structures = _in_units(training, best.data, best.fit)
    structures.sort(key=lambda structure: isinstance(structure[0], Nugget))
    for at, (transformed, model) in enumerate(best.variables):
        assert model.selection is not None
        # Where a field is rough does not depend on the other variables, but on the transform.
        local = model.scaling.by_place if model is alone[at][1] else None
        rows, factor = scorer.rows[scorer.owners == at], 1.0
        if len(rows) and not model.transform.censored:
            folds = model.selection.folds[
                training.blocks[at].sites[rows - training.spans[at].start]
            ]
            known = VarianceScaling(np.ones(1), local)
            squares = best.held.squares[scorer.owners == at]
            squares = squares / known(training.points[rows], transformed.trend.sphere, folds)[:, 0]
            factor = overall_factor(squares) * optimism(best.fit.size / len(alone), len(rows) / 2)
        scaling, kernel = VarianceScaling(np.full(1, factor), local), marginal(structures, at)
        variables.append((transformed, model._replace(kernel=kernel, scaling=scaling)))
    return Coupling(members, variables, structures)


def select_coregionalisation(
    data: Observations, requests: Sequence[Request], variables: Sequence[Variable], notes: Notes
) -> Coupling:
    """Find the coupling that cross-validation bears out, which may be none."""
    members = [at for at, (_, model) in enumerate(variables) if model.selection is not None]
    while len(members) > 1:
        alone = [variables[at] for at in members]
        names = [str(transformed.data.labels.name) for transformed, _ in alone]
        training, places = _training_set(data, alone)
        scorer, batch = (
            Scorer(training, places, _HELD),
            training.likelihood_batch(places, _TERMS)[0],
        )
        standardised = _standardised(training, alone)
        best, beaten = _compare(
            scorer, batch, [requests[at] for at in members], alone, standardised
        )
        if best is not None and (unrelated := _unrelated(best)) is not None:
            notes.tell(
                f"{names[unrelated]} shows no clear covariance with the rest, so it is kriged alone"
            )
            del members[unrelated]
            continue
        separate = _separate_structures(alone, _scales(training, standardised))
        baseline = _validate(scorer, standardised, separate)
        if best is None or (baseline and sum(scorer.gain(best.losses, baseline[1])) < 0):
            notes.tell("no coregionalisation beat kriging each variable alone, so they are apart")
            break
        notes.tell(
            f"coupled {', '.join(names)} by holding out {training.layout.held_out}; "
            f"that beat {'; '.join(beaten) or 'none'}"
        )
        for at in np.unique(scorer.owners) if baseline else ():
            both = best.losses, baseline[1]  # type: ignore[index]
            together, apart = (scorer.of_variable(losses, at).means[0] for losses in both)
            notes.tell(
                f"{names[at]}: the held-out RMSE is {together:.4g}, against {apart:.4g} alone"
            )
        return _calibrated(scorer, best, members, alone)
    return Coupling([], [], [])


def fit_matrices(
    data: Observations, variables: Sequence[Variable], kernels: Sequence[Kernel], notes: Notes
) -> Coupling:
    """Fit the coregionalisation matrices of kernels that the user gave."""
    for transformed, _ in variables:
        if (count := len(transformed.problem.points)) < transformed.problem.design.shape[1] + 4:
            raise ValueError(
                f"too few points: {transformed.data.labels.name!r} has {count}, "
                "which cannot tell its covariances; give each structure its matrix"
            )
    training, places = _training_set(data, variables)
    batch, standardised = (
        training.likelihood_batch(places, _TERMS)[0],
        _standardised(training, variables),
    )
    dimensions = training.points.shape[1]
    likelihood = CoregionalisationLikelihood(batch, standardised.signal, kernels, dimensions, False)
    even = np.full((len(kernels), len(variables)), 1 / len(kernels))
    structures = _in_units(training, standardised, likelihood.fit(likelihood.independent(even)))
    notes.tell(f"fitted the matrices by likelihood (Vecchia, {len(batch):,} terms)")
    fitted = [
        (transformed, model._replace(kernel=marginal(structures, at)))
        for at, (transformed, model) in enumerate(variables)
    ]
    return Coupling(list(range(len(fitted))), fitted, structures)
