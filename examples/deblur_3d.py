"""
Undoing a blur in three dimensions
==================================

An instrument has blurred a volume of 98,304 cells and sampled it coarsely. A blur acts on each axis
separately, so `gpdask.KroneckerInversion` can give the exact posterior without ever forming its
covariance matrix, which would take 77 GB.
"""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import gpdask as gd

SIZES = {"z": 32, "y": 48, "x": 64}
NOISE = 0.01


def blur(name, size, width=2.5):
    """Gaussian averages centred on every second cell."""
    cells, sensors = np.arange(size), np.arange(0.5, size, 2)
    weights = np.exp(-0.5 * ((sensors[:, None] - cells) / width) ** 2)
    return xr.DataArray(
        weights / weights.sum(axis=1, keepdims=True), {f"{name}_sensor": sensors, name: cells}
    )


forward = [blur(name, size) for name, size in SIZES.items()]
z, y, x = (factor[name] for factor, name in zip(forward, SIZES))
bodies = [(1.0, 20, 16, 16), (1.0, 29, 18, 16), (-0.8, 46, 32, 15)]
truth = sum(a * np.exp(-((z - k) ** 2 + (y - j) ** 2 + (x - i) ** 2) / 18) for a, i, j, k in bodies)
data = xr.dot(truth, *forward, dim=list(SIZES), optimize=True)
data += np.random.default_rng(0).normal(0, NOISE, data.shape)

# %%
# The blur, the prior and the noise each have one factor for each axis. The variances of the factors
# multiply, so only the first carries one.

prior = [gd.kernels.Matern(variance, 5, nu=2.5) for variance in (0.01, 1, 1)]
posterior = gd.KroneckerInversion(forward, prior, data_cov=[NOISE**2, 1, 1]).fit(data)
mean, std = posterior.mean().compute(), np.sqrt(posterior.variance().compute())
blurred = data.rename({f"{name}_sensor": name for name in SIZES}).interp_like(truth)
errors = [
    float(np.sqrt(((field - truth).where(blurred.notnull()) ** 2).mean()))
    for field in (blurred, mean)
]
print("RMS error: {:.4f} blurred, {:.4f} deblurred".format(*errors))

# %%
# The two bodies on the left, which the data merge, come apart again. Any block of the covariance
# can be computed on its own, such as that of one cell with its layer.

layer = SIZES["y"] * SIZES["x"]
cell = np.ravel_multi_index((16, 24, 32), posterior.shape_)
row = posterior.covariance([cell], slice(16 * layer, 17 * layer)).compute()
signed = {"cmap": "RdBu_r", "vmin": -1, "vmax": 1}
panels = [
    ("Truth", truth.sel(z=16), signed),
    ("Data", data.sel(z_sensor=16.5), signed),
    ("Posterior mean", mean.sel(z=16), signed),
    ("Error", (mean - truth).sel(z=16), {}),
    ("Standard deviation", std.sel(z=16), {"cmap": "magma"}),
    (
        "Covariance with the middle cell",
        mean.sel(z=16).copy(data=row.reshape(-1, SIZES["x"])),
        {},
    ),
]
figure = plt.figure(figsize=(12.5, 5.8), layout="constrained")
for axis, (title, field, style) in zip(figure.subplots(2, 3).flat, panels):
    field.rename("").plot(ax=axis, **style)
    axis.set(title=title, aspect="equal")
plt.show()
