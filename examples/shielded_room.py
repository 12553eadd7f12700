"""
The dose in a shielded room
===========================

A room has two gamma sources and a wall, and you have 60 readings of the dose rate. You know that
radiation falls off with distance, but not where the sources and the wall are. Kriging smooths the
peaks away. `gpdask.reconstruct` finds the sources and the wall, and maps what they imply.
"""

import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.colors import LogNorm

import gpdask as gd

ROOM = {"x": (0, 10), "y": (0, 8), "z": (0, 4)}
SOURCES = {(2.3, 2.6, 1.1): 300, (7.6, 5.2, 1.8): 100}
#: From floor to ceiling, between these corners, with this attenuation.
WALL, ATTENUATION = np.array([(4.9, 0), (5.1, 5)]), 10


def true_dose(points):
    total = 0.1
    for place, strength in SOURCES.items():
        ray = points - place
        # The shares of the ray at which it enters and leaves the wall.
        ends = np.sort((WALL[:, None] - place[:2]) / (ray[:, :2] + 1e-12), axis=0)
        inside = ends[1].min(axis=1).clip(0, 1) - ends[0].max(axis=1).clip(0, 1)
        r = np.linalg.norm(ray, axis=1)
        total += strength * np.exp(-ATTENUATION * inside.clip(0) * r) / r**2
    return total


random = np.random.default_rng(0)
X = random.uniform(0, (10, 8, 4), (60, 3))
readings = true_dose(X) * (1 + 0.05 * random.normal(size=60))

# %%
# The call names the physics and the room. It cross-validates each method, and maps one level with
# the best. The table of their scores and the sources come back as attributes.

grid = {"x": np.linspace(0, 10, 201), "y": np.linspace(0, 8, 161), "z": [1.5]}
field = gd.reconstruct(X, readings, grid, equation=gd.pinn.Attenuation(), domain=ROOM).compute()
scores, sources, walls = (
    pd.read_csv(io.StringIO(field.attrs[name])) for name in ("contest", "sources", "walls")
)
print(scores, sources[["x", "y", "z", "strength"]].round(2), sep="\n\n")

# %%
# The lower row shows what the method says of its own error, and then the true errors. The stated
# uncertainty is largest along the edges of the wall's shadow, whose place the readings do not fix
# exactly.

x, y, dose = grid["x"], grid["y"], field["prediction"][0]
cells = np.column_stack([axis.ravel() for axis in np.meshgrid(*grid.values())])
truth = true_dose(cells).reshape(dose.shape)
kriged = np.exp(gd.Kriging().fit(X, np.log(readings)).predict(cells)).reshape(dose.shape)

figure = plt.figure(figsize=(12, 6.3), layout="constrained")
top, bottom = figure.subplots(2, 3, sharex=True, sharey=True, subplot_kw={"aspect": "equal"})
maps = {
    "The true dose at z = 1.5": truth,
    "reconstruct": dose,
    "Kriging of the logarithm": kriged,
}
for axis, (title, values) in zip(top, maps.items()):
    drawn = axis.pcolormesh(x, y, values, norm=LogNorm(1, 1000), cmap="inferno")
    axis.set_title(title)
figure.colorbar(drawn, ax=top, label="dose rate", extend="max")
top[0].plot(*X.T[:2], "w.", markersize=4, label="readings")
top[1].plot(sources["x"], sources["y"], "c+", label="sources found")
for _, wall in walls.iterrows():
    ends = (wall[[f"{axis}_start", f"{axis}_end"]] for axis in "xy")
    top[1].plot(*ends, "c", label="wall found")
for axis in top[:2]:
    axis.legend(loc="upper left", facecolor="0.6")

relative_std = 100 * np.sqrt(field["variance"][0]) / dose
drawn = bottom[0].pcolormesh(x, y, relative_std, norm=LogNorm(1, 100), cmap="Greens")
bottom[0].set_title("Its stated standard deviation")
figure.colorbar(drawn, ax=bottom[0], label="%")
for axis, (name, values) in zip(bottom[1:], {"reconstruct": dose, "kriging": kriged}.items()):
    drawn = axis.pcolormesh(x, y, values / truth, norm=LogNorm(1 / 4, 4), cmap="RdBu_r")
    axis.set_title(f"Error of {name}")
bar = figure.colorbar(drawn, ax=bottom[2], label="map over truth", extend="both")
bar.set_ticks([1 / 4, 1 / 2, 1, 2, 4], labels=["1/4", "1/2", "1", "2", "4"])
bar.minorticks_off()
figure.supxlabel("x (m)")
figure.supylabel("y (m)")
plt.show()
