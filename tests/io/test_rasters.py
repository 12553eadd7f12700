"""Rasters and polygons in, and georeferenced maps out."""

import json

import netCDF4
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import shapely
import xarray as xr
from affine import Affine

import gpdask as gd
from gpdask.cli import main
from tests.helpers import assert_close, scattered

ORIGIN = np.array([180_000, 330_000])
X, Y = scattered(60)
X = X + ORIGIN
KERNEL = "exponential(1, 30) + nugget(0.05)"
KRIGE = ["krige", "in.csv", "--value", "dose", "--kernel", KERNEL]
AXES = {"x": ORIGIN[0] + 2.5 + 5 * np.arange(20), "y": ORIGIN[1] + 2 + 4 * np.arange(25)}
SOIL = xr.DataArray(np.random.default_rng(0).integers(1, 99, (20, 25)) / 4, AXES, name="soil").T
AT_STATIONS = SOIL.sel(x=xr.DataArray(X[:, 0]), y=xr.DataArray(X[:, 1]), method="nearest").values


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"x": X[:, 0], "y": X[:, 1], "dose": Y}).to_csv("in.csv", index=False)


def write_tiff(name, values, transform=None, crs="EPSG:28992"):
    """Packed into integers, north up, with GDAL alone."""
    transform = transform or Affine(5, 0, ORIGIN[0], 0, -4, ORIGIN[1] + 100)
    with rasterio.open(name, "w", "GTiff", 20, 25, 1, crs, transform, "int16", -1) as file:
        file.write(np.nan_to_num(values[::-1] * 4, nan=-1).astype("int16"), 1)
        file.scales = (0.25,)


def test_the_grid_is_opened_once_for_all_its_covariates(monkeypatch):
    xr.Dataset({"soil": SOIL, "root": SOIL**0.5}).to_netcdf("grid.nc")
    opened, real = [], xr.open_dataset
    monkeypatch.setattr(
        xr, "open_dataset", lambda path, **more: opened.append(str(path)) or real(path, **more)
    )
    assert main([*KRIGE, "--grid", "grid.nc", "--covariates", "soil,root", "-o", "out.csv"]) == 0
    assert opened == ["grid.nc"]


@pytest.mark.parametrize("name", ["soil.tif", "soil.nc", "soil.zarr"])
@pytest.mark.filterwarnings("ignore:Consolidated")
def test_a_covariate_is_matched_by_its_coordinates(name):
    soil = SOIL.where((SOIL.x != SOIL.x[-1]) | (SOIL.y != SOIL.y[0]))
    if name == "soil.tif":
        write_tiff(name, soil.values)
    else:
        turned = soil.T[::-1].rename(x="easting", y="northing").to_dataset()
        (turned.to_netcdf if name == "soil.nc" else turned.to_zarr)(name)
    SOIL.to_netcdf("grid.nc")
    expected = gd.Kriging(KERNEL).fit(X, Y, AT_STATIONS).predict_grid(AXES, covariates=soil)
    for where in ("grid.nc", name):
        flags = ["--grid", where, "--raster", f"soil={name}", "-o", "out.nc", "--overwrite"]
        assert main([*KRIGE, *flags]) == 0
        written = xr.load_dataset("out.nc")["prediction"]
        written = written.rename(
            {d: {"easting": "x", "northing": "y"}.get(d, d) for d in written.dims}
        )
        xr.testing.assert_allclose(
            written.sortby(["x", "y"]).transpose("y", "x"), expected["prediction"]
        )
        assert int(written.isnull().sum()) == 1


def test_masks_from_polygons_and_rasters():
    ring = shapely.box(10, 10, 90, 70).difference(shapely.box(30, 20, 50, 40))
    ring = shapely.transform(ring, lambda points: points + ORIGIN + 0.1)
    x, y = SOIL.x - ORIGIN[0] - 0.1, SOIL.y - ORIGIN[1] - 0.1
    inside = (abs(y - 40) < 30) & (abs(x - 50) < 40) & ~((abs(y - 30) < 10) & (abs(x - 40) < 10))
    feature = {"type": "Feature", "geometry": ring.__geo_interface__}
    with open("m.geojson", "w") as a, open("m.wkt", "w") as b:
        json.dump({"type": "FeatureCollection", "features": [feature]}, a)
        b.write(ring.wkt)
    write_tiff("m.tif", inside.where(inside).values)
    SOIL.to_netcdf("grid.nc")
    for name in ("m.geojson", "m.wkt", "m.tif"):
        assert main([*KRIGE, "--grid", "grid.nc", "--mask", name, "-o", "o.nc", "--overwrite"]) == 0
        assert (xr.load_dataset("o.nc")["variance"].notnull() == inside).all()
    field = gd.Kriging(KERNEL).fit(X, Y).predict_grid(AXES, mask=ring)
    assert (field["prediction"].notnull() == inside).all()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"transform": Affine(5, 1, ORIGIN[0], 1, -4, ORIGIN[1])}, "rotated"),
        ({"transform": Affine(0.1, 0, 5, 0, -0.1, 52)}, "one reference system"),
        ({"crs": "EPSG:32631"}, "needed from 6926"),
    ],
)
def test_a_raster_that_lies_elsewhere_is_refused(keywords, message, capsys):
    write_tiff("m.tif", SOIL.values, **keywords)
    assert main([*KRIGE, "--spacing", "9", "--mask", "m.tif", "--crs", "28992", "-o", "o.nc"]) == 1
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    "turn", [lambda f: f, lambda f: f.isel(x=slice(None, None, -1)).transpose()]
)
def test_gdal_finds_each_value_in_its_place(turn):
    model = gd.Kriging(KERNEL).fit(X, Y)
    gd.write_map(turn(model.predict_grid(AXES)), "out.tif", crs="EPSG:28992")
    points = ORIGIN + np.array([[2.5, 98], [97.5, 2], [42.5, 18]])
    mean, std = model.predict(points, return_std=True)
    with rasterio.open("out.tif") as file:
        assert file.crs.to_epsg() == 28992 and file.descriptions == ("prediction", "variance")
        assert file.transform == Affine(5, 0, ORIGIN[0], 0, -4, ORIGIN[1] + 100)
        assert_close(list(file.sample(points)), np.c_[mean, std**2])
        assert file.tags()["kernel"] == repr(model.kernel_) and np.isnan(file.nodata)
    with pytest.warns(gd.GpdaskWarning, match="--crs"):
        gd.write_map(model.predict_grid(AXES), "out.tif", overwrite=True)
    with pytest.raises(ValueError, match="cannot be in WGS 84"):
        gd.write_map(model.predict_grid(AXES), "out.nc", crs=4326)


def test_netcdf_and_zarr_follow_the_conventions():
    for name in ("out.nc", "out.zarr"):
        assert main([*KRIGE, "--spacing", "10", "--crs", "EPSG:28992", "-o", name]) == 0
        written = xr.load_dataset(name, decode_coords="all")
        assert written.attrs["Conventions"].startswith("CF-") and written.attrs["method"] == "exact"
        assert pyproj.CRS.from_cf(written["spatial_ref"].attrs).to_epsg() == 28992
        assert written["y"].attrs["standard_name"] == "projection_y_coordinate"
        assert written["variance"].encoding["grid_mapping"] == "spatial_ref"
    with netCDF4.Dataset("out.nc") as file:
        assert "_FillValue" not in file["x"].ncattrs() and file["x"].units == "m"
    with rasterio.open("netcdf:out.nc:prediction") as file:
        assert_close(next(file.sample([X.min(axis=0)])), [written["prediction"][0, 0]])


@pytest.mark.parametrize("name", ["out.nc", "out.zarr"])
def test_two_variables_may_be_one_array(name):
    gd.write_map(SOIL.chunk(7).to_dataset().assign(twin=lambda field: field["soil"]), name)
    assert_close(xr.load_dataset(name)[["soil", "twin"]].to_dataarray(), [SOIL, SOIL])
