"""Rows by their index, columns by their names, and axes by their units."""

import datetime

import dask.dataframe as dd
import netCDF4
import numpy as np
import pandas as pd
import pytest
import rioxarray
import sklearn
import xarray as xr
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import gpdask as gd
from tests.helpers import assert_close, exponential, krige
from tests.survey import (
    AXES,
    CELLS,
    FLAT,
    HEIGHT,
    LONLAT,
    ROUND,
    XY,
    ZINC,
    flat,
    mapped,
    on_sphere,
    refusal,
    save,
    table,
    write_tiff,
)

pytestmark = pytest.mark.usefixtures("in_folder")
NOISE = np.linspace(0.01, 0.5, len(XY))
HOURS = np.arange(len(XY)) * 7 % 48
TIMES = pd.Timestamp("2024-03-01") + pd.to_timedelta(HOURS, "h")
IN_TIME = "exponential(1, (600, 600, 0.5))"


def shuffled(rows):
    return rows.sample(frac=1, random_state=0)


def test_rows_are_paired_by_their_labels():
    index = pd.Index([f"s{at}" for at in range(len(XY))], name="station")
    X, y, noise = table().set_index(index), pd.Series(ZINC, index), pd.Series(NOISE, index)
    expected = flat(CELLS, noise=NOISE)
    for form in (
        (X, shuffled(y), shuffled(noise)),
        (X.to_xarray(), shuffled(y).to_xarray(), shuffled(noise).to_xarray()),
        (dd.from_pandas(X, 2), dd.from_pandas(shuffled(y), 3, sort=False), noise),
    ):
        assert_close(gd.Kriging(FLAT, noise=form[2]).fit(*form[:2]).predict(CELLS), expected)


def test_columns_are_found_by_their_names():
    model, targets = gd.Kriging(FLAT).fit(table(), ZINC), table(CELLS)[["y", "x"]]
    matrix = xr.DataArray(targets.to_numpy(), {"axis": ["y", "x"]}, ("row", "axis"))
    for form in (targets, dd.from_pandas(targets, 3), targets.to_xarray(), matrix, matrix.chunk(9)):
        assert_close(np.asarray(model.predict(form)), flat(CELLS))


@pytest.mark.parametrize("names", [("POINT_X", "POINT_Y"), ("E", "N"), ("Easting", "Northing")])
def test_other_names_for_x_and_y_match_a_raster(names):
    save("in.csv", XY, names), write_tiff("dem.tif")
    model = gd.Kriging(FLAT).fit(table(XY, names), ZINC)
    for field in (
        model.predict_grid(rioxarray.open_rasterio("dem.tif")),
        mapped("in.csv --grid dem.tif"),
        mapped(f"in.csv --grid dem.tif --coords {names[1]},{names[0]}"),
    ):
        assert_close(field["prediction"].values.ravel(), flat(CELLS))


def test_an_azimuth_counts_from_north_in_any_order_of_the_columns():
    kernel, angle = "exponential(1, (900, 200), azimuth=30)", np.radians(30)
    axes = np.array([[np.sin(angle), np.cos(angle)], [np.cos(angle), -np.sin(angle)]]) / [900, 200]
    expected = krige(exponential(1, 1), XY @ axes, ZINC, CELLS @ axes)[0]
    save("xy.csv"), write_tiff("dem.tif")
    for field in (
        gd.Kriging(kernel).fit(table()[["y", "x"]], ZINC).predict_grid(AXES),
        mapped("xy.csv --coords y,x --grid dem.tif", kernel),
    ):
        assert_close(field["prediction"].transpose("y", "x").values.ravel(), expected, 1e-8)


def test_units_are_converted_or_refused(capsys):
    model = gd.Kriging(FLAT).fit(table(XY, ("x (m)", "y (m)")), ZINC)
    grid = xr.Dataset(coords={n: (n, values / 1000, {"units": "km"}) for n, values in AXES.items()})
    grid.to_netcdf("km.nc"), save("m.csv", XY, ("x (m)", "y (m)"))
    save("ft.csv", XY / 0.3048, ("x (ft)", "y (ft)")), save("h.csv", XY, ("x (hours)", "y (m)"))
    assert "cannot become" in refusal(capsys, "m.csv --coords x,y --at h.csv")
    for field in (model.predict_grid(grid), mapped("m.csv --grid km.nc")):
        assert_close(field["prediction"].transpose("y", "x").values.ravel(), flat(CELLS), 1e-8)
    assert_close(mapped("m.csv --coords x,y --at ft.csv")["prediction"], ZINC, 1e-6)
    timed = gd.Kriging(IN_TIME).fit(table(**{"time (days)": HOURS / 24}), ZINC)
    assert_close(timed.predict(table(**{"time (hours)": HOURS})), ZINC, 1e-6)
    with pytest.raises(ValueError, match="dates and the other numbers"):
        timed.predict(table(time=TIMES))
    with pytest.raises(ValueError, match="one counts up and the other down"):
        gd.Kriging(FLAT).fit(table(depth=HOURS), ZINC).predict(table(height=HOURS))


@pytest.mark.parametrize(
    "form",
    [
        lambda t: t,
        lambda t: t.as_unit("s"),
        lambda t: t.tz_localize("UTC").tz_convert("Asia/Tokyo"),
        lambda t: t.to_pydatetime(),
        lambda t: t.to_period("h"),
        lambda t: t.strftime("%Y-%m-%d %H:%M"),
        lambda t: netCDF4.num2date(HOURS, "hours since 2024-03-01", "noleap"),
    ],
)
def test_dates_work_in_every_ordinary_form(form):
    scaled = np.c_[XY / 600, HOURS / 12]
    expected = krige(exponential(1, 1), scaled, ZINC, scaled + np.array([0.1, 0, 0]))[0]
    for observed, wanted in ((form(TIMES), TIMES), (TIMES, form(TIMES))):
        model = gd.Kriging(IN_TIME).fit(table(time=observed), ZINC)
        assert_close(model.predict(table(XY + np.array([60, 0]), time=wanted)), expected, 1e-7)


@pytest.mark.parametrize(
    "step", ["6h", 0.25, np.timedelta64(6, "h"), datetime.timedelta(hours=6), pd.Timedelta("6h")]
)
def test_a_duration_spaces_the_time_alone(step):
    field = gd.Kriging(IN_TIME).fit(table(time=TIMES), ZINC).predict_grid(spacing=(500, 500, step))
    save("in.csv", time=TIMES)
    for result in (field, mapped("in.csv --coords x,y,time --spacing 500,500,6h", IN_TIME)):
        assert_close(np.diff(result["x"]), 500)
        assert (np.diff(result["time"]) == np.timedelta64(6, "h")).all()
        assert_close(result["prediction"].values, field["prediction"].values)


def test_classes_become_indicator_columns(capsys):
    classes = (HEIGHT // 17).astype(int) * 10 + 10
    raster = xr.DataArray(classes, {"y": AXES["y"], "x": AXES["x"]})

    def at(points):
        x, y = map(xr.DataArray, points.T)
        return raster.sel(x=x, y=y, method="nearest").values

    expected = flat(CELLS, design=lambda points: 1.0 * (at(points)[:, None] == [10, 20, 30]))
    words = {10: "clay", 20: "sand", 30: "peat"}
    for form in (pd.Categorical, lambda codes: pd.Series(codes).map(words)):
        model = gd.Kriging(FLAT).fit(XY, ZINC, pd.DataFrame({"soil": form(at(XY))}))
        assert_close(model.predict(CELLS, covariates={"soil": form(at(CELLS))}), expected)
    with pytest.raises(ValueError, match="no observation has the class 'rock'"):
        model.predict(CELLS[:1], covariates={"soil": ["rock"]})
    save("in.csv", soil=pd.Series(at(XY)).map(words), code=at(XY)), write_tiff("soil.tif", classes)
    table(CELLS, soil=pd.Series(at(CELLS)).map(words)).to_csv("at.csv", index=False)
    for flags in (
        "--covariates soil --at at.csv",
        "--categorical code --raster code=soil.tif --grid soil.tif",
        "--categorical other --raster other=soil.tif --at at.csv",
    ):
        assert_close(mapped(f"in.csv {flags}")["prediction"].values.ravel(), expected)


def test_two_spellings_of_a_class_get_a_warning():
    with pytest.warns(gd.GpdaskWarning, match="'Clay' and 'clay'"):
        gd.Kriging(FLAT).fit(XY, ZINC, {"soil": ["clay", "Clay", "sand", "sand"] * 10})


def test_nodata_is_missing_in_data_covariates_and_masks():
    holes = HEIGHT % 7 == 0
    write_tiff("holes.tif", np.where(holes, np.nan, HEIGHT))
    raster, kept = rioxarray.open_rasterio("holes.tif"), ~holes.ravel()
    filled = raster.gpdask.fill_gaps(FLAT)
    assert_close(filled.values.ravel(), flat(CELLS, CELLS[kept], HEIGHT.ravel()[kept]), 1e-7)
    gd.write_map(filled, "filled.tif")
    assert_close(rioxarray.open_rasterio("filled.tif").values, filled.values)
    assert rioxarray.open_rasterio("filled.tif").rio.crs == raster.rio.crs
    plain = gd.Kriging(FLAT).fit(XY, ZINC)
    drifting = gd.Kriging(FLAT).fit(XY, ZINC, np.arange(len(XY)))
    for field in (
        plain.predict_grid(AXES, mask=raster),
        drifting.predict_grid(AXES, covariates=raster),
    ):
        assert (field["prediction"].isnull() == holes).all() and holes.any()


@pytest.mark.parametrize(
    ("kind", "bad", "attrs"),
    [
        ("f4", 500, {"valid_range": np.float32([0, 100])}),
        ("f8", -5, {"valid_min": 0.0}),
        ("f4", -1, {"missing_value": np.float32(-1)}),
        ("i2", 9000, {"valid_max": np.int16(200), "scale_factor": 0.5}),
        ("f4", None, {}),
        ("i2", None, {"scale_factor": 0.5}),
    ],
)
def test_netcdf_marks_missing_values_in_many_ways(kind, bad, attrs):
    with netCDF4.Dataset("in.nc", "w") as file:
        for name, values in AXES.items():
            file.createDimension(name, len(values))
            file.createVariable(name, "f8", name)[:] = values
        variable = file.createVariable("height", kind, ("y", "x"))
        variable.setncatts(attrs), variable.set_auto_maskandscale(False)
        variable[1:] = HEIGHT[1:] / attrs.get("scale_factor", 1)
        if bad is not None:
            variable[0] = bad
    save("xy.csv", height=np.arange(len(XY)))
    model = gd.Kriging(FLAT).fit(table(), ZINC, {"height": np.arange(len(XY))})
    with xr.open_dataset("in.nc") as grid:
        for field in (model.predict_grid(grid), mapped("xy.csv --grid in.nc --covariates height")):
            assert field["prediction"][0].isnull().all() and field["prediction"][1:].notnull().all()


def test_stations_are_not_filled_along_their_number():
    values = np.c_[ZINC, ZINC + 1]
    values[3, 1] = np.nan
    places = {"lon": ("station", LONLAT[:, 0]), "lat": ("station", LONLAT[:, 1])}
    data = xr.Dataset({"tas": (("station", "time"), values), **places})
    with pytest.raises(ValueError, match="set_coords"):
        data["tas"].gpdask.fill_gaps(ROUND)
    filled = data.set_coords(list(places))["tas"].gpdask.fill_gaps(ROUND)
    expected = on_sphere(LONLAT[[3]], np.delete(LONLAT, 3, 0), np.delete(ZINC, 3) + 1)
    assert_close(filled[3, 1], expected[0], 1e-7)


def test_scikit_learn_splits_covariates_and_noise_with_the_rows():
    drift, folds = np.sin(np.arange(len(XY))), KFold(4)
    known = dict(zip(map(tuple, XY), drift))

    def design(points):
        return np.c_[np.ones(len(points)), [known[tuple(point)] for point in points]]

    expected = [
        r2_score(ZINC[b], flat(XY[b], XY[a], ZINC[a], noise=NOISE[a], design=design))
        for a, b in folds.split(XY)
    ]
    given = {"covariates": pd.DataFrame({"drift": drift}), "noise": NOISE}
    with sklearn.config_context(enable_metadata_routing=True):
        scores = cross_val_score(gd.Kriging(FLAT), table(), ZINC, cv=folds, params=given)
        assert_close(scores, expected)
        search = GridSearchCV(gd.Kriging(), {"kernel": ["exponential(1, 6)", FLAT]}, cv=folds)
        assert_close(search.fit(table(), ZINC, **given).best_score_, np.mean(expected))
    with pytest.raises(ValueError, match="enable_metadata_routing"):
        cross_val_score(gd.Kriging(FLAT), table(), ZINC, params=given, error_score="raise")
    # A Series follows the rows by its labels, with no routing.
    scores = cross_val_score(gd.Kriging(FLAT, noise=pd.Series(NOISE)), table(), ZINC, cv=folds)
    a, b = next(folds.split(XY))
    assert_close(scores[0], r2_score(ZINC[b], flat(XY[b], XY[a], ZINC[a], noise=NOISE[a])))


def test_a_pipeline_passes_on_covariates_and_noise():
    drift = XY[:, 0] * XY[:, 1] % 7
    expected = flat(XY, noise=NOISE, design=lambda points: np.c_[np.ones(len(points)), drift])
    pipeline = make_pipeline(FunctionTransformer(), gd.Kriging(FLAT))
    pipeline.fit(table(), ZINC, kriging__covariates=drift, kriging__noise=NOISE)
    assert_close(pipeline.predict(table(), covariates=drift), expected)
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline.fit(table(), ZINC, covariates=drift, noise=NOISE)
        assert_close(pipeline.predict(table(), covariates=drift), expected)


def test_a_pipeline_may_ask_for_tables():
    metres = FunctionTransformer(lambda km: km * 1000, feature_names_out="one-to-one")
    pipeline = make_pipeline(metres, gd.Kriging(FLAT)).set_output(transform="pandas")
    assert_close(
        pipeline.fit(table(XY / 1000), ZINC).predict(table(CELLS / 1000)), flat(CELLS), 1e-8
    )
