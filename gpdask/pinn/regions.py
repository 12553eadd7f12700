"""Balls, polygons and boxes: the shapes of domains, of what they exclude, and of shields."""

import math
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import shapely

from gpdask.frame.values import as_floats


class Ball:
    """The region ``|x - centre| < radius``.

    Parameters
    ----------
    centre : (k,) array_like
        On the first ``k`` axes of space. Along any others the region is a cylinder.
    radius : float
    """

    axes = None

    def __init__(self, centre: Any, radius: float) -> None:
        self.centre, self.radius = as_floats(centre, "centre").ravel(), float(radius)
        if not (self.centre.size and np.isfinite(self.centre).all() and 0 < self.radius < np.inf):
            raise ValueError("a Ball needs a finite centre and a positive radius")
        self.low, self.high = self.centre - self.radius, self.centre + self.radius

    def __repr__(self) -> str:
        return f"Ball({self.centre.tolist()}, {self.radius!r})"

    def _holds(self, points: np.ndarray, grow: float) -> np.ndarray:
        return np.asarray(np.linalg.norm(points - self.centre, axis=1) < self.radius + grow)

    def _surface(self, count: int, random: np.random.Generator) -> "Surface":
        k = len(self.centre)
        normals = random.normal(size=(count, k))
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        area = 2 * math.pi ** (k / 2) / math.gamma(k / 2) * self.radius ** (k - 1)
        return self.centre + self.radius * normals, normals, area

    def _distance_function(self, points: np.ndarray) -> np.ndarray:
        """A polynomial that is zero on the surface alone."""
        return np.asarray(1 - ((points - self.centre) ** 2).sum(axis=1) / self.radius**2)


class Polygon:
    """The region inside a ring on the first two axes of space, and a prism along any others.

    Parameters
    ----------
    vertices : (n, 2) array_like or shapely.Polygon
        The corners in order. A shapely polygon may have holes.
    """

    axes = None

    def __init__(self, vertices: Any) -> None:
        if not isinstance(vertices, shapely.Polygon):
            ring = as_floats(vertices, "vertices")
            if ring.ndim != 2 or ring.shape[1] != 2 or len(ring) < 3 or not np.isfinite(ring).all():
                raise ValueError("a Polygon needs three or more finite vertices, as rows (x, y)")
            vertices = shapely.Polygon(ring)
        if not vertices.is_valid or not vertices.area:
            raise ValueError(
                f"the Polygon encloses no simple region ({shapely.is_valid_reason(vertices)}); "
                "give its vertices in order along the ring"
            )
        self._shape = shapely.geometry.polygon.orient(vertices)
        #: Closed rings: the outer one anticlockwise, and then the holes clockwise.
        self.rings = [
            shapely.get_coordinates(boundary) for boundary in shapely.get_rings(self._shape)
        ]
        self.low, self.high = np.reshape(self._shape.bounds, (2, 2))

    def __repr__(self) -> str:
        holes = f" less {len(self.rings) - 1} hole(s)" * (len(self.rings) > 1)
        return f"Polygon({self.rings[0][:-1].tolist()}{holes})"

    @property
    def _sides(self) -> tuple[np.ndarray, np.ndarray]:
        """Where each side starts, and the step to its end."""
        starts = np.vstack([ring[:-1] for ring in self.rings])
        steps = np.vstack([np.diff(ring, axis=0) for ring in self.rings])
        return starts[steps.any(axis=1)], steps[steps.any(axis=1)]

    def _holds(self, points: np.ndarray, grow: float) -> np.ndarray:
        shape = self._shape.buffer(grow, join_style="mitre")
        return np.asarray(shapely.contains_xy(shape, *points.T))

    def _surface(self, count: int, random: np.random.Generator) -> "Surface":
        starts, steps = self._sides
        lengths = np.linalg.norm(steps, axis=1)
        side = random.choice(len(steps), count, p=lengths / lengths.sum())
        normals = steps[side, ::-1] * (1, -1) / lengths[side, None]
        return starts[side] + random.random((count, 1)) * steps[side], normals, lengths.sum()

    @property
    def _convex(self) -> bool:
        return bool(self._shape.area > (1 - 1e-12) * self._shape.convex_hull.area)

    def _distance_function(self, points: np.ndarray) -> np.ndarray:
        """A polynomial that is zero on the line through each side."""
        middle = self.rings[0][:-1].mean(axis=0)
        normals = [(start, step[::-1] * (1, -1)) for start, step in zip(*self._sides)]
        return np.prod([(points - at) @ n / ((middle - at) @ n) for at, n in normals], axis=0)


class Box:
    """The region ``low ≤ x ≤ high``. An axis named ``t`` or ``time`` is time.

    Parameters
    ----------
    bounds : mapping or list
        ``(low, high)`` for each axis. The axes of a list take the names of the readings' columns.
    exclude : list of Ball, Box or Polygon
        Regions that are no part of it, such as a notch or the surroundings of a source. Maps are
        NaN there. An excluded Box with named axes spans the others whole.
    within : Ball or Polygon, optional
        Keep only what is inside this. It gives a round or polygonal domain a time axis or a height.
    """

    def __init__(self, bounds: Any, exclude: Any = (), within: Any = None) -> None:
        named = isinstance(bounds, Mapping)
        self.axes = tuple(map(str, bounds)) if named else None
        pairs = [as_floats(pair, "bounds") for pair in (bounds.values() if named else bounds)]
        if not pairs or not all(p.shape == (2,) and -np.inf < p[0] < p[1] < np.inf for p in pairs):
            raise ValueError(
                f'a Box needs finite (low, high) with low < high on each axis, such as {{"x": '
                f'(0, 10), "y": (0, 8)}}; got {bounds!r}'
            )
        self.low, self.high = np.transpose(pairs)
        self.exclude = [exclude] if isinstance(exclude, Region) else list(exclude)
        if not all(isinstance(region, Region) for region in self.exclude):
            raise TypeError(f"exclude takes Ball, Box and Polygon regions, not {exclude!r}")
        self.within = within
        if not isinstance(within, Ball | Polygon | None):
            raise TypeError(f"within takes a Ball or a Polygon, not {within!r}")

    def __repr__(self) -> str:
        pairs = list(zip(self.low.tolist(), self.high.tolist()))
        rest = f", exclude={self.exclude}" if self.exclude else ""
        rest += f", within={self.within}" if self.within else ""
        return f"Box({dict(zip(self.axes, pairs)) if self.axes else pairs}{rest})"

    def _surface(self, count: int, random: np.random.Generator) -> "Surface":
        sides = self.high - self.low
        areas, rows = sides.prod() / sides, np.arange(count)
        axis, upper = random.choice(len(sides), count, p=areas / areas.sum()), rows % 2
        points, normals = random.uniform(self.low, self.high, (2, count, len(sides)))
        points[rows, axis] = np.where(upper, self.high[axis], self.low[axis])
        normals[:], normals[rows, axis] = 0, 2 * upper - 1
        return points, normals, 2 * areas.sum()


Region: TypeAlias = Ball | Polygon | Box
#: Uniform points on a surface, its outward normals there, and its area.
Surface: TypeAlias = tuple[np.ndarray, np.ndarray, float]


def as_box(domain: Any) -> Box | None:
    """The ``domain`` keyword as a Box."""
    domain = Polygon(domain) if isinstance(domain, shapely.Polygon) else domain
    if isinstance(domain, Ball | Polygon):
        return Box(list(zip(domain.low, domain.high)), within=domain)
    return domain if isinstance(domain, Box | None) else Box(domain)


def to_plain(region: Region) -> dict[str, Any]:
    """Convert a region to plain values, for saving."""
    if isinstance(region, Ball):
        return {"centre": region.centre.tolist(), "radius": region.radius}
    if isinstance(region, Polygon):
        return {"rings": [ring.tolist() for ring in region.rings]}
    pairs = list(zip(region.low.tolist(), region.high.tolist()))
    return {
        "bounds": dict(zip(region.axes, pairs)) if region.axes else pairs,
        "exclude": [to_plain(excluded) for excluded in region.exclude],
        "within": region.within and to_plain(region.within),
    }


def from_plain(record: dict[str, Any]) -> Any:
    """The inverse of `to_plain`."""
    if "radius" in record:
        return Ball(**record)
    if "rings" in record:
        return Polygon(shapely.Polygon(record["rings"][0], record["rings"][1:]))
    within = record.get("within") and from_plain(record["within"])
    return Box(record["bounds"], [from_plain(excluded) for excluded in record["exclude"]], within)
