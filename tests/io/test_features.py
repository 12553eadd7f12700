"""CF's ragged and padded layouts give what the same readings give as a plain table."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gpdask as gd
from gpdask.cli import main
from tests.helpers import assert_close

pytestmark = pytest.mark.usefixtures("in_folder")
RANDOM, KERNEL = np.random.default_rng(0), "exponential(1, 80)"
LON, LAT = RANDOM.uniform(0, 2, (2, 12)) + np.array([[7], [50]])
PLACES = {"lon": ("station", LON), "lat": ("station", LAT)}
TIMES = pd.date_range("2020", periods=5).values
VALUES = np.sin(2 * LON)[:, None] + RANDOM.normal(0, 3, 5)
VALUES[RANDOM.random(VALUES.shape) < 0.15] = np.nan
PLAIN = xr.Dataset({"v": (("station", "time"), VALUES)}, PLACES | {"time": TIMES})
#: Every other station begins a day late.
STATION, DAY = np.nonzero(np.arange(5) >= np.arange(12)[:, None] % 2)
PLAIN["v"][1::2, 0] = np.nan


def layout(name):
    """The file, and where each of its values is in the plain table."""
    if name == "padded":
        day = np.arange(5) + np.arange(12)[:, None] % 2
        used, at, dims = day < 5, (np.arange(12)[:, None], day % 5), ("station", "obs")
        time = dims, np.where(used, TIMES[day % 5], np.datetime64("NaT", "s"))
        values = dims, np.where(used, PLAIN["v"].values[at], np.nan)
        return xr.Dataset({"v": values}, PLACES | {"time": time}), at, used
    order = np.argsort(DAY, kind="stable") if name == "indexed" else slice(None)
    at = STATION[order], DAY[order]
    rows = {"v": ("obs", PLAIN["v"].values[at]), "time": ("obs", TIMES[at[1]])}
    if name == "indexed":
        rows["of"] = "obs", at[0], {"instance_dimension": "station"}
    else:
        rows["size"] = "station", np.bincount(STATION), {"sample_dimension": "obs"}
    return xr.Dataset(rows, PLACES), at, True


@pytest.mark.parametrize("name", ["padded", "indexed", "contiguous"])
def test_series_are_filled_and_mapped_by_their_own_times(name):
    data, at, used = layout(name)
    data.to_netcdf("in.nc")
    filled = np.where(used, PLAIN["v"].gpdask.fill_gaps(KERNEL).values[at], np.nan)
    assert main(["fill", "in.nc", "--kernel", KERNEL, "-o", "filled.nc"]) == 0
    for found in data.gpdask.fill_gaps(KERNEL), xr.load_dataset("filled.nc"):
        np.testing.assert_allclose(found["v"], filled)
        assert set(data.variables) <= set(found.variables)
    mapped = PLAIN["v"].gpdask.krige(kernel=KERNEL, spacing=0.5)["prediction"]
    assert_close(data.gpdask.krige(kernel=KERNEL, spacing=0.5)["v_prediction"], mapped)
    line = ["krige", "in.nc", "--value", "v", "--kernel", KERNEL, "--spacing", "0.5", "-o", "m.nc"]
    assert main(line) == 0
    found = xr.load_dataset("m.nc")["prediction"]
    assert_close(found, mapped)
    assert (found.time == TIMES).all()


@pytest.mark.parametrize("ragged", [False, True])
def test_profiles_are_filled_and_mapped_by_their_own_depths(ragged):
    depth = np.linspace(5, 30, 12)[:, None] * np.arange(5)
    truth, dims = 18 - 0.05 * depth, ("obs",) if ragged else ("station", "level")
    arrays = {"v": np.where(np.isnan(VALUES), np.nan, truth), "depth": depth}
    data = xr.Dataset({n: (dims, a.ravel() if ragged else a) for n, a in arrays.items()}, PLACES)
    if ragged:
        data["size"] = "station", np.full(12, 5), {"sample_dimension": "obs"}
    data.set_coords([] if ragged else "depth").to_netcdf("in.nc")
    model = ["--kernel", KERNEL, "--trend", "linear"]
    assert main(["fill", "in.nc", *model, "-o", "filled.nc"]) == 0
    assert_close(xr.load_dataset("filled.nc")["v"].values.ravel(), truth.ravel(), 1e-6)
    assert (
        main(["krige", "in.nc", "--value", "v", *model, "--spacing", "1,1,40", "-o", "m.nc"]) == 0
    )
    found = xr.load_dataset("m.nc")["prediction"]
    assert abs(found - (18 - 0.05 * found.depth)).max() < 1e-6


@pytest.mark.parametrize("order", [1, -1])
def test_profiles_of_stations_are_read_in_any_order_and_with_spares(order):
    links = [
        ("size", ("profile", [2, 1, 3, np.nan], {"sample_dimension": "obs"})),
        ("of", ("profile", [1, 0, 1, np.nan], {"instance_dimension": "station"})),
    ]
    rest = {"lon": ("station", [5.0, 6.0]), "v": ("obs", np.arange(7.0))}
    (data := xr.Dataset(dict(links[::order]) | rest)).to_netcdf("a.nc")
    assert gd.read_table("a.nc", ["lon", "v"])["lon"].tolist() == [6, 6, 5, 6, 6, 6]
    data.isel(obs=slice(4)).to_netcdf("b.nc")
    with pytest.raises(ValueError, match="counts 6 observations"):
        gd.read_table("b.nc", ["lon", "v"])


@pytest.mark.parametrize("name", ["T", "z"])
def test_a_ragged_track_is_filled_whatever_its_variable_is_called(name):
    rows = {
        name: ("obs", PLAIN["v"].values[:, 0]),
        "size": ("track", [5, 7], {"sample_dimension": "obs"}),
    }
    xr.Dataset(rows, {"lon": ("obs", LON), "lat": ("obs", LAT)}).to_netcdf("in.nc")
    assert main(["fill", "in.nc", "--kernel", KERNEL, "-o", "out.nc"]) == 0
    expected = PLAIN["v"][:, 0].gpdask.fill_gaps(KERNEL)
    assert np.isnan(PLAIN["v"].values[:, 0]).any()
    assert_close(xr.load_dataset("out.nc")[name].values, expected.values)
