"""What each solver asks of a GPU, counted on the stand-in for CuPy. No GPU is timed."""

import time

import dask

import gpdask as gd
from benchmarks import workloads
from benchmarks.jobs import JOBS
from gpdask.backend import get_backend
from gpdask.backend.fused.catalogue import MODULES
from tests.backend import strict_cupy
from tests.backend.memory import task_peaks


def _checked():
    """Make the checks of the first use, which a process pays for once."""
    for module in MODULES:
        get_backend("cuda").kernels(module)
    strict_cupy.COUNTS.clear()
    return strict_cupy.COUNTS


def launches():
    """a fit and a map with its variance: array calls, and copies between host and device"""
    for name, job in JOBS.items():
        with strict_cupy.installed(), dask.config.set(num_workers=1):
            counts = _checked()
            mapped = job("cuda")
        differs = float(abs(mapped - job("cpu")).to_dataarray().max())
        asked = f"{counts['calls']:,} calls, {counts['copies']:,} copies"
        yield f"{name}: {asked}; differs by {differs:.0e}"


def device_memory():
    """the most device memory that a task adds, on a card of 17 GB with 16 threads"""
    for name, job in JOBS.items():
        shares = [max(task_peaks(job, 17e9, 16, kernels).values()) for kernels in (True, False)]
        yield f"{name}: {shares[0]:.2f} of its budget, and {shares[1]:.2f} on the general path"


def _million(device):
    X, y = workloads.observations(10**6)
    start, model = time.process_time(), gd.Kriging(device=device)
    mapped = model.fit(X, y).predict_grid(workloads.axes(1000)).compute()
    return time.process_time() - start, mapped


def host_share():
    """a million points with no settings: the CPU time that would stay on the host beside a GPU"""
    with dask.config.set(num_workers=1):
        X, y = workloads.observations(20_000)
        gd.Kriging(device="cpu").fit(X, y).predict(X, return_std=True)
        whole, expected = _million("cpu")
        with strict_cupy.installed(free=16 << 30):
            counts = _checked()
            total, mapped = _million("cuda")
    host, differs = total - counts["seconds"], abs(mapped - expected)["prediction"].max()
    yield f"{host:.1f} s, which is {host / whole:.0%} of the CPU job's {whole:.1f} s"
    yield f"{counts['calls']:,} calls and {counts['copies']:,} copies; differs by {differs:.0e}"
