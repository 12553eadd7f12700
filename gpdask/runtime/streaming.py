"""Bring lazy arrays to this process a block at a time."""

import threading
from collections.abc import Callable, Container, Sequence
from typing import Any

import dask
import dask.array as da
from dask.array.core import slices_from_chunks
from dask.callbacks import Callback
from dask.core import flatten
from dask.optimization import cull
from dask.task_spec import Task, TaskRef

from gpdask.runtime import scheduler


def _same(block: Any) -> Any:
    return block


def _from_processes(
    tasks: dict[Any, Any], keys: list[Any], write: Callable[[Any, Any], None], label: str
) -> None:
    """A task elsewhere cannot write, so each block is written as it arrives, and then let go."""
    arriving = {("block", i): key for i, key in enumerate(keys)}
    tasks = tasks | {alias: Task(alias, _same, TaskRef(key)) for alias, key in arriving.items()}

    def arrived(alias: Any, block: Any, _: Any, state: dict[str, Any], __: Any) -> None:
        if alias in arriving:
            write(arriving[alias], block)
            state["cache"][alias] = None

    with Callback(posttask=arrived):
        blocks = scheduler.run(tasks, list(arriving), label)
    for key, block in zip(keys, blocks):
        if block is not None:  # a scheduler that makes no callbacks
            write(key, block)


def stream(
    arrays: Sequence[da.Array],
    targets: Sequence[Any],
    label: str,
    done: Container[tuple[int, int]] = (),
) -> None:
    """Assign each array's blocks to its target, as they are finished.

    This process does the writing, so workers need no access to its files. Blocks whose (array,
    block) numbers are ``done`` are not computed.
    """
    tasks: dict[Any, Any] = {}
    places: dict[Any, list[Any]] = {}  # two variables may be one array
    for number, (array, target) in enumerate(zip(dask.optimize(*arrays), targets)):
        tasks.update(array.dask)
        windows = zip(flatten(array.__dask_keys__()), slices_from_chunks(array.chunks))
        for block, (key, window) in enumerate(windows):
            if (number, block) not in done:
                places.setdefault(key, []).append((target, window))
    lock = threading.Lock()

    def write(key: Any, block: Any) -> None:
        with lock:
            for target, window in places[key]:
                target[window] = block

    client = scheduler.active_client()
    if client is None and not scheduler.shares_memory():
        _from_processes(tasks, list(places), write, label)
        return
    if client is None:
        writes = {("write", i): key for i, key in enumerate(places)}
        tasks |= {name: Task(name, write, key, TaskRef(key)) for name, key in writes.items()}
        scheduler.run(tasks, list(writes), label)
        return
    from distributed import as_completed

    tasks = cull(tasks, list(places))[0]
    # Dask's optimiser drops annotations, so the placement is taken from the arrays as given.
    layers = [layer for array in arrays for layer in array.dask.layers.values()]
    homes = {
        key: find(key)
        for layer in layers
        if callable(find := (layer.annotations or {}).get("workers"))
        for key in layer
    }
    # Each future is let go once its block is written, which frees the block.
    waiting = set(scheduler.submit(client, tasks, list(places), {"workers": homes}))
    bar = scheduler.progress_bar(label, len(places))
    with scheduler.watching(client, waiting, tasks), bar:
        for future in as_completed(waiting):
            write(future.key, future.result())
            waiting.discard(future)
            bar.update()
