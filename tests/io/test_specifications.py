"""Files as their specifications allow them, made by other libraries or byte by byte."""

import struct
import zipfile
from pathlib import Path

import laspy
import numpy as np
import pandas as pd
import pyogrio
import pyproj
import pytest
import rasterio
import rasterio.shutil
import xarray as xr
from affine import Affine
from hypothesis import given, settings
from hypothesis import strategies as st

import gpdask as gd
from gpdask.cli import main
from gpdask.io import lzf
from gpdask.io.pcd import read_pcd
from gpdask.io.rasters import open_map
from tests.helpers import assert_close

pytestmark = pytest.mark.usefixtures("in_folder")
J, I = np.meshgrid(np.arange(24), np.arange(20))  # noqa: E741
HEIGHTS = (300 + 40 * np.sin(J / 7) + 30 * np.cos(I / 9)).round(2)
GAP = (abs(I - 10) < 2) & (abs(J - 8) < 2)
KERNEL = "matern(900, 400)"
PLACE = {"crs": "EPSG:32633", "transform": Affine(30, 0, 5e5, 0, -30, 5.6e6)}
FOOT = 1200 / 3937


def run(line):
    return main([*line.split(), "-q"])


def raster(name, values, driver="GTiff", **more):
    with rasterio.open(name, "w", driver, 24, 20, 1, dtype=values.dtype, **PLACE | more) as file:
        file.write(values, 1)


def cells(name):
    return open_map(Path(name)).to_dataarray()[0].sortby("y", ascending=False).values


@pytest.mark.parametrize(("driver", "kind"), [("GSAG", "f8"), ("GSBG", "f4"), ("GS7BG", "f8")])
def test_surfer_grids_keep_their_blanks_and_place(driver, kind):
    raster("in.tif", np.where(GAP, -9999, HEIGHTS).astype(kind), nodata=-9999)
    rasterio.shutil.copy("in.tif", "in.grd", driver)
    Path("in.prj").write_text(pyproj.CRS(32633).to_wkt("WKT1_ESRI"))
    np.testing.assert_allclose(cells("in.grd"), np.where(GAP, np.nan, HEIGHTS), 1e-6)
    table = gd.read_table("in.grd", ["x", "y"])
    assert (table.x.min(), table.y.max(), table.attrs["crs"]) == (500015, 5599985, "EPSG:32633")
    Path("cut.grd").write_bytes(Path("in.grd").read_bytes()[:-400])
    with pytest.raises(ValueError, match="cut short"):
        open_map(Path("cut.grd"))


@pytest.mark.parametrize("word", ["null", "NULL", "NA", "*", "nan", "-9999"])
@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16"])
def test_any_word_may_be_the_nodata_of_an_ascii_grid(word, encoding):
    head = f"ncols 24\nnrows 20\nxllcorner 0\nyllcorner 0\ncellsize 10\nNODATA_value {word}\n"
    rows = np.where(GAP, word, HEIGHTS.astype(str))
    Path("a.asc").write_text(head + "\r\n".join(map(" ".join, rows)), encoding)
    np.testing.assert_array_equal(cells("a.asc"), np.where(GAP, np.nan, HEIGHTS))


def test_a_zipped_geotiff_keeps_the_nodata_of_its_sidecar():
    raster("a.tif", np.where(GAP, 7, HEIGHTS))
    band = '<PAMRasterBand band="1"><NoDataValue>7</NoDataValue></PAMRasterBand>'
    with zipfile.ZipFile("a.zip", "w") as archive:
        archive.write("a.tif", "maps/a.tif")
        archive.writestr("maps/a.tif.aux.xml", f"<PAMDataset>{band}</PAMDataset>")
    assert (np.isnan(cells("a.zip")) == GAP).all()


@pytest.mark.parametrize("separator", [" ", ","])
def test_geosoft_rows_know_their_line(separator):
    rows = ["/ XYZ EXPORT [01/02/2024]", "/", "/  X  Y  Mag", "/==== ==== ====", "//Flight 3"]
    rows += ["Line 10", "1 2 55000.5", "2 2 *", "//Date 2024/01/02", "Tie 10.1", "1 3 55001"]
    rows = [row.replace(" ", separator) if row[0].isdigit() else row for row in rows]
    Path("a.xyz").write_text("\r\n".join(rows))
    table = gd.read_table("a.xyz", ["x", "y", "mag", "line"])
    assert table.index.tolist() == [7, 8, 11] and table["line"].tolist() == ["L10", "L10", "T10.1"]
    np.testing.assert_array_equal(table["mag"], [55000.5, np.nan, 55001])


@pytest.mark.parametrize(
    ("stored", "marker"),
    [(-999.9, "-999.9"), (np.finfo("f4").min, "-3.40282e+38"), (1e20, "1e20")],
)
def test_markers_are_compared_in_the_type_of_the_file(stored, marker):
    values = np.where(GAP, stored, HEIGHTS).astype("f4")
    raster("a.tif", values)
    pd.DataFrame({"v": values.ravel()}).to_parquet("a.parquet")
    pd.DataFrame({"n": 1, "v": values.ravel().astype(float)}).to_csv("a.csv", index=False)
    for name, column in ("a.tif", "1"), ("a.parquet", "v"), ("a.csv", "v"):
        assert gd.read_table(name, [column], na=[marker])[column].isna().sum() == GAP.sum()
        with pytest.warns(gd.GpdaskWarning, match="pass --na"):
            gd.read_table(name, [column])
    assert main(["fill", "a.tif", f"--na={marker}", "--kernel", KERNEL, "-o", "b.tif"]) == 0
    np.testing.assert_allclose(cells("b.tif"), HEIGHTS, atol=1)


@pytest.mark.parametrize("marker", [-9999, -999.9])
def test_a_marker_of_packed_values_may_be_stored_or_unpacked(marker):
    values = np.where(GAP, -9999, HEIGHTS * 10).astype("i2")
    packed = {"scale_factor": np.float32(0.1)}
    xr.Dataset({"v": (("y", "x"), values, packed)}, {"x": J[0], "y": I[:, 0]}).to_netcdf("a.nc")
    assert gd.read_table("a.nc", ["x", "y", "v"], na=[marker])["v"].isna().sum() == GAP.sum()


@pytest.mark.parametrize("packed", [False, True])
def test_fills_stay_in_the_valid_range_and_leave_the_packing(packed):
    peak = HEIGHTS > 362
    limits = np.int16([0, 3630]) if packed else [0.0, 363.0]
    array = xr.DataArray(np.where(peak, np.nan, HEIGHTS), {"y": 30 * I[:, 0], "x": 30 * J[0]})
    packing = {"dtype": "i2", "scale_factor": 0.1, "_FillValue": -1} if packed else {}
    array.rename("v").assign_attrs(valid_range=limits).to_netcdf("a.nc", encoding={"v": packing})
    xr.load_dataarray("a.nc").gpdask.fill_gaps(KERNEL).to_netcdf("b.nc")
    assert main(["fill", "a.nc", "--kernel", KERNEL, "-o", "c.nc"]) == 0
    for name in "b.nc", "c.nc":
        found = xr.load_dataset(name)["v"].values
        np.testing.assert_allclose(found, np.minimum(HEIGHTS, 363), atol=0.8)
        assert found.max() == pytest.approx(363)


COVER = np.where(J + I / 3 < 14, 10, np.where(I < 10, 80, 50)).astype("u1")
HOLE = (abs(I - 10) < 3) & (abs(J - 11) < 3)


def test_a_raster_with_a_colour_table_is_filled_with_classes_and_keeps_it():
    colours = {10: (0, 100, 0, 255), 50: (250, 0, 0, 255), 80: (0, 100, 200, 255)}
    raster("a.tif", np.where(HOLE, 0, COVER).astype("u1"), nodata=0)
    with rasterio.open("a.tif", "r+") as file:
        file.write_colormap(1, colours)
    assert run("fill a.tif -o b.tif") == 0
    with rasterio.open("b.tif") as file:
        assert file.dtypes == ("uint8",) and colours.items() <= file.colormap(1).items()
        assert set(file.read(1)[HOLE]) == {10, 50, 80} and (file.read(1) != COVER).sum() < 6


def test_classes_are_known_by_their_legend_their_look_or_a_keyword():
    array = xr.DataArray(np.where(HOLE, np.nan, COVER), {"y": I[:, 0], "x": J[0]}, name="v")
    with pytest.warns(gd.GpdaskWarning, match="look like the codes"):
        guessed = array.gpdask.fill_gaps()
    flagged = array.assign_attrs(flag_values=[10, 50, 80], flag_meanings="wood town water")
    assert_close(flagged.to_dataset().gpdask.fill_gaps()["v"], guessed)
    assert_close(array.gpdask.fill_gaps(categorical=True), guessed)
    assert len(np.unique(array.gpdask.fill_gaps("exponential(9, 9)", categorical=False))) > 9
    terraces = array.copy(data=np.where(HOLE, np.nan, HEIGHTS // 10))
    assert (terraces.gpdask.fill_gaps("exponential(9, 9)") % 1).any()


@pytest.mark.parametrize("classes", [(3, 7, 12), ("clay", "fine sand", "silt")])
def test_class_maps_carry_codes_and_a_legend_in_every_format(classes):
    X = np.c_[np.arange(9) * 10.0, np.arange(9) % 2] + [5e5, 5e6]
    model = gd.IndicatorKriging("exponential(1, 20)", crs=32633).fit(X, np.repeat(classes, 3))
    field = model.predict_grid({"x": 5e5 + np.array([10, 40, 70]), "y": 5e6 + np.arange(2)})
    numbered, words = classes[0] == 3, [str(name).replace(" ", "_") for name in classes]
    codes = list(classes) if numbered else [0, 1, 2]
    for ending in ["nc", "zarr", "tif", "csv", "parquet", "gpkg", "geojson"]:
        gd.write_map(field, name := f"a.{ending}")
        if ending in ("nc", "zarr", "tif"):
            found = open_map(Path(name))["prediction"]
            assert found[0].values.tolist() == codes == list(found.attrs["flag_values"])
            assert found.attrs["flag_meanings"].split() == words
            continue
        read = {"csv": pd.read_csv, "parquet": pd.read_parquet}.get(ending, pyogrio.read_dataframe)
        rows = read(name).drop_duplicates("x")
        assert rows["prediction"].tolist() == codes
        assert numbered or rows["prediction_class"].tolist() == words


def test_columns_that_differ_in_case_alone_both_reach_a_geopackage():
    field = xr.Dataset(
        {"Zn": ("p", [1.0]), "zn": ("p", [2.0])}, {"x": ("p", [5.0]), "y": ("p", [6.0])}
    )
    with pytest.warns(gd.GpdaskWarning, match="zn is zn_"):
        gd.write_map(field, "a.gpkg", crs=4326)
    assert pyogrio.read_dataframe("a.gpkg")[["Zn", "zn_"]].values.tolist() == [[1, 2]]


def cloud(keys=None, classes=(2, 2, 5, 5, 2)):
    header = laspy.LasHeader(point_format=1, version="1.2")
    header.offsets = [5e5 / FOOT, 4e6 / FOOT, 0]
    if keys:
        words = [1, 1, 0, len(keys), *(n for key, code in keys.items() for n in (key, 0, 1, code))]
        data = struct.pack(f"<{len(words)}H", *words)
        header.vlrs.append(laspy.VLR("LASF_Projection", 34735, "", data))
    las, steps = laspy.LasData(header), np.arange(5.0)
    las.x, las.y, las.z, las.classification = (
        5e5 / FOOT + steps,
        4e6 / FOOT + steps,
        steps,
        np.array(classes),
    )
    las.write("a.las")


@pytest.mark.parametrize(
    "keys",
    [
        {1024: 1, 3072: 26915, 3076: 9003},
        {3072: 26915, 3076: 9003, 4099: 9003},
        {1024: 1, 2048: 4269, 3072: 32767, 3074: 16015, 3076: 9003},
    ],
)
def test_the_geotiff_keys_of_a_cloud_give_its_unit_and_projection(keys):
    cloud(keys)
    table = gd.read_table("a.las", ["x", "y"])
    found = pyproj.Transformer.from_crs(table.attrs["crs"], 26915).transform(*table.iloc[0])
    np.testing.assert_allclose(found, (5e5, 4e6), atol=0.01)


def test_points_are_chosen_by_class(capsys):
    cloud()
    assert gd.read_table("a.las", ["x", "z"], point_class=2)["z"].tolist() == [0, 1, 4]
    with pytest.warns(gd.GpdaskWarning, match=r"3 of class 2 \(ground\), 2 of class 5"):
        gd.read_table("a.las", ["x", "z"])
    assert run("krige a.las --value z --point-class 9 --spacing 1 -o a.nc") == 1
    assert "no point of class 9" in capsys.readouterr().err


def packed(data):
    """LZF, by the longest repeat at each step."""
    out, at = b"", 0
    while at < len(data):
        runs = (
            n
            for n in range(min(264, len(data) - at), 2, -1)
            if data[at : at + n] in data[: at + n - 1]
        )
        if length := next(runs, 0):
            back, short = (
                at - 1 - data.rfind(data[at : at + length], 0, at + length - 1),
                min(length - 2, 7),
            )
            out += bytes([short << 5 | back >> 8, *[length - 9] * (short == 7), back & 255])
        else:
            out += bytes([0, data[at]])
        at += length or 1
    return out


@settings(max_examples=40)
@given(st.lists(st.tuples(st.binary(min_size=1, max_size=9), st.integers(1, 60)), max_size=8))
def test_lzf_unpacks_any_repeats_and_refuses_a_cut(runs):
    data = b"".join(piece * count for piece, count in runs)
    assert lzf.decompress(packed(data), len(data)).tobytes() == data
    with pytest.raises(ValueError, match="do not unpack"):
        lzf.decompress(packed(data)[:-1], max(len(data), 1))


def test_a_compressed_pcd_holds_one_field_after_another():
    x, normal = np.arange(6, dtype="<f4"), np.arange(12, dtype="<u2").reshape(6, 2)
    plain = x.tobytes() + normal.tobytes()
    head = "FIELDS x _ n\nSIZE 4 1 2\nTYPE F U U\nCOUNT 1 4 2\nPOINTS 6\nDATA binary_compressed\n"
    sizes = struct.pack("<II", len(packed(plain)), len(plain))
    Path("a.pcd").write_bytes(head.encode() + sizes + packed(plain))
    records = read_pcd(Path("a.pcd")).records
    assert (records["x"] == x).all() and (records["n"] == normal).all()


@pytest.mark.parametrize("targets", ["x,y,z\n100,500,52\n", "100 500\n100 500\n"])
def test_column_numbers_are_those_of_the_readings_alone(targets):
    x, y = np.random.default_rng(1).uniform(0, 600, (2, 30))
    np.savetxt("a.txt", np.c_[np.arange(30), x, y, y / 10])
    Path("at.csv").write_text(targets)
    raster("g.tif", HEIGHTS, crs=None, transform=Affine(20, 0, 0, 0, -20, 400))
    line = "krige a.txt --coords 2,3 --value 4 --trend linear --kernel exponential(1,99)"
    assert run(f"{line} --at at.csv -o a.csv") == 0 and run(f"{line} --grid g.tif -o a.nc") == 0
    assert pd.read_csv("a.csv")["prediction"][0] == pytest.approx(50)
    assert xr.load_dataset("a.nc")["prediction"].sel(x=10, y=390) == pytest.approx(39)


def test_a_packed_geotiff_has_its_stored_markers_and_the_system_of_its_prj():
    raster("a.tif", np.where(GAP, -999, HEIGHTS * 10).astype("i2"), crs=None)
    with rasterio.open("a.tif", "r+") as file:
        file.scales, file.offsets = (0.1,), (5,)
    Path("a.prj").write_text(pyproj.CRS(32633).to_wkt("WKT1_ESRI"))
    table = gd.read_table("a.tif", ["x", "y", "1"], na=[-999])
    assert table["1"].isna().sum() == GAP.sum() and table.attrs["crs"] == "EPSG:32633"


def test_the_range_of_unsigned_values_is_unsigned_and_flags_beyond_it_are_told_of():
    attrs = {"_Unsigned": "true", "valid_range": np.int16([0, -6]), "scale_factor": 0.01}
    attrs |= {"flag_values": np.int16([-2]), "flag_meanings": "land"}
    stored = np.where(GAP, 65534, HEIGHTS * 100).astype("u2").view("i2")
    xr.Dataset({"v": (("y", "x"), stored, attrs)}, {"x": J[0], "y": I[:, 0]}).to_netcdf("a.nc")
    with pytest.warns(gd.GpdaskWarning, match="flagged as land"):
        filled = xr.load_dataarray("a.nc").gpdask.fill_gaps("matern(900, 14)")
    assert abs(filled - HEIGHTS).max() < 1 and "flag_values" not in filled.attrs


def test_a_ramp_of_colours_over_a_quantity_is_no_legend():
    raster("a.tif", np.where(GAP, 0, HEIGHTS - 200).astype("u1"), nodata=0)
    with rasterio.open("a.tif", "r+") as file:
        file.write_colormap(1, {code: (code, 0, 255 - code, 255) for code in range(256)})
    assert run("fill a.tif -o b.tif") == 0
    assert abs(cells("b.tif") - (HEIGHTS - 200)).max() < 2
