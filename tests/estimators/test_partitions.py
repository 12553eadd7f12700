"""Readings that stay on the workers give the maps that the same readings give in memory."""

import pickle

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import get_task_stream
from hypothesis import given, settings
from hypothesis import strategies as st

import gpdask as gd
from gpdask.inputs import partitions
from gpdask.inputs.readings import Readings
from gpdask.notices import GpdaskWarning
from tests.helpers import assert_close, exponential, krige

KERNEL, XY = "exponential(1, 200)", ["x", "y"]
LOCAL = {"kernel": KERNEL, "noise": 0.01, "method": "local"}
RANDOM = np.random.default_rng(0)
#: Everywhere and far outside, in the town, and between the nodes of the lattice.
TARGETS = np.r_[
    RANDOM.uniform(-200, 1200, (40, 2)), RANDOM.normal([800, 700], 4, (20, 2)), [[30.0, 50.0]]
]


@pytest.fixture(autouse=True, scope="module")
def small_partitions():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(partitions, "ONE_PARTITION", 1024)
        patch.setattr(partitions, "PARTITION_BYTES", 40 * 500)
        yield


@pytest.fixture
def never_gathered(monkeypatch):
    monkeypatch.delattr(Readings, "gathered")


def survey(lattice=False):
    """A country, a town and a track, with an ocean between them."""
    random, along = np.random.default_rng(1), np.linspace(0, 1, 700)
    country = random.uniform(0, [400, 1000], (700, 2))
    if lattice:
        country = np.indices((20, 45)).reshape(2, -1).T * 20.0
    town = random.normal([800, 700], 3, (900, 2))
    track = np.c_[500 + 400 * along, 100 + 50 * np.sin(9 * along)] + random.normal(0, 0.1, (700, 2))
    table = pd.DataFrame(np.r_[country, town, track], columns=XY)
    table["value"] = np.sin(table.x / 90) + np.cos(table.y / 70) + random.normal(0, 0.1, len(table))
    table["height"] = np.cos(table.x / 300)
    return table


def lazily(table, parts=4):
    return dd.from_pandas(table, npartitions=parts, sort=False)


def moments(model, **keywords):
    return np.array(model.predict(TARGETS, return_std=True, **keywords))


def both(table, make, y="value", **columns):
    """A model fitted to the table in memory, and one fitted to its partitions."""
    models = [
        make().fit(rows[XY], rows[y], **{key: rows[name] for key, name in columns.items()})
        for rows in (table, lazily(table))
    ]
    assert models[1]._state.data.whole is not None
    return models


@settings(max_examples=6)
@given(
    parts=st.integers(1, 9),
    seed=st.integers(0, 99),
    threads=st.integers(1, 6),
    lattice=st.booleans(),
    neighbors=st.sampled_from([None, 9]),
)
def test_the_map_is_the_same_for_any_partitioning_order_and_workers(
    parts, seed, threads, lattice, neighbors
):
    table = survey(lattice)
    expected = gd.Kriging(**LOCAL, neighbors=neighbors).fit(table[XY], table["value"])
    rows = lazily(table.sample(frac=1, random_state=seed, ignore_index=True), parts)
    with dask.config.set(num_workers=threads):
        model = gd.Kriging(**LOCAL, neighbors=neighbors).fit(rows[XY], rows["value"])
        assert len(model._state.data) < len(table) / 2
        assert_close(moments(model), moments(expected))


def test_each_target_is_kriged_from_its_true_nearest(never_gathered):
    rows = lazily(table := survey())
    model = gd.Kriging(**LOCAL, neighbors=12).fit(rows[XY], rows["value"])
    points, targets = table[XY].to_numpy(), table[XY].to_numpy()[::190] + 0.01
    for target, *found in zip(targets, *model.predict(targets, return_std=True)):
        near = np.argsort(np.linalg.norm(points - target, axis=1))[:12]
        values = table["value"].to_numpy()[near]
        mean, variance = krige(exponential(1, 200), points[near], values, target[None], 0.01)
        assert_close(found, [mean[0], np.sqrt(variance[0, 0])])


def test_a_fine_map_reads_only_the_partitions_around_it(never_gathered):
    models, window = both(survey(), lambda: gd.Kriging(**LOCAL)), np.linspace(100, 110, 8)
    expected, field = (model.predict_grid({"x": window, "y": window}) for model in models)
    xr.testing.assert_allclose(field.compute(), expected.compute(), atol=1e-9)
    asked = [key for key in dict(field.__dask_graph__()) if str(key[0]).startswith("near")]
    assert 0 < len(asked) < len(models[1]._posterior.solver.latest.groups[0].variables[0].pieces)
    assert field.attrs["observations"] == 2300


def _arrays(table):
    return da.from_array(table[XY].to_numpy(), (500, 1)), da.from_array(table["value"].values, 777)


def _dataset(table):
    dataset = xr.Dataset({name: ("row", table[name].to_numpy()) for name in table}).chunk(row=600)
    return dataset[XY], dataset["value"]


@pytest.mark.parametrize(
    "inputs",
    [
        _arrays,
        _dataset,
        lambda table: (lazily(table)[XY].values, lazily(table)["value"].values),
        lambda table: ({name: lazily(table)[name] for name in XY}, lazily(table)["value"]),
        lambda table: ((mixed := lazily(table).shuffle("height"))[XY], mixed["value"]),
    ],
)
def test_any_lazy_input_stays_on_the_workers(inputs, never_gathered):
    table = survey()
    model = gd.Kriging(**LOCAL).fit(*inputs(table))
    assert model._state.data.whole is not None
    assert_close(moments(model), moments(gd.Kriging(**LOCAL).fit(table[XY], table["value"])))


def test_the_input_is_evaluated_once():
    calls = []
    rows = lazily(survey()).map_partitions(
        lambda part: calls.append(len(part)) or part, meta=survey()
    )
    gd.Kriging(**LOCAL).fit(rows[XY], rows["value"]).predict(TARGETS)
    assert sum(calls) == 2300


def test_columns_whose_partitions_differ_are_paired_by_their_labels():
    table = survey()
    backwards = lazily(table[::-1])["value"]
    with pytest.warns(GpdaskWarning) as caught:
        model = gd.Kriging(**LOCAL).fit(lazily(table)[XY], backwards)
    assert "were brought to this process" in str(caught[0].message)
    assert_close(moments(model), moments(gd.Kriging(**LOCAL).fit(table[XY], table["value"])))


def test_missing_rows_and_repeats_are_counted_over_all_partitions(never_gathered):
    table = survey()
    table = pd.concat([table, table[:50].assign(value=0.0)], ignore_index=True)
    table.loc[600:1299, "value"] = np.nan  # a whole partition, and more
    with pytest.warns(GpdaskWarning) as caught:
        expected, model = both(table, lambda: gd.Kriging(KERNEL, method="local"))
    messages = [str(warning.message) for warning in caught]
    assert messages.count("dropped 700 of 2350 rows with missing values") == 2
    assert sum(text.startswith("averaged 50 duplicate") for text in messages) == 2
    assert model._attrs()["averaged_duplicates"] == 50
    assert_close(moments(model), moments(expected), 1e-7)
    rows = lazily(table.dropna())
    with pytest.raises(ValueError, match="are both at"):
        gd.Kriging(KERNEL, duplicates="error").fit(rows[XY], rows["value"])


def test_a_bad_row_is_named_with_its_partition():
    table = survey()
    table.loc[2000, "value"] = np.inf
    rows = lazily(table)
    with pytest.raises(ValueError, match=r"infinite value.*partition 3"):
        gd.Kriging(**LOCAL).fit(rows[XY], rows["value"])


def test_fields_with_gaps_and_a_noise_for_each_reading(never_gathered):
    table = survey()
    table["other"], table["error"] = table["height"].where(table.index % 3 > 0), table.x / 1e4
    make = lambda: gd.Kriging(KERNEL, method="local")  # noqa: E731
    expected, model = both(table, make, ["value", "other"], noise="error")
    assert_close(moments(model), moments(expected))
    assert_close(model.noise_.compute(), table["error"])


def test_classes_that_some_partitions_lack(monkeypatch, never_gathered):
    table = survey()
    table["rock"] = np.where(table.x < 450, "sand", np.where(table.y > 400, "clay", "lime"))
    table["value"] += 5 * (table["rock"] == "lime") * (table.index % 2)
    table.loc[(table["rock"] == "lime") & (table.index % 2 == 0), "rock"] = "clay"
    expected, model = both(table, lambda: gd.Kriging(**LOCAL), covariates=["rock"])
    clay = pd.DataFrame({"rock": ["clay"] * len(TARGETS)})
    assert_close(moments(model, covariates=clay), moments(expected, covariates=clay), 1e-7)
    monkeypatch.setattr(partitions, "ONE_PARTITION", 512)
    _, model = both(table, lambda: gd.Kriging(**LOCAL), covariates=["rock"])
    assert "slopes of the trend are estimated from a sample" in model.notes_[-1]
    assert model._state.data.labels.levels == (("clay", "lime", "sand"),)
    lime, clay = (
        model.predict([[700.0, 50.0]], covariates=pd.DataFrame({"rock": [name]}))
        for name in ("lime", "clay")
    )
    assert abs(lime - clay - 5) < 0.1


def test_a_search_radius(never_gathered):
    expected, model = both(survey(), lambda: gd.Kriging(**LOCAL, max_distance=60, neighbors=20))
    assert np.isnan(moments(model)).any()
    np.testing.assert_allclose(moments(model), moments(expected), atol=1e-9)


def test_degrees_across_the_date_line(never_gathered):
    table = survey()
    table["x"], table["y"] = (table.x / 50 + 350) % 360 - 180, table.y / 50 + 40
    targets = np.r_[table[XY].to_numpy()[::60] + 0.001, [[-179, 55], [179, 45]]]
    expected, model = both(table, lambda: gd.Kriging(**LOCAL, geographic=True))
    assert model._state.data.labels.frame == expected._state.data.labels.frame
    assert_close(model.predict(targets), expected.predict(targets), 1e-7)


@pytest.mark.parametrize("every", [3, 40])
def test_cokriging(every, never_gathered, tmp_path):
    table = survey()
    table["value"] = table["value"].where(table.index % every == 0)
    structures = [(KERNEL, [[1, 0.5], [0.5, 1]])]
    make = lambda: gd.CoKriging(structures, noise=0.01, method="local")  # noqa: E731
    expected, model = both(table, make, ["value", "height"])
    assert_close(moments(model), moments(expected))
    model.save(tmp_path / "model")
    assert_close(moments(gd.load(tmp_path / "model")), moments(expected))


def test_indicators(never_gathered):
    table = survey()
    table["rock"] = np.where(table.index == 2299, "gold", np.where(table.value > 0, "a", "b"))
    for y, thresholds in (("value", [0, 1]), ("rock", None)):
        make = lambda t=thresholds: gd.IndicatorKriging(thresholds=t, **LOCAL)  # noqa: E731
        expected, model = both(table, make, y)
        assert_close(model.predict_proba(TARGETS), expected.predict_proba(TARGETS))
        assert list(model.predict(TARGETS[:3])) == pytest.approx(
            list(expected.predict(TARGETS[:3]))
        )


def test_what_needs_all_readings_in_one_process_still_answers():
    expected, model = both(survey(), lambda: gd.Kriging(**LOCAL))
    assert_close(model.log_marginal_likelihood(), expected.log_marginal_likelihood())
    assert_close(model.weights(TARGETS[:2])[0], expected.weights(TARGETS[:2])[0])
    more = TARGETS[:5] + 1, np.ones(5)
    assert_close(moments(model.update(*more)), moments(expected.update(*more)))
    pd.testing.assert_frame_equal(model.cross_validate(2), expected.cross_validate(2))


def test_a_model_is_saved_by_partition_and_survives_pickling(tmp_path, never_gathered):
    table = survey().rename(index="row {}".format)
    expected, model = both(table, lambda: gd.Kriging(**LOCAL, transform="none"))
    model.save(tmp_path / "model")
    assert len(list((tmp_path / "model" / "shards").iterdir())) == 4
    for copy in (gd.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert_close(moments(copy), moments(expected))
        assert copy._attrs()["observations"] == 2300


def test_files_that_changed_since_the_fit_are_noticed(tmp_path):
    survey().to_parquet(path := tmp_path / "readings.parquet")
    rows = dd.read_parquet(path)
    stored = pickle.dumps(gd.Kriging(**LOCAL).fit(rows[XY], rows["value"]))
    survey().assign(value=1.0).to_parquet(path)
    with pytest.raises(ValueError, match="reading them again gave other rows"):
        pickle.loads(stored).predict(TARGETS)


def test_on_a_cluster_and_after_it(client):
    table = survey()
    sent, lazy = both(table, lambda: gd.Kriging(**LOCAL))
    on_cluster = moments(sent), moments(lazy)
    with dask.config.set(scheduler="sync"):
        expected = moments(gd.Kriging(**LOCAL).fit(table[XY], table["value"]))
        for found in (*on_cluster, moments(sent), moments(lazy)):
            assert_close(found, expected)


def test_lazy_targets_are_sorted_and_come_back_in_their_order(never_gathered):
    make = lambda: gd.Kriging(**LOCAL, neighbors=8)  # noqa: E731
    expected, model = both(table := survey(), make)
    targets = table[XY].sample(frac=1, random_state=0) + 0.3
    mean, std = model.predict(lazily(targets[["y", "x"]], 3), return_std=True, lazy=True)
    assert mean.chunks == ((767, 767, 766),)
    assert_close(dask.compute(mean, std), expected.predict(targets, return_std=True))
    assert_close(expected.predict(targets[:9], lazy=True).compute(), expected.predict(targets[:9]))


def test_leaving_one_out_gives_the_table_of_the_same_readings_in_memory(never_gathered):
    table = survey().rename(index=lambda row: 3 * row)
    table.loc[::7, "value"] = np.nan
    with pytest.warns(GpdaskWarning, match="dropped"):
        expected, model = both(table, lambda: gd.Kriging(**LOCAL))
    pd.testing.assert_frame_equal(model.cross_validate(), found := expected.cross_validate())
    pd.testing.assert_series_equal(gd.scores(model.cross_validate(lazy=True)), gd.scores(found))


@pytest.mark.parametrize(
    "how", [{"folds": 2}, {"folds": 2, "blocks": 150.0}, {"blocks": True, "folds": 2}]
)
def test_lazy_folds_are_predicted_from_the_others(how, never_gathered):
    expected, model = both(survey(), lambda: gd.Kriging(**LOCAL, neighbors=8))
    table = model.cross_validate(**how, lazy=True).compute()
    assert 0.1 < table["fold"].mean() < 0.9
    pd.testing.assert_frame_equal(
        table, expected.cross_validate(table["fold"].to_numpy()), atol=1e-3
    )


def test_the_hull_is_that_of_all_readings(never_gathered):
    angles = RANDOM.uniform(0, 7, 2000)
    table = pd.DataFrame({"x": np.cos(angles), "y": np.sin(angles), "value": np.sin(2 * angles)})
    window = {"x": np.linspace(0.7, 0.71, 30), "y": np.linspace(0.7, 0.71, 30)}
    expected, model = both(table, lambda: gd.Kriging(**LOCAL, neighbors=4))
    inside, found = (
        m.predict_grid(window, mask="hull").prediction.notnull() for m in (expected, model)
    )
    assert 0.5 < inside.mean() < 0.9
    assert (inside == found).all()


def test_the_automatic_fit_is_the_same_for_any_partitions_and_workers(monkeypatch, client):
    monkeypatch.setattr(partitions, "ONE_PARTITION", 8192)
    monkeypatch.setattr(partitions, "PARTITION_BYTES", 1 << 18)
    table = pd.DataFrame(np.random.default_rng(2).uniform(0, 1000, (20_000, 2)), columns=XY)
    truth = np.sin(table.x / 40) * np.cos(table.y / 60)
    table["value"] = truth + np.random.default_rng(3).normal(0, 0.1, len(table))
    rows, backwards = lazily(table, 3), lazily(table[::-1].reset_index(drop=True), 7)
    with get_task_stream() as stream:
        first = gd.Kriging().fit(rows[XY], rows["value"])
    assert sum(str(task["key"]).startswith("as_task") for task in stream.data) > 1
    with dask.config.set(scheduler="sync"):
        second = gd.Kriging().fit(backwards[XY], backwards["value"])
    assert str(first.kernel_) == str(second.kernel_)
    assert "by holding out single observations" in "".join(first.notes_)
    mean, std = first.predict(table[XY][:500] + 1e-3, return_std=True)
    assert np.std(mean - truth[:500]) < 0.04
    assert np.mean(std) == pytest.approx(0.1, rel=0.2)  # the noise is taken for a nugget


def test_workers_that_are_too_small_are_refused_with_the_sizes(client, monkeypatch, never_gathered):
    rows = lazily(survey())
    monkeypatch.setattr(partitions, "_IDLE_WORKER", 3e9)
    with pytest.raises(
        MemoryError, match=r"2,300 readings needs 3.0 GB in each worker.*2.0 GB each"
    ):
        gd.Kriging(**LOCAL).fit(rows[XY], rows["value"])


def test_readings_that_share_the_finest_cube_are_thinned_alike():
    table = survey()
    table.loc[0, XY] = 3e8
    expected, model = both(table[::-1], lambda: gd.Kriging(**LOCAL))
    assert_close(moments(model), moments(expected), 1e-6)


def test_a_site_that_fills_a_neighbourhood_is_warned_of():
    table = survey()
    table.loc[:300, XY] = 5.0
    with pytest.warns(GpdaskWarning, match="one site can fill all 32 places") as caught:
        both(table, lambda: gd.Kriging(**LOCAL))
    assert len(caught) == 2


def test_errors_speak_of_all_readings_and_not_of_the_sample():
    rows = lazily(table := survey())
    bad = table.index[table["value"] <= 0]
    with pytest.raises(ValueError, match=rf"{len(bad)} row.s. are not, such as row {bad[0]} "):
        gd.Kriging(**LOCAL, transform="log").fit(rows[XY], rows["value"])
    with pytest.raises(ValueError, match="noise is a variance"):
        gd.Kriging(KERNEL, noise=None).fit(rows[XY], rows["value"])


def test_results_line_up_with_the_files_of_a_table(tmp_path):
    table = survey().assign(fold=lambda rows: rows.index % 2)
    table.loc[5, "value"] = np.nan
    lazily(table, 6).to_parquet(tmp_path, write_index=False)
    rows = dd.read_parquet(tmp_path)
    with pytest.warns(GpdaskWarning, match="dropped 1 of"):
        model = gd.Kriging(**LOCAL, neighbors=8).fit(rows[XY], rows["value"])
    found = rows.assign(mean=model.predict(rows[XY], lazy=True)).compute()
    assert_close(found["mean"], model.predict(table[XY]))
    assert list(model.cross_validate(rows["fold"])["fold"]) == list(table["fold"].drop(5))


def test_a_rare_class_keeps_its_coefficient_among_many_readings(monkeypatch):
    monkeypatch.setattr("gpdask.vecchia.likelihood._TREND_TERMS", 200)
    table, rare = survey(), np.arange(2300) == 1000
    model = gd.Kriging(**LOCAL).fit(table[XY], table["value"] + 5 * rare, rare * 1.0)
    assert model.coefficients_["estimate"].iloc[1] == pytest.approx(5, abs=0.4)
    assert model.coefficients_["std"].iloc[1] < 0.15
