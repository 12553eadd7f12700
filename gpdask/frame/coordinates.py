"""The frame of the observations, from their labels and the keywords ``crs`` and ``geographic``."""

import dataclasses
from typing import Any

import numpy as np

from gpdask.frame.axes import Axis
from gpdask.frame.frame import Frame
from gpdask.frame.labelled import Labelled, column_labels, read_bare, stack_columns
from gpdask.frame.systems import DEGREES, ReferenceSystem

_CONVERTING = (
    "--crs (crs=) says which system they are in, such as EPSG:4326 for degrees; for a map in "
    "another, use --to-crs (in Python, predict_grid(crs=))"
)


def refuse_rows(bad: np.ndarray, what: str, fault: str, way_out: str) -> None:
    """Raise an error that names the first row in which ``bad`` is True, if there is one."""
    if not np.count_nonzero(bad):
        return
    rows = np.flatnonzero(bad.any(axis=tuple(range(1, bad.ndim))))
    more = f" and {len(rows) - 1} more" if len(rows) > 1 else ""
    raise ValueError(f"{what} has {fault} in row {rows[0]}{more}; {way_out}")


def check_degrees(points: np.ndarray, what: str) -> None:
    """Refuse numbers that cannot be longitude and latitude."""
    way_out = "geographic=True takes longitude first and latitude second, in degrees"
    refuse_rows(abs(points[:, 1]) > 90 + 1e-9, what, "a latitude beyond ±90", way_out)
    refuse_rows(abs(points[:, 0]) > 720, what, "a longitude beyond ±720", way_out)


def invalid_degrees_message(frame: Frame) -> str | None:
    """A message if the columns called longitude and latitude are out of range, and else None."""
    plane = frame.plane if frame.system is None else None
    if plane is None or not all(frame.axes[at].angular for at in plane):
        return None
    ranges = (
        f"{frame.names[a]!r} runs from {frame.format_range(a, frame.low[a], frame.high[a])}"
        for a in plane
    )
    return (
        f"{' and '.join(ranges)}, which is a longitude beyond ±720 or a latitude beyond ±90; are "
        "they swapped, or does a number mark missing ones? If they are no degrees, pass --crs or "
        "--no-geographic (crs= or geographic=False)"
    )


def with_default_plane(frame: Frame, needs: str) -> Frame:
    """``frame`` with x and y: its first two horizontal columns, if no labels say which."""
    if frame.plane is not None:
        return frame
    free = [at for at, axis in enumerate(frame.axes) if axis.role not in ("time", "z")]
    if len(free) < 2:
        raise ValueError(f"{needs} needs two horizontal coordinates, but has {list(frame.names)}")
    return frame.with_plane(sorted(free[:2], key=lambda at: frame.axes[at].role == "y"))


def _are_degrees(frame: Frame, system: ReferenceSystem) -> bool:
    """Whether coordinates that are said to be in a projected ``system`` are plainly degrees."""
    if system.angular or frame.plane is None or not frame.low or not frame.could_be_degrees():
        return False
    if frame.system is not None:
        return frame.system.angular
    corners = [[corner[at] for at in frame.plane] for corner in (frame.low, frame.high)]
    if not all(system.covers(*corner) for corner in corners):
        return False
    return not system.covers(*map(float, system.project(DEGREES, *corners[0])))


def with_declared_system(frame: Frame, crs: Any, what: str, way_out: str = _CONVERTING) -> Frame:
    """``frame`` in the system ``crs`` that the user gives, which its labels must not contradict."""
    if crs is None:
        return frame
    system, frame = (
        ReferenceSystem.of(crs),
        with_default_plane(frame, f"a reference system for {what}"),
    )
    names = [frame.names[at] for at in frame.plane or ()]
    if frame.stated is not None and not frame.stated.agrees(system):
        raise ValueError(
            f"the coordinates of {what} are in {frame.stated} by their own label, not in {system}; "
            f"{way_out}"
        )
    if _are_degrees(frame, system):
        raise ValueError(f"{names} of {what} are degrees, but {system} is projected; {way_out}")
    if system.angular and not frame.could_be_degrees():
        raise ValueError(
            f"the coordinates {names} cannot be in {system}, which counts in degrees; {way_out}"
        )
    return frame.replace(system=system)


def _with_default_names(frame: Frame) -> Frame:
    """``frame`` with the default axis names, which maps keep for a matrix with labelled columns."""
    defaults = list(Frame.bare(len(frame.axes)).names)
    roles = [str(axis.role) for axis in frame.axes]
    names = roles if sorted(roles) == defaults else defaults
    axes = [
        dataclasses.replace(
            axis, name=name, alias=axis.name, role=axis.role or Axis.named(name).role
        )
        for axis, name in zip(frame.axes, names)
    ]
    return frame.replace(axes=tuple(axes), named=False)


def _standardise_angles(frame: Frame, points: np.ndarray) -> tuple[Frame, np.ndarray]:
    """Convert angles to degrees east and north, and on the sphere make them the first columns."""
    axes, factors = list(frame.axes), [1.0] * len(frame.axes)
    plane = frame.plane if frame.angular else None
    for at in plane or ():
        if (unit := frame.unit(at)) and unit.kind == "angle" and unit.size != 1:
            axes[at] = dataclasses.replace(axes[at], unit=unit).in_degrees()
            factors[at] = unit.size
    order = list(range(len(axes)))
    if frame.geographic and plane:
        order = [*plane, *(at for at in order if at not in plane)]
    if order == sorted(order) and set(factors) == {1}:
        return frame, points
    frame = frame.replace(
        axes=tuple(axes[at] for at in order), given=tuple((at, factors[at]) for at in order)
    )
    return frame, frame.from_given(points)


def read_places(
    X: Any, what: str, crs: Any = None, geographic: bool | None = None, by_name: bool = False
) -> tuple[Frame, np.ndarray]:
    """The frame of ``X``, and its (n, d) floats.

    Unless ``geographic`` says, degrees are taken on the sphere. Columns called longitude and
    latitude need ``crs`` or ``by_name`` for that, since kernels have been written for them as flat.
    """
    if (labelled := Labelled.of(X, what)) is None:
        frame, points = read_bare(X, what)
        frame = frame.around(points.T) if points.shape[1] else frame
    else:
        frame, places = labelled.read(labelled.axes(), what)
        points = stack_columns(places, frame.names, what)
        if labelled.system is not None and frame.plane is None and len(frame.axes) > 1:
            spatial = sum(axis.role not in ("time", "z") for axis in frame.axes)
            frame = (
                with_default_plane(frame, what).in_system(labelled.system) if spatial > 1 else frame
            )
        frame = _with_default_names(frame) if column_labels(X) else frame
    if not points.shape[1]:
        raise ValueError(f"{what} has no columns; it needs one per coordinate")
    frame = with_declared_system(frame, crs, "the observations")
    if frame.stated is not None and frame.angular:
        with_declared_system(frame, frame.stated, "the observations")
    if geographic is None:
        called = all(frame.axes[at].angular for at in frame.plane or ())
        geographic = frame.angular and (by_name or crs is not None or not called)
    if geographic:
        if points.shape[1] < 2:
            raise ValueError(
                f"geographic=True needs longitude and latitude, but {what} has one column"
            )
        if frame.system is not None and not frame.angular:
            raise ValueError(
                f"{what} is in {frame.system}, which is projected, so it is not geographic; "
                "leave that setting out"
            )
        frame = with_default_plane(frame, "geographic=True").replace(system=frame.system or DEGREES)
    frame, points = _standardise_angles(frame.replace(geographic=bool(geographic)), points)
    if geographic:
        check_degrees(np.nan_to_num(points[:, :2], posinf=0, neginf=0), what)
    # A bare array's extent is known, unless a system has changed how it is measured.
    return frame if labelled is None and frame.system is None else frame.around(points.T), points
