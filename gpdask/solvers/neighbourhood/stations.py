"""One variable's observations in compact partitions, and which of them a box of targets needs.

The observations are sorted along a Morton curve. Those on the coarse thinning levels form a copy
that every task gets. For the rest the client keeps a few boxes and anchors of each partition, so
planning a chunk takes no look at the observations.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpdask.inputs import partitions
from gpdask.inputs.problem import FieldGroup, PartitionedProblem, Problem
from gpdask.kernels.search_space import SearchSpace
from gpdask.runtime.graph import Graph, Ref
from gpdask.solvers.neighbourhood.base import within
from gpdask.solvers.neighbourhood.systems import Halo
from gpdask.spatial.neighbours import build_tree
from gpdask.spatial.ordering import MortonCurve, curve_order, shuffled_ranks
from gpdask.spatial.partition import bounding_box, box_gaps

#: For each partition, the boxes that outline it and the anchors that bound a search in it.
_BOXES, _ANCHORS = 16, 64
#: In a rank, the bits below the variable's number, and those below the thinning level.
_VARIABLE, _LEVEL = 48, 56
_LEVELS = 26


class Stations(NamedTuple):
    """Observations from any partitions."""

    halo: Halo
    #: The thinning level, the variable and a place in a fixed shuffle, in one integer. It
    #: identifies an observation, and the lowest wins a tie.
    ranks: np.ndarray

    @property
    def levels(self) -> np.ndarray:
        """The thinning levels."""
        return self.ranks >> _LEVEL

    def take(self, rows: np.ndarray) -> "Stations":
        """The given rows."""
        return Stations(self.halo.take(rows), self.ranks[rows])


def merged(parts: Sequence[Stations | None]) -> Stations:
    """All the observations of ``parts``, each once, in the order of their ranks."""
    given = [part for part in parts if part is not None]
    ranks, first = np.unique(np.concatenate([part.ranks for part in given]), return_index=True)
    arrays = (np.concatenate(a).take(first, axis=0) for a in zip(*(part.halo for part in given)))
    return Stations(Halo(*arrays), ranks)


class Piece(NamedTuple):
    """A partition, in the order of the curve."""

    halo: Halo
    #: The first is 0, since it depends on the partition before.
    levels: np.ndarray
    #: The row of each reading among all, and its site here.
    rows: np.ndarray
    sites: np.ndarray


class Position(NamedTuple):
    """Where a partition lies among all, from which its ranks follow."""

    start: int
    total: int
    variable: int
    first_level: int
    #: The levels up to this one are in the shared copy.
    shared: int

    def stations(self, piece: Piece, rows: np.ndarray) -> Stations:
        """Some ``rows`` of the partition."""
        levels = np.where(rows == 0, self.first_level, piece.levels[rows]).astype(np.int64)
        shuffled = shuffled_ranks(self.start + rows, self.total).astype(np.int64)
        ranks = levels << _LEVEL | self.variable << _VARIABLE | shuffled
        return Stations(piece.halo.take(rows), ranks)

    def inside(
        self, piece: Piece, space: SearchSpace, boxes: Sequence[np.ndarray] | None
    ) -> Stations:
        """Its observations that the shared copy lacks, within some ``boxes`` if there are any."""
        keep = piece.levels > self.shared
        if boxes is not None:
            columns = space(piece.halo.points).T
            keep &= np.logical_or.reduce([within(columns, box) for box in boxes])
        return self.stations(piece, np.flatnonzero(keep))


class Anchors:
    """Balls that each hold enough observations for a target, and so bound any target's search."""

    def __init__(self, centres: np.ndarray, radii: np.ndarray) -> None:
        self.tree, self.radii = build_tree(centres), np.r_[radii, np.inf]

    def reach(self, places: np.ndarray) -> np.ndarray:
        """No less than the distance from each place to its last neighbour."""
        distances, rows = self.tree.query(places, 3)
        return np.asarray((distances + self.radii[rows]).min(axis=1) * (1 + 1e-9))


class Reach(NamedTuple):
    """The partitions that some balls touch."""

    numbers: np.ndarray
    #: The box around the balls.
    bounds: np.ndarray
    #: About how many observations of those partitions lie there.
    rows: int


def _extent(
    table_of: Callable[[Any, int], np.ndarray], dimensions: int, space: SearchSpace, *piece: Any
) -> tuple[np.ndarray, bool] | None:
    places = space(table_of(*piece)[:, :dimensions])
    if not len(places):
        return None
    square = space.matrix.shape[0] == space.matrix.shape[1]
    return bounding_box(places), square and space.is_regional(places)


def _keys(curve: MortonCurve, space: SearchSpace, dimensions: int, table: np.ndarray) -> np.ndarray:
    return curve.keys(space(table[:, :dimensions]))


def _sorted_piece(
    problem_of: Callable[[np.ndarray], tuple[Problem, np.ndarray]],
    halo_of: Callable[[Problem], Halo],
    curve: MortonCurve,
    space: SearchSpace,
    table: np.ndarray,
) -> Piece:
    table = table[np.argsort(table[:, -1])]
    problem, sites = problem_of(table)
    halo = halo_of(problem)
    keys = curve.keys(space(halo.points))
    along = curve_order(keys, [halo.noise, halo.columns[:, 0], *halo.points.T])
    place = np.empty(len(along), dtype=np.int32)
    place[along] = np.arange(len(along))
    return Piece(
        halo.take(along), curve.levels(keys[along]), table[:, -1].astype(int), place[sites]
    )


def _census(curve: MortonCurve, space: SearchSpace, piece: Piece) -> tuple[np.ndarray, np.ndarray]:
    """The first and the last key, and the count on each level of all but the first row."""
    ends = curve.keys(space(piece.halo.points[[0, -1]]))
    return ends, np.bincount(piece.levels[1:], minlength=_LEVELS)


def _outline(space: SearchSpace, held: int, piece: Piece, position: Position) -> tuple[Any, ...]:
    """The rows for the shared copy, boxes and counts of the rest, and anchors of ``held`` rows."""
    places, fine = space(piece.halo.points), piece.levels > position.shared
    # The curve jumps furthest where the level is lowest.
    starts = np.sort(np.argsort(piece.levels, kind="stable")[:_BOXES])
    runs = [
        run[keep] for run, keep in zip(np.split(places, starts[1:]), np.split(fine, starts[1:]))
    ]
    runs = [run for run in runs if len(run)]
    boxes = np.reshape([bounding_box(run) for run in runs], (-1, 2, places.shape[1]))
    first = np.arange(0, len(places) - held + 1, len(places) // _ANCHORS + 1)
    members = places[first[:, None] + np.arange(held)]
    centres = members.mean(axis=1)
    radii = np.linalg.norm(members - centres[:, None], axis=2).max(axis=1, initial=0)
    coarse = position.stations(piece, np.flatnonzero(~fine))
    return coarse, boxes, np.array([*map(len, runs)], dtype=int), centres, radii


class SortedStations:
    """The observations of one variable and one group of fields, sorted on the workers.

    Parameters
    ----------
    whole, group
        The readings, and the fields to take.
    halo_of : callable
        Makes the arrays that tasks krige from, of the problem for some sites.
    space : SearchSpace
        The coordinates in which partitions are compact.
    dimensions : int
        The coordinates of a point.
    neighbours : int
        The most that a search takes.
    variable : int
        The variable's number in co-kriging.
    """

    def __init__(
        self,
        whole: PartitionedProblem,
        group: FieldGroup,
        halo_of: Callable[[Problem], Halo],
        space: SearchSpace,
        dimensions: int,
        neighbours: int,
        variable: int = 0,
    ) -> None:
        self.space, self._neighbours, table_of = space, neighbours, whole.rows_of(group)
        extent = partial(_extent, table_of, dimensions, space)
        extents = [e for e in whole.pieces.collect(extent, range(len(whole.pieces))) if e]
        self.box = bounding_box(np.vstack([box for box, _ in extents]))
        self.regional = all(regional for _, regional in extents)
        curve = MortonCurve.through(self.box)
        self.pieces = whole.pieces.sorted_by(
            table_of,
            partial(_keys, curve, space, dimensions),
            (group.readings, whole.width),
            partial(_sorted_piece, whole.problem_of, halo_of, curve, space),
        )
        ends, counts = map(np.array, zip(*self.pieces.collect(partial(_census, curve, space))))
        first_levels = curve.levels(ends.ravel())[::2]
        #: The number of observations on each thinning level, and in each partition.
        self.counts = counts.sum(axis=0) + np.bincount(first_levels, minlength=_LEVELS)
        self.sizes = counts.sum(axis=1) + 1
        self.total, totals = int(self.sizes.sum()), np.cumsum(self.counts)
        self.level = max(
            int(np.searchsorted(totals, partitions.ONE_PARTITION // 2, "right")) - 1, 0
        )
        self.positions = [
            Position(int(start), self.total, variable, int(level), self.level)
            for start, level in zip(np.cumsum(self.sizes) - self.sizes, first_levels)
        ]
        outlines = self.pieces.collect(partial(_outline, space, neighbours), self.positions)
        coarse, self.boxes, held, centres, radii = zip(*outlines)
        self.shared = merged(coarse)
        self.anchors = Anchors(np.vstack(centres), np.concatenate(radii))
        #: The partitions that hold more than the shared copy does.
        self.occupied, self._held = np.flatnonzero([*map(len, held)]), held
        nowhere = np.full((2, len(self.box[0])), np.inf)
        corners = [boxes.reshape(-1, boxes.shape[2]) for boxes in self.boxes]
        self._hulls = np.array([bounding_box(c) if len(c) else nowhere for c in corners])
        on_level = self.shared.levels <= self.level
        self._tree = build_tree(space(self.shared.halo.points[on_level]))

    def coarse_reach(self, places: np.ndarray, count: int) -> np.ndarray:
        """The distance to the ``count`` nearest of the shared copy, or infinity for too few."""
        return np.asarray(self._tree.query(places, [count])[0][:, 0] * (1 + 1e-9))

    def reach(self, places: np.ndarray) -> np.ndarray:
        """No less than the distance from each place to its last neighbour."""
        coarse = self.coarse_reach(places, self._neighbours)
        return np.asarray(np.minimum(coarse, self.anchors.reach(places)))

    def most_within(self, side: float) -> float:
        """About the most observations, beyond the shared copy, that a cube of this side holds."""
        boxes, counts = np.concatenate(self.boxes), np.concatenate(self._held)
        shares = side / np.maximum(boxes[:, 1] - boxes[:, 0], side)
        cubes = np.unique(boxes.mean(axis=1) // side, axis=0, return_inverse=True)[1].ravel()
        return float(2 * np.bincount(cubes, counts * shares.prod(axis=1)).max(initial=0))

    def touched(self, centres: np.ndarray, radii: np.ndarray) -> Reach:
        """The partitions with observations in these balls that the shared copy lacks."""
        radii = np.minimum(radii, np.finfo(float).max / 4)[:, None]
        bounds = np.array([(centres - radii).min(axis=0), (centres + radii).max(axis=0)])
        numbers, count = [], 0
        for number in np.flatnonzero(box_gaps(self._hulls, bounds) == 0):
            boxes = self.boxes[number]
            gaps = np.maximum(boxes[:, 0] - centres[:, None], centres[:, None] - boxes[:, 1])
            if (np.linalg.norm(np.maximum(gaps, 0), axis=2) <= radii).any():
                numbers.append(number)
                count += int(self._held[number][box_gaps(boxes, bounds) == 0].sum())
        return Reach(np.array(numbers, dtype=int), bounds, count)

    def ask(
        self, graph: Graph, name: str, numbers: np.ndarray, function: Callable[..., Any], *more: Ref
    ) -> list[Ref]:
        """Add ``function(piece, position, boxes, *more)`` for the partitions with these numbers."""
        pieces = self.pieces.refs
        return [
            graph.add(
                name, function, graph.share(pieces[at]), self.positions[at], self.boxes[at], *more
            )
            for at in numbers
        ]
