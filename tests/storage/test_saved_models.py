import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client

import gpdask as gd
from gpdask import kernels as k
from gpdask import pinn
from tests.estimators import test_cokriging
from tests.helpers import (
    assert_close,
    assert_matches,
    count,
    exponential,
    krige,
    scattered,
    tasks_run,
)
from tests.kernels.test_written import cauchy
from tests.solvers import test_series
from tests.survey import in_space, moved

X, Y = scattered(90)
P = scattered(20, seed=1)[0]
KERNEL = k.Matern(1 / 3, (30, 15), nu=1.2, azimuth=20) * k.Periodic(1, 2, 500) + k.Nugget(0.05)
STORED = Path(__file__).parent / "version_1"
DAYS = pd.date_range("2024-01-01", periods=2, name="time")
FIELDS = xr.DataArray(np.c_[Y, np.where(Y > 4, np.nan, -Y)], {"time": DAYS}, ("station", "time"))
TABLE = pd.DataFrame(X, pd.MultiIndex.from_product([["a", "b"], range(45)]), ["lon", "lat"]) / 99


@pytest.mark.parametrize("factor", [False, True])
@pytest.mark.parametrize(
    ("keywords", "points", "values"),
    [
        ({"kernel": KERNEL, "trend": "linear", "noise": np.linspace(0, 1, 90)}, X, Y),
        ({"kernel": KERNEL, "transform": "normal_score", "precision": "mixed"}, X, Y),
        ({"kernel": k.Power(1, 9, 1.5), "neighbors": 8}, X, Y),
        ({"kernel": KERNEL, "geographic": True}, TABLE, FIELDS.assign_attrs(units="K")),
        (
            {"kernel": k.Gaussian(1, 9), "noise": "fit", "bounds": {"length": (1, np.inf)}},
            X,
            pd.Series(Y, name="dose"),
        ),
    ],
)
def test_kriging_comes_back_whole(keywords, points, values, factor, tmp_path):
    model = gd.Kriging(**keywords, tile_size=40).fit(points, values)
    model.save(tmp_path / "m.zarr", factor=factor)
    with tasks_run() as names:
        loaded = gd.load(tmp_path / "m.zarr")
        spacing = 0.3 if model.geographic else 30
        field = loaded.predict_grid(spacing=spacing).compute()
    assert bool(count(names, "potrf")) == (not factor and model.method_ == "exact")
    xr.testing.assert_identical(field, model.predict_grid(spacing=spacing).compute())
    pd.testing.assert_frame_equal(loaded.cross_validate(), model.cross_validate())
    assert loaded.log_marginal_likelihood() == model.log_marginal_likelihood()
    assert repr(loaded) == repr(model) and "90 observations" in repr(model)
    np.testing.assert_equal(loaded.get_params(), model.get_params())


def test_a_model_moves_between_a_cluster_and_a_laptop(cluster, tmp_path, monkeypatch):
    expected = krige(exponential(2, 30), X, Y, P, 0.1)
    with Client(cluster):
        model = gd.Kriging(k.Exponential(2, 30), noise=0.1, tile_size=25).fit(X, Y)
        model.save(tmp_path / "m", factor=True)
        assert_matches(gd.load(tmp_path / "m"), P, *expected)
    assert_matches(gd.load(tmp_path / "m"), P, *expected)
    monkeypatch.setattr("gpdask.runtime.resources.Resources.holds", lambda *_: False)
    small = gd.load(tmp_path / "m")
    assert_close(small.predict(P), expected[0])
    with pytest.raises(MemoryError, match="mean alone"):
        small.predict(P, return_std=True)


def test_a_kronecker_posterior(tmp_path):
    random = np.random.default_rng(0)
    data = xr.DataArray(random.normal(size=(2, 5)), {"time": DAYS, "x": np.arange(5.0)})
    forward = [1.0, xr.DataArray(random.normal(size=(5, 5)), dims=("x", "depth"))]
    post = gd.KroneckerInversion(forward, [k.Exponential(1, 2)] * 2, [0.5, 1.0])
    post.fit(data.chunk(2), random.normal(size=(2, 5))).save(tmp_path / "p.zarr")
    loaded = gd.load(tmp_path / "p.zarr")
    for result in (lambda p: p.mean(), lambda p: p.variance(), lambda p: p.sample(2, 0)):
        xr.testing.assert_identical(result(loaded).compute(), result(post).compute())
    assert_close(loaded.log_evidence(), post.log_evidence())
    assert repr(loaded) == repr(post) and "depth: 5" in repr(post)
    assert_close(loaded.fit(data.values * 2).mean(), post.fit(data * 2).mean())


@pytest.mark.filterwarnings("ignore:.*doubtful")
@pytest.mark.parametrize("source", [pinn.Unknown(0.1), lambda p: 0 * p[:, 0]])
def test_a_network_predicts_without_torch(source, tmp_path):
    domain = pinn.Box([(0, 100)] * 2, [pinn.Ball((0, 0), 1), pinn.Box({"y": (99.9, 101)})])
    conditions = [pinn.Neumann(0, "x-")]
    model = pinn.PINN(pinn.Poisson(source), domain, conditions=conditions, steps=9, lbfgs_steps=0)
    model.set_params(layers=(8, 8, 8, 8)).fit(X[:40], Y[:40]).save(tmp_path / "n.zarr")
    loaded = gd.load(tmp_path / "n.zarr")
    xr.testing.assert_identical(*(m.predict_grid(spacing=10).compute() for m in (loaded, model)))
    pd.testing.assert_frame_equal(loaded.history_, model.history_)
    assert repr(loaded) == repr(model)
    if not callable(source):
        assert_close(loaded.fit(X[:40], Y[:40]).predict(P), model.predict(P))
        return
    script = "import sys, gpdask; print(*gpdask.load('n.zarr').predict([[5, 5]]))\n"
    script += "assert 'torch' not in sys.modules"
    out = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path)
    assert_close([float(out)], model.predict([[5, 5]]))


def test_what_cannot_or_must_not_be_saved(tmp_path):
    with pytest.raises(ValueError, match="holds Python code"):
        gd.Kriging(k.Gibbs(1, lambda p: 9 + 0 * p[:, 0]), noise=0.1).fit(X, Y).save(tmp_path / "m")
    model = gd.Kriging(KERNEL).fit(X, Y)
    model.save(tmp_path / "m")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        model.save(tmp_path / "m")
    model.fit(X, 2 * Y).save(tmp_path / "m", overwrite=True)
    assert_close(gd.load(tmp_path / "m").predict(X), 2 * Y)
    assert [file.name for file in tmp_path.iterdir()] == ["m"]


def edit(path, old, new):
    text = json.dumps(json.loads((path / "zarr.json").read_text()))
    assert old in text
    (path / "zarr.json").write_text(text.replace(old, new))


@pytest.mark.parametrize(
    ("harm", "message"),
    [
        (lambda path: shutil.rmtree(path / "a0" / "c"), "damaged .*a0 fails its checksum"),
        (lambda path: shutil.rmtree(path / "a7"), "damaged .*array a7"),
        (lambda path: (path / "a1/c/0/0").write_bytes(b"short"), "damaged"),
        (lambda path: (path / "zarr.json").write_text("{"), "damaged"),
        (lambda path: (path / "zarr.json").unlink(), "damaged"),
        (lambda path: edit(path, "Exponential(2", "Exponential(3"), "damaged .*record"),
        (lambda path: edit(path, '"version": 1', '"version": 99'), "version 99, from a newer"),
        (lambda path: edit(path, "gpdask-model", "other"), "no model that gpdask saved"),
    ],
)
def test_a_damaged_or_newer_file_is_named(harm, message, tmp_path):
    harm(shutil.copytree(STORED / "kriging.zarr", tmp_path / "m"))
    with pytest.raises(ValueError, match=message):
        gd.load(tmp_path / "m")


def test_files_of_version_1_still_open(tmp_path):
    """These files are never made again. They hold the models that the closed forms describe."""
    points, values = np.array([[0, 0], [10, 5], [30, 20], [5, 40.0]]), np.array([1, 2, 4, 3.0])
    for name in ("kriging.zarr", "local.zarr"):
        rows = slice(None) if name == "kriging.zarr" else slice(3)
        expected = krige(exponential(2, 30), points[rows], values[rows], np.array([[9.0, 4]]), 0.1)
        assert_matches(gd.load(STORED / name), [[9.0, 4]], *expected)
    post = gd.load(STORED / "kronecker.zarr")  # G = 2, Cm = 3, Cd = 4, and d = 0, 1, … 5
    assert_close(post.mean(), np.arange(6.0).reshape(2, 3) * 6 / 16)
    assert_close(post.variance(), 3 / 4)
    network = gd.load(STORED / "pinn.zarr")  # trained on exp(-x / 2)
    assert_close(network.predict([0.5, 1.5]), np.exp([-0.25, -0.75]), 0.01)
    assert network.coefficients_["k"] == pytest.approx(0.5, abs=0.02)
    network.set_params(checkpoint=shutil.copy(STORED / "checkpoint.npz", tmp_path))
    x = np.linspace(0, 2, 5)
    assert "resumed from step 200" in network.fit(x, np.exp(-x / 2)).notes_


def test_the_labels_in_a_file_of_version_1_become_a_frame():
    """It is never made again. It has degrees across the antimeridian, dates and a covariate."""
    lon, lat = [179.5, -179.7, 179.9, -179.2, 179.1], [10, 10.4, 9.6, 9.9, 10.3]
    rows = np.c_[lon, lat, [1, 3, 2, 5, 4], [5, 1, 3, 2, 7]]

    def kernel(A, B):
        return exponential(2, 80)(in_space(A), in_space(B)) * exponential(1, 3)(
            A[:, 2:3], B[:, 2:3]
        )

    target, values = np.array([[180.1, 10, 2.5, 4]]), np.array([1, 2, 4, 3, 2.5])
    expected = krige(kernel, rows, values, target, 0.1, lambda A: np.c_[np.ones(len(A)), A[:, 3]])
    model, noon = gd.load(STORED / "labelled.zarr"), pd.to_datetime(["2024-01-02 12:00"])
    at = pd.DataFrame({"time": noon, "lat": [10], "lon": [180.1], "height": [4]})
    assert_matches(model, at, *expected)
    x, y = moved(target[:, :2], "EPSG:32660", "EPSG:4326").T
    at = pd.DataFrame({"x": x, "y": y, "time": noon, "height": [4]})
    at.attrs["crs"] = "EPSG:32660"
    assert_matches(model, at, *expected)


def test_a_file_of_version_2_still_opens():
    """It is never made again. It has repeats, ties, a transform and a variance for each field."""
    model = gd.load(STORED.with_name("version_2") / "chosen.zarr")
    answers = json.loads((STORED.with_name("version_2") / "chosen.json").read_text())
    assert_close(model.predict(answers["targets"], True), answers["mean and std"], 1e-8)
    assert_close(model.noise_, answers["noise"])
    assert "whole" in model._posterior.selection.held_out and len(model.cross_validate()) == 400


@pytest.mark.parametrize(
    ("solver", "kernel"), [("iterative", k.Exponential(1, 20)), ("sparse", k.Spherical(1, 20))]
)
def test_the_other_solvers_of_version_2_still_open(solver, kernel):
    model = gd.load(STORED.with_name("version_2") / f"{solver}.zarr")
    assert model._posterior.solver.latest.key == solver
    assert_matches(model, P, *krige(kernel, X, Y, P, 0.1), 1e-6)


def test_files_of_version_3_still_open():
    """They are never made again."""
    stored = STORED.with_name("version_3")
    model, places = gd.load(stored / "updated.zarr"), X[:20]
    assert_matches(model, P, *krige(cauchy, places, Y[:20], P, 0.1))
    (points, values), kernel = test_series.series(4, 6), test_series.KERNELS["nugget"]
    expected = krige(kernel, points, values, points + 0.5, 0.1)
    assert_matches(gd.load(stored / "series.zarr"), points + 0.5, *expected, 1e-7)
    chances = gd.load(stored / "indicator.zarr").predict_proba(P, correct=False)
    assert_close(chances, krige(exponential(1, 30), places, Y[:20, None] > [2.5, 3.5], P)[0])
    expected = test_cokriging.cokrige(test_cokriging.X, test_cokriging.Y, P)
    test_cokriging.assert_same(gd.load(stored / "cokriging.zarr"), P, *expected)


def test_files_of_version_4_still_open(tmp_path):
    """They are never made again."""
    stored = STORED.with_name("version_4")
    room = gd.load(stored / "sources.zarr")  # 0.1 + 40 / r² from (1, 2, 3), with a shield at x > 4
    assert_close(room.predict([[2, 2, 3], [1, 4, 3]]), [40.1, 10.1], 0.1)
    assert_close(room.predict([[5, 2, 3]]), 0.1 + 2.5 * np.exp(-2), 0.01)
    waves = gd.load(stored / "ensemble.zarr")  # heat in a ring, from sin 2πx exactly
    mean, std = waves.predict([[0.25, 0], [0.25, 1]], return_std=True)
    assert_close(mean, [1, np.exp(-0.04 * np.pi**2)], 0.01)
    assert 0 < std[1] < 0.01 and abs(mean[0] - 1) < 1e-10
    model = resumable(checkpoint=shutil.copy(stored / "checkpoint.npz", tmp_path)).fit()
    assert "resumed from step 20" in model.notes_
    assert_close(model.predict([0.5]), 1 / 8, 2e-3)


def test_files_of_version_5_still_open():
    """It is never made again."""
    model = gd.load(STORED.with_name("version_5") / "partitioned.zarr")
    X = np.random.default_rng(0).uniform(0, 10, (2, 300)).round(3).T
    fresh = gd.Kriging("exponential(1, 3)", noise=0.01, neighbors=8).fit(
        X, np.sin(X[:, 0]) + X[:, 1]
    )
    assert_close(model.predict(X + 0.01, return_std=True), fresh.predict(X + 0.01, return_std=True))
    assert list(model.cross_validate().index[[0, -1]]) == ["row 0", "row 299"]


def resumable(**keywords):
    short = {"layers": (5,), "collocation": 40, "steps": 10, "bfgs_steps": 90, "interval": 10}
    physics = pinn.Poisson(1.0), [(0, 1)]
    return pinn.PINN(*physics, conditions=pinn.Dirichlet(0), sampler="uniform", **short | keywords)


@pytest.mark.filterwarnings("ignore:.*doubtful")
def test_a_checkpoint_from_before_walls_and_fluxes_goes_on_with_them(tmp_path):
    """It is never made again."""
    domain = pinn.Box([(-1, 1)] * 2, pinn.Box([(0, 1)] * 2))
    short = {"layers": (4,), "collocation": 40, "sampler": "uniform"}
    equation = pinn.Poisson(1.0, lambda p: 1 + p[:, 0] / 2)
    model = pinn.PINN(equation, domain, conditions=pinn.Dirichlet(0), **short)
    model.set_params(checkpoint=shutil.copy(STORED / "walls.npz", tmp_path))
    run, points = model._start(None, None), np.array([[-0.5, -0.5], [0.5, -0.2]])
    with pytest.warns(gd.GpdaskWarning, match="starts again from its weights"):
        run.use_checkpoint(Path(model.checkpoint))
    weights = np.load(STORED / "walls.npz")["parameters"]
    before = (
        np.tanh(points @ weights[:8].reshape(2, 4) + weights[8:12]) @ weights[12:16] + weights[16]
    )
    ratios = run.report().networks["u"](points) / before
    assert ratios[0] > 0 and ratios[0] == pytest.approx(ratios[1], rel=1e-5)
    with pytest.raises(ValueError, match="other readings, physics or settings"):
        model.set_params(seed=1).fit()


def test_explicit_training_settings_keep_the_answers_of_version_1():
    points = np.random.default_rng(0).uniform(0, 1, (20, 2))
    short = {"layers": (8, 8), "collocation": 100, "steps": 30, "lbfgs_steps": 30, "interval": 10}
    short |= {"conditions": pinn.Neumann(0, "y"), "sampler": "rad", "precision": "double"}
    model = pinn.PINN(pinn.Attenuation(), [(0, 1)] * 2, **short).fit(points, np.exp(points[:, 0]))
    assert_close(model.predict(points[:3]), [1.87347516, 1.05924908, 2.26728115], 1e-5)
