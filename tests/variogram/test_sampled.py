"""Variograms from a sample of the pairs, against those from all pairs."""

import logging

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import pdist

import gpdask as gd
from gpdask.cli import main
from gpdask.variogram import empirical, sampled
from gpdask.variogram.pairs import Band, PairTree, sum_pairs
from tests.helpers import assert_close, scattered
from tests.variogram.test_variogram import EDGES, by_hand


@pytest.fixture
def small_limits(monkeypatch):
    """A few thousand points are then treated as millions are."""
    monkeypatch.setattr(empirical, "ALL_PAIRS", 1000)
    monkeypatch.setattr(sampled, "_PIECE", 1500)
    monkeypatch.setattr(sampled, "ANCHORS", 2000)
    monkeypatch.setattr(sampled, "EFFORT", 2048)


def survey(layout, n=3900):
    """Values that are far noisier where the points crowd, which a sample must not favour."""
    random = np.random.default_rng(0)
    X, crowded = random.uniform(0, 100, (n, 2)), np.arange(n) < 0.6 * n
    if layout == "towns":
        X[crowded] = random.choice(X[:3], crowded.sum()) + random.normal(0, 1.5, (crowded.sum(), 2))
    elif layout == "tracks":
        X[crowded, 1] = 20 * random.integers(5, size=crowded.sum()) + X[crowded, 0] / 9
    return X, np.sin(X[:, 0] / 9) + random.normal(size=n) * np.where(crowded, 1, 0.1)


@given(st.integers(1, 40), st.integers(0, 40), st.integers(1, 4), st.booleans(), st.booleans())
def test_with_effort_enough_each_pair_counts_once(n, m, dimensions, directed, robust):
    random = np.random.default_rng(n)
    left, right = (random.integers(5, size=(size, dimensions + 1)) * 1.0 for size in (n, m))
    i, j = np.indices((n, m)).reshape(2, -1) if m else np.triu_indices(n, 1)
    lags, edges = left[i] - (right if m else left)[j], np.array([-1, 0, 1, 2.5, 4])
    distance, difference = np.linalg.norm(lags[:, :-1], axis=1), abs(lags[:, -1])
    cone = (-np.eye(dimensions)[0], 0.75) if directed else None
    inside = abs(lags[:, 0]) >= 0.75 * directed * distance
    trees = PairTree.of(left, dimensions), PairTree.of(right, dimensions) if m else None
    terms = np.array([distance * 0 + 1, distance, difference ** (0.5 if robust else 2)]) * inside
    for first in (0, 2):
        found = sum_pairs(*trees, Band(edges[first:], cone), robust, (10**5, 0), [0])
        bins = (distance[:, None] > edges[first:-1]) & (distance[:, None] <= edges[first + 1 :])
        assert_close(found, terms[[0, 1, 2, 0]] @ bins)


@pytest.mark.parametrize("layout", ["towns", "tracks"])
def test_no_lag_is_biased_and_short_ones_keep_their_pairs(small_limits, layout):
    (X, y), edges = survey(layout), np.array([0, 0.05, 0.5, 3, 12, 40])
    distance, difference = pdist(X), pdist(y[:, None])
    pairs = np.histogram(distance, edges)[0]
    expected = np.histogram(distance, edges, weights=difference**2 / 2)[0] / pairs
    runs = [gd.empirical_variogram(X, y, edges, seed=seed) for seed in range(12)]
    for name, truth in (("pairs", pairs), ("semivariance", expected)):
        ratios = np.array([run[name] for run in runs]) / truth
        assert_close(ratios.mean(axis=0), 1, 0.035)
        assert (abs(ratios.mean(axis=0) - 1) < 4 * ratios.std(axis=0) / 12**0.5).all()
    used = runs[0]["sampled_pairs"].values
    assert (used > np.minimum(0.6 * pairs, 500)).all() and used[-1] < pairs[-1] / 50


def test_directions_fields_and_the_robust_estimator(small_limits):
    X, y = survey("tracks", 2500)
    fields = np.c_[y, np.where(X[:, 0] < 50, np.nan, 2 * y)]
    keywords = {"bins": [0, 4, 30], "azimuth": [0, 80], "estimator": "cressie"}
    found, whole = (
        gd.empirical_variogram(X, fields, **keywords, all_pairs=every) for every in (False, True)
    )
    for name in ("pairs", "distance", "semivariance"):
        assert_close(found[name] / whole[name], 1, 0.15)


def test_sampling_is_told_and_can_be_declined(small_limits, caplog):
    X, y = scattered(1300)
    with caplog.at_level(logging.INFO, "gpdask"):
        found = gd.empirical_variogram(X, y, EDGES)
    for text in (caplog.text, found.attrs["notes"]):
        assert "1,300 points are more than 1,000" in text and "all_pairs=True" in text
    assert found.attrs["sampled"] and found.identical(gd.empirical_variogram(X, y, EDGES))
    for keywords in ({"all_pairs": True}, {"subsample": 1300}):
        whole = gd.empirical_variogram(X, y, EDGES, **keywords)
        assert_close(whole["semivariance"], by_hand(X, y))
        assert "sampled" not in whole.attrs and "sampled_pairs" not in whole


def test_cross_variograms_take_the_same_pairs_for_both_variables(small_limits):
    X, y = scattered(1300)
    table = pd.DataFrame({"a": y, "b": 5 - 3 * y, "c": np.where(X[:, 0] < 50, y, np.nan)})
    table["d"] = np.where(X[:, 0] < 50, np.nan, y)
    found = gd.cross_variograms(X, table, [5, 13, 30])
    gamma = found["semivariance"]
    assert found.attrs["sampled"] and not found["pairs"].loc["c", "d"].any()
    assert_close(gamma.loc["a", "b"], -3 * gamma.loc["a", "a"])
    assert_close(gamma.loc["a", "a"] / by_hand(X, y)[-2:], 1, 0.1)


def test_the_command(small_limits, in_folder, capsys):
    X, y = scattered(1300)
    pd.DataFrame({"x": X[:, 0], "y": X[:, 1], "z": y}).to_csv("in.csv", index=False)
    command = ["variogram", "in.csv", "--value", "z", "--bins", "5,13,30", "--model", "none"]
    assert main([*command, "-o", "some.csv"]) == 0
    assert "--all-pairs" in capsys.readouterr().err and "sampled_pairs" in pd.read_csv("some.csv")
    assert main([*command, "-o", "all.csv", "--all-pairs"]) == 0
    assert_close(pd.read_csv("all.csv")["semivariance"], by_hand(X, y)[-2:])
