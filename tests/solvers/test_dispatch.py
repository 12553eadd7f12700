"""What the automatic method solves, and when."""

import numpy as np

import gpdask as gd
from benchmarks.workloads import terrain
from gpdask.solvers.dispatch import only
from tests.helpers import assert_close


def test_a_fit_leaves_conjugate_gradients_to_the_job_that_needs_them(tmp_path):
    (X, y), P = terrain(2100), terrain(520)[0][:20] + 45
    with only("iterative", "neighbors"):
        model = gd.Kriging(transform="none").fit(X, y)
    assert list(model._posterior.solver.solved) == ["neighbors"]
    model.save(tmp_path / "model")
    exact = gd.Kriging(model.kernel_, noise=model.noise_, tolerance=0).fit(X, y)

    assert_close(model.predict(P), exact.predict(P), 1e-5)
    assert model.method_ == "exact"
    loaded = gd.load(tmp_path / "model")
    assert_close(loaded._posterior.solver.trend()[0], exact._posterior.solver.trend()[0], 1e-5)
    assert np.array_equal(loaded.predict(P), model.predict(P))


def test_a_fine_map_is_local_only_where_that_loses_nothing():
    X, y = terrain(3500)
    model, rows = gd.Kriging().fit(X, y), slice(None, None, 9)
    inside, beyond = (
        {"x": np.linspace(0, end, 250), "y": np.linspace(0, 36e3, 250)} for end in (30e3, 45e3)
    )
    field = model.predict_grid(inside)
    assert field.attrs["method"] == "local"
    assert model.predict_grid(beyond).attrs["method"] == "exact"
    coarse = model.predict_grid({name: axis[rows] for name, axis in inside.items()})
    assert coarse.attrs["method"] == "exact"
    lost = (field["prediction"][rows, rows] - coarse["prediction"]) ** 2
    assert float(lost.mean() / coarse["variance"].mean()) < 1.01**2 - 1
