"""The parts of a saved model that workers write and read, each a file named by its checksum."""

import hashlib
import io
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from gpdask.runtime import scheduler
from gpdask.runtime.graph import Graph, Ref
from gpdask.runtime.streaming import each_block
from gpdask.storage.drafts import Draft, Receipt
from gpdask.storage.location import Location


class Shards:
    """``count`` dictionaries of numeric arrays, which need never be in one process.

    ``add(graph, i)`` adds the task that gives number ``i``.
    """

    def __init__(self, count: int, add: Callable[[Graph, int], Ref]) -> None:
        self.count, self.add = count, add


def damaged_model(path: Location, cause: str) -> ValueError:
    """The error for a saved model that is not as it was written."""
    return ValueError(f"{path} is damaged ({cause}); copy it again, or fit the model anew")


def _key(digest: str) -> str:
    return f"shards/{digest}.npz"


def _send(draft: Draft, _: tuple[int, ...], arrays: Mapping[str, np.ndarray]) -> Receipt:
    import zipfile

    file = io.BytesIO()
    with zipfile.ZipFile(file, "w") as packed:
        for name, array in arrays.items():
            if np.asarray(array).dtype.kind not in "fiubcmM":
                raise TypeError(f"a shard holds numbers, but {name!r} is of another type")
            # With no date, and in C order, equal arrays give equal files.
            with packed.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array, order="C"))
    data = file.getvalue()
    return draft.send(_key(hashlib.sha256(data).hexdigest()), data)


def write_shards(shards: Shards, draft: Draft) -> list[Receipt]:
    """Store each shard from where it is made, or through this process if that cannot be."""
    if not shards.count:
        return []
    graph, receipts = Graph(), {}
    tasks = {(i,): shards.add(graph, i) for i in range(shards.count)}

    def receive(_: int, i: int, receipt: Receipt) -> None:
        receipts[i] = draft.receive(receipt)

    parts = graph.array("shard", tasks, [(1,) * shards.count])
    each_block([parts], receive, "save", [partial(_send, draft)])
    return [receipts[i] for i in range(shards.count)]


def _read(path: Location, key: str) -> dict[str, np.ndarray]:
    if (data := (path / key).read()) is None:
        raise FileNotFoundError(
            f"{path / key} is gone, or this worker cannot see it; a loaded model reads its "
            "store as it needs, so load it again"
        )
    if _key(hashlib.sha256(data).hexdigest()) != key:
        raise damaged_model(path, f"{key} fails its checksum")
    with np.load(io.BytesIO(data), allow_pickle=False) as arrays:
        return dict(arrays)


def _sees(file: Location) -> bool:
    try:
        return file.read(0, 1) is not None
    except (OSError, ImportError):
        return False


def workers_see(file: Location) -> bool:
    """Whether all that may run a task can read a file that this process can."""
    if (client := scheduler.active_client()) is None:
        return scheduler.shares_memory() or file.protocol not in ("memory", "object")
    with scheduler.watching(client, brief=True):
        answers = client.run(_sees, file, on_error="return")
    # A worker that has just died gives an OSError, and will run no task.
    return all(answer is True or isinstance(answer, OSError) for answer in answers.values())


class _StoredShards:
    """Adds the tasks that read a store's shards. Each graph asks the workers anew."""

    def __init__(self, path: Location, keys: Sequence[str]) -> None:
        self.path, self.keys = path, keys
        self._shared: WeakKeyDictionary[Graph, bool] = WeakKeyDictionary()

    def __reduce__(self) -> Any:
        return _StoredShards, (self.path, self.keys)

    def __call__(self, graph: Graph, i: int) -> Ref:
        if graph not in self._shared:
            self._shared[graph] = workers_see(self.path / self.keys[0])
        if self._shared[graph]:
            return graph.add("shard", _read, self.path, self.keys[i])
        arrays = _read(self.path, self.keys[i])
        if graph.client is None:
            return graph.share(arrays)
        # As a task's argument it would stay in the client and the scheduler.
        return graph.client.scatter([arrays], hash=False)[0]


def read_shards(path: Location, files: Sequence[Sequence[Any]]) -> Shards:
    """The shards with these (key, size), after checking that all are there."""
    keys = [_key(str(key).rpartition("/")[2].removesuffix(".npz")) for key, _ in files]
    try:
        sizes = path.sizes(keys)
    except FileNotFoundError:
        raise damaged_model(path, "a file in shards/ is missing") from None
    if short := [key for key, size, (_, stated) in zip(keys, sizes, files) if size != stated]:
        raise damaged_model(path, f"{short[0]} is cut short")
    return Shards(len(keys), _StoredShards(path, keys))
