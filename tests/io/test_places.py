"""Whatever the format, unit and system, a known point lands where it belongs."""

import tempfile
import warnings
from pathlib import Path

import geopandas
import laspy
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import rioxarray  # noqa: F401
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.base import clone

import gpdask as gd
from gpdask.cli import main
from tests.helpers import assert_close

RANDOM = np.random.default_rng(0)
LON, LAT = RANDOM.uniform(0, 0.2, (2, 25)) + np.array([[2.3], [48.8]])
#: UTM, Lambert in grads from Paris, a projection in US feet, and degrees.
SYSTEMS = [32631, 27572, "+proj=laea +lat_0=49 +lon_0=2 +x_0=9e4 +datum=WGS84 +units=us-ft", 4326]
SOURCES = ".csv .xyz .xlsx .parquet .nc .zarr .gpkg .geojson .shp .las".split()  # noqa: SIM905
UNITS = {None: None, "km": 1e3, "m": 1.0, "ft": 0.3048}
TYPES = {
    "f8": {},
    "f4": {"dtype": "f4"},
    "i2": {"dtype": "i2", "scale_factor": 1e-3, "add_offset": 20.0, "_FillValue": -32768},
    "u2": {"dtype": "u2", "scale_factor": np.float32(1e-3), "_FillValue": 65535},
}


def converted(source, target, x, y):
    return np.array(pyproj.Transformer.from_crs(source, target, always_xy=True).transform(x, y))


def truth(lon, lat):
    """A plane, from which a value tells its place to 20 m."""
    return 10 + 70 * (lon - 2.3) + 40 * (lat - 48.8)


def write_survey(path, crs, unit, packing):
    """The survey as other libraries write it. Returns the flags that its format needs."""
    x, y = converted(4326, crs, LON, LAT)
    values, kind, attrs = truth(LON, LAT), path.suffix, {}
    size = crs.axis_info[0].unit_conversion_factor
    if kind in (".gpkg", ".geojson", ".shp"):
        points = geopandas.GeoDataFrame({"v": values}, geometry=geopandas.points_from_xy(x, y))
        points.set_crs(crs).to_crs(4326 if kind == ".geojson" else crs).to_file(path)
        return []
    if kind == ".las":
        header = laspy.LasHeader(point_format=6, version="1.4")
        header.offsets, header.scales = (
            [x[0], y[0], 0],
            np.full(3, 1e-7 if crs.is_geographic else 1e-3),
        )
        header.add_crs(crs)
        header.add_extra_dim(laspy.ExtraBytesParams("v", "f4"))
        las = laspy.LasData(header)
        las.x, las.y, las.v = x, y, values
        las.write(path)
        return []
    if unit and not crs.is_geographic:
        x, y, attrs = x * size / UNITS[unit], y * size / UNITS[unit], {"units": unit}
    if kind in (".nc", ".zarr"):
        data = xr.Dataset({"v": ("s", values)}, {"x": ("s", x, attrs), "y": ("s", y, attrs)})
        data = data.assign(crs=((), 0, crs.to_cf()))
        data["v"].encoding = dict(packing)
        data.to_netcdf(path) if kind == ".nc" else data.to_zarr(path, consolidated=False)
        return []
    label = f" ({unit})" if attrs else ""
    table = pd.DataFrame(
        {f"x{label}": x, f"y{label}": y, "v": values.astype("f4" if packing else "f8")}
    )
    if kind == ".xyz":
        path.write_text(f"/ x{label.strip()} y{label.strip()} v\nLine 1\n")
        table.to_csv(path, sep=" ", mode="a", header=False, index=False)
    else:
        write = {".csv": table.to_csv, ".parquet": table.to_parquet, ".xlsx": table.to_excel}[kind]
        write(path, index=False)
    return ["--crs", crs.to_wkt()]


def as_gdal_sees(path):
    """The longitude, latitude and prediction of each cell."""
    if path.suffix in (".gpkg", ".geojson"):
        points = geopandas.read_file(path).to_crs(4326)
        return points.geometry.x, points.geometry.y, points["prediction"]
    if path.suffix == ".zarr":  # not every GDAL has its codec
        array = xr.open_zarr(path, decode_coords="all", consolidated=False)["prediction"]
        x, y = np.meshgrid(*(array[dim] for dim in array.dims[::-1]))
        return *converted(array.rio.crs.to_wkt(), 4326, x, y), array.values
    with rasterio.open(f"NETCDF:{path}:prediction" if path.suffix == ".nc" else path) as file:
        x, y = file.xy(*np.indices(file.shape).reshape(2, -1))
        return *converted(file.crs.to_wkt(), 4326, x, y), file.read(1).ravel()


@settings(max_examples=60)
@given(
    st.sampled_from(SOURCES),
    st.sampled_from(list(TYPES)),
    st.sampled_from(list(UNITS)),
    st.sampled_from(SYSTEMS),
    st.sampled_from([None, *SYSTEMS]),
    st.sampled_from([".nc", ".zarr", ".tif", ".gpkg", ".geojson"]),
)
def test_one_survey_gives_one_map_in_one_place(source, kind, unit, system, target, output):
    with tempfile.TemporaryDirectory() as folder:
        survey, path, crs = (
            Path(folder, f"in{source}"),
            Path(folder, f"map{output}"),
            pyproj.CRS(system),
        )
        with warnings.catch_warnings(action="ignore"):
            flags = write_survey(survey, crs, unit, TYPES[kind])
        degrees = pyproj.CRS(target or (4326 if source == ".geojson" else crs)).is_geographic
        flags += [
            "--spacing",
            "0.05" if degrees else "4km",
            *["--to-crs", str(target)] * bool(target),
        ]
        model = ["--value", "v", "--kernel", "nugget(1)", "--trend", "quadratic"]
        assert main(["krige", str(survey), *model, *flags, "-o", str(path), "-q"]) == 0
        lon, lat, values = as_gdal_sees(path)
        np.testing.assert_allclose(values, truth(lon, lat), atol=0.02)
        if output in (".nc", ".zarr", ".tif"):  # and gpdask reads its own map back to that place
            again = ["--grid", str(path), "-o", str(other := Path(folder, "again.gpkg"))]
            assert (
                main(["krige", str(survey), *model, *flags[:2] * ("--crs" in flags), *again]) == 0
            )
            lon, lat, values = as_gdal_sees(other)
            np.testing.assert_allclose(values, truth(lon, lat), atol=0.02)


def own_longitude(crs=4326, lon=LON, lat=LAT):
    return gd.Kriging("nugget(1)", trend="quadratic", crs=crs).fit(np.c_[lon, lat], lon)


def test_a_false_easting_counts_in_the_unit_of_the_axes(tmp_path):
    mapping = {"grid_mapping_name": "lambert_azimuthal_equal_area", "false_easting": 300.0}
    mapping |= {"longitude_of_projection_origin": 2.4, "latitude_of_projection_origin": 48.9}
    axes = {n: (n, [at, at + 1.0], {"units": "km"}) for n, at in (("x", 300), ("y", 0))}
    field = own_longitude().predict_grid(xr.Dataset(coords=axes | {"crs": ((), 0, mapping)}))
    assert float(field["prediction"][0, 0]) == pytest.approx(2.4, abs=1e-5)
    gd.write_map(field, path := tmp_path / "a.nc")
    assert xr.load_dataset(path)["spatial_ref"].attrs["false_easting"] == 300
    lon, _, values = as_gdal_sees(path)
    assert_close(values, lon, 1e-5)


def test_each_variable_names_its_own_grid_mapping(tmp_path):
    mappings = {str(code): ((), 0, pyproj.CRS(code).to_cf()) for code in (4230, 23031, 25831)}
    both = {"grid_mapping": "25831: x y 4230: lat lon"}
    rasters = {"old": (("y", "x"), np.ones((2, 2)), {"grid_mapping": "23031"})}
    rasters["new"] = ("y", "x"), np.ones((2, 2)), both
    axes = {"x": [4.5e5, 4.6e5], "y": [5.41e6, 5.42e6]}
    axes |= {"lon": (("y", "x"), np.full((2, 2), 2.4)), "lat": (("y", "x"), np.full((2, 2), 49.0))}
    xr.Dataset(mappings | rasters, axes).to_netcdf(path := tmp_path / "a.nc")
    for columns, code in ("x y old", 23031), ("x y new", 25831), ("lon lat new", 4230):
        assert gd.read_table(path, columns.split()).attrs["crs"] == f"EPSG:{code}"
    model = own_longitude(25831, *converted(4326, 25831, LON, LAT))
    with xr.open_dataset(path, decode_coords="all") as data:
        gd.write_map(model.predict_grid(data["new"]), tmp_path / "b.tif")
        with pytest.warns(gd.GpdaskWarning, match="grid mappings .* differ"):
            model.predict_grid(data)
    with rasterio.open(tmp_path / "b.tif") as file:
        assert file.crs.to_epsg() == 25831 and file.read(1)[0, 0] == pytest.approx(4.5e5)


def test_a_datum_shift_that_proj_skips_goes_through_wgs84():
    lon, lat = LON - 2.4 + 145, LAT - 48.9 - 37.8
    x, y = converted(4326, 7855, *converted(4202, 4326, lon, lat))
    targets = pd.DataFrame({"x": x, "y": y})
    targets.attrs["crs"] = 7855
    with pytest.warns(gd.GpdaskWarning, match="datums .* through WGS 84"):
        found = own_longitude(4202, lon, lat).predict(targets)
    np.testing.assert_allclose(found, lon, rtol=0, atol=1e-5)  # the shift is 1.3e-3


def test_a_system_beyond_geotiff_goes_to_a_sidecar_that_no_later_map_inherits(tmp_path):
    system, path = "+proj=eqearth +lon_0=150 +datum=WGS84", tmp_path / "a.tif"
    with pytest.warns(gd.GpdaskWarning, match="a.tif.aux.xml"):
        gd.write_map(own_longitude().predict_grid(spacing=9e3, crs=system), path)
    lon, _, values = as_gdal_sees(path)
    assert_close(values, lon, 1e-4)
    gd.write_map(own_longitude().predict_grid(spacing=0.1), path, overwrite=True)
    assert list(tmp_path.iterdir()) == [path]


def test_a_kernel_in_km_is_never_read_in_degrees_unasked():
    X, y = pd.DataFrame({"lon": LON, "lat": LAT}), np.sin(30 * LON)
    first = gd.Kriging("exponential(1, 9)", geographic=True).fit(X, y)
    for kernel in first.kernel_, 2 * first.kernel_ + gd.kernels.Nugget(0):
        assert_close(clone(gd.Kriging(kernel)).fit(X, y).predict(X + 0.01), first.predict(X + 0.01))
    with pytest.warns(gd.GpdaskWarning, match="fitted in km"):
        gd.Kriging(first.kernel_).fit(X.to_numpy(), y)
    with pytest.warns(gd.GpdaskWarning, match="taken in degrees"):
        gd.Kriging(repr(first.kernel_)).fit(X, y)
    gd.Kriging(first.kernel_, geographic=False).fit(X, y)  # a warning would be an error


def test_anisotropy_round_the_globe_is_warned_of():
    model = gd.Kriging("exponential(1, (4000, 500), azimuth=90)", geographic=True)
    with pytest.warns(gd.GpdaskWarning, match="azimuth=90"):
        model.fit(np.c_[np.arange(25) * 14, LAT - 48], LON)


@pytest.mark.parametrize("scale", [1, 1e5])
def test_rows_with_no_fix_are_warned_of(scale):
    X, model = scale * np.c_[LON, LAT], gd.Kriging("exponential(1, 1)", noise=0.1)
    with pytest.warns(gd.GpdaskWarning, match=r"2 row\(s\) lie at \(0, 0\)"):
        model.fit(X * (np.arange(25) > 1)[:, None], LON)
    model.fit(X - X[0], LON)  # on a site grid, (0, 0) is a place like any other


@pytest.mark.parametrize(
    "system", [4807, 4806, "+proj=ob_tran +o_proj=longlat +o_lat_p=39.25 +lon_0=18 +datum=WGS84"]
)
def test_unlabelled_degrees_move_to_another_meridian_or_pole(system, tmp_path):
    model = gd.Kriging("nugget(1)", trend="quadratic", geographic=True)
    model.fit(pd.DataFrame({"lon": LON, "lat": LAT}), LON)
    with warnings.catch_warnings(action="ignore"):  # Paris is beyond the area of an Italian datum
        gd.write_map(model.predict_grid(spacing=0.05, crs=system), path := tmp_path / "a.nc")
    lon, _, values = as_gdal_sees(path)
    assert_close(values, lon, 1e-4)
    with pytest.warns(gd.GpdaskWarning, match="state no datum"):
        model.predict_grid(spacing=0.05, crs=4230)
