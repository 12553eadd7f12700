import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.stats import multivariate_normal

import gpdask as gd
from gpdask import kernels as k
from tests.helpers import assert_close, exponential, scattered


def assert_gaussian(prior, covariance):
    model, precision = np.random.default_rng(0).normal(size=prior.shape), np.linalg.inv(covariance)
    scale = abs(precision).max()
    expected = -multivariate_normal(prior.mean.ravel(), covariance).logpdf(model.ravel())
    assert prior.negative_log_density(model) == pytest.approx(expected, rel=1e-9)
    assert_close(
        prior.gradient(model).ravel(), precision @ (model - prior.mean).ravel(), 1e-8 * scale
    )
    assert_close(prior.hessian() @ np.eye(prior.size), precision, 1e-8 * scale)
    assert_close(sparse.csr_matrix(prior.hessian(matrix=True)).toarray(), precision, 1e-8 * scale)
    assert_close(prior.logdet(), np.linalg.slogdet(covariance)[1], 1e-8)
    assert_close(prior.variance().ravel(), covariance.diagonal())
    assert_close(prior._color(prior._color(np.eye(prior.size), True)), covariance)


@given(st.integers(1, 40), st.integers(1, 3), st.integers(4, 50))
def test_the_dense_prior(n, d, tile_size):
    nodes, mean = scattered(n, d)
    prior = gd.priors.DensePrior(nodes, k.Exponential(2, 30), mean, noise=0.01, tile_size=tile_size)
    assert_gaussian(prior, exponential(2, 30)(nodes, nodes) + 0.01 * np.eye(n))


def test_the_dense_prior_on_worker_processes(client):
    nodes = scattered(30)[0]
    assert_gaussian(
        gd.priors.DensePrior(nodes, k.Exponential(2, 30), tile_size=11),
        exponential(2, 30)(nodes, nodes),
    )


def test_a_singular_dense_prior_reports_its_jitter():
    with pytest.warns(gd.GpdaskWarning, match="jitter"):
        gd.priors.DensePrior(np.arange(50), k.Gaussian(1, 20))


@given(
    st.lists(st.integers(1, 6), min_size=1, max_size=3), st.sampled_from(["reflect", "normalize"])
)
def test_the_spde_prior_against_its_stencil(shape, edges):
    d, cells = len(shape), np.array(list(np.ndindex(*shape)))
    spacing, steps = np.array([0.5, 2, 1])[:d], abs(cells[:, None] - cells)
    links = (steps.sum(axis=2) == 1) * (steps @ spacing**-2)
    kappa = np.sqrt(4 - d) / 1.7
    tau = [1 / (2 * kappa**1.5), 1 / (2 * np.pi**0.5 * kappa), (8 * np.pi * kappa) ** -0.5][
        d - 1
    ] / 2**0.5
    R = tau * spacing.prod() ** 0.5 * (np.diag(kappa**2 + links.sum(axis=1)) - links)
    covariance = np.linalg.inv(R.T @ R)
    if edges == "normalize":
        covariance *= 2 / np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
    assert_gaussian(
        gd.priors.SPDEPrior(shape, 2, 1.7, spacing=spacing, mean=0.5, edges=edges), covariance
    )


@pytest.mark.parametrize("d", [1, 2, 3])
def test_away_from_the_edges_it_is_matern(d):
    prior, middle = gd.priors.SPDEPrior((81,) * d, 2, 4, spacing=0.5), (40,) * d
    impulse = np.zeros(prior.shape)
    impulse[middle] = 1
    column = prior._color(prior._color(impulse.reshape(-1, 1), True)).reshape(prior.shape)
    assert_close(
        column[middle[1:]][40:60], k.Matern(2, 4, nu=2 - d / 2)([0], np.arange(20) / 2)[0], 0.08
    )
    assert prior.variance().flat[0] > 0.85 * 2**d * 2


@pytest.mark.parametrize(
    "prior",
    [
        lambda: gd.priors.SPDEPrior((4, 5), 1, 2, mean=np.arange(20)),
        lambda: gd.priors.SPDEPrior((4, 5), 1, 2, mean=3, edges="normalize"),
        lambda: gd.priors.DensePrior(scattered(20)[0], k.Matern(1, 30), np.arange(20), tile_size=7),
    ],
)
def test_draws(prior):
    prior = prior()
    draws, covariance = prior.sample(30_000, 0), np.linalg.inv(prior.hessian() @ np.eye(20))
    assert_close(draws.mean(axis=0), prior.mean, 0.04)
    assert_close(np.cov(draws.reshape(-1, 20).T), covariance, 0.04 * covariance.max())
    assert (prior.sample(2, 5) == prior.sample(2, 5)).all()


def test_a_large_draw_is_white_once_whitened():
    prior = gd.priors.SPDEPrior((600, 500), 1, 9)
    white = prior._whiten(prior.sample(2, 0).reshape(2, -1).T)
    assert_close(white.T @ white / prior.size, np.eye(2), 0.01)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: gd.priors.SPDEPrior((2, 2, 2, 2)), "1 to 3 axes"),
        (lambda: gd.priors.SPDEPrior((2, 0)), "whole number"),
        (lambda: gd.priors.SPDEPrior((2, 3), length=-1), "positive"),
        (lambda: gd.priors.SPDEPrior((2, 3)).gradient(np.ones((3, 2))), r"shape \(2, 3\)"),
        (lambda: gd.priors.DensePrior([1, 2], k.Linear()), "sill"),
        (lambda: gd.priors.DensePrior([1, 2], k.Gaussian(), [1, 2, 3]), "mean must have shape"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()
