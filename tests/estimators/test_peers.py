"""Against gstat, PyKrige and scikit-learn."""

import itertools

import numpy as np
import pytest
from pykrige import OrdinaryKriging, OrdinaryKriging3D, UniversalKriging
from scipy.spatial import cKDTree
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as sk

import gpdask as gd
from gpdask import kernels as k
from tests.helpers import assert_close, assert_matches, scattered

ORDINARY = k.Spherical(0.59, 897) + k.Nugget(0.05)
MEUSE = {
    "ordinary": {"kernel": ORDINARY},
    "simple": {"kernel": ORDINARY, "trend": 5.9},
    "linear": {"kernel": ORDINARY, "trend": "linear"},
    "drift": {"kernel": k.Exponential(0.18, 340) + k.Nugget(0.057)},
    "anisotropic": {"kernel": k.Exponential(0.6, (500, 200), azimuth=30) + k.Nugget(0.05)},
    "noise": {"kernel": k.Spherical(0.59, 897), "noise": 0.05},
    "local": {"kernel": ORDINARY, "method": "local", "neighbors": 20},
    "block": {"kernel": ORDINARY},
}


@pytest.mark.parametrize("case", MEUSE)
@pytest.mark.parametrize("tile_size", [None, 37])
def test_gstat(reference, case, tile_size):
    data, targets, expected = (
        reference(f"meuse/{n}.csv") for n in ("observations", "targets", "gstat_kriging")
    )
    drift = (data.sqrt_dist, targets.sqrt_dist) if case == "drift" else (None, None)
    block = list(itertools.product([-15, -5, 5, 15], repeat=2)) if case == "block" else None
    model = gd.Kriging(**MEUSE[case], tile_size=tile_size).fit(
        data[["x", "y"]], data.log_zinc, drift[0]
    )
    mean, std = model.predict(targets, return_std=True, covariates=drift[1], block=block)
    distances = cKDTree(data[["x", "y"]]).query(targets[["x", "y"]], 21)[0]
    untied = (distances[:, 19] < distances[:, 20]) | (case != "local")
    assert (~untied).sum() <= 3
    assert_close(mean[untied], expected[f"{case}_prediction"][untied], 1e-8)
    assert_close(std[untied] ** 2, expected[f"{case}_variance"][untied], 1e-8)


def test_gstat_leave_one_out(reference):
    data = reference("meuse/observations.csv")
    table = gd.Kriging(ORDINARY, tile_size=50).fit(data[["x", "y"]], data.log_zinc).cross_validate()
    assert list(table) == ["observed", "prediction", "variance"]
    assert_close(
        table[["prediction", "variance"]], reference("meuse/gstat_leave_one_out.csv"), 1e-8
    )


@pytest.mark.parametrize(("day", "gstat"), [("dayx", (12.44, 9.10)), ("joker", (76.7, 22.8))])
def test_no_settings_are_level_with_gstat(reference, day, gstat):
    data, truth = reference("sic2004/observations.csv"), reference("sic2004/truth.csv")
    errors = gd.Kriging().fit(data[["x", "y"]], data[day]).predict(truth) - truth[day]
    assert np.sqrt(np.mean(errors**2)) <= 1.02 * gstat[0] and abs(errors).mean() <= 1.01 * gstat[1]


@pytest.mark.parametrize(
    ("kernel", "name", "parameters"),
    [
        (
            k.Exponential(2, 20) + k.Nugget(0.1),
            "exponential",
            {"psill": 2, "range": 60, "nugget": 0.1},
        ),
        (k.Linear(0.03) + k.Nugget(0.1), "linear", {"slope": 0.03, "nugget": 0.1}),
        (k.Power(0.01, 1, 1.7), "power", {"scale": 0.01, "exponent": 1.7, "nugget": 0}),
    ],
)
@pytest.mark.parametrize("kind", [OrdinaryKriging, UniversalKriging, OrdinaryKriging3D])
def test_pykrige_grids(kernel, name, parameters, kind):
    X, y = scattered(80, 3 if kind is OrdinaryKriging3D else 2)
    axes = dict(
        zip("xyz"[: X.shape[1]], [np.linspace(-20, 150, 7), np.linspace(99, 0, 5), np.arange(3.0)])
    )
    drift = {"drift_terms": ["regional_linear"]} if kind is UniversalKriging else {}
    mean, variance = kind(*X.T, y, name, parameters, **drift).execute("grid", *axes.values())
    field = (
        gd.Kriging(kernel, trend="linear" if drift else "constant", tile_size=30)
        .fit(X, y)
        .predict_grid(axes)
    )
    assert_close(field["prediction"], mean, 1e-8)
    assert_close(field["variance"], variance, 1e-8)


@pytest.mark.parametrize("d", [1, 2, 5])
def test_scikit_learn(d):
    (X, y), P = scattered(90, d), scattered(45, d, seed=1)[0]
    noise = np.linspace(0.01, 0.2, 90)
    theirs = GaussianProcessRegressor(2 * sk.Matern(30, nu=2.5), alpha=noise, optimizer=None).fit(
        X, y
    )
    ours = gd.Kriging(k.Matern(2, 30, nu=2.5), trend=0, noise=noise, tile_size=32).fit(X, y)
    mean, covariance = theirs.predict(P, return_cov=True)
    assert_matches(ours, P, mean, covariance)
    assert_close(ours.covariance(P).compute(), covariance)
    assert_close(ours.log_marginal_likelihood(), theirs.log_marginal_likelihood_value_)


@pytest.mark.parametrize("start", [(1, 10, 0.5), (300, 1, 1e-3)])
def test_the_optimum_is_as_good_as_scikit_learns(start):
    X, y = scattered(150)
    theirs = GaussianProcessRegressor(1 * sk.RBF(10) + sk.WhiteKernel(0.5)).fit(X, y)
    kernel = k.Gaussian(*start[:2]) + k.Nugget(start[2])
    ours = gd.Kriging(kernel, trend=0, optimize="likelihood", restarts=2 * (start[0] > 1)).fit(X, y)
    assert ours.log_marginal_likelihood() >= theirs.log_marginal_likelihood_value_ - 1e-5
