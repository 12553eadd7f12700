"""A saved model: a Zarr group of numeric arrays, with a JSON record in its attributes.

docs/formats.md describes the format. Reading it runs no code from the file.
"""

import hashlib
import json
import math
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np

import gpdask
from gpdask.runtime.resources import require_host_memory
from gpdask.runtime.streaming import stream
from gpdask.storage.drafts import Draft, drafted
from gpdask.storage.files import RECORDS, check_destination
from gpdask.storage.in_process import OpenFileLocation
from gpdask.storage.locate import locate
from gpdask.storage.location import Location, StorageError
from gpdask.storage.shards import Shards, damaged_model, read_shards, write_shards

FORMAT, VERSION = "gpdask-model", 5


def _store(folder: Location, read_only: bool = False) -> Any:
    from gpdask.storage.zarr_store import LocationStore  # it imports Zarr, which is slow

    return folder.local or LocationStore(folder, read_only)


def _checksum(array: Any) -> int:
    """The CRC-32 of the little-endian values in C order, read a row of chunks at a time."""
    total, step = 0, getattr(array, "chunks", array.shape)[0] or 1
    for start in range(0, array.shape[0], step):
        rows = array[start : start + step]
        total = zlib.crc32(np.ascontiguousarray(rows, rows.dtype.newbyteorder("<")).data, total)
    return total


def _digest(record: Any) -> str:
    return hashlib.sha256(json.dumps(record, sort_keys=True).encode()).hexdigest()


class Deferred:
    """An array that is fetched only when its turn comes to be written."""

    def __init__(self, fetch: Callable[[], np.ndarray]) -> None:
        self.fetch = fetch


class _Writer:
    def __init__(self, draft: Draft) -> None:
        self.draft = draft
        self.arrays: list[str] = []
        self.shard_sizes: dict[str, int] = {}
        # In a store that cannot be renamed, the arrays of an older model stay until the end.
        self._tag = f"-{draft.token[:8]}" * bool(set(draft.store.names()) - {RECORDS})

    def _shards(self, shards: Shards) -> dict[str, Any]:
        files = [(receipt.key, receipt.size) for receipt in write_shards(shards, self.draft)]
        self.shard_sizes.update(files)
        return {"$shards": files}

    def _array(self, array: Any) -> dict[str, Any]:
        import zarr

        if array.dtype.kind in "mM":
            return {"$time": self.encode(np.asarray(array).view("i8")), "dtype": array.dtype.str}
        if array.dtype.kind not in "fiub" or not array.size or not array.ndim:
            kind = array.dtype.str if array.dtype.kind in "fiub" else "O"
            return {
                "$list": self.encode(array.ravel().tolist()),
                "dtype": kind,
                "shape": array.shape,
            }
        self.arrays.append(name := f"a{len(self.arrays)}{self._tag}")
        rows = max(2**22 * len(array) // array.size, 1)
        chunks = getattr(array, "chunksize", (min(rows, len(array)), *array.shape[1:]))
        stored = zarr.create_array(
            _store(self.draft.store / name),
            shape=array.shape,
            dtype=array.dtype,
            chunks=chunks,
            compressors=None,
            zarr_format=3,
        )
        if isinstance(array, da.Array):
            stream([array.rechunk(chunks)], [stored], "save")
        else:
            stored[...] = array
        return {"$array": name, "crc32": _checksum(stored)}

    def encode(self, value: Any) -> Any:
        """``value`` as JSON, with tagged objects for what JSON lacks."""
        if isinstance(value, Shards):
            return self._shards(value)
        if isinstance(value, Deferred):
            return {"$deferred": self.encode(value.fetch())}
        if isinstance(value, np.ndarray | da.Array):
            return self._array(value)
        value = value.item() if isinstance(value, np.number | np.bool_) else value
        if isinstance(value, float) and not math.isfinite(value):
            return {"$float": repr(value)}
        if isinstance(value, Mapping):
            return {"$dict": [[str(key), self.encode(entry)] for key, entry in value.items()]}
        if isinstance(value, list | tuple):
            items = [self.encode(entry) for entry in value]
            return {"$tuple": items} if isinstance(value, tuple) else items
        return value if isinstance(value, bool | int | float | str | None) else str(value)


def _locate(path: Any, storage_options: Mapping[str, Any] | None) -> Location:
    if isinstance(path := locate(path, storage_options), OpenFileLocation):
        raise ValueError(
            "a saved model is a folder, not one file; give a path, a URL or a Zarr store"
        )
    return path


def write(
    path: Any,
    kind: str,
    model: Mapping[str, Any],
    overwrite: bool,
    storage_options: Mapping[str, Any] | None = None,
) -> None:
    """Store a tree of plain values, arrays and `Shards`."""
    path = _locate(path, storage_options)
    check_destination(path, (), overwrite)
    with drafted(path, overwrite) as draft:
        writer = _Writer(draft)
        record = json.loads(json.dumps(writer.encode(model)))
        header = {"format": FORMAT, "version": VERSION, "written_by": gpdask.__version__}
        attrs = {**header, "kind": kind, "model": record, "sha256": _digest(record)}
        root = json.dumps({"attributes": attrs, "zarr_format": 3, "node_type": "group"}, indent=2)
        draft.finish(writer.shard_sizes, {"zarr.json": root.encode()}, writer.arrays)


@contextmanager
def _reading(path: Location, what: str) -> Iterator[None]:
    try:
        yield
    except (MemoryError, PermissionError, StorageError):
        raise
    except Exception as error:  # JSON, Zarr and its codecs each fail in their own way
        raise damaged_model(path, f"{what}: {error}") from None


def _decode(path: Location, value: Any) -> Any:
    import zarr

    if isinstance(value, list):
        return [_decode(path, entry) for entry in value]
    match value:
        case {"$array": name, "crc32": checksum}:
            with _reading(path, f"array {name}"):
                stored = zarr.open_array(
                    _store(path / Path(name).name, True), mode="r", zarr_format=3
                )
                require_host_memory(stored.nbytes, f"loading {path}", "use a larger machine")
                array = np.asarray(stored[...])
            if _checksum(array) != checksum:  # Zarr reads a lost chunk as zeros
                raise damaged_model(path, f"array {name} fails its checksum")
            return array
        case {"$shards": files}:
            return read_shards(path, files)
        case {"$deferred": inner}:
            return Deferred(lambda: _decode(path, inner))
        case {"$time": ticks, "dtype": dtype} if dtype[1] in "mM":
            return _decode(path, ticks).view(dtype)
        case {"$list": items, "dtype": dtype, "shape": shape}:
            return np.fromiter(_decode(path, items), dtype, len(items)).reshape(shape)
        case {"$float": text}:
            return float(text)
        case {"$dict": pairs}:
            return {key: _decode(path, entry) for key, entry in pairs}
        case {"$tuple": items}:
            return tuple(_decode(path, items))
    return value


def read(path: Any, storage_options: Mapping[str, Any] | None = None) -> tuple[str, dict[str, Any]]:
    """The kind of model in ``path``, and its tree."""
    path, attrs = _locate(path, storage_options), {}
    if (root := (path / "zarr.json").read()) is not None:
        with _reading(path, "zarr.json"):
            attrs = dict(json.loads(root)["attributes"])
    elif not path.exists():
        raise FileNotFoundError(f"there is no saved model at {path}")
    elif (path / RECORDS).exists():
        raise ValueError(f"{path} is unfinished, as its writing was cut off; save it again")
    elif (path / "a0").is_dir():
        raise damaged_model(path, "zarr.json is missing")
    if attrs.get("format") != FORMAT:
        raise ValueError(f"{path} is no model that gpdask saved; a map opens with xarray")
    if isinstance(version := attrs.get("version"), int) and version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, from a newer gpdask "
            f"({attrs.get('written_by')}); this one reads up to {VERSION}, so upgrade it"
        )
    if version not in range(1, VERSION + 1) or _digest(attrs.get("model")) != attrs.get("sha256"):
        raise damaged_model(path, "its record fails its checksum")
    return str(attrs.get("kind")), _decode(path, attrs["model"])
