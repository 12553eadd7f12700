import dataclasses

import numpy as np
import pytest
from scipy.linalg import null_space
from scipy.stats import multivariate_normal
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import gpdask as gd
from gpdask import kernels as k
from gpdask.kernels.parameters import parameters, with_values
from gpdask.runtime.resources import current_resources
from gpdask.selection import likelihood
from gpdask.selection.likelihood import ExactLikelihood, VecchiaLikelihood
from gpdask.vecchia.likelihood import Vecchia
from tests.helpers import assert_close, exponential, linear, scattered, simulate

X, Y = scattered(70)


def test_likelihood_and_reml_by_definition():
    model = gd.Kriging(k.Exponential(2, 30), noise=0.1, trend="linear", tile_size=20).fit(X, Y)
    K, F = exponential(2, 30)(X, X) + 0.1 * np.eye(70), linear(X)
    beta = np.linalg.solve(F.T @ np.linalg.solve(K, F), F.T @ np.linalg.solve(K, Y))
    contrasts = null_space(F.T)
    expected = (
        multivariate_normal(F @ beta, K).logpdf(Y),
        multivariate_normal(cov=contrasts.T @ K @ contrasts).logpdf(Y @ contrasts),
    )
    problem = model._posterior.solver.problem
    for restricted in (False, True):
        assert_close(model.log_marginal_likelihood(restricted), expected[restricted])
        # With every predecessor as a neighbour, Vecchia's is no approximation.
        assert_close(
            Vecchia(problem, 69).evaluate(problem.covariance, 0, restricted).value,
            expected[restricted],
        )


@pytest.mark.parametrize("restricted", [False, True])
@pytest.mark.parametrize("vecchia", [False, True])
@pytest.mark.parametrize("gibbs", [False, True])
def test_gradients_match_finite_differences(restricted, vecchia, gibbs):
    fields = np.c_[Y, Y[::-1], np.where(np.arange(70) % 9, Y**2, np.nan)]
    kernel = k.Matern(2, (30, 14), nu=1.2) + (
        k.Gibbs(0.2, lambda p: 3 + p[:, 0] / 9) if gibbs else k.Nugget(0.2)
    )
    problem = gd.Kriging(kernel, trend="linear").fit(X, fields)._posterior.solver.problem
    if vecchia:
        objective = VecchiaLikelihood(problem, restricted, 7, 1000)
    else:
        objective = ExactLikelihood(problem, restricted, current_resources(), 25)
    start = np.array([*(p.value for p in parameters(kernel)), 0.05])

    def at(values):
        return objective(problem.covariance_of(with_values(kernel, values)), values[-1])

    expected = [
        (at(start * np.exp(s))[0] - at(start * np.exp(-s))[0]) / 2e-5 for s in 1e-5 * np.eye(5)
    ]
    assert_close(at(start)[1] * [1, 1, 1, 1, 0.05], expected, 1e-5)


@pytest.mark.parametrize(
    "keywords", [{"optimize": "likelihood"}, {"optimize": "reml", "neighbors": 25}]
)
def test_true_parameters_are_recovered(keywords):
    X, truth = scattered(350)[0], k.Matern(2, (20, 8), azimuth=60)
    fields = 5 + simulate(truth + k.Nugget(0.1), X, size=40)
    model = gd.Kriging(k.Matern(1, (9, 10), azimuth=0), noise="fit", **keywords).fit(X, fields)
    found = [*(p.value for p in parameters(model.kernel_)), model.noise_]
    np.testing.assert_allclose(found, [2, 20, 8, 60, 0.1], rtol=0.07)


def test_the_variogram_fit_leaves_out_known_noise():
    X = scattered(500)[0]
    fields = simulate(k.Spherical(2, 20) + k.Nugget(0.8), X, size=40)
    model = gd.Kriging(k.Spherical(1, 9) + k.Nugget(1), noise=0.3, optimize="variogram").fit(
        X, fields
    )
    np.testing.assert_allclose(
        [p.value for p in parameters(model.kernel_)], [2, 20, 0.5], rtol=0.12
    )


def test_bounds_fixed_parameters_and_a_kept_kernel():
    kernel = k.Gaussian(1, 5) + k.Nugget(0.3)
    structure, nugget = (
        gd.Kriging(kernel, optimize="likelihood", bounds={"length": (2, 8)}, fixed=["nugget"])
        .fit(X, Y)
        .kernel_.parts
    )
    assert (
        structure.length == pytest.approx(8) and structure.variance != 1 and nugget.variance == 0.3
    )
    assert gd.Kriging(kernel).fit(X, Y).kernel_ is kernel
    noisy = gd.Kriging(k.Gaussian(1, 25), noise="fit").fit(X, Y)
    assert noisy.kernel_ == k.Gaussian(1, 25) and 0.005 < noisy.noise_ < 0.02


def test_restarts_escape_a_flat_start():
    model = gd.Kriging(k.Gaussian(1, 1e-3) + k.Nugget(1), optimize="likelihood")
    stuck = model.fit(X, Y).log_marginal_likelihood()
    assert model.set_params(restarts=3).fit(X, Y).log_marginal_likelihood() > stuck + 50


def test_a_variogram_with_no_sill_is_fitted_by_reml():
    t = np.arange(300.0)
    walks = np.random.default_rng(0).normal(size=(300, 20)).cumsum(axis=0)
    found = gd.Kriging(k.Power(3, 1, 1.4), optimize="likelihood").fit(t, walks).kernel_
    np.testing.assert_allclose(
        [found.variance, found.length, found.exponent], [0.5, 1, 1], rtol=0.05
    )


@pytest.mark.parametrize("n", [300, 700], ids=["exact", "vecchia"])
def test_no_settings_find_anisotropy_and_honest_intervals(n):
    X = scattered(n + 1500)[0]
    y = simulate(k.Matern(2, (24, 6), azimuth=120) + k.Nugget(0.1), X)
    model = gd.Kriging().fit(X[:n], y[:n])
    structure = model.kernel_.parts[0]
    assert abs(structure.azimuth - 120) < 8 and 2.5 < structure.length[0] / structure.length[1] < 6
    mean, std = model.predict(X[n:], return_std=True)
    assert 0.93 <= np.mean(abs(y[n:] - mean) < 1.96 * std) <= 0.97
    assert str(model.kernel_) in model.predict_grid(spacing=50).attrs["notes"]


def test_no_settings_keep_an_isotropic_field_isotropic_whatever_the_units():
    X = scattered(200)[0]
    y, P = simulate(k.Exponential(1, 20), X), scattered(30, seed=1)[0]
    model, other = gd.Kriging().fit(X, y), gd.Kriging().fit(X * 1e4 + 7e6, y * 1e-9 + 1e-6)
    assert "azimuth" not in str(model.kernel_)
    mean, std = other.predict(P * 1e4 + 7e6, True)
    assert_close([(mean - 1e-6) * 1e9, std * 1e9], model.predict(P, True), 1e-4)


def test_no_settings_notice_a_layered_volume():
    X = scattered(450, 3)[0] * [10, 10, 0.1]
    y = simulate(k.Exponential(1, (400, 400, 2)), X)
    lengths = next(gd.Kriging().fit(X, y).kernel_.leaves()).length
    assert 50 < lengths[0] / lengths[2] < 800


@pytest.mark.parametrize("optimize", [None, "variogram"])
def test_white_noise_draws_a_warning(optimize):
    with pytest.warns(gd.GpdaskWarning, match="no spatial structure"):
        gd.Kriging(optimize=optimize).fit(
            scattered(200)[0], np.random.default_rng(3).normal(size=200)
        )


def test_fitting_on_worker_processes(cluster):
    from distributed import Client

    models = [gd.Kriging(), gd.Kriging(k.Matern(1, 20), noise="fit", neighbors=9)]
    here = [model.fit(X, Y).predict(X[:5] + 1) for model in models]
    with Client(cluster):
        assert_close([model.fit(X, Y).predict(X[:5] + 1) for model in models], here, 1e-6)


def test_scikit_learn_tools():
    good = k.Gaussian(1, 1)
    pipeline = make_pipeline(StandardScaler(), gd.Kriging(noise=0.01))
    search = GridSearchCV(
        pipeline, {"kriging__kernel": [dataclasses.replace(good, length=0.01), good]}, cv=3
    ).fit(X, Y)
    assert search.best_params_["kriging__kernel"] == good and search.score(X, Y) > 0.95
    model = gd.Kriging(good + k.Nugget(1), trend="linear", fixed=["length"], optimize="reml")
    assert clone(model).get_params() == model.get_params()


def test_a_fit_keeps_a_shape_within_the_bounds_that_its_family_states():
    t = np.linspace(0, 10, 60)
    model = gd.Kriging(k.PoweredExponential(1, 2, exponent=1), noise=1e-6, optimize="reml")
    assert model.fit(t, np.sin(t)).kernel_.exponent == pytest.approx(2)


@pytest.mark.parametrize("unit", [1e-6, 1e9])
def test_a_start_in_other_units_than_the_data_gives_the_same_fit(unit, monkeypatch):
    X, y = scattered(300, noise=0.3)
    starts, maximise = [], likelihood.maximise
    monkeypatch.setattr(likelihood, "maximise", lambda *a: starts.append(a[1][0]) or maximise(*a))
    model = gd.Kriging(gd.kernels.Matern(3, 3), noise="fit", optimize="likelihood", neighbors=10)
    usual, other = (model.fit(X, y * factor).kernel_ for factor in (1, unit))
    assert other.length == pytest.approx(usual.length, 0.01)
    assert other.variance == pytest.approx(usual.variance * unit**2, 0.02, abs=0)
    assert np.exp(starts[1][0]) == pytest.approx(y.var() * unit**2, 0.01, abs=0)
