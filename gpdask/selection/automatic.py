"""The fit with no kernel given: compare the candidates, calibrate the winner, and report."""

import dataclasses
import math

import numpy as np

from gpdask.inputs.repeats import Repeats
from gpdask.notices import Notes
from gpdask.posterior.selected import SelectedModel, SelectionResults
from gpdask.selection.batch import LEAST_WHITE
from gpdask.selection.calibration import optimism
from gpdask.selection.candidates import ROUGH, first_model, is_of
from gpdask.selection.comparison import ModelComparison, ValidatedModel
from gpdask.selection.fields import field_variances, training_fields, varying
from gpdask.selection.layout import Layout
from gpdask.selection.nested import MAIN, NUGGET, NestedModel
from gpdask.selection.parallel import sharing_cores
from gpdask.selection.scores import mean_and_standard_error
from gpdask.selection.totals import held_out_total
from gpdask.selection.training import TrainingSet
from gpdask.selection.trends import curved_term
from gpdask.transforms.anamorphosis import ANAMORPHOSES, Histogram, tabulate
from gpdask.transforms.given import completed
from gpdask.transforms.monotone import Floored, Transform
from gpdask.transforms.propagation import marginal_fit
from gpdask.transforms.scaling import VarianceScaling
from gpdask.transforms.transformed import TransformedData

_MOSTLY_LIMITS = 0.75
NO_STRUCTURE = (
    "found no spatial structure: the data fit white noise about as well as any kernel, so the map "
    "will be nearly flat; check the coordinates, look for outliers, or give a kernel"
)


def _is_level(transformed: TransformedData) -> bool:
    """Whether the trend is an unknown constant, apart from any covariates."""
    trend = transformed.trend
    linear = len(trend.terms) in (1, 1 + transformed.data.covariates.shape[1])
    return trend.mean is None and (linear or trend.learnt is not None)


def _noise_as_nugget(model: NestedModel) -> NestedModel:
    white = model.axes.nugget(model.variance(NUGGET) + (model.noise or 0.0))
    return dataclasses.replace(model.with_term(NUGGET, white), noise=None)


def transforms_to_try(
    transformed: TransformedData, fields: np.ndarray, keep: bool
) -> list[Transform]:
    """List the present transform, and unless it is to be kept, the anamorphoses that apply.

    None applies if the user gave a noise, a mean or a trend, which describe the plain values.
    """
    values, sides = transformed.data.values, transformed.data.sides
    plain = _is_level(transformed) and not transformed.data.noise.any()
    if keep or not plain or not varying(values[:, fields]).all():
        return [transformed.transform]
    # The shape may come from a few fields, but a transform has to be defined on all.
    values = completed(transformed.data)
    lowest = float(np.nanmin(values[:, varying(values)]))
    histogram = Histogram.of(values[:, fields])._replace(lowest=lowest)
    if sides is not None:
        histogram = histogram._replace(censored=False)
    curves = [tabulate(entry, values) for entry in ANAMORPHOSES if entry.applies(histogram)]
    if sides is None:
        return [transformed.transform, *curves]
    # No reading shows what lies under a limit, and plain values would put much of it below zero.
    floored = (sides < 0).any() and bool(curves) and curves[0].name == "log"
    return [*[transformed.transform] * (not floored), *(c.without_ties() for c in curves)]


def _final_fit(
    comparison: ModelComparison, best: ValidatedModel
) -> tuple[ModelComparison, ValidatedModel]:
    """Fit the winner on more terms, with the neighbours that its own anisotropy implies."""
    model, training = best.fit.model, comparison.training
    if len(training) <= 1.5 * comparison.budget:
        return comparison, best
    sheared = model.shear.skew or model.shear.rise
    matrix = model.search_matrix() if sheared else comparison.search_matrix
    wider = ModelComparison(training, 3 * comparison.budget, matrix)
    validated = wider.validate(best.data, wider.fit(best.data, [model], steps=3))
    return (comparison, best) if validated is None else (wider, validated)


def _pruned(comparison: ModelComparison, best: ValidatedModel) -> NestedModel:
    """Drop the terms that the data do not ask for. A smooth kernel needs its nugget."""
    model = best.fit.model
    rough = is_of(model.main, ROUGH) and not comparison.layout.site_radius
    for name in best.fit.model.terms:
        slight = name != MAIN and model.variance(name) < 1e-3 * model.sill
        if slight and (rough or name != NUGGET):
            rest = model.without(name)
            if comparison.fit(best.data, [rest], steps=0).value > best.fit.value - 0.5:
                model = rest
    white = LEAST_WHITE * model.sill  # it was in every fit, so it stays in the result
    if NUGGET in model.terms:
        return model.with_term(NUGGET, model.axes.nugget(model.variance(NUGGET) + white))
    return dataclasses.replace(model, noise=model.noise and model.noise + white)


def _is_structured(comparison: ModelComparison, best: ValidatedModel) -> bool:
    """Whether the winner beats white noise by the Bayesian information criterion."""
    model = best.fit.model
    white = dataclasses.replace(model, terms={NUGGET: model.axes.nugget(1.0)})
    penalty = min(best.fit.size - 1, 3) * math.log(len(comparison.batch)) / 2
    return best.fit.value > comparison.fit(best.data, [white]).value + penalty


def _calibrate(
    comparison: ModelComparison, best: ValidatedModel
) -> tuple[float, VarianceScaling, np.ndarray]:
    """Match the winner's variance to its held-out errors.

    Returns the factor on the whole kernel, the scaling by field and by place, and the product of
    both at each held-out row.
    """
    training, scorer, (data, fit, held) = comparison.training, comparison.scorer, best
    variances, model = field_variances(training, data, fit.model), fit.model
    fields = np.array([block.field for block in training.blocks])[scorer.owners]
    factors = variances[fields % len(variances)] / data.scale[scorer.rows] ** 2
    factors, overall, local = np.maximum(factors, 1e-30), 1.0, None
    # Errors at censored readings are not observed, and a known noise says nothing of the field.
    if data.model is None and np.mean(data.reading_noise[scorer.rows] / held.variance) < 0.5:
        folds = training.five_folds[training.locations], scorer.calibrate.width
        nested = scorer.batch.without_each_fold(model.kernel, model.noise, data.signal, *folds)
        by_place, local = scorer.calibrate(
            held.variance * factors, held.errors, nested / factors**0.5
        )
        squares, overall = held.squares / (factors * by_place), float(by_place.mean())
        # Too narrow an interval is the worse fault, so narrowing needs firm evidence.
        standard_error = mean_and_standard_error(np.minimum(squares, 9), scorer.groups)[1]
        caution = min(math.exp(standard_error), max(1 / overall, 1))
        caution *= optimism(fit.size, len(scorer.rows))
        if local is not None:
            local = dataclasses.replace(local, gain=local.gain / overall)
        factors, overall = factors * by_place * caution, overall * caution
    shares = variances / variances.mean() if np.ptp(variances) else np.ones(1)
    return overall * variances.mean(), VarianceScaling(shares, local), factors


def _marginal_variance(transformed: TransformedData) -> float:
    """The variance of censored scores, fitted as if they were independent.

    Among mostly limits, a kernel's variance climbs to its optimum only in very many turns. This
    estimate of it is a little low if anything, and serves as a floor.
    """
    model, problem = transformed.observation_model, transformed.problem
    assert model is not None
    return marginal_fit(model, problem.values[:, 0], problem.design, 600)[2]


def _report(model: SelectedModel, repeats: Repeats, standard_error: float, notes: Notes) -> None:
    """Note what was chosen. ``standard_error`` is that of the lead over inverse distance."""
    selection, scaling = model.selection, model.scaling
    assert selection is not None
    if (count := len(repeats.sites) - len(repeats.counts)) and model.noise:
        notes.tell(
            f"kept {count} repeated reading(s) apart, and took their scatter for noise, which "
            'results leave out unless include_noise=True; duplicates="mean" averages them instead'
        )
    elif count:
        notes.tell(
            f"{count} repeated reading(s) are too few to tell the noise, so their scatter is in "
            'the nugget; noise="fit" filters it out'
        )
    if model.transform.chosen and model.transform.name:
        notes.tell(
            f"chose the {model.transform.name} transform, scaled to the values' variance; results "
            'are in the values\' units, and transform="none" turns it off'
        )
    if model.learnt and not model.learnt.given:
        notes.tell("chose a trend that is curved in the covariates; a given kernel keeps it linear")
    lost = [
        name for name, *_, outcome in selection.candidates if outcome not in ("kept", "the start")
    ]
    notes.tell(
        f"chose {model.kernel} by holding out {selection.held_out}; "
        f"it beat {'; '.join(lost) or 'none'}"
    )
    if np.ptp(scaling.fields):
        low, high = np.sqrt([scaling.fields.min(), scaling.fields.max()])
        notes.tell(f"each field has its own spread, {low:.2g} to {high:.2g} times the kernel's")
    if scaling.by_place is not None:
        notes.tell("the spread differs from place to place, as the held-out errors do")
    scores = f"RMSE is {selection.rmse:.4g}, against {selection.inverse_distance:.4g}"
    if selection.rmse < selection.inverse_distance:
        notes.tell(f"the held-out {scores} for inverse distance")
    else:
        clearly = selection.rmse > 1.05 * selection.inverse_distance + 2 * standard_error
        (notes.warn if clearly else notes.tell)(
            f"nothing beat inverse distance: the held-out {scores} for that"
        )


def _near_zero(transformed: TransformedData) -> bool:
    """Whether the values come close to zero and never pass it, as amounts do."""
    return bool(0 <= np.nanmin(transformed.data.values) < np.nanstd(transformed.data.values))


def never_negative(transformed: TransformedData, lowest: float, notes: Notes) -> Transform:
    """Floor the map at zero if the values come close to it and never pass it.

    ``lowest`` is the least held-out prediction. Under a trend there is only a note.
    """
    if not _near_zero(transformed):
        return transformed.transform
    if _is_level(transformed):
        notes.tell('no value is negative, so the map stops at zero; transform="none" lifts that')
        return Floored()
    (notes.warn if lowest < 0 else notes.tell)(
        'no value is negative, but with this trend the map can be; transform="log" or '
        '"normal_score" prevents that'
    )
    return transformed.transform


def _compared(
    transformed: TransformedData, layout: Layout, transforms: list[Transform], start: NestedModel
) -> tuple[ModelComparison, ValidatedModel]:
    fields = training_fields(transformed.problem.values)
    training = TrainingSet.of_fields(transformed, layout, fields)
    comparison = ModelComparison(training, int(min(700 + len(training) / 8, 2500)))
    margins = {entry.name: entry.margin for entry in ANAMORPHOSES}
    return comparison, comparison.run(transforms, margins, start)


def _with_curve(
    comparison: ModelComparison, best: ValidatedModel, start: NestedModel
) -> tuple[ModelComparison, ValidatedModel]:
    """Select again with a term that is not linear in the covariates, if one shows and then wins."""
    if (term := curved_term(comparison, best)) is None:
        return comparison, best
    curved = comparison.training.blocks[0].transformed.with_term(term)
    rivals = _compared(curved, comparison.layout, [best.transform], start), (comparison, best)
    losses = [c.scorer.non_stationary_losses(model.data, model.held) for c, model in rivals]
    kept = comparison.scorer.gain(*losses)[0] > 0
    winner = rivals[not kept]
    winner[0].results = comparison.results | winner[0].results
    winner[0].record("a curved trend", losses[0], "kept" if kept else "beaten")
    return winner


@sharing_cores()
def select_automatically(
    transformed: TransformedData,
    keep: bool,
    fit_noise: bool,
    notes: Notes,
    nugget: bool = True,
    curves: bool = False,
) -> SelectedModel:
    """Select the kernel by cross-validation, and the transform too unless it is to be kept.

    With ``curves``, the trend may gain a term that is not linear in the covariates.
    """
    repeats, problem = transformed.repeats, transformed.problem
    layout = Layout.of_sites(transformed.data, repeats.first, problem.covariance.sphere)
    fields = training_fields(problem.values)
    layout = layout.with_gaps(problem.points, ~np.isnan(problem.values[:, fields]))
    noisy = fit_noise or bool(repeats)
    if transformed.data.exposure is not None:  # repeated counts may scatter more than by chance
        noisy |= Repeats.among(transformed.data).common
    start = first_model(layout, nugget and not fit_noise, noisy)
    transforms = transforms_to_try(transformed, fields, keep)
    comparison, best = _compared(transformed, layout, transforms, start)
    if curves and len(transformed.level) == 1 and _is_level(transformed):
        comparison, best = _with_curve(comparison, best, start)
    training = comparison.training
    learnt = training.blocks[0].transformed.trend.learnt
    results, structured = list(comparison.results.values()), _is_structured(comparison, best)
    comparison, best = _final_fit(comparison, best)
    scale, scaling, factors = _calibrate(comparison, best)
    scorer, pruned = comparison.scorer, _pruned(comparison, best)

    if repeats and not fit_noise and not repeats.common:
        pruned = _noise_as_nugget(pruned)

    # Counts have their link by right, and ties are imputed under the very variance.
    curved = best.transform.name is not None and transformed.data.exposure is None
    correct = curved and not (best.transform.censored or fit_noise)
    # The fit matches the total of counts by itself, and most limits would leave little to sum.
    sides = transformed.data.sides
    summed = transformed.data.exposure is None and (
        sides is None or np.mean(sides != 0) <= _MOSTLY_LIMITS
    )
    total = held_out_total(scorer, best, factors, correct) if summed else None
    if total and total.factor != 1:
        factors = factors * total.factor
        scaling = dataclasses.replace(scaling, fields=scaling.fields * total.factor)
    losses = scorer.losses(best.data, best.held, factors)
    baseline, rmse = np.square(scorer.observed - scorer.inverse_distance()), losses.means[0]
    error = mean_and_standard_error(losses.squares - baseline, scorer.groups)[1]
    held_out = f"{layout.held_out} in {training.folds.max() + 1} folds"
    selection = SelectionResults(
        held_out,
        layout.grouped,
        training.five_folds,
        results,
        rmse,
        math.sqrt(baseline.mean()),
        total and total.ratio,
    )
    if sides is not None and np.mean(sides != 0) > _MOSTLY_LIMITS:
        least = _marginal_variance(training.blocks[0].transformed.under(best.transform))
        scale = max(scale, least / pruned.sill)
    noise = scale * (pruned.noise or 0.0)
    model = SelectedModel(
        best.transform, pruned.published(scale), noise, scaling, selection, learnt=learnt
    )
    _report(model, repeats, error / max(2 * rmse, 1e-300), notes)
    if total is not None and (best.transform.name is not None or _near_zero(transformed)):
        total.report(notes)
    if not structured:
        notes.warn(NO_STRUCTURE)
    if keep or best.transform.name is not None:
        return model
    lowest = (best.data.trend[scorer.rows] + best.data.scale[scorer.rows] * best.held.mean).min()
    return model._replace(transform=never_negative(transformed, lowest, notes))
