"""Run a task graph on the active ``distributed.Client``, or else on Dask's threads."""

import sys
import threading
import weakref
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, TypeAlias

import dask
import dask.base
import dask.local
import dask.threaded
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.optimization import cull
from dask.utils import format_bytes, key_split

from gpdask.runtime.stalls import listed_workers, monitor

#: For ``"workers"`` and ``"priority"``, the value that each key should have.
Hints: TypeAlias = Mapping[str, Mapping[Any, Any]]

_state = threading.local()
#: For each client, the names of the tasks that its scheduler was told to leave where they are.
_unstolen: weakref.WeakKeyDictionary[Any, set[str]] = weakref.WeakKeyDictionary()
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


def _lost() -> ConnectionError:
    return ConnectionError(
        "the connection to the Dask scheduler is lost; start the cluster again and connect a new "
        "Client. A fitted model then computes its factor again by itself"
    )


def _cancelled(error: CancelledError) -> RuntimeError:
    return RuntimeError(
        f"the cluster cancelled the job ({' '.join(str(error).split())[:200]}). It does so when it "
        "is restarted, or when a worker dies with the only copy of scattered data; fit again"
    )


def active_client() -> Any:
    """The ``distributed.Client`` that Dask would use now, or None."""
    if is_nested() or "distributed" not in sys.modules:
        return None
    owner = getattr(dask.base.get_scheduler(), "__self__", None)
    if not isinstance(owner, sys.modules["distributed"].Client):
        return None
    if owner.status != "running":
        raise _lost()
    return owner


def explain_deaths(error: Any) -> MemoryError:
    """An error that gives the cause of Dask's ``KilledWorker``, and the ways out."""
    worker = error.last_worker
    limit = f" beyond its {format_bytes(worker.memory_limit)}" if worker.memory_limit else ""
    return MemoryError(
        f"{error.allowed_failures + 1} workers died in turn on the task {key_split(error.task)!r}, "
        f"the last at {worker.address}, most likely for want of memory{limit}. Give each worker "
        "more memory (--memory-limit) or fewer threads, cut lazy inputs into smaller partitions, "
        "or pass a smaller tile_size. If memory is not the cause, the workers' logs name it"
    )


@contextmanager
def watching(
    client: Any = None, futures: Iterable[Any] = (), given: Any = None, brief: bool = False
) -> Iterator[None]:
    """Name a cluster's faults, and cancel ``futures`` if the block ends badly, as on Ctrl-C.

    Every wait on a cluster belongs in such a block. The ``client`` is by default the active one,
    if there is any. Futures that were so already in the ``given`` tasks belong to someone else,
    and are spared. It warns of a wait that no worker can end, and of any long one that should be
    ``brief``.
    """
    if (client := client or active_client()) is None:
        yield
        return
    from distributed import KilledWorker
    from distributed.comm import CommClosedError

    held, over = given or {}, threading.Event()
    reasons: list[Exception] = []

    def cancel() -> None:
        if client.status == "running":
            with suppress(Exception):
                client.cancel([f for f in [*futures] if not isinstance(held.get(f.key), type(f))])

    def give_up(reason: Exception) -> None:
        reasons.append(reason)
        cancel()

    threading.Thread(target=monitor, args=(client, over, brief, give_up), daemon=True).start()
    try:
        yield
    except BaseException as error:
        cancel()
        gone = isinstance(error, CancelledError | OSError) and client.status != "running"
        broken = isinstance(error, CommClosedError)
        if gone or (broken and listed_workers(client, 5) is None):
            raise _lost() from error
        if broken:
            raise MemoryError(
                "a worker died before it could answer, most likely for want of memory; give each "
                "more (--memory-limit). If memory is not the cause, the workers' logs name it"
            ) from error
        if isinstance(error, KilledWorker):
            raise explain_deaths(error) from error
        if isinstance(error, CancelledError):
            raise reasons[0] if reasons else _cancelled(error) from error
        raise
    finally:
        over.set()


@contextmanager
def progress(show: bool = True) -> Iterator[None]:
    """Draw a bar on standard error for each labelled graph that runs inside the block."""
    token = _show_progress.set(show)
    try:
        yield
    finally:
        _show_progress.reset(token)


def shows_progress() -> bool:
    """Whether this is inside `progress`."""
    return _show_progress.get()


def progress_bar(label: str | None, total: int | None, unit: str = "task") -> Any:
    """A tqdm bar, which stays hidden without a label or outside `progress`."""
    from tqdm import tqdm

    return tqdm(total=total, desc=label, unit=unit, disable=not (label and _show_progress.get()))


def hinted_layer(tasks: Mapping[Any, Any], hints: Hints) -> MaterializedLayer:
    """Tasks with their hints. A worker is only preferred, so that it may die or be outrun."""
    notes: dict[str, Any] = {name: dict(by_key).get for name, by_key in hints.items() if by_key}
    return MaterializedLayer(tasks, notes | {"allow_other_workers": True} if notes else None)


def _exempt_from_stealing(name: str) -> None:
    from distributed import stealing

    # Dask has no annotation for it. This is the list by which it spares its own shuffles.
    getattr(stealing, "fast_tasks", set[str]()).add(name)


def forbid_stealing(client: Any, name: str) -> None:
    """Keep idle workers from taking tasks of this ``name`` away from the one that was hinted.

    Unlike a strict restriction, it lets the tasks run elsewhere if that worker dies.
    """
    if name not in (told := _unstolen.setdefault(client, set())):
        with watching(client, brief=True):
            client.run_on_scheduler(_exempt_from_stealing, name)
        told.add(name)


def submit(client: Any, tasks: Mapping[Any, Any], keys: Sequence[Any], hints: Hints) -> list[Any]:
    """Start computing ``keys`` on a cluster."""
    graph = HighLevelGraph({"tasks": hinted_layer(tasks, hints)}, {"tasks": set()})
    return list(client.get(graph if any(hints.values()) else tasks, list(keys), sync=False))


def _local_scheduler() -> Any:
    if is_nested():
        return dask.local.get_sync
    # Asking Dask would import distributed, only to find that there is no client.
    chosen = "distributed" in sys.modules or dask.config.get("scheduler", None)
    return (chosen and dask.base.get_scheduler()) or dask.threaded.get


def shares_memory() -> bool:
    """Whether tasks that run without a cluster do so in this process."""
    return _local_scheduler() in (dask.local.get_sync, dask.threaded.get)


def run(
    tasks: Mapping[Any, Any],
    keys: Sequence[Any],
    label: str | None = None,
    hints: Hints | None = None,
) -> list[Any]:
    """Compute ``keys`` and wait. Results stay where they were made: futures on a cluster."""
    tasks, _ = cull(tasks, list(keys))
    shown = label is not None and _show_progress.get()
    client = active_client()
    if client is not None:
        from distributed import as_completed, wait

        futures = submit(client, tasks, keys, hints or {})
        with watching(client, futures, tasks):
            if shown:
                with progress_bar(label, len(futures)) as bar:
                    for _ in as_completed(futures):
                        bar.update()
            wait(futures)
            for future in futures:
                if future.status == "error":
                    future.result()
        return futures
    get = _local_scheduler()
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
    if client is None:
        return results
    with watching(client):
        return list(client.gather(results))
