"""A small builder for Dask task graphs."""

import operator
import sys
import uuid
from collections.abc import Callable, Container, Mapping, Sequence
from functools import cached_property
from itertools import islice, takewhile
from typing import Any, TypeAlias

import dask.array as da
import numpy as np
from dask.array.core import normalize_chunks, slices_from_chunks
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Alias, DataNode, Task, TaskRef

from gpdask.backend.threads import single_threaded_blas
from gpdask.runtime import scheduler, shipping
from gpdask.runtime.unshared import ResultLayer

#: An argument of a task: another task's result, a future, a `Call` or a plain value.
Ref: TypeAlias = Any

#: Larger arguments become nodes of their own, which can be sent ahead of the graph.
_INLINE = 1 << 14

#: The most results of a fused task, which holds them all at once.
_MOST_FUSED = 8


class Call:
    """A function call made inside the task that takes it as an argument."""

    __slots__ = ("arguments", "function")

    def __init__(self, function: Callable[..., Any], *arguments: Ref) -> None:
        self.function, self.arguments = function, arguments

    def __reduce__(self) -> tuple[Any, ...]:
        return Call, (self.function, *self.arguments)


#: Arguments that may hold references.
_NESTED = frozenset([list, Call])


def _evaluate(value: Ref, known: Mapping[Any, Any]) -> Any:
    if type(value) is Call:
        return value.function(*[_evaluate(argument, known) for argument in value.arguments])
    if type(value) is list:
        return [_evaluate(item, known) for item in value]
    return known[value.key] if type(value) is TaskRef else value


def _execute(calls: Sequence[Call], keys: Sequence[Any], *inputs: Any) -> Any:
    """Make the calls in turn, for the last result. ``keys`` name the inputs and the others."""
    known = dict(zip(keys, inputs))
    with single_threaded_blas(), scheduler.inside_task():
        for key, call in zip(keys[len(inputs) :], calls):
            known[key] = _evaluate(call, known)
        return _evaluate(calls[-1], known)


def _task(key: Any, calls: Sequence[Call], inputs: Mapping[Any, Ref], inner: Sequence[Any]) -> Task:
    """A flat task. Dask's nested ones take twice the time and memory to build."""
    return Task(key, _execute, tuple(calls), (*inputs, *inner), *inputs.values())


def _together(*results: Any) -> tuple[Any, ...]:
    return results


class Graph:
    """Collects tasks, then runs them or wraps them as a lazy array."""

    def __init__(self) -> None:
        self.tasks: dict[Any, Any] = {}
        self._arrays: dict[str, da.Array] = {}
        self._shared: dict[int, tuple[Any, Ref]] = {}
        self._hints: dict[str, dict[Any, Any]] = {"workers": {}, "priority": {}}
        self._count = 0
        #: The layers that the lazy arrays share, and how many of the tasks are in them.
        self._layers, self._layered = HighLevelGraph({}, {}), 0

    @property
    def client(self) -> Any:
        """The ``distributed.Client`` that keeps what is persisted, or None for this process."""
        return scheduler.active_client()

    @cached_property
    def _token(self) -> str:
        return uuid.uuid4().hex

    def _prefix(self, name: str) -> str:
        return sys.intern(f"{name}-{self._token}")  # held and pickled once for all such tasks

    def _key(self, name: str) -> tuple[str, int]:
        self._count += 1
        return self._prefix(name), self._count

    def _resolve(self, value: Ref, inputs: dict[Any, Ref]) -> Any:
        """``value`` as a task holds it. What it refers to is added to ``inputs``."""
        if type(value) is Call:
            return Call(value.function, *[self._resolve(part, inputs) for part in value.arguments])
        if type(value) is not TaskRef:
            if isinstance(value, list):
                return [self._resolve(item, inputs) for item in value] or ()
            if isinstance(value, TaskRef):
                # Listing a future in the graph keeps its data alive as long as a lazy result is.
                self.tasks.setdefault(value.key, value)
                value = TaskRef(value.key)
            elif shipping.array_bytes(value) > _INLINE:
                value = self.share(value)
            else:
                return value
        return inputs.setdefault(value.key, value)

    def _calling(self, key: Any, call: Call) -> Task:
        inputs: dict[Any, Ref] = {}
        return _task(key, [self._resolve(call, inputs)], inputs, ())

    def _key_of(self, value: Ref) -> Any:
        return self._resolve(self.share(value), {}).key

    def add(self, name: str, function: Callable[..., Any], *arguments: Ref) -> Ref:
        """Add a task. References are resolved in ``arguments`` and in lists among them."""
        key = self._key(name)
        self.tasks[key] = self._calling(key, Call(function, *arguments))
        return TaskRef(key)

    def hint(self, task: Ref, worker: str | None, priority: int | None = None) -> Ref:
        """Ask a cluster to run ``task`` on ``worker``, and before tasks of a lower priority."""
        for name, value in (("workers", worker), ("priority", priority)):
            if value is not None:
                self._hints[name][task.key] = value
        return task

    def home_of(self, value: Ref) -> str | None:
        """The worker that a task of this graph was hinted to, if ``value`` is such a task."""
        return self._hints["workers"].get(value.key) if type(value) is TaskRef else None

    def add_at(
        self, home: str | None, name: str, function: Callable[..., Any], *arguments: Ref
    ) -> Ref:
        """`add` a task that runs on the worker ``home`` as long as that lives, however busy it is.

        It is for tasks whose large inputs are read again and again, and so must not be copied.
        """
        if home is not None and (client := self.client) is not None:
            scheduler.forbid_stealing(client, name := f"{name}-at-home")
        return self.hint(self.add(name, function, *arguments), home)

    def fuse(self, root: Ref, results: list[Call], minor: Container[str]) -> list[Call]:
        """Make one task of ``root``, all that follows from it, and the ``results``.

        That is done only if all but one of those tasks have ``minor`` names, so that no work is
        kept from running side by side, or from being skipped. Use only what this returns.
        """
        members = {root.key: self.tasks[root.key]}
        for key in reversed([*takewhile(root.key.__ne__, reversed(self.tasks))]):
            task = self.tasks[key]
            if isinstance(task, Task) and not task.dependencies.isdisjoint(members):
                members[key] = task
        names = (key[0].rpartition("-")[0] for key in members)
        major = [name for name in names if name not in minor]
        hinted = any(not members.keys().isdisjoint(keys.keys()) for keys in self._hints.values())
        if len(major) != 1 or hinted or len(results) > _MOST_FUSED:
            return results
        inputs = {ref.key: ref for task in members.values() for ref in task.args[2:]}
        calls = [task.args[0][0] for task in members.values()]
        calls.append(self._resolve(Call(_together, *results), inputs))
        for key in members:
            inputs.pop(key, None)
            del self.tasks[key]
        fused = TaskRef(self._key(major[0]))
        self.tasks[fused.key] = _task(fused.key, calls, inputs, [*members])
        return [Call(operator.getitem, fused, at) for at in range(len(results))]

    def _ship(self, start: int = 0) -> None:
        if (client := self.client) is not None:
            tasks = islice(self.tasks.items(), start, None)
            nodes = {key: node for key, node in tasks if isinstance(node, DataNode)}
            self.tasks.update(shipping.ship(client, nodes))

    def share(self, value: Any) -> Ref:
        """Store ``value`` once, however many tasks read it."""
        if isinstance(value, TaskRef):
            return value
        if id(value) not in self._shared:
            key = self._key("data")
            self.tasks[key] = DataNode(key, value)
            self._shared[id(value)] = value, TaskRef(key)
        return self._shared[id(value)][1]

    def blocks(self, array: da.Array) -> dict[tuple[int, ...], Ref]:
        """References to the blocks of a Dask array, by block index."""
        return {index: self.block(array, index) for index in np.ndindex(*array.numblocks)}

    def block(self, array: da.Array, index: Sequence[int]) -> Ref:
        """A reference to one block of a Dask array."""
        self._arrays[array.name] = array
        return TaskRef((array.name, *index))

    def _as_layers(self) -> HighLevelGraph:
        """All tasks so far, with the arrays that they read. Those that are new make a layer."""
        graph = HighLevelGraph.merge(self._layers, *(a.dask for a in self._arrays.values()))
        if self._layered < len(self.tasks):
            self._ship(self._layered)
            tasks = dict(islice(self.tasks.items(), self._layered, None))
            name = f"tasks-{self._token}-{self._layered}"
            graph = HighLevelGraph(
                {**graph.layers, name: scheduler.hinted_layer(tasks, self._hints)},
                {**graph.dependencies, name: set(graph.layers)},
            )
        self._layers, self._layered = graph, len(self.tasks)
        return graph

    def array(
        self,
        name: str,
        blocks: Mapping[Any, Ref],
        chunks: Sequence[Sequence[int]],
        meta: Any = None,
    ) -> da.Array:
        """A lazy array whose blocks are the given references or calls."""
        name = f"{name}-{uuid.uuid4().hex}"
        layer: dict[Any, Any] = {}
        for index, block in blocks.items():
            key = (name, *index)
            called = isinstance(block, Call)
            layer[key] = self._calling(key, block) if called else Alias(key, self._key_of(block))
        shared = self._as_layers()
        graph = HighLevelGraph(
            {**shared.layers, name: ResultLayer(layer)},
            {**shared.dependencies, name: set(shared.layers)},
        )
        meta = np.empty((0,) * len(chunks)) if meta is None else meta
        return da.Array(graph, name, tuple(map(tuple, chunks)), meta=meta)

    def persist(self, refs: Sequence[Ref], label: str | None = None) -> list[Ref]:
        """Run the graph and keep ``refs`` where they were made, for use in later graphs."""
        keys = list(map(self._key_of, refs))
        tasks = {key: task for a in self._arrays.values() for key, task in dict(a.dask).items()}
        self._ship()
        return scheduler.run({**tasks, **self.tasks}, keys, label, self._hints)

    def compute(self, refs: Sequence[Ref], label: str | None = None) -> list[Any]:
        """Run the graph and return the values of ``refs``."""
        return scheduler.gather(self.persist(refs, label))


class EagerGraph(Graph):
    """Runs each task as it is added, for small jobs. Only `resources.graph_for` chooses it."""

    client = None

    def __init__(self) -> None:
        pass

    def _argument(self, value: Ref) -> Any:
        if type(value) is Call:
            return self.add("", value.function, *value.arguments)
        return [self._argument(part) if type(part) in _NESTED else part for part in value]

    def add(self, name: str, function: Callable[..., Any], *arguments: Ref) -> Ref:
        if _NESTED.isdisjoint(map(type, arguments)):
            return function(*arguments)
        return function(*self._argument(arguments))

    def hint(self, task: Ref, worker: str | None, priority: int | None = None) -> Ref:
        return task

    def share(self, value: Any) -> Ref:
        return value

    def persist(self, refs: Sequence[Ref], label: str | None = None) -> list[Ref]:
        return list(refs)

    compute = persist


def from_numpy(array: np.ndarray, chunks: Any) -> da.Array:
    """Like ``dask.array.from_array``, but large blocks reach a cluster ahead of the graph."""
    chunks = normalize_chunks(chunks, array.shape, dtype=array.dtype)
    blocks = zip(np.ndindex(*map(len, chunks)), slices_from_chunks(chunks))
    meta = np.empty((0,) * array.ndim, array.dtype)
    return Graph().array("array", {at: array[window] for at, window in blocks}, chunks, meta)


def as_task(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function as a `Graph` would: on one BLAS thread, with its own graphs run in place."""
    return _execute([Call(function, *arguments)], ())
