"""The fit with no kernel given: from the observations to a calibrated model, and its account."""

import dataclasses
import math

import numpy as np

from gpdask.kernels.forms import Form, Part
from gpdask.notices import Notes
from gpdask.posterior.selected import SelectedModel, SelectionResults
from gpdask.selection.calibration import gain_and_doubt
from gpdask.selection.candidates import ROUGH, first_form
from gpdask.selection.comparison import Entrant, Search
from gpdask.selection.fields import field_variances, fields_to_study, varying
from gpdask.selection.layout import Layout
from gpdask.selection.terms import LEAST_WHITE, free_names
from gpdask.selection.training import Study
from gpdask.transforms.anamorphosis import WARPS, Histogram, tabulate
from gpdask.transforms.monotone import Floored, Transform
from gpdask.transforms.scaling import VarianceScaling
from gpdask.transforms.transformed import TransformedData

NO_STRUCTURE = (
    "found no spatial structure: the data fit white noise about as well as any kernel, so the map "
    "will be nearly flat; check the coordinates, look for outliers, or give a kernel"
)


def transforms_to_try(
    transformed: TransformedData, fields: np.ndarray, keep: bool
) -> list[Transform]:
    """A noise, a mean, a trend or a covariate that the user gave describes the plain values."""
    values = transformed.data.values
    plain = transformed.trend.terms == ((),) and not transformed.data.noise.any()
    if keep or not plain or not varying(values[:, fields]).all():
        return [transformed.transform]
    # The shape may come from a few fields, but a transform has to be defined on all.
    lowest = float(np.nanmin(values[:, varying(values)]))
    histogram = Histogram.of(values[:, fields])._replace(lowest=lowest)
    return [
        transformed.transform,
        *(tabulate(own, values) for own in WARPS if own.applies(histogram)),
    ]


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


def _calibrate(search: Search, best: Entrant) -> tuple[float, VarianceScaling, np.ndarray]:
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
    return overall * variances.mean(), VarianceScaling(shares, roughness), factors


def _tell(choice: SelectedModel, transformed: TransformedData, doubt: float, notes: Notes) -> None:
    """``doubt`` is the standard error of the difference from inverse distance."""
    selection, scaling, repeats = choice.selection, choice.scaling, transformed.repeats
    assert selection is not None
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
        name for name, *_, verdict in selection.candidates if verdict not in ("kept", "the start")
    ]
    notes.tell(
        f"chose {choice.kernel} by holding out {selection.held_out}; "
        f"it beat {'; '.join(lost) or 'none'}"
    )
    if np.ptp(scaling.fields):
        low, high = np.sqrt([scaling.fields.min(), scaling.fields.max()])
        notes.tell(f"each field has its own spread, {low:.2g} to {high:.2g} times the kernel's")
    if scaling.roughness is not None:
        notes.tell("the spread differs from place to place, as the held-out errors do")
    scores = f"RMSE is {selection.rmse:.4g}, against {selection.inverse_distance:.4g}"
    if selection.rmse < selection.inverse_distance:
        notes.tell(f"the held-out {scores} for inverse distance")
    else:
        clearly = selection.rmse > 1.05 * selection.inverse_distance + 2 * doubt
        (notes.warn if clearly else notes.tell)(
            f"nothing beat inverse distance: the held-out {scores} for that"
        )


def never_negative(transformed: TransformedData, lowest: float, notes: Notes) -> Transform:
    """The plain transform for values that come close to zero and never pass it."""
    values = transformed.data.values
    if not 0 <= np.nanmin(values) < np.nanstd(values):
        return transformed.transform
    if transformed.trend.terms == ((),):
        notes.tell('no value is negative, so the map stops at zero; transform="none" lifts that')
        return Floored()
    (notes.warn if lowest < 0 else notes.tell)(
        'no value is negative, but with this trend the map can be; transform="log" or '
        '"normal_score" prevents that'
    )
    return transformed.transform


def choose(
    transformed: TransformedData, keep: bool, fit_noise: bool, notes: Notes
) -> SelectedModel:
    """The kernel, and the transform unless the survey's is to be kept."""
    data, repeats, problem = transformed.data, transformed.repeats, transformed.problem
    layout = Layout.of(problem.points, data.labels, problem.covariance.sphere)
    fields = fields_to_study(problem.values)
    study = Study(problem, data.values, repeats, layout, fields, transformed.trend.mean)
    search = Search(study, int(min(700 + len(study) / 8, 2500)))
    best = search.run(
        transforms_to_try(transformed, fields, keep),
        {own.name: own.margin for own in WARPS},
        first_form(layout, not fit_noise, fit_noise or bool(repeats)),
    )
    results, structured = list(search.results.values()), _is_structured(search, best)
    search, best = _finish(search, best)
    size, scaling, factors = _calibrate(search, best)
    judge, (trial, _, held), form = search.judge, best, _pruned(search, best)

    losses = judge.in_values(trial, held, factors)
    rival = np.square(judge.folded.observed - judge.folded.inverse_distance)
    rmse = losses.means[0]
    doubt = gain_and_doubt(losses.squares - rival, judge.groups)[1] / max(2 * rmse, 1e-300)
    held_out = f"{layout.held_out} in {study.folds.max() + 1} folds"
    selection = SelectionResults(
        held_out,
        layout.grouped,
        study.fifths,
        [*map(tuple, results)],
        rmse,
        math.sqrt(rival.mean()),
    )
    noise = size * math.exp(form.values.get("noise", -math.inf))
    choice = SelectedModel(
        trial.transform, form.kernel(layout.axes, size), noise, scaling, selection
    )
    _tell(choice, transformed, doubt, notes)
    if not structured:
        notes.warn(NO_STRUCTURE)
    if keep or trial.transform.name is not None:
        return choice
    lowest = (trial.trend[judge.rows] + trial.scale[judge.rows] * held.mean).min()
    return choice._replace(transform=never_negative(transformed, lowest, notes))
