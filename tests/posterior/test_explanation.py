"""The trend's coefficients, the weights and the multipliers, against the dense equations."""

import numpy as np
import pandas as pd
import pytest

import gpdask as gd
from gpdask import kernels as k
from gpdask.solvers.dispatch import only
from tests.helpers import assert_close, krige, scattered

X, Y = scattered(120)
P = scattered(7, seed=1)[0]
KERNEL = k.Spherical(1, 30) + k.Nugget(0.05)
HEIGHT = 300 + 40 * np.cos(X[:, 0] / 9)


def least_squares(F, y, noise=0.0):
    solved = np.linalg.solve(KERNEL(X) + noise * np.eye(len(X)), F)
    covariance = np.linalg.inv(F.T @ solved)
    return np.c_[covariance @ solved.T @ y, np.sqrt(covariance.diagonal())]


@pytest.mark.parametrize("key", ["exact", "sparse", "iterative"])
def test_coefficients_are_in_the_units_that_were_given(key):
    x, y = X[:, 0] + 900, X[:, 1] - 400
    places = pd.DataFrame({"x": x, "y": y})
    with only(key):
        model = gd.Kriging(KERNEL, trend="quadratic", noise=0.1, tolerance=1e-9)
        table = model.fit(places, Y, pd.Series(HEIGHT, name="height")).coefficients_
    assert list(table.index) == ["constant", "x", "y", "x * x", "x * y", "y * y", "height"]
    design = np.c_[np.ones(len(X)), x, y, x * x, x * y, y * y, HEIGHT]
    np.testing.assert_allclose(table, least_squares(design, Y, 0.1), rtol=1e-5)


def test_the_local_method_estimates_them_from_all_observations():
    table = gd.Kriging(KERNEL, trend="linear", neighbors=10).fit(X, Y).coefficients_
    expected = least_squares(np.c_[np.ones(len(X)), X], Y)
    assert (abs(table.to_numpy() - expected) < 0.05 * expected[:, 1:]).all()


def test_each_field_has_its_own_and_a_known_mean_has_no_error():
    fields = pd.DataFrame({"a": Y, "b": 5 - 2 * Y})
    table = gd.Kriging(KERNEL).fit(X, fields).coefficients_
    assert_close(table.loc["b"].to_numpy(), least_squares(np.ones((len(X), 1)), 5 - 2 * Y))
    table = gd.Kriging(KERNEL, trend=3).fit(X, Y, HEIGHT).coefficients_
    assert_close(table.to_numpy(), np.vstack([[3, 0], least_squares(HEIGHT[:, None], Y - 3)]))


def test_under_a_chosen_transform_the_constant_is_what_the_map_tends_to():
    model = gd.Kriging().fit(X, np.exp(1.5 * Y))
    assert model._posterior.transform.name is not None
    with pytest.warns(gd.GpdaskWarning):
        far = model.predict([[1e6, 1e6]])
    assert model.coefficients_["estimate"].item() == pytest.approx(far.item(), rel=1e-3)


@pytest.mark.parametrize("key", ["exact", "sparse", "iterative"])
def test_weights_and_multipliers_solve_the_kriging_equations(key):
    with only(key):
        model = gd.Kriging(KERNEL, trend="linear", noise=0.1, tolerance=1e-9).fit(X, Y)
    weights, multipliers = model.weights(pd.DataFrame(P, index=list("abcdefg")))
    F, f = (np.c_[np.ones(len(places)), places] for places in (X, P))
    system = np.block([[KERNEL(X) + 0.1 * np.eye(len(X)), F], [F.T, np.zeros((3, 3))]])
    expected = np.linalg.solve(system, np.vstack([KERNEL(X, P), f.T])).T
    assert_close(np.hstack([weights, multipliers]), expected, 1e-7)
    assert list(weights.index) == list("abcdefg")


@pytest.mark.parametrize(
    "keywords", [{"neighbors": 9}, {"max_distance": 20}, {"kernel": k.Linear(1, 9)}]
)
def test_the_weights_give_the_prediction_and_its_variance(keywords):
    model = gd.Kriging(**{"kernel": KERNEL, **keywords}).fit(X, Y)
    (weights, multipliers), (mean, std) = model.weights(P), model.predict(P, True)
    weights, kernel = weights.to_numpy(), model.kernel_
    assert_close(weights @ Y, mean)
    assert_close(weights.sum(axis=1), 1)
    left = kernel(P).diagonal() - (weights * kernel(P, X)).sum(axis=1) - multipliers["constant"]
    assert_close(left, std**2)


def test_return_cov_is_as_in_scikit_learn():
    model = gd.Kriging(KERNEL, noise=0.1).fit(X, Y)
    for found, expected in zip(model.predict(P, return_cov=True), krige(KERNEL, X, Y, P, 0.1)):
        assert isinstance(found, np.ndarray)
        assert_close(found, expected)
    with pytest.raises(ValueError, match="neither return_std"):
        model.predict(P, return_std=True, return_cov=True)


def test_return_cov_has_a_last_axis_for_fields_with_their_own_gaps():
    fields = np.c_[Y, np.where(X[:, 0] < 50, np.nan, -Y)]
    covariance = gd.Kriging(KERNEL).fit(X, fields).predict(P, return_cov=True)[1]
    for field, rows in enumerate(~np.isnan(fields.T)):
        assert_close(covariance[..., field], krige(KERNEL, X[rows], Y[rows], P)[1])
