"""Observations that stay on the workers. Their checks and summaries are reductions."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import pandas as pd

from gpdask.inputs import partitions
from gpdask.inputs.blocks import RowBlocks, rebuilt, slices_of
from gpdask.inputs.covariates import Levels, check_class_count, indicators, sorted_levels
from gpdask.inputs.labels import Labels
from gpdask.inputs.observations import ARRAYS, Observations, read_rows, report_rows
from gpdask.inputs.partitions import Partitions
from gpdask.inputs.problem import FieldGroup
from gpdask.inputs.sampling import Roles, Sampler, drawn_places, row_hashes, sample_size
from gpdask.notices import DeferredNotes, Notes, deferring_to, logger
from gpdask.runtime.graph import Call, Graph, Ref
from gpdask.runtime.resources import require_host_memory, split
from gpdask.spatial.partition import bounding_box

Step = Callable[[Observations], Observations]
#: The samples that one task merges.
_FAN_IN = 6
#: The copies of its readings that a fit in one process needs.
_GATHERED_COPIES = 8


def as_table(data: Observations) -> np.ndarray:
    """The numbers of observations side by side, and last their index, which must count rows."""
    return np.column_stack([data.points, data.values, data.noise, data.covariates, data.index])


def from_table(like: Observations, table: np.ndarray) -> Observations:
    """The inverse of `as_table`, with the labels and the widths of ``like``."""
    cuts = np.cumsum([like.points.shape[1], like.values.shape[1], 1])
    points, values, noise, covariates = map(np.ascontiguousarray, np.split(table[:, :-1], cuts, 1))
    index = pd.Index(table[:, -1].astype(np.int64))
    return Observations(points, values, noise[:, 0], covariates, index, like.labels)


def _stepped(steps: Sequence[Step], data: Observations) -> Observations:
    for step in steps:
        data = step(data)
    return data


def _numbered(starts: np.ndarray, piece: Observations, number: int) -> Observations:
    index = pd.RangeIndex(starts[number], starts[number] + len(piece))
    return dataclasses.replace(piece, index=index)


def _table(starts: np.ndarray, steps: Sequence[Step], *piece: Any) -> np.ndarray:
    return as_table(_stepped(steps, _numbered(starts, *piece)))


def _presence(table_of: Callable[..., np.ndarray], columns: slice, *piece: Any) -> np.ndarray:
    """The rows; and for each field its values' count, and a hash of which rows have them."""
    table = table_of(*piece)
    present = ~np.isnan(table[:, columns])
    marks = row_hashes(table[:, -1:]) if not present.all() else np.zeros(len(table), np.uint64)
    rows = np.full(present.shape[1], len(table))
    return np.array([rows, present.sum(axis=0), marks @ ~present], dtype=np.uint64)


def _centres(
    table_of: Callable[..., np.ndarray],
    dimensions: int,
    columns: Sequence[int | None],
    size: int,
    *piece: Any,
) -> list[np.ndarray]:
    table = table_of(*piece)
    rows = (slice(None) if at is None else ~np.isnan(table[:, at]) for at in columns)
    return [drawn_places(table[present, :dimensions], size) for present in rows]


def _sample_piece(table_of: Callable[..., np.ndarray], sampler: Sampler, *piece: Any) -> Any:
    return sampler(table_of(*piece))


def _merge_samples(
    sampler: Sampler, samples: Sequence[tuple[np.ndarray, Roles]], last: bool
) -> Any:
    return sampler(np.vstack([table for table, _ in samples]), last)


@dataclass(frozen=True)
class Readings:
    """All observations of a fit, as pieces in the order of the input.

    The `Observations` that hold it are a sample of them.
    """

    pieces: Partitions
    sizes: np.ndarray
    #: No rows, but the labels and the widths after the ``steps``.
    like: Observations
    #: Applied to a piece whenever it is read. They may drop rows, and must keep the index.
    steps: tuple[Step, ...] = ()
    #: What becomes of readings at one site: "keep" them apart for their scatter, take the "mean"
    #: of noise-free ones or make those an "error", or "none" of that.
    repeats: str = "none"
    #: Results of reductions that hold as long as the steps do.
    _known: dict[str, Any] = dataclasses.field(default_factory=dict)

    def then(self, step: Step) -> "Readings":
        """The readings after a further step."""
        steps = (*self.steps, step)
        return dataclasses.replace(self, like=step(self.like), steps=steps, _known={})

    @property
    def table_of(self) -> Callable[[Observations, int], np.ndarray]:
        """From a piece and its number, `as_table` of its readings, with their rows among all."""
        return partial(_table, np.cumsum(self.sizes) - self.sizes, self.steps)

    @property
    def width(self) -> int:
        """The columns of those tables."""
        return int(as_table(self.like).shape[1])

    def collect(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        """``function(table_of, *arguments, piece, number)`` for each piece."""
        task = partial(function, self.table_of, *arguments)
        return self.pieces.collect(task, range(len(self.sizes)))

    @property
    def _presence(self) -> np.ndarray:
        if "presence" not in self._known:
            first = self.like.points.shape[1]
            found = self.collect(_presence, slice(first, first + self.like.values.shape[1]))
            self._known["presence"] = np.array(found)
        return np.asarray(self._known["presence"])

    @property
    def counts(self) -> np.ndarray:
        """The readings in each piece."""
        return self._presence[:, 0, 0].astype(int)

    @property
    def count(self) -> int:
        """The number of readings."""
        return int(self.counts.sum())

    @property
    def groups(self) -> tuple[FieldGroup, ...]:
        """The fields, grouped by the readings that they lack. One with none counts as complete."""
        (_, counts, marks), first = self._presence.sum(axis=0), self.like.points.shape[1]
        marks, groups = np.where(counts == 0, 0, marks), []
        for mark in pd.unique(marks):
            fields = np.flatnonzero(marks == mark)
            readings, column = (
                (counts[fields[0]], first + fields[0]) if mark else (self.count, None)
            )
            groups.append(FieldGroup(fields, int(readings), column))
        return tuple(groups)

    def sample(self, box: np.ndarray) -> Observations:
        """The readings that a `Sampler` picks, which lie in ``box``."""
        columns = [group.column for group in self.groups]
        size = max(sample_size(self.width) // len(columns), 256)
        drawn = zip(*self.collect(_centres, box.shape[1], columns, size))
        centres = [drawn_places(np.vstack(places), size) for places in drawn]
        graph, sampler = Graph(), Sampler(box, tuple(zip(columns, centres)), size)
        pick = partial(_sample_piece, self.table_of, sampler)
        tasks = self.pieces.each(graph, pick, range(len(self.sizes)))
        merge = partial(graph.add, "sample", _merge_samples, graph.share(sampler))
        while len(tasks) > _FAN_IN:
            tasks = [merge(tasks[some], False) for some in split(len(tasks), _FAN_IN)]
        ((table, roles),) = graph.compute([merge(tasks, True)], "sample")
        return dataclasses.replace(from_table(self.like, table), whole=self, roles=roles)

    def piece(self, graph: Graph, number: int) -> Ref:
        """A piece after the steps, with the input's row labels."""
        return Call(_stepped, graph.share(self.steps), graph.share(self.pieces.refs[number]))

    def each(self, function: Callable[[Observations], Any]) -> list[Any]:
        """The results of a function of each `piece`."""
        return self.pieces.collect(partial(_stepped, (*self.steps, function)))

    def gathered(self, purpose: str) -> Observations:
        """All of them in this process, for a ``purpose`` that cannot do without that."""
        require_host_memory(
            _GATHERED_COPIES * 8 * self.count * self.width,
            f"{purpose}, for which all {self.count:,} readings must come to this process,",
            "fit a model to a part of them for that",
        )
        logger.info("bringing all %s readings to this process for %s", f"{self.count:,}", purpose)
        parts: list[Observations] = self.each(lambda piece: piece)
        arrays: dict[str, Any] = {
            name: np.concatenate([getattr(part, name) for part in parts]) for name in ARRAYS
        }
        index = parts[0].index.append([part.index for part in parts[1:]])
        starts = np.cumsum([0, *(size + part.dropped for size, part in zip(self.sizes, parts))])
        skipped = np.concatenate([start + part.skipped for start, part in zip(starts, parts)])
        return dataclasses.replace(
            self.like, **arrays, index=index, dropped=len(skipped), skipped=skipped
        )

    def column(self, name: str) -> da.Array:
        """One of the readings' arrays, lazily."""
        graph, like = Graph(), getattr(self.like, name)
        rest = (0,) * (like.ndim - 1)
        blocks = {
            (at, *rest): Call(getattr, self.piece(graph, at), name) for at in range(len(self.sizes))
        }
        chunks = [self.counts.tolist(), *([size] for size in like.shape[1:])]
        return graph.array(name, blocks, chunks, like)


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
    checksum = int(row_hashes(np.column_stack([piece.points, piece.values])).sum())
    return piece, _Summary(like, len(piece), box, present, notes, checksum)


def _unchanged(pair: tuple[Observations, _Summary], checksum: int) -> Observations:
    if pair[1].checksum != checksum:
        raise ValueError(
            "the workers lost some readings, and reading them again gave other rows, as after a "
            "change to the files or a Dask shuffle; write the table to files and fit to those, "
            "and save() a model that is to outlive its cluster"
        )
    return pair[0]


def _read_tasks(rows: RowBlocks, reader: Callable[..., Observations], graph: Graph) -> list[Ref]:
    blocks, starts = rows.blocks.refs, (np.cumsum(rows.sizes) - rows.sizes).tolist()
    read = partial(
        graph.add, "check", _read_piece, *map(graph.share, (reader, rows.template, rows.prepare))
    )
    return [
        read(where, starts[where[0]], graph.share(blocks[where[0]]))
        for where in slices_of(rows.sizes.tolist(), 2 * partitions.ONE_PARTITION)
    ]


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
        rows = dataclasses.replace(rows, template=[*rows.template[:3], noise])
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
    pieces = read.map(_unchanged, [summary.checksum for summary in summaries])
    whole = Readings(pieces, sizes, first).then(partial(_with_levels, _common_labels(summaries)))
    box = bounding_box(np.vstack([s.box for s in summaries if s.box is not None]))
    _ = pieces.refs
    rows.blocks.release()
    read.release()
    sample = whole.sample(box)
    labels = dataclasses.replace(sample.labels, frame=sample.labels.frame.around(sample.points.T))
    like = dataclasses.replace(whole.like, labels=labels, dropped=dropped)
    whole = dataclasses.replace(whole, like=like)
    return dataclasses.replace(sample, labels=labels, dropped=dropped, whole=whole)
