"""Azimuths count from north, even where the columns do not begin with x and y."""

import dataclasses
from collections.abc import Callable

from gpdask.frame.frame import Frame
from gpdask.kernels.base import Kernel, Leaf
from gpdask.kernels.stationary import Stationary


def _misordered_axes(leaf: Leaf, frame: Frame) -> tuple[int, ...]:
    """The axes of a rotated kernel, if they include x and y but do not begin with them."""
    if not isinstance(leaf, Stationary) or leaf.azimuth is None or frame.plane is None:
        return ()
    axes = leaf.axes or tuple(range(len(frame.axes)))
    return axes if set(frame.plane) <= set(axes) and axes[:2] != frame.plane else ()


def _mapped(kernel: Kernel, frame: Frame, change: Callable[[Leaf], Leaf]) -> Kernel:
    return (
        kernel.map(change)
        if any(_misordered_axes(leaf, frame) for leaf in kernel.leaves())
        else kernel
    )


def with_xy_first(kernel: Kernel, frame: Frame) -> Kernel:
    """``kernel`` with each rotated term reading x first and y second, as its azimuth assumes."""

    def turn(leaf: Leaf) -> Leaf:
        if not (axes := _misordered_axes(leaf, frame)):
            return leaf
        return dataclasses.replace(leaf, axes=tuple(dict.fromkeys([*(frame.plane or ()), *axes])))

    return _mapped(kernel, frame, turn)


def with_azimuth_from_north(kernel: Kernel, frame: Frame) -> Kernel:
    """The same covariance, with the angles that were fitted on (y, x) converted to (x, y).

    On the sphere it also remembers that its lengths are km, for a model that it is given to.
    """
    if frame.geographic:
        return kernel.map(lambda leaf: leaf._marked_km())

    def mirror(leaf: Leaf) -> Leaf:
        columns = _misordered_axes(leaf, frame)
        if (
            columns[1::-1] != frame.plane
            or not isinstance(leaf, Stationary)
            or leaf.azimuth is None
        ):
            return leaf
        azimuth = (90 - leaf.azimuth) % (180 if len(columns) == 2 else 360)
        axes = (*columns[1::-1], *columns[2:])
        return dataclasses.replace(leaf, axes=axes, azimuth=azimuth, roll=0.0 - leaf.roll)

    return _mapped(kernel, frame, mirror)
