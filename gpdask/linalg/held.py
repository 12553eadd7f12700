"""Kronecker factors that stay on the workers as tiles of whole rows, while the client has a handle.

A small factor is a NumPy array instead. The functions here take either.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any, TypeAlias

import dask.array as da
import numpy as np

from gpdask.linalg.row_tiles import RowTiles
from gpdask.runtime.graph import Call, Graph, Ref
from gpdask.runtime.persisted import Persisted


class TileLost(RuntimeError):
    """A tile went with its worker, and cannot be made again to fit the others."""


class TileStore:
    """The tiles that some ``tasks`` give. They are made anew whenever they cannot be had."""

    def __init__(self, tasks: Callable[[Graph], Sequence[Ref]]) -> None:
        self._tasks, self._persisted = tasks, Persisted()

    def tiles(self) -> list[Ref]:
        """References to all the tiles, for a graph on the present scheduler."""
        tiles = self._persisted.get(self._tasks)
        states = {getattr(tile, "status", "finished") for tile in tiles}
        if states == {"finished"}:
            return tiles
        if states <= {"finished", "lost", "pending"}:  # the scheduler is making them again
            with suppress(TileLost):
                Graph().persist(tiles)
                return tiles
        self._persisted = Persisted()
        return self._persisted.get(self._tasks)


@dataclass(frozen=True)
class HeldFactor:
    """A matrix among the tiles of a `TileStore`."""

    store: TileStore
    #: The number of its first tile, and the rows of each.
    first: int
    heights: tuple[int, ...]
    columns: int
    ndim = 2

    @classmethod
    def all_of(
        cls, store: TileStore, layouts: Sequence[tuple[tuple[int, ...], int]]
    ) -> list["HeldFactor"]:
        """The matrices whose tiles follow each other in a store, from their heights and columns."""
        starts = pairwise(accumulate((len(heights) for heights, _ in layouts), initial=0))
        return [cls(store, first, *layout) for (first, _), layout in zip(starts, layouts)]

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns."""
        return sum(self.heights), self.columns

    def tiles(self) -> list[Ref]:
        """References to its tiles, from the top."""
        return self.store.tiles()[self.first :][: len(self.heights)]


Factor: TypeAlias = np.ndarray | HeldFactor


def as_array(factor: Any) -> Any:
    """A `HeldFactor` as a Dask array. Anything else is left as it is."""
    if not isinstance(factor, HeldFactor):
        return factor
    blocks = {(at, 0): tile for at, tile in enumerate(factor.tiles())}
    return Graph().array("factor", blocks, [factor.heights, [factor.columns]])


def as_argument(graph: Graph, factor: Factor) -> Ref:
    """The argument through which a task reads a factor, as `RowTiles`."""
    tiles = factor.tiles() if isinstance(factor, HeldFactor) else [factor]
    return Call(RowTiles, [graph.share(tile) for tile in tiles])


def as_blocks(factor: np.ndarray | da.Array) -> da.Array:
    """The result of `as_array` as a Dask array, even if it is small."""
    if isinstance(factor, da.Array):
        return factor
    return Graph().array("factor", {(0, 0): factor}, [[size] for size in factor.shape])
