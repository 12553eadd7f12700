"""Observations and posteriors as trees of plain values and arrays, and back."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gpdask.estimators import fitting
from gpdask.estimators.fitting import Submodel
from gpdask.estimators.regressors import (
    build_regressor,
    describe_regressor,
    record_learnt,
    restore_learnt,
)
from gpdask.estimators.settings import Settings
from gpdask.frame.systems import ReferenceSystem
from gpdask.inputs.labels import Labels
from gpdask.inputs.observations import Observations
from gpdask.inputs.partitions import Partitions
from gpdask.inputs.problem import Problem
from gpdask.inputs.readings import ARRAYS, Readings
from gpdask.inputs.repeats import Repeats
from gpdask.inputs.sampling import Roles
from gpdask.kernels.parse import check_written, describe_written, parse_kernel, spelled
from gpdask.meshes.barriers import from_plain, to_plain
from gpdask.notices import Notes, logger
from gpdask.posterior.posterior import Posterior
from gpdask.posterior.selected import SelectedModel, SelectionResults, with_partitions
from gpdask.runtime.graph import Graph, Ref
from gpdask.runtime.resources import current_resources
from gpdask.solvers.base import Options
from gpdask.solvers.dispatch import Dispatcher
from gpdask.storage.shards import Shards
from gpdask.transforms.monotone import Floored, Tabulated, Transform
from gpdask.transforms.scaling import UNSCALED, VarianceScaling

_ARRAYS = (*ARRAYS, "dropped", "merged")
#: The keywords that may be polygons or rasters.
_SHAPES = "barriers", "azimuth"


def _record_selected(posterior: Posterior) -> dict[str, Any]:
    """The selected model apart from its kernel. A given transform is in the keywords."""
    transform, selection = posterior.transform, posterior.selection
    stored: Any = "floor" if isinstance(transform, Floored) else None
    if isinstance(transform, Tabulated) and transform.chosen:
        sizes = np.array([table.shape[1] for table in transform.tables])
        stored = {"name": transform.name, "knots": np.hstack(transform.tables), "sizes": sizes}
    return {
        "transform": stored,
        "noise": posterior.noise,
        "sites": posterior.repeats.sites if posterior.repeats else None,
        "spread": posterior.scaling.to_plain(),
        "account": selection and selection._asdict(),
    }


def _from_version_1(record: dict[str, Any]) -> dict[str, Any]:
    """`_record_selected` for format version 1, which selected only the kernel and the noise."""
    noise = float(record["noise"][0]) if isinstance(record["keywords"]["noise"], str) else 0.0
    return {
        "transform": None,
        "noise": noise,
        "sites": None,
        "spread": UNSCALED.to_plain(),
        "account": None,
    }


def _restore_transform(stored: Any, settings: Settings, data: Observations) -> Transform:
    if isinstance(stored, dict):
        tables = np.split(stored["knots"], np.cumsum(stored["sizes"])[:-1], axis=1)
        return Tabulated(stored["name"], tables, chosen=True)
    return Floored() if stored else fitting.given_transform(settings, data)


def plain_keywords(keywords: dict[str, Any]) -> dict[str, Any]:
    """The keywords with the reference system as text, and any table of noise as an array."""
    noise, crs = keywords["noise"], keywords["crs"]
    noise = np.asarray(noise) if hasattr(noise, "shape") and np.ndim(noise) else noise
    return keywords | {"noise": noise, "crs": None if crs is None else ReferenceSystem.of(crs).code}


def usable_keywords(keywords: dict[str, Any]) -> dict[str, Any]:
    """The keywords with a device that the machines at hand have, and what an older file lacks."""
    if "tolerance" in keywords:  # a model from before this keyword keeps its variances
        keywords = {"variance_tolerance": 0.0} | keywords
    if keywords["device"] == "cuda" and current_resources("auto").device != "cuda":
        logger.info("the model was fitted on GPUs, and there are none here, so it uses the CPU")
        return keywords | {"device": "auto"}
    return keywords


def _as_shard(piece: Observations) -> dict[str, np.ndarray]:
    index = piece.index.to_numpy()
    if index.dtype.kind not in "fiubmM":  # a shard holds numbers only, so words become bytes
        words = np.char.encode(index.astype(str), "utf-8")
        index = words.view(np.uint8).reshape(len(words), words.itemsize)
    return {name: getattr(piece, name) for name in ARRAYS} | {
        "index": index,
        "skipped": piece.skipped,
    }


def _from_shard(labels: Labels, name: Any, shard: dict[str, Any]) -> Observations:
    arrays = dict(shard)
    if (index := arrays.pop("index")).ndim == 2:
        index = np.char.decode(index.view(f"S{index.shape[1]}")[:, 0], "utf-8")
    index, dropped = pd.Index(index, name=name), len(arrays["skipped"])
    return Observations(**arrays, index=index, labels=labels, dropped=dropped)


def _add_shard(whole: Readings, graph: Graph, number: int) -> Ref:
    return graph.add("shard", _as_shard, whole.piece(graph, number))


def _read_shards(shards: Shards, labels: Labels, name: Any, graph: Graph) -> list[Ref]:
    read = partial(graph.add, "load", _from_shard, graph.share(labels), name)
    return [read(shards.add(graph, number)) for number in range(shards.count)]


def _record_partitions(data: Observations) -> dict[str, Any]:
    """The entry for all the readings that ``data`` is a sample of, if it is one."""
    if (whole := data.whole) is None or data.roles is None:
        return {}
    entry = {
        "shards": Shards(len(whole.sizes), partial(_add_shard, whole)),
        "sizes": whole.counts,
        "index_name": whole.like.index.name,
        "repeats": whole.repeats,
        "duplicated": whole.duplicated,
        "roles": data.roles._asdict(),
    }
    return {"partitions": entry}


def _with_partitions(sample: Observations, entry: dict[str, Any]) -> Observations:
    tasks = partial(_read_shards, entry["shards"], sample.labels, entry["index_name"])
    like = sample.take(np.arange(0))
    like = dataclasses.replace(like, index=like.index.rename(entry["index_name"]))
    repeats = {name: entry[name] for name in ("repeats", "duplicated") if name in entry}
    whole = Readings(Partitions(tasks, "load"), entry["sizes"], like, **repeats)
    return dataclasses.replace(sample, whole=whole, roles=Roles(**entry["roles"]))


def record_data(data: Observations) -> dict[str, Any]:
    """The entries of a saved model that hold the observations."""
    return {
        "data": {name: getattr(data, name) for name in _ARRAYS + data.qualifiers},
        "index": {"values": data.index.to_numpy(), "names": list(data.index.names)},
        "labels": data.labels.to_plain(),
        **_record_partitions(data),
    }


def restore_data(record: dict[str, Any]) -> Observations:
    """The inverse of `record_data`."""
    values, names = record["index"]["values"], record["index"]["names"]
    index = pd.MultiIndex.from_tuples(values) if len(names) > 1 else pd.Index(values)
    index.names = names
    points, drift = record["data"]["points"], record["data"]["covariates"].shape[1]
    labels = Labels.from_plain(
        record["labels"], points, bool(record["keywords"]["geographic"]), drift
    )
    data = Observations(**record["data"], index=index, labels=labels)
    return _with_partitions(data, record["partitions"]) if "partitions" in record else data


def record_submodel(submodel: Submodel, with_factor: bool) -> dict[str, Any]:
    """All that `restore_submodel` needs, as plain values and arrays."""
    settings, posterior = submodel
    problem, keywords = posterior.solver.problem, plain_keywords(settings.keywords)
    keywords["kernel"] = None if settings.kernel is None else spelled(settings.kernel)
    keywords |= {name: to_plain(keywords[name]) for name in _SHAPES}
    if settings.regressor is not None:
        keywords["trend"] = describe_regressor(settings.regressor)
    record: dict[str, Any] = {
        "keywords": keywords,
        "kernel": spelled(problem.covariance.kernel),
        "written": describe_written(problem.covariance.kernel, _probes(problem.points)),
        "noise": problem.noise,
        **record_data(posterior.data),
        "choice": _record_selected(posterior),
    }
    if posterior.unclipped_noise:
        record["unclipped_noise"] = True
    if posterior.trend.learnt is not None:
        record["learnt"] = record_learnt(posterior.trend.learnt)
    if posterior.transform.censored or not posterior.data.measured:
        record["scores"] = problem.values
    return record | posterior.solver.record(with_factor)


def _probes(points: np.ndarray) -> np.ndarray:
    """A few points at which a custom kernel is evaluated, to recognise it on loading."""
    return points[np.linspace(0, len(points) - 1, 12).astype(int)]


def restore_submodel(
    record: dict[str, Any],
    restore_solver: Callable[[Problem, Options, dict[str, Any]], Any] = Dispatcher.restore,
) -> Submodel:
    """Rebuild a submodel on the machines at hand, with no selection and no solve."""
    check_written(record.get("written", []))
    keywords, data = usable_keywords(record["keywords"]), restore_data(record)
    if isinstance(keywords["trend"], dict):
        keywords = keywords | {"trend": build_regressor(keywords["trend"])}
    settings = Settings(**keywords | {name: from_plain(keywords.get(name)) for name in _SHAPES})
    kernel = parse_kernel(record["kernel"])
    stored = record.get("choice") or _from_version_1(record)
    repeats = Repeats.none(len(data)) if stored["sites"] is None else Repeats(stored["sites"])
    transform = _restore_transform(stored["transform"], settings, data)
    device = current_resources(settings.device).device
    transformed = fitting.transform_data(
        settings, data, repeats, transform, device, Notes(silent=True)
    )
    if "learnt" in record:
        transformed = transformed.with_term(restore_learnt(record["learnt"], settings.regressor))
    scaling = VarianceScaling.from_plain(stored["spread"])
    selected = SelectedModel(
        transform,
        kernel,
        stored["noise"],
        scaling,
        stored["account"] and SelectionResults(**stored["account"]),
    )
    problem = dataclasses.replace(
        transformed.problem,
        covariance=transformed.problem.covariance_of(kernel),
        values=record.get("scores", transformed.problem.values),
        noise=record["noise"],
    )
    problem = with_partitions(problem, transformed, selected)
    options = settings.solver_options(data.labels.frame)._replace(scaling=scaling)
    if settings.on_mesh:
        options = options._replace(
            mesh=fitting.geometry_for(settings, transformed).restore(record["spde"])
        )
    solver = restore_solver(problem, options, record)
    posterior = fitting.solved(settings, transformed, selected, solver)[1]
    older = record.get("unclipped_noise", "variance_tolerance" not in record["keywords"])
    return Submodel(settings, dataclasses.replace(posterior, unclipped_noise=older))
