"""Kronecker products applied to chunked arrays, one axis at a time. They are never formed."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import dask.array as da
import numpy as np

from gpdask.backend import Array, get_backend, to_device, to_host
from gpdask.linalg.row_tiles import row_parts
from gpdask.runtime.graph import Call, Graph, Ref
from gpdask.runtime.resources import even_size, lengths, split

#: The fewest elements in a chunk.
CHUNK = 1 << 20


def _chunk(sizes: Sequence[int]) -> float:
    """Elements in a chunk. An exchange between c chunks has c² pieces, so large arrays get more.

    It depends on the shape alone, so that seeded draws are the same on any cluster.
    """
    return min(max(CHUNK, math.prod(sizes) / 64), 16 * CHUNK)


def exchange(array: da.Array, chunks: Any) -> da.Array:
    """Rechunk through pieces that workers can spill.

    Dask's peer-to-peer buffers, and its plans in stages, both overrun a worker of 1 GB.
    """
    return array.rechunk(chunks, method="tasks", threshold=10**9)


def _groups(sizes: Sequence[int], axes: Sequence[int]) -> list[list[int]]:
    """Runs of axes, from the last, that one chunk can span whole."""
    groups: list[list[int]] = []
    for axis in reversed(axes):
        if not groups or math.prod(sizes[a] for a in (*groups[-1], axis)) > _chunk(sizes):
            groups.append([])
        groups[-1].append(axis)
    return groups


def layout(
    shape: Sequence[int], whole: Sequence[int] = (), sizes: Sequence[int] | None = None
) -> tuple[tuple[int, ...], ...]:
    """Chunks that span the axes in ``whole``, and the last of the others as far as there is room.

    ``sizes`` counts the axes as larger than they are, when a task is going to widen them.
    """
    sizes = sizes or shape
    steps, room = list(shape), _chunk(sizes) / math.prod(sizes[a] for a in whole)
    for axis in reversed([a for a in range(len(shape)) if a not in whole]):
        steps[axis] = even_size(shape[axis], max(room, 1))
        room /= steps[axis]
    return tuple(lengths(split(n, step)) for n, step in zip(shape, steps))


def _multiply(
    device: str, block: Any, axes: Sequence[int], matrices: Sequence[np.ndarray]
) -> Array:
    backend = get_backend(device)
    block = backend.asarray(block, float)
    for axis, matrix in zip(axes, matrices):
        block = backend.apply_along(backend.asarray(matrix), block, axis)
    return block


def _joined(device: str, pieces: Sequence[Array], axis: int) -> Array:
    return get_backend(device).xp.concatenate(pieces, axis=axis)


def _tiles(graph: Graph, matrix: np.ndarray | da.Array) -> list[Ref]:
    """A matrix's tiles of whole rows. One in memory is a single tile."""
    if isinstance(matrix, np.ndarray):
        return [graph.share(matrix)]
    return list(graph.blocks(exchange(matrix, (lengths(row_parts(matrix.shape)), -1))).values())


def _product(graph: Graph, device: str, block: Ref, tiles: Mapping[int, list[Ref]]) -> Call:
    """A block times the matrices of some axes. Each tile of a large one has its own task."""
    single = {axis: parts[0] for axis, parts in tiles.items() if len(parts) == 1}
    for axis, parts in tiles.items():
        if axis not in single:
            pieces = [graph.add("product", _multiply, device, block, (axis,), [p]) for p in parts]
            block = graph.add("join", _joined, device, pieces, axis)
    return Call(_multiply, device, block, tuple(single), list(single.values()))


def onto(array: da.Array, device: str) -> da.Array:
    """``array`` with its blocks on the device. Its ``meta`` stays NumPy: the client has no GPU."""
    return (
        array if device == "cpu" else array.map_blocks(to_device, device, float, meta=np.empty(0))
    )


def home(array: da.Array, device: str) -> da.Array:
    """``array`` with its blocks back in main memory."""
    return array if device == "cpu" else array.map_blocks(to_host, meta=array._meta)


def apply(
    matrices: Sequence[np.ndarray | da.Array],
    array: da.Array,
    device: str,
    first_axis_first: bool = False,
) -> da.Array:
    """``(⊗ matrices) @ array``, with one matrix for each of the array's last axes.

    The result's blocks are on the device. Each run of axes costs one exchange of chunks. Going
    back in the other order starts from the chunks that the last product ended with, and saves one.
    """
    lead = array.ndim - len(matrices)
    sizes = [*array.shape[:lead], *(max(matrix.shape) for matrix in matrices)]
    groups = _groups(sizes, range(lead, array.ndim))
    for axes in groups[::-1] if first_axis_first else groups:
        array, graph = exchange(array, layout(array.shape, axes, sizes)), Graph()
        tiles = {axis: _tiles(graph, matrices[axis - lead]) for axis in axes}
        blocks = {
            at: _product(graph, device, ref, tiles) for at, ref in graph.blocks(array).items()
        }
        chunks = [
            (len(matrices[a - lead]),) if a in axes else c for a, c in enumerate(array.chunks)
        ]
        array = graph.array("kronecker", blocks, chunks)
    return array


def first_axis_layout(shape: Sequence[int], lead: int = 0) -> tuple[tuple[int, ...], ...]:
    """The chunks that `apply` starts from with ``first_axis_first``."""
    return layout(shape, _groups(shape, range(lead, len(shape)))[-1])


def outer(vectors: Sequence[Array]) -> Array:
    """The outer product, as a new array with an axis for each vector."""
    product = vectors[0].copy()
    for vector in vectors[1:]:
        product = product[..., None] * vector
    return product


def _with_outer(
    device: str, function: Callable[..., Array], vectors: Sequence[np.ndarray], *block: Any
) -> Array:
    move = get_backend(device).asarray
    return function(outer([move(vector) for vector in vectors]), *map(move, block))


def map_outer(
    function: Callable[..., Array],
    vectors: Sequence[np.ndarray],
    device: str,
    array: da.Array | None = None,
) -> da.Array:
    """``function(outer(vectors), array)`` by blocks, on the device. The array is optional."""
    graph = Graph()
    chunks = (
        first_axis_layout([len(vector) for vector in vectors]) if array is None else array.chunks
    )
    given = {} if array is None else graph.blocks(array)
    pieces = [np.split(v, np.cumsum(c[:-1])) for v, c in zip(vectors, chunks[-len(vectors) :])]
    blocks = {}
    for at in np.ndindex(*map(len, chunks)):
        factors = tuple(piece[i] for piece, i in zip(pieces, at[-len(vectors) :]))
        blocks[at] = Call(_with_outer, device, function, factors, *([given[at]] if given else []))
    return graph.array("spectrum", blocks, chunks)
