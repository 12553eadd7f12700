"""
A plume under flight lines
==========================

An aircraft has counted gamma rays along 21 lines. The readings are close together along a line and
far apart across, and they span three orders of magnitude. Each line is also a little too high or
too low as a whole, because the aircraft's height varied.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.colors import LogNorm

import gpdask as gd


def plume(x, y):
    """Counts per second, with x and y in km."""
    along, across = 0.8 * (x - 4) + 0.6 * (y - 3), 0.8 * (y - 3) - 0.6 * (x - 4)
    width = 0.9 + 0.12 * np.logaddexp(0, along)
    middle = np.exp(-0.5 * ((across - np.sin(along / 3)) / width) ** 2)
    return 100 + 60_000 * middle * np.exp(-abs(along) / 6) / (1 + np.exp(-2 * along))


random = np.random.default_rng(0)
x, y = np.meshgrid(np.linspace(0, 20, 21), np.linspace(0, 16, 160))
x = x + 0.05 * np.sin(y + random.uniform(0, 6, 21))
counts = random.poisson(plume(x, y) * random.lognormal(0, 0.05, 21))
survey = pd.DataFrame({"x": x.ravel(), "y": y.ravel(), "counts": counts.ravel()})

# %%
# The fit recognises the lines. It cross-validates its candidates by holding out whole lines,
# because the map's task is to fill the space between them.

model = gd.Kriging().fit(survey[["x", "y"]], survey["counts"])
field = model.predict_grid(spacing=0.1).compute()
print(*model.notes_, sep="\n")

style = {"norm": LogNorm(100, 50_000), "cmap": "inferno"}
figure, axes = plt.subplots(1, 3, figsize=(11, 3.2), layout="compressed", sharex=True, sharey=True)
axes[0].scatter(survey["x"], survey["y"], 6, survey["counts"], **style)
axes[1].pcolormesh(field.x, field.y, field["prediction"], **style)
drawn = axes[2].pcolormesh(field.x, field.y, plume(*np.meshgrid(field.x, field.y)), **style)
for axis, title in zip(axes, ["The readings", "The map", "The truth"]):
    axis.set(title=title, aspect="equal", xlabel="x (km)")
figure.colorbar(drawn, ax=axes, label="counts per second")

# %%
# Leaving one out would flatter any model, since the reading's neighbours on the line remain.
# ``"auto"`` holds out whole lines. That doubles the gap, so it is a hard test.

for name, folds in {"single readings": None, "whole lines": "auto"}.items():
    print(f"RMSE when holding out {name}: {gd.scores(model.cross_validate(folds))['rmse']:.0f}")
plt.show()
