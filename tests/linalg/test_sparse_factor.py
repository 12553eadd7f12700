import numpy as np
import pytest
from distributed import Client
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from gpdask.linalg.jitter import NotPositiveDefinite
from gpdask.linalg.sparse import analysis
from gpdask.linalg.sparse.factor import SparseCholesky
from gpdask.priors import SPDEPrior
from tests.helpers import assert_close


def problem(kind, seed):
    """A precision matrix, and the places of its rows if it has any."""
    random = np.random.default_rng(seed)
    if kind == "graph":
        root = sparse.random_array((500, 500), density=0.003, random_state=random)
        return sparse.csr_array(root @ root.T + sparse.eye_array(500)), None
    shape = {"line": (300,), "plane": (23, 31), "islands": (30, 30), "volume": (20, 5, 6)}[kind]
    matrix = sparse.csr_array(SPDEPrior(shape, length=3).hessian(matrix=True))
    matrix = matrix + sparse.diags_array(random.random(matrix.shape[0]))
    places = np.indices(shape).reshape(len(shape), -1).T * 1.0
    kept = np.flatnonzero((places[:, 0] % 11 > 2) | (kind != "islands"))
    return matrix[kept][:, kept], places[kept]


def factored(matrix, places, most, device="cpu"):
    matrix.sort_indices()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(analysis, "SUBTREE", most)
        patch.setattr(analysis, "_TILES", (20, 20))
        return SparseCholesky(analysis.SparseAnalysis(matrix, places), matrix.data, device)


def check(factor, matrix):
    dense, n = matrix.toarray(), matrix.shape[0]
    inverse, b = np.linalg.inv(dense), np.random.default_rng(0).normal(size=(n, 3))
    assert factor.logdet == pytest.approx(np.linalg.slogdet(dense)[1], abs=1e-9)
    assert_close(factor.solve(b), inverse @ b)
    assert_close(factor.selected_inverse().toarray(), inverse * (dense != 0))
    root = factor.colour(np.eye(n))
    assert_close(root @ root.T, inverse)


@settings(max_examples=15)
@given(
    st.sampled_from(["line", "plane", "islands", "volume", "graph"]),
    st.sampled_from([0, 150, 10**6]),
    st.booleans(),
    st.integers(0, 99),
)
def test_everything_agrees_with_dense_numpy(kind, most, placed, seed):
    matrix, places = problem(kind, seed)
    check(factored(matrix, places if placed else None, most), matrix)


def test_on_a_cluster_and_after_it(cluster):
    matrix, places = problem("plane", 0)
    with Client(cluster):
        check(factor := factored(matrix, places, 50), matrix)
    assert len(factor.analysis.parts) > 3 and len(factor.analysis.pattern.parts) > 3
    check(factor, matrix)


@pytest.mark.parametrize("most", [50, 10**6])
def test_an_indefinite_matrix_is_refused(most):
    matrix, places = problem("plane", 0)
    matrix[300, 300] = -1
    with pytest.raises(NotPositiveDefinite):
        factored(matrix, places, most)
