import io
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread
from scipy.stats import qmc

import gpdask as gd
from benchmarks.rooms import SHIELDED, SMOOTH
from gpdask.notices import Notes
from gpdask.pinn.domain import Domain
from gpdask.reconstruction.applicable import ApplicableMethods
from gpdask.reconstruction.choice import by_layout
from gpdask.reconstruction.comparison import MethodComparison
from gpdask.reconstruction.details import Details
from gpdask.reconstruction.methods import EstimatorMethod
from gpdask.reconstruction.survey import Survey
from gpdask.report import estimators
from tests.helpers import assert_close, example

RANDOM = np.random.default_rng(0)
EVEN = qmc.Halton(2, scramble=False).random(151)[1:]
GRID = {"x": np.linspace(0, 1, 21), "y": np.linspace(0, 1, 17)}
SMALL = {"layers": (12, 12), "collocation": 150, "steps": 50, "lbfgs_steps": 150}
SMALL["sampler"] = "rad"
HOLE = gd.pinn.Ball((0, 0), 0.01)
NOISE = RANDOM.normal(size=24)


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
    outcome = by_layout(points, Domain(gd.pinn.Box([(0, 1)] * 2)), 100, 0.6, 0.1)
    assert outcome[0] is enough and reason in outcome[1]


@pytest.mark.parametrize("equation", [None, gd.pinn.Attenuation()])
def test_auto_kriges_without_physics_or_with_many_even_readings(equation):
    y, kernel = dose(*EVEN.T), gd.kernels.Matern(1, 1, nu=1.5)
    field = gd.reconstruct(EVEN, y, GRID, equation=equation, kriging={"kernel": kernel})
    model = gd.Kriging(kernel, transform="log" if equation else None).fit(EVEN, y)
    assert_close(field.to_dataarray(), model.predict_grid(GRID).to_dataarray())
    assert field.attrs["method"] == "kriging" and field.attrs["kriging_method"] == "exact"
    assert ("evenly" if equation else "no equation") in field.attrs["reason"]


def test_a_threshold_gives_few_readings_the_hybrid_and_an_honest_variance(tmp_path, undrawn):
    table = pd.DataFrame({"y": EVEN[:24, 1], "x": EVEN[:24, 0]})
    y = dose(table["x"], table["y"]).rename("dose") * np.exp(0.03 * NOISE)
    mask = np.ones(TRUTH.shape, bool)
    mask[0] = False
    given = {"equation": gd.pinn.Attenuation(), "mask": mask, "pinn": SMALL, "min_readings": 100}
    field, details = gd.reconstruct(table, y, GRID, **given, return_details=True)
    gd.write_report(details, tmp_path / "r.html", field)
    missed, page = abs(details.predictions - y).mean(), (tmp_path / "r.html").read_text()
    assert 0 < missed < 0.1 * y.mean() and f"missed by {missed:.3g} on average" in page
    assert "The hybrid method was used" in page and "<h2>Training</h2>" in page
    assert field.attrs["method"] == "hybrid" and "fewer than 100" in field.attrs["reason"]
    assert field.attrs["learned_k"] == pytest.approx(2, rel=0.15)
    assert field["prediction"].dims == ("y", "x") and field["prediction"][0].isnull().all()
    error, std = (field["prediction"].values - TRUTH)[1:], np.sqrt(field["variance"].values[1:])
    assert np.sqrt(np.mean(error**2)) < 0.05
    assert np.mean(abs(error) < 1.96 * std) > 0.8 and std.mean() < 0.15


def table_of(field):
    return pd.read_csv(io.StringIO(field.attrs["contest"]), index_col="method")


@pytest.mark.parametrize(("k", "method"), [(2, "hybrid"), (30, "kriging")])
@pytest.mark.filterwarnings("ignore::gpdask.GpdaskWarning")
def test_validation_takes_right_physics_and_drops_wrong(k, method):
    X, equation = EVEN[:20], gd.pinn.Attenuation(lambda p: k + 0 * p[:, 0])
    y = dose(*X.T) * np.exp(0.01 * np.random.default_rng(0).normal(size=20))
    field = gd.reconstruct(X, y, GRID, equation=equation, validate=True, pinn=SMALL)
    assert field.attrs["method"] == method and "held-out regions" in field.attrs["reason"]
    assert list(table_of(field)["rmse"].dropna().index) == ["kriging", "pinn", "hybrid", "blend"]


def test_a_network_that_cannot_win_gives_up_but_still_tells_its_unknowns():
    X, equation = EVEN[:40], gd.pinn.Poisson(gd.pinn.Unknown())
    y, domain = np.sin(5 * X[:, 0]) * np.sin(6 * X[:, 1]), gd.pinn.Box([(0, 1)] * 2, HOLE)
    field = gd.reconstruct(X, y, GRID, equation=equation, domain=domain, pinn=SMALL)
    assert field.attrs["method"] == "kriging" and "gave up" in table_of(field)["verdict"]["pinn"]
    assert np.isfinite(field.attrs["learned_source"])
    expected = gd.Kriging().fit(X, y).predict_grid(GRID)["prediction"]
    assert field["prediction"][0, 0].isnull() and field["prediction"].isnull().sum() == 1
    assert_close(field["prediction"][1:], expected[1:])


def test_sources_win_the_shielded_room_with_no_settings():
    X, y = SHIELDED.readings(101)
    field = gd.reconstruct(X, y, SHIELDED.grid)
    error, hottest, _ = SHIELDED.score(field["prediction"])
    kriged = np.exp(gd.Kriging().fit(X, np.log(y)).predict(SHIELDED.cells()[0]))
    assert error < 0.4 * SHIELDED.score(kriged)[0] and 0.9 < hottest < 1.1
    rmse = table_of(field)["rmse"]
    assert field.attrs["method"] == rmse.idxmin() == "sources" and rmse["kriging"] > 0.2


def test_a_peak_with_no_source_is_kriged_as_if_alone():
    y = np.exp(2 * np.sin(9 * EVEN[:50, 0]) + 0.5 * np.random.default_rng(0).normal(size=50))
    field = gd.reconstruct(EVEN[:50], y, spacing=0.07)
    alone = gd.Kriging().fit(EVEN[:50], y).predict_grid(spacing=0.07)
    assert field.equals(alone) and "do not explain" in table_of(field)["verdict"]["sources"]


@pytest.mark.parametrize("method", ["kriging", "pinn"])
@pytest.mark.filterwarnings("ignore:.*doubtful")
def test_a_smooth_method_that_was_asked_for_warns_of_the_peak(brief_search, method):
    keywords = {"equation": gd.pinn.Attenuation(), "method": method, "pinn": SMALL}
    with pytest.warns(
        gd.GpdaskWarning, match=r"peak is poorly constrained.* near \(2.\d+, 2.\d+, "
    ):
        field = gd.reconstruct(*SHIELDED.readings(101), SHIELDED.grid, **keywords)
    assert field.attrs["method"] == method and "peak is poorly" in field.attrs["notes"]


@pytest.mark.parametrize(("times", "winner"), [(-2, "blend"), (-10, "kriging")])
def test_a_far_worse_method_is_not_blended_in_though_its_errors_cancel(times, winner):
    errors = np.random.default_rng(0).normal(size=20)
    first, second = (
        SimpleNamespace(name=name, held_out=held_out.__getitem__)
        for name, held_out in {"kriging": errors, "sources": times * errors}.items()
    )
    comparison = MethodComparison(
        SimpleNamespace(u=np.zeros(20), log=False), np.arange(20) % 4, "rows", first
    )
    comparison.add_sources(second, False)
    comparison.add_blend()
    assert comparison.best.name == winner and comparison.table()["rmse"]["blend"] < 1e-9


def test_two_methods_that_err_apart_are_blended():
    X, y = SMOOTH.readings(0)
    where = {"grid": SMOOTH.grid, "spacing": None, "crs": None, "mask": None, "bare": False}
    survey, kernel = Survey.of(X, y, None, True, None, Notes(), **where), gd.kernels.Gaussian(1, 4)
    low, high = (
        EstimatorMethod(name, gd.Kriging(kernel, trend=level, noise=9, transform="log"), survey)
        for name, level in (("kriging", 0), ("sources", 4))
    )
    comparison = MethodComparison(survey, np.arange(60) % 4, "readings", low)
    comparison.add_sources(high, favoured=False)
    comparison.add_blend()
    rmse, blend, P = comparison.table()["rmse"], comparison.best, SMOOTH.cells()[0]
    assert rmse["blend"] < 0.8 * min(rmse["kriging"], rmse["sources"])
    details = Details.of(
        ApplicableMethods(survey, low, high, None, False, False), "blend", "", [], comparison
    )
    (subject,) = estimators.reconstruction(details, None)
    shown = subject.check.table.eval("log(prediction / observed) ** 2").mean() ** 0.5
    assert shown == pytest.approx(rmse["blend"]) and list(details.folds[:5]) == [0, 1, 2, 3, 0]
    ends = [np.log(part.fitted.quantile(P, [0.5, 0.8413447460685429])) for part in blend.parts]
    middle, upper = np.tensordot(blend.shares, ends, 1)
    assert_close(
        blend.map()["prediction"].values.ravel(), np.exp(middle + (upper - middle) ** 2 / 2), 1e-6
    )


def test_the_network_alone_has_no_variance():
    X, equation = EVEN[:20], gd.pinn.Attenuation(2)
    keywords = {"equation": equation, "domain": [(0, 1)] * 2, "method": "pinn", "pinn": SMALL}
    field = gd.reconstruct(X, dose(*X.T), spacing=(0.05, 0.0625), **keywords)
    assert list(field) == ["prediction"] and field.attrs["reason"] == "it was asked for"
    assert_close(field["prediction"], TRUTH, 0.05)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"method": "hybrid"}, "needs equation="),
        ({"conditions": gd.pinn.Dirichlet(1)}, "belong to an equation"),
        ({"equation": gd.pinn.Poisson(), "method": "sources"}, "do not solve Poisson"),
        ({"shields": HOLE, "method": "kriging"}, "knows no sources or shields"),
        ({"equation": gd.pinn.Attenuation(), "shields": HOLE, "max_empty": 1}, "know no shields"),
        ({"equation": gd.pinn.System(max, ["a", "b"])}, "maps one field"),
    ],
)
def test_what_does_not_go_together_is_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        gd.reconstruct(EVEN, EVEN[:, 0], GRID, **keywords)


def test_the_example_needs_no_network(tmp_path, monkeypatch, brief_search):
    monkeypatch.delattr(gd.pinn.PINN, "fit")
    names = example("shielded_room")
    field = names["field"]
    names["figure"].savefig(tmp_path / "shielded_room.png", dpi=40)
    assert field.attrs["method"] == "sources" and len(table_of(field)) == 4
    assert imread(tmp_path / "shielded_room.png").std() > 0.1
