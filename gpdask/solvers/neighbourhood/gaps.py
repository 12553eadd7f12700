"""Kriging inside large gaps, without the seams of nearest neighbours.

Deep in a gap the nearest observations all lie on one shore, and the map jumps where they switch
to another. So a gap is covered by lattices, coarser the further the data. Each node kriges from
a support that reaches all round: dense nearby, and thinned further and further out. A target
blends the nodes around it on the two nearest lattices with weights that vary continuously, so
the map has no jump, and it does not depend on the other targets.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np

from gpdask.kernels.search_space import SearchSpace
from gpdask.spatial.neighbours import Tree, build_tree, nearest
from gpdask.spatial.ordering import MortonCurve

#: Neighbours that a node takes from its finest layer, from the next ones, and from all the rest.
SUPPORT = (112, 72, 48, 32, 20)
#: A node's finest layer has 2 to this power cells between nodes. The second keeps the detail of
#: shores and islets; the first belongs to a stated number of neighbours, whose answers are fixed.
_FINER = 3, 5
#: Lattices finer than that of the layer with every observation.
_BELOW = 20
#: The share of each doubling of the reach over which two lattices are blended.
_BLEND = 0.5


def _ramp(values: np.ndarray, start: float) -> np.ndarray:
    rise = np.clip((values - start) / (0.25 * max(1 - start, 1e-9)), 0, 1)
    return np.asarray(rise * rise * (3 - 2 * rise))


def gap_share(first: np.ndarray, last: np.ndarray, k: int, dimensions: int) -> np.ndarray:
    """The wide supports' share: 0 among the data and 1 deep in a gap.

    Deep in a gap the ``first`` of the ``k`` nearest is almost as far as the ``last``. The blend
    starts at a ratio of the two that evenly scattered data exceeds once in a million times.
    """
    if k < 4:
        return np.zeros(len(first))
    return _ramp(first / np.maximum(last, 1e-300), (1 - 1e-6 ** (1 / (k - 1))) ** (1 / dimensions))


def off_centre(
    data: np.ndarray, places: np.ndarray, neighbours: np.ndarray, distances: np.ndarray
) -> np.ndarray:
    """The distance from each place to the centroid of its neighbours.

    Their weights fall to zero at the last, which keeps it continuous.
    """
    weights = 1 - np.square(distances / np.maximum(distances[:, -1:], 1e-300)) + 1e-12
    sums = (weights[:, None] @ data.take(neighbours, axis=0))[:, 0]
    return np.asarray(np.linalg.norm(sums / weights.sum(axis=1)[:, None] - places, axis=1))


def shore_share(off: np.ndarray, last: np.ndarray, k: int) -> np.ndarray:
    """The wide supports' share from the shore of a gap on, by how one-sided the neighbours are.

    The measure is `off_centre`, as a share of the distance to the ``last``. For evenly scattered
    data it has a standard deviation near ``0.47 / √k`` on each axis.
    """
    return _ramp(off / np.maximum(last, 1e-300), min(2.4 / math.sqrt(k), 1))


def lie_on_lines(neighbourhoods: np.ndarray) -> bool:
    """Whether a tenth of these (count, k, d) sets of places are far longer than they are wide."""
    centred = neighbourhoods - neighbourhoods.mean(axis=1, keepdims=True)
    widths = np.linalg.svd(centred, compute_uv=False)
    return bool(np.mean(widths[:, 1] < 0.2 * widths[:, 0]) > 0.1)


def off_line_share(first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """The wide supports' share among lines, such as drill holes: 1 as soon as a target is off them.

    There the nearest observations are two or three lines, even if those surround the target, and
    the map would jump wherever one of them gives way to another.
    """
    rise = np.clip(10 * first / np.maximum(last, 1e-300) - 0.7, 0, 1)
    return np.asarray(rise * rise * (3 - 2 * rise))


@dataclass(frozen=True)
class Pyramid:
    """Nested thinnings of the observations: layer ``j`` has those of level ``j`` or less."""

    low: np.ndarray
    high: np.ndarray
    extent: float
    #: The coarsest layer that a node uses, and the coarsest that it may use as its finest.
    top: int
    base: int
    #: The layer that holds every observation.
    bottom: int
    #: For a region of the globe, whose lattices need no third axis.
    surface: SearchSpace | None
    #: See `_FINER`.
    finer: int

    @classmethod
    def over(
        cls, box: np.ndarray, counts: np.ndarray, space: SearchSpace, regional: bool, fine: bool
    ) -> "Pyramid":
        """Build it for observations in ``box``, with so many ``counts`` on each thinning level."""
        totals = np.cumsum(counts)

        def holding(count: int) -> int:
            return int(np.searchsorted(totals, min(count, totals[-1])))

        return cls(
            box[0],
            box[1],
            MortonCurve.through(box).extent,
            holding(SUPPORT[-1] // 2),
            holding(SUPPORT[0]),
            max(holding(int(0.7 * totals[-1]) + 1), holding(SUPPORT[0])),
            space if regional else None,
            _FINER[fine],
        )

    def spacing(self, layer: int) -> float:
        """The distance between the nodes whose finest layer is ``layer``."""
        return float(self.extent * 2.0 ** (self.finer - layer))

    def widest(self, reach: np.ndarray) -> np.ndarray:
        """The most that nodes lie apart for a target whose last neighbour is that far."""
        return np.asarray(np.maximum(2 * reach, self.spacing(self.bottom + _BELOW)))

    def clamp(self, places: np.ndarray) -> np.ndarray:
        """Clip places to the data's box, so that targets outside use the nodes at its edge."""
        return np.asarray(np.clip(places, self.low, self.high))

    def _nodes(
        self, places: np.ndarray, reach: np.ndarray
    ) -> Iterator[tuple[int, np.ndarray, list[np.ndarray], list[np.ndarray]]]:
        """Each layer's nodes, with the targets that use each node and their weights."""
        depth = np.log2(self.extent / np.maximum(reach, 1e-300)) + self.finer
        depth = np.clip(depth, self.base, self.bottom + _BELOW)
        places = self.clamp(places) - self.low
        # Most targets then need one lattice, not two.
        depth = np.floor(depth) + np.clip((depth % 1 - 0.5) / _BLEND + 0.5, 0, 1)
        for layer in range(int(depth.min()), int(depth.max()) + 2):
            rows = np.flatnonzero(abs(depth - layer) < 1)
            if not len(rows):
                continue
            spacing = self.spacing(layer)
            wide = self.high - self.low > spacing / 4  # a thin axis needs no second node
            wide[-1] &= self.surface is None
            cells, shares = np.divmod(places[rows] * wide / spacing, 1)
            corners = np.array(list(product(*[range(1 + int(w)) for w in wide])))[:, None]
            weights = np.where(corners, shares, 1 - shares).prod(axis=2) * (
                1 - abs(depth[rows] - layer)
            )
            used = weights > 0
            nodes, node_of = np.unique((cells + corners)[used], axis=0, return_inverse=True)
            nodes = self.low + nodes * spacing
            nodes = nodes if self.surface is None else self.surface.onto_sphere(nodes)
            order = np.argsort(node_of.ravel(), kind="stable")
            cuts = np.cumsum(np.bincount(node_of.ravel()))[:-1]
            targets = np.broadcast_to(rows, used.shape)[used]
            yield layer, nodes, np.split(targets[order], cuts), np.split(weights[used][order], cuts)

    def supports(
        self,
        observed: np.ndarray | Tree,
        levels: np.ndarray,
        places: np.ndarray,
        reach: np.ndarray,
        ranked: bool,
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each node: its observations, its targets and their weights, which add up to 1.

        The ``observed`` places, or their tree, are in the order of their ``levels``. ``reach`` is
        each target's distance to its last neighbour. With ``ranked``, the lowest row wins a tie.
        """
        whole = None if isinstance(observed, np.ndarray) else observed
        data = np.asarray(observed if whole is None else whole.data)
        device = getattr(whole, "device", "cpu")

        @cache
        def tree(layer: int) -> Tree:
            if layer >= self.bottom:
                return build_tree(data) if whole is None else whole
            return build_tree(data[: np.searchsorted(levels, layer, "right")], device)

        def members(layer: int, nodes: np.ndarray, count: int) -> np.ndarray:
            if (count := min(count, tree(layer).n)) == 0:
                return np.empty((len(nodes), 0), dtype=np.intp)
            if ranked:
                return nearest(tree(layer), nodes, count)[1]
            return np.asarray(tree(layer).query(nodes, [*range(1, count + 1)])[1])

        for layer, nodes, targets, weights in self._nodes(places, reach):
            layers = range(min(layer, self.bottom), self.top - 1, -1)
            counts = (*SUPPORT, *SUPPORT[-1:] * len(layers))
            neighbours = [members(j, nodes, k) for j, k in zip(layers, counts)]
            yield from zip(map(np.unique, np.hstack(neighbours)), targets, weights)
