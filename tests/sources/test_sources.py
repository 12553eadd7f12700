"""Point sources against doses that are worked out here, ray by ray."""

import io

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from distributed import Client
from hypothesis import given
from hypothesis import strategies as st

import gpdask as gd
from benchmarks.rooms import OUTSIDE, SHIELDED, SMOOTH, Room
from gpdask.pinn import Ball, Box, Polygon, Unknown
from gpdask.pinn.domain import Domain
from gpdask.sources import rays
from gpdask.sources.scene import Scene
from tests.helpers import assert_close

WALL = {"x": (4.9, 5.1), "y": (0, 5)}
OPEN = Room((6, 5, 3), ((50, (2, 3, 1)),), background=0.5, count=30)
QUICK = {"starts": 4, "walls": 0}
RING = shapely.box(2, 1, 8, 7).difference(shapely.box(3, 2, 7, 6))
SOLIDS = [
    (Box(WALL), lambda p: (abs(p[:, 0] - 5) < 0.1) & (p[:, 1] > 0) & (p[:, 1] < 5)),
    (Box({"z": (1, 2)}), lambda p: abs(p[:, 2] - 1.5) < 0.5),
    (Ball((5, 4, 2), 2), lambda p: np.linalg.norm(p - (5, 4, 2), axis=1) < 2),
    (Ball((5, 4), 2), lambda p: np.hypot(p[:, 0] - 5, p[:, 1] - 4) < 2),
    (Polygon(RING), lambda p: shapely.contains_xy(RING, *p.T[:2])),
    (
        Box({"z": (-1, 2)}, within=Polygon([(1, 1), (9, 1), (1, 9)])),
        lambda p: (p[:, 2] < 2) & (p[:, :2].min(axis=1) > 1) & (p[:, 0] + p[:, 1] < 10),
    ),
]


@given(st.sampled_from(SOLIDS), st.integers(0, 1000), st.sampled_from([1, 2]))
def test_the_dose_through_a_solid_is_that_of_a_ray_walked_in_small_steps(solid, seed, power):
    place, *points = np.random.default_rng(seed).uniform(0, (10, 8, 4), (6, 3))
    scene = Scene.of(Domain(Box(SHIELDED.box)), 2, [gd.Shield(solid[0])])
    state = np.zeros(rays.SHIELDS + 2)
    state[[rays.POWER, rays.SOURCE_COUNT, rays.BACKGROUND]] = power, 1, np.log(0.01)
    state[[rays.DECAY, rays.SHIELDS, rays.SHIELDS + 1]] = np.log([0.1 * 10, 0.7 * 10, 0.5])
    state[rays.SOURCES : rays.SOURCES + 3] = scene.inward(place[None])[:, 0]
    state[rays.SOURCES + rays.STRENGTH] = np.log(30 / 10**power)
    r, steps = np.linalg.norm(points - place, axis=1), np.linspace(0, 1, 20001)[:, None]
    depth = 0.7 * r * [solid[1](place + steps * (point - place)).mean() for point in points]
    expected = 0.01 + 30 / r**power * np.exp(-0.1 * r - depth) * (1 + 0.5 * depth)
    assert_close(scene.log_doses(state[None], np.array(points))[0], np.log(expected), 3e-3)


@pytest.fixture(scope="module")
def shielded():
    return gd.PointSources(SHIELDED.box, shields=gd.Shield(WALL, 10)).fit(*SHIELDED.readings(101))


def test_a_known_wall_gives_the_sources_and_the_map(shielded):
    found = shielded.sources_
    assert_close(found[["x", "y", "z"]], [place for _, place in SHIELDED.sources], 0.1)
    assert (found["strength_lower"] < [300, 100]).all() and (
        found["strength_upper"] > [300, 100]
    ).all()
    assert (found["strength_upper"] < 1.2 * found["strength_lower"]).all()
    assert shielded.law_ == "inverse_square" and shielded.walls_.empty
    assert shielded.noise_ == pytest.approx(0.05**2, rel=0.5)
    field = shielded.predict_grid(spacing=0.5)
    error, hottest, coverage = SHIELDED.score(field["prediction"], field["variance"])
    assert error < 0.05 and 0.9 < hottest < 1.1 and coverage > 0.85
    assert_close(pd.read_csv(io.StringIO(field.attrs["sources"])), found, 1e-6)


def test_points_maps_quantiles_and_saved_models_agree(shielded, tmp_path):
    P, field = SHIELDED.cells()[0], shielded.predict_grid(SHIELDED.grid, quantiles=[0.9]).compute()
    mean, std = shielded.predict(P, return_std=True)
    assert_close(field["prediction"].values.ravel() / mean, 1)
    assert_close(field["variance"].values.ravel() / std**2, 1, 1e-6)
    upper = shielded.quantile(P[:1], 0.9)
    assert_close(shielded.exceedance(P[:1], upper[0]), 0.1, 1e-6)
    shielded.save(tmp_path / "m")
    loaded = gd.load(tmp_path / "m")
    xr.testing.assert_identical(
        loaded.predict_grid(SHIELDED.grid, quantiles=[0.9]).compute(), field
    )
    pd.testing.assert_frame_equal(loaded.sources_, shielded.sources_)
    assert repr(loaded.shields) == repr([shielded.shields]) and "2 source(s)" in repr(loaded)


def test_a_wall_that_nobody_mentioned_is_found():
    model = gd.PointSources(SHIELDED.box).fit(*SHIELDED.readings(101))
    assert_close(model.walls_[["x_start", "x_end", "y_end", "depth"]], [[5, 5, 5, 2]], 0.5)
    assert SHIELDED.score(model.predict(SHIELDED.cells()[0]))[0] < 0.1


def test_attenuation_and_build_up_are_learned():
    X, place = SHIELDED.readings(0)[0], np.array([1.0, 1, 2])
    r = np.linalg.norm(X - place, axis=1)
    depth = 1.5 * r * (X[:, 0].clip(4, 6) - 4) / (X[:, 0] - 1)
    shield = gd.Shield({"x": (4, 6)}, buildup=Unknown())
    model = gd.PointSources(SHIELDED.box, shields=shield, k=0, background=0, noise=1e-4, **QUICK)
    found = model.fit(X, 100 / r**2 * (1 + 0.8 * depth) * np.exp(-depth)).coefficients_["estimate"]
    assert found.to_dict() == pytest.approx({"attenuation[0]": 1.5, "buildup[0]": 0.8}, rel=0.1)


def test_sources_outside_and_their_law_are_found():
    model = gd.PointSources(OUTSIDE.box).fit(*OUTSIDE.readings(101))
    assert model.law_ == "diffusion"
    assert model.coefficients_["estimate"]["k"] == pytest.approx(0.4, rel=0.05)
    assert_close(model.sources_[["x", "y", "z"]], [place for _, place in OUTSIDE.sources], 0.4)


def test_readings_on_a_plane_give_the_offset_in_any_units():
    X = np.random.default_rng(0).uniform(0, 5, (40, 2))
    y = 0.1 + 20 / (((X - (2, 3)) ** 2).sum(axis=1) + 1.2**2)
    table = pd.DataFrame(1000 * X[:, ::-1] + (6e6, 5e5), columns=["northing", "easting"])
    found = gd.PointSources(**QUICK).fit(table, 1e-9 * y).sources_.iloc[0]
    assert_close(found[["easting", "northing", "offset"]], [5e5 + 2000, 6e6 + 3000, 1200], 20)
    assert found["strength"] == pytest.approx(20e-3, rel=0.03)


def test_many_readings_are_thinned_for_the_search_alone(brief_search):
    room = Room(OPEN.sides, OPEN.sources, background=0.5, count=3000)
    model = gd.PointSources(**QUICK).fit(*room.readings(0))
    assert room.score(model.predict(room.cells()[0]))[0] < 0.01


def test_validation_searches_again_without_each_fold():
    X, y = OPEN.readings(1)
    table = gd.PointSources(OPEN.box, **QUICK).fit(X, y).cross_validate(3)
    held = table["fold"].to_numpy() == 0
    again = gd.PointSources(OPEN.box, **QUICK).fit(X[~held], y[~held]).predict(X[held])
    assert_close(table["prediction"][held], again, 1e-6)
    assert np.mean((table["lower"] < y) & (y < table["upper"])) > 0.8


def test_a_cluster_draws_the_same_sources(cluster):
    here = gd.PointSources(**QUICK).fit(*OPEN.readings(1))
    expected = here.predict_grid(spacing=1).compute()
    with Client(cluster):
        there = gd.PointSources(**QUICK).fit(*OPEN.readings(1))
        xr.testing.assert_allclose(there.predict_grid(spacing=1).compute(), expected)
    assert_close(there.sources_, here.sources_, 1e-6)


@pytest.mark.filterwarnings("ignore:the peak")
def test_a_field_that_no_sources_make_is_kriged_with_a_warning():
    with pytest.warns(gd.GpdaskWarning, match="miss the readings"):
        model = gd.PointSources(SMOOTH.box, **QUICK).fit(*SMOOTH.readings(100))
    assert SMOOTH.score(model.predict(SMOOTH.cells()[0]))[0] < 0.3


def test_a_source_far_from_every_reading_leaves_the_peak_in_doubt():
    X = np.random.default_rng(0).uniform((0, 0, 0), (1.5, 1.5, 1), (15, 3))
    room = Room((10, 8, 4), ((300, (7, 6, 2)),), background=0.1)
    y = room.dose(X) * np.exp(0.05 * np.random.default_rng(1).normal(size=15))
    with pytest.warns(gd.GpdaskWarning, match="peak is poorly constrained.*measure near"):
        gd.PointSources(room.box, **QUICK).fit(X, y)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda X, y: gd.PointSources().fit(X, y - 9), "positive readings.*row"),
        (lambda X, y: gd.PointSources().fit(X[:5], y[:5]), "8 places"),
        (lambda X, y: gd.PointSources().fit(X[:, :1], y), "two or three axes"),
        (lambda X, y: gd.PointSources().fit(X, np.c_[y, y]), "one field"),
        (lambda X, y: gd.PointSources(crs="EPSG:4326").fit(X[:, :2], y), "project them"),
        (lambda X, y: gd.PointSources([(0, 1)] * 3).fit(X, y), "outside the domain"),
        (lambda X, y: gd.PointSources(sources=99).fit(X, y), "from 0 to 8"),
        (lambda X, y: gd.PointSources(law="cube").fit(X, y), "law must be"),
        (lambda X, y: gd.PointSources(shields=Box({"w": (0, 1)})).fit(X, y), "no axis 'w'"),
        (lambda X, y: gd.Shield(WALL, -1), "0 or more"),
    ],
)
def test_bad_input_is_named(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt(*OPEN.readings(0))
