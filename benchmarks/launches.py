"""The array calls and host-device copies of each solver, counted on the stand-in for CuPy."""

import sys
from contextlib import contextmanager

import dask
import numpy as np
import pytest

import gpdask as gd
from gpdask import kernels as k
from gpdask.backend import get_backend
from tests.backend import strict_cupy
from tests.helpers import solved_by

KERNEL = k.Exponential(1, 100)


def _forget():
    sys.modules.pop("gpdask.backend.cuda", None)
    get_backend.cache_clear()


@contextmanager
def counting():
    """Gives the counts of what runs in the block, on one thread."""
    with pytest.MonkeyPatch.context() as patch, dask.config.set(num_workers=1):
        for name, module in strict_cupy.modules().items():
            patch.setitem(sys.modules, name, module)
        _forget()
        strict_cupy.COUNTS.clear()
        try:
            yield strict_cupy.COUNTS
        finally:
            _forget()


def _map(model, n, side, fields=()):
    random = np.random.default_rng(0)
    X, axis = random.uniform(0, 1000, (n, 2)), np.linspace(0, 1000, side)
    y = np.sin(X[:, 0] / 90) + np.cos(X[:, 1] / 70) + 0.3 * random.normal(size=(*fields, n))
    return model.fit(X, y.T).predict_grid({"x": axis, "y": axis}).compute()


def _kriged(n, side, kernel=KERNEL, **keywords):
    return _map(gd.Kriging(kernel, noise=0.1, device="cuda", **keywords), n, side)


def _by(key, *arguments):
    with solved_by(key):
        return _kriged(*arguments)


def _series():
    random = np.random.default_rng(0)
    places = np.repeat(random.uniform(0, 1000, (50, 2)), 200, axis=0)
    X, axis = np.c_[places, np.tile(np.arange(200.0), 50)], np.linspace(0, 1000, 51)
    kernel = k.Exponential(1, 100, axes=(0, 1)) * k.Exponential(1, 5, axes=(2,))
    model = gd.Kriging(kernel, noise=0.1, device="cuda").fit(X, random.normal(size=len(X)))
    return model.predict_grid({"x": axis, "y": axis, "z": np.arange(10.0)}).compute()


def _together():
    structures = [(KERNEL, [[1, 0.8], [0.8, 1]]), (k.Nugget(0.1), np.eye(2))]
    return _map(gd.CoKriging(structures, device="cuda"), 1000, 101, (2,))


JOBS = {
    "far field, 2,000 points to 501 × 501": lambda: _kriged(2000, 501),
    "dense, 2,000 to 101 × 101": lambda: _kriged(2000, 101, tolerance=0),
    "local, 5,000 to 201 × 201": lambda: _kriged(5000, 201, method="local"),
    "search radius, 5,000 to 101 × 101": lambda: _kriged(5000, 101, max_distance=40),
    "iterative, 5,000 to 101 × 101": lambda: _by("iterative", 5000, 101),
    "sparse, 5,000 to 101 × 101": lambda: _by("sparse", 5000, 101, k.Spherical(1, 40)),
    "station series, 50 × 200 to 51 × 51 × 10": _series,
    "co-kriging, 2 × 1,000 to 101 × 101": _together,
    "indicator, 1,000 to 101 × 101": lambda: _map(
        gd.IndicatorKriging(KERNEL, thresholds=[0, 1], device="cuda"), 1000, 101
    ),
    "no settings, 500 to 101 × 101": lambda: _map(gd.Kriging(device="cuda"), 500, 101),
}


def launches():
    """a fit and a map with its variance: array calls, and copies between host and device"""
    for name, job in JOBS.items():
        with counting() as counts:
            job()
        yield f"{name}: {counts['calls']:,} calls, {counts['copies']:,} copies"
