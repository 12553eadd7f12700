"""
Daily temperatures at stations
==============================

Forty weather stations have reported for 90 days, and some were out of order for weeks. You want a
map for every day, and the missing readings filled in.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import gpdask as gd
from gpdask import kernels as k

random = np.random.default_rng(0)
stations = pd.DataFrame(random.uniform(0, (400, 300), (40, 2)), columns=["x", "y"])
days = pd.DataFrame({"time": pd.date_range("2025-03-01", periods=90)})
table = stations.reset_index(names="station").merge(days, how="cross")
places = table[["x", "y", "time"]]

weather = k.Matern(16, 200, axes=(0, 1)) * k.Exponential(1, 4, axes=2)
truth = 8 + gd.Kriging(weather).sample(places, seed=0)[0]
readings = pd.Series(truth + random.normal(0, 0.3, len(truth)), name="temperature (°C)")

outage = pd.Timestamp("2025-03-25") + pd.to_timedelta(table["station"] * 4, "D")
broken = (table["station"] < 10) & table["time"].between(outage, outage + pd.Timedelta("25D"))

# %%
# Give the fit one row for each reading, with the date as a third coordinate. It recognises the
# stations, and finds a kernel in space times a kernel in time. Lengths in time are in days.

model = gd.Kriging().fit(places[~broken], readings[~broken])
print(model.kernel_)

field = model.predict_grid(spacing=(5, 5, "1D"))
chosen = pd.date_range("2025-04-01", periods=3, freq="3D")
gd.plot.slices(field, places[~broken & table["time"].isin(chosen)], at=chosen)

# %%
# During an outage the other stations still tell what the weather did, and the interval widens.

first = table["station"] == 0
mean, std = model.predict(places[first], return_std=True)

figure, axis = plt.subplots(figsize=(9, 3.5), layout="constrained")
axis.fill_between(
    days["time"], mean - 1.96 * std, mean + 1.96 * std, alpha=0.3, label="95% interval"
)
axis.plot(days["time"], mean, label="prediction")
axis.plot(table["time"][first & ~broken], readings[first & ~broken], "k.", label="readings")
axis.plot(table["time"][first & broken], readings[first & broken], "r.", label="lost readings")
axis.set(ylabel=readings.name, title="One station")
axis.legend(ncols=4)
plt.show()
