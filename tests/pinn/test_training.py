"""The coordinator, checkpoints, new readings and bad input."""

import os
import signal
import sys
import threading
import time

import numpy as np
import pytest
import torch

import gpdask as gd
from gpdask import pinn
from gpdask.pinn import coordinator, samplers
from gpdask.pinn.domain import Domain
from tests.helpers import assert_close

pytestmark = pytest.mark.filterwarnings("ignore:.*so the map is doubtful")

X = np.random.default_rng(0).uniform(0, 1, (30, 2))
Y = 2 + X[:, 0] ** 2 - X[:, 1] ** 2


def small(equation=None, **keywords):
    short = {"layers": (8, 8), "collocation": 100, "steps": 30, "lbfgs_steps": 30, "interval": 10}
    return pinn.PINN(
        equation or pinn.Poisson(), [(0, 1)] * 2, **{"sampler": "rad", **short, **keywords}
    )


@pytest.mark.parametrize("name", ["loss", "data", "step"])
def test_the_name_of_an_unknown_changes_nothing(name):
    def history(name):
        equation = pinn.Equation(
            lambda x, u, **coefficients: u.laplacian - coefficients[name], **{name: pinn.Unknown(1)}
        )
        return small(equation, steps=10, lbfgs_steps=10).fit(X, Y).history_

    assert history(name).equals(history("f").rename(columns={"f": f"learned_{name}"}))


@pytest.mark.parametrize("sampler", ["kriging", "rad", "uniform"])
def test_an_interrupted_run_resumes_to_the_same_weights(sampler, tmp_path):
    def steer(model, stop=None):
        step = model.history_.index[-1]
        if step == 10:
            model.add_readings(X[20:], Y[20:])
        if step == stop:
            raise KeyboardInterrupt

    same = {"sampler": sampler, "synchronous": True, "weights": "balanced"}
    whole = small(callback=steer, **same).fit(X[:20], Y[:20])
    assert whole.history_["moves"].iloc[-1] == (0 if sampler == "uniform" else 5)
    for stop in (30, 60):
        model = small(
            checkpoint=tmp_path / "run.npz", callback=lambda m, s=stop: steer(m, s), **same
        )
        with pytest.raises(KeyboardInterrupt):
            model.fit(X[:20], Y[:20])
        assert np.isfinite(model.predict(X)).all()
    model.set_params(callback=None).fit(X[:20], Y[:20])
    assert "resumed from step 50" in model.notes_
    assert np.array_equal(model.predict(X), whole.predict(X))
    assert not np.allclose(small(seed=1, **same).fit(X, Y).predict(X), whole.predict(X))


def test_a_checkpoint_of_another_run_is_refused(tmp_path):
    path = tmp_path / "run.npz"
    small(pinn.Poisson(lambda p: 0 * p[:, 0]), checkpoint=path).fit(X, Y)
    for equation, y in ((pinn.Poisson(lambda p: 9 * p[:, 0]), Y), (pinn.Poisson(), Y + 1)):
        with pytest.raises(ValueError, match="other readings, physics or settings"):
            small(equation, checkpoint=path).fit(X, y)
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(ValueError, match="damaged"):
        small(checkpoint=path).fit(X, Y)


def test_readings_added_in_the_last_round_are_learned():
    def add(model):
        if model.history_.index[-1] == 200:
            model.add_readings(X[3:], Y[3:])

    keywords = {"interval": 100, "steps": 100, "lbfgs_steps": 100}
    few = small(**keywords).fit(X[:3], Y[:3])
    model = small(callback=add, **keywords).fit(X[:3], Y[:3])
    assert model.predict_grid(spacing=1).attrs["observations"] == 30
    assert abs(model.predict(X) - Y).max() < 0.3 * abs(few.predict(X) - Y).max()
    with pytest.warns(gd.GpdaskWarning, match="30 reading.* after training ended"):
        small(callback=lambda model: model.add_readings(X, Y) or True).fit(X, Y)
    with pytest.raises(RuntimeError, match="pass all of them to fit"):
        model.add_readings(X, Y)


def test_training_stops_when_it_gains_nothing_or_is_told_to(capsys):
    model = small(lbfgs_steps=5000, tolerance=0.5, progress=True).fit(X, Y)
    assert model.history_.index[-1] < 1000 and "converged" in model.notes_[-1]
    assert "train" in capsys.readouterr().err
    assert small(callback=lambda model: True).fit(X, Y).history_.index[-1] == 10


def test_kriging_draws_points_to_a_high_residual_and_keeps_some_uniform():
    domain = Domain(pinn.Box([(0, 10), (0, 1)]))
    places = domain.sample(500, np.random.default_rng(0))
    points = samplers.by_kriging(domain, places, np.exp(-((places[:, 0] - 7) ** 2) * 4), 500, 0)
    assert 0.45 < np.mean(abs(points[:, 0] - 7) < 1) < 0.7
    assert 0.18 < np.mean(points[:, 0] < 5) < 0.33


def test_failing_and_hanging_jobs_do_not_stop_training(monkeypatch):
    release, calls = threading.Event(), []

    def job(*arguments):
        calls.append(1)
        if len(calls) == 1:
            release.wait(60)
        raise OSError("no route")

    monkeypatch.setattr(samplers, "by_kriging", job)
    monkeypatch.setattr(coordinator, "PATIENCE", 0.5)
    with pytest.warns(gd.GpdaskWarning, match="5 kriging.* failed.*no route"):
        model = small(sampler="kriging", synchronous=True).fit(X, Y)
    release.set()
    assert model.history_.index[-1] == 60


def test_steps_advance_while_a_job_is_out_and_its_worker_dies(client, tmp_path, monkeypatch):
    real, marker, rounds = samplers.by_kriging, tmp_path / "pid", []

    def held_up(*arguments):
        if not marker.exists():
            (tmp_path / "draft").write_text(str(os.getpid()))
            (tmp_path / "draft").rename(marker)
            time.sleep(600)
        from gpdask.pinn.samplers import by_kriging

        return by_kriging(*arguments)

    def watch(model):
        last = model.history_.iloc[-1]
        if marker.exists():
            rounds.append(last)
        if len(rounds) == 4:
            os.kill(int(marker.read_text()), signal.SIGKILL)
        time.sleep(0.05)
        return bool(last["moves"])

    monkeypatch.setattr(samplers, "by_kriging", held_up)
    model = small(sampler="kriging", steps=20_000, callback=watch).fit(X, Y)
    assert real is not held_up and int(marker.read_text()) != os.getpid()
    assert all(row["waiting"] and not row["moves"] for row in rounds[:4])
    assert rounds[3].name == rounds[0].name + 30 and rounds[3]["loss"] != rounds[0]["loss"]
    assert model.history_["moves"].iloc[-1] >= 1
    client.wait_for_workers(2)


def test_a_diverging_loss_keeps_the_last_good_weights():
    kept = {}

    def fragile(x, u):
        return u.laplacian * (torch.nan if len(kept) == 2 else 1)

    def keep(model):
        kept[model.history_.index[-1]] = model.predict(X)

    with pytest.warns(gd.GpdaskWarning, match="diverged to nan at step 20.*step 20 were kept"):
        model = small(fragile, callback=keep).fit(X, Y)
    assert_close(model.predict(X), kept[20], 0)
    with pytest.warns(gd.GpdaskWarning, match="diverged.*step 0 were kept; lower learning_rate"):
        assert abs(small(learning_rate=1e5).fit(X, Y).predict(X)).max() < 10


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: small(pinn.Attenuation()).fit(X, Y - 2), "positive readings.*row"),
        (lambda: small().fit(X + 0.5, Y), "outside the domain.*row"),
        (lambda: small().fit(X[:, :1], Y), "domain has 2 axes"),
        (lambda: small().fit(), "needs readings"),
        (lambda: small(pinn.Heat(1)).fit(X, Y), "no axis 't'"),
        (lambda: small(lambda x, u: u.value - x[:, :1]).fit(X, Y), r"x\[:, 0\]"),
        (lambda: small(lambda x, u: x[:, 0]).fit(X, Y), "does not depend on u"),
        (lambda: small(lambda x, u: (u.value - 99).log()).fit(X, Y), "not finite"),
        (lambda: small(pinn.Poisson(lambda p: p[0])).fit(X, Y), "one value for each"),
        (lambda: small(pinn.AdvectionDiffusion(1, 1)).fit(X, Y), "2 components"),
        (lambda: small(pinn.Attenuation(), conditions=pinn.Dirichlet(0)).fit(), "positive"),
        (lambda: small(weights={"pde": 1}).fit(X, Y), "weights must be"),
        (lambda: small(sampler="best").fit(X, Y), "sampler must be"),
        (lambda: pinn.Heat(pinn.Unknown(-1)), "cannot start from"),
        (lambda: pinn.Box([(1, 0)]), "low < high"),
    ],
)
def test_bad_input_is_named(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()


def test_a_missing_torch_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    with pytest.raises(ImportError, match='"pinn" extra'):
        small().fit(X, Y)


@pytest.mark.gpu
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs PyTorch with a GPU")
def test_a_gpu_trains_the_network_of_the_cpu():
    cpu, cuda = (small(device=d, precision="double").fit(X, Y) for d in ("cpu", "cuda"))
    assert_close(cuda.predict(X), cpu.predict(X), 1e-5)
