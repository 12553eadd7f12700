"""Suggesting sites, and adding their readings."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import pdist

import gpdask as gd
from gpdask import kernels as k
from gpdask.posterior import suggestion
from tests.helpers import assert_close, assert_matches, count, krige, linear, scattered, tasks_run

X, Y = scattered(150)
P = scattered(30, seed=1)[0]
KERNEL = k.Matern(1, 25, nu=1.5)


def left_after(sites, known=X[:12], places=P):
    both = np.vstack([known, sites])
    return krige(KERNEL, both, np.zeros(len(both)), places, 0.05)[1].trace()


@pytest.mark.parametrize("size", [1, 2, 3])
def test_a_batch_is_about_the_best_of_all_there_are(size):
    chosen = gd.Kriging(KERNEL, noise=0.05).fit(X[:12], Y[:12]).suggest(size, P[:20])
    best = min(left_after(sites, places=P[:20]) for sites in combinations(P[:20], size))
    assert left_after(chosen, places=P[:20]) <= best * (1.02 if size > 1 else 1 + 1e-9)


def test_a_batch_spreads_out_where_the_largest_variances_crowd():
    cells = scattered(900, seed=2)[0]
    model = gd.Kriging(KERNEL, noise=0.05).fit(X[:12], Y[:12])
    chosen, widest = model.suggest(6, cells), cells[np.argsort(-model.predict(cells, True)[1])[:6]]
    assert pdist(chosen).min() > 15
    assert left_after(chosen, places=cells) < 0.8 * left_after(widest, places=cells)


def test_many_observations_give_way_to_neighbours(monkeypatch):
    model, cells = gd.Kriging(KERNEL, noise=0.05).fit(X, Y), scattered(400, seed=2)[0]
    exact = left_after(model.suggest(8, cells), X, cells)
    monkeypatch.setattr(suggestion, "_MOST_EXACT", 0)
    assert left_after(model.suggest(8, cells), X, cells) < 1.02 * exact


def test_for_a_threshold_the_sites_lie_on_its_contour():
    model, cells = gd.Kriging(KERNEL, noise=0.01).fit(X, Y), scattered(900, seed=2)[0]
    chances = model.exceedance(model.suggest(5, cells, threshold=4.2), 4.2)
    assert (abs(chances - 0.5) < 0.48).all()
    assert np.mean(abs(model.exceedance(cells, 4.2) - 0.5) < 0.48) < 0.3
    with pytest.raises(ValueError, match="no candidate is in doubt"):
        model.suggest(5, cells, threshold=99)


def test_candidates_come_back_as_they_were_given_or_from_the_hull():
    model = gd.Kriging().fit(pd.DataFrame(X, columns=["x", "y"]), np.exp(Y))
    table = pd.DataFrame(P[:, ::-1], index=range(100, 130), columns=["y", "x"]).assign(road=True)
    chosen = model.suggest(3, table)
    assert chosen.equals(table.loc[chosen.index]) and len(chosen) == 3
    assert list(model.suggest(4)) == ["x", "y"]
    with pytest.raises(ValueError, match="there are 30 candidates"):
        model.suggest(31, table)


@given(st.lists(st.integers(1, 40), min_size=1, max_size=3), st.sampled_from([16, 50, 500]))
def test_updates_give_a_new_fit_and_leave_the_old_model(batches, tile_size):
    first = gd.Kriging(KERNEL, trend="linear", noise=0.1, tile_size=tile_size).fit(X[:30], Y[:30])
    model, n = first, 30
    for size in batches:
        model, n = model.update(X[n : n + size], Y[n : n + size]), n + size
    assert_matches(model, P, *krige(KERNEL, X[:n], Y[:n], P, 0.1, linear))
    assert_matches(first, P, *krige(KERNEL, X[:30], Y[:30], P, 0.1, linear))


def test_an_update_factors_only_its_own_rows():
    points, values = scattered(1210)
    model = gd.Kriging(KERNEL, noise=0.1, tile_size=300).fit(points[:1200], values[:1200])
    with tasks_run() as names:
        updated = model.update(points[1200:], values[1200:])
    with tasks_run() as anew:
        fitted = gd.Kriging(KERNEL, noise=0.1, tile_size=300).fit(points, values)
    assert [count(tasks, "potrf") - count(tasks, "potrf_sum") for tasks in (names, anew)] == [1, 5]
    assert_close(updated.log_marginal_likelihood(), fitted.log_marginal_likelihood(), 1e-7)
    assert_close(updated.cross_validate(), fitted.cross_validate())


@pytest.mark.parametrize(
    "keywords",
    [
        {"neighbors": 9},
        {"transform": "normal_score"},
        {"transform": "log"},
        {"kernel": k.Power(1, 9, 1.5)},
        {"precision": "mixed"},
        {"geographic": True},
    ],
)
def test_every_kind_of_model_updates(keywords):
    model = gd.Kriging(**{"kernel": KERNEL, "noise": 0.1, **keywords})
    updated = model.fit(X[:100] / 2, Y[:100]).update(X[100:] / 2, Y[100:])
    tolerance = 1e-5 if "precision" in keywords else 1e-8
    assert_close(updated.predict(P / 2, True), model.fit(X / 2, Y).predict(P / 2, True), tolerance)


def test_an_automatic_model_keeps_its_choice_and_honours_the_new_readings(client, tmp_path):
    model = gd.Kriging().fit(X[:140], np.exp(Y[:140]))
    model.update(X[140:], np.exp(Y[140:])).save(tmp_path / "m", factor=True)
    updated = gd.load(tmp_path / "m")
    assert updated.kernel_ == model.kernel_ and len(updated.cross_validate()) == 150
    np.testing.assert_allclose(updated.predict(X[140:]), np.exp(Y[140:]), rtol=1e-3)


def test_new_readings_are_checked_like_the_first():
    model = gd.Kriging(KERNEL, noise=np.linspace(0.1, 1, 150)).fit(X, Y)
    with pytest.raises(ValueError, match="pass noise= for the new ones"):
        model.update(P, np.ones(30))
    with pytest.raises(ValueError, match="infinite"):
        model.update(P[:1], [np.inf], noise=0.1)
    with pytest.warns(gd.GpdaskWarning, match="averaged 1 duplicate"):
        updated = gd.Kriging(KERNEL).fit(X, Y).update(X[:1], Y[:1] + 2)
    assert_close(updated.predict(X[:1]), Y[:1] + 1, 1e-7)
