"""The rows of a large table, in pieces that stay on the workers."""

import math
import sys
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from gpdask.runtime.graph import Graph, Ref
from gpdask.runtime.persisted import Persisted, Whereabouts, whereabouts
from gpdask.runtime.resources import Resources, current_resources, gigabytes, split
from gpdask.runtime.scheduler import active_client, gather

#: Up to this many rows are one partition, which the client may hold.
ONE_PARTITION = 1 << 18
#: The most bytes of numbers in a partition. A task needs several times that.
PARTITION_BYTES = 16 << 20
#: Keys drawn for each partition to place the cuts, whose counts then differ by about 6%.
_DRAWS = 256
#: The readings as they were read, on their way through the shuffle, and sorted.
_STORED_COPIES = 3
#: Bytes of a worker that has loaded the libraries, of what its allocators keep after a large
#: shuffle, and of a task. They are measured, and allow for a worker's pause at 80% of its limit.
_IDLE_WORKER, _RETAINED, _TASK = 400e6, 220e6, 310e6


def partition_rows(count: int, width: int, resources: Resources | None = None) -> int:
    """The rows in each partition of a table with ``count`` rows of ``width`` numbers."""
    busy = math.ceil(count / (2 * (resources or current_resources("cpu")).threads))
    return max(min(max(busy, ONE_PARTITION // 4), PARTITION_BYTES // (8 * width)), 1)


class Footprint(NamedTuple):
    """The bytes that a fit to partitions needs."""

    #: In memory or spilled, on all workers together, while the readings are sorted.
    stored: float
    #: In the memory of each worker, whatever the number of readings.
    working: float

    @classmethod
    def of(cls, count: int, width: int, resources: Resources) -> "Footprint":
        """For ``count`` readings of ``width`` numbers each."""
        stored, tasks = _STORED_COPIES * 8 * count * width, resources.threads / resources.workers
        return cls(stored, _IDLE_WORKER + min(_RETAINED + _TASK * tasks, 2 * stored))


def require_partitions(count: int, width: int, resources: Resources) -> Footprint:
    """Refuse readings that the workers could not sort and krige from, before they try."""
    needed, job = Footprint.of(count, width, resources), f"kriging from {count:,} readings"
    if resources.disk is None:
        resources.require(needed.stored, job, "start a distributed.Client, whose workers can spill")
        return needed
    if needed.working > (memory := resources.memory / resources.workers):
        raise MemoryError(
            f"{job} needs {gigabytes(needed.working)} in each worker of "
            f"{resources.threads / resources.workers:.0f} thread(s), but the workers have "
            f"{gigabytes(memory)} each; give them a higher memory_limit, or fewer threads"
        )
    if needed.stored > (
        room := resources.memory - resources.workers * needed.working + resources.disk
    ):
        raise MemoryError(
            f"{job} needs {gigabytes(needed.stored)} of memory or disk, but the workers have "
            f"{gigabytes(room)} to spare; add workers, or give them a larger local_directory"
        )
    return needed


def _split(table: np.ndarray, rows: int, graph: Graph) -> list[Ref]:
    return [graph.share(table[at : at + rows]) for at in range(0, len(table), rows)]


def _drawn(keys_of: Callable[[np.ndarray], np.ndarray], step: int, table: np.ndarray) -> np.ndarray:
    # At random, since a stride could keep step with the rows of a raster.
    random = np.random.default_rng(len(table))
    return keys_of(table[random.integers(len(table), size=math.ceil(len(table) / step))])


def _addressed(
    keys_of: Callable[[np.ndarray], np.ndarray], cuts: np.ndarray, table: np.ndarray
) -> np.ndarray:
    return np.c_[table, np.searchsorted(cuts, keys_of(table), "right")]


class Partitions:
    """Pieces of one table, made by ``tasks`` once and kept where they were made.

    They are made again when the scheduler changes, so a model outlives its cluster.
    """

    def __init__(self, tasks: Callable[[Graph], Sequence[Ref]], label: str | None = None) -> None:
        self._tasks, self._label, self._kept = tasks, label, Persisted()

    @classmethod
    def of(cls, table: np.ndarray) -> "Partitions":
        """The rows of an array in memory, in their order."""
        return cls(partial(_split, table, partition_rows(*table.shape)))

    @property
    def refs(self) -> list[Ref]:
        """A reference to each piece, for the tasks of any graph."""
        return self._kept.get(self._tasks, self._label)

    def __len__(self) -> int:
        return len(self.refs)

    def each(
        self, graph: Graph, function: Callable[..., Any], *columns: Sequence[Any]
    ) -> list[Ref]:
        """Add ``function(piece, *items)`` for each piece, with its item of each of ``columns``."""
        return _each(graph, self.refs, function, columns)

    def collect(
        self, function: Callable[..., Any], *columns: Sequence[Any], label: str | None = None
    ) -> list[Any]:
        """The results of `each`, which must be small."""
        graph = Graph()
        if self._kept.current:
            return graph.compute(self.each(graph, function, *columns), label)
        # In one graph, each piece is read as it is made, before its worker spills it.
        pieces = self._tasks(graph)
        kept = graph.persist([*pieces, *_each(graph, pieces, function, columns)], self._label)
        self._kept.keep(kept[: len(pieces)])
        return gather(kept[len(pieces) :])

    def map(
        self, function: Callable[..., Any], *columns: Sequence[Any], label: str | None = None
    ) -> "Partitions":
        """The results of `each`, kept on the workers."""
        return Partitions(partial(_mapped, self, function, columns), label)

    def homes(self) -> list[Whereabouts]:
        """Where the tasks that read each piece should run, and which of them first.

        To steal such a task, a worker would fetch its piece. That pays only if it holds none, and
        then no worker is named.
        """
        homes = whereabouts(self.refs)
        if len({home.worker for home in homes}) < current_resources("cpu").workers:
            return [home._replace(worker=None) for home in homes]
        return homes

    def in_runs(
        self, graph: Graph, name: str, function: Callable[..., Any], *more: Ref, most: int = 4
    ) -> list[Ref]:
        """Add ``function(*more, pieces, numbers)`` for at ``most`` so many pieces of one worker.

        It is for reductions that shrink a few pieces as much as one. The runs vary from call to
        call, so a sum over them does by its rounding.
        """
        refs, together, tasks = self.refs, defaultdict(list), []
        for at, home in enumerate(self.homes()):
            together[home].append(at)
        size = min(most, math.ceil(len(refs) / current_resources("cpu").threads))
        for home, numbers in together.items():
            for run in split(len(numbers), size):
                pieces = [graph.share(refs[at]) for at in numbers[run]]
                task = graph.add_at(home.worker, name, function, *more, pieces, tuple(numbers[run]))
                tasks.append(graph.hint(task, None, home.priority))
        return tasks

    def release(self) -> None:
        """Let the workers forget the pieces. They are made again if they are asked for."""
        self._kept = Persisted()

    def sorted_by(
        self,
        table_of: Callable[[Any, int], np.ndarray],
        keys_of: Callable[[np.ndarray], np.ndarray],
        shape: tuple[int, int],
        finish: Callable[[np.ndarray], Any],
        rows: int | None = None,
    ) -> "Partitions":
        """Cut the rows anew by Dask's shuffle, into ranges of a key with about equal counts.

        Parameters
        ----------
        table_of : callable
            Gives the rows of a piece as floats, from the piece and its number.
        keys_of : callable
            Gives an integer for each row of such a table. Equal keys stay together.
        shape : tuple
            The shape of all those tables, one below the other.
        finish : callable
            Makes a new piece from its rows, which come in any order.
        rows : int, optional
            About how many each new piece should have.
        """
        count, width = shape
        rows = rows or partition_rows(count, width)
        draw = partial(_then, table_of, partial(_drawn, keys_of, math.ceil(rows / _DRAWS)))
        drawn = np.sort(np.concatenate(self.collect(draw, range(len(self)))))
        parts = math.ceil(count / rows)
        cuts = np.unique(drawn[len(drawn) * np.arange(1, parts) // parts])
        cuts = cuts[cuts > drawn[0]]  # so that no range is empty
        address = partial(_then, table_of, partial(_addressed, keys_of, cuts))
        return Partitions(partial(_shuffled, self, address, width, len(cuts) + 1, finish), "sort")


def _call(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments)


def _each(
    graph: Graph, pieces: Sequence[Ref], function: Callable[..., Any], columns: Sequence[Any]
) -> list[Ref]:
    name = getattr(getattr(function, "func", function), "__name__", "piece").strip("_")
    shared = graph.share(function)
    return [
        graph.add_at(graph.home_of(piece), name, _call, shared, graph.share(piece), *items)
        for piece, *items in zip(pieces, *columns, strict=True)
    ]


def _then(first: Callable[..., Any], second: Callable[[Any], Any], *arguments: Any) -> Any:
    return second(first(*arguments))


def _mapped(
    source: Partitions, function: Callable[..., Any], columns: Sequence[Any], graph: Graph
) -> list[Ref]:
    return source.each(graph, function, *columns)


def _shuffle(graph: Graph, tasks: Sequence[Ref], width: int, parts: int) -> da.Array:
    """Send each row of ``width`` numbers to the block that a further column names."""
    import dask.dataframe as dd

    chunks: Any = [(np.nan,) * len(tasks), (width + 1,)]
    array = graph.array("addressed", {(at, 0): task for at, task in enumerate(tasks)}, chunks)
    table = dd.from_dask_array(array, columns=[*map(str, range(width)), "to"])
    method = "tasks" if active_client() is None else "p2p"
    return table.set_index("to", divisions=[*range(parts + 1)], shuffle_method=method).values


def release_arrow_buffers() -> None:
    """Give back what reading Parquet or a shuffle has freed, since Dask cannot spill that."""
    if (pyarrow := sys.modules.get("pyarrow")) is not None:
        pyarrow.default_memory_pool().release_unused()


def _finished(finish: Callable[[np.ndarray], Any], table: np.ndarray) -> Any:
    release_arrow_buffers()
    return finish(table)


def _shuffled(
    source: Partitions,
    address: Callable[[Any, int], np.ndarray],
    width: int,
    parts: int,
    finish: Callable[[np.ndarray], Any],
    graph: Graph,
) -> list[Ref]:
    before, shared = Graph(), graph.share(finish)
    blocks = _shuffle(before, source.each(before, address, range(len(source))), width, parts)
    return [graph.add("sort", _finished, shared, rows) for rows in graph.blocks(blocks).values()]


def _row_numbers(table: np.ndarray) -> np.ndarray:
    return table[:, -1]


def _by_row(table: np.ndarray) -> np.ndarray:
    return table[np.argsort(table[:, -1]), :-1]


def in_row_order(
    graph: Graph, tasks: Sequence[Ref], width: int, spans: np.ndarray, counts: np.ndarray
) -> da.Array:
    """Undo `Partitions.sorted_by`, for tables of ``width`` columns and then a row number.

    Each block of the lazy result has the next so many ``spans`` of numbers, of which ``counts``
    occur.
    """
    ends = np.cumsum(spans)[:-1]
    addressed = [graph.add("address", _addressed, _row_numbers, ends, task) for task in tasks]
    blocks = _shuffle(graph, addressed, width + 1, len(spans))
    return blocks.map_blocks(
        _by_row, chunks=(tuple(counts.tolist()), (width,)), meta=np.empty((0, 0))
    )
