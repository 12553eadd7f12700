"""The tiled Cholesky factor of a matrix that this process holds."""

from collections.abc import Callable

import numpy as np

from gpdask.backend import Array, get_backend
from gpdask.linalg import tiled
from gpdask.linalg.jitter import NotPositiveDefinite
from gpdask.runtime.graph import Call, Graph, Ref
from gpdask.runtime.persisted import Persisted
from gpdask.runtime.resources import current_resources, split


def _tile(device: str, block: np.ndarray) -> Array:
    return get_backend(device).asarray(block).copy()


class DenseFactor:
    """``L Lᵀ = matrix``, from its upper triangle. The tiles stay on the workers."""

    def __init__(self, matrix: np.ndarray, device: str) -> None:
        self.matrix, self.device, self._held = matrix, device, Persisted()
        self.parts = split(len(matrix), current_resources(device).tile_size(len(matrix)))
        pivots = (graph := Graph()).compute(tiled.diagonal(graph, self._tiles()))
        if any(part is None for part in pivots):
            raise NotPositiveDefinite("the matrix is not positive definite in float64")
        self.logdet = 2 * float(np.log(np.concatenate(pivots)).sum())

    def _tiles(self) -> tiled.Triangle:
        parts = self.parts

        def tasks(graph: Graph) -> list[Ref]:
            def source(j: int, i: int) -> Call:
                return Call(_tile, self.device, self.matrix[parts[j], parts[i]])

            return tiled.factorize(graph, parts, source).kept(graph)

        places = [(i, j) for j in range(len(parts)) for i in range(j, len(parts))]
        return tiled.Triangle(parts, dict(zip(places, self._held.get(tasks, "factor"))))

    def through(self, columns: np.ndarray, *sweeps: Callable[..., list[Ref]]) -> np.ndarray:
        """``columns`` after each of the ``sweeps`` from `tiled`."""
        return tiled.swept(Graph(), self._tiles(), columns, sweeps)
