import numpy as np
import pandas as pd
import pytest
from scipy.stats import qmc

import gpdask as gd
from gpdask.pinn.domain import Domain
from gpdask.reconstruction.choice import by_layout
from tests.helpers import assert_close

RANDOM = np.random.default_rng(0)
EVEN = qmc.Halton(2, scramble=False).random(151)[1:]
GRID = {"x": np.linspace(0, 1, 21), "y": np.linspace(0, 1, 17)}
SMALL = {"layers": (12, 12), "collocation": 150, "steps": 50, "lbfgs_steps": 150}
SMALL["sampler"] = "rad"


def dose(x, y):
    return np.exp(-2 * x) + np.exp(2 * y - 2)


TRUTH = dose(GRID["x"], GRID["y"][:, None])


@pytest.mark.parametrize(
    ("points", "enough", "reason"),
    [
        (EVEN, True, "evenly"),
        (EVEN[:99], False, "fewer than 100"),
        (np.repeat(EVEN[:50], 3, axis=0), False, "at 50 places"),
        (np.r_[EVEN[:60], 0.5 + 0.05 * EVEN[60:]], False, "clustered"),
        (EVEN * [0.6, 1], False, "far from any reading"),
    ],
)
def test_the_rule_of_auto(points, enough, reason):
    found = by_layout(points, Domain(gd.pinn.Box([(0, 1)] * 2)), 100, 0.6, 0.1)
    assert found[0] is enough and reason in found[1]


@pytest.mark.parametrize("equation", [None, gd.pinn.Attenuation()])
def test_auto_kriges_without_physics_or_with_many_even_readings(equation):
    y, kernel = dose(*EVEN.T), gd.kernels.Matern(1, 1, nu=1.5)
    field = gd.reconstruct(EVEN, y, GRID, equation=equation, kriging={"kernel": kernel})
    model = gd.Kriging(kernel, transform="log" if equation else None).fit(EVEN, y)
    assert_close(field.to_dataarray(), model.predict_grid(GRID).to_dataarray())
    assert field.attrs["method"] == "kriging" and field.attrs["kriging_method"] == "exact"
    assert ("evenly" if equation else "no equation") in field.attrs["reason"]


def test_few_readings_get_the_hybrid_and_an_honest_variance():
    table = pd.DataFrame({"y": EVEN[:24, 1], "x": EVEN[:24, 0]})
    y = dose(table["x"], table["y"]).rename("dose") * np.exp(0.03 * RANDOM.normal(size=24))
    mask = np.ones(TRUTH.shape, bool)
    mask[0] = False
    field = gd.reconstruct(table, y, GRID, equation=gd.pinn.Attenuation(), mask=mask, pinn=SMALL)
    assert field.attrs["method"] == "hybrid" and "fewer than 100" in field.attrs["reason"]
    assert field.attrs["learned_k"] == pytest.approx(2, rel=0.15)
    assert field["prediction"].dims == ("y", "x") and field["prediction"][0].isnull().all()
    error, std = (field["prediction"].values - TRUTH)[1:], np.sqrt(field["variance"].values[1:])
    assert np.sqrt(np.mean(error**2)) < 0.05
    assert np.mean(abs(error) < 1.96 * std) > 0.8 and std.mean() < 0.15


@pytest.mark.parametrize(("k", "method"), [(2, "hybrid"), (30, "kriging")])
@pytest.mark.filterwarnings("ignore::gpdask.GpdaskWarning")
def test_validation_takes_right_physics_and_drops_wrong(k, method):
    X = EVEN[:20]
    y = dose(*X.T) * np.exp(0.01 * np.random.default_rng(0).normal(size=20))
    field = gd.reconstruct(X, y, GRID, equation=gd.pinn.Attenuation(k), validate=True, pinn=SMALL)
    assert field.attrs["method"] == method and "held-out regions" in field.attrs["reason"]


def test_the_network_alone_has_no_variance():
    X, equation = EVEN[:20], gd.pinn.Attenuation(2)
    keywords = {"equation": equation, "domain": [(0, 1)] * 2, "method": "pinn", "pinn": SMALL}
    field = gd.reconstruct(X, dose(*X.T), spacing=(0.05, 0.0625), **keywords)
    assert list(field) == ["prediction"] and field.attrs["reason"] == "it was asked for"
    assert_close(field["prediction"], TRUTH, 0.05)


def test_physics_needs_an_equation():
    with pytest.raises(ValueError, match="needs equation="):
        gd.reconstruct(EVEN, EVEN[:, 0], GRID, method="hybrid")
