"""
Two oceans and an isthmus
=========================

Floats drift in the oceans of a made-up planet, and each reports one temperature. A thin strip of
land parts a cold ocean from a warm one. You want a map in which the cold does not cross it.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

import gpdask as gd

random = np.random.default_rng(0)


def offshore(lon, lat):
    """Degrees east of a continent that runs from pole to pole."""
    return (lon + 80 + 15 * np.sin(lat / 18) + 180) % 360 - 180


def is_land(lon, lat):
    continent = abs(offshore(lon, lat)) < 1 + np.minimum(abs(lat - 10) / 9, 4) ** 2
    island = np.hypot((lon - 70) / 45, (lat - 25) / 30) < 1 + 0.15 * np.sin(lon / 7 + lat / 9)
    return continent | island | (abs(lat) > 72)


def temperature(lon, lat):
    """Warm water piles up in the west of an ocean, and cold water wells up in its east."""
    across = offshore(lon, lat) % 360 / 360
    eddies = np.sin(np.radians(7 * lon)) * np.sin(lat / 6)
    return 2 + np.cos(np.radians(lat)) ** 3 * (26 - 12 * across**2 + 1.2 * eddies)


grid = xr.Dataset(coords={"lat": np.arange(-79.5, 80), "lon": np.arange(-179.5, 180)})
land = is_land(grid.lon, grid.lat).transpose("lat", "lon")
truth = temperature(grid.lon, grid.lat).where(~land)
floats = truth.to_dataframe("value").dropna().sample(900, random_state=0).reset_index()
floats["value"] += random.normal(0, 0.3, len(floats))

# %%
# The barrier is a raster that is True on land. The map wraps round the date line.

maps = {}
for name, barriers in {"no barrier": None, "with the land": land}.items():
    model = gd.Kriging(barriers=barriers).fit(floats[["lon", "lat"]], floats["value"])
    maps[name] = model.predict_grid(grid, mask=~land).compute()
both = xr.concat(maps.values(), pd.Index(maps, name="model"))

maps["with the land"]["prediction"].plot(size=4, aspect=2.3, cmap="turbo")
plt.scatter(floats["lon"], floats["lat"], 2, "k")

# %%
# Without the barrier each ocean leaks into the other at the isthmus.

errors = (both["prediction"] - truth).rename("error")
rmse = np.sqrt(np.square(errors).mean(["lon", "lat"]))
print(rmse.to_series().round(2))
errors.sel(lon=slice(-140, -30), lat=slice(-35, 55)).plot(col="model", size=4, vmax=5)
plt.show()
