"""Targets at points, as one table of the model's coordinates followed by its covariates."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from gpdask.frame.coordinates import check_degrees, refuse_rows
from gpdask.frame.frame import Frame
from gpdask.frame.labelled import Labelled, column_labels, read_bare, stack_columns
from gpdask.frame.matching import Match, match_axes, match_frames, match_targets
from gpdask.frame.names import match_names
from gpdask.inputs import partitions
from gpdask.inputs.blocks import RowBlocks, evaluate_together, rebuilt
from gpdask.inputs.covariates import at_points, encode_covariate, split_covariates
from gpdask.inputs.labels import Labels
from gpdask.inputs.lazy import compute_together, warn_if_shuffled
from gpdask.inputs.rows import load_table, row_labels
from gpdask.runtime.graph import Call, Graph, from_numpy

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


def locate_targets(frame: Frame, P: Any, crs: Any = None, what: str = _WHAT) -> Match:
    """Read targets that are in memory, with their conversion to the model's ``frame``."""
    source = Labelled.of(P, what, extras=True)
    if source is not None and (matched := match_targets(frame, source, what, crs)) is not None:
        return matched
    flat = getattr(P, "ndim", 2) == 1
    if source is not None and frame.named and not flat:
        raise ValueError(
            f"{what} needs the columns {list(frame.names)}, but it has {list(source.columns)}"
        )
    if (source := Labelled.of(P, what)) is None:
        given_frame, points = read_bare(P, what)
    else:
        given_frame, places = source.read(source.axes(), what)
        points = stack_columns(places, given_frame.names, what)
    _check_width(np.shape(P) if flat else points.shape, len(frame.axes), what)
    order = [at for at, _ in frame.given] or range(len(frame.axes))
    # Without names, only dates tell anything of an axis.
    axes = [
        given_frame.axes[at] if given_frame.axes[at].dated else model_axis
        for at, model_axis in zip(order, frame.axes)
    ]
    places = list(frame.from_given(points).T)
    targets = Frame(
        tuple(axes), system=given_frame.system or (frame.system if frame.angular else None)
    )
    return match_frames(frame, targets.around(places), places, what, crs)


def model_coordinates(matched: Match, what: str = _WHAT) -> np.ndarray:
    """The (m, d) points in the model's coordinates."""
    return matched.conversion.rows(stack_columns(matched.places, matched.frame.names, what))


def _lazy_points(frame: Frame, P: Any, matrix: da.Array) -> da.Array:
    if labels := column_labels(P):
        matches = match_axes(frame, Labelled(dict.fromkeys(labels, np.zeros(1))), _WHAT)
        if len(matches) == len(frame.axes):
            targets = Frame(tuple(matches.values()), True).in_system(Labelled.of(P, _WHAT).system)  # type: ignore[union-attr]
            conversion = match_frames(
                frame, targets, [np.empty(0)] * len(matches), _WHAT, None
            ).conversion
            matrix = matrix[:, [labels.index(axis.name) for axis in matches.values()]]
            return matrix.astype(float).rechunk({1: -1}).map_blocks(conversion.rows, dtype=float)
        if frame.named:
            raise ValueError(f"{_WHAT} needs the columns {list(frame.names)}, but it has {labels}")
    _check_width(P.shape, len(frame.axes), _WHAT)
    return frame.from_given(matrix.astype(float))


def select_covariates(labels: Labels, given: Mapping[Any, Any], kind: str) -> list[Any]:
    """The model's covariates among the ``given``: by name, or else as they come."""
    names, offered, count = labels.covariates, list(given), len(labels.levels)
    named = all(isinstance(name, str) for name in offered)
    chosen = match_names(names, offered) if names and named else offered
    if chosen is None and not count == len(offered) == 1:
        raise ValueError(f"covariates needs the columns {list(names or ())}, but it has {offered}")
    if len(chosen := chosen or offered) != count:
        raise ValueError(f"the model has {count} covariate(s), but {len(chosen)} {kind} were given")
    return [given[name] for name in chosen]


def resolve_covariates(labels: Labels, covariates: Any, source: Any) -> Any:
    """The covariates for the targets. Named ones may be columns of ``source``, the targets.

    It is an error to lack them if the model has covariates, or to give them if it has none.
    """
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


def drift_at(labels: Labels, covariates: Any, index: Any, matched: Match | None) -> list[Any]:
    """The external drift's columns at the targets. Rasters are read at the ``matched`` places."""
    if (matrix := _lazy_matrix(covariates)) is not None:
        given = dict(zip(column_labels(covariates) or range(matrix.shape[1]), matrix.T))
    else:
        given = split_covariates(covariates, matched.frame if matched else labels.frame, index)
    columns = []
    for name, column, levels in zip(
        labels.drift, select_covariates(labels, given, "columns"), labels.levels
    ):
        if matched is not None:
            column = at_points(column, name, matched.frame, np.column_stack(matched.places), _WHAT)
        columns += encode_covariate(column, levels, name, strict=True)
    return columns


def _checked(table: np.ndarray, frame: Frame, warn_far: bool) -> np.ndarray:
    bad, dimensions = ~np.isfinite(table), len(frame.axes)
    refuse_rows(bad[:, :dimensions], _WHAT, "a NaN or infinite coordinate", "drop such rows")
    refuse_rows(bad[:, dimensions:], "covariates", "a NaN or infinite value", "drop such rows")
    huge = abs(table[:, :dimensions]) > 1e150
    refuse_rows(huge, _WHAT, "a coordinate beyond 1e150", "if that marks no data, drop such rows")
    if frame.geographic:
        check_degrees(table, _WHAT)
    if warn_far:
        frame.warn_if_far(table[:, :dimensions])
    return table


def _joined(points: Any, drift: Sequence[Any]) -> Any:
    for column in drift:
        if column.shape != (len(points),):
            raise ValueError(
                f"there are {len(points)} targets but {len(column)} rows of covariates"
            )
    if not drift:
        return points
    lazy = any(isinstance(array, da.Array) for array in (points, *drift))
    return (da if lazy else np).concatenate(
        [points, *(column[:, None] for column in drift)], axis=1
    )


def _is_plain(labels: Labels, P: Any) -> bool:
    """Whether neither the targets nor the model have anything to match or convert."""
    frame = labels.frame
    bare = type(P) is np.ndarray and P.dtype == float and P.shape[1:] == (len(frame.axes),)
    return bare and not (labels.levels or frame.system or any(axis.unit for axis in frame.axes))


def read_targets(labels: Labels, P: Any, covariates: Any = None, warn_far: bool = True) -> Any:
    """The targets' model coordinates followed by their drift, lazy if a Dask array is given.

    With ``warn_far``, targets far from the observations raise a warning.
    """
    if not isinstance(P, da.Array):  # whose results are lazy, and can be computed with it
        warn_if_shuffled(P, _WHAT)
    P, covariates = compute_together({_WHAT: P, "covariates": covariates}, keep_arrays=True)
    frame, P, matched = labels.frame, load_table(P, _WHAT), None
    if _is_plain(labels, P):
        points = P.copy()
    elif (matrix := _lazy_matrix(P)) is not None:
        points = _lazy_points(frame, P, matrix)
    else:
        points = model_coordinates(matched := locate_targets(frame, P))
    covariates = resolve_covariates(labels, covariates, P)
    drift = [] if covariates is None else drift_at(labels, covariates, row_labels(P), matched)
    table = _joined(points, drift)
    if isinstance(table, da.Array):
        table = table.rechunk({1: -1})
        return table.map_blocks(_checked, frame, warn_far, meta=table._meta)
    return _checked(table, frame, warn_far)


def _read_block(labels: Labels, template: Any, block: Any) -> np.ndarray:
    P, covariates = rebuilt(template, block)
    if not len(block[0]):
        return np.empty((0, len(labels.frame.axes) + len(labels.terms)))
    return np.asarray(read_targets(labels, P, covariates))


def read_lazy_targets(labels: Labels, P: Any, covariates: Any) -> da.Array:
    """`read_targets` as a Dask array. A large Dask table is evaluated once, on the workers."""
    if _lazy_matrix(P) is None:
        warn_if_shuffled(P, _WHAT)
        if isinstance(rows := evaluate_together({_WHAT: P, "covariates": covariates}), RowBlocks):
            graph, width = Graph(), len(labels.frame.axes) + len(labels.terms)
            read = partial(
                Call, _read_block, graph.share(labels), graph.share(tuple(rows.template))
            )
            blocks = {(at, 0): read(graph.share(b)) for at, b in enumerate(rows.blocks.refs)}
            return graph.array("targets", blocks, [rows.sizes.tolist(), [width]])
        P, covariates = rows
    table = read_targets(labels, P, covariates)
    return (
        table if isinstance(table, da.Array) else from_numpy(table, (partitions.ONE_PARTITION, -1))
    )
