"""Kriging a chunk of targets from observations that lie in partitions on the workers.

A target's nearest observations are among the nearest that each partition has. So every partition
in reach answers with its candidates, and the chunk is kriged from those and the shared copy. Only
then is it known which targets lie in gaps, and a second round of answers serves their supports.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import getitem
from typing import NamedTuple

import numpy as np

from gpdask.inputs.problem import FieldGroup, PartitionedProblem, Problem
from gpdask.kernels.search_space import SearchSpace
from gpdask.runtime.graph import Call, Graph, Ref
from gpdask.runtime.resources import current_resources, split
from gpdask.solvers.base import Options, Query, Radius, Sites
from gpdask.solvers.neighbourhood.base import covering_balls
from gpdask.solvers.neighbourhood.gaps import SUPPORT, Pyramid
from gpdask.solvers.neighbourhood.nearest import (
    Gaps,
    NearestRule,
    describe_nearest,
    is_crowded,
    probe_batch,
)
from gpdask.solvers.neighbourhood.search import (
    COMPANIONS,
    SearchFinder,
    SearchRule,
    VariableSearch,
    as_variable,
)
from gpdask.solvers.neighbourhood.stations import (
    Anchors,
    Piece,
    Position,
    Reach,
    SortedStations,
    Stations,
    merged,
)
from gpdask.solvers.neighbourhood.systems import KrigingSystems, WeightedSums
from gpdask.spatial.neighbours import build_tree
from gpdask.spatial.partition import bounding_box, box_gaps, compact_groups

Moments = list[tuple[np.ndarray, np.ndarray]]
#: Copies of a halo that a task may hold at once, its tree included.
_COPIES = 6
#: Planning more chunks than this takes the client seconds.
_MANY_CHUNKS = 1500
#: The boxes by which a chunk tells where its gaps are.
_REGIONS = 8
#: So few candidates are sent as they are, since picking the used ones would take longer.
_UNSIFTED = 1 << 15


@dataclass(frozen=True)
class _Lookup:
    """How a partition of one variable finds the observations that some targets may use."""

    #: The coordinates in which the partitions are compact, and those that rank the neighbours.
    sorted_in: SearchSpace
    space: SearchSpace
    most: int | None
    radius: Radius | None
    anchors: Anchors
    #: The variable's number in co-kriging.
    label: int | None

    def in_reach(self, targets: np.ndarray, boxes: np.ndarray) -> np.ndarray:
        """The targets that may use an observation in one of the ``boxes``."""
        places = self.sorted_in(targets)
        reach = self.radius.distance * (1 + 1e-9) if self.radius else self.anchors.reach(places)
        near = np.zeros(len(places), dtype=bool)
        for low, high in boxes:
            near |= np.linalg.norm(places - np.clip(places, low, high), axis=1) <= reach
        return targets[near]


def _candidates(
    piece: Piece,
    position: Position,
    boxes: np.ndarray,
    lookup: _Lookup,
    targets: np.ndarray,
    reach: Reach | None,
    budget: int,
) -> Stations | None:
    """All within ``reach`` if they are few, and else only each target's nearest."""
    if reach is not None and reach.rows <= min(budget, 64 * len(targets)):
        return position.inside(piece, lookup.sorted_in, [reach.bounds])
    if not len(targets := lookup.in_reach(as_variable(targets, lookup.label), boxes)):
        return None
    stations = merged([position.inside(piece, lookup.sorted_in, reach and [reach.bounds])])
    if not (count := len(stations.ranks)):
        return None
    search = VariableSearch(
        stations.halo.points, np.arange(count), lookup.space, lookup.most, lookup.radius
    )
    used = np.zeros(count + 1, dtype=bool)
    for rows in split(len(targets), 4096):
        used[search(targets[rows], None)] = True
    return stations.take(np.flatnonzero(used[:-1]))


def _points(several: Sequence[Sites]) -> np.ndarray:
    return several[0].points


def _found_points(answers: Sequence[Stations | None], dimensions: int) -> np.ndarray:
    found = [answer.halo.points for answer in answers if answer is not None]
    return np.vstack([np.empty((0, dimensions)), *found])


def _rows_of(stations: Stations, ranks: np.ndarray | None) -> np.ndarray | None:
    return None if ranks is None else np.searchsorted(stations.ranks, ranks)


class _Near(NamedTuple):
    """The result of the first round."""

    total: WeightedSums
    gaps: Gaps | None
    #: Boxes that hold all that the supports in those gaps can take from the partitions.
    boxes: np.ndarray


def _support_boxes(rule: NearestRule, shared: Stations, level: int, gaps: Gaps) -> np.ndarray:
    assert rule.pyramid is not None
    tree = build_tree(rule.space(shared.halo.points[shared.levels <= level]))
    places, boxes = rule.pyramid.clamp(gaps.places), []
    for region in compact_groups(places, min(len(places), _REGIONS)):
        groups = [region[rows] for rows in compact_groups(places[region], min(len(region), 16))]
        low, high = np.array([bounding_box(places[rows]) for rows in groups]).swapaxes(0, 1)
        slack = rule.node_slack(level + 1, np.array([gaps.reach[rows].max() for rows in groups]))
        slack += np.linalg.norm(high - low, axis=1) / 2
        centres = (low + high) / 2
        reach = tree.query(centres, [SUPPORT[0]])[0] * (1 + 1e-9) + 2 * slack[:, None]
        boxes.append([(centres - reach).min(axis=0), (centres + reach).max(axis=0)])
    return np.clip(boxes, rule.pyramid.low, rule.pyramid.high)


def _krige_near(
    systems: KrigingSystems,
    rule: NearestRule,
    answers: Sequence[Stations | None],
    several: Sequence[Sites],
    block: np.ndarray | None,
    left_out: np.ndarray | None,
    level: int,
) -> _Near:
    stations, shared = merged(answers), answers[0]
    gaps: list[Gaps] = []
    tree = build_tree(rule.space(stations.halo.points), rule.device)
    batches = rule.near(tree, several[0].points, _rows_of(stations, left_out), gaps)
    total = systems.accumulate(batches, stations.halo, several, block)
    if not gaps or shared is None:
        return _Near(total, None, np.empty(0))
    return _Near(total, gaps[0], _support_boxes(rule, shared, level, gaps[0]))


def _supports(
    piece: Piece, position: Position, boxes: np.ndarray, rule: NearestRule, near: _Near
) -> Stations | None:
    """The partition's candidates for the wide supports of the targets in gaps."""
    wanted = [box for box in near.boxes if (box_gaps(boxes, box) == 0).any()]
    if near.gaps is None or not wanted:
        return None
    stations = position.inside(piece, rule.space, wanted)
    if len(stations.ranks) <= _UNSIFTED:
        return stations
    stations, used = merged([stations]), np.zeros(len(stations.ranks), dtype=bool)
    for batch in rule.wide(rule.space(stations.halo.points), stations.levels, near.gaps):
        used[batch.members] = True
    return stations.take(np.flatnonzero(used))


def _krige_gaps(
    systems: KrigingSystems,
    rule: NearestRule,
    answers: Sequence[Stations | None],
    several: Sequence[Sites],
    block: np.ndarray | None,
    near: _Near,
) -> Moments:
    total = near.total
    if near.gaps is not None:
        stations = merged(answers)
        batches = rule.wide(rule.space(stations.halo.points), stations.levels, near.gaps)
        total = systems.accumulate(batches, stations.halo, several, block, total)
    return systems.moments(total, several, block)


def _krige_searched(
    systems: KrigingSystems,
    rule: SearchRule,
    answers: Sequence[Stations | None],
    several: Sequence[Sites],
    block: np.ndarray | None,
    left_out: np.ndarray | None,
) -> Moments:
    stations = merged(answers)
    finder = SearchFinder(rule, stations.halo.points)
    return systems.predict(finder, stations.halo, several, block, _rows_of(stations, left_out))


def _probe(
    systems: KrigingSystems, rule: NearestRule, count: int, piece: Piece
) -> tuple[float, bool]:
    """The jitter that ``count`` neighbourhoods in a partition need, and if one `is_crowded`."""
    halo = piece.halo
    batch = probe_batch(build_tree(rule.space(halo.points)), rule.k, count)
    jitter = systems.solve(systems.covariance, halo, [systems.as_sites(halo)], batch)[1]
    return jitter, is_crowded(halo.points, batch)


def _slice_boxes(size: int, piece: Piece) -> list[np.ndarray]:
    return [bounding_box(piece.halo.points[rows]) for rows in split(len(piece.levels), size)]


def _as_targets(
    systems: KrigingSystems, piece: Piece, position: Position, rows: slice
) -> tuple[Sites, np.ndarray]:
    stations = position.stations(piece, np.arange(len(piece.levels))[rows])
    return systems.as_sites(stations.halo), stations.ranks


def _by_reading(piece: Piece, results: Sequence[Moments]) -> tuple[np.ndarray, ...]:
    mean, variance = (np.vstack(part)[piece.sites] for part in zip(*(r[0] for r in results)))
    return piece.rows, mean, variance


class PartitionedGroup:
    """Kriges the fields with the same stations from partitions, under a `KrigingSystems`.

    ``problem`` may be a sample, and ``variables`` hold all the readings. ``searched`` asks for a
    `SearchRule`, in place of a `NearestRule`.
    """

    def __init__(
        self,
        problem: Problem,
        variables: Sequence[tuple[PartitionedProblem, FieldGroup]],
        options: Options,
        systems: KrigingSystems,
        searched: bool,
    ) -> None:
        space, dimensions = problem.covariance.search_space(problem.points), problem.points.shape[1]
        radius, labelled = options.radius, problem.covariance.labelled
        sorted_in = space if radius is None else radius.space(space, dimensions)
        halo_of = partial(systems.halo_of, fields=variables[0][1].fields)
        spare = options.neighbors + 1  # for the one that cross-validation leaves out
        self.variables = [
            SortedStations(whole, group, halo_of, sorted_in, dimensions, spare, label)
            for label, (whole, group) in enumerate(variables)
        ]
        self.systems, self.dimensions, first = systems, dimensions, self.variables[0]
        self.shared = merged([stations.shared for stations in self.variables])
        row_bytes = 8 * (dimensions + self.shared.halo.columns.shape[1] + 2) * len(variables)
        #: The most observations of each variable that a task should be sent.
        self.budget = int(
            min(current_resources("cpu").task_memory / (_COPIES * row_bytes), 1 << 21)
        )
        most_targets = min(max(self.budget // options.neighbors, 1024), 1 << 16)
        self.chunk_limits = min(8192, most_targets), most_targets
        self.crowded = False
        self.rule: NearestRule | SearchRule
        if searched:
            self.rule = SearchRule.of(problem, options, [v.total for v in self.variables])
            self.description, self.attrs = self.rule.describe()
            most = self.rule.most and spare
        else:
            fine = not options.classical
            pyramid = Pyramid.over(first.box, first.counts, space, first.regional, fine)
            self.rule = replace(
                NearestRule.of(problem, options, space, pyramid, first.total), ranked=True
            ).for_layout(options, problem, lambda: build_tree(space(problem.points)))
            (self.description, self.attrs), most = describe_nearest(options), spare
            probe = partial(
                _probe, systems.on_host(), self.rule, math.ceil(1024 / len(first.pieces))
            )
            jitter, self.crowded = map(max, zip(*first.pieces.collect(probe)))
            self.systems = replace(systems, jitter=jitter)
        self.lookups = [
            _Lookup(sorted_in, space, most, radius, stations.anchors, label if labelled else None)
            for label, stations in enumerate(self.variables)
        ]
        self.pairs = self.rule.pairs if isinstance(self.rule, SearchRule) else ()
        self.companions = [replace(lookup, most=COMPANIONS) for lookup in self.lookups]
        if self.pairs:
            graph = Graph()
            tasks = [
                self._companions(graph, b, self.variables[a].shared.halo.points, None)
                for a, b in self.pairs
            ]
            self.shared = merged([self.shared, *graph.compute([t for ts in tasks for t in ts])])

    def limits(self, query: Query) -> tuple[int, int]:
        """The fewest and the most targets for a chunk of this query.

        A chunk may need ``k`` observations for each target, which is what limits it. But a huge map
        is finer than the observations, and gets larger chunks if none of those can hold too many.
        """
        fewest, most = self.chunk_limits
        if query.sample is None or query.size <= _MANY_CHUNKS * most:
            return fewest, most
        extent = np.ptp(self.variables[0].space(query.sample), axis=0)
        larger = min(query.size // _MANY_CHUNKS, 1 << 20, self.budget)
        while larger > most:
            side = extent.max() * (larger / query.size) ** (1 / len(extent))
            if max(stations.most_within(side) for stations in self.variables) <= self.budget:
                return larger, larger
            larger //= 2
        return fewest, most

    def _companions(self, graph: Graph, dense: int, places: Ref, reach: Reach | None) -> list[Ref]:
        """Tasks for a dense variable's observations beside these places of a sparse one."""
        stations, lookup = self.variables[dense], graph.share(self.companions[dense])
        numbers = stations.occupied if reach is None else reach.numbers
        return stations.ask(graph, "beside", numbers, _candidates, lookup, places, reach, -1)

    def _balls(self, label: int, box: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
        """Centres and radius of balls that cover a box, and the most that each centre reaches."""
        lookup = self.lookups[label]
        centres, radius = covering_balls(as_variable(box, lookup.label), lookup.sorted_in)
        if lookup.radius is None:
            return centres, radius, self.variables[label].reach(centres) + radius
        return centres, radius, np.full(len(centres), lookup.radius.distance * (1 + 1e-9))

    def _answers(
        self, graph: Graph, several: list[Ref], box: np.ndarray | None
    ) -> tuple[list[Ref], Reach | None]:
        """The tasks of the first round, and the partitions that the second needs."""
        targets, answers, balls = Call(_points, several), [], []
        for label, (stations, lookup) in enumerate(zip(self.variables, self.lookups)):
            numbers, reach = stations.occupied, None
            if box is not None:
                balls.append(self._balls(label, box))
                centres, radius, furthest = balls[-1]
                numbers = (reach := stations.touched(centres, furthest + radius)).numbers
            more = graph.share(lookup), targets, reach, self.budget
            answers.append(stations.ask(graph, "near", numbers, _candidates, *more))
        tasks = [graph.share(self.shared), *(task for found in answers for task in found)]
        for a, b in self.pairs:
            if answers[a]:
                reach = None
                if balls:
                    (_, radius, sparse), (centres, _, dense) = balls[a], balls[b]
                    reach = self.variables[b].touched(centres, 2 * (sparse + radius) + dense)
                places = Call(_found_points, answers[a], self.dimensions)
                tasks += self._companions(graph, b, places, reach)
        rule, stations = self.rule, self.variables[0]
        if not balls or isinstance(rule, SearchRule) or rule.pyramid is None:
            return tasks, None
        centres, radius, furthest = balls[0]
        clamped, slack = rule.pyramid.clamp(centres), rule.node_slack(stations.level + 1, furthest)
        radii = stations.coarse_reach(clamped, SUPPORT[0]) + 2 * (radius + slack)
        return tasks, stations.touched(clamped, radii)

    def around(self, graph: Graph, sites: Ref, box: np.ndarray) -> list[Ref]:
        """Tasks for the shared copy, and for `Stations` that include each target's nearest."""
        return self._answers(graph, [sites], box)[0]

    def add(
        self,
        graph: Graph,
        several: list[Ref],
        box: np.ndarray | None,
        block: np.ndarray | None = None,
        left_out: Ref = None,
    ) -> Ref:
        """Add the tasks for the moments of a chunk, whose targets lie in ``box`` if it is known."""
        answers, reach = self._answers(graph, several, box)
        systems, rule = graph.share(self.systems), graph.share(self.rule)
        if isinstance(self.rule, SearchRule):
            return graph.add(
                "local", _krige_searched, systems, rule, answers, several, block, left_out
            )
        stations, targets = self.variables[0], (several, block, left_out)
        near = graph.add("local", _krige_near, systems, rule, answers, *targets, stations.level)
        answers = answers[:1]
        if self.rule.pyramid is not None and left_out is None:
            numbers = stations.occupied if reach is None else reach.numbers
            answers += stations.ask(graph, "wide", numbers, _supports, rule, near)
        return graph.add("gaps", _krige_gaps, systems, rule, answers, several, block, near)

    def left_out(self, graph: Graph, label: int = 0) -> list[Ref]:
        """For each partition of a variable: its readings' rows, and each one's leave-one-out mean
        and variance.
        """
        stations, size, tasks = self.variables[label], self.chunk_limits[1], []
        systems, boxes = (
            graph.share(self.systems),
            stations.pieces.collect(partial(_slice_boxes, size)),
        )
        for at, piece in enumerate(map(graph.share, stations.pieces.refs)):
            results = []
            for rows, box in zip(split(int(stations.sizes[at]), size), boxes[at]):
                pair = graph.add("held", _as_targets, systems, piece, stations.positions[at], rows)
                sites, ranks = Call(getitem, pair, 0), Call(getitem, pair, 1)
                results.append(self.add(graph, [sites], box, None, ranks))
            tasks.append(graph.add("readings", _by_reading, piece, results))
        return tasks
