"""Conjugate gradients and windows keep the tolerance against dense kriging."""

import dataclasses
import pickle

import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpdask as gd
from gpdask import kernels as k
from gpdask.estimators.settings import Settings
from gpdask.inputs.problem import Problem
from gpdask.kernels.covariance import Covariance
from gpdask.runtime.graph import Graph
from gpdask.runtime.resources import current_resources
from gpdask.solvers.base import Job, Query
from gpdask.solvers.dispatch import Dispatcher, only, solver_classes_for
from gpdask.solvers.iterative import cost_model, weights, windows
from gpdask.solvers.iterative.nearby import LayeredSearch
from gpdask.solvers.iterative.sums import MultipoleSources, source_tasks
from gpdask.solvers.iterative.system import IterativeSystem
from tests.backend import strict_cupy
from tests.helpers import assert_close, assert_matches, exponential, krige, scattered
from tests.solvers.test_compressed import KERNELS

KERNEL, DENSE = k.Exponential(1, 20), exponential(1, 20)
X, Y = scattered(1500)
P = 1.2 * scattered(300, seed=1)[0] - 10


def iterative(kernel=KERNEL, data=(X, Y), **keywords):
    with only("iterative"):
        return gd.Kriging(kernel, **{"noise": 0.1, "method": "exact", **keywords}).fit(*data)


def survey(name, n, d, seed):
    points, random = scattered(n, d, seed)[0], np.random.default_rng(seed)
    if name == "clusters":
        return points[np.arange(n) % 7] + random.normal(size=(n, d)) * 3
    if name == "lines" and d > 1:
        points[:, 1] = points[:, 1].round(-1) + random.normal(size=n) / 10
    return points[np.linalg.norm(points - 45, axis=1) > 25] if name == "gap" else points


def compare(kernel, data, targets, tolerance=1e-6, at=None, **keywords):
    model = iterative(kernel, data, tolerance=tolerance, **keywords)
    dense = gd.Kriging(kernel, **{"noise": 0.1, **keywords, "tolerance": 0}).fit(*data)
    (mean, std), exact = (fit.predict(targets, True, **at or {}) for fit in (model, dense))
    spread = dense._posterior.solver.problem.field_std
    assert_close(mean, exact[0], tolerance * spread)
    assert_close(std**2, exact[1] ** 2, tolerance * spread**2)
    return abs(std - exact[1]).max()


@settings(max_examples=16)
@given(
    st.sampled_from(KERNELS),
    st.sampled_from([3.0, 15.0, 80.0]),
    st.sampled_from([2, 2, 2, 1, 3]),
    st.sampled_from(["uniform", "clusters", "lines", "gap"]),
    st.sampled_from([1e-3, 1e-6, 1e-8]),
    st.sampled_from([0.1, 1e-3]),
    st.integers(0, 99),
)
def test_the_tolerance_holds(kernel, length, d, layout, tolerance, noise, seed):
    points = survey(layout, 1200, d, seed)
    y = np.sin(points[:, 0] / 7) + np.random.default_rng(seed).normal(size=len(points)) * noise**0.5
    targets = np.vstack([1.4 * scattered(400, d, seed + 1)[0] - 20, points[:50]])
    compare(kernel(length, d), (points, y), targets, tolerance, noise=noise)


def test_the_window_of_a_wide_tile_has_no_hole():
    X, P = scattered(20_000)[0], 40 + scattered(40_000, seed=1)[0] / 5
    nearby = LayeredSearch(X, np.arange(len(X)))
    for rows, anchors, _ in nearby.tiles(P, 400, 30, 12_000):  # the walk may then settle on fewer
        assert np.isin(nearby.tree.query(P[rows], 60)[1], nearby.around(anchors, 200)).all()


def test_clusters_share_large_windows_through_sketches(monkeypatch):
    passed, take = [], windows.TileWalk.take

    def counting(walk, window, which):
        failed = take(walk, window, which)
        passed.append((len(which) - len(failed)) * isinstance(window, windows.Sketch))
        return failed

    monkeypatch.setattr(windows.TileWalk, "take", counting)
    points = survey("clusters", 3500, 2, 0)
    compare(k.Exponential(1, 40), (points, np.sin(points[:, 0] / 7)), scattered(8000, seed=1)[0])
    assert sum(passed) > 1000


def test_the_windows_are_smaller_than_the_survey():
    assert compare(KERNEL, scattered(3000), P) > 1e-10


CASES = {
    "quadratic trend": {"trend": "quadratic"},
    "known mean": {"trend": 2.0},
    "no noise": {"noise": 0.0},
    "noise by point": {"noise": np.random.default_rng(0).uniform(0, 0.5, len(X)) ** 2},
    "blocks": {"at": {"block": [[-1, 0], [1, 1]]}, "kernel": KERNEL + k.Nugget(0.1)},
    "covariates": {"data": (X, Y, np.sin(X[:, 0] / 9)), "at": {"covariates": np.sin(P[:, 0] / 9)}},
    "fields with gaps": {"data": (X, np.c_[Y, np.where(np.arange(len(Y)) < 3, np.nan, -Y)])},
    "far from the origin": {"data": (X + 7e6, Y), "targets": P + 7e6},
    "distant targets": {"targets": np.vstack([P, 1e4 * P])},
    "four dimensions": {"data": scattered(1100, 4), "targets": scattered(40, 4, 1)[0]},
    "globe": {
        "kernel": k.Exponential(1, 2000),
        "data": ((X - 50) * [3.6, 1.7], Y),
        "targets": (P - 50) * [3, 1.5],
        "geographic": True,
    },
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.filterwarnings("ignore:.*targets lie far")
def test_every_kind_of_model(name):
    compare(**{"kernel": KERNEL, "data": (X, Y), "targets": P, **CASES[name]})


def test_an_exact_fit_does_not_factor_for_a_variance_that_may_never_be_asked(monkeypatch):
    points, y = scattered(30_000)
    problem = Problem(
        Covariance(k.Gaussian(1, 5)), points, y[:, None], 0 * y + 0.01, points[:, :1] ** 0, True
    )
    options = Settings(method="exact").solver_options()
    dispatcher = Dispatcher(problem, options, solver_classes_for("exact"), ())
    resources = dataclasses.replace(current_resources("cpu"), memory=1e12)
    chosen = [
        dispatcher.choose(Job(kind, Query(len(y), True)), resources).solver_class.key
        for kind in ("fit", "predict")
    ]
    assert chosen == ["iterative", "exact"]


def test_a_constant_field_stays_constant():
    mean, std = iterative(data=(X, 0 * Y + 2)).predict(P, True)
    assert_close(mean, 2.0, 0)
    assert_close(std**2, krige(DENSE, X, Y, P, 0.1)[1].diagonal(), 1e-6)


def test_a_manufactured_solution_is_found():
    points, w = scattered(12_000)[0], np.random.default_rng(1).normal(size=12_000) / 100
    y = np.concatenate([DENSE(part, points) @ w for part in np.split(points, 12)]) + 0.1 * w
    model = gd.Kriging(KERNEL, noise=0.1, trend=0, method="exact").fit(points, y)
    field = model.predict_grid({"x": [0, 50.0], "y": [9, 99.0]}, variance=False)
    assert field.attrs["solver"] == "conjugate gradients" and "1e-06" in field.prediction_method
    assert_close(model.predict(P), DENSE(P, points) @ w, 1e-6 * y.std())


def test_maps_masks_and_lazy_targets():
    model, axis = iterative(), np.linspace(0, 100, 140)
    mask = np.add.outer(axis, axis) < 120
    field = model.predict_grid({"x": axis, "y": axis}, mask=mask).compute()
    mean, covariance = krige(DENSE, X, Y, np.c_[axis, 0 * axis + axis[9]], 0.1)
    assert_close(field["prediction"][9], mean, 1e-6)
    assert_close(field["variance"][9], covariance.diagonal(), 1e-6)
    assert np.array_equal(np.isnan(field["variance"]), ~mask)
    assert_matches(model, da.from_array(P, (170, 2)), *krige(DENSE, X, Y, P, 0.1), 1e-6)


def test_covariance_blocks_and_leave_one_out():
    model, covariance = iterative(), krige(DENSE, X, Y, P, 0.1)[1]
    assert_close(model.covariance(P[:40]).compute(), covariance[:40, :40], 1e-6)
    assert_close(model.covariance(P[:3], P).compute(), covariance[:3], 1e-6)
    dense = gd.Kriging(KERNEL, noise=0.1, tolerance=0).fit(X, Y)
    assert_close(model.cross_validate(), dense.cross_validate(), 1e-6)


def test_draws_have_the_posterior_mean_and_variance():
    mean, covariance = krige(DENSE, X, Y, P, 0.1)
    scores = (iterative().sample(P, 30, 0) - mean) / np.sqrt(covariance.diagonal())
    assert abs(scores.mean()) < 0.05 and scores.var() == pytest.approx(1, abs=0.06)


def test_saving_and_pickling(tmp_path):
    model = iterative()
    model.save(tmp_path / "model.zarr", factor=True)
    expected = model.predict(P, True)
    for other in (gd.load(tmp_path / "model.zarr"), pickle.loads(pickle.dumps(model))):
        assert_close(other.predict(P, True), expected, 1e-12)
        assert other.predict_grid(spacing=50).attrs == model.predict_grid(spacing=50).attrs


def test_too_few_steps_are_owned_up_to_or_left_to_the_factor(monkeypatch):
    monkeypatch.setattr(weights, "STEPS", 2)
    with pytest.warns(gd.GpdaskWarning, match="conjugate gradients reached"):
        model = iterative()
    mean, covariance = krige(DENSE, X, Y, P, 0.1)
    assert 1e-6 < abs(model.predict(P) - mean).max() < model.predict_grid(spacing=50).tolerance
    monkeypatch.setattr(cost_model, "seconds", lambda *_: (0, 0))
    monkeypatch.setattr("gpdask.solvers.choice._TRIVIAL", 0)
    assert_matches(gd.Kriging(KERNEL, noise=0.1, method="exact").fit(X, Y), P, mean, covariance)


def test_windows_that_fall_short_say_how_far(monkeypatch):
    monkeypatch.setattr(cost_model, "WIDEST", 100)
    with pytest.warns(gd.GpdaskWarning, match=r"good only to about 1e-0[1-5]") as caught:
        std = iterative().predict(P, True)[1]
    stated = max(float(str(warning.message).split("about ")[1].split()[0]) for warning in caught)
    assert 1e-6 < abs(std**2 - krige(DENSE, X, Y, P, 0.1)[1].diagonal()).max() < stated


def test_a_singular_matrix_gets_a_jitter_and_a_warning():
    smooth = np.sin(X[:, 0] / 15)
    with pytest.warns(gd.GpdaskWarning) as caught:
        model = iterative(k.Gaussian(1, 30), (X, smooth), noise=0, tolerance=1e-4)
    assert "jitter" in str(caught[0].message) and model.jitter_ == 1e-8
    assert_close(model.predict(X[:99] + 0.1), np.sin((X[:99, 0] + 0.1) / 15), 1e-3)


@pytest.mark.parametrize("d", [1, 2, 3])
@pytest.mark.parametrize("accuracy", [1e-4, 1e-8])
def test_multipole_sums(d, accuracy):
    points, targets = survey("clusters", 4000, d, 0), 3 * scattered(1500, d, 1)[0] - 100
    targets[:1000] = points[:1000] + 0.1
    w = np.random.default_rng(0).normal(size=(len(points), 2))
    problem = Problem(Covariance(KERNEL), points, w, np.zeros(len(w)), w[:, :0], False)
    system, graph = IterativeSystem(problem).aimed_at(accuracy), Graph()
    ordered = system.pieces.spread(w[system.pieces.order])
    multipole, *sources = graph.compute(source_tasks(graph, system.products, ordered))
    sums = MultipoleSources(multipole, sources).at(system.covariance, targets)
    assert_close(sums, DENSE(targets, points) @ w, 20 * accuracy)


def shares(kernel, points, targets, noise, **keywords):
    """Each variance's error against plain NumPy, as a share of what it may have."""
    y = np.sin(points[:, 0] / 7)
    model = iterative(kernel, (points, y), noise=noise, **{"method": "auto", **keywords})
    matrix = kernel(points, points) + noise * np.eye(len(points))
    cross, ones = kernel(points, targets), np.ones(len(points))
    solved = np.linalg.solve(matrix, np.c_[cross, ones])
    exact = kernel(targets[:1], targets[:1])[0] - (cross * solved[:, :-1]).sum(axis=0)
    exact += (1 - ones @ solved[:, :-1]) ** 2 / solved[:, -1].sum()
    allowed = np.maximum(keywords.get("variance_tolerance", 0.02) * exact, 1e-6 * y.var())
    return abs(model.predict(targets, True)[1] ** 2 - exact) / allowed


@settings(max_examples=8)
@given(
    st.sampled_from([k.Exponential(1, 20), k.Matern(1, 15), k.Spherical(1, 30) + k.Nugget(0.2)]),
    st.sampled_from([2, 2, 2, 1, 3]),
    st.sampled_from(["uniform", "clusters", "lines", "gap"]),
    st.sampled_from([0.02, 0.02, 0.2, 1e-3]),
    st.sampled_from([1.0, 0.01, "uneven"]),
    st.integers(0, 99),
)
def test_each_variance_is_within_its_share(kernel, d, layout, share, noise, seed):
    points = survey(layout, 1200, d, seed)
    if noise == "uneven":
        noise = 0.5 / np.random.default_rng(seed).integers(1, 30, len(points))
    targets = np.vstack([1.4 * scattered(400, d, seed + 1)[0] - 20, points[:50]])
    assert shares(kernel, points, targets, noise, variance_tolerance=share).max() < 1


@pytest.mark.parametrize("kernel", [KERNEL, k.Matern(1, 10)], ids=str)
def test_with_no_noise_the_share_holds_ever_closer_to_the_readings(kernel):
    near = X[:200] + np.geomspace(1e-6, 1, 200)[:, None]
    errors = shares(kernel, X, np.vstack([P, X[:50], near]), 0.0)
    assert 1e-3 < errors.max() < 1


@pytest.mark.parametrize("device", ["cpu", "cuda"])
def test_dense_noisy_readings_are_pooled_within_the_share(device, monkeypatch):
    passed, take = [], windows.TileWalk.take

    def counting(walk, window, which):
        failed = take(walk, window, which)
        passed.append((len(which) - len(failed)) * (len(window.lower) < len(window.rows)))
        return failed

    monkeypatch.setattr(windows.TileWalk, "take", counting)
    monkeypatch.setattr(windows, "_CROWD", 100)
    monkeypatch.setattr("gpdask.solvers.iterative.batched._MOST", 100)
    random, targets = np.random.default_rng(0), np.linspace(-9, 109, 400)[:, None]
    points, noise = random.uniform(0, 100, (1800, 1)), random.uniform(0.5, 5, 1800)
    with strict_cupy.installed():
        assert shares(k.Matern(1, 9), points, targets, noise, device=device).max() < 1
    assert sum(passed) > 100


def test_float32_takes_the_steps_and_float64_the_residuals(monkeypatch):
    single, multiply = [], IterativeSystem.multiply

    def counting(system, x):
        single.append(system.products.covariance.single)
        return multiply(system, x)

    monkeypatch.setattr(IterativeSystem, "multiply", counting)
    mean = iterative(tolerance=1e-9).predict(P)
    assert_close(mean, gd.Kriging(KERNEL, noise=0.1, tolerance=0).fit(X, Y).predict(P), 1e-9)
    assert 0 < single.count(False) < single.count(True) / 2


@pytest.mark.parametrize("unit", [1e-20, 1e-5, 1e20])
def test_the_unit_of_the_field_is_not_limited_to_the_range_of_float32(unit):
    given = k.Exponential(unit**2, 20), (X, unit * Y)
    mean, std = iterative(*given, noise=0.1 * unit**2, variance_tolerance=0.02).predict(P, True)
    exact = gd.Kriging(KERNEL, noise=0.1, tolerance=0).fit(X, Y).predict(P, True)
    assert_close(mean / unit, exact[0], 1e-6)
    assert_close((std / unit / exact[1]) ** 2, 1, 0.02)


LATTICE = 4.0 * np.indices((25, 25)).reshape(2, -1).T
CROWDED = {
    "smooth": (k.Matern(1, 30), X[:600], 0.5, 0.3),
    "a nugget at readings on the grid": (k.Matern(1, 30) + k.Nugget(0.3), LATTICE, 0.0, 0.5),
    "a cusp at each reading": (KERNEL, X[:600], 0.02, 1.3),
    "readings at the nodes": (KERNEL, LATTICE[(LATTICE % 8 == 0).all(axis=1)], 0.0, 1.3),
    "gaps": (KERNEL, survey("clusters", 600, 2, 0), 0.1, 0.5),
}


@pytest.mark.parametrize("name", CROWDED)
def test_crowded_targets_are_interpolated_where_that_keeps_the_share(name, monkeypatch):
    (kernel, points, noise, computed), counts, forms = CROWDED[name], [], windows.WindowPlan.forms

    def counting(plan, observed, wanted):
        counts.append(len(wanted.places))
        return forms(plan, observed, wanted)

    monkeypatch.setattr(windows.WindowPlan, "forms", counting)
    targets = 24 + np.indices((97, 97)).reshape(2, -1).T / 4
    assert shares(kernel, points, targets, noise).max() < 1
    assert sum(counts) < computed * len(targets)


@pytest.mark.parametrize(
    ("keywords", "share"),
    [
        ({"method": "auto"}, 0.02),
        ({"method": "exact"}, None),
        ({"method": "auto", "tolerance": 1e-5}, None),
        ({"method": "auto", "variance_tolerance": 0}, None),
        ({"method": "exact", "variance_tolerance": 0.1}, 0.1),
    ],
)
def test_the_share_is_stated_and_saved(keywords, share, tmp_path):
    iterative(**keywords).save(tmp_path / "model.zarr")
    field = gd.load(tmp_path / "model.zarr").predict_grid({"x": [3.0, 50], "y": [9.0, 10]})
    exact = krige(DENSE, X, Y, np.array([[3.0, 9], [50, 9]]), 0.1)[1].diagonal()
    assert field.attrs.get("variance_tolerance") == share
    assert (abs(field["variance"].values[0] - exact).max() > 1e-5) == bool(share)


@pytest.mark.parametrize("share", [-0.1, 1, np.nan, "2%"])
def test_a_share_outside_the_range_is_refused(share):
    with pytest.raises(ValueError, match="variance_tolerance must be at least 0 and below 1"):
        gd.Kriging(KERNEL, variance_tolerance=share).fit(X, Y)
