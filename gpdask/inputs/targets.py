"""Targets at points, as one table of the model's coordinates followed by its covariates."""

from collections.abc import Mapping, Sequence
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from gpdask.frame.frame import Frame
from gpdask.frame.labelled import Labelled, column_labels, read_bare, stack
from gpdask.frame.matching import Match, match, meet, pick
from gpdask.frame.names import match_names
from gpdask.frame.settling import check_degrees, refuse_rows
from gpdask.inputs.covariates import at_points, encode, split
from gpdask.inputs.labels import Labels
from gpdask.inputs.lazy import compute_together
from gpdask.inputs.rows import loaded, row_labels

_WHAT = "the targets"


def _check_width(shape: tuple[int, ...], width: int, what: str) -> None:
    if (shape[1:] or (1,)) != (width,):
        raise ValueError(f"{what} must have shape (m, {width}), as in fit, not {shape}")


def _lazy_matrix(data: Any) -> da.Array | None:
    data = data.data if isinstance(data, xr.DataArray) and data.chunks else data
    if not isinstance(data, da.Array):
        return None
    data = data.compute_chunk_sizes() if np.isnan(data.shape[0]) else data
    return data[:, None] if data.ndim == 1 else data


def place(frame: Frame, P: Any, crs: Any = None, what: str = _WHAT) -> Match:
    """Targets that are in memory, beside the model's frame."""
    source = Labelled.of(P, what, extras=True)
    if source is not None and (found := match(frame, source, what, crs)) is not None:
        return found
    flat = getattr(P, "ndim", 2) == 1
    if source is not None and frame.named and not flat:
        raise ValueError(
            f"{what} needs the columns {list(frame.names)}, but it has {list(source.columns)}"
        )
    if (source := Labelled.of(P, what)) is None:
        own, points = read_bare(P, what)
    else:
        own, places = source.read(source.axes(), what)
        points = stack(places, own.names, what)
    _check_width(np.shape(P) if flat else points.shape, len(frame.axes), what)
    order = [at for at, _ in frame.given] or range(len(frame.axes))
    # Without names, only dates tell anything of an axis.
    axes = [own.axes[at] if own.axes[at].dated else ours for at, ours in zip(order, frame.axes)]
    places = list(frame.from_given(points).T)
    theirs = Frame(tuple(axes), system=own.system or (frame.system if frame.angular else None))
    return meet(frame, theirs.around(places), places, what, crs)


def in_frame(found: Match, what: str = _WHAT) -> np.ndarray:
    """The (m, d) points in the model's coordinates."""
    return found.conversion.rows(stack(found.places, found.frame.names, what))


def _lazy_points(frame: Frame, P: Any, matrix: da.Array) -> da.Array:
    if labels := column_labels(P):
        found = pick(frame, Labelled(dict.fromkeys(labels, np.zeros(1))), _WHAT)
        if len(found) == len(frame.axes):
            theirs = Frame(tuple(found.values()), True).in_system(Labelled.of(P, _WHAT).system)  # type: ignore[union-attr]
            conversion = meet(frame, theirs, [np.empty(0)] * len(found), _WHAT, None).conversion
            matrix = matrix[:, [labels.index(own.name) for own in found.values()]]
            return matrix.astype(float).rechunk({1: -1}).map_blocks(conversion.rows, dtype=float)
        if frame.named:
            raise ValueError(f"{_WHAT} needs the columns {list(frame.names)}, but it has {labels}")
    _check_width(P.shape, len(frame.axes), _WHAT)
    return frame.from_given(matrix.astype(float))


def select(labels: Labels, given: Mapping[Any, Any], kind: str) -> list[Any]:
    """The model's covariates among the ``given``: by name, or else as they come."""
    names, offered, count = labels.covariates, list(given), len(labels.levels)
    named = all(isinstance(name, str) for name in offered)
    found = match_names(names, offered) if names and named else offered
    if found is None and not count == len(offered) == 1:
        raise ValueError(f"covariates needs the columns {list(names or ())}, but it has {offered}")
    if len(found := found or offered) != count:
        raise ValueError(f"the model has {count} covariate(s), but {len(found)} {kind} were given")
    return [given[name] for name in found]


def own_covariates(labels: Labels, covariates: Any, source: Any) -> Any:
    """The covariates, given exactly when needed. Named ones may come with the targets."""
    names, count = labels.covariates, len(labels.levels)
    tabular = isinstance(source, pd.DataFrame | Mapping)
    if covariates is None and names and tabular and set(names) <= set(source):
        return {name: source[name] for name in names}
    if count and covariates is None:
        raise ValueError(
            f"the model was fitted with {count} covariate(s); pass covariates= here too"
        )
    if covariates is not None and not count:
        raise ValueError(
            "the model was fitted without covariates; pass them to fit too, or omit them"
        )
    return covariates


def drift_at(labels: Labels, covariates: Any, index: Any, found: Match | None) -> list[Any]:
    """The trend's columns from the covariates. Rasters need the targets, as ``found``."""
    if (matrix := _lazy_matrix(covariates)) is not None:
        given = dict(zip(column_labels(covariates) or range(matrix.shape[1]), matrix.T))
    else:
        given = split(covariates, found.frame if found else labels.frame, index)
    columns = []
    for name, column, levels in zip(labels.drift, select(labels, given, "columns"), labels.levels):
        if found is not None:
            column = at_points(column, name, found.frame, np.column_stack(found.places), _WHAT)
        columns += encode(column, levels, name, strict=True)
    return columns


def _checked(table: np.ndarray, frame: Frame, wary: bool) -> np.ndarray:
    bad, dimensions = ~np.isfinite(table), len(frame.axes)
    refuse_rows(bad[:, :dimensions], _WHAT, "a NaN or infinite coordinate", "drop such rows")
    refuse_rows(bad[:, dimensions:], "covariates", "a NaN or infinite value", "drop such rows")
    if frame.geographic:
        check_degrees(table, _WHAT)
    if wary:
        frame.doubt(table[:, :dimensions])
    return table


def _joined(points: Any, drift: Sequence[Any]) -> Any:
    for column in drift:
        if column.shape != (len(points),):
            raise ValueError(
                f"there are {len(points)} targets but {len(column)} rows of covariates"
            )
    if not drift:
        return points
    lazy = any(isinstance(own, da.Array) for own in (points, *drift))
    return (da if lazy else np).concatenate([points, *(own[:, None] for own in drift)], axis=1)


def _is_plain(labels: Labels, P: Any) -> bool:
    """Whether neither the targets nor the model have anything to match or convert."""
    frame = labels.frame
    bare = type(P) is np.ndarray and P.dtype == float and P.shape[1:] == (len(frame.axes),)
    return bare and not (labels.levels or frame.system or any(own.unit for own in frame.axes))


def read_targets(labels: Labels, P: Any, covariates: Any = None, wary: bool = True) -> Any:
    """The table, which is lazy if an array of Dask is given. If ``wary``, far targets are named."""
    P, covariates = compute_together({_WHAT: P, "covariates": covariates}, keep_arrays=True)
    frame, P, found = labels.frame, loaded(P, _WHAT), None
    if _is_plain(labels, P):
        points = P.copy()
    elif (matrix := _lazy_matrix(P)) is not None:
        points = _lazy_points(frame, P, matrix)
    else:
        points = in_frame(found := place(frame, P))
    covariates = own_covariates(labels, covariates, P)
    drift = [] if covariates is None else drift_at(labels, covariates, row_labels(P), found)
    table = _joined(points, drift)
    if isinstance(table, da.Array):
        table = table.rechunk({1: -1})
        return table.map_blocks(_checked, frame, wary, meta=table._meta)
    return _checked(table, frame, wary)
