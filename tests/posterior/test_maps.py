import itertools

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import gpdask as gd
from gpdask import kernels as k
from tests.helpers import assert_close, count, exponential, krige, scattered, tasks_run

X, Y = scattered(60)
XS, YS = np.linspace(0, 100, 7), np.linspace(90, 10, 4)
CELLS = np.array([(x, y) for y in YS for x in XS])
MODEL = gd.Kriging(k.Exponential(2, 30), noise=0.1).fit(X, Y)


@pytest.mark.parametrize("order", list(itertools.permutations("xyz")))
def test_a_plane_comes_out_the_right_way_round(order):
    X = scattered(40, 3)[0]
    model = gd.Kriging(k.Exponential(1, 30), trend="linear").fit(X, X @ [1, 10, 100])
    axes = {
        "x": np.linspace(0, 99, 41),
        "y": np.linspace(99, 0, 31),
        "z": [5.0, 1, 7, 2, 9, 3, 8, 0],
    }
    field = model.predict_grid({name: axes[name] for name in order})
    assert field["prediction"].dims == ("z", "y", "x") and field["prediction"].data.npartitions > 1
    assert_close(field["prediction"] - field.x - 10 * field.y - 100 * field.z, 0, 1e-8)
    like = model.predict_grid(field["variance"].transpose(*order))
    assert like["prediction"].dims == order
    xr.testing.assert_allclose(like.transpose("z", "y", "x"), field)


def test_names_units_and_coordinates_carry_over():
    stations = xr.Dataset({"east": ("s", X[:, 0], {"units": "km"}), "north": ("s", X[:, 1])})
    y = xr.DataArray(Y, dims="s", name="dose", attrs={"units": "nSv/h", "scale_factor": 2})
    model = gd.Kriging(k.Exponential(2, 30)).fit(stations, y)
    field = model.predict_grid(spacing=(10, 25))
    assert field["prediction"].dims == ("north", "east") and field["east"].attrs == {"units": "km"}
    assert field["prediction"].attrs == {"long_name": "dose", "units": "nSv/h"}
    assert field["variance"].attrs["units"] == "(nSv/h)^2"
    assert field.east[0] == X[:, 0].min() and 0 <= field.east[-1] - X[:, 0].max() < 10
    assert field.attrs["kernel"] == "Exponential(2, 30)" and field.attrs["method"] == "exact"
    assert model.predict_grid(field.assign_coords(crs=5)).crs == 5


def test_columns_are_matched_by_name():
    model = gd.Kriging(k.Exponential(2, 30), noise=0.1).fit(pd.DataFrame(X, columns=["a", "b"]), Y)
    assert_close(
        model.predict(pd.DataFrame({"c": 0, "b": CELLS[:, 1], "a": CELLS[:, 0]})),
        MODEL.predict(CELLS),
    )
    assert_close(
        MODEL.predict_grid({"lat": YS, "lon": XS})["prediction"].values.ravel(),
        MODEL.predict(CELLS),
    )
    with pytest.raises(ValueError, match=r"needs the columns \['a', 'b'\]"):
        model.predict(pd.DataFrame(CELLS, columns=["u", "v"]))


def test_dates_are_an_axis():
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(X[:, 1], "D")
    model = gd.Kriging(k.Exponential(2, 30), noise=0.1).fit(
        pd.DataFrame({"x": X[:, 0], "time": days}), Y
    )
    field = model.predict_grid(
        {"x": XS, "time": pd.Timestamp("2020-01-01") + pd.to_timedelta(YS, "D")}
    )
    assert field["time"].dtype.kind == "M"
    assert_close(field["prediction"].values.ravel(), MODEL.predict(CELLS), 1e-7)


def test_covariates_are_matched_by_their_coordinates():
    def drift(points):
        return np.sin(points[:, 0] / 9) * points[:, 1]

    model = gd.Kriging(k.Exponential(2, 30)).fit(X, Y + drift(X), pd.DataFrame({"depth": drift(X)}))
    expected = model.predict(CELLS, covariates=drift(CELLS)).reshape(4, 7)
    raster = xr.DataArray(drift(CELLS).reshape(4, 7), {"y": YS, "x": XS}, name="depth")
    grid = {"x": XS, "y": YS}
    for given in (
        raster.values,
        [raster],
        {"depth": raster.T.sortby("y")},
        raster.chunk(2),
        da.from_array(raster.values),
    ):
        assert_close(model.predict_grid(grid, covariates=given)["prediction"], expected)
    holed = model.predict_grid(raster.where(raster.x > 0).to_dataset())["prediction"].values
    assert np.isnan(holed[:, 0]).all()
    assert_close(holed[:, 1:], expected[:, 1:])
    with pytest.raises(ValueError, match="spans x from"):
        model.predict_grid(grid, covariates=raster.assign_coords(x=XS + 3000))


def test_masked_tiles_cost_nothing():
    grid = {"x": np.linspace(0, 100, 300), "y": np.linspace(0, 100, 300)}
    mask = np.zeros((300, 300), bool)
    mask[2:9, 3:5] = True
    field = MODEL.predict_grid(grid, mask=mask)
    assert field["variance"].data.npartitions < 200
    with tasks_run() as names:
        field = field.compute()
    assert 1 <= count(names, "cross") <= 2
    assert (field["variance"].notnull() == mask).all()
    assert_close(
        field["prediction"].values[mask], MODEL.predict_grid(grid)["prediction"].values[mask]
    )
    assert MODEL.predict_grid(grid, mask=mask & False)["prediction"].isnull().all()


def test_cell_averages():
    field = MODEL.predict_grid({"x": XS, "y": YS}, block=2)
    offsets = np.array(list(itertools.product([-1, 1], repeat=2))) * [100 / 6, 80 / 3] / 4
    mean, covariance = krige(exponential(2, 30), X, Y, CELLS[9] + offsets, 0.1)
    assert_close(field["prediction"][1, 2], mean.mean())
    assert_close(field["variance"][1, 2], covariance.mean())


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"grid": dict(zip("xy", np.meshgrid(XS, YS)))}, "mesh"),
        ({"grid": {"x": XS}}, "axes are"),
        ({"grid": {"x": XS, "y": YS, "z": YS}}, "axes are"),
        ({"grid": {"x": XS, "y": [np.nan]}}, "finite"),
        ({"grid": xr.Dataset(coords={"x": ("s", XS), "y": ("s", XS)})}, "use predict"),
        ({}, "either a grid"),
        ({"spacing": -1}, "positive"),
        ({"spacing": 1e-5}, "unit of the coordinates"),
        ({"spacing": 10, "mask": np.ones((2, 2))}, "shape"),
        ({"spacing": 10, "covariates": 1}, "without covariates"),
        ({"spacing": 10, "quantiles": [95]}, "between 0 and 1"),
    ],
)
def test_bad_grids(keywords, message):
    with pytest.raises(ValueError, match=message):
        MODEL.predict_grid(**keywords)
