"""A dose-rate field in a room from 60 readings: the map, its error, and the moving points.

Run with ``python examples/dose_field.py [FOLDER]``.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.colors import CenteredNorm, LogNorm
from matplotlib.figure import Figure

import gpdask as gd

ROOM = {"x": (0, 10), "y": (0, 8), "z": (0, 4)}
SOURCES = {(-1, 2, 1): 1000, (11, 6, 2.5): 600, (5, -1.5, 3): 300}


def true_dose(x, y, z):
    total = 0
    for (a, b, c), strength in SOURCES.items():
        r = np.sqrt((x - a) ** 2 + (y - b) ** 2 + (z - c) ** 2)
        total += strength * np.exp(-0.4 * r) / (4 * np.pi * r)
    return total


def main(folder, **training):
    random = np.random.default_rng(0)
    X = random.uniform(0, (10, 8, 4), (60, 3))
    readings = true_dose(*X.T) * (1 + 0.02 * random.normal(size=60))

    points = {}  # the collocation points after each round
    model = gd.pinn.PINN(
        gd.pinn.Attenuation(k=gd.pinn.Unknown(1.0)),
        ROOM,
        callback=lambda model: points.update({model.history_.index[-1]: model.collocation_}),
        progress=True,
        **training,
    ).fit(X, readings)
    print(f"k = {model.coefficients_['k']:.3f}; the true value is 0.4")

    grid = {"x": np.linspace(0, 10, 101), "y": np.linspace(0, 8, 81), "z": [2.0]}
    dose = model.predict_grid(grid)["prediction"].squeeze().compute()
    truth = true_dose(dose.x, dose.y, 2.0).T
    kriged = np.exp(
        gd.Kriging().fit(X, np.log(readings)).predict_grid(grid)["prediction"].squeeze()
    )

    figure = Figure(figsize=(13, 7), layout="constrained")
    top, bottom = figure.subplots(2, 3, sharex=True, sharey=True, subplot_kw={"aspect": "equal"})
    drawn = top[0].pcolormesh(dose.x, dose.y, dose, norm=LogNorm(), cmap="inferno")
    top[0].plot(X[:, 0], X[:, 1], "w.", markersize=4)
    top[0].set(title="Dose rate at z = 2, with the readings", ylabel="y")
    figure.colorbar(drawn, ax=top[0], shrink=0.8)
    for axis, (name, field) in zip(top[1:], {"the network": dose, "kriging": kriged}.items()):
        error = 100 * (field / truth - 1)
        drawn = axis.pcolormesh(dose.x, dose.y, error, norm=CenteredNorm(0, 25), cmap="RdBu_r")
        axis.set_title(f"Error of {name}")
    figure.colorbar(drawn, ax=top[2], label="%", shrink=0.8, extend="both")
    for axis, steps in zip(bottom, np.array_split(list(points), 3)):
        x, y, _ = np.vstack([points[step] for step in steps]).T
        counts, *edges = np.histogram2d(x, y, (15, 12), [ROOM["x"], ROOM["y"]])
        drawn = axis.pcolormesh(*edges, counts.T / counts.mean(), vmin=0.7, vmax=1.8, cmap="Greens")
        axis.plot(*points[steps[-1]][:, :2].T, "k.", markersize=1)
        axis.set(title=f"Collocation points, steps {steps[0]} to {steps[-1]}", xlabel="x")
    figure.colorbar(drawn, ax=bottom[2], label="density against uniform", shrink=0.8)
    folder.mkdir(exist_ok=True)
    figure.savefig(folder / "dose_field.png", dpi=90)
    return model


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "example-output"))
