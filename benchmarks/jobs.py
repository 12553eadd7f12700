"""A small fit and map for each way of solving, on the device that is named."""

from functools import partial

import numpy as np

import gpdask as gd
from gpdask import kernels as k
from gpdask.solvers.dispatch import only

KERNEL = k.Exponential(1, 100)


def _map(model, n, side, fields=()):
    random = np.random.default_rng(0)
    X, axis = random.uniform(0, 1000, (n, 2)), np.linspace(0, 1000, side)
    y = np.sin(X[:, 0] / 90) + np.cos(X[:, 1] / 70) + 0.3 * random.normal(size=(*fields, n))
    return model.fit(X, y.T).predict_grid({"x": axis, "y": axis}).compute()


def _kriged(keys, n, side, device, kernel=KERNEL, **keywords):
    with only(*keys):
        return _map(gd.Kriging(kernel, noise=0.1, device=device, **keywords), n, side)


def _series(device):
    random = np.random.default_rng(0)
    places = np.repeat(random.uniform(0, 1000, (50, 2)), 200, axis=0)
    X, axis = np.c_[places, np.tile(np.arange(200.0), 50)], np.linspace(0, 1000, 51)
    X = X[random.random(len(X)) < 0.9]
    kernel = k.Exponential(1, 100, axes=(0, 1)) * k.Exponential(1, 5, axes=(2,))
    model = gd.Kriging(kernel, noise=0.1, device=device).fit(X, random.normal(size=len(X)))
    return model.predict_grid({"x": axis, "y": axis, "z": np.arange(10.0)}).compute()


def _together(device):
    structures = [(KERNEL, [[1, 0.8], [0.8, 1]]), (k.Nugget(0.1), np.eye(2))]
    return _map(gd.CoKriging(structures, device=device), 1000, 101, (2,))


JOBS = {
    "far field, 2,000 points to 501 × 501": partial(_kriged, ["exact"], 2000, 501),
    "dense, 2,000 to 101 × 101": partial(_kriged, (), 2000, 101, tolerance=0),
    "local, 5,000 to 201 × 201": partial(_kriged, (), 5000, 201, method="local"),
    "search radius, 5,000 to 101 × 101": partial(_kriged, (), 5000, 101, max_distance=40),
    "iterative, 5,000 to 101 × 101": partial(_kriged, ["iterative"], 5000, 101),
    "iterative, the variance to 1e-6": partial(
        _kriged, ["iterative"], 5000, 101, variance_tolerance=0
    ),
    "iterative, 50,000 to 201 × 201": partial(_kriged, ["iterative"], 50_000, 201),
    "sparse, 5,000 to 101 × 101": partial(
        _kriged, ["sparse"], 5000, 101, kernel=k.Spherical(1, 40)
    ),
    "station series, 50 × 200 to 51 × 51 × 10": _series,
    "co-kriging, 2 × 1,000 to 101 × 101": _together,
    "indicator, 1,000 to 101 × 101": lambda device: _map(
        gd.IndicatorKriging(KERNEL, thresholds=[0, 1], device=device), 1000, 101
    ),
    "no settings, 500 to 101 × 101": lambda device: _map(gd.Kriging(device=device), 500, 101),
}
