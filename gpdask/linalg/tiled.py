"""Graphs for the Cholesky factor of a tiled matrix, and for what follows from that factor."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from itertools import accumulate as accumulated
from typing import Any, NamedTuple

import numpy as np

from gpdask.backend import Array, array_namespace, backend_of, to_host
from gpdask.linalg.placement import owner
from gpdask.linalg.products import accumulate, transposed
from gpdask.runtime.graph import Call, Graph, Ref
from gpdask.runtime.resources import RUN, Resources, current_resources, lengths

_lower_triangle = lru_cache(4)(partial(np.tri, dtype=bool))


class TilePattern(NamedTuple):
    """The tiles of a lower triangle that are needed. Those of a factor include its fill."""

    parts: list[slice]
    held: np.ndarray

    @classmethod
    def full(cls, parts: list[slice]) -> "TilePattern":
        """The whole lower triangle."""
        return cls(parts, _lower_triangle(len(parts)))

    @classmethod
    def of_sizes(cls, sizes: Sequence[int]) -> "TilePattern":
        """The whole lower triangle, for tiles of so many rows each."""
        return cls.full([slice(end - size, end) for size, end in zip(sizes, accumulated(sizes))])

    @property
    def size(self) -> float:
        """The number of entries in the tiles that are held."""
        sizes = np.array(lengths(self.parts), dtype=float)
        return float(sizes @ self.held @ sizes)

    def filled(self) -> "TilePattern":
        """The pattern of the factor of a matrix with this one."""
        held = self.held.copy()
        for j in range(len(held)):  # the first tile below the diagonal inherits the others
            if len(below := j + 1 + np.flatnonzero(held[j + 1 :, j])):
                held[below, below[0]] = True
        return self._replace(held=held)

    def column(self, j: int) -> list[int]:
        """The rows of a column's tiles, from the diagonal down."""
        return list(self.held[:, j].nonzero()[0].tolist())


@dataclass(frozen=True)
class Triangle:
    """The tiles on and below the diagonal of a square matrix. A factor may omit its zeros."""

    #: The rows, and equally the columns, of each tile.
    parts: list[slice]
    tiles: dict[tuple[int, int], Ref]
    #: The workers that share the tiles. With none, Dask places each task as it sees fit.
    workers: tuple[str, ...] = ()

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

    def left(self, i: int) -> list[int]:
        """The columns of the tiles to the left of the diagonal."""
        return [k for k in range(i) if (i, k) in self.tiles]

    def below(self, j: int) -> list[int]:
        """The rows of the tiles below the diagonal, from the last up."""
        return [k for k in range(len(self.parts) - 1, j, -1) if (k, j) in self.tiles]

    def home(self, i: int, j: int) -> str | None:
        """The worker that holds a tile or its mirror image."""
        count = len(self.workers)
        return self.workers[owner(max(i, j), min(i, j), count)] if count else None

    def homes(self, i: int, columns: Iterable[int]) -> list[str | None]:
        """The workers that hold some tiles of row ``i``. Empty if Dask places the tiles."""
        return [self.home(i, j) for j in columns] if self.workers else []

    def kept(self, graph: Graph) -> list[Ref]:
        """The tiles under a second name, which only their home has.

        Workers keep their copies of a tile for as long as it lives, so those go with the first.
        """
        if not self.workers:
            return list(self.tiles.values())
        return [
            graph.hint(graph.add("tile", _same, tile), self.home(i, j), _order(i, j, -1))
            for (i, j), tile in self.tiles.items()
        ]

    def persist(self, graph: Graph, label: str | None = None) -> "Triangle":
        """Compute the tiles and keep them on the workers."""
        held = graph.persist(self.kept(graph), label)
        return Triangle(self.parts, dict(zip(self.tiles, held)), self.workers)


def _same(tile: Array) -> Array:
    return tile


def _order(i: int, j: int, run: int) -> int:
    """The priority of a run of the sum for tile (i, j).

    A panel of `RUN` columns updates all the rest before the next does, so its copies are soon
    dropped. It updates `RUN` columns a row at a time, so a spilled tile is read once for them all.
    """
    rank = 0
    for digit in (j // RUN if run < 0 else run, j // RUN, i, j):
        rank = rank << 12 | digit
    return -rank


def lateness(resources: Resources) -> int:
    """How many terms of a sum share its last task: 1 with many threads, and else 0.

    With many threads the critical path matters, and with few the extra copies and traffic do.
    """
    return int(resources.threads > 4)


def factor_tile(tile: Array, floor: float) -> Array | None:
    """The Cholesky factor, in place, or None if a squared pivot falls below ``floor``."""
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
    graph: Graph,
    parts: list[slice],
    source: Callable[[int, int], Call],
    floor: float = 0.0,
    held: np.ndarray | None = None,
    known: Mapping[tuple[int, int], Ref] | None = None,
) -> Triangle:
    """Left-looking Cholesky: ``L[i, j] = (A[i, j] - Σ L[i, k] L[j, k]ᵀ) L[j, j]⁻ᵀ``.

    ``source(j, i)``, with ``j <= i``, builds ``A[j, i]`` inside the first task that needs it, so
    the matrix itself never exists. Tiles are worked on transposed because solves from the left
    are faster in OpenBLAS and the only kind in CuPy. Once a squared pivot falls below ``floor``,
    that tile and all that depend on it are None. A sparse factor has only the ``held`` tiles.
    Those that are ``known`` are taken as they are.
    """
    # One tile leaves nothing to place or to overlap, so the workers are not asked.
    resources = current_resources("cpu", math.inf if len(parts) > 1 else 0)
    pattern = TilePattern.full(parts) if held is None else TilePattern(parts, held)
    factor = Triangle(parts, dict(known or {}), resources.addresses if len(parts) > 1 else ())
    # A few new rows are one chain, unless the next sum may start early.
    late = lateness(resources) or int(bool(known))
    for j in range(len(parts)):
        row = factor.left(j)
        for i in [i for i in pattern.column(j) if (i, j) not in factor.tiles]:
            shared = [k for k in row if (i, k) in factor.tiles]
            if i == j:
                name, terms = "potrf", [[factor[j, k]] for k in shared]
                finish: tuple[Any, Any] = factor_tile, floor
            else:
                name, terms = "trsm", [[factor[j, k], transposed(factor[i, k])] for k in shared]
                finish = _factor_panel, factor[j, j]
            homes = factor.homes(i, [j]) * (len(shared) + 1)
            order = partial(_order, i, j) if factor.workers else None
            factor.tiles[i, j] = accumulate(
                graph, name, source(j, i), terms, *finish, late=late, homes=homes, priority=order
            )
    return factor


def forward(graph: Graph, factor: Triangle, rows: Sequence[Ref]) -> list[Ref]:
    """``L⁻¹ B``, where ``rows`` holds ``B`` cut like the factor."""
    done: list[Ref] = []
    for i, start in enumerate(rows):
        left = factor.left(i)
        terms, homes = [[factor[i, k], done[k]] for k in left], factor.homes(i, [*left, i])
        done.append(accumulate(graph, "forward", start, terms, _solve, factor[i, i], homes=homes))
    return done


def backward(graph: Graph, factor: Triangle, rows: Sequence[Ref]) -> list[Ref]:
    """``L⁻ᵀ B``, where ``rows`` holds ``B`` cut like the factor."""
    done: dict[int, Ref] = {}
    for i in reversed(range(len(rows))):
        below = factor.below(i)
        terms = [[factor[i, k], done[k]] for k in below]
        finish, homes = (_solve_transposed, factor[i, i]), factor.homes(i, [*below, i])
        done[i] = accumulate(graph, "backward", rows[i], terms, *finish, homes=homes)
    return list(done.values())[::-1]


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


def invert(graph: Graph, factor: Triangle, wanted: TilePattern | None = None) -> Triangle:
    """The lower tiles of ``Q = (L Lᵀ)⁻¹``, by back substitution in ``Lᵀ Q = L⁻¹``.

    Symmetry supplies the tiles that substitution would have to compute first, so this takes
    2n³/3 flops and no intermediate matrix (Takahashi's recurrence). It gives the tiles that the
    factor has, or the ``wanted`` ones, which must include all that they are computed from.
    """
    inverse = Triangle(factor.parts, {}, factor.workers)
    for j in reversed(range(len(factor))):
        below = factor.below(j)
        for i in (*below, j) if wanted is None else reversed(wanted.column(j)):
            terms = [[factor[j, k], inverse[k, i]] for k in below]
            if i == j:
                start, finish = Call(_invert_triangle, factor[j, j]), _inverse_diagonal
            else:
                start, finish = Call(_zeros, factor[j, j], factor.sizes[i]), _inverse_panel
            homes = [inverse.home(i, j)] * (len(terms) + 1)
            inverse.tiles[i, j] = accumulate(
                graph, "invert", start, terms, finish, factor[j, j], homes=homes
            )
    return inverse


def _diagonal(tile: Array | None) -> np.ndarray | None:
    return None if tile is None else to_host(tile.diagonal()).astype(float)


def diagonal(graph: Graph, matrix: Triangle) -> list[Ref]:
    """The diagonal, as one NumPy vector per tile."""
    return [
        graph.hint(graph.add("diagonal", _diagonal, matrix[i, i]), matrix.home(i, i))
        for i in range(len(matrix))
    ]


def _fetch(tile: Array | None) -> np.ndarray | None:
    return None if tile is None else to_host(tile)


def swept(
    graph: Graph, factor: Triangle, columns: np.ndarray, sweeps: Sequence[Callable[..., list[Ref]]]
) -> np.ndarray:
    """``columns`` after each of the ``sweeps``, such as `forward`, in this process."""
    rows = [graph.share(columns[part]) for part in factor.parts]
    for sweep in sweeps:
        rows = sweep(graph, factor, rows)
    return np.concatenate(fetch(graph, rows))


def fetch(graph: Graph, tiles: Sequence[Ref], label: str | None = None) -> list[np.ndarray]:
    """Compute tiles and bring them to this process, which need not have their device."""
    return graph.compute([graph.add("fetch", _fetch, tile) for tile in tiles], label)
