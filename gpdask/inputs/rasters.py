"""The cell of a raster that each place lies in, whatever system and order the raster has."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from gpdask.frame.conversion import Conversion, find_conversion
from gpdask.frame.frame import Frame, wrapped
from gpdask.frame.labelled import Labelled, column_labels
from gpdask.frame.mappings import stated_system
from gpdask.frame.matching import match_axes, with_common_plane
from gpdask.frame.missing import decoded
from gpdask.inputs.windows import converted_box
from gpdask.kernels.geometry import Sphere
from gpdask.runtime.resources import require_host_memory
from gpdask.runtime.scheduler import watching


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


class _Intervals(NamedTuple):
    """The cells along one axis of a raster."""

    #: Their positions from the lowest to the highest, the edges around them, and their centres.
    order: np.ndarray
    edges: np.ndarray
    centres: np.ndarray

    @classmethod
    def around(cls, coordinates: np.ndarray) -> "_Intervals":
        order = np.argsort(coordinates)
        centres = coordinates[order]
        if len(centres) == 1:
            return cls(order, centres + np.array([-1, 1]) * (1e-8 + 1e-5 * abs(centres)), centres)
        steps = np.diff(centres)
        low, high = centres[0] - steps[0] * 0.5001, centres[-1] + steps[-1] * 0.5001
        return cls(order, np.r_[low, centres[:-1] + steps / 2, high], centres)

    def find(self, wanted: np.ndarray, clamp: bool = False) -> np.ndarray:
        """The cell that each value lies in. Beyond the edge: -1, or if ``clamp`` the last."""
        cells = self.order[np.searchsorted(self.edges[1:-1], wanted)]
        return np.where(clamp | (wanted >= self.edges[0]) & (wanted <= self.edges[-1]), cells, -1)

    def between(self, wanted: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """The two cells around each wanted value, with their weights in a linear interpolation."""
        position = np.interp(wanted, self.centres, np.arange(len(self.centres)))
        low, share = np.divmod(np.nan_to_num(position), 1)
        cells = (self.order.take(low.astype(int) + step, mode="clip") for step in (0, 1))
        return list(zip(cells, (1 - share, share)))

    def reach(self, low: float, high: float) -> slice:
        """A run of cells that holds all those between two values."""
        if not (low <= self.edges[-1] and high >= self.edges[0]):
            return slice(0, 0)
        first, last = self.edges[1:-1].searchsorted([low, high])
        cells = self.order[first : last + 1]
        return slice(int(cells.min()), int(cells.max()) + 1)


class _Nodes:
    """The nodes of a curvilinear raster."""

    def __init__(self, coordinates: Sequence[np.ndarray], angular: bool) -> None:
        from scipy.spatial import cKDTree

        self.angular = angular
        nodes = self._embedded(coordinates)
        self.shape, self.tree = nodes.shape[:2], cKDTree(nodes.reshape(-1, nodes.shape[-1]))
        sides = [np.linalg.norm(np.gradient(nodes, axis=axis), axis=-1) for axis in (0, 1)]
        self.radii = np.minimum(0.51 * np.hypot(*np.minimum(sides, 1e20)).ravel(), 1e15)

    def _embedded(self, places: Sequence[np.ndarray]) -> np.ndarray:
        points = np.stack(np.broadcast_arrays(*places), axis=-1)
        return np.nan_to_num(Sphere(0, 0).embed(points) if self.angular else points, nan=1e30)

    def find(self, wanted: Sequence[np.ndarray], clamp: bool) -> list[np.ndarray]:
        """The row and the column of the nearest node, or unless ``clamp`` -1 beyond the edge."""
        distance, at = self.tree.query(self._embedded(wanted))
        inside = clamp | (distance <= self.radii[at])
        return [np.where(inside, index, -1) for index in np.unravel_index(at, self.shape)]


@dataclass(frozen=True)
class RasterLookup:
    """Finds the cell of a raster that each place lies in."""

    #: The raster's dimensions that matter: those with ``intervals``, then the two of the ``nodes``.
    dims: tuple[Any, ...]
    #: The axes of the places that the raster has, their conversion, and the raster's frame.
    columns: tuple[int, ...]
    conversion: Conversion
    frame: Frame
    #: By their axis in that frame. The nodes have the ``pair`` of axes.
    intervals: dict[int, _Intervals]
    nodes: _Nodes | None
    pair: tuple[int, ...]

    @classmethod
    def of(cls, raster: xr.DataArray, frame: Frame, sides: tuple[str, str]) -> "RasterLookup":
        """The lookup for places in ``frame``. ``sides`` name the places and the raster."""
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
        conversion = find_conversion(place_frame, raster_frame, sides, False)
        if (longitude := raster_frame.longitude) is not None:
            have[longitude] = wrapped(
                have[longitude], (raster_frame.low[longitude] + raster_frame.high[longitude]) / 2
            )
        intervals = {at: _Intervals.around(have[at]) for at in range(len(dims)) if at not in curved}
        pair = tuple(curved and (raster_frame.plane or curved))
        nodes = _Nodes([have[at] for at in pair], raster_frame.angular) if curved else None
        order = (*(dims[at][0] for at in intervals), *(dims[curved[0]] if curved else ()))
        return cls(order, tuple(matches), conversion, raster_frame, intervals, nodes, pair)

    @property
    def identity(self) -> list[Any]:
        """What decides the cells, in a form that hashes alike in every process."""
        arrays = [array for intervals in self.intervals.values() for array in intervals[:2]]
        return [repr(self.conversion), arrays, self.nodes and self.nodes.tree.data]

    def __call__(self, places: Sequence[np.ndarray], clamp: bool = False) -> list[np.ndarray]:
        """For each of ``dims``, the index of each place along it.

        Beyond the edge that is -1, or if ``clamp`` that of the nearest cell.
        """
        wanted = self.conversion([places[at] for at in self.columns])
        cells = [intervals.find(wanted[at], clamp) for at, intervals in self.intervals.items()]
        pair = [wanted[at] for at in self.pair]
        return cells + (self.nodes.find(pair, clamp) if self.nodes else [])

    def corners(self, places: Sequence[np.ndarray], linear: bool) -> tuple[np.ndarray, np.ndarray]:
        """The (dims, corners, places) cells to read, and their weights: 0 beyond the edge.

        That is the nearest cell, or if ``linear`` those around each place along straight axes.
        """
        nearest = self(places)
        choices = [[(at, np.ones(at.shape))] for at in nearest]
        if linear:
            wanted = self.conversion([places[at] for at in self.columns])
            straight = [intervals.between(wanted[at]) for at, intervals in self.intervals.items()]
            choices[: len(straight)] = straight
        cells, weights = zip(*(zip(*corner) for corner in itertools.product(*choices)))
        return np.swapaxes(cells, 0, 1), np.prod(weights, axis=1) * within(nearest)

    def _box(self, places: Sequence[np.ndarray]) -> np.ndarray:
        return converted_box(self.conversion, [places[at] for at in self.columns])

    def reach(self, places: Sequence[np.ndarray]) -> tuple[slice, ...]:
        """A window of the raster that holds the cells of all places, found without a search."""
        box = self._box(places)
        runs = [intervals.reach(*box[:, at]) for at, intervals in self.intervals.items()]
        return (*runs, *(slice(0, size) for size in (self.nodes.shape if self.nodes else ())))

    def cropped(self, window: Sequence[slice]) -> "RasterLookup":
        """The lookup in a window that `reach` gave."""
        shifted = {
            at: intervals._replace(order=intervals.order - part.start)
            for (at, intervals), part in zip(self.intervals.items(), window)
        }
        return replace(self, intervals=shifted)

    def refuse_miss(self, missed: Sequence[bool], places: Sequence[np.ndarray], what: str) -> None:
        """Stop if along one of ``dims`` all the places have ``missed`` the raster."""
        frame = self.frame
        if axes := [at for at, miss in zip((*self.intervals, *self.pair), missed) if miss]:
            at = min(axes)
            raise ValueError(
                f"{what} spans {frame.names[at]} from "
                f"{frame.format_range(at, frame.low[at], frame.high[at])}, but it is needed from "
                f"{frame.format_range(at, *self._box(places)[:, at])}; are both in one reference "
                "system?"
            )

    def read(self, raster: xr.DataArray, window: Sequence[slice], what: str) -> Any:
        """The `raster_values` in a window, on ``dims``."""
        others = {dim: 0 for dim in raster.dims if dim not in self.dims}
        part = raster.isel(others | dict(zip(self.dims, window))).transpose(*self.dims)
        return raster_values(part, what)

    def sample(self, raster: xr.DataArray, places: Sequence[np.ndarray], what: str) -> np.ndarray:
        """The raster's value at each place, or NaN beyond its edge. The places broadcast."""
        cells = self(places)
        self.refuse_miss([bool((at < 0).all()) for at in cells], places, what)
        window = [slice(at[at >= 0].min(), at.max() + 1) for at in cells]
        index = tuple(np.maximum(at - part.start, 0) for at, part in zip(cells, window))
        if isinstance(values := self.read(raster, window, what), da.Array):
            with watching():
                values = values.vindex[index].compute()
        else:
            values = values[index]
        if (inside := within(cells)).all():
            return np.asarray(values)
        values = values.astype(object) if values.dtype.kind in "US" else values
        return np.where(inside, values, np.nan)


def within(cells: Sequence[np.ndarray]) -> np.ndarray:
    """Whether each place lies on the raster, from what a `RasterLookup` gave."""
    return functools.reduce(np.logical_and, (at >= 0 for at in cells))


def raster_values(raster: xr.DataArray, what: str) -> Any:
    """A raster's decoded data. An open file is read here, so that workers need not see it."""
    if not raster.chunks:
        way_out = "crop or coarsen it, or open it with chunks= where the workers can read it"
        require_host_memory(2 * raster.nbytes, f"reading {what}", way_out)
    return decoded(raster).data
