"""The keywords of a search neighbourhood, in the coordinates of a fit."""

from typing import Any

import numpy as np

from gpdask.frame.compass import with_xy_first
from gpdask.frame.frame import Frame
from gpdask.kernels import Kernel
from gpdask.kernels.geometry import rotation
from gpdask.kernels.stationary import Stationary
from gpdask.solvers.base import Quotas, Radius


def _spatial_axes(frame: Frame | None) -> tuple[int, ...]:
    if frame is None or frame.geographic:
        return 0, 1
    return tuple(at for at, axis in enumerate(frame.axes) if axis.role != "time") or (0,)


def _orientation(kernel: Kernel | None, frame: Frame, axes: tuple[int, ...]) -> np.ndarray:
    """The axes of the kernel's first turned term as rows, and then any that it does not read."""
    for leaf in () if kernel is None else with_xy_first(kernel, frame).leaves():
        if isinstance(leaf, Stationary) and leaf.azimuth is not None:
            read = leaf.axes or tuple(range(len(frame.axes)))
            if set(read) <= set(axes):
                order = [axes.index(at) for at in dict.fromkeys([*read, *axes])]
                rows, turned = np.eye(len(axes))[order], slice(len(read))
                rows[turned] = rotation(len(read), leaf.azimuth, leaf.dip, leaf.roll) @ rows[turned]
                return rows
    return np.eye(len(axes))


def search_radius(given: Any, fewest: int, kernel: Kernel | None, frame: Frame | None) -> Radius:
    """``max_distance``: one radius along the axes of space, or those of an ellipsoid."""
    axes, radii = _spatial_axes(frame), np.asarray(given, dtype=float)
    if not radii.ndim or frame is None:
        return Radius(float(radii.max()), fewest, axes)
    if frame.geographic:
        raise ValueError("on the sphere max_distance is one number, in km; or project the points")
    if len(radii) != len(axes):
        raise ValueError(
            f"max_distance has {len(radii)} radii, but there are {len(axes)} axes of space; give "
            "one radius, or one for each"
        )
    matrix = tuple(map(tuple, _orientation(kernel, frame, axes) / radii[:, None]))
    return Radius(1.0, fewest, axes, tuple(radii.tolist()), matrix, len(axes) == len(frame.axes))


def search_quotas(sectors: int | None, per_group: int | None, frame: Frame | None) -> Quotas:
    """``sectors`` and ``max_per_group``."""
    axes = dict.fromkeys([*((frame and frame.plane) or ()), *_spatial_axes(frame)])
    return Quotas(sectors or 1, per_group, tuple(axes))
