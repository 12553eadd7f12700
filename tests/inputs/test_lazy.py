"""Columns of a shuffled Dask table stay paired, whichever function they are given to."""

import itertools

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gpdask as gd
from gpdask.inputs.lazy import compute_together
from gpdask.notices import Notes
from gpdask.pinn.readings import read_readings

KERNEL, XY = "exponential(1, 30)", ["x", "y"]
TARGETS = pd.DataFrame(np.random.default_rng(1).uniform(0, 100, (20, 2)), columns=XY)
TARGETS["depth"] = np.cos(TARGETS["y"] / 9)


@pytest.fixture(scope="module")
def table():
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.uniform(0, 100, (120, 2)), columns=XY)
    table["depth"] = np.cos(table["y"] / 9)
    table["zinc"] = 5 + np.sin(table["x"] / 12) + table["depth"]
    return table.assign(lead=table["zinc"] ** 2, error=random.uniform(0.01, 0.1, 120))


@pytest.fixture
def restless(table):
    """Like a merge, but certain to order its rows differently in every run."""
    runs = itertools.count()

    def reordered(part):
        return part.sample(frac=1, random_state=next(runs)).reset_index(drop=True)

    return dd.from_pandas(table, 3).map_partitions(reordered, meta=table[:0])


@pytest.fixture
def merged(table):
    left = dd.from_pandas(table[XY].reset_index(), 6)
    right = dd.from_pandas(table.drop(columns=XY).reset_index().sample(frac=1, random_state=0), 6)
    return left.merge(right, on="index")


def kriged(t):
    model = gd.Kriging(KERNEL).fit(t[XY], t["zinc"], t[["depth"]], noise=t["error"])
    return model.predict(TARGETS)


def updated(t):
    model = gd.Kriging(KERNEL).fit(TARGETS[XY], TARGETS["depth"] + 5)
    return model.update(t[XY], t["zinc"], noise=t["error"]).predict(TARGETS[XY] + 1)


def scored(t):
    model = gd.Kriging(KERNEL).fit(TARGETS[XY], TARGETS["x"] / 20, TARGETS["depth"])
    return model.score(t[XY], t["zinc"], t["error"], covariates=t["depth"])


def predicted(t):
    model = gd.Kriging(KERNEL).fit(TARGETS[XY], TARGETS["x"] / 20, TARGETS["depth"])
    return np.sort(model.predict(t[XY], covariates=t["depth"]))


def cokriged(t):
    model = gd.CoKriging([(KERNEL, [[1, 0.5], [0.5, 1]])], noise=[0.1, 0.2])
    model.fit({"x": t["x"], "y": t["y"]}, {"zinc": t["zinc"], "lead": t["lead"]})
    return [*model.predict(TARGETS).ravel(), model.score(t[XY], t[["zinc", "lead"]])]


def indicated(t):
    model = gd.IndicatorKriging(KERNEL, thresholds=5, noise=t["error"]).fit(t[XY], t["zinc"])
    return [*model.predict_proba(TARGETS).ravel(), model.score(t[XY], t["zinc"])]


def reconstructed(t):
    settings = {"kernel": KERNEL, "noise": t["error"]}
    return gd.reconstruct(t[XY], t["zinc"], spacing=20, kriging=settings)["prediction"]


def consensus(t):
    found = gd.insac(gd.Kriging(KERNEL, noise=t["error"]), t[XY], t["zinc"], t["x"] < 50)
    return found.model.predict(TARGETS)


def variograms(t):
    direct = gd.empirical_variogram(t[XY], t["zinc"], covariates=t["depth"])
    cross = gd.cross_variograms(t[XY], t[["zinc", "lead"]])
    return np.r_[direct["semivariance"], cross["semivariance"].values.ravel()]


def network_readings(t):
    rows = read_readings(t[XY], t["zinc"], None, False, Notes())[0]
    return rows[np.argsort(rows[:, 0])]


@pytest.mark.parametrize(
    "call",
    [
        *(kriged, updated, scored, predicted, cokriged, indicated),
        *(reconstructed, consensus, variograms, network_readings),
    ],
)
def test_the_inputs_of_a_call_are_computed_in_one_run(call, table, restless):
    np.testing.assert_allclose(call(restless), call(table), atol=1e-8)


def test_a_merge_gives_the_map_of_the_same_table_in_memory(table, merged):
    np.testing.assert_allclose(kriged(merged), kriged(table), atol=1e-8)


def test_a_merge_does_so_on_a_cluster_too(table, merged, client):
    np.testing.assert_allclose(kriged(merged), kriged(table), atol=1e-8)


def test_weights_carry_the_labels_of_their_own_targets(table):
    runs = itertools.count()
    named = table[XY].rename_axis("site")
    lazy = dd.from_pandas(named, 2).map_partitions(
        lambda part: part.sample(frac=1, random_state=next(runs)), meta=named[:0]
    )
    model = gd.Kriging(KERNEL).fit(TARGETS[XY], TARGETS["depth"])
    pd.testing.assert_frame_equal(model.weights(lazy)[0].sort_index(), model.weights(named)[0])


def test_arrays_that_share_a_task_get_one_run_of_it(table):
    runs, rows = itertools.count(), table[[*XY, "zinc"]].to_numpy()
    lazy = da.from_array(rows, (40, 3)).map_blocks(
        lambda block: np.random.default_rng(next(runs)).permutation(block), meta=rows[:0]
    )
    places = xr.Dataset({"x": ("row", lazy[:, 0]), "y": ("row", lazy[:, 1])})
    right = gd.Kriging(KERNEL).fit(table[XY], table["zinc"]).predict(TARGETS[XY])
    for X in (lazy[:, :2], places):
        found = gd.Kriging(KERNEL).fit(X, lazy[:, 2]).predict(TARGETS[XY].to_numpy())
        np.testing.assert_allclose(found, right, atol=1e-8)


@pytest.mark.parametrize("convert", [lambda t: t.values, lambda t: t.compute()])
def test_columns_from_separate_runs_of_a_shuffle_are_refused(table, restless, convert):
    shuffled = restless.shuffle("error")
    with pytest.raises(ValueError, match=r"X and y do not come from the same run.*persist"):
        gd.Kriging(KERNEL).fit(convert(shuffled[XY]), shuffled["zinc"])


def test_the_way_out_of_that_refusal_works(table, merged):
    held = merged.persist()
    model = gd.Kriging(KERNEL).fit(held[XY].values, held["zinc"].values)
    right = gd.Kriging(KERNEL).fit(table[XY], table["zinc"]).predict(TARGETS[XY])
    np.testing.assert_allclose(model.predict(TARGETS[XY].to_numpy()), right, atol=1e-8)


def test_a_shuffle_that_repeats_its_order_only_warns(table):
    ordered = dd.from_pandas(table, 3).sort_values("x")
    with pytest.warns(gd.GpdaskWarning, match="may be wrong"):
        X, y = compute_together({"X": ordered[XY].values, "y": ordered["zinc"].values})
    np.testing.assert_array_equal(y, table.set_index("x")["zinc"][X[:, 0]])


def test_a_named_index_pairs_the_rows_of_separate_shuffles(table):
    first, second = (
        dd.from_pandas(table.rename_axis("site")[names].reset_index(), 3).set_index("site")
        for names in (XY, ["zinc"])
    )
    with pytest.warns(gd.GpdaskWarning, match="paired by their index"):
        model = gd.Kriging(KERNEL).fit(first.shuffle("x"), second["zinc"])
    np.testing.assert_allclose(model.predict(table[XY]), table["zinc"], atol=1e-8)


@pytest.mark.parametrize("both", [False, True])
def test_an_array_from_a_table_that_reorders_itself_is_refused(restless, both):
    with pytest.raises(ValueError, match="each run orders them differently"):
        gd.Kriging(KERNEL).fit(
            restless[XY].values if both else restless[XY], restless["zinc"].values
        )


def test_arrays_from_a_shuffle_on_disk_are_refused_even_if_two_runs_agree(merged):
    with dask.config.set(scheduler="sync"), pytest.raises(ValueError, match="cannot be paired"):
        gd.Kriging(KERNEL).fit(merged[XY].values, merged["zinc"].values)


def test_inputs_whose_order_is_fixed_pass_in_silence(table):
    lazy, rows = dd.from_pandas(table, 3), np.random.default_rng(0).permutation(120)
    X, y = table[XY].to_numpy(), table["zinc"].to_numpy()
    right = gd.Kriging(KERNEL).fit(X, y).predict(X[:9] + 1)
    for pair in (
        (lazy[XY].values, lazy["zinc"].to_dask_array(lengths=True)),
        (lazy[XY], y),
        (da.from_array(X, 30)[rows], da.from_array(y, 30)[rows]),
        (dask.delayed(table[XY]), dask.delayed(table["zinc"])),
    ):
        np.testing.assert_allclose(gd.Kriging(KERNEL).fit(*pair).predict(X[:9] + 1), right)


def test_results_and_folds_by_position_warn_after_a_shuffle(merged):
    model = gd.Kriging(KERNEL).fit(merged[XY], merged["zinc"])
    with pytest.warns(gd.GpdaskWarning, match="may not line up"):
        model.predict(merged[XY])
    with pytest.warns(gd.GpdaskWarning, match="may belong to other rows"):
        model.cross_validate(merged["x"].compute() < 50)
    held = merged.persist()
    model.fit(held[XY], held["zinc"])
    np.testing.assert_allclose(model.predict(held[XY]), held["zinc"].compute())
    folds = model.cross_validate(held["x"].compute() < 50)["fold"]
    np.testing.assert_array_equal(folds, held["x"].compute() < 50)


def test_weights_and_seeds_are_paired_by_their_labels_as_values_are(table):
    named = table.set_axis([f"well {row}" for row in table.index])
    other = named.sort_values("x")
    model = gd.Kriging(KERNEL).fit(TARGETS[XY], TARGETS["depth"] + 5)
    scores = (model.score(named[XY], t["zinc"], t["error"]) for t in (named, other))
    assert next(scores) == pytest.approx(next(scores))
    first, second = (
        gd.insac(
            gd.Kriging(KERNEL, noise=0.01), named[XY], t["zinc"], t["x"] < 20, max_variance=1e-9
        )
        for t in (named, other)
    )
    np.testing.assert_array_equal(first.inliers, named["x"] < 20)
    np.testing.assert_array_equal(second.inliers, first.inliers)


def test_a_lazy_raster_among_the_covariates_is_not_loaded(restless):
    raster = xr.DataArray(da.ones((4, 4)), dims=("y", "x"))
    _, found = compute_together({"X": restless[XY], "covariates": {"height": raster}})
    assert dask.is_dask_collection(found["height"])
