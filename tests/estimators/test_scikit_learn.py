"""scikit-learn's own checks of an estimator."""

import warnings

import pytest
from sklearn.base import BaseEstimator
from sklearn.utils.estimator_checks import check_estimator, estimator_checks_generator

import gpdask as gd

WORDING = "it refuses the input, but in its own words"
CANNOT_HOLD = {
    "check_fit1d": "a flat X is points on a line",
    "check_estimators_nan_inf": "rows with missing values are dropped, with a warning",
    "check_dtype_object": "all bad input is a ValueError, where it wants a TypeError",
    "check_supervised_y_2d": "one column is as good as a flat y, and needs no warning",
    "check_complex_data": WORDING,
    "check_estimators_empty_data_messages": WORDING,
    "check_n_features_in_after_fitting": WORDING,
    "check_fit2d_predict1d": WORDING,
    "check_fit2d_1sample": WORDING,
    "check_requires_y_none": WORDING,
    "check_classifiers_regression_target": WORDING,
}


class Regressor(gd.Kriging):
    """`Kriging` without the keyword ``transform``, which many checks would call as a method."""

    def __init__(self, kernel="exponential(1, 5)", noise=0.01):
        self.kernel, self.noise = kernel, noise

    def __getattribute__(self, name):
        if name == "transform":
            raise AttributeError(name)
        return BaseEstimator.__getattribute__(self, name)

    def _keywords(self):
        return gd.Kriging(self.kernel, noise=self.noise)._keywords()


def test_the_checks_can_be_listed_despite_the_keyword():
    assert len(list(estimator_checks_generator(gd.Kriging()))) > 40


@pytest.mark.parametrize(
    "model", [Regressor(), gd.IndicatorKriging("exponential(1, 5)", noise=0.01)]
)
def test_only_the_listed_checks_fail(model):
    with warnings.catch_warnings(action="ignore"):
        results = check_estimator(model, on_fail=None, on_skip=None)
    failed = {r["check_name"]: r["exception"] for r in results if r["status"] == "failed"}
    assert not {name: error for name, error in failed.items() if name not in CANNOT_HOLD}
    assert len(results) - len(failed) > 35
