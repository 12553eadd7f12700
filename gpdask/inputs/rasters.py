"""The cell of a raster that each place lies in, whatever system and order the raster has."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from gpdask.frame.conversion import find_conversion
from gpdask.frame.frame import Frame, wrapped
from gpdask.frame.labelled import Labelled, column_labels
from gpdask.frame.matching import match_axes, with_common_plane
from gpdask.frame.missing import decoded
from gpdask.frame.systems import stated_system
from gpdask.kernels.geometry import Sphere
from gpdask.runtime.resources import require_host_memory


def coordinates_of(template: Any) -> Labelled:
    """The coordinates of an xarray object, and a Dataset's variables that are coordinates too."""
    coords = dict(getattr(template, "coords", template).items())
    if isinstance(template, xr.Dataset):
        stored = Labelled({str(name): variable for name, variable in template.items()})
        coords |= {a.name: template[a.name] for a in stored.axes() if a.role in ("x", "y")}
    return Labelled({str(name): coord for name, coord in coords.items()}, stated_system(template))


def _spanning(raster: xr.DataArray) -> Labelled:
    """The coordinates of ``raster`` that are not scalars."""
    coords = coordinates_of(raster)
    return Labelled({name: c for name, c in coords.columns.items() if c.ndim}, coords.system)


def is_raster(array: Any, frame: Frame) -> bool:
    """Whether ``array`` spreads over the frame's axes, where a column would list points."""
    if not isinstance(array, xr.DataArray) or array.ndim < 2 or column_labels(array):
        return False
    axes = match_axes(frame, _spanning(array), "a raster").values()
    return len({dim for axis in axes for dim in array[axis.name].dims}) > 1


def _nearest(have: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The cell that each wanted value lies in, or -1."""
    order = np.argsort(have)
    centres = have[order]
    if len(centres) == 1:
        return np.where(np.isclose(wanted, centres[0]), 0, -1)
    steps = np.diff(centres)
    low, high = centres[0] - steps[0] * 0.5001, centres[-1] + steps[-1] * 0.5001
    cells = order[np.searchsorted(centres[:-1] + steps / 2, wanted)]
    return np.where((wanted >= low) & (wanted <= high), cells, -1)


def _nearest_node(
    have: Sequence[np.ndarray], wanted: Sequence[np.ndarray], angular: bool
) -> list[np.ndarray]:
    """The row and the column of the nearest node of a curvilinear grid, or -1 beyond its edge."""
    from scipy.spatial import cKDTree

    def embedded(places: Sequence[np.ndarray]) -> np.ndarray:
        points = np.stack(np.broadcast_arrays(*places), axis=-1)
        return np.nan_to_num(Sphere(0, 0).embed(points) if angular else points, nan=1e30)

    nodes = embedded(have)
    distance, at = cKDTree(nodes.reshape(-1, nodes.shape[-1])).query(embedded(wanted))
    sides = np.minimum([np.linalg.norm(np.gradient(nodes, axis=a), axis=-1) for a in (0, 1)], 1e20)
    inside = distance <= np.minimum(0.51 * np.hypot(*sides).ravel()[at], 1e15)
    return [np.where(inside, index, -1) for index in np.unravel_index(at, nodes.shape[:2])]


def _cells(
    raster: xr.DataArray, frame: Frame, places: Sequence[np.ndarray], sides: tuple[str, str]
) -> dict[Any, np.ndarray]:
    """For each dimension of the raster that matters, the index of each place along it."""
    source, what = _spanning(raster), sides[1]
    matches = match_axes(frame, source, what)
    dims = [raster[axis.name].dims for axis in matches.values()]
    spanned = {dim for axis_dims in dims for dim in axis_dims}
    curved = [at for at, axis_dims in enumerate(dims) if len(axis_dims) > 1]
    regular = len(curved) in (0, 2) and len(spanned) == len(dims) > 0
    if not regular or any(raster.sizes[dim] > 1 for dim in set(raster.dims) - spanned):
        raise ValueError(
            f"{what} lies on {list(raster.dims)}, but needs coordinates named like "
            f"{list(frame.names)}"
        )
    raster_frame, have = source.read(list(matches.values()), what)
    place_frame, raster_frame = with_common_plane(frame.take(list(matches)), raster_frame)
    wanted = find_conversion(place_frame, raster_frame, sides, False)(
        [places[at] for at in matches]
    )
    if (longitude := raster_frame.longitude) is not None:
        have[longitude] = wrapped(
            have[longitude], (raster_frame.low[longitude] + raster_frame.high[longitude]) / 2
        )
    cells = {
        dims[at][0]: _nearest(have[at], wanted[at]) for at in range(len(dims)) if at not in curved
    }
    if curved:
        pair = raster_frame.plane or curved
        nodes = _nearest_node(
            [have[a] for a in pair], [wanted[a] for a in pair], raster_frame.angular
        )
        cells |= dict(zip(dims[curved[0]], nodes))
    for at, axis_dims in enumerate(dims):
        if (cells[axis_dims[0]] < 0).all():
            needed = raster_frame.format_range(at, np.nanmin(wanted[at]), np.nanmax(wanted[at]))
            raise ValueError(
                f"{what} spans {raster_frame.names[at]} from "
                f"{raster_frame.format_range(at, raster_frame.low[at], raster_frame.high[at])}, "
                f"but it is needed from {needed}; are both in one reference system?"
            )
    return cells


def sample_raster(
    raster: xr.DataArray, frame: Frame, places: Sequence[np.ndarray], sides: tuple[str, str]
) -> tuple[Any, float]:
    """The raster's value at each place, or NaN beyond its edge; and the share that is beyond.

    ``places`` broadcast against each other, and the values against them. ``sides`` name the places
    and the raster. A lazy raster stays lazy on a grid that runs along its own axes.
    """
    cells = _cells(raster, frame, places, sides)
    raster = raster.isel({dim: 0 for dim in raster.dims if dim not in cells}).transpose(*cells)
    inside = np.logical_and.reduce(np.broadcast_arrays(*(at >= 0 for at in cells.values())))
    # Only the window that is needed is read, and here, so that workers need not see the file.
    window = {dim: slice(at[at >= 0].min(), at.max() + 1) for dim, at in cells.items()}
    index = [np.maximum(at - window[dim].start, 0) for dim, at in cells.items()]
    runs = [int(np.argmax(at.shape)) if at.size == max(at.shape) else -1 for at in index]
    if raster.chunks and -1 not in runs and len(set(runs)) == len(runs):
        taken = decoded(raster.isel(window)).isel(dict(zip(cells, map(np.ravel, index))))
        values = taken.data.transpose(np.argsort(runs)).reshape(inside.shape)
    else:
        size = math.prod(part.stop - part.start for part in window.values())
        require_host_memory(16 * size, f"reading {sides[1]}", "crop or coarsen it")
        values = decoded(raster.isel(window)).values[tuple(index)]
    if inside.all():
        return values, 0.0
    values = values.astype(object) if values.dtype.kind in "US" else values
    return np.where(inside, values, np.nan), 1 - float(inside.mean())
