"""Stacks with no settings: the race of forms, its parts, and the errors that it states."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import gpdask as gd
from benchmarks.generated_stacks import as_stack, field, ruled_by
from gpdask import kernels as k
from gpdask.cli import main
from gpdask.inputs.observations import read_observations
from gpdask.notices import Notes
from gpdask.selection import overlays
from gpdask.stacks.climatology import YEAR, Climatology, Cycles
from gpdask.stacks.folds import sampled_slices
from gpdask.stacks.persistence import Autocovariance
from gpdask.stacks.places import Places, Slices
from gpdask.stacks.sequential import covariance_for, fill_sequentially
from tests.helpers import assert_close, exponential, krige, scattered
from tests.stacks.test_given import cells, watched


def rmse(errors):
    return float(np.sqrt(np.nanmean(np.square(np.asarray(errors)))))


def flattened(stack):
    points, index = cells(stack), np.arange(len(stack))
    values, times = stack.values.reshape(len(stack), -1), (stack.time - stack.time[0]).dt.days
    places = Places(read_observations(points, np.ones(len(points)), Notes()))
    return places, Slices(index, times.values * 1.0, values, np.empty((*values.shape, 0)))


def assert_honest(filled, variance, truth, gaps):
    errors, variance = (filled - truth).values[gaps], variance.values[gaps]
    assert 0.9 < np.mean(errors**2 < 1.96**2 * variance) < 0.985
    assert 1 / 1.3 < rmse(errors) / np.sqrt(variance.mean()) < 1.3
    return rmse(errors)


@pytest.mark.parametrize(
    ("rule", "words", "share"),
    [
        ("pattern", "place's mean", 0.25),
        ("weather", "time as an axis|first guess", 0.85),
        ("seasons", "seasonal", 0.5),
    ],
)
def test_the_form_follows_what_rules_the_stack(rule, words, share):
    truth, stack = ruled_by(rule, 30, 26)
    filled, variance = stack.gpdask.fill_gaps(return_variance=True)
    alone = stack.gpdask.fill_gaps("matern(1, 4)") - truth
    error = assert_honest(filled, variance, truth, gaps := stack.isnull().values)
    assert error < share * rmse(alone.values[gaps])
    assert any(word in filled.gpdask_form for word in words.split("|"))
    assert "it beat the slices alone" in filled.gpdask_notes
    assert 0.7 < filled.gpdask_held_out_rmse / error < 1.6


def test_chunks_change_nothing_and_a_day_reads_only_its_halo():
    stack = ruled_by("weather", 20, 26)[1]
    stack[7] = np.nan
    lazy, reads = watched(stack, 1)
    filled, field = lazy.gpdask.fill_gaps(), stack.gpdask.krige(stack, coords=["x", "y", "time"])
    reads.clear()
    assert_close(filled[7], field["prediction"][7], 1e-5)
    assert 1 < len(reads) <= 9
    assert field["variance"][7].mean() > 1.5 * field["variance"][12].mean()


def test_modes_are_found_where_fields_come_and_go_at_random():
    random, (weather, stack) = np.random.default_rng(0), ruled_by("pattern", 40, 20)
    truth = 0.2 * weather + np.tensordot(
        random.normal(size=(40, 2)), field(random, (2, 20, 20), 0.5), 1
    )
    filled = truth.where(gaps := stack.notnull()).gpdask.fill_gaps()
    assert "2 EOF modes" in filled.gpdask_form
    assert rmse((filled - truth).values[~gaps]) < 0.25


def test_skewed_values_stay_positive_and_a_covariate_helps():
    truth, stack = (np.exp(array / 2) for array in ruled_by("pattern", 16, 20))
    filled = stack.gpdask.fill_gaps()
    assert filled.gpdask_transform in ("log", "square root") and filled.min() > 0
    wind = truth.copy(data=np.random.default_rng(0).normal(size=truth.shape))
    windy = (np.log(stack) + 3 * wind).gpdask.fill_gaps(covariates=wind)
    assert rmse(windy - np.log(truth) - 3 * wind) < 0.15


def test_stations_that_come_and_go_are_mapped_with_true_errors():
    random, X = np.random.default_rng(0), scattered(60)[0]
    axis = np.linspace(5, 95, 10)
    points = np.r_[X, np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)]
    lasting, daily = (
        np.linalg.cholesky(exponential(1, length)(points, points)) for length in (30, 200)
    )
    values = random.normal(size=160) @ lasting.T + random.normal(size=(60, 160)) @ daily.T
    running = (np.arange(60)[:, None] + random.integers(0, 60, 60)) % 60 < 40
    coords = {
        "time": pd.date_range("2020", periods=60),
        "x": ("site", X[:, 0]),
        "y": ("site", X[:, 1]),
    }
    stations = xr.DataArray(np.where(running, values[:, :60], np.nan), coords, ("time", "site"))
    mapped = stations.gpdask.krige({"x": axis, "y": axis}).compute()
    assert "anomalies" in mapped.form and "in all slices at once" in mapped.held_out
    assert_honest(mapped["prediction"], mapped["variance"], values[:, 60:].reshape(60, 10, 10), ...)
    assert_honest(*stations.gpdask.fill_gaps(return_variance=True), values[:, :60], ~running)


def test_a_stack_with_no_reading_or_one_value():
    stack = ruled_by("pattern", 5, 8)[1]
    with pytest.raises(ValueError, match="no place has a reading"):
        (stack * np.nan).gpdask.fill_gaps()
    with pytest.warns(gd.GpdaskWarning, match="constant"):
        assert_close((stack * 0 + 3).gpdask.fill_gaps(), np.full(stack.shape, 3))


def test_the_command_gives_the_same_with_its_variance_and_a_report(in_folder, undrawn):
    (stack := ruled_by("pattern", 12, 16)[1]).to_netcdf("in.nc")
    assert main(["fill", "in.nc", "--variance", "-o", "out.nc", "--report", "out.html"]) == 0
    expected = stack.gpdask.fill_gaps(return_variance=True)
    xr.testing.assert_allclose(xr.load_dataset("out.nc"), xr.merge(expected, compat="override"))
    gd.write_report(expected, "python.html")
    for name in ("out.html", "python.html"):
        with open(name, encoding="utf-8") as page:
            text = page.read()
        assert all(f"{row['rmse']:.4g}" in text for row in json.loads(expected[0].gpdask_forms))


def test_the_mean_field_has_no_outlines_of_clouds():
    truth, stack = ruled_by("pattern", 8, 30)
    offsets = 3 * field(np.random.default_rng(1), truth.shape, 10)
    places, slices = flattened(stack + offsets)
    whole, seen = (
        (truth + offsets).mean("time").values.ravel(),
        stack.notnull().any("time").values.ravel(),
    )
    means = (
        Climatology.of(places, slices, Cycles(), 0).fields[0],
        (stack + offsets).mean("time").values.ravel(),
    )
    ours, plain = (rmse(places.increments(np.where(seen, mean - whole, np.nan))) for mean in means)
    assert ours < 0.4 * plain


def test_cycles_are_those_that_the_times_resolve():
    assert Cycles.within(np.arange(100.0)) == Cycles()
    assert Cycles.within(np.arange(0, 9, 1 / 24)).periods == (1, 0.5)
    monthly = Cycles.within(np.arange(0, 2000, YEAR / 12))
    assert monthly.periods == (YEAR, YEAR / 2) and monthly.name == "seasonal cycle and trend"


@given(st.integers(1, 40_000), st.integers(10, 10**7))
def test_a_sample_is_a_bounded_set_of_slices(count, places):
    index = sampled_slices(count, places)
    assert (np.diff(index) > 0).all() and index[0] >= 0 and index[-1] < count
    assert min(count, 8) <= len(index) <= max(96, count / 4)


def test_a_sample_of_whole_years_sees_every_season():
    assert len(np.unique(sampled_slices(24 * 365, 3000) % 365 // 31)) == 12


def test_kriging_along_time_is_simple_kriging():
    model, lags = Autocovariance(2, 0.9, 0, 3, 1), np.array([-2.0, -1, 1])
    guess, left = model.krige(lags, np.array([[1, np.nan], [np.nan, np.nan], [3, np.nan]]))
    cross, between = 0.9 * np.exp([-2 / 3, -1 / 3]), 0.9 / np.e
    weights = np.linalg.solve([[1, between], [between, 1]], cross)
    assert_close([guess, left], [[weights @ [1, 3], 0], [1 - weights @ cross, 1]])


def test_outages_are_laid_over_runs_of_slices():
    random = np.random.default_rng(0)
    outages = np.repeat(random.random((10, 50)) < 0.7, 12, axis=0)
    assert (np.diff(overlays.slice_folds(outages, 3)) != 0).sum() < 10
    assert (np.diff(overlays.slice_folds(random.permutation(outages), 3)) != 0).all()


def test_filling_from_coarse_to_fine_is_close_to_dense_kriging():
    places, slices = flattened(ruled_by("weather", 1, 60)[1])
    points, values, kernel = (
        places.data.points,
        slices.values,
        k.Exponential(1, 12) + k.Nugget(0.01),
    )
    gaps, covariance = np.isnan(values[0]), covariance_for(kernel, places, None)
    mean, variance = fill_sequentially(covariance, places, None, values, 0, np.zeros(3600), gaps)
    exact = krige(exponential(1, 12), points[~gaps], values[0, ~gaps], points[gaps], noise=0.01)
    assert rmse((mean - exact[0]) / np.sqrt(exact[1].diagonal())) < 0.1
    assert rmse(np.log(variance / (exact[1].diagonal() + 0.01))) < 0.2
    some = gaps & (np.arange(3600) % 97 == 0)
    few = fill_sequentially(covariance, places, None, values, 0, np.zeros(3600), some)
    assert_close(few, [mean[some[gaps]], variance[some[gaps]]], 1e-3)


def test_a_table_with_clouds_is_validated_under_clouds():
    stack = ruled_by("weather", 8, 26)[1]
    table = stack.to_dataframe().reset_index().dropna()
    model = gd.Kriging().fit(table[["x", "y", "time"]], table["t"])
    assert overlays.HELD_OUT in " ".join(model.notes_)
    wide = as_stack(np.where(field(np.random.default_rng(0), (4, 60, 60), 6) < 0, 1, np.nan))
    values = (wide * field(np.random.default_rng(1), wide.shape, 4)).values.reshape(4, -1).T
    seen = ~np.isnan(values).all(axis=1)
    assert "size of the grid's gaps" in " ".join(
        gd.Kriging().fit(cells(wide)[seen], values[seen]).notes_
    )


def test_a_given_logarithm_is_raced_too():
    truth, stack = map(np.exp, ruled_by("pattern", 16, 20))
    filled = stack.gpdask.fill_gaps(transform="log")
    assert "anomalies" in filled.gpdask_form and filled.gpdask_transform == "log"
    assert rmse(np.log(filled / truth)) < 0.25
    with pytest.raises(ValueError, match="needs positive values"):
        (stack - 1).gpdask.fill_gaps(transform="log")


def test_a_stray_marker_is_named_with_its_slice():
    stack = ruled_by("pattern", 6, 12)[1]
    stack[4, 3, 3] = -999
    with pytest.warns(gd.GpdaskWarning) as caught:
        stack.gpdask.fill_gaps()
    assert any("slice 4 holds -999" in str(warning.message) for warning in caught)
