"""Compiled loops give the values of the kernels' own formulas."""

import numpy as np
import pytest

from gpdask import kernels as k
from gpdask.kernels.covariance import Covariance
from tests.helpers import assert_close, scattered

KERNELS = [
    k.Exponential(2, 30) + k.Nugget(0.1),
    k.Gaussian(1, 5),
    k.Spherical(1, 40) + k.Spherical(1, 7),
    k.Matern(1, (30, 9), nu=0.7, azimuth=25) + k.Matern(3, (3, 0.9), azimuth=25),
    k.Exponential(1, 9, axes=0) * (k.RationalQuadratic(1, 20, axes=1) + k.Nugget(0.3, axes=1)),
    k.Power(1, 50, 1.3),
]


@pytest.mark.parametrize("origin", [0, 7e6])
@pytest.mark.parametrize("kernel", KERNELS, ids=str)
def test_every_loop(kernel, origin):
    X, random = scattered(1100)[0] + origin, np.random.default_rng(0)
    P = np.vstack(
        [X[:20], X[20:300] + random.normal(size=(280, 2)) * np.geomspace(1e-4, 9, 280)[:, None]]
    )
    plain = Covariance.over(kernel, X)
    tables, exact, limit = plain.tabulated(), plain.matrix(X, P), 1e-9 if origin else 1e-11
    assert tables.flops(2) < plain.flops(2)
    assert_close(tables.matrix(X, P), exact, limit)
    lower = np.tril(plain.matrix(P, P) + np.eye(300))
    assert_close(tables.lower_matrix(P, np.ones(300)), lower, limit)
    for columns in (1, 5):
        w = random.normal(size=(len(X), columns))
        assert_close(tables.apply(X, w, P), exact.T @ w, 100 * limit)
    members = random.integers(len(X), size=(300, 7), dtype=np.int32)
    assert_close(tables.gathered(X, members, P), exact[members, np.arange(300)[:, None]], limit)
    first, second = np.sort(members[:, 0]), members[:, 1].copy()
    listed = tables.listed(tables.pair_list(X, first, second))
    assert_close(listed, plain.paired(X[first], X[second]), limit)


@pytest.mark.parametrize("kernel", [*KERNELS, k.Power(1, 50, 0.1), k.Power(1, 0.1, 1.99)], ids=str)
def test_values_in_float32_are_good_to_its_rounding(kernel):
    X, w = scattered(600)[0] + 7e6, np.random.default_rng(0).normal(size=(600, 3))
    X[:200] = X[200:400] + np.geomspace(1e-3, 9, 200)[:, None]
    plain = Covariance.over(kernel, X)
    single, exact = plain.tabulated().in_single(X), plain.matrix(X, X[:301])
    values, limit = single.matrix(X, X[:301]), 4e-7 * plain.sill(X)
    assert values.dtype == np.float32
    assert_close(values, exact, limit)
    assert_close(single.lower_matrix(X[:301], np.zeros(301)), np.tril(exact[:301]), limit)
    assert_close(single.apply(X, w, X[:301]), exact.T @ w, 100 * limit)


@pytest.mark.parametrize("k", [1, 6, 33, 270])
@pytest.mark.parametrize("kernel", KERNELS[::2], ids=str)
def test_neighbourhoods_are_solved_whether_or_not_they_overlap(kernel, k):
    X, random = scattered(600)[0], np.random.default_rng(k)
    sliding = np.arange(k) + np.cumsum(random.integers(4, size=(30, 1)), axis=0)
    members = np.vstack([sliding, [random.permutation(600)[:k] for _ in range(5)]]).astype("i4")
    noise, rhs = random.uniform(0.1, 1, 600), random.normal(size=(3, *members.shape))
    plain = Covariance.over(kernel, X)
    blocks = (plain.matrix(X, X) + np.diag(noise))[members[:, :, None], members[:, None]]
    solution, pivots = plain.tabulated().solve_neighbourhoods(X, noise, members, rhs)
    assert_close(solution, np.linalg.solve(blocks, rhs.T.swapaxes(0, 1)).transpose(2, 0, 1), 1e-9)
    assert_close(pivots, np.linalg.cholesky(blocks).diagonal(0, 1, 2).min(axis=1) ** 2, 1e-9)
