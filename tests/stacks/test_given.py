"""Stacks under a given kernel: lazy along time, with a background, covariates and a mask."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import gpdask as gd
from benchmarks.generated_stacks import as_stack
from gpdask import kernels as k
from gpdask.stacks import fitting
from tests.helpers import assert_close, exponential, krige, scattered

KERNEL = k.Exponential(1, 4)


def cloudy(days=6, shape=(7, 9), seed=0):
    random = np.random.default_rng(seed)
    whole = as_stack(random.normal(size=(days, *shape))).assign_attrs(units="degC")
    return whole.where(random.random(whole.shape) < 0.6)


def cells(stack):
    return np.stack(np.meshgrid(stack.x, stack.y), axis=-1).reshape(-1, 2)


def dense(stack, day, values=None, drift=None):
    """Kriging of one slice at all its cells, with a bordered matrix."""
    P, y = cells(stack), np.ravel(stack[day] if values is None else values)
    seen, F = ~np.isnan(y), np.column_stack([np.ones(len(P)), *map(np.ravel, drift or ())])
    K, zeros = exponential(1, 4)(P, P), np.zeros((F.shape[1],) * 2)
    sides = np.vstack([K[seen], F.T])
    solved = np.linalg.solve(np.block([[K[seen][:, seen], F[seen]], [F[seen].T, zeros]]), sides)
    moments = y[seen] @ solved[: seen.sum()], 1 - (solved * sides).sum(axis=0)
    return np.reshape(moments, (2, *stack.shape[1:]))


def watched(stack, size):
    """The stack in chunks, and the list of those that have been read."""
    reads = []

    def spy(block, block_id=None):
        reads.append(block_id[0])
        return block

    chunks = (size, *stack.shape[1:])
    data = da.from_array(stack.values, chunks).map_blocks(spy, meta=stack.values[:0])
    return stack.copy(data=data), reads


@settings(max_examples=8)
@given(st.integers(1, 7), st.integers(2, 9), st.permutations(["time", "y", "x"]), st.booleans())
def test_any_chunks_and_order_give_dense_kriging(days, width, dims, backwards):
    stack = cloudy()[:: -1 if backwards else 1]
    lazy = stack.transpose(*dims).chunk(time=days, x=width)
    filled, variance = lazy.gpdask.fill_gaps(KERNEL, return_variance=True)
    assert filled.chunks and filled.dims == variance.dims == lazy.dims
    assert variance.name == "t_variance" and variance.units == "degC^2"
    for found, expected in zip((filled, variance), dense(stack, 4)):
        assert_close(found.transpose(*stack.dims)[4], expected)
    xr.testing.assert_equal(filled.where(lazy.notnull()), lazy)


def test_in_memory_the_variance_is_the_same():
    filled, variance = (stack := cloudy()).gpdask.fill_gaps(KERNEL, return_variance=True)
    assert filled.chunks is None
    assert_close([filled[1], variance[1]], dense(stack, 1))


def test_nothing_is_read_until_asked_and_then_one_chunk():
    lazy, reads = watched(cloudy(40), 5)
    filled = lazy.gpdask.fill_gaps(KERNEL, background=lazy.fillna(0) * 0)
    field = lazy.gpdask.krige(kernel=KERNEL, spacing=0.5)
    assert not reads and max(field.chunks["time"]) <= 5
    filled[17].compute(), field.isel(time=17).compute()
    assert set(reads) == {3}


def test_a_chunked_map_is_that_from_memory():
    X, random = scattered(30)[0], np.random.default_rng(1)
    values = np.where(random.random((2, 9, 30)) < 0.8, random.lognormal(size=(2, 9, 30)), np.nan)
    coords = {"lon": ("site", X[:, 0] / 9), "lat": ("site", X[:, 1] / 9), "member": [5, 10]}
    stations = xr.DataArray(values, coords | {"time": np.arange(9)}, ("member", "time", "site"))
    how = {"kernel": "matern(1, 300)", "spacing": 1.5, "mask": "hull", "transform": "log"}
    how["noise"] = np.linspace(0.1, 0.2, 30)
    eager, lazy = (array.gpdask.krige(**how) for array in (stations, stations.chunk(time=4)))
    xr.testing.assert_allclose(eager, lazy, rtol=1e-5)
    assert lazy["variance"].isnull().any() and lazy.kernel == eager.kernel


def test_optimal_interpolation_with_a_moving_mask_and_an_empty_day():
    stack, guess = cloudy(), cloudy(seed=1).fillna(2).assign_attrs(units="degrees_Celsius")
    stack[2], ice = np.nan, cloudy(seed=2).notnull()
    filled, variance = stack.gpdask.fill_gaps(
        KERNEL, background=guess[::-1], mask=ice, return_variance=True
    )
    mean, spread = dense(stack, 3, stack[3] - guess[3])
    left = (ice | stack.notnull())[3]
    assert_close(filled[3].fillna(9), (guess[3] + mean).where(left, 9))
    assert_close(variance[3].fillna(9), np.where(left, spread, 9))
    xr.testing.assert_allclose(filled[2], guess[2].where(ice[2]))
    assert variance[2].max() == variance[2].min() == 1


def test_a_coarse_background_is_interpolated():
    stack = cloudy()
    axes = {"valid_time": stack.time.values, "y": [9.0, 4, -1], "x": [-1.0, 5, 10]}
    coarse = xr.DataArray(np.random.default_rng(0).normal(size=(6, 3, 3)), axes)
    fine = coarse.interp(x=stack.x, y=stack.y).values
    filled = stack.gpdask.fill_gaps(KERNEL, background=coarse)
    assert_close(filled[1], fine[1] + dense(stack, 1, stack[1] - fine[1])[0])
    inner = stack.gpdask.krige(stack[0, 1:, 2:], KERNEL, background=coarse)
    assert_close(inner["prediction"], filled[:, 1:, 2:])


def test_covariates_may_be_fixed_or_change():
    stack, wind = cloudy(), cloudy(seed=3).fillna(1).rename("wind")
    height = np.sin(stack.x * stack.y).rename("height")
    expected = dense(stack, 5, drift=[wind[5], height.T])
    field = stack.gpdask.krige(stack, KERNEL, covariates=[wind, height])
    assert_close(field.isel(time=5).to_dataarray(), expected)
    part = stack.gpdask.krige(stack[0, 2:], KERNEL, covariates=[wind, height])
    assert_close(part.isel(time=5).to_dataarray(), expected[:, 2:])
    data = xr.merge([stack, wind, height]).gpdask.fill_gaps(KERNEL, covariates=["wind", "height"])
    assert_close(data["t"][5], expected[0])


def test_a_covariate_of_the_stations_needs_its_like_on_the_grid():
    X, y = scattered(30)
    coords = {"x": ("site", X[:, 0]), "y": ("site", X[:, 1]), "height": ("site", X[:, 0] ** 2)}
    stations = xr.DataArray([y, y**2], coords | {"time": [0, 1]}, ("time", "site"))
    grid = xr.Dataset(coords={"x": np.arange(0.0, 99, 20), "y": np.arange(0.0, 99, 25)})
    with pytest.raises(ValueError, match="'height' is known only at the stations"):
        stations.gpdask.krige(grid, KERNEL, covariates="height")
    grid["height"] = grid.x**2 + 0 * grid.y
    model = gd.Kriging(KERNEL).fit(X, y**2, X[:, 0] ** 2)
    field = stations.gpdask.krige(grid, KERNEL, covariates="height").isel(time=1, drop=True)
    xr.testing.assert_allclose(field, model.predict_grid(grid, covariates=grid["height"]))


def test_time_as_an_axis_is_lazy_and_keeps_its_answer(monkeypatch):
    kernel = k.Exponential(1, 4, axes=(0, 1)) * k.Exponential(1, 0.8, axes=2)
    how, stack = {"coords": ["x", "y", "time"], "trend": 0}, cloudy(30, (4, 5))
    expected, (lazy, reads) = stack.gpdask.fill_gaps(kernel, **how), watched(stack, 1)
    filled = lazy.gpdask.fill_gaps(kernel, **how)
    assert not reads
    assert_close(filled, expected)
    monkeypatch.setattr(fitting, "_AT_ONCE", 0)
    reads.clear()
    assert_close(lazy.gpdask.fill_gaps(kernel, **how)[14], expected[14], 1e-4)
    assert len(reads) == 18


def test_a_dataset_keeps_what_it_does_not_krige():
    stack = cloudy()
    data = xr.Dataset({"a": stack, "b": 2 * stack, "n": stack.time.dt.day}, attrs={"by": "us"})
    filled, variance = data.gpdask.fill_gaps(KERNEL, return_variance=True)
    assert list(variance) == ["a", "b"] and filled.attrs == data.attrs
    assert_close(filled["b"][0], 2 * dense(stack, 0)[0])
    field = data.gpdask.krige(stack, KERNEL, background=data[["a"]].fillna(0))
    assert list(field) == ["a_prediction", "a_variance", "b_prediction", "b_variance"]
    assert_close(field["a_prediction"], stack.fillna(0))
    with pytest.raises(ValueError, match="one background cannot serve"):
        data.gpdask.fill_gaps(KERNEL, background=stack)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda b: b.assign_attrs(units="K"), "units 'K', but the readings have 'degC'"),
        (lambda b: b.assign_coords(time=b.time + pd.Timedelta("12h")), "other values of 'time'"),
        (lambda b: b[1:].drop_vars("time"), "5 values along 'time'"),
        (lambda b: b.assign_coords(x=b.x + 500), "spans x from"),
        (lambda b: b.values[0, 0], "must be a DataArray"),
        (lambda b: b + np.inf, "infinite"),
    ],
)
def test_a_background_that_does_not_match_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        cloudy().gpdask.fill_gaps(KERNEL, background=change(cloudy().fillna(0)))


def test_on_a_cluster_from_zarr_to_zarr(client, tmp_path):
    (stack := cloudy()).chunk(time=3).to_zarr(tmp_path / "in.zarr", consolidated=False)
    source = xr.open_zarr(tmp_path / "in.zarr", consolidated=False)
    gd.write_map(source.gpdask.fill_gaps(KERNEL), tmp_path / "out.zarr")
    P, y = cells(stack), stack[4].values.ravel()
    expected = krige(exponential(1, 4), P[~np.isnan(y)], y[~np.isnan(y)], P)[0]
    assert_close(
        xr.open_zarr(tmp_path / "out.zarr", consolidated=False)["t"][4].values.ravel(), expected
    )


@pytest.mark.parametrize(
    ("ours", "theirs"), [("m/s", "m s-1"), ("mm/day", "mm d**-1"), ("°C", "deg_C")]
)
def test_units_may_be_spelled_differently(ours, theirs):
    stack = cloudy().assign_attrs(units=ours)
    assert (
        stack.gpdask.fill_gaps(
            KERNEL, background=stack.fillna(0).assign_attrs(units=theirs)
        ).count()
        == stack.size
    )
    with pytest.raises(ValueError, match="units"):
        stack.gpdask.fill_gaps(KERNEL, background=stack.assign_attrs(units=f"{theirs} kg-1"))


def test_a_background_that_is_far_off_or_has_holes_is_named():
    stack, guess = cloudy(), cloudy().fillna(0).drop_attrs()
    with pytest.warns(gd.GpdaskWarning, match="differ from the background by about -2.7e"):
        stack.gpdask.fill_gaps(KERNEL, background=guess + 273)
    with pytest.warns(gd.GpdaskWarning, match="background has no value"):
        stack.gpdask.fill_gaps(KERNEL, background=guess.where(guess.x > 0))
    with pytest.raises(ValueError, match=r"\.sel\(month=stack.time.dt.month\)"):
        stack.gpdask.fill_gaps(KERNEL, background=guess.groupby("time.month").mean())


def test_a_filled_value_beyond_the_packed_range_survives_writing(tmp_path):
    series = xr.DataArray([0, 1, np.nan, 1, 0], {"x": np.arange(5.0)}, name="t")
    packing = {"dtype": "i2", "scale_factor": 1 / 65532, "add_offset": 0.5, "_FillValue": -32767}
    series.to_netcdf(tmp_path / "in.nc", encoding={"t": packing})
    filled = xr.load_dataarray(tmp_path / "in.nc").gpdask.fill_gaps(k.Gaussian(1, 2))
    filled.to_netcdf(tmp_path / "out.nc")
    assert xr.load_dataarray(tmp_path / "out.nc")[2] == filled[2] > 1.1
