"""What the figures hold, read back from their artists."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import gpdask as gd
from gpdask import kernels as k
from tests.helpers import assert_close, scattered

KERNEL = k.Exponential(1, 30) + k.Nugget(0.05)


@pytest.fixture(autouse=True)
def drawn():
    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).canvas.draw()
    pyplot.close("all")


def test_a_field_is_the_right_way_up_with_its_stations():
    X, y = scattered(40)
    grid = {"x": np.arange(0, 100, 5), "y": np.arange(100, 0, -10)}
    field = gd.Kriging(KERNEL).fit(X, y).predict_grid(grid).transpose("x", "y")
    left, right = gd.plot.field(field, pd.DataFrame({"y": X[:, 1], "x": X[:, 0]})).axes[:2]
    upright = field.sortby("y").transpose("y", "x")
    assert_close(left.collections[0].get_array(), upright["prediction"])
    assert_close(right.collections[0].get_array() ** 2, upright["variance"])
    assert_close(right.collections[1].get_offsets(), X)
    assert left.get_ylim()[0] < left.get_ylim()[1] and left.get_xlabel() == "x"


def test_a_band_with_draws():
    X, y = scattered(15, 1)
    model = gd.Kriging(KERNEL).fit(X, y)
    field = model.predict_grid(spacing=2).compute()
    axis = gd.plot.band(field, X, y, model.sample_grid(field, 3, 0)).axes[0]
    top = (field["prediction"] + 1.96 * field["variance"] ** 0.5).max()
    assert len(axis.lines) == 5 and axis.collections[0].get_paths()[0].vertices[:, 1].max() == top


def test_slices_share_their_colours():
    X, y = scattered(40, 3)
    field = gd.Kriging(KERNEL).fit(X, y).predict_grid({name: np.arange(0, 99, 9) for name in "xyz"})
    axes = gd.plot.slices(field, X, along="y", at=[9, 45]).axes
    assert [axis.get_title() for axis in axes[:2]] == ["y = 9", "y = 45"]
    assert_close(axes[1].collections[0].get_array(), field["prediction"].sel(y=45))
    assert axes[0].collections[0].norm is axes[1].collections[0].norm
    assert sum(len(axis.collections[1].get_offsets()) for axis in axes[2:4]) == 40
    assert len(gd.plot.field(field).axes) == 10


def test_a_variogram_follows_each_direction():
    variogram = gd.empirical_variogram(*scattered(80), 6, azimuth=[0, 90])
    top, bottom = gd.plot.variogram(variogram, k.Exponential(1, (40, 10), azimuth=0), 0.1).axes
    for line, length in zip(top.lines[1::2], (40, 10)):
        assert_close(line.get_ydata(), 1.1 - np.exp(-line.get_xdata() / length))
    assert [bar.get_height() for bar in bottom.patches] == variogram[
        "pairs"
    ].values.ravel().tolist()


@pytest.mark.parametrize("transform", [None, "log"])
def test_calibration_is_the_coverage_at_each_level(transform):
    table = gd.Kriging(0.1 * KERNEL, transform=transform).fit(*scattered(200)).cross_validate()
    curve = gd.plot.validation(table).axes[1].lines[1].get_ydata()
    assert curve[95] == pytest.approx(gd.scores(table)["coverage"]) and curve[50] < 1


def test_history():
    model = gd.load(__file__.replace("plot/test_plots.py", "storage/version_1/pinn.zarr"))
    losses, unknown = gd.plot.history(model).axes
    assert_close(losses.lines[0].get_ydata(), model.history_["loss"])
    assert unknown.lines[0].get_ydata()[-1] == model.coefficients_["k"]


def test_the_longitudes_of_a_small_site_are_written_in_full():
    X = np.random.default_rng(0).uniform(0, 0.004, (20, 2)) + np.array([139.7, 35.6])
    model = gd.Kriging("exponential(1, 1)", geographic=True).fit(X, X[:, 0])
    figure = gd.plot.field(model.predict_grid(spacing=0.001))
    figure.draw_without_rendering()
    for side in figure.axes[0].xaxis, figure.axes[0].yaxis:
        assert not side.get_offset_text().get_text()
    assert figure.axes[0].get_xticklabels()[1].get_text().startswith("139.")
