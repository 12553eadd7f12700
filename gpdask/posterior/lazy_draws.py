"""Conditional simulation on a grid, as a lazy array."""

import math
from collections.abc import Sequence
from typing import Any

import dask.array as da
import numpy as np

from gpdask.inputs.cells import Cells, CellTable, fill_window
from gpdask.inputs.trend import Trend
from gpdask.notices import warn
from gpdask.posterior.coupling import FieldCorrelation, coupling_of
from gpdask.posterior.errors import ErrorModel, as_columns
from gpdask.posterior.lattices import Drawn, Lattices, TileTasks
from gpdask.posterior.maps import on_cells
from gpdask.posterior.posterior import Posterior, sites_of
from gpdask.posterior.prediction import Prediction
from gpdask.posterior.simulation import Scores
from gpdask.runtime.graph import Call, Graph
from gpdask.runtime.resources import lengths, require_host_memory, split
from gpdask.solvers.dispatch import MeshErrors
from gpdask.spatial.partition import compact_chunks

#: The most cells in a chunk, and the most values. Both are fixed, since the draws depend on them.
CHUNK_CELLS, CHUNK_VALUES = 1 << 16, 1 << 22


def _painted(
    scores: Scores,
    errors: np.ndarray,
    points: np.ndarray,
    cells: CellTable,
    mean: np.ndarray,
    seed: Any,
) -> np.ndarray:
    """(draws, fields, *window) values, from (cells, draws, fields) errors of the scores."""
    if not len(points):
        return np.full((errors.shape[1], *mean.shape), np.nan)
    kriged = mean.reshape(len(mean), -1).T[slice(None) if cells[1] is None else cells[1]]
    values = scores.to_values(errors.swapaxes(0, 1) + kriged, kriged, points, seed)
    return np.stack([fill_window(draw, cells[1], mean.shape) for draw in values])


def _chunk(
    scores: Scores,
    trend: Trend,
    coupling: FieldCorrelation | None,
    cells: CellTable,
    mean: np.ndarray,
    groups: Sequence[np.ndarray],
    tiles: Sequence[Drawn],
    shifts: np.ndarray,
    seed: np.random.SeedSequence,
) -> np.ndarray:
    """(draws, fields, *window) from the (fields, *window) mean and each group's errors."""
    (table, keep), size = cells, shifts.shape[1]
    if not len(table):
        return np.full((size, *mean.shape), np.nan)
    rows = slice(None) if keep is None else keep
    sites = sites_of(trend, None, table, tiles[0].points.shape[-1])
    draws = np.tensordot(sites.design, shifts, 1)
    for fields, tile in zip(groups, tiles):
        draws[..., fields] += tile.errors.reshape(-1, size, len(fields))[rows]
    draws = draws if coupling is None else coupling(draws)
    return _painted(scores, draws, sites.points, cells, mean, seed)


def _mesh_chunk(
    scores: Scores,
    trend: Trend,
    errors: MeshErrors,
    cells: CellTable,
    mean: np.ndarray,
    seed: tuple[int, ...],
) -> np.ndarray:
    """`_chunk`, from the errors at the nodes of a mesh."""
    sites = sites_of(trend, None, cells[0], len(errors.mesh.links))
    random = np.random.default_rng(seed)
    return _painted(scores, errors(sites, random), sites.points, cells, mean, random)


def _on_mesh(
    posterior: Posterior, cells: Cells, mean: da.Array, size: int, random: np.random.Generator
) -> da.Array:
    """The nodes are drawn at once, and each chunk interpolates them."""
    solver, fields, shape = posterior.solver.on_mesh, len(posterior.level), cells.grid.shape
    assert solver is not None
    parts, graph = (
        compact_chunks(shape, shape, max(CHUNK_CELLS // fields, 1 << 12)),
        Graph(),
    )
    sides, seed = tuple(map(lengths, parts)), int(random.integers(1 << 63))
    means, chunks = (
        graph.blocks(mean.rechunk(((fields,), *sides))),
        list(cells.chunks(graph, parts)),
    )
    batches = split(size, max(CHUNK_VALUES // (fields * len(solver.mesh)), 1))
    shared, mix = (
        [*map(graph.share, (Scores.of(posterior), posterior.trend))],
        coupling_of(posterior) or np.asarray,
    )
    require_host_memory(
        8 * size * fields * len(solver.mesh), "this many draws", "draw fewer at a time"
    )
    blocks: dict[tuple[int, ...], Any] = {}
    for at, count in enumerate(lengths(batches)):
        errors = graph.share(solver.errors(count, random, mix))
        for position, window, table, _ in chunks:
            block = Call(np.full, (count, fields, *window), np.nan)
            if table is not None:
                block = Call(
                    _mesh_chunk, *shared, errors, table, means[0, *position], (seed, at, *position)
                )
            blocks[at, 0, *position] = block
    return graph.array("draws", blocks, [lengths(batches), (fields,), *sides])


def lazy_draws(
    posterior: Posterior, cells: Cells, size: int, random: np.random.Generator
) -> da.Array:
    """Draws on (size, fields, *dims). A chunk reads only the readings around it."""
    grid, fields, gaussian = cells.grid, len(posterior.level), posterior.gaussian()
    spanning = grid.lattice().points()
    spanning = spanning[np.isfinite(spanning).all(axis=1)]
    (mean,) = on_cells(Prediction([(gaussian, [gaussian.mean()])]), cells)
    if posterior.solver.on_mesh:
        return _on_mesh(posterior, cells, mean, size, random)
    seed = int(random.integers(1 << 63))
    prior, groups, shifts = ErrorModel.of(posterior, spanning, math.prod(grid.shape), size, random)
    most = min(CHUNK_CELLS, max(CHUNK_VALUES // fields, 1 << 12))
    lattices, graph = Lattices(grid, prior.space, most), Graph()
    if len(groups) > 1 and coupling_of(posterior) is not None:
        warn(
            "the fields share a lasting pattern, but with different gaps their lazy draws cannot "
            "carry it, so a mean or a trend over them varies too little; draw without lazy=True"
        )
    sides = tuple(map(lengths, lattices.parts))
    means = graph.blocks(mean.rechunk(((fields,), *sides)))
    batches = split(size, max(CHUNK_VALUES // (fields * math.prod(s[0] for s in sides)), 1))
    # Errors can be mixed only if they vanish at the same stations.
    coupling = coupling_of(posterior) if len(groups) == 1 else None
    shared = [*map(graph.share, (Scores.of(posterior), posterior.trend, coupling))]
    chunks, columns = list(cells.chunks(graph, lattices.parts)), tuple(f for f, _ in groups)
    blocks: dict[tuple[int, ...], Any] = {}
    for at, batch in enumerate(batches):
        shifted = shifts[:, batch]
        tasks = [
            TileTasks(graph, lattices, prior, around, as_columns(shifted[..., f]), (seed, at, g))
            for g, (f, around) in enumerate(groups)
        ]
        for position, shape, table, _ in chunks:
            block = Call(np.full, (shifted.shape[1], fields, *shape), np.nan)
            if table is not None:
                tiles = [group.tile(0, position) for group in tasks]
                # Another entropy, or the errors of new readings would repeat those of the cells.
                readings = np.random.SeedSequence(seed + 1, spawn_key=(at, *position))
                arguments = table, means[0, *position], columns, tiles, shifted, readings
                block = Call(_chunk, *shared, *arguments)
            blocks[at, 0, *position] = block
    return graph.array("draws", blocks, [lengths(batches), (fields,), *sides])
