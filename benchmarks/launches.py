"""The array calls and host-device copies of each solver, counted on the stand-in for CuPy."""

import dask

from benchmarks.jobs import JOBS
from tests.backend import strict_cupy


def launches():
    """a fit and a map with its variance: array calls, and copies between host and device"""
    for name, job in JOBS.items():
        (counts := strict_cupy.COUNTS).clear()
        with strict_cupy.installed(), dask.config.set(num_workers=1):
            job("cuda")
        yield f"{name}: {counts['calls']:,} calls, {counts['copies']:,} copies"
