"""A search radius: what is in reach is used, and nothing else."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import gpdask as gd
from gpdask import kernels as k
from gpdask.cli import main
from tests.helpers import assert_close, krige, no_trend, scattered

X, Y = scattered(300)
P = 1.4 * scattered(40, seed=1)[0] - 20
KERNEL = k.Exponential(1, (40, 8), azimuth=30) + k.Nugget(0.05)


def by_hand(reach, fewest=1, most=None, **keywords):
    moments = np.full((2, len(P)), np.nan)
    for at, (target, far) in enumerate(zip(P[:, None], cdist(P, X))):
        rows = np.flatnonzero(far <= reach)
        if len(rows) >= fewest:
            rows = rows[np.argsort(-KERNEL(target, X[rows])[0])[:most]]
            moments[:, at] = [
                moment.item() for moment in krige(KERNEL, X[rows], Y[rows], target, **keywords)
            ]
    return moments


def assert_same(model, expected, targets=P):
    mean, std = model.predict(targets, True)
    np.testing.assert_allclose([mean, std**2], expected, rtol=0, atol=1e-9)


def test_gstat_has_the_same_values_and_the_same_empty_cells(reference):
    data, expected = reference("meuse/observations.csv"), reference("meuse/gstat_cokriging.csv")
    model = gd.Kriging(k.Spherical(0.59, 897) + k.Nugget(0.05), max_distance=250, min_neighbors=3)
    model.fit(data[["x", "y"]], data["log_zinc"])
    assert expected["radius_prediction"].isna().any()
    columns = expected[["radius_prediction", "radius_variance"]].to_numpy().T
    assert_same(model, columns, reference("meuse/targets.csv")[["x", "y"]])


@given(st.floats(3, 60), st.integers(1, 6), st.none() | st.integers(6, 30))
def test_each_target_is_kriged_from_what_is_in_reach(reach, fewest, most):
    model = gd.Kriging(KERNEL, max_distance=reach, min_neighbors=fewest, neighbors=most)
    assert_same(model.fit(X, Y), by_hand(reach, fewest, most))


def test_a_known_mean_and_noise():
    model = gd.Kriging(KERNEL, trend=0, noise=0.2, max_distance=15).fit(X, Y)
    assert_same(model, by_hand(15, noise=0.2, design=no_trend))


def test_a_point_on_the_circle_is_in_reach():
    model = gd.Kriging(KERNEL, max_distance=5).fit([[3, 4], [30, 40]], [1.0, 2.0])
    np.testing.assert_allclose(model.predict([[0, 0], [0, -1e-6]]), [1, np.nan])


def test_on_the_sphere_it_is_in_km_and_time_does_not_count():
    days = pd.to_datetime(["2020-01-01", "2024-01-01"])
    places = pd.DataFrame({"lon": [179.9, 100], "lat": 0.0, "time": days})
    model = gd.Kriging(k.Exponential(1, 50), geographic=True, max_distance=30).fit(places, [1, 2.0])
    targets = pd.DataFrame({"lon": [-179.9, -179.7], "lat": 0.0, "time": days[[1, 0]]})
    np.testing.assert_allclose(model.predict(targets), [1, np.nan])


def test_validation_leaves_out_the_point_itself():
    with pytest.warns(gd.GpdaskWarning, match="too few others are in reach"):
        table = gd.Kriging(KERNEL, max_distance=6, min_neighbors=2).fit(X, Y).cross_validate()
    others = (cdist(X, X) <= 6) & ~np.eye(len(X), dtype=bool)
    assert (table["prediction"].isna() == (others.sum(axis=1) < 2)).all()
    row = others.sum(axis=1).argmax()
    expected = krige(KERNEL, X[others[row]], Y[others[row]], X[[row]])[0][0]
    assert_close(table["prediction"][row], expected)


def test_a_map_on_a_cluster_from_a_saved_model(client, tmp_path):
    gd.Kriging(KERNEL, max_distance=9, min_neighbors=3).fit(X, Y).save(tmp_path / "m")
    model = gd.load(tmp_path / "m")
    assert_same(model, by_hand(9, 3))
    field = model.predict_grid({"x": np.r_[P[0, 0], 115], "y": P[:1, 1]}).compute()
    np.testing.assert_allclose(field["prediction"].values[0], [by_hand(9, 3)[0, 0], np.nan])
    assert field.attrs["max_distance"] == 9


def test_the_command_takes_a_radius(in_folder):
    pd.DataFrame({"x": X[:, 0], "y": X[:, 1], "v": Y}).to_csv("in.csv", index=False)
    pd.DataFrame(P, columns=["x", "y"]).to_csv("at.csv", index=False)
    flags = ["--kernel", repr(KERNEL), "--max-distance", "9", "--min-neighbors", "3"]
    main(["krige", "in.csv", "--value", "v", "--at", "at.csv", "-o", "out.csv", *flags])
    np.testing.assert_allclose(pd.read_csv("out.csv")["prediction"], by_hand(9, 3)[0])


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"min_neighbors": 3}, "give that too"),
        ({"max_distance": -1}, "positive number"),
        ({"max_distance": 9, "method": "exact"}, "uses every observation"),
        ({"max_distance": 9, "min_neighbors": 9, "neighbors": 8}, "would be empty"),
    ],
)
def test_settings_that_make_no_sense(keywords, message):
    with pytest.raises(ValueError, match=message):
        gd.Kriging(KERNEL, **keywords).fit(X, Y)


@pytest.mark.parametrize(
    ("keywords", "key", "entry"),
    [({"neighbors": 8}, "neighbors", 8), ({"max_distance": 30}, "search", None)],
)
def test_a_saved_model_names_the_solver_after_its_neighbourhood(keywords, key, entry):
    dispatcher = gd.Kriging(KERNEL, **keywords).fit(X, Y)._posterior.solver
    record = dispatcher.record(False)
    assert record == {"routes": {"allowed": [key], "solved": [key]}, key: entry}
    restored = dispatcher.restore(dispatcher.problem, dispatcher.options, record)
    assert restored.record(False) == record


def test_with_everything_in_reach_a_linear_trend_has_the_exact_variance():
    model = gd.Kriging(KERNEL, trend="linear", max_distance=1000).fit(X[:25], Y[:25])
    mean, std = gd.Kriging(KERNEL, trend="linear").fit(X[:25], Y[:25]).predict(P, True)
    assert_same(model, [mean, std**2])
