"""Independent steps of one long task, run side by side on the cluster's other threads."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from gpdask.runtime.graph import Graph, as_task

_threads: ContextVar[int] = ContextVar("threads", default=1)


@contextmanager
def spreading_over(threads: int) -> Iterator[None]:
    """Let `side_by_side` use so many threads of the cluster on which this task runs."""
    token = _threads.set(threads)
    try:
        yield
    finally:
        _threads.reset(token)


def _spread(threads: int, function: Callable[..., Any], *arguments: Any) -> Any:
    with spreading_over(threads):
        return function(*arguments)


def run_as_task(name: str, threads: int, function: Callable[..., Any], *arguments: Any) -> Any:
    """``function(*arguments)`` on a worker, with its steps on so many of a cluster's threads."""
    graph = Graph()
    threads = 1 if graph.client is None else threads
    task = graph.add(name, _spread, threads, function, *map(graph.share, arguments))
    return graph.compute([task], name)[0]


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
