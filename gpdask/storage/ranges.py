"""A file that is read by ranges of bytes, as an ordinary binary file."""

import io
from collections.abc import Callable
from typing import IO, Any

_LEAST, _MOST = 1 << 17, 1 << 24


class _Ranges(io.RawIOBase):
    def __init__(self, read: Callable[[int, int], bytes | None], size: int, name: str) -> None:
        self._read, self._size, self._name = read, size, name
        self._position, self._start, self._block = 0, 0, memoryview(b"")

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self._position = (0, self._position, self._size)[whence] + offset
        return self._position

    def readinto(self, buffer: Any) -> int:
        at, held = self._position - self._start, len(self._block)
        if self._position >= self._size:
            return 0
        if not 0 <= at < held:
            # Requests grow while the file is read in order, since each takes a round trip.
            count = min(max(len(buffer), _LEAST, 2 * held * (at == held)), _MOST)
            end = min(self._position + count, self._size)
            if len(data := self._read(self._position, end) or b"") != end - self._position:
                raise OSError(f"{self._name} changed while it was read; read it again")
            at, self._start, self._block = 0, self._position, memoryview(data)
        part = self._block[at : at + len(buffer)]
        buffer[: len(part)] = part
        self._position += len(part)
        return len(part)


def open_ranges(read: Callable[[int, int], bytes | None], size: int, name: str) -> IO[bytes]:
    """A file of ``size`` bytes, of which ``read(start, end)`` gives a slice."""
    return io.BufferedReader(_Ranges(read, size, name))
