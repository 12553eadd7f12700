"""Bring lazy arrays, or what workers make of their blocks, to this process one at a time."""

import threading
import uuid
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


def stream(arrays: Sequence[da.Array], targets: Sequence[Any], label: str) -> None:
    """Assign each array's blocks to its target, as they are finished.

    This process does the writing, so workers need no access to its files.
    """
    windows = [slices_from_chunks(array.chunks) for array in arrays]

    def assign(number: int, block: int, values: Any) -> None:
        targets[number][windows[number][block]] = values

    each_block(arrays, assign, label)


def _on_threads(
    tasks: dict[Any, Any], keys: list[Any], write: Callable[[Any, Any], None], label: str
) -> None:
    """Dask's threads run on after a failure, but none may write once the caller has cleaned up."""
    lock, over = threading.Lock(), threading.Event()

    def locked(key: Any, block: Any) -> None:
        with lock:
            if not over.is_set():
                write(key, block)

    writes = {("write", i): key for i, key in enumerate(keys)}
    tasks = tasks | {name: Task(name, locked, key, TaskRef(key)) for name, key in writes.items()}
    try:
        scheduler.run(tasks, list(writes), label)
    finally:
        with lock:
            over.set()


def each_block(
    arrays: Sequence[da.Array],
    receive: Callable[[int, int, Any], None],
    label: str,
    senders: Sequence[Callable[[tuple[int, ...], Any], Any]] = (),
    done: Container[tuple[int, int]] = (),
) -> None:
    """Call ``receive`` here with the numbers of an array and of a block, and that block.

    With ``senders``, an array's sender is first called where a block was made, with its index
    and its values, and only its result travels. Blocks whose numbers are ``done`` are left out.
    """
    client = scheduler.active_client()
    threaded = client is None and scheduler.shares_memory()
    tasks: dict[Any, Any] = {}
    places: dict[Any, list[tuple[int, int]]] = {}  # two variables may be one array
    name = f"store-{uuid.uuid4().hex}"
    for number, array in enumerate(dask.optimize(*arrays)):
        tasks.update(array.dask)
        for block, key in enumerate(flatten(array.__dask_keys__())):
            if (number, block) in done:
                continue
            if senders and not threaded:
                made, key = key, (name, number, block)
                tasks[key] = Task(key, senders[number], made[1:], TaskRef(made))
            places.setdefault(key, []).append((number, block))
    if not places:
        return

    def write(key: Any, result: Any) -> None:
        for number, block in places[key]:
            sent = senders[number](key[1:], result) if senders and threaded else result
            receive(number, block, sent)

    if client is None:
        (_on_threads if threaded else _from_processes)(tasks, list(places), write, label)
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
