"""Where an equation holds: a box, less some regions."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gpdask.frame.names import default_axes, match_names
from gpdask.frame.values import as_floats
from gpdask.inputs.grid import Grid
from gpdask.inputs.labels import Labels
from gpdask.notices import warn

#: Points this far outside, as a share of the side, are on the face: float32 axes are that coarse.
_SLACK = 1e-6


class Ball:
    """The region ``|x - centre| < radius``, to exclude from a `Box`.

    Parameters
    ----------
    centre : (k,) array_like
        On the first ``k`` axes of space. Along any others the region is a cylinder.
    radius : float
    """

    def __init__(self, centre: Any, radius: float) -> None:
        self.centre, self.radius = as_floats(centre, "centre").ravel(), float(radius)
        if not (self.centre.size and np.isfinite(self.centre).all() and 0 < self.radius < np.inf):
            raise ValueError("a Ball needs a finite centre and a positive radius")

    def __repr__(self) -> str:
        return f"Ball({self.centre.tolist()}, {self.radius!r})"


class Box:
    """The domain ``low ≤ x ≤ high``. An axis named ``t`` or ``time`` is time.

    Parameters
    ----------
    bounds : mapping or list
        ``(low, high)`` for each axis. The axes of a list take the names of the readings' columns.
    exclude : list of Ball or Box
        Regions where the equation does not hold, such as around a source. Maps are NaN there. An
        excluded Box with named axes spans the others whole.
    """

    def __init__(self, bounds: Any, exclude: Any = ()) -> None:
        named = isinstance(bounds, Mapping)
        self.axes = tuple(map(str, bounds)) if named else None
        pairs = [as_floats(pair, "bounds") for pair in (bounds.values() if named else bounds)]
        if not pairs or not all(p.shape == (2,) and -np.inf < p[0] < p[1] < np.inf for p in pairs):
            raise ValueError(
                f'a Box needs finite (low, high) with low < high on each axis, such as {{"x": '
                f'(0, 10), "y": (0, 8)}}; got {bounds!r}'
            )
        self.low, self.high = np.transpose(pairs)
        self.exclude = [exclude] if isinstance(exclude, Ball | Box) else list(exclude)
        if not all(isinstance(region, Ball | Box) for region in self.exclude):
            raise TypeError(f"exclude takes Ball and Box regions, not {exclude!r}")

    def __repr__(self) -> str:
        pairs = list(zip(self.low.tolist(), self.high.tolist()))
        holes = f", exclude={self.exclude}" if self.exclude else ""
        return f"Box({dict(zip(self.axes, pairs)) if self.axes else pairs}{holes})"


class Domain:
    """A `Box` whose axes have their names, and what is done with one."""

    def __init__(self, box: Box, axes: Sequence[str] | None = None) -> None:
        self.box, self.low, self.high = box, box.low, box.high
        self.axes = box.axes or tuple(axes or default_axes(len(box.low)))
        if len(self.axes) != len(self.low):
            raise ValueError(f"the domain has {len(self.low)} axes, but X has {list(self.axes)}")
        times = [a for a, name in enumerate(self.axes) if name.strip().lower() in ("t", "time")]
        self.time = times[0] if times else None
        self.space = [a for a in range(len(self.axes)) if a != self.time]
        self._holes = [(region, self._columns(region)) for region in box.exclude]
        #: The length that counts as 1 along each axis. Space has one, so that a Laplacian adds up.
        self.units = (self.high - self.low) / 2
        if self.space:
            self.units[self.space] = np.median(self.units[self.space])

    @property
    def named(self) -> Box:
        """The box, with the names of the axes."""
        return Box(dict(zip(self.axes, zip(self.low, self.high))), self.box.exclude)

    def _columns(self, region: Ball | Box) -> list[int]:
        if isinstance(region, Box) and region.axes:
            return [self.index(name) for name in region.axes]
        count = len(region.centre if isinstance(region, Ball) else region.low)
        columns = self.space if count <= len(self.space) else list(range(len(self.axes)))
        if count > len(columns):
            raise ValueError(f"{region} has more axes than the domain's {list(self.axes)}")
        return columns[:count]

    def index(self, axis: str | int) -> int:
        """The column of an axis, given by its name or its number."""
        if isinstance(axis, int) and 0 <= axis < len(self.axes):
            return axis
        if axis in ("t", "time") and self.time is not None:
            return self.time
        found = match_names([axis], self.axes) if isinstance(axis, str) else None
        if found is None:
            raise ValueError(
                f"there is no axis {axis!r} among {list(self.axes)}; name the axes in the Box, "
                'as in Box({"x": (0, 1), "t": (0, 5)})'
            )
        return self.axes.index(found[0])

    def contains(self, points: np.ndarray) -> np.ndarray:
        """Which of the (m, d) points are in the box and in no excluded region."""
        slack = _SLACK * (self.high - self.low)
        inside = ((points >= self.low - slack) & (points <= self.high + slack)).all(axis=1)
        for region, columns in self._holes:
            own = points[:, columns]
            if isinstance(region, Ball):
                inside &= np.linalg.norm(own - region.centre, axis=1) >= region.radius
            else:
                inside &= ~Domain(region).contains(own)
        return np.asarray(inside)

    def sample(
        self, count: int, random: np.random.Generator, face: tuple[int, int] | None = None
    ) -> np.ndarray:
        """Uniform points inside, or on the face ``(axis, -1 or 1)``, which may be all excluded."""
        found = np.empty((0, len(self.axes)))
        for _ in range(200):
            points = random.uniform(self.low, self.high, (count, len(self.axes)))
            if face is not None:
                points[:, face[0]] = (self.high if face[1] > 0 else self.low)[face[0]]
            found = np.vstack([found, points[self.contains(points)]])
            if len(found) >= count:
                return found[:count]
        if face is None:
            raise ValueError(f"nearly all of {self.box} is excluded; make the regions smaller")
        return found

    def normalise(self, points: np.ndarray) -> np.ndarray:
        """Points mapped to [-1, 1] on every axis. In float64, for the digits of UTM coordinates."""
        return np.asarray((2 * points - (self.low + self.high)) / (self.high - self.low))


def bounding_domain(points: np.ndarray, axes: Sequence[str]) -> Box:
    """The smallest box around ``points``."""
    low, high = points.min(axis=0), points.max(axis=0)
    if (low == high).any():
        raise ValueError(
            f"all points share one {axes[int((low == high).argmax())]}, so they span no domain; "
            "pass domain=, or drop that column"
        )
    return Box(dict(zip(axes, zip(low, high))))


def domain_grid(domain: Domain, grid: Any, spacing: Any, labels: Labels, crs: Any = None) -> Grid:
    """The grid of a map. One made from ``spacing`` stays inside the box."""
    resolved = Grid.over_box(labels.frame, domain, grid, spacing, crs)
    if grid is None:
        return resolved
    box, slack = resolved.window().box(), 1e-6 * (domain.high - domain.low)
    if box is None or (box[0] < domain.low - slack).any() or (box[1] > domain.high + slack).any():
        warn(f"the grid reaches outside the domain {domain.box}, so the map is NaN there")
    return resolved
