"""Variograms of readings that stay on the workers, against those of the same table in memory."""

import pickle

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client

import gpdask as gd
from gpdask.inputs import partitions
from gpdask.runtime import scheduler
from gpdask.variogram import exhaustive
from tests.helpers import assert_close
from tests.variogram.test_sampled import small_limits, survey  # noqa: F401

XY = ["x", "y"]


@pytest.fixture
def table(monkeypatch, small_limits):  # noqa: F811
    """Rows in an order of place, some of them incomplete, and a class that only the last have."""
    monkeypatch.setattr(partitions, "ONE_PARTITION", 512)
    monkeypatch.setattr(exhaustive, "_RUN", 400)
    X, y = survey("towns", 2400)
    table = pd.DataFrame(X, columns=XY).assign(a=y + 1e3 + X[:, 1] / 9).sort_values("x")
    table["b"] = (table["a"] ** 2 / 1e3).where(table["y"] > 30)
    table["rock"] = np.where(table["x"] > 99, "chalk", "clay")
    return table.reset_index(drop=True)


def assert_same(found, expected):
    assert found.attrs == expected.attrs and set(found) == set(expected)
    for name in found.variables:
        if found[name].dtype.kind in "fi":
            np.testing.assert_allclose(found[name], expected[name], 1e-8)


@pytest.mark.parametrize(
    "keywords",
    [
        {"all_pairs": True, "trend": "quadratic"},
        {"all_pairs": True, "azimuth": 30, "max_distance": 9, "estimator": "cressie"},
        {"subsample": 300, "trend": "linear"},
        {"bins": [3, 10, 40], "trend": "linear"},
    ],
    ids=str,
)
def test_the_answer_is_that_in_memory(table, keywords):
    found, expected = (
        gd.empirical_variogram(t[XY], t[["a", "b"]], covariates=t[["rock"]], **keywords)
        for t in (dd.from_pandas(table, 3), table)
    )
    assert_same(found, expected)


def test_cross_variograms_of_degrees(table):
    table = table.assign(y=table["y"] / 2)
    found, expected = (
        gd.cross_variograms(
            t[XY], {"a": t["a"], "b": t["b"]}, [0, 300, 900], geographic=True, all_pairs=True
        )
        for t in (dd.from_pandas(table, 2), table)
    )
    assert_same(found, expected)


def test_the_client_gathers_only_a_sample(table, cluster, monkeypatch):
    X, y, edges = table[XY].to_numpy(), table["a"].to_numpy(), [0, 0.1, 3, 40]
    expected = gd.empirical_variogram(X, y, edges, all_pairs=True)
    gather, sizes = scheduler.gather, []

    def measured(results):
        values = gather(results)
        sizes.append(len(pickle.dumps(values)))
        return values

    monkeypatch.setattr(scheduler, "gather", measured)
    with Client(cluster):
        found = gd.empirical_variogram(da.from_array(X, (900, 2)), da.from_array(y, 900), edges)
    assert found.attrs["sampled"] and 0 < max(sizes) < (X.nbytes + y.nbytes) / 3
    for name in ("pairs", "semivariance"):
        assert_close(found[name] / expected[name], 1, 0.15)
