"""Distances: between pairs of points, along rotated axes and on the sphere."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpdask.backend import Array, backend_of

EARTH_RADIUS = 6371.0088  # km, the mean radius


def rotation(dimensions: int, azimuth: Any, dip: Any = 0.0, roll: Any = 0.0) -> np.ndarray:
    """GSLIB's rotation. Its rows are the major, the minor and the third axis."""
    heading, tilt, twist = (angle * np.pi / 180 for angle in (90 - azimuth, dip, roll))

    def turn(angle: Any, a: int, b: int) -> np.ndarray:
        matrix = np.eye(dimensions, dtype=np.result_type(angle))
        matrix[a, a] = matrix[b, b] = np.cos(angle)
        matrix[a, b], matrix[b, a] = np.sin(angle), -np.sin(angle)
        return matrix

    if dimensions == 2:
        return turn(heading, 0, 1)
    return turn(twist, 1, 2) @ turn(tilt, 0, 2) @ turn(heading, 0, 1)


@dataclass(frozen=True)
class Sphere:
    """Longitude and latitude as points in space, in km.

    Distances are then chords through the globe, and any covariance that is valid in three
    dimensions is valid on the sphere. The axes point east, north and up at a chosen centre.
    "Up" is put after any further columns, so that each column keeps its index.
    """

    longitude: float
    latitude: float

    @classmethod
    def around(cls, points: np.ndarray) -> "Sphere":
        """Centre the axes on the mean direction of ``points``."""
        return cls.towards(cls(0.0, 0.0).embed(points[:, :2]).mean(axis=0))

    @classmethod
    def towards(cls, direction: np.ndarray) -> "Sphere":
        """Centre the axes on a ``direction``, as ``Sphere(0, 0)`` embeds it."""
        east, north, up = direction
        latitude = np.arctan2(north, np.hypot(east, up))
        return cls(float(np.degrees(np.arctan2(east, up))), float(np.degrees(latitude)))

    def embed(self, points: Array) -> Array:
        """(longitude, latitude, ...) to (east, north, ..., up)."""
        xp = backend_of(points).xp
        turn = xp.radians((points[..., 0] - self.longitude + 180) % 360 - 180)
        latitude = xp.radians(points[..., 1])
        outward, polar = xp.cos(latitude) * xp.cos(turn), xp.sin(latitude)
        cos, sin = self._tilt()
        east = xp.cos(latitude) * xp.sin(turn)
        out = xp.empty((*points.shape[:-1], points.shape[-1] + 1))
        out[..., 0] = EARTH_RADIUS * east
        out[..., 1] = EARTH_RADIUS * (cos * polar - sin * outward)
        out[..., 2:-1] = points[..., 2:]
        out[..., -1] = EARTH_RADIUS * (cos * outward + sin * polar)
        return out

    def restore(self, embedded: np.ndarray) -> np.ndarray:
        """The inverse of `embed`, with longitudes in [-180, 180)."""
        east, north, up = embedded[..., 0], embedded[..., 1], embedded[..., -1]
        cos, sin = self._tilt()
        outward, polar = cos * up - sin * north, cos * north + sin * up
        points = embedded[..., :-1].copy()
        points[..., 0] = (np.degrees(np.arctan2(east, outward)) + self.longitude + 180) % 360 - 180
        points[..., 1] = np.degrees(np.arctan2(polar, np.hypot(east, outward)))
        return points

    def _tilt(self) -> tuple[float, float]:
        angle = np.radians(self.latitude)
        return float(np.cos(angle)), float(np.sin(angle))


def embedded_columns(
    axes: tuple[int, ...], dimensions: int, sphere: Sphere | None
) -> tuple[int, ...]:
    """The columns behind some of the user's axes: on the sphere, "up" joins east and north."""
    return (*axes, dimensions) if sphere is not None and 0 in axes else axes


def mapped(points: Array, matrix: np.ndarray) -> Array:
    """``points @ matrix.T``, with the same rounding for a point wherever it stands."""
    flat = points.reshape(-1, points.shape[-1])
    factors = backend_of(points).asarray(matrix)
    out = factors[:, :1] * flat[:, 0]  # each coordinate contiguous
    for column in range(1, flat.shape[1]):
        out += factors[:, column, None] * flat[:, column]
    return out.T.reshape(*points.shape[:-1], len(matrix))


class Pairs:
    """Two arrays of points that broadcast against each other, with their distances cached.

    One formula thus serves a full matrix, its diagonal, and any list of pairs.
    """

    def __init__(self, left: Array, right: Array, sphere: Sphere | None = None) -> None:
        self.left, self.right, self.sphere = left, right, sphere
        self.backend = backend_of(left)
        self.shape = np.broadcast_shapes(left.shape[:-1], right.shape[:-1])
        self._cache: dict[Hashable, Array] = {}

    @classmethod
    def outer(cls, rows: Array, columns: Array, sphere: Sphere | None = None) -> "Pairs":
        """Every row point with every column point."""
        return cls(rows[:, None], columns[None], sphere)

    @property
    def dimensions(self) -> int:
        """The number of coordinates that the user gave."""
        return int(self.left.shape[-1]) - (self.sphere is not None)

    def columns(self, axes: Sequence[int] | None) -> tuple[int, ...]:
        """The `embedded_columns` behind the user's ``axes``, or behind all of them."""
        chosen = tuple(range(self.dimensions) if axes is None else axes)
        return embedded_columns(chosen, self.dimensions, self.sphere)

    def select(self, columns: tuple[int, ...]) -> tuple[Array, Array]:
        """Both sides with only the given columns."""
        if columns == tuple(range(self.left.shape[-1])):
            return self.left, self.right
        return self.left[..., list(columns)], self.right[..., list(columns)]

    def cached(self, key: Hashable, compute: Callable[[], Array]) -> Array:
        """An array that all kernels on these pairs share, so it must not be overwritten."""
        if key not in self._cache:
            self._cache[key] = compute()
        return self._cache[key]

    def distance(self, columns: tuple[int, ...]) -> Array:
        """The plain distance. It is shared between kernels, so it must not be overwritten."""
        return self.cached(columns, lambda: self.backend.distance(*self.select(columns)))

    def separations(self, columns: tuple[int, ...], matrix: np.ndarray) -> list[Array]:
        """The components of ``matrix @ (left - right)``."""
        if len(self.shape) > 1:
            left, right = self.transformed(columns, matrix)
            return [left[..., axis] - right[..., axis] for axis in range(len(matrix))]

        def lags() -> Array:
            return self.backend.xp.stack([self.left[..., a] - self.right[..., a] for a in columns])

        mapped_lags = self.backend.asarray(matrix) @ self.cached(("lags", columns), lags)
        return [mapped_lags[axis] for axis in range(len(matrix))]

    def transformed(self, columns: tuple[int, ...], matrix: np.ndarray) -> tuple[Array, Array]:
        """Both sides in the axes of ``matrix``."""
        left, right = self.select(columns)
        # Large coordinates are made small first, so that scaling them loses no digits.
        if left.shape[:-1] == self.shape:
            return mapped(left - right, matrix), self.backend.xp.zeros(len(matrix))
        origin = right[(0,) * (right.ndim - 1)]
        return mapped(left - origin, matrix), mapped(right - origin, matrix)


class Lags(Pairs):
    """Separations with their lengths, which are all that a stationary kernel reads."""

    def __init__(self, lags: Array, lengths: Array, sphere: Sphere | None) -> None:
        super().__init__(lags, backend_of(lags).xp.zeros(lags.shape[-1]), sphere)
        self._cache[tuple(range(lags.shape[-1]))] = lengths

    def transformed(self, columns: tuple[int, ...], matrix: np.ndarray) -> tuple[Array, Array]:
        lags, origin = self.select(columns)
        return (self.backend.asarray(matrix) @ lags.T).T, origin
