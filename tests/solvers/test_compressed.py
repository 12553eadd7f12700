"""Far-field compression keeps its tolerance, and mixed precision its stated accuracy."""

import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpdask as gd
from gpdask import kernels as k
from gpdask.farfield import forms, graph, sums
from gpdask.solvers.dense.compressed import CompressedPredictor
from gpdask.solvers.dispatch import only
from tests.helpers import assert_close, assert_matches, exponential, krige, scattered

KERNELS = [
    lambda n, d: k.Exponential(1, n),
    lambda n, d: k.Spherical(1, n) + k.Nugget(0.05),
    lambda n, d: k.Gaussian(1, n),
    lambda n, d: k.Matern(1, n, nu=2.5),
    lambda n, d: k.Matern(1, (n, n / 5, n)[:d], nu=1.1, azimuth=35 if d > 1 else None),
    lambda n, d: k.Exponential(1, n, axes=0) * k.Spherical(1, 2 * n, axes=d - 1),
    lambda n, d: k.RationalQuadratic(0.5, n) + k.Exponential(0.5, 0.05),
    lambda n, d: k.Periodic(1, 0.7, 23, axes=0) * k.Exponential(1, n),
    lambda n, d: k.Gibbs(1, lambda p: n / 2 + abs(p[:, 0] - 40) / 9),
    lambda n, d: k.Power(1, 50, 1.3),
]


@pytest.fixture(autouse=True)
def dense_factor():
    with only("exact"):
        yield


@pytest.fixture
def eagerly(monkeypatch):
    """Compress and split even small problems, but keep the limits that rounding sets."""
    monkeypatch.setattr(CompressedPredictor, "_saves_time", lambda self: True)
    monkeypatch.setattr(forms.FastForm, "_worth_splitting", lambda self, form, count: count > 1200)
    monkeypatch.setattr(sums, "PATCH_CALLS", 10)


def layout(name, n, d, seed):
    X = scattered(n, d, seed)[0]
    if name == "clustered":
        X = X[:5][np.arange(n) % 5] + np.random.default_rng(seed).normal(size=(n, d)) * 4
    elif name == "line":
        X[:, 1:] = 0.3 * X[:, :1] + 20
    return X


def check(model, X, y, P, tolerance, **keywords):
    spread = min(1.0, y.std(axis=0).min())
    model.set_params(tolerance=tolerance).fit(X, y)
    mean, std = (np.asarray(a) for a in model.predict(P, True, **keywords))
    rows = np.random.default_rng(0).permutation(len(P))[:4000]
    exact_mean, exact_std = (
        model.set_params(tolerance=0).fit(X, y).predict(np.asarray(P)[rows], True, **keywords)
    )
    assert_close(mean[rows], exact_mean, tolerance * spread)
    assert_close(std[rows] ** 2, exact_std**2, tolerance * spread**2)
    return abs(std[rows] - exact_std).max()


layouts = st.sampled_from(["uniform", "clustered", "line"])


@settings(max_examples=20)
@given(
    st.sampled_from(KERNELS),
    st.sampled_from([3.0, 15.0, 80.0]),
    st.sampled_from([2, 2, 1, 3]),
    layouts,
    layouts,
    st.sampled_from([1e-3, 1e-6, 1e-8]),
    st.sampled_from([0.1, 1e-3]),
    st.integers(0, 99),
)
def test_the_tolerance_holds(eagerly, kernel, length, d, stations, targets, tolerance, noise, seed):
    X = layout(stations, 400, d, seed)
    P = np.vstack([layout(targets, 16_000, d, seed + 1), X])
    y = 2 * np.sin(X[:, 0] / 9) + np.random.default_rng(seed).normal(size=400) * noise**0.5
    check(
        gd.Kriging(
            kernel(length, d), noise=noise, trend="constant" if stations == "line" else "linear"
        ),
        X,
        y,
        P,
        tolerance,
    )


X, Y = scattered(500)
P = scattered(20_000, seed=1)[0]


def standard(**keywords):
    return gd.Kriging(k.Exponential(1, 20), noise=0.1, tile_size=170, **keywords)


def test_blocks_lazy_targets_gaps_and_the_sphere(eagerly):
    assert check(standard(), X, Y, P, 1e-6, block=[[-4, 0], [3, 5]]) > 1e-13
    assert check(standard(), X, Y, da.from_array(P, 7000), 1e-6) > 1e-13
    fields = np.c_[Y, np.where(X[:, 0] < 20, np.nan, Y)]
    fitted = standard().fit(X, fields).predict(P, True)
    assert_close(fitted, standard(tolerance=0).fit(X, fields).predict(P, True), 1e-6)
    shift = [179.5, 60]
    assert (
        check(
            standard(geographic=True), X / 100 + shift, Y, (P / 100 + shift + 180) % 360 - 180, 1e-6
        )
        > 1e-13
    )


def test_on_worker_processes(client):
    X, y = scattered(900)
    field = standard().fit(X, y).predict_grid(spacing=0.4).compute()
    assert "compression" in field.attrs["prediction_method"]
    thin = field.thin(13)
    dense = standard(tolerance=0).fit(X, y).predict_grid(thin)
    assert_close(thin.to_dataarray(), dense.to_dataarray(), 5e-7)


def test_a_chunk_that_misses_its_check_is_done_densely(eagerly, monkeypatch):
    separate, repair, repaired = forms.FastForm.separate, graph._repair, []
    monkeypatch.setattr(
        forms.FastForm, "separate", lambda *a: (lambda near, far: (near, far * 1.01))(*separate(*a))
    )
    monkeypatch.setattr(
        graph, "_repair", lambda *a: repaired.append(a[2].missed is not None) or repair(*a)
    )
    check(standard(), X, Y, P, 1e-6)
    assert any(repaired)


def test_it_is_used_only_where_it_pays_and_rounding_allows():
    def method(model, spacing):
        return (
            model.fit(*scattered(1000, noise=0))
            .predict_grid(spacing=spacing)
            .attrs["prediction_method"]
        )

    assert "compression" in method(standard(), 0.2)
    assert method(standard(), 3) == method(standard(tolerance=0), 0.2) == "dense"
    assert method(gd.Kriging(k.Gaussian(1, 20), noise=1e-11), 0.2) == "dense"


def test_mixed_precision():
    model = standard(precision="mixed").fit(X, Y)
    assert model._posterior.solver.latest.factor.tiles[1, 0].dtype == np.float32
    mean, covariance = krige(exponential(1, 20), X, Y, P[:200], 0.1)
    predicted, std = model.predict(P[:200], True)
    assert_close(predicted, mean, 1e-7)
    assert_close(standard(precision="mixed", tolerance=0).fit(X, Y).predict(P[:200]), mean)
    assert_close(std**2, covariance.diagonal(), 1e-5)
    assert "float32" in model.predict_grid(spacing=9).attrs["prediction_method"]


def test_mixed_precision_falls_back_when_refinement_stalls():
    kernel = k.Gaussian(1, 20)
    with pytest.warns(gd.GpdaskWarning, match="computed in float64"):
        model = gd.Kriging(kernel, noise=1e-6, precision="mixed").fit(X, Y)
    assert_matches(model, P[:50], *krige(kernel, X, Y, P[:50], 1e-6), 1e-6)
