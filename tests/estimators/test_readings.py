"""Limits, counts and directions, against dense algebra, quadrature and MCMC."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import gpdask as gd
from benchmarks.fieldwork import beside_mcmc
from gpdask import kernels as k
from gpdask.cli import main
from gpdask.solvers.dispatch import only
from gpdask.transforms.observation_models import Counts
from tests.helpers import assert_close, scattered, simulate

KERNEL = k.Exponential(1, 25)
X, P = np.split(scattered(500)[0], [300])
Z, TRUTH = np.split(simulate(KERNEL, np.vstack([X, P])), [300])
EXPOSURE = np.random.default_rng(0).integers(1, 20, 300)
COUNTS = np.random.default_rng(1).poisson(EXPOSURE * np.exp(Z))
SUCCESSES = np.random.default_rng(1).binomial(EXPOSURE, special.expit(Z))
LIMIT = np.exp(np.median(Z))
ASSAYS, BELOW = np.maximum(np.exp(Z), LIMIT), np.exp(Z) < LIMIT
READINGS = {
    "limits": ({"transform": "log"}, ASSAYS, {"below": BELOW}),
    "poisson": ({"likelihood": "poisson"}, COUNTS, {"exposure": EXPOSURE}),
    "binomial": ({"likelihood": "binomial"}, SUCCESSES, {"exposure": EXPOSURE}),
}


def fitted(kind, kernel=KERNEL, rows=slice(None), **keywords):
    settings, y, columns = READINGS[kind]
    columns = {name: column[rows] for name, column in columns.items()}
    return gd.Kriging(kernel, **settings, **keywords).fit(X[rows], y[rows], **columns)


def rmse(errors):
    return np.sqrt(np.mean(np.square(errors)))


@given(
    st.integers(0, 300), st.integers(1, 300), st.floats(-3, 3), st.floats(0.01, 4), st.booleans()
)
def test_the_moments_given_a_count_are_those_of_a_fine_sum(
    count, exposure, mean, variance, binomial
):
    count, z = min(count, exposure) if binomial else count, np.linspace(-16, 16, 40_001)
    reading = (
        stats.binom(exposure, special.expit(z)) if binomial else stats.poisson(exposure * np.exp(z))
    )
    logs = reading.logpmf(count) + stats.norm.logpdf(z, mean, variance**0.5)
    weights = special.softmax(logs)
    std = np.sqrt(weights @ (z - weights @ z) ** 2)
    model = Counts(np.array([count]), np.array([exposure]), binomial, np.zeros(1), np.ones(1))
    found = model.tilted(np.array([mean]), np.array([variance]))
    assert_close((found.mean - weights @ z) / std, 0, 0.01)
    assert_close(found.variance / std**2, 1, 0.02)
    assert_close(found.log_mass, special.logsumexp(logs) + np.log(z[1] - z[0]), 0.005)


def test_one_limit_gives_a_truncated_normal_and_its_probability():
    model = gd.Kriging(KERNEL, trend=0.0).fit([[0, 0], [1e5, 0]], [-0.5, 1], below=[True, False])
    mean, std = model.predict([[0, 0]], True)
    assert_close([mean[0], std[0] ** 2], stats.truncnorm(-np.inf, -0.5).stats(), 1e-3)
    assert_close(
        model.log_marginal_likelihood(), stats.norm.logcdf(-0.5) + stats.norm.logpdf(1), 1e-3
    )


@pytest.mark.parametrize("kind", ["censored", "poisson", "binomial"])
def test_posteriors_agree_with_mcmc(kind):
    means, stds = beside_mcmc(kind, 20_000, sites=8)
    assert means.max() < 0.08 and stds.max() < 0.12


def test_limits_from_above_mirror_those_from_below():
    y = np.log(ASSAYS)
    low = gd.Kriging(KERNEL).fit(X, y, below=BELOW).predict(P, True)
    high = gd.Kriging(KERNEL).fit(X, -y, above=BELOW).predict(P, True)
    assert_close(low, np.array(high) * [[-1], [1]], 1e-6)


@pytest.mark.parametrize("kind", READINGS)
@pytest.mark.parametrize("key", ["exact", "sparse", "iterative", "neighbors"])
def test_every_solver_takes_them(kind, key):
    kernel = k.Spherical(1, 40)
    mean, std = fitted(kind, kernel, slice(150), tolerance=0).predict(P[:20], True)
    with only(key):
        found = fitted(kind, kernel, slice(150), method="auto").predict(P[:20])
    assert_close((found - mean) / std, 0, 0.5 if key == "neighbors" else 1e-3)


@pytest.mark.parametrize("kind", READINGS)
@pytest.mark.parametrize(
    "how",
    [
        {"kernel": None},
        {"kernel": k.Exponential(3, 5), "optimize": "reml"},
        {"kernel": None, "mesh": 3},
    ],
)
def test_fitted_models_are_nearly_as_good_as_the_true_one(kind, how):
    link = special.logit if kind == "binomial" else np.log
    low, middle, high = link(fitted(kind, **how).quantile(P, [0.025, 0.5, 0.975])) - TRUTH
    assert rmse(middle) < 1.1 * rmse(link(fitted(kind).quantile(P, 0.5)) - TRUTH)
    assert np.mean(low * high < 0) > 0.85


def test_limits_beat_half_the_limit_with_no_settings():
    model = gd.Kriging().fit(X, ASSAYS, below=BELOW)
    halved = gd.Kriging(transform="log").fit(X, np.where(BELOW, LIMIT / 2, ASSAYS))
    errors = [rmse(np.log(m.quantile(P, 0.5)) - TRUTH) for m in (model, halved)]
    assert errors[0] < errors[1] and model.sample(P, 20, 0).min() >= 0
    assert model.predict_grid(spacing=50).attrs["below"] == 150


@pytest.mark.parametrize("kind", READINGS)
def test_validation_updates_and_saving_keep_what_the_readings_are(kind, tmp_path):
    model, (_, y, columns) = fitted(kind), READINGS[kind]
    mean, std = model.predict(P, True)
    model.save(tmp_path / "m.zarr")
    assert_close(gd.load(tmp_path / "m.zarr").predict(P, True), np.array([mean, std]))
    first = fitted(kind, rows=slice(200))
    grown = first.update(X[200:], y[200:], **{name: c[200:] for name, c in columns.items()})
    assert_close((grown.predict(P) - mean) / std, 0, 1e-6)
    held = model.cross_validate((np.arange(300) >= 200).astype(int))
    assert_close(held["prediction"][200:], first.predict(X[200:]), 0.02)
    table = model.cross_validate()
    assert (
        gd.scores(table)["coverage"] > 0.9 and stats.kstest(table["pit"], "uniform").pvalue > 0.01
    )


def test_a_prediction_under_a_limit_has_no_error():
    table = {
        "observed": [5, 5, 9],
        "prediction": [1, 7, 12],
        "variance": 1.0,
        "censored": [-1, -1, 1],
    }
    assert_close(gd.scores(table)[["mae", "coverage"]], [2 / 3, 2 / 3])


def test_repeats_under_a_limit_stay_under_it():
    with pytest.warns(gd.GpdaskWarning, match="averaged 2"):
        model = gd.Kriging(KERNEL).fit([0, 0, 9, 9, 20], [5, 5, 5, 3, 6], below=[1, 1, 1, 0, 0])
    assert model.predict([0])[0] < 5 and model.predict([9])[0] == pytest.approx(3)


@pytest.mark.parametrize(
    ("keywords", "y", "columns", "message"),
    [
        ({"likelihood": "poisson"}, [1, -2, 3], {}, "negative count, such as row 1"),
        ({"likelihood": "poisson"}, [1, 2.5, 3], {}, "fractional count"),
        ({"likelihood": "poisson"}, [0, 0, 0], {}, "all counts are zero"),
        ({"likelihood": "poisson"}, [1, 2, 3], {"exposure": [1, 0, 1]}, "not a positive number"),
        ({"likelihood": "binomial"}, [1, 5, 3], {"exposure": 4}, "more successes than trials"),
        ({"likelihood": "poisson", "transform": "log"}, [1, 2, 3], {}, "drop transform"),
        ({"likelihood": "gamma"}, [1, 2, 3], {}, "likelihood must be one of"),
        ({}, [1, 2, 3], {"exposure": 2}, "exposure belongs to counts"),
        ({}, [1, 2, 3], {"below": [True] * 3}, "all readings are censored"),
        ({}, [1, 2, 3], {"below": [0, 5, 0]}, "neither True nor False"),
        ({}, [1, 2, 3], {"below": [0, 1, 0], "above": [0, 1, 0]}, "both below and above"),
        ({}, [1, 2, 3], {"below": [0, 1]}, "one entry for each"),
        ({"period": 360}, [10, 20, -999], {}, "code for a calm"),
        ({"period": -1}, [1, 2, 3], {}, "full turn"),
    ],
)
def test_bad_readings_are_named(keywords, y, columns, message):
    with pytest.raises(ValueError, match=message):
        gd.Kriging(KERNEL, **keywords).fit(X[:3], y, **columns)


def test_files_give_limits_and_counts_as_python_does(in_folder):
    table = pd.DataFrame({"x": X[:, 0], "y": X[:, 1], "As": ASSAYS, "nd": BELOW})
    written = [f"< {value}" if below else value for value, below in zip(ASSAYS, BELOW)]
    table.assign(raw=written, n=COUNTS, t=EXPOSURE).to_csv("t.csv", index=False)
    with pytest.warns(gd.GpdaskWarning, match="below=table\\['raw_below'\\]"):
        read = gd.read_table("t.csv", ["raw"])
    assert_close(read["raw"], ASSAYS)
    assert read["raw_below"].tolist() == BELOW.tolist() and not read["raw_above"].any()
    for kind, flags in (
        ("limits", "raw --transform log"),
        ("limits", "As --below nd --transform log"),
        ("poisson", "n --likelihood poisson --exposure t"),
    ):
        line = f"krige t.csv --kernel exponential(1,25) --spacing 20 -o m.nc --value {flags}"
        assert main([*line.split(), "--overwrite", "--report", "r.html"]) == 0
        found = xr.load_dataset("m.nc")
        assert_close(found["prediction"], fitted(kind).predict_grid(found)["prediction"], 1e-6)
    with pytest.raises(ValueError, match="which is a limit"):
        gd.read_table("t.csv", ["raw"], lazy=True)
    table.assign(As="ND").to_csv("t.csv")
    with pytest.raises(ValueError, match="write the detection limit"):
        gd.read_table("t.csv", ["As"])


@pytest.mark.parametrize("period", [360, 180])
def test_directions_do_not_depend_on_where_zero_is(period, tmp_path):
    def turn(angles):
        return (angles + period / 2) % period - period / 2

    angles, truth = Z * period / 12, TRUTH * period / 12
    model = gd.Kriging(period=period).fit(X, angles % period)
    mean, std = model.predict(P, True)
    assert mean.min() >= 0 and mean.max() < period
    assert rmse(turn(mean - truth)) < 1.1 * rmse(gd.Kriging().fit(X, angles).predict(P) - truth)
    assert np.mean(abs(turn(mean - truth)) < 1.96 * std) > 0.9
    assert rmse(turn(model.sample(P, 200, 0) - mean)) == pytest.approx(rmse(std), rel=0.05)
    assert gd.scores(model.cross_validate())["rmse"] < 1.3 * rmse(std)
    shifted = gd.Kriging(period=period).fit(X, (angles + 100) % period).predict(P)
    assert_close(turn(shifted - 100 - mean), 0, 1e-3)
    model.save(tmp_path / "m.zarr")
    assert_close(gd.load(tmp_path / "m.zarr").predict(P), mean)
    with pytest.raises(ValueError, match="directions have no exceedance"):
        model.exceedance(P, 90)


def test_named_directions_need_no_setting_and_repeats_average_round_north():
    wind = xr.DataArray(Z * 30 % 360, attrs={"standard_name": "wind_from_direction"})
    assert_close(
        gd.Kriging().fit(X, wind).predict(P), gd.Kriging(period=360).fit(X, wind).predict(P)
    )
    with pytest.warns(gd.GpdaskWarning, match="averaged"):
        model = gd.Kriging(KERNEL, period=360).fit([0, 0, 50], [340, 10, 90])
    assert_close(model.predict([0]), 355)
