"""Sums of a kernel over many points, at many targets, in linear time.

This is a fast multipole method that knows the kernel only by its values:

    points ─► moments of their cubes ─► moments of larger cubes
                      │ `Transfer`               │
    targets ◄─ series on their cubes ◄─ series on larger cubes

Pairs of cubes that a `Transfer` does not resolve are split, and in the end summed directly. So a
kink away from the origin, or a product of kernels on different axes, costs time but no accuracy.

The tree holds no points. Any run of them gives its own *sources*: a table of its points, one of
its weights, and one of moments for each level. A plan names the rows of those tables that some
targets read, so the points may lie on many machines. A cube that spans runs is the sum of theirs.
"""

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpdask.backend import Array
from gpdask.farfield.basis import PointRuns, basis_for, shifts
from gpdask.farfield.lattice import Boxes, CubeLattice, subtree
from gpdask.farfield.transfer import Relation, Transfer
from gpdask.farfield.translations import Moves, translate
from gpdask.kernels.covariance import Covariance
from gpdask.spatial.partition import ranges

#: By the dimensions of the points and of their embedding: the points in a cube at which near and
#: far work balance, and the most before it is split.
_LEAVES = {(1, 1): (24, 40), (2, 2): (32, 64), (2, 3): (110, 260), (3, 3): (130, 330)}
#: A GPU's cubes hold this many times more, to fill its blocks of threads.
_LARGER = {"cpu": 1, "cuda": 4}
#: A GPU sums over so many points in less time than the host takes to plan their far field.
_DIRECT = {"cpu": 0, "cuda": 8192}
#: By dimension: the highest order.
_ORDER = (20, 18, 13)
#: By dimension: the cubes whose errors add up in a sum.
_SHARES = (8, 16, 150)
_ROUNDING = 3e-14


def has_far_field(covariance: Covariance, dimensions: int) -> bool:
    """Whether cubes at the same separation see each other alike, in few enough dimensions."""
    stationary = all(leaf.stationary for leaf in covariance.kernel.leaves())
    return stationary and dimensions + (covariance.sphere is not None) <= 3


def leaf_sizes(covariance: Covariance, dimensions: int) -> tuple[int, int]:
    """The best number of points in a cube, and the most."""
    embedded, scale = dimensions + (covariance.sphere is not None), _LARGER[covariance.device]
    best, most = _LEAVES.get((dimensions, embedded), _LEAVES[3, 3])
    return scale * best, scale * most


def runs_of(rows: np.ndarray) -> np.ndarray:
    """Ascending rows, as the (runs, 2) starts and stops of those that follow each other."""
    opens = np.diff(rows, prepend=-2) > 1
    return np.column_stack([rows[opens], rows[np.roll(opens, -1)] + 1])


def rows_in(runs: np.ndarray) -> np.ndarray:
    """The inverse of `runs_of`."""
    return ranges(runs[:, 0], runs[:, 1] - runs[:, 0])[1]


class Leaves(NamedTuple):
    """A run of points, laid out for their moments."""

    embedded: np.ndarray
    #: A level, its undivided cubes, and their points.
    levels: list[tuple[int, np.ndarray, PointRuns]]


class TargetLevel(NamedTuple):
    """The work on one level of the targets' cubes."""

    #: Each cube's parent, and its corner of that.
    parent: np.ndarray
    corner: np.ndarray
    #: The far cubes of points. Then each step, with the targets' cubes and places in that list.
    sources: np.ndarray
    steps: list[tuple[tuple[int, ...], np.ndarray, np.ndarray]]
    #: The cubes that are not split further, and their targets.
    leaves: np.ndarray
    runs: PointRuns | None


class InteractionPlan(NamedTuple):
    """The interaction lists that `Multipole.sums` follows for some targets, for any weights."""

    #: Embedded and sorted, and each one's row as it was given.
    targets: np.ndarray
    order: np.ndarray
    levels: list[TargetLevel]
    #: For `Covariance.block_sums`, with the points counted among those that are read.
    near: np.ndarray
    #: Those points, as `runs_of` gives them.
    read: np.ndarray


class Multipole:
    """The tree over points in the order of their cubes.

    Its sums err by about ``accuracy`` for weights of variance 1. They are worked out in the
    precision of the ``covariance``.
    """

    def __init__(
        self, covariance: Covariance, lattice: CubeLattice, tree: list[Boxes], accuracy: float
    ) -> None:
        self.covariance, self.lattice, self.accuracy = covariance, lattice, accuracy
        self.far = has_far_field(covariance, lattice.dimensions - (covariance.sphere is not None))
        self.far &= bool(tree[0].stop[0] > _DIRECT[covariance.device])
        self.tree = tree if self.far else tree[:1]
        self.transfers = list(self._transfers())

    def cut(self, rows: slice) -> "Multipole":
        """A copy for a run of the points: it makes their `sources`, and follows any plan."""
        other = copy.copy(self)
        other.tree = subtree(self.tree, rows)
        return other

    @property
    def tables(self) -> int:
        """The number of tables in the `sources`."""
        return 2 + len(self.transfers)

    def held(self, starts: np.ndarray) -> list[np.ndarray]:
        """For each table, the (runs, 2) rows that the runs of points between ``starts`` give."""
        ends = starts[:-1], starts[1:]
        cubes = (boxes.holding(*ends) for boxes in self.tree[: len(self.transfers)])
        return [np.column_stack(pair) for pair in (ends, ends, *cubes)]

    def wanted(self, plan: InteractionPlan) -> list[np.ndarray]:
        """For each table, the runs of rows that a plan reads."""
        cubes = [runs_of(level.sources) for level in plan.levels]
        return [plan.read, plan.read, *cubes, *[plan.read[:0]] * (len(self.transfers) - len(cubes))]

    def _transfers(self) -> Iterator[Transfer]:
        """Each level's `Transfer`. Small cubes hold little of the variogram and need few digits."""
        d, order, exact = min(self.lattice.dimensions, 3), 0, self.covariance.in_double()
        for level, boxes in enumerate(self.tree if self.far else ()):
            crowd = max(np.square(boxes.counts).sum() / self.tree[0].stop[0], 8)
            accuracy = self.accuracy / math.sqrt(_SHARES[d - 1] * crowd)
            lags = self.lattice.lags(np.vstack([1e-3 * np.ones(d), 3 * np.eye(d)]), level)
            values = exact.on_host().between(lags, np.zeros((1, d)))
            accuracy = max(accuracy, _ROUNDING * abs(values).max())
            digits = math.log10(max(np.ptp(values) / accuracy, 1))
            order = min(max(math.ceil(1.2 * digits), order - 1, 4), _ORDER[d - 1])
            yield Transfer(exact, self.lattice, basis_for(order, d), level, accuracy)

    def _is_leaf(self, level: int) -> np.ndarray:
        leaves = np.ones(len(self.tree[level].keys), dtype=bool)
        if level + 1 < len(self.tree):
            leaves[self.tree[level + 1].parent] = False
        return leaves

    def leaves(self, points: np.ndarray) -> Leaves:
        """Lay out all points of this tree."""
        embedded, levels = self.covariance.on_host().embed(points), []
        fractions = self.lattice.fractions(embedded)
        for level, boxes in enumerate(self.tree if self.far else ()):
            if len(at := np.flatnonzero(self._is_leaf(level))):
                runs = PointRuns.of(boxes.start[at], boxes.stop[at], fractions * 2**level)
                levels.append((level, at, runs))
        return Leaves(embedded, levels)

    def sources(self, leaves: Leaves, weights: np.ndarray) -> list[np.ndarray | None]:
        """The points, the weights, and each level's (cubes, columns, polynomials) moments."""
        weights = weights.astype(self.covariance.dtype, copy=False)
        moments = self._moments(leaves, weights) if self.far else []
        tables = [leaves.embedded, weights, *self.covariance.backend.to_hosts(moments)]
        return [*tables, *[None] * (self.tables - len(tables))]

    def _zeros(self, *shape: int) -> Array:
        return self.covariance.backend.xp.zeros(shape, dtype=self.covariance.dtype)

    def _moments(self, leaves: Leaves, weights: np.ndarray) -> list[Array]:
        backend, bases = self.covariance.backend, [transfer.basis for transfer in self.transfers]
        weights = backend.asarray(weights)
        by_level = [
            self._zeros(len(boxes.keys), weights.shape[1], basis.size)
            for boxes, basis in zip(self.tree, bases)
        ]
        for level, at, runs in leaves.levels:
            bases[level].add_moments(backend, runs, at, weights, by_level[level])
        for level in range(len(self.tree) - 1, 0, -1):
            boxes, matrices = self.tree[level], shifts(bases[level - 1], bases[level])
            moves = _shifted(matrices, boxes.parent, boxes.keys % len(matrices), boxes.keys, True)
            translate(backend, by_level[level], moves, by_level[level - 1])
        return by_level

    def _exchange(self, moments: Array, level: TargetLevel, transfer: Transfer, out: Array) -> None:
        """Add what the far cubes give to each cube of targets, by way of their modes."""
        backend, modes = self.covariance.backend, transfer.fitted().series
        given, taken = (
            self._zeros(count, out.shape[1], modes.shape[1])
            for count in (len(level.sources) + 1, len(out))
        )

        def through(matrix: np.ndarray, count: int, stage: str) -> Moves:
            every = np.arange(count)
            return Moves([(0, every, every)], lambda _: [matrix], stage, level.corner, modes)

        translate(backend, moments, through(modes, len(level.sources), "to modes"), given)
        across = Moves(level.steps, transfer.factors, "across", level.corner, modes, padded=True)
        translate(backend, given, across, taken)
        translate(backend, taken, through(modes.T, len(out), "from modes"), out)

    def plan(self, targets: np.ndarray) -> InteractionPlan:
        """Pair the cubes of the ``targets`` with those of the points, from the top down."""
        lattice, n = self.lattice, int(self.tree[0].stop[0])
        targets = self.covariance.on_host().embed(targets)
        fractions = lattice.fractions(targets)
        inside = np.asarray(((fractions >= 0) & (fractions < 1)).all(axis=1) & self.far)
        keys = np.where(inside, lattice.keys(fractions * inside[:, None]), np.iinfo(np.int64).max)
        order, count = np.argsort(keys, kind="stable"), int(inside.sum())
        keys, fractions = keys[order[:count]], fractions[order[:count]]
        near, levels = [np.array([[count, len(targets), 0, n]])[: len(targets) - count]], []
        boxes, (a, b) = lattice.root(count), np.zeros((2, int(count > 0)), dtype=np.int64)
        for level, sources in enumerate(self.tree if count else ()):
            steps, which = _distinct(boxes.cells[a] - sources.cells[b])
            size, pairs = self.transfers[level].basis.size, boxes.counts[a] * sources.counts[b]
            asked = np.zeros(len(steps), dtype=bool)
            asked[which[pairs > size**2 / 200]] = True  # with fewer, a transfer is the dearer
            relation = np.full(len(steps), Relation.NEAR.value)
            relation[asked] = self.transfers[level].relations(steps[asked])
            relation = np.where(pairs > size**2 / 200, relation[which], Relation.NEAR.value)
            far, few = relation == Relation.FAR, pairs <= max(size, size**2 / 200)
            direct = (relation == Relation.NEAR) & (self._is_leaf(level)[b] | few)
            ends = boxes.start[a], boxes.stop[a], sources.start[b], sources.stop[b]
            near.append(_joined(np.column_stack([end[direct] for end in ends])))
            used, slot = np.unique(b[far], return_inverse=True)
            groups = _grouped(steps, which[far], a[far], slot)
            a, b = (side[(relation == Relation.NEAR) & ~direct] for side in (a, b))
            divided = np.unique(a)
            leaves, runs = np.setdiff1d(np.arange(len(boxes.keys)), divided), None
            if len(leaves):
                runs = PointRuns.of(boxes.start[leaves], boxes.stop[leaves], fractions * 2**level)
            corner = boxes.keys % 2**lattice.dimensions
            levels.append(TargetLevel(boxes.parent, corner, used, groups, leaves, runs))
            if not len(divided):
                break
            boxes = lattice.split(keys, boxes, divided, level + 1)
            a, b = _children(boxes, a, self.tree[level + 1], b)
        return InteractionPlan(targets[order], order, levels, *_renumbered(np.vstack(near)))

    def _far(self, plan: InteractionPlan, moments: Sequence[Any], columns: int) -> Array:
        backend, basis = self.covariance.backend, self.transfers[0].basis
        out, series = self._zeros(len(plan.targets) + 1, columns), None
        for level, transfer, sources in zip(plan.levels, self.transfers, moments):
            coarser, basis = basis, transfer.basis
            if series is None and not level.steps:
                continue
            above, series = series, self._zeros(len(level.parent), columns, basis.size)
            if above is not None:
                moves = _shifted(shifts(coarser, basis), level.parent, level.corner, level.corner)
                translate(backend, above, moves, series)
            if level.steps and transfer.fitted().series.size:
                self._exchange(sources, level, transfer, series)
            if level.runs is not None:
                basis.add_values(backend, level.runs, level.leaves, series, out)
        return out[:-1]

    def sums(
        self,
        plan: InteractionPlan,
        read: Sequence[Any],
        columns: int,
        covariance: Covariance | None = None,
    ) -> np.ndarray:
        """``k(targets, points) @ weights``, from the `wanted` rows of the `sources`.

        A table of which no row is read may be None. Another ``covariance`` may differ by a nugget.
        """
        covariance = replace(covariance or self.covariance, single=self.covariance.single)
        backend = covariance.backend
        tables = iter(backend.asarrays([table for table in read if table is not None]))
        read = [None if table is None else next(tables) for table in read]
        if len(plan.near):
            (targets,) = backend.resident(plan.targets, "targets", lambda: [plan.targets])
            total = covariance.block_sums(targets, read[0], read[1], plan.near)
        else:
            total = self._zeros(len(plan.targets), columns)
        if plan.levels:
            total += self._far(plan, read[2:], columns)
        out = np.empty(total.shape)
        out[plan.order] = backend.to_host(total)
        return out


def _shifted(
    matrices: list[np.ndarray],
    parent: np.ndarray,
    corner: np.ndarray,
    layout: np.ndarray,
    up: bool = False,
) -> Moves:
    """The moves by `shifts` from parents to the cubes at their corners, or else back ``up``."""
    children = (np.flatnonzero(corner == number) for number in range(len(matrices)))
    steps = [
        (number, parent[at], at) if up else (number, at, parent[at])
        for number, at in enumerate(children)
        if len(at)
    ]
    return Moves(
        steps, lambda at: [matrices[at] if up else matrices[at].T], up, layout, matrices[0]
    )


def _distinct(steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows, and the place of each row among them."""
    low = steps.min(axis=0)
    codes = np.ravel_multi_index(tuple((steps - low).T), steps.max(axis=0) - low + 1)
    _, first, which = np.unique(codes, return_index=True, return_inverse=True)
    return steps[first], which


def _grouped(
    steps: np.ndarray, which: np.ndarray, *sides: np.ndarray
) -> list[tuple[tuple[int, ...], np.ndarray, np.ndarray]]:
    order = np.argsort(which, kind="stable")
    names, cuts = np.unique(which[order], return_index=True)
    to, rows = (np.split(side[order].astype(np.int32), cuts[1:]) for side in sides)
    return list(zip(map(tuple, steps[names].tolist()), to, rows))


def _joined(blocks: np.ndarray) -> np.ndarray:
    """Sorted by their targets, and with neighbouring ranges of points made one."""
    blocks = blocks[np.lexsort((blocks[:, 2], blocks[:, 0]))]
    opens = np.ones(len(blocks), dtype=bool)
    opens[1:] = (blocks[1:, 0] != blocks[:-1, 0]) | (blocks[1:, 2] != blocks[:-1, 3])
    return np.column_stack([blocks[opens, :3], blocks[np.roll(opens, -1), 3]])


def _renumbered(blocks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Count the points of blocks among only those that some block has, and give their runs."""
    start, stop = blocks[np.argsort(blocks[:, 2]), 2:].T
    stop = np.maximum.accumulate(stop)
    opens = start > np.r_[-1, stop[:-1]]
    start, stop = start[opens], stop[np.roll(opens, -1)]
    skipped = stop - np.cumsum(stop - start)
    blocks[:, 2:] -= skipped[np.searchsorted(start, blocks[:, 2], "right") - 1, None]
    return blocks, np.column_stack([start, stop])


def _children(
    boxes: Boxes, a: np.ndarray, sources: Boxes, b: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Every child of each ``a`` with every child of its ``b``."""
    pair, a = ranges(*boxes.children_of(a))
    pair, b = ranges(*(bounds[pair] for bounds in sources.children_of(b)))
    return a[pair], b
