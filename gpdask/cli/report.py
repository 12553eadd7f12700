"""What goes into ``--report``."""

from argparse import Namespace
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from gpdask.cli.results import plotting
from gpdask.frame.labelled import as_dataset
from gpdask.kriging.choice import Account
from gpdask.kriging.model import Model
from gpdask.kriging.scores import scores
from gpdask.notices import logger
from gpdask.storage.files import atomically
from gpdask.variogram import empirical_variogram

_SCORES = {
    "rmse": "root mean square error",
    "mae": "mean absolute error",
    "crps": "continuous ranked probability score",
    "interval_score": "interval score (95%)",
    "coverage": "share inside the 95% interval",
}
Sections = dict[str, tuple[Any, ...]]


def _variogram(model: Model) -> tuple[Any, ...]:
    posterior = model._posterior
    data, trend = posterior.data, model.trend if isinstance(model.trend, str) else "constant"
    if any(axis.dated for axis in data.labels.frame.axes) and data.points.shape[1] > 1:
        raise ValueError("a distance cannot mix time with space")
    found = empirical_variogram(
        as_dataset(data.labels.frame, data.points),
        posterior.transform.forward(data.values)[:, 0],
        trend=trend,
        covariates=data.covariates if data.covariates.size else None,
        geographic=posterior.geographic,
        subsample=20_000,
        device=model.device,
    )
    figure = plotting().variogram(found, model.kernel_, float(np.mean(model.noise_)))
    of = "transformed values" if posterior.transform.name else "values"
    return (
        f"Of the {of} less their trend. The line is the model; short distances count most.",
        figure,
    )


def _choice(model: Model, account: Account) -> tuple[Any, ...]:
    def row(rmse: float, crps: float, verdict: str) -> str:
        return verdict if np.isnan(rmse) else f"RMSE {rmse:.4g}, CRPS {crps:.4g}; {verdict}"

    won = account.rmse < account.inverse_distance
    summary = {
        "kernel": model.kernel_,
        "transform": model._posterior.transform.name or "none",
        "held out": account.held_out,
        "its RMSE there": f"{account.rmse:.4g}",
        "inverse distance's": f"{account.inverse_distance:.4g}"
        + ", which nothing beat" * (not won),
    }
    told = "Each candidate challenged the best so far, on a sample of those folds:"
    return summary, told, {name: row(*rest) for name, *rest in account.candidates}


def of_kriging(model: Model, table: pd.DataFrame | None = None, how: str = "") -> Sections:
    """The choice, the variogram, and the validation in ``table`` or one that suits the data."""
    account = model._posterior.account
    sections: Sections = {} if account is None else {"Automatic choice": _choice(model, account)}
    # The map is written by now, and a part that cannot be made must not lose the rest.
    try:
        if table is None and account is not None and account.grouped:
            table, how = model.cross_validate("auto"), f"Held out: {account.held_out}."
        table = model.cross_validate() if table is None else table
        numbers = {_SCORES[str(name)]: f"{value:.4g}" for name, value in scores(table).items()}
        told = how or "Each observation is predicted from all the others."
        sections["Validation"] = told, numbers, plotting().validation(table)
    except (MemoryError, ValueError) as error:
        sections["Validation"] = (f"Left out: {error}",)
    try:
        sections["Variogram"] = _variogram(model)
    except ValueError as error:
        sections["Variogram"] = (f"Left out: {error}",)
    return sections


def write(options: Namespace, sections: Sections, attrs: Mapping[str, Any]) -> None:
    """The page, with any warnings first."""
    from matplotlib import pyplot

    from gpdask.plot.report import page

    settings = {key.replace("_", " "): value for key, value in attrs.items() if key != "notes"}
    first = {"Warnings": (options.told.warnings,)} if options.told.warnings else {}
    rest = [line for line in options.told.lines if not line.startswith("wrote ")]
    whole = {**first, **sections, "Choices made": (rest,), "Model and settings": (settings,)}
    with atomically(options.report) as draft:
        draft.write_text(page(f"{options.value} in {options.file.name}", whole), "utf-8")
    pyplot.close("all")
    logger.info("wrote %s", options.report)
