"""Maps beside gstat's, both warm and as the first run after installing.

Both use a fresh install of the checkout, and an empty cache for Numba. The first run is timed from
the end of its imports, as gstat is from the end of ``library``, and so pays for whatever is
compiled, loaded or imported later. The warm run is the same job once more in that process.
"""

import os
import subprocess
import sys
import tempfile
import time
from functools import cache
from pathlib import Path

import numpy as np

from benchmarks import ours, peers, workloads
from benchmarks.harness import difference, race


@cache
def _install():
    """A temporary folder into which pip has built and installed the checkout."""
    folder = tempfile.TemporaryDirectory()
    command = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target"]
    subprocess.run([*command, folder.name, Path(__file__).parents[1]], check=True)
    return folder


def _twice(installed, job, *arguments):
    """The seconds of the first run, for a `Run` whose own are the second's, and the map."""
    with tempfile.TemporaryDirectory() as empty:
        os.environ["NUMBA_CACHE_DIR"] = empty
        sys.path.insert(0, installed)
        import gpdask as gd

        assert gd.__file__.startswith(installed) and "numba" not in sys.modules
        work = job(gd.Kriging, *arguments)
        start = time.perf_counter()
        work()
        first = time.perf_counter() - start
        yield
        yield first, work()


def _race(job, peer, *arguments):
    """Our map, the peer's answer, and the times in words."""
    run, by_gstat = race((_twice, _install().name, job, *arguments), (peer, *arguments), rounds=3)
    first, field = run.answer
    times = (
        f"{run} against {by_gstat} for gstat: {by_gstat.seconds / run.seconds:.2f}× as fast; "
        f"first run {first:.3g} s: {by_gstat.seconds / first:.2f}×"
    )
    return field, by_gstat.answer, times


def _errors(by_us, by_gstat, truth):
    rmse = (np.sqrt(np.mean((mean - truth) ** 2)) for mean in (by_us, by_gstat))
    return "RMSE {:.4g} against {:.4g}".format(*rmse)


def _map_terrain(estimator, n):
    (X, y), P = workloads.terrain(n), workloads.terrain()[0]
    axes = {"x": np.unique(P[:, 0]), "y": np.unique(P[:, 1])}
    return lambda: estimator().fit(X, y).predict_grid(axes).compute()


def _gstat_terrain(n):
    call = """{
        fit <- fit.variogram(variogram(z ~ 1, ~ x + y, data), vgm(c("Exp", "Sph", "Gau", "Mat")))
        krige(z ~ 1, ~ x + y, data, at, fit, nmax = 32, debug.level = 0)
    }"""
    yield
    yield peers.run_gstat(workloads.terrain(n), call, '"var1.pred"', workloads.terrain()[0])


def terrain():
    """random cells of a terrain to all 138,632 with variance, no settings"""
    for n in (1000, 5000, 20_000):
        field, by_gstat, times = _race(_map_terrain, _gstat_terrain, n)
        errors = _errors(field["prediction"].values.T.ravel(), by_gstat, workloads.terrain()[1])
        yield f"{n:,}: {times}; {errors}, by {field.attrs['solver']}"


def _map_locally(estimator, n, side, k):
    (X, y), model = workloads.observations(n), ours.standard_model(neighbors=k)
    return lambda: model.fit(X, y).predict_grid(workloads.axes(side)).compute()


def local():
    """100,000 points to 500 × 500, 32 neighbours"""
    field, by_gstat, times = _race(_map_locally, peers.gstat_local, 100_000, 500, 32)
    answer, by_gstat = field.to_dataarray().values.reshape(2, -1), by_gstat.reshape(2, -1)
    # Cells in gaps get wider supports here, and gstat ranks near ties in single precision.
    misses = abs(answer - by_gstat).max(axis=0)
    difference(np.quantile(misses, 0.999), 0, 1e-8)
    errors = _errors(answer[0], by_gstat[0], workloads.field(workloads.cells(500)))
    yield f"{times}; {errors}, and all but {(misses > 1e-8).sum()} cells agree to 1e-8"
