"""Results that stay on the workers between graphs."""

import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from gpdask.runtime.graph import Graph, Ref
from gpdask.runtime.scheduler import active_client, watching


class Persisted:
    """A cache of results on the workers, computed again after pickling or a change of scheduler."""

    def __init__(self) -> None:
        self._refs: list[Ref] | None = None
        self._client: weakref.ref[Any] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {"_refs": None, "_client": None}

    @property
    def current(self) -> bool:
        """Whether it holds results that the active scheduler can use."""
        if (client := active_client()) is None:
            return self._refs is not None and self._client is None
        return self._client is not None and self._client() is client

    def keep(self, refs: Sequence[Ref]) -> None:
        """Take results that were persisted just now."""
        client = active_client()
        self._refs, self._client = list(refs), None if client is None else weakref.ref(client)

    def get(self, tasks: Callable[[Graph], Sequence[Ref]], label: str | None = None) -> list[Ref]:
        """The results of ``tasks``, which must be the same at every call."""
        if not self.current:
            graph = Graph()
            self.keep(graph.persist(tasks(graph), label))
        assert self._refs is not None
        return self._refs


class Whereabouts(NamedTuple):
    """A worker that holds a result, and whether it has spilled it to disk."""

    worker: str | None = None
    spilled: bool = False

    @property
    def priority(self) -> int:
        """A pass starts with what is in memory, which reading the rest back would push out."""
        return -self.spilled


def _spilled_keys(dask_worker: Any) -> list[Any]:
    return list(getattr(dask_worker.data, "disk", ()))


def whereabouts(refs: Sequence[Ref]) -> list[Whereabouts]:
    """Where each of some persisted results is at the moment."""
    if (client := active_client()) is None:
        return [Whereabouts()] * len(refs)
    with watching(client, brief=True):
        holders, answers = client.who_has(refs), client.run(_spilled_keys, on_error="ignore")
    spilled = {key for keys in answers.values() for key in keys}
    return [Whereabouts(min(holders[ref.key], default=None), ref.key in spilled) for ref in refs]
