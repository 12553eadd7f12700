"""Locations that only this process can reach: a Zarr store object, or an open file."""

import shutil
import uuid
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, Self

from gpdask.storage.location import FileStamp, Location, StorageError


class _InProcess(Location):
    """An object of this process. A copy would not be the same place, so workers get none."""

    def __init__(self, held: Any, shown: str) -> None:
        self._held, self._shown, self._address, self._key = held, shown, "", ""
        self._options, self._is_url, self.protocol = {}, True, "object"
        self.read_only = False

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_held": None}

    def __dask_tokenize__(self) -> str:
        return uuid.uuid4().hex

    def same_as(self, other: Location) -> bool:
        return other is self

    def is_pattern(self) -> bool:
        return False

    def _connect(self) -> tuple[Any, str]:
        if self._held is None:
            raise StorageError(f"{self} lives in the client alone; give workers a path or a URL")
        return self._held, self._key


class ZarrStoreLocation(_InProcess):
    """A Zarr store object that is neither a folder nor a URL, such as one in memory."""

    def _call(self, method: str, *arguments: Any) -> Any:
        from zarr.core.sync import sync

        async def call(store: Any) -> Any:
            await store._ensure_open()
            result = getattr(store, method)(*arguments)
            return [key async for key in result] if method.startswith("list") else await result

        with self.connected() as (store, _):
            return sync(call(store))

    def _info(self) -> dict[str, Any] | None:
        if self._key and self._call("exists", self._key):
            return {"type": "file"}
        return {"type": "directory"} if self.names() else None

    def files(self) -> dict[str, FileStamp]:
        prefix = f"{self._key}/".lstrip("/")
        keys = sorted(key.removeprefix(prefix) for key in self._call("list_prefix", prefix))
        return dict(zip(keys, map(FileStamp, self.sizes(keys))))

    def stamp(self) -> FileStamp:
        return FileStamp(self.sizes([""])[0])

    def names(self) -> list[str]:
        return sorted(self._call("list_dir", self._key))

    def sizes(self, keys: Sequence[str]) -> list[int]:
        return [self._call("getsize", (self / key)._key) for key in keys]

    def read(self, start: int | None = None, end: int | None = None) -> bytes | None:
        from zarr.core.buffer import cpu

        found = self._call("get", self._key, cpu.buffer_prototype)
        return None if found is None else bytes(found.to_bytes()[start:end])

    def write(self, data: bytes) -> None:
        from zarr.core.buffer import cpu

        if not self._held.supports_deletes:
            raise StorageError(f"{self} cannot delete, as a draft needs; write to a folder first")
        self._call("set", self._key, cpu.Buffer.from_bytes(data))

    def delete(self, keys: Iterable[str]) -> None:
        for key in keys:
            self._call("delete", (self / key)._key)


class OpenFileLocation(_InProcess):
    """A file object, which is read from where it stands, or written there, once."""

    def _info(self) -> dict[str, Any] | None:
        return None

    def has_ranges(self) -> bool:
        return False

    def download(self, file: Path) -> None:
        with self.connected() as (held, _), file.open("wb") as copied:
            while part := held.read(1 << 20):
                copied.write(part.encode() if isinstance(part, str) else part)

    def upload(self, file: Path) -> None:
        with self.connected() as (held, _), file.open("rb") as written:
            shutil.copyfileobj(written, getattr(held, "buffer", held))
