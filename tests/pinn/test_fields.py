"""Media that vary, systems, unknown fields, and the aids to training."""

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import gpdask as gd
from benchmarks import equations
from gpdask import pinn
from tests.helpers import assert_close
from tests.pinn.test_boundaries import LINE, SMALL, SQUARE, UNIT, solved

ENDS = [pinn.Dirichlet(0, "x-"), pinn.Dirichlet(1, "x+")]
SPAN = {"x": (0, 1), "t": (0, 1)}


def rising(p):
    return 1 + 9 * p[:, 0]


@pytest.mark.parametrize(
    "equation",
    [
        pinn.Poisson(0, rising),
        pinn.AdvectionDiffusion([0], rising),
        pinn.Equation(lambda x, u: u.diffusion(1 + 9 * x[:, 0])),
    ],
)
def test_the_flux_through_a_graded_medium_is_the_same_everywhere(equation):
    assert_close(solved(equation, [(0, 1)], ENDS).predict(LINE), np.log10(1 + 9 * LINE), 2e-3)


@pytest.mark.parametrize("contrast", [10, 0.05])
def test_layers_add_their_resistances(contrast):
    equation = pinn.Poisson(0, lambda p: np.where(p[:, 0] < 0.45, 1, contrast))
    model = solved(equation, [(0, 1)], ENDS, bfgs_steps=500)
    resistance = np.minimum(LINE, 0.45) + np.maximum(LINE - 0.45, 0) / contrast
    assert_close(model.predict(LINE), resistance / resistance[-1], 0.02)


def test_heat_and_burgers_take_the_divergence_too():
    def decaying(p):  # Legendre's polynomial of degree 2
        return (3 * p[:, 0] ** 2 - 1) * np.exp(-3 * p[:, 1])

    def steady(p):  # u²/2 = ν u'
        return 1 + p[:, 0]

    for equation, exact in (
        (pinn.Heat(lambda p: (1 - p[:, 0] ** 2) / 2), decaying),
        (pinn.Burgers(lambda p: steady(p) ** 2 / 2), steady),
    ):
        model = solved(equation, SPAN, [pinn.Initial(exact), pinn.Dirichlet(exact)])
        assert_close(model.predict(SQUARE), exact(SQUARE), 0.02)


def wave(x, p, v, speed):
    return [p.d("t") + speed**2 * v.d("x"), v.d("t") + p.d("x")]


def sound(P):
    x, t = np.pi * P.T
    return np.c_[1e3 * np.sin(x) * np.cos(t), -1e3 * np.cos(x) * np.sin(t)]


def test_a_system_gives_a_field_that_nobody_measured(tmp_path):
    equation = pinn.System(wave, ["p", "v"], speed=pinn.Unknown(0.7))
    conditions = [pinn.Dirichlet(0, field="p"), pinn.Initial(0, field="v")]
    readings = pd.DataFrame({"p": sound(SQUARE[:30])[:, 0]})
    model = solved(equation, SPAN, conditions, SQUARE[:30], readings, bfgs_steps=500)
    assert model.coefficients_["speed"] == pytest.approx(1, rel=0.01)
    assert_close(model.predict(SQUARE), sound(SQUARE), 15)
    assert_close(model.predict(SQUARE, field="v"), model.predict(SQUARE)[:, 1])
    field = model.predict_grid(spacing=0.25).compute()
    assert float(field["prediction"].sel(field="v", x=0, t=0.5)) == pytest.approx(-1e3, abs=15)
    model.save(tmp_path / "m")
    xr.testing.assert_identical(gd.load(tmp_path / "m").predict_grid(spacing=0.25).compute(), field)
    with pytest.raises(ValueError, match=r"fields are \['p', 'v'\], but y has the columns \['q'\]"):
        model.fit(SQUARE[:30], readings.rename(columns={"p": "q"}))


def test_stokes_flow_finds_the_size_of_its_pressure():
    def stokes(x, u, v, p):
        return [1e3 * u.laplacian - p.d("x"), 1e3 * v.laplacian - p.d("y"), u.d("x") + v.d("y")]

    def profile(P):
        return P[:, 1] * (1 - P[:, 1])

    conditions = [pinn.Dirichlet(profile, field="u"), pinn.Dirichlet(0, field="v")]
    conditions.append(pinn.Dirichlet(0, "x+", field="p"))
    u, v, p = solved(pinn.System(stokes, ["u", "v", "p"]), UNIT, conditions).predict(SQUARE).T
    assert_close([u, v], [profile(SQUARE), 0 * v], 3e-3)
    assert_close(p, 2e3 * (1 - SQUARE[:, 0]), 40)


def test_an_unknown_source_and_conductivity_are_fields():
    x = np.linspace(0, 1, 25)
    equation = pinn.Poisson(pinn.Unknown(varies=True), 50.0)
    model = solved(equation, [(0, 1)], pinn.Dirichlet(0), x, np.sin(np.pi * x))
    source = model.predict_grid({"x": LINE[1:-1]})["source"]
    assert_close(source, 50 * np.pi**2 * np.sin(np.pi * LINE[1:-1]), 15)
    # With κ = 1 + x and a flat end, -(κu')' = 1 gives u' = -x / (1 + x).
    equation, u = pinn.Poisson(1.0, pinn.Unknown(varies=True)), np.log1p(x) - x
    model = solved(equation, [(0, 1)], pinn.Neumann(0, "x-"), x, u, bfgs_steps=500)
    assert_close(model.predict(LINE[3:], field="conductivity"), 1 + LINE[3:], 0.05)


@pytest.mark.filterwarnings("ignore:.*doubtful")
def test_fourier_features_learn_fine_detail():
    def exact(p):
        return np.sin(24 * np.pi * p[:, 0]) + p[:, 0]

    x = np.linspace(0, 1, 200)[:, None]
    equation = pinn.Equation(lambda x, u: u.d("x") - 24 * np.pi * (24 * np.pi * x[:, 0]).cos() - 1)
    plain, waves = (
        solved(equation, [(0, 1)], ENDS, fourier=fourier, collocation=600)
        for fourier in (None, [1, 10])
    )
    assert (
        abs(waves.predict(x) - exact(x)).max() < 0.05 < 0.5 < abs(plain.predict(x) - exact(x)).max()
    )


def test_causal_weights_fall_with_the_residual_before_them():
    training = equations.allen_cahn_model(causal=3.0, **SMALL)._start(None, None).training
    training._update_causal_weights()
    squares = training.loss.residual(training.parameters, training._batch)[0].numpy() ** 2
    order = np.argsort(training.points[:, 1])
    past = np.cumsum(squares[order] * np.diff(training.points[order, 1], prepend=0))
    assert_close(training._causal_weights[order], np.exp(-3 * past))
    weighed = training.loss.terms(training.parameters, training._batch, training._causal_weights)
    assert_close(weighed["equation"], np.mean(squares[order] * np.exp(-3 * past)))
    with pytest.raises(ValueError, match="causal needs an axis t"):
        solved(pinn.Poisson(), [(0, 1)], ENDS, causal=True)


def test_allen_cahn_is_solved_or_said_to_have_failed():
    short = {"layers": (16,) * 3, "collocation": 600, "steps": 200, "sampler": "rad"}
    reference = equations.allen_cahn(cells=1024, steps=500)
    with pytest.warns(gd.GpdaskWarning, match="training failed.*fresh points"):
        stuck = equations.allen_cahn_model(**short, lbfgs_steps=300).fit()
    assert equations.relative_error(stuck.predict, *reference) > 0.3
    assert stuck.history_["equation"].iloc[-1] < 0.2**2  # which looks like success
    model = equations.allen_cahn_model(**short, bfgs_steps=1300, causal=True).fit()
    assert equations.relative_error(model.predict, *reference) < 0.03


@pytest.mark.filterwarnings("ignore:.*doubtful")
@pytest.mark.parametrize("order", [2, 3])
def test_the_remaining_correction_is_about_the_error(order):
    def residual(x, u):
        return u.d(*"x" * order) - 3**order * torch.sin(3 * x[:, 0] + order * np.pi / 2)

    conditions = [pinn.Dirichlet(lambda p: np.sin(3 * p[:, 0])), pinn.Neumann(-3, "x-")]
    model, x = solved(residual, [(0, 1)], conditions, bfgs_steps=10), np.linspace(0, 1, 200)
    error = np.sqrt(np.mean((model.predict(x) - np.sin(3 * x)) ** 2)) / model.predict(x).std()
    stated = model.predict_grid(spacing=1).attrs["remaining_correction"]
    assert error > 1e-3 and stated == pytest.approx(error, rel=0.3)


def test_training_stops_at_a_target_loss():
    model = solved(pinn.Poisson(1.0), [(0, 1)], ENDS, target_loss=1e-5)
    assert 1e-7 < model.history_["loss"].iloc[-1] <= 1e-5 and model.history_.index[-1] < 300
    assert "reached the target loss" in model.notes_[-1]


@pytest.mark.parametrize(
    ("answer", "stops"),
    [(np.True_, True), (torch.tensor(True), True), (np.False_, False), ([1], False), (7, False)],
)
def test_any_library_s_true_stops_a_run(answer, stops):
    model = solved(pinn.Poisson(), [(0, 1)], ENDS, callback=lambda model: answer)
    assert (model.history_.index[-1] == 100) == stops


@pytest.mark.parametrize(
    "mode", [torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu")]
)
def test_the_caller_s_modes_change_nothing(mode):
    with mode():
        inside = solved(pinn.Poisson(1.0), [(0, 1)], ENDS, bfgs_steps=50)
    outside = solved(pinn.Poisson(1.0), [(0, 1)], ENDS, bfgs_steps=50)
    assert np.array_equal(inside.predict(LINE), outside.predict(LINE))
