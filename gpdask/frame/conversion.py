"""The conversion of coordinates from one frame to another, and the checks that it is valid."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpdask.frame.frame import FAR, Frame, wrapped
from gpdask.frame.systems import ReferenceSystem
from gpdask.frame.units import Unit
from gpdask.notices import logger, warn


@dataclass(frozen=True)
class Projection:
    """The reprojection of the two columns in ``plane`` from one reference system to another.

    ``sizes`` are the factors from the target system's unit to those of the target's axes.
    """

    plane: tuple[int, int]
    source: ReferenceSystem
    target: ReferenceSystem
    sizes: tuple[float, ...]
    via_degrees: bool = False


@dataclass(frozen=True)
class Conversion:
    """``scale · x + shift`` on each axis, then a projection, then a wrap of the longitudes."""

    scale: tuple[float, ...] = ()
    shift: tuple[float, ...] = ()
    projection: Projection | None = None
    #: The column of longitudes, and the one to stay within 180° of.
    wrap: tuple[int, float] | None = None

    def __call__(self, places: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Convert an array for each axis. They broadcast, and keep their shapes if unprojected."""
        moved = list(places)
        for at, (scale, shift) in enumerate(zip(self.scale, self.shift)):
            if (scale, shift) != (1, 0):
                moved[at] = moved[at] * scale + shift
        if projection := self.projection:
            x, y = (moved[at] for at in projection.plane)
            projected = projection.source.project(
                projection.target, x, y, via_degrees=projection.via_degrees
            )
            for at, values, size in zip(projection.plane, projected, projection.sizes):
                moved[at] = values * size
        if self.wrap:
            moved[self.wrap[0]] = wrapped(moved[self.wrap[0]], self.wrap[1])
        return moved

    def rows(self, points: np.ndarray) -> np.ndarray:
        """Convert (m, d) points."""
        plain = set(self.scale) <= {1} and not any(self.shift)
        if plain and not (self.projection or self.wrap):
            return points
        return np.column_stack(self(list(points.T)))


def _extents_near(one: Frame, other: Frame, columns: Sequence[int]) -> bool:
    """Whether two extents are close enough along ``columns`` to be of one survey."""
    if not (one.low and other.low):
        return True
    middle = np.add(other.low, other.high)[None] / 2
    gaps = one.beyond(middle)[0] - np.subtract(other.high, other.low) / 2
    spans = np.maximum(one.spans(), other.spans())
    return all(gaps[at] <= FAR * spans[at] or not spans[at] for at in columns)


def _scaled(frame: Frame, scale: np.ndarray, shift: np.ndarray) -> Frame:
    if not frame.low:
        return frame
    low, high = np.sort(np.array([frame.low, frame.high]) * scale + shift, axis=0).tolist()
    return frame.replace(low=tuple(low), high=tuple(high))


def _unit_conversion(one: Unit | None, other: Unit | None, clash: str) -> tuple[float, float]:
    """The scale and the shift from one unit to the other."""
    if one is None or other is None:
        return 1.0, 0.0
    if one.kind != other.kind:
        raise ValueError(f"{clash}: {one.name} cannot become {other.name}; give both alike")
    apart = 0.0 if one.origin is None or other.origin is None else one.origin - other.origin
    return one.size / other.size, apart / other.size


def _axis_conversion(
    source: Frame, target: Frame, at: int, sides: tuple[str, str]
) -> tuple[float, float]:
    """The scale and the shift of an axis that is not projected."""
    old, new = source.axes[at], target.axes[at]
    clash = f"{old.name!r} of {sides[0]} is not the kind of axis that {new.name!r} of {sides[1]} is"
    if {old.upward, new.upward} == {True, False}:
        raise ValueError(f"{clash}: one counts up and the other down; give both alike")
    one, other = source.unit(at), target.unit(at)
    if one is not None and one.kind == "angle" and other is None and old.angular:
        return one.size, 0.0
    anchored = [unit is not None and unit.origin is not None for unit in (one, other)]
    if old.dated != new.dated and not all(anchored):
        # Numbers pass for dates only if they are plainly days since 1970.
        unit = other if old.dated else one
        if (unit is not None and unit.size != 1) or not _extents_near(target, source, [at]):
            raise ValueError(f"{clash}: one holds dates and the other numbers; give both alike")
        return 1.0, 0.0
    words = [str(axis.attrs.get("units", "")).strip() for axis in (old, new)]
    if (one is None or other is None) and all(words) and words[0].lower() != words[1].lower():
        warn(
            f"{old.name!r} of {sides[0]} is in {words[0]}, and {new.name!r} of {sides[1]} in "
            f"{words[1]}; no conversion is known, so they are taken as the same"
        )
    return _unit_conversion(one, other, clash)


def _could_be_in(bare: Frame, placed: Frame, system: ReferenceSystem, modelled: bool) -> bool:
    """Whether the ``bare`` frame, which has no system, could be in that of the ``placed`` one.

    ``modelled`` says that ``placed`` is the frame of a model's observations.
    """
    plane = placed.plane or (0, 1)
    bare = bare.with_plane(plane)
    if not (bare.low and placed.low):
        return True
    bare_span, placed_span = bare.spans()[plane[0]], placed.spans()[plane[0]]
    if not system.angular:
        tiny = bare.could_be_degrees() and 0 < 1000 * bare_span < placed_span and not modelled
        return not tiny and _extents_near(placed, bare, plane)
    if not bare.could_be_degrees():
        return (
            system.assumed and bare_span < 50 * placed_span and _extents_near(placed, bare, plane)
        )
    # Anywhere on the globe is a fair target of a model in degrees.
    return modelled or _extents_near(placed, bare, plane)


def extents_agree(source: Frame, target: Frame) -> bool:
    """Whether the horizontal extents of two frames are close, converting units but not systems."""
    plane = target.plane or source.plane or ()
    sizes = [
        one.size / other.size if one and other and one.kind == other.kind else 1.0
        for one, other in ((source.unit(at), target.unit(at)) for at in range(len(source.axes)))
    ]
    return _extents_near(target, _scaled(source, np.array(sizes), np.zeros(1)), plane)


def _describe(frame: Frame, plane: Sequence[int]) -> str:
    return ", ".join(
        f"{frame.names[a]} {frame.format_range(a, frame.low[a], frame.high[a])}" for a in plane
    )


def _check_missing_system(
    source: Frame, target: Frame, sides: tuple[str, str], modelled: bool
) -> None:
    """Where only one frame has a system, refuse the other if its extent cannot be in it."""
    (placed, named), (bare, nameless) = sorted(
        zip((source, target), sides), key=lambda pair: pair[0].system is None
    )
    assert placed.system is not None and placed.plane is not None
    if _could_be_in(bare, placed, placed.system, modelled and placed is target):
        return
    way_out = (
        "pass crs= (on the command line, --crs) with the system that they are in"
        if "observations" in nameless
        else 'give it its system: by crs= (--to-crs), .rio.write_crs or .attrs["crs"]'
    )
    raise ValueError(
        f"the coordinates of {named} are in {placed.system} ({_describe(placed, placed.plane)}), "
        f"but those of {nameless} have no reference system, and do not fit "
        f"({_describe(bare, placed.plane)}); {way_out}"
    )


def _landmarks(frame: Frame, plane: Sequence[int]) -> list[tuple[float, ...]]:
    """Five places across a frame's extent, in the unit of its system."""
    if not frame.low or frame.system is None:
        return []
    sizes = [(frame.unit(at) or frame.system.unit).size / frame.system.unit.size for at in plane]
    low, high = (np.take(corner, plane) * sizes for corner in (frame.low, frame.high))
    shares = np.array([[0.5, 0.5], [0.2, 0.2], [0.2, 0.8], [0.8, 0.2], [0.8, 0.8]])
    return list(map(tuple, (low + shares * (high - low)).tolist()))


def find_conversion(
    source: Frame, target: Frame, sides: tuple[str, str], modelled: bool
) -> Conversion:
    """The conversion from ``source`` to ``target``, whose axes correspond one to one.

    ``sides`` name the two in messages, and ``modelled`` says that the target is a model's frame.
    """
    source_system, target_system, plane = source.system, target.system, target.plane
    projection, pairs = None, {}
    if (
        source_system is not None
        and target_system is not None
        and plane is not None
        and source_system.needs_conversion(target_system)
    ):
        clash = "the unit of an axis does not suit its reference system"
        pairs = {at: _unit_conversion(source.unit(at), source_system.unit, clash) for at in plane}
        sizes = tuple(
            _unit_conversion(target_system.unit, target.unit(at), clash)[0] for at in plane
        )
        if source.low or not target.low:
            via_degrees = source_system.find_route(target_system, _landmarks(source, plane))
        else:
            via_degrees = target_system.find_route(source_system, _landmarks(target, plane))
        projection = Projection(plane, source_system, target_system, sizes, via_degrees)
        logger.info(
            "converting between %s of %s and %s of %s",
            source_system,
            sides[0],
            target_system,
            sides[1],
        )
    elif (source_system is None) != (target_system is None):
        # Where the kinds of unit clash, the missing system is the cause worth naming.
        kinds = [{u.kind for f in (source, target) if (u := f.unit(at))} for at in plane or ()]
        if any(len(axis_kinds) > 1 for axis_kinds in kinds) and source.low and target.low:
            _check_missing_system(source, target, sides, modelled)
    columns = range(len(target.axes))
    scale, shift = np.array(
        [pairs.get(a) or _axis_conversion(source, target, a, sides) for a in columns]
    ).T
    if (source_system is None) != (target_system is None):
        _check_missing_system(_scaled(source, scale, shift), target, sides, modelled)
    wrap = None
    longitude = target.longitude if target_system is not None else source.longitude
    if longitude is not None and target.low and not target.geographic and target.could_be_degrees():
        unit = target.unit(longitude)
        if (unit is None or abs(unit.size) == 1) and (target_system is not None or source.stated):
            wrap = longitude, (target.low[longitude] + target.high[longitude]) / 2
    return Conversion(tuple(scale.tolist()), tuple(shift.tolist()), projection, wrap)
