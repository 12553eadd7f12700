"""Observations that stay on the workers, in pieces."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd

from gpdask.inputs.partitions import Partitions
from gpdask.inputs.problem import FieldGroup
from gpdask.inputs.sampling import Roles, Sampler, drawn_places, row_hashes, sample_size
from gpdask.notices import logger
from gpdask.runtime.graph import Call, Graph, Ref
from gpdask.runtime.resources import require_host_memory, split

#: `Observations`, which refer to this module.
Rows = Any
Step = Callable[[Rows], Rows]
#: The numbers that observations hold for each row.
ARRAYS = ("points", "values", "noise", "covariates")
#: The samples that one task merges.
_FAN_IN = 6
#: The copies of its readings that a fit in one process needs.
_GATHERED_COPIES = 8


def _stepped(steps: Sequence[Step], data: Rows) -> Rows:
    for step in steps:
        data = step(data)
    return data


def _table(
    starts: np.ndarray, opened: Sequence[Step], steps: Sequence[Step], piece: Any, number: int
) -> np.ndarray:
    data = _stepped(opened, piece)
    index = pd.RangeIndex(starts[number], starts[number] + len(data))
    return np.asarray(_stepped(steps, dataclasses.replace(data, index=index)).as_table())


def _presence(columns: slice, table: np.ndarray) -> np.ndarray:
    """The rows; and for each field its values' count, and a hash of which rows have them."""
    present = ~np.isnan(table[:, columns])
    marks = row_hashes(table[:, -1:]) if not present.all() else np.zeros(len(table), np.uint64)
    rows = np.full(present.shape[1], len(table))
    return np.array([rows, present.sum(axis=0), marks @ ~present], dtype=np.uint64)


def _centres(dimensions: int, column: int | None, size: int, table: np.ndarray) -> np.ndarray:
    present = slice(None) if column is None else ~np.isnan(table[:, column])
    return drawn_places(table[present, :dimensions], size)


def _of_table(
    table_of: Callable[..., np.ndarray], functions: Sequence[Callable[..., Any]], *piece: Any
) -> list[Any]:
    table = table_of(*piece)
    return [function(table) for function in functions]


def _sample_run(table_of: Callable[..., np.ndarray], sampler: Sampler, *run: Sequence[Any]) -> Any:
    return sampler(np.vstack([*map(table_of, *run)]))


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
    like: Rows
    #: Applied to a piece whenever it is read. They may drop rows, and must keep the index.
    steps: tuple[Step, ...] = ()
    #: What becomes of readings at one site: "keep" them apart for their scatter, take the "mean"
    #: of noise-free ones or make those an "error", or "none" of that.
    repeats: str = "none"
    #: Whether the sample had noise-free repeats to average.
    duplicated: bool = False
    #: Turn a piece as it is stored into observations, before the ``steps``.
    opened: tuple[Step, ...] = ()
    #: Results of reductions that hold as long as the steps do.
    _known: dict[str, Any] = dataclasses.field(default_factory=dict)

    def then(self, step: Step) -> "Readings":
        """The readings after a further step."""
        steps = (*self.steps, step)
        return dataclasses.replace(self, like=step(self.like), steps=steps, _known={})

    @property
    def table_of(self) -> Callable[[Rows, int], np.ndarray]:
        """From a piece and its number, the table of its readings, with their rows among all."""
        return partial(_table, np.cumsum(self.sizes) - self.sizes, self.opened, self.steps)

    @property
    def width(self) -> int:
        """The columns of those tables."""
        return int(self.like.as_table().shape[1])

    def _collect(self, *functions: Callable[[np.ndarray], Any]) -> list[tuple[Any, ...]]:
        """For each function, its results for the tables of all pieces, from one pass over them."""
        task = partial(_of_table, self.table_of, functions)
        return list(zip(*self.pieces.collect(task, range(len(self.sizes)))))

    @property
    def _presence(self) -> np.ndarray:
        if "presence" not in self._known:
            first = self.like.points.shape[1]
            fields = slice(first, first + self.like.values.shape[1])
            self._known["presence"] = np.array(self._collect(partial(_presence, fields))[0])
        return np.asarray(self._known["presence"])

    def without_gaps(self) -> "Readings":
        """The same, where each row is known to have every field, which spares a count."""
        presence = np.zeros((len(self.sizes), 3, self.like.values.shape[1]), dtype=np.uint64)
        presence[:, :2] = self.sizes[:, None, None]
        return dataclasses.replace(self, _known={"presence": presence})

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

    def sample(self, box: np.ndarray, places: Sequence[np.ndarray]) -> Rows:
        """What a `Sampler` picks, given the readings' ``box`` and each piece's `drawn_places`."""
        columns, drawn = [group.column for group in self.groups], [tuple(places)]
        size = max(sample_size(self.width) // len(columns), 256)
        if columns != [None]:
            drawn = self._collect(*(partial(_centres, box.shape[1], at, size) for at in columns))
        centres = [drawn_places(np.vstack(places), size) for places in drawn]
        graph, sampler = Graph(), Sampler(box, tuple(zip(columns, centres)), size)
        given = map(graph.share, (self.table_of, sampler))
        tasks = self.pieces.in_runs(graph, "sample", _sample_run, *given)
        merge = partial(graph.add, "sample", _merge_samples, graph.share(sampler))
        while len(tasks) > _FAN_IN:
            tasks = [merge(tasks[some], False) for some in split(len(tasks), _FAN_IN)]
        ((table, roles),) = graph.compute([merge(tasks, True)], "sample")
        return dataclasses.replace(self.like.from_table(table), whole=self, roles=roles)

    @cached_property
    def _all_steps(self) -> tuple[Step, ...]:
        return *self.opened, *self.steps

    def piece(self, graph: Graph, number: int) -> Ref:
        """A piece after the steps, with the input's row labels."""
        return Call(_stepped, graph.share(self._all_steps), graph.share(self.pieces.refs[number]))

    def each(self, function: Callable[[Rows], Any]) -> list[Any]:
        """The results of a function of each `piece`."""
        return self.pieces.collect(partial(_stepped, (*self._all_steps, function)))

    def gathered(self, purpose: str) -> Rows:
        """All of them in this process, for a ``purpose`` that cannot do without that."""
        require_host_memory(
            _GATHERED_COPIES * 8 * self.count * self.width,
            f"{purpose}, for which all {self.count:,} readings must come to this process,",
            "fit a model to a part of them for that",
        )
        logger.info("bringing all %s readings to this process for %s", f"{self.count:,}", purpose)
        parts: list[Rows] = self.each(lambda piece: piece)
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
