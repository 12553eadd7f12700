"""
Ore grade from drillholes
=========================

Forty holes have been assayed every 3 m through a dipping lens of copper ore. You want the grade in
three dimensions, the probability that it passes the cut-off of 1%, and the tonnes above that.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import xarray as xr

import gpdask as gd


def grade(x, y, z):
    """Copper in percent, with lengths in metres."""
    middle = -35 - 0.12 * x + 6 * np.sin(y / 70)
    richness = np.exp(-(((x - 220) / 200) ** 2) - ((y - 150) / 170) ** 2)
    return 0.1 + 2.5 * richness * np.exp(-0.5 * ((z - middle) / 11) ** 2)


random = np.random.default_rng(0)
collars = np.mgrid[25:400:50, 30:300:60].reshape(2, -1).T + random.uniform(-15, 15, (40, 2))
holes = pd.DataFrame([(x, y, z) for x, y in collars for z in range(0, -120, -3)], columns=[*"xyz"])
copper = (grade(holes.x, holes.y, holes.z) * random.lognormal(-0.02, 0.2, 1600)).rename("Cu (%)")

# %%
# The fit holds out whole holes to choose its model. It finds that the grade changes far faster
# downward than sideways. That geometric anisotropy shows in the three lengths of its kernel.

model = gd.Kriging().fit(holes, copper, groups=np.arange(40).repeat(40))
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

# %%
# A mine digs blocks, here of 20 × 20 × 6 m at 2.7 t/m³. A kriged map is too smooth to count those
# above a cut-off, so they are counted in draws. Each draw gives a *grade-tonnage curve*.

blocks = {"x": np.arange(10, 400, 20), "y": np.arange(10, 300, 20), "z": np.arange(-93, -20, 6)}
draws = model.sample_grid(blocks, size=60, seed=0, block=2)
fine = {
    axis: (at[:, None] + np.diff(at)[0] * np.array([-0.25, 0.25])).ravel()
    for axis, at in blocks.items()
}
fine = xr.Dataset(coords=fine)
true = grade(fine.x, fine.y, fine.z).coarsen(x=2, y=2, z=2).mean()
cutoff = xr.DataArray(np.linspace(0.4, 2, 17), dims="cutoff")


def curves(grades):
    ore = grades.where(grades > cutoff)
    return ore.count([*"xyz"]) * 20 * 20 * 6 * 2.7 / 1e6, ore.mean([*"xyz"])


figure, axes = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
labels = "ore above the cut-off (Mt)", "its mean grade (% Cu)"
for axis, drawn, real, label in zip(axes, curves(draws), curves(true), labels):
    low, middle, high = drawn.quantile([0.025, 0.5, 0.975], "draw")
    axis.fill_between(cutoff, low, high, alpha=0.3, label="95% of the draws")
    axis.plot(cutoff, middle, label="their median")
    axis.plot(cutoff, real, "k--", label="the truth")
    axis.set(xlabel="cut-off (% Cu)", ylabel=label)
axes[0].legend()
plt.show()
