"""The ``k`` nearest observations, blended with wider supports in gaps."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from gpdask.inputs import partitions
from gpdask.inputs.problem import Problem
from gpdask.kernels.search_space import SearchSpace
from gpdask.solvers.base import Options, Sites
from gpdask.solvers.neighbourhood.base import Finder, NeighbourBatch, covering_balls, within
from gpdask.solvers.neighbourhood.gaps import (
    SUPPORT,
    Pyramid,
    gap_share,
    lie_on_lines,
    off_line_share,
    shore_share,
)
from gpdask.spatial.ordering import build_tree, curve_runs, nearest, query, thinning_levels
from gpdask.spatial.partition import bounding_box
from gpdask.vecchia.neighbourhoods import batch_size

#: Among so few observations, finding a chunk's halo takes longer than it saves.
_NO_HALO = 25_000


class Gaps(NamedTuple):
    """The targets of a chunk that take a share from the wide supports."""

    targets: np.ndarray
    places: np.ndarray
    #: The distance to the last of the nearest neighbours.
    reach: np.ndarray
    shares: np.ndarray


@dataclass(frozen=True)
class NearestRule:
    """Selects the ``k`` nearest observations, and wider supports in gaps."""

    space: SearchSpace
    k: int
    batch: int
    #: None where gaps get no special treatment.
    pyramid: Pyramid | None
    #: Whether the user stated ``k``. Wider supports then take over only deep inside a gap.
    classical: bool
    #: Whether all ties go to the lowest row, so that no result depends on what else a tree holds.
    ranked: bool
    #: Whether the observations lie on lines through a volume.
    on_lines: bool = False

    @classmethod
    def of(
        cls, problem: Problem, options: Options, space: SearchSpace, pyramid: Pyramid, count: int
    ) -> "NearestRule":
        """The rule for ``count`` observations."""
        k = min(options.neighbors, count)
        # A target blends 2^(d+1) nodes, which is too many beyond three dimensions.
        in_gaps = pyramid if problem.points.shape[1] <= 3 else None
        batch, ranked = batch_size(problem.covariance.device, k), count > partitions.ONE_PARTITION
        if problem.covariance.tabulated().reads_tables(problem.points.shape[1]):
            batch *= 4  # no pairs are listed, so only the calls' overhead is left to save
        return cls(space, k, batch, in_gaps, options.classical, ranked)

    def for_layout(
        self, options: Options, problem: Problem, tree: Callable[[], cKDTree]
    ) -> "NearestRule":
        """The rule for observations laid out as those in the ``tree``, if it may be adapted."""
        if not options.automatic or problem.points.shape[1] != 3 or self.k < 16:
            return self
        built = tree()
        probes = probe_batch(built, self.k // 2)
        return replace(self, on_lines=lie_on_lines(built.data[probes.members]))

    def near(
        self, tree: cKDTree, targets: np.ndarray, left_out: np.ndarray | None, gaps: list[Gaps]
    ) -> Iterator[NeighbourBatch]:
        """The nearest neighbours' batches. The targets that need more are appended to ``gaps``."""
        places, (share, reach) = self.space(targets), np.zeros((2, len(targets)))
        count = min(self.k + (left_out is not None), tree.n)
        # A stated number keeps its answers, ties too.
        search = query if self.classical and not self.ranked else nearest
        for rows in curve_runs(places, self.batch):
            distances, members = search(tree, places.take(rows, 0), count)
            if left_out is not None:
                others = np.argsort(members == left_out[rows, None], axis=1, kind="stable")
                members = np.take_along_axis(members, others[:, :-1], axis=1)
            elif self.pyramid is not None:
                share[rows], reach[rows] = gap_share(distances, targets.shape[1]), distances[:, -1]
                if not self.classical:
                    shore = shore_share(tree.data, places[rows], members, distances)
                    share[rows] = np.maximum(share[rows], shore)
                if self.on_lines:
                    share[rows] = np.maximum(share[rows], off_line_share(distances))
            if not (kept := share[rows] < 1).all():
                rows, members = rows[kept], members[kept]
            if len(rows):
                yield NeighbourBatch(rows, members, 1 - share[rows, None])
        if len(gap := np.flatnonzero(share)):
            gaps.append(Gaps(gap, places[gap], reach[gap], share[gap]))

    def wide(
        self, observed: np.ndarray | cKDTree, levels: np.ndarray, gaps: Gaps
    ) -> Iterator[NeighbourBatch]:
        """The wide supports' batches, from places or their tree in the order of ``levels``."""
        assert self.pyramid is not None
        supports = self.pyramid.supports(observed, levels, gaps.places, gaps.reach, self.ranked)
        for members, rows, weights in supports:
            shares = (weights * gaps.shares[rows])[:, None]
            yield NeighbourBatch(gaps.targets[rows], members, shares)

    def find(
        self,
        levels: np.ndarray,
        points: np.ndarray,
        several: Sequence[Sites],
        left_out: np.ndarray | None,
        tree: cKDTree | None = None,
    ) -> Iterator[NeighbourBatch]:
        """Given the thinning ``levels`` of a halo, a `Finder`. It builds any missing ``tree``."""
        tree = build_tree(self.space(points)) if tree is None else tree
        gaps: list[Gaps] = []
        yield from self.near(tree, several[0].points, left_out, gaps)
        for targets in gaps:
            yield from self.wide(tree, levels, targets)

    def node_slack(self, layer: int, reach: np.ndarray) -> np.ndarray:
        """The furthest that a target of this ``reach`` lies from a node that reads ``layer``."""
        assert self.pyramid is not None
        spacing = np.minimum(self.pyramid.spacing(layer), self.pyramid.widest(reach))
        return np.asarray(math.sqrt(len(self.pyramid.low)) * spacing)


def describe_nearest(options: Options) -> tuple[str, dict[str, Any]]:
    """The rule in words, and for the attributes of a map."""
    text = f"the {options.neighbors} nearest observations, and wider supports in gaps"
    attrs = {"solver": "nearest neighbours", "neighbors": options.neighbors, "precision": "double"}
    return f"{text}; this is approximate, and has no tolerance", attrs


def probe_batch(tree: cKDTree, k: int, count: int = 1024) -> NeighbourBatch:
    """The neighbourhoods of ``count`` of a tree's own points, by which a jitter is found."""
    sample = np.linspace(0, tree.n - 1, min(tree.n, count)).astype(int)
    members = tree.query(tree.data[sample], [*range(1, min(k, tree.n) + 1)])[1]
    return NeighbourBatch(sample, members, np.ones((len(sample), 1)))


def is_crowded(points: np.ndarray, probes: NeighbourBatch) -> bool:
    """Whether the readings of one site fill a whole neighbourhood among the ``probes``."""
    if probes.members.shape[1] < 4:
        return False
    return bool((points[probes.members[:, -1]] == points[probes.targets]).all(axis=1).any())


class NearestNeighbourhood:
    """A `MovingNeighbourhood` that gives each chunk of targets only the observations around it."""

    key, chunk_limits = "neighbors", (8192, 1 << 17)

    def __init__(self, problem: Problem, options: Options) -> None:
        self.trend_neighbours = options.neighbors
        self.description, self.attrs = describe_nearest(options)
        space = problem.covariance.search_space(problem.points)
        places = space(problem.points)
        # So many are ordered as in partitions. Fewer keep the order that fixes their answers.
        ties = [problem.noise, problem.values[:, 0], *problem.points.T]
        many = len(places) > partitions.ONE_PARTITION
        self.order, self._levels, _ = thinning_levels(places, ties * many)
        places, counts = places[self.order], np.bincount(self._levels)
        regional, fine = space.is_regional(places), not options.classical
        pyramid = Pyramid.over(bounding_box(places), counts, space, regional, fine)
        self.rule = NearestRule.of(problem, options, space, pyramid, len(places))
        self._columns, self._tree = np.ascontiguousarray(places.T), build_tree(places)
        self.rule = self.rule.for_layout(options, problem, lambda: self._tree)
        self._layers = {
            layer: build_tree(places[: np.searchsorted(self._levels, layer, "right")])
            for layer in range(pyramid.top, pyramid.bottom)
            if self.rule.pyramid
        } | {pyramid.bottom: self._tree}
        self.probes = [probe_batch(self._tree, self.rule.k)]

    def around(self, box: np.ndarray | None) -> tuple[np.ndarray | None, Finder]:
        # Under a stated number the halo's tree decides ties, so its answers need that tree.
        if box is None or (self._tree.n <= _NO_HALO and not self.rule.classical):
            return None, partial(self.rule.find, self._levels, tree=self._tree)
        rows = self.halo(box)
        return rows, partial(self.rule.find, self._levels[rows])

    def halo(self, box: np.ndarray) -> np.ndarray:
        """Rows that include every observation that a target in ``box`` can use.

        The box is covered by small balls. No point in a ball of radius ``r`` has a neighbour
        further from its centre than the centre's last neighbour plus ``2r``.
        """
        rule, (centres, radius) = self.rule, covering_balls(box, self.rule.space)
        searches: list[tuple[Any, ...]] = [(self._tree, centres, rule.k + 1, radius)]
        if rule.pyramid is not None:
            clamped = rule.pyramid.clamp(centres)
            furthest = self._tree.query(centres, [rule.k])[0] + radius
            for layer, tree in self._layers.items():
                slack = radius + rule.node_slack(layer, furthest)
                searches.append((tree, clamped, SUPPORT[0], slack))
        keep = np.zeros(self._tree.n, dtype=bool)
        for tree, at, count, slack in searches:
            reach = query(tree, at, min(count, tree.n))[0][:, -1:] * (1 + 1e-9) + 2 * slack
            bounds = np.array([(at - reach).min(axis=0), (at + reach).max(axis=0)])
            keep[: tree.n] |= within(self._columns[:, : tree.n], bounds)
        return np.flatnonzero(keep)
