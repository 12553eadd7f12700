"""A raster's values on the cells of a grid, a window at a time."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import dask.array as da
import numpy as np

from gpdask.inputs.rasters import RasterLookup
from gpdask.inputs.windows import GridWindow, take_cells
from gpdask.runtime.graph import Call, Graph, Ref
from gpdask.runtime.resources import split

#: The values in a block of a raster that is in memory, and the most blocks that one task holds.
_BLOCK, _RUN = 1 << 18, 8


def _gather(
    lookup: RasterLookup | None,
    spanned: tuple[bool, ...],
    window: GridWindow,
    corners: Sequence[Sequence[int]],
    blocks: Sequence[np.ndarray],
    earlier: np.ndarray | None,
) -> np.ndarray:
    """The ``earlier`` values of a window, with those that lie in these blocks of the raster."""
    if lookup is None:
        index = np.ix_(*(part if spans else [0] for part, spans in zip(window.ranges, spanned)))
    else:
        index = tuple(lookup(window.places))
    values: Any = earlier
    for corner, block in zip(corners, blocks):
        if values is None:
            values = False if block.dtype == bool else np.nan
        inside, places = np.True_, []
        for at, start, size in zip(index, corner, block.shape):
            inside = inside & (at >= start) & (at < start + size)
            places.append(np.clip(at - start, 0, size - 1))
        values = np.where(inside, block[tuple(places)], values)
    return np.asarray(values)


@dataclass(frozen=True)
class GridRaster:
    """Floats or booleans, in memory or lazy. Beyond their edge they are NaN or False.

    What it gives for a window broadcasts to that window's shape.
    """

    #: In the map's layout, where axes of size 1 broadcast; or with a ``lookup``, in their own.
    values: Any
    lookup: RasterLookup | None = None

    @property
    def lazy(self) -> bool:
        """Whether the values are a Dask array."""
        return isinstance(self.values, da.Array)

    @property
    def identity(self) -> list[Any]:
        """What decides the values, in a form that hashes alike in every process."""
        return [self.values, self.lookup and self.lookup.identity]

    @cached_property
    def _edges(self) -> list[np.ndarray]:
        """Along each dimension, where each block starts, and where the last one ends."""
        if self.lazy:
            return [np.cumsum([0, *sizes]) for sizes in self.values.chunks]
        # Any node of a curvilinear raster may be any window's nearest.
        whole = self.lookup is None or self.lookup.nodes is not None
        side = max(self.values.shape) if whole else int(_BLOCK ** (1 / self.values.ndim))
        return [np.r_[0:size:side, size] for size in self.values.shape]

    @cached_property
    def _blocks(self) -> dict[tuple[int, ...], np.ndarray]:
        parts = [list(itertools.starmap(slice, itertools.pairwise(edges))) for edges in self._edges]
        indices = np.ndindex(*map(len, parts))
        return {at: self.values[cut] for at, cut in zip(indices, itertools.product(*parts))}

    def _reach(self, window: GridWindow) -> tuple[slice, ...]:
        """The part of the values that holds all those of the window."""
        if self.lookup is not None:
            return self.lookup.reach(window.places)
        sizes = self.values.shape
        return tuple(part if size > 1 else slice(0, 1) for part, size in zip(window.slices, sizes))

    def near(self, window: GridWindow) -> np.ndarray:
        """Some of the values in memory, among which are all those of the window."""
        return np.asarray(self.values[self._reach(window)])

    def add(self, graph: Graph, window: GridWindow) -> Ref:
        """The window's values for a task, which then reads only the blocks that hold them."""
        if self.lookup is None and not self.lazy:
            return take_cells(self.values, window.slices).copy()
        spans = [
            range(edges.searchsorted(part.start, "right") - 1, edges.searchsorted(part.stop))
            for edges, part in zip(self._edges, self._reach(window))
        ]
        if not math.prod(map(len, spans)):
            return np.array(False if self.values.dtype == bool else np.nan)
        needed, values = list(itertools.product(*spans)), None
        lookup = self.lookup and graph.share(self.lookup)
        spanned = tuple(size > 1 for size in self.values.shape)
        for run in split(len(needed), _RUN):
            corners = tuple([int(e[i]) for e, i in zip(self._edges, at)] for at in needed[run])
            blocks = [
                graph.block(self.values, at) if self.lazy else graph.share(self._blocks[at])
                for at in needed[run]
            ]
            arguments = lookup, spanned, window, corners, blocks, values
            last = run.stop == len(needed)
            values = Call(_gather, *arguments) if last else graph.add("gather", _gather, *arguments)
        return values

    def __call__(self, window: GridWindow) -> np.ndarray:
        """The window's values, computed now."""
        if self.lazy:
            graph = Graph()
            task = graph.add("raster", np.asarray, self.add(graph, window))
            return np.asarray(graph.compute([task])[0])
        if self.lookup is None:
            return take_cells(self.values, window.slices)
        return _gather(self.lookup, (), window, [[0] * self.values.ndim], [self.values], None)
