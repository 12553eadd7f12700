"""Co-kriging with the model left open, its variograms and its command."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot
from scipy.spatial.distance import pdist

import gpdask as gd
from gpdask import kernels as k
from gpdask.cli import main
from gpdask.kernels.coregional import structures_of
from gpdask.selection.batch import Signal, TrainingBatch
from gpdask.selection.coregionalisation import CoregionalisationLikelihood
from tests.helpers import assert_close, exponential, scattered, simulate

X = scattered(360)[0]
FIELDS = simulate(exponential(1, 20), X, size=3)
ERRORS = 0.15 * np.random.default_rng(1).normal(size=(360, 2))
TRUTH = pd.DataFrame(FIELDS[:, :2] @ [[1, -9], [0, 3]] + ERRORS * [1, 10], columns=["a", "b"])
Y = TRUTH.assign(a=TRUTH["a"][:70])


def error_ratio(model, X, y, truth):
    seen = y.notna()
    alone = gd.Kriging().fit(X[seen], y[seen]).predict(X[~seen])
    return (
        abs(model.predict(X[~seen])[:, 0] - truth[~seen]).mean() / abs(alone - truth[~seen]).mean()
    )


def test_lead_helps_zinc_on_meuse(reference):
    data = reference("meuse/observations.csv")
    values = data[["zinc", "lead"]].assign(zinc=data["zinc"][::3])
    model = gd.CoKriging().fit(data[["x", "y"]], values)
    assert error_ratio(model, data[["x", "y"]], values["zinc"], data["zinc"]) < 0.5


@pytest.mark.parametrize("shape", [np.asarray, np.exp, lambda a: np.maximum(a, a.quantile(0.3))])
def test_a_second_variable_helps_and_the_intervals_hold(shape, tmp_path):
    truth = TRUTH.assign(a=shape(TRUTH["a"]))
    values = truth.assign(a=truth["a"][:70])
    fitted = gd.CoKriging().fit(X, values)
    fitted.save(tmp_path / "m")
    model = gd.load(tmp_path / "m")
    assert_close(model.error_covariance(X[:80] + 1), fitted.error_covariance(X[:80] + 1))
    assert error_ratio(model, X, values["a"], truth["a"]) < 0.7
    mean, std = model.predict(X[70:], True)
    assert 0.88 < np.mean(abs(mean[:, 0] - truth["a"][70:]) <= 1.96 * std[:, 0]) < 0.995
    kept, dropped = (model.cross_validate(4, keep_others=keep).loc["a"] for keep in (True, False))
    assert gd.scores(kept)["rmse"] < 0.8 * gd.scores(dropped)["rmse"]


@pytest.mark.parametrize("useless", [FIELDS[:, 2], ERRORS[::-1, 1], np.ones(360)])
@pytest.mark.filterwarnings("ignore:.*junk. (found no spatial|the values are constant)")
def test_a_useless_variable_changes_nothing(useless):
    model = gd.CoKriging().fit(X, Y.assign(b=useless).rename(columns={"b": "junk"}))
    expected = gd.Kriging().fit(X[:70], Y["a"][:70]).predict(X[70:], True)
    assert_close([moment[:, 0] for moment in model.predict(X[70:], True)], expected)
    assert not model.error_covariance(X[70:75])[:, 0, 1].any()


def test_a_useless_variable_is_set_apart_from_two_that_help_each_other(tmp_path):
    gd.CoKriging().fit(X, Y.assign(junk=FIELDS[:, 2])[["a", "junk", "b"]]).save(tmp_path / "m")
    model = gd.load(tmp_path / "m")
    covariance = model.error_covariance(X[:5] + 1)
    assert (covariance[:, 0, 2] < 0).all() and not covariance[:, 1, [0, 2]].any()
    assert "junk shows no clear covariance with the rest, so it is kriged alone" in model.notes_
    assert len(model.cross_validate(3, keep_others=False)) == 70 + 2 * 360


@pytest.mark.parametrize("third", [2 * TRUTH["a"], 100 - TRUTH["a"] - TRUTH["b"]])
def test_a_variable_that_follows_from_the_others_fills_their_gaps(third):
    model = gd.CoKriging(transform="none").fit(X, Y.assign(c=third))
    assert abs(model.predict(X[70:])[:, 0] - TRUTH["a"][70:]).max() < 0.05


@pytest.mark.parametrize("seed", [3, 7])
def test_the_optimiser_does_not_stall_on_parts_of_a_whole(seed):
    parts = TRUTH + 0.02 * np.random.default_rng(seed).normal(size=TRUTH.shape)
    values = parts.assign(a=parts["a"][:70], c=100 - parts["a"] - parts["b"])
    model = gd.CoKriging(transform="none").fit(X, values)
    assert abs(model.predict(X[70:])[:, 0] - parts["a"][70:]).max() < 0.05


def test_repeats_are_kept_for_their_noise_or_averaged_under_a_given_model():
    points, values = np.vstack([X, X[:30]]), pd.concat([Y, Y[:30] + ERRORS[:30]], ignore_index=True)
    model = gd.CoKriging().fit(points, values)
    assert 0.003 < model.noise_["a"] < 0.05
    assert len(model.cross_validate()) == len(model.cross_validate(3)) == 100 + 390
    with pytest.warns(gd.GpdaskWarning, match="[ab]: averaged 30 duplicate"):
        model = gd.CoKriging(model.structures_).fit(points, values)
    assert len(model.cross_validate(3, keep_others=False)) == 70 + 360


def test_matrices_are_found_from_variables_that_share_no_site():
    values = TRUTH.assign(a=TRUTH["a"][::2], b=TRUTH["b"][1::2])
    (kernel, matrix), _ = (
        gd.CoKriging([k.Exponential(1, 20), k.Nugget()]).fit(X, values).structures_
    )
    assert kernel == k.Exponential(1, 20)
    np.testing.assert_allclose(matrix, [[1, -9], [-9, 90]], rtol=0.3)


def test_the_likelihood_is_the_dense_one_and_its_gradient_is_right():
    labels, values, targets = np.arange(14) % 3, FIELDS[:14, 0], np.arange(14)
    near = np.where(np.tri(14, 13, -1), np.arange(13), -1)
    batch = TrainingBatch(np.c_[X[:14], labels], None, targets, near, coupled=True)
    kernels = [k.RationalQuadratic(1, (40, 25), azimuth=20), k.Nugget(2)]

    def likelihood_of(values):
        signal = Signal(values, np.full(14, 0.1), np.ones(14), 10.0)
        return CoregionalisationLikelihood(batch, signal, kernels, 2, True)

    likelihood = likelihood_of(values)
    space = likelihood._space(likelihood.independent(np.ones((2, 3))), ())
    assert len(space) == 2 + 2 * 6  # one factor on the lengths, the shape, and the matrices
    vector = np.random.default_rng(0).normal(size=len(space)) / 2
    here = likelihood.evaluate(space, vector)
    moved = [likelihood.evaluate(space, vector + step).value for step in 1e-6 * np.eye(len(space))]
    assert_close((np.array(moved) - here.value) / 1e-6, here.gradient, 1e-3)
    structures = structures_of(space.decode(vector)[0])
    K = sum(kernel(X[:14]) * B[labels][:, labels] for kernel, B in structures) + 0.1 * np.eye(14)
    K += 10 * (labels[:, None] == labels)
    silent = likelihood_of(0 * values).evaluate(space, vector)
    assert_close(here.value - silent.value, -values @ np.linalg.solve(K, values) / 2, 1e-6)


def test_cross_variograms_are_the_products_of_differences_at_common_sites():
    found, common = gd.cross_variograms(X, Y, [0, 10, 30]), Y[:70].to_numpy()
    i, j = np.triu_indices(70, 1)
    in_bin = (pdist(X[:70]) > 10) & (pdist(X[:70]) <= 30)
    expected = (common[i] - common[j]).prod(axis=1)[in_bin].mean() / 2
    assert_close(found["semivariance"].sel(first="b", second="a")[1], expected)
    alone = gd.empirical_variogram(X, Y["b"], [0, 10, 30])
    assert_close(found["semivariance"].sel(first="b", second="b"), alone["semivariance"])
    figure = gd.plot.cross_variograms(found, [(k.Exponential(1, 20), [[1, -9], [-9, 90]])])
    lags, curve = figure.axes[1].lines[0].get_data()
    assert_close(curve, -9 * (1 - np.exp(-lags / 20)))
    apart = gd.cross_variograms(X, Y.assign(b=Y["b"][70:]))
    assert "no common sites" in gd.plot.cross_variograms(apart).axes[1].get_title()
    pyplot.close("all")


def test_a_picture_shows_the_variable_that_is_asked_for():
    field = gd.CoKriging("exponential(1, 20) + nugget(1)").fit(X, Y).predict_grid(spacing=10)
    drawn = gd.plot.field(field, variable="b").axes[0].collections[0].get_array()
    assert_close(np.ravel(drawn), field["b_prediction"].values.ravel())
    with pytest.raises(ValueError, match=r"its variables are \['a', 'b'\]"):
        gd.plot.field(field, variable="c")
    pyplot.close("all")


def test_the_commands_give_what_python_does(in_folder, capsys, undrawn):
    places = pd.DataFrame(X, columns=["x", "y"])
    pd.concat([places, Y], axis=1).to_csv("in.csv", index=False)
    places[70:].to_csv("at.csv", index=False)
    model, given = gd.CoKriging().fit(places, Y), ["in.csv", "--value", "a", "--with", "b"]
    main(["krige", *given, "--spacing", "10", "-o", "m.nc", "--report", "r.html"])
    field, expected = xr.load_dataset("m.nc"), model.predict_grid(spacing=10)
    assert_close(field["variance"], expected["a_variance"], 1e-6)
    assert field.attrs["variables"] == "a, b" and field["prediction"].attrs["long_name"] == "a"
    main(["krige", *given, "--at", "at.csv", "-o", "out.csv"])
    assert_close(pd.read_csv("out.csv")["prediction"], model.predict(places[70:])[:, 0], 1e-6)
    main(["validate", *given, "--folds", "3", "-o", "held.csv"])
    assert_close(
        pd.read_csv("held.csv")["prediction"], model.cross_validate(3).loc["a", "prediction"], 1e-6
    )
