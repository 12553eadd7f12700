"""Search ellipsoids, sectors and limits for each hole, against a search by hand."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpdask as gd
from gpdask import kernels as k
from gpdask.cli import main
from tests.helpers import assert_close, krige, scattered

COLLARS = scattered(25)[0]
X = np.c_[COLLARS.repeat(20, axis=0), np.tile(np.arange(20) * 2.0, 25)]
X += np.random.default_rng(0).normal(0, 0.1, X.shape)
Y, HOLES = np.sin(X[:, 0] / 15) + np.cos(X[:, 2] / 5), np.arange(25).repeat(20)
P = scattered(12, 3, seed=1)[0] * [1, 1, 0.4]


def by_hand(lags, reach, most, sectors, per_hole):
    """The rows that are taken, of readings at these lags in the unit of the search."""
    taken, seen, filled = [], np.zeros(25), np.zeros(sectors)
    distances = np.linalg.norm(lags, axis=1)
    for row in np.argsort(distances)[: np.sum(distances <= reach)]:
        angle = np.arctan2(lags[row, 1], lags[row, 0]) % (2 * np.pi)
        sector = (lags[row] < 0) @ [1, 2, 4] if sectors == 8 else int(angle / (2 * np.pi) * sectors)
        seen[HOLES[row]] += 1
        if seen[HOLES[row]] <= per_hole and filled[sector] < -(-most // sectors):
            filled[sector] += 1
            taken.append(row)
    return taken[:most]


@given(
    st.integers(4, 30),
    st.sampled_from([1, 3, 4, 8]),
    st.integers(1, 20),
    st.none() | st.floats(0, 180),
)
def test_each_target_takes_what_a_search_by_hand_does(most, sectors, per_hole, azimuth):
    kernel, radii, axes = k.Exponential(1, 30), None, np.eye(3)
    if azimuth is not None:
        kernel, radii = k.Exponential(1, (40, 30, 20), azimuth=azimuth), (90, 50, 8)
        east, north = np.sin(np.radians(azimuth)), np.cos(np.radians(azimuth))
        axes = np.array([[east, north, 0], [-north, east, 0], [0, 0, 1]]) / np.c_[list(radii)]
    search = {"neighbors": most, "sectors": sectors, "max_per_group": per_hole}
    model = gd.Kriging(kernel, max_distance=radii, **search).fit(X, Y, groups=HOLES)
    for target, found in zip(P, model.predict(P)):
        rows = by_hand((X - target) @ axes.T, 1 if radii else np.inf, most, sectors, per_hole)
        assert_close(found, krige(kernel, X[rows], Y[rows], target[None])[0][0], 1e-7)


def test_an_ellipsoid_takes_all_within_it_from_a_file_too(in_folder):
    kernel, radii = k.Exponential(1, 30), np.array([30, 20, 3])
    pd.DataFrame(np.c_[X, Y], columns=[*"xyzv"]).to_csv("t.csv", index=False)
    pd.DataFrame(P, columns=[*"xyz"]).to_csv("at.csv", index=False)
    line = "krige t.csv --value v --kernel exponential(1,30) --max-distance 30,20,3 --at at.csv"
    assert main([*line.split(), "-o", "o.csv"]) == 0
    for target, found in zip(P, pd.read_csv("o.csv")["prediction"]):
        rows = np.linalg.norm((X - target) / radii, axis=1) <= 1
        expected = krige(kernel, X[rows], Y[rows], target[None])[0][0] if rows.any() else np.nan
        np.testing.assert_allclose(found, expected, 1e-7)


def test_folds_and_saved_models_keep_the_groups(tmp_path):
    model = gd.Kriging(k.Exponential(1, 30), sectors=8, max_per_group=2).fit(X, Y, groups=HOLES)
    rest = gd.Kriging(**model.get_params()).fit(X[100:], Y[100:], groups=HOLES[100:])
    assert_close(model.cross_validate(HOLES < 5)["prediction"][:100], rest.predict(X[:100]))
    rest.fit(X[1:], Y[1:], groups=HOLES[1:])
    assert_close(model.cross_validate()["prediction"][:1], rest.predict(X[:1]))
    model.save(tmp_path / "m.zarr")
    assert_close(gd.load(tmp_path / "m.zarr").predict(P), model.predict(P))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"max_distance": (10, 10)}, "2 radii, but there are 3 axes"),
        ({"max_distance": (10, 10, 0)}, "positive number"),
        ({"max_per_group": 3}, "give groups="),
        ({"sectors": 4, "method": "exact"}, "drop it, or sectors="),
    ],
)
def test_a_search_that_cannot_be_is_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        gd.Kriging(k.Exponential(1, 30), **keywords).fit(X, Y)
