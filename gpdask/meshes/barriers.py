"""Barriers: which points lie in one, and which straight steps cross one."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import xarray as xr

from gpdask.frame.axes import Axis
from gpdask.frame.conversion import Conversion, find_conversion
from gpdask.frame.frame import Frame, wrapped
from gpdask.frame.mappings import stated_system
from gpdask.frame.missing import decoded
from gpdask.frame.systems import DEGREES, ReferenceSystem
from gpdask.inputs.masks import GEOS, Area, as_area, is_area
from gpdask.inputs.rasters import RasterLookup

#: A point so far inside a blocked cell of a raster, in cells, still belongs to the shore.
_SHORE = 0.45


class Barrier(Protocol):
    """Takes points in the model's coordinates."""

    def settled(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The points, with any on a rough shore moved into the open; and which lie inside."""

    def holds(self, points: np.ndarray) -> np.ndarray:
        """Whether each point lies inside."""

    def crosses(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Whether each short step meets it. Longitudes are continuous along a step."""


@dataclass(frozen=True)
class ShapeBarrier:
    """Polygons and lines in the model's ``plane``, which stand through any further axis."""

    shape: Any
    plane: tuple[int, int]
    conversion: Conversion
    angular: bool

    def _test(self, test: Any, *ends: np.ndarray) -> np.ndarray:
        import shapely

        both = [self.conversion([points[:, at] for at in self.plane]) for points in ends]
        xy, turns = np.nan_to_num(np.transpose(both, (2, 0, 1)), posinf=1e30, neginf=1e30), [0]
        if self.angular:
            xy[:, 0, 0] = wrapped(xy[:, 0, 0], 0)
            xy[:, -1, 0] = xy[:, 0, 0] + wrapped(xy[:, -1, 0] - xy[:, 0, 0], 0)
            west, _, east, _ = self.shape.bounds
            turns = [turn for turn in (-360, 0, 360) if west < turn + 190 and east > turn - 190]
        with GEOS:
            shapely.prepare(self.shape)
            return np.logical_or.reduce([test(xy + np.array([turn, 0])) for turn in turns])

    def holds(self, points: np.ndarray) -> np.ndarray:
        import shapely

        if not self.shape.area:
            return np.zeros(len(points), dtype=bool)
        return self._test(lambda xy: shapely.contains_xy(self.shape, *xy[:, 0].T), points)

    def settled(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return points, self.holds(points)

    def crosses(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        import shapely

        return self._test(
            lambda xy: shapely.intersects(self.shape, shapely.linestrings(xy)), starts, ends
        )


@dataclass(frozen=True)
class RasterField:
    """A raster at any points. Beyond its edge it goes on as it is there."""

    lookup: RasterLookup
    values: np.ndarray

    @classmethod
    def of(cls, raster: xr.DataArray, frame: Frame, points: np.ndarray, what: str) -> "RasterField":
        """Refuses a raster that misses all the ``points``."""
        lookup = RasterLookup.of(raster, frame, ("the observations", what))
        places = list(points.T)
        lookup.refuse_miss([bool((at < 0).all()) for at in lookup(places)], places, what)
        return cls(lookup, np.asarray(lookup.read(raster, [slice(None)] * len(lookup.dims), what)))

    def cells(self, points: np.ndarray) -> np.ndarray:
        """The (dims, points) index of each point's cell."""
        return np.array(self.lookup(list(points.T), clamp=True))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return np.asarray(self.values[tuple(self.cells(points))])


@dataclass(frozen=True)
class RasterBarrier:
    """The cells of a raster of booleans that are True."""

    raster: RasterField

    def holds(self, points: np.ndarray) -> np.ndarray:
        return self.raster(points)

    def settled(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        inside, lookup = self.raster(points), self.raster.lookup
        if not inside.any() or lookup.conversion.projection is not None:
            return points, inside
        points, steps = points.copy(), np.zeros((len(lookup.intervals), points.shape[1]))
        for step, (at, intervals) in zip(steps, lookup.intervals.items()):
            step[lookup.columns[at]] = np.diff(intervals.edges).min() / abs(
                lookup.conversion.scale[at]
            )
        for share in np.linspace(_SHORE / 5, _SHORE, 5):
            for shift in share * np.r_[steps, -steps]:
                rows = np.flatnonzero(inside)
                rows = rows[~self.raster(points[rows] + shift)]
                points[rows], inside[rows] = points[rows] + shift, False
        return points, inside

    def crosses(self, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
        values, before = self.raster.values, self.raster.cells(starts)
        apart = abs(self.raster.cells(ends) - before)
        apart = np.minimum(apart, np.array(values.shape)[:, None] - apart + 1).max(axis=0)
        counts, crossed = 2 * apart + 2 * (apart > 0), values[tuple(before)]
        for step in range(1, counts.max(initial=0) + 1):
            rows = np.flatnonzero((counts >= step) & ~crossed)
            cells = self.raster.cells(
                starts[rows] + (ends[rows] - starts[rows]) * (step / counts[rows])[:, None]
            )
            # Cells that meet only at a corner still make a wall.
            moved, walled = cells != before[:, rows], np.ones(len(rows), dtype=bool)
            for axis in range(len(cells)):
                beside = before[:, rows]
                beside[axis] = cells[axis]
                walled &= values[tuple(beside)] | ~moved[axis]
            crossed[rows], before[:, rows] = (
                values[tuple(cells)] | (walled & moved.any(axis=0)),
                cells,
            )
        return np.asarray(crossed)


def _shapes(area: Area, frame: Frame, points: np.ndarray) -> ShapeBarrier:
    if len(frame.axes) < 2:
        raise ValueError(
            "polygons and lines need two axes; along one, give the barriers as a raster"
        )
    plane, bounds = frame.plane or (0, 1), area.shape.bounds
    ours = frame.take(plane).with_plane((0, 1))
    bare = Frame((Axis("x", "x"), Axis("y", "y")), low=bounds[:2], high=bounds[2:])
    system, flat = area.system, points[:, plane]
    near = (flat.min(axis=0) - np.ptp(flat, axis=0) <= bounds[2:]) & (
        flat.max(axis=0) + np.ptp(flat, axis=0) >= bounds[:2]
    )
    if (
        system is None
        and ours.system
        and not ours.angular
        and not near.all()
        and bare.could_be_degrees()
    ):
        system = DEGREES  # as GeoJSON has it
    if system is None:
        return ShapeBarrier(area.shape, plane, Conversion(), ours.angular)
    theirs = bare.replace(system=system)
    conversion = find_conversion(ours, theirs, ("the observations", "the barriers"), False)
    return ShapeBarrier(area.shape, plane, conversion, theirs.angular)


def as_given(given: Any, what: str = "barriers") -> Area | xr.DataArray:
    """A raster as it is, or any form of polygons and lines as one shape."""
    if isinstance(given, xr.DataArray):
        return given
    if isinstance(given, xr.Dataset):
        raise TypeError(f"{what} must be one variable of that Dataset: {list(given.data_vars)}")
    if isinstance(given, list | tuple) and not isinstance(given, Area) and all(map(is_area, given)):
        given = {"features": [getattr(part, "__geo_interface__", part) for part in given]}
    if not is_area(given):
        raise TypeError(
            f"{what} must be polygons or lines (shapely, GeoJSON or GeoPandas), or a DataArray "
            f"with coordinates; not a {type(given).__name__}"
        )
    return as_area(given, lines=True)


def read_barrier(given: Any, frame: Frame, points: np.ndarray) -> Barrier:
    """The keyword ``barriers``, for observations at those ``points``."""
    if isinstance(given := as_given(given), Area):
        return _shapes(given, frame, points)
    raster = RasterField.of(given, frame, points, "the barriers' raster")
    return RasterBarrier(RasterField(raster.lookup, np.nan_to_num(raster.values) != 0))


def to_plain(given: Any) -> Any:
    """The keyword ``barriers`` or ``azimuth`` as plain values and arrays, for saving."""
    if given is None or isinstance(given, int | float):
        return given
    if isinstance(given := as_given(given), Area):
        wkb = np.frombuffer(given.shape.wkb, dtype=np.uint8)
        return {"wkb": wkb, "crs": given.system and given.system.code}
    system, given = stated_system(given), decoded(given)
    coords = {
        str(name): [
            list(map(str, c.dims)),
            c.values,
            Axis.named(str(name), c.attrs).to_plain()["attrs"],
        ]
        for name, c in given.coords.items()
        if c.ndim
    }
    return {
        "values": given.values,
        "dims": list(map(str, given.dims)),
        "coords": coords,
        "crs": system and system.code,
    }


def from_plain(record: Any) -> Any:
    """The inverse of `to_plain`."""
    if not isinstance(record, dict):
        return record
    if "wkb" in record:
        import shapely

        return Area(
            shapely.from_wkb(record["wkb"].tobytes()),
            record["crs"] and ReferenceSystem.of(record["crs"]),
        )
    coords = {name: tuple(parts) for name, parts in record["coords"].items()}
    return xr.DataArray(
        record["values"],
        coords,
        record["dims"],
        attrs={"crs": record["crs"]} if record["crs"] else {},
    )
