"""Match the columns of targets or rasters to the axes of a model's frame."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpdask.frame.axes import Axis, horizontal_pair
from gpdask.frame.conversion import Conversion, extents_agree, find_conversion
from gpdask.frame.coordinates import with_declared_system
from gpdask.frame.frame import Frame
from gpdask.frame.labelled import Labelled
from gpdask.frame.names import stem
from gpdask.notices import logger, warn

_CLOCKS = ("t", "time", "date", "datetime", "timestamp")
_GRID_ADVICE = (
    "a given grid stays in its own system: leave out --to-crs (crs=), or give a spacing instead"
)


def _same_role(axis: Axis, candidate: Axis) -> bool:
    if axis.role is None or axis.role != candidate.role:
        return False
    # A column called month or hour may count within a year or a day.
    return axis.role != "time" or all(o.unit or stem(o.name) in _CLOCKS for o in (axis, candidate))


_RULES: tuple[Callable[[Axis, Axis], bool], ...] = (
    lambda axis, candidate: candidate.name == axis.alias,
    lambda axis, candidate: candidate.name == axis.name,
    lambda axis, candidate: candidate.name.strip().lower() == axis.name.strip().lower(),
    lambda axis, candidate: stem(candidate.name) == stem(axis.name),
    lambda axis, candidate: _same_role(axis, candidate) and axis.dated and candidate.dated,
    _same_role,
)


def _matching_axis(axis: Axis, offered: Sequence[Axis]) -> Axis | None:
    """The one ``offered`` axis that matches ``axis`` under the first rule that matches any."""
    for rule in _RULES:
        if matches := [candidate for candidate in offered if rule(axis, candidate)]:
            return matches[0] if len(matches) == 1 else None
    return None


def _one_plane(frame: Frame, source: Labelled, what: str) -> list[Axis]:
    """The axes of ``source``. If it has both x, y and longitude, latitude, one pair is dropped."""
    offered = source.axes()
    planar, angular = horizontal_pair(offered, False), horizontal_pair(offered, True)
    if planar is None or angular is None or frame.plane is None:
        return offered
    model_plane = frame.take(frame.plane)
    offered_plane = source.read([offered[at] for at in planar], what)[0]
    if frame.angular:
        keep = (
            frame.named
            and model_plane.names == offered_plane.names
            and extents_agree(offered_plane, model_plane)
        )
    else:
        georeferenced = model_plane.system is not None and offered_plane.system is not None
        keep = georeferenced or extents_agree(offered_plane, model_plane)
    return [axis for at, axis in enumerate(offered) if at not in (angular if keep else planar)]


def _by_extent(frame: Frame, source: Labelled, offered: list[Axis], what: str) -> dict[int, Axis]:
    """Match a georeferenced x and y to two axes with no role, in the order whose extent agrees."""
    free = [at for at, axis in enumerate(frame.axes) if axis.role is None][:2]
    pair = horizontal_pair(offered)
    if source.system is None or frame.plane is not None or pair is None or len(free) < 2:
        return {}
    offered_plane = source.read([offered[at] for at in pair], what)[0]
    orders = [
        order for order in (free, free[::-1]) if extents_agree(offered_plane, frame.take(order))
    ] or [free]
    logger.info("taking %s for x and y", " and ".join(frame.names[at] for at in orders[0]))
    return {at: offered[column] for at, column in zip(orders[0], pair)}


def match_axes(frame: Frame, source: Labelled, what: str) -> dict[int, Axis]:
    """The matching axis of ``source`` for each axis of ``frame`` that has one, by position."""
    offered = _one_plane(frame, source, what)
    matches = {
        at: column
        for at, axis in enumerate(frame.axes)
        if (column := _matching_axis(axis, offered))
    }
    if len({column.name for column in matches.values()}) < len(matches):
        return {}
    if len(matches) <= len(frame.axes) - 2:
        matches = _by_extent(frame, source, offered, what) | matches
    return dict(sorted(matches.items()))


def with_common_plane(one: Frame, other: Frame) -> tuple[Frame, Frame]:
    """Two frames whose axes correspond, both with the x and y that either of them identifies."""
    plane = one.plane or other.plane
    return (one, other) if plane is None else (one.with_plane(plane), other.with_plane(plane))


class Match(NamedTuple):
    """Targets in their own frame, with their axes in the order of the model's."""

    frame: Frame
    places: list[np.ndarray]
    conversion: Conversion


def match_frames(
    frame: Frame, targets: Frame, places: list[np.ndarray], what: str, crs: Any
) -> Match:
    """The `Match` of targets whose axes are already paired with those of the model's ``frame``.

    ``crs`` is the reference system that the user gives for the targets.
    """
    frame, targets = with_common_plane(frame, targets)
    targets = with_declared_system(targets, crs, what, _GRID_ADVICE).around(places)
    conversion = find_conversion(targets, frame, (what, "the observations"), modelled=True)
    if frame.system is None and targets.stated is not None and targets.angular:
        warn(
            f"the observations are taken to be in {targets.system}, as {what} are, but they were "
            "kriged as if flat; pass crs= to the model, to krige on the sphere"
        )
    if targets.system is None:  # what the targets leave open is as in the model
        axes = [
            axis if axis.unit else dataclasses.replace(axis, unit=model_axis.unit)
            for axis, model_axis in zip(targets.axes, frame.axes)
        ]
        targets = targets.replace(axes=tuple(axes), system=frame.system)
    elif frame.system is not None and targets.system.assumed and conversion.projection is None:
        targets = targets.replace(system=frame.system)
    return Match(targets.around(places), places, conversion)


def match_targets(frame: Frame, source: Labelled, what: str, crs: Any = None) -> Match | None:
    """Read the targets in ``source`` against the model's ``frame``, or None if it lacks an axis."""
    matches = match_axes(frame, source, what)
    if len(matches) < len(frame.axes):
        return None
    targets, places = source.read(list(matches.values()), what)
    if targets.plane is None and frame.plane is not None:
        targets = targets.with_plane(frame.plane).in_system(source.system)
    return match_frames(frame, targets, places, what, crs)


def infer_geographic_system(frame: Frame, sources: Sequence[Labelled]) -> Any:
    """A geographic system for observations that state none, or None.

    It is the first that one of ``sources`` states, and whose extent agrees with that of ``frame``.
    """
    for source in sources if frame.system is None else ():
        matches = match_axes(frame, source, "the targets")
        targets = source.read(list(matches.values()), "the targets")[0] if matches else None
        if targets is not None and targets.angular and targets.plane is not None:
            observed = frame.take(list(matches)).with_plane(targets.plane)
            if observed.could_be_degrees() and extents_agree(observed, targets) and targets.stated:
                return targets.system
    return None
