"""Stacks in time: accuracy with no settings, a large archive, and area means."""

import os
import resource
import tempfile
import time
from pathlib import Path

import dask.array as da
import numpy as np
import shapely
import xarray as xr

import gpdask as gd
from benchmarks import generated_stacks as generated
from benchmarks import ours, workloads


def _scores(filled, variance, truth, where):
    errors, variance = (np.asarray(filled) - truth)[where], np.asarray(variance)[where]
    rmse, coverage = np.sqrt(np.mean(errors**2)), np.mean(errors**2 < 1.96**2 * variance)
    return rmse, f"RMSE {rmse:.4f}, stated {np.sqrt(variance.mean()):.4f}, coverage {coverage:.3f}"


def alboran():
    """ten days of sea temperature under real clouds, with no settings"""
    data = xr.load_dataset(workloads.reference_path("earth/alboran.nc"))
    test, start = data["test"].values > 0, time.perf_counter()
    stack = data["value"].where(~test).where(data["sea"] > 0)
    filled, variance = stack.gpdask.fill_gaps(mask=data["sea"], return_variance=True)
    seconds, scores = (
        time.perf_counter() - start,
        _scores(filled, variance, data["value"].values, test),
    )
    yield f"{seconds:.0f} s; {scores[1]}; the held-out RMSE was {filled.gpdask_held_out_rmse:.3f}"
    yield filled.gpdask_form


def stack_forms():
    """40 slices of 40 × 40 under each rule, with no settings, against single forms by hand"""
    for rule in generated.RULES:
        truth, stack = generated.ruled_by(rule, seed=1)
        gaps, (filled, variance) = (
            stack.isnull().values,
            stack.gpdask.fill_gaps(return_variance=True),
        )
        rmse, text = _scores(filled, variance, truth.values, gaps)
        forms = {
            n: np.sqrt(np.mean((f - truth.values)[gaps] ** 2))
            for n, f in generated.single_forms(stack)
        }
        best = min(forms, key=forms.get)
        yield f"{rule}: {text}; {rmse / forms[best]:.2f}× {best}; chose {filled.gpdask_form}"


def _days(start, side=500, count=10):
    """The truth and the clouds. A pattern lasts, and weather keeps 0.7 of the day before."""
    random, shape = np.random.default_rng([1, start]), (count, side, side)
    truth = generated.weather(random, shape, 15, 0.7) + random.normal(0, 0.05, shape)
    truth += 2 * generated.field(np.random.default_rng(0), shape[1:], 6, 1.6)
    return truth.astype("f4"), generated.field(random, shape, 10, 2.2) > 0


def _cloudy(block_id=None):
    truth, clouds = _days(10 * block_id[0])
    return np.where(clouds, np.nan, truth)


def _peak():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def archive(days=1000):
    """1,000 days of 500 × 500, half cloud, Zarr to Zarr with variance, on two workers of 2 GB"""
    with tempfile.TemporaryDirectory() as folder, ours.two_workers("2GB") as client:
        values = da.map_blocks(
            _cloudy, chunks=((10,) * (days // 10), (500,), (500,)), meta=np.empty((0,) * 3, "f4")
        )
        generated.as_stack(values).to_zarr(source := Path(folder, "cloudy.zarr"))
        workers, clock = client.run(os.getpid), [time.perf_counter()]

        def lap():
            clock.append(time.perf_counter())
            return clock[-1] - clock[-2]

        stack = xr.open_zarr(source)["t"]
        field = xr.merge(stack.gpdask.fill_gaps(return_variance=True), compat="override")
        yield f"the fit takes {lap():.0f} s, and chooses {field['t'].gpdask_form}"
        one = field.isel(time=(day := days // 2 + 5)).compute()
        alone = lap()
        gd.write_map(field.isel(time=slice(days // 10)), Path(folder, "tenth.zarr"))
        tenth = lap()
        gd.write_map(field, Path(folder, "filled.zarr"))
        whole = lap()
        yield f"all days take {whole:.0f} s, {whole / tenth:.1f}× a tenth"
        yield f"one day takes {alone:.1f} s, which is {alone / whole:.2%} of that"
        restarts = len(set(workers.values()) - set(client.run(os.getpid).values()))
        peaks = _peak(), max(client.run(_peak).values())
        yield f"{restarts} restarts; the client peaks at {peaks[0]:.2f} GB, a worker {peaks[1]:.2f}"
        truth, clouds = (array[5] for array in _days(day - 5))
        yield _scores(one["t"], one["t_variance"], truth, clouds)[1]
        lap()
        values = xr.open_zarr(source, chunks=None)["t"].values  # it would not fit on a worker
        by_eof = generated.eof_filled(values.reshape(days, -1))[day].reshape(truth.shape)
        error = np.sqrt(np.mean((by_eof - truth)[clouds] ** 2))
        yield f"EOF filling, no variance: {lap():.0f} s, {_peak():.1f} GB, RMSE {error:.3f}"


def area_means(cases=40):
    """the 95% intervals of yearly area means and of their trends, over 40 generated cases"""
    means, trends = [], []
    for seed in range(cases):
        stations, values, grid, truth = generated.area_case(seed)
        model, years = gd.Kriging().fit(stations, values), np.arange(len(truth))
        found = model.average(shapely.box(-1, -1, 101, 101), grid).squeeze()
        means.append((found["mean"].values - truth) / found["std"].values)
        slopes = np.polyfit(years, model.sample_grid(grid, 300, seed).mean(["x", "y"]).T, 1)[0]
        trends.append((slopes.mean() - np.polyfit(years, truth, 1)[0]) / slopes.std())
    for name, z in (("means", np.ravel(means)), ("trends", np.array(trends))):
        held, size = np.mean(abs(z) < 1.96), np.sqrt(np.mean(z**2))
        yield f"{name}: {held:.3f} hold; they err by {size:.2f} standard deviations"
