"""Small jobs are done on the spot, and give what the graphs give."""

from functools import cache
from unittest import mock

import dask
import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpdask as gd
from gpdask import kernels as k
from tests.helpers import assert_close, scattered

P = scattered(25, seed=1)[0]
KEYWORDS = [
    {"noise": 0.1},
    {"trend": "linear"},
    {"trend": 2.0, "precision": "mixed", "noise": 0.1},
    {"transform": "normal_score", "tolerance": 0},
    {"kernel": k.Power(1, 20)},
]


def results(model):
    block = None if model.transform else [[0, 0], [1, 2]]
    outputs = *model.predict(P, True, block=block), model.predict(P), model.cross_validate()
    return np.concatenate([*map(np.ravel, outputs), [model.log_marginal_likelihood(True)]])


@settings(max_examples=20)
@given(st.integers(8, 140), st.sampled_from(KEYWORDS))
def test_no_graph_is_run_and_the_machine_is_not_asked(n, keywords):
    keywords, data = {"kernel": k.Exponential(2, 30), "device": "cpu", **keywords}, scattered(n)
    expected = results(gd.Kriging(tile_size=n // 2, **keywords).fit(*data))
    with (
        mock.patch("gpdask.runtime.scheduler.run", side_effect=AssertionError),
        mock.patch("gpdask.runtime.resources.host_memory", side_effect=AssertionError),
    ):
        actual = results(gd.Kriging(**keywords).fit(*data))
        with pytest.raises(AssertionError):
            gd.Kriging(**keywords).fit(*scattered(401))
    assert_close(actual, expected, 1e-4 if "precision" in keywords else 1e-8)


def test_its_factor_serves_a_cluster_and_grows_past_the_limit(client):
    (X, y), kernel = scattered(450), k.Exponential(2, 30)
    model = gd.Kriging(kernel, noise=0.1, tolerance=0).fit(X[:390], y[:390])
    field = model.predict_grid({"x": np.arange(5.0), "y": np.array([3.0, 4])})
    expected = model.predict(np.c_[np.arange(5), np.full(5, 3.0)], True)
    assert_close(field["variance"].values[0], expected[1] ** 2)
    whole = gd.Kriging(kernel, noise=0.1).fit(X, y)
    assert_close(model.update(X[390:], y[390:]).predict(P, True), whole.predict(P, True))


@pytest.mark.parametrize("block", [None, [[0, 0], [1, 2]]])
@pytest.mark.parametrize("std", [False, True])
@pytest.mark.parametrize("kind", ["plain", "skewed", "co-kriging"])
def test_a_chosen_model_skips_what_a_graph_would_drop(kind, std, block):
    model = chosen(kind)
    actual = model.predict(P, std, block=block)
    assert_close(actual, np.squeeze(dask.compute(model.predict(da.array(P), std, block=block))))


@cache
def chosen(kind):
    X, y = scattered(60)
    if kind == "co-kriging":
        return gd.CoKriging().fit(X, np.c_[y, y + np.cos(X[:, 0] / 9) / 3])
    model = gd.Kriging().fit(X, np.exp(2 * y) if kind == "skewed" else y)
    assert kind != "skewed" or model.predict_grid(spacing=50).attrs["transform"] != "none"
    return model
