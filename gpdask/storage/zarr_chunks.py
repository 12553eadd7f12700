"""Zarr's chunks as the files of a `Draft`, which has no metadata until it is finished.

A chunk's key is ``name/c/0/1`` or ``name/c.0.1``. A store that replaces another in place takes
the form that the other does not use.
"""

import asyncio
import json
import re
from collections.abc import Sequence
from typing import Any

import zarr
from zarr.core.buffer import cpu
from zarr.storage import MemoryStore

from gpdask.storage.drafts import Draft, Receipt
from gpdask.storage.location import Location

_SEPARATOR = re.compile(rb'("chunk_key_encoding":\s*\{[^}]*"separator":\s*")(.)')


def _chunk_key(name: str, index: Sequence[Any], separator: str) -> str:
    return separator.join([f"{name}/c", *map(str, index)])


def unused_separator(store: Location) -> str:
    """The separator of chunk keys that the arrays in ``store`` do not have."""
    for name in store.names():
        if used := _SEPARATOR.search((store / name / "zarr.json").read() or b""):
            return "." if used[2] == b"/" else "/"
    return "/"


class MetadataStore(MemoryStore):
    """Keeps the metadata that are written to it, and passes the chunks on to a draft."""

    def __init__(self, draft: Draft, separator: str) -> None:
        super().__init__()
        self._draft, self._separator = draft, separator
        #: The size of each chunk that was passed on.
        self.sizes: dict[str, int] = {}

    def with_read_only(self, read_only: bool = False) -> MemoryStore:
        return MemoryStore(self._store_dict, read_only=read_only)

    async def set(self, key: str, value: Any, byte_range: Any = None) -> None:
        # The one chunk of a scalar has the same key in both forms, so it waits too.
        if key.endswith(("zarr.json", "/c")):
            await super().set(key, value)
            return
        name, _, index = key.rpartition("/c/")
        key, data = _chunk_key(name, index.split("/"), self._separator), value.to_bytes()
        await asyncio.to_thread((self._draft.store / key).write, data)
        self.sizes[key] = len(data)

    def metadata(self) -> dict[str, bytes]:
        """The files that were kept."""
        marked = rb"\g<1>" + self._separator.encode()
        files = {key: value.to_bytes() for key, value in self._store_dict.items()}
        return {k: _SEPARATOR.sub(marked, v) if "zarr.json" in k else v for k, v in files.items()}


class ChunkWriter:
    """Compresses the chunks of one array where they are computed, and sends them to a draft."""

    def __init__(self, draft: Draft, name: str, metadata: bytes) -> None:
        self._draft, self._name, self._metadata = draft, name, metadata
        self._separator = json.loads(metadata)["chunk_key_encoding"]["configuration"]["separator"]

    def key(self, index: Sequence[Any]) -> str:
        """The key of the chunk at ``index``."""
        return _chunk_key(self._name, index, self._separator)

    def __call__(self, index: tuple[int, ...], values: Any) -> Receipt:
        files = {"zarr.json": cpu.Buffer.from_bytes(self._metadata)}
        array = zarr.open_array(MemoryStore(files), mode="r+", zarr_format=3)
        array.blocks[index] = values
        if (chunk := files.get(self.key(index).removeprefix(f"{self._name}/"))) is None:
            return Receipt(self.key(index), 0, 0)  # Zarr stores no chunk of fill values alone
        return self._draft.send(self.key(index), chunk.to_bytes())
