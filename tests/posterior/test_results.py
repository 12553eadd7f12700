"""Transforms, probabilities, draws, many fields and the sphere."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import gpdask as gd
from gpdask import kernels as k
from gpdask.linalg import tiled
from gpdask.posterior import simulation
from tests.helpers import (
    assert_close,
    assert_matches,
    exponential,
    krige,
    linear,
    scattered,
)

X, Y = scattered(60)
P = scattered(12, seed=1)[0]
KERNEL = k.Exponential(0.5, 30)
MEAN, COVARIANCE = krige(exponential(0.5, 30), X, Y, P)
STD = np.sqrt(COVARIANCE.diagonal())


@pytest.mark.parametrize("transform", [None, "log"])
def test_moments_quantiles_and_exceedance(transform):
    law = stats.lognorm(STD, scale=np.exp(MEAN)) if transform else stats.norm(MEAN, STD)
    model = gd.Kriging(KERNEL, transform=transform).fit(X, np.exp(Y) if transform else Y)
    assert_close(model.predict(P, True), [law.mean(), law.std()])
    assert_close(model.predict(P), law.mean())
    assert_close(model.quantile(P, [0.05, 0.5]), [law.ppf(0.05), law.ppf(0.5)])
    assert_close(model.exceedance(P, [-1, 3, 20]), [law.sf(-1), law.sf(3), law.sf(20)])
    field = model.predict_grid({"x": P[:, 0], "y": P[:, 1]}, quantiles=[0.9], thresholds=3)
    assert_close(field["quantiles"].sel(quantile=0.9).values.diagonal(), law.ppf(0.9))
    assert_close(field["exceedance"].sel(threshold=3).values.diagonal(), law.sf(3))
    assert_close(model.covariance(P).compute().diagonal(), law.var(), 1e-8)


def test_normal_scores_agree_with_their_own_draws():
    values = np.maximum(np.exp(2 * Y) - 50, 0)
    model = gd.Kriging(k.Exponential(1, 30), transform="normal_score").fit(X, values)
    assert_close(model.predict(X), values, 1e-3)
    (mean, std), draws = model.predict(P, True), model.sample(P, 40_000, 0)
    assert draws.min() >= 0 and draws.max() <= values.max()
    assert_close((draws.mean(axis=0) - mean) / std, 0, 0.03)
    assert_close(draws.std(axis=0) / std, 1, 0.1)
    thresholds = [0, 500, values.max()]
    assert_close(
        model.exceedance(P, thresholds), [(draws > t).mean(axis=0) for t in thresholds], 0.01
    )
    with pytest.raises(ValueError, match="draw samples"):
        model.predict(P, block=[[0, 0]])


@pytest.mark.parametrize("limit", [10_000, 5], ids=["dense", "sequential"])
@pytest.mark.parametrize("transform", [None, "log"])
def test_draws_have_the_posterior_mean_and_covariance(monkeypatch, limit, transform):
    monkeypatch.setattr(simulation, "DENSE_LIMIT", limit)
    model = gd.Kriging(0.1 * KERNEL, noise=0.02, trend="linear", transform=transform).fit(X, Y)
    targets = (
        np.vstack([P, P[:3] + 2, [[300, 300], [300, 200]]])
        if transform is None
        else np.vstack([P, P + 2])
    )
    draws, covariance = model.sample(targets, 8000, 0), model.covariance(targets).compute()
    std = np.sqrt(covariance.diagonal())
    assert_close((draws.mean(axis=0) - model.predict(targets)) / std, 0, 0.05)
    assert_close((np.cov(draws.T) - covariance) / np.outer(std, std), 0, 0.06)


@pytest.mark.parametrize(
    "keywords",
    [{}, {"neighbors": 15}, {"kernel": k.Linear(0.1)}, {"kernel": k.Linear(0.1), "neighbors": 15}],
)
def test_draws_pass_through_the_data(keywords):
    draws = (
        gd.Kriging(**{"kernel": KERNEL, **keywords}).fit(X, Y).sample(np.vstack([X, P, P]), 3, 0)
    )
    assert_close(draws[:, :60], np.tile(Y, (3, 1)), 1e-8)
    assert_close(draws[:, 60:72], draws[:, 72:], 1e-3)
    assert draws[:, 60:].std(axis=0).min() > 0.005


@pytest.mark.parametrize("limit", [10_000, 5], ids=["dense", "sequential"])
def test_prior_draws(monkeypatch, limit):
    monkeypatch.setattr(simulation, "DENSE_LIMIT", limit)
    draws = gd.Kriging(KERNEL, trend=4, tile_size=25).sample(X, 20_000, 0)
    assert_close(draws.mean(axis=0), 4, 0.025)
    assert_close(np.cov(draws.T), exponential(0.5, 30)(X, X), 0.025)


@pytest.mark.parametrize("m", [90, 10_500], ids=["dense", "sequential"])
def test_a_seed_fixes_the_draws_for_any_tiling_and_scheduler(cluster, m):
    from distributed import Client

    def draw(tile_size, seed=1):
        return (
            gd.Kriging(KERNEL, tile_size=tile_size)
            .fit(X, Y)
            .sample(scattered(m, seed=2)[0], 2, seed)
        )

    first = draw(None)
    with Client(cluster):
        assert_close(draw(23), first, 1e-8)
    assert abs(draw(None, 2) - first).max() > 0.1


def test_draws_on_a_grid():
    model, grid = gd.Kriging(KERNEL).fit(X, Y), {"x": [1.0, 2, 3], "y": [9.0, 5]}
    draws = model.sample_grid(grid, 4, 0, mask=np.array([[1, 1, 1], [1, 1, 0]]))
    assert draws.dims == ("draw", "y", "x") and draws[:, 1, 2].isnull().all()
    assert_close(
        draws.values.reshape(4, 6)[:, :5],
        model.sample([[1, 9], [2, 9], [3, 9], [1, 5], [2, 5]], 4, 0),
    )


@pytest.mark.parametrize(
    "keywords", [{"trend": "linear"}, {"trend": 2}, {"neighbors": 11, "trend": "linear"}]
)
def test_many_fields_with_gaps_match_one_fit_each(keywords):
    fields = np.c_[Y, Y**2, -Y, Y[::-1]]
    fields[:9, 1] = fields[5:30:3, 2] = np.nan
    with mock.patch.object(tiled, "factor_tile", wraps=tiled.factor_tile) as factored:
        model = gd.Kriging(KERNEL, noise=0.05, **keywords).fit(X, fields)
    assert factored.call_count == ("neighbors" not in keywords)
    (mean, std), table, total = model.predict(P, True), model.cross_validate(), np.zeros(2)
    for t, y in enumerate(fields.T):
        alone = gd.Kriging(KERNEL, noise=0.05, **keywords).fit(X[~np.isnan(y)], y[~np.isnan(y)])
        assert_close([mean[:, t], std[:, t]], alone.predict(P, True))
        assert_close(table.xs(t, level="field"), alone.cross_validate())
        total += alone.log_marginal_likelihood(), alone.log_marginal_likelihood(True)
    assert_close(
        [model.log_marginal_likelihood(), model.log_marginal_likelihood(True)], total, 1e-7
    )
    assert model.sample(P, 3, 0).shape == (3, 12, 4)


def test_a_time_axis_carries_over_and_an_empty_time_is_nan():
    times = pd.date_range("2020-01-01", periods=3)
    y = xr.DataArray([Y, Y * np.nan, 2 * Y], {"time": times}, ("time", "station"))
    with pytest.warns(gd.GpdaskWarning, match="1 of the 3 fields have no values"):
        field = gd.Kriging(KERNEL).fit(X, y).predict_grid({"x": P[:, 0], "y": P[:, 1]})
    assert field["variance"].dims == ("time", "y", "x") and (field["time"] == times).all()
    assert_close(field["prediction"].values[2].diagonal(), 2 * MEAN)
    assert field.isel(time=1).to_dataarray().isnull().all()


def test_blocks_with_a_trend_and_a_changing_length():
    kernel, offsets = k.Gibbs(1, lambda p: 9 + p[:, 0] / 9), np.array([[0, 0], [6, 1], [2, -5.0]])
    found = gd.Kriging(kernel, noise=0.1, trend="linear").fit(X, Y).predict(P, True, block=offsets)
    blocks = [krige(kernel, X, Y, p + offsets, 0.1, linear) for p in P]
    assert_close(found, [[mean.mean() for mean, _ in blocks], [c.mean() ** 0.5 for _, c in blocks]])


def on_globe(points):
    lon, lat = np.radians(points.T)
    return 6371.0088 * np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]


PLACES = {
    "date line": lambda A: A / 10 + [175, -20],
    "pole": lambda A: np.c_[A[:, 0] * 3.6, 90 - A[:, 1] / 15],
    "globe": lambda A: np.c_[A[:, 0] * 3.6, A[:, 1] * 1.8 - 90],
}


def wrapped(points):
    return np.c_[(points[:, 0] + 180) % 360 - 180, points[:, 1]]


@pytest.mark.parametrize("place", PLACES.values(), ids=PLACES)
def test_the_sphere_uses_chords(place):
    model = gd.Kriging(k.Exponential(1, 900), geographic=True).fit(wrapped(place(X)), Y)
    assert_matches(
        model, place(P), *krige(exponential(1, 900), on_globe(place(X)), Y, on_globe(place(P)))
    )


@pytest.mark.filterwarnings("ignore:the kernel's east and north")
@pytest.mark.parametrize("place", PLACES.values(), ids=PLACES)
@pytest.mark.parametrize(
    "keywords", [{"trend": 0}, {"trend": "linear"}, {"trend": "quadratic"}, {"neighbors": 9}]
)
def test_either_convention_for_longitude(place, keywords):
    model = gd.Kriging(
        k.Matern(1, (900, 400), azimuth=30) + k.Nugget(0.1), geographic=True, **keywords
    )
    expected = model.fit(place(X), Y).predict(wrapped(place(P)), True)
    assert_close(model.fit(wrapped(place(X)), Y).predict(place(P), True), expected, 1e-8)
    assert_close(model.predict(place(X)), Y, 1e-8)


def test_the_pole_is_one_place_and_a_grid_crosses_the_date_line():
    points = np.vstack([PLACES["pole"](X), [[0, 90], [77, 90], [0, 85], [360, 85]]])
    with pytest.warns(gd.GpdaskWarning, match="averaged 2"):
        model = gd.Kriging(k.Exponential(1, 900), geographic=True).fit(points, np.r_[Y, 1, 3, 1, 3])
    assert_close(model.predict([[-120, 90]]), 2, 1e-7)
    field = model.fit(wrapped(PLACES["date line"](X)), Y).predict_grid(spacing=1)
    assert 175 <= field.x.min() < field.x.max() <= 186


def test_space_times_time_on_the_sphere():
    X, y = scattered(50, 3)
    kernel = k.Exponential(1, 3000, axes=(0, 1)) * k.Gaussian(1, 30, axes=2)

    def by_hand(A, B):
        return exponential(1, 3000)(on_globe(A[:, :2]), on_globe(B[:, :2])) * np.exp(
            -((A[:, 2:] - B[:, 2]) ** 2) / 1800
        )

    model = gd.Kriging(kernel, geographic=True).fit(X / 2, y)
    assert_matches(model, X[:9] / 3, *krige(by_hand, X / 2, y, X[:9] / 3))
