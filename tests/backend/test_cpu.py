import ctypes

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from threadpoolctl import threadpool_info, threadpool_limits

from gpdask.backend import Backend, blas, get_backend
from gpdask.runtime.graph import Graph
from tests.helpers import assert_close

cpu = get_backend("cpu")
sizes, layouts = st.sampled_from([1, 2, 7, 70, 200, 333]), st.sampled_from("CFVS")


def matrix(rows, columns, layout="C"):
    big = np.random.default_rng([rows, columns]).normal(size=(2 * rows, 2 * columns))
    if layout in "CF":
        return np.array(big[:rows, :columns], order=layout)
    return big[:rows, :columns] if layout == "V" else big[::2, ::-2]


@given(sizes, sizes, sizes, layouts, layouts)
def test_products_take_any_layout(m, n, inner, first, second):
    a, b, c = matrix(m, inner, first), matrix(inner, n, second), matrix(m, n)
    assert_close(cpu.gemm(a, b, c.copy(), -2.0), c - 2 * a @ b)
    assert_close(np.tril(cpu.syrk(a, np.eye(m), 3.0)), np.tril(np.eye(m) + 3 * a @ a.T))


@given(sizes, sizes, layouts, st.booleans())
def test_factor_and_solve(n, columns, layout, transpose):
    a = matrix(n, n) @ matrix(n, n).T + n * np.eye(n)
    lower, b = cpu.cholesky(np.tril(a) + np.triu(np.full_like(a, 9), 1)), matrix(n, columns, layout)
    assert_close(lower, np.linalg.cholesky(a))
    expected = np.linalg.solve(lower.T if transpose else lower, b)
    assert_close(cpu.solve_lower(lower, b, transpose), expected)


@pytest.mark.parametrize("value", [-1.0, np.nan])
def test_a_bad_pivot_gives_none(value):
    assert cpu.cholesky(np.diag([1.0] * 299 + [value])) is None


def test_a_read_only_output_is_refused():
    out = np.eye(2)
    out.flags.writeable = False
    with pytest.raises(ValueError, match="writeable"):
        cpu.gemm(np.eye(2), np.eye(2), out, 1.0)


def test_blas_is_called_without_the_gil():
    assert not blas._routine("dgemm", 13)._flags_ & ctypes._FUNCFLAG_PYTHONAPI


def test_tasks_use_one_blas_thread_and_give_the_rest_back():
    def threads():
        return {one["num_threads"] for one in threadpool_info() if one["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        graph = Graph()
        assert graph.compute([graph.add("look", threads) for _ in range(4)]) == [{1}] * 4
        assert threads() == {2}


@given(st.integers(1, 40), st.integers(1, 12), st.sampled_from([Backend, type(cpu)]))
def test_batched_systems_match_numpy(systems, k, kind):
    random = np.random.default_rng([systems, k])
    full = matrix(15, 15) @ matrix(15, 15).T + np.eye(15)
    members = np.sort([random.permutation(15)[:k] for _ in range(systems)], axis=1)
    first, second, index = kind.distinct_pairs(cpu, members, 15)
    blocks, rhs = full[members[:, :, None], members[:, None]], random.normal(size=(2, systems, k))
    solution, pivots = kind.solve_batch(cpu, full[first, second], index, rhs)
    assert_close(solution, np.linalg.solve(blocks, rhs[..., None])[..., 0])
    assert_close(pivots, np.linalg.cholesky(blocks).diagonal(0, 1, 2).min(axis=1) ** 2)
    spread = kind.bilinear_gradient(cpu, index, *rhs, len(first))
    assert_close(spread @ full[first, second], np.einsum("si,sij,sj", rhs[0], blocks, rhs[1]))


@given(st.integers(1, 170), st.integers(1, 100))
def test_the_loops_for_small_factors_match_numpy(n, columns):
    a, b = matrix(n, n) @ matrix(n, n).T / n + np.eye(n), matrix(n, columns)
    exact, count = np.linalg.cholesky(a), min(n, columns)
    for dtype, limit in (np.float64, 1e-11), (np.float32, 1e-5):
        lower, last = cpu.cholesky_small(np.tril(a).astype(dtype)), np.zeros((count, n + 2), dtype)
        assert_close(np.tril(lower), exact, limit)
        solved = cpu.solve_lower_small(lower, b.astype(dtype))
        assert_close(solved, np.linalg.solve(exact, b), limit)
        cpu.last_inverse_rows(lower, last)
        assert_close(last, np.c_[np.zeros((count, 2)), np.linalg.inv(exact)[n - count :]], limit)
    a[-1, -1] = 0
    assert cpu.cholesky_small(a.astype(np.float32)) is cpu.cholesky_small(a) is None


@given(st.integers(1, 40), st.integers(1, 5), st.integers(1, 35), st.integers(1, 35))
def test_products_of_gathered_rows_match_numpy(count, columns, depth, size):
    random = np.random.default_rng([count, depth])
    source, before = random.normal(size=(2, 40, columns, 35))
    rows, to, factor = (
        random.integers(40, size=count),
        random.permutation(40)[:count],
        matrix(depth, size, "F"),
    )
    expected = before.copy()
    expected[to, :, :size] += source[rows, :, :depth] @ factor
    for dtype, limit in (np.float64, 1e-12), (np.float32, 2e-5):
        cpu.add_products(source.astype(dtype), rows, factor, out := before.astype(dtype), to)
        assert_close(out, expected, limit)


@given(st.integers(1, 20), st.integers(1, 9))
def test_bilinear_forms_match_numpy(systems, k):
    random = np.random.default_rng([systems, k])
    members = np.sort([random.permutation(15)[:k] for _ in range(systems)], axis=1)
    first, second, index = cpu.distinct_pairs(members, 15)
    full, (w, a) = random.normal(size=(3, 15, 15)), random.normal(size=(2, systems, k))
    full += full.mT
    expected = np.einsum(
        "si,psij,csj->cps", w, full[:, members[..., None], members[:, None]], [w, a]
    )
    assert_close(cpu.bilinear_forms(index, w, a, full[:, first, second]), expected)
