"""The kinds of axes, such as the plane, depth and time, each with a unit of its own."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from gpdask.kernels import Nugget
from gpdask.kernels.geometry import EARTH_RADIUS, Sphere
from gpdask.kernels.stationary import Stationary


@dataclass(frozen=True)
class AxisKinds:
    """Columns sorted into kinds, each with a unit of its own. The first kind is the map's plane."""

    #: The columns of the embedded points. On the sphere, "up" is the plane's third.
    kinds: tuple[tuple[int, ...], ...]
    origin: np.ndarray
    #: The extent of each column's kind.
    units: np.ndarray
    sphere: Sphere | None

    @classmethod
    def over(cls, points: np.ndarray, plane: tuple[int, ...], sphere: Sphere | None) -> "AxisKinds":
        """Every column that varies, and is not in the ``plane``, is a kind of its own."""
        embedded = points if sphere is None else sphere.embed(points)
        origin = np.array([column.min() for column in embedded.T])
        units = np.array([column.max() for column in embedded.T]) - origin
        others = [(at,) for at in range(points.shape[1]) if at not in plane and units[at]]
        plane = plane if sphere is None else (*plane, points.shape[1])
        units[list(plane)] = units[list(plane)].max()
        return cls((plane, *others), origin, np.where(units > 0, units, 1.0), sphere)

    def places(self, points: np.ndarray) -> np.ndarray:
        """``points`` in the unit cube."""
        embedded = points if self.sphere is None else self.sphere.embed(points)
        return np.asarray((embedded - self.origin) / self.units)

    def plan(self, places: np.ndarray) -> np.ndarray:
        """``places`` seen from above. The sphere is unrolled so as to keep areas."""
        flat = places[:, list(self.columns(0))]
        if self.sphere is None:
            return flat
        up = (places[:, -1] * self.units[-1] + self.origin[-1]) / EARTH_RADIUS
        flat = (flat + self.origin[:2] / self.units[:2]) * np.sqrt(2 / (1 + up + 1e-9))[:, None]
        return np.asarray(flat - flat.min(axis=0))

    def columns(self, kind: int) -> tuple[int, ...]:
        """The user's columns of one kind."""
        return self.kinds[kind][:2]

    @property
    def dimensions(self) -> int:
        """The number of the user's coordinates."""
        return len(self.units) - (self.sphere is not None)

    @property
    def rise_unit(self) -> float:
        """The slope of a layer that crosses the whole second kind of axis over the whole plane."""
        return float(self.units[self.kinds[1][0]] / self.units[self.kinds[0][0]])

    def kind_of(self, column: int) -> int:
        """The kind that a column belongs to."""
        return next(kind for kind, columns in enumerate(self.kinds) if column in columns)

    def structure(
        self, family: Stationary, lengths: Mapping[int, float], variance: float = 1.0
    ) -> Stationary:
        """A kernel over some kinds of axes, with the length of each as a share of its extent."""
        columns = [column for kind in sorted(lengths) for column in self.columns(kind)]
        scaled = [lengths[self.kind_of(column)] * self.units[column] for column in columns]
        length = tuple(scaled) if len(lengths) > 1 else scaled[0]
        return dataclasses.replace(family, variance=variance, length=length, axes=tuple(columns))

    def lengths(self, structure: Stationary) -> dict[int, float]:
        """The inverse of `structure`: a kernel's length along each kind of axis that it reads."""
        pairs = zip(structure.axes or (), np.ravel(structure.length).tolist())
        return {self.kind_of(column): length / self.units[column] for column, length in pairs}

    def nugget(self, variance: float) -> Nugget:
        """A nugget that reads the coordinates, and no label after them."""
        return Nugget(variance, axes=tuple(range(self.dimensions)))
