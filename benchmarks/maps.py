"""Cases for large maps: what their graph costs the client and the scheduler."""

import logging
import time

import numpy as np

from benchmarks.harness import difference, race

SIDE = 40_000
#: Around the place where each mask's edge crosses the middle row.
WINDOW = {"x": slice(0, 700, 2), "y": slice(20_000, 20_050)}


def _model(n=2000, covariates=None, **keywords):
    """Readings in a disc, whose hull leaves out the corners of the map."""
    import gpdask as gd

    turn, radius = np.random.default_rng(0).uniform(0, 1, (2, n)) ** [[1], [0.5]]
    X = 500 + 499 * (radius * [np.cos(2 * np.pi * turn), np.sin(2 * np.pi * turn)]).T
    model = gd.Kriging("exponential(1, 300)", noise=0.01, method="local", **keywords)
    return model.fit(X, np.sin(X[:, 0] / 90), covariates)


def _keywords(kind):
    import shapely
    import xarray as xr

    axis = np.linspace(0, 1000, 2000)
    radius = xr.DataArray(np.hypot(axis - 500, axis[:, None] - 500), {"y": axis, "x": axis})
    return {
        "no mask": {},
        "the hull": {"mask": "hull"},
        "a polygon": {"mask": shapely.Point(500, 500).buffer(490, 2500)},
        "a raster": {"mask": radius < 490},
        "a lazy covariate": {"covariates": radius.chunk(500)},
    }[kind]


def build(kind):
    keywords, axis = _keywords(kind), np.linspace(0, 1000, SIDE)
    model = _model(covariates=keywords.get("covariates"))
    small = model.predict_grid({name: axis[part] for name, part in WINDOW.items()}, **keywords)
    small = small.compute().to_dataarray().fillna(-9)
    yield
    start = time.process_time()
    field = model.predict_grid({"x": axis, "y": axis}, **keywords)
    seconds = time.process_time() - start
    yield lambda: (seconds, difference(field.isel(WINDOW).to_dataarray().fillna(-9), small, 1e-9))


def huge_map():
    """the graph of a lazy map of 40,000 × 40,000 cells with variance, from 2,000 readings"""
    for kind in ("no mask", "the hull", "a polygon", "a raster", "a lazy covariate"):
        (run,) = race((build, kind))
        yield (
            f"{kind}: {run.answer[0]:.1f} CPU s, {1e3 * run.growth:.0f} MB more to a peak of "
            f"{1e3 * run.peak:.0f} MB; a window differs from a map of it alone by {run.answer[1]}"
        )


def on_a_cluster(side):
    from distributed import Client

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(
        n_workers=2, threads_per_worker=1, silence_logs=logging.CRITICAL, **local
    ) as client:
        model, axis = _model(400_000), np.linspace(0, 1000, side)
        model.predict_grid(spacing=4).compute()

        def spent():  # the scheduler runs in this process
            return np.array([time.process_time(), sum(client.run(time.process_time).values())])

        yield
        before = spent()
        field = model.predict_grid({"x": axis, "y": axis})
        inner = field["prediction"].sel(x=slice(160, 840), y=slice(160, 840))
        error = abs(inner - np.sin(inner.x / 90)).data
        worst, _ = client.compute([error.max(), field["variance"].data.max()], sync=True)
        yield spent() - before, difference(worst, 0, 0.02)


def map_overhead():
    """the CPU time of client and scheduler, for 4,000 × 4,000 cells with variance on two workers"""
    (serial, workers), worst = race((on_a_cluster, 4000))[0].answer
    share = serial / (serial + workers)
    yield f"{serial:.1f} CPU s against {workers:.0f} on the workers: {share:.1%} of all"
    yield f"among the 400,000 readings, the map is within {worst} of the field"
