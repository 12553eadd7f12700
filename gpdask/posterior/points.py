"""Predictions and covariances at lists of points."""

import math
import operator
from collections.abc import Sequence
from typing import Any

import dask.array as da
import numpy as np

from gpdask.inputs import partitions
from gpdask.posterior.posterior import Posterior, Statistic
from gpdask.posterior.prediction import Prediction
from gpdask.posterior.scattered import at_scattered
from gpdask.runtime.graph import Call
from gpdask.runtime.resources import require_host_memory
from gpdask.spatial.partition import bounding_box, compact_groups, spread_rows


def _groups(table: np.ndarray, count: int, scale: np.ndarray | None) -> list[Any]:
    """The rows of ``count`` chunks, which are compact in space if there is a ``scale``."""
    if scale is None:
        return [slice(len(table) * i // count, len(table) * (i + 1) // count) for i in range(count)]
    return compact_groups(table[:, : len(scale)], count, scale)


def _merge(groups: Sequence[Any], parts: Sequence[np.ndarray]) -> np.ndarray:
    if isinstance(groups[0], slice):
        return np.concatenate(parts, dtype=float)
    out = np.empty((sum(map(len, parts)), parts[0].shape[1]))
    for rows, part in zip(groups, parts):
        out[rows] = part
    return out


def _pack(*arrays: np.ndarray) -> tuple[np.ndarray, ...]:
    return arrays


def _take(table: np.ndarray, groups: Sequence[Any], which: int) -> np.ndarray:
    return table[groups[which]]


def evaluate(
    posterior: Posterior, table: Any, statistics: Sequence[Statistic], block: Any = None
) -> list[Any]:
    """Each statistic as (m, fields): NumPy arrays for a NumPy table, and lazy for a Dask one."""
    return at_points(Prediction([(posterior, statistics)], posterior.read_block(block)), table)


def at_points(prediction: Prediction, table: Any) -> list[Any]:
    """Each result of a prediction at the rows of ``table``, in the form that `evaluate` gives."""
    outputs, fields, dimensions = prediction.outputs, prediction.fields, prediction.points.shape[1]
    if not len(table):
        return [np.empty((0, fields)) for _ in range(outputs)]
    sample = None if isinstance(table, da.Array) else table[spread_rows(len(table)), :dimensions]
    prediction.plan(len(table), sample=sample, lazy=sample is None)
    graph, chunk = prediction.graph, prediction.chunk
    scale = prediction.scale(prediction.points[0]) if prediction.compact else None
    if not isinstance(table, da.Array):
        needed = 16 * len(table) * fields * outputs
        require_host_memory(needed, "this prediction", "pass a Dask array, or use predict_grid")
        groups = _groups(table, math.ceil(len(table) / chunk), scale)
        tasks = []
        for rows in groups:
            targets = table[rows].copy()
            box = bounding_box(targets[:, :dimensions]) if prediction.compact else None
            tasks.append(graph.add("predict", _pack, *prediction.add(targets, box)))
        return [_merge(groups, parts) for parts in zip(*graph.compute(tasks, "predict"))]

    # Lazy targets can be sorted into compact groups only within a block, so blocks are made large.
    if len(table) > partitions.ONE_PARTITION and prediction.partitioned:
        return at_scattered(prediction, table)
    batched = table if scale is None else table.rechunk({0: 32 * chunk})
    blocks: list[dict[tuple[int, ...], Any]] = [{} for _ in range(outputs)]
    for index, block in graph.blocks(batched).items():
        count = max(math.ceil(batched.chunks[0][index[0]] / chunk), 1)
        grouping = graph.add("groups", _groups, block, count, scale)
        results = [prediction.add(Call(_take, block, grouping, g), None) for g in range(count)]
        for target, parts in zip(blocks, zip(*results)):
            pieces = [graph.add("statistic", operator.pos, part) for part in parts]
            target[index] = Call(_merge, grouping, pieces)
    chunks = batched.chunks[0], (fields,)
    return [graph.array("predict", part, chunks).rechunk({0: table.chunks[0]}) for part in blocks]
