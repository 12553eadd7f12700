"""The list of a draft's finished chunks, from which an interrupted write goes on."""

import re
import time
import zlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

from gpdask.storage.drafts import Draft, Receipt

#: The least time between two uploads of lines, in seconds.
_PAUSE = 1.0


class Journal:
    """Lines ``array chunk crc32``. A disk has one file of them, and an object store a folder.

    One that is not ``kept`` stores nothing. Leaving its ``with`` block stores the last lines.
    """

    def __init__(self, draft: Draft, kept: bool = True) -> None:
        self._draft, self._place, self._kept = draft, draft.records / "journal", kept
        self._lines, self._uploads, self._due = list[str](), 0, 0.0

    def __enter__(self) -> None:
        if self._kept and self._place.local:
            self._lines.append("\n")  # ends a line that was cut short

    def __exit__(self, *_: Any) -> None:
        with suppress(OSError):  # it would hide the fault that ended the block
            self._store()

    def clear(self) -> None:
        """Forget an earlier job."""
        files = ["journal"] if self._place.local else [f"journal/{k}" for k in self._place.files()]
        self._draft.records.delete(["job.json"])
        self._draft.records.delete(files)

    def add(self, array: int, chunk: int, receipt: Receipt) -> None:
        """Note a chunk that is stored."""
        if self._kept:
            self._lines.append(f"{array} {chunk} {receipt.crc32}\n")
            if self._place.local or time.monotonic() >= self._due:
                self._store()

    def _store(self) -> None:
        if not (text := "".join(self._lines)):
            return
        if self._place.local:
            with self._place.local.open("a") as file:
                file.write(text)
        else:
            self._draft.check_claim()
            (self._place / f"{self._draft.token}-{self._uploads}").write(text.encode())
        self._lines, self._uploads, self._due = [], self._uploads + 1, time.monotonic() + _PAUSE

    def intact(self, key_of: Callable[[int, int], str]) -> dict[tuple[int, int], Receipt]:
        """The chunks that are stored as they were written, which a power cut may prevent."""
        if not self._kept:
            return {}

        def checked(line: tuple[int, ...]) -> Receipt | None:
            try:
                key = key_of(*line[:2])
            except (IndexError, ValueError):  # a garbled line
                return None
            data = (self._draft.store / key).read() or b""
            return Receipt(key, len(data), line[2]) if zlib.crc32(data) == line[2] else None

        with ThreadPoolExecutor(8) as pool:
            keys = [""] if self._place.local else self._place.files()
            text = b"".join(pool.map(lambda key: (self._place / key).read() or b"", keys))
            found = re.findall(rb"(?m)^(\d+) (\d+) (\d+)\r?\n", text)
            lines = [tuple(map(int, line)) for line in found]
            return {
                (n[0], n[1]): sound for n, sound in zip(lines, pool.map(checked, lines)) if sound
            }
