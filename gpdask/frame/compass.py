"""Azimuths count from north, even where the columns do not begin with x and y."""

import dataclasses
from collections.abc import Callable

from gpdask.frame.frame import Frame
from gpdask.kernels.base import Kernel, Leaf
from gpdask.kernels.stationary import Stationary


def _columns(leaf: Leaf, frame: Frame) -> tuple[int, ...]:
    """What a rotated kernel reads, if the plane is among that but not in its place."""
    if not isinstance(leaf, Stationary) or leaf.azimuth is None or frame.plane is None:
        return ()
    own = leaf.axes or tuple(range(len(frame.axes)))
    return own if set(frame.plane) <= set(own) and own[:2] != frame.plane else ()


def _mapped(kernel: Kernel, frame: Frame, change: Callable[[Leaf], Leaf]) -> Kernel:
    return kernel.map(change) if any(_columns(own, frame) for own in kernel.leaves()) else kernel


def oriented(kernel: Kernel, frame: Frame) -> Kernel:
    """What the user means by ``kernel``: its rotated terms read x first and y second."""

    def turn(leaf: Leaf) -> Leaf:
        if not (own := _columns(leaf, frame)):
            return leaf
        return dataclasses.replace(leaf, axes=tuple(dict.fromkeys([*(frame.plane or ()), *own])))

    return _mapped(kernel, frame, turn)


def from_north(kernel: Kernel, frame: Frame) -> Kernel:
    """The same covariance, with the angles that were fitted on (y, x) spelled for (x, y)."""

    def mirror(leaf: Leaf) -> Leaf:
        own = _columns(leaf, frame)
        if own[1::-1] != frame.plane or not isinstance(leaf, Stationary) or leaf.azimuth is None:
            return leaf
        azimuth = (90 - leaf.azimuth) % (180 if len(own) == 2 else 360)
        axes = (*own[1::-1], *own[2:])
        return dataclasses.replace(leaf, axes=axes, azimuth=azimuth, roll=0.0 - leaf.roll)

    return _mapped(kernel, frame, mirror)
