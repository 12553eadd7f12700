"""Pictures of a fit: its variogram, its validation, its training."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import pyplot
from matplotlib.figure import Figure

from gpdask.inputs.structures import read_structures
from gpdask.kernels import Kernel
from gpdask.plot.labels import legible, literal
from gpdask.selection.scores import by_event, ranks, scores
from gpdask.variogram.empirical import direction


def _directions(data: xr.Dataset, directional: xr.Dataset) -> np.ndarray:
    """Unit vectors to average the kernel over: the variogram's direction, or all of them."""
    count = int(data.attrs.get("dimensions", 2))
    if "azimuth" in directional:
        return direction(float(directional["azimuth"]), float(directional.get("dip", 0)), count)[
            None
        ]
    if count == 2:
        angles = np.linspace(0, np.pi, 36, endpoint=False)
        return np.c_[np.sin(angles), np.cos(angles)]
    vectors = np.random.default_rng(0).normal(size=(200, count))
    return np.asarray(vectors / np.linalg.norm(vectors, axis=1, keepdims=True))


def _curve(
    kernel: Kernel, lags: np.ndarray, data: xr.Dataset, directional: xr.Dataset
) -> np.ndarray:
    """The kernel's semivariance at ``lags``, averaged over the variogram's directions."""
    curves = [kernel.semivariance(lags[:, None] * u) for u in _directions(data, directional)]
    return np.asarray(np.mean(curves, axis=0))


@legible
def variogram(data: xr.Dataset, kernel: Kernel | None = None, noise: float = 0.0) -> Figure:
    """Semivariance against distance, above the number of pairs in each bin.

    Parameters
    ----------
    data : xarray.Dataset
        From `gpdask.empirical_variogram`.
    kernel : Kernel, optional
        Drawn along each direction of ``data``, or averaged over all if it has none.
    noise : float
        A variance of measurement error, to add to the kernel's curve.
    """
    figure, (top, bottom) = pyplot.subplots(
        2, sharex=True, height_ratios=(4, 1), figsize=(7, 5.2), layout="constrained"
    )
    count = data.sizes.get("direction", 1)
    lags = np.linspace(0, float(data["upper"].max()), 200)[1:]
    for number in range(count):
        directional, colour = data.isel(direction=number, missing_dims="ignore"), f"C{number}"
        name = f"azimuth {float(directional['azimuth']):g}°" if "azimuth" in directional else "data"
        top.plot(
            directional["distance"], directional["semivariance"], "o", color=colour, label=name
        )
        width = 0.9 * (directional["upper"] - directional["lower"]) / count
        left = directional["lower"] + number * width
        bottom.bar(left, directional["pairs"], width, align="edge", color=colour, alpha=0.7)
        if kernel is not None:
            top.plot(
                lags,
                _curve(kernel, lags, data, directional) + noise,
                color=colour if count > 1 else "k",
            )
    if kernel is not None:
        top.set_title(literal(kernel), fontsize="medium", wrap=True)
    top.set(ylabel="semivariance", xlim=(0, None), ylim=(0, None))
    bottom.set(xlabel="distance", ylabel="pairs")
    top.legend(loc="lower right")
    return figure


@legible
def cross_variograms(data: xr.Dataset, structures: Any = None) -> Figure:
    """Each variable's variogram on the diagonal, and below it those between them.

    Parameters
    ----------
    data : xarray.Dataset
        From `gpdask.cross_variograms`.
    structures : list of (Kernel, matrix), optional
        Drawn as lines. Those of a `CoKriging` describe these data if it has no transform.
    """
    names = data["first"].values.tolist()
    size = 1 + 2.9 * len(names), 0.8 + 2.2 * len(names)
    figure, axes = pyplot.subplots(
        len(names), len(names), sharex=True, figsize=size, layout="constrained"
    )
    lags = np.linspace(0, float(data["upper"].max()), 200)[1:]
    curves = [(_curve(k, lags, data, data), B) for k, B in zip(*read_structures(structures, names))]
    for (a, b), axis in np.ndenumerate(axes):
        if b > a:
            axis.remove()
            continue
        pair = data.isel(first=a, second=b)
        area = 8 + 40 * pair["pairs"] / max(int(pair["pairs"].max()), 1)
        axis.scatter(pair["distance"], pair["semivariance"], area, f"C{int(a != b)}")
        if curves:
            axis.plot(lags, sum(curve * matrix[a, b] for curve, matrix in curves), "k")
        axis.axhline(0, color="0.6", linewidth=0.8)
        title = names[a] if a == b else f"{names[a]} × {names[b]}"
        axis.set(
            title=literal(title) + " (no common sites)" * (not pair["pairs"].any()),
            xlim=(0, lags[-1]),
        )
    figure.supxlabel("distance", fontsize="medium")
    figure.supylabel("semivariance", fontsize="medium")
    return figure


@legible
def reliability(table: pd.DataFrame) -> Figure:
    """How often an event happened, against the probability that it was given.

    Parameters
    ----------
    table : pandas.DataFrame
        From `IndicatorKriging.cross_validate`, or any with ``observed`` and ``probability``.
    """
    figure, (top, bottom) = pyplot.subplots(
        2, sharex=True, height_ratios=(4, 1), figsize=(6, 7), layout="constrained"
    )
    top.plot((0, 1), (0, 1), "k", linewidth=0.8)
    groups = by_event(table := pd.DataFrame(table))
    for name, rows in groups:
        edges = np.linspace(0, 1, int(np.clip(len(rows) ** (1 / 3), 4, 10)) + 1)
        bins = rows.groupby(np.digitize(rows["probability"], edges[1:-1]))
        forecast, frequency, counts = (
            bins["probability"].mean(),
            bins["observed"].mean(),
            bins.size(),
        )
        legend_label = literal(name) if len(groups) > 1 else None
        standard_error = np.sqrt(
            forecast * (1 - forecast) / counts
        )  # one standard error, if they are right
        line = top.errorbar(
            forecast, frequency, standard_error, fmt="o-", elinewidth=0.7, label=legend_label
        )[0]
        bottom.hist(rows["probability"], edges, histtype="step", color=line.get_color(), log=True)
    score = scores(table[["observed", "probability"]])
    top.set(title=f"Brier score {score['brier']:.3g}, skill {score['skill']:.0%}")
    top.set(ylabel="share that happened", xlim=(-0.02, 1.02), ylim=(-0.02, 1.02))
    bottom.set(xlabel="probability given", ylabel="readings")
    if len(groups) > 1:
        top.legend(title=table.index.names[0])
    return figure


@legible
def validation(table: pd.DataFrame) -> Figure:
    """Observed against predicted, and how often intervals of each level hold the observation.

    Parameters
    ----------
    table : pandas.DataFrame
        From ``cross_validate``, or any with ``observed``, ``prediction`` and ``variance``. One of
        probabilities goes to `reliability`.
    """
    if "probability" in table and "prediction" not in table:
        return reliability(table)
    scores(table)  # names any column that is missing
    table = pd.DataFrame(table).dropna(subset=["observed", "prediction"])
    figure, (left, right) = pyplot.subplots(1, 2, figsize=(9.5, 4.8), layout="constrained")
    agreement(left, table)
    coverage(right, table)
    return figure


def agreement(axis: Any, table: pd.DataFrame) -> None:
    """Draw observed against predicted."""
    observed, predicted = table["observed"], table["prediction"]
    size, rmse = np.clip(3000 / len(table), 0.5, 16), np.sqrt(((observed - predicted) ** 2).mean())
    axis.scatter(predicted, observed, size, alpha=0.7, linewidths=0, rasterized=True)
    ends = min(observed.min(), predicted.min()), max(observed.max(), predicted.max())
    axis.plot(ends, ends, "k", linewidth=0.8)
    axis.set(xlabel="predicted", ylabel="observed", title=f"RMSE {rmse:.4g}", aspect=1)
    if ends[0] > 0 and observed.max() > 20 * observed.median():
        axis.set(xscale="log", yscale="log")


def coverage(axis: Any, table: pd.DataFrame) -> None:
    """Draw how often the intervals of each level hold the observation."""
    levels = np.linspace(0, 1, 101)
    covered = np.searchsorted(np.sort(abs(2 * ranks(table) - 1)), levels, "right") / len(table)
    half_width = 1.96 * np.sqrt(levels * (1 - levels) / len(table))
    axis.fill_between(
        levels, levels - half_width, levels + half_width, color="0.88", label="by chance"
    )
    axis.plot((0, 1), (0, 1), "k", linewidth=0.8)
    axis.plot(levels, covered, label="model")
    axis.set(xlabel="level of the interval", ylabel="share of observations inside", aspect=1)
    title = f"{scores(table)['coverage']:.1%} lie in the 95% interval"
    axis.set(title=title, xlim=(0, 1), ylim=(0, 1))
    axis.legend(loc="lower right")


@legible
def history(model: Any) -> Figure:
    """The terms of a network's loss, and its unknown coefficients, step by step.

    Parameters
    ----------
    model : pinn.PINN
        Fitted or loaded.
    """
    table, unknowns = model.history_, list(model.coefficients_)
    size = (7, 4 + 1.3 * len(unknowns))
    figure = pyplot.figure(figsize=size, layout="constrained")
    ratios = [3, *[1] * len(unknowns)]
    axes = figure.subplots(len(ratios), sharex=True, squeeze=False, height_ratios=ratios)[:, 0]
    axes[0].semilogy(table["loss"], "k", label="weighted sum")
    for term in ("data", "equation", "boundary", "initial"):
        if term in table:
            axes[0].semilogy(table[term], label=term, linewidth=1)
    adam = table.index[table["optimizer"] == "adam"]
    if len(adam) < len(table):
        axes[0].axvline(adam[-1], color="0.6", linestyle=":", label="Adam ends")
    axes[0].set_ylabel("mean square misfit")
    axes[0].legend()
    for axis, name in zip(axes[1:], unknowns):
        axis.plot(table.get(f"learned_{name}", table.get(name)))
        axis.set_ylabel(literal(name))
    axes[-1].set_xlabel("step")
    return figure
