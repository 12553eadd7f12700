"""A search neighbourhood: within a radius, and from each of several variables."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import permutations
from typing import Any

import numpy as np

from gpdask.inputs.problem import Problem
from gpdask.kernels.search_space import SearchSpace
from gpdask.runtime.resources import split
from gpdask.solvers.base import MOST_NEIGHBORS, Options, Quotas, Radius, Sites
from gpdask.solvers.neighbourhood.base import Finder, NeighbourBatch, rows_by_variable
from gpdask.solvers.neighbourhood.quotas import sectors_of, within_quotas
from gpdask.spatial.neighbours import build_tree, nearest
from gpdask.spatial.partition import compact_groups
from gpdask.vecchia.neighbourhoods import batch_size, distinct_rows

#: Wider systems are factored one by one, and once for all targets that have the same.
_WIDE = 128
#: A dense variable helps a sparse one only if it is known beside that one's readings too.
COMPANIONS = 2
#: Sectors and groups are filled from so many of the nearest observations at most.
_CANDIDATES = 4096


def as_variable(points: np.ndarray, label: int | None) -> np.ndarray:
    """The same places as points of the variable ``label``, which is None without co-kriging."""
    return points if label is None else np.c_[points[:, :-1], np.full(len(points), label)]


class VariableSearch:
    """Of one variable, finds all observations within ``radius``, or the ``most`` nearest."""

    def __init__(
        self,
        points: np.ndarray,
        rows: np.ndarray,
        space: SearchSpace,
        most: int | None,
        radius: Radius | None,
        device: str = "cpu",
    ) -> None:
        if radius is not None and radius.ranks:
            space = radius.space(space, points.shape[1])
        self.rows, self.space, self.most, self.radius = rows, space, most, radius
        if radius is not None:
            self.ball_tree = build_tree(self._positions(points[rows]))
            self.reach = radius.distance * (1 + 1e-12)  # a point on the circle is inside
        self.tree = self.ball_tree if most is None else build_tree(space(points[rows]), device)

    def _positions(self, points: np.ndarray) -> np.ndarray:
        assert self.radius is not None
        spatial, sphere = points[:, list(self.radius.axes)], self.space.sphere
        if self.radius.matrix:  # about the origin, or large coordinates would cost digits
            spatial = spatial - self.space.origin[list(self.radius.axes)]
            return np.asarray(spatial @ np.transpose(self.radius.matrix))
        return np.asarray(spatial if sphere is None else sphere.embed(spatial))

    def _counts(self, positions: np.ndarray) -> np.ndarray:
        return np.asarray(
            self.ball_tree.query_ball_point(positions, self.reach, return_length=True)
        )

    def _within(self, targets: np.ndarray) -> np.ndarray:
        positions = self._positions(targets)
        if (count := int(self._counts(positions).max())) > MOST_NEIGHBORS:
            raise ValueError(
                f"a target has {count:,} observations within max_distance, past the limit of "
                f"{MOST_NEIGHBORS:,}; shorten it, or take the nearest with neighbors="
            )
        distances, members = self.ball_tree.query(positions, [*range(1, max(count, 1) + 1)])
        return np.where(distances <= self.reach, members, -1)

    def _nearest(self, targets: np.ndarray, most: int) -> np.ndarray:
        places, count = self.space(targets), min(most, len(self.rows))
        if self.radius is None:
            return nearest(self.tree, places, count)[1]
        out, pending = np.full((len(targets), count), -1), np.arange(len(targets))
        positions, looked = self._positions(targets), count
        while len(pending):  # under anisotropy, the nearest need not be the ones in reach
            for rows in (pending[part] for part in split(len(pending), (1 << 22) // looked + 1)):
                members = nearest(self.tree, places[rows], looked)[1]
                lags = self.ball_tree.data[members] - positions[rows, None]
                outside = np.linalg.norm(lags, axis=2) > self.reach
                first = np.argsort(outside, axis=1, kind="stable")[:, :count]
                out[rows] = np.take_along_axis(np.where(outside, -1, members), first, 1)
            pending = pending[(out[pending, -1] < 0) & (looked < len(self.rows))]
            pending = pending[(out[pending] >= 0).sum(axis=1) < self._counts(positions[pending])]
            looked = min(4 * looked, len(self.rows))
        return out

    def __call__(self, targets: np.ndarray, left_out: np.ndarray | None) -> np.ndarray:
        """Rows of all observations, padded with -1. Each target omits its row in ``left_out``."""
        if self.most is None:
            members = self._within(targets)
        else:
            members = self._nearest(targets, self.most + (left_out is not None))
        members = np.where(members < 0, -1, self.rows[members % len(self.rows)])
        if left_out is not None:
            members[members == left_out[:, None]] = -1
            members[np.cumsum(members >= 0, axis=1) > (self.most or math.inf)] = -1
        return members


class QuotaSearch(VariableSearch):
    """Finds the ``most`` nearest observations that the sectors and the groups allow."""

    def __init__(
        self, rule: "SearchRule", points: np.ndarray, rows: np.ndarray, groups: np.ndarray | None
    ) -> None:
        super().__init__(points, rows, rule.space, rule.most, rule.radius, rule.device)
        assert rule.quotas is not None and rule.most is not None
        self.points, self.groups, self.quotas, self.width = points, groups, rule.quotas, rule.most

    def __call__(self, targets: np.ndarray, left_out: np.ndarray | None) -> np.ndarray:
        out, pending = np.full((len(targets), self.width), -1), np.arange(len(targets))
        looked, limit = self.width, min(max(_CANDIDATES, 2 * self.width), len(self.rows))
        while len(pending):
            looked, more = min(4 * looked, limit), np.zeros(len(targets), dtype=bool)
            for rows in (pending[part] for part in split(len(pending), (1 << 20) // looked + 1)):
                near = self._nearest(targets[rows], looked)
                near, more[rows] = np.where(near < 0, -1, self.rows[near]), near[:, -1] >= 0
                if left_out is not None:
                    near[near == left_out[rows, None]] = -1
                frame = self.quotas, self.radius, self.space.sphere is not None
                sectors = sectors_of(*frame, targets[rows], self.points[near])
                taken = within_quotas(self.quotas, near, self.groups, sectors, self.width)
                out[rows, : taken.shape[1]] = taken
            pending = np.flatnonzero(more & (out[:, -1] < 0) & (looked < limit))
        return out


@dataclass(frozen=True)
class SearchRule:
    """Selects, of each variable, the ``most`` nearest observations or all within ``radius``."""

    space: SearchSpace
    most: int | None
    radius: Radius | None
    labelled: bool
    device: str
    variables: int
    #: Pairs of a sparse variable and a dense one, whose readings beside its own are taken too.
    pairs: tuple[tuple[int, int], ...]
    quotas: Quotas | None = None

    @classmethod
    def of(cls, problem: Problem, options: Options, counts: Sequence[int]) -> "SearchRule":
        """The rule for variables with these ``counts`` of observations."""
        covariance, radius = problem.covariance, options.radius
        quotas, labelled = options.quotas, covariance.labelled
        most = options.neighbors if options.classical or radius is None or quotas else None
        pairs = tuple(
            (a, b)
            for (a, few), (b, many) in permutations(enumerate(counts), 2)
            if many > 1.5 * few and not (options.classical or radius or quotas)
        )
        space = covariance.search_space(problem.points)
        return cls(space, most, radius, labelled, covariance.device, len(counts), pairs, quotas)

    def describe(self) -> tuple[str, dict[str, Any]]:
        """The rule in words, and for the attributes of a map."""
        most, radius = self.most, self.radius
        text = "the observations" if most is None else f"the {most} nearest observations"
        text += " of each variable" * self.labelled
        text += ", with the denser ones beside the sparser" * bool(self.pairs)
        attrs: dict[str, Any] = {"solver": "search neighbourhood", "precision": "double"}
        if self.quotas and self.quotas.sectors > 1:
            text += f", shared among {self.quotas.sectors} sectors"
            attrs["sectors"] = self.quotas.sectors
        if self.quotas and self.quotas.per_group:
            text += f", at most {self.quotas.per_group} of each group"
            attrs["max_per_group"] = self.quotas.per_group
        if radius is None:
            text += "; this is approximate, and has no tolerance"
        else:
            reach = " by ".join(f"{length:g}" for length in radius.radii or [radius.distance])
            text += f" within {reach}, and NaN with fewer than {radius.fewest}"
            attrs |= {
                "max_distance": list(radius.radii) or radius.distance,
                "min_neighbors": radius.fewest,
            }
        return text, attrs | ({} if most is None else {"neighbors": most})

    def relabelled(self, points: np.ndarray, label: int) -> np.ndarray:
        """The same places, as points of the variable ``label``."""
        return as_variable(points, label if self.labelled else None)

    def search(
        self, points: np.ndarray, rows: np.ndarray, groups: np.ndarray | None
    ) -> VariableSearch:
        """The search among the ``rows`` of one variable."""
        if self.quotas is not None:
            return QuotaSearch(self, points, rows, groups)
        return VariableSearch(points, rows, self.space, self.most, self.radius, self.device)


class SearchFinder:
    """The `Finder` of a `SearchRule`, with the trees of the ``points`` that it is for."""

    def __init__(
        self, rule: SearchRule, points: np.ndarray, groups: np.ndarray | None = None
    ) -> None:
        self.rule, labels = rule, points[:, -1] * rule.labelled
        variables = [np.flatnonzero(labels == label) for label in range(rule.variables)]
        self.searches = [rule.search(points, rows, groups) for rows in variables]
        #: For a pair of variables, each row of the sparser has the nearest rows of the denser.
        self.companions: list[tuple[int, np.ndarray]] = []
        for a, b in rule.pairs:
            few, many = variables[a], variables[b]
            places = rule.space(rule.relabelled(points[few], b))
            rows = np.full((len(points) + 1, COMPANIONS), -1, dtype=np.int32)
            rows[few] = many[nearest(self.searches[b].tree, places, COMPANIONS)[1]]
            self.companions.append((a, rows))

    def _members(self, targets: np.ndarray, left_out: np.ndarray | None) -> tuple[np.ndarray, ...]:
        """Each target's neighbours, ascending after the blanks, and which variables are too few."""
        members = []
        for label, search in enumerate(self.searches):
            members.append(search(self.rule.relabelled(targets, label), left_out))
        counts = np.array([(rows >= 0).sum(axis=1) for rows in members])
        for variable, rows in self.companions:
            near = rows[members[variable]].reshape(len(targets), -1)
            if left_out is not None:
                near[near == left_out[:, None]] = -1
            members.append(near)
        radius = self.rule.radius
        return distinct_rows(np.hstack(members)), counts < (radius.fewest if radius else 1)

    def __call__(
        self, points: np.ndarray, several: Sequence[Sites], left_out: np.ndarray | None
    ) -> Iterator[NeighbourBatch]:
        targets, device = several[0].points, self.rule.device
        most = 1024 if device == "cpu" else 16_384
        for rows in compact_groups(self.rule.space(targets), math.ceil(len(targets) / most)):
            omitted = None if left_out is None else left_out[rows]
            members, short = self._members(targets[rows], omitted)
            labels = np.array([sites.points[rows, -1] for sites in several]) * self.rule.labelled
            short = (short & (labels[:, None] == np.arange(len(short))[:, None])).any(axis=1)
            kept = ~short.all(axis=0) & (members[:, -1] >= 0)
            rows, members, shares = rows[kept], members[kept], np.where(short.T[kept], np.nan, 1)
            width = int((members >= 0).sum(axis=1).max(initial=1))
            if width <= _WIDE:
                size = batch_size(device, width) if device == "cpu" else most
                for part in split(len(rows), size):
                    used = (members[part] >= 0).any(axis=0)
                    yield NeighbourBatch(rows[part], members[part, used], shares[part])
                continue
            supports, which = np.unique(members, axis=0, return_inverse=True)
            for number, support in enumerate(supports):
                same = which.ravel() == number
                yield NeighbourBatch(rows[same], support[support >= 0], shares[same])


class SearchNeighbourhood:
    """A `MovingNeighbourhood` in which every task has all the points, and their trees."""

    key, chunk_limits, trend_neighbours = "search", (2048, 1 << 16), 30

    def __init__(self, problem: Problem, options: Options) -> None:
        rule = SearchRule.of(problem, options, [*map(len, rows_by_variable(problem))])
        self.description, self.attrs = rule.describe()
        self.order, self._finder = (
            np.arange(len(problem.points)),
            SearchFinder(rule, problem.points, problem.groups),
        )
        self.probes: list[NeighbourBatch] = []

    def around(self, box: np.ndarray | None) -> tuple[np.ndarray | None, Finder]:
        return None, self._finder
