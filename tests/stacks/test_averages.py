"""Means over regions, and what the draws of many fields share."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import gpdask as gd
from gpdask import kernels as k
from gpdask.solvers.dispatch import only
from tests.helpers import assert_close, exponential, scattered

AXIS = np.linspace(2, 98, 13)
GRID = {"x": AXIS, "y": AXIS}
CELLS = np.stack(np.meshgrid(AXIS, AXIS), axis=-1).reshape(-1, 2)
BOXES = {"west": shapely.box(0, 0, 45, 100), "one": shapely.box(89, 89, 91, 91)}
SHARES = np.array([shapely.contains_xy(box, *CELLS.T) for box in BOXES.values()], dtype=float)
SHARES /= SHARES.sum(axis=1, keepdims=True)


def dense(kernel, X, y, noise, degree=0, cells=CELLS, shares=SHARES):
    F, f = (np.c_[np.ones(len(P)), P[:, : 2 * degree]] for P in (X, cells))
    matrix = np.block(
        [[kernel(X, X) + noise * np.eye(len(X)), F], [F.T, np.zeros((F.shape[1],) * 2)]]
    )
    sides = np.vstack([kernel(X, cells), f.T]) @ shares.T
    solved = np.linalg.solve(matrix, sides)
    prior = np.diag(shares @ kernel(cells, cells) @ shares.T)
    return y @ solved[: len(X)], np.sqrt(prior - (solved * sides).sum(axis=0))


@settings(max_examples=10)
@given(
    st.sampled_from(["exact", "iterative"]),
    st.integers(0, 1),
    st.floats(5, 200),
    st.integers(0, 99),
)
def test_means_and_deviations_are_those_of_dense_numpy(solver, degree, length, seed):
    X, y = scattered(150, seed=seed)
    with only(solver):
        model = gd.Kriging(
            k.Exponential(1, length), noise=0.1, trend=["constant", "linear"][degree]
        )
        found = model.fit(X, y).average(BOXES, GRID)
    assert list(found.region) == list(BOXES)
    assert_close(found.to_dataarray(), dense(exponential(1, length), X, y, 0.1, degree), 1e-5)


def test_the_sparse_factor_with_a_nugget_and_fields_with_gaps():
    (X, y), kernel = scattered(200), k.Spherical(1, 15) + k.Nugget(0.3)
    with only("sparse"):
        model = gd.Kriging(kernel).fit(X, np.c_[y, np.where(X[:, 0] > 30, y, np.nan)])
        found = model.average(BOXES, GRID)
    for field, rows in enumerate((X[:, 0] > -1, X[:, 0] > 30)):
        assert_close(
            found.sel(field=field).to_dataarray(), dense(kernel, X[rows], y[rows], 0), 1e-5
        )


def test_the_local_method_adds_its_own_miss():
    X, y = scattered(300)
    model = gd.Kriging(k.Exponential(1, 30), noise=0.5, neighbors=3).fit(X, y)
    found, (mean, std) = model.average(BOXES, GRID), dense(exponential(1, 30), X, y, 0.5)
    assert_close(found["mean"], SHARES @ model.predict(CELLS))
    assert_close(found["std"], np.hypot(std, found["mean"] - mean), 1e-5)


def test_superobservations_lose_little(monkeypatch):
    X, y = scattered(60)
    X, y = np.repeat(X, 40, axis=0), np.repeat(y, 40)
    monkeypatch.setattr(
        "gpdask.solvers.choice.SolverChooser.prefers_means",
        lambda s, *_: not s.readings and len(s.problem.points) > 60 and s.means,
    )
    model = gd.Kriging(k.Exponential(1, 30), noise=2).fit(X, y)
    assert model._posterior.solver.innermost()[0].problem.count == 60
    expected = dense(exponential(1, 30), X[::40], y[::40], 2 / 40)
    assert_close(model.average(BOXES, GRID).to_dataarray(), expected, 1e-5)


def test_a_grid_with_time_gives_a_series():
    X = np.c_[np.repeat(scattered(12)[0], 10, axis=0), np.tile(np.arange(10.0), 12)]
    kernel = k.Exponential(1, 30, axes=(0, 1)) * k.Exponential(1, 3, axes=2)
    with only("kronecker"):
        model = gd.Kriging(kernel, noise=0.1).fit(
            pd.DataFrame(X, columns=["x", "y", "time"]), y := np.sin(X.sum(axis=1))
        )
        found = model.average(BOXES, GRID | {"time": [2.5, 4.0]})
    expected = dense(kernel, X, y, 0.1, cells=np.c_[CELLS, np.full(len(CELLS), 4.0)])
    assert_close(found.sel(time=4).to_dataarray(), expected, 1e-5)


def test_cells_count_by_their_area_on_the_sphere():
    lon, lat = np.meshgrid(np.arange(0, 360, 30.0), np.arange(-85, 90, 10.0))
    table = pd.DataFrame({"lon": lon.ravel(), "lat": lat.ravel()})
    model = gd.Kriging("matern(1, 9000, nu=2.5)", geographic=True).fit(
        table, np.sin(np.radians(table.lat))
    )
    grid = xr.Dataset(coords={"lon": np.arange(0, 360, 10.0), "lat": np.arange(-89, 90, 2.0)})
    labels = np.sign(grid.lat) + 0 * grid.lon
    assert_close(model.average(labels, grid)["mean"], [-0.5, 0.5], 2e-3)  # unweighted, 2 / π
    cap = geopandas.GeoDataFrame(index=["cap"], geometry=[shapely.box(-180, 60, 180, 90)], crs=4326)
    polar = {"x": np.linspace(-4e6, 4e6, 61), "y": np.linspace(-4e6, 4e6, 61)}
    found = model.average(cap, polar, crs="EPSG:3413")["mean"].sel(region="cap")
    assert found == pytest.approx((1 + 3**0.5 / 2) / 2, abs=1e-3)


def test_under_a_transform_the_deviation_is_a_close_upper_bound():
    X, y = scattered(60)
    model = gd.Kriging(k.Exponential(1, 30), transform="log").fit(X, np.exp(y))
    exact = np.sqrt(np.diag(SHARES @ model.covariance(CELLS).compute() @ SHARES.T))
    west, one = model.average(BOXES, GRID)["std"] / exact
    assert 1 <= west < 1.1 and one == pytest.approx(1)


def test_regions_without_cells_are_named():
    model = gd.Kriging(k.Exponential(1, 30)).fit(*scattered(20))
    with pytest.raises(ValueError, match="region 'speck' has no cell"):
        model.average(BOXES | {"speck": shapely.box(3, 3, 4, 4)}, GRID)
    with pytest.raises(ValueError, match="region 'one' has no cell that the mask leaves"):
        model.average(BOXES, GRID, mask=BOXES["west"])
    with pytest.raises(ValueError, match="whole numbers"):
        model.average(np.full((13, 13), 0.5), GRID)


@pytest.mark.parametrize("how", ["dense", "gaps", "lazy", "independent"])
def test_draws_carry_a_lasting_trend(how):
    random, X, years = np.random.default_rng(0), scattered(150)[0], np.linspace(-1, 1, 30)
    lower, growth = np.linalg.cholesky(exponential(1, 30)(X, X)), how != "independent"
    values = lower @ (random.normal(size=(150, 30)) + growth * random.normal(size=(150, 1)) * years)
    if how == "gaps":
        values[random.random(values.shape) < 0.03] = np.nan
    model = gd.Kriging(transform="none").fit(X, values)
    draws = model.sample_grid({"x": AXIS[::3], "y": AXIS[::3]}, 200, 0, lazy=how == "lazy")
    draws = (draws - draws.mean("draw")).transpose("field", ...).values.reshape(30, -1)
    one = draws[14:16].var()  # in the middle the pattern is nothing
    expected = one * (growth + 1 / (years @ years))
    assert np.polyfit(years, draws, 1)[0].var() == pytest.approx(expected, rel=0.35)
