"""One coordinate: its name, role and unit."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpdask.frame.missing import ENCODING_ATTRS
from gpdask.frame.names import axis_role, hinted_pair, is_angle, is_time, split_unit, stem
from gpdask.frame.units import DATES, DAY, DEGREE, Unit, parse_unit

_STANDARD = {
    "longitude": "x",
    "latitude": "y",
    "projection_x_coordinate": "x",
    "projection_y_coordinate": "y",
    "time": "time",
}
_LETTERS = {"X": "x", "Y": "y", "Z": "z", "T": "time"}
_COMPASS = {"east": "x", "west": "x", "north": "y", "south": "y"}
_UPWARD = {"depth": False, "height": True, "elevation": True, "altitude": True}


@dataclass(frozen=True)
class Axis:
    """What is known about one column of coordinates."""

    name: str
    #: "x", "y", "z", "time" or None.
    role: str | None = None
    unit: Unit | None = None
    #: Whether it is a longitude or a latitude.
    angular: bool = False
    attrs: Mapping[str, Any] = field(default_factory=dict)
    #: Another name that it answers to.
    alias: str | None = None

    @classmethod
    def named(cls, name: str, attrs: Mapping[str, Any] | None = None) -> "Axis":
        """The axis that a column's name and CF attributes describe. Attributes take precedence."""
        attrs = {key: value for key, value in (attrs or {}).items() if key not in ENCODING_ATTRS}
        unit = parse_unit(attrs.get("units")) or split_unit(name)[1]
        if unit is None and is_time(name) and stem(name).endswith("s"):
            unit = parse_unit(stem(name))
        standard = str(attrs.get("standard_name"))
        compass = _COMPASS.get(unit.name.removeprefix("degrees_")) if unit else None
        role = compass or _STANDARD.get(standard) or axis_role(name)
        role = role or _LETTERS.get(str(attrs.get("axis")))
        if role is None and (is_time(name) or (unit and unit.kind == "time")):
            role = "time"
        labelled_angle = compass or standard in ("longitude", "latitude") or is_angle(name)
        angular = (
            bool(labelled_angle) and role in ("x", "y") and (unit is None or unit.kind == "angle")
        )
        return cls(name, role, unit, angular, attrs)

    def refined_by(self, values: np.ndarray) -> "Axis":
        """A copy that reflects ``values``: times, or degrees west or south that have their sign."""
        if values.dtype.kind in "mM":
            unit = DATES if values.dtype.kind == "M" else DAY
            return dataclasses.replace(self, role="time", unit=unit, angular=False)
        if self.unit and self.unit.size < 0 and not (values > 0).any():
            return dataclasses.replace(self, unit=DEGREE)
        return self

    @property
    def dated(self) -> bool:
        """Whether it held dates, which count in days since 1970."""
        return self.unit == DATES

    @property
    def upward(self) -> bool | None:
        """Whether it grows upwards, or None if neither its name nor its attributes say."""
        positive = {"up": True, "down": False}.get(str(self.attrs.get("positive")).lower())
        return _UPWARD.get(stem(self.name)) if positive is None else positive

    def in_degrees(self) -> "Axis":
        """A copy in degrees east or north, with any other unit removed from its name."""
        attrs = {**self.attrs, "units": "degrees_east" if self.role == "x" else "degrees_north"}
        name = split_unit(self.name)[0]
        return Axis(name, self.role, DEGREE, self.angular, attrs, self.name)

    def to_plain(self) -> dict[str, Any]:
        """The fields as plain values, for saving."""
        return {**vars(self), "unit": self.unit and tuple(self.unit)}

    @classmethod
    def from_plain(cls, record: dict[str, Any]) -> "Axis":
        """The inverse of `to_plain`."""
        return cls(**{**record, "unit": record["unit"] and Unit(*record["unit"])})


def with_paired_roles(axes: Sequence[Axis]) -> list[Axis]:
    """``axes`` with the roles x and y given to a pair such as POINT_X and POINT_Y."""
    free = [axis.name for axis in axes if axis.role is None]
    roles: dict[str, str] = {}
    for angular in (False, True):
        pair = hinted_pair([name for name in free if is_angle(name) == angular])
        if pair and not any(axis.role in ("x", "y") and axis.angular == angular for axis in axes):
            roles |= dict(zip(pair, "xy"))
    return [
        dataclasses.replace(axis, role=roles[axis.name], angular=is_angle(axis.name))
        if axis.name in roles
        else axis
        for axis in axes
    ]


def horizontal_pair(axes: Sequence[Axis], angular: bool | None = None) -> tuple[int, int] | None:
    """The positions of the only x and the only y axis, or None.

    With ``angular`` True, only longitudes and latitudes count, and with False, only the others.
    """
    x, y = (
        [
            at
            for at, axis in enumerate(axes)
            if axis.role == role and angular in (None, axis.angular)
        ]
        for role in "xy"
    )
    return (x[0], y[0]) if len(x) == len(y) == 1 else None


def find_plane(axes: Sequence[Axis]) -> tuple[int, int] | None:
    """The positions of x and y among many columns. Usual names outrank pairs such as POINT_X."""
    return horizontal_pair(axes) or horizontal_pair(with_paired_roles(axes))
