"""Dense, noisy readings of uneven density, with no settings.

``python -m benchmarks.noisy 1e8`` runs the job from Parquet at any size.
"""

import sys
import tempfile
import time
from collections import Counter
from functools import cache
from pathlib import Path

import numpy as np
from scipy import fft, ndimage

from benchmarks.inversion import two_workers
from benchmarks.partitions import recorder, usage, write_readings

KERNEL, NOISE, AXIS = "matern(1, 100, nu=1.5)", 0.5, np.linspace(0, 1000, 1000)


@cache
def _nodes(step=0.5, size=4096):
    """A draw under `KERNEL` by circulant embedding, as the coefficients of a cubic spline."""
    lags = np.minimum(np.arange(size), size - np.arange(size)) * step
    r = 3**0.5 * np.hypot(lags, lags[:, None]) / 100
    spectrum = np.maximum(fft.rfft2((1 + r) * np.exp(-r)).real, 0)
    white = np.random.default_rng(0).standard_normal((size, size))
    return ndimage.spline_filter(fft.irfft2(fft.rfft2(white) * spectrum**0.5)[:2101, :2101])


def field(x, y):
    at = np.broadcast_arrays(2 * x + 50, 2 * y + 50)
    return ndimage.map_coordinates(_nodes(), at, prefilter=False)


def places(_, n, random):
    """A quarter spread evenly, and the rest in 12 towns that are up to 25 times as dense."""
    towns = np.random.default_rng(0).uniform(100, 900, (12, 2))
    urban = random.choice(towns, n - n // 4) + random.normal(0, 40, (n - n // 4, 2))
    return np.r_[random.uniform(0, 1000, (n // 4, 2)), urban % 1000].T


def _error(mapped):
    return float(np.sqrt(((mapped["prediction"].values - field(AXIS, AXIS[:, None])) ** 2).mean()))


def noisy():
    """A million noisy readings of uneven density to 1000², with the variance"""
    import gpdask as gd

    X = places(None, 10**6, random := np.random.default_rng(1)).T
    y, given = field(*X.T) + random.normal(0, NOISE, len(X)), {"kernel": KERNEL, "noise": NOISE**2}
    gd.Kriging().fit(X[::20], y[::20]).predict(X[:99], return_std=True)
    for name, keywords, variance in (
        ("no settings", {}, True),
        ("32 neighbours", {"method": "local"}, True),
        ("the true kernel", given, True),
        (
            "the true kernel, the exact mean alone",
            given | {"method": "exact", "tolerance": 1e-3},
            0,
        ),
    ):
        start, model = time.perf_counter(), gd.Kriging(**keywords)
        mapped = model.fit(X, y).predict_grid({"x": AXIS, "y": AXIS}, variance=variance).compute()
        seconds = time.perf_counter() - start
        yield f"{name}: {seconds:.1f} s, RMSE {_error(mapped):.4f}, {model.method_}"


def _averaged_by_dask(folder, side):
    import dask.dataframe as dd

    table = dd.read_parquet(folder)
    cell = (table["x"] // side).astype(int) * 100_000 + (table["y"] // side).astype(int)
    return table.assign(cell=cell).groupby("cell").mean().compute()


def noisy_from_parquet(n=10**7):
    """Such readings from Parquet to Zarr on two workers, against Dask's means by cell"""
    import xarray as xr
    from dask.utils import key_split

    import gpdask as gd

    def job(folder):
        table = gd.read_table(folder, ["x", "y", "value"], lazy=True)
        model = gd.Kriging().fit(table[["x", "y"]], table["value"])
        gd.write_map(model.predict_grid({"x": AXIS, "y": AXIS}), folder.with_suffix(".zarr"))
        return model

    with tempfile.TemporaryDirectory() as scratch, two_workers("2GB") as client:
        for name, count in (("warm", 300_000), ("readings", n)):
            write_readings(folder := Path(scratch, name), None, count, places, field, NOISE)
            client.cluster.scheduler.add_plugin(record := recorder())
            before, workers_before, start = usage(), client.run(usage), time.perf_counter()
            model = job(folder)
            seconds, after, workers = time.perf_counter() - start, usage(), client.run(usage)
            tasks = Counter()
            for key, (taken, *_) in (item for graph in record.graphs for item in graph.items()):
                tasks[key_split(key)] += taken
            mapped, start = xr.open_zarr(folder.with_suffix(".zarr")).compute(), time.perf_counter()
            cells = len(_averaged_by_dask(folder, 4))
            peer = time.perf_counter() - start
    serial = after[1] - before[1]
    worked = sum(u[1] for u in workers.values()) - sum(u[1] for u in workers_before.values())
    yield (
        f"{n:,} readings: {seconds:.1f} s, {seconds / peer:.1f} times Dask's {peer:.1f} s for "
        f"{cells:,} cells; RMSE {_error(mapped):.4f}, from {mapped.attrs['superobservations']:,} "
        f"means by {mapped.attrs['solver']}; {serial / (serial + worked):.1%} of the CPU time in "
        f"the client and the scheduler; {model.kernel_}"
    )
    yield "tasks: " + ", ".join(f"{name} {taken:.1f} s" for name, taken in tasks.most_common(16))


if __name__ == "__main__":
    print(*noisy_from_parquet(int(float(sys.argv[1]))), sep="\n")
