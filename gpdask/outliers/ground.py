"""Ground segmentation of a LiDAR scan, one polar sector at a time."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from gpdask.inputs.columns import read_columns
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

    def _seeds(self, ranges: np.ndarray, heights: np.ndarray) -> np.ndarray:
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

    def __call__(self, ranges: np.ndarray, heights: np.ndarray) -> np.ndarray:
        """The ground's height under each point; NaN where it is not known."""
        order = np.lexsort((heights, ranges // self.bin_size))
        lowest = order[np.unique((ranges // self.bin_size)[order], return_index=True)[1]]
        r, z = ranges[lowest], heights[lowest]
        seeds = self._seeds(r, z)
        if not seeds.any():
            return np.full(len(ranges), np.nan)
        found = grow(
            self._model(Gaussian(self.variance, self.length)), r[:, None], z, seeds, self.admit
        )
        if self.adaptive:
            along = np.linspace(0, r.max() + self.bin_size, 64)
            slope = abs(np.gradient(found.model.predict(along), along))
            lengths = self.length / (1 + slope / self.max_slope)
            kernel = Gibbs(self.variance, partial(_length_at, along, lengths))
            found = grow(self._model(kernel), r[:, None], z, found.inliers, self.admit)
        ground, std = found.model.predict(ranges, return_std=True)
        return np.where(std**2 < self.admit.max_variance, ground, np.nan)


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
    every range bin is a candidate. `insac` grows a profile of height against range from seeds
    near the sensor, with the kernel ``variance * exp(-Δrange² / 2 length²)``. A point is ground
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
    cloud = read_columns(points, "points", "xyz", strict=False).values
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
    groups = [rows for s in range(sectors) if len(rows := np.flatnonzero(sector == s))]
    graph, height = Graph(), np.full(len(cloud), np.nan)
    tasks = [graph.add("sector", profile, np.hypot(x[rows], y[rows]), z[rows]) for rows in groups]
    blind = 0
    for rows, ground in zip(groups, graph.compute(tasks, "sectors")):
        height[valid[rows]] = z[rows] - ground
        blind += bool(np.isnan(ground).all())
    if blind == len(groups):
        raise ValueError(
            f"no point within {seed_range} of the sensor is near the expected ground at "
            f"z = {-sensor_height}; check sensor_height, and that the sensor is the origin"
        )
    if blind > len(groups) / 4:
        warn(
            f"{blind} of {len(groups)} sectors have no seed, so no ground; raise seed_range or seed_height"
        )
    return xr.Dataset(
        {"ground": ("point", height < threshold), "height": ("point", height)},
        attrs={"sectors_without_seeds": blind},
    )
