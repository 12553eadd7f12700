"""From Parquet to a Zarr map on a cluster, and what more workers would make of the same tasks.

``python -m benchmarks.partitions 1e7 survey --side 2000`` runs one job of any size.
"""

import argparse
import os
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

#: The bytes per second that each worker is assumed to receive.
BANDWIDTH = 1e9


def truth(x, y):
    return np.sin(x / 90) * np.cos(y / 120) + 0.3 * np.sin(x / 17 + y / 23)


def places(layout, n, random):
    """Uniform; or half on 60 tracks, half in 20 towns, and nothing east of 700 but one town."""
    if layout == "uniform":
        return random.uniform(0, 1000, (2, n))
    fixed, half = np.random.default_rng(0), n // 2
    towns = np.r_[fixed.uniform(50, [650, 950], (19, 2)), [[950, 500]]]
    urban = random.choice(towns, half) + random.normal(0, 3, (half, 2))
    x, track = random.uniform(0, 700, n - half), random.integers(60, size=n - half)
    y = 10 + 16.5 * track + 5 * np.sin(x / 40 + track) + random.normal(0, 0.01, len(x))
    return np.r_[urban, np.c_[x, y]].T


def write_readings(folder, layout, n, places=places, truth=truth, noise=0.1):
    folder.mkdir()
    for part in range(files := max(n // 1_000_000, 4)):
        x, y = places(layout, n // files, random := np.random.default_rng(part))
        table = pd.DataFrame(
            {"x": x, "y": y, "value": truth(x, y) + random.normal(0, noise, len(x))}
        )
        table.to_parquet(folder / f"{part:03}.parquet")


def recorder():
    from distributed import SchedulerPlugin

    class Recorder(SchedulerPlugin):
        """For each graph, each task's seconds, its inputs, and the bytes that must come to it."""

        def __init__(self):
            self.graphs = []

        def update_graph(self, scheduler, *, client, **_):
            self.scheduler = scheduler
            if "worker" not in client:  # the steps of a task count as part of it
                self.graphs.append({})

        def transition(self, key, start, finish, *, startstops=(), **_):
            if (start, finish) == ("processing", "memory") and self.graphs:
                inputs = self.scheduler.tasks[key].dependencies
                seconds = sum(
                    s["stop"] - s["start"] for s in startstops if s["action"] == "compute"
                )
                # A task runs where its largest input lies. A shuffle sends all that it reads.
                sizes = sorted(task.get_nbytes() for task in inputs)
                moved = sum(sizes if "transfer" in str(key) else sizes[:-1])
                self.graphs[-1][key] = seconds, [task.key for task in inputs], moved

    return Recorder()


def project(graphs, serial, worked, workers):
    """The seconds on so many workers, by what takes them.

    Graphs run one after another. Each takes its work and its traffic shared evenly, or its longest
    chain of tasks if that is more. The tasks' times are scaled to the CPU time ``worked``, and the
    client's and scheduler's ``serial`` time overlaps nothing.
    """
    scale = worked / sum(seconds for graph in graphs for seconds, *_ in graph.values())
    parts = defaultdict(float, {"the client and the scheduler": serial})
    for graph in filter(None, graphs):
        ends = {}
        for key, (seconds, inputs, _) in graph.items():  # in the order in which they finished
            ends[key] = scale * seconds + max((ends.get(task, 0) for task in inputs), default=0)
        work = scale * sum(task[0] for task in graph.values()) / workers
        moved = sum(task[2] for task in graph.values()) * (1 - 1 / workers) / workers / BANDWIDTH
        if (chain := max(ends.values())) > work + moved:
            selects = any(str(key[0]).startswith("select") for key in graph)
            parts["selecting the model" if selects else "chains of tasks"] += chain
        else:
            parts["the workers' work"] += work
            parts["traffic"] += moved
    return parts


def usage():
    status = Path("/proc/self/status").read_text()
    peak = int(status.split("VmHWM:")[1].split()[0]) * 1024
    return os.getpid(), sum(psutil.Process().cpu_times()[:2]), peak


def parquet_to_zarr(n, layout, side, memory="2GB", method="auto"):
    """Run the job with no kernel given on two workers, and yield lines of results."""
    import xarray as xr

    import gpdask as gd
    from benchmarks.inversion import two_workers

    def job(folder, side):
        table = gd.read_table(folder, ["x", "y", "value"], lazy=True)
        model, axis = (
            gd.Kriging(method=method).fit(table[["x", "y"]], table["value"]),
            np.linspace(0, 1e3, side),
        )
        gd.write_map(model.predict_grid({"x": axis, "y": axis}), folder.with_suffix(".zarr"))
        return model

    with tempfile.TemporaryDirectory() as scratch, two_workers(memory) as client:
        write_readings(warm := Path(scratch, "warm"), "uniform", 12_000)
        write_readings(folder := Path(scratch, "readings"), layout, n)
        job(warm, 100)
        client.cluster.scheduler.add_plugin(record := recorder())
        before, workers_before, start = usage(), client.run(usage), time.perf_counter()
        model = job(folder, side)
        seconds, after, workers = time.perf_counter() - start, usage(), client.run(usage)
        restarts = len(workers.keys() - workers_before.keys())
        serial = after[1] - before[1]
        worked = sum(use[1] for use in workers.values())
        worked -= sum(use[1] for use in workers_before.values())
        step = max(side // 1000, 1)
        field = xr.open_zarr(folder.with_suffix(".zarr"))
        field = field.isel(x=slice(None, None, step), y=slice(None, None, step)).compute()
    errors = field["prediction"] - truth(field.x, field.y)
    land = errors if layout == "uniform" else errors.sel(x=slice(0, 700))
    yield (
        f"{n:,} {layout} readings to {side}², workers of {memory}: {seconds:.0f} s, "
        f"{serial + worked:.0f} CPU s, of which {serial / (serial + worked):.1%} in the client and "
        f"the scheduler; these take {after[2] / 1e9:.2f} GB together, and the fullest worker "
        f"{max(use[2] for use in workers.values()) / 1e9:.2f} GB; {restarts} restarts"
    )
    yield (
        f"{model.kernel_}; RMSE {float(np.sqrt((land**2).mean(skipna=False))):.4f} where surveyed, "
        f"with noise of 0.1; {float((errors**2 < 4 * field['variance']).mean()):.1%} within 2σ"
    )
    for count in (8, 64, 512):
        parts = project(record.graphs, serial, worked, count)
        total, most = sum(parts.values()), max(parts, key=parts.get)
        yield (
            f"projection for {count} workers: {(serial + worked) / total:.1f} times one's speed; "
            f"{parts[most] / total:.0%} of the time is {most}"
        )


def partitioned():
    """Parquet to Zarr, no kernel: 10⁷ uniform readings, and 8 million on tracks and in towns"""
    yield from parquet_to_zarr(10**7, "uniform", 4000)
    yield from parquet_to_zarr(10**7, "uniform", 4000, method="local")
    yield from parquet_to_zarr(8 * 10**6, "survey", 1000, "1GB", "local")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("readings", type=float)
    parser.add_argument("layout", choices=["uniform", "survey"])
    parser.add_argument("--side", type=int, default=4000)
    parser.add_argument("--memory-limit", default="2GB")
    parser.add_argument("--method", choices=["auto", "local"], default="auto")
    given = parser.parse_args()
    for line in parquet_to_zarr(
        int(given.readings), given.layout, given.side, given.memory_limit, given.method
    ):
        print(line)
