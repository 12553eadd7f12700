"""Blocks of a grid's cells, and the box around each without a look at all its cells."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpdask.frame.conversion import Conversion

#: Projecting up to so many cells is as quick as finding those on the edge.
_FEW_CELLS = 1 << 13


def take_cells(array: np.ndarray, slices: Sequence[slice]) -> np.ndarray:
    """``array[slices]``, where axes of size 1 broadcast."""
    return array[tuple(part if n > 1 else slice(None) for part, n in zip(slices, array.shape))]


def _exact_box(places: Sequence[np.ndarray]) -> np.ndarray:
    ends = [[np.fmin.reduce(values, None), np.fmax.reduce(values, None)] for values in places]
    return np.array(ends).T


def _box_of_edge(
    conversion: Conversion, places: Sequence[np.ndarray], plane: tuple[int, int]
) -> np.ndarray | None:
    """The box of a projected rectangle of cells, if its edge is sure to give it.

    A projection that is nearly linear there has its extremes on the edge. Around a seam, a pole or
    an antipode it is far from linear.
    """
    xs, ys = (np.sort(places[at], None) for at in plane)
    inner = [axis[:: -(-len(axis) // 8)] for axis in (xs, ys)]
    sides = [(xs, ys[0]), (xs, ys[-1]), (xs[0], ys), (xs[-1], ys), (inner[0][:, None], inner[1])]
    few = list(places)
    for at, parts in zip(plane, zip(*(np.broadcast_arrays(*side) for side in sides))):
        few[at] = np.concatenate(parts, None)
    moved = conversion(few)
    before, after = (np.array([both[at] for at in plane], float) for both in (few, moved))
    if not np.isfinite(after).all():
        return None
    before, after = (rows - rows.mean(axis=1, keepdims=True) for rows in (before, after))
    slopes = np.linalg.lstsq(before.T, after.T, rcond=None)[0]
    bent = abs(after - slopes.T @ before).max(axis=1) > 0.05 * np.ptp(after, axis=1)
    return None if bent.any() else _exact_box(moved)


def converted_box(conversion: Conversion, places: Sequence[np.ndarray]) -> np.ndarray:
    """The (2, d) low and high corner of the converted places. It is NaN where they all are."""
    if conversion.projection is None:
        return _exact_box(conversion(places))
    plane = conversion.projection.plane
    shape = np.broadcast_shapes(*(places[at].shape for at in plane))
    if math.prod(shape) <= _FEW_CELLS:
        return _exact_box(conversion(places))
    rectangle = all(places[at].size == max(places[at].shape) < math.prod(shape) for at in plane)
    if rectangle and (box := _box_of_edge(conversion, places, plane)) is not None:
        return box
    longest, boxes = int(np.argmax(shape)), []
    for half in (slice(shape[longest] // 2), slice(shape[longest] // 2, None)):
        index = [half if axis == longest else slice(None) for axis in range(len(shape))]
        boxes.append(converted_box(conversion, [take_cells(axis, index) for axis in places]))
    return _exact_box(list(np.vstack(boxes).T))


class GridWindow(NamedTuple):
    """A block or a lattice of cells, small enough to send with a task."""

    #: For each axis, an array that broadcasts to ``shape``.
    places: tuple[np.ndarray, ...]
    shape: tuple[int, ...]
    conversion: Conversion
    #: The positions of the cells along each dimension of the grid.
    ranges: tuple[range, ...]

    @property
    def slices(self) -> tuple[slice, ...]:
        """The cells, as an index into an array of the grid's shape."""
        return tuple(slice(part.start, part.stop, part.step) for part in self.ranges)

    def points(self) -> np.ndarray:
        """The (cells, d) points in the model's coordinates, in C order."""
        points = np.empty((*self.shape, len(self.places)))
        for column, values in enumerate(self.conversion(self.places)):
            points[..., column] = values
        return points.reshape(-1, len(self.places))

    def box(self) -> np.ndarray | None:
        """The low and the high corner of those points, if they have any."""
        box = converted_box(self.conversion, self.places)
        return None if np.isnan(box).any() else box
