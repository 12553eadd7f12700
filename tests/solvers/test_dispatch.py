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
