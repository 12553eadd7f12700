"""Where an equation holds: a box whose axes have names, cut to some regions."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpdask.frame.names import default_axes, match_names
from gpdask.inputs.grid import Grid
from gpdask.inputs.labels import Labels
from gpdask.notices import warn
from gpdask.pinn.regions import Box, Region

#: Points this far outside, as a share of the side, are on the face: float32 axes are that coarse.
_SLACK = 1e-6


class Domain:
    """A `Box` with named axes: tests of membership, sampling, and the scaling to [-1, 1]."""

    def __init__(self, box: Box, axes: Sequence[str] | None = None) -> None:
        self.box, self.low, self.high = box, box.low, box.high
        self.axes = box.axes or tuple(axes or default_axes(len(box.low)))
        if len(self.axes) != len(self.low):
            raise ValueError(f"the domain has {len(self.low)} axes, but X has {list(self.axes)}")
        times = [a for a, name in enumerate(self.axes) if name.strip().lower() in ("t", "time")]
        self.time = times[0] if times else None
        self.space = [a for a in range(len(self.axes)) if a != self.time]
        #: Each region, with whether the domain is inside it.
        self.cuts = [(cut, cut is box.within) for cut in (*box.exclude, box.within) if cut]
        for region, _ in self.cuts:
            self.columns(region)
        #: The characteristic length of each axis. Those of space share one, as a Laplacian needs.
        self.units = (self.high - self.low) / 2
        if self.space:
            self.units[self.space] = np.median(self.units[self.space])

    @property
    def named(self) -> Box:
        """The box, with the names of the axes."""
        return Box(
            dict(zip(self.axes, zip(self.low, self.high))), self.box.exclude, self.box.within
        )

    def columns(self, region: Region) -> list[int]:
        """The axes on which a region is given."""
        if region.axes:
            return [self.index(name) for name in region.axes]
        count = len(region.low)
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
        matches = match_names([axis], self.axes) if isinstance(axis, str) else None
        if matches is None:
            raise ValueError(
                f"there is no axis {axis!r} among {list(self.axes)}; name the axes in the Box, "
                'as in Box({"x": (0, 1), "t": (0, 5)})'
            )
        return self.axes.index(matches[0])

    def holds(self, region: Region, points: np.ndarray, grow: float = 0.0) -> np.ndarray:
        """Mask the points in ``region``, after it is grown by a share of the domain's size."""
        columns = self.columns(region)
        slack, coordinates = grow * (self.high - self.low)[columns], points[:, columns]
        if not isinstance(region, Box):
            return region._holds(coordinates, float(slack.mean()))
        inside = ((coordinates > region.low - slack) & (coordinates < region.high + slack)).all(
            axis=1
        )
        return np.asarray(inside & Domain(region).uncut(coordinates, grow))

    def uncut(self, points: np.ndarray, grow: float = 0.0) -> np.ndarray:
        """Mask the points that are in no excluded region, and inside any enclosing one."""
        kept = np.ones(len(points), dtype=bool)
        for region, inside in self.cuts:
            kept &= self.holds(region, points, grow if inside else -grow) == inside
        return kept

    def interior(self, points: np.ndarray, grow: float = 0.0) -> np.ndarray:
        """Which points are inside, and not on the boundary."""
        slack = grow * (self.high - self.low)
        inside = ((points > self.low - slack) & (points < self.high + slack)).all(axis=1)
        return np.asarray(inside & self.uncut(points, grow))

    def contains(self, points: np.ndarray) -> np.ndarray:
        """Which of the (m, d) points are inside or on the boundary."""
        near = self.interior(points, _SLACK)
        if self.cuts:
            # Where a region meets a face or another region, a wall has nothing on either side.
            rows = np.flatnonzero(near & ~self.interior(points, -_SLACK))
            near[rows], reach = False, 3 * _SLACK * (self.high - self.low)
            for signs in itertools.product((-1, 1), repeat=len(self.axes)):
                near[rows] |= self.interior(points[rows] + reach * signs)
        return near

    def sample(
        self, count: int, random: np.random.Generator, face: tuple[int, int] | None = None
    ) -> np.ndarray:
        """Uniform points inside, or on the face ``(axis, -1 or 1)``, which may be all excluded."""
        accepted = np.empty((0, len(self.axes)))
        for _ in range(200):
            points = random.uniform(self.low, self.high, (count, len(self.axes)))
            if face is not None:
                points[:, face[0]] = (self.high if face[1] > 0 else self.low)[face[0]]
            accepted = np.vstack([accepted, points[self.contains(points)]])
            if len(accepted) >= count:
                return accepted[:count]
        if face is None:
            raise ValueError(f"nearly all of {self.box} is excluded; make the regions smaller")
        return accepted

    @property
    def faces(self) -> list[tuple[int, int]]:
        """The box's faces in space, but for any that only touches the enclosing region."""
        low, high = np.full((2, len(self.axes)), [[-np.inf], [np.inf]])
        if (around := self.box.within) is not None:
            low[self.columns(around)], high[self.columns(around)] = around.low, around.high
        cutting = {-1: self.low > low, 1: self.high < high}
        return [(axis, side) for axis in self.space for side in (-1, 1) if cutting[side][axis]]

    def has_face(self, face: tuple[int, int]) -> bool:
        """Whether the regions leave more of ``face`` than a point or a line."""
        return len(self.sample(9, np.random.default_rng(0), face)) == 9

    def rounded(self, point: np.ndarray) -> str:
        """Format a point, rounded to a few thousandths of the domain's size."""
        digits = int(2.5 - np.log10((self.high - self.low).max()))
        return f"({', '.join(f'{coordinate:.10g}' for coordinate in np.round(point, digits))})"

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
