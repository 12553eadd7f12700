import dask.array as da
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import gpdask as gd
from gpdask import kernels as k
from gpdask.solvers.dispatch import only
from tests.helpers import (
    assert_close,
    assert_matches,
    exponential,
    krige,
    linear,
    no_trend,
    scattered,
    simulate,
)

KERNEL = k.Exponential(1, 30)


@pytest.mark.parametrize("d", [1, 2, 3, 5])
@pytest.mark.parametrize("trend", ["constant", 0])
def test_each_target_is_kriged_from_its_nearest(d, trend):
    (X, y), P = scattered(500, d), scattered(25, d, seed=1)[0]
    noise, lengths = np.linspace(0, 0.2, 500), np.array([30, 9, 20, 40, 50][:d])
    model = gd.Kriging(
        k.Exponential(1, tuple(lengths)), noise=noise, neighbors=12, trend=trend
    ).fit(X, y)
    design = {} if trend else {"design": no_trend}
    for p, mean, std in zip(P, *model.predict(P, True)):
        near = np.argsort(cdist([p / lengths], X / lengths)[0])[:12]
        expected = krige(
            exponential(1, 1), X[near] / lengths, y[near], p[None] / lengths, noise[near], **design
        )
        assert_close([mean, std**2], [expected[0].item(), expected[1].item()])


def test_with_every_neighbour_it_is_exact():
    (X, y), P = scattered(30), scattered(9, seed=1)[0]
    model = gd.Kriging(KERNEL, method="local", trend="linear").fit(X, y)
    assert_matches(model, P, *krige(exponential(1, 30), X, y, P, design=linear))


@pytest.mark.filterwarnings("ignore:.*targets lie far")
def test_trends_and_blocks_stay_close_to_exact():
    (X, y), P = scattered(700), np.vstack([scattered(200, seed=1)[0], [[400, -300]]])
    local, exact = (
        gd.Kriging(KERNEL, trend="linear", method=m)
        .fit(X, y + X @ [1, 2])
        .predict(P, True, block=[[0, 0], [1, 2]])
        for m in ("local", "exact")
    )
    assert_close((local[0] - exact[0]) / exact[1], 0, 0.1)
    assert_close(local[1] / exact[1], 1, 0.05)


def test_leave_one_out():
    X, y = scattered(200)
    model = gd.Kriging(KERNEL, noise=0.1, neighbors=10)
    table = model.fit(X, y).cross_validate()
    for i in (0, 77, 199):
        mean, std = model.fit(np.delete(X, i, 0), np.delete(y, i)).predict(X[[i]], True)
        assert_close(table.loc[i, ["prediction", "variance"]], [mean[0], std[0] ** 2])


@pytest.mark.parametrize("neighbors", [None, 32])
def test_a_gap_has_no_seam_and_keeps_the_long_range_signal(neighbors):
    X = scattered(2500)[0]
    X = X[abs(X[:, 0] - 50) > 20]
    y = simulate(exponential(1, 60), X) + 4.0 * (X[:, 0] > 50)
    reach = 6 if neighbors else 16  # a stated k stays classical near the shore
    line = np.c_[np.linspace(50 - reach, 50 + reach, 1201), np.full(1201, 47.0)]
    mean = (
        gd.Kriging(k.Exponential(1, 60), method="local", neighbors=neighbors)
        .fit(X, y)
        .predict(line)
    )
    exact, std = gd.Kriging(k.Exponential(1, 60)).fit(X, y).predict(line, True)
    assert abs(np.diff(mean)).max() < 3 * abs(np.diff(exact)).max()
    assert_close((mean - exact) / std, 0, 0.5)


def test_a_gap_is_kriged_from_the_detail_of_its_shore_and_islets():
    X = scattered(4000)[0]
    islet = 50 + 0.8 * np.random.default_rng(1).normal(size=(15, 2))
    X = np.vstack([X[np.hypot(*(X - 50).T) > 30], islet])
    y = 4.0 * (np.hypot(*(X - 50).T) < 10)
    P = 50 + np.c_[np.arange(14, 28, 2), np.zeros(7)]
    mean = gd.Kriging(KERNEL, noise=1, method="local").fit(X, y).predict(P)
    assert_close(mean, krige(exponential(1, 30), X, y, P, 1.0)[0].ravel(), 0.1)


@pytest.mark.parametrize("geographic", [False, True])
def test_tasks_get_few_observations_and_chunking_changes_nothing(geographic):
    X, y = scattered(60_000)
    X, y = (a[np.hypot(*(X - 30).T) > 4] for a in (X, y))
    scale = 0.1 if geographic else 1.0
    model = gd.Kriging(
        k.Exponential(1, (30, 20), azimuth=40), noise=0.1, geographic=geographic, method="local"
    ).fit(X * scale, y)
    P = (scattered(300, seed=1)[0] / 8 + 24) * scale
    neighbourhood, box = (
        model._posterior.solver.latest.groups[0].neighbourhood,
        np.array([P.min(0), P.max(0)]),
    )
    assert len(neighbourhood.halo(box + 30 * scale)) < len(X) / 3
    assert len(neighbourhood.halo(box)) < 0.6 * len(X)  # the nodes in the gap reach further
    # The whereabouts of lazy targets are unknown, so their tasks get everything.
    assert_close(model.predict(P, True), da.compute(*model.predict(da.from_array(P), True)))
    assert_close(model.predict(P[:3]), model.predict(P)[:3])


def test_on_worker_processes(cluster):
    from distributed import Client

    model = gd.Kriging(KERNEL, noise=0.1, neighbors=16, trend="linear")
    expected = model.fit(*scattered(2000)).predict_grid(spacing=0.9).to_dataarray().values
    with Client(cluster):
        assert_close(model.fit(*scattered(2000)).predict_grid(spacing=0.9).to_dataarray(), expected)


def test_auto_chooses_by_time_and_memory_and_says_so(monkeypatch):
    model = gd.Kriging(KERNEL, noise=0.1)
    assert model.fit(*scattered(300)).method_ == "exact"
    attrs = model.fit(*scattered(100_000, 4)).predict_grid(spacing=50).attrs
    assert attrs["method"] == "local" and "approximate" in attrs["notes"]
    assert "would take" in attrs["notes"] and "no tolerance" in attrs["prediction_method"]
    monkeypatch.setattr("gpdask.runtime.resources.host_memory", lambda: 10**6)
    assert gd.Kriging(KERNEL).fit(*scattered(3000)).method_ == "local"
    monkeypatch.undo()
    assert model.set_params(method="local").fit(*scattered(300)).method_ == "local"
    with pytest.raises(ValueError, match='needs method="exact"'):
        model.covariance([[0, 0]])


@pytest.mark.parametrize("share", [0.3, 1])
def test_ties_on_a_raster_do_not_depend_on_the_other_targets(share):
    random = np.random.default_rng(0)
    cells = np.indices((120, 120)).reshape(2, -1).T.astype(float)
    X = cells[random.random(len(cells)) < share]
    model = gd.Kriging(KERNEL, noise=0.1, method="local").fit(X, random.normal(size=len(X)))
    corner = (abs(cells - 20) < 12).all(axis=1)
    whole = np.array(model.predict(cells, True))
    assert_close(model.predict(cells[corner], True), whole[:, corner])


def test_the_default_has_no_step_between_drill_holes():
    random, kernel = np.random.default_rng(0), gd.kernels.Exponential(1, 0.3)
    collars, depths = random.random((30, 2)), np.linspace(0, 1, 80)
    X = np.c_[collars.repeat(80, axis=0), np.tile(depths, 30)]
    y = random.normal(size=30).repeat(80) + 0.1 * random.normal(size=len(X))
    line = np.c_[np.linspace(0.1, 0.9, 800), np.full((800, 2), 0.5)]
    exact = gd.Kriging(kernel, method="exact").fit(X, y).predict(line)
    with only("neighbors"):
        default, local = (
            gd.Kriging(kernel, method=method).fit(X, y).predict(line)
            for method in ("auto", "local")
        )
    steps = [abs(np.diff(mean - exact)).max() for mean in (default, local)]
    assert steps[0] < 0.005 and steps[1] > 4 * steps[0]
