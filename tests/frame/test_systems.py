"""Data in one reference system, and targets, masks and rasters in another."""

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import rioxarray
import shapely
import xarray as xr
from affine import Affine
from hypothesis import given, settings
from hypothesis import strategies as st

import gpdask as gd
from gpdask.frame.mappings import stated_system
from tests.helpers import assert_close, exponential, krige
from tests.survey import (
    AXES,
    CELLS,
    DUTCH,
    FLAT,
    HEIGHT,
    LONLAT,
    ROUND,
    UTM,
    WGS,
    XY,
    ZINC,
    cells_of,
    flat,
    mapped,
    moved,
    on_sphere,
    refusal,
    run,
    save,
    table,
    write_tiff,
)

pytestmark = pytest.mark.usefixtures("in_folder")
DEGREES = ("lon", "lat")


def points_in(crs, **columns):
    return geopandas.GeoDataFrame(columns, geometry=shapely.points(moved(XY, crs)), crs=crs)


def opened(name):
    return rioxarray.open_rasterio(name).squeeze("band")


def code(field):
    return stated_system(field).crs.to_epsg()


def write_in(name, crs, values=HEIGHT):
    (west, south), (east, north) = np.quantile(moved(XY, crs), [0, 1], axis=0)
    dx, dy = (east - west) / 9, (south - north) / 7
    write_tiff(name, values, crs, Affine(dx, 0, west - dx / 2, 0, dy, north - dy / 2))


def test_degrees_are_mapped_on_a_projected_grid():
    write_tiff("dem.tif"), save("ll.csv", LONLAT, DEGREES)
    model = gd.Kriging(ROUND, crs=WGS).fit(table(LONLAT, DEGREES), ZINC)
    for field in (model.predict_grid(opened("dem.tif")), mapped("ll.csv --grid dem.tif", ROUND)):
        assert_close(field["prediction"].values.ravel(), on_sphere(moved(CELLS, WGS)), 1e-7)
        assert code(field) == 28992


def test_a_spacing_counts_in_the_system_that_is_asked_for(capsys):
    save("ll.csv", LONLAT, DEGREES)
    assert "--to-crs" in refusal(capsys, f"ll.csv --spacing 400 --crs {DUTCH}", kernel=ROUND)
    with pytest.raises(ValueError, match="are degrees"):
        gd.Kriging(ROUND, crs=DUTCH).fit(LONLAT, ZINC)
    model = gd.Kriging(ROUND, crs=WGS).fit(LONLAT, ZINC)
    for field in (
        model.predict_grid(spacing=400, crs=DUTCH),
        mapped(f"ll.csv --spacing 0.4km --to-crs {DUTCH}", ROUND),
    ):
        assert_close(np.diff(field["x"]), 400)
        assert_close(cells_of(field).min(axis=0), XY.min(axis=0), 0.01)
        assert_close(
            field["prediction"].values.ravel(), on_sphere(moved(cells_of(field), WGS)), 1e-7
        )


def test_metres_given_for_degrees_are_named(capsys):
    save("ll.csv", LONLAT, DEGREES)
    assert run("ll.csv --spacing 40", ROUND) == 0
    assert "spacing of 40 is in degrees" in capsys.readouterr().err
    with pytest.warns(gd.GpdaskWarning, match="spacing of 40 is in degrees"):
        gd.Kriging(ROUND, crs=WGS).fit(LONLAT, ZINC).predict_grid(spacing=40)


def test_targets_with_a_system_need_that_of_the_observations(capsys):
    save("xy.csv"), (targets := points_in(WGS)).to_file("wgs.geojson")
    assert "--crs" in refusal(capsys, "xy.csv --at wgs.geojson")
    with pytest.raises(ValueError, match=r"no reference system.*crs="):
        gd.Kriging(FLAT).fit(table(), ZINC).predict(targets)
    assert_close(mapped(f"xy.csv --at wgs.geojson --crs {DUTCH}")["prediction"], ZINC, 1e-4)
    assert_close(gd.Kriging(FLAT, crs=DUTCH).fit(table(), ZINC).predict(targets), ZINC, 1e-4)


def test_results_at_points_come_in_the_system_that_is_asked_for():
    save("xy.csv"), points_in(DUTCH).to_file("at.gpkg"), save("utm.csv", moved(XY, UTM))
    for targets in ("at.gpkg", "utm.csv"):
        field = mapped(f"xy.csv --crs {DUTCH} --at {targets} --to-crs {UTM}")
        assert_close(np.c_[field["x"], field["y"]], moved(XY, UTM), 1e-3)
        assert_close(field["prediction"], ZINC, 1e-4)
        assert code(field) == 25831


def test_another_datum_is_not_taken_for_the_grids():
    old = "EPSG:23031"
    points_in(old, zinc=ZINC).to_file("ed50.geojson"), write_in("utm.tif", UTM)
    field = mapped("ed50.geojson --grid utm.tif")
    expected = flat(moved(cells_of(field), old, UTM), moved(XY, old))
    assert_close(field["prediction"].values.ravel(), expected, 1e-7)
    data = gd.read_table("ed50.geojson", ["x", "y", "zinc"])
    model = gd.Kriging(FLAT).fit(data[["x", "y"]], data["zinc"])
    assert_close(model.predict_grid(opened("utm.tif"))["prediction"].values.ravel(), expected, 1e-7)


def test_a_label_is_neither_overridden_nor_ignored(capsys):
    points_in(DUTCH, zinc=ZINC).to_file("rd.geojson"), write_tiff("dem.tif")
    message = refusal(capsys, "rd.geojson --spacing 400 --crs EPSG:32631")
    assert DUTCH in message and "EPSG:32631" in message
    assert "its own system" in refusal(capsys, f"rd.geojson --grid dem.tif --to-crs {UTM}")
    with pytest.raises(ValueError, match=r"28992.*32631"):
        gd.Kriging(FLAT, crs=32631).fit(points_in(DUTCH), ZINC)
    points_in("EPSG:4258", zinc=ZINC).to_file("etrs.geojson")
    field = mapped("etrs.geojson --spacing 0.005", ROUND)
    expected = on_sphere(cells_of(field, *DEGREES), moved(XY, "EPSG:4258"))
    assert_close(field["prediction"].values.ravel(), expected, 1e-7)
    assert code(field) == 4258


def test_x_and_y_on_a_grid_in_degrees_are_degrees():
    save("xy.csv", LONLAT, "XY"), write_in("dem.tif", WGS)
    stations = xr.DataArray(ZINC, {"x": ("at", LONLAT[:, 0]), "y": ("at", LONLAT[:, 1])}, "at")
    for field in (
        mapped("xy.csv --grid dem.tif", ROUND),
        mapped(f"xy.csv --grid dem.tif --crs {WGS}", ROUND),
        stations.gpdask.krige(opened("dem.tif"), ROUND),
    ):
        assert_close(field["prediction"].values.ravel(), on_sphere(cells_of(field)), 1e-7)


def test_a_raster_is_kriged_onto_one_in_another_system():
    write_tiff("dem.tif"), write_in("utm.tif", UTM)
    field = opened("dem.tif").gpdask.krige(opened("utm.tif"), FLAT)
    expected = flat(moved(cells_of(field), DUTCH, UTM), CELLS, HEIGHT.ravel())
    assert_close(field["prediction"].values.ravel(), expected, 1e-7)
    from_raster = mapped("dem.tif --value 1 --grid utm.tif")
    assert_close(from_raster["prediction"].values.ravel(), expected, 1e-7)
    assert code(field) == code(from_raster) == 25831


def test_a_covariate_and_a_mask_are_converted():
    write_in("height.tif", WGS), write_tiff("dem.tif"), save("xy.csv")
    raster, box = opened("height.tif"), shapely.box(179_200, 330_250, 180_400, 331_500)
    outline = geopandas.GeoSeries([box], crs=DUTCH).to_crs(UTM)
    outline.to_file("box.gpkg")

    def design(points):
        x, y = map(xr.DataArray, moved(points, WGS).T)
        return np.c_[np.ones(len(points)), raster.sel(x=x, y=y, method="nearest")]

    inside = shapely.contains_xy(box, *CELLS.T)
    model = gd.Kriging(FLAT, crs=DUTCH).fit(XY, ZINC, {"height": raster})
    for field in (
        model.predict_grid(AXES, covariates={"height": raster}, mask=outline),
        mapped(f"xy.csv --crs {DUTCH} --grid dem.tif --raster height=height.tif --mask box.gpkg"),
    ):
        predicted = field["prediction"].values.ravel()
        assert (np.isfinite(predicted) == inside).all()
        assert_close(predicted[inside], flat(CELLS[inside], design=design), 1e-7)


def test_a_curvilinear_grid_is_mapped_at_its_longitudes_and_latitudes():
    places = moved(CELLS, WGS)
    lon, lat = places.T.reshape(2, 8, 10)
    counters = {"x": np.arange(10), "y": np.arange(8)}
    grid = xr.Dataset({"nav_lon": (("y", "x"), lon), "nav_lat": (("y", "x"), lat)}, counters)
    grid.to_netcdf("ocean.nc"), save("ll.csv", LONLAT, DEGREES)
    model = gd.Kriging(ROUND, geographic=True).fit(table(LONLAT, DEGREES), ZINC)
    for field in (model.predict_grid(grid), mapped("ll.csv --grid ocean.nc --plot", ROUND)):
        assert_close(field["prediction"].values.ravel(), on_sphere(places), 1e-7)
        assert_close(field["nav_lon"], lon)


@pytest.mark.parametrize(
    ("mapping", "names", "unit"),
    [
        (
            {
                "grid_mapping_name": "rotated_latitude_longitude",
                "grid_north_pole_latitude": 39.25,
                "grid_north_pole_longitude": -162.0,
            },
            ("rlon", "rlat"),
            "degrees",
        ),
        (
            {
                "grid_mapping_name": "lambert_conformal_conic",
                "standard_parallel": 50.0,
                "longitude_of_central_meridian": 10.0,
                "latitude_of_projection_origin": 50.0,
            },
            ("x", "y"),
            "km",
        ),
    ],
)
def test_a_system_may_be_given_by_its_parameters_alone(mapping, names, unit):
    system, size = pyproj.CRS.from_cf(mapping), 1000 if unit == "km" else 1
    ends = np.quantile(moved(LONLAT, system, WGS), [0, 1], axis=0).T / size
    axes = {
        name: (name, np.linspace(*limits, 5), {"units": unit}) for name, limits in zip(names, ends)
    }
    layer = names[::-1], np.zeros((5, 5)), {"grid_mapping": "crs"}
    grid = xr.Dataset({"t": layer, "crs": ((), 0, mapping)}, axes)
    grid.to_netcdf("model.nc"), save("ll.csv", LONLAT, DEGREES)
    expected = on_sphere(moved(cells_of(grid, *names) * size, WGS, system))
    model = gd.Kriging(ROUND, crs=WGS).fit(LONLAT, ZINC)
    for field in (model.predict_grid(grid), mapped("ll.csv --grid model.nc", ROUND)):
        assert_close(field["prediction"].values.ravel(), expected, 1e-7)
        assert_close(moved(LONLAT, stated_system(field).crs, WGS), moved(LONLAT, system, WGS), 1e-6)
    predicted = gd.Kriging(FLAT, crs=DUTCH).fit(XY, ZINC).predict_grid(grid)["prediction"]
    assert_close(predicted.values.ravel(), expected, 0.01)


def test_an_unknown_shift_of_datum_gets_a_warning():
    model = gd.Kriging(FLAT, crs="+proj=utm +zone=31 +ellps=intl").fit(moved(XY, UTM), ZINC)
    with pytest.warns(gd.GpdaskWarning, match="no shift between the datums"):
        model.predict(points_in(WGS))


@pytest.mark.parametrize(("centre", "turn"), [(0, 0), (0, 180), (180, 0), (180, 180)])
def test_longitudes_wrap_in_data_grids_and_masks(centre, turn):
    points = (XY - XY.mean(axis=0)) / 100 + [centre, 50]
    given = np.c_[(points[:, 0] + turn) % 360 - turn, points[:, 1]]
    grid = xr.Dataset(coords={"lon": np.arange(1.0, 360, 2), "lat": np.arange(41.0, 60, 2)})
    west, east = ((centre + np.array([-6, 6]) + 180) % 360 - 180).tolist()
    ring = [[west, 46], [east, 46], [east, 54], [west, 54], [west, 46]]
    outline = shapely.Polygon(ring)
    with open("area.geojson", "w") as file:
        file.write(shapely.to_geojson(outline))
    grid.to_netcdf("globe.nc"), save("ll.csv", given, DEGREES)
    kernel = "exponential(1, 500)"
    model = gd.Kriging(kernel, crs=WGS).fit(given, ZINC)
    for field in (
        model.predict_grid(grid, mask=outline),
        mapped("ll.csv --grid globe.nc --mask area.geojson", kernel),
    ):
        predicted = field["prediction"].transpose("lat", "lon").values.ravel()
        kept = np.isfinite(predicted)
        assert kept.sum() == 6 * 4
        expected = on_sphere(cells_of(field, *DEGREES)[kept], points, length=500)
        assert_close(predicted[kept], expected, 1e-7)
    assert model.predict_grid(spacing=1)["prediction"].size < 600


def test_degrees_west_and_south_are_negated():
    names = "Longitude (°W)", "Latitude (°S)"
    save("west.csv", LONLAT, names)
    model = gd.Kriging(ROUND, geographic=True).fit(table(LONLAT, names), ZINC)
    assert_close(model.predict(table(-LONLAT, DEGREES)), ZINC, 1e-6)
    assert_close(gd.read_table("west.csv", ["longitude", "latitude"]), -LONLAT)
    for flags in ("", "--coords Longitude,Latitude"):
        field = mapped(f"west.csv --spacing 0.005 {flags}", ROUND)
        cells = cells_of(field, "Longitude", "Latitude")
        assert_close(cells.min(axis=0), -LONLAT.max(axis=0))
        assert_close(field["prediction"].values.ravel(), on_sphere(cells, -LONLAT), 1e-7)


def test_swapped_degrees_are_not_kriged_as_flat_in_silence(capsys):
    swapped = (LONLAT + np.array([110, 0]))[:, ::-1]
    save("in.csv", swapped, DEGREES)
    assert "swapped" in refusal(capsys, "in.csv --spacing 0.005")
    with pytest.warns(gd.GpdaskWarning, match=r"taken as flat.*swapped"):
        gd.Kriging().fit(table(swapped, DEGREES), ZINC)


def test_spacings_count_longitude_first_on_the_command_line():
    save("in.csv", LONLAT, DEGREES)
    assert_close(
        np.diff(mapped("in.csv --coords lat,lon --spacing 0.01,0.005", ROUND)["lon"]), 0.01
    )


def test_the_hull_masks_what_lies_outside_the_data():
    save("xy.csv"), write_tiff("dem.tif")
    inside = shapely.intersects_xy(shapely.MultiPoint(XY).convex_hull, *CELLS.T)
    for field in (
        gd.Kriging(FLAT).fit(XY, ZINC).predict_grid(AXES, mask="hull"),
        mapped("xy.csv --grid dem.tif --mask hull"),
    ):
        assert (field["prediction"].notnull().values.ravel() == inside).all() and not inside.all()


def test_far_targets_always_get_a_warning(capsys):
    model, far = gd.Kriging(FLAT).fit(XY, ZINC), moved(XY, UTM)
    for call in (
        lambda: model.predict(far),
        lambda: model.sample(far),
        lambda: model.predict_grid({"x": far[:2, 0], "y": far[:2, 1]}),
    ):
        with pytest.warns(gd.GpdaskWarning, match="far from the observations"):
            call()
    save("xy.csv"), save("far.csv", far)
    assert run("xy.csv --at far.csv -q") == 0 and "far from" in capsys.readouterr().err


def test_a_saved_model_keeps_its_system_and_its_classes():
    soil = pd.Series(np.where(ZINC > 3, "clay", "sand"), name="soil")
    gd.Kriging(FLAT).fit(points_in(DUTCH), ZINC, soil).save("m.zarr")
    assert_close(gd.load("m.zarr").predict(points_in(WGS), covariates=soil), ZINC, 1e-4)


UNITS = {"m": 1.0, "km": 1000.0, "ft": 0.3048}
#: Each form is a system, a unit, whether y comes first, and a seed for the order of the rows.
FORMS = st.tuples(
    st.sampled_from([DUTCH, UTM, "EPSG:23031", "EPSG:3035", WGS, "EPSG:4258"]),
    st.sampled_from(list(UNITS)),
    st.booleans(),
    st.integers(0, 9),
)


def spelled(points, crs, unit, swapped, seed):
    """The table, and how many of a kernel's units make a metre."""
    if pyproj.CRS(crs).is_geographic:
        survey, size = table(moved(points, crs), DEGREES), 1000
    else:
        survey, size = (
            table(moved(points, crs) / UNITS[unit], (f"x ({unit})", f"y_{unit}")),
            UNITS[unit],
        )
    survey = survey.sample(frac=1, random_state=seed).iloc[:, :: -1 if swapped else 1]
    survey.attrs["crs"] = crs
    return survey, 1 / size


@pytest.mark.filterwarnings("ignore:the rows of y are in another order")
@settings(max_examples=60)
@given(FORMS, FORMS, st.booleans())
def test_a_survey_gives_one_map_however_it_is_written(x_form, p_form, labelled):
    (X, scale), (P, _) = spelled(XY, *x_form), spelled(CELLS, *p_form)
    model = gd.Kriging(gd.kernels.Exponential(1, 600 * scale), crs=x_form[0] if labelled else None)
    X.attrs = {}
    if not labelled and "lon" in X:
        model.set_params(geographic=True)
    model.fit(X, pd.Series(ZINC))
    try:
        mean, std = model.predict(P, True)
    except ValueError as error:
        assert not labelled and "no reference system" in str(error)
        return
    # Two datums of one projection cannot be told apart by their numbers.
    if labelled or {x_form[0], p_form[0]} != {UTM, "EPSG:23031"}:
        expected, covariance = krige(exponential(1, 600), XY, ZINC, CELLS)
        # The sphere and each projection have a scale of their own, and datums shift by a metre.
        assert_close(mean, expected[P.index], 0.02)
        assert_close(std**2, covariance.diagonal()[P.index], 0.01)


def test_workers_convert_their_own_cells(client):
    model = gd.Kriging(ROUND, crs=WGS, tile_size=16).fit(LONLAT, ZINC)
    predicted = model.predict_grid(AXES, crs=DUTCH)["prediction"].values.ravel()
    assert_close(predicted, on_sphere(moved(CELLS, WGS)), 1e-7)
