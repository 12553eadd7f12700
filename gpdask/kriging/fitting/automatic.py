"""The fit with no kernel given: from the observations to a calibrated model, and its account."""

import dataclasses
import math

import numpy as np

from gpdask.kernels.forms import Form, Part
from gpdask.kriging.choice import Account, Choice, Survey
from gpdask.kriging.fitting.calibration import gain_and_doubt
from gpdask.kriging.fitting.candidates import ROUGH, first_form
from gpdask.kriging.fitting.fields import field_variances, fields_to_study, varying
from gpdask.kriging.fitting.layout import Layout
from gpdask.kriging.fitting.selection import Entrant, Search
from gpdask.kriging.fitting.study import Study
from gpdask.kriging.fitting.terms import LEAST_WHITE, free_names
from gpdask.kriging.fitting.warps import WARPS, Histogram, tabulate
from gpdask.kriging.spread import Spread
from gpdask.kriging.transforms import Floored, Transform
from gpdask.notices import Notes

NO_STRUCTURE = (
    "found no spatial structure: the data fit white noise about as well as any kernel, so the map "
    "will be nearly flat; check the coordinates, look for outliers, or give a kernel"
)


def transforms_to_try(survey: Survey, fields: np.ndarray, keep: bool) -> list[Transform]:
    """A noise, a mean, a trend or a covariate that the user gave describes the plain values."""
    values = survey.data.values
    plain = survey.trend.terms == ((),) and not survey.data.noise.any()
    if keep or not plain or not varying(values[:, fields]).all():
        return [survey.transform]
    # The shape may come from a few fields, but a transform has to be defined on all.
    lowest = float(np.nanmin(values[:, varying(values)]))
    histogram = Histogram.of(values[:, fields])._replace(lowest=lowest)
    return [survey.transform, *(tabulate(own, values) for own in WARPS if own.applies(histogram))]


def _finish(search: Search, best: Entrant) -> tuple[Search, Entrant]:
    """Fit the winner on more terms, with neighbours of its own."""
    form, study = best.fit.form, search.study
    main = form.parts[0].factors[0]
    if len(study) <= 1.5 * search.budget:
        return search, best
    mapping = form.mapping(main, study.layout.axes) if main.skew or main.dip else search.mapping
    wider = Search(study, 3 * search.budget, mapping)
    found = wider.validate(best.trial, wider.fit(best.trial, [form], steps=3))
    return (search, best) if found is None else (wider, found)


def _pruned(search: Search, best: Entrant) -> Form:
    """Without the parts that the data do not ask for. A smooth kernel needs its nugget."""
    form, layout = best.fit.form, search.layout
    rough = form.parts[0].factors[0].family == ROUGH and not layout.site_radius
    for part in form.parts[1:]:
        slight = math.exp(form.values[part.variance]) < 1e-3 * form.sill
        if slight and (rough or part.variance != "nugget"):
            rest = Form(tuple(own for own in form.parts if own is not part), form.values)
            if search.fit(best.trial, [rest], steps=0).value > best.fit.value - 0.5:
                form = rest
    white = "nugget" if "nugget" in form.names else "noise"
    if white not in form.values:
        return form
    return form.at({white: math.log(math.exp(form.values[white]) + LEAST_WHITE * form.sill)})


def _is_structured(search: Search, best: Entrant) -> bool:
    """Whether the winner beats white noise by the Bayesian information criterion."""
    values = {"nugget": 0.0, **{n: v for n, v in best.fit.form.values.items() if n == "noise"}}
    white = search.fit(best.trial, [Form((Part("nugget"),), values)])
    extra = min(len(free_names(best.fit.form)) - 1, 3)
    return best.fit.value > white.value + extra * math.log(len(search.terms)) / 2


def _calibrate(search: Search, best: Entrant) -> tuple[float, Spread, np.ndarray]:
    """The factor on the form, how the variance differs from that, and both at the held rows."""
    study, judge, (trial, fit, held) = search.study, search.judge, best
    variances, scales = field_variances(study, trial, fit.form), trial.scale[judge.rows] ** 2
    factors = np.broadcast_to(variances, study.values.shape[1:])[study.field[judge.rows]] / scales
    factors, overall, roughness = np.maximum(factors, 1e-30), 1.0, None
    known = np.mean(study.problem.noise[study.sites[judge.rows]] / scales / held.variance)
    # Errors at ties are not observed, and those of a known noise say nothing of the field.
    if trial.intervals is None and known < 0.5:
        folds = study.fifths[study.sites], judge.calibrate.width
        nested = judge.folded.terms.without_each(fit.form, trial.signal, *folds)
        own, roughness = judge.calibrate(
            held.variance * factors, held.errors, nested / factors**0.5
        )
        squares = held.errors**2 / (held.variance * factors * own)
        overall = float(own.mean())
        # Too narrow an interval is the worse fault, so narrowing needs firm evidence.
        doubt = gain_and_doubt(np.minimum(squares, 9), judge.groups)[1]
        caution = min(math.exp(doubt), max(1 / overall, 1))
        # The parameters were fitted to these same readings: Akaike's final prediction error.
        fitted = min(len(free_names(fit.form)) / len(judge.rows), 1 / 3)
        caution *= (1 + fitted) / (1 - fitted)
        if roughness is not None:
            roughness = dataclasses.replace(roughness, gain=roughness.gain / overall)
        factors, overall = factors * own * caution, overall * caution
    shares = variances / variances.mean() if np.ptp(variances) else np.ones(1)
    return overall * variances.mean(), Spread(shares, roughness), factors


def _tell(choice: Choice, survey: Survey, doubt: float, notes: Notes) -> None:
    """``doubt`` is the standard error of the difference from inverse distance."""
    account, spread, repeats = choice.account, choice.spread, survey.repeats
    assert account is not None
    if repeats:
        notes.tell(
            f"kept {len(repeats.sites) - len(repeats.counts)} repeated reading(s) apart, and took "
            'their scatter for noise; duplicates="mean" averages them instead'
        )
    if choice.transform.chosen and choice.transform.name:
        notes.tell(
            f"chose the {choice.transform.name} transform, scaled to the values' variance; results "
            'are in the values\' units, and transform="none" turns it off'
        )
    lost = [
        name for name, *_, verdict in account.candidates if verdict not in ("kept", "the start")
    ]
    notes.tell(
        f"chose {choice.kernel} by holding out {account.held_out}; "
        f"it beat {'; '.join(lost) or 'none'}"
    )
    if np.ptp(spread.fields):
        low, high = np.sqrt([spread.fields.min(), spread.fields.max()])
        notes.tell(f"each field has its own spread, {low:.2g} to {high:.2g} times the kernel's")
    if spread.roughness is not None:
        notes.tell("the spread differs from place to place, as the held-out errors do")
    scores = f"RMSE is {account.rmse:.4g}, against {account.inverse_distance:.4g}"
    if account.rmse < account.inverse_distance:
        notes.tell(f"the held-out {scores} for inverse distance")
    else:
        clearly = account.rmse > 1.05 * account.inverse_distance + 2 * doubt
        (notes.warn if clearly else notes.tell)(
            f"nothing beat inverse distance: the held-out {scores} for that"
        )


def never_negative(survey: Survey, lowest: float, notes: Notes) -> Transform:
    """The plain transform for values that come close to zero and never pass it."""
    values = survey.data.values
    if not 0 <= np.nanmin(values) < np.nanstd(values):
        return survey.transform
    if survey.trend.terms == ((),):
        notes.tell('no value is negative, so the map stops at zero; transform="none" lifts that')
        return Floored()
    (notes.warn if lowest < 0 else notes.tell)(
        'no value is negative, but with this trend the map can be; transform="log" or '
        '"normal_score" prevents that'
    )
    return survey.transform


def choose(survey: Survey, keep: bool, fit_noise: bool, notes: Notes) -> Choice:
    """The kernel, and the transform unless the survey's is to be kept."""
    data, repeats, problem = survey.data, survey.repeats, survey.problem
    layout = Layout.of(problem.points, data.labels, problem.covariance.sphere)
    fields = fields_to_study(problem.values)
    study = Study(problem, data.values, repeats, layout, fields, survey.trend.mean)
    search = Search(study, int(min(700 + len(study) / 8, 2500)))
    best = search.run(
        transforms_to_try(survey, fields, keep),
        {own.name: own.margin for own in WARPS},
        first_form(layout, not fit_noise, fit_noise or bool(repeats)),
    )
    results, structured = list(search.results.values()), _is_structured(search, best)
    search, best = _finish(search, best)
    size, spread, factors = _calibrate(search, best)
    judge, (trial, _, held), form = search.judge, best, _pruned(search, best)

    losses = judge.in_values(trial, held, factors)
    rival = np.square(judge.folded.observed - judge.folded.inverse_distance)
    rmse = losses.means[0]
    doubt = gain_and_doubt(losses.squares - rival, judge.groups)[1] / max(2 * rmse, 1e-300)
    held_out = f"{layout.held_out} in {study.folds.max() + 1} folds"
    account = Account(
        held_out,
        layout.grouped,
        study.fifths,
        [*map(tuple, results)],
        rmse,
        math.sqrt(rival.mean()),
    )
    noise = size * math.exp(form.values.get("noise", -math.inf))
    choice = Choice(trial.transform, form.kernel(layout.axes, size), noise, spread, account)
    _tell(choice, survey, doubt, notes)
    if not structured:
        notes.warn(NO_STRUCTURE)
    if keep or trial.transform.name is not None:
        return choice
    lowest = (trial.trend[judge.rows] + trial.scale[judge.rows] * held.mean).min()
    return choice._replace(transform=never_negative(survey, lowest, notes))
