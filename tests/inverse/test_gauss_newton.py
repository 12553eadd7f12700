import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.sparse.linalg import aslinearoperator

import gpdask as gd
from tests.helpers import assert_close, example, scattered

RANDOM = np.random.default_rng(0)
G, DATA = RANDOM.normal(size=(9, 12)), RANDOM.normal(size=9)
PRIORS = {
    "dense": lambda: gd.priors.DensePrior(
        scattered(12)[0], gd.kernels.Matern(1, 30), mean=0.3, tile_size=5
    ),
    "spde": lambda: gd.priors.SPDEPrior((3, 4), 1, 2, mean=0.3, edges="normalize"),
}


@pytest.mark.parametrize("make", PRIORS.values(), ids=PRIORS)
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix, aslinearoperator])
def test_a_linear_problem_takes_one_step(make, form):
    prior, noise = make(), 0.1 * np.eye(9) + 0.05
    covariance = np.linalg.inv(G.T @ np.linalg.solve(noise, G) + prior.hessian() @ np.eye(12))
    expected = 0.3 + covariance @ G.T @ np.linalg.solve(noise, DATA - G.sum(axis=1) * 0.3)
    result = gd.gauss_newton(lambda m: G @ m.ravel(), form(G), DATA, noise, prior)
    assert result.converged and len(result.history) == 2
    assert_close(result.model.ravel(), expected, 1e-8)
    direct = gd.gauss_newton(lambda m: G @ m.ravel(), G, DATA, noise, prior)
    assert_close(result.sample(2, 0), direct.sample(2, 0), 1e-8)
    std = np.sqrt(covariance.diagonal())
    assert_close(
        (np.cov(direct.sample(20_000, 0).reshape(-1, 12).T) - covariance) / np.outer(std, std),
        0,
        0.04,
    )


def forward(m):
    return G @ np.exp(m.ravel())


@pytest.mark.parametrize("make", PRIORS.values(), ids=PRIORS)
def test_a_nonlinear_problem_reaches_the_minimum(make):
    prior, data = make(), forward(np.linspace(-1, 2, 12))
    result = gd.gauss_newton(
        forward,
        lambda m: G * np.exp(m.ravel()),
        data,
        0.01,
        prior,
        start=np.zeros(12),
        tolerance=1e-13,
    )
    root = np.linalg.cholesky(prior.hessian() @ np.eye(12)).T
    best = optimize.least_squares(
        lambda m: np.r_[(forward(m) - data) * 10, root @ (m - 0.3)], np.zeros(12), ftol=1e-15
    )
    assert_close(result.model.ravel(), best.x, 1e-5)
    assert_close(result.history[-1], best.cost)
    assert (np.diff(result.history) < 0).all()


def test_faults_are_named():
    prior = PRIORS["spde"]()
    with pytest.warns(gd.GpdaskWarning, match="derivative of forward"):
        assert not gd.gauss_newton(forward, -G, DATA, 0.1, prior).converged
    with pytest.warns(gd.GpdaskWarning, match="max_iterations"):
        gd.gauss_newton(
            forward, lambda m: G * np.exp(m.ravel()), DATA, 0.1, prior, max_iterations=1
        )
    for jacobian, data, noise, message in [
        (G.T, DATA, 1, r"shape \(9, 12\)"),
        (G, DATA[1:], 1, "returned 9"),
        (G, DATA, 0, "positive"),
    ]:
        with pytest.raises(ValueError, match=message):
            gd.gauss_newton(forward, jacobian, data, noise, prior)


def test_the_examples_recover_their_truth():
    blurred, deblurred = example("deblur_3d")["errors"]
    assert deblurred < 0.7 * blurred
    assert example("tomography")["error"] < 0.3
