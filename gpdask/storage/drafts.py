"""A Zarr store while it is written, by this process and by the workers that can reach it.

On a disk the draft is a folder of its own, which is renamed at the end. An object store cannot
rename, so there the files go to their final place, under keys that an older store does not use,
and the metadata come last. Either way nothing opens a draft, and an older store stays whole.
"""

import uuid
import zlib
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import NamedTuple

from gpdask.storage.files import RECORDS, atomically
from gpdask.storage.locate import locate
from gpdask.storage.location import Location

#: The drafts that this process has failed to reach. Finding that out may take a long time.
_unreachable: set[str] = set()


class Receipt(NamedTuple):
    """A file of a draft. It has its ``data`` while it is still to be stored."""

    key: str
    size: int
    crc32: int
    data: bytes | None = None


class Draft(NamedTuple):
    """Where the files go, and where the draft's own records are kept.

    The record ``writer`` holds the ``token``. Whoever reads it there sees the same store as the
    client, and knows that no other writer has taken over.
    """

    store: Location
    records: Location
    token: str

    @classmethod
    def begin(cls, store: Location, records: Location) -> "Draft":
        """Claim the draft for this process."""
        draft = cls(store, records, uuid.uuid4().hex)
        (records / "writer").write(draft.token.encode())
        return draft

    @classmethod
    def in_place(cls, store: Location) -> "Draft":
        """Claim a store that cannot be renamed."""
        return cls.begin(store, store / RECORDS)

    def _is_claimed(self) -> bool:
        return (self.records / "writer").read() == self.token.encode()

    def check_claim(self) -> None:
        """Stop if another process has begun to write the same store."""
        if not self._is_claimed():
            raise FileExistsError(f"another process is writing {self.store}; wait for it")

    def send(self, key: str, data: bytes) -> Receipt:
        """On a worker: store a file if the draft can be reached, or else leave it to the client."""
        receipt = Receipt(key, len(data), zlib.crc32(data))
        if self.token not in _unreachable:
            with suppress(OSError, ImportError):  # the client meets a lasting fault, and tells it
                if self._is_claimed():
                    (self.store / key).write(data)
                    return receipt
            _unreachable.add(self.token)
        return receipt._replace(data=data)

    def receive(self, receipt: Receipt) -> Receipt:
        """In the client: store the file, unless the worker has."""
        if receipt.data is not None:
            self.check_claim()
            (self.store / receipt.key).write(receipt.data)
        return receipt._replace(data=None)

    def finish(
        self, sizes: Mapping[str, int], metadata: Mapping[str, bytes], folders: Collection[str] = ()
    ) -> None:
        """Make the store whole, and then delete whatever else lies in it.

        The files in ``sizes`` must be there, and those in ``folders`` are kept too. ``metadata``
        are the files that are still to be written, with the root's ``zarr.json``.
        """
        present = self.store.files()
        self.check_claim()
        if lost := [k for k, size in sizes.items() if k not in present or present[k].size != size]:
            raise OSError(f"{self.store / lost[0]} was written, but is not there; write it again")
        stale = {k for k in present if k not in sizes and k.split("/")[0] not in folders}
        stale -= set(metadata)
        # A lone root is replaced in one step. Otherwise nothing may open the store meanwhile.
        roots = {".zmetadata", ".zgroup", *["zarr.json"] * (len(metadata) > 1)}
        self.store.delete(sorted(roots & set(present)))
        if len(metadata) > 1:  # an old chunk would show where the new store has none
            self.store.delete(old := {key for key in stale if not key.startswith(RECORDS)})
            stale -= old
        for key in sorted(metadata, key=lambda key: (key == "zarr.json", "zarr.json" in key)):
            (self.store / key).write(metadata[key])
        self.store.delete(sorted(stale))


@contextmanager
def drafted(path: Location, overwrite: bool) -> Iterator[Draft]:
    """A draft of the store at ``path``. On a disk it is deleted if the block fails."""
    if path.local is None:
        yield Draft.in_place(path)
        return
    with atomically(path, overwrite) as folder:
        folder.mkdir()
        yield Draft.begin(locate(folder), locate(folder.parent) / f"{folder.name}{RECORDS}")
