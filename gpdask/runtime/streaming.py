"""Bring lazy arrays to this process a block at a time."""

import threading
from collections.abc import Sequence
from typing import Any

import dask
import dask.array as da
from dask.array.core import slices_from_chunks
from dask.core import flatten
from dask.task_spec import Task, TaskRef

from gpdask.runtime import scheduler


def stream(arrays: Sequence[da.Array], targets: Sequence[Any], label: str) -> None:
    """Assign each array's blocks to its target, as they are finished.

    This process does the writing, so workers need no access to its files.
    """
    tasks: dict[Any, Any] = {}
    places = {}
    for array, target in zip(dask.optimize(*arrays), targets):
        tasks.update(array.dask)
        for key, window in zip(flatten(array.__dask_keys__()), slices_from_chunks(array.chunks)):
            places[key] = target, window
    lock = threading.Lock()

    def write(key: Any, block: Any) -> None:
        target, window = places[key]
        with lock:
            target[window] = block

    client = scheduler.active_client()
    if client is None:
        writes = {("write", i): key for i, key in enumerate(places)}
        tasks |= {own: Task(own, write, key, TaskRef(key)) for own, key in writes.items()}
        scheduler.run(tasks, list(writes), label)
        return
    from distributed import as_completed

    # No other reference to the futures is kept, so each block is freed once it is written.
    finished = as_completed(client.get(tasks, list(places), sync=False))
    with scheduler.progress_bar(label, len(places)) as bar:
        for future in finished:
            write(future.key, future.result())
            bar.update()
