"""A map beside its standard deviation, and a variogram with its fit."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from gpdask.kernels import Kernel

_MOST_PIXELS, _MOST_DOTS = 1500, 20_000


def _label(array: xr.DataArray, name: str | None = None) -> str:
    name = name or str(array.attrs.get("long_name", array.name))
    text = f"{name} ({array.attrs['units']})" if "units" in array.attrs else name
    return text.replace("$", r"\$")


def _line(field: xr.Dataset, x: str, points: np.ndarray, values: np.ndarray) -> Figure:
    figure = Figure(figsize=(9, 4.5), layout="constrained")
    axis, field = figure.subplots(), field.sortby(x)
    mean, reach = field["prediction"], 1.96 * np.sqrt(field["variance"])
    axis.fill_between(
        field[x], mean - reach, mean + reach, alpha=0.25, label="± 1.96 standard deviations"
    )
    axis.plot(field[x], mean, label="prediction")
    axis.plot(points[:, 0], values, "k.", label="observations")
    axis.set(xlabel=_label(field[x]), ylabel=_label(mean))
    axis.legend()
    return figure


def map_figure(
    field: xr.Dataset, axes: list[str], points: np.ndarray, values: np.ndarray
) -> Figure:
    """The prediction and its standard deviation. A volume is cut in the middle."""
    if len(axes) == 1:
        return _line(field, axes[0], points, values)
    (x, y), gridded, title = axes[:2], axes[0] in field.dims, ""
    if gridded:
        field = field.isel({name: field.sizes[name] // 2 for name in axes[2:]})
        field = field.thin(
            {name: -(-field.sizes[name] // _MOST_PIXELS) for name in (x, y)}
        ).transpose(y, x)
        title = "".join(f", {name} = {float(field[name]):g}" for name in axes[2:])
    width, height = (float(field[name].max() - field[name].min()) or 1.0 for name in (x, y))
    aspect: Any = "equal" if 1 / 6 < height / width < 6 else "auto"
    if field.attrs.get("geographic"):
        aspect = 1 / max(np.cos(np.radians(float(field[y].mean()))), 0.1)
        height *= aspect
    figure = Figure(figsize=(12, np.clip(4.6 * height / width, 2.5, 7) + 0.8), layout="compressed")
    left, right = figure.subplots(1, 2, sharex=True, sharey=True)
    mean = field["prediction"]
    # Wild extrapolation in an empty corner must not wash out the colours where the data are.
    low, high = np.nanmin(values), np.nanmax(values)
    for axis, data, colours, name, limits in (
        (left, mean, "viridis", "Prediction", (low, high)),
        (right, np.sqrt(field["variance"]), "magma", "Standard deviation", (0, high - low)),
    ):
        if gridded:
            drawn = axis.pcolormesh(field[x], field[y], data, cmap=colours, rasterized=True)
        else:
            drawn = axis.scatter(
                field[x], field[y], c=data, s=14, marker="s", cmap=colours, linewidths=0
            )
        least, most = float(data.min()), float(data.max())
        under, over = least < limits[0] < most, least < limits[1] < most
        drawn.set_clim(limits[0] if under else least, limits[1] if over else most)
        extend = ("neither", "min", "max", "both")[int(under) + 2 * int(over)]
        figure.colorbar(drawn, ax=axis, label=_label(mean), extend=extend)
        axis.set(title=name + title, xlabel=_label(field[x]), aspect=aspect)
        axis.locator_params(nbins=5)
    left.set_ylabel(_label(field[y]))
    if len(axes) == 2 and len(points) <= _MOST_DOTS:
        right.autoscale(False)
        right.scatter(*points.T, s=np.clip(2000 / len(points), 0.3, 12), c="cyan", linewidths=0)
    return figure


def variogram_figure(variogram: xr.Dataset, kernel: Kernel | None) -> Figure:
    """Semivariance against distance. The area of a marker shows its number of pairs."""
    figure = Figure(figsize=(7, 4.5), layout="constrained")
    axis = figure.subplots()
    directed = "direction" in variogram.dims
    for _, own in variogram.groupby("direction") if directed else [(0, variogram)]:
        own = own.squeeze("direction") if directed else own
        label = f"azimuth {float(own['azimuth']):g}°" if "azimuth" in own else "data, area by pairs"
        sizes = 10 + 110 * own["pairs"] / variogram["pairs"].max()
        axis.scatter(own["distance"], own["semivariance"], sizes, alpha=0.75, label=label)
    if kernel is not None:
        lags = np.linspace(0, float(variogram["upper"].max()), 300)[1:]
        axis.plot(lags, kernel.semivariance(lags), "k", label=str(kernel))
    axis.set(xlabel="distance", ylabel="semivariance", xlim=(0, None), ylim=(0, None))
    axis.legend(loc="lower right")
    return figure
