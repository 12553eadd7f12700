"""Which of the columns on offer are the axes of a frame."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpdask.frame.axes import Axis, horizontal
from gpdask.frame.conversion import Conversion, convert, fits
from gpdask.frame.frame import Frame
from gpdask.frame.labelled import Labelled
from gpdask.frame.names import stem
from gpdask.frame.settling import declared
from gpdask.notices import logger, warn

_CLOCKS = ("t", "time", "date", "datetime", "timestamp")
_OWN = "a given grid stays in its own system: leave out --to-crs (crs=), or give a spacing instead"


def _same_role(ours: Axis, theirs: Axis) -> bool:
    if ours.role is None or ours.role != theirs.role:
        return False
    # A column called month or hour may count within a year or a day.
    return ours.role != "time" or all(o.unit or stem(o.name) in _CLOCKS for o in (ours, theirs))


_TESTS: tuple[Callable[[Axis, Axis], bool], ...] = (
    lambda ours, theirs: theirs.name == ours.alias,
    lambda ours, theirs: theirs.name == ours.name,
    lambda ours, theirs: theirs.name.strip().lower() == ours.name.strip().lower(),
    lambda ours, theirs: stem(theirs.name) == stem(ours.name),
    lambda ours, theirs: _same_role(ours, theirs) and ours.dated and theirs.dated,
    _same_role,
)


def _pair(ours: Axis, offered: Sequence[Axis]) -> Axis | None:
    for test in _TESTS:
        if found := [theirs for theirs in offered if test(ours, theirs)]:
            return found[0] if len(found) == 1 else None
    return None


def _one_plane(frame: Frame, source: Labelled, what: str) -> list[Axis]:
    """The axes on offer, less one pair if they hold both x and y and longitude and latitude."""
    offered = source.axes()
    planar, angular = horizontal(offered, False), horizontal(offered, True)
    if planar is None or angular is None or frame.plane is None:
        return offered
    ours = frame.take(frame.plane)
    theirs = source.read([offered[at] for at in planar], what)[0]
    if frame.angular:
        keep = frame.named and ours.names == theirs.names and fits(theirs, ours)
    else:
        keep = (ours.system is not None and theirs.system is not None) or fits(theirs, ours)
    return [own for at, own in enumerate(offered) if at not in (angular if keep else planar)]


def _by_extent(frame: Frame, source: Labelled, offered: list[Axis], what: str) -> dict[int, Axis]:
    """A georeferenced x and y for two axes whose names say nothing, in the order that fits."""
    free = [at for at, own in enumerate(frame.axes) if own.role is None][:2]
    pair = horizontal(offered)
    if source.system is None or frame.plane is not None or pair is None or len(free) < 2:
        return {}
    theirs = source.read([offered[at] for at in pair], what)[0]
    orders = [own for own in (free, free[::-1]) if fits(theirs, frame.take(own))] or [free]
    logger.info("taking %s for x and y", " and ".join(frame.names[at] for at in orders[0]))
    return {at: offered[own] for at, own in zip(orders[0], pair)}


def pick(frame: Frame, source: Labelled, what: str) -> dict[int, Axis]:
    """For each axis of ``frame`` that has one, its match among the columns."""
    offered = _one_plane(frame, source, what)
    found = {at: own for at, axis in enumerate(frame.axes) if (own := _pair(axis, offered))}
    if len({own.name for own in found.values()}) < len(found):
        return {}
    if len(found) <= len(frame.axes) - 2:
        found = _by_extent(frame, source, offered, what) | found
    return dict(sorted(found.items()))


def alike(ours: Frame, theirs: Frame) -> tuple[Frame, Frame]:
    """Two frames whose axes correspond, each with the plane that either knows."""
    plane = ours.plane or theirs.plane
    return (ours, theirs) if plane is None else (ours.with_plane(plane), theirs.with_plane(plane))


class Match(NamedTuple):
    """Targets in their own frame, with their axes in the order of the model's."""

    frame: Frame
    places: list[np.ndarray]
    conversion: Conversion


def meet(frame: Frame, theirs: Frame, places: list[np.ndarray], what: str, crs: Any) -> Match:
    """Targets whose axes are paired with the model's. ``crs`` is the system asked for them."""
    frame, theirs = alike(frame, theirs)
    theirs = declared(theirs, crs, what, _OWN).around(places)
    conversion = convert(theirs, frame, (what, "the observations"), modelled=True)
    if frame.system is None and theirs.stated is not None and theirs.angular:
        warn(
            f"the observations are taken to be in {theirs.system}, as {what} are, but they were "
            "kriged as if flat; pass crs= to the model, to krige on the sphere"
        )
    if theirs.system is None:  # what the targets leave open is as in the model
        axes = [
            own if own.unit else dataclasses.replace(own, unit=ours.unit)
            for own, ours in zip(theirs.axes, frame.axes)
        ]
        theirs = theirs.replace(axes=tuple(axes), system=frame.system)
    elif frame.system is not None and theirs.system.assumed and conversion.projection is None:
        theirs = theirs.replace(system=frame.system)
    return Match(theirs.around(places), places, conversion)


def match(frame: Frame, source: Labelled, what: str, crs: Any = None) -> Match | None:
    """The targets in ``source``, or None if it lacks an axis."""
    found = pick(frame, source, what)
    if len(found) < len(frame.axes):
        return None
    theirs, places = source.read(list(found.values()), what)
    if theirs.plane is None and frame.plane is not None:
        theirs = theirs.with_plane(frame.plane).in_system(source.system)
    return meet(frame, theirs, places, what, crs)


def lent_degrees(frame: Frame, sources: Sequence[Labelled]) -> Any:
    """The system in degrees that a target states, if observations of no system lie in it."""
    for source in sources if frame.system is None else ():
        found = pick(frame, source, "the targets")
        theirs = source.read(list(found.values()), "the targets")[0] if found else None
        if theirs is not None and theirs.angular and theirs.plane is not None:
            ours = frame.take(list(found)).with_plane(theirs.plane)
            if ours.could_be_degrees() and fits(ours, theirs) and theirs.stated:
                return theirs.system
    return None
