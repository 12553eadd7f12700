"""The parts of the page that every estimator has."""

from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gpdask.plot import diagnostics, fields
from gpdask.report import pictures
from gpdask.report.findings import outlier_rows
from gpdask.report.page import Picture
from gpdask.report.pictures import panel
from gpdask.report.subject import Sections, Subject, ValidationTable, significant_digits
from gpdask.selection.scores import by_event, misses, scores

_SCORES = {
    "mae": ("MAE", "the average miss"),
    "rmse": ("RMSE", "the root of the mean squared miss, in which large misses count most"),
    "coverage": ("coverage", "the share inside the 95% interval, which should be near 0.95"),
    "crps": ("CRPS", "the miss with the stated uncertainty taken into account; lower is better"),
    "interval_score": ("interval score", "the width of that interval, plus a fine for misses"),
    "brier": ("Brier score", "the mean squared miss of the probabilities; lower is better"),
    "skill": ("skill", "the share by which that is below the score of a fixed probability"),
}
#: The most events, or coordinates and covariates, that get a picture each.
_MOST_PICTURES = 6
_SQUARE = 4.6, 4.6


def _map(subject: Subject, field: xr.Dataset) -> list[Any]:
    stations = None if subject.indirect else subject.stations
    drawn: Iterator[Any]
    if "probability" in field:
        dim = "threshold" if subject.classes is None else "class"
        caption = "The probability of each event, from 0 (surely not) to 1 (surely)."
        probabilities = (
            field["probability"].drop_attrs(deep=False).assign_attrs(long_name="probability")
        )
        drawn = chain.from_iterable(
            fields.separate_panels(
                probabilities.sel({dim: event}, drop=True), stations, None, _event(subject, event)
            )
            for event in field[dim].values[:_MOST_PICTURES]
        )
    else:
        caption = "The prediction is the best estimate."
        caption += ("variance" in field) * (
            " The standard deviation is its likely error: about 95% of the true values should lie "
            "within twice that of the prediction."
        )
        drawn = fields.separate_panels(
            field, stations, None if subject.indirect else subject.values
        )
    return [
        caption,
        *(Picture.of(figure, f"Map: {figure.axes[0].get_title()}") for figure in drawn),
    ]


def _event(subject: Subject, event: Any) -> str:
    return str(event) if subject.classes is not None else f"Above {subject.amount(event)}"


def _slope(subject: Subject) -> str:
    """A sentence on the share of the readings' variance that a linear trend explains."""
    values = pd.DataFrame(subject.values).mean(axis=1).to_numpy()
    if subject.classes is not None or not np.ptp(values) or len(values) < 3 * len(subject.points.T):
        return ""
    design = subject.points - subject.points.mean(axis=0)
    design, values = design / np.maximum(design.std(axis=0), 1e-300), values - values.mean()
    share = (design @ np.linalg.lstsq(design, values)[0]).var() / values.var()
    return f" An even slope across the area accounts for {share:.0%} of their variance."


def _readings(subject: Subject) -> Sections:
    values = subject.values[~np.isnan(subject.values)]
    caption = f"There are {len(values):,} readings."
    if subject.classes is None:
        low, first, third, high = map(significant_digits, np.quantile(values, [0, 0.25, 0.75, 1]))
        caption += (
            f" They run from {low} to {high}, and half lie between {first} and {third}. Look for "
            "values that cannot be right, such as a code for a missing reading."
        )
    coordinates = list(subject.stations.values())
    if subject.covariates is not None:
        coordinates += [
            xr.DataArray(column, name=name)
            for name, column in zip(subject.labels.terms, subject.covariates.T)
        ]
    return {
        "Readings": [caption, Picture.of(panel(pictures.histogram, subject), "Histogram")],
        "Trend": [
            f"A trend is a steady rise or fall of the readings.{_slope(subject)}",
            *subject.trend,
            *(
                Picture.of(
                    panel(pictures.trend, subject, coordinate), f"Trend along {coordinate.name}"
                )
                for coordinate in coordinates[:_MOST_PICTURES]
            ),
        ],
    }


def _outliers(subject: Subject, check: ValidationTable) -> Iterator[Any]:
    """Yield a caption and a table of the readings that validation marks as outliers."""
    if not len(rows := outlier_rows(check.table)):
        return
    shown, at = check.table.iloc[rows[:10]], check.places[rows[:10]]
    table: dict[str, Any] = {
        "reading": map(significant_digits, shown["observed"]),
        "expected": map(significant_digits, shown["prediction"]),
    }
    if subject.index is not None:
        table["index"] = subject.index.to_flat_index()[at]
    if (fields_ := subject.labels.fields) is not None and shown.index.nlevels > 1:
        table[str(fields_.dims[0])] = shown.index.get_level_values(-1)
    for name, coordinate in subject.stations.items():
        places = pd.Series(coordinate.values[at])
        table[str(name)] = (
            places.astype(str) if coordinate.dtype.kind == "M" else places.map("{:.8g}".format)
        )
    yield (
        "These readings are the furthest from what the others led the model to expect. One wrong "
        "reading can bring its neighbours onto the list too."
    )
    yield pd.DataFrame({name: list(column) for name, column in table.items()})


def _error_map(subject: Subject, places: np.ndarray, errors: Any, title: str) -> Picture:
    drawn = panel(pictures.error_map, subject, places, np.asarray(errors), title, size=(5.2, 4.4))
    return Picture.of(drawn, f"Map: {title}")


def _validation(subject: Subject, check: ValidationTable) -> Iterator[Any]:
    table = check.table
    all_scores = scores(
        table if "probability" in table else table.assign(variance=table.get("variance", 1))
    )
    shown = all_scores if {"variance", "probability"} & set(table) else all_scores[["mae", "rmse"]]
    yield check.how
    rows = [
        (name, significant_digits(shown[key], 4), meaning)
        for key, (name, meaning) in _SCORES.items()
        if key in shown
    ]
    yield pd.DataFrame(rows, columns=["score", "value", "meaning"])
    yield (
        "On the map of misses, red is where the prediction was too low, and blue where it was too "
        "high. They should be well mixed: a patch of one colour is a region that the map gets "
        "wrong. In the other pictures, the closer to the diagonal the better."
    )
    if "probability" in table:
        errors, events = table["observed"] - table["probability"], by_event(table)
        for event, event_rows in list(events.indices.items())[:_MOST_PICTURES]:
            title = f"Misses: {_event(subject, event)}"
            yield _error_map(subject, check.places[event_rows], errors.iloc[event_rows], title)
        reliability = diagnostics.reliability(table)
        reliability.set_size_inches(4.6, 5.2)
        yield Picture.of(reliability, "How often an event happened, against its probability")
        return
    yield _error_map(subject, check.places, misses(table), "Misses")
    yield Picture.of(
        panel(diagnostics.agreement, table, size=_SQUARE), "Observed against predicted"
    )
    if "variance" in table:
        yield Picture.of(panel(diagnostics.coverage, table, size=_SQUARE), "Coverage of intervals")
        yield from _outliers(subject, check)


def of(subject: Subject, field: xr.Dataset | None) -> Sections:
    """Build the sections for one subject: the common ones, and then its estimator's."""
    check, parts = subject.check, {} if field is None else {"Map": _map(subject, field)}
    parts["Validation"] = [check] if isinstance(check, str) else [*_validation(subject, check)]
    readings = _readings(subject) if len(subject.points) else {}
    return parts | readings | subject.sections
