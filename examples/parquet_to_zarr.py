"""
From Parquet to Zarr on a cluster
=================================

A fleet of survey cars has left more readings than your laptop can hold, in a folder of Parquet
files. You want a map, and no reading should pass through your own process. This example has
300,000 readings, and the code is the same for a hundred million.
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from distributed import Client

import gpdask as gd

scratch = tempfile.TemporaryDirectory()
folder = Path(scratch.name)
(folder / "readings").mkdir()
for car in range(6):
    random = np.random.default_rng(car)
    x, road = random.uniform(0, 10_000, 50_000), random.integers(40, size=50_000)
    y = 125 + 250 * road + 80 * np.sin(x / 700 + road)
    value = 80 + 20 * np.sin(x / 900) * np.cos(y / 1200) + random.normal(0, 3, len(x))
    readings = pd.DataFrame({"x": x, "y": y, "dose rate": value})
    readings.to_parquet(folder / "readings" / f"car {car}.parquet")

# %%
# Connect to a cluster. This one runs on threads of your own process; for a real one, give its
# address. Both paths below may be URLs, such as ``s3://bucket/readings/``.

loopback = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
with Client(processes=False, **loopback):
    table = gd.read_table(folder / "readings", ["x", "y", "dose rate"], lazy=True)
    model = gd.Kriging().fit(table[["x", "y"]], table["dose rate"])
    gd.write_map(model.predict_grid(spacing=100), folder / "map.zarr")

print(*model.notes_, sep="\n")

# %%
# The workers read the files, sorted the readings into compact partitions, and chose the kernel on
# a sample. Each chunk of the map was then kriged from the partitions around it.

gd.plot.field(xr.open_zarr(folder / "map.zarr").load())
scratch.cleanup()
