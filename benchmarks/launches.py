"""The array calls and host-device copies of each solver, counted on the stand-in for CuPy."""

import sys
from contextlib import contextmanager

import dask
import pytest

from benchmarks import ours, workloads
from benchmarks.harness import difference, race, versus
from benchmarks.jobs import JOBS
from gpdask.backend import get_backend
from tests.backend import strict_cupy


def _forget():
    sys.modules.pop("gpdask.backend.cuda", None)
    get_backend.cache_clear()


@contextmanager
def counting():
    """Gives the counts of what runs in the block, on one thread."""
    with pytest.MonkeyPatch.context() as patch, dask.config.set(num_workers=1):
        for name, module in strict_cupy.modules().items():
            patch.setitem(sys.modules, name, module)
        _forget()
        strict_cupy.COUNTS.clear()
        try:
            yield strict_cupy.COUNTS
        finally:
            _forget()


def launches():
    """a fit and a map with its variance: array calls, and copies between host and device"""
    for name, job in JOBS.items():
        with counting() as counts:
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
