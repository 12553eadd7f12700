"""The standard workload: uniform points in [0, 1000]², Exponential(1, 100), noise 0.1."""

import os
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import Unavailable

LENGTH, NOISE = 100.0, 0.1


def observations(n, dimensions=2):
    """A random field of about that covariance, as a sum of waves, plus the noise."""
    random = np.random.default_rng(0)
    waves = random.normal(size=(400, dimensions)) / abs(random.normal(size=(400, 1))) / LENGTH
    phases, points = random.uniform(0, 2 * np.pi, 400), random.uniform(0, 1000, (n, dimensions))
    field = sum(np.cos(points @ wave + phase) for wave, phase in zip(waves, phases)) / np.sqrt(200)
    return points, field + random.normal(0, np.sqrt(NOISE), n)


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


def reference(name):
    folder = os.environ.get("GPDASK_REFERENCE_DATA")
    if not folder:
        raise Unavailable("set GPDASK_REFERENCE_DATA to the folder of reference data")
    return pd.read_csv(Path(folder, name))
