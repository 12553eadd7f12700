"""
Terrain from scattered heights
==============================

You have 5,000 spot heights and want the whole terrain, with a measure of how far to trust it.
The heights are drawn from an elevation model of the Jacksboro fault that Matplotlib ships, so the
other 133,632 cells can score the result.
"""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.cbook import get_sample_data

import gpdask as gd

with get_sample_data("jacksboro_fault_dem.npz") as file:
    rows, columns = file["elevation"].shape
    lat = max(file["ymin"], file["ymax"]) - file["dy"] * (np.arange(rows) + 0.5)
    lon = min(file["xmin"], file["xmax"]) + file["dx"] * (np.arange(columns) + 0.5)
    terrain = xr.DataArray(file["elevation"], {"lat": lat, "lon": lon}, name="height (m)")

cells = terrain.to_dataframe().reset_index()
sample = cells.sample(5000, random_state=0)

# %%
# With no settings, the fit chooses its own model. The columns are called ``lon`` and ``lat``, so
# it measures distances on the sphere. The map takes the grid of the original.

model = gd.Kriging().fit(sample[["lon", "lat"]], sample["height (m)"])
field = model.predict_grid(terrain).compute()
gd.plot.field(field, sample[["lon", "lat"]])

# %%
# The standard deviation is larger between the samples, and larger on the rough ridges than in the
# valley. If it is honest, about 95% of the other cells lie within two standard deviations of the
# prediction. That share is the coverage.

table = field.assign(observed=terrain).to_dataframe(["lat", "lon"]).reset_index().drop(sample.index)
print(gd.scores(table).round(3))
plt.show()
