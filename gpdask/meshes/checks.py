"""What is checked once, when barriers first meet the observations."""

import dataclasses
from functools import partial
from typing import Any

import numpy as np

from gpdask.inputs.observations import Observations
from gpdask.inputs.rasters import within
from gpdask.meshes.barriers import Barrier, RasterBarrier, ShapeBarrier, read_barrier
from gpdask.notices import Notes


def _has_long_edge(shape: Any) -> bool:
    """Whether an edge spans more than half the globe, and less than all of it."""
    import shapely

    parts = shapely.get_parts(shapely.get_parts(shape))
    paths = [*shapely.get_rings(parts), *parts[shapely.get_dimensions(parts) == 1]]
    vertices, owners = shapely.get_coordinates(paths, return_index=True)
    jumps = abs(np.diff(vertices[:, 0]))[np.diff(owners) == 0]
    return bool(((jumps > 180) & (jumps < 359)).any())


def checked_barrier(given: Any, data: Observations, notes: Notes) -> Barrier:
    """`read_barrier`, with a warning if it may not lie where it was meant to."""
    barrier = read_barrier(given, data.labels.frame, data.points)
    if isinstance(barrier, ShapeBarrier) and barrier.angular and _has_long_edge(barrier.shape):
        notes.warn(
            "an edge of the barriers spans over 180° of longitude, and is taken the long way "
            "round; to cross the date line, go on beyond 180, as from 179 to 181"
        )
    if isinstance(barrier, RasterBarrier):
        lookup, points = barrier.raster.lookup, data.points[:: len(data) // 10_000 + 1]
        if (share := 1 - within(lookup(list(points.T))).mean()) > 0.5:
            notes.warn(
                f"{share:.0%} of the readings lie beyond the barriers' raster, which goes on there "
                "as it is at its edge; check its extent, and the sign and unit of any depth"
            )
    return barrier


def _outside(barrier: Barrier, data: Observations) -> Observations:
    return data.take(np.flatnonzero(~barrier.settled(data.points)[1])) if len(data) else data


def without_inside(given: Any, data: Observations, notes: Notes) -> Observations:
    """Drop the readings that lie inside the barriers, as those with missing values are."""
    barrier = checked_barrier(given, data, notes)
    kept = data.then(partial(_outside, barrier))
    if not len(kept):
        raise ValueError(
            "no readings lie outside the barriers; they must be True, or filled, only where the "
            "way is blocked, and in the readings' reference system"
        )
    if not (count := data.count - kept.count):
        return data
    notes.warn(
        f"{count:,} reading(s) lie inside a barrier, and are not used; check the barriers' "
        "outline and reference system"
    )
    if data.whole is not None:
        return dataclasses.replace(kept, dropped=data.dropped + count)
    positions = np.delete(np.arange(len(data) + len(data.skipped)), data.skipped)
    skipped = np.union1d(data.skipped, positions[barrier.settled(data.points)[1]])
    labels = dataclasses.replace(data.labels, frame=data.labels.frame.around(kept.points.T))
    return dataclasses.replace(kept, labels=labels, dropped=data.dropped + count, skipped=skipped)
