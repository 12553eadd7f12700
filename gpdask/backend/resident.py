"""Copies of host arrays that stay on a device between launches."""

import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np


class ResidentArrays:
    """Keeps each entry as long as the host array that it belongs to, and at most ``limit`` bytes.

    The host's copy stays the true one, which Dask can spill, send and compute again. So an entry
    can be dropped at any time, and the one that was used longest ago goes first.
    """

    def __init__(self, limit: float) -> None:
        self.limit, self._lock = limit, threading.RLock()
        self._entries: OrderedDict[Hashable, tuple[Any, list[Any], int]] = OrderedDict()
        self._dead: list[Hashable] = []

    @property
    def nbytes(self) -> int:
        """What it holds now."""
        with self._lock:
            return sum(size for *_, size in self._entries.values())

    def _forget(self, key: Hashable) -> None:
        """The collector may call this inside `get`, so the entry only lets go of its arrays."""
        if (entry := self._entries.get(key)) is not None and entry[0]() is None:
            entry[1].clear()
            self._dead.append(key)

    def get(self, owner: np.ndarray, tag: Hashable, upload: Callable[[], list[Any]]) -> list[Any]:
        """The arrays of ``owner`` under that ``tag``, from ``upload`` if they are not held."""
        key = id(owner), tag
        with self._lock:
            while self._dead:
                self._entries.pop(self._dead.pop(), None)
            if key in self._entries and self._entries[key][0]() is owner:
                self._entries.move_to_end(key)
                return list(self._entries[key][1])
        arrays = upload()
        entry = weakref.ref(owner, lambda _: self._forget(key)), list(arrays)
        with self._lock:
            self._entries[key] = *entry, sum(array.nbytes for array in arrays)
            held = self.nbytes
            while held > self.limit:
                held -= self._entries.popitem(last=False)[1][2]
        return list(arrays)
