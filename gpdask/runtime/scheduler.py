"""Run a task graph on the active ``distributed.Client``, or else on Dask's threads."""

import sys
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import dask
import dask.base
import dask.local
import dask.threaded
from dask.optimization import cull

_state = threading.local()
_show_progress: ContextVar[bool] = ContextVar("show_progress", default=False)


@contextmanager
def inside_task() -> Iterator[None]:
    """Mark this thread as running a task: graphs that it starts run on it, one step at a time."""
    before = getattr(_state, "busy", False)
    _state.busy = True
    try:
        yield
    finally:
        _state.busy = before


def is_nested() -> bool:
    """Whether this thread belongs to a scheduler, which it would deadlock by waiting on."""
    worker = sys.modules.get("distributed.worker")
    return getattr(_state, "busy", False) or hasattr(getattr(worker, "thread_state", None), "key")


def active_client() -> Any:
    """The ``distributed.Client`` that Dask would use now, or None."""
    if is_nested() or "distributed" not in sys.modules:
        return None
    owner = getattr(dask.base.get_scheduler(), "__self__", None)
    return owner if isinstance(owner, sys.modules["distributed"].Client) else None


@contextmanager
def progress(show: bool = True) -> Iterator[None]:
    """Draw a bar on standard error for each labelled graph that runs inside the block."""
    token = _show_progress.set(show)
    try:
        yield
    finally:
        _show_progress.reset(token)


def progress_bar(label: str | None, total: int) -> Any:
    """A tqdm bar, which stays hidden without a label or outside `progress`."""
    from tqdm import tqdm

    return tqdm(total=total, desc=label, unit="task", disable=not (label and _show_progress.get()))


def run(tasks: Mapping[Any, Any], keys: Sequence[Any], label: str | None = None) -> list[Any]:
    """Compute ``keys`` and wait. Results stay where they were made: futures on a cluster."""
    tasks, _ = cull(tasks, list(keys))
    shown = label is not None and _show_progress.get()
    client = active_client()
    if client is not None:
        from distributed import as_completed, wait

        futures = list(client.get(tasks, list(keys), sync=False))
        if shown:
            with progress_bar(label, len(futures)) as bar:
                for _ in as_completed(futures):
                    bar.update()
        wait(futures)
        for future in futures:
            if future.status == "error":
                future.result()
        return futures
    get = dask.local.get_sync if is_nested() else dask.base.get_scheduler() or dask.threaded.get
    if not shown:
        return list(get(tasks, list(keys)))
    from dask.callbacks import Callback

    with progress_bar(label, len(tasks)) as bar, Callback(posttask=lambda *_: bar.update()):
        results = list(get(tasks, list(keys)))
        bar.update(bar.total - bar.n)
    return results


def gather(results: list[Any]) -> list[Any]:
    """Bring what `run` returned into this process."""
    client = active_client()
    return results if client is None else list(client.gather(results))
