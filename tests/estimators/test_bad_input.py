import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import NotFittedError

import gpdask as gd
from gpdask import kernels as k
from tests.helpers import assert_close, assert_matches, exponential, krige, scattered

X, Y = scattered(50)
P = scattered(20, seed=1)[0]
KERNEL = k.Exponential(2, 30)


def test_missing_rows_are_dropped_with_a_count():
    points, values = (
        pd.DataFrame(X, columns=["x", "y"]).astype("Float64"),
        np.ma.masked_array(Y.copy()),
    )
    points.iloc[0, 1], values[1], values[2] = pd.NA, np.nan, np.ma.masked
    with pytest.warns(gd.GpdaskWarning, match="dropped 3 of 50"):
        model = gd.Kriging(KERNEL, noise=np.arange(50) / 50).fit(points, values)
    assert_matches(model, P, *krige(exponential(2, 30), X[3:], Y[3:], P, np.arange(3, 50) / 50))
    assert model.predict_grid(spacing=50).attrs["dropped_rows"] == 3
    assert model.cross_validate().index[0] == 3


def test_repeated_locations():
    points, values = np.vstack([X, X[12]]), np.r_[Y, Y[12] + 2]
    with pytest.warns(gd.GpdaskWarning, match="averaged 1 duplicate"):
        model = gd.Kriging(KERNEL).fit(points, values)
    assert_matches(model, P, *krige(exponential(2, 30), X, Y + (np.arange(50) == 12), P))
    with pytest.raises(
        ValueError,
        match=r'rows 12 and 50 are both at .* different values; pass noise= or duplicates="mean"',
    ):
        gd.Kriging(KERNEL, duplicates="error").fit(points, values)
    noisy = gd.Kriging(KERNEL, noise=0.1, duplicates="error").fit(points, values)
    assert_matches(noisy, P, *krige(exponential(2, 30), points, values, P, 0.1))


@pytest.mark.parametrize("value", [0.0, 0.1, -7e9])
@pytest.mark.parametrize(
    "keywords", [{}, {"trend": "linear"}, {"neighbors": 8}, {"optimize": "variogram"}]
)
def test_constant_values_give_a_constant_map(value, keywords):
    with pytest.warns(gd.GpdaskWarning, match="constant"):
        mean, std = gd.Kriging(**keywords).fit(X, np.full(50, value)).predict(P, True)
    assert (mean == value).all() and (std < 1e-10).all()
    assert (gd.Kriging(KERNEL).fit(X, np.full(50, value)).predict(P) == value).all()


@pytest.mark.parametrize(
    ("keywords", "arguments", "message"),
    [
        ({}, (X, Y[1:]), "50 rows"),
        ({}, (X.T, Y), "2 rows"),
        ({}, (np.ones((5, 5, 2)), Y), "one row per point"),
        ({}, (X, np.r_[Y[1:], np.inf]), "y has an infinite value in row 49"),
        ({}, (X * np.inf, Y), "X has an infinite value"),
        ({}, (pd.DataFrame({"x": X[:, 0], "site": "a"}), Y), "column 'site'"),
        ({}, (X, Y * np.nan), "too few points"),
        ({}, (X[:0], Y[:0]), "too few points"),
        ({}, (X[:3], Y[:3]), "too few points"),
        ({}, (X[:1], Y[:1]), "too few points"),
        ({"kernel": KERNEL, "trend": "quadratic"}, (X[:5], Y[:5]), "too few points"),
        ({"trend": "linear"}, (X[:, [0, 0]] * [1, 2] + 7e6, Y), "trend is singular: its term y"),
        (
            {},
            (X, Y, pd.DataFrame({"depth": np.full(50, 0.1)})),
            "singular: its term covariate depth",
        ),
        ({}, (X, Y, Y[1:]), "covariates has 49"),
        ({"noise": -1}, (X, Y), "not negative"),
        ({"noise": [1, 2]}, (X, Y), "one per observation"),
        ({"trend": "cubic"}, (X, Y), "trend must be"),
        ({"method": "fast"}, (X, Y), "method must be"),
        ({"device": "gpu"}, (X, Y), "device must be"),
        ({"tile_size": 0}, (X, Y), "tile_size"),
        ({"tolerance": -1}, (X, Y), "tolerance"),
        ({"method": "exact", "neighbors": 5}, (X, Y), "drop neighbors"),
        ({"kernel": KERNEL, "fixed": ["length"]}, (X, Y), "optimize="),
        ({"kernel": KERNEL, "optimize": "reml", "fixed": ["range"]}, (X, Y), "exponential.length"),
        ({"kernel": k.Linear(), "trend": 0}, (X, Y), "no sill"),
        ({"kernel": k.Nugget(0)}, (X, Y), "no variance"),
        ({"transform": "log"}, (X, Y - 3), "positive values"),
        ({"geographic": True}, (X, Y), "latitude beyond"),
        (
            {"geographic": True},
            (pd.DataFrame(X, columns=["lat", "lon"]), Y),
            "latitude beyond",
        ),
    ],
)
def test_faults_in_fit_are_named(keywords, arguments, message):
    with pytest.raises(ValueError, match=message):
        gd.Kriging(**keywords).fit(*arguments)


def test_faults_in_predict_are_named():
    model = gd.Kriging(KERNEL).fit(X, Y, X[:, 0] ** 2)
    for targets, drift, message in [
        (P[:, :1], P[:, 0], r"shape \(m, 2\)"),
        (P, None, "pass covariates="),
        (P, P[1:, 0], "19 rows"),
        (P * np.nan, P[:, 0], "NaN or infinite coordinate in row 0"),
        (P, P[:, 0] * np.nan, "covariates has a NaN"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.predict(targets, covariates=drift)
    assert model.predict(P[:0], covariates=P[:0, 0]).shape == (0,)


def test_a_failed_fit_does_not_leave_the_last_one_to_answer():
    model = gd.Kriging(KERNEL).fit(X, Y)
    with pytest.raises(ValueError, match="rows"):
        model.fit(X, Y[1:])
    with pytest.raises(NotFittedError):
        model.predict(P)


@pytest.mark.parametrize("keywords", [{}, {"tile_size": 64}, {"neighbors": 40}])
def test_a_singular_matrix_gets_a_small_jitter_and_says_so(keywords):
    X, y = scattered(300, noise=0)
    with pytest.warns(gd.GpdaskWarning, match="jitter"):
        model = gd.Kriging(k.Gaussian(1, 40), **keywords).fit(X, y)
        field = model.predict_grid(
            {"x": np.linspace(9, 90, 20), "y": np.linspace(9, 90, 20)}
        ).compute()
    assert 0 < field.attrs["jitter"] <= 1e-11
    assert (field["variance"] >= 0).all()
    assert_close(field["prediction"] - 3 - np.sin(field.x / 15) - np.cos(field.y / 20), 0, 1e-3)


def test_a_matrix_that_no_jitter_mends():
    corners = np.array(list(np.ndindex((3,) * 6)), float)

    class Box(k.Gaussian):
        def correlation(self, r):
            return 1.0 * (r < 1)

    with pytest.raises(np.linalg.LinAlgError, match="add a Nugget or noise="):
        gd.Kriging(Box(1, 1.2)).fit(corners, corners[:, 0])


@pytest.mark.parametrize("keywords", [{"trend": "quadratic"}, {"neighbors": 12, "trend": "linear"}])
def test_a_large_shift_changes_nothing(keywords):
    kernel = k.Spherical(2, (60, 30), azimuth=20) + k.Nugget(0.1)
    near, far = (
        gd.Kriging(kernel, **keywords).fit(X + shift, Y).predict(P + shift, True)
        for shift in (0, 7e6)
    )
    assert_close(far, near, 1e-8)


def test_a_job_that_cannot_fit_is_refused_with_both_sizes():
    X, y = scattered(1_000_000, 1)
    with pytest.raises(
        MemoryError,
        match=r'needs 4\.0 TB, but this machine has [\d.,]+ .B; leave tolerance.*"local"',
    ):
        gd.Kriging(KERNEL, noise=1, tolerance=0).fit(X, y)


def test_the_limit_is_that_of_the_workers(client):
    with pytest.raises(MemoryError, match=r"the 2 workers have 4\.0 GB"):
        gd.Kriging(KERNEL, noise=1, tolerance=0).fit(*scattered(70_000))
