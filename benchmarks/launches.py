"""The array calls and host-device copies of each solver, counted on the stand-in for CuPy."""

import sys
from contextlib import contextmanager

import dask
import pytest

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
