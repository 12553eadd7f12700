"""Draws that are made chunk by chunk, or from partitions, have the posterior's distribution."""

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr

import gpdask as gd
from gpdask.inputs import partitions
from gpdask.inputs.readings import Readings
from gpdask.notices import GpdaskWarning
from gpdask.posterior import errors, lazy_draws
from tests.estimators.test_partitions import LOCAL, XY, lazily, survey
from tests.helpers import assert_close, exponential

AXIS = np.linspace(0, 100, 26)
GRID = {"x": AXIS, "y": AXIS}
CELLS = np.stack(np.meshgrid(AXIS, AXIS), axis=-1).reshape(-1, 2)
COUNTRY = {"x": np.linspace(0, 1000, 20), "y": np.linspace(0, 1000, 18)}
ALONG = np.linspace(0, 70, 150)
#: Two tracks, with a gap between them and an ocean beyond their ends.
TRACKS = np.vstack([np.c_[ALONG, y + 2 * np.sin(ALONG / 9)] for y in (21, 67)])
VALUES = np.sin(TRACKS[:, 0] / 20) + TRACKS[:, 1] / 50


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(lazy_draws, "CHUNK_CELLS", 100)
    monkeypatch.setattr(errors, "_POINTS", 200)
    monkeypatch.setattr(partitions, "ONE_PARTITION", 1024)
    monkeypatch.setattr(partitions, "PARTITION_BYTES", 40 * 500)
    monkeypatch.delattr(Readings, "gathered")


def universal_kriging(kernel, X, y, P, noise, design):
    """The mean and the covariance, from the system with Lagrange multipliers."""
    F = design(X)
    system = np.block([[kernel(X, X) + noise * np.eye(len(X)), F], [F.T, 0 * F.T @ F]])
    sides = np.vstack([kernel(X, P), design(P).T])
    weights = np.linalg.solve(system, sides)
    return y @ weights[: len(X)], kernel(P, P) - sides.T @ weights


def assert_distribution(draws, mean, covariance, slack=0.0):
    """Means, variances, all correlations and all differences, to a few standard errors."""
    draws, std = draws.reshape(len(draws), -1), np.sqrt(covariance.diagonal())
    error, found = 1 / np.sqrt(len(draws)), np.cov(draws.T)
    assert abs((draws.mean(axis=0) - mean) / std).max() < 4.5 * error + slack
    assert abs(draws.std(axis=0) / std - 1).max() < 3.5 * error + slack
    assert abs(np.median(draws.std(axis=0) / std) - 1) < 0.03
    assert abs((found - covariance) / np.outer(std, std)).max() < 6.5 * error + 2 * slack
    # A seam shows in the difference between two cells, long before it does in their correlation.
    pairs = np.triu_indices(len(std), 1)
    ours, exact = (
        (c.diagonal() + c.diagonal()[:, None] - 2 * c)[pairs] for c in (found, covariance)
    )
    assert abs(np.sqrt(ours / exact) - 1).max() < 4 * error + slack


def constant(points):
    return np.ones((len(points), 1))


def linear(points):
    return np.c_[constant(points), points]


def variogram(a, b):
    return -0.02 * np.linalg.norm(a[:, None] - b, axis=2)


def matern(a, b):
    r = np.sqrt(3) * np.linalg.norm(a[:, None] - b, axis=2) / 30
    return (1 + r) * np.exp(-r)


@pytest.mark.parametrize(
    ("name", "kernel", "trend", "design", "slack"),
    [
        ("exponential(1, 40)", exponential(1, 40), 0.0, lambda P: P[:, :0], 0.01),
        ("exponential(1, 10)", exponential(1, 10), "linear", linear, 0.01),
        ("linear(0.02)", variogram, "constant", constant, 0.01),
        ("matern(1, 30, nu=1.5)", matern, "constant", constant, 0.12),  # smooth: less screening
    ],
)
def test_draws_in_many_chunks_have_the_exact_posterior(name, kernel, trend, design, slack):
    model = gd.Kriging(name, noise=0.01, trend=trend, method="exact").fit(TRACKS, VALUES)
    draws = model.sample_grid(GRID, 4000, 0, lazy=True)
    assert draws.data.npartitions >= 9
    assert "approximate" in draws.attrs["simulation_method"]
    exact = universal_kriging(kernel, TRACKS, VALUES, CELLS, 0.01, design)
    assert_distribution(draws.values, *exact, slack)


def test_draws_from_partitions_have_the_exact_posterior():
    rows = lazily(table := survey())
    model = gd.Kriging(**LOCAL).fit(rows[XY], rows["value"])
    cells = np.stack(np.meshgrid(*COUNTRY.values()), axis=-1).reshape(-1, 2)
    X, y = table[XY].to_numpy(), table["value"].to_numpy()
    covariance = universal_kriging(exponential(1, 200), X, y, cells, 0.01, constant)[1]
    for lazy in (True, False):
        draws = model.sample_grid(COUNTRY, 3000, 0, lazy=lazy)
        assert isinstance(draws.data, da.Array) == lazy
        assert "approximate" in draws.attrs["simulation_method"]
        assert_distribution(draws.values, model.predict(cells), covariance, 0.07)
    repeated = model.sample(cells[[5, 9, 5]], 2, 0)
    assert repeated[0, 0] == repeated[0, 2] != repeated[1, 0]


def test_a_seed_gives_the_same_draws_however_they_are_computed(monkeypatch):
    monkeypatch.setattr(lazy_draws, "CHUNK_VALUES", 200)
    table = survey(lattice=True)
    model = gd.Kriging(**LOCAL).fit(table[XY], table["value"])
    expected = model.sample_grid(COUNTRY, 3, 7, lazy=True).compute()
    assert len(np.unique(expected)) == expected.size
    rows = lazily(table.sample(frac=1, random_state=0, ignore_index=True), 5)
    with dask.config.set(num_workers=5):
        other = gd.Kriging(**LOCAL, trend=0.0).fit(rows[XY], rows["value"])
        found = other.sample_grid(COUNTRY, 3, 7, lazy=True).values
    known = gd.Kriging(**LOCAL, trend=0.0).fit(table[XY], table["value"])
    assert_close(found, known.sample_grid(COUNTRY, 3, 7, lazy=True).values)
    assert_close(
        model.sample_grid(COUNTRY, 3, 7, lazy=True)[2, -3:].values, expected[2, -3:].values
    )
    assert_close(model.sample_grid(COUNTRY, 1, 7, lazy=True).values, expected[:1].values)
    assert not np.isclose(model.sample_grid(COUNTRY, 1, 8, lazy=True), expected[:1]).any()


def test_a_cluster_draws_the_same_from_partitions(client):
    rows = lazily(table := survey())
    model = gd.Kriging(**LOCAL, trend=0.0).fit(rows[XY], rows["value"])
    found = model.sample_grid(COUNTRY, 2, 0, lazy=True).values
    with dask.config.set(scheduler="threads"):
        model = gd.Kriging(**LOCAL, trend=0.0).fit(table[XY], table["value"])
        assert_close(found, model.sample_grid(COUNTRY, 2, 0, lazy=True).values)


def test_a_fine_grid_reads_only_the_partitions_around_it():
    rows, window = lazily(survey()), np.linspace(100, 110, 8)
    model = gd.Kriging(**LOCAL).fit(rows[XY], rows["value"])
    graph = model.sample_grid({"x": window, "y": window}, lazy=True).__dask_graph__()
    asked = [key for key in dict(graph) if str(key[0]).startswith("near")]
    stations = model._posterior.solver.latest.groups[0].variables[0]
    assert 0 < len(asked) / 2 < len(stations.occupied) / 2  # for the mean, and for the error


def test_masks_covariates_and_a_transform_are_as_in_the_map():
    def height(x, y):
        return np.cos(x / 15) + y / 100

    model = gd.Kriging("exponential(0.05, 30)", noise=0.001, transform="log")
    model.fit(TRACKS, np.exp(VALUES), height(*TRACKS.T))
    raster, wanted = height(AXIS, AXIS[:, None]), AXIS[:, None] + AXIS < 90
    raster[3, 4] = np.nan
    field = model.predict_grid(GRID, covariates=raster, mask=wanted, quantiles=[0.1, 0.9])
    draws = model.sample_grid(GRID, 2000, 0, covariates=raster, mask=wanted, lazy=True).compute()
    xr.testing.assert_equal(draws.isnull().any("draw"), field.prediction.isnull())
    below = (draws < field.quantiles).mean("draw").where(field.prediction.notnull())
    assert abs(below - below["quantile"]).max() < 0.03
    whole = model.sample_grid(GRID, 2000, 0, covariates=raster, lazy=True)
    assert_close(whole.values[:, wanted][:, :50], draws.values[:, wanted][:, :50])


def test_each_field_passes_through_the_readings_that_it_has():
    X, y = CELLS[::23], np.random.default_rng(0).normal(size=(30, 3))
    y[:10, 1] = np.nan
    model = gd.Kriging("exponential(1, 30) + nugget(0.1)").fit(X, y)
    draws = model.sample_grid(GRID, 400, 0, lazy=True).values.reshape(400, 3, -1)
    assert np.nanmax(abs(draws[..., ::23] - y.T)) < 1e-3
    std = model.predict(CELLS, return_std=True)[1].T
    assert abs(draws.std(axis=0) - std).max() < 0.18
    assert abs(np.corrcoef(draws[:, 0, 1], draws[:, 2, 1])[0, 1]) < 0.2


def test_there_is_no_seam_at_the_date_line():
    X = np.random.default_rng(0).uniform([-180, -30], [180, 30], (12, 2))
    model = gd.Kriging("exponential(1, 4000)", geographic=True).fit(X, X[:, 1] / 30)
    grid = {"x": np.arange(-180, 180, 4.0), "y": [-4.0, 0, 4]}
    cells = np.stack(np.meshgrid(*grid.values()), axis=-1).reshape(-1, 2)
    draws = model.sample_grid(grid, 3000, 0, lazy=True)
    assert_distribution(draws.values, *model.predict(cells, return_cov=True), 0.01)


@pytest.mark.parametrize("shape", [(250,), (7, 8, 9)])
def test_a_line_and_a_volume_with_uneven_cells(shape):
    X = np.random.default_rng(0).uniform(0, 100, (20, len(shape)))
    grid = {name: np.linspace(0, end, n) for name, end, n in zip("xyz", (100, 60, 10), shape)}
    cells = np.stack(np.meshgrid(*[*grid.values()][::-1], indexing="ij")[::-1], axis=-1)
    model = gd.Kriging("exponential(1, 40)", noise=0.1).fit(X, X[:, 0] / 50)
    exact = universal_kriging(
        exponential(1, 40), X, X[:, 0] / 50, cells.reshape(-1, len(shape)), 0.1, constant
    )
    assert_distribution(model.sample_grid(grid, 3000, 0, lazy=True).values, *exact, 0.02)


def test_an_axis_out_of_order_is_refused():
    model = gd.Kriging("exponential(1, 40)").fit(TRACKS, VALUES)
    with pytest.raises(ValueError, match="axis 'x' in ascending or descending order"):
        model.sample_grid({"x": np.roll(AXIS, 5), "y": AXIS}, lazy=True)


def test_a_kernel_too_smooth_for_few_neighbours_is_warned_of():
    model = gd.Kriging("gaussian(1, 3)", noise=1e-4).fit(np.arange(9.0), np.sin(np.arange(9)))
    with pytest.warns(GpdaskWarning, match="several times too much"):
        model.sample_grid(spacing=0.5, lazy=True)
