"""Tables in many files, and in partitions that workers read."""

import gzip
import json
import uuid

import dask
import geopandas
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import shapely
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from pyarrow import parquet

import gpdask as gd
from gpdask.frame.mappings import stated_system
from gpdask.io import limits
from gpdask.io.vectors import open_area
from gpdask.storage import relay
from gpdask.storage.locate import locate

pytestmark = pytest.mark.usefixtures("in_folder")
RANDOM = np.random.default_rng(0)
TABLE = pd.DataFrame(RANDOM.uniform(0, 900, (100, 3)) + np.array([18e4, 33e4, 0]), columns=[*"xyv"])
POINTS = geopandas.GeoDataFrame(
    TABLE[["v"]], geometry=shapely.points(TABLE.x, TABLE.y, TABLE.v / 2), crs=28992
)


@pytest.fixture(autouse=True)
def short_partitions(monkeypatch):
    monkeypatch.setattr(limits, "PARTITION_ROWS", 30)


def both(path, columns=("x", "y", "v"), partitions=2, **keywords):
    """The table, after checking that reading it by partitions gives the same."""
    whole = gd.read_table(path, columns, **keywords)
    lazy = gd.read_table(path, columns, lazy=True, **keywords)
    parts = dask.compute(*lazy.to_delayed())
    assert len(parts) >= partitions and max(map(len, parts)) <= 2 * limits.PARTITION_ROWS
    pd.testing.assert_frame_equal(
        lazy.compute(), whole, check_index_type=False, check_categorical=False
    )
    for part, low, high in zip(parts, lazy.divisions, lazy.divisions[1:]):
        assert part.attrs == whole.attrs and ((low <= part.index) & (part.index <= high)).all()
    assert whole.index.is_unique and [t.kind for t in lazy.dtypes] == [t.kind for t in whole.dtypes]
    return whole


def in_parts(write, suffix, folder="parts"):
    (locate(folder).local).mkdir(parents=True)
    for at in range(0, 100, 9):
        write(slice(at, at + 9), f"{folder}/part.{at // 9}.{suffix}")


@pytest.mark.parametrize("group", [7, 45, 100])
def test_one_parquet_file_is_cut_within_its_row_groups_too(group):
    TABLE.to_parquet("t.parquet", row_group_size=group)
    assert both("t.parquet", partitions=4).values.tolist() == TABLE.values.tolist()


@pytest.mark.parametrize("path", ["parts", "parts/*.parquet", "p*s", "parts/**/part.*"])
def test_the_files_of_a_folder_come_in_order_whatever_the_order_of_their_columns(path, tmp_path):
    in_parts(
        lambda r, to: TABLE[r].sample(frac=1, axis=1, random_state=r.start).to_parquet(to),
        "parquet",
    )
    TABLE[:0].to_parquet("parts/part.99.parquet")
    for name in ("_SUCCESS", "_metadata", ".part.0.parquet.crc", "README.md"):
        (tmp_path / "parts" / name).write_text("1,2,3")
    table = both(path, partitions=12)
    assert table.values.tolist() == TABLE.values.tolist() and table.index[-1] == 100


def test_hive_folders_give_numbers_dates_and_classes():
    table = TABLE.assign(
        year=np.repeat([2023, 2024], 50),
        day=np.repeat(["2024-01-02", "2024-03-04"], 50),
        rock=np.repeat(["sand stone", "a/b", None, "sand stone"], 25),
    )
    parquet.write_to_dataset(pa.table(table), "hive", partition_cols=["year", "day", "rock"])
    found = both("hive", ["v", "year", "day"], 4, categorical="rock").sort_values("v")
    table = table.sort_values("v")
    assert found.year.tolist() == table.year.tolist()
    assert found.day.tolist() == pd.to_datetime(table.day).tolist()
    assert found.rock.astype(object).fillna("").tolist() == table.rock.fillna("").tolist()


@pytest.mark.parametrize("encoding", ["WKB", "geoarrow"])
def test_geoparquet_keeps_its_system_through_a_selection(encoding):
    points = POINTS.copy()
    points.loc[40, "geometry"] = None
    in_parts(lambda rows, to: points[rows].to_parquet(to, geometry_encoding=encoding), "parquet")
    expected = TABLE.assign(z=TABLE.v / 2)
    expected.loc[40, ["x", "y", "z"]] = np.nan
    np.testing.assert_array_equal(both("parts", [*"xyvz"]), expected)
    lazy = gd.read_table("parts", [*"xyv"], lazy=True).dropna()
    assert lazy[["x", "y"]].compute().attrs["crs"] == "EPSG:28992"
    model = gd.Kriging("exponential(1, 300)").fit(lazy[["x", "y"]], lazy["v"])
    assert stated_system(model.predict_grid(spacing=300)).code == "EPSG:28992"
    POINTS.to_crs(3857).to_parquet("parts/part.12.parquet")
    for lazy in (False, True):
        with pytest.raises(ValueError, match=r"part\.12\.parquet is in .*3857.* one reference"):
            gd.read_table("parts", [*"xyv"], lazy=lazy)


def test_native_polygons_are_a_mask_but_no_points():
    shapes = [shapely.box(0, 0, 4, 4).difference(shapely.box(1, 1, 2, 2)), shapely.box(5, 0, 6, 2)]
    layer = geopandas.GeoDataFrame({"v": [1, 2]}, geometry=shapes, crs=28992)
    layer.to_parquet("native.parquet", geometry_encoding="geoarrow")
    layer.to_parquet("wkb.parquet")
    np.testing.assert_equal(open_area(locate("native.parquet")), open_area(locate("wkb.parquet")))
    with pytest.raises(ValueError, match=r"feature 1 of native\.parquet is no point"):
        gd.read_table("native.parquet", [*"xyv"], lazy=True)


@settings(max_examples=5)
@given(
    st.sampled_from(["\n", "\r\n"]),
    st.sampled_from([(",", "."), (";", ","), ("\t", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "cp1252"]),
    st.booleans(),
    st.sampled_from(["plain", '5" pipe', "two\nlines"]),
)
def test_text_is_cut_between_rows(end, marks, encoding, packed, remark):
    table = TABLE.assign(remark=["é"] * 25 + [remark] * 75)
    text = table.to_csv(index=False, sep=marks[0], decimal=marks[1], lineterminator=end)
    data = f"Soil, May{end}{end}{text.rstrip()}".encode(encoding)
    locate("t.csv").write(gzip.compress(data) if packed else data)
    lazy = gd.read_table("t.csv", [*"xyv"], lazy=True)
    assert lazy.npartitions > 2 and lazy.compute().values.tolist() == TABLE.values.tolist()
    if "\n" not in remark:
        assert both("t.csv").index[-1] == 103


def test_a_folder_of_text_may_have_empty_parts_and_a_part_with_no_dates():
    table = TABLE.assign(day=pd.date_range("2024-01-01", periods=100).where(TABLE.index > 20))
    in_parts(lambda rows, to: table[rows].to_csv(to, index=False), "csv")
    table[:0].to_csv("parts/part.50.csv", index=False)
    found = both("parts", ["v", "day"], 12)
    assert found.day.tolist() == table.day.tolist() and found.v.tolist() == TABLE.v.tolist()


def test_a_store_is_read_by_slices_and_other_formats_whole():
    values = RANDOM.normal(size=(2, 3, 40))
    coords = {"z": [0.0, 1], "y": [1.0, 2, 3], "x": np.arange(40.0)}
    data = xr.Dataset({"v": (list(coords), values)}, coords)
    data.to_zarr("t.zarr", consolidated=False)
    table = both("t.zarr", [*"xyzv"], 8).set_index([*"zyx"]).sort_index()
    assert table.v.tolist() == values.ravel().tolist()
    POINTS.to_file("t.geojson")
    assert both("t.geojson", partitions=4).attrs["crs"] == "EPSG:28992"


@pytest.mark.parametrize("lazy", [False, True])
def test_a_late_fault_is_told_with_its_file_and_row(lazy, monkeypatch):
    monkeypatch.setattr("gpdask.io.tables._SAMPLE", 5)

    def read(path, **keywords):
        return dask.compute(gd.read_table(path, [*"xyv"], lazy=lazy, **keywords))[0]

    TABLE.assign(v=TABLE.v.astype(object).mask(TABLE.index == 90, "2?")).to_csv("t.csv")
    with pytest.raises(ValueError, match=r"line 92 of t\.csv has '2\?' in column 'v'"):
        read("t.csv")
    table = TABLE.assign(v=TABLE.v.mask(TABLE.index == 95, -9999))
    in_parts(lambda rows, to: table[rows].to_parquet(to), "parquet")
    with pytest.warns(gd.GpdaskWarning, match="--na=-9999"):
        read("parts")
    assert read("parts", na=-9999).v.isna().sum() == 1
    TABLE.assign(v=np.inf).to_parquet("parts/part.12.parquet")
    with pytest.raises(ValueError, match=r"row \d+ of parts/part\.12\.parquet has inf"):
        read("parts", na=-9999)
    TABLE.assign(v=pd.Timestamp(0)).to_parquet("parts/part.12.parquet")
    with pytest.raises(ValueError, match="numbers in some rows and dates in others"):
        read("parts", na=-9999)
    TABLE[["x", "y"]].to_parquet("parts/part.12.parquet")
    with pytest.raises(ValueError, match=r"part\.12\.parquet lacks the column 'v'"):
        read("parts", na=-9999)
    locate("parts/part.12.parquet").write(TABLE.to_parquet()[:-9])
    with pytest.raises(ValueError, match=r"part\.12\.parquet is a damaged Parquet file"):
        read("parts", na=-9999)


def test_degrees_west_are_never_turned_in_some_partitions_only(monkeypatch):
    monkeypatch.setattr("gpdask.io.tables._SAMPLE", 5)
    west = np.linspace(3, -3, 100)
    pd.DataFrame({"lon (°W)": west}).to_parquet("t.parquet")
    assert both("t.parquet", ["lon"]).lon.tolist() == (-west).tolist()
    pd.DataFrame({"lon (°W)": -west}).to_parquet("t.parquet")
    with pytest.raises(ValueError, match="has both signs"):
        gd.read_table("t.parquet", ["lon"], lazy=True).compute()


@pytest.mark.parametrize(
    ("name", "message"),
    [("a.csv", r"several kinds .* parts/\*\.parquet"), ("_delta_log/0.json", "Delta")],
)
def test_a_folder_that_is_not_plainly_one_table_is_refused(name, message):
    locate("parts/a.parquet").write(TABLE.to_parquet())
    locate(f"parts/{name}").write(json.dumps([1]).encode())
    with pytest.raises(ValueError, match=message):
        gd.read_table("parts", ["v"])
    with pytest.raises(FileNotFoundError, match=r"no file matches parts/\*\.txt"):
        gd.read_table("parts/*.txt", ["v"])


def test_a_file_that_has_changed_is_not_read_by_the_old_plan():
    TABLE.to_parquet("t.parquet")
    lazy = gd.read_table("t.parquet", ["v"], lazy=True)
    TABLE[:50].to_parquet("t.parquet")
    with pytest.raises(OSError, match="has changed since it was opened"):
        lazy.compute()


def test_only_workers_that_lack_a_file_get_it_from_the_client(client, monkeypatch):
    asked, answer = set(), relay.SharedInput.answer
    monkeypatch.setattr(relay.SharedInput, "answer", lambda *a: asked.add(str(a[0])) or answer(*a))
    hidden = f"memory://{uuid.uuid4().hex}"  # each process has a memory of its own
    TABLE.to_parquet("t.parquet")
    TABLE.to_csv(f"{hidden}/t.csv")
    TABLE.to_xarray().to_zarr(f"{hidden}/t.zarr", consolidated=False)
    for path in ("t.parquet", f"{hidden}/t.csv", f"{hidden}/t.zarr"):
        lazy = gd.read_table(path, [*"xyv"], lazy=True)
        assert lazy.compute().values.tolist() == TABLE.values.tolist()
    assert asked == {f"{hidden}/t.csv", f"{hidden}/t.zarr"}
    locate(f"{hidden}/t.zarr").delete(["zarr.json"])
    with pytest.raises(ValueError, match=r"cannot read .*t\.zarr"):
        lazy.v.sum().compute()
