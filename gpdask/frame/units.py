"""The units that axes come in."""

import math
import re
from typing import NamedTuple

import pandas as pd


class Unit(NamedTuple):
    """A unit, whose ``size`` is in metres, days, degrees east or north, or pascals, by ``kind``."""

    name: str
    kind: str
    size: float
    #: For a count since some date, that date in days since 1970.
    origin: float | None = None


_KNOWN = {
    "length": {
        "m meter metre 米": 1.0,
        "km kilometer kilometre 千米 公里": 1e3,
        "cm centimeter centimetre": 1e-2,
        "mm millimeter millimetre": 1e-3,
        "ft foot feet international_foot international_feet": 0.3048,
        "ftus us_survey_foot us_survey_feet us_ft usft foot_us": 1200 / 3937,
        "yd yard": 0.9144,
        "mi mile": 1609.344,
        "nmi nautical_mile": 1852.0,
    },
    "time": {
        "days d day": 1.0,
        "hours h hr hour": 1 / 24,
        "minutes min minute": 1 / 1440,
        "seconds s sec second": 1 / 86_400,
        "milliseconds ms millisecond": 1 / 86_400e3,
        "weeks week": 7.0,
        "years yr year": 365.25,
    },
    "angle": {
        "degrees degree deg dd ° decimal_degree 度": 1.0,
        "radians radian rad": 180 / math.pi,
        "grads grad gon": 0.9,
    },
    "pressure": {"pa pascal": 1.0, "hpa mbar mb millibar": 100.0, "kpa": 1e3, "dbar decibar": 1e4},
}
_UNITS = {
    word: Unit(words.split()[0], kind, size)
    for kind, sizes in _KNOWN.items()
    for words, size in sizes.items()
    for word in words.split()
}
DAY, DEGREE = _UNITS["days"], _UNITS["degrees"]
DATES = Unit("dates", "time", 1.0, 0.0)
_COMPASS = re.compile(r"(?:°|º|deg(?:ree)?s?)_?(e(?:ast)?|w(?:est)?|n(?:orth)?|s(?:outh)?)")
_POINTS = {point[0]: point for point in ("east", "west", "north", "south")}


def parse_unit(text: object) -> Unit | None:
    """The unit that ``text`` spells, as people and the CF conventions write it, or None."""
    words = str(text).strip().lower()
    key = re.sub(r"[\s-]+", "_", words)
    if listed := _UNITS.get(key) or (len(key) > 3 and _UNITS.get(key.removesuffix("s"))):
        return listed
    if compass := _COMPASS.fullmatch(key):
        point = _POINTS[compass[1][0]]
        return Unit(f"degrees_{point}", "angle", -1.0 if point in ("west", "south") else 1.0)
    first, _, rest = words.partition(" ")
    if not rest:
        return None
    if re.fullmatch(r"\d+\.?\d*", first) and (unit := parse_unit(rest)):
        return unit._replace(name=words, size=unit.size * float(first))
    unit = parse_unit(first)
    if unit and unit.kind == "time" and rest.startswith("since "):
        start = pd.to_datetime(rest[6:].upper(), utc=True, errors="coerce")
        return None if pd.isna(start) else unit._replace(name=words, origin=_days(start))
    return unit if re.match("above|below|a.?s.?l|a.?g.?l|b.?s.?l|depth", rest) else None


def _days(date: pd.Timestamp) -> float:
    return float(date.timestamp()) / 86_400
