"""Send a graph's large inputs ahead of it, so that the graph itself stays small.

They go as tasks and are not scattered: the scheduler then keeps them, and can replace the copy on
a worker that dies.
"""

import pickle
from collections.abc import Mapping
from typing import Any

import cloudpickle
import numpy as np
from dask.task_spec import DataNode, Task, TaskRef

#: Bytes of inputs that a graph may carry itself, and the most in one message ahead of it.
_CARRIED, _MESSAGE = 2 << 20, 6 << 20


def array_bytes(value: Any) -> int:
    """The size of an array, or of the arrays in a tuple."""
    if isinstance(value, np.ndarray):
        return value.nbytes
    return sum(map(array_bytes, value)) if isinstance(value, tuple) else 0


def _weight(value: Any) -> int:
    buffers: list[pickle.PickleBuffer] = []
    header = cloudpickle.dumps(value, 5, buffers.append)
    return len(header) + sum(memoryview(buffer).nbytes for buffer in buffers)


def _join(*pieces: bytes) -> Any:
    return pickle.loads(b"".join(pieces))


def ship(client: Any, nodes: Mapping[Any, DataNode]) -> dict[Any, Any]:
    """Send large ``nodes`` to the cluster, and return what replaces them in their graph."""
    weights = {key: _weight(node.value) for key, node in nodes.items()}
    if sum(weights.values()) <= _CARRIED:
        return {}
    replacements: dict[Any, Any] = {}
    batches: list[dict[Any, DataNode]] = []
    load = _MESSAGE

    def send(node: DataNode, weight: int) -> None:
        nonlocal load
        if load + weight > _MESSAGE:
            batches.append({})
            load = 0
        batches[-1][node.key], load = node, load + weight

    for key, node in nodes.items():
        if weights[key] <= _MESSAGE:
            send(node, weights[key] + 1)
            continue
        whole, pieces = cloudpickle.dumps(node.value), []
        for start in range(0, len(whole), _MESSAGE):
            pieces.append((f"piece-{key[0]}", *key[1:], start))
            send(DataNode(pieces[-1], whole[start : start + _MESSAGE]), _MESSAGE)
        replacements[key] = Task(key, _join, *map(TaskRef, pieces))
    for batch in batches:
        replacements.update(zip(batch, client.get(batch, list(batch), sync=False)))
    return replacements
