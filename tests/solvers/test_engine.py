"""Tiles, schedulers, laziness and the life of the factor."""

import gc
import pickle
import weakref

import dask
import dask.array as da
import numpy as np
import pytest
from dask.callbacks import Callback
from hypothesis import given
from hypothesis import strategies as st

import gpdask as gd
from gpdask import kernels as k
from tests.helpers import (
    assert_close,
    assert_matches,
    count,
    exponential,
    krige,
    linear,
    no_trend,
    scattered,
    tasks_run,
)
from tests.processes import eventually

X, Y = scattered(120)
P = scattered(70, seed=1)[0]
MEAN, COVARIANCE = krige(exponential(2, 30), X, Y, P, 0.1, linear)


def model(**keywords):
    return gd.Kriging(
        k.Exponential(2, 30), **{"noise": 0.1, "trend": "linear", "tile_size": 32, **keywords}
    )


def quadratic(A):
    return np.c_[
        linear(A), np.column_stack([a * b / 1e4 for i, a in enumerate(A.T) for b in A.T[i:]])
    ]


@given(
    st.integers(16, 70),
    st.integers(1, 4),
    st.integers(5, 80),
    st.sampled_from([no_trend, linear, quadratic]),
)
def test_any_size_tiling_and_trend(n, d, tile_size, design):
    (X, y), P = scattered(n, d), scattered(9, d, seed=1)[0]
    fitted = model(tile_size=tile_size, trend=0 if design is no_trend else design.__name__).fit(
        X, y
    )
    mean, covariance = krige(exponential(2, 30), X, y, P, 0.1, design)
    assert_matches(fitted, P, mean, covariance, 1e-7)
    assert_close(fitted.predict(P), mean, 1e-7)
    assert_close(fitted.covariance(P[:4], P[2:]).compute(), covariance[:4, 2:], 1e-7)


def test_one_observation():
    mean, std = gd.Kriging(k.Exponential(2, 1)).fit([[0, 0]], [5]).predict([[0, 0], [1, 0]], True)
    assert_close(mean, 5)
    assert_close(std**2, [0, 4 * (1 - np.exp(-1))])


def test_a_known_mean_with_a_covariate():
    fitted = model(trend=3).fit(X, Y, covariates=X[:, 0] + 50)
    mean, covariance = krige(exponential(2, 30), X, Y - 3, P, 0.1, lambda A: A[:, :1] + 50)
    assert_matches(fitted, P, mean + 3, covariance, covariates=P[:, 0] + 50)


def test_a_nugget_is_interpolated_and_noise_is_filtered():
    mean, std = gd.Kriging(k.Exponential(2, 30) + k.Nugget(0.1)).fit(X, Y).predict(X, True)
    assert_close(mean, Y)
    assert_close(std**2, 0)
    assert model().fit(X, Y).predict(X, True)[1].min() > 0.1


def test_the_synchronous_scheduler():
    with dask.config.set(scheduler="sync"):
        assert_matches(model().fit(X, Y), P, MEAN, COVARIANCE)


def test_worker_processes(client):
    fitted = model().fit(X, Y)
    assert_matches(fitted, P, MEAN, COVARIANCE)
    assert_close(fitted.covariance(P)[3:50].compute(), COVARIANCE[3:50])
    assert_close(fitted.predict(da.from_array(P, 30)).compute(), MEAN)
    assert_close(client.submit(lambda: model().fit(X, Y).predict(P)).result(), MEAN)


def test_the_factor_stays_on_the_workers_until_nothing_needs_it(client):
    def held():
        return sum(map(len, client.has_what().values()))

    assert eventually(lambda: held() == 0)
    fitted = model().fit(X, Y)
    assert eventually(
        lambda: len(set().union(*client.has_what().values())) == 10
    )  # the lower tiles of 4 × 4
    lazy = fitted.predict(da.from_array(P), True)[1]
    del fitted
    gc.collect()
    assert_close(lazy.compute() ** 2, COVARIANCE.diagonal())
    del lazy
    gc.collect()
    assert eventually(lambda: held() == 0)


def test_on_threads_the_factor_goes_with_the_model():
    fitted = model().fit(X, Y)
    fitted.predict(P, True)
    tile = weakref.ref(fitted._posterior.solver.latest.factor.tiles[0, 0])
    del fitted
    gc.collect()
    assert tile() is None


def test_a_model_outlives_its_cluster_and_survives_pickling(cluster):
    from distributed import Client

    with Client(cluster):
        fitted = model().fit(X, Y)
        copy = pickle.dumps(fitted)
    assert_matches(fitted, P, MEAN, COVARIANCE)
    assert_matches(pickle.loads(copy), P, MEAN, COVARIANCE)


def test_lazy_results_compute_only_what_is_asked():
    fitted = model(tolerance=0).fit(X, Y)
    with tasks_run() as names:
        mean, std = fitted.predict(da.from_array(P, (30, 1)), True)
        field, matrix = fitted.predict_grid(spacing=2), fitted.covariance(scattered(3200)[0])
    assert not names and mean.chunks == std.chunks == ((30, 30, 10),)
    with tasks_run() as names:
        field["prediction"].compute()
        fitted.predict(P)
    assert count(names, "cross") and not count(names, "forward")
    with tasks_run() as both:
        field.compute()
    assert count(both, "cross") == count(names, "cross")
    with tasks_run() as names:
        matrix[:5, 40:45].compute()
    assert count(names, "forward") == 2 * 4


@pytest.mark.filterwarnings("ignore:.*targets lie far")
def test_the_tiles_in_memory_do_not_grow_with_the_grid():
    fitted = model(tolerance=0).fit(X[:64], Y[:64])

    def most_held(side):
        held = []

        def look(key, result, graph, state, worker):
            held.append(sum("cross" in k[0] or "forward" in k[0] for k in state["cache"]))

        with Callback(posttask=look), dask.config.set(num_workers=2):
            fitted.predict_grid({"x": np.arange(side), "y": np.arange(side)}).compute()
        return max(held), len(held)

    held, tasks = most_held(900)
    assert tasks > 200 and held <= 16


def test_changing_the_inputs_after_the_fit_changes_nothing():
    points, values = X.copy(), Y.copy()
    fitted = model().fit(points, values)
    points[:], values[:] = 0, 0
    assert_matches(fitted, P, MEAN, COVARIANCE)
