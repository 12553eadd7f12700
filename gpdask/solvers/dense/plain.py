"""Prediction and posterior covariance with no approximation: ``v = L⁻¹k`` for every target."""

from collections.abc import Sequence
from typing import Any

import dask.array as da
import numpy as np

from gpdask.backend import Array, array_namespace, to_host
from gpdask.backend.threads import single_threaded_blas
from gpdask.kernels.covariance import Covariance
from gpdask.linalg import tiled
from gpdask.runtime.graph import Call, Graph, Ref
from gpdask.runtime.resources import RUN, Resources, even_size, lengths, split
from gpdask.solvers.base import Query, Sites
from gpdask.solvers.cholesky import CholeskyFactor
from gpdask.solvers.regression import Readout, Regression, mean_of, variance_of


def _cross(
    covariance: Covariance, points: np.ndarray, weights: np.ndarray, sites: Sites
) -> tuple[Array, Array]:
    """One tile of ``k``, and its share of ``kᵀ weights``."""
    backend = covariance.backend
    tile = covariance.matrix(points, sites.points)
    return tile, backend.multiply(tile.T, backend.asarray(weights))


def _copied_tile(cross: tuple[Array, Array], dtype: Any) -> Array:
    return cross[0].astype(dtype)


def _sums(covariance: Covariance, points: np.ndarray, weights: np.ndarray, sites: Sites) -> Array:
    return to_host(covariance.apply(points, weights, sites.points))


def _share(cross: tuple[Array, Array]) -> Array:
    return cross[1]


def _total(shares: Sequence[Array]) -> np.ndarray:
    return np.asarray(to_host(sum(shares[1:], shares[0])))


def _squares(tiles: Sequence[Array]) -> np.ndarray:
    einsum = array_namespace(tiles[0]).einsum
    return np.asarray(to_host(sum(einsum("ij,ij->j", t, t).astype(float) for t in tiles)))


def _trend_root(readout: Readout, sums: np.ndarray, sites: Sites) -> np.ndarray:
    return readout.trend_root(sums, sites.design, readout.patterns[0])


def _posterior_block(
    rows: np.ndarray,
    columns: np.ndarray,
    roots: np.ndarray,
    other_roots: np.ndarray,
    whitened: Sequence[Array],
    other_whitened: Sequence[Array],
    *,
    covariance: Covariance,
) -> np.ndarray:
    backend = covariance.backend
    with single_threaded_blas():
        block = covariance.matrix(rows[0], columns[0])
        backend.gemm(backend.asarray(roots[0]), backend.asarray(other_roots[0]).T, block, 1.0)
        for left, right in zip(whitened, other_whitened):
            backend.gemm(left.T, right, block, -1.0)
    return backend.to_host(block)


class DensePredictor:
    """Predicts by triangular solves: n² flops a target with the variance, n values without."""

    compact, slowest = False, None
    description = "dense"

    def __init__(
        self, factor: CholeskyFactor, regression: Regression, query: Query, resources: Resources
    ) -> None:
        self.factor, self.readout, self.query = factor, regression.readout, query
        self.covariance = factor.covariance.averaged(query.block).tabulated(
            query.pairs(len(factor.points))
        )
        self._tiles = factor.for_many(resources) if query.variance else None
        self.entries = max(factor.entries, query.entries(regression.problem))
        self._whole = factor.points, regression.weights
        self._rows = [(factor.points[part], regression.weights[part]) for part in factor.parts]
        n, on_gpu = len(factor.points), resources.device == "cuda"
        if query.variance:
            # A chunk holds k and v. A thousand targets keep BLAS busy; more only fill the cache.
            most = resources.task_memory / (16 * n + 32 * regression.weights.shape[1])
            wanted = max(1024, (1 << 20) / max(lengths(factor.parts))) * (8 if on_gpu else 1)
            wanted = max(wanted, min(query.size / 2000, 1e7 / n))
            if factor.dtype == np.float32:
                self.description = "dense, with the variance in float32"
        else:
            most = resources.task_memory / (32 * regression.weights.shape[1])
            wanted = min(max(3e7 / n * (64 if on_gpu else 1), query.size / 2000, 256), 1 << 18)
        shared = max(query.size / resources.threads, 2e5 / n)
        self.chunk = even_size(query.size, max(min(wanted, most, shared), 16))

    def whiten(self, graph: Graph, sites: Ref) -> tuple[list[Ref], Ref]:
        """Tasks for the tiles of ``L⁻¹k``, and for ``kᵀ weights`` from the same tiles of ``k``."""
        covariance, factor = graph.share(self.covariance), self._tiles
        assert factor is not None
        shares, starts = [], []
        for i, (points, weights) in enumerate(self._rows):
            arguments = covariance, graph.share(points), graph.share(weights), sites
            home = factor.home(i, 0)
            cross = graph.hint(graph.add("cross", _cross, *arguments), home)
            shares.append(graph.hint(graph.add("share", _share, cross), home))
            starts.append(Call(_copied_tile, cross, self.factor.dtype))
        return tiled.forward(graph, factor, starts), graph.add("sums", _total, shares)

    def add(self, graph: Graph, sites: Ref, box: np.ndarray | None) -> tuple[Ref, Ref]:
        covariance, readout = graph.share(self.covariance), graph.share(self.readout)
        if not self.query.variance:
            sums = Call(_sums, covariance, *map(graph.share, self._whole), sites)
            return graph.add("mean", mean_of, readout, sums, sites), None
        whitened, sums = self.whiten(graph, sites)
        explained = [
            graph.add("squares", _squares, whitened[run]) for run in split(len(whitened), 2 * RUN)
        ]
        return (
            graph.add("mean", mean_of, readout, sums, sites),
            graph.add("variance", variance_of, covariance, readout, sums, sites, explained),
        )

    def roots(self, chunks: Sequence[Sites]) -> tuple[da.Array, da.Array, da.Array]:
        """Lazy points, ``U`` and ``V = L⁻¹k`` for a set of targets."""
        graph = Graph()
        sizes = [len(sites.points) for sites in chunks]
        whitened, trend = {}, {}
        for j, sites in enumerate(map(graph.share, chunks)):
            tiles, sums = self.whiten(graph, sites)
            whitened.update({(i, j): tile for i, tile in enumerate(tiles)})
            trend[j, 0] = Call(_trend_root, graph.share(self.readout), sums, sites)
        places = {(j, 0): sites.points for j, sites in enumerate(chunks)}
        return (
            Graph().array("points", places, [sizes, self.factor.points.shape[1:]]),
            graph.array("trend_root", trend, [sizes, [len(self.readout.patterns[0].columns)]]),
            graph.array("whitened", whitened, [self.factor.tiles.sizes, sizes]),
        )

    def posterior(self, rows: Sequence[Sites], columns: Sequence[Sites] | None) -> da.Array:
        """``k(P, Q) - V_Pᵀ V_Q + U_P U_Qᵀ``. Its blocks get tasks only when they are computed."""
        left = self.roots(rows)
        right = left if columns is None else self.roots(columns)
        return da.blockwise(
            _posterior_block,
            "ij",
            *(left[0], "ia", right[0], "ja", left[1], "ib", right[1], "jb"),
            *(left[2], "ni", right[2], "nj"),
            covariance=self.covariance,
            align_arrays=False,
            meta=np.empty((0, 0)),
            token="posterior",
        )
