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
from gpdask.storage.files import atomically, check_destination

FORMAT, VERSION = "gpdask-model", 4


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
    def __init__(self, group: Any) -> None:
        self.group, self.count = group, 0

    def _array(self, array: Any) -> dict[str, Any]:
        if array.dtype.kind in "mM":
            return {"$time": self.encode(np.asarray(array).view("i8")), "dtype": array.dtype.str}
        if array.dtype.kind not in "fiub" or not array.size or not array.ndim:
            kind = array.dtype.str if array.dtype.kind in "fiub" else "O"
            return {
                "$list": self.encode(array.ravel().tolist()),
                "dtype": kind,
                "shape": array.shape,
            }
        name, self.count = f"a{self.count}", self.count + 1
        rows = max(2**22 * len(array) // array.size, 1)
        chunks = getattr(array, "chunksize", (min(rows, len(array)), *array.shape[1:]))
        stored = self.group.create_array(
            name, shape=array.shape, dtype=array.dtype, chunks=chunks, compressors=None
        )
        if isinstance(array, da.Array):
            stream([array.rechunk(chunks)], [stored], "save")
        else:
            stored[...] = array
        return {"$array": name, "crc32": _checksum(stored)}

    def encode(self, value: Any) -> Any:
        """``value`` as JSON, with tagged objects for what JSON lacks."""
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


def write(path: str | Path, kind: str, model: Mapping[str, Any], overwrite: bool) -> None:
    """Store a tree of plain values and arrays."""
    import zarr

    path = Path(path)
    check_destination(path, (), overwrite)
    with atomically(path) as draft:
        group = zarr.open_group(draft, mode="w-", zarr_format=3)
        record = json.loads(json.dumps(_Writer(group).encode(model)))
        header = {"format": FORMAT, "version": VERSION, "written_by": gpdask.__version__}
        group.attrs.update({**header, "kind": kind, "model": record, "sha256": _digest(record)})


def _damaged(path: Path, cause: str) -> ValueError:
    return ValueError(f"{path} is damaged ({cause}); copy it again, or fit the model anew")


@contextmanager
def _reading(path: Path, what: str) -> Iterator[None]:
    try:
        yield
    except (MemoryError, PermissionError):
        raise
    except Exception as error:  # JSON, Zarr and its codecs each fail in their own way
        raise _damaged(path, f"{what}: {error}") from None


def _decode(path: Path, value: Any) -> Any:
    import zarr

    if isinstance(value, list):
        return [_decode(path, entry) for entry in value]
    match value:
        case {"$array": name, "crc32": checksum}:
            with _reading(path, f"array {name}"):
                stored = zarr.open_array(path / Path(name).name, mode="r")
                require_host_memory(stored.nbytes, f"loading {path}", "use a larger machine")
                array = np.asarray(stored[...])
            if _checksum(array) != checksum:  # Zarr reads a lost chunk as zeros
                raise _damaged(path, f"array {name} fails its checksum")
            return array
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


def read(path: str | Path) -> tuple[str, dict[str, Any]]:
    """The kind of model in ``path``, and its tree."""
    path = Path(path)
    if not path.exists():
        raise FileNotFoundError(f"there is no saved model at {path}")
    attrs = {}
    if (path / "zarr.json").is_file():
        with _reading(path, "zarr.json"):
            attrs = dict(json.loads((path / "zarr.json").read_bytes())["attributes"])
    elif (path / "a0").is_dir():
        raise _damaged(path, "zarr.json is missing")
    if attrs.get("format") != FORMAT:
        raise ValueError(f"{path} is no model that gpdask saved; a map opens with xarray")
    if isinstance(version := attrs.get("version"), int) and version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, from a newer gpdask "
            f"({attrs.get('written_by')}); this one reads up to {VERSION}, so upgrade it"
        )
    if version not in range(1, VERSION + 1) or _digest(attrs.get("model")) != attrs.get("sha256"):
        raise _damaged(path, "its record fails its checksum")
    return str(attrs.get("kind")), _decode(path, attrs["model"])
