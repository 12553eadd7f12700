import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from gpdask.backend.cpu import CpuBackend
from gpdask.spatial.neighbours import build_tree, nearest, query
from gpdask.spatial.ordering import curve_runs, thinning_levels
from gpdask.spatial.partition import compact_groups
from gpdask.vecchia.predecessors import find_predecessors
from tests.helpers import scattered


@given(st.integers(1, 200), st.integers(1, 4), st.integers(1, 30))
def test_groups_cover_each_point_once(n, d, count):
    groups = compact_groups(scattered(n, d)[0], count)
    assert len(groups) == count
    assert sorted(np.concatenate(groups)) == list(range(n))


@given(st.integers(2, 700), st.integers(1, 4))
def test_order_and_predecessors(n, d):
    X = scattered(n, d)[0]
    order, levels, _ = thinning_levels(X)
    assert (X[order] == X[::-1][thinning_levels(X[::-1])[0]]).all()
    assert all((levels <= j).sum() <= 2 ** (j * d) for j in range(5))
    distances, neighbours = cdist(X[order], X[order]), find_predecessors(X[order], np.arange(n), 6)
    for i, row in enumerate(neighbours):
        assert row[row >= 0].tolist() == np.argsort(distances[i, :i])[:6].tolist()


@given(st.integers(0, 200), st.integers(1, 4), st.integers(1, 30))
def test_runs_cover_each_point_once(n, d, most):
    runs = curve_runs(np.random.default_rng(n).random((n, d)), most)
    assert all(0 < len(run) <= most for run in runs)
    assert sorted(row for run in runs for row in run) == list(range(n))


def _layout(name, d):
    """Points and places, for each of the searches' hard cases."""
    random = np.random.default_rng(d)
    points, places = random.random((900, d)), random.random((1100, d))
    side = round(2000 ** (1 / d))
    return {
        "even": (points + 7e6, places + 7e6),
        "ties": (np.floor(points * side), np.floor(places * side)),
        "far away": (points, places * 1e6),
        "clusters": (np.vstack([points[:600], points[600:] / 50]), places * 1.2 - 0.1),
        "repeats": (np.tile(points[:150], (6, 1)), np.tile(points[:110], (10, 1))),
        "one place": (points, places * 0),
    }[name]


@pytest.mark.parametrize("d", [1, 2, 3])
@pytest.mark.parametrize("name", ["even", "ties", "far away", "clusters", "repeats", "one place"])
def test_the_compiled_search_agrees_with_all_distances_and_with_the_tree(name, d):
    points, places = _layout(name, d)
    tree, every = build_tree(points), cdist(places, points)
    for k in (4, 33):
        distances, rows = nearest(tree, places, k)
        np.testing.assert_allclose(distances, np.sort(every)[:, :k], rtol=1e-12)
        np.testing.assert_allclose(np.take_along_axis(every, rows, 1), distances, rtol=1e-9)
        if name != "far away":  # there the tree takes over, and unequal distances count as tied
            assert CpuBackend().nearest(points, places, k, True)[2].mean() > 0.5
            assert (np.sort(rows) == np.sort(every.argsort(kind="stable")[:, :k])).all()
        assert (np.sort(query(tree, places, k)[1]) == np.sort(tree.query(places, k)[1])).all()
