"""Station series through Kronecker factors, against the dense equations."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpdask as gd
from gpdask import kernels as k
from gpdask.solvers.dispatch import only
from gpdask.solvers.kronecker import gaps, solver
from tests.helpers import assert_close, assert_matches, krige, linear, scattered
from tests.kernels.test_written import Cauchy

SPACE, TIME = k.Matern(1, 40, nu=1.5, axes=(0, 1)), k.Exponential(1, 4, axes=2)
KERNELS = {
    "product": SPACE * TIME,
    "nugget": SPACE * TIME + k.Nugget(0.1),
    "sums": (SPACE + k.Nugget(0.2, axes=(0, 1))) * (TIME + k.Gaussian(0.5, 9, axes=2)),
    "weather": SPACE * TIME + k.Spherical(0.2, 30, axes=(0, 1)) * k.Nugget(1, axes=2),
    "sites": SPACE * TIME + k.Nugget(0.3, axes=(0, 1)) + k.Nugget(0.1),
    "seasons": SPACE * TIME * k.Periodic(1, 2, 7, axes=2),
}


def series(stations=12, days=30, share=0.1, seed=0, outages=False):
    random = np.random.default_rng(seed)
    places, times = scattered(stations, seed=seed)[0], np.sort(random.choice(days + 9, days, False))
    X = np.c_[np.repeat(places, days, axis=0), np.tile(times, stations)]
    gone = random.random(len(X)) < share
    if outages:
        gone |= (X[:, 0] < 25) & (abs(X[:, 2] - days / 2) < days / 4)
    X = random.permutation(X[~gone])
    return X, np.sin(X[:, 0] / 20 + X[:, 2] / 5) + 0.3 * random.normal(size=len(X))


def targets(X):
    """New places and times, a station at a new time, and a reading itself."""
    days = np.resize(X[:, 2].max() * np.array([-0.1, 0.5, 0.52, 1]), 20)
    return np.vstack([np.c_[scattered(20, seed=9)[0], days], X[:3] + np.array([0, 0, 1]), X[3:5]])


def fitted(kernel, X, y, **keywords):
    with only("kronecker"):
        return gd.Kriging(kernel, **{"noise": 0.1, "tolerance": 1e-8, **keywords}).fit(X, y)


@given(
    st.sampled_from(list(KERNELS)),
    st.sampled_from([0, 0.1, 0.5]),
    st.sampled_from([0, 0.1]),
    st.integers(0, 99),
)
def test_the_mean_and_the_variance_are_the_dense_ones(name, share, noise, seed):
    X, y = series(share=share, seed=seed)
    model, P = fitted(KERNELS[name], X, y, noise=noise, trend="linear"), targets(X)
    assert_matches(model, P, *krige(KERNELS[name], X, y, P, noise, linear), 1e-8)


@pytest.mark.parametrize("outages", [False, True])
@pytest.mark.parametrize("name", ["product", "nugget", "sums", "seasons"])
def test_windows_that_hold_a_part_of_the_gaps_meet_the_tolerance(name, outages, monkeypatch):
    monkeypatch.setattr(gaps, "_FIRST", 5)
    X, y = series(10, 250, 0.15, outages=outages)
    P, widths, lower = targets(X), [], gaps.TimeWindows.lower
    monkeypatch.setattr(
        gaps.TimeWindows, "lower", lambda s, t: widths.append(len(t)) or lower(s, t)
    )
    model = fitted(KERNELS[name], X, y, tolerance=1e-6)
    assert_matches(model, P, *krige(KERNELS[name], X, y, P, 0.1), 6e-7)
    assert max(widths) < 150


def test_a_window_that_cannot_grow_enough_warns(monkeypatch):
    monkeypatch.setattr(solver, "_WIDEST", 8)
    X, y = series(share=0.3)
    with pytest.warns(gd.GpdaskWarning, match="too many missing readings"):
        fitted(KERNELS["nugget"], X, y).predict(targets(X), True)


@pytest.mark.parametrize("name", ["product", "sites"])
def test_all_that_the_dense_solver_answers(name, tmp_path):
    X, y = series()
    P, dense = targets(X), gd.Kriging(KERNELS[name], noise=0.1, tolerance=0).fit(X, y)
    fitted(KERNELS[name], X, y).save(tmp_path / "m")
    model, block = gd.load(tmp_path / "m"), [[-3, 0, 0], [2, 4, 0]]
    for answer in (
        lambda m: m.covariance(P[:6], P).compute(),
        lambda m: m.cross_validate(),
        lambda m: m.cross_validate(3),
        lambda m: m.log_marginal_likelihood(True),
        lambda m: m.predict(P, True, block=block),
        lambda m: m.weights(P[:3])[0],
        lambda m: m.coefficients_,
    ):
        assert_close(answer(model), answer(dense), 1e-7)
    assert "Kronecker" in model._attrs()["solver"]


def test_each_station_may_have_its_own_noise_and_each_field_its_gaps():
    X, y = series()
    noise, fields, P = 0.05 + X[:, 0] / 300, np.c_[y, np.r_[np.nan, -y[1:]]], targets(X)
    mean, std = fitted(KERNELS["nugget"], X, fields, noise=noise).predict(P, True)
    expected = krige(KERNELS["nugget"], X[1:], -y[1:], P, noise[1:])
    assert_close([mean[:, 1], std[:, 1] ** 2], [expected[0], expected[1].diagonal()], 1e-8)


def test_two_variables_under_one_product():
    X, y = series()
    values, matrix = np.c_[np.where(X[:, 0] < 40, np.nan, y), y**2], [[1, 0.6], [0.6, 2]]
    model = gd.CoKriging([(SPACE * TIME, matrix), (k.Nugget(0.1), matrix)], tolerance=0)
    expected = model.fit(X, values).predict(targets(X)), model.error_covariance(targets(X))
    with only("kronecker"):
        model.set_params(tolerance=1e-8).fit(X, values)
    assert_close(model.predict(targets(X)), expected[0], 1e-8)
    assert_close(model.error_covariance(targets(X)), expected[1], 1e-7)


def test_a_kernel_that_a_user_wrote_and_draws():
    (X, y), kernel = series(), Cauchy(1, 40, 2.0, axes=(0, 1)) * Cauchy(1, 4, axes=2)
    mean, covariance = krige(kernel, X, y, targets(X), 0.1)
    model = fitted(kernel, X, y)
    assert_matches(model, targets(X), mean, covariance, 1e-8)
    draws = model.sample(targets(X), 150, seed=0)
    assert np.mean((draws - mean) ** 2 / covariance.diagonal()) == pytest.approx(1, abs=0.15)


def test_auto_finds_it_for_dates_and_degrees_on_a_cluster(client):
    X, y = series(40, 200)
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta(X[:, 2], "D")
    table = pd.DataFrame({"lon": X[:, 0] / 99, "lat": 50 + X[:, 1] / 99, "time": days})
    grid = {
        "lon": np.linspace(0, 1, 9),
        "lat": np.linspace(50, 51, 8),
        "time": days[:3].sort_values(),
    }
    model = gd.Kriging(KERNELS["nugget"], geographic=True)
    field = model.fit(table, y).predict_grid(grid).compute()
    assert field.attrs["solver"] == "Kronecker factors of 40 stations and 200 times"
    near = abs(X[:, 2] - X[0, 2]) < 30
    part = (
        model.set_params(tolerance=0)
        .fit(table[near], y[near])
        .predict_grid({**grid, "time": days[:1]})
    )
    assert_close(field["variance"].sel(time=days[:1]), part["variance"], 1e-2)


@pytest.mark.parametrize(
    ("kernel", "noise"),
    [
        (k.Exponential(1, (40, 40, 4)), 0.1),
        (SPACE * TIME + k.Gaussian(1, 9, axes=(0, 1)) * k.Gaussian(1, 9, axes=2), 0.1),
        (SPACE * TIME, "each"),
    ],
)
def test_what_is_no_product_goes_to_another_solver(kernel, noise):
    X, y = series(20, 150)
    noise = np.linspace(0.1, 1, len(X)) if noise == "each" else noise
    assert "Kronecker" not in gd.Kriging(kernel, noise=noise).fit(X, y)._attrs()["solver"]
