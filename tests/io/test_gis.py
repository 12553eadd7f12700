"""The files of a GIS, in and out."""

import gzip
import json
import sys
import zipfile
from pathlib import Path

import geopandas
import laspy
import numpy as np
import pandas as pd
import pyogrio
import pyproj
import pytest
import rasterio
import shapely
import xarray as xr

import gpdask as gd
from gpdask.cli import main
from gpdask.io import limits
from tests.helpers import assert_close
from tests.survey import (
    AXES,
    CELLS,
    DUTCH,
    FLAT,
    HEIGHT,
    LONLAT,
    ROUND,
    WGS,
    XY,
    ZINC,
    cells_of,
    flat,
    mapped,
    on_sphere,
    refusal,
    run,
    save,
    table,
    write_tiff,
)

POINTS = geopandas.GeoDataFrame({"zinc": ZINC}, geometry=shapely.points(XY), crs=DUTCH)
BOX = geopandas.GeoSeries([shapely.box(179_200, 330_250, 180_400, 331_500)], crs=DUTCH)


@pytest.fixture(autouse=True)
def inputs(in_folder):
    save("xy.csv"), write_tiff("dem.tif")


def pack(name, *files, folder=""):
    with zipfile.ZipFile(name, "w", zipfile.ZIP_DEFLATED) as archive:
        for file in files:
            archive.write(file, f"{folder}{file}")
        archive.writestr("README.txt", "Samples of 1 and 2 cm")
        archive.writestr(f"__MACOSX/._{files[0]}", "\0")


def write_vector(layer, name):
    if name.endswith(".zip"):
        layer.to_file("part.shp")
        pack(name, *sorted(Path().glob("part.*")), folder="../../gis/")
    elif name.endswith(".parquet"):
        layer.to_parquet(name)
    else:
        layer.to_file(name.replace(".dbf", ".shp"))


def write_cloud(name, withheld=0):
    header = laspy.LasHeader(point_format=6)
    header.offsets, header.scales = [179_000, 330_000, 0], [0.01, 0.01, 0.001]
    header.add_crs(pyproj.CRS(DUTCH))
    cloud = laspy.LasData(header)
    cloud.x, cloud.y, cloud.z = *XY.T, ZINC
    cloud.withheld = np.arange(len(XY)) < withheld
    cloud.write(name)


@pytest.mark.parametrize("name", ["p.gpkg", "p.shp", "p.dbf", "p.fgb", "p.zip", "p.parquet"])
def test_points_come_with_their_system(name):
    write_vector(POINTS, name)
    points = gd.read_table(name, ["x", "y", "zinc"])
    assert_close(points.sort_values("zinc"), table(zinc=ZINC).sort_values("zinc"))
    assert points.attrs["crs"] == DUTCH
    field = mapped(f"{name} --spacing 500")
    assert_close(field["prediction"].values.ravel(), flat(cells_of(field)))
    assert pyproj.CRS(field["spatial_ref"].crs_wkt).to_epsg() == 28992


@pytest.mark.parametrize("name", ["m.gpkg", "m.shp", "m.geojson", "m.zip", "m.parquet"])
def test_a_mask_comes_from_any_vector_format(name):
    write_vector(BOX.to_crs(WGS).to_frame("geometry"), name)
    predicted = mapped(f"xy.csv --crs {DUTCH} --grid dem.tif --mask {name}")["prediction"]
    assert (predicted.notnull().values.ravel() == shapely.contains_xy(BOX[0], *CELLS.T)).all()


def test_several_layers_are_listed_and_can_be_chosen(capsys):
    POINTS.to_file("all.gpkg", layer="samples"), BOX.to_file("all.gpkg", layer="site")
    save("other.csv"), pack("all.zip", "xy.csv", "other.csv")
    assert "['samples', 'site']" in refusal(capsys, "all.gpkg --spacing 500")
    assert "['xy.csv', 'other.csv']" in refusal(capsys, "all.zip --spacing 500")
    assert "is no point" in refusal(capsys, "all.gpkg:site --spacing 500")
    assert "all.zip:xy.csv has no column" in refusal(capsys, "all.zip:xy --spacing 5 --value a")
    assert_close(gd.read_table("all.gpkg", "zinc", layer="samples")["zinc"], ZINC)
    field = mapped("all.gpkg --layer samples --grid dem.tif --mask all.gpkg:site")
    assert field["prediction"].count() == 6 * 5


@pytest.mark.parametrize("name", ["p.las", "p.laz"])
def test_a_point_cloud_is_read_without_its_withheld_points(name):
    write_cloud(name, withheld=3)
    assert_close(gd.read_table(name, ["x", "y", "z"]), np.c_[XY, ZINC][3:])
    field = mapped(f"{name} --value z --grid dem.tif")
    assert_close(field["prediction"].values.ravel(), flat(CELLS, XY[3:], ZINC[3:]))


@pytest.mark.parametrize("name", ["p.las", "p.laz", "p.shp", "p.gpkg", "p.zip"])
def test_a_file_that_is_cut_short_is_refused(name):
    write_cloud(name) if ".la" in name else write_vector(POINTS, name)
    whole = Path(name).read_bytes()
    Path(name).write_bytes(whole[: len(whole) // 2 if name == "p.gpkg" else -120])
    with pytest.raises(ValueError, match="damaged"):
        gd.read_table(name, ["x", "y"])


@pytest.mark.parametrize(
    ("name", "module", "extra"), [("p.gpkg", "pyogrio", "gis"), ("p.las", "laspy", "las")]
)
def test_a_missing_extra_is_named(name, module, extra, monkeypatch, capsys):
    write_cloud(name) if ".la" in name else write_vector(POINTS, name)
    monkeypatch.setitem(sys.modules, module, None)
    assert f"gpdask[{extra}]" in refusal(capsys, f"{name} --spacing 500")


def test_an_archive_is_held_to_the_limit_once_unpacked(monkeypatch):
    Path("long.csv").write_text("x,y\n" + "1,2\n" * 100_000)
    pack("long.zip", "long.csv")
    Path("long.gz").write_bytes(gzip.compress(Path("long.csv").read_bytes()))
    assert len(gd.read_table("long.zip", "x")) == 100_000
    monkeypatch.setattr(limits, "MOST_BYTES", 100_000)
    for name in ("long.zip", "long.gz"):
        with pytest.raises(ValueError, match="past the limit"):
            gd.read_table(name, "x")


@pytest.mark.parametrize("layout", ["coordinates", "variables", "transposed"])
def test_a_station_file_gives_a_map_for_each_time(layout):
    days = pd.date_range("2024-01-01", periods=3)
    places = {"lon": ("station", LONLAT[:, 0]), "lat": ("station", LONLAT[:, 1])}
    values = ("station", "time"), ZINC[:, None] + [0, 1, 2], {"units": "K"}
    data = xr.Dataset({"zinc": values}, {**places, "time": days})
    data = data.reset_coords() if layout == "variables" else data
    (data.transpose("time", ...) if layout == "transposed" else data).to_netcdf("in.nc")
    field = mapped("in.nc --spacing 0.005", ROUND)
    expected = on_sphere(cells_of(field, "lon", "lat"))
    assert_close(field["prediction"].values.reshape(3, -1), expected + np.c_[[0, 1, 2]], 1e-7)
    assert field["prediction"].units == "K" and (field["time"] == days).all()
    assert_close(mapped("in.nc --at in.nc", ROUND)["prediction"], data["zinc"], 1e-6)
    long = gd.read_table("in.nc", ["lon", "time", "zinc"])
    assert_close(long[long["time"] == days[1]]["zinc"], ZINC + 1)


def test_a_ragged_station_file_repeats_its_stations():
    counts = ("station", [2, 1], {"sample_dimension": "obs"})
    variables = {"n": counts, "lon": ("station", [5.0, 6]), "t": ("obs", [1.5, 2.5, 3.5])}
    xr.Dataset(variables).to_netcdf("in.nc")
    assert_close(gd.read_table("in.nc", ["lon", "t"]), [[5, 1.5], [5, 2.5], [6, 3.5]])


@pytest.mark.parametrize(
    "header", ["xllcorner 10\nyllcorner 20\n", "XLLCENTER 11\r\nYLLCENTER 21\r\n"]
)
def test_an_ascii_grid_keeps_every_digit_and_its_gaps(header):
    head = f"ncols 2\nnrows 2\n{header}cellsize 2\n"
    expected = [[11, 23, 0.1], [11, 21, 123456.789012], [13, 23, np.nan], [13, 21, 4]]
    for rest in ("NODATA_value -1\n0.1 -1\n", "0.1 -9999\n"):
        Path("in.asc").write_text(f"{head}{rest}123456.789012 4\n")
        np.testing.assert_array_equal(gd.read_table("in.asc", ["x", "y", "1"]), expected)
    for cells, message in (("1 NA\n3 4\n", "'NA' among its cells"), ("1 2\n3\n", "has 3 cells")):
        Path("in.asc").write_text(head + cells)
        with pytest.raises(ValueError, match=message):
            gd.read_table("in.asc", "1")


def test_an_ascii_grid_serves_as_a_grid():
    Path("dem.asc").write_text(
        "ncols 3\nnrows 2\nxllcorner 179000\nyllcorner 330000\ncellsize 500\n1 1 1\n1 0 1"
    )
    Path("dem.prj").write_text(pyproj.CRS(DUTCH).to_wkt("WKT1_ESRI"))
    field = mapped("xy.csv --grid dem.asc --mask dem.asc")
    assert_close(cells_of(field)[0], [179_250, 330_750])
    assert_close(field["prediction"][0], flat(cells_of(field)[:3]))
    assert field["prediction"].count() == 5 and "Amersfoort" in field["spatial_ref"].crs_wkt


@pytest.mark.parametrize(
    ("names", "scale"),
    [
        (("X", "Y"), 1),
        (("easting", "northing"), 1),
        (("x (km)", "y (km)"), 1000),
        (("lon", "lat"), 0),
    ],
)
def test_gdal_places_a_geotiff_whatever_its_axes_are_called(names, scale):
    save("in.csv", XY / scale if scale else LONLAT, names)
    flags = f"--spacing 400m --crs {DUTCH}" if scale else "--spacing 0.005"
    assert run(f"in.csv {flags} --mask hull", FLAT if scale == 1 else ROUND, "out.tif") == 0
    with rasterio.open("out.tif") as file:
        assert file.crs.to_epsg() == (28992 if scale else 4326) and np.isnan(file.nodata)
        rows, columns = np.nonzero(file.read_masks(1))
        cells, predicted = np.column_stack(file.xy(rows, columns)), file.read(1)[rows, columns]
    assert_close(predicted, flat(cells) if scale else on_sphere(cells), 1e-7)


@pytest.mark.parametrize("name", ["out.gpkg", "out.geojson"])
def test_results_at_points_open_in_a_gis(name):
    targets = table(CELLS)
    targets.loc[2, "x"] = np.nan
    targets.to_csv("at.csv", index=False)
    assert run(f"xy.csv --crs {DUTCH} --at at.csv", output=name) == 0
    written = geopandas.read_file(name)
    assert written.crs.to_epsg() == (28992 if name == "out.gpkg" else 4326)
    assert written.geometry[2] is None and np.isnan(written["prediction"][2])
    written, cells = written.drop(2).to_crs(DUTCH), np.delete(CELLS, 2, 0)
    assert_close(written.get_coordinates(), cells, 0.01)
    assert_close(written["prediction"], flat(cells))
    if name == "out.geojson":
        assert json.loads(Path(name).read_text())["features"][2]["properties"]["variance"] is None
    flags = ["--value", "zinc", "--kernel", FLAT, "--crs", DUTCH, "--overwrite"]
    assert main(["validate", "xy.csv", *flags, "-o", name]) == 0
    written = pyogrio.read_dataframe(name).to_crs(DUTCH)
    assert_close(written.get_coordinates(), XY, 0.01)
    assert_close(written["prediction"][0], flat(XY[:1], XY[1:], ZINC[1:])[0])


def test_a_map_is_written_as_points_from_python():
    field = gd.Kriging(FLAT, crs=DUTCH).fit(XY, ZINC).predict_grid(AXES)
    gd.write_map(field, "out.gpkg")
    written = geopandas.read_file("out.gpkg")
    assert_close(written["prediction"], flat(written.get_coordinates().to_numpy()))


@pytest.mark.parametrize(
    ("flags", "output", "message"),
    [
        ("--at xy.csv", "out.geojson", "--crs"),
        ("--spacing 500", "n" * 300 + ".nc", "too long"),
        ("--spacing 500", "nowhere/out.nc", "cannot write"),
        ("--coords x,y,t --spacing 500,500,9", "out.tif", "2-D grid"),
        ("--coords x --spacing 500", "out.gpkg", "two horizontal"),
    ],
)
def test_an_output_is_checked_before_the_fit(flags, output, message, monkeypatch, capsys):
    save("xy.csv", t=np.arange(len(XY)))
    monkeypatch.setattr(
        "gpdask.estimators.base.Estimator.fit", lambda *_: pytest.fail("it was fitted")
    )
    assert message in refusal(capsys, f"xy.csv {flags}", output=output)


@pytest.mark.parametrize("output", ["out.tif", "out.nc"])
def test_fill_kriges_the_gaps_of_every_band(output):
    bands = np.stack([np.where(HEIGHT % divisor == 0, np.nan, HEIGHT) for divisor in (7, 3)])
    write_tiff("holes.tif", bands)
    assert main(["fill", "holes.tif", "--kernel", FLAT, "-o", output, "--plot"]) == 0
    for number, band in enumerate(bands.reshape(2, -1), 1):
        filled, kept = gd.read_table(output, ["x", "y", str(number)]), np.isfinite(band)
        assert_close(
            filled.iloc[:, 2], flat(filled.to_numpy()[:, :2], CELLS[kept], band[kept]), 1e-7
        )
        assert filled.attrs["crs"] == DUTCH


def test_fill_keeps_to_its_mask_and_says_if_there_is_no_gap(capsys):
    write_tiff("holes.tif", np.where(holes := HEIGHT % 3 == 0, -1, HEIGHT))
    BOX.to_file("box.gpkg")
    line = ["fill", "holes.tif", "--kernel", FLAT, "-o", "out.tif", "--overwrite"]
    assert main(line) == 0 and "no gaps" in capsys.readouterr().err
    assert main([*line, "--na=-1", "--mask", "box.gpkg"]) == 0
    with rasterio.open("out.tif") as file:
        left = np.isnan(file.read(1))
    assert (left == holes & ~shapely.contains_xy(BOX[0], *CELLS.T).reshape(8, 10)).all()
