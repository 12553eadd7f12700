"""What the name of a column says: its role and its unit."""

import re
from collections.abc import Sequence
from typing import Any

from gpdask.frame.units import Unit, parse_unit

_LONGITUDES = ("lon", "long", "lng", "longitude", "经度")
_LATITUDES = ("lat", "latitude", "纬度")
_TIMES = ("t", "time", "date", "datetime", "timestamp", "year", "month", "week", "day", "hour")
_ROLES = {
    "x": ("x", "east", "easting", "eastings", "xlocation", *_LONGITUDES),
    "y": ("y", "north", "northing", "northings", "ylocation", *_LATITUDES),
    "z": ("z", "depth", "height", "elevation", "altitude"),
}
#: Words that make a horizontal axis only if the other one is named alike.
_HINTS = {
    role: (*_ROLES[role], *words.split())
    for role, words in (
        ("x", "e xc xlong xcoord xpos utmx utme rechtswert glamt rlon"),
        ("y", "n yc xlat ycoord ypos utmy utmn hochwert gphit rlat"),
    )
}
_ANGLES = (*_LONGITUDES, *_LATITUDES, "xlong", "xlat", "glamt", "gphit")
_BRACKETS = re.compile(r"\s*[(\[（]([^(\[（]*)[)\]）]$")


def bare_name(name: Any) -> str:
    """``name`` in lower case, without a unit in brackets after it."""
    return _BRACKETS.sub("", str(name).strip()).lower()


def split_unit(name: Any) -> tuple[str, Unit | None]:
    """``"X (km)"``, ``"X, km"`` and ``"X_km"`` as ``"X"`` and the unit."""
    text = str(name).strip()
    if brackets := _BRACKETS.search(text):
        return text[: brackets.start()], parse_unit(brackets[1])
    for mark in re.finditer(r"[_ ,/]+(?:in )?|(?=°)", text):
        unit = parse_unit(text[mark.end() :])
        # A letter after another name is seldom seconds, hours or days.
        if unit and mark.start() and (unit.kind != "time" or _is_clock(text[: mark.start()])):
            return text[: mark.start()], unit
    return text, None


def stem(name: Any) -> str:
    """``name`` in lower case, without its unit."""
    return re.sub(r"[_ ]coord$", "", split_unit(name)[0].lower())


def axis_role(name: Any) -> str | None:
    """``"x"``, ``"y"`` or ``"z"`` for their usual names."""
    key = stem(name)
    return next((role for role, names in _ROLES.items() if key in names), None)


def _words(name: Any) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", split_unit(name)[0])
    return re.findall(r"[^\W\d_]+", spaced.lower())


def hinted_pair(names: Sequence[str]) -> tuple[str, str] | None:
    """The only two names that differ as x does from y, such as POINT_X and POINT_Y."""

    def shapes(role: str) -> list[tuple[str, tuple[str, ...]]]:
        marked = [(n, tuple("*" if w in _HINTS[role] else w for w in _words(n))) for n in names]
        return [(name, shape) for name, shape in marked if "*" in shape]

    pairs = [(x, y) for x, one in shapes("x") for y, other in shapes("y") if one == other]
    return pairs[0] if len(pairs) == 1 else None


def is_angle(name: Any) -> bool:
    """Whether ``name`` says longitude or latitude."""
    return any(word in _ANGLES for word in _words(name))


def _is_clock(word: str) -> bool:
    return word.lower().removesuffix("s") in _TIMES


def is_time(name: Any) -> bool:
    """Whether ``name`` says time."""
    return _is_clock(stem(name))


def default_axes(dimensions: int) -> tuple[str, ...]:
    """Names for the columns of a bare array."""
    return (
        tuple("xyz"[:dimensions]) if dimensions <= 3 else tuple(f"x{i}" for i in range(dimensions))
    )


def match_names(wanted: Sequence[str], offered: Sequence[str]) -> list[str] | None:
    """For each wanted name the offered one that means it, or None if one has no single match."""
    matched = []
    for name in wanted:
        role = axis_role(name)
        matches = (
            [other for other in offered if other == name]
            or [other for other in offered if other.strip().lower() == name.strip().lower()]
            or [other for other in offered if role is not None and axis_role(other) == role]
        )
        if len(matches) != 1:
            return None
        matched.append(matches[0])
    return matched if len(set(matched)) == len(matched) else None
