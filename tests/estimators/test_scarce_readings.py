"""Limits, counts and trends where the readings tell little, and directions on rasters."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn.tree import DecisionTreeRegressor

import gpdask as gd
from tests.helpers import exponential, simulate

RANDOM = np.random.default_rng(0)
X = RANDOM.uniform(0, 100, (400, 2))
Z = simulate(exponential(1, 8), X).ravel()
COVER = pd.Series(np.where(X[:, 0] > 80, "water", "wood"), name="cover")
WATER, KERNEL = (COVER == "water").to_numpy(), "exponential(1, 8)"


@pytest.mark.parametrize("likelihood", ["poisson", "binomial"])
def test_a_class_with_no_event_gets_about_half_of_one(likelihood):
    counts = RANDOM.binomial(5, 1 / (1 + np.exp(-Z))) * ~WATER
    model = gd.Kriging(KERNEL, likelihood=likelihood).fit(X, counts, COVER, exposure=5)
    assert 0.2 < 5 * model.predict(X[WATER], covariates=COVER[WATER]).sum() < 2


def test_a_class_of_limits_alone_is_refused():
    with pytest.raises(ValueError, match="cover = water are beyond their limit"):
        gd.Kriging(KERNEL).fit(X, Z, COVER, below=WATER)


def test_mostly_limits_keep_a_fair_variance_and_are_warned_of():
    below = np.quantile(Z, 0.9) > Z
    with pytest.warns(gd.GpdaskWarning, match="90% of the readings are limits"):
        model = gd.Kriging(transform="log").fit(X, np.exp(Z.clip(Z[below].max())), below=below)
    assert 0.4 < model.kernel_(X[:1])[0, 0] / Z.var() < 2.5


def test_limits_with_a_fitted_noise_stay_positive_and_pass_the_report(tmp_path, undrawn):
    smooth = np.exp(np.sin(X[:, 0] / 9) + np.cos(X[:, 1] / 9) + RANDOM.normal(0, 0.05, 400))
    model = gd.Kriging(noise="fit").fit(X, smooth.clip(1.8), below=smooth < 1.8)
    assert model.predict(X + 1).min() > 0
    gd.write_report(model, path := tmp_path / "a.html")
    assert "predicts readings that it has not seen" in path.read_text()
    assert "tends to be too" not in path.read_text()


def test_a_learnt_trend_warns_beyond_its_covariates():
    model = gd.Kriging(KERNEL, trend=DecisionTreeRegressor(max_depth=3)).fit(
        X, Z + X[:, 0], X[:, 0]
    )
    model.predict(X[:3] + 1, covariates=[0, 50, 101])
    with pytest.warns(gd.GpdaskWarning, match="well beyond"):
        model.predict(X[:3] + 1, covariates=[0, 50, 140])


@pytest.mark.parametrize(
    ("keywords", "y", "columns", "message"),
    [
        ({"kernel": KERNEL, "period": 360}, Z % 6, {}, "look like radians"),
        ({"kernel": KERNEL}, np.where(Z < 0, 0, Z + 5), {"below": Z < 0}, "marked as below 0"),
        ({}, np.r_[-9999, X[1:, 0]], {}, r"1 row\(s\) hold -9999"),
    ],
)
def test_values_that_are_likely_mistakes_are_warned_of(keywords, y, columns, message):
    with pytest.raises(gd.GpdaskWarning, match=message):
        gd.Kriging(**keywords).fit(X, y, **columns)


@pytest.mark.parametrize("keywords", [{}, {"period": 360}])
def test_a_raster_of_directions_is_filled_across_north(keywords):
    axis = np.arange(12.0)
    truth = (5 * axis - 30 + axis[:, None]) % 360
    wind = xr.DataArray(
        np.where(RANDOM.random(truth.shape) < 0.2, np.nan, truth), {"y": axis, "x": axis}
    )
    wind.attrs = {} if keywords else {"standard_name": "wind_from_direction"}
    for found in wind.gpdask.fill_gaps(**keywords), wind.gpdask.krige(wind, **keywords).prediction:
        assert abs((found - truth + 180) % 360 - 180).max() < 2
    if not keywords:
        with pytest.raises(gd.GpdaskWarning, match="kriged as numbers"):
            wind.expand_dims(time=pd.date_range("2020", periods=5)).gpdask.fill_gaps()
