"""Kronecker factors that stay on the workers, for inversion and for station series."""

import gc
import os
import pickle
import shutil
import signal
import types

import dask.array as da
import numpy as np
import pytest
from distributed import Client, Future
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

import gpdask as gd
from gpdask import kernels as k
from gpdask.compat import kronlininv
from gpdask.inverse import validation
from gpdask.linalg import decompositions, row_tiles
from gpdask.linalg.decompositions import Decomposition, decompose
from gpdask.linalg.held import as_array
from gpdask.linalg.row_tiles import RowTiles
from gpdask.solvers.kronecker.factors import AxisFactor
from tests.backend import strict_cupy
from tests.helpers import assert_close, assert_matches, count, krige, tasks_run
from tests.inverse.test_separable import assert_posterior, dense, fitted, problem
from tests.processes import eventually
from tests.runtime.test_faults import Assassin
from tests.solvers import test_series as series

ARGUMENTS = problem((23, 3), (17, 4))
EXPECTED = dense(*ARGUMENTS)


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    """An axis of more than 10 cells is large, and has a few tiles."""
    monkeypatch.setattr(decompositions, "SMALL_AXIS", 100)
    monkeypatch.setattr(row_tiles, "TILE", 200)


def shapes_held_by(model):
    """The shapes of the arrays that an object keeps alive in this process."""
    seen, left, shapes = set(), [model], set()
    while left:
        found = left.pop()
        if id(found) in seen or isinstance(found, type | types.ModuleType | Future | Client):
            continue
        seen.add(id(found))
        if isinstance(found, np.ndarray):
            shapes.add(found.shape)
        left += (
            (found.__closure__ or ())
            if isinstance(found, types.FunctionType)
            else gc.get_referents(found)
        )
    return shapes


def kill(client, worker):
    os.kill(client.run(os.getpid)[worker], signal.SIGKILL)
    assert eventually(lambda: len(set(client.nthreads()) - {worker}) == 2)


@given(st.lists(st.integers(1, 4), min_size=1, max_size=4), st.integers(1, 5))
def test_tiles_multiply_as_their_matrix_does(heights, columns):
    random = np.random.default_rng(0)
    whole = random.normal(size=(sum(heights), columns))
    tiles = RowTiles(np.split(whole, np.cumsum(heights)[:-1]))
    for matrix, tiled in ((whole, tiles), (whole.T, tiles.T)):
        left, right = (
            random.normal(size=(2, 3, len(matrix))),
            random.normal(size=(2, len(matrix.T), 3)),
        )
        assert_close(left @ tiled, left @ matrix)
        assert_close(tiled @ right, matrix @ right)
    rows = random.integers(len(whole), size=7)
    assert_close(tiles[rows], whole[rows], 0)


def test_an_inversion_with_no_factor_in_the_client(cluster):
    forward, _, _, data, _ = ARGUMENTS
    kernel, noise = k.Exponential(2, 5), np.linspace(0.1, 1, 17)
    prior = [kernel(np.arange(23)), kernel(np.arange(3))]
    mean, covariance, evidence = dense(forward, prior, [np.diag(noise), np.eye(4)], data, 1.5)
    given = [sparse.csr_matrix(forward[0]), forward[1]], [kernel] * 2, [noise, 1], data, 1.5
    here, of_factors = fitted(*given), {(23, 23), (17, 23), (23, 17), (17, 17)}

    def others(model):
        checked = validation.leave_one_out(model._fitted, model._data, model._residual(), "cpu")[1]
        return model.sample(2, seed=0).compute(), checked, validation.explained(model._fitted)

    assert of_factors <= shapes_held_by(here)
    expected = others(here)
    with Client(cluster) as client:
        posterior = fitted(*given)
        assert_posterior(posterior, mean, covariance, evidence)
        assert_close(posterior.band(-6).compute().ravel()[6:], covariance.diagonal(6))
        assert_close(posterior.band(4).compute().ravel()[:-4], covariance.diagonal(4))
        for found, wanted in zip(others(posterior), expected):
            assert_close(found, wanted)
        assert not of_factors & shapes_held_by(posterior)
        tiles = posterior._held[0].basis.store.tiles()
        assert len({home for homes in client.who_has(tiles).values() for home in homes}) == 2
        copy = pickle.dumps(posterior)
    for outliving in (posterior, pickle.loads(copy)):
        assert_close(outliving.mean().compute(), mean)


def test_kronlininv_takes_factors_from_the_workers(client):
    *factors, data, prior_mean = problem((12, 2, 2), (11, 2, 1))
    mean, covariance, _ = dense(*factors, data, prior_mean)
    found = kronlininv.calcfactors(*factors[0], *factors[1], *factors[2])
    for factkli in (found, found._replace()):
        assert_close(kronlininv.posteriormean(factkli, *factors[0], prior_mean, data), mean.ravel())
        assert_close(kronlininv.blockpostcov(factkli, 3, 40, 0, 9), covariance[3:41, :10])


def test_saved_tiles_go_to_the_workers(cluster, tmp_path):
    fitted(*ARGUMENTS).save(tmp_path / "here")
    with Client(cluster):
        opened = gd.load(tmp_path / "here")
        assert (23, 23) not in shapes_held_by(opened)
        assert_posterior(opened, *EXPECTED)
        opened.save(tmp_path / "there")
        copy = pickle.dumps(opened)
        assert_close(opened.fit(*ARGUMENTS[3:]).mean().compute(), EXPECTED[0])
        opened.save(private := f"memory://{tmp_path.name}")  # which workers cannot read
        assert_close(gd.load(private).mean().compute(), EXPECTED[0])
    assert_close(pickle.loads(copy).mean().compute(), EXPECTED[0])
    opened = gd.load(tmp_path / "there")
    shutil.rmtree(tmp_path / "there")
    assert_posterior(opened, *EXPECTED)


@pytest.mark.parametrize("name", ["product", "weather", "sites"])
def test_station_series_with_no_factor_in_the_client(client, name):
    (X, y), kernel = series.series(16, 21), series.KERNELS[name]
    model, P = series.fitted(kernel, X, y), series.targets(X)
    mean, covariance = krige(kernel, X, y, P, 0.1)
    assert_matches(model, P, mean, covariance, 1e-8)
    assert not {(16, 16), (21, 21)} & shapes_held_by(model)
    if name == "sites":
        assert_close(model.covariance(P[:3], P).compute(), covariance[:3], 1e-7)
        reference = gd.Kriging(kernel, noise=0.1, tolerance=0).fit(X, y)
        assert_close(model.cross_validate(), reference.cross_validate(), 1e-7)
        assert_close(model.log_marginal_likelihood(), reference.log_marginal_likelihood(), 1e-7)


def test_tiles_serve_a_device(monkeypatch):
    # The stand-in for CuPy is in this process alone, which therefore plays the worker.
    monkeypatch.setattr(decompositions, "active_client", lambda: True)
    monkeypatch.setattr(decompositions, "_memories", lambda: {None: 1e9})
    (X, y), kernel = series.series(16, 21), series.KERNELS["weather"]
    with strict_cupy.installed():
        posterior = gd.KroneckerInversion(*ARGUMENTS[:3], device="cuda").fit(*ARGUMENTS[3:])
        assert len(posterior._held[0].basis.tiles()) > 1
        assert_posterior(posterior, *EXPECTED)
        model, P = series.fitted(kernel, X, y, device="cuda"), series.targets(X)
        assert_matches(model, P, *krige(kernel, X, y, P, 0.1), 1e-8)


def test_a_lost_worker_does_not_lose_the_fit(client, tmp_path):
    client.wait_for_workers(2)
    before = set(client.nthreads())
    client.register_plugin(Assassin("cut", 3, str(tmp_path / "cut")), name="assassin")
    try:
        posterior = fitted(*ARGUMENTS)
    finally:
        assert eventually(lambda: len(set(client.nthreads()) - before) == 1)
        client.unregister_worker_plugin("assassin")
    (X, y), kernel = series.series(16, 21), series.KERNELS["nugget"]
    model, P, planned = series.fitted(kernel, X, y), series.targets(X), posterior.mean()
    kill(client, max(client.has_what().items(), key=lambda item: len(item[1]))[0])
    assert_close(planned.compute(), EXPECTED[0])
    assert_posterior(posterior, *EXPECTED)
    assert_matches(model, P, *krige(kernel, X, y, P, 0.1), 1e-8)


def _with_any_signs():
    """Stands for eigenvectors that differ from run to run, as between two kinds of processor."""
    signs = np.random.default_rng().choice([-1.0, 1.0], 40)
    return AxisFactor(None, None, np.ones(40), np.outer(signs, signs), 0.0)


def test_tiles_of_two_decompositions_are_never_mixed(client):
    job = Decomposition(lambda graph: graph.add("factor", _with_any_signs), 1600, 0, "", "")
    (factor,) = decompose([job])
    first = np.vstack(client.gather(factor.vectors.tiles()))
    client.wait_for_workers(2)
    kill(client, client.who_has(factor.vectors.tiles()[:1]).popitem()[1][0])
    eventually(
        lambda: any(tile.status != "finished" for tile in factor.vectors.store._persisted._refs)
    )
    second = as_array(factor.vectors).compute()
    assert np.linalg.matrix_rank(second) == 1 and (first != second).any()


def test_an_axis_that_no_worker_can_hold_is_refused_at_once(client):
    inversion = gd.KroneckerInversion([1, 1], [k.Exponential(1, 9), 1], [0.1, 1])
    sizes = (
        r"axis 0 \(8,000 cells and 8,000 data\) needs 6.1 GB .* worker can give 1.6 GB of its 2.0"
    )
    with pytest.raises(MemoryError, match=sizes):
        inversion.fit(da.zeros((8000, 2)))


def test_axes_take_turns_where_they_do_not_fit_side_by_side(monkeypatch):
    arguments = problem((12, 11, 2), (12, 11, 2))
    monkeypatch.setattr(decompositions, "host_memory", lambda: 50_000)
    with tasks_run() as names:
        posterior = fitted(*arguments)
    assert len({name for name in names if "decompose" in name}) == 2  # a graph has its own names
    assert_close(posterior.mean().compute(), dense(*arguments)[0])
    with tasks_run() as names, pytest.raises(MemoryError, match=r"axis 1 .* this machine can give"):
        fitted(*problem((2, 30), (2, 30)))
    assert not count(names, "decompose")


def test_a_bad_factor_of_a_large_axis_is_named(client):
    with pytest.raises(ValueError, match=r"data_cov\[0\] \(axis 0\) is not positive definite"):
        fitted([1], [1], [np.arange(20.0)], np.ones(20))
