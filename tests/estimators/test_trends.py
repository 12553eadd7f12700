"""Trends that are not linear in the covariates, and the totals of transformed maps."""

import numpy as np
import pytest
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import gpdask as gd
from gpdask import kernels as k
from tests.helpers import assert_close, scattered, simulate

KERNEL = k.Exponential(1, 25)
X = scattered(700)[0]
FIELD, C = simulate(KERNEL, X), np.random.default_rng(5).uniform(-2, 2, (700, 2))
Y = FIELD + 3 * np.sin(2 * C[:, 0]) + C[:, 1] ** 2
FIT, NEW = slice(400), slice(400, None)


def errors(model, y=Y):
    model.fit(X[FIT], y[FIT], C[FIT])
    mean, std = model.predict(X[NEW], True, covariates=C[NEW])
    return np.std(mean - y[NEW]), np.mean(abs(mean - y[NEW]) < 1.96 * std)


@pytest.mark.parametrize(
    "trend",
    [
        "constant",
        ExtraTreesRegressor(20),
        make_pipeline(StandardScaler(), KNeighborsRegressor(weights="distance")),
    ],
    ids=["automatic", "trees", "pipeline"],
)
def test_a_learnt_trend_has_true_errors_even_if_its_regressor_interpolates(trend, tmp_path):
    rmse, coverage = errors(model := gd.Kriging(trend=trend))
    assert rmse < 0.5 * errors(gd.Kriging(KERNEL + k.Nugget(4)))[0] and 0.9 < coverage < 0.99
    assert gd.scores(model.cross_validate())["rmse"] == pytest.approx(rmse, rel=0.2)
    assert_close(model.predict(X[:5], covariates=C[:5]), Y[:5], 1e-5)
    model.save(tmp_path / "m.zarr")
    for other in (gd.load(tmp_path / "m.zarr"), model):
        grown = other.update(X[400:410], Y[400:410], C[400:410])
        assert_close(grown.predict(X[400:410], covariates=C[400:410]), Y[400:410], 1e-5)
        assert_close(other.predict(X, covariates=C), model.predict(X, covariates=C))
    assert not hasattr(trend, "n_features_in_")


def test_a_linear_effect_stays_linear():
    errors(model := gd.Kriging(), FIELD + C @ [1, 2])
    assert list(model.coefficients_.index) == ["constant", "0", "1"]


def test_a_regressor_learns_the_scores_of_a_chosen_transform_and_blocks_keep_covariates():
    y = np.exp(FIELD + np.sin(2 * C[:, 0]))
    errors(model := gd.Kriging(trend=KNeighborsRegressor(15)), y)
    at = {"covariates": C[NEW]}
    assert "transform none" not in repr(model) and model.quantile(X[NEW], 0.01, **at).min() >= 0
    points = [model.predict(X[NEW] + shift, **at) for shift in ([0, 1], [1, 0])]
    assert_close(model.predict(X[NEW], block=[[0, 1], [1, 0]], **at), np.mean(points, axis=0), 1e-6)


def test_what_a_regressor_cannot_do_is_named(tmp_path):
    class Mine(LinearRegression):
        pass

    with pytest.raises(ValueError, match="needs covariates"):
        gd.Kriging(trend=Mine()).fit(X, Y)
    with pytest.raises(ValueError, match="holds no code"):
        gd.Kriging(KERNEL, trend=Mine()).fit(X, Y, C).save(tmp_path / "m.zarr")


def test_a_logarithm_with_too_long_a_tail_keeps_the_total():
    scores = 2.5 * (FIELD + np.random.default_rng(0).normal(0, 0.5, 700))
    y = np.exp(np.minimum(scores, 0) + np.log1p(np.maximum(scores, 0)))
    model = gd.Kriging(transform="log").fit(X, y)
    table = model.cross_validate()
    plain = gd.Kriging(model.kernel_, transform="log").fit(X, y).cross_validate()
    assert "until the variance was scaled" in str(model.notes_)
    assert abs(table["prediction"].sum() / y.sum() - 1) < 0.6 * (
        plain["prediction"].sum() / y.sum() - 1
    )


def test_gross_outliers_leave_the_lead_over_inverse_distance():
    y = FIELD + 10
    y[:4] += [15, -9, 30, 90]
    weights = ((X[NEW, None] - X[FIT]) ** 2).sum(axis=2) ** -1.0
    weights *= weights >= np.sort(weights)[:, [-12]]
    ours, theirs = (
        gd.Kriging().fit(X[FIT], y[FIT]).predict(X[NEW]),
        weights @ y[FIT] / weights.sum(1),
    )
    assert np.std(ours - y[NEW]) < 0.8 * np.std(theirs - y[NEW])


def test_wells_at_one_place_with_other_covariates_leave_a_sound_matrix():
    places, covariates = X[FIT].copy(), C[FIT].copy()
    places[:10], covariates[0] = places[10:20], covariates[10]
    with pytest.warns(gd.GpdaskWarning, match="averaged 10"):
        assert gd.Kriging().fit(places, Y[FIT], covariates).jitter_ == 0
