"""The page for each estimator, and that its summary follows the facts."""

import ast
import base64
import html
import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot
from matplotlib.image import imread

import gpdask as gd
from gpdask import kernels as k
from gpdask.cli import main
from gpdask.report import (
    estimators,
    findings,
    of_kriging,
    of_physics,
    pictures,
    plain,
    writing,
)
from gpdask.report.subject import Severity
from tests.helpers import assert_close
from tests.surveys import lines, simulate

pytestmark = pytest.mark.usefixtures("in_folder")

KERNEL = k.Matern(1, 30, nu=1.5) + k.Nugget(0.01)
X = np.random.default_rng(0).uniform(0, 100, (150, 2))
Y = simulate(KERNEL, X)
MODEL = gd.Kriging(KERNEL).fit(X, Y)


def written(model, field=None, **keywords):
    gd.write_report(model, "r.html", field, overwrite=True, **keywords)
    assert not pyplot.get_fignums()
    return html.unescape(Path("r.html").read_text())


def findings_of(model, field=None, table=None):
    """Each finding's level and detail, by its headline."""
    (subject,) = estimators.SUBJECTS[model._kind](model, table)
    cells = None if field is None else writing._cells(field.compute(), subject)
    return {
        finding.headline: (finding.severity, finding.detail)
        for finding in findings.examine(subject, cells)
    }


def severities(by_headline, phrase):
    return [severity for headline, (severity, _) in by_headline.items() if phrase in headline]


def test_a_sound_map_passes_and_every_picture_shows_something():
    text = written(MODEL, MODEL.predict_grid(spacing=5, mask="hull"), title="Sound")
    assert "<h1>Sound</h1>\n" + '<p class="verdict passed">' in text
    missed = MODEL.cross_validate().eval("observed - prediction").abs().mean()
    assert f"missed by {missed:.3g} on average" in text
    assert f"would miss by {abs(Y - Y.mean()).mean():.3g}" in text
    images = dict(re.findall(r'alt="(.*?)" src="data:image/png;base64,(.*?)"', text))
    assert {"Map: Standard deviation", "Map: Misses", "Histogram", "Trend along y"} <= set(images)
    for about, data in images.items():
        pixels = imread(io.BytesIO(base64.b64decode(data)))[..., :3]
        coloured = np.ptp(pixels[:, : pixels.shape[1] * 2 // 3], axis=2) > 0.1
        assert coloured.mean() > (0.2 if about.endswith(("Prediction", "deviation")) else 0.002), (
            about
        )


def test_the_misses_are_drawn_where_they_were_read():
    values = np.where(np.arange(150) % 7, Y, np.nan)
    frame = pd.DataFrame(X, [0, 1] * 75, ["x", "y"])  # labels that repeat
    with pytest.warns(gd.GpdaskWarning, match="dropped 22"):
        model = gd.Kriging(KERNEL).fit(frame, values)
    (subject,) = of_kriging.kriging(model, None)
    errors = subject.check.table.eval("observed - prediction").to_numpy()
    figure = pictures.panel(pictures.error_map, subject, subject.check.places, errors, "")
    dots = figure.axes[0].collections[0]
    place, error = dots.get_offsets()[-1], dots.get_array()[-1]
    pyplot.close(figure)
    at = (place == X).all(axis=1)
    rest = ~at & ~np.isnan(values)
    assert_close(error, (Y[at] - gd.Kriging(KERNEL).fit(X[rest], Y[rest]).predict(X[at]))[0], 1e-8)
    assert abs(error) == abs(errors).max()


def test_each_fault_is_named_and_only_where_it_is():
    sound = findings_of(MODEL, MODEL.predict_grid(spacing=5, mask="hull"))
    assert {severity for severity, _ in sound.values()} == {Severity.PASSED}
    shuffled = gd.Kriging(KERNEL).fit(X, np.random.default_rng(1).permutation(Y))
    assert severities(findings_of(shuffled), "hardly better") == [Severity.PROBLEM]
    assert severities(findings_of(gd.Kriging(0.1 * KERNEL).fit(X, Y)), "too sure") == [
        Severity.PROBLEM
    ]
    assert severities(findings_of(gd.Kriging(20 * KERNEL).fit(X, Y)), "safe side") == [
        Severity.NOTE
    ]
    low = gd.Kriging(k.Exponential(1, 10), trend=Y.mean() - 3).fit(X, Y)
    assert severities(findings_of(low), "too low") == [Severity.CAUTION]
    peaked = gd.Kriging(KERNEL).fit(X, Y + 5 * (np.arange(150) % 50 == 7))
    assert severities(findings_of(peaked), "A peak") == [Severity.CAUTION]
    assert set(findings.outlier_rows(peaked.cross_validate())) >= {7, 57, 107}
    assert severities(findings_of(gd.Kriging(KERNEL).fit(X[:12], Y[:12])), "only 12") == [
        Severity.CAUTION
    ]
    wide = MODEL.predict_grid({"x": np.arange(0, 200, 4.0), "y": np.arange(0, 100, 4.0)})
    severity, detail = findings_of(MODEL, wide)["Part of the map is far from the readings."]
    assert severity == Severity.CAUTION and 42 <= int(detail.split("%")[0]) <= 52


def test_lines_are_hidden_whole_even_under_a_given_kernel():
    points, _ = lines(10, 40)
    model = gd.Kriging(KERNEL).fit(points, simulate(KERNEL, points))
    (subject,) = of_kriging.kriging(model, None)
    assert "whole lines" in subject.check.how
    assert subject.check.table.equals(model.cross_validate("auto"))


def test_warnings_come_first_in_plain_words_from_a_saved_model_too(undrawn):
    with pytest.warns(gd.GpdaskWarning, match="no spatial structure"):
        model = gd.Kriging().fit(X, np.random.default_rng(1).normal(size=150))
    model.save("m.zarr")
    for fitted in (model, gd.load("m.zarr")):
        top, rest = written(fitted).split("<h2>", 1)
        assert 'class="verdict problem"' in top and "no more alike than distant ones" in top
        assert "Found no spatial structure" in top and "spatial structure" not in rest
        assert "<td>exponential</td>" in rest and "holding out" in rest


def test_every_translated_phrase_is_in_a_message():
    texts = [
        node.value
        for path in Path(gd.__file__).parent.rglob("*.py")
        if path.name != "plain.py" and ("warn" in (source := path.read_text()) or "doubt" in source)
        for node in ast.walk(ast.parse(source))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    ]
    assert [
        phrase for phrase, *_ in plain.MEANINGS if not any(phrase in text for text in texts)
    ] == []
    finding = plain.explained("column 'a' holds -9999; if that means missing, pass --na")
    assert finding == (
        Severity.CAUTION,
        "Column 'a' holds -9999.",
        "If that means missing, pass --na.",
    )


def test_each_variable_of_cokriging_is_checked_without_the_others(undrawn):
    both = pd.DataFrame({"a": np.where(np.arange(150) % 2, Y, np.nan), "b": 2 * Y + 0.1 * X[:, 0]})
    model = gd.CoKriging([(KERNEL, [[1, 1.8], [1.8, 5]])]).fit(X, both)
    text = written(model, model.predict_grid(spacing=10))
    table = model.cross_validate("auto", keep_others=False)
    for name in "ab":
        assert f"<h2>{name}: Map</h2>" in text
        assert f"<td>{gd.scores(table.loc[name])['rmse']:.4g}</td>" in text


@pytest.mark.parametrize("classes", [False, True])
def test_indicator_kriging(classes, undrawn):
    values = np.where(np.median(Y) < Y, "sand", "clay") if classes else Y
    thresholds = None if classes else np.quantile(Y, [0.3, 0.7]).round(1)
    model = gd.IndicatorKriging("exponential(0.25, 30)", thresholds=thresholds).fit(X, values)
    text = written(model, model.predict_grid(spacing=10))
    event = "sand" if classes else f"Above {thresholds[1]:g}"
    assert f'alt="Map: {event}"' in text and f'alt="Map: Misses: {event}"' in text
    assert f"was {gd.scores(model.cross_validate())['skill']:.0%} lower" in text
    table = model.cross_validate()
    table["probability"] = 1 - table["probability"].round()
    assert severities(findings_of(model, table=table), "too sure") == [Severity.CAUTION]


@pytest.mark.parametrize("shape", ["line", "volume", "fields", "drift", "dates"])
def test_other_shapes_of_data(shape, undrawn):
    points = {
        "line": X[:, 0],
        "volume": np.c_[X, X[::-1, 0]],
        "dates": pd.DataFrame({"x": X[:, 0], "time": pd.date_range("2020", periods=150)}),
    }.get(shape, X)
    values = np.c_[Y, np.where(X[:, 0] > 80, np.nan, 50 + Y)] if shape == "fields" else Y
    given = {"covariates": pd.Series(X[::-1, 1], name="height")} if shape == "drift" else {}
    model = gd.Kriging(KERNEL).fit(points, values, **given)
    text = written(model, None if given else model.predict_grid(spacing=20))
    assert f"There are {np.isfinite(values).sum()} readings" in text
    assert f"<td>{gd.scores(model._map_validation()[0])['mae']:.4g}</td>" in text
    assert ('alt="Trend along height"' in text) == ("<td>height</td>" in text) == bool(given)
    assert text.count('alt="Map: Prediction') == {"volume": 3, "fields": 2, "drift": 0}.get(
        shape, 1
    )


def test_a_network_says_that_nothing_was_hidden(undrawn):
    points, values = X[:20] / 100, np.exp(-X[:20, 0] / 100)
    model = gd.pinn.PINN(gd.pinn.Attenuation(k=1), steps=30, lbfgs_steps=60, collocation=100)
    model.set_params(sampler="uniform", layers=(8, 8)).fit(points, values).save("m.zarr")
    text = written(gd.load("m.zarr"), model.predict_grid(spacing=0.2))
    assert "No reading was hidden" in text and "<h2>Training</h2>" in text
    assert f"missed by {abs(model.predict(points) - values).mean():.3g} on" in text


def test_an_inversion_predicts_each_datum_from_the_rest(undrawn):
    random = np.random.default_rng(0)
    forward = [random.normal(size=(6, 4)), random.normal(size=(3, 5))]
    prior = [k.Exponential(1, 2)(np.arange(n)[:, None], np.arange(n)[:, None]) for n in (4, 5)]
    data = random.normal(size=(6, 3))
    model = gd.KroneckerInversion(forward, prior, [0.3, 1.0]).fit(data, 0.5)
    G, C = np.kron(*forward), np.kron(*prior)
    precision = np.linalg.inv(G @ C @ G.T + 0.3 * np.eye(18))
    (subject,) = of_physics.inversion(model, None)
    misses = precision @ (data.ravel() - 0.5 * G.sum(axis=1)) / precision.diagonal()
    assert_close(subject.check.table["prediction"], data.ravel() - misses)
    assert_close(subject.check.table["variance"], 1 / precision.diagonal())
    removed = np.trace(C @ G.T @ precision @ G @ C) / np.trace(C)
    assert f"remove {removed:.0%} of" in subject.findings[0].detail
    xr.Dataset({"data": (("y", "x"), data)}, {"y": np.arange(6.0), "x": [0, 2, 4.0]}).to_netcdf(
        "d.nc"
    )
    flags = (
        "--forward 1 1 --prior-cov exponential(1,2) 1 --data-cov 0.001 1 -o o.nc --report r.html"
    )
    assert main(["invert", "d.nc", *flags.split()]) == 0
    assert 'alt="Map: Standard deviation"' in Path("r.html").read_text()


def test_what_is_no_model_or_not_its_table_is_refused():
    for arguments, keywords, error, cause in [
        ((MODEL.predict_grid(spacing=50), "r.html"), {}, TypeError, "return_details"),
        ((MODEL, "r.html", X), {}, TypeError, "predict_grid"),
        ((MODEL, "r.pdf"), {}, ValueError, ".html"),
        ((gd.Kriging(), "r.html"), {}, ValueError, "not fitted"),
        ((MODEL, "r.html"), {"validation": MODEL.cross_validate()[1:]}, ValueError, "whole table"),
    ]:
        with pytest.raises(error, match=cause):
            gd.write_report(*arguments, **keywords)
    assert not list(Path().iterdir())


def test_a_page_is_written_when_little_can_be_checked(undrawn):
    apart = gd.Kriging(KERNEL, max_distance=1e-3).fit(X[:20], Y[:20])
    with pytest.warns(gd.GpdaskWarning, match="no prediction"):
        assert "No hidden reading had enough others in reach" in written(apart)
    assert "The validation failed: too few points" in written(gd.Kriging(KERNEL).fit(X[:1], Y[:1]))
    flat = gd.Kriging(KERNEL).fit(X, 0 * Y + 3)
    assert "All the readings are the same" in written(flat, flat.predict_grid(spacing=50))


def test_targets_in_a_table_merged_readings_and_a_thinned_map(undrawn, monkeypatch):
    pd.DataFrame({"x": X[:, 0], "y": X[:, 1], "v": np.exp(3 * Y)}).to_csv("in.csv", index=False)
    flags = "krige in.csv --value v --kernel exponential(9,30) --transform log --at in.csv -o o.csv"
    assert main([*flags.split(), "--report", "r.html"]) == 0
    assert (
        'alt="Map: Prediction"' in (text := Path("r.html").read_text()) and "cover the" not in text
    )
    twice = pd.DataFrame(np.r_[X[:9], X], [0] * 159, ["x", "y"]), np.r_[Y[:9], Y]
    with pytest.warns(gd.GpdaskWarning, match="duplicate"):
        model = gd.IndicatorKriging(KERNEL, thresholds=0).fit(*twice)
    assert "Readings at the same place were averaged" in written(model)
    assert_close(of_kriging.indicator(model, None)[0].points, X)
    monkeypatch.setattr(writing, "_MOST_CELLS", 100)
    assert 50 < writing._thinned(MODEL.predict_grid(spacing=2))["variance"].size <= 100


@pytest.mark.filterwarnings("ignore:.*so the map is doubtful")
def test_each_field_of_a_system_has_its_own_part(undrawn):
    def residual(x, p, v):
        return [p.d("x") - v.value, v.d("x")]

    model = gd.pinn.PINN(gd.pinn.System(residual, ["p", "v"]), {"x": (0, 1)}, layers=(8,), steps=20)
    model.set_params(sampler="uniform", collocation=50, lbfgs_steps=80)
    model.fit(pd.DataFrame({"x": X[:9, 0] / 100}), pd.DataFrame({"p": X[:9, 0] / 50}))
    text = written(model, model.predict_grid(spacing=0.1))
    assert "<h2>p: Trend</h2>" in text and "<h2>v: Map</h2>" in text
    assert "v: The map could not be checked" in text
