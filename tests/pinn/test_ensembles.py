"""Networks side by side, and their variance."""

import os
import signal

import numpy as np
import pytest
import xarray as xr
from distributed import Client

import gpdask as gd
from gpdask import pinn
from tests.helpers import assert_close
from tests.pinn.test_training import X, Y, small

pytestmark = pytest.mark.filterwarnings("ignore:.*so the map is doubtful")

P = np.random.default_rng(1).uniform(0, 1, (500, 2))


def test_the_intervals_hold_the_truth_and_are_not_wide(tmp_path):
    noisy = Y + 0.03 * np.random.default_rng(2).normal(size=30)
    model = small(members=5, steps=100, lbfgs_steps=200, interval=100).fit(X, noisy)
    mean, std = model.predict(P, return_std=True)
    scores = (mean - (2 + P[:, 0] ** 2 - P[:, 1] ** 2)) / std
    assert np.mean(abs(scores) < 1.96) > 0.85 and 0.35 < np.sqrt(np.mean(scores**2)) < 1.5
    assert "the variance is calibrated on 30 held-out readings" in model.notes_
    model.save(tmp_path / "m")
    field = gd.load(tmp_path / "m").predict_grid(spacing=0.5).compute()
    xr.testing.assert_identical(field, model.predict_grid(spacing=0.5).compute())
    assert_close(field["variance"][1, 1] ** 0.5, model.predict([[0.5, 0.5]], True)[1][0])


def test_with_no_readings_the_variance_comes_from_the_residuals():
    def exact(p):
        return np.exp(p[:, 0]) * np.cos(p[:, 1])

    mean, std = small(members=3, conditions=pinn.Dirichlet(exact)).fit().predict(P, True)
    assert 0.35 < np.sqrt(np.mean(((mean - exact(P)) / std) ** 2)) < 1.5


def test_an_interrupted_ensemble_resumes_with_the_readings_that_it_was_given(tmp_path):
    def steer(model, stop=None):
        if model.history_.index[-1] == 10:
            model.add_readings(X[20:], Y[20:])
        if model.history_.index[-1] == stop:
            raise KeyboardInterrupt

    same = {"members": 2, "lbfgs_steps": None, "bfgs_steps": 30}
    whole = small(callback=steer, **same).fit(X[:20], Y[:20])
    model = small(callback=lambda m: steer(m, 50), checkpoint=tmp_path / "run.npz", **same)
    with pytest.raises(KeyboardInterrupt):
        model.fit(X[:20], Y[:20])
    model.set_params(callback=None).fit(X[:20], Y[:20])
    assert "resumed from step 40" in model.notes_ and model._trained.attrs["observations"] == 30
    assert np.array_equal(model.predict(P, True), whole.predict(P, True))
    assert small(members=2, callback=lambda model: True).fit(X, Y).history_.index[-1] == 10


def test_a_cluster_that_loses_a_worker_trains_the_same_members(cluster):
    def kill(model):
        if model.history_.index[-1] == 20:
            os.kill(next(iter(client.run(os.getpid).values())), signal.SIGKILL)

    model = small(members=3, sampler="kriging")
    here = model.fit(X, Y).predict(P, True)
    with Client(cluster) as client:
        there = model.set_params(callback=kill).fit(X, Y).predict(P, True)
        client.wait_for_workers(2)
        assert any(client.run(lambda: "gpdask.pinn.training" in __import__("sys").modules).values())
    assert_close(there, here, 1e-6)
