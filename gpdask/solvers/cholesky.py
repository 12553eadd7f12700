"""The Cholesky factor of the observations' covariance, kept on the workers."""

import copy
import dataclasses
import math
import weakref
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from gpdask.backend import Array, to_device
from gpdask.kernels.covariance import Covariance
from gpdask.linalg import tiled
from gpdask.linalg.jitter import NotPositiveDefinite, least_jitter
from gpdask.notices import logger
from gpdask.runtime.graph import Call, Graph, Ref
from gpdask.runtime.resources import Resources, current_resources, graph_for, lengths, split

_SLIVER = 32
WAY_OUT = (
    'leave tolerance, tile_size and precision unset, use method="local", or connect a Client '
    "with more memory"
)


def _build(
    covariance: Covariance, rows: np.ndarray, columns: np.ndarray, noise: Any, dtype: Any
) -> Array:
    """A tile of the matrix. Those on the diagonal come with their noise."""
    if noise is None:
        return covariance.matrix(rows, columns, dtype)
    return covariance.lower_matrix(rows, noise).astype(dtype, copy=False)


def factor_bytes(n: int, tile_size: int, precision: str = "double") -> float:
    """The size of the lower tiles of a matrix of order ``n``."""
    return (4 if precision == "mixed" else 8) * n * (n + min(tile_size, n)) / 2


def require_room(resources: Resources, n: int, tile_size: int, precision: str, job: str) -> None:
    """Refuse a factor that the workers cannot hold."""
    resources.require(
        factor_bytes(n, tile_size, precision),
        f"{job} of {n:,} points",
        WAY_OUT,
    )


def factor_graph(
    covariance: Covariance,
    points: np.ndarray,
    noise: np.ndarray,
    parts: list[slice],
    dtype: Any,
    floor: float,
    held: np.ndarray | None = None,
    known: dict[tuple[int, int], Ref] | None = None,
    graph: Graph | None = None,
) -> tuple[Graph, tiled.Triangle]:
    """Add the tasks that build the matrix's tiles and factor it, to ``graph`` or a new one."""
    graph = graph or Graph()
    shared, places = graph.share(covariance), [graph.share(points[part]) for part in parts]

    def source(j: int, i: int) -> Call:
        return Call(
            _build, shared, places[j], places[i], noise[parts[i]] if i == j else None, dtype
        )

    return graph, tiled.factorize(graph, parts, source, floor, held, known)


def _row_product(
    covariance: Covariance, rows: np.ndarray, earlier: np.ndarray, x: np.ndarray
) -> np.ndarray:
    """A tile row of ``K``'s lower half, and its mirror image, times ``x``."""
    backend, start = covariance.backend, len(earlier)
    x = backend.asarray(x)
    out = backend.xp.zeros(x.shape)
    out[start:] = covariance.apply(rows, x[start:], rows)
    for part in backend.pieces(start, len(rows) // 4):
        cross = covariance.matrix(earlier[part], rows)
        backend.gemm(cross, x[start:], out[part], 1.0)
        backend.gemm(cross.T, x[part], out[start:], 1.0)
    return backend.to_host(out)


class CholeskyFactor:
    """``L`` with ``L Lᵀ = K + diag(noise + jitter)``.

    The tiles live as long as this object or a lazy result that reads them. If the cluster that
    holds them is gone, or the object was pickled, they are computed again when next needed.
    """

    def __init__(
        self,
        covariance: Covariance,
        points: np.ndarray,
        noise: np.ndarray,
        tiles: int | tiled.TilePattern,
        jitter: float = 0.0,
        dtype: Any = np.float64,
        logdet: float = math.nan,
    ) -> None:
        """May raise `NotPositiveDefinite`. ``jitter`` is a share of the variance.

        ``tiles`` is their size, or the pattern of a sparse factor.
        With the ``logdet`` of an earlier factorisation, the tiles wait until they are needed.
        """
        self.covariance = covariance.tabulated(len(points) ** 2 / 2)
        self.points, self.dtype = points, np.dtype(dtype)
        self.sill = covariance.sill(points)
        self.jitter = jitter * self.sill
        self.noise = noise + self.jitter
        if not isinstance(tiles, tiled.TilePattern):
            tiles = tiled.TilePattern.full(split(len(points), tiles))
        self.pattern, self.parts = tiles, tiles.parts
        self.logdet = logdet
        self._tiles: tiled.Triangle | None = None
        self._client: weakref.ref[Any] | None = None
        self._inverse_norm: float | None = None
        if math.isnan(logdet):
            self._compute()

    @classmethod
    def least_jitter(
        cls,
        covariance: Covariance,
        points: np.ndarray,
        noise: np.ndarray,
        tiles: int | tiled.TilePattern,
    ) -> "CholeskyFactor":
        """The factor with the first of `JITTERS` that works."""

        def attempt(share: float) -> "CholeskyFactor | None":
            try:
                return cls(covariance, points, noise, tiles, share)
            except NotPositiveDefinite:
                return None

        return least_jitter(attempt)[0]

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_tiles": None, "_client": None}

    @property
    def entries(self) -> float:
        """The size of work on the factor, for `graph_for`. Several tiles need a scheduler."""
        return len(self.points) ** 2 if len(self.parts) == 1 else math.inf

    def graph(self) -> Graph:
        """A graph for work of the factor's size, whose results are wanted at once."""
        return graph_for(self.covariance.device, self.entries)

    @property
    def tiles(self) -> tiled.Triangle:
        """The factor, where the current scheduler can use it."""
        client = self.graph().client
        at_home = (
            self._client is None if client is None else self._client and self._client() is client
        )
        if self._tiles is None or not at_home:
            self._compute()
        assert self._tiles is not None
        return self._tiles

    @property
    def nbytes(self) -> float:
        """The size of the tiles."""
        return self.pattern.size * self.dtype.itemsize

    def for_many(self, resources: Resources) -> tiled.Triangle:
        """The tiles, placed for work that passes over them many times.

        If a worker has room for all of them, each takes a copy and works alone. If not, they stay
        where they are and the tasks go to them.
        """
        tiles = self.tiles
        if tiles.workers and self.nbytes < 0.25 * resources.memory / resources.workers:
            return dataclasses.replace(tiles, workers=())
        return tiles

    def adopt(self, rows: Iterable[Iterable[np.ndarray]], resources: Resources) -> None:
        """Take tiles that were computed before. This process holds one row of them at a time."""
        factor, client = tiled.Triangle(self.parts, {}, resources.addresses), self.graph().client
        for i, row in enumerate(rows):
            graph, refs = self.graph(), []
            for j, tile in enumerate(row):
                moved = graph.add("tile", to_device, graph.share(tile), self.covariance.device)
                refs.append(graph.hint(moved, factor.home(i, j)))
            factor.tiles.update({(i, j): held for j, held in enumerate(graph.persist(refs))})
        self._tiles, self._client = factor, None if client is None else weakref.ref(client)

    def extended(
        self, covariance: Covariance, points: np.ndarray, noise: np.ndarray, tile_size: int
    ) -> "CholeskyFactor":
        """The factor for more ``points``, with this one's tiles and new rows below them."""
        sizes = list(lengths(self.parts))
        if sizes[-1] <= _SLIVER:  # done again, so that many small updates leave few tiles
            sizes.pop()
        known = {at: tile for at, tile in self.tiles.tiles.items() if at[0] < len(sizes)}
        pattern = tiled.TilePattern.of_sizes(
            [*sizes, *lengths(split(len(points) - sum(sizes), tile_size))]
        )
        other = copy.copy(self)
        other.covariance = dataclasses.replace(covariance, compiled=self.covariance.compiled)
        other.points, other.noise, other.pattern = points, noise + self.jitter, pattern
        other.parts, other.logdet, other._inverse_norm = pattern.parts, math.nan, None
        other._compute(known)
        return other

    def _compute(self, known: dict[tuple[int, int], Ref] | None = None) -> None:
        if not math.isnan(self.logdet):
            logger.info("the factor is not on the current scheduler; computing it again")
            self._tiles = None
            job = f"the factor of {len(self.points):,} points, which variances rest on,"
            way_out = "connect a Client with more memory, or ask for the mean alone"
            resources = current_resources(self.covariance.device, self.entries)
            resources.require(self.nbytes, job, way_out)
        # A pivot at the level of rounding is luck, and the solves would be noise.
        floor = float(4 * np.finfo(self.dtype).eps * math.sqrt(len(self.points)) * self.sill)
        matrix = self.covariance, self.points, self.noise, self.parts, self.dtype
        graph, tiles = factor_graph(*matrix, floor, self.pattern.held, known, self.graph())
        new = {at: tile for at, tile in tiles.tiles.items() if at not in (known or ())}
        tiles = tiled.Triangle(self.parts, new, tiles.workers).persist(graph, "factor")
        tiles.tiles.update(known or {})
        graph, client = self.graph(), graph.client
        pivots = graph.compute(tiled.diagonal(graph, tiles))
        if any(part is None for part in pivots):
            raise NotPositiveDefinite()
        self.logdet = 2 * float(np.log(np.concatenate(pivots)).sum())
        self._tiles, self._client = tiles, None if client is None else weakref.ref(client)

    def through(self, columns: np.ndarray, *sweeps: Callable[..., list[Ref]]) -> np.ndarray:
        """``columns`` after each of the ``sweeps`` from `tiled`, in the precision of the factor."""
        graph, tiles, scale = self.graph(), self.tiles, None
        if self.dtype != float:  # float32 has little range to spare
            scale = np.maximum(abs(columns).max(axis=0), 1e-300)
            columns = columns / scale
        result = tiled.swept(graph, tiles, np.asarray(columns, self.dtype), sweeps)
        return np.asarray(result if scale is None else result * scale)

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        """``K⁻¹ rhs``."""
        return self.through(rhs, tiled.forward, tiled.backward)

    def multiply(self, x: np.ndarray) -> np.ndarray:
        """``K x`` in float64, from the coordinates."""
        graph = self.graph()
        refs: list[Ref] = [
            graph.add(
                "residual",
                _row_product,
                self.covariance,
                self.points[part],
                self.points[: part.start],
                x[: part.stop],
            )
            for part in reversed(self.parts)
        ]
        total = self.noise[:, None] * x
        for share in graph.compute(refs):
            total[: len(share)] += share
        return np.asarray(total)

    def inverse_norm(self) -> float:
        """About the largest eigenvalue of ``K⁻¹``, from a few steps of power iteration."""
        if self._inverse_norm is None:
            x = np.random.default_rng(0).standard_normal((len(self.points), 2))
            for _ in range(3):
                x = self.solve(x / np.linalg.norm(x, axis=0))
            self._inverse_norm = float(np.linalg.norm(x, axis=0).max())
        return self._inverse_norm
