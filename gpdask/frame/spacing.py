"""The axes of a grid that covers some places at a given spacing."""

import datetime
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from gpdask.frame.conversion import find_conversion
from gpdask.frame.frame import Frame
from gpdask.frame.labelled import Labelled
from gpdask.frame.matching import match_axes
from gpdask.frame.systems import DEGREES, ReferenceSystem
from gpdask.frame.units import DAY, Unit, parse_unit
from gpdask.frame.values import as_dates
from gpdask.notices import warn

#: Past this, a spacing in the wrong unit is far likelier than a real request.
MOST_CELLS = 4_000_000_000
_METRES = (
    "for a grid in metres, name a projected system with --to-crs (in Python, predict_grid(crs=))"
)


def refuse_size(sizes: Sequence[float], limit: float = MOST_CELLS) -> None:
    """Stop at a grid of more than ``limit`` cells."""
    if math.prod(sizes) > (limit := min(limit, MOST_CELLS)):
        raise ValueError(
            f"the grid would have {' × '.join(f'{size:,.0f}' for size in sizes)} cells, past the "
            f"limit of {limit:,.0f}; check that the spacing is in the unit of the coordinates"
            + ", or raise --max-cells"
            * (limit < MOST_CELLS)
        )


def _parse_step(step: Any) -> tuple[float, Unit | None] | pd.DateOffset:
    """Parse a step such as ``"1km"`` into a number and its unit, or into a calendar offset."""
    if isinstance(step, str):
        number, word = re.fullmatch(r"\s*((?:\d*\.?\d+(?:e[-+]?\d+)?)?)\s*(.*?)\s*", step).groups()  # type: ignore[union-attr]
        count = float(number or 1)
        if word.removesuffix("s").lower() == "month" or word in ("M", "Y"):
            return pd.DateOffset(months=int(count) * (12 if word == "Y" else 1))
        if not word or (word != "MS" and parse_unit(word)):
            return count, parse_unit(word)
        try:
            step = pd.tseries.frequencies.to_offset(step)
        except ValueError:
            step = pd.Timedelta(step)
    if isinstance(step, np.timedelta64) and np.datetime_data(step.dtype)[0] in "MY":
        return pd.DateOffset(months=int(step.astype("m8[M]").astype(int)))
    if isinstance(step, pd.offsets.Day):
        return step.n, DAY
    if isinstance(step, datetime.timedelta | np.timedelta64 | pd.offsets.Tick):
        return pd.Timedelta(step) / pd.Timedelta(days=1), DAY
    return step if isinstance(step, pd.DateOffset) else (float(step), None)


def _step(frame: Frame, at: int, given: Any) -> float | pd.DateOffset:
    """One spacing, in the unit of its axis."""
    axis, axis_unit = frame.axes[at], frame.unit(at)
    wrong = ValueError(
        f'spacing must be a positive number, such as 40, "1km" or "6h", or one for each of '
        f"{list(frame.names)}; {given!r} does not suit {axis.name!r}"
    )
    try:
        amount = _parse_step(given)
    except (TypeError, ValueError):
        raise wrong from None
    if isinstance(amount, pd.DateOffset):
        if not axis.dated or pd.Timestamp(0) + amount <= pd.Timestamp(0):
            raise wrong
        return amount
    step, unit = amount
    if (
        unit is not None
        and axis_unit is None
        and unit.kind == "time"
        and axis.role in ("time", None)
    ):
        axis_unit = DAY
    if unit is not None and axis_unit is None and unit.kind != "time":
        raise ValueError(
            f"the unit of {axis.name!r} is not known, so {given!r} cannot be converted; give a "
            "plain number, or the reference system with --crs (crs=)"
        )
    if unit is not None and (axis_unit is None or axis_unit.kind != unit.kind):
        raise (
            ValueError(f"{wrong}: {_METRES}") if axis_unit and axis_unit.kind == "angle" else wrong
        )
    if not 0 < step < math.inf:
        raise wrong
    return step if unit is None or axis_unit is None else step * abs(unit.size / axis_unit.size)


def _spacing_per_axis(frame: Frame, spacing: Any) -> list[Any]:
    """The spacing that is given for each axis."""
    count = len(frame.axes)
    if isinstance(spacing, Mapping):
        matches = match_axes(
            frame, Labelled(dict.fromkeys(map(str, spacing), np.zeros(1))), "spacing"
        )
        steps = [spacing[axis.name] for axis in matches.values()] if len(matches) == count else []
    else:
        # NumPy would give every step the unit of a duration among them.
        steps = list(spacing if isinstance(spacing, list | tuple) else np.ravel(spacing))
        steps = steps * count if len(steps) == 1 else steps
        if len(steps) == count and frame.given:
            steps = [steps[at] for at, _ in frame.given]
    if len(steps) != count:
        raise ValueError(
            f"spacing must be a positive number, or one for each of {list(frame.names)}"
        )
    return steps


def _is_shifted(system: ReferenceSystem, place: np.ndarray) -> bool:
    """Whether a place in degrees lies some metres from that of the same numbers in WGS 84."""
    moved = np.ravel(system.project(DEGREES, *place / system.unit.size))
    return bool(abs((moved - place + 180) % 360 - 180).max() > 5e-5)


def reprojected(frame: Frame, points: np.ndarray, crs: Any) -> Frame:
    """The frame of the same points in another system."""
    system = ReferenceSystem.of(crs)
    if frame.system is None or frame.plane is None:
        raise ValueError(
            f"the map is wanted in {system}, but the observations have no reference system; pass "
            "crs= to the model (on the command line, --crs) with the one that they are in"
        )
    if not frame.system.needs_conversion(system):
        if frame.system.assumed and _is_shifted(system, points[0, list(frame.plane)]):
            warn(
                f"the degrees state no datum, so they are taken to be in {system} as they are; if "
                "they are in WGS 84, say so by crs= (--crs EPSG:4326)"
            )
        return frame.replace(system=system)
    other = frame.moved_to(system)
    places = find_conversion(frame, other, ("the observations", "the map"), False)(list(points.T))
    if not all(np.isfinite(column).all() for column in places):
        raise ValueError(f"some observations lie where {system} has no coordinates; choose another")
    return other.around(places)


def covering_axes(frame: Frame, spacing: Any, limit: float) -> list[np.ndarray]:
    """Axes that begin at the low corner of the frame's extent, and reach its high one."""
    if not frame.low:
        raise ValueError("too few points: no row has all its coordinates")
    steps = [_step(frame, at, given) for at, given in enumerate(_spacing_per_axis(frame, spacing))]
    sizes = [
        1 if isinstance(step, pd.DateOffset) else np.ceil((high - low) / step - 1e-9) + 1
        for low, high, step in zip(frame.low, frame.high, steps)
    ]
    refuse_size(sizes, limit)
    axes = []
    for axis, low, high, step, size in zip(frame.axes, frame.low, frame.high, steps, sizes):
        if isinstance(step, pd.DateOffset):
            first, last = map(pd.Timestamp, as_dates(np.array([low, high])))
            dates = pd.date_range(step.rollback(first), last + step, freq=step)
            axes.append(dates[: dates.searchsorted(last) + 1].to_numpy())
        else:
            values = low + step * np.arange(size)
            axes.append(as_dates(values) if axis.dated else values)
    if frame.angular and frame.plane:
        x, y = frame.plane
        axes[y] = axes[y][axes[y] <= 90]
        if 0 < (span := frame.spans()[x]) < min(steps[x], steps[y]) / 2:
            warn(
                f"the spacing of {steps[x]:g} is in degrees, and the observations span only "
                f"{span:.2g}°, so the map is next to empty; {_METRES}"
            )
    return axes
