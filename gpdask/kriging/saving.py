"""A fitted `Kriging` as a tree of plain values and arrays, and back."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from gpdask.frame.systems import System
from gpdask.inputs.labels import Labels
from gpdask.inputs.observations import Observations
from gpdask.kernels import Kernel
from gpdask.kernels.parse import parse_kernel
from gpdask.kriging.choice import Account, Choice
from gpdask.kriging.estimator import Kriging
from gpdask.kriging.fitting.likelihood import rebind
from gpdask.kriging.model import Model
from gpdask.kriging.posterior import Posterior
from gpdask.kriging.repeats import Repeats
from gpdask.kriging.settings import Settings
from gpdask.kriging.solvers.routing import Router
from gpdask.kriging.spread import EVEN, Spread
from gpdask.kriging.transforms import Floored, Tabulated, Transform, transform_for
from gpdask.notices import Notes, logger
from gpdask.runtime.resources import current_resources

_ARRAYS = ("points", "values", "noise", "covariates", "dropped", "merged")


def _spelled(kernel: Kernel) -> str:
    try:
        if parse_kernel(repr(kernel)) == kernel:
            return repr(kernel)
    except ValueError:
        pass
    raise ValueError(
        f"{kernel} holds Python code, which a saved model never does; keep the script that fits it"
    )


def _choice(posterior: Posterior) -> dict[str, Any]:
    """What the fit settled besides the kernel."""
    own, account = posterior.transform, posterior.account
    transform: Any = "floor" if isinstance(own, Floored) else None
    if isinstance(own, Tabulated) and own.chosen:
        sizes = np.array([table.shape[1] for table in own.tables])
        transform = {"name": own.name, "knots": np.hstack(own.tables), "sizes": sizes}
    return {
        "transform": transform,
        "noise": posterior.noise,
        "sites": posterior.repeats.sites if posterior.repeats else None,
        "spread": posterior.spread.to_plain(),
        "account": account and account._asdict(),
    }


def _from_version_1(found: dict[str, Any]) -> dict[str, Any]:
    """Its only choices were the kernel and the noise."""
    noise = float(found["noise"][0]) if isinstance(found["keywords"]["noise"], str) else 0.0
    return {
        "transform": None,
        "noise": noise,
        "sites": None,
        "spread": EVEN.to_plain(),
        "account": None,
    }


def _transform(stored: Any, settings: Settings, data: Observations) -> Transform:
    if isinstance(stored, dict):
        tables = np.split(stored["knots"], np.cumsum(stored["sizes"])[:-1], axis=1)
        return Tabulated(stored["name"], tables, chosen=True)
    return Floored() if stored else transform_for(settings.transform, data)


def record(model: Model, with_factor: bool) -> dict[str, Any]:
    """All that `restore` needs. The keywords are those of the fit, whatever was set since."""
    posterior, settings = model._posterior, model._fitted[0]
    data, solver = posterior.data, posterior.solver
    keywords = {field.name: getattr(settings, field.name) for field in dataclasses.fields(settings)}
    keywords["kernel"] = None if settings.kernel is None else _spelled(settings.kernel)
    keywords["noise"] = np.asarray(settings.noise) if np.ndim(settings.noise) else settings.noise
    keywords["crs"] = None if settings.crs is None else System.of(settings.crs).code
    found: dict[str, Any] = {
        "keywords": keywords,
        "kernel": _spelled(solver.problem.covariance.kernel),
        "noise": solver.problem.noise,
        "notes": model.notes_,
        "data": {name: getattr(data, name) for name in _ARRAYS},
        "index": {"values": data.index.to_numpy(), "names": list(data.index.names)},
        "labels": data.labels.to_plain(),
        "choice": _choice(posterior),
    }
    if posterior.transform.tied:
        found["scores"] = solver.problem.values
    return found | solver.record(with_factor)


def restore(found: dict[str, Any]) -> Kriging:
    """The model, on the machines at hand."""
    keywords = found["keywords"]
    resources = current_resources("cpu" if keywords["device"] == "cpu" else "auto")
    if keywords["device"] == "cuda" and resources.device != "cuda":
        logger.info("the model was fitted on GPUs, and there are none here, so it uses the CPU")
        keywords["device"] = "auto"
    settings = Settings(**keywords)
    values, names = found["index"]["values"], found["index"]["names"]
    index = pd.MultiIndex.from_tuples(values) if len(names) > 1 else pd.Index(values)
    index.names = names
    points, drift = found["data"]["points"], found["data"]["covariates"].shape[1]
    labels = Labels.from_plain(found["labels"], points, bool(settings.geographic), drift)
    data = Observations(**found["data"], index=index, labels=labels)
    quiet = Notes(silent=True)
    kernel = parse_kernel(found["kernel"])
    own = found.get("choice") or _from_version_1(found)
    repeats = Repeats.none(len(data)) if own["sites"] is None else Repeats(own["sites"])
    transform = _transform(own["transform"], settings, data)
    survey = settings.pose(data, repeats, transform, resources.device, quiet)
    spread = Spread.from_plain(own["spread"])
    choice = Choice(
        transform, kernel, own["noise"], spread, own["account"] and Account(**own["account"])
    )
    problem = dataclasses.replace(
        survey.problem,
        covariance=rebind(survey.problem, kernel),
        values=found.get("scores", survey.problem.values),
        noise=found["noise"],
    )
    solver = Router.restore(problem, settings.options, found)
    model = Kriging(**{**keywords, "kernel": settings.kernel})
    return model._take(settings, settings.posterior(survey, choice, solver), found["notes"])
