"""A `Location` or a `SharedInput` as a store of Zarr's, which tells faults as they do."""

import asyncio
from collections.abc import AsyncIterator, Iterable
from typing import Any

from zarr.abc.store import Store


class LocationStore(Store):
    """Zarr's view of a folder."""

    supports_writes = supports_deletes = supports_listing = True
    supports_partial_writes = False

    def __init__(self, folder: Any, read_only: bool = False) -> None:
        super().__init__(read_only=read_only)
        self.folder = folder

    def __eq__(self, other: object) -> bool:
        return isinstance(other, LocationStore) and str(self.folder) == str(other.folder)

    def __repr__(self) -> str:
        return str(self.folder)

    def with_read_only(self, read_only: bool = False) -> "LocationStore":
        return LocationStore(self.folder, read_only)

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        start = getattr(byte_range, "start", getattr(byte_range, "offset", None))
        start = -byte_range.suffix if hasattr(byte_range, "suffix") else start
        end = getattr(byte_range, "end", None)
        data = await asyncio.to_thread((self.folder / key).read, start, end)
        return None if data is None else prototype.buffer.from_bytes(data)

    async def get_partial_values(self, prototype: Any, key_ranges: Iterable[Any]) -> Any:
        return await asyncio.gather(*(self.get(key, prototype, at) for key, at in key_ranges))

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread((self.folder / key).exists)

    async def set(self, key: str, value: Any) -> None:
        await asyncio.to_thread((self.folder / key).write, value.to_bytes())

    async def set_partial_values(self, key_start_values: Any) -> None:
        raise NotImplementedError("Zarr 3.0 asks for this method, and never calls it")

    async def delete(self, key: str) -> None:
        await asyncio.to_thread(self.folder.delete, [key])

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        for key in await asyncio.to_thread((self.folder / prefix.strip("/")).files):
            yield f"{prefix.strip('/')}/{key}".lstrip("/")

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        for name in await asyncio.to_thread((self.folder / prefix.strip("/")).names):
            yield name
