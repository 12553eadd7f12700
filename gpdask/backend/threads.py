"""One BLAS thread per task, because Dask already runs one task per core."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_users = 0
_before: list[int] = []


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
