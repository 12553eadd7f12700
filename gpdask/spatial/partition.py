"""Cut points and grids into compact pieces."""

import math
from collections.abc import Sequence

import numpy as np

from gpdask.runtime.resources import split


def compact_groups(
    points: np.ndarray, count: int, scale: np.ndarray | None = None
) -> list[np.ndarray]:
    """The rows of ``count`` groups of nearly equal size, by cutting the longest side in turn.

    ``scale`` weighs the axes. Groups that follow each other in the list lie close together.
    """
    columns = np.ascontiguousarray((points if scale is None else points * scale).T)

    def cut(rows: np.ndarray, parts: int) -> list[np.ndarray]:
        if parts == 1 or not len(rows):
            return [rows] * parts
        sample = columns[:, rows[:: max(1, len(rows) // 251) | 1]]
        along = columns[np.ptp(sample, axis=1).argmax()][rows]
        # Thirds first, so that nine groups come out as a square of squares.
        ways = 3 if parts % 2 and parts % 3 == 0 else 2
        shares = [parts * (i + 1) // ways - parts * i // ways for i in range(ways)]
        ends = len(rows) * np.cumsum(shares[:-1]) // parts
        pieces = np.split(rows[np.argpartition(along, ends)], ends)
        return [group for piece, share in zip(pieces, shares) for group in cut(piece, share)]

    return cut(np.arange(len(points)), max(count, 1))


def compact_chunks(shape: Sequence[int], extent: Sequence[float], most: int) -> list[list[slice]]:
    """Slices for each axis of a grid, so that chunks are near cubes of at most ``most`` cells."""
    cuts = [1] * len(shape)
    while math.prod(sides := [math.ceil(n / c) for n, c in zip(shape, cuts)]) > most:
        axis = max(
            (a for a, side in enumerate(sides) if side > 1), key=lambda a: extent[a] / cuts[a]
        )
        cuts[axis] += max(1, cuts[axis] // 16)
    return [split(n, side) for n, side in zip(shape, sides)]


def spread_rows(total: int, count: int = 256) -> np.ndarray:
    """Up to ``count`` of ``total`` rows, at steps of the golden ratio, which no grid repeats."""
    if total <= count:
        return np.arange(total)
    return np.unique((np.arange(1, count + 1) * 0.6180339887 % 1 * total).astype(int))


def ranges(starts: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The members of consecutive ranges: which range each is in, and its number."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) + np.repeat(starts - np.cumsum(counts) + counts, counts)


def square_blocks(blocks: np.ndarray, side: int) -> np.ndarray:
    """Blocks of rows ``a:b`` and columns ``c:d``, cut down to at most ``side`` of each."""
    for axis in (0, 2):
        counts = -((blocks[:, axis] - blocks[:, axis + 1]) // side)
        owner, piece = ranges(np.zeros(len(blocks), dtype=int), counts)
        blocks = blocks[owner]
        blocks[:, axis] += side * piece
        blocks[:, axis + 1] = np.minimum(blocks[:, axis + 1], blocks[:, axis] + side)
    return blocks


def bounding_box(points: np.ndarray) -> np.ndarray:
    """The lowest and the highest corner, as a (2, d) array."""
    return np.array([[column.min(), column.max()] for column in points.T]).T


def box_gaps(boxes: np.ndarray, box: np.ndarray) -> np.ndarray:
    """The distance from ``box`` to each of the (k, 2, d) ``boxes``."""
    apart = np.maximum(np.maximum(boxes[:, 0] - box[1], box[0] - boxes[:, 1]), 0)
    return np.asarray(np.linalg.norm(apart, axis=1))
