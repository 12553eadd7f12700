"""Which cells of a grid are wanted: by a raster, a polygon, or the hull of the observations."""

import math
import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from gpdask.frame.axes import Axis
from gpdask.frame.conversion import Conversion, find_conversion
from gpdask.frame.frame import Frame, wrapped
from gpdask.frame.mappings import stated_system
from gpdask.frame.systems import DEGREES, ReferenceSystem, parse_system
from gpdask.inputs.grid import Grid
from gpdask.inputs.grid_rasters import GridRaster
from gpdask.inputs.windows import GridWindow, converted_box
from gpdask.kernels.geometry import EARTH_RADIUS, Sphere
from gpdask.notices import logger
from gpdask.runtime.graph import Call, Graph, Ref
from gpdask.spatial.partition import spread_rows

#: A lazy mask on up to so many cells is read at once, so that the work can be planned for it.
_READ_AT_ONCE = 1 << 22

#: GEOS indexes a prepared shape at its first use, which two threads must not do together.
GEOS = threading.Lock()


class Mask:
    """Tells which cells are wanted, a window at a time."""

    #: Whether it takes a computation to look at any cell.
    lazy = False

    @property
    def identity(self) -> list[Any]:
        """What decides the cells, in a form that hashes alike in every process."""
        raise NotImplementedError

    def __call__(self, window: GridWindow) -> np.ndarray:
        """True for the wanted cells. It broadcasts to the window's shape."""
        raise NotImplementedError

    def excludes(self, window: GridWindow, box: np.ndarray) -> bool:
        """Whether a quick look shows that no cell is wanted. ``box`` is the window's."""
        raise NotImplementedError

    def add(self, graph: Graph, window: GridWindow) -> Ref:
        """The wanted cells, for a task."""
        return Call(type(self).__call__, graph.share(self), window)


@dataclass(frozen=True)
class RasterMask(Mask):
    """The cells where a raster of booleans is True."""

    raster: GridRaster

    @property
    def lazy(self) -> bool:  # type: ignore[override]
        return self.raster.lazy

    @property
    def identity(self) -> list[Any]:
        return self.raster.identity

    def __call__(self, window: GridWindow) -> np.ndarray:
        return self.raster(window)

    def excludes(self, window: GridWindow, box: np.ndarray) -> bool:
        return not self.lazy and not self.raster.near(window).any()

    def add(self, graph: Graph, window: GridWindow) -> Ref:
        return self.raster.add(graph, window)


def _is_set(values: Any) -> np.ndarray:
    values = np.ma.filled(np.asanyarray(values), 0)
    return np.asarray(values if values.dtype == bool else np.nan_to_num(values) != 0)


def _raster_mask(grid: Grid, given: Any) -> RasterMask:
    raster = grid.align(given, "the mask")[0]
    if not raster.lazy:
        return RasterMask(replace(raster, values=_is_set(raster.values)))
    meta = np.empty((0,) * raster.values.ndim, bool)
    raster = replace(raster, values=da.map_blocks(_is_set, raster.values, meta=meta))
    if math.prod(grid.shape) > _READ_AT_ONCE:
        return RasterMask(raster)
    return RasterMask(GridRaster(np.array(raster(grid.window()), ndmin=len(grid.shape))))


class Area(NamedTuple):
    """A shapely polygon, and the system that its source states."""

    shape: Any
    system: ReferenceSystem | None = None


def geojson_system(document: Mapping[str, Any]) -> ReferenceSystem | None:
    """The system in the ``crs`` member that GeoJSON once had, and that GDAL still writes."""
    member = document.get("crs")
    if isinstance(member, Mapping):
        properties = member.get("properties") or {}
        member = properties.get("name") or (properties.get("code") and f"EPSG:{properties['code']}")
    return ReferenceSystem.of(member) if member else None


def as_area(shape: Any, lines: bool = False) -> Area:
    """Read polygons from GeoJSON or a ``__geo_interface__``; for barriers, ``lines`` too."""
    import shapely
    from shapely.geometry import shape as geometry

    if isinstance(shape, Area):
        return shape
    what, kind = ("the barrier", "polygon or line") if lines else ("the mask", "polygon")
    try:
        geojson = getattr(shape, "__geo_interface__", shape)
        given = [feature.get("geometry", feature) for feature in geojson.get("features", [geojson])]
        with np.errstate(invalid="ignore"):
            parts = [geometry(part) for part in given if part]
        if not np.isfinite(shapely.get_coordinates(parts)).all():
            raise ValueError("a vertex is NaN or infinite")
        area = shapely.union_all(shapely.make_valid(parts))
    except (AttributeError, KeyError, TypeError, ValueError, shapely.errors.ShapelyError) as error:
        raise ValueError(f"{what} is not a valid GeoJSON {kind} ({error!r})") from None
    if not (area.length if lines else area.area):
        raise ValueError(f"{what} is a {area.geom_type} with no area; give a {kind}")
    return Area(area, parse_system(getattr(shape, "crs", None)) or geojson_system(geojson))


def _over_the_date_line(shape: Any, observed: Sequence[np.ndarray]) -> Any:
    """A ring from 170 to -170 goes the short way round, if more observations then lie in it."""
    import shapely

    jumps = abs(np.diff(shapely.get_coordinates(shape)[:, 0]))
    if shape.geom_type != "Polygon" or not ((jumps > 180) & (jumps < 360)).any():
        return shape
    other = shapely.make_valid(
        shapely.transform(shape, lambda vertices: np.c_[vertices[:, 0] % 360, vertices[:, 1]])
    )
    x, y = observed
    if _contains(other, x, y, True).sum() <= _contains(shape, x, y, True).sum():
        return shape
    logger.info("the mask's polygon is taken to cross the antimeridian")
    return other


def _contains(shape: Any, x: np.ndarray, y: np.ndarray, angular: bool) -> np.ndarray:
    import shapely

    with GEOS:
        shapely.prepare(shape)
        if not angular:
            return np.asarray(shapely.intersects_xy(shape, x, y))
        x, (west, _, east, _) = wrapped(x, 0), shape.bounds
        turns = [turn for turn in (-360, 0, 360) if west <= turn + 180 and east >= turn - 180]
        return np.logical_or.reduce([shapely.intersects_xy(shape, x + turn, y) for turn in turns])


@dataclass(frozen=True)
class PolygonMask(Mask):
    """The cells in a shapely polygon, or on its edge."""

    shape: Any
    #: The grid's two axes that it spans, and their conversion to its own.
    plane: tuple[int, int]
    conversion: Conversion
    angular: bool

    @property
    def identity(self) -> list[Any]:
        return [self.shape.wkb, repr(self.conversion)]

    def _any_turn(self, predicate: str, window: GridWindow) -> bool:
        """Whether the shape relates so to the window's box, at any of its longitudes."""
        import shapely

        box = converted_box(self.conversion, [window.places[at] for at in self.plane])
        if np.isnan(box).any():
            return False
        slack = 1e-9 * (1 + abs(box).max())  # which also gives a row of cells an area
        (west, south), (east, north) = box[0] - slack, box[1] + slack
        turns = 360 * (np.arange(-2, 3) - round(west / 360)) if self.angular else 0
        boxes = shapely.box(west + turns, south, east + turns, north)
        with GEOS:
            shapely.prepare(self.shape)
            return bool(getattr(shapely, predicate)(self.shape, boxes).any())

    def __call__(self, window: GridWindow) -> np.ndarray:
        # Cells that a projection cannot place are in no box, so they need a look each.
        if self.conversion.projection is None and self._any_turn("covers", window):
            return np.array(True)
        x, y = self.conversion([window.places[at] for at in self.plane])
        return _contains(self.shape, x, y, self.angular)

    def excludes(self, window: GridWindow, box: np.ndarray) -> bool:
        return not self._any_turn("intersects", window)


def _polygon_mask(grid: Grid, area: Area, frame: Frame, points: np.ndarray | None) -> Mask:
    if len(grid.axes) < 2:
        raise ValueError(f"a polygon masks two axes, but the grid has only {list(grid.axes)}")
    plane, bounds = grid.frame.plane or (0, 1), area.shape.bounds
    grid_frame = grid.frame.take(plane).with_plane((0, 1))
    bare = Frame((Axis("x", "x"), Axis("y", "y")), low=bounds[:2], high=bounds[2:])
    # A polygon that states no system may be in the grid's, the observations', or GeoJSON's own.
    candidates = [bare.replace(system=area.system) if area.system else grid_frame]
    if area.system is None and grid_frame.system is not None:
        others = (frame.system, DEGREES if bare.could_be_degrees() else None)
        candidates += [
            bare.replace(system=system)
            for system in others
            if system and not system.agrees(grid_frame.system)
        ]
    for candidate in candidates:
        conversion, shape = Conversion(), area.shape
        if candidate is not grid_frame:
            sides = "the grid's cells", "the mask"
            conversion = find_conversion(grid_frame, candidate, sides, False)
        if candidate.angular and frame.angular and frame.plane and points is not None:
            shape = _over_the_date_line(shape, [points[:, at] for at in frame.plane])
        mask = PolygonMask(shape, plane, conversion, candidate.angular)
        if sample_mask(grid, mask).share:
            return mask
    raise ValueError(
        f"no cell lies in the mask's polygon, whose bounds are {bounds}; are it and the grid in "
        "one reference system?"
    )


@dataclass(frozen=True)
class HullMask(Mask):
    """The cells in the convex hull of some points: ``normals · (p - origin) + offsets ≤ 0``."""

    #: The model's axes that it spans. On a sphere, ``p`` is their embedding in three dimensions.
    columns: list[int]
    sphere: Sphere | None
    origin: np.ndarray
    normals: np.ndarray
    offsets: np.ndarray

    @classmethod
    def around(cls, frame: Frame, points: np.ndarray) -> "HullMask":
        """The hull in the axes of space. On the sphere its edges are great circles."""
        data = points[:, columns := _hull_columns(frame)]
        if not frame.angular:
            return cls(columns, None, *_facets(data))
        sphere = Sphere.around(data)
        data = sphere.embed(data)
        if data[:, 2].min() < 0.05 * EARTH_RADIUS:
            raise ValueError('the observations span over a hemisphere, so they have no "hull"')
        # Seen from the Earth's centre, great circles are straight, and each is a plane through it.
        origin, normals, offsets = _facets(data[:, :2] / data[:, 2:])
        planes = np.column_stack([normals, offsets - normals @ origin])
        return cls(columns, sphere, np.zeros(3), planes, np.zeros(len(planes)))

    @property
    def identity(self) -> list[Any]:
        return [repr(self.sphere), self.origin, self.normals, self.offsets]

    def _extremes(self, box: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each facet, bounds on how far outside it the points of a box can be."""
        low, high = box[:, self.columns]
        centre, half = (low + high) / 2, (high - low) / 2
        if self.sphere is not None:
            centre = self.sphere.embed(centre)
            half = np.full(3, EARTH_RADIUS * math.radians(math.hypot(*half)))
        middle = self.normals @ (centre - self.origin) + self.offsets
        spread = abs(self.normals) @ (half + 1e-14 * abs(centre))
        return middle - spread, middle + spread

    def __call__(self, window: GridWindow) -> np.ndarray:
        places = window.conversion(window.places)
        box = converted_box(Conversion(), places)
        places = [places[at] for at in self.columns]
        if self.sphere is not None:
            embedded = self.sphere.embed(np.stack(np.broadcast_arrays(*places), axis=-1))
            places = list(np.moveaxis(embedded, -1, 0))
        places = [values - origin for values, origin in zip(places, self.origin)]
        inside, crossing = np.isfinite(sum(places)), self._extremes(box)[1] > 0
        for normal, offset in zip(self.normals[crossing], self.offsets[crossing]):
            inside &= sum(map(np.multiply, normal, places), offset) <= 0
        return np.asarray(inside)

    def excludes(self, window: GridWindow, box: np.ndarray) -> bool:
        return bool((self._extremes(box)[0] > 0).any())


def _hull_columns(frame: Frame) -> list[int]:
    space = [at for at, axis in enumerate(frame.axes) if axis.role != "time"][:3] or [0]
    return list(frame.plane if frame.angular and frame.plane else space)


def hull_vertices(frame: Frame, points: np.ndarray) -> np.ndarray:
    """The few of some points that can be vertices of a `HullMask` around more."""
    from scipy.spatial import ConvexHull

    if len(places := points[:, _hull_columns(frame)]) < 100:
        return points
    if frame.angular:
        places = Sphere.around(places).embed(places)
        if places[:, 2].min() <= 0:  # they have no hull, which any sample of them will show
            return points[:0]
        places = places[:, :2] / places[:, 2:]
    span = np.ptp(places, axis=0)
    places = (places - places.min(axis=0))[:, span > 0] / span[span > 0]
    if places.shape[1] < 2:
        return points[np.r_[0, places.argmin(axis=0), places.argmax(axis=0)]]
    return np.asarray(points[ConvexHull(places, qhull_options="QJ").vertices])  # flat ones too


def _facets(points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The origin, the normals and the offsets of a hull that is wider by the rounding."""
    from scipy.spatial import ConvexHull, QhullError

    low, span = points.min(axis=0), np.ptp(points, axis=0)
    varies = span > 0  # a level survey has the hull of its plan
    if (count := int(varies.sum())) < 2:
        equations = np.array([[-1.0, 0], [1, -1]])[: 2 * count, 1 - count :]
    else:
        try:
            equations = ConvexHull((points - low)[:, varies] / span[varies]).equations
        except QhullError:
            raise ValueError(
                'the observations lie on one line or plane, so their "hull" is empty; give a '
                "polygon"
            ) from None
    normals = np.zeros((len(equations), len(low)))
    normals[:, varies] = equations[:, :-1] / span[varies]
    return low, normals, equations[:, -1] - 1e-9


class MaskSample(NamedTuple):
    """Some wanted cells, as an index for each dimension, and an estimate of the share of all."""

    positions: tuple[np.ndarray, ...]
    #: Zero only if no cell is wanted.
    share: float


def sample_mask(grid: Grid, mask: Mask | None) -> MaskSample:
    """Wanted cells from all over the grid. Under a lazy mask, any cell may be wanted."""
    size = math.prod(grid.shape)
    if mask is None or mask.lazy:
        return MaskSample(np.unravel_index(spread_rows(size), grid.shape), 1.0)
    window = grid.lattice()
    rows = np.flatnonzero(np.broadcast_to(mask(window), window.shape))
    share = len(rows) / math.prod(window.shape)
    # A small area may lie between the cells of the lattice.
    for tile in grid.windows(grid.tiles()) if not share and window.shape != grid.shape else ():
        if (box := tile.box()) is not None and not mask.excludes(tile, box):
            window, rows = tile, np.flatnonzero(np.broadcast_to(mask(tile), tile.shape))
            if share := len(rows) / size:
                break
    index = np.unravel_index(rows[spread_rows(len(rows))], window.shape)
    return MaskSample(tuple(r.start + r.step * at for r, at in zip(window.ranges, index)), share)


def is_area(mask: Any) -> bool:
    """Whether the mask is a polygon in some form."""
    return (
        isinstance(mask, Area | Mapping)
        or hasattr(type(mask), "__geo_interface__")
        or (not hasattr(mask, "dims") and hasattr(mask, "__geo_interface__"))
    )


def mask_system(mask: Any) -> ReferenceSystem | None:
    """The system that a mask states."""
    return as_area(mask).system if is_area(mask) else stated_system(mask)


def read_mask(grid: Grid, mask: Any, frame: Frame, points: np.ndarray | None) -> Mask | None:
    """The cells where a raster is not 0 or missing, or inside an outline.

    ``frame`` and ``points`` are those of the observations.
    """
    if mask is None:
        return None
    if isinstance(mask, str):
        if mask != "hull":
            raise ValueError(f'mask must be a raster, a polygon or "hull", not {mask[:80]!r}')
        if points is None or not len(points):
            raise ValueError('mask="hull" needs observations, and this model has none')
        return HullMask.around(frame, points)
    if is_area(mask):
        return _polygon_mask(grid, as_area(mask), frame, points)
    return _raster_mask(grid, mask)
