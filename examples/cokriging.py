"""
A dear measurement helped by a cheap one
========================================

Zinc was measured in a laboratory at 40 sites. A hand-held meter gave lead at 400, and the two
metals go together. Co-kriging uses the lead to improve the map of zinc.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import gpdask as gd

cells = pd.DataFrame(np.mgrid[0:800:12.5, 0:1000:12.5].reshape(2, -1).T, columns=["y", "x"])
shared, rest = gd.Kriging(gd.kernels.Matern(1, 120)).sample(cells, size=2, seed=0)
cells["zinc"], cells["lead"] = 500 + 100 * shared, 150 + 30 * shared + 8 * rest
truth = cells.set_index(["y", "x"])["zinc"].to_xarray()

sites = cells.sample(400, random_state=0, ignore_index=True)
X, Y = sites[["x", "y"]], sites[["zinc", "lead"]] + np.random.default_rng(0).normal(0, 3, (400, 2))
Y.loc[40:, "zinc"] = np.nan

# %%
# Each variable is a column, with NaN where it was not measured. For comparison, zinc is also kriged
# alone.

both = gd.CoKriging().fit(X, Y)
maps = {
    "The truth": truth,
    "Zinc alone": gd.Kriging().fit(X[:40], Y["zinc"][:40]).predict_grid(truth)["prediction"],
    "Zinc with lead": both.predict_grid(truth)["zinc_prediction"],
}

figure, axes = plt.subplots(1, 3, figsize=(11, 3.2), layout="compressed", sharey=True)
for axis, (title, zinc) in zip(axes, maps.items()):
    drawn = axis.pcolormesh(truth.x, truth.y, zinc, vmin=truth.min(), vmax=truth.max())
    rmse = float(np.sqrt(((zinc - truth) ** 2).mean()))
    axis.set(title=title + f": RMSE {rmse:.0f}" * (rmse > 0), aspect="equal")
axes[0].plot(*X[40:].values.T, "k.", markersize=2)
axes[0].plot(*X[:40].values.T, "wo", markersize=4)
figure.colorbar(drawn, ax=axes, label="zinc (mg/kg)")

# %%
# The white dots are the sites with zinc, and the black ones have lead alone.
#
# A variogram shows how much two readings differ, against the distance between them. The
# cross-variogram shows how far the two metals change together. The lines are the fitted model.

gd.plot.cross_variograms(gd.cross_variograms(X, Y), both.structures_)
plt.show()
