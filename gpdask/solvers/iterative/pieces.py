"""The observations in the order of the multipole's cubes, cut into pieces, and vectors on them.

Each piece has a worker for its home, where its rows of every vector are made and stay. Pieces
that follow each other lie together in space and share a home, so few neighbours are elsewhere.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpdask.backend.threads import single_threaded_blas
from gpdask.farfield.coupled import cube_space
from gpdask.farfield.lattice import CubeLattice
from gpdask.farfield.multipole import leaf_sizes
from gpdask.inputs.partitions import Partitions
from gpdask.inputs.problem import PartitionedProblem, Problem
from gpdask.kernels.search_space import SearchSpace
from gpdask.runtime.graph import Call, EagerGraph, Graph, Ref
from gpdask.runtime.resources import current_resources, even_size, split
from gpdask.runtime.scheduler import active_client, gather
from gpdask.solvers.regression import right_hand_sides
from gpdask.spatial.partition import bounding_box

#: The most observations in a piece, and the fewest that are worth one.
_MOST, _FEWEST = 1 << 17, 1500


class CubePiece(NamedTuple):
    """Consecutive observations."""

    points: np.ndarray
    noise: np.ndarray
    keys: np.ndarray
    #: The right-hand sides, unless the client has them.
    rhs: np.ndarray | None = None


class PiecedVectors:
    """Vectors with their rows by the pieces. They are ``tasks`` until a graph has run."""

    def __init__(
        self, tasks: Callable[[Graph], list[Ref]] | None, kept: Sequence[Ref] = ()
    ) -> None:
        self._tasks, self._refs = tasks, list(kept)
        self._graph: Graph | None = None

    def refs(self, graph: Graph) -> list[Ref]:
        """Each piece's rows, for the tasks of ``graph``."""
        if self._tasks is None:
            return list(map(graph.share, self._refs))
        if graph is not self._graph:
            self._graph, self._refs = graph, self._tasks(graph)
        return self._refs

    def keep(self, refs: Sequence[Ref]) -> None:
        """Take the persisted results in place of the tasks."""
        self._tasks, self._graph, self._refs = None, None, list(refs)


class _Tables(NamedTuple):
    """The partitioned readings of all variables as one table, which is padded to the widest."""

    variables: tuple[tuple[Callable[..., np.ndarray], Callable[..., Any], int], ...]
    #: The number of each variable's first partition.
    firsts: np.ndarray
    dimensions: int

    def table_of(self, piece: Any, number: int) -> np.ndarray:
        at = int(np.searchsorted(self.firsts, number, "right")) - 1
        table = self.variables[at][0](piece, int(number - self.firsts[at]))
        lacks = max(width for *_, width in self.variables) - table.shape[1]
        return np.pad(table, [(0, 0), (0, lacks)]) if lacks else table

    def box(self, space: SearchSpace, *piece: Any) -> np.ndarray:
        places = space(self.table_of(*piece)[:, : self.dimensions])
        return bounding_box(places) if len(places) else places

    def keys(self, lattice: CubeLattice, table: np.ndarray) -> np.ndarray:
        return lattice.keys(lattice.place(table[:, : self.dimensions]))

    def piece(self, lattice: CubeLattice, table: np.ndarray) -> CubePiece:
        parts = []
        for label, (_, problem_of, width) in enumerate(self.variables):
            rows = table if len(self.variables) == 1 else table[table[:, self.dimensions] == label]
            if len(rows):
                part = problem_of(rows[np.argsort(rows[:, width - 1]), :width])[0]
                parts.append((part.points, part.noise, right_hand_sides(part)))
        points, noise, rhs = map(np.concatenate, zip(*parts))
        order = np.argsort(keys := self.keys(lattice, points), kind="stable")
        return CubePiece(points[order], noise[order], keys[order], rhs[order])


def _all_partitions(wholes: Sequence[PartitionedProblem], _: Graph) -> list[Ref]:
    return [ref for whole in wholes for ref in whole.pieces.refs]


def _sliced(whole: CubePiece, parts: Sequence[slice], graph: Graph) -> list[Ref]:
    return [graph.share(CubePiece(*(array[part] for array in whole[:3]))) for part in parts]


def _census(most: int, piece: CubePiece) -> tuple[int, np.ndarray, np.ndarray]:
    return len(piece.keys), piece.keys[:most].copy(), piece.keys[-most:].copy()


def _rhs(piece: CubePiece) -> np.ndarray | None:
    return piece.rhs


class CubePieces:
    """The pieces of a problem, whether it is in memory or partitioned. It is a `RowWise`.

    They are cut for the threads at hand, unless a number of ``threads`` is given.
    """

    def __init__(self, problem: Problem, threads: int | None = None) -> None:
        covariance, n, self.dimensions = problem.covariance, problem.count, problem.dimensions
        space = cube_space(covariance, problem.points)
        #: The most points in an undivided cube.
        leaf, self.most = leaf_sizes(covariance, self.dimensions)
        threads = threads or current_resources(covariance.device).lanes
        size = even_size(n, max(math.ceil(n / threads / math.ceil(n / threads / _MOST)), _FEWEST))
        #: For a problem in memory, its rows in the order of the pieces.
        self.order: np.ndarray | None = None
        if wholes := problem.partitioned:
            source = Partitions(partial(_all_partitions, wholes))
            variables = tuple((whole.table_of, whole.problem_of, whole.width) for whole in wholes)
            firsts = np.cumsum([0, *(len(whole.pieces) for whole in wholes[:-1])])
            tables = _Tables(variables, firsts, self.dimensions)
            boxes = source.collect(partial(tables.box, space), range(len(source)))
            self.lattice = CubeLattice.around(bounding_box(np.vstack(boxes)), space, n / leaf)
            keys_of = partial(tables.keys, self.lattice)
            finish = partial(tables.piece, self.lattice)
            shape = n, max(whole.width for whole in wholes)
            self._pieces = source.sorted_by(tables.table_of, keys_of, shape, finish, size)
            ends = self._pieces.collect(partial(_census, self.most))
        else:
            places = problem.points[:, : self.dimensions]
            self.lattice = CubeLattice.around(bounding_box(space(places)), space, n / leaf)
            keys = self.lattice.keys(self.lattice.place(places))
            self.order = np.argsort(keys, kind="stable")
            whole = CubePiece(*(a[self.order] for a in (problem.points, problem.noise, keys)))
            self._pieces = Partitions(partial(_sliced, whole, split(n, size)))
            ends = [_census(self.most, whole._replace(keys=whole.keys[p])) for p in split(n, size)]
        #: The first and the last keys of each piece, as many as a cube holds.
        sizes, self.heads, self.tails = zip(*ends)
        self.starts = np.cumsum([0, *sizes])
        self.parts = [slice(int(a), int(b)) for a, b in zip(self.starts, self.starts[1:])]
        self._homes: tuple[list[Ref] | None, list[str | None]] = None, []

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_homes": (None, [])}

    def __len__(self) -> int:
        return len(self.parts)

    @property
    def refs(self) -> list[Ref]:
        """Each `CubePiece`."""
        return self._pieces.refs

    @property
    def homes(self) -> list[str | None]:
        """Each piece's worker. It is only preferred, so that the work outlives it."""
        if self.refs is not self._homes[0]:
            self.rehome()
        return self._homes[1]

    def rehome(self) -> None:
        """Share the pieces among the workers that there are now, and move few of them."""
        refs, (known, homes), client = self.refs, self._homes, active_client()
        workers = () if client is None else current_resources("cpu").addresses
        if not workers:
            self._homes = refs, [None] * len(refs)
            return
        if known is not refs:  # they are where the shuffle left them
            holders = client.who_has(refs)
            homes = [min(holders[ref.key], default=None) for ref in refs]
        orphans = [at for at, home in enumerate(homes) if home not in workers] or [len(refs)]

        def middle(worker: str) -> float:
            return float(
                np.mean([at for at, home in enumerate(homes) if home == worker] or orphans)
            )

        ordered = sorted(workers, key=middle)[: len(refs)]
        self._homes = refs, [ordered[at * len(ordered) // len(refs)] for at in range(len(refs))]

    def by_home(self) -> dict[str | None, list[int]]:
        """The numbers of the pieces at each home."""
        numbers: dict[str | None, list[int]] = {}
        for at, home in enumerate(self.homes):
            numbers.setdefault(home, []).append(at)
        return numbers

    def each(
        self, graph: Graph, name: str, function: Callable[..., Any], *columns: Any
    ) -> list[Ref]:
        """Add a task at each piece's home.

        A list or `PiecedVectors` gives each task its own argument. Anything else goes to all.
        """
        lists = [
            column.refs(graph)
            if isinstance(column, PiecedVectors)
            else [item if isinstance(item, Call | slice) else graph.share(item) for item in column]
            if isinstance(column, list)
            else [column] * len(self)
            for column in columns
        ]
        return [
            graph.add_at(home, name, function, *items)
            for home, *items in zip(self.homes, *lists, strict=True)
        ]

    def vectors(self, tasks: Callable[[Graph], list[Ref]], light: bool = False) -> PiecedVectors:
        """The results of a task for each piece. A cluster runs them with the next `collect`.

        Otherwise they run now, and in this thread if they are too ``light`` to repay a scheduler.
        """
        if active_client() is not None:
            return PiecedVectors(tasks)
        graph = EagerGraph() if light or len(self) == 1 else Graph()
        with single_threaded_blas():
            return PiecedVectors(None, graph.persist(tasks(graph)))

    def map(self, function: Callable[..., Any], *arguments: Any) -> PiecedVectors:
        """See `RowWise`."""
        return self.vectors(lambda graph: self.each(graph, "rows", function, *arguments), True)

    def collect(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        """See `RowWise`."""
        if active_client() is None:
            return self.each(EagerGraph(), "", function, *arguments)
        self.rehome()
        graph, count = Graph(), len(self)
        vectors = [argument for argument in arguments if isinstance(argument, PiecedVectors)]
        results = self.each(graph, "reduce", function, *arguments)
        kept = graph.persist([*results, *(ref for x in vectors for ref in x.refs(graph))])
        for at, x in enumerate(vectors, 1):
            x.keep(kept[at * count : (at + 1) * count])
        return gather(kept[:count])

    def kept(self, x: PiecedVectors) -> PiecedVectors:
        """Compute ``x`` now, because several graphs will read it."""
        self.collect(len, x)
        return x

    def spread(self, array: np.ndarray) -> PiecedVectors:
        """The vectors with these rows, which follow the order of the pieces."""
        return self.kept(self.map(np.ascontiguousarray, [array[part] for part in self.parts]))

    def whole(self, x: PiecedVectors) -> np.ndarray:
        """The inverse of `spread`."""
        return np.vstack(self.collect(np.asarray, x))

    def unsorted(self, array: np.ndarray) -> np.ndarray:
        """Rows in the order of the pieces, put into that of a problem in memory."""
        out = np.empty_like(array)
        out[self.order] = array
        return out

    def right_hand_sides(self, problem: Problem) -> PiecedVectors:
        """The vectors that `Regression` needs solved for."""
        if self.order is None:
            return self.kept(self.map(_rhs, self.refs))
        return self.spread(right_hand_sides(problem)[self.order])
