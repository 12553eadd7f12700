"""Variograms of many points, from a sample of their pairs."""

import numpy as np

from benchmarks.harness import difference, race
from benchmarks.inversion import two_workers


def in_towns(n, all_pairs):
    """Four fifths of the points lie in thirty towns, where the values are rougher."""
    import gpdask as gd

    random = np.random.default_rng(0)
    X, urban = random.uniform(0, 1000, (n, 2)), n * 4 // 5
    X[:urban] = random.choice(X[:30], urban) + random.normal(0, 2, (urban, 2))
    y = np.sin(X[:, 0] / 90) + random.normal(size=n) * np.where(np.arange(n) < urban, 1, 0.3)
    gd.empirical_variogram(X[:5000], y[:5000])
    yield
    yield gd.empirical_variogram(X, y, all_pairs=all_pairs)["semivariance"].values


def on_workers(n):
    """Noise of variance 1 on a slope of 1 / 300. Its variogram is 1 + (h / 600)² at short lags."""
    import dask.array as da

    import gpdask as gd

    random = da.random.default_rng(0)
    X = random.uniform(0, 1000, (n, 2), chunks=(500_000, 2))
    y = X[:, 0] / 300 + random.normal(size=n, chunks=500_000)
    with two_workers("2GB"):
        gd.empirical_variogram(X[:99], y[:99])
        yield
        found = gd.empirical_variogram(X, y, [0, 0.05, 1, 10, 50, 100, 110])
        yield (found["semivariance"] / (1 + (found["distance"] / 600) ** 2)).values


def sampled_pairs():
    """variograms of 200,000 and 1,000,000 points in towns, and of 10,000,000 on two workers"""
    some, every, million, lazy = race(
        (in_towns, 200_000, False),
        (in_towns, 200_000, True),
        (in_towns, 10**6, False),
        (on_workers, 10**7),
    )
    error = difference(some.answer / every.answer, 1, 0.02)
    yield f"200,000: {some} against {every} for all pairs; relative error {error}"
    yield f"1,000,000: {million} and {million.peak:.2f} GB"
    yield (
        f"10,000,000 from Dask arrays: {lazy}; the client and the scheduler grew by "
        f"{lazy.growth:.2f} GB; off the known variogram by {difference(lazy.answer, 1, 0.03)}"
    )
