"""Results that stay on the workers between graphs."""

import weakref
from collections.abc import Callable, Sequence
from typing import Any

from gpdask.runtime.graph import Graph, Ref
from gpdask.runtime.scheduler import active_client


class Persisted:
    """A cache of results on the workers, computed again after pickling or a change of scheduler."""

    def __init__(self) -> None:
        self._refs: list[Ref] | None = None
        self._client: weakref.ref[Any] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {"_refs": None, "_client": None}

    def get(self, tasks: Callable[[Graph], Sequence[Ref]], label: str | None = None) -> list[Ref]:
        """The results of ``tasks``, which must be the same at every call."""
        client = active_client()
        at_home = (
            self._client is None if client is None else self._client and self._client() is client
        )
        if (refs := self._refs) is None or not at_home:
            graph = Graph()
            self._refs = refs = graph.persist(tasks(graph), label)
            self._client = None if client is None else weakref.ref(client)
        return refs
