"""Reading the inputs of a fit on the workers, where their checks are reductions."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpdask.inputs import partitions
from gpdask.inputs.blocks import RowBlocks, rebuilt, slices_of
from gpdask.inputs.covariates import Levels, check_class_count, indicators, sorted_levels
from gpdask.inputs.labels import Labels
from gpdask.inputs.observations import Observations, read_noise, read_rows, report_rows
from gpdask.inputs.partitions import Partitions, require_partitions
from gpdask.inputs.readings import Readings
from gpdask.inputs.sampling import drawn_places, row_hashes, sample_size
from gpdask.notices import DeferredNotes, Notes, deferring_to
from gpdask.runtime.graph import Graph, Ref
from gpdask.runtime.resources import current_resources
from gpdask.spatial.partition import bounding_box


class _Summary(NamedTuple):
    """What the client learns of a piece."""

    like: Observations
    size: int
    box: np.ndarray | None
    #: For each covariate, the classes that occur.
    present: list[Levels]
    notes: DeferredNotes
    #: Of its numbers, whatever their order.
    checksum: int
    #: Whether a field lacks a row, and the `drawn_places` for a sample of any size.
    gaps: bool
    places: np.ndarray


def _read_piece(
    reader: Callable[..., Observations],
    template: Any,
    prepare: Any,
    where: tuple[int, slice],
    start: int,
    block: Any,
) -> tuple[Observations, _Summary]:
    with deferring_to(notes := DeferredNotes()):
        try:
            X, y, covariates, noise = rebuilt(template, block, where[1])
            piece = reader(
                X, y if prepare is None else prepare(y), covariates=covariates, noise=noise
            )
        except ValueError as error:
            place = f"in partition {where[0]} of the input, counting from its row {where[1].start}"
            raise type(error)(f"{error} ({place})") from None
    if not isinstance(X, pd.DataFrame | pd.Series):
        piece = dataclasses.replace(piece, index=piece.index + start + where[1].start)
    present = [
        levels and tuple(levels[int(code)] for code in pd.unique(codes))
        for levels, codes in zip(piece.labels.levels, piece.covariates.T)
    ]
    box = bounding_box(piece.points) if len(piece) else None
    like = dataclasses.replace(piece.take(np.arange(0)), skipped=np.empty(0, dtype=np.intp))
    hashes = row_hashes(piece.points)
    checksum = int(row_hashes(piece.values, hashes).sum())
    gaps = bool(np.isnan(piece.values).any())
    places = drawn_places(piece.points, sample_size(1), hashes)
    summary = _Summary(like, len(piece), box, present, notes, checksum, gaps, places)
    if len(piece) and not np.ptp(piece.noise):  # a quarter less to hold and to spill
        piece = dataclasses.replace(piece, noise=piece.noise[:1].copy())
    return piece, summary


def _opened(checksums: frozenset[int], pair: tuple[Observations, _Summary]) -> Observations:
    piece, summary = pair
    if summary.checksum not in checksums:
        raise ValueError(
            "the workers lost some readings, and reading them again gave other rows, as after a "
            "change to the files or a Dask shuffle; write the table to files and fit to those, "
            "and save() a model that is to outlive its cluster"
        )
    return dataclasses.replace(piece, noise=np.broadcast_to(piece.noise, len(piece)))


def _read_tasks(rows: RowBlocks, reader: Callable[..., Observations], graph: Graph) -> list[Ref]:
    blocks, starts = rows.blocks.refs, (np.cumsum(rows.sizes) - rows.sizes).tolist()
    given = [*map(graph.share, (reader, rows.template, rows.prepare))]
    homes, tasks = rows.blocks.homes(), []
    for at, part in slices_of(rows.sizes.tolist(), 2 * partitions.ONE_PARTITION):
        block = (at, part), starts[at], graph.share(blocks[at])
        task = graph.add_at(homes[at].worker, "check", _read_piece, *given, *block)
        tasks.append(graph.hint(task, None, homes[at].priority))
    return tasks


def _with_levels(labels: Labels, data: Observations) -> Observations:
    """Give a piece the labels of all, and turn its codes of classes into indicators."""
    columns = [data.covariates[:, :0]]
    for codes, local, levels in zip(data.covariates.T, data.labels.levels, labels.levels):
        if levels is not None and len(codes):
            known = np.array([levels.index(c) if c in levels else 0 for c in local or ()], float)
            codes = known[codes.astype(int)]
        columns += indicators(codes, levels)
    return dataclasses.replace(data, covariates=np.column_stack(columns), labels=labels)


def _common_labels(summaries: Sequence[_Summary]) -> Labels:
    """The labels of all pieces that have rows, with the extent and the classes of them all."""
    filled = [summary for summary in summaries if summary.size]
    labels = min((summary.like.labels for summary in filled), key=lambda one: one.frame.angular)
    count, levels = sum(summary.size for summary in filled), []
    for at, classes in enumerate(zip(*(summary.present for summary in filled))):
        if len({found is None for found in classes}) > 1:
            raise ValueError(
                f"covariate {labels.covariates[at] if labels.covariates else at!r} holds numbers "
                'in some partitions and words in others; mark it with astype("category")'
            )
        levels.append(classes[0] and sorted_levels(c for found in classes for c in found))
        check_class_count(levels[-1], count)
    return dataclasses.replace(labels, levels=tuple(levels))


def read_partitioned(
    rows: RowBlocks, noise: Any, notes: Notes, *, crs: Any, geographic: bool | None, by_name: bool
) -> Observations:
    """`read_observations` on the workers. Returns a sample, which holds the `Readings`.

    ``noise`` is one number, or else stands for the column that the ``rows`` hold.
    """
    if not np.ndim(noise):
        read_noise(noise, None, 1)
        rows = dataclasses.replace(rows, template=[*rows.template[:3], noise])
    require_partitions(int(rows.sizes.sum()), rows.columns + 2, current_resources("cpu"))
    reader = partial(read_rows, crs=crs, geographic=geographic, by_name=by_name)
    read = Partitions(partial(_read_tasks, rows, reader), "check")
    summaries: list[_Summary] = read.collect(itemgetter(1))
    if len({summary.like.labels.frame.geographic for summary in summaries if summary.size}) > 1:
        # Some partitions have numbers that cannot be degrees, so none has degrees.
        return read_partitioned(rows, noise, notes, crs=crs, geographic=False, by_name=by_name)
    sizes = np.array([summary.size for summary in summaries])
    dropped, first = int(rows.sizes.sum() - sizes.sum()), summaries[int(sizes.argmax())].like
    for summary in summaries:
        summary.notes.replay(notes)
    report_rows(first.labels.frame, int(sizes.sum()), dropped, geographic, notes)
    opened = partial(_opened, frozenset(summary.checksum for summary in summaries))
    whole = Readings(read, sizes, first, opened=(opened,))
    whole = whole.then(partial(_with_levels, _common_labels(summaries)))
    whole = whole if any(summary.gaps for summary in summaries) else whole.without_gaps()
    box = bounding_box(np.vstack([s.box for s in summaries if s.box is not None]))
    rows.blocks.release()
    sample = whole.sample(box, [summary.places for summary in summaries])
    labels = dataclasses.replace(sample.labels, frame=sample.labels.frame.around(sample.points.T))
    like = dataclasses.replace(whole.like, labels=labels, dropped=dropped)
    whole = dataclasses.replace(whole, like=like)
    return dataclasses.replace(sample, labels=labels, dropped=dropped, whole=whole)
