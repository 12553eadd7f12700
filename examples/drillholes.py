"""
Ore grade from drillholes
=========================

Forty holes have been assayed every 3 m through a dipping lens of copper ore. You want the grade in
three dimensions, and the probability that it passes the cut-off of 1%.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import gpdask as gd


def grade(x, y, z):
    """Copper in percent, with lengths in metres."""
    middle = -35 - 0.12 * x + 6 * np.sin(y / 70)
    richness = np.exp(-(((x - 220) / 200) ** 2) - ((y - 150) / 170) ** 2)
    return 0.1 + 2.5 * richness * np.exp(-0.5 * ((z - middle) / 11) ** 2)


random = np.random.default_rng(0)
collars = np.mgrid[25:400:50, 30:300:60].reshape(2, -1).T + random.uniform(-15, 15, (40, 2))
holes = pd.DataFrame([(x, y, z) for x, y in collars for z in range(0, -120, -3)], columns=[*"xyz"])
copper = (grade(holes.x, holes.y, holes.z) * random.lognormal(0, 0.2, len(holes))).rename("Cu (%)")

# %%
# The fit holds out whole holes to choose its model. It finds that the grade changes far faster
# downward than sideways. That geometric anisotropy shows in the three lengths of its kernel.

model = gd.Kriging().fit(holes, copper)
print(model.kernel_)

grid = {"x": np.arange(0, 401, 5.0), "y": [150.0], "z": np.arange(-117, 1, 1.5)}
section = model.predict_grid(grid, thresholds=[1.0]).squeeze().compute()
truth = grade(section.x, 150, section.z).transpose("z", "x")

figure, axes = plt.subplots(3, figsize=(8, 7), layout="compressed", sharex=True)
truth.rename("Cu (%)").plot(ax=axes[0], vmin=0, vmax=2.6)
section["prediction"].plot(ax=axes[1], vmin=0, vmax=2.6)
section["exceedance"].plot(ax=axes[2], cmap="Reds", cbar_kwargs={"label": "probability"})
axes[2].contour(section.x, section.z, truth, [1.0], colors="k", linewidths=0.8)
axes[1].plot(*holes.loc[abs(holes.y - 150) < 20, ["x", "z"]].values.T, "w.", markersize=2)
titles = (
    "The truth at y = 150 m",
    "The prediction, with nearby holes",
    "Above 1%, with the true outline",
)
for axis, title in zip(axes, titles):
    axis.set(title=title, aspect="equal", xlabel="")

# %%
# The whole volume is a lazy map too. Here are three levels of it.

gd.plot.slices(model.predict_grid(spacing=(8, 8, 3)), holes, copper, at=[-45, -60, -75])
plt.show()
