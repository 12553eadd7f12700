"""The axes of a fitted `KroneckerInversion` as a tree of plain values and arrays, and back."""

from collections.abc import Sequence
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np
import xarray as xr

from gpdask.inverse.axes import KroneckerAxis, RestoredFactor, Spectrum
from gpdask.linalg import decompositions
from gpdask.linalg.held import HeldFactor, TileStore
from gpdask.linalg.row_tiles import row_parts
from gpdask.runtime.graph import Graph, Ref
from gpdask.runtime.resources import lengths
from gpdask.runtime.scheduler import active_client
from gpdask.storage.shards import Shards


def _plain(coordinate: xr.DataArray | None) -> dict[str, Any] | None:
    if coordinate is None:
        return None
    return {"data": coordinate.values, "dims": coordinate.dims, "attrs": coordinate.attrs}


def _sharded(field: Any) -> Any:
    """A large factor is saved as a shard for each tile, so that no client need ever hold it."""
    if isinstance(field, HeldFactor):
        heights, tiles = field.heights, field.tiles()
    elif np.ndim(field) == 2 and field.size > decompositions.SMALL_AXIS:
        parts = row_parts(field.shape)
        heights, tiles = lengths(parts), [field[rows] for rows in parts]
    else:
        return field
    shards = Shards(len(tiles), lambda graph, at: graph.add("pack", _packed, tiles[at]))
    return {"tiles": shards, "heights": heights, "columns": field.shape[1]}


def _packed(tile: np.ndarray) -> dict[str, np.ndarray]:
    return {"tile": tile}


def record_axes(axes: Sequence[KroneckerAxis], spectra: Sequence[Spectrum]) -> list[dict[str, Any]]:
    """Return the labels and the decomposition of each axis, as plain values and arrays."""
    return [
        {
            "dim": axis.dim,
            "model": _plain(axis.model),
            "spectrum": dict(zip(spectrum._fields, map(_sharded, spectrum))),
        }
        for axis, spectrum in zip(axes, spectra)
    ]


def _load_tiles(saved: Sequence[Shards], graph: Graph) -> list[Ref]:
    """The tasks that give the tiles of some saved factors, in order."""
    return [
        graph.add("tile", itemgetter("tile"), shards.add(graph, at))
        for shards in saved
        for at in range(shards.count)
    ]


def _spectrum(record: dict[str, Any]) -> Spectrum:
    """Restore a `Spectrum`. The tiles of a large axis go to the workers, if there are any."""
    tiled = {name: field for name, field in record.items() if isinstance(field, dict)}
    if not tiled:
        return Spectrum(**record)
    store = TileStore(partial(_load_tiles, [field["tiles"] for field in tiled.values()]))
    store.tiles()
    matrices: list[Any] = HeldFactor.all_of(
        store, [(field["heights"], field["columns"]) for field in tiled.values()]
    )
    if active_client() is None:
        matrices = [np.concatenate(matrix.tiles()) for matrix in matrices]
    return Spectrum(**record | dict(zip(tiled, matrices)))


def _prior(basis: np.ndarray) -> np.ndarray:
    return basis @ basis.T


def _noise(rotation: np.ndarray) -> np.ndarray:
    return _prior(np.linalg.inv(rotation))


def restore_axes(
    records: Sequence[dict[str, Any]],
) -> tuple[list[KroneckerAxis], tuple[Spectrum, ...]]:
    """Invert `record_axes`. The factors come back as matrices, such as ``Cm = U Uᵀ``."""
    spectra, axes = tuple(_spectrum(record["spectrum"]) for record in records), []
    for number, (record, spectrum) in enumerate(zip(records, spectra)):
        recipes: list[tuple[Any, Any]] = [
            (np.asarray, spectrum.forward),
            (_prior, spectrum.basis),
            (_noise, spectrum.rotation),
        ]
        factors = tuple(
            RestoredFactor(function, source) if isinstance(source, HeldFactor) else function(source)
            for function, source in recipes
        )
        cells = record["model"] and xr.DataArray(**record["model"])
        rows, columns = spectrum.forward.shape
        axes.append(KroneckerAxis(number, factors, rows, columns, record["dim"], cells, None))
    return axes, spectra
