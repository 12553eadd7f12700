"""A matrix in tiles of whole rows, which a task reads without putting them together."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from gpdask.backend import Array, Backend
from gpdask.runtime.resources import even_size, split

#: The most entries in a tile.
TILE = 1 << 22


def row_parts(shape: Sequence[int]) -> list[slice]:
    """The rows of each tile. They depend on the shape alone, and so do the results' last digits."""
    return split(shape[0], even_size(shape[0], TILE / shape[1]))


@dataclass(frozen=True)
class RowTiles:
    """A matrix in main memory. The threads of a worker share its tiles, and none makes a copy."""

    tiles: Sequence[np.ndarray]
    transposed: bool = False

    __array_ufunc__ = None  # so that ``array @ tiles`` comes here

    @property
    def T(self) -> "RowTiles":
        """The transpose, of the same tiles."""
        return RowTiles(self.tiles, not self.transposed)

    @property
    def _ends(self) -> np.ndarray:
        return np.cumsum([len(tile) for tile in self.tiles])

    def __matmul__(self, other: np.ndarray) -> np.ndarray:
        if not self.transposed:
            return np.concatenate([tile @ other for tile in self.tiles], axis=-2)
        pieces = np.split(other, self._ends[:-1], axis=-2)
        return np.asarray(sum(tile.T @ piece for tile, piece in zip(self.tiles, pieces)))

    def __rmatmul__(self, other: np.ndarray) -> np.ndarray:
        if self.transposed:
            return np.concatenate([other @ tile.T for tile in self.tiles], axis=-1)
        pieces = np.split(other, self._ends[:-1], axis=-1)
        return np.asarray(sum(piece @ tile for tile, piece in zip(self.tiles, pieces)))

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        assert not self.transposed
        ends, out = self._ends, np.empty((len(rows), self.tiles[0].shape[1]))
        home = np.searchsorted(ends, rows, "right")
        for at in np.unique(home):
            out[home == at] = self.tiles[at][rows[home == at] - ends[at]]  # counted from its end
        return out

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "RowTiles":
        """An elementwise ``function`` of the matrix."""
        return RowTiles([function(tile) for tile in self.tiles], self.transposed)

    def joined(self, backend: Backend) -> Array:
        """The matrix as one array on a device."""
        parts = [backend.asarray(tile) for tile in self.tiles]
        whole = parts[0] if len(parts) == 1 else backend.xp.concatenate(parts)
        return whole.T if self.transposed else whole

    def on(self, backend: Backend) -> Array:
        """An operand of products on a device. A GPU needs a copy anyway, and gets one array."""
        return self if backend.name == "cpu" and len(self.tiles) > 1 else self.joined(backend)
