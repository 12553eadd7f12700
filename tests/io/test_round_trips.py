"""Every format gives back the values and, where it has it, the type that it got."""

import itertools
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import dask
import dask.array as da
import geopandas
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

import gpdask as gd
from tests.helpers import assert_close, exponential, krige, scattered

NUMBERS = ["f8", "f4", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "?"]
TYPES = [*NUMBERS, "f2", "u8", "M8[ns]", "m8[ns]"]
FORMATS = [".nc", ".zarr", ".tif", ".parquet", ".csv", ".gpkg", ".geojson"]
SHAPE = (4, 5)


def values_of(dtype, random):
    """With the extremes of the type, and a gap where it can have one."""
    dtype = np.dtype(dtype)
    if dtype.kind in "iu":
        low, high = np.iinfo(dtype).min, min(np.iinfo(dtype).max, 2**63 - 1)
        values = random.integers(low, high, SHAPE, dtype)
        values[0, :3] = low, low + 1, high
        return values
    if dtype.kind == "b":
        return random.random(SHAPE) < 0.5
    values = random.normal(size=SHAPE) if dtype.kind == "f" else random.integers(2**60, size=SHAPE)
    values = values.astype(dtype)
    values[0, 0] = np.nan if dtype.kind == "f" else "NaT"
    return values


def field_of(dtype, seed, lazy, extras):
    random = np.random.default_rng(seed)

    def held(values):
        return da.from_array(values, 3) if lazy else values

    coords = {"y": 4e5 - 10.0 * np.arange(4), "x": 1.5e5 + 10.0 * np.arange(5)}
    if "plane" in extras:
        coords["ground"] = ("y", "x"), held(random.normal(size=SHAPE))
    if "scalar" in extras:
        coords["level"] = (), held(np.array(2.5))
        coords["stamp"] = (), held(np.array(random.integers(2**60), "M8[ns]"))
    return xr.Dataset({"value": (("y", "x"), held(values_of(dtype, random)))}, coords)


def check(field, path):
    whole, kind = field.compute(scheduler="sync"), path.suffix
    values = whole["value"].values
    gd.write_map(field, path, crs="EPSG:28992")
    if values.dtype == "f2" and kind not in (".zarr", ".parquet", ".csv"):
        values = values.astype("f4")
    if kind in (".nc", ".zarr"):
        with xr.open_dataset(path, decode_timedelta=True) as back:
            restored = back["value"].values
            for name, coord in whole.coords.items():
                assert back[name].dtype == coord.dtype and back[name].variable.equals(
                    coord.variable
                )
    elif kind == ".tif":
        with rasterio.open(path) as file:
            restored = file.read(1)
        if values.dtype.kind in "Mm":
            values = np.where(np.isnat(values), np.nan, values.astype("i8") / 1e9)
            np.testing.assert_allclose(restored, values, 1e-15)
            return
        values = values.astype("u1") if values.dtype == bool else values
    elif kind == ".parquet":
        restored = pd.read_parquet(path)["value"].to_numpy().reshape(SHAPE)
    else:  # these have few types, or none
        read = (
            {"converters": {"value": lambda text: float(text or "nan")}}
            if values.dtype.kind == "f"
            else {}
        )
        table = pd.read_csv(path, **read) if kind == ".csv" else geopandas.read_file(path)
        column = table["value"]
        if values.dtype.kind in "Mm" and kind != ".csv":  # which GDAL keeps to the millisecond
            restored = (
                pd.to_timedelta(column, "s") if values.dtype.kind == "m" else pd.to_datetime(column)
            )
            assert abs(restored - values.ravel()).max() <= pd.Timedelta(1, "ms") and pd.isna(
                restored[0]
            )
            return
        if values.dtype.kind == "m":
            column = pd.to_timedelta(column)
        assert kind != ".gpkg" or column.dtype == values.dtype or values.dtype.kind in "iu"
        assert (
            column.dtype.kind.replace("u", "i") == values.dtype.kind.replace("u", "i")
            or values.dtype.kind == "M"
        )
        restored = column.astype(values.dtype).to_numpy().reshape(SHAPE)
    np.testing.assert_array_equal(restored, values, strict=True)


@settings(max_examples=90)
@given(
    st.sampled_from(TYPES),
    st.sampled_from(FORMATS),
    st.booleans(),
    st.sets(st.sampled_from(["plane", "scalar"])),
    st.sampled_from(["sync", "threads"]),
    st.sampled_from([2, 3]),
    st.integers(0, 99),
)
def test_what_is_written_comes_back(dtype, kind, lazy, extras, scheduler, default, seed):
    with (
        tempfile.TemporaryDirectory() as folder,
        dask.config.set(scheduler=scheduler),
        zarr.config.set({"default_zarr_format": default}),
    ):
        check(field_of(dtype, seed, lazy, extras), Path(folder, f"map{kind}"))


@pytest.mark.parametrize("where", ["processes", "cluster"])
def test_also_from_other_processes(where, tmp_path, request, forkserver):
    if where == "cluster":
        request.getfixturevalue("client")
    with (
        ProcessPoolExecutor(2, forkserver) as pool,
        dask.config.set({} if where == "cluster" else {"scheduler": where, "pool": pool}),
    ):
        for at, (kind, dtype) in enumerate(itertools.product(FORMATS, ("f4", "?", "M8[ns]"))):
            check(field_of(dtype, at, True, {"plane", "scalar"}), tmp_path / f"{at}{kind}")
        (X, y), axis = scattered(80), np.linspace(0, 100, 5)
        model = gd.Kriging("exponential(2, 30)", noise=0.1, tile_size=30).fit(X, y)
        gd.write_map(model.predict_grid({"x": axis, "y": axis}), tmp_path / "kriged.nc")
    cells = xr.load_dataset(tmp_path / "kriged.nc")["prediction"].to_dataframe().reset_index()
    assert_close(
        cells["prediction"], krige(exponential(2, 30), X, y, cells[["x", "y"]].values, 0.1)[0]
    )


def test_a_lazy_scalar_variable_is_written(tmp_path):
    field = field_of("f8", 0, True, ())
    gd.write_map(field.assign(total=field["value"].sum()), tmp_path / "m.zarr")
    assert xr.load_dataset(tmp_path / "m.zarr")["total"] == pytest.approx(
        float(field["value"].sum())
    )


@pytest.mark.parametrize(
    ("value", "name", "message"), [("a", "m.tif", "text"), (1j, "m.nc", "complex")]
)
def test_what_a_format_cannot_hold_is_named(value, name, message, tmp_path):
    field = field_of("f8", 0, False, ()).assign(more=(("y", "x"), np.full(SHAPE, value)))
    with pytest.raises(ValueError, match=f"more is {message}"):
        gd.write_map(field, tmp_path / name)
