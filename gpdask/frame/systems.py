"""Reference systems. pyproj is imported only once an input names one."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from gpdask.frame.units import DEGREE, Unit, parse_unit
from gpdask.notices import warn


@lru_cache(maxsize=32)
def _crs(text: str) -> Any:
    import pyproj

    return pyproj.CRS.from_user_input(text)


@lru_cache(maxsize=32)
def _code(text: str) -> str | None:
    authority = _crs(text).to_authority()
    return authority and ":".join(authority)


@lru_cache(maxsize=32)
def _transformer(source: str, target: str) -> Any:
    import pyproj

    return pyproj.Transformer.from_crs(_crs(source).to_2d(), _crs(target).to_2d(), always_xy=True)


def _operation(source: "ReferenceSystem", target: "ReferenceSystem", place: Any) -> Any:
    """What PROJ does to a place. A pair of systems may have an operation for each region."""
    import pyproj

    transformer = _transformer(source.text, target.text)
    if place is not None and np.isfinite(transformer.transform(*place)).all():
        with suppress(pyproj.exceptions.ProjError):  # there is but one
            return transformer.get_last_used_operation()
    return transformer


def _skips_shift(operation: Any) -> bool:
    return "ballpark" in operation.description.lower()


@dataclass(frozen=True)
class ReferenceSystem:
    """A horizontal reference system, with x or longitude first whatever its authority says."""

    text: str
    unit: Unit
    #: Nothing stated it: the axes are merely called longitude and latitude.
    assumed: bool = False

    @classmethod
    def of(cls, crs: Any) -> "ReferenceSystem":
        """Parse a code such as ``"EPSG:28992"``, WKT, or an object of pyproj or rasterio."""
        if isinstance(crs, ReferenceSystem):
            return crs
        import pyproj

        if isinstance(crs, str) and "+proj=ob_tran" in crs and "o_lon_p" not in crs:
            crs += " +o_lon_p=0"  # PROJ's default, without which pyproj cannot put it in CF's terms
        try:
            parsed = pyproj.CRS.from_user_input(crs)
        except pyproj.exceptions.CRSError:
            raise ValueError(
                f"{str(crs)[:200]!r} is no reference system; give a code like EPSG:28992"
            ) from None
        if parsed.is_geocentric or len(parsed.axis_info) < 2:
            raise ValueError(f"{parsed.name} is no system for a map; give a code like EPSG:28992")
        axis = parsed.axis_info[0]
        size = axis.unit_conversion_factor * (180 / np.pi if parsed.is_geographic else 1)
        kind = "angle" if parsed.is_geographic else "length"
        return cls(parsed.to_wkt(), parse_unit(axis.unit_name) or Unit(axis.unit_name, kind, size))

    @property
    def crs(self) -> Any:
        """The system as a ``pyproj.CRS``."""
        return _crs(self.text)

    @property
    def angular(self) -> bool:
        """Whether its coordinates are longitude and latitude."""
        return self.unit.kind == "angle"

    @property
    def code(self) -> str:
        """The shortest text that `of` takes."""
        return self.text if self.assumed else self.crs.to_string()

    def __str__(self) -> str:
        if self.assumed:
            return "degrees of longitude and latitude"
        code, name, operation = _code(self.text), self.crs.name, self.crs.coordinate_operation
        name = operation.method_name if operation and name in ("undefined", "unknown") else name
        return f"{name} ({code})" if code else str(name)

    def agrees(self, other: "ReferenceSystem") -> bool:
        """Whether coordinates are the same in both. Degrees of no stated datum agree with any."""
        if self.assumed or other.assumed:
            return self.angular and other.angular and not (self.rotated or other.rotated)
        if self.text == other.text or self.crs.to_2d().equals(
            other.crs.to_2d(), ignore_axis_order=True
        ):
            return True
        return _code(self.text) is not None and _code(self.text) == _code(other.text)

    def needs_conversion(self, other: "ReferenceSystem") -> bool:
        """Whether places must be projected. Degrees of no stated datum count from Greenwich."""
        if not self.agrees(other):
            return True
        stated = [system.crs for system in (self, other) if not system.assumed]
        return len(stated) == 1 and bool(stated[0].prime_meridian.longitude)

    @property
    def rotated(self) -> bool:
        """Whether it has a rotated pole."""
        return not self.assumed and bool(self.crs.is_derived) and self.angular

    @property
    def _lacks_datum(self) -> bool:
        """Whether it names no datum, and its sphere or ellipsoid is fit to stand for WGS 84."""
        crs = self.crs
        if (
            crs.ellipsoid is None
            or crs.is_bound
            or crs.name.lower() not in ("undefined", "unknown")
        ):
            return False
        radius = crs.ellipsoid.semi_major_metre
        return bool(abs(radius - 6_378_137) < 1 or radius == crs.ellipsoid.semi_minor_metre)

    def _accuracy_via_degrees(self, target: "ReferenceSystem", places: Any) -> float | None:
        """That of the way through WGS 84 in metres, or None if a step of it skips a shift."""
        total = 0.0
        for place in places:
            middle = place and tuple(map(float, self.project(DEGREES, *place)))
            steps = _operation(self, DEGREES, place), _operation(DEGREES, target, middle)
            if any(map(_skips_shift, steps)):
                return None
            total = max(total, sum(max(step.accuracy, 0) for step in steps))
        return total

    def find_route(self, target: "ReferenceSystem", places: Sequence[tuple[float, ...]]) -> bool:
        """Whether `project` must go through WGS 84 to shift the datum at these places.

        It warns if PROJ has no direct shift there. A pair that PROJ cannot convert between, such
        as a site grid and the Earth, is an error.
        """
        import pyproj

        try:
            tried: Any = places or [None]
            skipped = any(_skips_shift(_operation(self, target, place)) for place in tried)
        except pyproj.exceptions.ProjError:
            raise ValueError(
                f"no conversion from {self} to {target} is known; give both in one system"
            ) from None
        if not skipped or self._lacks_datum or target._lacks_datum:
            return False
        pair = " and ".join(sorted(map(str, (self, target))))
        if (accuracy := self._accuracy_via_degrees(target, tried)) is None:
            warn(
                f"no shift between the datums of {pair} is known here, so places may be off by "
                "some hundred metres; name both systems by their EPSG codes, or install PROJ's "
                "grids for the region (pyproj sync)"
            )
            return False
        warn(
            f"no direct shift between the datums of {pair} is installed, so places go through "
            f"WGS 84, which is good to about {max(accuracy, 1):.0f} m; for better, install PROJ's "
            "grids for the region (pyproj sync)"
        )
        return True

    def project(
        self, target: "ReferenceSystem", x: Any, y: Any, *, via_degrees: bool = False
    ) -> list[np.ndarray]:
        """Convert ``x`` and ``y`` to ``target``, with NaN where it has no coordinates."""
        if DEGREES not in (self, target) and (
            via_degrees or self._lacks_datum or target._lacks_datum
        ):
            # Left to itself, PROJ would skip the shift of a datum.
            return DEGREES.project(target, *self.project(DEGREES, x, y))
        x, y = np.broadcast_arrays(x, y)
        # pyproj takes an array of one for a number, so a place is added.
        flat = [np.append(coord, 0.0) for coord in (x, y)]
        moved = _transformer(self.text, target.text).transform(*flat)
        return [
            np.where(np.isfinite(coord), coord, np.nan)[:-1].reshape(x.shape) for coord in moved
        ]

    def covers(self, longitude: float, latitude: float) -> bool:
        """Whether a place lies in the area that the system is meant for, if that is known."""
        code = _code(self.text)
        area = self.crs.area_of_use or (code and _crs(code).area_of_use)
        return bool(
            area
            and area.south <= latitude <= area.north
            and (longitude - area.west) % 360 <= ((area.east - area.west) % 360 or 360)
        )


DEGREES = ReferenceSystem("EPSG:4326", DEGREE, assumed=True)


def parse_system(crs: Any) -> ReferenceSystem | None:
    """The reference system that ``crs`` names, or None if it is empty, unreadable or undefined."""
    try:
        system = None if crs is None else ReferenceSystem.of(crs)
    except ValueError:
        return None
    if system is None or system.assumed:
        return system
    parsed, name = system.crs, system.crs.name.lower()
    if name == "undefined" and not parsed.is_engineering:  # CF gives parameters, but no name
        return DEGREES if parsed.is_geographic and not parsed.is_derived else system
    blank = name.startswith("undefined") or (parsed.is_engineering and "unknown" in name)
    return None if blank else system
