"""Vecchia's sparse root of the precision matrix, ``K⁻¹ ≈ RᵀR``, in blocks.

Row ``i`` of ``R`` takes from observation ``i`` what its nearest predecessors, in an order from
coarse to fine, predict of it, and scales the rest to a variance of 1. Close observations of one
level form a *block*, or supernode. They share their predecessors, and so one search and one
Cholesky factor, which makes a few hundred predecessors cheaper than a few dozen for each row.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gpdask.kernels.covariance import Covariance, SearchSpace
from gpdask.linalg.jitter import least_jitter
from gpdask.runtime.resources import split
from gpdask.solvers.iterative.nearby import halves
from gpdask.spatial.ordering import build_tree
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
#: The entries in a stack, which stays in the cache while it is multiplied.
_STACKED = 1 << 17
#: Larger entries cancel in more digits than float32 has to spare.
_SINGLE = 300.0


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
        for group, candidates, halved in zip(groups, near, wide):
            if halved:
                pending += halves(group, places[group])
            else:
                done.append((group, candidates))
    return done


def _blocks(places: np.ndarray, near: Ranked, part: slice) -> Iterator[tuple[np.ndarray, int]]:
    """The predecessors and then the members of each block, and the number of those members.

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


def _last_rows(
    covariance: Covariance, points: np.ndarray, noise: np.ndarray, sill: float, count: int
) -> np.ndarray:
    """The last ``count`` rows of the inverse of the Cholesky factor."""
    backend = covariance.backend

    def attempt(share: float) -> np.ndarray | None:
        return backend.cholesky_small(covariance.lower_matrix(points, noise + share * sill))

    # With both orders reversed the transpose is a lower triangle, whose solve is far quicker.
    flipped = least_jitter(attempt)[0][::-1, ::-1].T.copy()
    return np.asarray(backend.solve_lower_small(flipped, np.eye(len(points), count))[::-1, ::-1].T)


def make_root(
    covariance: Covariance, space: SearchSpace, jitter: float, near: Ranked, part: slice
) -> PieceRoot:
    """Compute the rows of ``R`` in ``part``, from those observations and others ``near`` them."""
    covariance, points, noise = covariance.on_host(), near.points, near.noise + jitter
    sill, first = covariance.sill(points), int(np.searchsorted(near.rows, part.start))
    by_size: dict[tuple[int, int], list[tuple[np.ndarray, int]]] = {}
    used = np.zeros(len(points), dtype=bool)
    for block in _blocks(space(points), near, part):
        by_size.setdefault((_padded(block[1]), len(block[0]) // 32), []).append(block)
        used[block[0]] = True
    numbers, places = np.cumsum(used, dtype=np.int32) - 1, np.empty((part.stop - part.start, 2))
    stacks: list[RootBlocks] = []
    pivot = 0.0
    for (size, _), blocks in by_size.items():
        width = max(len(rows) for rows, _ in blocks)
        for run in split(len(blocks), max(_STACKED // (size * width), 1)):
            columns = np.empty((run.stop - run.start, width), dtype=np.int32)
            entries = np.zeros((len(columns), size, width))
            for at, (rows, count) in enumerate(blocks[run]):
                root = _last_rows(covariance, points[rows], noise[rows], sill, count)
                columns[at], places[rows[-count:] - first] = numbers[rows[0]], (len(stacks), at)
                columns[at, -len(rows) :], entries[at, -count:, -len(rows) :] = numbers[rows], root
                pivot = max(pivot, root[:, -count:].diagonal().max())
            entries *= math.sqrt(sill)
            single = abs(entries).max() < _SINGLE
            stacks.append(RootBlocks(columns, entries.astype(np.float32) if single else entries))
    levels = near.levels[first : first + len(places)].copy()
    return PieceRoot(stacks, near.rows[used], levels, places.astype(np.int32), pivot**-2)


def _scattered(stacks: Sequence[RootBlocks], shares: list[np.ndarray], size: int) -> np.ndarray:
    """Add up the (columns, blocks, width) shares of a product with ``Rᵀ``."""
    rows = np.concatenate([stack.columns.ravel() for stack in stacks]).astype(np.intp)
    columns = np.hstack([share.reshape(len(share), -1) for share in shares])
    return np.column_stack([np.bincount(rows, column, size) for column in columns])


def squared_times(root: PieceRoot, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A piece's share of ``RᵀR x``, and each column's largest entry of ``R x``."""
    x, shares, whitened = x.T.copy(), [], []
    x /= (scale := np.maximum(abs(x).max(axis=1), 1e-300))[:, None]  # into the range of float32
    for columns, entries in root.stacks:
        # A column at a time: a matrix product would first repack the entries.
        white = entries @ x.take(columns, axis=1).astype(entries.dtype)[..., None]
        shares.append(white.swapaxes(2, 3) @ entries)
        whitened.append(white.reshape(len(x), -1))
    largest = abs(np.hstack(whitened)).max(axis=1)
    return _scattered(root.stacks, shares, x.shape[1]) * scale, largest * scale


def colored(root: PieceRoot, random: np.random.Generator, count: int) -> np.ndarray:
    """A piece's share of ``Rᵀ ξ``, for ``count`` columns of white noise."""
    shares = []
    for _, entries in root.stacks:
        white = random.standard_normal((len(entries), count, entries.shape[1]), entries.dtype)
        shares.append((white @ entries).swapaxes(0, 1))
    return _scattered(root.stacks, shares, len(root.read))


def blocks_of(parts: Sequence[PieceRoot], rows: np.ndarray) -> list[RootBlocks]:
    """The blocks that hold the ascending ``rows``, with the columns of the whole matrix."""
    starts, chosen = np.cumsum([0, *(len(part.places) for part in parts)]), []
    for part, start, inside in zip(
        parts, starts, np.split(rows, np.searchsorted(rows, starts[1:-1]))
    ):
        stacks, blocks = part.places[inside - start].T
        for number in np.unique(stacks):
            (columns, entries), at = part.stacks[number], np.unique(blocks[stacks == number])
            chosen.append(RootBlocks(part.read[columns[at]], entries[at]))
    return chosen
