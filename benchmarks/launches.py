"""The array calls and host-device copies of each solver, counted on the stand-in for CuPy."""

import dask

from benchmarks import ours, workloads
from benchmarks.harness import difference, race, versus
from benchmarks.jobs import JOBS
from tests.backend import strict_cupy


def launches():
    """a fit and a map with its variance: array calls, and copies between host and device"""
    for name, job in JOBS.items():
        (counts := strict_cupy.COUNTS).clear()
        with strict_cupy.installed(), dask.config.set(num_workers=1):
            job("cuda")
        yield f"{name}: {counts['calls']:,} calls, {counts['copies']:,} copies"


def _far_field(folder):
    ours.switch_to(folder)
    X, y = workloads.observations(2000)
    model, axes = ours.standard_model(), workloads.axes(501, 2)
    model.fit(X, y).predict_grid(axes).compute()
    yield
    yield model.fit(X, y).predict_grid(axes).to_dataarray().values


def far_field():
    """what batching for a GPU costs on the CPU: 2,000 points to 501 × 501, with variance"""
    with ours.earlier_release() as folder:
        own, old = race((_far_field, None), (_far_field, folder), rounds=5)
    yield f"{versus(own, old, ours.EARLIER)}; differ by {difference(own.answer, old.answer, 2e-6)}"
