"""Ground segmentation of a LiDAR scan, one polar sector at a time."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from gpdask.inputs.columns import read_matrix
from gpdask.kernels import Gaussian, Gibbs, Kernel
from gpdask.kriging.estimator import Kriging
from gpdask.notices import warn
from gpdask.outliers.consensus import Admission, grow
from gpdask.runtime.graph import Graph


def _length_at(ranges: np.ndarray, lengths: np.ndarray, points: np.ndarray) -> np.ndarray:
    return np.asarray(np.interp(points[:, 0], ranges, lengths))


@dataclass(frozen=True)
class _Profile:
    """Finds the ground along one sector."""

    sensor_height: float
    bin_size: float
    seed_range: float
    seed_height: float
    max_slope: float
    variance: float
    length: float
    noise: float
    adaptive: bool
    admit: Admission

    def seeds(self, ranges: np.ndarray, heights: np.ndarray) -> np.ndarray:
        """Near points at about the expected height, reached without a steep step from the last."""
        seeds, last = np.zeros(len(ranges), dtype=bool), (0.0, -self.sensor_height)
        near = (ranges <= self.seed_range) & (abs(heights + self.sensor_height) <= self.seed_height)
        for i in np.flatnonzero(near):
            if (
                abs(heights[i] - last[1])
                <= self.max_slope * (ranges[i] - last[0]) + 2 * self.noise**0.5
            ):
                seeds[i], last = True, (ranges[i], heights[i])
        return seeds

    def _model(self, kernel: Kernel) -> Kriging:
        return Kriging(
            kernel, trend=-self.sensor_height, noise=self.noise, method="exact", device="cpu"
        )

    def __call__(
        self, ranges: np.ndarray, heights: np.ndarray, seeds: np.ndarray, along: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The inliers, and the ground at ``along``, which is NaN where it is not known."""
        kernel: Kernel = Gaussian(self.variance, self.length)
        found = grow(self._model(kernel), ranges[:, None], heights, seeds, self.admit)
        if self.adaptive:
            slope = abs(np.gradient(found.model._moments(along)[0], along))
            lengths = self.length / (1 + slope / self.max_slope)
            kernel = Gibbs(self.variance, partial(_length_at, along, lengths))
            found = grow(self._model(kernel), ranges[:, None], heights, found.inliers, self.admit)
        ground, std = found.model._moments(along)
        return found.inliers, np.where(std**2 < self.admit.max_variance, ground, np.nan)


def _profiles(
    profile: _Profile, candidates: list[tuple[np.ndarray, np.ndarray]], along: np.ndarray
) -> np.ndarray:
    """The ground of each sector at ``along``.

    Behind a vehicle a sector loses sight of the ground. So in later rounds, candidates that it
    knows nothing about become seeds if they lie on the ground of the sector beside it.
    """
    count = len(candidates)
    seeds, ground = (
        [profile.seeds(*own) for own in candidates],
        np.full((count, len(along)), np.nan),
    )
    pending = [s for s in range(count) if seeds[s].any()]
    while pending:
        graph = Graph()
        tasks = [graph.add("sector", profile, *candidates[s], seeds[s], along) for s in pending]
        for s, result in zip(pending, graph.compute(tasks, "sectors")):
            seeds[s], ground[s] = result
        pending = []
        for s, (ranges, heights) in enumerate(candidates):
            own, *beside = (
                np.interp(ranges, along, ground[(s + step) % count]) for step in (0, -1, 1)
            )
            agrees = (abs(heights - np.array(beside)) < 3 * profile.noise**0.5).any(axis=0)
            if (new := agrees & np.isnan(own) & ~seeds[s]).any():
                seeds[s] = seeds[s] | new
                pending.append(s)
    return ground


def segment_ground(
    points: Any,
    sensor_height: float,
    *,
    threshold: float = 0.2,
    sectors: int = 180,
    bin_size: float = 0.5,
    seed_range: float = 10.0,
    seed_height: float = 0.4,
    max_slope: float = 0.2,
    variance: float = 2.0,
    length: float = 15.0,
    noise: float = 0.0025,
    adaptive: bool = False,
    **test: Any,
) -> xr.Dataset:
    """Label the points of one scan as ground or not.

    The scan is cut into sectors, which run side by side on Dask. In each, the lowest point of
    every range bin is a candidate, unless something rises
    straight from it. `insac` grows a profile of height against range from seeds
    near the sensor, with the kernel ``variance * exp(-Δrange² / 2 length²)``. A sector that
    loses sight of the ground takes new seeds from its neighbours' profiles. A point is ground
    when it is less than ``threshold`` above that profile. The defaults are in metres and suit a
    sensor on a car.

    Parameters
    ----------
    points : (n, 3) array_like or DataFrame
        x, y and z, with the sensor at the origin and z up. Further columns are ignored.
    sensor_height : float
        The sensor's height above the ground beneath it.
    threshold : float
        The greatest height of a ground point above the profile.
    sectors : int
        The number of equal sectors.
    bin_size : float
        The length of a range bin.
    seed_range, seed_height, max_slope : float
        A seed is within ``seed_range`` of the sensor, within ``seed_height`` of the expected
        ground, and no steeper than ``max_slope`` from the seed before it.
    variance, length, noise : float
        The profile's kernel, and the variance of the ground's roughness.
    adaptive : bool
        Grow the profile a second time with a `Gibbs` kernel, whose length is
        ``length / (1 + |slope| / max_slope)``: shorter where the ground is steep.
    **test
        ``test``, ``max_variance``, ``max_residual``, ``within`` and ``level`` of `insac`. Here
        ``max_variance`` is 0.1 by default, and also limits where the profile counts as known.

    Returns
    -------
    xarray.Dataset
        ``ground``, and the ``height`` above it, along ``point``. Where the ground is not known
        the height is NaN and the point is not ground.
    """
    cloud = read_matrix(points, "points", "xyz")
    if cloud.shape[1] < 3:
        raise ValueError(f"points must have the columns x, y and z, not shape {cloud.shape}")
    sizes = {
        "threshold": threshold,
        "sectors": sectors,
        "bin_size": bin_size,
        "max_slope": max_slope,
        "noise": noise,
    }
    for name, value in sizes.items():
        if not value > 0:
            raise ValueError(f"{name} must be positive, not {value}")
    admit = Admission(**{"max_variance": 0.1, **test})
    profile = _Profile(
        sensor_height,
        bin_size,
        seed_range,
        seed_height,
        max_slope,
        variance,
        length,
        noise,
        adaptive,
        admit,
    )
    valid = np.flatnonzero(np.isfinite(cloud[:, :3]).all(axis=1))
    x, y, z = cloud[valid, :3].T
    sector = (np.arctan2(y, x) / (2 * np.pi) % 1 * sectors).astype(int) % sectors
    ranges = np.hypot(x, y)
    bins = (ranges // bin_size).astype(int)
    if bins.max(initial=0) > 20_000:
        raise ValueError(
            f"the farthest point is {ranges.max():,.0f} from the origin, which is too many bins of "
            f"{bin_size}; move the origin to the sensor, or check the units"
        )
    along = np.arange(2 * bins.max(initial=0) + 3) * bin_size / 2
    order = np.lexsort((z, bins, sector))
    _, starts, own = np.unique(
        (sector * len(along) + bins)[order], return_index=True, return_inverse=True
    )
    # Where something rises from a bin's lowest point, that point may be the foot of an obstacle.
    rise = z[order] - z[order[starts]][own] - threshold - max_slope * bin_size
    lowest = order[starts[np.bincount(own, (rise > 0) & (rise < 2 * threshold)) == 0]]
    members = np.split(lowest, np.searchsorted(sector[lowest], range(1, sectors)))
    ground = _profiles(profile, [(ranges[rows], z[rows]) for rows in members], along)
    height = np.full(len(cloud), np.nan)
    for s, rows in enumerate(np.split(order, np.searchsorted(sector[order], range(1, sectors)))):
        height[valid[rows]] = z[rows] - np.interp(ranges[rows], along, ground[s])
    seen = np.unique(sector)
    blind = int(np.isnan(ground[seen]).all(axis=1).sum())
    if blind == len(seen):
        raise ValueError(
            f"no point within {seed_range} of the sensor is near the expected ground at "
            f"z = {-sensor_height}; check sensor_height, and that the sensor is the origin"
        )
    if blind > len(seen) / 4:
        warn(
            f"{blind} of {len(seen)} sectors have no seed, so no ground; raise "
            "seed_range or seed_height"
        )
    return xr.Dataset(
        {"ground": ("point", height < threshold), "height": ("point", height)},
        attrs={"sectors_without_seeds": blind},
    )
