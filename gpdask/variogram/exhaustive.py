"""The sums of a variogram over all pairs, by pairs of compact blocks of points."""

import math
from collections.abc import Iterator, Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from gpdask.backend import get_backend
from gpdask.runtime.graph import Graph, Ref
from gpdask.runtime.resources import split
from gpdask.spatial.partition import bounding_box, box_gaps, compact_groups
from gpdask.variogram.pairs import Cone
from gpdask.variogram.residuals import Residuals

# Beyond this many points, compiled code repays the half second that it takes to load.
_MANY = 4000
#: The most rows of a piece on the workers that one task pairs with as many others.
_RUN = 1 << 16


class _Binning(NamedTuple):
    """How pairs are summed."""

    device: str
    dimensions: int
    edges: np.ndarray
    cones: Sequence[Cone]
    robust: bool

    @property
    def nothing(self) -> np.ndarray:
        """The sums of no pairs."""
        return np.zeros((len(self.cones) or 1, 3, len(self.edges) - 1))

    def blocks(self, table: np.ndarray, field: int) -> list[np.ndarray]:
        """The places that have a field, with its values, in compact blocks."""
        table = table[:, [*range(self.dimensions), self.dimensions + field]]
        table = np.ascontiguousarray(table[~np.isnan(table[:, -1])])
        size = max(math.isqrt(len(table)) * 4, 512 if self.device == "cpu" else 8192)
        groups = compact_groups(table[:, :-1], math.ceil(len(table) / size))
        return [table[rows] for rows in groups if len(rows)]

    def runs(
        self, left: np.ndarray, right: np.ndarray | None, field: int
    ) -> Iterator[tuple[np.ndarray, list[np.ndarray], bool, bool]]:
        """The arguments of `_sum_blocks`. Blocks beyond the last edge are never paired."""
        blocks, same = self.blocks(left, field), right is None
        others = blocks if right is None else self.blocks(right, field)
        boxes = np.array([bounding_box(block[:, :-1]) for block in others])
        many = sum(map(len, blocks)) > _MANY
        for i, block in enumerate(blocks if others else ()):
            gaps = box_gaps(boxes[i * same :], bounding_box(block[:, :-1]))
            near = i * same + np.flatnonzero(gaps <= self.edges[-1] * (1 + 1e-12))
            for run in split(len(near), 64):
                yield block, [others[j] for j in near[run]], same and run.start == 0, many


def _sum_blocks(
    binning: _Binning,
    block: np.ndarray,
    others: Sequence[np.ndarray],
    first_is_same: bool,
    many: bool,
) -> np.ndarray:
    backend = get_backend(binning.device)
    totals, left = binning.nothing, backend.asarray(block)
    for i, other in enumerate(others):
        same = first_is_same and i == 0
        arguments = left, backend.asarray(other), binning.edges, same, binning.robust
        if not binning.cones:
            totals[0] += (backend.bin_many_pairs if many else backend.bin_pairs)(*arguments)
        for c, cone in enumerate(binning.cones):
            totals[c] += backend.bin_pairs(*arguments, cone)
    return totals


def _sum_tables(binning: _Binning, left: np.ndarray, right: np.ndarray | None) -> np.ndarray:
    """Sum the pairs between two tables, or with no ``right`` those within one."""
    fields = range(left.shape[1] - binning.dimensions)
    runs = (run for field in fields for run in binning.runs(left, right, field))
    return np.asarray(sum((_sum_blocks(binning, *run) for run in runs), binning.nothing))


def _cut(table: np.ndarray, rows: slice) -> np.ndarray:
    return table[rows].copy()


def exhaustive_sums(
    table: Residuals, edges: np.ndarray, cones: Sequence[Cone], robust: bool, device: str
) -> np.ndarray:
    """The sums of ``Backend.bin_pairs`` over all pairs of a table, as (3, directions, bins)."""
    graph, binning = Graph(), _Binning(device, table.dimensions, edges, cones, robust)
    tasks: list[Ref] = []
    if table.in_memory:
        for field in range(table.fields):
            for block, others, *flags in binning.runs(table.pieces[0], None, field):
                given = graph.share(block), [*map(graph.share, others)], *flags
                tasks.append(graph.add("variogram", _sum_blocks, graph.share(binning), *given))
    else:
        parts = [
            graph.add("cut", _cut, graph.share(piece), rows)
            for piece, count in zip(table.pieces, table.counts)
            for rows in split(count, _RUN)
        ]
        for left, right in combinations_with_replacement(parts, 2):
            given = left, None if left is right else right
            tasks.append(graph.add("variogram", _sum_tables, graph.share(binning), *given))
    return np.asarray(sum(graph.compute(tasks, "variogram"), binning.nothing)).swapaxes(0, 1)
