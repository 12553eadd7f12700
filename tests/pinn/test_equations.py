"""Trained networks against closed forms."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest

import gpdask as gd
from benchmarks import physics
from benchmarks.rooms import OUTSIDE
from gpdask import pinn
from tests.helpers import assert_close

SMALL = {"layers": (16, 16), "collocation": 200, "steps": 100, "lbfgs_steps": 300}
SMALL["synchronous"] = True
SQUARE = np.random.default_rng(0).uniform(0, 1, (200, 2))


def bump(p):
    return np.sin(np.pi * p[:, 0]) * np.sin(np.pi * p[:, 1])


@pytest.mark.parametrize("weights", [None, "balanced"])
def test_poisson_needs_no_readings(weights):
    equation = pinn.Poisson(lambda p: 2 * np.pi**2 * bump(p))
    model = pinn.PINN(
        equation, [(0, 1)] * 2, conditions=pinn.Dirichlet(0), weights=weights, **SMALL
    )
    assert_close(model.set_params(lbfgs_steps=500).fit().predict(SQUARE), bump(SQUARE), 0.1)


def test_heat_with_insulated_ends_gives_its_diffusivity():
    def exact(p):
        return 300 + 20 * np.exp(-0.2 * np.pi**2 * p[:, 1]) * np.cos(np.pi * p[:, 0])

    model = pinn.PINN(
        pinn.Heat(pinn.Unknown(1.0)),
        {"x": (0, 1), "t": (0, 1)},
        conditions=[pinn.Initial(exact), pinn.Neumann(0)],
        **SMALL,
    ).fit(pd.DataFrame({"t": SQUARE[:8, 1], "x": SQUARE[:8, 0]}), exact(SQUARE[:8]))
    assert model.coefficients_["diffusivity"] == pytest.approx(0.2, rel=0.03)
    assert_close(model.predict(SQUARE), exact(SQUARE), 0.4)


@pytest.mark.parametrize("log", [False, True])
def test_a_flux_points_outwards(log):
    equation = (
        pinn.Attenuation(0.5) if log else pinn.Equation(lambda x, u: u.laplacian - u.value / 4)
    )
    conditions = [pinn.Neumann(1.5, "x-"), pinn.Dirichlet(3 / np.e, "x+")]
    model = pinn.PINN(equation, [(0, 2)], conditions=conditions, **SMALL).fit()
    x = np.linspace(0, 2, 9)
    assert_close(model.predict(x), 3 * np.exp(-x / 2), 0.01)


def test_advection_gives_one_component_of_its_velocity():
    def exact(p):
        return np.exp(2 * p[:, 0]) + np.exp(-p[:, 1])

    equation = pinn.AdvectionDiffusion([pinn.Unknown(0.0), -0.5], 0.5)
    model = pinn.PINN(equation, [(0, 1)] * 2, **SMALL).fit(SQUARE[:30], exact(SQUARE[:30]))
    assert model.coefficients_ == {"velocity[0]": pytest.approx(1, rel=0.03)}


def test_burgers_against_cole_hopf():
    model = physics.burgers_model(0.1, **{**SMALL, "collocation": 400}).fit()
    assert physics.burgers_error(model, 0.1) < 0.04


@pytest.mark.filterwarnings("ignore:training failed")
def test_kriging_the_residual_moves_points_to_the_shock_and_beats_fixed_ones():
    short = {**SMALL, "layers": (16,) * 3, "collocation": 300, "lbfgs_steps": 900}
    fixed, guided = (
        physics.burgers_model(0.01, sampler=sampler, **short).fit()
        for sampler in ("uniform", "kriging")
    )
    before, after = (np.mean(abs(model.collocation_[:, 0]) < 0.1) for model in (fixed, guided))
    assert after > 1.25 * before  # the share itself runs from 0.12 to 0.21 with seed and processor
    assert physics.burgers_error(guided, 0.01) < 0.7 * physics.burgers_error(fixed, 0.01)


def test_a_network_beats_kriging_on_sources_outside_and_gives_k():
    short = {"collocation": 300, "steps": 100, "lbfgs_steps": 700, "synchronous": True}
    (X, y), P = OUTSIDE.readings(0), OUTSIDE.cells()[0]
    model = pinn.PINN(pinn.Attenuation(pinn.Unknown(1.0)), OUTSIDE.box, **short).fit(X, y)
    kriged = np.exp(gd.Kriging().fit(X, np.log(y)).predict(P))
    assert OUTSIDE.score(model.predict(P))[0] < 0.8 * OUTSIDE.score(kriged)[0]
    assert model.coefficients_["k"] == pytest.approx(OUTSIDE.k, rel=0.1)


def test_units_and_origin_change_nothing():
    X, y = OUTSIDE.readings(0)
    short = {**SMALL, "steps": 20, "lbfgs_steps": 0, "precision": "double"}
    with pytest.warns(gd.GpdaskWarning, match="doubtful"):
        metres = pinn.PINN(pinn.Attenuation(), **short).fit(X, y)
        millimetres = pinn.PINN(pinn.Attenuation(), **short).fit(1000 * X + 4e9, y * 1e-9)
    assert_close(millimetres.predict(1000 * X + 4e9) * 1e9 / metres.predict(X), 1, 1e-5)
    assert millimetres.coefficients_["k"] == pytest.approx(metres.coefficients_["k"] / 1000)


def test_maps_around_a_source_are_made_on_the_workers(client):
    def exact(p):
        return np.log(np.hypot(p[:, 0] - 0.5, p[:, 1] - 0.5))

    domain = pinn.Box([(0, 1)] * 2, exclude=pinn.Ball((0.5, 0.5), 0.25))
    X = SQUARE[exact(SQUARE) > np.log(0.25)]
    y = pd.Series(exact(X), name="head")
    model = pinn.PINN(pinn.Poisson(), domain, **SMALL | {"lbfgs_steps": 800})
    model.fit(pd.DataFrame(X, columns=["x", "y"]), y)
    assert (exact(model.collocation_) >= np.log(0.25)).all()
    field = model.predict_grid({"y": np.linspace(1, 0, 600), "x": np.linspace(0, 1, 500)})
    assert field["prediction"].data.npartitions > 1 and field["prediction"].dims == ("y", "x")
    assert field["prediction"].attrs["long_name"] == "head"
    table = field.to_dataframe().reset_index()
    truth = exact(table[["x", "y"]].to_numpy())
    assert (table["prediction"].isna() == (truth < np.log(0.25))).all()
    assert np.nanmax(abs(table["prediction"] - truth)) < 0.15
    assert_close(model.predict(da.from_array(X, 50)).compute(), model.predict(X))
    assert float(model.predict_grid(spacing=0.3)["x"].max()) == pytest.approx(0.9)
    with pytest.warns(gd.GpdaskWarning, match="1 target.* outside"):
        assert np.isnan(model.predict([[2, 2]])).all()
    with pytest.warns(gd.GpdaskWarning, match="grid reaches outside"):
        model.predict_grid({"x": [0, 2], "y": [0]})
    with pytest.raises(ValueError, match="hybrid"):
        model.predict(X, return_std=True)
