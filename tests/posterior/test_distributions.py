"""What the automatic fit makes of skew, zeros, and a spread that is not the same everywhere."""

from functools import cache

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats
from scipy.spatial.distance import cdist

import gpdask as gd
from gpdask import kernels as k
from gpdask.transforms.back_transform import BackTransform
from gpdask.transforms.monotone import Log
from gpdask.transforms.observation_models import truncated
from tests.helpers import assert_close, krige, simulate
from tests.surveys import coverage, field, rmse, uniform

X, P = uniform(300), uniform(800, seed=1)
KERNEL = k.Exponential(1, 20) + k.Nugget(0.05)
Z, TRUTH = field(KERNEL, X, P)


def rain(z):
    return 10 * np.maximum(z - 0.5, 0)


def ramp(points):
    return 0.1 + 2 * (points[:, 0] / 100) ** 2


@cache
def fitted(case, method="auto"):
    again = np.r_[np.arange(300), np.arange(100)]
    noise = np.random.default_rng(2).normal(0, 0.3, 400)
    points, values = {
        "skewed": (X, np.exp(Z)),
        "zeros": (X, rain(Z)),
        "repeats": (X[again], np.exp(Z[again] + noise)),
        "uneven": (X, ramp(X) * Z),
        "fields": (X, np.c_[np.exp(Z), 30 * np.exp(-Z), np.where(X[:, 0] < 30, np.nan, 2.0)]),
    }[case]
    return gd.Kriging(method=method).fit(points, values)


def test_a_lognormal_field_comes_back_in_its_own_units():
    model, (mean, covariance) = fitted("skewed"), krige(KERNEL, X, Z, P)
    best = rmse(np.exp(mean + covariance.diagonal() / 2) - np.exp(TRUTH))
    assert rmse(model.predict(P) - np.exp(TRUTH)) < 1.04 * best
    assert model.quantile(P, 0.001).min() >= 0 and 0.92 < coverage(model, P, np.exp(TRUTH)) < 0.98
    assert model.predict_grid(spacing=50).attrs["transform"] != "none"
    assert_close(model.predict(X, True), [np.exp(Z), 0 * Z], 1e-5)
    # The kernel serves the plain values as it is.
    plain = gd.Kriging(model.kernel_).fit(X, np.exp(Z))
    assert 0.9 < coverage(plain, P, np.exp(TRUTH)) < 0.99


@pytest.mark.parametrize(
    "keywords",
    [{"kernel": KERNEL}, {"transform": "none"}, {"noise": 0.01}, {"trend": 1.0}, {"noise": "fit"}],
)
def test_settings_in_the_units_of_the_values_keep_them_untransformed(keywords):
    model = gd.Kriging(**keywords).fit(X, 9 + np.exp(Z))
    assert_close(model.quantile(P, 0.5), model.predict(P))


@pytest.mark.parametrize("case", ["skewed", "zeros", "repeats", "uneven"])
def test_every_method_describes_the_same_distribution(case):
    model, offsets = fitted(case), np.array([[-2, -2], [-2, 2], [2, -2], [2, 2.0]])
    centres = P[np.argsort(krige(KERNEL, X, Z, P)[0])[[600, 750]]]
    targets = (centres[:, None] + offsets).reshape(-1, 2)
    draws, (mean, std) = model.sample(targets, 40_000, 0), model.predict(targets, True)
    scale = np.outer(std, std)
    assert_close((draws.mean(axis=0) - mean) / std, 0, 0.03)
    covariance = model.covariance(targets).compute()
    assert_close(covariance.diagonal(), std**2)
    assert_close((np.cov(draws.T) - covariance) / scale, 0, 0.12)
    assert_close(model.covariance(targets[:3], targets[5:]).compute(), covariance[:3, 5:])
    high = model.quantile(targets, 0.9)
    assert_close((draws <= high + 1e-12).mean(axis=0).clip(max=0.9), 0.9, 0.01)
    assert_close(model.exceedance(targets, high[-1]), (draws > high[-1]).mean(axis=0), 0.01)
    block, scaling = model.predict(centres, True, block=offsets)
    np.testing.assert_allclose(block, mean.reshape(2, 4).mean(axis=1), rtol=0.02)
    # A nugget averages out of a block, but not out of the mean of four draws.
    of_draws = draws.reshape(-1, 2, 4).mean(axis=2).std(axis=0)
    assert_close((scaling - of_draws) / std.reshape(2, 4).mean(axis=1), 0, 0.2)


@pytest.mark.parametrize("method", ["auto", "local"])
@pytest.mark.parametrize("case", ["skewed", "zeros", "repeats", "uneven", "fields"])
def test_the_choice_is_saved_whole(case, method, tmp_path):
    model = fitted(case, method)
    model.save(tmp_path / "m")
    loaded, wanted = gd.load(tmp_path / "m"), {"spacing": 30, "quantiles": [0.9], "block": 2}
    xr.testing.assert_identical(
        *(fitted.predict_grid(**wanted).compute() for fitted in (loaded, model))
    )
    pd.testing.assert_frame_equal(loaded.cross_validate(), model.cross_validate())
    assert loaded.noise_ == model.noise_
    np.testing.assert_equal(loaded._posterior.selection, model._posterior.selection)


def test_the_same_choice_and_map_on_worker_processes(cluster):
    here = fitted("repeats")
    data = here._posterior.data
    with Client(cluster):
        there = gd.Kriging().fit(data.points, data.values[:, 0])
        found = there.predict_grid(spacing=20, block=2).compute()
    xr.testing.assert_allclose(found, here.predict_grid(spacing=20, block=2).compute())


def test_the_mean_of_skewed_repeats_is_that_of_a_reading():
    model = fitted("repeats")
    readings = model._posterior.data.values[:, 0]
    assert model.predict(X).mean() == pytest.approx(readings[:300].mean(), rel=0.04)
    lognormal = np.mean(np.exp(2 * Z)) * (np.exp(2 * 0.3**2) - np.exp(0.3**2))
    assert model.noise_ == pytest.approx(lognormal, rel=0.35)


@given(st.floats(-2, 2), st.floats(0, 0.8), st.floats(0, 0.5))
def test_averaging_over_noise_has_the_lognormal_closed_form(mean, variance, hidden):
    back_transform, moments = (
        BackTransform(Log()),
        np.reshape([mean, variance, hidden], (3, 1, 1, 1)),
    )
    expected = stats.lognorm(max(variance, 1e-30) ** 0.5, scale=np.exp(mean + hidden / 2))
    high = back_transform.quantile(*moments, 0.8)
    np.testing.assert_allclose(back_transform.mean(*moments), expected.mean(), 1e-5)
    np.testing.assert_allclose(high, expected.ppf(0.8), 1e-5)
    closed = np.expm1(variance) * np.exp(2 * mean + variance + hidden)
    np.testing.assert_allclose(back_transform.variance(*moments), closed, 1e-3, 1e-12)
    if variance > 1e-6:
        assert_close(back_transform.exceedance(*moments, high.item()), 0.2, 1e-5)


@given(st.floats(-6, 6), st.floats(0.01, 5), st.sampled_from(["below", "above", "between"]))
def test_truncated_moments_are_scipys(edge, width, side):
    ends = {"below": (-np.inf, edge), "above": (edge, np.inf), "between": (edge, edge + width)}
    low, high = 1 + 2 * np.array(ends[side])
    found = truncated(np.ones(1), np.full(1, 4.0), low, high)
    assert_close(np.ravel(found[:2]), stats.truncnorm(*ends[side], 1, 2).stats(), 1e-6)


@pytest.mark.parametrize(
    "keywords", [{}, {"transform": "normal_score"}, {"transform": "normal_score", "kernel": KERNEL}]
)
def test_dry_stays_dry(keywords):
    model = gd.Kriging(**keywords).fit(X, rain(Z))
    chance, wet, dry = model.exceedance(P, 0), rain(TRUTH) > 0, X[rain(Z) == 0]
    among_dry = (rain(Z)[cdist(P, X).argsort(axis=1)[:, :6]] == 0).all(axis=1)
    assert chance[among_dry].mean() < 0.06 and abs(chance.mean() - wet.mean()) < 0.05
    assert model.exceedance(dry, 0).max() == 0 and model.predict(dry).max() < 1e-9
    assert model.predict(P).mean() == pytest.approx(rain(TRUTH).mean(), rel=0.15)
    mean, covariance = krige(KERNEL, X, Z, P)  # what the field under the zeros would have told
    oracle = stats.norm.sf(0.5, mean, covariance.diagonal() ** 0.5)
    assert rmse(chance - wet) < 1.08 * rmse(oracle - wet)
    for table in (model.cross_validate(), model.cross_validate(10)):
        assert stats.kstest(table["pit"], "uniform").pvalue > 0.01


def test_a_tie_between_two_readings_has_the_score_of_a_truncated_normal():
    points = np.r_[0.0, 1, 2, 1000 * np.arange(1, 10)]
    values = np.r_[5, 0, 6, 0, 0, 0, 0, 1, 2, 3, 4, 7]
    model = gd.Kriging(k.Exponential(1, 2), trend=0, transform="normal_score").fit(points, values)
    scores = stats.norm.ppf([9.5 / 12, 10.5 / 12])
    weights = np.exp(-0.5) / (1 + np.exp(-1))
    given_both = stats.norm(weights * scores.sum(), np.sqrt(1 - 2 * weights * np.exp(-0.5)))
    edge = stats.norm.ppf(5 / 12)
    expected = integrate.quad(lambda z: z * given_both.pdf(z), -9, edge)[0] / given_both.cdf(edge)
    assert_close(model._posterior.solver.problem.values[1, 0], expected, 1e-6)


def test_a_map_of_values_that_are_never_negative_is_not_either():
    y = np.sin(X[:, 0] / 8) ** 2 * (1 + np.cos(X[:, 1] / 9)) ** 0.2
    free, floored = (gd.Kriging(noise=1e-4, transform=t).fit(X, y) for t in ("none", None))
    assert free.predict(P).min() < 0 and "stops at zero" in "".join(floored.notes_)
    assert_close(floored.predict(P), free.predict(P).clip(0))
    with pytest.warns(gd.GpdaskWarning, match='can be; transform="log"'):
        gd.Kriging(trend="linear").fit(X, rain(Z))


def test_intervals_follow_the_spread_from_place_to_place():
    model, truth = fitted("uneven"), ramp(P) * TRUTH
    quiet, wild = P[:, 0] < 30, P[:, 0] > 70
    std = model.predict(P, True)[1]
    assert std[wild].mean() > 3 * std[quiet].mean()
    assert coverage(model, P[wild], truth[wild]) > 0.88
    assert gd.Kriging().fit(X, Z)._posterior.scaling.uniform
    draws = fitted("uneven", "local").sample(P[:40], 400, 0)
    np.testing.assert_allclose(draws.std(axis=0), std[:40], rtol=0.2)


def test_each_field_has_its_own_variance():
    sizes = np.array([0, 0.01, 1, 1, 50])
    values, truth = np.split(simulate(KERNEL, np.r_[X, P], size=5) * sizes, [300])
    gaps = (np.arange(300) % 3 == 0)[:, None] & (sizes > 9)
    model = gd.Kriging().fit(X, np.where(gaps, np.nan, values))
    mean, std = model.predict(P, True)
    assert_close(std[:, 0], 0)
    errors = np.sqrt(np.mean((mean - truth) ** 2, axis=0))
    np.testing.assert_allclose(np.sqrt(np.mean(std**2, axis=0)), errors, rtol=0.15)
    model = gd.Kriging().fit(X, values)
    std = model.predict(P[:5], True)[1]
    with pytest.warns(gd.GpdaskWarning, match="this is their mean"):
        assert_close(model.covariance(P[:5]).compute().diagonal(), (std[:5] ** 2).mean(axis=1))
    assert gd.Kriging().fit(X, values[:, 2:4])._posterior.scaling.uniform


def test_many_fields_at_a_few_stations_do_as_well_as_the_true_kernel():
    kernel = k.Exponential(1, 40)
    values, truth = np.split(simulate(kernel, np.r_[X[:20], P[:200]], size=50), [20])
    best = rmse(krige(kernel, X[:20], values, P[:200])[0] - truth)
    assert rmse(gd.Kriging().fit(X[:20], values).predict(P[:200]) - truth) < 1.015 * best


@pytest.mark.parametrize("block", [None, [[0, 0], [1, 1]]])
def test_lazy_targets_may_have_an_empty_chunk(block):
    model, lazy = fitted("repeats"), da.from_array(P[:30], ((10, 0, 20), 2))
    found = da.compute(*model.predict(lazy, True, block=block))
    assert_close(found, model.predict(P[:30], True, block=block))


def test_a_covariate_that_follows_the_field_is_told_from_it():
    rough = np.random.default_rng(0).normal(size=1100)
    smooth = np.concatenate(field(k.Matern(4, 30), X, P))
    drift = smooth + rough
    y = smooth + 2 * drift
    model = gd.Kriging().fit(X, y[:300], drift[:300])
    mean, std = model.predict(P, True, covariates=drift[300:])
    assert rmse(mean - y[300:]) < 0.2 and rmse(std) == pytest.approx(rmse(mean - y[300:]), rel=0.3)


@pytest.mark.parametrize("odd", [0.0, -1.0])
def test_a_transform_suits_the_fields_that_the_search_did_not_study_too(odd):
    points = uniform(1000)
    values = np.exp(1.5 * simulate(KERNEL, points, size=7))
    values[0, 1] = odd
    assert_close(gd.Kriging().fit(points, values).predict(points[:20]), values[:20], 1e-5)
