"""How many tasks run at once here, and one BLAS thread for each, as they fill the cores."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

import dask
from dask.system import CPU_COUNT
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_users = 0
_before: list[int] = []


def task_threads() -> int:
    """The tasks that this process may run at once, as a worker or on Dask's threads."""
    if "distributed" in sys.modules:
        with suppress(ValueError):  # this is no worker
            return int(sys.modules["distributed"].get_worker().state.nthreads)
    return int(dask.config.get("num_workers", None) or CPU_COUNT)


@cache
def _libraries() -> list[Any]:
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def _set_threads(counts: list[int]) -> None:
    for library, count in zip(_libraries(), counts):
        # From 3.8 on, threadpoolctl's own setter obeys one thread only, and tasks run on many.
        getattr(library, "_real_set_num_threads", library.set_num_threads)(count)


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Hold BLAS at one thread.

    The setting is global to the process, so the first task in lowers it and the last one out
    restores it. That also covers lazy arrays that the user computes later.
    """
    global _users, _before
    with _lock:
        if _users == 0:
            _before = [library.num_threads for library in _libraries()]
        _set_threads([1] * len(_before))  # every time: some builds keep the setting per thread
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                _set_threads(_before)
