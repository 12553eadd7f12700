"""The likelihood by stochastic Lanczos quadrature, against dense algebra."""

import dataclasses
import logging
import math
import re
from types import SimpleNamespace

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import gpdask as gd
from gpdask import kernels as k
from gpdask.cli import main
from gpdask.estimators import fitting
from gpdask.estimators.settings import Settings
from gpdask.inputs.problem import Problem
from gpdask.kernels.covariance import Covariance
from gpdask.kernels.parameters import parameters, with_values
from gpdask.runtime.resources import current_resources
from gpdask.selection.optimiser import Evaluation, OptimiserOptions, SearchBox, maximise
from gpdask.solvers import cg, dispatch, lanczos
from gpdask.solvers.base import Variation
from gpdask.solvers.dispatch import StochasticLikelihood, likelihood_and_gradient, only
from gpdask.solvers.iterative import pieces, preconditioner
from gpdask.solvers.iterative.system import IterativeSystem
from gpdask.solvers.iterative.whitened import WhitenedSystem
from tests.helpers import assert_close

N, RANDOM = 1000, np.random.default_rng(0)
X, SMOOTH = RANDOM.uniform(0, 100, (N, 2)), k.Matern(1, 15, nu=2.5)
FIELDS = np.linalg.cholesky(SMOOTH(X) + 0.1 * np.eye(N)) @ RANDOM.normal(size=(N, 3))
Y = FIELDS[:, 0]
GAPS = np.where(np.arange(3 * N).reshape(N, 3) % 700 == 1, np.nan, FIELDS)


@pytest.fixture(autouse=True)
def two_pieces(monkeypatch):
    monkeypatch.setattr(pieces, "_FEWEST", 1)
    with dask.config.set(num_workers=1):
        yield


def iterative(kernel=SMOOTH, points=X, values=Y, **keywords):
    with only("iterative"):
        return gd.Kriging(kernel, **{"noise": 0.1, **keywords}).fit(points, values)


def test_the_stated_error_of_a_log_determinant_is_its_scatter():
    turn = np.linalg.qr(np.random.default_rng(1).normal(size=(150, 150)))[0]
    matrix = turn * np.r_[0.2, 4, 3, np.linspace(0.7, 1.3, 147)] @ turn.T
    system = SimpleNamespace(multiply=matrix.__matmul__, precondition=lambda x: (x, 0 * x[0]))
    probes, history = np.random.default_rng(2).choice([-1.0, 1.0], (150, 400)), []
    cg.solve(system, probes, np.full(400, 1e-3), 50, history=history)
    rules = [lanczos.gauss_rule(history, at) for at in range(400)]
    estimates, errors = np.transpose(
        [lanczos.log_determinant(rules[at::100], matrix.trace() - 150) for at in range(100)]
    )
    misses = estimates - np.linalg.slogdet(matrix)[1]
    assert abs(misses.mean()) < 3 * misses.std() / 10
    assert 0.8 < misses.std() / errors.mean() < 1.2


def test_the_estimate_scatters_about_the_normal_density_as_stated():
    # So long a correlation leaves the probes something that the preconditioner misses.
    kernel = k.Gaussian(1, 25)
    model = iterative(kernel, trend=0)
    lower = np.linalg.cholesky(kernel(X) + 0.1 * np.eye(N))
    exact = stats.multivariate_normal.logpdf(Y, cov=stats.Covariance.from_cholesky(lower))
    values, errors = np.transpose(
        [model.log_marginal_likelihood(return_std=True, seed=seed) for seed in range(6)]
    )
    assert errors.max() < 0.25
    assert 0.4 < np.sqrt(np.mean(np.square((values - exact) / errors))) < 1.6


CASES = {
    "trend": (SMOOTH + k.Nugget(0.05), X, Y + X[:, 0] / 9, {"trend": "quadratic"}),
    "fields with gaps": (k.Exponential(1, 20) + k.Gaussian(0.3, 40), X, GAPS, {}),
    "anisotropy, noise by reading": (
        k.Matern(1, (20, 10), nu=1.5, azimuth=30),
        X,
        np.exp(Y),
        {"noise": np.linspace(0.05, 0.3, N), "transform": "log"},
    ),
    "nugget at repeats": (SMOOTH + k.Nugget(0.05), np.r_[X[:-99], X[:99]], Y, {}),
    "no sill": (k.Power(0.5, 10, exponent=1.2), X, Y, {}),
    "volume": (k.Exponential(1, 30), np.c_[X, X[::-1, 0]][:400], Y[:400], {}),
}


@pytest.mark.parametrize("case", CASES)
def test_the_value_and_the_gradient_are_those_of_the_dense_factor(case):
    kernel, points, values, keywords = CASES[case]
    model = gd.Kriging(kernel, **{"noise": 0.1, **keywords}).fit(points, values)
    problem, restricted = model._posterior.solver.problem, case != "volume"
    exact, slopes = likelihood_and_gradient(problem, restricted, current_resources("cpu"), None)
    likelihood, step = StochasticLikelihood(problem, restricted), 1e-3
    value, error = likelihood.value()
    assert abs(value - exact) < 3 * error < 1
    given, variations = parameters(kernel), []
    for moved in step * np.eye(len(given)):
        numbers = [p.value + d if p.signed else p.value * math.exp(d) for p, d in zip(given, moved)]
        variations.append(Variation(problem.covariance_of(with_values(kernel, numbers)), 0, step))
    gradient, information = likelihood.derivatives(
        [*variations, Variation(problem.covariance, 0.1 * step, step)]
    )
    slopes[-1] *= 0.1
    # The root of the information is how much the gradient scatters between data sets.
    assert (abs(gradient - slopes) < 0.1 * np.sqrt(information.diagonal())).all()


def test_the_information_is_that_of_dense_algebra():
    problem = gd.Kriging(SMOOTH, noise=0.1).fit(X, Y)._posterior.solver.problem
    longer = dataclasses.replace(SMOOTH, length=15.015)
    variations = [
        Variation(problem.covariance_of(longer), 0, 1e-3),
        Variation(problem.covariance, 1e-4, 1e-3),
    ]
    inverse = np.linalg.inv(SMOOTH(X) + 0.1 * np.eye(N))
    inverse -= np.outer(inverse.sum(0), inverse.sum(0)) / inverse.sum()
    changes = np.array([1e3 * (longer(X) - SMOOTH(X)) @ inverse @ Y, 0.1 * inverse @ Y])
    information = StochasticLikelihood(problem, True).derivatives(variations)[1]
    np.testing.assert_allclose(information, changes @ inverse @ changes.T / 2, rtol=0.03, atol=0.5)


def test_the_seed_fixes_the_result_on_any_threads_or_workers_and_after_saving(
    tmp_path, request, caplog
):
    model = iterative()
    with caplog.at_level(logging.INFO, "gpdask"):
        value = model.log_marginal_likelihood()
    assert type(value) is float and f"{value:.2f}, with a standard error of" in caplog.text
    assert abs(model.log_marginal_likelihood(seed=1) - value) > 1e-5
    model.save(tmp_path / "model.gpd")
    with dask.config.set(num_workers=3):
        assert_close(gd.load(tmp_path / "model.gpd").log_marginal_likelihood(), value, 1e-12)
    request.getfixturevalue("client")
    assert_close(model.log_marginal_likelihood(), value, 1e-12)
    with pytest.raises(ValueError, match="seed must be a whole number"):
        model.log_marginal_likelihood(seed=0.5)


def test_a_fit_from_the_command_line_reaches_the_dense_maximum_and_says_how(in_folder, monkeypatch):
    monkeypatch.setattr("gpdask.selection.kriging._FEW_NEIGHBOURS", 2)  # a poor start
    pd.DataFrame({"x": X[:, 0], "y": X[:, 1], "value": Y}).to_csv("table.csv", index=False)
    flags = "--value value --spacing 50 --optimize reml --noise fit -o map.nc"
    with only("iterative"):
        assert not main(["krige", "table.csv", "--kernel", "matern(2, 9, nu=2.5)", *flags.split()])
    notes = xr.load_dataset("map.nc").attrs["notes"]
    stated = re.search(
        r"quadrature; the restricted log likelihood is (\S+), with a standard error of (\S+)\)",
        notes,
    )
    best = gd.Kriging(SMOOTH, noise="fit", optimize="reml").fit(X, Y)
    assert abs(float(stated[1]) - best.log_marginal_likelihood(True)) < 3 * float(stated[2]) < 0.6


def test_noise_in_the_values_does_not_stop_the_optimiser():
    noise = np.random.default_rng(0)

    def objective(x):  # and its information is four times too large
        value = -50 * float(x @ x) + 2 * noise.normal()
        return Evaluation(x, value, -100 * x, 400 * np.eye(1), error=2.0)

    box, options = SearchBox(np.array([-9.0]), np.array([9.0])), OptimiserOptions(0.02, rounds=4)
    best, converged = maximise(objective, [np.array([0.4])], box, options)
    assert converged and abs(best.vector[0]) < 0.01


@pytest.mark.parametrize(
    ("keywords", "error"),
    [
        ({}, "stated"),
        ({"method": "exact"}, "stated"),
        ({"tolerance": 0}, 0),
        ({"neighbors": 9}, None),
    ],
)
def test_a_factor_that_takes_too_long_gives_way_unless_it_was_asked_for(
    monkeypatch, keywords, error
):
    model = gd.Kriging(SMOOTH, noise=0.1, **keywords).fit(X, Y)
    exact, none = model.log_marginal_likelihood(return_std=True)
    assert none == 0 or (error is None and math.isnan(none))
    slow = dispatch.Cost(9e3, 0, 0)
    monkeypatch.setattr(dispatch.DenseSolver, "cost", lambda *_: slow)
    value, stated = model.log_marginal_likelihood(return_std=True)
    if error == "stated":
        assert 0 < abs(value - exact) < 3 * stated
    else:
        np.testing.assert_equal((value, stated), (exact, none))


@pytest.mark.parametrize(
    ("keywords", "routes"),
    [
        ({}, ["dense", "lanczos", "lanczos"]),
        ({"method": "exact"}, ["dense", "dense", "lanczos"]),
        ({"tolerance": 0}, ["dense"] * 3),
        ({"method": "local"}, ["vecchia"] * 3),
        ({"optimize": None, "noise": "fit"}, ["dense", "lanczos", "vecchia"]),
    ],
)
def test_which_likelihood_a_fit_maximises_on_two_cores(keywords, routes):
    settings = Settings(**{"kernel": SMOOTH, "optimize": "likelihood", **keywords})
    resources = dataclasses.replace(current_resources("cpu"), threads=2, memory=16e9)
    for sites, route in zip((10_000, 20_000, 200_000), routes):
        transformed = SimpleNamespace(sites=sites, data=SimpleNamespace(whole=None))
        neighbors, patience = fitting._likelihood_route(settings, transformed, resources)
        assert ("lanczos" if patience else "vecchia" if neighbors else "dense") == route


def test_a_singular_matrix_names_the_way_out_or_goes_to_the_factor(monkeypatch):
    given = k.Gaussian(1, 40), X, np.sin(X[:, 0] / 30)
    with pytest.warns(gd.GpdaskWarning):
        alone = iterative(*given, noise=0, tolerance=1e-2)
        model = gd.Kriging(given[0], method="exact").fit(*given[1:])
    with pytest.raises(ValueError, match=r"nearly singular.*add a Nugget"):
        alone.log_marginal_likelihood()
    monkeypatch.setattr(dispatch, "lanczos_patience", lambda *_: math.inf)
    assert model.log_marginal_likelihood(return_std=True)[1] == 0


def test_the_probes_make_up_for_a_crude_preconditioner(monkeypatch):
    monkeypatch.setattr(preconditioner, "_SIZES", [(8, 8)] * 3)
    monkeypatch.setattr("gpdask.solvers.iterative.likelihood.PROBES", 64)
    problem = gd.Kriging(SMOOTH, noise=0.1).fit(X, Y)._posterior.solver.problem
    exact, slopes = likelihood_and_gradient(problem, False, current_resources("cpu"), None)
    likelihood = StochasticLikelihood(problem, False)
    value, error = likelihood.value()
    longer = problem.covariance_of(dataclasses.replace(SMOOTH, length=15.015))
    gradient, information = likelihood.derivatives([Variation(longer, 0, 1e-3)])
    assert abs(value - exact) < 3 * error < 3
    assert abs(gradient[0] - slopes[1]) < 0.3 * information[0, 0] ** 0.5


def test_a_piece_in_two_parts_does_not_spoil_the_preconditioner():
    # Here one of four pieces has a block whose members lie on both sides of a jump of the curve.
    points = np.random.default_rng(0).uniform(0, 1000, (60_000, 2))
    covariance = Covariance.over(k.Matern(1, 100, nu=1.5), points)
    problem = Problem(covariance, points, points[:, :1], np.full(60_000, 0.1), points[:, :0], False)
    systems = (WhitenedSystem(IterativeSystem(problem, threads=count)) for count in (4, 1))
    cut, whole = (system.preconditioner_log_determinant() for system in systems)
    assert cut - whole < 5
