"""The ``k`` nearest observations, blended with wider supports in gaps."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpdask.backend import Array, backend_of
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
    off_centre,
    off_line_share,
    shore_share,
)
from gpdask.spatial.neighbours import DeviceTree, Tree, build_tree, nearest, query
from gpdask.spatial.ordering import curve_runs, thinning_levels
from gpdask.spatial.partition import bounding_box
from gpdask.vecchia.neighbourhoods import batch_size, device_batch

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
    #: The most targets of one search on the CPU.
    batch: int
    #: None where gaps get no special treatment.
    pyramid: Pyramid | None
    #: Whether the user stated ``k``. Wider supports then take over only deep inside a gap.
    classical: bool
    #: Whether all ties go to the lowest row, so that no result depends on what else a tree holds.
    ranked: bool
    device: str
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
        batch, ranked = batch_size("cpu", k), count > partitions.ONE_PARTITION
        if problem.covariance.tabulated().reads_tables(problem.points.shape[1]):
            batch *= 4  # no pairs are listed, so only the calls' overhead is left to save
        return cls(space, k, batch, in_gaps, options.classical, ranked, problem.covariance.device)

    def for_layout(
        self, options: Options, problem: Problem, tree: Callable[[], Tree]
    ) -> "NearestRule":
        """The rule for observations laid out as those in the ``tree``, if it may be adapted."""
        if not options.automatic or problem.points.shape[1] != 3 or self.k < 16:
            return self
        built = tree()
        probes = probe_batch(built, self.k // 2)
        return replace(self, on_lines=lie_on_lines(built.data[probes.members]))

    def _search(
        self, tree: Tree, places: np.ndarray, left_out: np.ndarray | None
    ) -> tuple[Array, np.ndarray, np.ndarray, np.ndarray | None]:
        """The neighbours, the distances to the first and the last, and perhaps `off_centre`."""
        count = min(self.k + (left_out is not None), tree.n)
        ranked = self.ranked or not self.classical  # a stated number keeps its answers, ties too
        on_device = left_out is None and isinstance(tree, DeviceTree)
        if on_device and (found := tree.search(places, count, ranked)):
            return found.members, found.first, found.last, found.off_centre
        distances, members = (nearest if ranked else query)(tree, places, count)
        off = None
        if left_out is not None:
            others = np.argsort(members == left_out[:, None], axis=1, kind="stable")
            members = np.take_along_axis(members, others[:, :-1], axis=1)
        elif self.pyramid is not None and not self.classical:
            off = off_centre(tree.data, places, members, distances)
        return members, distances[:, 0], distances[:, -1], off

    def near(
        self, tree: Tree, targets: np.ndarray, left_out: np.ndarray | None, gaps: list[Gaps]
    ) -> Iterator[NeighbourBatch]:
        """The nearest neighbours' batches. The targets that need more are appended to ``gaps``."""
        places, (share, reach) = self.space(targets), np.zeros((2, len(targets)))
        size = self.batch if self.device == "cpu" else device_batch(self.device, 64 * self.k)
        for rows in curve_runs(places, size):
            omitted = None if left_out is None else left_out[rows]
            members, first, last, off = self._search(tree, places.take(rows, 0), omitted)
            if left_out is None and self.pyramid is not None:
                k = members.shape[1]
                share[rows], reach[rows] = gap_share(first, last, k, targets.shape[1]), last
                if off is not None and not self.classical:
                    share[rows] = np.maximum(share[rows], shore_share(off, last, k))
                if self.on_lines:
                    share[rows] = np.maximum(share[rows], off_line_share(first, last))
            if len(kept := np.flatnonzero(share[rows] < 1)) < len(rows):
                rows, members = rows[kept], members.take(backend_of(members).asarray(kept), axis=0)
            if len(rows):
                yield NeighbourBatch(rows, members, 1 - share[rows, None])
        if len(gap := np.flatnonzero(share)):
            gaps.append(Gaps(gap, places[gap], reach[gap], share[gap]))

    def wide(
        self, observed: np.ndarray | Tree, levels: np.ndarray, gaps: Gaps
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
        tree: Tree | None = None,
    ) -> Iterator[NeighbourBatch]:
        """Given the thinning ``levels`` of a halo, a `Finder`. It builds any missing ``tree``."""
        tree = build_tree(self.space(points), self.device) if tree is None else tree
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


def probe_batch(tree: Tree, k: int, count: int = 1024) -> NeighbourBatch:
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
        device = problem.covariance.device
        self._columns, self._tree = np.ascontiguousarray(places.T), build_tree(places, device)
        self.rule = self.rule.for_layout(options, problem, lambda: self._tree)
        self._layers = {
            layer: build_tree(places[: np.searchsorted(self._levels, layer, "right")], device)
            for layer in range(pyramid.top, pyramid.bottom)
            if self.rule.pyramid
        } | {pyramid.bottom: self._tree}
        self._takes_all = len(places) <= _NO_HALO
        if device != "cpu":  # it keeps them all, and searches them as quickly
            self._takes_all, self.chunk_limits = True, (1 << 16, 1 << 18)
        self.probes = [probe_batch(self._tree, self.rule.k)]

    def around(self, box: np.ndarray | None) -> tuple[np.ndarray | None, Finder]:
        # Under a stated number the halo's tree decides ties, so its answers need that tree.
        decides = self.rule.classical and not self.rule.ranked
        if box is None or (self._takes_all and not decides):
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
