import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gpdask as gd
from gpdask import kernels as k
from tests.helpers import assert_close, exponential, krige, scattered

KERNEL = k.Exponential(1, 30)


def raster():
    x, y = (
        xr.DataArray(np.arange(0, 90, 9.0), dims="x"),
        xr.DataArray(np.arange(70, 0, -10.0), dims="y"),
    )
    array = (
        (np.sin(x / 20) * np.cos(y / 30))
        .assign_coords(x=x, y=y, crs=3)
        .rename("t")
        .assign_attrs(units="K")
    )
    return array.where((abs(x - 40) > 12) | (abs(y - 30) > 15))


def test_fill_gaps_touches_only_the_gaps():
    array = raster()
    filled = array.gpdask.fill_gaps(KERNEL)
    xr.testing.assert_equal(filled.where(array.notnull()), array)
    assert filled.name == "t" and filled.attrs["units"] == "K" and "gpdask_kernel" in filled.attrs
    table = array.to_dataframe().reset_index()
    known, holes = table.dropna(), table["t"].isna()
    expected = krige(
        exponential(1, 30), known[["x", "y"]], known["t"].values, table[holes][["x", "y"]]
    )[0]
    assert_close(filled.values.ravel()[holes], expected)


def test_each_time_is_filled_from_itself():
    first, second = raster(), 5 + raster().roll(x=4)
    stack = (
        xr.concat([first, second], pd.Index([1, 2], name="time"))
        .transpose("x", "time", "y")
        .chunk()
    )
    filled = stack.gpdask.fill_gaps(KERNEL)
    assert filled.dims == stack.dims
    assert_close(filled.sel(time=2), second.gpdask.fill_gaps(KERNEL))


def test_a_series_in_time():
    days = pd.date_range("2020-01-01", periods=5)
    series = xr.DataArray([0, 1, np.nan, 3, 4], {"time": days})
    assert_close(series.gpdask.fill_gaps(k.Linear()), np.arange(5))


def test_stations_to_a_grid():
    X, y = scattered(40)
    coords = {
        "lon": ("station", X[:, 0] / 99),
        "lat": ("station", X[:, 1] / 99),
        "time": [7, 8],
        "height": ("station", y),
    }
    stations = xr.DataArray([y, 2 * y], coords, ("time", "station"), attrs={"units": "K"})
    field = stations.gpdask.krige(kernel=KERNEL, spacing=0.2)
    expected = gd.Kriging(KERNEL, geographic=True).fit(X / 99, 2 * y).predict_grid(field)
    assert (
        field["prediction"].dims == ("time", "lat", "lon")
        and field["prediction"].attrs["units"] == "K"
    )
    assert_close(field["prediction"].sel(time=8), expected["prediction"])
    assert stations.sel(time=8).gpdask.krige(field, KERNEL)["variance"].dims == ("lat", "lon")
    with pytest.raises(ValueError, match="pass coords="):
        stations.rename(lon="a", lat="b").gpdask.krige(field, KERNEL)


@pytest.mark.parametrize("order", ["gpdask, xarray", "xarray, gpdask"])
def test_either_order_of_imports(order):
    script = f"import sys, {order}; assert hasattr(xarray.DataArray, 'gpdask'); "
    script += "assert not any('gpdask' in type(finder).__module__ for finder in sys.meta_path)"
    subprocess.run([sys.executable, "-c", script], check=True)
