"""The figures that only a report has. Each is one panel, which a phone can show whole."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import pyplot
from matplotlib.figure import Figure

from gpdask.plot.fields import shape_of, sparse_ticks
from gpdask.plot.labels import label, legible, literal
from gpdask.report.subject import Subject
from gpdask.spatial.partition import spread_rows

PANEL = 4.8, 3.4
_MOST_DOTS = 20_000


@legible
def panel(draw: Callable[..., Any], *arguments: Any, size: tuple[float, float] = PANEL) -> Figure:
    """Make a figure with one axis, and call ``draw(axis, *arguments)`` on it."""
    figure, axis = pyplot.subplots(figsize=size, layout="constrained")
    draw(axis, *arguments)
    return figure


def _is_skewed(values: np.ndarray) -> bool:
    """Whether most of the values would crowd into the lowest tenth of a linear axis."""
    return bool(
        np.nanquantile(values, 0.8) - np.nanmin(values) < np.ptp(values[~np.isnan(values)]) / 10
    )


def histogram(axis: Any, subject: Subject) -> None:
    """Draw the histogram of the readings, or the count of each class."""
    values = subject.values[~np.isnan(subject.values)]
    if subject.classes is not None:
        axis.bar([*map(literal, subject.classes)], np.unique(values, return_counts=True)[1])
    else:
        count, skewed = int(np.clip(np.sqrt(len(values)) * 1.5, 8, 50)), _is_skewed(values)
        if skewed and values.min() > 0:
            axis.hist(values, np.geomspace(values.min(), values.max(), count + 1))
            axis.set_xscale("log")
        else:
            axis.hist(values, count, log=skewed)
    for threshold in () if subject.thresholds is None else subject.thresholds:
        axis.axvline(threshold, color="k", linestyle=":")
    axis.set(xlabel=literal(subject.label), ylabel="readings", title="Histogram")


def trend(axis: Any, subject: Subject, along: xr.DataArray) -> None:
    """Draw the readings along a coordinate or a covariate, with their mean in strips."""
    x = pd.Series(along.values)
    strips = pd.qcut(
        x.rank(method="min"), int(np.clip(np.sqrt(len(x)) * 0.8, 1, 20)), duplicates="drop"
    )
    strips = strips.cat.codes if x.nunique() > 20 else x
    values, middles = pd.DataFrame(subject.values).mean(axis=1), x.groupby(strips).mean()
    if subject.classes is not None:
        for name, number in zip(subject.classes, np.unique(values)):
            axis.plot(middles, (values == number).groupby(strips).mean(), label=literal(name))
        axis.set_ylabel("share of the readings")
    else:
        rows = spread_rows(len(x), _MOST_DOTS)
        size = np.clip(2000 / len(rows), 0.5, 10)
        axis.scatter(x[rows], values[rows], size, "0.6", linewidths=0)
        axis.plot(middles, values.groupby(strips).mean(), "C3.-", label="average")
        logarithmic = values.min() > 0 and _is_skewed(values.to_numpy())
        axis.set(ylabel=literal(subject.label), yscale="log" if logarithmic else "linear")
    axis.set(xlabel=label(along), title=literal(f"Trend along {along.name}"))
    sparse_ticks(axis, along)
    axis.legend()


def error_map(
    axis: Any, subject: Subject, places: np.ndarray, errors: np.ndarray, title: str
) -> None:
    """Map the errors, reading less prediction. Those of readings above each other are averaged."""
    frame, stations = subject.labels.frame, subject.stations
    names = [frame.names[at] for at in frame.plane or range(len(frame.names))][:2]
    columns = [stations[name].values[places] for name in names]
    keys = columns
    if len(frame.names) > 2:  # a hole may slant, and should still be one dot
        keys = [pd.cut(column, 40, labels=False) for column in columns]
    means = pd.DataFrame(dict(enumerate([errors, *columns]))).groupby(keys).mean()
    means = means.iloc[spread_rows(len(means), 5 * _MOST_DOTS)].sort_values(0, key=abs)
    mean, *at = (means[name] for name in means)
    limit = float(mean.abs().quantile(0.95)) or float(mean.abs().max()) or 1.0
    size = np.clip(18_000 / len(mean), 1, 45)
    style = {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit, "edgecolors": "0.4"}
    style["linewidths"] = 0.4 * (size > 8)
    dots = axis.scatter(at[0], at[1] if len(at) > 1 else mean, size, mean, **style)
    error_label = "reading − prediction"
    if len(names) > 1:
        places_alone = xr.Dataset(
            {"misses": ("row", subject.values[:, 0])},
            stations[names],
            {"geographic": frame.geographic},
        )
        axis.set(ylabel=label(stations[names[1]]), aspect=shape_of(places_alone, *names)[0])
        axis.figure.colorbar(dots, ax=axis, label=error_label, extend="both", shrink=0.8)
    else:
        axis.set_ylabel(error_label)
    axis.set(title=literal(title), facecolor="0.85" if size <= 8 else "white")
    axis.set_xlabel(label(stations[names[0]]))
    sparse_ticks(axis, stations[names[0]])
