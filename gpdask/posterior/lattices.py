"""The kriging error on a grid, drawn tile by tile on ever finer lattices of its cells.

Each lattice halves the steps of the one before. A tile is drawn given the coarser lattice around
it and those of its neighbours that come earlier on a chequerboard, so every cell has its nearest
predecessors wherever the tiles' borders lie. The tiles and their random numbers depend on the
grid and the seed, and not on the workers.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpdask.inputs.grid import Grid
from gpdask.inputs.windows import GridWindow
from gpdask.kernels.search_space import SearchSpace
from gpdask.posterior.errors import PriorField
from gpdask.runtime.graph import Call, Graph, Ref
from gpdask.runtime.resources import split
from gpdask.spatial.partition import compact_chunks

#: The cells around a tile that it is conditioned on, for a lattice of one, two or more dimensions.
_HALO = (32, 12, 4)


class Drawn(NamedTuple):
    """Cells with their errors. Those of a tile have its shape, and are flat once `cut`."""

    #: Each cell's position in the flattened grid.
    numbers: np.ndarray
    points: np.ndarray
    errors: np.ndarray

    def cut(self, index: Sequence[np.ndarray]) -> "Drawn":
        """The cells at these positions along each dimension, if they have coordinates."""
        numbers, points, errors = (array[np.ix_(*index)] for array in self)
        placed = np.isfinite(points).all(axis=-1)
        return Drawn(numbers[placed], points[placed], errors[placed])


def _placed(window: GridWindow) -> np.ndarray:
    points = window.points()
    return points[np.isfinite(points).all(axis=1)]


def _draw_tile(
    prior: PriorField,
    readings: Any,
    window: GridWindow,
    shape: tuple[int, ...],
    around: Sequence[Drawn],
    shifts: np.ndarray,
    seed: tuple[int, ...],
) -> Drawn:
    numbers, points = np.ravel_multi_index(np.ix_(*window.ranges), shape).ravel(), window.points()
    errors = np.zeros((len(points), shifts.shape[1]))
    known = Drawn(*map(np.concatenate, zip(Drawn(numbers[:0], points[:0], errors[:0]), *around)))
    first = np.unique(known.numbers, return_index=True)[1]
    known = Drawn(*(array[first] for array in known))
    _, here, there = np.intersect1d(numbers, known.numbers, True, return_indices=True)
    errors[here] = known.errors[there]
    new = np.setdiff1d(np.flatnonzero(np.isfinite(points).all(axis=1)), here, True)
    if len(new) and prior.sill:
        count, table = len(first), np.vstack([known.points, points[new]])
        order, earlier = prior.order(table, count)
        rows = np.c_[np.arange(count, len(table)), earlier]
        regressions = prior.regress(readings, table[order], rows)
        white = np.random.default_rng(seed).standard_normal((shifts.shape[1], len(new))).T
        errors[new[order[count:] - count]] = regressions.draw(known.errors, white, shifts)[count:]
    shaped = (array.reshape(*window.shape, *array.shape[1:]) for array in (numbers, points, errors))
    return Drawn(*shaped)


class _Dimension:
    """One dimension of a lattice: every ``step``-th of ``size`` cells, in tiles of ``side``."""

    def __init__(self, size: int, step: int, side: int, closed: bool) -> None:
        self.step, self.side, self.closed, self.count = step, side, closed, -(-size // step)
        self.tiles = split(self.count, side)

    def cells(self, tile: int) -> slice:
        """The tile's cells of the grid."""
        return slice(
            self.tiles[tile].start * self.step, self.tiles[tile].stop * self.step, self.step
        )

    def colour(self, tile: int) -> int:
        """A number that differs between neighbours, also where an odd count of them is a ring."""
        return 2 if self.closed and tile % 2 == 0 and tile == len(self.tiles) - 1 else tile % 2

    def near(self, tile: int, halo: int, other: "_Dimension") -> list[tuple[int, np.ndarray]]:
        """The tiles of this or a coarser axis with cells in or near a tile, and those cells."""
        index = np.arange(self.tiles[tile].start - halo, self.tiles[tile].stop + halo)
        index = index % self.count if self.closed else index.clip(0, self.count - 1)
        index, between = np.divmod(np.unique(index) * self.step, other.step)
        tiles, within = np.divmod(index[between == 0], other.side)
        return [(int(at), within[tiles == at]) for at in np.unique(tiles)]


def _is_closed(grid: Grid, space: SearchSpace, dim: int) -> bool:
    """Whether the last cell of a dimension lies beside the first, as around the globe."""
    if space.sphere is None or grid.shape[dim] < 4:
        return False
    index = [np.full(3, size // 2) for size in grid.shape]
    index[dim] = np.array([0, 1, -1])
    first, second, last = space(grid.at(index))
    return bool(np.linalg.norm(last - first) < 1.5 * np.linalg.norm(second - first))


def _check_sorted(grid: Grid) -> None:
    for (name, axis), values, meaning in zip(grid.axes.items(), grid.places, grid.frame.axes):
        if axis.ndim == 1:
            steps = np.diff(values.ravel())
            turned = (steps + 180) % 360 - 180 if meaning.role == "x" else steps
            if all(s.min(initial=0) < 0 < s.max(initial=0) for s in (steps, turned)):
                raise ValueError(
                    f"lazy draws need the axis {name!r} in ascending or descending order; sort it"
                )


class Lattices:
    """The lattices of a grid, from the whole of it to one that fits in a tile of ``most`` cells."""

    def __init__(self, grid: Grid, space: SearchSpace, most: int) -> None:
        self.grid, shape = grid, np.array(grid.shape)
        #: The tiles of the whole grid, as slices of each dimension.
        self.parts = compact_chunks(grid.shape, grid.shape, most)
        if shape.prod() > most:
            _check_sorted(grid)
        centre = grid.at(shape[:, None] // 2)[0]
        spacing = np.linalg.norm(grid.strides(shape // 2) * space.scale(centre), axis=1)
        spacing = np.where(spacing > 0, spacing, 1.0)
        closed = [_is_closed(grid, space, dim) for dim in range(len(shape))]
        steps = np.ones(len(shape), dtype=int)
        self.levels: list[list[_Dimension]] = []
        while True:
            counts = (-(-shape // steps)).tolist()
            sides = [parts[0].stop for parts in compact_chunks(counts, counts, most)]
            self.levels.append([*map(_Dimension, grid.shape, steps.tolist(), sides, closed)])
            if math.prod(counts) <= most:
                break
            # Thinning only where cells are closest makes the lattices about even to the kernel.
            lengths = np.where(steps < shape, spacing * steps, np.inf)
            steps = np.where(lengths < 1.43 * lengths.min(), 2 * steps, steps)
        self._near: dict[tuple[int, ...], list[tuple[int, np.ndarray]]] = {}

    def window(self, level: int, tile: Sequence[int]) -> GridWindow:
        """The cells of a tile."""
        return self.grid.window([*map(_Dimension.cells, self.levels[level], tile)])

    def _touched(
        self, level: int, tile: Sequence[int], other: int
    ) -> Iterator[tuple[tuple[int, ...], tuple[np.ndarray, ...]]]:
        axes = self.levels[level]
        halo = _HALO[min(sum(axis.count > 1 for axis in axes), 3) - 1]
        for dim, at in enumerate(tile):
            if (key := (level, other, dim, at)) not in self._near:
                self._near[key] = axes[dim].near(at, halo, self.levels[other][dim])
        along = (self._near[level, other, dim, at] for dim, at in enumerate(tile))
        for pairs in itertools.product(*along):
            yield tuple(at for at, _ in pairs), tuple(index for _, index in pairs)

    def given(
        self, level: int, tile: Sequence[int]
    ) -> Iterator[tuple[int, tuple[int, ...], tuple[np.ndarray, ...]]]:
        """The level and the position of each tile that one is conditioned on, and which cells."""
        if level + 1 == len(self.levels):
            return
        for coarser, index in self._touched(level, tile, level + 1):
            yield level + 1, coarser, index
        axes = self.levels[level]
        for other, index in self._touched(level, tile, level):
            if [*map(_Dimension.colour, axes, other)] < [*map(_Dimension.colour, axes, tile)]:
                yield level, other, index


class TileTasks:
    """Adds the task for a tile of errors, and those that it needs, when it is first asked for."""

    def __init__(
        self,
        graph: Graph,
        lattices: Lattices,
        prior: PriorField,
        around: Callable[[Graph, Ref, np.ndarray], Ref],
        shifts: np.ndarray,
        seed: tuple[int, ...],
    ) -> None:
        self.graph, self.lattices, self.around, self.seed = graph, lattices, around, seed
        self.prior, self.shifts = graph.share(prior), graph.share(shifts)
        self._tasks: dict[tuple[int, ...], Ref] = {}

    def tile(self, level: int, tile: tuple[int, ...]) -> Ref:
        """The task for a `Drawn` tile, or None if its cells have no coordinates."""
        if (key := (level, *tile)) not in self._tasks:
            self._tasks[key] = self._add(level, tile)
        return self._tasks[key]

    def _add(self, level: int, tile: tuple[int, ...]) -> Ref:
        graph, window, given = self.graph, self.lattices.window(level, tile), []
        if (box := window.box()) is None:
            return None
        for other_level, other, index in self.lattices.given(level, tile):
            if (task := self.tile(other_level, other)) is None:
                continue
            if other_level == level:  # so that only a strip travels, and stays in memory
                given.append(graph.add("border", Drawn.cut, task, index))
            else:
                given.append(Call(Drawn.cut, task, index))
        readings = self.around(graph, Call(_placed, window), box)
        shape, seed = self.lattices.grid.shape, (*self.seed, level, *tile)
        arguments = self.prior, readings, window, shape, given, self.shifts, seed
        return graph.add("errors", _draw_tile, *arguments)
