"""What the automatic fit makes of lines, holes, stations, clusters and repeats."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import gpdask as gd
from gpdask import kernels as k
from tests.helpers import assert_close, krige
from tests.surveys import as_stations, columns, coverage, field, lines, rmse, uniform


def folds_of(X, **keywords):
    model = gd.Kriging(k.Nugget(1), neighbors=2, **keywords).fit(X, np.zeros(len(X)))
    return model.cross_validate("auto")["fold"].to_numpy()


def share_kept_whole(folds, groups):
    table = pd.crosstab(groups, folds)
    return table.max(axis=1).sum() / len(folds)


def grouped_layouts():
    random = np.random.default_rng(0)
    holes, of_hole = columns(20, 30)
    leaning = holes + np.c_[holes[:, 2:] * random.normal(0, 0.02, (20, 2))[of_hole], 0 * of_hole]
    thrice, tens = np.repeat(np.arange(100), 3), np.repeat(np.arange(16), 20)
    corners = np.indices((4, 4)).reshape(2, -1).T * 30.0
    return {
        "lines": lines(),
        "oblique lines with ties": lines(ties=2, turn=0.6),
        "lines a few steps apart": lines(24, 60),
        "holes": (holes, of_hole),
        "leaning holes": (leaning, of_hole),
        "stations": (as_stations(holes), of_hole),
        "time first": (holes[:, ::-1], of_hole),
        "near repeats": (uniform(100)[thrice] + random.normal(0, 1e-5, (300, 2)), thrice),
        "clusters": (corners[tens] + random.normal(0, 0.8, (320, 2)), tens),
    }


@pytest.mark.parametrize(("X", "groups"), grouped_layouts().values(), ids=grouped_layouts())
def test_groups_are_held_out_whole(X, groups):
    folds = folds_of(X)
    assert share_kept_whole(folds, groups) > 0.95  # crossings belong to either line
    assert len(set(folds)) == 10 and np.bincount(folds).max() < 0.25 * len(folds)


def test_scattered_points_are_held_out_singly_even_round_the_globe():
    random = np.random.default_rng(0)
    globe = np.c_[random.uniform(-180, 180, 600), np.degrees(np.arcsin(random.uniform(-1, 1, 600)))]
    for folds in (folds_of(uniform(600)), folds_of(globe, geographic=True)):
        assert np.bincount(folds).tolist() == [60] * 10


def test_a_raster_is_held_out_in_blocks_like_its_gaps():
    cells = np.indices((60, 60)).reshape(2, -1).T * 1.0
    X = cells[(cdist(cells, [[15, 20], [42, 40]]) > 10).all(axis=1)]
    folds = folds_of(X)
    same = folds[1:] == folds[:-1]
    assert same.mean() > 0.75 and len(set(folds)) == 10


def test_the_fit_reports_the_error_of_the_folds_that_cross_validate_offers():
    X, _ = lines()
    y, _ = field(k.Exponential(1, 15), X, X[:0])
    model = gd.Kriging().fit(X, y)
    selection, table = model._posterior.selection, model.cross_validate("auto")
    assert selection.rmse == pytest.approx(gd.scores(table)["rmse"], rel=0.03)
    assert gd.scores(table)["rmse"] > 2 * gd.scores(model.cross_validate())["rmse"]
    errors = []
    for fold in range(10):
        held = (table["fold"] == fold).to_numpy()
        distances = cdist(X[held], X[~held])
        weights = (distances <= np.sort(distances)[:, 11:12]) / distances**2
        errors += list(weights @ y[~held] / weights.sum(axis=1) - y[held])
    assert selection.inverse_distance == pytest.approx(rmse(errors), rel=1e-4)
    notes = model.predict_grid(spacing=50).attrs["notes"]
    assert "whole lines" in notes and f"{rmse(errors):.4g} for inverse distance" in notes


def against_the_true_kernel(kernel, X, P, shown=lambda points: points):
    y, truth = field(kernel, X, P)
    model, known = gd.Kriging().fit(shown(X), y), gd.Kriging(kernel).fit(X, y)
    best = rmse(krige(kernel, X, y, P)[0] - truth)
    assert rmse(model.predict(shown(P)) - truth) < 1.08 * best
    assert abs(coverage(model, shown(P), truth) - coverage(known, P, truth)) < 0.06
    return model


def test_lines_across_a_rotated_field():
    kernel = k.Exponential(1, (40, 10), azimuth=60)
    found = next(against_the_true_kernel(kernel, lines()[0], uniform(500)).kernel_.leaves())
    assert abs(found.azimuth - 60) < 10


@pytest.mark.parametrize("dip", [0, 10])
def test_holes_through_layers(dip):
    kernel = k.Exponential(1, (200, 200, 3), azimuth=40, dip=dip) + k.Nugget(0.05)
    against_the_true_kernel(kernel, columns(25, 40)[0], uniform(500, 3, 1) * [1, 1, 0.39])


def test_stations_through_time():
    weather = k.Exponential(1, 120, axes=(0, 1)) * k.Exponential(1, 3, axes=2)
    kernel = weather + k.Nugget(0.05, axes=(0, 1)) + k.Nugget(0.02)
    against_the_true_kernel(kernel, columns(25, 30)[0], columns(20, 30, 1)[0], as_stations)


def test_errors_that_whole_lines_share_do_not_stripe_the_map():
    (X, line), P = lines(24, 60), uniform(500)
    y, truth = field(k.Matern(1, 40) + k.Nugget(0.01), X, P)
    y = y + np.random.default_rng(0).normal(0, 0.5, 24)[line]
    model = gd.Kriging().fit(X, y)
    grid = model.predict_grid(spacing=2.0, variance=False)["prediction"].values
    assert rmse(np.diff(grid, axis=1)) < 2 * rmse(np.diff(grid, axis=0))
    assert rmse(model.predict(P) - truth) < 0.35 and coverage(model, P, truth) > 0.9


@pytest.mark.parametrize("layout", ["holes", "cloud", "section"])
def test_the_unit_of_an_axis_and_the_order_of_the_rows_do_not_matter(layout):
    X, P = columns(15, 20)[0] if layout == "holes" else uniform(300, 3), uniform(20, 3, 1) / 5
    y, _ = field(k.Matern(1, (60, 60, 8)) + k.Nugget(0.05), X, P)
    names = ["x", "depth"] if layout == "section" else ["x", "y", "z"]

    def predicted(unit, rows):
        A, B = (pd.DataFrame(table[:, -len(names) :] * 1, columns=names) for table in (X, P))
        for table in (A, B):
            table[names[-1]] *= unit
        return gd.Kriging(transform="none").fit(A.iloc[rows], y[rows]).predict(B, True)

    plain = predicted(1, np.arange(300))
    assert_close(predicted(86_400, np.arange(300)[::-1]), plain, 1e-5)
    assert_close(predicted(1e-4, np.arange(300)), plain, 1e-5)


def revisited():
    sites = np.r_[np.arange(200), np.arange(80), np.arange(40)]
    kernel, random = k.Exponential(1, 25), np.random.default_rng(1)
    z, _ = field(kernel, uniform(200), uniform(0))
    return uniform(200)[sites], z[sites], z[sites] + random.normal(0, 0.5, 320)


def test_repeats_tell_the_noise():
    X, z, y = revisited()
    model = gd.Kriging().fit(X, y)
    assert 0.19 < model.noise_ < 0.32 and 0.88 < coverage(model, X, z) < 0.99
    assert len(model.cross_validate()) == 320
    # Kriging the sites' means is the same as kriging every reading.
    P, rows = uniform(20, seed=1), np.arange(320) % 2
    mean, covariance = krige(model.kernel_, X, y, P, model.noise_)
    assert_close(model.predict(P, True), [mean, np.sqrt(covariance.diagonal())])
    held = krige(model.kernel_, X[rows == 0], y[rows == 0], X[rows == 1], model.noise_)[0]
    assert_close(model.cross_validate(rows)["prediction"][rows == 1], held)
    assert model.cross_validate(np.arange(200) % 2)["fold"].sum() == 160


def test_repeats_are_averaged_on_request_or_if_they_are_copies():
    X, z, y = revisited()
    for model, values in ((gd.Kriging(duplicates="mean"), y), (gd.Kriging(), z)):
        with pytest.warns(gd.GpdaskWarning, match="averaged 120 duplicate"):
            assert model.fit(X, values).noise_ == 0
    with pytest.raises(ValueError, match="are both at"):
        gd.Kriging(duplicates="error").fit(X, y)


def test_sites_repeated_a_hair_apart_do_not_hide_the_nugget():
    sites, P = uniform(250), uniform(600, seed=1)
    kernel = k.Exponential(1, 30) + k.Nugget(0.4)
    z, truth = field(kernel, sites, P)
    X = np.repeat(sites, 3, axis=0) + np.random.default_rng(0).normal(0, 1e-6, (750, 2))
    model = gd.Kriging().fit(X, np.repeat(z, 3))
    assert rmse(model.predict(P) - truth) < 1.05 * rmse(krige(kernel, sites, z, P)[0] - truth)
    assert 0.9 < coverage(model, P, truth) < 0.98 and "azimuth" not in str(model.kernel_)


@pytest.mark.parametrize(
    ("name", "rival"),
    [("pm10", 8.433), ("rio", 69.14), ("pcb", 2.729), ("gpsup", 3.14), ("fulmar", 2.052)],
)
def test_real_surveys_against_the_better_of_gstat_and_inverse_distance(reference, name, rival):
    data, truth = (reference(f"surveys/{name}-{part}.csv.gz") for part in ("fit", "truth"))
    for table in (data, truth) if "date" in data else ():
        table["date"] = pd.to_datetime(table["date"])
    model = gd.Kriging(geographic="lon" in data).fit(data.drop(columns="value"), data["value"])
    mean = model.predict(truth)
    assert rmse(mean - truth["value"]) < 1.05 * rival
    assert mean.min() >= 0 or data["value"].min() < 0


def test_one_place_with_two_values_of_a_covariate_is_still_averaged():
    X, _, y = revisited()
    with pytest.warns(gd.GpdaskWarning, match="averaged 120 duplicate"):
        model = gd.Kriging().fit(X, y, np.random.default_rng(0).normal(size=320))
    assert model.jitter_ == 0
