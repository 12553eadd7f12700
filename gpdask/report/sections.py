"""The parts of the page that every estimator has."""

from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gpdask.plot import diagnostics, fields
from gpdask.report import pictures
from gpdask.report.findings import surprises
from gpdask.report.page import Picture
from gpdask.report.pictures import panel
from gpdask.report.subject import Check, Sections, Subject, figures
from gpdask.selection.scores import by_event, scores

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
_MOST = 6
_SQUARE = 4.6, 4.6


def _map(subject: Subject, field: xr.Dataset) -> list[Any]:
    stations = None if subject.indirect else subject.stations
    drawn: Iterator[Any]
    if "probability" in field:
        dim = "threshold" if subject.classes is None else "class"
        told = "The probability of each event, from 0 (surely not) to 1 (surely)."
        chances = field["probability"].drop_attrs(deep=False).assign_attrs(long_name="probability")
        drawn = chain.from_iterable(
            fields.apart(chances.sel({dim: own}, drop=True), stations, None, _event(subject, own))
            for own in field[dim].values[:_MOST]
        )
    else:
        told = "The prediction is the best estimate."
        told += ("variance" in field) * (
            " The standard deviation is its likely error: about 95% of the true values should lie "
            "within twice that of the prediction."
        )
        drawn = fields.apart(field, stations, None if subject.indirect else subject.values)
    return [told, *(Picture.of(own, f"Map: {own.axes[0].get_title()}") for own in drawn)]


def _event(subject: Subject, event: Any) -> str:
    return str(event) if subject.classes is not None else f"Above {subject.amount(event)}"


def _slope(subject: Subject) -> str:
    """How much of the variation a plane through the readings takes."""
    values = pd.DataFrame(subject.values).mean(axis=1).to_numpy()
    if subject.classes is not None or not np.ptp(values) or len(values) < 3 * len(subject.points.T):
        return ""
    design = subject.points - subject.points.mean(axis=0)
    design, values = design / np.maximum(design.std(axis=0), 1e-300), values - values.mean()
    share = (design @ np.linalg.lstsq(design, values)[0]).var() / values.var()
    return f" An even slope across the area accounts for {share:.0%} of their variance."


def _readings(subject: Subject) -> Sections:
    values = subject.values[~np.isnan(subject.values)]
    told = f"There are {len(values):,} readings."
    if subject.classes is None:
        low, first, third, high = map(figures, np.quantile(values, [0, 0.25, 0.75, 1]))
        told += (
            f" They run from {low} to {high}, and half lie between {first} and {third}. Look for "
            "values that cannot be right, such as a code for a missing reading."
        )
    alongs = list(subject.stations.values())
    if subject.covariates is not None:
        alongs += [
            xr.DataArray(own, name=name)
            for name, own in zip(subject.labels.terms, subject.covariates.T)
        ]
    return {
        "Readings": [told, Picture.of(panel(pictures.histogram, subject), "Histogram")],
        "Trend": [
            f"A trend is a steady rise or fall of the readings.{_slope(subject)}",
            *subject.trend,
            *(
                Picture.of(panel(pictures.trend, subject, own), f"Trend along {own.name}")
                for own in alongs[:_MOST]
            ),
        ],
    }


def _surprising(subject: Subject, check: Check) -> Iterator[Any]:
    if not len(rows := surprises(check.table)):
        return
    shown, at = check.table.iloc[rows[:10]], check.places[rows[:10]]
    table: dict[str, Any] = {
        "reading": map(figures, shown["observed"]),
        "expected": map(figures, shown["prediction"]),
    }
    if subject.index is not None:
        table["index"] = subject.index.to_flat_index()[at]
    if (fields_ := subject.labels.fields) is not None and shown.index.nlevels > 1:
        table[str(fields_.dims[0])] = shown.index.get_level_values(-1)
    for name, own in subject.stations.items():
        places = pd.Series(own.values[at])
        table[str(name)] = (
            places.astype(str) if own.dtype.kind == "M" else places.map("{:.8g}".format)
        )
    yield (
        "These readings are the furthest from what the others led the model to expect. One wrong "
        "reading can bring its neighbours onto the list too."
    )
    yield pd.DataFrame({name: list(own) for name, own in table.items()})


def _misses(subject: Subject, places: np.ndarray, errors: Any, title: str) -> Picture:
    drawn = panel(pictures.misses, subject, places, np.asarray(errors), title, size=(5.2, 4.4))
    return Picture.of(drawn, f"Map: {title}")


def _validation(subject: Subject, check: Check) -> Iterator[Any]:
    table = check.table
    found = scores(
        table if "probability" in table else table.assign(variance=table.get("variance", 1))
    )
    known = found if {"variance", "probability"} & set(table) else found[["mae", "rmse"]]
    yield check.how
    rows = [
        (name, figures(known[key], 4), told)
        for key, (name, told) in _SCORES.items()
        if key in known
    ]
    yield pd.DataFrame(rows, columns=["score", "value", "meaning"])
    yield (
        "On the map of misses, red is where the prediction was too low, and blue where it was too "
        "high. They should be well mixed: a patch of one colour is a region that the map gets "
        "wrong. In the other pictures, the closer to the diagonal the better."
    )
    if "probability" in table:
        errors, events = table["observed"] - table["probability"], by_event(table)
        for event, own in list(events.indices.items())[:_MOST]:
            title = f"Misses: {_event(subject, event)}"
            yield _misses(subject, check.places[own], errors.iloc[own], title)
        reliability = diagnostics.reliability(table)
        reliability.set_size_inches(4.6, 5.2)
        yield Picture.of(reliability, "How often an event happened, against its probability")
        return
    yield _misses(subject, check.places, table["observed"] - table["prediction"], "Misses")
    yield Picture.of(
        panel(diagnostics.agreement, table, size=_SQUARE), "Observed against predicted"
    )
    if "variance" in table:
        yield Picture.of(panel(diagnostics.coverage, table, size=_SQUARE), "Coverage of intervals")
        yield from _surprising(subject, check)


def of(subject: Subject, field: xr.Dataset | None) -> Sections:
    """All of a subject's, with its estimator's own at the end."""
    check, found = subject.check, {} if field is None else {"Map": _map(subject, field)}
    found["Validation"] = [check] if isinstance(check, str) else [*_validation(subject, check)]
    readings = _readings(subject) if len(subject.points) else {}
    return found | readings | subject.sections
