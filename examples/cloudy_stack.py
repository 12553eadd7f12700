"""
Sea temperature under clouds
============================

A satellite has passed over a sea on 24 days, and half of each picture is cloud. You want every
day whole, and to know how far to trust it.
"""

import json

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter

import gpdask  # noqa: F401  # it adds the accessor

random = np.random.default_rng(0)
shape = 24, 64, 80


def smooth(sigma, size=shape):
    values = gaussian_filter(random.normal(size=size), sigma, mode="wrap")
    return values / values.std()


axes = {"time": pd.date_range("2025-06-01", periods=24), "y": np.arange(64), "x": np.arange(80)}
eddies = 0.6 * smooth((2, 4, 4)) + 0.1 * smooth((1, 1, 1))
truth = xr.DataArray(18 + np.tanh(2 * smooth(7, shape[1:])) + eddies, axes, name="temperature")
sea = xr.DataArray(smooth(9, shape[1:]) < 1, truth[0].drop_vars("time").coords)
stack = truth.where(smooth((0, 4, 4)) < 0).where(sea).assign_attrs(units="degC")

# %%
# With no settings, forms are raced under the clouds of other days. The mask leaves out the land.

filled, variance = stack.gpdask.fill_gaps(mask=sea, return_variance=True)
print(pd.DataFrame(json.loads(filled.attrs["gpdask_forms"])).round(3).to_string(index=False))

layers = {"seen": stack, "filled": filled, "truth": truth.where(sea)}
shown = xr.Dataset(layers).to_dataarray("layer", "temperature").isel(time=[6, 16])
shown.plot(row="time", col="layer", aspect=1.25)

# %%
# The standard deviation grows towards the middle of a cloud, and the errors keep within it.

errors, std = (filled - truth).where(stack.isnull()), np.sqrt(variance)
print(f"95% intervals hold {(abs(errors) < 1.96 * std).sum() / errors.count():.0%}")

both = xr.Dataset({"standard deviation": std, "size of the error": abs(errors)})
both.to_dataarray("layer", "degC").isel(time=6).plot(col="layer", aspect=1.25, cmap="magma")
plt.show()
