"""The standard workload: uniform points in [0, 1000]², Exponential(1, 100), noise 0.1."""

import os
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import Unavailable

LENGTH, NOISE = 100.0, 0.1


def _waves(random, dimensions):
    waves = random.normal(size=(400, dimensions)) / abs(random.normal(size=(400, 1))) / LENGTH
    return zip(waves, random.uniform(0, 2 * np.pi, 400))


def field(points):
    """A random field of about that covariance, as a sum of waves."""
    waves = _waves(np.random.default_rng(0), points.shape[1])
    return sum(np.cos(points @ wave + phase) for wave, phase in waves) / np.sqrt(200)


def observations(n, dimensions=2):
    """The `field` at uniform points, plus the noise."""
    random = np.random.default_rng(0)
    _waves(random, dimensions)  # the points follow the waves in the stream
    points = random.uniform(0, 1000, (n, dimensions))
    return points, field(points) + random.normal(0, np.sqrt(NOISE), n)


def terrain(n=None):
    """So many random cells of Matplotlib's Jacksboro fault heights, or all of them in order."""
    from matplotlib import cbook

    heights = cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"].astype(float)
    cells = np.arange(heights.size)
    cells = cells if n is None else np.random.default_rng(0).choice(heights.size, n, replace=False)
    return 90.0 * np.column_stack(np.unravel_index(cells, heights.shape)), heights.ravel()[cells]


def points(n, layout):
    """``"uniform"``, a uniform ``"volume"``, or ``"clustered"``: blobs 3 to 60 wide."""
    random = np.random.default_rng(0)
    if layout != "clustered":
        return random.uniform(0, 1000, (n, 3 if layout == "volume" else 2))
    centres, widths = random.uniform(0, 1000, (40, 2)), np.geomspace(3, 60, 40)[:, None]
    cluster = np.arange(n) % 40
    return centres[cluster] + widths[cluster] * random.normal(size=(n, 2))


def axes(side, dimensions=2):
    return {name: np.linspace(0, 1000, side) for name in "xyz"[:dimensions]}


def cells(side, dimensions=2):
    """The grid's points, in the order of a flattened map."""
    mesh = np.meshgrid(*axes(side, dimensions).values(), indexing="ij")
    return np.column_stack([axis.ravel() for axis in mesh[::-1]])


def reference_path(name):
    folder = os.environ.get("GPDASK_REFERENCE_DATA")
    if not folder:
        raise Unavailable("set GPDASK_REFERENCE_DATA to the folder of reference data")
    return Path(folder, name)


def reference(name):
    return pd.read_csv(reference_path(name))
