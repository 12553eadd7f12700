"""A trained network as NumPy arrays, so that workers and saved models need no PyTorch."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np

from gpdask.backend import get_backend
from gpdask.inputs.grid import Grid, Window
from gpdask.inputs.masks import cell_table, paint
from gpdask.pinn.domain import Domain
from gpdask.runtime.graph import Call, Graph
from gpdask.runtime.resources import lengths
from gpdask.spatial.partition import compact_chunks

#: Points in a task.
CHUNK = 1 << 18


def layers(weights: Any, sizes: Sequence[int]) -> list[tuple[Any, Any]]:
    """Each layer's matrix and bias, as views of the vector of all weights."""
    found, at = [], 0
    for rows, columns in itertools.pairwise(sizes):
        end = at + rows * columns
        found.append((weights[at:end].reshape(rows, columns), weights[end : end + columns]))
        at = end + columns
    return found


@dataclass(frozen=True)
class Surrogate:
    """``u = centre + spread · network(x)``, and NaN outside the domain."""

    domain: Domain
    sizes: tuple[int, ...]
    weights: np.ndarray
    centre: float
    spread: float
    #: Whether ``u`` is the logarithm of the field.
    log: bool

    def __call__(self, points: np.ndarray, device: str = "cpu") -> np.ndarray:
        """``u`` at (m, d) points."""
        backend = get_backend(device)
        *hidden, last = layers(backend.asarray(self.weights, float), self.sizes)
        inputs, out = backend.asarray(self.domain.normalise(points)), backend.xp.empty(len(points))
        for part in backend.pieces(len(points), max(self.sizes)):
            h = inputs[part]
            for matrix, bias in hidden:
                h = backend.xp.tanh(h @ matrix + bias)
            out[part] = (h @ last[0] + last[1])[:, 0]
        u = self.centre + self.spread * backend.to_host(out)
        return np.where(self.domain.contains(points), u, np.nan)

    def at(self, points: da.Array, device: str) -> da.Array:
        """The lazy ``u`` at lazy points."""
        graph = Graph()
        blocks = {
            index[:1]: Call(Surrogate.__call__, graph.share(self), block, device)
            for index, block in graph.blocks(points).items()
        }
        return graph.array("network", blocks, points.chunks[:1])

    def on(self, grid: Grid, mask: np.ndarray | None, device: str) -> da.Array:
        """The lazy ``u`` on a grid."""
        graph = Graph()
        parts = compact_chunks(grid.shape, grid.shape, max(CHUNK, math.prod(grid.shape) // 4000))
        blocks = {}
        for index in np.ndindex(*map(len, parts)):
            window = tuple(axis[i] for axis, i in zip(parts, index))
            wanted = None if mask is None else mask[window].copy()
            blocks[index] = Call(_tile, graph.share(self), grid.window(window), wanted, device)
        return graph.array("network", blocks, [lengths(axis) for axis in parts])


def _tile(network: Surrogate, window: Window, mask: np.ndarray | None, device: str) -> np.ndarray:
    points, keep = cell_table(window, (), mask)
    return np.asarray(paint(network(points, device)[:, None], keep, (1, *window.shape))[0])
