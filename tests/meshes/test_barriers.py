"""Barriers and azimuths as users give them, and the automatic fit on a mesh."""

import json

import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr

import gpdask as gd
from benchmarks.meshes import ramsay
from gpdask import kernels as k
from gpdask.cli import main
from gpdask.meshes import geometry
from tests.helpers import assert_close, scattered, simulate

KERNEL = k.Matern(1, 30, nu=1)
WALL = shapely.LineString([(50, -1e4), (50, 1e4)])
AXIS = np.arange(0.5, 100)


@pytest.fixture(autouse=True)
def small_meshes(monkeypatch):
    monkeypatch.setitem(geometry._NODES, 2, (900, 2500, 10_000))


def raster(values, **attrs):
    return xr.DataArray(values, {"y": AXIS, "x": AXIS}, ["y", "x"], attrs=attrs)


def table(X):
    return pd.DataFrame(X, columns=["x", "y"])


def one_reading(place, kernel=KERNEL, **keywords):
    """A model whose mean is the correlation with that place. Its other readings tell nothing."""
    X = table([place, (0, 0), (100, 100)])
    return gd.Kriging(kernel, trend=0.0, noise=[0, 1e9, 1e9], **keywords).fit(X, [1, 0, 0])


@pytest.mark.parametrize(
    "barrier",
    [
        WALL,
        WALL.buffer(0.01),
        [WALL, shapely.Point(900, 900).buffer(1)],
        {"type": "Feature", "geometry": WALL.__geo_interface__},
        raster(np.tile(AXIS == 50.5, (100, 1))),
        raster(np.tile(AXIS == 50.5, (100, 1))).T.isel(y=slice(None, None, -1)),
    ],
)
def test_a_barrier_thinner_than_a_cell_blocks_in_every_form(barrier):
    near, across = one_reading((45, 50), barriers=barrier, mesh=5).predict([[49.9, 50], [51.1, 50]])
    assert near > 0.9
    assert abs(across) < 1e-8


def test_cells_that_meet_at_their_corners_block():
    model = one_reading((45, 45), barriers=raster(np.eye(100, dtype=bool)[::-1]), mesh=0.8)
    assert abs(model.predict([[55, 55]])[0]) < 1e-8


def test_the_field_flows_round_a_walls_end():
    model = one_reading((45, 50), barriers=shapely.LineString([(50, -1e4), (50, 60)]))
    across = model.predict([[55, 58], [55, 40], [55, 10]])
    assert across[0] > 0.3
    assert (np.diff(across) < -0.05).all()
    assert across[1] < 0.5 * KERNEL([[45, 50]], [[55, 40]])[0, 0]


def test_the_variance_does_not_swell_on_a_shore_or_in_an_inlet():
    land = shapely.box(50, -1e4, 1e4, 1e4) - shapely.box(49, 48, 95, 52)
    X = table([(0, 0), (0, 100), (94, 50)])
    model = gd.Kriging(KERNEL, trend=0.0, noise=1e9, barriers=land, mesh=1.5).fit(X, [0, 0, 0])
    std = model.predict([[20, 50], [49.9, 20], [70, 50], [94.9, 51.9], [70, 70]], True)[1]
    assert_close(std[:4], 1, 0.01)
    assert np.isnan(std[4])


def test_barriers_in_another_system_and_across_the_date_line():
    lon = np.arange(1700, 1900)
    wall = {"type": "LineString", "coordinates": [(-179, -89), (-179, 89)]}
    X = pd.DataFrame({"lon": [179.5, 175, -175], "lat": [0, -5, 5]})
    for barrier in (wall, xr.DataArray([lon == 1810] * 2, {"lat": [-5, 5], "lon": lon / 10})):
        model = gd.Kriging("matern(1, 300, nu=1)", trend=0, geographic=True, barriers=barrier)
        near, across = model.fit(X, [1, 0, 0]).predict([[-179.5, 0], [-178.5, 0]])
        assert near > 0.7
        assert abs(across) < 1e-8
    to_degrees = pyproj.Transformer.from_crs(32631, 4326, always_xy=True).transform
    wall = shapely.LineString(np.c_[to_degrees([50, 50], [-1e3, 1e3])])
    wall = wall.__geo_interface__ | {"crs": "EPSG:4326"}
    model = one_reading((45, 50), barriers=wall, crs=32631)
    assert model.predict([[49, 50], [51, 50]]).round(6).astype(bool).tolist() == [True, False]


def test_a_ridge_on_the_sea_floor_parts_the_deep_water_only():
    axis = np.arange(2.5, 100, 5)
    x, _, depth = np.meshgrid(axis, axis, axis, indexing="ij")
    rock = xr.DataArray((abs(x - 50) < 5) & (depth > 30), dict.fromkeys("xyz", axis))
    X = pd.DataFrame([(40, 50, 85), (40, 50, 10), (0, 0, 0), (99, 99, 99)], columns=list("xyz"))
    model = gd.Kriging(k.Exponential(1, 30), trend=0.0, noise=1e9, barriers=rock, mesh=10)
    covariance = model.fit(X, np.zeros(4)).covariance(X[:2], X[:2] + np.array([20, 0, 0])).compute()
    assert covariance[0, 0] < 0.08 < 0.4 < covariance[1, 1]


@pytest.mark.parametrize("order", [["x", "y"], ["y", "x"]])
def test_an_azimuth_turns_the_longer_length_from_place_to_place(order):
    azimuth, kernel = (
        raster(np.tile(np.where(AXIS < 50, 30.0, 120), (100, 1))),
        k.Matern(1, (10, 3), nu=1),
    )
    X = table([(25, 50), (75, 50), (0, 0), (100, 100)])
    model = gd.Kriging(kernel, trend=0.0, noise=1e9, azimuth=azimuth, mesh=0.7).fit(
        X[order], np.zeros(4)
    )
    steps = 6 * np.exp(1j * np.linspace(0, np.pi, 7))
    for at, angle in enumerate((30, 120)):
        P = table(X.values[at] + np.c_[steps.real, steps.imag])
        expected = k.Matern(1, (10, 3), nu=1, azimuth=angle)(X.values[[at]], P.values)
        assert_close(model.covariance(X[at : at + 1], P).compute(), expected, 0.05)


def test_an_east_west_length_holds_at_every_longitude():
    X = pd.DataFrame({"lon": [0.0, 90, 180, -90], "lat": [30.0, 30, 30, -30]})
    kernel = k.Matern(1, (3000, 1000), nu=1)
    model = gd.Kriging(kernel, trend=0.0, noise=1e9, geographic=True, azimuth=90, mesh=200)
    model.fit(X, np.zeros(4))
    east, north = (
        model.covariance(X, X + np.array(s)).compute().diagonal() for s in ([10, 0], [0, 8.66])
    )
    assert_close(east, k.Matern(1, 3000, nu=1)([[0]], [[963]])[0, 0], 0.04)
    assert_close(north, k.Matern(1, 1000, nu=1)([[0]], [[963]])[0, 0], 0.04)


def test_unused_readings_and_empty_basins_are_counted():
    X, y = scattered(100)
    ring = shapely.Point(50, 50).buffer(22) - shapely.Point(50, 50).buffer(12)
    keep = np.hypot(*(X - 50).T) > 12
    inside = int(shapely.contains_xy(ring, *X.T).sum())
    with pytest.warns(gd.GpdaskWarning) as caught:
        model = gd.Kriging(KERNEL, noise=0.1, barriers=ring).fit(X[keep], y[keep])
    messages = "\n".join(str(warning.message) for warning in caught)
    assert f"{inside} reading(s) lie inside" in messages
    assert "1 basin(s)" in messages
    assert_close(model.predict([[50, 50]]), model.coefficients_["estimate"].values, 1e-9)
    assert not shapely.contains_xy(ring, *model.suggest(5, X).T).any()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"kernel": k.Spherical(2, 90)}, r"the nearest is Matern\(2, 35"),
        ({"kernel": KERNEL * KERNEL}, "one or two Matern terms"),
        ({"neighbors": 8}, "drop neighbors=8"),
        ({"optimize": "variogram"}, "drop optimize"),
        ({"mesh": 0}, "positive spacing"),
        ({"mesh": (1, 2, 3)}, "one for each"),
        ({"mesh": 1e-4}, "wider spacing"),
        ({"azimuth": 30}, "along, across"),
        ({"barriers": np.eye(3)}, "not a ndarray"),
        (
            {"barriers": {"type": "LineString", "coordinates": [(0, 0), (np.nan, 1)]}},
            "vertex is NaN",
        ),
        ({"barriers": shapely.Point(1, 1)}, "give a polygon or line"),
        ({"barriers": shapely.box(-9, -9, 109, 109)}, "lie outside the barriers"),
        ({"barriers": raster(np.eye(100)).assign_coords(x=AXIS + 1e5)}, "one reference system"),
    ],
)
def test_bad_input_is_refused_with_its_cause(keywords, message):
    X, y = scattered(30)
    with pytest.raises((TypeError, ValueError), match=message):
        gd.Kriging(**{"kernel": KERNEL, "barriers": WALL} | keywords).fit(table(X), y)


@pytest.mark.parametrize("keywords", [{}, {"kernel": KERNEL, "transform": "log"}])
def test_readings_inside_a_barrier_change_nothing(keywords):
    (X, y), island = scattered(120), shapely.Point(50, 50).buffer(20)
    inside, y = shapely.contains_xy(island, *X.T), np.exp(y)
    with pytest.warns(gd.GpdaskWarning, match=f"{inside.sum()} reading"):
        model = gd.Kriging(barriers=island, **keywords).fit(X, np.where(inside, -999, y))
    clean = gd.Kriging(barriers=island, **keywords).fit(X[~inside], y[~inside])
    assert_close(model.predict(X[~inside] + 0.01), clean.predict(X[~inside] + 0.01))
    assert len(model.cross_validate(np.arange(120) % 3)) == (~inside).sum()
    assert np.isnan(model.exceedance([[50, 50]], 1))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"barriers": shapely.box(1e5, 0, 2e5, 1)}, "block nothing"),
        (
            {"barriers": raster(np.eye(100)).isel(x=slice(20), y=slice(1, 20))},
            "beyond the barriers' raster",
        ),
        ({"azimuth": raster(np.tile(AXIS / 32, (100, 1)))}, "radians"),
        ({"barriers": shapely.LineString([(170, 0), (-170, 0)]), "geographic": True}, "long way"),
    ],
)
def test_a_likely_mistake_gets_a_warning(keywords, message):
    X, y = scattered(30)
    with pytest.warns(gd.GpdaskWarning) as caught:
        gd.Kriging(k.Matern(1, (40, 30), nu=1), **keywords).fit(table(X * 0.8), y)
    assert any(message in str(warning.message) for warning in caught)


def test_a_narrow_river_stays_connected(monkeypatch):
    monkeypatch.setattr(geometry, "_LATTICE", 200_000)
    x = np.linspace(0, 100, 200)
    P = np.c_[x, 15 * np.sin(x / 8)]
    land = shapely.box(-999, -999, 999, 999) - shapely.LineString(P).buffer(0.35)
    rows = np.r_[0:200:10, 199]
    model = gd.Kriging(k.Matern(1, 50, nu=1), barriers=land).fit(P[rows], np.sin(x[rows] / 20))
    assert_close(model.predict(P), np.sin(x / 20), 0.05)


def test_a_lazy_stack_tells_of_readings_inside_a_barrier():
    stack = xr.concat([raster(np.eye(100))[::10, ::10]] * 2, "time").chunk(time=1)
    stack[:, 0, 1] = np.nan
    with pytest.warns(gd.GpdaskWarning, match="inside a barrier"):
        stack.gpdask.fill_gaps(KERNEL, barriers=shapely.box(45, 45, 75, 75)).compute()


def test_with_no_settings_the_horseshoe_keeps_its_arms_apart(tmp_path, undrawn):
    (X, field, land), (P, truth, _) = ramsay(400, 0), ramsay(1000, 1)
    y = field + np.random.default_rng(0).normal(0, 0.3, 400)
    model, plain = (gd.Kriging(barriers=given).fit(X, y) for given in (land, None))
    errors = [np.sqrt(np.mean((m.predict(P) - truth) ** 2)) for m in (model, plain)]
    assert errors[0] < min(0.08, 0.75 * errors[1])
    assert 0.9 < gd.scores(model.cross_validate(5))["coverage"] < 0.99
    model.save(tmp_path / "model.zarr")
    assert_close(
        gd.load(tmp_path / "model.zarr").predict(P, True), np.array(model.predict(P, True))
    )
    gd.write_report(model, tmp_path / "report.html", model.predict_grid(spacing=0.1))
    assert "one scale" in (tmp_path / "report.html").read_text()


def test_two_scales_are_kept_only_where_they_earn_it(monkeypatch):
    monkeypatch.setitem(geometry._NODES, 2, (3000, 2500, 40_000))
    X = scattered(900)[0]
    long, short = k.Matern(20, 60, nu=1), k.Matern(1, 4, nu=1)
    for kernel, count in ((long, 1), (long + short, 2)):
        y = simulate(kernel + k.Nugget(0.02), X)
        leaves = gd.Kriging(mesh=1.2, transform="none").fit(X, y).kernel_.leaves()
        assert sum(isinstance(leaf, k.Matern) for leaf in leaves) == count


def test_an_oblique_anisotropy_is_found():
    X = scattered(500)[0]
    y = simulate(k.Matern(1, (40, 10), nu=1, azimuth=60) + k.Nugget(0.02), X)
    term = next(gd.Kriging(mesh=2, transform="none").fit(X, y).kernel_.leaves())
    assert abs(term.azimuth - 60) < 10
    assert 2.5 < term.length[0] / term.length[1] < 6


def test_a_short_length_in_a_wide_survey_is_fitted_in_a_window():
    X, kernel = scattered(6000)[0], k.Matern(1, 4, nu=1)
    y = gd.Kriging(kernel + k.Nugget(0.05)).sample(X, seed=0)[0]
    model = gd.Kriging(mesh=1, transform="none").fit(X, y)
    assert "of a window" in model._posterior.selection.held_out
    assert 3 < np.mean(next(model.kernel_.leaves()).length) < 5.3


def test_a_given_kernel_and_the_noise_are_refitted():
    X = scattered(400)[0]
    y = simulate(k.Matern(2, 20, nu=1) + k.Nugget(0.2), X)
    models = [gd.Kriging(KERNEL, noise="fit", optimize="reml", mesh=m).fit(X, y) for m in (None, 2)]
    assert_close(*(np.log([m.kernel_.length, m.kernel_.variance, m.noise_]) for m in models), 0.2)


def test_transforms_covariates_and_updates():
    X, y = scattered(120)
    model = gd.Kriging(KERNEL, noise=0.1, barriers=WALL, mesh=4)
    scores = model.fit(X, y, X[:, 0] ** 2).predict(X[:5] + 1, True, covariates=X[:5, 1] ** 2)
    model.set_params(transform="log").fit(X, np.exp(y), X[:, 0] ** 2)
    assert_close(
        model.predict(X[:5] + 1, covariates=X[:5, 1] ** 2), np.exp(scores[0] + scores[1] ** 2 / 2)
    )
    model.set_params(transform=None)
    first = np.argsort(X[:, 1])
    updated = model.fit(X[first[:40]], y[first[:40]]).update(X[first[40:]], y[first[40:]])
    assert_close(updated.predict(X), model.fit(X, y).predict(X), 1e-7)


@pytest.mark.parametrize("kernel", [KERNEL, None])
def test_a_stack_is_filled_from_its_own_side(kernel):
    random, axis = np.random.default_rng(0), AXIS[2::5]
    phases = random.uniform(0, 7, (2, 8, 1, 2))[..., (axis > 50).astype(int)]
    truth = np.sin(axis[:, None] / 20 + phases[0]) + np.sin(axis / 25 + phases[1])
    truth += random.normal(0, 0.02, truth.shape)
    stack = xr.DataArray(truth, {"time": pd.date_range("2020", periods=8), "y": axis, "x": axis})
    clouds = np.zeros(truth.shape, dtype=bool)
    for day in range(8):
        clouds[day, 2 * day : 2 * day + 6, 10:13] = True
    filled = (stack.where(~clouds).gpdask.fill_gaps(kernel, barriers=b) for b in (WALL, None))
    with_wall, without = (float((found - stack).std()) for found in filled)
    assert with_wall < 0.5 * without


def test_the_command_takes_files_and_gives_the_same_map(in_folder):
    X, y = scattered(60)
    table(X).assign(v=y).to_csv("in.csv", index=False)
    with open("wall.geojson", "w") as file:
        json.dump(WALL.__geo_interface__, file)
    (azimuth := raster(np.tile(AXIS, (100, 1)))).to_netcdf("valley.nc")
    flags = "krige in.csv --coords x,y --value v --spacing 5 -o out.nc --mesh 3"
    kernel, more = "matern(1, [30, 10], nu=1)", "--barriers wall.geojson --azimuth valley.nc"
    assert main([*flags.split(), *more.split(), "--kernel", kernel]) == 0
    model = gd.Kriging(kernel, barriers=WALL, azimuth=azimuth, mesh=3).fit(table(X), y)
    model.save("model.zarr")
    for same in (model, gd.load("model.zarr")):
        xr.testing.assert_allclose(xr.load_dataset("out.nc"), same.predict_grid(spacing=5))
