"""Observations and posteriors as trees of plain values and arrays, and back."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from gpdask.estimators.base import Part
from gpdask.estimators.settings import Settings
from gpdask.frame.systems import System
from gpdask.inputs.labels import Labels
from gpdask.inputs.observations import Observations
from gpdask.inputs.problem import Problem
from gpdask.inputs.repeats import Repeats
from gpdask.kernels.parse import check_written, describe_written, parse_kernel, spelled
from gpdask.notices import Notes, logger
from gpdask.posterior.posterior import Posterior
from gpdask.posterior.selected import SelectedModel, SelectionResults
from gpdask.runtime.resources import current_resources
from gpdask.solvers.base import Options
from gpdask.solvers.dispatch import Dispatcher
from gpdask.transforms.monotone import Floored, Tabulated, Transform, transform_for
from gpdask.transforms.scaling import UNSCALED, VarianceScaling

_ARRAYS = ("points", "values", "noise", "covariates", "dropped", "merged")


def _choice(posterior: Posterior) -> dict[str, Any]:
    """What the fit settled besides the kernel."""
    own, selection = posterior.transform, posterior.selection
    transform: Any = "floor" if isinstance(own, Floored) else None
    if isinstance(own, Tabulated) and own.chosen:
        sizes = np.array([table.shape[1] for table in own.tables])
        transform = {"name": own.name, "knots": np.hstack(own.tables), "sizes": sizes}
    return {
        "transform": transform,
        "noise": posterior.noise,
        "sites": posterior.repeats.sites if posterior.repeats else None,
        "spread": posterior.scaling.to_plain(),
        "account": selection and selection._asdict(),
    }


def _from_version_1(found: dict[str, Any]) -> dict[str, Any]:
    """Its only choices were the kernel and the noise."""
    noise = float(found["noise"][0]) if isinstance(found["keywords"]["noise"], str) else 0.0
    return {
        "transform": None,
        "noise": noise,
        "sites": None,
        "spread": UNSCALED.to_plain(),
        "account": None,
    }


def _transform(stored: Any, settings: Settings, data: Observations) -> Transform:
    if isinstance(stored, dict):
        tables = np.split(stored["knots"], np.cumsum(stored["sizes"])[:-1], axis=1)
        return Tabulated(stored["name"], tables, chosen=True)
    return Floored() if stored else transform_for(settings.transform, data)


def plain_keywords(keywords: dict[str, Any]) -> dict[str, Any]:
    """With the system as text, and any table of noise as an array."""
    noise, crs = keywords["noise"], keywords["crs"]
    noise = np.asarray(noise) if hasattr(noise, "shape") and np.ndim(noise) else noise
    return keywords | {"noise": noise, "crs": None if crs is None else System.of(crs).code}


def usable_keywords(keywords: dict[str, Any]) -> dict[str, Any]:
    """With a device that the machines at hand have."""
    if keywords["device"] == "cuda" and current_resources("auto").device != "cuda":
        logger.info("the model was fitted on GPUs, and there are none here, so it uses the CPU")
        return keywords | {"device": "auto"}
    return keywords


def record_data(data: Observations) -> dict[str, Any]:
    """The entries for the observations."""
    return {
        "data": {name: getattr(data, name) for name in _ARRAYS},
        "index": {"values": data.index.to_numpy(), "names": list(data.index.names)},
        "labels": data.labels.to_plain(),
    }


def restore_data(found: dict[str, Any]) -> Observations:
    """The inverse of `record_data`."""
    values, names = found["index"]["values"], found["index"]["names"]
    index = pd.MultiIndex.from_tuples(values) if len(names) > 1 else pd.Index(values)
    index.names = names
    points, drift = found["data"]["points"], found["data"]["covariates"].shape[1]
    labels = Labels.from_plain(
        found["labels"], points, bool(found["keywords"]["geographic"]), drift
    )
    return Observations(**found["data"], index=index, labels=labels)


def record_part(part: Part, with_factor: bool) -> dict[str, Any]:
    """All that `restore_part` needs."""
    settings, posterior = part
    problem, keywords = posterior.solver.problem, plain_keywords(settings.keywords)
    keywords["kernel"] = None if settings.kernel is None else spelled(settings.kernel)
    found: dict[str, Any] = {
        "keywords": keywords,
        "kernel": spelled(problem.covariance.kernel),
        "written": describe_written(problem.covariance.kernel, _probes(problem.points)),
        "noise": problem.noise,
        **record_data(posterior.data),
        "choice": _choice(posterior),
    }
    if posterior.transform.censored:
        found["scores"] = problem.values
    return found | posterior.solver.record(with_factor)


def _probes(points: np.ndarray) -> np.ndarray:
    return points[np.linspace(0, len(points) - 1, 12).astype(int)]


def restore_part(
    found: dict[str, Any],
    solver: Callable[[Problem, Options, dict[str, Any]], Any] = Dispatcher.restore,
) -> Part:
    """On the machines at hand."""
    check_written(found.get("written", []))
    settings, data = Settings(**usable_keywords(found["keywords"])), restore_data(found)
    kernel = parse_kernel(found["kernel"])
    own = found.get("choice") or _from_version_1(found)
    repeats = Repeats.none(len(data)) if own["sites"] is None else Repeats(own["sites"])
    transform = _transform(own["transform"], settings, data)
    device = current_resources(settings.device).device
    transformed = settings.pose(data, repeats, transform, device, Notes(silent=True))
    scaling = VarianceScaling.from_plain(own["spread"])
    choice = SelectedModel(
        transform,
        kernel,
        own["noise"],
        scaling,
        own["account"] and SelectionResults(**own["account"]),
    )
    problem = dataclasses.replace(
        transformed.problem,
        covariance=transformed.problem.covariance_of(kernel),
        values=found.get("scores", transformed.problem.values),
        noise=found["noise"],
    )
    return settings, settings.posterior(
        transformed, choice, solver(problem, settings.options(data), found)
    )
