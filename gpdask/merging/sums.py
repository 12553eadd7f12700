"""Groups of readings as weighted means, and a running sum of them by cell."""

from typing import NamedTuple

import numpy as np

from gpdask.backend import get_backend
from gpdask.backend.fused.cells import CellKernels
from gpdask.backend.fused.module import SHARED_BYTES
from gpdask.runtime.resources import split

#: The rows that are added at a time. Each may open a new cell, so the sums keep room for as many.
BATCH = 1 << 15


class CellMeans(NamedTuple):
    """Groups of readings. A single reading is one too."""

    #: The position on the curve of each one's first corner.
    keys: np.ndarray
    #: ``Σw``, and ``Σw |x - centroid|²`` in the search space.
    weights: np.ndarray
    scatter: np.ndarray
    #: A column for each: the weighted means of the places, the values and the design.
    means: np.ndarray

    def take(self, which: np.ndarray) -> "CellMeans":
        """Those with these numbers."""
        return CellMeans(*(array.take(which, axis=-1) for array in self))

    @classmethod
    def joined(cls, parts: "list[CellMeans]") -> "CellMeans":
        """All the cells of the ``parts``."""
        return cls(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts)))


class CellSums:
    """Pools all `CellMeans` of one key into one, in the order in which the keys first come.

    They have so many ``columns`` of means, of which the first ``dimensions`` are the place.
    """

    def __init__(self, columns: int, dimensions: int, device: str = "cpu") -> None:
        self.count, self._dimensions, self._device = 0, dimensions, device
        self._allocate(2 * BATCH, columns)

    def _allocate(self, room: int, columns: int) -> None:
        self._slots = np.full(2 * room, -1, dtype=np.int32)
        self._keys, self._groups = np.empty(room, dtype=np.int64), np.empty((room, 2 + columns))

    def add(self, cells: CellMeans) -> None:
        """Add the ``cells`` to those with the same keys. A GPU pools large batches first."""
        backend, count = get_backend(self._device), len(cells.keys)
        wide = 16 * len(cells.means) > SHARED_BYTES
        if count <= BATCH or wide or not (kernels := backend.kernels(CellKernels)):
            self._add(cells)
            return
        for rows in split(count, int(backend.task_memory / (32 * len(cells.means) + 128))):
            keys, *table = (array[..., rows] for array in cells)
            keys, pooled = kernels.pooled(keys, np.vstack(table), self._dimensions)
            self._add(CellMeans(keys, pooled[0], pooled[1], pooled[2:]))

    def _add(self, cells: CellMeans) -> None:
        from gpdask.backend.pooling import add_by_key  # Numba is slow to import

        for rows in split(len(cells.keys), BATCH):
            if self.count + BATCH > len(self._keys):
                so_far, self.count = self.cells(), 0
                self._allocate(2 * len(self._keys), len(cells.means))
                self._add(so_far)
            batch = (np.require(array[..., rows], requirements=["C", "W"]) for array in cells)
            state = self._slots, self._keys, self._groups, self.count
            self.count = add_by_key(*state, *batch, self._dimensions)

    def cells(self) -> CellMeans:
        """One for each key so far."""
        columns = self._groups[: self.count].T.copy()
        return CellMeans(self._keys[: self.count].copy(), columns[0], columns[1], columns[2:])
