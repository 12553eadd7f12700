"""Kriging on a mesh, against dense NumPy on the same nodes and against the Matérn kernel."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

import gpdask as gd
from gpdask import kernels as k
from gpdask.inputs import partitions
from gpdask.meshes.terms import MeshKernel
from tests.helpers import assert_close, assert_matches, krige, linear, no_trend, scattered

WALL = shapely.LineString([(50, -500), (52, 70)])
ONE = k.Matern(2, 30, nu=1)
TWO = ONE + k.Matern(0.3, (25, 14), nu=1, azimuth=30) + k.Nugget(0.05)


def dense_kernel(model):
    """The covariance that the mesh stands for, from a dense inverse of each term's precision."""
    mesh = model._posterior.solver.options.mesh
    kernel = MeshKernel.of(model._posterior.selected.kernel, np.ones(len(mesh.links)))
    nodes = sum(np.linalg.inv(mesh.precision(t, "cpu")[0].toarray()) for t in kernel.terms)
    assert_close(nodes.diagonal(), sum(term.variance for term in kernel.terms), 1e-8)

    def covariance(A, B):
        left, right = (mesh.interpolation(points).weights for points in (A, B))
        return left @ nodes @ right.T + kernel.unresolved(mesh.spacing()) * (A[:, None] == B).all(
            axis=2
        )

    return covariance


@pytest.mark.parametrize("kernel", [ONE, TWO])
@pytest.mark.parametrize(("trend", "design"), [(0.0, no_trend), ("linear", linear)])
def test_every_result_is_that_of_dense_numpy(kernel, trend, design):
    (X, y), P = scattered(60), scattered(25, seed=1)[0]
    noise = np.linspace(0.05, 0.2, 60)
    model = gd.Kriging(kernel, trend=trend, noise=noise, barriers=WALL, mesh=6).fit(X, y)
    dense = dense_kernel(model)
    mean, covariance = krige(dense, X, y, P, noise, design)
    assert_matches(model, P, mean, covariance, 1e-8)
    assert_close(model.covariance(P[:7], P[4:]).compute(), covariance[:7, 4:], 1e-8)
    assert_close(model.weights(P)[0] @ y, mean, 1e-8)

    K, F = dense(X, X) + np.diag(noise), design(X)
    gram = F.T @ np.linalg.solve(K, F)
    r = y - F @ np.linalg.solve(gram, F.T @ np.linalg.solve(K, y))
    value = -(r @ np.linalg.solve(K, r) + np.linalg.slogdet(2 * np.pi * K)[1]) / 2
    assert_close(model.log_marginal_likelihood(), value, 1e-8)
    value -= (np.linalg.slogdet(gram / (2 * np.pi))[1] - np.linalg.slogdet(F.T @ F)[1]) / 2
    assert_close(model.log_marginal_likelihood(True), value, 1e-8)

    table, rest = model.cross_validate(), np.arange(1, 60)
    alone = krige(dense, X[rest], y[rest], X[:1], noise[rest], design)
    assert_close(table.iloc[0][["prediction", "variance"]], [alone[0][0], alone[1][0, 0]], 1e-8)
    folds = model.cross_validate(np.r_[0, np.arange(59) % 2 + 1])
    assert_close(folds.iloc[0, :3].astype(float), table.iloc[0, :3], 1e-8)


def test_averages_and_draws_have_the_posterior_covariance():
    X, y = scattered(40)
    model = gd.Kriging(TWO, trend="linear", noise=0.1, barriers=WALL, mesh=6).fit(X, y)
    grid = {"x": np.arange(35.0, 70, 10), "y": np.arange(5.0, 100, 30)}
    P = np.stack(np.meshgrid(grid["x"], grid["y"]), axis=-1).reshape(-1, 2)
    mean, covariance = model.predict(P, return_cov=True)
    average = model.average([shapely.box(0, 0, 100, 100)], grid)
    assert_close(average["mean"], [mean.mean()], 1e-8)
    assert_close(average["std"], [covariance.mean() ** 0.5], 1e-8)
    for lazy in (False, True):
        draws = model.sample_grid(grid, 4000, seed=0, lazy=lazy).values.reshape(4000, -1)
        assert_close(draws.mean(axis=0), mean, 0.07)
        assert abs(np.cov(draws.T) - covariance).max() < 0.08 * covariance.max()


@pytest.mark.parametrize(
    ("kernel", "steps", "limit"),
    [
        (k.Matern(1, 25, nu=1.5), (4, 2, 1), 0.01),
        (k.Matern(1, 25, nu=1), (5, 2.5, 1.25), 0.02),
        (k.Matern(1, (40, 16), nu=1, azimuth=30), (5, 2.5, 1.25), 0.04),
        (k.Exponential(1, 60), (20, 10, 6), 0.08),
    ],
)
def test_with_no_barrier_it_tends_to_matern_kriging(kernel, steps, limit):
    d = {1.5: 1, 1: 2}.get(getattr(kernel, "nu", 0.5), 3)
    (X, y), P = scattered(50, d), scattered(200, d, seed=1)[0]
    exact = np.array(gd.Kriging(kernel, noise=0.1).fit(X, y).predict(P, True))
    maps = [gd.Kriging(kernel, noise=0.1, mesh=s).fit(X, y).predict(P, True) for s in steps]
    errors = np.sqrt(np.mean(np.square(maps - exact), axis=2))
    assert (np.diff(errors, axis=0) < 0).all()
    assert errors[-1].max() < limit


def test_on_the_whole_sphere_it_tends_to_matern_kriging_with_no_seam():
    random, kernel = np.random.default_rng(0), k.Matern(1, 2000, nu=1)
    X = np.c_[random.uniform(-180, 180, 500), np.degrees(np.arcsin(random.uniform(-1, 1, 500)))]
    y = np.cos(np.radians(2 * X[:, 0])) * np.cos(np.radians(X[:, 1])) + X[:, 1] / 50
    P = np.r_[X[300:], [[179.99, 10], [-179.99, 10], [0, 90], [77, -90]]]
    models = (gd.Kriging(kernel, noise=0.05, geographic=True, mesh=m) for m in (None, 250))
    exact, meshed = (np.array(m.fit(X[:300], y[:300]).predict(P, True)) for m in models)
    assert_close(meshed, exact, 0.06)
    assert_close(meshed[:, -4], meshed[:, -3], 2e-3)


def test_fields_with_gaps_are_kriged_as_each_alone():
    (X, y), P = scattered(50), scattered(9, seed=1)[0]
    Y = np.c_[y, y**2, -y]
    Y[10:20, 1] = np.nan
    model = gd.Kriging(ONE, noise=0.1, barriers=WALL, mesh=6).fit(X, Y)
    (mean, std), dense = model.predict(P, True), dense_kernel(model)
    for at, column in enumerate(Y.T):
        known = ~np.isnan(column)
        expected, covariance = krige(dense, X[known], column[known], P, 0.1)
        assert_close([mean[:, at], std[:, at] ** 2], [expected, covariance.diagonal()], 1e-8)


def test_readings_on_the_workers_give_the_same_map(client, monkeypatch):
    monkeypatch.setattr(partitions, "ONE_PARTITION", 500)
    (X, y), P = scattered(3000), scattered(20, seed=1)[0]
    table = pd.DataFrame({"x": X[:, 0], "y": X[:, 1], "v": y})
    lazy = dd.from_pandas(table, npartitions=4)
    models = [
        gd.Kriging(ONE, noise=0.1, barriers=WALL, mesh=0.35).fit(t[["x", "y"]], t["v"])
        for t in (table, lazy)
    ]
    assert models[1]._posterior.solver.problem.partitioned
    assert not models[1]._posterior.solver.on_mesh.systems[0][1].analysis.is_small
    assert_close(*(np.array(model.predict(P, True)) for model in models), 1e-7)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.floats(30, 70), st.floats(30, 70), st.floats(3, 9))
def test_nothing_passes_a_wall_at_any_angle_and_spacing(low, high, step):
    wall = shapely.LineString([(low - 50 * (high - low), -5000), (high + 50 * (high - low), 5100)])
    (X, y), P = scattered(60), scattered(400, seed=1)[0]
    left_x, left_p = (A[:, 0] < low + (high - low) * A[:, 1] / 100 for A in (X, P))
    model = gd.Kriging(ONE, trend=0.0, noise=0.1, barriers=wall, mesh=step)
    before, after = (model.fit(X, y + shift * left_x).predict(P) for shift in (0, 100))
    assert_close(after[~left_p], before[~left_p], 1e-9)
    assert (after - before)[left_p].min() > 10
