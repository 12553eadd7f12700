"""Decompose each axis of a Kronecker product on a worker, and leave its factors there as tiles."""

from collections.abc import Callable, Collection, Mapping, Sequence
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np

from gpdask.linalg.held import HeldFactor, TileLost, TileStore
from gpdask.linalg.row_tiles import row_parts
from gpdask.runtime.graph import Graph, Ref
from gpdask.runtime.resources import gigabytes, lengths
from gpdask.runtime.scheduler import active_client, watching
from gpdask.runtime.workers import host_memory, probe_workers

#: An axis with no matrix of more entries is small. Its factors cost less to send than to keep.
SMALL_AXIS = 512 * 512

#: Dask restarts a worker at 0.95 of its memory, of which Python and the libraries take these bytes.
_SHARE, _IDLE = 0.9, 200e6


class Decomposition(NamedTuple):
    """The work on one axis. It is pickled with the model, to be done again where that is opened."""

    #: Adds the task. That gives a named tuple with the eigenvalues as ``values``, or an exception.
    add: Callable[[Graph], Ref]
    #: The entries of its largest matrix, and the bytes that the task needs.
    entries: int
    memory: float
    #: For messages: what is decomposed, and what to do if no worker can.
    subject: str
    way_out: str


class _Outline(NamedTuple):
    """What the client learns of a matrix that stays on the workers."""

    shape: tuple[int, ...]
    #: A few irregular sums of its entries, which tell it from one with other signs or rotations.
    sketch: np.ndarray


def _outline_of(matrix: np.ndarray) -> _Outline:
    random = np.random.default_rng(0)
    left, right = (random.normal(size=(3, size)) for size in matrix.shape)
    return _Outline(matrix.shape, left @ matrix @ right.T)


def _outlined(result: Any) -> Any:
    """Put an `_Outline` in the place of each matrix. The whole result goes with it."""
    if isinstance(result, Exception):
        return result, result
    return result, result._make(_outline_of(f) if np.ndim(f) == 2 else f for f in result)


def _outlines(result: Any) -> dict[int, _Outline]:
    return {at: field for at, field in enumerate(result) if isinstance(field, _Outline)}


def _second(pair: tuple[Any, Any]) -> Any:
    return pair[1]


def _agree(one: np.ndarray, other: np.ndarray, tolerance: float) -> bool:
    return bool(abs(one - other).max() <= tolerance * abs(one).max())


def _cut(pair: tuple[Any, Any], field: int, rows: slice, sketch: np.ndarray) -> np.ndarray:
    """Copy a tile out of a decomposition.

    Dask repeats the decomposition for a tile that is lost. Eigenvectors are not unique, so another
    processor may find other ones, and a mixture of the two would give wrong answers.
    """
    whole, outlined = pair
    if isinstance(whole, Exception) or not _agree(sketch, outlined[field].sketch, 1e-10):
        raise TileLost(
            "a worker was lost with tiles of a Kronecker factor, and the one that took over found "
            "other eigenvectors; ask the model for this result again, and it will renew them all"
        )
    return np.array(whole[field][rows], order="C")


def usable(memory: float) -> float:
    """The bytes that decompositions may take in a process with so much ``memory``."""
    return max(_SHARE * memory - _IDLE, 0.4 * memory)


def _memories() -> dict[str | None, float]:
    """The memory of each worker, or that which is free for this process."""
    if (client := active_client()) is None:
        return {None: host_memory()}
    with watching(client, brief=True):
        addresses, workers = probe_workers(client, False)
    return {at: worker["memory"] for at, worker in zip(addresses, workers)}


def _rounds(
    jobs: Mapping[int, Decomposition], memories: Mapping[str | None, float]
) -> list[dict[int, str | None]]:
    """Give each job a worker. Those that would not fit there side by side wait for their turn."""
    rounds: list[dict[int, str | None]] = [{}]
    room, most = {at: usable(memory) for at, memory in memories.items()}, max(memories.values())
    left = dict(room)
    for number, job in jobs.items():
        if job.memory > usable(most):
            where = "this machine" if None in room else "the largest worker"
            raise MemoryError(
                f"decomposing {job.subject} needs {gigabytes(job.memory)} in one process, but "
                f"{where} can give {gigabytes(usable(most))} of its {gigabytes(most)}; "
                f"{job.way_out}"
            )
        if job.memory > max(left.values()):
            rounds.append({})
            left = dict(room)
        rounds[-1][number] = home = max(left, key=left.__getitem__)
        left[home] -= job.memory
    return rounds


def _checked(results: list[Any]) -> list[Any]:
    for result in results:
        if isinstance(result, Exception):
            raise result
    return results


class _LargeAxes:
    """The tasks of a `TileStore`: decompose, cut the matrices into tiles, and deal those out."""

    def __init__(self, jobs: Mapping[int, Decomposition]) -> None:
        self.jobs = jobs
        #: The results of the first run, with outlines for matrices.
        self.results: list[Any] = []

    def __call__(self, graph: Graph) -> list[Ref]:
        memories, results, tiles = _memories(), [], []
        workers = cycle(memories)
        for homes in _rounds(self.jobs, memories):
            for pair, home, result in zip(*self._decomposed(homes)):
                for field, outline in _outlines(result).items():
                    for rows in row_parts(outline.shape):
                        # Cut where the whole lies, so that only tiles travel.
                        tile = graph.add(
                            "cut", _cut, graph.share(pair), field, rows, outline.sketch
                        )
                        tile = graph.add("tile", np.asarray, graph.hint(tile, home))
                        tiles.append(graph.hint(tile, next(workers)))
                results.append(result)
        for job, before, now in zip(self.jobs.values(), self.results, results):
            if not _agree(before.values, now.values, 1e-5):
                raise ValueError(
                    f"the matrices of {job.subject} have been changed since the fit; fit again"
                )
        self.results = self.results or results
        return tiles

    def _decomposed(self, homes: Mapping[int, str | None]) -> tuple[list[Any], ...]:
        """Run one round. Return what stays on the workers, their addresses, and the outlines."""
        graph, workers, pairs = Graph(), list(homes.values()), []
        for number, home in homes.items():
            whole = graph.hint(self.jobs[number].add(graph), home)
            pairs.append(graph.hint(graph.add("outline", _outlined, whole), home))
        pairs, graph = graph.persist(pairs, "decompose"), Graph()
        outlines = [
            graph.hint(graph.add("outline", _second, graph.share(pair)), home)
            for pair, home in zip(pairs, workers)
        ]
        return pairs, workers, _checked(graph.compute(outlines))


def _on_workers(jobs: Mapping[int, Decomposition]) -> list[Any]:
    """Run the jobs, and give their results with a `HeldFactor` for each matrix."""
    store = TileStore(axes := _LargeAxes(jobs))
    store.tiles()
    shapes = [outline.shape for result in axes.results for outline in _outlines(result).values()]
    layouts = [(lengths(row_parts(shape)), shape[1]) for shape in shapes]
    held = iter(HeldFactor.all_of(store, layouts))
    return [
        result._make(next(held) if isinstance(field, _Outline) else field for field in result)
        for result in axes.results
    ]


def _gathered(jobs: Sequence[Decomposition], numbers: Collection[int]) -> dict[int, Any]:
    """Run some of the jobs side by side, and bring their results into this process."""
    graph = Graph()
    tasks = [jobs[at].add(graph) for at in numbers]
    return dict(zip(numbers, _checked(graph.compute(tasks, "decompose")))) if tasks else {}


def decompose(jobs: Sequence[Decomposition]) -> list[Any]:
    """Run the jobs side by side, and raise the first exception that one of them gives.

    On a cluster, each matrix of a large axis is a `HeldFactor`. All others come back as arrays.
    A job that no process could hold is refused before any is started.
    """
    large = {at: job for at, job in enumerate(jobs) if job.entries > SMALL_AXIS}
    rounds = _rounds(large, _memories()) if large else [{}]
    small, results = [at for at in range(len(jobs)) if at not in large], {}
    if large and active_client() is not None:
        results = _gathered(jobs, small) | dict(zip(large, _on_workers(large)))
    else:
        for numbers in (sorted([*small, *rounds[0]]), *rounds[1:]):
            results |= _gathered(jobs, numbers)
    return [results[at] for at in range(len(jobs))]
