"""What real surveys need: a result that keeps its meaning, true layouts, and steep layers."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import gpdask as gd
from gpdask import kernels as k
from gpdask.cli import main
from tests.helpers import assert_close, krige, scattered, simulate

KERNEL = k.Exponential(1, 20)


def fans(pads=12):
    """Inclined holes of 20 composites, four from each pad, in the order of drilling."""
    random = np.random.default_rng(0)
    collars = np.repeat(np.c_[random.normal(0, 70, (pads, 2)), np.zeros(pads)], 4, axis=0)
    azimuth, dip = random.uniform((0, 0.8), (6.3, 1.5), (4 * pads, 2)).T
    ways = np.c_[np.cos(dip) * np.sin(azimuth), np.cos(dip) * np.cos(azimuth), -np.sin(dip)]
    X = collars[:, None] + np.arange(7.5, 300, 15)[:, None] * ways[:, None]
    return pd.DataFrame(X.reshape(-1, 3), columns=[*"xyz"]), np.repeat(np.arange(4 * pads), 20)


def test_a_new_reading_has_the_variance_of_the_field_plus_the_noise():
    (X, y), P = scattered(50), scattered(6, seed=1)[0]
    model = gd.Kriging(KERNEL, noise=0.3).fit(X, y)
    mean, covariance = krige(KERNEL, X, y, P, 0.3)
    reading = stats.norm(mean, np.sqrt(covariance.diagonal() + 0.3))
    assert_close(model.predict(P, True, include_noise=True), np.array([mean, reading.std()]))
    assert_close(model.quantile(P, 0.9, include_noise=True), reading.ppf(0.9))
    assert_close(model.exceedance(P, 1, include_noise=True), reading.sf(1))
    draws = model.sample(P, 6000, seed=0, include_noise=True)
    assert_close(np.cov(draws.T), covariance + 0.3 * np.eye(6), 0.06)
    with pytest.raises(ValueError, match="no reading"):
        model.predict(P, block=[[0, 0]], include_noise=True)


@pytest.mark.parametrize("lazy", [False, True])
def test_under_a_transform_maps_and_draws_of_new_readings_agree(lazy):
    X = np.repeat(scattered(120)[0], 2, axis=0)
    y = np.exp(simulate(KERNEL, X) + np.random.default_rng(0).normal(0, 0.6, 240))
    model, grid = gd.Kriging().fit(X, y), {"x": [20.0, 50, 80], "y": [30.0, 60]}
    field, new = (model.predict_grid(grid, thresholds=2, include_noise=n) for n in (False, True))
    assert (field.describes, new.describes) == ("the field", "a new reading")
    assert_close(new["prediction"], field["prediction"], 1e-6)
    assert (new["variance"] > field["variance"]).all()
    draws = model.sample_grid(grid, 3000, seed=0, lazy=lazy, include_noise=True)
    assert_close((draws > 2).mean("draw"), new["exceedance"][0], 0.04)


def test_a_few_repeats_do_not_change_what_a_result_means():
    X = scattered(400)[0]
    X[:15] = X[15:30]
    y = simulate(KERNEL, X) + np.random.default_rng(1).normal(0, 0.8, 400)
    models = [gd.Kriging().fit(X[first:], y[first:]) for first in (0, 15)]
    assert models[0].noise_ == 0
    stds = [model.predict(scattered(50, seed=1)[0], True)[1].mean() for model in models]
    assert stds[0] == pytest.approx(stds[1], rel=0.08)
    assert models[0].cross_validate(np.arange(400) % 4)["variance"].min() > 0.3


def test_inclined_holes_are_held_out_whole():
    X, hole = fans()
    folds = gd.Kriging(k.Exponential(1, 60)).fit(X, hole * 1.0).cross_validate("auto")["fold"]
    assert (folds.groupby(hole).nunique() == 1).all()


def test_a_drive_is_held_out_in_stretches_and_a_turned_grid_is_not():
    along = np.linspace(0, 9, 400)
    road = np.c_[along + np.sin(3 * along), 4 * np.sin(along / 2)]
    turned = np.indices((20, 20)).reshape(2, -1).T @ [[0.8, 0.6], [-0.6, 0.8]]
    folds = [
        gd.Kriging(KERNEL).fit(X, along).cross_validate("auto")["fold"] for X in (road, turned)
    ]
    changes = [np.mean(np.diff(fold) != 0) for fold in folds]
    assert changes[0] < 0.1 < 0.7 < changes[1]


def test_given_groups_are_held_out_and_saved(in_folder):
    X, y = scattered(200)
    table = pd.DataFrame({"x": X[:, 0], "y": X[:, 1], "v": y, "crew": [*"abcdefghij"] * 20})
    table.loc[3, "v"] = np.nan
    with pytest.warns(gd.GpdaskWarning, match="dropped 1"):
        model = gd.Kriging().fit(table[["x", "y"]], table["v"], groups=table["crew"])
    assert "holding out whole groups" in str(model.notes_)
    model.save("model.zarr")
    folds = gd.load("model.zarr").cross_validate("auto")["fold"]
    assert (folds.groupby(table["crew"]).nunique() == 1).all()
    table.to_csv("in.csv", index=False)
    flags = "--value v --groups crew --spacing 9 --include-noise -o out.nc"
    assert main(["krige", "in.csv", *flags.split()]) == 0
    found = xr.load_dataset("out.nc")
    assert "whole groups" in found.notes
    assert_close(found["variance"], model.predict_grid(spacing=9)["variance"], 1e-6)


@pytest.mark.parametrize(
    ("groups", "message"),
    [([1] * 30, "one group"), ([1, 2], "each of the 30"), ([None, 1, 2] * 10, "10 row")],
)
def test_bad_groups_are_refused(groups, message):
    with pytest.raises(ValueError, match=message):
        gd.Kriging().fit(*scattered(30), groups=groups)


def test_steep_layers_are_found():
    X, _ = fans()
    true = k.Exponential(1, (150, 150, 12), azimuth=40, roll=65)
    found = gd.Kriging(transform="none").fit(X, simulate(true + k.Nugget(0.02), X.values)).kernel_
    lags = np.random.default_rng(0).normal(0, 30, (500, 3))
    assert (
        np.corrcoef(*(kernel(lags, np.zeros((1, 3)))[:, 0] for kernel in (true, found)))[0, 1] > 0.9
    )


def test_a_transform_is_chosen_with_covariates():
    X, depth = scattered(600)[0], np.random.default_rng(1).normal(size=600)
    y = stats.gamma(0.3).ppf(
        stats.norm.cdf(0.8 * simulate(KERNEL + k.Nugget(0.3), X) - 0.4 * depth)
    )
    model = gd.Kriging().fit(X[:300], y[:300], depth[:300])
    mean = model.predict(X[300:], covariates=depth[300:])
    assert model._posterior.transform.name and mean.min() >= 0
    assert mean.sum() == pytest.approx(y[300:].sum(), rel=0.2)
    assert model.coefficients_["estimate"].iloc[1] < 0


@pytest.mark.parametrize("lazy", [False, True])
def test_draws_stop_at_zero_where_the_map_does(lazy):
    X = scattered(300)[0]
    model = gd.Kriging().fit(X, abs(4.5 + 3 * simulate(k.Exponential(1, 4), X)))
    assert "stops at zero" in str(model.notes_)
    assert model.sample_grid(size=20, seed=0, spacing=5, lazy=lazy).min() == 0


def test_scattered_rays_are_no_source_and_the_intervals_hold(reference):
    cells = reference("fieldwork/dose.nc", xr.load_dataset).to_dataframe().reset_index()
    some, others = cells.sample(300, random_state=0), cells.sample(2000, random_state=1)
    model = gd.PointSources([(0, 13.6), (0, 11.2), (0, 7.2)]).fit(some[[*"xyz"]], some["dose"])
    low, high = model.quantile(others[[*"xyz"]], [0.025, 0.975])
    assert len(model.sources_) == 1 and others["dose"].between(low, high).mean() > 0.9


def test_arsenic_with_its_limits_and_depth(reference):
    data, truth = (reference(f"fieldwork/bangladesh-{p}.csv.gz") for p in ("fit", "truth"))
    below, at = data["censored"] == 1, {"covariates": truth[["logdepth"]]}
    with pytest.warns(gd.GpdaskWarning, match="averaged 77"):
        model = gd.Kriging().fit(
            data[["lon", "lat"]], data["value"] * (1 + below), data[["logdepth"]], below=below
        )
    draws = model.sample(truth[["lon", "lat"]], 200, 0, **at)
    low, high = np.quantile((draws > 50).sum(axis=1), [0.025, 0.975])
    assert low < (truth["value"] > 50).sum() < high and draws.min() >= 0
    assert (
        np.sqrt(np.mean((model.predict(truth[["lon", "lat"]], **at) - truth["value"]) ** 2)) < 81.5
    )


def test_an_update_that_contradicts_the_kernel_gets_a_warning():
    X = scattered(130)[0]
    y = simulate(KERNEL, X)
    model = gd.Kriging(KERNEL).fit(X[:100], y[:100])
    model.update(X[100:], y[100:])
    with pytest.warns(gd.GpdaskWarning, match="standard deviations from the model"):
        model.update(X[100:], y[100:] + 3)


def test_directions_and_negated_limits_get_a_warning(in_folder):
    X, y = scattered(40)
    wind = xr.DataArray(y * 50 % 360, attrs={"standard_name": "wind_from_direction"})
    with pytest.warns(gd.GpdaskWarning, match="directions"):
        gd.Kriging(KERNEL).fit(X, wind)
    arsenic = np.exp(y - 1).round(1)
    pd.DataFrame({"As": np.where(arsenic < 5, -5, arsenic)}).to_csv("soil.csv", index=False)
    with pytest.warns(gd.GpdaskWarning, match="detection limit"):
        gd.read_table("soil.csv", ["As"])
