"""The Dask tasks of a stack. Each predicts a few slices, and reads only those and their halo."""

import math
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from gpdask.inputs.cells import Cells, CellTable, fill_window
from gpdask.notices import warn
from gpdask.runtime.graph import Call, Graph, Ref
from gpdask.runtime.resources import current_resources, gigabytes, lengths, split
from gpdask.spatial.partition import compact_chunks
from gpdask.stacks.forms import Fields, Targets
from gpdask.stacks.kriger import FEW_PLACES
from gpdask.stacks.model import StackModel
from gpdask.stacks.places import Places, Slices
from gpdask.stacks.series import Series, Stencil
from gpdask.stacks.stack import Companions, Stack

#: The bytes that a task takes for each place, and further for each slice that it reads.
_PER_PLACE, _PER_VALUE = 400, 60


class Accompanying(NamedTuple):
    """The `Companions` in a task, as (slices, places) tables."""

    background: np.ndarray | float
    #: Where the mask allows a result, and the rest is known.
    allowed: np.ndarray
    covariates: np.ndarray

    @classmethod
    def of(
        cls, shape: tuple[int, int], background: Any, mask: Any, *covariates: Any
    ) -> "Accompanying":
        """Any of those may be None, or have one row for all slices."""
        table = np.empty((*shape, len(covariates)))
        for at, covariate in enumerate(covariates):
            table[..., at] = covariate
        background = 0.0 if background is None else np.broadcast_to(background, shape)
        if np.isinf(table).any() or np.isinf(background).any():
            raise ValueError("the background or a covariate has infinite values; make them NaN")
        allowed = ~(np.isnan(table).any(axis=2) | np.isnan(background))
        return cls(
            background, allowed if mask is None else allowed & (np.nan_to_num(mask) != 0), table
        )


def _slices(index: np.ndarray, times: np.ndarray, readings: np.ndarray, *companions: Any) -> Slices:
    found = Accompanying.of(readings.shape, *companions)
    if np.isinf(readings).any():
        first = index[np.isinf(readings).any(axis=1)][0]
        raise ValueError(f"slice {first} has an infinite value; correct it, or make it NaN")
    dtype = np.result_type(readings.dtype, np.float32)
    values = np.where(found.allowed, readings - found.background, np.nan).astype(dtype)
    return Slices(index, times, values, found.covariates)


class SliceReader:
    """Adds the calls that read some slices of a layer at its places or at other targets."""

    def __init__(self, graph: Graph, stack: Stack, layer: dict[Any, int], masked: bool) -> None:
        self.graph, self.stack, self.readings = graph, stack, stack.readings(layer)
        self.at_places = graph.share(Stencil(stack.rows[None]))
        points = graph.share(stack.places.data.points)
        self.here = self.stencils(stack.companions(layer, masked=masked), points, stack.rows)

    def stencils(self, companions: Companions, points: Ref, rows: np.ndarray | None) -> list[Any]:
        """Each of the ``companions`` that is given, with its stencil at some ``points``."""
        return [s and (s, s.stencil(self.graph, points, rows)) for s in companions.listed]

    def tables(
        self, stencils: Sequence[tuple[Series, Ref] | None], start: int, stop: int
    ) -> list[Ref]:
        """The arguments of `Accompanying.of` after the shape."""
        return [
            pair and Call(Stencil.__call__, pair[1], pair[0].rows(self.graph, start, stop))
            for pair in stencils
        ]

    def slices(self, start: int, stop: int) -> Call:
        """The `Slices` in that range, as far as the stack goes. Its mask hides no reading."""
        start, stop = max(start, 0), min(stop, len(self.stack))
        readings = Call(
            Stencil.__call__, self.at_places, self.readings.rows(self.graph, start, stop)
        )
        companions = self.tables([self.here[0], None, *self.here[2:]], start, stop)
        times = self.stack.times.values[start:stop]
        return Call(_slices, np.arange(start, stop), times, readings, *companions)


def _with_gaps(slices: Slices, *companions: Any) -> tuple[Slices, np.ndarray]:
    allowed = Accompanying.of(slices.values.shape, *companions).allowed
    return slices, allowed & np.isnan(slices.values)


def read_sample(
    stack: Stack, layer: dict[Any, int], index: np.ndarray, masked: bool
) -> tuple[Slices, np.ndarray]:
    """The slices at these positions, and the gaps in them that are to be filled."""
    reader, tasks = SliceReader(Graph(), stack, layer, masked), []
    for run in np.split(index, np.flatnonzero(np.diff(index) > 1) + 1):
        for part in split(len(run), max((1 << 21) // len(stack.places), 1)):
            ends = int(run[part][0]), int(run[part][-1]) + 1
            arguments = reader.slices(*ends), *reader.tables(reader.here, *ends)
            tasks.append(reader.graph.add("sample", _with_gaps, *arguments))
    parts, gaps = zip(*reader.graph.compute(tasks, "sample"))
    return Slices(*map(np.concatenate, zip(*parts))), np.concatenate(gaps)


class SliceJob(NamedTuple):
    """What all the tasks of a layer are asked for."""

    model: StackModel
    places: Places
    variance: bool

    def __sizeof__(self) -> int:
        return self.model.__sizeof__() + self.places.__sizeof__()

    def predict(
        self,
        slices: Slices,
        core: range,
        targets: Targets,
        background: Any,
        fields: Sequence[Fields] | None = None,
    ) -> np.ndarray:
        """The (2, slices, targets) mean and variance, with NaN where they are not wanted."""
        out = np.full((2, *targets.wanted.shape), np.nan)
        if targets.wanted.any():
            rows = np.arange(len(core)) + core.start - slices.positions[0]
            arguments = self.places, slices, rows, targets, fields, self.variance
            out[:, targets.wanted] = self.model.predict(*arguments)
            out[0] += background
        return out


class Filling(NamedTuple):
    """How the array's own cells are filled."""

    #: The stack's places among the cells, and which of those the fixed mask leaves.
    rows: np.ndarray
    wanted: np.ndarray
    shape: tuple[int, ...]
    #: Whether the result is a map of the field, as opposed to the readings with their gaps filled.
    as_map: bool
    #: Whether such a map passes through the readings.
    interpolates: bool
    dtype: Any


def _filled(
    job: SliceJob,
    filling: Filling,
    core: range,
    slices: Slices,
    cells: np.ndarray,
    *companions: Any,
) -> tuple[np.ndarray, ...]:
    places, readings = job.places, cells.take(filling.rows, axis=1)
    found = Accompanying.of(readings.shape, *companions)
    allowed, kept = found.allowed & filling.wanted, ~np.isnan(readings)
    if (kept & filling.wanted & np.isnan(found.background)).any():
        warn(
            "the background has no value at some places with readings, so those are not used and "
            "their gaps are left; fill it first, as by background.gpdask.fill_gaps()"
        )
    if filling.as_map:
        kept &= allowed & filling.interpolates
    targets = Targets(places.table, allowed & ~kept, found.covariates, True)
    mean, variance = job.predict(slices, core, targets, found.background)
    out = np.full((2, *cells.shape), np.nan, dtype=filling.dtype)
    if not filling.as_map:
        out[0], out[1] = cells, np.where(np.isnan(cells), np.nan, 0)
    out[0][:, filling.rows] = np.where(kept, readings, mean)
    out[1][:, filling.rows] = np.where(kept, places.data.noise, variance)
    return tuple(layer.reshape(-1, *filling.shape).copy() for layer in out[: 1 + job.variance])


def _mapped(
    job: SliceJob,
    cells: CellTable,
    shape: tuple[int, ...],
    fields: Sequence[Fields],
    core: range,
    slices: Slices,
    *companions: Any,
) -> tuple[np.ndarray, ...]:
    (table, keep), count = cells, len(core)
    found = Accompanying.of((count, len(table)), *companions)
    targets = Targets(table, found.allowed, found.covariates, False)
    moments = job.predict(slices, core, targets, found.background, fields)
    return tuple(fill_window(layer.T, keep, (count, *shape)) for layer in moments)


def _fields(job: SliceJob, cells: CellTable) -> Sequence[Fields]:
    return job.model.fields_at(cells[0])


def _steps(stack: Stack, reader: SliceReader, model: StackModel, most: int) -> list[slice]:
    """Runs of up to ``most`` slices that divide the input's chunks, or the model's own blocks."""
    chunk = max(reader.readings.table.chunks[0]) if stack.flat.array.chunks else len(stack)
    step = max(size for size in range(1, max(min(most, chunk), 1) + 1) if chunk % size == 0)
    step = step if 3 * step > min(most, chunk) else min(most, chunk)
    step += -step % model.block
    start, stop = model.window(0, step)
    needed = len(stack.places) * (_PER_PLACE + _PER_VALUE * min(stop - start, len(stack)))
    if needed > 1e8 and needed > (room := (r := current_resources("cpu")).memory / r.threads):
        raise MemoryError(
            f"a slice of {len(stack.places):,} places needs {gigabytes(needed)} in one task, but a "
            f"thread has {gigabytes(room)}; use fewer threads or larger workers, or cut the area "
            "into overlapping parts"
        )
    return split(len(stack), step)


def _arrays(
    graph: Graph, tasks: dict[Any, Ref], chunks: Any, count: int, dtype: Any
) -> list[da.Array]:
    meta = np.empty((0,) * len(chunks), dtype)
    return [
        graph.array(
            name,
            {at: Call(operator.getitem, task, which) for at, task in tasks.items()},
            chunks,
            meta,
        )
        for which, name in enumerate(("mean", "variance")[:count])
    ]


def on_own_cells(
    stack: Stack, layer: dict[Any, int], job: SliceJob, filling: Filling
) -> list[da.Array]:
    """The mean, and the variance if it is wanted, on (slices, *the array's dimensions of space)."""
    reader, tasks = SliceReader(graph := Graph(), stack, layer, True), {}
    steps = _steps(stack, reader, job.model, min((1 << 14) // len(stack.places), 128))
    for at, step in enumerate(steps):
        ends = step.start, step.stop
        tasks[at, *[0] * len(filling.shape)] = graph.add(
            "fill",
            _filled,
            *map(graph.share, (job, filling)),
            range(*ends),
            reader.slices(*job.model.window(*ends)),
            reader.readings.rows(graph, *ends),
            *reader.tables(reader.here, *ends),
        )
    chunks = [lengths(steps), *((size,) for size in filling.shape)]
    return _arrays(graph, tasks, chunks, 1 + job.variance, filling.dtype)


def _blank(shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    return tuple(np.full((2, *shape), np.nan))


def on_grid(
    stack: Stack, layer: dict[Any, int], job: SliceJob, cells: Cells, grid: Any
) -> list[da.Array]:
    """The mean and the variance on (slices, *the dimensions of the ``cells``)."""
    reader, tasks = SliceReader(graph := Graph(), stack, layer, False), {}
    shape, few = cells.grid.shape, len(stack.places) <= 4 * FEW_PLACES
    # Slices at the same stations share a factor, and the covariances to their targets.
    tile = min(math.prod(shape), 1 << 15 if few else 1 << 18)
    steps = _steps(stack, reader, job.model, min((1 << 20) // tile, 128) if few else 1)
    parts, companions = compact_chunks(shape, shape, tile), stack.companions(layer, False, grid)
    for chunk in cells.chunks(graph, parts):
        if chunk.table is not None:
            table = graph.add("cells", chunk.table.function, *chunk.table.arguments)
            there = reader.stencils(companions, Call(operator.getitem, table, 0), None)
            shared = (
                graph.share(job),
                table,
                chunk.shape,
                graph.add("fields", _fields, graph.share(job), table),
            )
        for at, step in enumerate(steps):
            ends = step.start, step.stop
            if chunk.table is None:
                tasks[at, *chunk.position] = Call(_blank, (ends[1] - ends[0], *chunk.shape))
                continue
            slices = range(*ends), reader.slices(*job.model.window(*ends))
            arguments = *shared, *slices, *reader.tables(there, *ends)
            tasks[at, *chunk.position] = graph.add("krige", _mapped, *arguments)
    return _arrays(graph, tasks, [lengths(steps), *map(lengths, parts)], 2, float)
