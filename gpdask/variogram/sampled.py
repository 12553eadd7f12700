"""The sums of a variogram from a sample of its pairs, in which each pair of a bin is as likely.

Pairs are drawn among a random choice of the points, the anchors. A bin that finds few there also
pairs the anchors with all other points, piece by piece. The pieces need not be compact.
"""

from collections.abc import Sequence
from itertools import groupby
from typing import Any

import numpy as np

from gpdask.runtime.graph import Call, Graph, Ref
from gpdask.runtime.resources import split
from gpdask.variogram.pairs import Band, Cone, PairTree, sum_pairs
from gpdask.variogram.residuals import Residuals, random_rows

#: The most anchors.
ANCHORS = 1 << 20
#: The pairs of nodes that one bin follows. It draws eight times as many pairs of points at most.
EFFORT = 1 << 17
#: Beyond this many bins and directions, each gets less effort, down to an eighth.
_BANDS = 64
#: The rows in each piece of a table in memory.
_PIECE = 1 << 18


def _with_others(
    anchors: PairTree,
    piece: np.ndarray,
    taken: np.ndarray,
    bands: Sequence[Band],
    robust: bool,
    effort: tuple[int, int],
    seed: list[int],
) -> np.ndarray:
    """Sum the pairs of an anchor and a row of ``piece`` that is none, in the bands side by side."""
    others = PairTree.of(np.delete(piece, taken, axis=0), anchors.boxes[0].shape[1])
    return np.hstack(
        [sum_pairs(anchors, others, b, robust, effort, [*seed, at]) for at, b in enumerate(bands)]
    )


def _runs(chosen: np.ndarray, edges: np.ndarray, cones: Sequence[Cone | None]) -> list[Band]:
    """A band for each run of neighbouring bins that are ``chosen``, as (directions, bins)."""
    bands = []
    for cone, row in zip(cones, chosen):
        for wanted, run in groupby(range(len(row)), row.__getitem__):
            bins = list(run)
            bands += [Band(edges[bins[0] : bins[-1] + 2], cone)] * bool(wanted)
    return bands


def sampled_sums(
    table: Residuals, edges: np.ndarray, cones: Sequence[Cone | None], robust: bool, seed: Any
) -> np.ndarray:
    """Estimate the sums of `sum_pairs` over all pairs of a table, as (4, directions, bins)."""
    pieces, counts = table.pieces, table.counts
    if table.in_memory:
        pieces = [pieces[0][rows] for rows in split(counts[0], _PIECE)]
        counts = [*map(len, pieces)]
    if (n := sum(counts)) < 2:
        return np.zeros((4, len(cones), len(edges) - 1))
    random = np.random.default_rng(seed)
    rows, stream = random_rows(counts, m := min(n, ANCHORS), random), int(random.integers(2**63))
    graph = Graph()
    taken = [
        piece[at] if isinstance(piece, np.ndarray) else graph.add("anchors", np.take, piece, at, 0)
        for piece, at in zip(pieces, rows)
    ]
    (tree,) = graph.persist(
        [graph.add("tree", PairTree.of, Call(np.vstack, taken), table.dimensions)]
    )

    def among_anchors(graph: Graph, bands: Sequence[Band], effort: tuple[int, int]) -> list[Ref]:
        given = graph.share(tree), None
        return [
            graph.add("variogram", sum_pairs, *given, band, robust, effort, [stream, *effort, at])
            for at, band in enumerate(bands)
        ]

    bands = [Band(edges[at : at + 2], cone) for cone in cones for at in range(len(edges) - 1)]
    most, graph = int(EFFORT * np.clip(_BANDS / len(bands), 1 / 8, 1)), Graph()
    tasks = among_anchors(graph, bands, (most, max(8 * most // table.fields, 1)))
    sums = np.hstack(graph.compute(tasks, "variogram")).reshape(4, len(cones), -1)
    sums[:3] /= m * (m - 1) / (n * (n - 1))
    if not (sparse := sums[3] < most / 4).any():
        return sums
    bands, effort, graph = _runs(sparse, edges, cones), (8 * EFFORT, 8 * EFFORT), Graph()
    tasks, given = among_anchors(graph, bands, effort), (graph.share(tuple(bands)), robust, effort)
    tasks += [
        graph.add(
            "variogram",
            _with_others,
            graph.share(tree),
            graph.share(piece),
            at,
            *given,
            [stream, number],
        )
        for number, (piece, at, count) in enumerate(zip(pieces, rows, counts))
        if len(at) < count
    ]
    found = graph.compute(tasks, "variogram")
    sums[:, sparse] = sum(found[len(bands) :], np.hstack(found[: len(bands)]))
    sums[:3, sparse] /= 1 - (n - m) * (n - m - 1) / (n * (n - 1))
    return sums
