"""Vecchia's sparse root of the precision matrix, ``K⁻¹ ≈ RᵀR``, in blocks.

Row ``i`` of ``R`` takes from observation ``i`` what its nearest predecessors, in an order from
coarse to fine, predict of it, and scales the rest to a variance of 1. Close observations of one
level form a *block*, or supernode. They share their predecessors, and so one search and one
Cholesky factor, which makes a few hundred predecessors cheaper than a few dozen for each row.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from gpdask.backend import get_backend
from gpdask.backend.cpu import CpuBackend
from gpdask.backend.fused.neighbourhoods import KrigingData
from gpdask.backend.fused.root import RootKernels
from gpdask.backend.fused.windows import WindowKernels
from gpdask.kernels.covariance import Covariance
from gpdask.kernels.search_space import SearchSpace
from gpdask.linalg.jitter import least_jitter
from gpdask.runtime.resources import split
from gpdask.solvers.iterative.nearby import halves
from gpdask.spatial.neighbours import build_tree
from gpdask.spatial.partition import compact_groups

#: By dimension: the members of a block, and their predecessors.
_SIZES = ((48, 48), (64, 176), (32, 288))
#: The points of a block's own level that may precede it, as a multiple of those two together.
_CANDIDATES = 1.5
#: By dimension: a block is halved if its radius is more than this share of the candidates'.
_RADIUS = (0.7, 0.65, 0.8)
#: The predecessors grow by this factor from level to level, up to twice as many.
_COARSER = 1.35
#: Blocks are padded to a multiple of this many members, and those of one size are stacked.
_PADDING = 8
#: The entries in a stack, which is then large enough for NumPy to ask for huge pages.
_STACKED = 1 << 21
#: Larger entries cancel in more digits than float32 has to spare.
_LARGEST = 300.0
#: The least variance of an observation given others, as a share of the prior's, at which a factor
#: or a product in float32 still keeps about three digits.
SINGLE = 1e-3

#: The rows of a block's predecessors and then of its members, and the number of those members.
Block: TypeAlias = tuple[np.ndarray, int]


class RootBlocks(NamedTuple):
    """A stack of blocks of ``R``, in units of the prior's standard deviation."""

    #: (blocks, width), with the members last. Padding repeats a column, and has no weight.
    columns: np.ndarray
    #: (blocks, members, width).
    entries: np.ndarray


class PieceRoot(NamedTuple):
    """A piece's rows of ``R``, with the columns counted among only those that it reads."""

    stacks: list[RootBlocks]
    #: Those columns, ascending.
    read: np.ndarray
    #: For each of its observations: the level, and the stack with the block in that.
    levels: np.ndarray
    places: np.ndarray
    #: The least variance of an observation given its predecessors.
    floor: float


class Ranked(NamedTuple):
    """Observations with their rows among all, and levels that rise from fine to coarse."""

    rows: np.ndarray
    points: np.ndarray
    noise: np.ndarray
    levels: np.ndarray

    def take(self, which: np.ndarray) -> "Ranked":
        """Some of them."""
        return Ranked(*(array[which] for array in self))


def coarse_first(levels: np.ndarray) -> np.ndarray:
    """The rows from the coarsest level to the finest, shuffled within each."""
    shuffled = np.random.default_rng(0).permutation(len(levels)).astype(np.int32)
    return shuffled[np.argsort(-levels[shuffled], kind="stable")]


def block_size(points: np.ndarray) -> tuple[int, int]:
    """The members of a full block, and their predecessors."""
    return _SIZES[min(points.shape[1], 3) - 1]


def _groups(
    places: np.ndarray, inside: np.ndarray, levels: Sequence[np.ndarray], size: tuple[int, int]
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Cut the rows ``inside`` a piece into blocks, each with its candidates, nearest first.

    Those come from each of ``levels``, as the finer might crowd out all that are sure to precede.
    Where the density is uneven, a wide block would share predecessors that suit few of its members.
    """
    counts = int(_CANDIDATES * sum(size)), size[1]
    searches = [
        (rows, build_tree(places[rows]), min(count, len(rows)))
        for rows, count in zip(levels, counts)
        if len(rows)
    ]
    pending = [
        inside[rows] for rows in compact_groups(places[inside], math.ceil(len(inside) / size[0]))
    ]
    columns, share, done = places.T.copy(), _RADIUS[min(places.shape[1], 3) - 1], []
    while pending:
        groups, pending = pending[-256:], pending[:-256]
        members, starts = places[np.concatenate(groups)], np.cumsum([0, *map(len, groups[:-1])])
        low, high = np.minimum.reduceat(members, starts), np.maximum.reduceat(members, starts)
        centres, half = (low + high) / 2, (high - low) / 2
        reach, found = np.full(len(groups), np.inf), []
        for rows, tree, count in searches:
            apart, near = (a.reshape(len(groups), count) for a in tree.query(centres, count))
            reach = np.minimum(reach, apart[:, -1]) if count < len(rows) else reach
            found.append((apart, rows[near]))
        apart, near = map(np.hstack, zip(*found))
        gaps = 1e-6 * apart**2
        for along, centre, side in zip(columns, centres.T, half.T):
            gaps += np.maximum(abs(along[near] - centre[:, None]) - side[:, None], 0) ** 2
        near = np.take_along_axis(near, gaps.argsort(axis=1), axis=1).astype(np.int32)
        wide = np.linalg.norm(half, axis=1) > share * reach
        # A block in two parts of a piece has a box full of others, which crowd out its neighbours.
        sizes = np.diff(starts, append=len(members))
        wide |= (sizes > _PADDING) & ((gaps <= 1e-6 * apart**2).sum(axis=1) - sizes > size[1] / 2)
        for group, candidates, halved in zip(groups, near, wide):
            if halved:
                pending += halves(group, places[group])
            else:
                done.append((group, candidates))
    return done


def _blocks(places: np.ndarray, near: Ranked, part: slice) -> Iterator[Block]:
    """Cut a piece into blocks, and find their predecessors.

    Coarse levels come first. Within a level the pieces follow each other, and the blocks of a piece
    are shuffled.
    """
    (full, fewest), random = block_size(near.points), np.random.default_rng(0)
    inside = (near.rows >= part.start) & (near.rows < part.stop)
    for level in np.unique(near.levels[inside]):
        size = full, int(fewest * min(_COARSER ** int(level), 2))
        same = (near.levels == level) & (near.rows < part.stop)
        earlier = (near.levels > level) | (same & ~inside)
        levels = [np.flatnonzero(rows) for rows in (same, near.levels > level)]
        groups = _groups(places, np.flatnonzero(inside & same), levels, size)
        for at in random.permutation(len(groups)):
            members, candidates = groups[at]
            count = int(size[1] * (0.4 + 0.6 * _padded(len(members)) / size[0]))
            yield np.concatenate([candidates[earlier[candidates]][:count], members]), len(members)
            earlier[members] = True


def _padded(members: int) -> int:
    return -(-members // _PADDING) * _PADDING


def _shape(blocks: Sequence[Block]) -> tuple[int, int, int]:
    return len(blocks), _padded(blocks[0][1]), max(len(rows) for rows, _ in blocks)


def _stacks_on_device(
    covariance: Covariance, near: Ranked, runs: Sequence[Sequence[Block]], sill: float
) -> list[tuple[np.ndarray, float] | None]:
    """`_stack` for all ``runs`` at once. None for each that is left to the host."""
    backend, points = covariance.backend, covariance.on_host().embed(near.points)
    if not (kernels := backend.kernels(WindowKernels)) or not (
        program := covariance.program(points.shape[1])
    ):
        return [None] * len(runs)
    points, noise = backend.asarrays([points, near.noise])
    data, shapes = KrigingData(program, points, noise, 0.0, None, 0), [*map(_shape, runs)]
    sizes = [(count, *shape[1:]) for run, shape in zip(runs, shapes) for _, count in run]
    windows, batches = [rows for run in runs for rows, _ in run], []
    for entries, pivots in kernels.inverse_rows(data, windows, np.array(sizes), math.sqrt(sill)):
        small = float(abs(entries).max()) < _LARGEST
        batches.append((backend.to_host(entries.astype(np.float32) if small else entries), pivots))
    entries, pivots = map(np.concatenate, zip(*batches))
    stacks = np.split(entries, np.cumsum([*map(math.prod, shapes)]))
    least = np.minimum.reduceat(pivots, np.cumsum([0, *map(len, runs[:-1])]))
    return [
        (stack.reshape(shape), float(last)) if every > 0 else None
        for stack, shape, (every, last) in zip(stacks, shapes, least)
    ]


def _stack(
    covariance: Covariance, near: Ranked, blocks: Sequence[Block], sill: float
) -> tuple[np.ndarray, float] | None:
    """Each block's last rows of its inverse Cholesky factor, and the least squared pivot of those.

    In float32 it gives None for a matrix that needs more digits.
    """
    backend, least = CpuBackend(), math.inf
    entries = np.zeros(_shape(blocks), covariance.dtype)

    def attempt(rows: np.ndarray, share: float) -> np.ndarray | None:
        points, noise = near.points.take(rows, axis=0), near.noise.take(rows) + share * sill
        return backend.cholesky_small(covariance.lower_matrix(points, noise))

    for out, (rows, count) in zip(entries, blocks):
        lower = attempt(rows, 0.0) if covariance.single else least_jitter(partial(attempt, rows))[0]
        if lower is None or (covariance.single and lower.diagonal().min() ** 2 < SINGLE * sill):
            return None
        backend.last_inverse_rows(lower, out[-count:])
        least = min(least, float(lower.diagonal()[-count:].min()) ** 2)
    entries *= math.sqrt(sill)
    if not covariance.single and abs(entries).max() < _LARGEST:
        return entries.astype(np.float32), least
    return entries, least


def make_root(
    covariance: Covariance, space: SearchSpace, jitter: float, near: Ranked, part: slice
) -> PieceRoot:
    """Compute the rows of ``R`` in ``part``, from those observations and others ``near`` them.

    The host works in float32 where that is quicker, until a block needs more.
    """
    points, near = near.points, near._replace(noise=near.noise + jitter)
    sill, first = covariance.sill(points), int(np.searchsorted(near.rows, part.start))
    by_size: dict[tuple[int, int], list[Block]] = {}
    used = np.zeros(len(points), dtype=bool)
    for block in _blocks(space(points), near, part):
        by_size.setdefault((_padded(block[1]), len(block[0]) // 32), []).append(block)
        used[block[0]] = True
    numbers, places = np.cumsum(used, dtype=np.int32) - 1, np.empty((part.stop - part.start, 2))
    stacks: list[RootBlocks] = []
    runs, floor = [], math.inf
    for (size, _), blocks in by_size.items():
        width = max(len(rows) for rows, _ in blocks)
        runs += [blocks[run] for run in split(len(blocks), max(_STACKED // (size * width), 1))]
    host = covariance.on_host().in_single(points)
    for blocks, made in zip(runs, _stacks_on_device(covariance, near, runs, sill)):
        while made is None and (made := _stack(host, near, blocks, sill)) is None:
            host = host.in_double()
        entries, floor = made[0], min(floor, made[1])
        columns = np.empty(entries.shape[::2], dtype=np.int32)
        for at, (rows, count) in enumerate(blocks):
            columns[at], places[rows[-count:] - first] = numbers[rows[0]], (len(stacks), at)
            columns[at, -len(rows) :] = numbers[rows]
        stacks.append(RootBlocks(columns, entries))
    levels = near.levels[first : first + len(places)].copy()
    return PieceRoot(stacks, near.rows[used], levels, places.astype(np.int32), floor)


def squared_times(root: PieceRoot, x: np.ndarray, device: str = "cpu") -> Sequence[np.ndarray]:
    """A piece's share of ``RᵀR x``, and each column's largest entry of ``R x``."""
    if kernels := get_backend(device).kernels(RootKernels):
        return kernels.squared_times(root.stacks, x)
    scale = np.maximum(abs(x.T.copy()).max(axis=1), 1e-300)  # into the range of float32
    x, shares, largest = x / scale, np.zeros(x.shape), np.zeros(x.shape[1])
    for stack in root.stacks:
        CpuBackend().add_squared(*stack, x, shares, largest)
    return shares * scale, largest * scale


def colored(root: PieceRoot, random: np.random.Generator, count: int) -> np.ndarray:
    """A piece's share of ``Rᵀ ξ``, for ``count`` columns of white noise."""
    shares = np.zeros((len(root.read), count))
    for columns, entries in root.stacks:
        white = random.standard_normal((*entries.shape[:2], count), entries.dtype)
        spread = (entries.swapaxes(1, 2) @ white).astype(float, copy=False)
        CpuBackend().add_rows(shares, columns.ravel(), spread)
    return shares


def blocks_of(parts: Sequence[PieceRoot], rows: np.ndarray) -> list[RootBlocks]:
    """Copies of the blocks that hold the ascending ``rows``, with the whole matrix's columns."""
    starts, chosen = np.cumsum([0, *(len(part.places) for part in parts)]), []
    for part, start, inside in zip(
        parts, starts, np.split(rows, np.searchsorted(rows, starts[1:-1]))
    ):
        stacks, blocks = part.places[inside - start].T
        for number in np.unique(stacks):
            (columns, entries), at = part.stacks[number], np.unique(blocks[stacks == number])
            chosen.append(RootBlocks(part.read[columns[at]], entries[at]))
    return chosen
