"""The observations among which a piece finds the predecessors of its own, for the preconditioner.

Those are its own, the borders of the pieces around it, and the coarsest few of every piece. An
observation is on the border if a ball of its predecessors would reach beyond its piece. The rule
need not be exact: any predecessors give a valid preconditioner, and close ones a good one.
"""

from collections.abc import Sequence
from operator import getitem
from typing import Any

import numpy as np

from gpdask.farfield.lattice import CubeLattice
from gpdask.kernels.search_space import SearchSpace
from gpdask.runtime.graph import Call, Graph, Ref
from gpdask.solvers.iterative.pieces import CubePiece, CubePieces
from gpdask.solvers.iterative.preconditioner import Ranked, block_size, coarse_first
from gpdask.spatial.neighbours import build_tree
from gpdask.spatial.ordering import thinning_levels
from gpdask.spatial.partition import bounding_box, box_gaps

#: The observations of each piece that all pieces get.
_COARSEST = 128
#: A ball is measured on one in so many observations, and is then widened.
_THINNED, _WIDER = 8, 1.1
#: A level and the coarser ones hold this many times as many observations as those alone.
_GROWTH = 4


def _ranked(space: SearchSpace, piece: CubePiece, part: slice) -> Ranked:
    order = thinning_levels(space(piece.points))[0]
    counts = np.maximum(np.arange(1, len(order) + 1), _COARSEST // _GROWTH)
    levels = np.empty(len(order), dtype=np.int8)
    levels[order] = np.log(np.maximum(len(order) / counts, 1)) / np.log(_GROWTH)
    return Ranked(np.arange(part.start, part.stop), piece.points, piece.noise, levels)


def _border(lattice: CubeLattice, dimensions: int, piece: CubePiece, ranked: Ranked) -> Any:
    """The coarsest observations, the rest of the border, and the piece's box with their reach."""
    order = coarse_first(ranked.levels)
    places, reach = lattice.place(piece.points[:, :dimensions]), np.empty(len(order))
    for level in range(ranked.levels.max() + 1):
        rows = np.flatnonzero(ranked.levels >= level)  # along the curve, so a run shares its ball
        tree = build_tree(places[rows[::_THINNED]])
        radii = tree.query(tree.data, [block_size(piece.points)[1] // _THINNED])[0][:, 0]
        reach[rows] = _WIDER * np.repeat(radii, _THINNED)[: len(rows)]
    places, reach = places[order], reach[order]
    # All keys in a box lie between those of its lowest and its highest corner.
    low, high = (lattice.keys((places + s * reach[:, None]).clip(0, 1 - 1e-9)) for s in (-1, 1))
    beyond = (low <= piece.keys[0]) | (high >= piece.keys[-1])
    beyond[:_COARSEST] = False
    outline = bounding_box(places), reach[beyond].max(initial=0)
    return ranked.take(order[:_COARSEST]), ranked.take(order[beyond]), outline


def _merged(parts: Sequence[Ranked]) -> Ranked:
    whole = Ranked(*map(np.concatenate, zip(*parts)))
    return whole.take(np.unique(whole.rows, return_index=True)[1])


def candidates(graph: Graph, pieces: CubePieces, space: SearchSpace) -> list[Ref]:
    """For each piece, a task or a call that gives those observations as `Ranked`, by their rows."""
    if len(pieces) == 1:
        return pieces.each(graph, "rank", _ranked, space, pieces.refs, pieces.parts)
    first, count = Graph(), len(pieces)
    ranked = pieces.each(first, "rank", _ranked, space, pieces.refs, pieces.parts)
    given = pieces.lattice, pieces.dimensions, pieces.refs, ranked
    found = pieces.each(first, "border", _border, *given)
    kept = first.persist([*ranked, *found])
    ranked, found = kept[:count], kept[count:]
    boxes, reaches = map(np.array, zip(*pieces.collect(getitem, found, 2)))
    coarsest, borders = (pieces.each(graph, "border", getitem, found, at) for at in (0, 1))
    shared, near = graph.add("coarsest", _merged, coarsest), []
    for at, box in enumerate(boxes):
        around = [borders[o] for o in np.flatnonzero(box_gaps(boxes, box) <= reaches) if o != at]
        near.append(Call(_merged, [graph.share(ranked[at]), shared, *around]))
    return near
