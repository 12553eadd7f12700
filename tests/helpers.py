"""Data, and kriging written out in dense NumPy for the tests to compare with."""

import runpy
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import numpy as np
from dask.callbacks import Callback
from dask.utils import key_split
from scipy.spatial.distance import cdist


def scattered(n, d=2, seed=0, noise=0.1):
    random = np.random.default_rng(seed)
    X = random.uniform(0, 100, (n, d))
    return X, 3 + np.sin(X[:, 0] / 15) + np.cos(X[:, -1] / 20) + noise * random.normal(size=n)


def exponential(variance, length):
    return lambda A, B: variance * np.exp(-cdist(A, B) / length)


def simulate(kernel, X, seed=0, size=None):
    lower = np.linalg.cholesky(kernel(X, X) + 1e-10 * np.eye(len(X)))
    return lower @ np.random.default_rng(seed).normal(
        size=len(X) if size is None else (len(X), size)
    )


def krige(kernel, X, y, P, noise=0.0, design=lambda A: np.ones((len(A), 1))):
    """The mean and the covariance, from the system with Lagrange multipliers."""
    F = design(X)
    system = np.block(
        [[kernel(X, X) + np.eye(len(X)) * noise, F], [F.T, np.zeros((F.shape[1],) * 2)]]
    )
    right = np.vstack([kernel(X, P), design(P).T])
    weights = np.linalg.solve(system, right)
    return weights[: len(X)].T @ y, kernel(P, P) - weights.T @ right


def no_trend(A):
    return np.empty((len(A), 0))


def linear(A):
    return np.c_[np.ones(len(A)), A / 100]


def assert_close(actual, expected, tolerance=1e-9):
    assert np.shape(actual) == np.shape(expected) or np.ndim(expected) == 0
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance, equal_nan=False)


def assert_matches(model, P, mean, covariance, tolerance=1e-9, **keywords):
    found, std = model.predict(P, return_std=True, **keywords)
    assert_close(found, mean, tolerance)
    assert_close(std**2, covariance.diagonal(), tolerance)


@contextmanager
def tasks_run():
    """The names of the tasks that the threaded scheduler runs. Fused tasks have joined names."""
    names = []
    with Callback(
        pretask=lambda key, *_: names.append(key[0] if isinstance(key, tuple) else key_split(key))
    ):
        yield names


def count(names, part):
    return sum(part in name for name in names)


def example(name):
    """The names that a script of the gallery defines."""
    from matplotlib import pyplot

    with mock.patch("matplotlib.pyplot.show", lambda: pyplot.close("all")):
        return runpy.run_path(Path(__file__).parents[1] / "examples" / f"{name}.py")
