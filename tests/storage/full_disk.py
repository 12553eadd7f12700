"""Write every format to a disk of each of 50 sizes. It must run in a mount namespace of its own."""

import os
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import laspy
import numpy as np
import pandas as pd
import pyogrio
import rasterio
import xarray as xr

import gpdask as gd
from gpdask.io import outputs
from gpdask.io.pcd import Cloud, read_pcd
from gpdask.io.scans import Scan, write_labels
from gpdask.storage.locate import locate

PAGE = 4096


def map_of(side):
    values = np.random.default_rng(0).normal(size=(side, side))
    axes = {"y": 4e5 - np.arange(side), "x": 1e5 + np.arange(side)}
    return xr.Dataset({"v": (("y", "x"), values)}, axes, {"crs": "EPSG:28992"})


def read_tiff(path):
    with rasterio.open(path) as file:
        assert file.crs.to_epsg() == 28992
        return file.read(1)


def read_features(path):
    return pyogrio.read_dataframe(path, bbox=(-1e9, -1e9, 1e9, 1e9)).sort_values(["x", "y"])


def jobs():
    """For each ending, how to write it and how to read it back."""
    large, small = map_of(180).chunk(60), map_of(40)
    points = np.random.default_rng(0).uniform(0, 9, (20_000, 3))
    scan = Scan(Cloud(np.rec.fromarrays(points.T, names="x,y,z")), np.ones(len(points), bool))
    model = gd.Kriging("exponential(1, 3)", tolerance=0).fit(points[:220], points[:220, 0])
    maps = {
        "nc": (large, lambda path: xr.load_dataset(path)["v"]),
        "zarr": (large, lambda path: xr.load_dataset(path, consolidated=False)["v"]),
        "tif": (large, read_tiff),
        "parquet": (large, pd.read_parquet),
        "csv": (map_of(80), pd.read_csv),
        "gpkg": (small, lambda path: read_features(path)["v"]),
        "geojson": (small, lambda path: read_features(path)["v"]),
    }
    for ending, (field, read) in maps.items():
        yield ending, lambda path, field=field: gd.write_map(field, path), read
    clouds = dict.fromkeys(["las", "laz"], lambda path: laspy.read(path).xyz)
    for ending, read in (
        clouds | {"pcd": lambda path: read_pcd(path).records, "npy": np.load}
    ).items():
        ground = np.tile(points[:, 2] < 1, 10 if ending == "npy" else 1)
        yield ending, lambda path, g=ground: write_labels(scan, g, g, locate(path), False), read
    yield (
        "model",
        lambda path: model.save(path, factor=True),
        lambda p: gd.load(p).predict(points[:9], True),
    )


def main(folder):
    outputs.free_space = lambda _: 1 << 40  # as if another job filled the disk after the check
    subprocess.run(["mount", "-t", "tmpfs", "none", folder], check=True)

    def resize(pages):
        subprocess.run(["mount", "-o", f"remount,size={pages * PAGE}", folder], check=True)

    def clear(path):
        shutil.rmtree(path) if path.is_dir() else path.unlink()

    for ending, write, read in jobs():
        resize(10_000)
        write(path := Path(folder, f"out.{ending}"))
        right, need = np.array(read(path)), shutil.disk_usage(folder).used // PAGE
        clear(path)
        need, ends = need * 2 + 12 if ending == "tif" else need + 12, []
        # Half of the sizes are the last pages, where a file is closed.
        sizes = [*np.linspace(1, need - 26, 25).astype(int), *range(need - 24, need + 1)]
        for pages in sizes:
            resize(max(pages, 1))
            try:
                write(path)
            except (OSError, ValueError) as error:
                assert "is full" in str(error), (ending, pages, error)
                ends.append("refused")
            else:
                assert np.array_equal(read(path), right), (ending, pages)
                clear(path)
                ends.append("whole")
            assert not os.listdir(folder) and not shutil.disk_usage(folder).used, (ending, pages)
        print(ending, ends.count("refused"), ends.count("whole"))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(sys.argv[1])
