"""Graphs for the Cholesky factor of a tiled matrix, and for what follows from that factor."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from gpdask.backend import Array, array_namespace, backend_of, to_host
from gpdask.linalg.products import accumulate, transposed
from gpdask.runtime.graph import Call, Graph, Ref
from gpdask.runtime.resources import current_resources, lengths


@dataclass(frozen=True)
class Triangle:
    """The tiles on and below the diagonal of a square matrix."""

    #: The rows, and equally the columns, of each tile.
    parts: list[slice]
    tiles: dict[tuple[int, int], Ref]

    def __len__(self) -> int:
        return len(self.parts)

    def __getitem__(self, index: tuple[int, int]) -> Ref:
        """A tile. Above the diagonal, the transpose of its mirror image."""
        i, j = index
        return self.tiles[i, j] if i >= j else transposed(self.tiles[j, i])

    @property
    def sizes(self) -> tuple[int, ...]:
        """The rows in each tile."""
        return lengths(self.parts)

    def persist(self, graph: Graph, label: str | None = None) -> "Triangle":
        """Compute the tiles and keep them on the workers."""
        held = graph.persist(list(self.tiles.values()), label)
        return Triangle(self.parts, dict(zip(self.tiles, held)))


def _factor_diagonal(tile: Array, floor: float) -> Array | None:
    lower = backend_of(tile).cholesky(tile)
    if lower is None or (floor and float(lower.diagonal().min()) ** 2 < floor):
        return None
    return lower


def _solve(b: Array, lower: Array) -> Array:
    backend = backend_of(lower)
    return backend.solve_lower(lower, backend.asarray(b))


def _solve_transposed(b: Array, lower: Array) -> Array:
    backend = backend_of(lower)
    return backend.solve_lower(lower, backend.asarray(b), transpose=True)


def _factor_panel(b: Array, lower: Array) -> Array:
    return _solve(b, lower).T


def factorize(
    graph: Graph, parts: list[slice], source: Callable[[int, int], Call], floor: float = 0.0
) -> Triangle:
    """Left-looking Cholesky: ``L[i, j] = (A[i, j] - Σ L[i, k] L[j, k]ᵀ) L[j, j]⁻ᵀ``.

    ``source(j, i)``, with ``j <= i``, builds ``A[j, i]`` inside the first task that needs it, so
    the matrix itself never exists. Tiles are worked on transposed because solves from the left
    are faster in OpenBLAS and the only kind in CuPy. Once a squared pivot falls below ``floor``,
    that tile and all that depend on it are None.
    """
    # With many threads the critical path matters, and with few the extra copies and traffic do.
    late = int(current_resources("cpu").threads > 4)
    tiles: dict[tuple[int, int], Ref] = {}
    for j in range(len(parts)):
        squares = [[tiles[j, k]] for k in range(j)]
        tiles[j, j] = accumulate(
            graph, "potrf", source(j, j), squares, _factor_diagonal, floor, late=late
        )
        for i in range(j + 1, len(parts)):
            terms = [[tiles[j, k], transposed(tiles[i, k])] for k in range(j)]
            tiles[i, j] = accumulate(
                graph, "trsm", source(j, i), terms, _factor_panel, tiles[j, j], late=late
            )
    return Triangle(parts, tiles)


def forward(graph: Graph, factor: Triangle, rows: Sequence[Ref]) -> list[Ref]:
    """``L⁻¹ B``, where ``rows`` holds ``B`` cut like the factor."""
    done: list[Ref] = []
    for i, start in enumerate(rows):
        terms = [[factor[i, k], done[k]] for k in range(i)]
        done.append(accumulate(graph, "forward", start, terms, _solve, factor[i, i]))
    return done


def backward(graph: Graph, factor: Triangle, rows: Sequence[Ref]) -> list[Ref]:
    """``L⁻ᵀ B``, where ``rows`` holds ``B`` cut like the factor."""
    done: dict[int, Ref] = {}
    for i in reversed(range(len(factor))):
        terms = [[factor[i, k], tile] for k, tile in done.items()]
        done[i] = accumulate(graph, "backward", rows[i], terms, _solve_transposed, factor[i, i])
    return [done[i] for i in range(len(factor))]


def _product(graph: Graph, terms: list[list[Ref]]) -> Ref:
    """``Σ a @ b`` over ``terms``."""
    start = Call(_zeros, terms[0][0], Call(_width, terms[0][1]))
    return accumulate(graph, "multiply", start, terms, scale=1.0)


def multiply(graph: Graph, factor: Triangle, rows: Sequence[Ref]) -> list[Ref]:
    """``L B``, where ``rows`` holds ``B`` cut like the factor."""
    return [
        _product(graph, [[factor[i, k], rows[k]] for k in range(i + 1)]) for i in range(len(rows))
    ]


def multiply_transposed(graph: Graph, factor: Triangle, rows: Sequence[Ref]) -> list[Ref]:
    """``Lᵀ B``, where ``rows`` holds ``B`` cut like the factor."""
    return [
        _product(graph, [[transposed(factor[k, i]), rows[k]] for k in range(i, len(rows))])
        for i in range(len(rows))
    ]


def _width(tile: Array) -> int:
    return int(tile.shape[1])


def _zeros(like: Array, columns: int) -> Array:
    return array_namespace(like).zeros((len(like), columns), dtype=like.dtype)


def _invert_triangle(lower: Array) -> Array:
    xp = array_namespace(lower)
    return xp.ascontiguousarray(_solve(xp.eye(len(lower), dtype=lower.dtype), lower))


def invert_factor(graph: Graph, factor: Triangle) -> Triangle:
    """``L⁻¹``, by forward substitution that skips the zeros above the diagonal."""
    tiles: dict[tuple[int, int], Ref] = {}
    for j in range(len(factor)):
        tiles[j, j] = graph.add("invert", _invert_triangle, factor[j, j])
        for i in range(j + 1, len(factor)):
            start = Call(_zeros, factor[i, i], factor.sizes[j])
            terms = [[factor[i, k], tiles[k, j]] for k in range(j, i)]
            tiles[i, j] = accumulate(graph, "invert", start, terms, _solve, factor[i, i])
    return Triangle(factor.parts, tiles)


def _inverse_panel(b: Array, lower: Array) -> Array:
    return _solve_transposed(b, lower).T


def _inverse_diagonal(b: Array, lower: Array) -> Array:
    tile = _solve_transposed(b, lower)
    return (tile + tile.T) / 2


def invert(graph: Graph, factor: Triangle) -> Triangle:
    """The lower tiles of ``Q = (L Lᵀ)⁻¹``, by back substitution in ``Lᵀ Q = L⁻¹``.

    Symmetry supplies the tiles that substitution would have to compute first, so this takes
    2n³/3 flops and no intermediate matrix (Takahashi's recurrence).
    """
    inverse = Triangle(factor.parts, {})
    for j in reversed(range(len(factor))):
        below = range(len(factor) - 1, j, -1)
        for i in (*below, j):
            terms = [[factor[j, k], inverse[k, i]] for k in below]
            if i == j:
                start, finish = Call(_invert_triangle, factor[j, j]), _inverse_diagonal
            else:
                start, finish = Call(_zeros, factor[j, j], factor.sizes[i]), _inverse_panel
            inverse.tiles[i, j] = accumulate(graph, "invert", start, terms, finish, factor[j, j])
    return inverse


def _diagonal(tile: Array | None) -> np.ndarray | None:
    return None if tile is None else to_host(tile.diagonal()).astype(float)


def diagonal(graph: Graph, matrix: Triangle) -> list[Ref]:
    """The diagonal, as one NumPy vector per tile."""
    return [graph.add("diagonal", _diagonal, matrix[i, i]) for i in range(len(matrix))]


def _fetch(tile: Array | None) -> np.ndarray | None:
    return None if tile is None else to_host(tile)


def fetch(graph: Graph, tiles: Sequence[Ref], label: str | None = None) -> list[np.ndarray]:
    """Compute tiles and bring them to this process, which need not have their device."""
    return graph.compute([graph.add("fetch", _fetch, tile) for tile in tiles], label)
