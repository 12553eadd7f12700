"""Points on the boundary of a domain: on the faces of its box, and on the walls of its regions."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from gpdask.pinn.domain import Domain
from gpdask.pinn.regions import Ball, Box, Region

#: An axis, and -1 or 1 for its low or its high end.
Face = tuple[int, int]
#: Points, and the unit normals there that point out of the domain.
PointsAndNormals = tuple[np.ndarray, np.ndarray]

#: How far to step to either side of a surface, as a share of the domain's size, to test that it
#: is a wall: the domain then lies on one side only.
_WALL_OFFSET = 1e-5
#: The most points that are tried for each that is wanted.
_TRIES = 200


def solids(domain: Domain, region: Region) -> Iterator[tuple[Region, list[int]]]:
    """Yield ``region`` and the regions that cut it, each with its columns in the domain."""
    columns = domain.columns(region)
    yield region, columns
    if isinstance(region, Box):
        inner = Domain(region)
        for cut, _ in inner.cuts:
            for solid, within in solids(inner, cut):
                yield solid, [columns[at] for at in within]


def on_walls(
    domain: Domain, region: Region, count: int, random: np.random.Generator
) -> PointsAndNormals:
    """Sample points and normals uniformly where ``region`` bounds the domain, if anywhere."""
    accepted, sides = [], domain.high - domain.low
    for _ in range(_TRIES):
        parts = []
        for solid, columns in solids(domain, region):
            points = random.uniform(domain.low, domain.high, (count, len(sides)))
            normals = np.zeros_like(points)
            points[:, columns], normals[:, columns], area = solid._surface(count, random)
            parts.append((points, normals, area / sides[columns].prod()))
        for points, normals, area in parts:
            step = _WALL_OFFSET * domain.units * normals
            behind, ahead = domain.interior(points - step), domain.interior(points + step)
            kept = (behind != ahead) & normals[:, domain.space].any(axis=1)
            kept &= random.random(count) * max(part[2] for part in parts) < area
            accepted.append(np.c_[points, normals * np.where(behind, 1, -1)[:, None]][kept])
        if sum(map(len, accepted)) >= count:
            break
    points, normals = np.hsplit(random.permutation(np.vstack(accepted))[:count], 2)
    return points, normals


def is_hole(domain: Domain, region: Region) -> bool:
    """Whether an excluded region may be the surroundings of a source rather than a wall."""
    columns = domain.columns(region)
    inside = (region.low > domain.low[columns]) & (region.high < domain.high[columns])
    return region is not domain.box.within and (isinstance(region, Ball) or bool(inside.all()))


class BoundaryPatch(NamedTuple):
    """A part of the boundary: some faces of the box, and the walls of some regions."""

    faces: list[Face]
    walls: list[Region]
    #: A mask of points that narrows the patch.
    where: Callable[[np.ndarray], np.ndarray] | None = None

    def _whole(self, domain: Domain, count: int, random: np.random.Generator) -> PointsAndNormals:
        parts = []
        for axis, side in self.faces:
            points = domain.sample(-(-count // len(self.faces)), random, (axis, side))
            parts.append((points, np.zeros_like(points) + side * np.eye(points.shape[1])[axis]))
        for region in self.walls:
            parts.append(
                on_walls(domain, region, math.ceil(count / len(self.walls) ** 0.5), random)
            )
        none = np.empty((0, len(domain.axes)))
        points, normals = (np.vstack(arrays) for arrays in zip((none, none), *parts))
        return points, normals

    def sample(self, domain: Domain, count: int, random: np.random.Generator) -> PointsAndNormals:
        """Sample about ``count`` points with normals on the faces, and as many on the walls."""
        if self.where is None:
            return self._whole(domain, count, random)
        for factor in (4, _TRIES):
            points, normals = self._whole(domain, factor * count, random)
            rows = np.flatnonzero(self.where(points))
            if len(rows) >= count:
                break
        rows = random.permutation(rows)[:count]
        return points[rows], normals[rows]
