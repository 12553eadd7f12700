"""Maps in one, two and three dimensions."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import pyplot
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import ScalarFormatter

from gpdask.frame.frame import wrapped
from gpdask.frame.values import as_floats
from gpdask.inputs.lazy import compute_together
from gpdask.io.conventions import horizontal_axes, plane_of
from gpdask.plot.labels import label, legible, literal
from gpdask.plot.stations import on_map
from gpdask.runtime.scheduler import watching

_MOST_PIXELS, _MOST_DOTS = 1500, 20_000


def one_variable(data: Any, variable: Any = None) -> Any:
    """Select ``variable``, or else the first, from a co-kriging map. Other maps pass through."""
    layers = [str(name) for name in data] if isinstance(data, xr.Dataset) else []
    names = [name.removesuffix("_prediction") for name in layers if name.endswith("_prediction")]
    if variable is not None and variable not in names:
        raise ValueError(f"the map has no variable {variable!r}; its variables are {names}")
    if variable is None and ("prediction" in layers or not names):
        return data
    wanted = {
        f"{variable or names[0]}_{key}": key for key in ("prediction", "variance", "quantiles")
    }
    wanted = {name: key for name, key in wanted.items() if name in layers}
    return data[list(wanted)].rename(wanted)


def _checked(data: Any) -> xr.Dataset:
    data = one_variable(data)
    data = xr.Dataset({"prediction": data}) if isinstance(data, xr.DataArray) else data
    if not isinstance(data, xr.Dataset) or "prediction" not in data:
        raise TypeError("give the Dataset that predict_grid or reconstruct returns")
    return data[[name for name in ("prediction", "variance") if name in data]]


@legible
def band(data: xr.Dataset, X: Any = None, y: Any = None, draws: Any = None) -> Figure:
    """A 1-D prediction inside its band of ``± 1.96 σ``.

    Parameters
    ----------
    data : xarray.Dataset
        A map along one axis. If it has ``quantiles``, the band lies between the outer two, which
        suits a transformed field better.
    X, y : array_like, optional
        The observations.
    draws : (size, cells) array_like, optional
        From ``sample_grid`` on the same grid.
    """
    X, y = compute_together({"X": X, "y": y})
    layers = _checked(data).squeeze()
    if layers["prediction"].ndim != 1:
        raise ValueError(
            f"a band needs one axis, not {dict(layers.sizes)}; select along the others"
        )
    x = horizontal_axes(layers)[0]
    limits = data["quantiles"].squeeze() if data.sizes.get("quantile", 0) > 1 else None
    with watching():
        layers, order = layers.compute(), np.argsort(layers[x].values)
    figure, axis = pyplot.subplots(figsize=(9, 4.5), layout="constrained")
    places, mean = layers[x].values[order], layers["prediction"].values[order]
    if limits is not None:
        levels = limits["quantile"].values
        outer = limits.isel(quantile=[levels.argmin(), levels.argmax()]).values[:, order]
        name = f"quantiles {levels.min():g} to {levels.max():g}"
        axis.fill_between(places, *outer, alpha=0.25, label=name)
    elif "variance" in layers:
        half_width, name = (
            1.96 * np.sqrt(layers["variance"].values[order]),
            "± 1.96 standard deviations",
        )
        axis.fill_between(places, mean - half_width, mean + half_width, alpha=0.25, label=name)
    if draws is not None:
        lines = np.reshape(np.asarray(draws), (-1, len(order)))[:, order].T
        axis.plot(places, lines, color="C1", linewidth=0.6, alpha=0.7)[0].set_label("draws")
    axis.plot(places, mean, label="prediction")
    if (stations := on_map(X, layers, [x])) is not None and y is not None:
        axis.plot(stations[0], as_floats(y, "y"), "k.", label="observations")
    axis.set(xlabel=label(layers[x]), ylabel=label(layers["prediction"]))
    axis.legend()
    return figure


def _scales(data: xr.Dataset, y: Any) -> dict[str, tuple[xr.DataArray, str, Any, str]]:
    """Map each panel's title to its values, colour map, norm and colour bar's ``extend``."""
    panels = {"Prediction": (data["prediction"], "viridis")}
    if "variance" in data:
        panels["Standard deviation"] = data["variance"] ** 0.5, "magma"
    # Wild extrapolation in an empty corner must not wash out the colours where the data are.
    readings = np.array([-np.inf, np.inf]) if y is None else as_floats(y, "y")
    low, high = np.nanmin(readings), np.nanmax(readings)
    logarithmic = data.attrs.get("transform") == "log"
    scales: dict[str, tuple[xr.DataArray, str, Any, str]] = {}
    for (title, (values, colours)), limits in zip(panels.items(), ((low, high), (0, high - low))):
        least, most = float(values.min()), float(values.max())
        under, over = least < limits[0] < most, least < limits[1] < most
        least, most = limits[0] if under else least, limits[1] if over else most
        norm = LogNorm if logarithmic and most > 10 * least > 0 and not scales else Normalize
        extend = ("neither", "min", "max", "both")[int(under) + 2 * int(over)]
        scales[title] = values, colours, norm(least, most), extend
    return scales


def shape_of(data: xr.Dataset, x: str, y: str) -> tuple[Any, float]:
    """The aspect of the axes, and their height over their width."""
    places = [as_floats(data[name], name) for name in (x, y)]
    width, height = (float(np.nanmax(column) - np.nanmin(column)) or 1.0 for column in places)
    stretch = 1.0
    frame = plane_of(data)[0]
    if frame.names == (x, y) and (frame.angular if frame.system else data.attrs.get("geographic")):
        stretch = 1 / max(np.cos(np.radians(float(data[y].mean()))), 0.1)
    ratio, dated = stretch * height / width, "M" in (data[x].dtype.kind, data[y].dtype.kind)
    return (stretch, ratio) if 1 / 6 < ratio < 6 and not dated else ("auto", 0.7)


@watching()
def _thinned(data: xr.Dataset, x: str, y: str) -> xr.Dataset:
    steps = {name: -(-data.sizes[name] // _MOST_PIXELS) for name in (x, y)}
    return data.thin(steps).transpose(..., y, x).sortby([x, y]).compute()


@watching()
def _scattered(data: xr.Dataset, x: str) -> xr.Dataset:
    """Load a map on points or a curvilinear grid, cut in the middle of any further axes.

    Longitudes are wrapped so that the map stays whole across the antimeridian.
    """
    data = data.isel({d: size // 2 for d, size in data.sizes.items() if d not in data[x].dims})
    data, frame = data.transpose(*data[x].dims).compute(), plane_of(data)[0]
    if frame.angular and frame.low:
        turned = wrapped(data[x].values, (frame.low[0] + frame.high[0]) / 2)
        data = data.assign_coords({x: data[x].variable.copy(data=turned)})
    return data


def _mark_stations(axis: Any, stations: list[np.ndarray] | None) -> None:
    if stations is not None and len(stations[0]) <= _MOST_DOTS:
        size = np.clip(2000 / max(len(stations[0]), 1), 0.3, 12)
        axis.set(xlim=axis.get_xlim(), ylim=axis.get_ylim())  # stations must not widen the view
        axis.scatter(*stations[:2], s=size, c="cyan", linewidths=0)


@legible
def field(data: xr.Dataset, X: Any = None, y: Any = None, *, variable: str | None = None) -> Figure:
    """The prediction beside its standard deviation. A line goes to `band`, a volume to `slices`.

    Parameters
    ----------
    data : xarray.Dataset
        From ``predict_grid`` or ``reconstruct``.
    X : array_like, optional
        The stations, to mark.
    y : array_like, optional
        Their values, to whose range the colours are held.
    variable : str, optional
        Which one of a map from `CoKriging`. By default the first.
    """
    layers = _checked(data := one_variable(data, variable)).squeeze()
    axes = horizontal_axes(layers)
    if len(axes) < 2:
        return band(data, X, y)
    if layers["prediction"].ndim > 2:
        return slices(data, X, y)
    layers = _flat(layers, *axes)
    scales, size = _scales(layers, y), np.clip(4.6 * shape_of(layers, *axes)[1], 2.5, 7) + 0.8
    figure = pyplot.figure(figsize=(6 * len(scales), size), layout="compressed")
    row = figure.subplots(1, len(scales), sharex=True, sharey=True, squeeze=False)[0]
    for axis, (title, scale) in zip(row, scales.items()):
        _draw(axis, layers, axes, title, *scale)
    row[0].set_ylabel(label(layers[axes[1]]))
    _mark_stations(row[-1], on_map(X, layers, axes))
    return figure


def _flat(data: xr.Dataset, x: str, y: str) -> xr.Dataset:
    return _thinned(data, x, y) if x in data.dims else _scattered(data, x)


def _draw(
    axis: Any, data: xr.Dataset, axes: list[str], title: str, values: Any, *scale: Any
) -> None:
    """Draw one panel of a 2-D map, with its colour bar."""
    (east, north), (colours, norm, extend) = (data[name] for name in axes), scale
    at, style = (east.values, north.values), {"cmap": colours, "norm": norm}
    if east.name in data.dims or (east.ndim == 2 and np.isfinite(east + north).all()):
        drawn = axis.pcolormesh(*at, values, rasterized=True, **style)
    else:
        drawn = axis.scatter(*at, c=values, s=14, marker="s", linewidths=0, **style)
    axis.figure.colorbar(drawn, ax=axis, label=label(data["prediction"]), extend=extend)
    axis.set(title=title, xlabel=label(east), aspect=shape_of(data, *axes)[0])
    sparse_ticks(axis, east)


@legible
def _panel_figure(
    data: xr.Dataset, axes: list[str], stations: Any, title: str, *scale: Any
) -> Figure:
    height = np.clip(3.6 * shape_of(data, *axes)[1], 2, 5) + 0.8
    figure, axis = pyplot.subplots(figsize=(5.2, height), layout="compressed")
    _draw(axis, data, axes, title, *scale)
    axis.set_ylabel(label(data[axes[1]]))
    _mark_stations(axis, stations)
    return figure


def separate_panels(data: Any, X: Any, y: Any, title: str | None = None) -> Iterator[Figure]:
    """Yield each panel of `field` as a figure of its own, for narrow screens."""
    layers = _checked(data).squeeze()
    if len(axes := horizontal_axes(layers)) < 2:
        figure = band(data, X, y if np.shape(y)[1:] == (1,) else None)
        figure.set_size_inches(5.2, 3.6)
        figure.axes[0].set_title(literal(title or "Prediction"))
        yield figure
        return
    if layers["prediction"].ndim > 2:
        layers, (*axes, along), _ = _cuts(layers, None, 3)
        cuts = [
            ({along: at}, literal(f", {along} = {_short(v)}"))
            for at, v in enumerate(layers[along].values)
        ]
        stations = None
    else:
        layers, cuts, stations = _flat(layers, *axes), [({}, "")], on_map(X, layers, axes)
    scales = _scales(layers, y)
    for where, suffix in cuts:
        for name, (values, *scale) in scales.items():
            dots = stations if name == list(scales)[-1] else None
            yield _panel_figure(
                layers, axes, dots, literal(title or name) + suffix, values.isel(where), *scale
            )


def _cuts(data: xr.Dataset, along: str | None, at: Any) -> tuple[xr.Dataset, list[str], list[str]]:
    """Slice a volume. Return the slices, their axes ``[east, north, along]``, and further axes."""
    dims = [str(dim) for dim in data["prediction"].dims]
    if len(dims) < 3 or along not in (None, *dims):
        raise ValueError(f"slices need three axes, with along= one of them; the map has {dims}")
    # A curvilinear volume is drawn by the numbers of its cells.
    plane = [name for name in horizontal_axes(data) if name in dims]
    order = list(dict.fromkeys([*plane, *dims[::-1]]))
    along = along or order[2]
    east, north, *rest = (dim for dim in order if dim != along)
    data = data.isel({dim: data.sizes[dim] // 2 for dim in rest})
    if np.ndim(at):
        data = data.sel({along: at}, method="nearest")
    else:
        middles = (np.arange(at) + 0.5) * data.sizes[along] / at
        data = data.isel({along: np.unique(middles.astype(int))})
    return _thinned(data, east, north), [east, north, along], rest


def _label_in_full(axis: Any) -> None:
    """Label coordinates in full. An offset or a power of ten would stand over the axis's title."""
    for side in (axis.xaxis, axis.yaxis):
        if isinstance(formatter := side.get_major_formatter(), ScalarFormatter):
            formatter.set_useOffset(False)
            formatter.set_powerlimits((-7, 9))


def sparse_ticks(axis: Any, x: xr.DataArray) -> None:
    """Keep the labels along ``x`` from running into each other."""
    if x.dtype.kind == "M":
        axis.tick_params("x", rotation=30)
    else:
        _label_in_full(axis)
        aspect = axis.get_aspect()
        tall = aspect != "auto" and aspect * axis.get_data_ratio() > 1.6
        axis.locator_params("x", nbins=2 if tall else 4)


@legible
def slices(
    data: xr.Dataset, X: Any = None, y: Any = None, *, along: str | None = None, at: Any = 4
) -> Figure:
    """Cuts through a 3-D map on one scale of colours, with the standard deviation below.

    Parameters
    ----------
    data, X, y
        As for `field`. A station is marked on the cut that it is nearest to.
    along : str, optional
        The axis to cut. By default the one that is not horizontal.
    at : int or list
        A number of evenly spread cuts, or their coordinates. Further axes are cut in the middle.
    """
    layers = _checked(data).squeeze()
    X = X if set(horizontal_axes(layers)) & set(layers.dims) else None
    layers, (east, north, along), rest = _cuts(layers, along, at)
    cuts = layers[along].values
    (aspect, ratio), scales = shape_of(layers, east, north), _scales(layers, y)
    size = 3 * len(cuts) + 1.5, (np.clip(2.9 * ratio, 1.5, 4.5) + 0.5) * len(scales) + 0.4
    figure = pyplot.figure(figsize=size, layout="compressed")
    rows = figure.subplots(len(scales), len(cuts), sharex=True, sharey=True, squeeze=False)
    for row, (title, (values, colours, norm, extend)) in zip(rows, scales.items()):
        for number, axis in enumerate(row):
            cut, style = values.isel({along: number}), {"cmap": colours, "norm": norm}
            drawn = axis.pcolormesh(
                layers[east].values, layers[north].values, cut, rasterized=True, **style
            )
            axis.set(aspect=aspect)
            sparse_ticks(axis, layers[east])
        name = label(layers["prediction"]) if title == "Prediction" else title.lower()
        figure.colorbar(drawn, ax=row, label=name, extend=extend)
        row[0].set_ylabel(label(layers[north]))
    stations = on_map(X, layers, [east, north, along])
    for number, (top, bottom) in enumerate(zip(rows[0], rows[-1])):
        where = {name: layers[name].values for name in rest} | {along: cuts[number]}
        top.set_title(literal(", ".join(f"{k} = {_short(v)}" for k, v in where.items())))
        bottom.set_xlabel(label(layers[east]))
        if stations is not None and len(stations) == 3:
            gaps = abs(as_floats(stations[2], "X")[:, None] - as_floats(cuts, along))
            _mark_stations(bottom, [column[gaps.argmin(axis=1) == number] for column in stations])
    return figure


def _short(value: Any) -> str:
    value = np.asarray(value)
    if value.dtype.kind == "M":
        return str(np.datetime_as_string(value, "auto"))
    return f"{float(value):.6g}" if value.dtype.kind in "fiu" else str(value)
