"""The observations of one variable that are in a target's search neighbourhood."""

import math

import numpy as np

from gpdask.kernels.covariance import SearchSpace
from gpdask.runtime.resources import split
from gpdask.solvers.base import MOST_NEIGHBORS, Radius
from gpdask.spatial.ordering import build_tree, nearest


class Finder:
    """Takes all within the ``radius``, or the ``most`` of them that the kernel holds nearest."""

    def __init__(
        self,
        points: np.ndarray,
        rows: np.ndarray,
        space: SearchSpace,
        most: int | None,
        radius: Radius | None,
    ) -> None:
        self.rows, self.space, self.most, self.radius = rows, space, most, radius
        if radius is not None:
            self.plain = build_tree(self._plain(points[rows]))
            self.reach = radius.distance * (1 + 1e-12)  # a point on the circle is inside
        self.tree = self.plain if most is None else build_tree(space(points[rows]))

    def _plain(self, points: np.ndarray) -> np.ndarray:
        assert self.radius is not None
        own, sphere = points[:, list(self.radius.axes)], self.space.sphere
        return np.asarray(own if sphere is None else sphere.embed(own))

    def _counts(self, plain: np.ndarray) -> np.ndarray:
        return np.asarray(self.plain.query_ball_point(plain, self.reach, return_length=True))

    def _within(self, targets: np.ndarray) -> np.ndarray:
        plain = self._plain(targets)
        if (count := int(self._counts(plain).max())) > MOST_NEIGHBORS:
            raise ValueError(
                f"a target has {count:,} observations within max_distance, past the limit of "
                f"{MOST_NEIGHBORS:,}; shorten it, or take the nearest with neighbors="
            )
        far, found = self.plain.query(plain, [*range(1, max(count, 1) + 1)])
        return np.where(far <= self.reach, found, -1)

    def _nearest(self, targets: np.ndarray, most: int) -> np.ndarray:
        places, count = self.space(targets), min(most, len(self.rows))
        if self.radius is None:
            return nearest(self.tree, places, count)[1]
        out, pending = np.full((len(targets), count), -1), np.arange(len(targets))
        plain, looked = self._plain(targets), count
        while len(pending):  # under anisotropy, the nearest need not be the ones in reach
            for rows in (pending[part] for part in split(len(pending), (1 << 22) // looked + 1)):
                found = nearest(self.tree, places[rows], looked)[1]
                far = np.linalg.norm(self.plain.data[found] - plain[rows, None], axis=2)
                first = np.argsort(far > self.reach, axis=1, kind="stable")[:, :count]
                out[rows] = np.take_along_axis(np.where(far > self.reach, -1, found), first, 1)
            pending = pending[(out[pending, -1] < 0) & (looked < len(self.rows))]
            pending = pending[(out[pending] >= 0).sum(axis=1) < self._counts(plain[pending])]
            looked = min(4 * looked, len(self.rows))
        return out

    def __call__(self, targets: np.ndarray, own: np.ndarray | None) -> np.ndarray:
        """Rows of all observations, padded with -1. Each target leaves out its ``own``."""
        if self.most is None:
            found = self._within(targets)
        else:
            found = self._nearest(targets, self.most + (own is not None))
        found = np.where(found < 0, -1, self.rows[found % len(self.rows)])
        if own is not None:
            found[found == own[:, None]] = -1
            found[np.cumsum(found >= 0, axis=1) > (self.most or math.inf)] = -1
        return found
