"""One survey in several reference systems, and its map by dense NumPy."""

import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import rasterio
import xarray as xr
from affine import Affine
from scipy.spatial.distance import cdist

from gpdask.cli import main
from tests.helpers import exponential, krige, scattered

DUTCH, UTM, WGS = "EPSG:28992", "EPSG:25831", "EPSG:4326"
CORNER = np.array([179_000, 330_000])
XY, ZINC = scattered(40)
XY, ZINC = np.round(20 * XY + CORNER), ZINC.round(3)
FLAT, ROUND = "exponential(1, 600)", "exponential(1, 0.6)"
AXES = {"x": CORNER[0] + 100 + 200.0 * np.arange(10), "y": CORNER[1] + 1875 - 250.0 * np.arange(8)}
CELLS = np.stack(np.meshgrid(*AXES.values()), -1).reshape(-1, 2)
HEIGHT = np.random.default_rng(1).integers(10, 99, (8, 10)) / 2


def moved(points, target, source=DUTCH):
    return np.column_stack(
        pyproj.Transformer.from_crs(source, target, always_xy=True).transform(*points.T)
    )


LONLAT = moved(XY, WGS)


def flat(targets, points=XY, values=ZINC, **keywords):
    return krige(exponential(1, 600), points, values, targets, **keywords)[0]


def in_space(degrees):
    lon, lat = np.radians(degrees[:, :2].T)
    return 6371.0088 * np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]


def on_sphere(targets, points=LONLAT, values=ZINC, length=0.6):
    def kernel(A, B):
        return np.exp(-cdist(in_space(A), in_space(B)) / length)

    return krige(kernel, points, values, targets)[0]


def table(points=XY, names=("x", "y"), **more):
    return pd.DataFrame({**dict(zip(names, points.T)), **more})


def save(name, points=XY, names=("x", "y"), **more):
    table(points, names, zinc=ZINC, **more).to_csv(name, index=False)


def write_tiff(name, values=HEIGHT, crs=DUTCH, transform=None, driver="GTiff"):
    transform = transform or Affine(200, 0, CORNER[0], 0, -250, CORNER[1] + 2000)
    bands = np.nan_to_num(values, nan=-9999).reshape(-1, *values.shape[-2:])
    shape = bands.shape[::-1]
    with rasterio.open(name, "w", driver, *shape, crs, transform, "float64", -9999) as file:
        file.write(bands)


def cells_of(field, x="x", y="y"):
    return np.column_stack([axis.values.ravel() for axis in xr.broadcast(field[y], field[x])[::-1]])


def run(line, kernel=FLAT, output="out.nc"):
    """The exit status of ``gpdask krige``."""
    fixed = ["--value", "zinc", "--kernel", kernel, "-o", output, "--overwrite"]
    return main(["krige", *fixed, *shlex.split(line)])


def mapped(line, kernel=FLAT):
    assert run(line, kernel) == 0
    return xr.load_dataset("out.nc", decode_coords="all")


def refusal(capsys, line, **keywords):
    capsys.readouterr()
    assert run(line, **keywords) == 1 and not list(Path().glob("*out.*"))
    return capsys.readouterr().err
