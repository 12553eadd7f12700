import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from gpdask.spatial.ordering import thinning_levels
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
