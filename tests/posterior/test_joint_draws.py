"""Draws of block means and of several variables, against their kriged moments."""

import numpy as np
import pandas as pd
import pytest

import gpdask as gd
from gpdask import kernels as k
from gpdask.posterior import simulation
from tests.helpers import assert_close, scattered

(X, Y), P = scattered(40), scattered(3, seed=1)[0]
OFFSETS = np.array([[-4, -4], [-4, 4], [4, -4], [4, 4]])
KERNEL = k.Exponential(0.3, 30) + k.Nugget(0.2)


def test_draws_of_blocks_have_the_moments_of_block_kriging():
    model = gd.Kriging(KERNEL, trend="linear").fit(X, Y)
    (mean, std), draws = (
        model.predict(P, True, block=OFFSETS),
        model.sample(P, 20_000, 0, block=OFFSETS),
    )
    assert_close((draws.mean(axis=0) - mean) / std, 0, 0.03)
    assert_close(draws.std(axis=0) / std, 1, 0.02)


def test_under_a_logarithm_a_block_keeps_the_mean_of_its_points():
    model, grid = gd.Kriging(KERNEL, transform="log").fit(X, Y), {"x": [30.0, 50], "y": [40.0, 60]}
    draws = model.sample_grid(grid, 20_000, 0, block=2)
    points = model.predict_grid({"x": [25.0, 35, 45, 55], "y": [35.0, 45, 55, 65]})["prediction"]
    assert_close(draws.mean("draw").values / points.coarsen(x=2, y=2).mean().values, 1, 0.01)
    assert draws.attrs["block_points"] == 4
    with pytest.raises(ValueError, match="lazy draws are of points"):
        model.sample_grid(grid, block=2, lazy=True)


@pytest.mark.parametrize("limit", [10_000, 5], ids=["dense", "sequential"])
def test_cosimulation_has_the_errors_of_cokriging(monkeypatch, limit):
    monkeypatch.setattr(simulation, "DENSE_LIMIT", limit)
    both = pd.DataFrame({"zinc": np.where(np.arange(40) < 15, Y, np.nan), "lead": 2 * Y})
    structures = [(k.Exponential(1, 30), [[1, -1.5], [-1.5, 4]]), (k.Nugget(1), np.eye(2) / 10)]
    model = gd.CoKriging(structures, noise={"lead": 0.2}).fit(X, both)
    draws = model.sample(np.vstack([P, X[:1]]), 8000, 0)
    assert_close(draws.mean(axis=0)[:3], model.predict(P), 0.05)
    for at, covariance in enumerate(model.error_covariance(P)):
        np.testing.assert_allclose(np.cov(draws[:, at].T), covariance, 0.08, 0.02)
    assert_close(draws[:, 3, 0], Y[0], 1e-4)
    assert model.sample_grid(spacing=25, size=2, seed=0)["zinc"].dims == ("draw", "y", "x")
