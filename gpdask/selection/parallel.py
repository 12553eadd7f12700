"""The steps of one likelihood, spread over this process's cores.

They take a few milliseconds each, which is too little for a graph. No result depends on the number
of threads.
"""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import Any, TypeVar

import dask
import numpy as np
from dask.system import CPU_COUNT

from gpdask.backend.base import Array
from gpdask.backend.cpu import CpuBackend
from gpdask.backend.threads import single_threaded_blas
from gpdask.runtime.resources import even_size, split
from gpdask.runtime.scheduler import is_nested

Result = TypeVar("Result")

#: More threads would only wait for the GIL.
_MOST_THREADS = 4
#: The systems in one step.
_SYSTEMS = 700

_pool: ContextVar[ThreadPoolExecutor | None] = ContextVar("pool", default=None)


@contextmanager
def sharing_cores() -> Iterator[None]:
    """Let `on_threads` use Dask's number of threads. A task, which has only one, stays on it."""
    serial = dask.config.get("scheduler", None) in ("sync", "synchronous", "single-threaded")
    threads = 1 if serial or is_nested() else dask.config.get("num_workers", None) or CPU_COUNT
    others = min(threads, _MOST_THREADS) - 1
    with single_threaded_blas(), ThreadPoolExecutor(max(others, 1)) as pool:
        token = _pool.set(pool if others else None)
        try:
            yield
        finally:
            _pool.reset(token)


def on_threads(step: Callable[[Any], Result], items: Sequence[Any]) -> list[Result]:
    """The result of ``step`` for each item. A step may call this again.

    The caller takes the last item, and then every one that no other thread has begun.
    """
    if (pool := _pool.get()) is None or len(items) < 2:
        return [step(item) for item in items]
    futures = [pool.submit(copy_context().run, step, item) for item in items[:-1]]
    results = [step(items[-1])]
    for item, future in zip(items[-2::-1], futures[::-1]):
        results.append(step(item) if future.cancel() else future.result())
    return results[::-1]


def _parts(systems: int) -> list[slice]:
    return split(systems, even_size(systems, _SYSTEMS)) or [slice(0)]


class ThreadedBackend(CpuBackend):
    """The CPU backend, with a batch of systems cut into steps for `on_threads`."""

    def solve_batch(self, values: Array, index: Array, rhs: Array) -> tuple[Array, Array]:
        solve = super().solve_batch
        solved = on_threads(lambda at: solve(values, index[at], rhs[:, at]), _parts(len(index)))
        solutions, pivots = zip(*solved)
        return np.concatenate(solutions, axis=1), np.concatenate(pivots)

    def bilinear_forms(self, index: Array, w: Array, a: Array, matrices: Array) -> Array:
        forms = super().bilinear_forms
        parts = on_threads(lambda at: forms(index[at], w[at], a[at], matrices), _parts(len(index)))
        return np.concatenate(parts, axis=2)
