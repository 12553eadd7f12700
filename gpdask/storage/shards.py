"""The parts of a saved model that workers write and read, each a file named by its checksum."""

import hashlib
import io
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from gpdask.runtime import scheduler
from gpdask.runtime.graph import Graph, Ref
from gpdask.runtime.streaming import each_block
from gpdask.storage.drafts import Draft, Receipt
from gpdask.storage.location import Location
from gpdask.storage.relay import SharedInput


class Shards:
    """``count`` dictionaries of numeric arrays, which need never be in one process.

    ``add(graph, i)`` adds the task that gives number ``i``.
    """

    def __init__(self, count: int, add: Callable[[Graph, int], Ref]) -> None:
        self.count, self.add = count, add


def damaged_model(path: Any, cause: str) -> ValueError:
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


def _read(path: Location | SharedInput, key: str) -> dict[str, np.ndarray]:
    if (data := (path / key).read()) is None:
        raise FileNotFoundError(
            f"{path / key} is gone; a loaded model reads its store as it needs, so load it again"
        )
    if _key(hashlib.sha256(data).hexdigest()) != key:
        raise damaged_model(path, f"{key} fails its checksum")
    with np.load(io.BytesIO(data), allow_pickle=False) as arrays:
        return dict(arrays)


def _add_shard(
    path: Location, shared: SharedInput, keys: Sequence[str], graph: Graph, i: int
) -> Ref:
    # Dask's process pool can neither see this process's memory nor ask for it.
    if path.protocol in ("memory", "object") and not (graph.client or scheduler.shares_memory()):
        return graph.share(_read(path, keys[i]))
    return graph.add("shard", _read, shared, keys[i])


def read_shards(path: Location, files: Sequence[Sequence[Any]]) -> Shards:
    """The shards with these (key, size), after checking that all are there."""
    keys = [_key(str(key).rpartition("/")[2].removesuffix(".npz")) for key, _ in files]
    try:
        sizes = path.sizes(keys)
    except FileNotFoundError:
        raise damaged_model(path, "a file in shards/ is missing") from None
    if short := [key for key, size, (_, stated) in zip(keys, sizes, files) if size != stated]:
        raise damaged_model(path, f"{short[0]} is cut short")
    shared = SharedInput(path, "zarr.json", versioned=False)
    return Shards(len(keys), partial(_add_shard, path, shared, keys))
