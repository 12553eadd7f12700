"""Independent steps of one long task, run side by side on the cluster's other threads."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from gpdask.runtime.graph import as_task

_threads: ContextVar[int] = ContextVar("threads", default=1)


@contextmanager
def spreading_over(threads: int) -> Iterator[None]:
    """Let `side_by_side` use so many threads of the cluster on which this task runs."""
    token = _threads.set(threads)
    try:
        yield
    finally:
        _threads.reset(token)


def steps_at_once() -> int:
    """How many steps `side_by_side` runs at the same time."""
    return _threads.get()


def side_by_side(step: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """The result of ``step`` for each item. The step and all that it refers to are sent once."""
    if steps_at_once() < 2 or len(items) < 2:
        return [step(item) for item in items]
    from distributed import worker_client

    with worker_client() as client:
        (sent,) = client.scatter([step], hash=False)
        return list(client.gather([client.submit(as_task, sent, i, pure=False) for i in items]))
