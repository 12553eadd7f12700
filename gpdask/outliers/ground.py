"""Ground segmentation of a LiDAR scan, in polar sectors."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from gpdask.inputs.columns import check_count, read_matrix
from gpdask.kernels import Gaussian, Kernel
from gpdask.kernels.parse import parse_kernel
from gpdask.notices import Notes, warn
from gpdask.outliers.admission import Admission
from gpdask.outliers.growth import Lines
from gpdask.outliers.profiles import Profiler, Profiles

_MOST_BINS = 20_000
#: How far to look for seeds, in turn. From a mast the nearest ground in view is far away.
_REACHES = [10.0, 20.0, 40.0, 80.0]
#: The share of the sectors in which a level must be seen to be the ground.
_LEAST_SUPPORT = 0.2
#: A point more than so many thresholds under the profile is a reflection.
_DEEPEST = 2.0
_ORIGIN = "the sensor must be the origin (on the command line, --origin), with z up, in metres"


class Ground(xr.Dataset):
    """The labels of a scan's points, with the ground's `profile`.

    The profile is an attribute and not a data variable, since ``to_dataframe`` and ``where``
    would broadcast over its dimensions. Selections and copies do not keep it.
    """

    __slots__ = ("profile",)
    profile: xr.Dataset


def sector_of(x: np.ndarray, y: np.ndarray, sectors: int) -> np.ndarray:
    """The number of each point's sector, counted from the x axis."""
    turns = np.arctan2(y, x) / (2 * np.pi)
    sector = ((turns + (turns < 0)) * sectors).astype(np.intp)
    sector[sector == sectors] = 0
    return np.asarray(sector)


class _Polar(NamedTuple):
    """A scan in cylindrical coordinates: each point's sector, range and height."""

    sector: np.ndarray
    ranges: np.ndarray
    z: np.ndarray

    @classmethod
    def of(cls, x: np.ndarray, y: np.ndarray, z: np.ndarray, sectors: int) -> "_Polar":
        return cls(sector_of(x, y, sectors), np.sqrt(x * x + y * y), z)

    def candidates(self, sectors: int, bin_size: float, clear: float, reach: float) -> Lines:
        """The lowest point of each range bin.

        If another is over ``clear`` above it, by less than ``reach``, something rises from there,
        and the point may be the foot of an obstacle.
        """
        bins = (self.ranges / bin_size).astype(np.intp)
        count = bins.max() + 1
        cell = self.sector * count + bins
        low, row = np.full(sectors * count, np.inf), np.full(sectors * count, -1)
        np.minimum.at(low, cell, self.z)
        rise = self.z - low[cell]
        lowest = np.flatnonzero(rise == 0)[::-1]
        row[cell[lowest]] = lowest
        row[cell[(rise > clear) & (rise < clear + reach)]] = -1
        rows = row[row >= 0]
        starts = np.searchsorted(self.sector[rows], np.arange(sectors + 1))
        return Lines(starts, self.ranges[rows], self.z[rows])


def _level(lines: Lines, chosen: np.ndarray, window: float) -> tuple[float, int]:
    """The modal height of the ``chosen`` candidates, and the number of sectors that have it."""
    if not len(heights := np.sort(lines.values[chosen])):
        return np.inf, 0
    ends = np.searchsorted(heights, heights + window, "right")
    start = (ends - np.arange(len(heights))).argmax()
    level = float(np.median(heights[start : ends[start]]))
    return level, len(np.unique(lines.line[chosen & (abs(lines.values - level) <= window / 2)]))


def _find_ground(lines: Lines, reaches: list[float], window: float) -> tuple[float, float]:
    """The sensor's height, and the least of the ``reaches`` within which the ground shows.

    The ground has the modal height of the candidates, or under a ceiling of those below the sensor.
    """
    sectors, roofed = int(np.count_nonzero(np.diff(lines.starts))), False
    for reach in reaches:
        near = lines.places <= reach
        level, support = _level(lines, near, window)
        if roofed := roofed or (level >= window and support > sectors * _LEAST_SUPPORT):
            level, support = _level(lines, below := near & (lines.values < -window), window)
            # A floor is most of what lies there, unlike the treetops of a scan that is upside down.
            support *= bool(2 * (abs(lines.values[below] - level) < window).sum() > below.sum())
        if level < window and support > sectors * _LEAST_SUPPORT:
            return -level, reach
    if (level := _level(lines, lines.places <= reaches[0], window)[0]) < window:
        return -level, reaches[0]
    raise ValueError(
        f"no ground lies below the sensor within {reaches[-1]:g} of it; give sensor_height or a "
        f"greater seed_range (--sensor-height, --seed-range). Also, {_ORIGIN}"
    )


def _seeds(lines: Lines, near: np.ndarray, max_slope: float, slack: float) -> np.ndarray:
    """Mask the ``near`` points whose slope from the previous seed is at most ``max_slope``."""
    seeds, rows = np.zeros(len(near), dtype=bool), np.flatnonzero(near)
    columns = rows, lines.line[rows], lines.places[rows], lines.values[rows]
    current, before, level = -1, 0.0, 0.0
    for row, sector, place, height in zip(*(column.tolist() for column in columns)):
        if sector != current:
            current, before, level = sector, 0.0, 0.0
        if abs(height - level) <= max_slope * (place - before) + slack:
            seeds[row], before, level = True, place, height
    return seeds


def _kernel(kernel: Any, adaptive: bool) -> Kernel:
    kernel = parse_kernel(kernel) if isinstance(kernel, str) else kernel
    if not isinstance(kernel, Kernel):
        raise TypeError(f"kernel must come from gpdask.kernels, or be None; got {kernel!r}")
    kernel.check(1)
    if kernel.unbounded:
        raise ValueError(f"{kernel} has no sill, so it cannot vary about a known level")
    if adaptive and type(kernel) is not Gaussian:
        raise ValueError(f"adaptive=True shortens a Gaussian kernel, not {kernel}; drop one")
    return kernel


def _finite(points: Any) -> tuple[np.ndarray, np.ndarray]:
    """The columns x, y and z of the points that have all three, and a mask of those."""
    cloud = read_matrix(points, "points", "xyz")
    if not len(cloud):
        raise ValueError("the scan has no points")
    if cloud.shape[1] < 3:
        raise ValueError(f"points must have the columns x, y and z, not shape {cloud.shape}")
    columns = np.ascontiguousarray(cloud[:, :3].T)
    valid = np.isfinite(columns).all(axis=0)
    if not valid.any():
        raise ValueError(f"all {len(valid):,} points have NaN or infinite coordinates")
    if valid.all():
        return columns, valid
    warn(
        f"{(~valid).sum():,} of the {len(valid):,} points have NaN or infinite coordinates, so "
        "they are not ground"
    )
    return columns[:, valid], valid


def _profile(profiles: Profiles, level: float) -> xr.Dataset:
    count, dims = len(profiles.height), ("sector", "range")
    angle = "sector", (np.arange(count) + 0.5) * 360 / count, {"units": "degrees"}
    return xr.Dataset(
        {"z": (dims, profiles.height + level), "std": (dims, np.sqrt(profiles.variance))},
        {"angle": angle, "range": profiles.along},
    )


def segment_ground(
    points: Any,
    sensor_height: float | None = None,
    *,
    threshold: float = 0.2,
    sectors: int = 180,
    bin_size: float = 0.5,
    seed_range: float | None = None,
    seed_height: float = 0.4,
    max_slope: float = 0.2,
    variance: float = 2.0,
    length: float = 15.0,
    noise: float = 0.0025,
    adaptive: bool = False,
    kernel: Kernel | str | None = None,
    slope_scale: float | None = None,
    optimize: str | None = None,
    **test: Any,
) -> Ground:
    """Label the points of one scan as ground or not.

    The scan is cut into sectors. In each, the lowest point of every range bin is a candidate,
    unless something rises straight from it. The rounds of `insac` grow a profile of height against
    range from seeds near the sensor, with the kernel ``variance * exp(-Δrange² / 2 length²)``. A
    sector that loses sight of the ground takes new seeds from its neighbours' profiles. A point is
    ground when it is less than ``threshold`` above that profile, and not more than twice that below
    it, where reflections lie. The defaults are in metres.

    Parameters
    ----------
    points : (n, 3) array_like or DataFrame
        x, y and z, with the sensor at the origin and z up. Further columns are ignored.
    sensor_height : float, optional
        The sensor's height above the ground beneath it. By default it follows from the commonest
        height of the candidates within ``seed_range`` that is no ceiling's.
    threshold : float
        The greatest height of a ground point above the profile.
    sectors : int
        The number of equal sectors.
    bin_size : float
        The length of a range bin.
    seed_range, seed_height, max_slope : float
        A seed is within ``seed_range`` of the sensor, within ``seed_height`` of the expected
        ground, and no steeper than ``max_slope`` from the seed before it. By default the range is
        10, and is doubled up to 80 until the ground is in view.
    variance, length, noise : float
        The profile's kernel, and the variance of the ground's roughness.
    adaptive : bool
        Grow the profile a second time with a `Gibbs` kernel, whose length is
        ``length / (1 + |slope| / slope_scale)``: shorter where the ground is steep.
    kernel : Kernel or str, optional
        A kernel of the range, in place of ``variance`` and ``length``. With ``adaptive`` it must
        be a `Gaussian`.
    slope_scale : float, optional
        The slope at which the adaptive length is halved; ``max_slope`` by default.
    optimize : {"likelihood"}, optional
        Refit the kernel, and ``slope_scale`` if ``adaptive``, to the ground that was found, and
        then find it again. The result's attributes can be passed on for further scans.
    **test
        ``test``, ``max_variance``, ``max_residual``, ``within`` and ``level`` of `insac`. Here
        ``max_variance`` is 0.1 by default, and also limits where the profile counts as known.

    Returns
    -------
    xarray.Dataset
        ``ground``, and the ``height`` above it, along ``point``. Where the ground is not known
        the height is NaN and the point is not ground. Its ``attrs`` hold the ``sensor_height``,
        ``kernel`` and ``slope_scale`` that were used. Its ``profile`` is another Dataset, with the
        ground's ``z`` and its ``std`` by ``sector`` and ``range``. A sector's ``angle`` runs from
        the x axis towards y.
    """
    slope_scale = max_slope if slope_scale is None else slope_scale
    sizes = {"threshold": threshold, "bin_size": bin_size, "max_slope": max_slope, "noise": noise}
    for name, value in {**sizes, "slope_scale": slope_scale}.items():
        if not value > 0:
            raise ValueError(f"{name} must be positive, not {value}")
    if optimize not in (None, "likelihood", "reml"):  # the two agree, as the level is known
        raise ValueError(f'optimize must be None or "likelihood", not {optimize!r}')
    sectors, admit = check_count(sectors, "sectors"), Admission(**{"max_variance": 0.1, **test})
    kernel = _kernel(Gaussian(variance, length) if kernel is None else kernel, adaptive)
    profiler = Profiler(kernel, noise, admit, slope_scale if adaptive else None)

    (x, y, z), valid = _finite(points)
    polar = _Polar.of(x, y, z, sectors)
    if (farthest := polar.ranges.max()) / bin_size >= _MOST_BINS + 1:
        raise ValueError(
            f"the farthest point is {farthest:,.0f} from the origin, which is too many bins of "
            f"{bin_size}; {_ORIGIN}"
        )
    along = np.arange(2 * int(farthest / bin_size) + 3) * bin_size / 2
    lines = polar.candidates(sectors, bin_size, threshold + max_slope * bin_size, 2 * threshold)
    reaches = _REACHES if seed_range is None else [seed_range]
    if sensor_height is None:
        sensor_height, *reaches = _find_ground(lines, reaches, threshold)
        Notes().tell(f"the sensor is {sensor_height:.2f} above the ground")
    lines = lines._replace(values=lines.values + sensor_height)
    for reach in reaches:
        near = (lines.places <= reach) & (abs(lines.values) <= seed_height)
        if (seeds := _seeds(lines, near, max_slope, 2 * noise**0.5)).any():
            break
    else:
        raise ValueError(
            f"no point within {reach:g} of the sensor is near the expected ground at "
            f"z = {-sensor_height}; check sensor_height and seed_range, and that the sensor is the "
            "origin"
        )
    profiles = profiler(lines, seeds, along)
    if optimize:
        profiler = profiler.learned(lines, profiles)
        scale = f", with a slope scale of {profiler.slope_scale or 0:.3g}" * adaptive
        Notes().tell(f"learned the kernel {profiler.kernel}{scale}")
        profiles = profiler(lines, seeds, along)

    seen = np.bincount(polar.sector, minlength=sectors) > 0
    unseeded = int(np.isnan(profiles.height[seen]).all(axis=1).sum())
    if unseeded == seen.sum():
        raise ValueError("the ground is nowhere known well enough; raise max_variance")
    if unseeded > seen.sum() / 4:
        warn(
            f"{unseeded} of {seen.sum()} sectors have no seed, so no ground; raise "
            "seed_range or seed_height"
        )
    height = np.full(len(valid), np.nan)
    height[valid] = z + sensor_height - profiles.at(polar.sector, polar.ranges)
    attrs = {
        "sectors_without_seeds": unseeded,
        "sensor_height": float(sensor_height),
        "kernel": repr(profiler.kernel),
        "slope_scale": float(profiler.slope_scale or slope_scale),
    }
    ground = (height < threshold) & (height > -_DEEPEST * threshold)
    result = Ground({"ground": ("point", ground), "height": ("point", height)}, {}, attrs)
    result.profile = _profile(profiles, -sensor_height)
    return result
