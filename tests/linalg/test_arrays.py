import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpdask as gd
from gpdask.linalg import tiled
from gpdask.runtime.graph import Call, Graph
from gpdask.runtime.resources import RUN, split
from tests.helpers import assert_close, exponential, scattered


def spd(n):
    X = scattered(n)[0]
    return exponential(1, 30)(X, X) + 0.1 * np.eye(n)


@given(st.integers(1, 40), st.integers(3, 50), st.integers(3, 50))
def test_any_size_and_chunks(n, rows, columns):
    A, b = spd(n), scattered(n, 3)[0]
    kept = A.copy()
    L = gd.linalg.cholesky(da.from_array(A, (rows, columns)), tile_size=None if rows % 2 else rows)
    lower = np.linalg.cholesky(A)
    assert_close(L.compute(), lower)
    assert_close(gd.linalg.solve_triangular(L, b[:, 0]).compute(), np.linalg.solve(lower, b[:, 0]))
    assert_close(
        gd.linalg.solve_triangular(L, b, transpose=True).compute(), np.linalg.solve(lower.T, b)
    )
    assert_close(gd.linalg.cho_solve(L, da.from_array(b, (7, 2))).compute(), np.linalg.solve(A, b))
    assert_close(gd.linalg.logdet(L).compute(), np.linalg.slogdet(A)[1])
    assert (kept == A).all()


def test_uneven_chunks_and_other_types():
    A = da.from_array(spd(10), ((1, 6, 3), (1, 6, 3)))
    assert gd.linalg.cholesky(A).chunks == A.chunks
    single = gd.linalg.cholesky(A.astype("f4")).compute()
    assert single.dtype == "f4"
    assert_close(single, np.linalg.cholesky(spd(10)), 1e-5)
    assert_close(gd.linalg.cholesky([[4, 2], [2, 10]]).compute(), [[2, 0], [1, 3]])


def test_on_worker_processes(client):
    A = da.from_array(spd(90), 20).persist()
    L = gd.linalg.cholesky(A).persist()
    assert_close(gd.linalg.cho_solve(L, A).compute(), np.eye(90))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gd.linalg.cholesky(np.ones((2, 3))), "square"),
        (lambda: gd.linalg.cholesky(np.diag([1, 1, -1, 1]), 2).compute(), "not positive definite"),
        (lambda: gd.linalg.cho_solve(np.eye(3), np.ones(4)), "3 rows"),
        (lambda: gd.linalg.solve_triangular(np.diag([1, 0]), np.ones(2)).compute(), "singular"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("threads", [2, 16])
def test_tasks_have_bounded_inputs_and_the_inverse_is_right(threads):
    import dask

    A, parts, graph = spd(62), split(62, 3), Graph()
    with dask.config.set(num_workers=threads):
        factor = tiled.factorize(graph, parts, lambda j, i: Call(np.copy, A[parts[j], parts[i]]))
    inverse = tiled.invert(graph, factor)
    assert all(i >= j for i, j in factor.tiles)
    assert max(len(task.dependencies) for task in graph.tasks.values()) <= 2 * RUN + 2
    expected = np.linalg.inv(A)
    for (i, j), tile in inverse.persist(graph).tiles.items():
        assert_close(tile, expected[parts[i], parts[j]])
