import numpy as np
import pytest
from scipy.stats import norm

import gpdask as gd
from gpdask import kernels as k

X = np.linspace(0, 30, 150)
BAD = (np.arange(150) % 7 == 5) | ((X > 14) & (X < 15))
Y = np.sin(X / 3) + np.random.default_rng(0).normal(0, 0.02, 150) + 1.5 * BAD
MODEL = gd.Kriging(k.Gaussian(1, 5), noise=0.02**2, trend=0)


@pytest.mark.parametrize(
    "test", [{"max_variance": 0.03, "max_residual": 4}, {"test": "probability", "within": 0.2}]
)
def test_consensus_grows_along_the_curve_and_leaves_the_outliers(test):
    inliers, model, rounds = gd.insac(MODEL, X, Y, [0, 1, 2, 3], **test)
    assert (inliers == ~BAD).all() and rounds > 3
    assert abs(model.predict(X) - np.sin(X / 3)).max() < 0.05
    assert not hasattr(MODEL, "kernel_")


@pytest.mark.parametrize("margin", [-1e-6, 1e-6])
def test_both_tests_at_their_thresholds(margin):
    model = gd.Kriging(k.Gaussian(0.003, 1), trend=0, noise=0.001)
    arguments = model, [0, 1000], [0, 0.05], [0]  # so far apart that the prior decides
    chance = norm.cdf(0.15, 0, 0.003**0.5) - norm.cdf(-0.05, 0, 0.003**0.5)
    assert gd.insac(*arguments, test="probability", level=chance - margin).inliers[1] == (
        margin > 0
    )
    assert gd.insac(*arguments, max_residual=0.05 / 0.004**0.5 + margin).inliers[1] == (margin > 0)
    assert gd.insac(*arguments, max_variance=0.003 + margin).inliers[1] == (margin > 0)


@pytest.mark.parametrize("seeds", [[], [999], [True, False]])
def test_bad_seeds(seeds):
    with pytest.raises(ValueError, match="seeds"):
        gd.insac(MODEL, X, Y, seeds)
