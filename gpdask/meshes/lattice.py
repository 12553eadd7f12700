"""A lattice that is even over the readings, and ever coarser beyond them."""

import math
from dataclasses import dataclass
from itertools import product

import numpy as np

from gpdask.frame.frame import Frame, wrapped
from gpdask.kernels.geometry import EARTH_RADIUS

KM_PER_DEGREE = math.radians(EARTH_RADIUS)
#: By dimensions: even steps beyond the readings, and the factor by which each further step grows.
_RIMS = {1: (3, 1.2), 2: (3, 1.35), 3: (1, 2.0)}
#: Readings over more degrees of longitude than this get a lattice all round the globe.
_AROUND = 240


def extent_of(frame: Frame, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (2, d) box around a frame and some points, and the length of a unit along each axis."""
    columns, units = list(points.T), np.ones(points.shape[1])
    if frame.geographic:
        columns[0] = wrapped(columns[0], (frame.low[0] + frame.high[0]) / 2)
        units[:2] = (
            KM_PER_DEGREE * max(np.cos(np.radians(points[:, 1])).mean(), 0.05),
            KM_PER_DEGREE,
        )
    box = np.array(
        [
            np.minimum(frame.low, [c.min() for c in columns]),
            np.maximum(frame.high, [c.max() for c in columns]),
        ]
    )
    if frame.geographic and np.ptp(box[:, 0]) > _AROUND:
        box[:, 0] = -180, 180
    return box, units


def _axis(
    low: float,
    high: float,
    step: float,
    margin: float,
    limits: tuple[float, float],
    d: int,
) -> np.ndarray:
    rim, growth = _RIMS[d]
    count = math.ceil((high - low) / step / 2) + rim
    grown = math.log(1 + margin / step * (growth - 1), growth)
    side = np.cumsum([*[step] * count, *(step * growth ** np.arange(1, math.ceil(grown) + 1))])
    # Round numbers are where walls tend to lie, so the nodes keep off them.
    nodes = (low + high) / 2 + 0.0318 * step + np.r_[-side[::-1], 0, side]
    return np.asarray(nodes[(nodes > limits[0] + step / 4) & (nodes < limits[1] - step / 4)])


@dataclass(frozen=True)
class NodeLattice:
    """Nodes in the model's coordinates. If ``spherical``, the first two are degrees."""

    axes: tuple[np.ndarray, ...]
    spherical: bool
    #: Whether the longitudes go all round.
    periodic: bool

    @classmethod
    def over(
        cls, box: np.ndarray, steps: np.ndarray, margins: np.ndarray, spherical: bool
    ) -> "NodeLattice":
        """With those ``steps`` in the ``box``, and reaching ``margins`` beyond it."""
        limits = [(-math.inf, math.inf)] * len(steps)
        if spherical:
            limits[:2] = (box[:, 0].mean() - 180, box[:, 0].mean() + 180), (-90, 90)
        axes = [_axis(*each, d=len(steps)) for each in zip(box[0], box[1], steps, margins, limits)]
        if periodic := spherical and np.ptp(box[:, 0]) > _AROUND:
            count = max(round(360 / steps[0]), 8)
            axes[0] = (np.arange(count) + 0.4682) * 360 / count - 180
        return cls(tuple(axes), spherical, bool(periodic))

    @property
    def shape(self) -> tuple[int, ...]:
        """The nodes along each axis."""
        return tuple(map(len, self.axes))

    @property
    def steps(self) -> np.ndarray:
        """The even step along each axis, in its own unit."""
        return np.array([np.diff(axis).min() for axis in self.axes])

    def at(self, index: np.ndarray) -> np.ndarray:
        """The points of the nodes with these numbers, in C order."""
        return np.column_stack(
            [a[i] for a, i in zip(self.axes, np.unravel_index(index, self.shape))]
        )

    def intervals(self, axis: int) -> np.ndarray:
        """The step before each node, and after the last. At an end it is that beside it."""
        return np.pad(np.diff(self.axes[axis]), 1, "edge")

    def following(self, index: np.ndarray, axis: int) -> np.ndarray:
        """The next node along an axis, or -1."""
        size, stride = self.shape[axis], math.prod(self.shape[axis + 1 :])
        last = index // stride % size == size - 1
        return np.where(
            last, index - (size - 1) * stride if self.periodic and not axis else -1, index + stride
        )

    def corners(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (points, 2^d) nodes of each point's cell, lowest first, and their linear weights."""
        nodes, weights = np.zeros((len(points), 1), dtype=np.int32), np.ones((len(points), 1))
        for at, (axis, values) in enumerate(zip(self.axes, points.T)):
            size = len(axis)
            if self.spherical and not at:
                axis = np.r_[axis, axis[0] + 360] if self.periodic else axis
                values = wrapped(values, (axis[0] + axis[-1]) / 2)
            position = np.interp(values, axis, np.arange(len(axis)))
            low = np.minimum(position.astype(np.int32), len(axis) - 2)
            pair, share = np.column_stack([low, (low + 1) % size]), position - low
            nodes = (nodes[:, :, None] * size + pair[:, None]).reshape(len(points), 2 << at)
            weights = (weights[:, :, None] * np.column_stack([1 - share, share])[:, None]).reshape(
                nodes.shape
            )
        return nodes, weights

    def cell_corners(self, index: np.ndarray) -> np.ndarray:
        """As `corners`, for the cells whose lowest nodes these are. Beyond the edge it is -1."""
        columns = []
        for offsets in product((0, 1), repeat=len(self.axes)):
            nodes = index
            for axis in np.flatnonzero(offsets).tolist():
                nodes = np.where(nodes < 0, -1, self.following(nodes, axis))
            columns.append(nodes)
        return np.column_stack(columns)
