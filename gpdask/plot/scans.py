"""A picture of a labelled LiDAR scan."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import pyplot
from matplotlib.figure import Figure

from gpdask.inputs.columns import read_matrix
from gpdask.outliers.ground import sector_of


def ground(points: Any, result: xr.Dataset) -> Figure:
    """The labels from above, and the ground's profile through the sensor along x.

    Parameters
    ----------
    points : (n, 3) array_like or DataFrame
        The scan.
    result : xarray.Dataset
        What `segment_ground` gave for it.
    """
    cloud, profile = read_matrix(points, "points", "xyz"), result.profile
    if len(cloud) != result.sizes["point"]:
        raise ValueError(f"there are {len(cloud)} points but {result.sizes['point']} labels")
    figure, (above, side) = pyplot.subplots(
        2, figsize=(9, 9), height_ratios=[3, 1], sharex=True, layout="constrained"
    )
    is_ground, unknown = result["ground"].values, result["height"].isnull().values
    count = profile.sizes["sector"]
    cut = np.isin(
        sector_of(np.nan_to_num(cloud[:, 0]), np.nan_to_num(cloud[:, 1]), count), (0, count // 2)
    )
    size = np.clip(300 / np.sqrt(max(len(cloud), 1)), 0.6, 4)
    for label, rows, colour in [
        ("ground", is_ground, "tan"),
        ("above it", ~is_ground & ~unknown, "tab:blue"),
        ("ground unknown", unknown, "grey"),
    ]:
        style = {"color": colour, "linestyle": "", "marker": ".", "rasterized": True}
        above.plot(cloud[rows, 0], cloud[rows, 1], markersize=size, label=label, **style)
        side.plot(cloud[rows & cut, 0], cloud[rows & cut, 2], markersize=3, **style)
    for at, sign in ((0, 1), (count // 2, -1)):
        sector = profile.isel(sector=at)
        x, z, std = sign * sector["range"].values, sector["z"].values, sector["std"].values
        side.plot(x, z, color="black", linewidth=0.8)
        side.fill_between(x, z - 2 * std, z + 2 * std, color="black", alpha=0.15, linewidth=0)
    above.set(ylabel="y", title=f"{is_ground.sum():,} of {len(is_ground):,} points are ground")
    above.set_aspect("equal", adjustable="datalim")
    above.legend(markerscale=9 / size, loc="upper right")
    side.set(xlabel="x", ylabel="z", title="The ground along x, ± 2 standard deviations")
    return figure
