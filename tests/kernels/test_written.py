"""Kernels that a user writes, in every place where ours work."""

import subprocess
import sys
from dataclasses import dataclass

import numpy as np
import pytest
from scipy.spatial.distance import cdist

import gpdask as gd
from gpdask import kernels as k
from gpdask.solvers.dispatch import only
from tests.helpers import assert_close, assert_matches, krige, scattered, simulate

X, Y = scattered(400)
P = scattered(25, seed=1)[0]


@dataclass(frozen=True)
class Cauchy(k.Stationary):
    tail: float = 1.0

    def correlation(self, r):
        return (1 + r) ** -self.tail


class Askey(k.Stationary):
    def correlation(self, r):
        return (1 - r).clip(min=0) ** 2


class Fading(k.Pairwise):
    def covariance(self, a, b):
        far = ((a - b) ** 2).sum(axis=-1) ** 0.5
        return (1 + a[..., 0] / 50) * (1 + b[..., 0] / 50) * np.exp(-far / 20)


def cauchy(A, B):
    return 2 * (1 + cdist(A, B) / 20) ** -3.0


def fading(A, B):
    return 2 * np.outer(1 + A[:, 0] / 50, 1 + B[:, 0] / 50) * np.exp(-cdist(A, B) / 20)


def askey(A, B):
    return 2 * np.maximum(1 - cdist(A, B) / 20, 0) ** 2


WRITTEN = {
    "cauchy": (Cauchy(2, 20, 3.0), cauchy),
    "fading": (Fading(2), fading),
    "askey": (Askey(2, 20), askey),
}


@pytest.mark.parametrize(
    ("name", "key"),
    [*((name, key) for name in WRITTEN for key in ("exact", "iterative")), ("askey", "sparse")],
)
def test_the_exact_solvers(name, key):
    kernel, by_hand = WRITTEN[name]
    with only(key):
        model = gd.Kriging(kernel, noise=0.1, tolerance=1e-8).fit(X, Y)
    assert_matches(model, P, *krige(by_hand, X, Y, P, 0.1), 1e-7)


@pytest.mark.parametrize("keywords", [{"neighbors": 12}, {"neighbors": 12, "max_distance": 99}])
@pytest.mark.parametrize("name", WRITTEN)
def test_the_local_solvers(name, keywords):
    (kernel, by_hand), rows = WRITTEN[name], np.argsort(cdist(P[:1], X)[0])[:12]
    model = gd.Kriging(kernel, noise=0.1, **keywords).fit(X, Y)
    assert_matches(model, P[:1], *krige(by_hand, X[rows], Y[rows], P[:1], 0.1))


@pytest.mark.parametrize("name", WRITTEN)
def test_a_large_map_is_compressed_no_further_than_is_right(name):
    (kernel, by_hand), axis = WRITTEN[name], np.linspace(0, 100, 260)
    field = gd.Kriging(kernel, noise=0.1).fit(X, Y).predict_grid({"x": axis, "y": axis}).compute()
    mean, covariance = krige(by_hand, X, Y, np.c_[axis, axis], 0.1)
    assert_close(field["prediction"].values.diagonal(), mean, 1e-6)
    assert_close(field["variance"].values.diagonal(), covariance.diagonal(), 1e-6)


@pytest.mark.parametrize("keywords", [{}, {"neighbors": 25}])
def test_a_refit_moves_the_parameters_that_were_added(keywords):
    values = simulate(cauchy, X)
    model = gd.Kriging(Cauchy(1, 20, 1.0), optimize="reml", fixed=["length"], **keywords)
    best = model.fit(X, values).kernel_

    def likelihood(tail):
        other = gd.Kriging(Cauchy(best.variance, 20, tail), **keywords).fit(X, values)
        return other.log_marginal_likelihood(True)

    assert isinstance(best, Cauchy) and 2 < best.tail < 5
    assert likelihood(best.tail) > max(likelihood(best.tail * factor) for factor in (0.95, 1.05))


def test_a_variogram_fit():
    model = gd.Kriging(Askey(1, 10), optimize="variogram").fit(X, simulate(askey, X))
    assert model.kernel_.length == pytest.approx(20, rel=0.3)


def test_a_class_that_no_worker_can_import(client):
    class Inverse(k.Stationary):
        def correlation(self, r):
            return (1 + r) ** -3

    model = gd.Kriging(Inverse(2, 20), noise=0.1, tile_size=150).fit(X, Y)
    assert_matches(model, P, *krige(cauchy, X, Y, P, 0.1))


def test_it_is_saved_by_name_and_opens_only_with_the_same_class(tmp_path):
    class Stored(k.Stationary):
        def correlation(self, r):
            return (1 + r) ** -3

    gd.Kriging(Stored(2, 20), noise=0.1).fit(X, Y).save(tmp_path / "m")
    assert_matches(gd.load(tmp_path / "m"), P, *krige(cauchy, X, Y, P, 0.1))
    script = "import gpdask; gpdask.load('m')"
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert b"define or import that class" in done.stderr
    type(
        "Stored",
        (k.Stationary,),
        {"correlation": lambda self, r: (1 + r) ** -2, "__module__": "mine"},
    )
    with pytest.raises(ValueError, match="other values than when the model was saved"):
        gd.load(tmp_path / "m")


def test_mistakes_in_a_class_are_named():
    class Variogram(k.Stationary):
        def correlation(self, r):
            return 1 - np.exp(-r)

    class Summed(k.Pairwise):
        def covariance(self, a, b):
            return (a * b).sum()

    with pytest.raises(ValueError, match=r"Variogram\.correlation"):
        gd.Kriging(Variogram()).fit(X, Y)
    with pytest.raises(ValueError, match="one value for each pair"):
        gd.Kriging(Summed()).fit(X, Y)
