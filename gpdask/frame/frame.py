"""`Frame`: the axes, reference system and extent of a set of places."""

import dataclasses
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from gpdask.frame.axes import Axis, horizontal_pair
from gpdask.frame.names import default_axes
from gpdask.frame.systems import DEGREES, ReferenceSystem
from gpdask.frame.units import DEGREE, Unit
from gpdask.notices import warn

#: Further from the data than this many times their span is far.
FAR = 3.0


def longitude_range(longitudes: np.ndarray) -> tuple[float, float]:
    """The shortest arc that holds all the longitudes, which may cross the date line."""
    low, high = longitudes.min(), longitudes.max()
    if high - low <= 180:
        return low, high
    around = np.sort((longitudes.ravel() - low) % 360) + low
    gaps = np.diff(around, append=around[0] + 360)
    widest = int(gaps.argmax())
    if gaps[widest] <= max(360 - (high - low), 90):
        return low, min(high, low + 360)
    start = around[(widest + 1) % len(around)]
    start = (start + 180) % 360 - 180
    return start, start + 360 - gaps[widest]


def wrapped(longitudes: np.ndarray, centre: float) -> np.ndarray:
    """Longitudes within 180° of ``centre``. Those that are so already keep every digit."""
    return np.asarray(longitudes - 360 * np.round((longitudes - centre) / 360))


@dataclass(frozen=True)
class Frame:
    """What each column of some places means, and where those places lie."""

    axes: tuple[Axis, ...]
    #: Whether the user named the axes.
    named: bool = False
    system: ReferenceSystem | None = None
    #: Whether distances are taken on the sphere. Longitude and latitude then come first.
    geographic: bool = False
    low: tuple[float, ...] = ()
    high: tuple[float, ...] = ()
    #: For each axis, its column in the user's bare arrays and the factor to apply. Empty if the
    #: columns are taken as they come.
    given: tuple[tuple[int, float], ...] = ()

    @classmethod
    @cache
    def bare(cls, dimensions: int) -> "Frame":
        """The frame of an array with no labels."""
        return cls(tuple(map(Axis.named, default_axes(dimensions))))

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the axes."""
        return tuple(axis.name for axis in self.axes)

    @property
    def plane(self) -> tuple[int, int] | None:
        """The columns that run east and north, if that is known."""
        return horizontal_pair(self.axes)

    @property
    def angular(self) -> bool:
        """Whether the plane is longitude and latitude."""
        return self.system is not None and self.system.angular

    @property
    def stated(self) -> ReferenceSystem | None:
        """The system, unless it is only assumed."""
        return None if self.system is None or self.system.assumed else self.system

    @property
    def longitude(self) -> int | None:
        """The column that wraps."""
        return self.plane[0] if self.angular and self.plane else None

    def unit(self, at: int) -> Unit | None:
        """The unit of axis ``at``: the one that it states, or else that of the reference system."""
        inherits = self.system is not None and at in (self.plane or ())
        return self.axes[at].unit or (self.system.unit if self.system and inherits else None)

    def replace(self, **changes: Any) -> "Frame":
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)

    def with_plane(self, pair: Sequence[int]) -> "Frame":
        """A copy with the ``pair`` of columns, and no others, as x and y."""
        roles = dict(zip(pair, "xy"))
        axes = [
            dataclasses.replace(axis, role=roles.get(at))
            if at in roles or axis.role in ("x", "y")
            else axis
            for at, axis in enumerate(self.axes)
        ]
        return self.replace(axes=tuple(axes))

    def take(self, columns: Sequence[int]) -> "Frame":
        """The frame of some columns. It keeps the reference system only with both x and y."""
        low, high = (
            tuple(corner[at] for at in columns if corner) for corner in (self.low, self.high)
        )
        whole = set(self.plane or (-1,)) <= set(columns)
        axes = tuple(self.axes[at] for at in columns)
        return Frame(axes, self.named, self.system if whole else None, False, low, high)

    def around(self, places: Iterable[np.ndarray]) -> "Frame":
        """A copy with the extent of ``places``, which has an array for each axis."""
        ends = []
        for at, values in enumerate(places):
            finite = np.isfinite(values)
            values = values if np.count_nonzero(finite) == finite.size else values[finite]
            if not values.size:
                return self.replace(low=(), high=())
            arc = at == self.longitude and (self.geographic or self.unit(at) in (None, DEGREE))
            ends.append(longitude_range(values) if arc else (values.min(), values.max()))
        low, high = np.array(ends, dtype=float).T.tolist()
        return self.replace(low=tuple(low), high=tuple(high))

    def could_be_degrees(self) -> bool:
        """Whether the plane's numbers are in the range of longitudes and latitudes."""
        if self.plane is None or not self.low:
            return self.plane is not None
        sizes = [abs((self.axes[at].unit or DEGREE).size) for at in self.plane]
        reach = [max(abs(self.low[at]), abs(self.high[at])) for at in self.plane]
        return bool((np.multiply(reach, sizes) <= (720, 90.001)).all())

    def in_system(self, stated: ReferenceSystem | None) -> "Frame":
        """A copy in the ``stated`` system, or in degrees if the axes are longitude and latitude.

        A file may state a projection and also hold longitudes, which are not in that projection.
        """
        if self.plane is None:
            return self
        by_name = all(self.axes[at].angular for at in self.plane) and self.could_be_degrees()
        if by_name and (stated is None or not stated.agrees(DEGREES)):
            stated = DEGREES
        return self.replace(system=stated)

    def moved_to(self, system: ReferenceSystem) -> "Frame":
        """The frame that these places have once they are projected, with no extent yet."""
        plane = [Axis.named(name) for name in (("lon", "lat") if system.angular else "xy")]
        if system.rotated:  # or they would pass for true longitudes and latitudes
            plane = [Axis.named(name, {"axis": a}) for name, a in (("rlon", "X"), ("rlat", "Y"))]
        moved = dict(zip(self.plane or (), plane))
        axes = [moved.get(at, axis) for at, axis in enumerate(self.axes)]
        return Frame(tuple(axes), True, system, given=self.given)

    def from_given(self, columns: Any) -> Any:
        """Convert a bare (…, d) array from the user's column order and signs to the frame's."""
        if not self.given:
            return columns
        order, factors = zip(*self.given)
        return columns[..., list(order)] * np.array(factors)

    def spans(self) -> np.ndarray:
        """The extent along each axis. Axes of space all get their largest, with degrees apart."""
        spans = np.subtract(self.high, self.low)
        plane = list(self.plane or ()) if self.angular else []
        space = [a for a, axis in enumerate(self.axes) if axis.role != "time" and a not in plane]
        for group in (plane, space):
            spans[group] = spans[group].max(initial=0)
        return np.asarray(spans)

    def beyond(self, points: np.ndarray) -> np.ndarray:
        """How far each of (m, d) points lies outside the extent, along each axis."""
        middle, half = np.add(self.low, self.high) / 2, np.subtract(self.high, self.low) / 2
        offsets = points - middle
        if self.longitude is not None:
            offsets[:, self.longitude] = wrapped(offsets[:, self.longitude], 0)
        return np.asarray(np.maximum(abs(offsets) - half, 0))

    def format_range(self, at: int, low: float, high: float) -> str:
        """A range along axis ``at`` as text for a message."""
        if self.axes[at].dated and max(abs(low), abs(high)) < 1e8:
            return " to ".join(str(np.datetime64(round(day), "D")) for day in (low, high))
        return f"{low:.8g} to {high:.8g}"

    def warn_if_far(self, points: np.ndarray) -> None:
        """Warn of targets far outside the extent, where a map is little but its trend."""
        if not self.low or not len(points):
            return
        ends = np.array([points.min(axis=0), points.max(axis=0)])
        near = (
            low - FAR * (high - low) <= first and last <= high + FAR * (high - low)
            for low, high, (first, last) in zip(self.low, self.high, ends.T.tolist())
        )
        if all(near):
            return
        spans = self.spans()
        far = (self.beyond(points) > FAR * spans) & (spans > 0)
        if far.any():
            at, share = int(far.sum(axis=0).argmax()), far.any(axis=1).mean()
            extent = self.format_range(at, np.nanmin(points[:, at]), np.nanmax(points[:, at]))
            warn(
                f"{'the' if share == 1 else f'{max(share, 0.01):.0%} of the'} targets lie far from "
                f"the observations, which say little there: their {self.names[at]} runs from "
                f"{extent}, and the observations' from "
                f"{self.format_range(at, self.low[at], self.high[at])}; "
                "are both in one reference system and unit?"
            )

    def to_plain(self) -> dict[str, Any]:
        """The fields as plain values, for saving."""
        system = self.system
        system_record = system and {
            "text": system.text,
            "unit": tuple(system.unit),
            "assumed": system.assumed,
        }
        return {
            **vars(self),
            "axes": [axis.to_plain() for axis in self.axes],
            "system": system_record,
        }

    @classmethod
    def from_plain(cls, record: dict[str, Any]) -> "Frame":
        """The inverse of `to_plain`."""
        saved, axes = record["system"], tuple(map(Axis.from_plain, record["axes"]))
        system = saved and ReferenceSystem(saved["text"], Unit(*saved["unit"]), saved["assumed"])
        return cls(**{**record, "axes": axes, "system": system})
