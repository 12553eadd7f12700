"""Masks and covariates, chunk by chunk, against shapely, pyproj and xarray on all cells at once."""

import pickle
import tracemalloc

import dask.array as da
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr
from dask.tokenize import tokenize
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import Delaunay

import gpdask as gd
from gpdask.frame.conversion import Conversion, Projection
from gpdask.frame.systems import ReferenceSystem
from gpdask.inputs import grid as grids
from gpdask.inputs import grid_rasters, masks, windows
from gpdask.inputs.cells import fill_window, read_cells
from gpdask.runtime.graph import Graph
from gpdask.runtime.resources import split
from tests.helpers import assert_close, count, scattered, tasks_run

X, Y = scattered(60)
AXES = {"x": np.linspace(-20, 120, 71), "y": np.linspace(130, -10, 53)}
MESH = np.meshgrid(AXES["x"], AXES["y"])


def fitted(points=X, covariates=None, **keywords):
    model = gd.Kriging("exponential(2, 30)", noise=0.1, **keywords)
    return model.fit(points, Y[: len(points)], covariates)


def cells_of(model, grid, **keywords):
    data = model._posterior.data
    return read_cells(data.labels, data.points, grid, **keywords)


def by_chunks(cells, side):
    """The table's columns on the grid, NaN where a cell is left out; and the chunks skipped."""
    graph, parts = Graph(), [split(size, side) for size in cells.grid.shape]
    chunks = list(cells.chunks(graph, parts))
    kept = [chunk for chunk in chunks if chunk.table]
    tables = graph.compute([graph.add("", c.table.function, *c.table.arguments) for c in kept])
    out = np.full((tables[0][0].shape[1], *cells.grid.shape), np.nan)
    for chunk, (table, keep) in zip(kept, tables):
        points = table[:, : chunk.box.shape[1]]
        assert (points >= chunk.box[0]).all() and (points <= chunk.box[1]).all()
        window = [axis[at] for axis, at in zip(parts, chunk.position)]
        out[(..., *window)] = fill_window(table, keep, (len(out), *chunk.shape))
    return out, len(chunks) - len(kept)


@pytest.fixture
def as_if_huge(monkeypatch):
    """Every shortcut for small grids is off, and rasters fall into many blocks."""
    monkeypatch.setattr(grids, "_TILE", 400)
    monkeypatch.setattr(grids, "_LATTICE", 100)
    monkeypatch.setattr(masks, "_READ_AT_ONCE", 0)
    monkeypatch.setattr(grid_rasters, "_BLOCK", 16)
    monkeypatch.setattr(windows, "_FEW_CELLS", 64)


@given(st.integers(0, 1000), st.integers(2, 3), st.integers(3, 9))
def test_a_hull_is_the_same_in_any_chunks(seed, dimensions, side):
    points = np.random.default_rng(seed).normal(50, 15, (20, dimensions))
    axes = dict.fromkeys("xyz"[:dimensions], np.linspace(-20, 120, 40 if dimensions == 2 else 14))
    cells = cells_of(fitted(points), axes, mask="hull")
    inside = Delaunay(points).find_simplex(cells.grid.window().points()) >= 0
    assert np.array_equal(np.isfinite(by_chunks(cells, side)[0][0]).ravel(), inside)


def test_a_hull_on_the_sphere_has_great_circles_and_no_antipode():
    corners = pd.DataFrame({"lon": [150.0, -150, 180], "lat": [60.0, 60, 20]})
    axes = {"lon": np.arange(-180.0, 180, 2), "lat": np.arange(-89.0, 90, 2)}
    table, skipped = by_chunks(cells_of(fitted(corners, geographic=True), axes, mask="hull"), 10)

    def unit(lon, lat):
        lon, lat = np.radians(lon), np.radians(lat)
        return np.array([np.cos(lon) * np.cos(lat), np.sin(lon) * np.cos(lat), np.sin(lat)])

    cells = unit(*np.meshgrid(*axes.values()))
    weights = np.linalg.solve(unit(*corners.values.T), cells.reshape(3, -1))
    assert np.array_equal(np.isfinite(table[0]).ravel(), (weights >= 0).all(axis=0))
    assert skipped > 140  # of 162


def test_chunks_outside_a_polygon_or_in_its_hole_are_skipped(as_if_huge):
    ring = shapely.Point(50, 50).buffer(55) - shapely.Point(50, 50).buffer(25)
    table, skipped = by_chunks(cells_of(fitted(), AXES, mask=ring), 5)
    inside = shapely.intersects_xy(ring, *MESH)
    assert np.array_equal(np.isfinite(table[0]), inside)
    empty = sum(not inside[rows, cols].any() for rows in split(53, 5) for cols in split(71, 5))
    assert empty - 3 <= skipped <= empty


def test_an_area_between_the_sampled_cells_is_found(as_if_huge):
    speck = shapely.Point(AXES["x"][1], AXES["y"][1]).buffer(0.1)
    sample, share = cells_of(fitted(), AXES, mask=speck).sample()
    assert sample.tolist() == [[AXES["x"][1], AXES["y"][1]]] and share == 1 / MESH[0].size
    with pytest.raises(ValueError, match="no cell lies"):
        cells_of(fitted(), AXES, mask=shapely.Point(-19, 129).buffer(0.1))


@pytest.mark.parametrize(
    ("source", "target", "x", "y"),
    [
        ("EPSG:32631", "EPSG:4326", (2e5, 8e5), (5e6, 6e6)),
        ("EPSG:3413", "EPSG:4326", (-1e6, 2e6), (-2e6, 1e6)),  # a pole
        ("EPSG:4326", "ESRI:54030", (150, 200), (-40, 50)),  # a seam
        ("EPSG:4326", "+proj=laea", (150, 200), (-21, 30)),  # the antipode
        ("EPSG:4326", "+proj=ortho", (30, 150), (-40, 50)),  # the horizon
    ],
)
def test_the_box_of_projected_cells_is_exact(as_if_huge, source, target, x, y):
    places = [np.linspace(*x, 90)[None], np.linspace(*y, 70)[:, None]]
    systems = map(ReferenceSystem.of, (source, target))
    box = windows.converted_box(Conversion(projection=Projection((0, 1), *systems, (1, 1))), places)
    project = pyproj.Transformer.from_crs(source, target, always_xy=True).transform
    moved = np.ma.masked_invalid(project(*np.broadcast_arrays(*places))).reshape(2, -1)
    assert np.array_equal(box, [moved.min(axis=1), moved.max(axis=1)])


@pytest.mark.parametrize("chunks", [None, 3])
@pytest.mark.parametrize("kind", ["same cells", "coarse", "fine", "projected", "curvilinear"])
def test_each_cell_gets_the_value_of_the_raster_cell_that_it_lies_in(as_if_huge, kind, chunks):
    axes = {"x": 5e5 + 1e3 * AXES["x"], "y": 5.5e6 + 1e3 * AXES["y"]}
    x, y = np.meshgrid(*axes.values())
    columns, rows, crs = axes["x"], axes["y"], "EPSG:32631"
    if kind == "projected":
        x, y = pyproj.Transformer.from_crs(crs, "EPSG:4326", always_xy=True).transform(x, y)
        columns, rows, crs = np.linspace(2.9, 5, 19), np.linspace(49, 51, 14), "EPSG:4326"
    elif kind != "same cells":
        size = 150 if kind == "fine" else 13
        columns, rows = np.linspace(499_013, 7e5, size), np.linspace(5_700_017, 5.4e6, size + 1)
    values = np.random.default_rng(0).integers(0, 3, (len(columns), len(rows))).astype(float)
    raster = xr.DataArray(values, {"x": columns, "y": rows}, attrs={"crs": crs})
    at = {"x": xr.Variable(("j", "i"), x), "y": xr.Variable(("j", "i"), y)}
    on_it = x >= columns[0] - 0.5001 * (columns[1] - columns[0])
    expected = np.where(on_it, raster.sel(at, method="nearest"), np.nan)
    if kind == "curvilinear":
        mesh = [(("a", "b"), axis) for axis in np.meshgrid(columns, rows, indexing="ij")]
        raster = xr.DataArray(values, dict(zip("xy", mesh)), ("a", "b"), attrs={"crs": crs})
    if chunks:
        raster = raster.copy(data=da.from_array(values, 30 if kind == "fine" else chunks))

    points = [5e5, 5.5e6] + 1e3 * X
    model = fitted(points, pd.DataFrame({"soil": pd.Categorical(np.arange(60) % 3)}), crs=32631)
    with tasks_run() as names:
        cells = cells_of(model, axes, covariates=raster, mask=raster)
    assert not names
    table = by_chunks(cells, 17)[0]
    classes = np.where(expected > 0, expected, np.nan)
    compared = on_it if kind == "curvilinear" else ...  # whose edge is scalloped
    assert np.array_equal((table[2] + 2 * table[3])[compared], classes[compared], equal_nan=True)
    assert np.array_equal(cells.mask_array().compute(), np.isfinite(table[0]))
    assert np.array_equal(fill_window(*cells.table(), table.shape), table, equal_nan=True)
    assert tokenize(cells.mask.identity) == tokenize(
        pickle.loads(pickle.dumps(cells.mask)).identity
    )


def test_a_raster_that_misses_the_grid_or_its_rim_is_told_of(as_if_huge):
    model = fitted(covariates=X[:, 0] ** 2)
    raster = xr.DataArray(np.ones((3, 3)), {"y": [0, 60, 120], "x": [6, 56, 106]})
    with pytest.warns(gd.GpdaskWarning, match="1% of the cells lie beyond"):
        cells_of(model, AXES, covariates=raster)
    with pytest.raises(ValueError, match=r"spans x from 1,?006"):
        cells_of(model, AXES, covariates=raster.assign_coords(x=raster.x + 1000))


def test_readings_take_their_covariate_from_the_blocks_that_they_lie_in():
    axis = np.arange(40_000.0)
    values = da.fromfunction(np.multiply, shape=(40_000, 40_000), chunks=400, dtype=float)
    points = np.round(X[:20] * 399)
    model = fitted(points, xr.DataArray(values, {"y": axis, "x": axis}))
    assert sorted(model._posterior.data.covariates[:, 0]) == sorted(points.prod(axis=1))


@pytest.mark.parametrize("kind", ["hull", "polygon", "raster", "lazy"])
def test_a_large_map_is_built_from_next_to_nothing_and_agrees_with_a_window(kind):
    axis, coarse = np.linspace(0, 100, 3000), np.linspace(0, 100, 50)
    height = xr.DataArray(np.sin(coarse / 9) * coarse[:, None], {"y": coarse, "x": coarse})
    west = height.x + 0 * height < 3.3
    mask = {"polygon": shapely.box(0, 0, 3.3, 70), "raster": west, "lazy": west.chunk(20)}
    keywords = {"mask": mask.get(kind, kind), "covariates": height}
    model = fitted(covariates=height, neighbors=4)
    window = {"x": slice(0, 600, 5), "y": slice(1500, 1504)}
    small = model.predict_grid({name: axis[part] for name, part in window.items()}, **keywords)
    tracemalloc.start()
    field = model.predict_grid({"x": axis, "y": axis}, **keywords)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < len(axis) ** 2 / 2  # bytes
    assert 0 < small["variance"].count() < small["variance"].size
    xr.testing.assert_allclose(field.isel(window), small, rtol=1e-10)
    if kind in ("polygon", "raster"):
        with tasks_run() as names:
            corner = field.isel(x=-1, y=-1).compute()
        assert corner["prediction"].isnull() and not count(names, "local")


def test_a_chunk_is_one_task_and_one_more_for_each_layer(client):
    model = fitted(neighbors=4)
    field = model.predict_grid(spacing=0.4, mask="hull")
    graph, chunks = dict(field.__dask_graph__()), field["variance"].data.npartitions
    names = [key[0].rpartition("-")[0] for key in graph]
    assert chunks > 4 and 0 < names.count("local") <= chunks
    assert {*names} == {"data", "local", "map", "getitem"}
    cells = field.compute().to_dataframe().dropna().reset_index()[::50]
    mean, std = model.predict(cells[["x", "y"]].to_numpy(), return_std=True)
    assert_close(cells[["prediction", "variance"]], np.c_[mean, std**2])
