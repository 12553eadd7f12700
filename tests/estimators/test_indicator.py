"""Probabilities of thresholds and classes."""

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from matplotlib import pyplot
from scipy.optimize import isotonic_regression, nnls
from sklearn.model_selection import cross_val_predict

import gpdask as gd
from gpdask import kernels as k
from gpdask.estimators.indicator.events import Classes, Thresholds
from tests.helpers import assert_close, krige, scattered

X, Y = scattered(200, noise=0.3)
P = scattered(150, seed=1)[0]
KERNEL = k.Matern(0.2, 25, nu=1.5) + k.Nugget(0.01)
SOILS = pd.Series(
    np.array(["peat", "clay", "coarse sand"])[np.digitize(Y, [2.5, 3.5])], name="soil"
)


def test_before_the_correction_they_are_kriged_indicators():
    kernels, thresholds = [KERNEL, k.Exponential(0.1, 9)], [3.5, 2.5]
    for kernel, each in ((KERNEL, [KERNEL] * 2), (kernels, kernels)):
        model = gd.IndicatorKriging(kernel, thresholds=thresholds).fit(X, Y)
        expected = [krige(kernel, X, t < Y, P)[0] for kernel, t in zip(each, thresholds)]
        assert_close(raw := model.predict_proba(P, correct=False), np.transpose(expected))
        chances = model.predict_proba(P)
        assert raw.min() < 0 == chances.min() and raw.max() > 1 == chances.max()
        assert (chances[:, 0] <= chances[:, 1]).all() and model.kernels_ == each


@given(arrays(float, (3, 5), elements=st.floats(-0.5, 1.5)), st.permutations(range(5)))
def test_the_corrections_give_the_nearest_valid_probabilities(kriged, order):
    found = Thresholds(np.array(order), np.zeros(6)).corrected(kriged[:, order])
    expected = [isotonic_regression(row, increasing=False).x.clip(0, 1)[order] for row in kriged]
    assert_close(found, expected)
    heavy = np.vstack([np.eye(5), np.full(5, 1e5)])
    expected = [nnls(heavy, np.r_[row, 1e5])[0] for row in kriged]
    assert_close(Classes(np.arange(5)).corrected(kriged), expected, 1e-5)


@pytest.mark.parametrize("form", [lambda s: s, list, lambda s: s.astype("category"), xr.DataArray])
def test_classes_sum_to_one_and_keep_their_names(form):
    model = gd.IndicatorKriging(KERNEL).fit(X, form(SOILS))
    assert list(model.classes_) == ["clay", "coarse sand", "peat"]
    assert_close(
        model.predict_proba(P, correct=False)[:, 2], krige(KERNEL, X, SOILS == "peat", P)[0]
    )
    assert_close(model.predict_proba(P).sum(axis=1), 1)
    assert list(model.predict(X)) == list(SOILS) and model.score(X, SOILS) > -1e-12


def test_a_warning_about_any_of_the_kernels_is_heard():
    with pytest.warns(gd.GpdaskWarning, match="jitter"):
        gd.IndicatorKriging([KERNEL, k.Gaussian(1, 90)], thresholds=[2.5, 3.5]).fit(X, Y)


def test_missing_classes_and_empty_neighbourhoods():
    with pytest.warns(gd.GpdaskWarning, match="dropped 1 of 200"):
        model = gd.IndicatorKriging(KERNEL, max_distance=4).fit(X, SOILS.where(SOILS.index > 0))
    empty = np.isnan(model.predict_proba(P)).all(axis=1)
    assert 0 < empty.mean() < 1 and (pd.isna(model.predict(P)) == empty).all()


def test_the_expected_value_is_made_of_the_means_between_thresholds():
    model = gd.IndicatorKriging(KERNEL, thresholds=[3.5, 2.5]).fit(X, Y)
    assert_close(model.predict(X), pd.Series(Y).groupby(SOILS).transform("mean"))


@pytest.mark.parametrize(("thresholds", "values"), [([2.5, 3.5], Y), (None, SOILS)])
def test_with_no_settings_on_a_cluster_to_a_file(thresholds, values, client, tmp_path):
    fitted = gd.IndicatorKriging(thresholds=thresholds).fit(X, values)
    fitted.save(tmp_path / "m")
    model, axis = gd.load(tmp_path / "m"), np.linspace(0, 100, 7)
    assert gd.scores(model.cross_validate("auto"))["skill"] > 0.5
    for name in ("map.nc", "map.zarr", "map.tif"):
        gd.write_map(model.predict_grid({"x": axis, "y": axis}), tmp_path / name, crs=28992)
    field, points = xr.load_dataset(tmp_path / "map.nc"), np.c_[axis, axis]
    assert_close(field["probability"].values.diagonal(0, 1, 2).T, fitted.predict_proba(points))
    with rasterio.open(tmp_path / "map.tif") as bands:
        assert bands.descriptions[-1] == ("probability_3_5" if thresholds else "probability_peat")
        assert_close(bands.read()[1:, ::-1], field["probability"])
    found = field["prediction"].values.diagonal()
    if thresholds is None:
        assert list(field["class"].values[found.astype(int)]) == list(fitted.predict(points))
    else:
        assert_close(found, fitted.predict(points))


def test_validation_its_score_and_its_picture():
    model, folds = gd.IndicatorKriging(KERNEL), np.arange(200) % 4
    table = model.fit(X, SOILS).cross_validate(folds)
    splits = [(np.flatnonzero(folds != fold), np.flatnonzero(folds == fold)) for fold in range(4)]
    expected = cross_val_predict(model, X, SOILS, cv=splits, method="predict_proba")
    assert_close(table.loc["peat", "probability"], expected[:, 2])
    observed = pd.get_dummies(SOILS).to_numpy(float)
    brier = np.mean((expected - observed) ** 2)
    assert_close(gd.scores(table), [brier, 1 - brier / observed.var(axis=0).mean()])
    given, seen = gd.plot.validation(table.loc["peat"]).axes[0].lines[1].get_data()
    low = expected[:, 2] < 0.2
    assert_close([given[0], seen[0]], [expected[low, 2].mean(), observed[low, 2].mean()])
    pyplot.close("all")


@pytest.mark.parametrize(
    ("keywords", "values", "message"),
    [
        ({"thresholds": [3, 500]}, Y, "threshold 500 is outside the data, which run from"),
        ({"thresholds": Y.max()}, Y, "outside the data"),
        ({"thresholds": [3, 3]}, Y, "different numbers"),
        ({}, Y, "too many to be classes"),
        ({}, ["clay"] * 200, "only the class 'clay'"),
        ({"thresholds": 3}, np.c_[Y, Y], "one column"),
        ({"kernel": [KERNEL] * 2}, SOILS, "2 kernels for"),
    ],
)
def test_bad_input_is_named(keywords, values, message):
    with pytest.raises(ValueError, match=message):
        gd.IndicatorKriging(**keywords).fit(X, values)
