"""What a report shows of the kriging estimators and of point sources."""

from typing import Any

import numpy as np
import pandas as pd

from gpdask.frame.compass import with_azimuth_from_north
from gpdask.frame.labelled import as_dataset
from gpdask.inputs.observations import Observations
from gpdask.inputs.variables import name_on_maps
from gpdask.plot import diagnostics
from gpdask.posterior import explanation
from gpdask.posterior.posterior import Posterior
from gpdask.posterior.selected import SelectionResults
from gpdask.report.page import Picture
from gpdask.report.pictures import PANEL
from gpdask.report.subject import Sections, Subject, ValidationTable, significant_digits
from gpdask.selection.folds import rows_in
from gpdask.sources.tables import with_intervals
from gpdask.variogram import empirical_variogram

#: A table from ``cross_validate`` with a sentence on what it hid, or the reason why there is none.
Validation = tuple[pd.DataFrame, str] | str


def validated(model: Any, table: pd.DataFrame | None) -> Validation:
    """The given table, or else a cross-validation in the folds most like a map's gaps."""
    if table is None:
        try:
            table, hidden = model._map_validation()
        except (MemoryError, ValueError) as error:  # the rest of the page is still worth having
            return f"The validation failed: {error}."
    else:
        hidden = "groups of readings" if "fold" in table else "single readings"
    turns = f", in {table['fold'].nunique()} turns" if "fold" in table else " in turn"
    return table, f"The model predicted {hidden} that were hidden from it{turns}."


def _check(validation: Validation, values: np.ndarray, key: Any = None) -> ValidationTable | str:
    """Pair a validation table with the places of its rows, or say why there is none.

    ``values`` has a column for each field or event, and ``key`` names a variable.
    """
    if isinstance(validation, str):
        return validation
    table, how = validation
    events = "probability" in table
    table = table.loc[key] if key is not None and key in table.index.unique(0) else table
    known = ~np.isnan(values.T if events else values)
    observed, places = (values.T if events else values)[known], np.nonzero(known)[int(events)]
    if not np.array_equal(table.get("observed"), observed):
        raise ValueError(
            "validation= must be the whole table that this model's cross_validate gave"
        )
    if not (whole := table["probability" if events else "prediction"].notna().to_numpy()).any():
        return "No hidden reading had enough others in reach to be predicted."
    return ValidationTable(table[whole], places[whole], how)


def _subject(
    data: Observations, posterior: Posterior, check: ValidationTable | str, **more: Any
) -> Subject:
    problem = posterior.solver.problem
    space = problem.covariance.search_space(problem.points)
    return Subject(
        data.labels, data.points, data.values, check, data.index, data.covariates, space, **more
    )


def _trend(posterior: Posterior) -> list[Any]:
    if posterior.trend.terms in ((), ((),)):
        return [
            "The model has no trend of its own. Among the readings the map follows any slope "
            "all the same, and far from them it levels off."
        ]
    table = explanation.coefficients(posterior).map(significant_digits).reset_index().head(40)
    of = " of the transformed values" * (posterior.transform.name is not None)
    return [
        f"The model has this trend{of}, which it continues beyond the readings. A term matters if "
        "its estimate is more than twice its standard error.",
        table.rename(columns={"std": "standard error"}),
    ]


def _candidates(posterior: Posterior, selection: SelectionResults) -> list[Any]:
    rows = [
        (name, *("" if np.isnan(score) else f"{score:.4g}" for score in scores), outcome)
        for name, *scores, outcome in selection.candidates
    ]
    kernel = with_azimuth_from_north(posterior.selected.kernel, posterior.data.labels.frame)
    return [
        "Each candidate challenged the best model so far, by predicting a sample of hidden "
        "readings. Lower scores are better. One that fitted the readings no better was not scored.",
        pd.DataFrame(rows, columns=["candidate", "RMSE", "CRPS", "verdict"]),
        {
            "chosen kernel": kernel,
            "transform": posterior.transform.name or "none",
            "hidden": selection.held_out,
            "its RMSE": f"{selection.rmse:.4g}",
            "that of inverse distance": f"{selection.inverse_distance:.4g}",
            **(
                {"its total over the true one": f"{selection.total:.2f}"} if selection.total else {}
            ),
        },
    ]


def _variogram(posterior: Posterior, trend: Any) -> list[Any]:
    data, covariance = posterior.data, posterior.solver.problem.covariance
    if any(axis.dated for axis in data.labels.frame.axes) and data.points.shape[1] > 1:
        raise ValueError("a distance cannot mix time with space")
    variogram = empirical_variogram(
        as_dataset(data.labels.frame, data.points),
        posterior.transform.forward(data.values)[:, 0],
        trend=trend if isinstance(trend, str) else "constant",
        covariates=data.covariates if data.covariates.size else None,
        geographic=posterior.geographic,
        subsample=20_000,
        device=covariance.device,
    )
    kernel = with_azimuth_from_north(covariance.kernel, data.labels.frame)
    figure = diagnostics.variogram(variogram, kernel, float(np.mean(data.noise) + posterior.noise))
    figure.set_size_inches(PANEL[0], 4.2)
    figure.axes[0].set_title("")
    of = "transformed readings" if posterior.transform.name else "readings"
    return [
        f"The dots show how much two {of} differ, against the distance between them. The line is "
        "the model. It should follow the dots at short distances, which count most for the map.",
        Picture.of(figure, "Variogram"),
    ]


def _model_sections(posterior: Posterior, trend: Any, coupled: bool = False) -> Sections:
    sections = {}
    if posterior.selection is not None:
        alone = ["These are the candidates for this variable alone, before coupling."] * coupled
        sections["Candidates"] = alone + _candidates(posterior, posterior.selection)
    try:
        sections["Variogram"] = _variogram(posterior, trend)
    except ValueError as error:
        sections["Variogram"] = [f"There is none, because {error}."]
    return sections


def kriging(model: Any, table: pd.DataFrame | None) -> list[Subject]:
    """The subject of a `Kriging`, or one for each variable of a `CoKriging`."""
    model = model._in_memory("a report")
    validation, subjects = validated(model, table), []
    names = getattr(model, "variables_", [None])
    for name, (settings, posterior) in zip(names, model._state.submodels):
        subject = _subject(
            posterior.data, posterior, _check(validation, posterior.data.values, name)
        )
        subject.variable = None if name is None else name_on_maps(name)
        subject.trend = _trend(posterior)
        subject.sections = _model_sections(
            posterior, settings.trend, not posterior.solver.solver_classes
        )
        subjects.append(subject)
    return subjects


def indicator(model: Any, table: pd.DataFrame | None) -> list[Subject]:
    """The subject of an `IndicatorKriging`."""
    model = model._in_memory("a report")
    data, first = model._state.data, model._posteriors[0]
    ones = np.hstack([posterior.data.values for posterior in model._posteriors])
    if len(first.data) < len(data):  # readings at one place were merged
        data = data.take(rows_in(data, first.data.points))
    events = {name: getattr(model, f"{name}_", None) for name in ("thresholds", "classes")}
    subject = _subject(data, first, _check(validated(model, table), ones), **events)
    if first.selection is not None:
        subject.sections["Candidates"] = _candidates(first, first.selection)
    return [subject]


def sources(model: Any, table: pd.DataFrame | None) -> list[Subject]:
    """The subject of a `PointSources`."""
    data = model._state.data
    subject = _subject(data, model._posteriors[0], _check(validated(model, table), data.values))
    subject.space = np.asarray
    subject.trend = [
        "The model takes it from the sources: the dose falls with the distance to them."
    ]
    captions = {
        "Sources": "Their places and strengths, with 95% intervals.",
        "Walls": "These were found, not given. A ray straight across is cut to exp(-depth).",
    }
    for (title, note), estimates in zip(captions.items(), (model.sources_, model.walls_)):
        if len(estimates):
            subject.sections[title] = [note, with_intervals(estimates)]
    return [subject]
