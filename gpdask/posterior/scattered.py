"""Predictions at very many targets in no spatial order, from readings that lie in partitions.

The targets are sorted into compact chunks as the readings were, so that each chunk needs few
partitions, and the results are shuffled back.
"""

from collections.abc import Callable, Sequence
from functools import partial
from operator import getitem
from typing import Any

import dask.array as da
import numpy as np

from gpdask.inputs.partitions import Partitions, in_row_order
from gpdask.posterior.prediction import Prediction
from gpdask.runtime.graph import Call, Graph, Ref
from gpdask.runtime.resources import split
from gpdask.spatial.ordering import MortonCurve
from gpdask.spatial.partition import bounding_box, compact_groups


def _extent(table_of: Callable[..., np.ndarray], scale: np.ndarray, *piece: Any) -> np.ndarray:
    places = table_of(*piece)[:, : len(scale)] * scale
    return bounding_box(places) if len(places) else places


def _keys(curve: MortonCurve, scale: np.ndarray, table: np.ndarray) -> np.ndarray:
    return curve.keys(table[:, : len(scale)] * scale)


def _in_chunks(scale: np.ndarray, size: int, table: np.ndarray) -> tuple[np.ndarray, ...]:
    table = table[np.argsort(table[:, -1])]
    groups = compact_groups(table[:, : len(scale)], len(split(len(table), size)), scale)
    return tuple(table[rows] for rows in groups)


def _boxes(dimensions: int, chunks: Sequence[np.ndarray]) -> list[np.ndarray]:
    return [bounding_box(chunk[:, :dimensions]) for chunk in chunks]


def _targets(chunks: Sequence[np.ndarray], at: int) -> tuple[np.ndarray, np.ndarray]:
    return chunks[at][:, :-1], chunks[at][:, -1:]


def _stacked(*tables: np.ndarray) -> np.ndarray:
    return np.vstack(tables)


def predict_sorted(
    prediction: Prediction,
    pieces: Partitions,
    table_of: Callable[[Any, int], np.ndarray],
    shape: tuple[int, int],
) -> list[Ref]:
    """Sort some targets, and add the tasks of a planned ``prediction`` for them to its graph.

    ``table_of(piece, number)`` gives targets with a row number for their last column, and
    ``shape`` is that of them all. Each task gives the outputs side by side, then those numbers.
    """
    graph, scale = prediction.graph, prediction.scale(prediction.points[0])
    boxes = pieces.collect(partial(_extent, table_of, scale), range(len(pieces)))
    keys = partial(_keys, MortonCurve.through(bounding_box(np.vstack(boxes))), scale)
    targets = pieces.sorted_by(table_of, keys, shape, partial(_in_chunks, scale, prediction.chunk))
    tasks = []
    for piece, chunks in zip(targets.refs, targets.collect(partial(_boxes, len(scale)))):
        results = []
        for at, box in enumerate(chunks):
            chunk = graph.add("targets", _targets, graph.share(piece), at)
            outputs = prediction.add(Call(getitem, chunk, 0), box)
            results.append(graph.add("predict", np.hstack, [*outputs, Call(getitem, chunk, 1)]))
        tasks.append(graph.add("results", _stacked, *results))
    return tasks


def _blocks(table: da.Array, graph: Graph) -> list[Ref]:
    return list(graph.blocks(table).values())


def _numbered(starts: np.ndarray, block: np.ndarray, number: int) -> np.ndarray:
    return np.c_[block, starts[number] + np.arange(len(block))]


def at_scattered(prediction: Prediction, table: da.Array) -> list[da.Array]:
    """Each output of a planned ``prediction``, for a lazy ``table`` that is evaluated once."""
    sizes, fields = np.array(table.chunks[0]), prediction.fields
    pieces = Partitions(partial(_blocks, table), "targets")
    table_of = partial(_numbered, np.cumsum(sizes) - sizes)
    tasks = predict_sorted(prediction, pieces, table_of, (len(table), table.shape[1] + 1))
    results = in_row_order(prediction.graph, tasks, prediction.outputs * fields, sizes, sizes)
    return [results[:, columns] for columns in split(results.shape[1], fields)]
