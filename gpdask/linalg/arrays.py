"""The tiled algorithms for a user's own Dask arrays."""

from typing import Any

import dask.array as da
import numpy as np

from gpdask.backend import Array, array_namespace, backend_of, to_device
from gpdask.linalg import tiled
from gpdask.runtime.graph import Call, Graph
from gpdask.runtime.resources import current_resources, split


def _as_real(array: Any, name: str) -> da.Array:
    array = da.asarray(array)
    if array.dtype.kind not in "fiub":
        raise TypeError(f"{name} must be real, not {array.dtype}")
    if any(np.isnan(size) for size in array.shape):
        raise ValueError(f"{name} has an unknown size; call .compute_chunk_sizes() on it first")
    return array if array.dtype in (np.float32, np.float64) else array.astype(float)


def _square(matrix: Any, name: str, tile_size: int | None = None) -> tuple[da.Array, list[slice]]:
    """``matrix`` with the same chunks on both axes, and those chunks as slices."""
    chunked = isinstance(matrix, da.Array)
    matrix = _as_real(matrix, name)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise ValueError(f"{name} must be a square matrix, not of shape {matrix.shape}")
    if tile_size is not None and tile_size < 1:
        raise ValueError(f"tile_size must be at least 1, not {tile_size}")
    n, (rows, columns) = len(matrix), matrix.chunks
    if tile_size is None and chunked and rows == columns and min(rows) > 0:
        ends = np.cumsum(rows).tolist()
        return matrix, [slice(end - size, end) for end, size in zip(ends, rows)]
    size = tile_size or current_resources("cpu").tile_size(n)
    return matrix.rechunk(size), split(n, size)


def _fresh_transpose(tile: Array) -> Array:
    return tile.T.copy(order="C")


def _fresh(tile: Array) -> Array:
    return tile.copy(order="C")


def _checked(tile: Array | None, rows: slice) -> Array:
    if tile is None:
        raise np.linalg.LinAlgError(
            f"the matrix is not positive definite, or not finite, within its first {rows.stop} "
            "rows; if it is a covariance, add a small multiple of the identity"
        )
    return tile


def _zeros(meta: Array, shape: tuple[int, int]) -> Array:
    return array_namespace(meta).zeros(shape, dtype=meta.dtype)


def cholesky(matrix: Any, tile_size: int | None = None) -> da.Array:
    """The lazy lower factor ``L`` of a symmetric positive definite matrix: ``A = L Lᵀ``.

    Parameters
    ----------
    matrix : (n, n) array_like
        A Dask array with any chunks, or anything that converts to one. Only its lower triangle
        is read.
    tile_size : int, optional
        The side of a tile. By default square chunks are kept, and others are cut anew.

    Returns
    -------
    (n, n) dask.array.Array
        Computing it raises `numpy.linalg.LinAlgError` if the matrix is not positive definite.
    """
    matrix, parts = _square(matrix, "the matrix", tile_size)
    graph = Graph()
    given = graph.blocks(matrix)
    factor = tiled.factorize(
        graph, parts, lambda j, i: Call(_fresh if i == j else _fresh_transpose, given[i, j])
    )
    blocks = {
        (i, j): Call(_checked, factor[i, j], parts[j])
        if i >= j
        else Call(_zeros, matrix._meta, (factor.sizes[i], factor.sizes[j]))
        for i, j in given
    }
    return graph.array("cholesky", blocks, matrix.chunks, matrix._meta)


def _regular(tile: Array) -> Array:
    if not bool(backend_of(tile).xp.all(tile.diagonal() != 0)):
        raise np.linalg.LinAlgError("the factor has a zero on its diagonal, so it is singular")
    return tile


def solve_triangular(factor: Any, b: Any, transpose: bool = False) -> da.Array:
    """Solve ``L x = b``, or ``Lᵀ x = b``, lazily.

    Parameters
    ----------
    factor : (n, n) array_like
        The lower triangle ``L``. What lies above its diagonal is ignored.
    b : (n,) or (n, k) array_like
        Right-hand sides. Chunks of columns are solved independently.
    transpose : bool
        Solve with ``Lᵀ``.

    Returns
    -------
    dask.array.Array
        ``x``, shaped like ``b``, on the factor's device.
    """
    factor, parts = _square(factor, "the factor")
    b = _as_real(b, "b")
    if b.ndim not in (1, 2) or len(b) != len(factor):
        raise ValueError(f"b must have {len(factor)} rows, like the factor, not shape {b.shape}")
    dtype = np.result_type(factor.dtype, b.dtype)
    if (backend := backend_of(factor._meta)) is not backend_of(b._meta):
        # The factor is the larger, so it stays, and the solution ends up beside it.
        b = b.map_blocks(to_device, backend.name, meta=backend.xp.empty((0,) * b.ndim, b.dtype))
    columns = (b[:, None] if b.ndim == 1 else b).astype(dtype).rechunk({0: factor.chunks[0]})
    graph = Graph()
    tiles, given = graph.blocks(factor), graph.blocks(columns)
    lower = tiled.Triangle(
        parts, {(i, j): Call(_regular, t) if i == j else t for (i, j), t in tiles.items() if i >= j}
    )
    sweep = tiled.backward if transpose else tiled.forward
    blocks: dict[tuple[int, ...], Any] = {}
    for j in range(columns.numblocks[1]):
        solved = sweep(graph, lower, [given[i, j] for i in range(len(parts))])
        blocks.update({(i, j): tile for i, tile in enumerate(solved)})
    x = graph.array("solve", blocks, columns.chunks, factor._meta.astype(dtype))
    return x[:, 0] if b.ndim == 1 else x


def cho_solve(factor: Any, b: Any) -> da.Array:
    """Solve ``A x = b`` lazily from the lower Cholesky factor of ``A``: ``x = L⁻ᵀ L⁻¹ b``.

    Parameters
    ----------
    factor : (n, n) array_like
        What `cholesky` returned.
    b : (n,) or (n, k) array_like
        Right-hand sides.

    Returns
    -------
    dask.array.Array
        ``x``, shaped like ``b``.
    """
    return solve_triangular(factor, solve_triangular(factor, b), transpose=True)


def logdet(factor: Any) -> da.Array:
    """``log |A| = 2 Σ log L[i, i]``, lazily, from the lower Cholesky factor of ``A``.

    Parameters
    ----------
    factor : (n, n) array_like
        What `cholesky` returned.

    Returns
    -------
    dask.array.Array
        A scalar.
    """
    return 2 * da.log(da.diagonal(_square(factor, "the factor")[0])).sum()
