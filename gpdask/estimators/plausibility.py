"""Warnings of places, values and kernels that can be kriged with, but are unlikely to be meant."""

import numpy as np
import pandas as pd

from gpdask.frame.frame import FAR
from gpdask.frame.placeholders import placeholders
from gpdask.inputs.observations import Observations
from gpdask.kernels import Kernel, Spherical
from gpdask.kernels.geometry import EARTH_RADIUS, Sphere
from gpdask.notices import Notes

#: So many degrees from the centre of the data, east has turned enough to change a length by 15%.
_REGION = 30.0
_MOST_CENSORED = 0.85


def is_in_km(kernel: Kernel | None) -> bool:
    """Whether it comes from a model on the sphere."""
    return kernel is not None and any(leaf._in_km for leaf in kernel.leaves())


def warn_of_origin(data: Observations, notes: Notes) -> None:
    """Warn of rows at (0, 0) far from all others, as a receiver with no fix records them."""
    frame = data.labels.frame
    plane = list(frame.plane or ())
    if not (plane and frame.low) or frame.beyond(np.zeros((1, len(frame.axes))))[0, plane].any():
        return
    zero = (data.points[:, plane[0]] == 0) & (data.points[:, plane[1]] == 0)
    # A sample of partitioned readings may have none of them, but the extent is that of all.
    if len(zero) - zero.sum() < 3 or not (zero.any() or data.whole is not None):
        return
    rest = frame.around(data.points[~zero].T)
    if (
        rest.beyond(np.zeros((1, len(frame.axes))))[0, plane].max()
        > FAR * rest.spans()[plane].max()
    ):
        count = zero.sum() if data.whole is None else "some"
        notes.warn(
            f"{count} row(s) lie at (0, 0), far from all the "
            "others, as if a receiver had no fix; drop them, or the map will span the way there"
        )


def warn_of_values(data: Observations, period: float | None, notes: Notes) -> None:
    """Warn of values that are likely to mean something else than they are taken for."""
    if data.sides is not None:
        limits, measured = data.values[data.sides < 0, 0], data.values[data.sides == 0, 0]
        if (limits == 0).any() and measured.min() > 3 * np.ptp(np.quantile(measured, [0, 0.05])):
            notes.warn("readings are marked as below 0; put the detection limit in y for them")
    if period and period >= 90 and np.ptp(data.values) > 1 and abs(data.values).max() < 6.3:
        notes.warn(f"the directions look like radians, but the period is {period:g}; give 2π")


def warn_of_markers(data: Observations, notes: Notes) -> None:
    """Warn of numbers such as -9999 among the values."""
    for value in placeholders(pd.Series(data.values.ravel())):
        if abs(value) > 100:
            rows = data.index[(abs(data.values / value - 1) < 1e-6).any(axis=1)]
            notes.warn(
                f"{len(rows)} row(s) hold {value:g}, such as row {rows[0]}; if that means missing, "
                "make it NaN"
            )


def warn_of_little_information(data: Observations, notes: Notes) -> None:
    """Warn that a kernel is fitted to few events, or to few readings that are not limits."""
    if data.sides is not None and (share := np.mean(data.sides != 0)) > _MOST_CENSORED:
        cause = f"{share:.0%} of the readings are limits"
    elif data.exposure is not None and np.count_nonzero(data.values) < len(data) / 4:
        cause = f"only {np.count_nonzero(data.values)} of the {len(data)} counts are not zero"
    else:
        return
    notes.warn(
        f"{cause}, which tells little of the kernel, so the intervals may be far too narrow; give "
        "a kernel from a like survey if you can"
    )


def _warn_of_unit(kernel: Kernel, data: Observations, notes: Notes) -> None:
    """Warn of a kernel in km whose lengths will be read in another unit."""
    frame = data.labels.frame
    unit = frame.unit(frame.plane[0]) if frame.plane else None
    way_out = "pass geographic=True for km on the sphere, or geographic=False if that is meant"
    if is_in_km(kernel) and not (unit and unit.kind == "length" and unit.size == 1e3):
        notes.warn(f"the kernel was fitted in km, but its lengths are now taken as flat; {way_out}")
    elif frame.angular and frame.plane and frame.low:
        lengths = [
            np.max(length)
            for leaf in kernel.leaves()
            if (length := getattr(leaf, "length", None)) is not None
            and frame.plane[0] in (leaf.axes or frame.plane)
            and (len(leaf.axes or frame.axes) == 2 or not np.ndim(length))
        ]
        extent = frame.spans()[frame.plane[0]]
        if extent and max(lengths, default=0) > 2 * extent:
            notes.warn(
                f"the kernel's length of {max(lengths):.4g} is taken in degrees, though the data "
                f"span only {extent:.3g}; {way_out}"
            )


def _warn_of_turning(kernel: Kernel, data: Observations, notes: Notes) -> None:
    """Warn of anisotropy on data that reach so far round the globe that its axes turn."""
    lengths = [
        np.ravel(getattr(leaf, "length", 0))[:2]
        for leaf in kernel.leaves()
        if 0 in (leaf.axes or [0])
    ]
    if all(max(pair) <= 1.1 * min(pair) for pair in lengths):
        return
    places = data.points[:: len(data) // 10_000 + 1, :2]
    up = Sphere.around(places).embed(places)[:, -1].min() / EARTH_RADIUS
    if (reach := np.degrees(np.arccos(max(up, -1)))) > _REGION:
        notes.warn(
            f"the kernel's east and north are those at the centre of the data, which reach "
            f"{reach:.0f}° from it, so its lengths are wrong far from there; give azimuth=90 to "
            "Kriging (--azimuth), whose mesh keeps an east-west length at every longitude"
        )


def check_kernel(
    kernel: Kernel, data: Observations, notes: Notes, geographic: bool | None, on_mesh: bool
) -> None:
    """Refuse a kernel that does not fit the coordinates, and warn of one that hardly does."""
    dimensions, frame = data.points.shape[1], data.labels.frame
    kernel.check(dimensions, frame.geographic)
    by_position = any(leaf.axes or np.ndim(getattr(leaf, "length", 0)) for leaf in kernel.leaves())
    if by_position and any(column > 1 for column, _ in frame.given[:2]):
        notes.warn(
            f"the kernel's axes and lengths count in the order {list(frame.names)}, since "
            "longitude and latitude come first on the sphere; give the columns in that order"
        )
    for leaf in kernel.leaves():
        if isinstance(leaf, Spherical) and len(leaf.axes or range(dimensions)) > 3:
            notes.warn("Spherical is not a valid covariance beyond three dimensions; prefer Matern")
    if frame.geographic and not on_mesh:
        _warn_of_turning(kernel, data, notes)
    elif not frame.geographic and geographic is None:
        _warn_of_unit(kernel, data, notes)
