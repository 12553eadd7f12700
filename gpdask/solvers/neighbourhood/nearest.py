"""The ``k`` nearest observations, blended with wider supports in gaps."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpdask.inputs.problem import Problem
from gpdask.kernels.covariance import SearchSpace
from gpdask.kernels.geometry import EARTH_RADIUS
from gpdask.solvers.base import Options, Sites
from gpdask.solvers.neighbourhood.base import Finder, NeighbourBatch
from gpdask.solvers.neighbourhood.gaps import SUPPORT, Pyramid, gap_share, shore_share
from gpdask.spatial.ordering import build_tree, nearest, thinning_levels
from gpdask.spatial.partition import compact_groups
from gpdask.vecchia.neighbourhoods import batch_size


@dataclass(frozen=True)
class NearestFinder:
    """A `Finder` that builds its tree in the task, from the halo alone."""

    space: SearchSpace
    k: int
    batch: int
    #: The thinning level of each observation in the halo.
    levels: np.ndarray
    #: None where gaps get no special treatment.
    pyramid: Pyramid | None
    #: Whether the user stated ``k``. Wider supports then take over only deep inside a gap.
    classical: bool

    def __call__(
        self, points: np.ndarray, several: Sequence[Sites], left_out: np.ndarray | None
    ) -> Iterator[NeighbourBatch]:
        targets = several[0].points
        tree, places = build_tree(self.space(points)), self.space(targets)
        share, reach = np.zeros((2, len(targets)))
        count = min(self.k + (left_out is not None), tree.n)
        for rows in compact_groups(places, math.ceil(len(targets) / self.batch)):
            if self.classical:  # a stated number of neighbours keeps its answers, ties included
                distances, members = tree.query(places.take(rows, 0), [*range(1, count + 1)])
            else:
                distances, members = nearest(tree, places[rows], count)
            if left_out is not None:
                others = np.argsort(members == left_out[rows, None], axis=1, kind="stable")
                members = np.take_along_axis(members, others[:, :-1], axis=1)
            elif self.pyramid is not None:
                share[rows], reach[rows] = gap_share(distances, targets.shape[1]), distances[:, -1]
                if not self.classical:
                    shore = shore_share(tree.data, places[rows], members, distances)
                    share[rows] = np.maximum(share[rows], shore)
            if not (kept := share[rows] < 1).all():
                rows, members = rows[kept], members[kept]
            if len(rows):
                yield NeighbourBatch(rows, members, 1 - share[rows, None])
        if len(gap := np.flatnonzero(share)) and self.pyramid is not None:
            supports = self.pyramid.supports(tree, self.levels, places[gap], reach[gap])
            for members, rows, weights in supports:
                yield NeighbourBatch(gap[rows], members, (weights * share[gap[rows]])[:, None])


class NearestNeighbourhood:
    """A `MovingNeighbourhood` that sends each chunk of targets only the observations around it."""

    key, chunk_limits = "neighbors", (8192, 1 << 17)

    def __init__(self, problem: Problem, options: Options) -> None:
        self.trend_neighbours = k = options.neighbors
        self.description = f"the {k} nearest observations, and wider supports in gaps"
        self.description += "; this is approximate, and has no tolerance"
        self.attrs = {"solver": "nearest neighbours", "neighbors": k, "precision": "double"}
        space, n = problem.covariance.search_space(problem.points), len(problem.points)
        places = space(problem.points)
        self.order, levels, extent = thinning_levels(places)
        places, k = places[self.order], min(k, n)
        pyramid = Pyramid.over(places, levels, extent, space, not options.classical)
        # A target blends 2^(d+1) nodes, which is too many beyond three dimensions.
        in_gaps = pyramid if problem.points.shape[1] <= 3 else None
        batch = batch_size(problem.covariance.device, k)
        self.finder = NearestFinder(space, k, batch, levels, in_gaps, options.classical)
        self._columns, self._tree = np.ascontiguousarray(places.T), build_tree(places)
        self._layers = {
            layer: build_tree(places[: np.searchsorted(levels, layer, "right")])
            for layer in range(pyramid.top, pyramid.bottom)
            if in_gaps
        } | {pyramid.bottom: self._tree}
        sample = np.linspace(0, n - 1, min(n, 1024)).astype(int)
        members = self._tree.query(places[sample], [*range(1, k + 1)])[1]
        self.probes = [NeighbourBatch(sample, members, np.ones((len(sample), 1)))]

    def around(self, box: np.ndarray | None) -> tuple[np.ndarray | None, Finder]:
        if box is None:
            return None, self.finder
        rows = self.halo(box)
        return rows, replace(self.finder, levels=self.finder.levels[rows])

    def halo(self, box: np.ndarray) -> np.ndarray:
        """Rows that include every observation that a target in ``box`` can use.

        The box is covered by small balls. No point in a ball of radius ``r`` has a neighbour
        further from its centre than the centre's last neighbour plus ``2r``.
        """
        space, k, pyramid = self.finder.space, self.finder.k, self.finder.pyramid
        cuts = max(1, int(150 ** (1 / box.shape[1])))
        step = (box[1] - box[0]) / cuts
        centres = space(box[0] + step * (np.array(list(np.ndindex((cuts,) * len(step)))) + 0.5))
        if space.sphere is None:
            radius = float(np.linalg.norm(abs(space.matrix) @ step)) / 2
        else:
            step[:2] = np.radians(step[:2]) * EARTH_RADIUS
            radius = float(np.linalg.norm(space.matrix, 2) * np.linalg.norm(step)) / 2
        searches: list[tuple[Any, ...]] = [(self._tree, centres, k + 1, radius)]
        if pyramid is not None:
            clamped, diagonal = pyramid.clamp(centres), math.sqrt(centres.shape[1])
            widest = pyramid.widest(self._tree.query(centres, [k])[0] + radius)
            for layer, tree in self._layers.items():
                spacing = np.minimum(pyramid.spacing(layer), widest)
                searches.append((tree, clamped, SUPPORT[0], radius + diagonal * spacing))
        keep = np.zeros(self._tree.n, dtype=bool)
        for tree, at, count, slack in searches:
            reach = tree.query(at, [min(count, tree.n)])[0] * (1 + 1e-9) + 2 * slack
            lows, highs = (at - reach).min(axis=0), (at + reach).max(axis=0)
            inside = np.ones(tree.n, dtype=bool)
            for column, low, high in zip(self._columns[:, : tree.n], lows, highs):
                inside &= (column >= low) & (column <= high)
            keep[: tree.n] |= inside
        return np.flatnonzero(keep)
