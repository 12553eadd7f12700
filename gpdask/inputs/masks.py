"""Which cells of a grid are wanted, and values at those cells put back on the grid."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpdask.frame.axes import Axis
from gpdask.frame.conversion import find_conversion
from gpdask.frame.frame import Frame, wrapped
from gpdask.frame.systems import DEGREES, ReferenceSystem, parse_system, stated_system
from gpdask.inputs.grid import Grid, GridWindow
from gpdask.kernels.geometry import EARTH_RADIUS, Sphere
from gpdask.notices import logger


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


def as_area(shape: Any) -> Area:
    """Read a polygon from GeoJSON, or from anything with a ``__geo_interface__``."""
    import shapely
    from shapely.geometry import shape as geometry

    if isinstance(shape, Area):
        return shape
    try:
        geojson = getattr(shape, "__geo_interface__", shape)
        given = [feature.get("geometry", feature) for feature in geojson.get("features", [geojson])]
        area = shapely.union_all(shapely.make_valid([geometry(part) for part in given if part]))
    except (AttributeError, KeyError, TypeError, ValueError, shapely.errors.ShapelyError) as error:
        raise ValueError(f"the mask is not a valid GeoJSON polygon ({error!r})") from None
    if not area.area:
        raise ValueError(f"the mask is a {area.geom_type} with no area; give a polygon")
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

    shapely.prepare(shape)
    if not angular:
        return np.asarray(shapely.intersects_xy(shape, x, y))
    x, (west, _, east, _) = wrapped(x, 0), shape.bounds
    turns = [turn for turn in (-360, 0, 360) if west <= turn + 180 and east >= turn - 180]
    return np.logical_or.reduce([shapely.intersects_xy(shape, x + turn, y) for turn in turns])


def _inside(grid: Grid, area: Area, frame: Frame, points: np.ndarray | None) -> np.ndarray:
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
        places, shape = [grid.places[at] for at in plane], area.shape
        if candidate is not grid_frame:
            places = find_conversion(
                grid_frame, candidate, ("the grid's cells", "the mask"), False
            )(places)
        if candidate.angular and frame.angular and frame.plane and points is not None:
            shape = _over_the_date_line(shape, [points[:, at] for at in frame.plane])
        if (inside := _contains(shape, places[0], places[1], candidate.angular)).any():
            return inside
    raise ValueError(
        f"no cell lies in the mask's polygon, whose bounds are {bounds}; are it and the grid in "
        "one reference system?"
    )


def _hull_coordinates(
    frame: Frame, points: np.ndarray, places: Sequence[np.ndarray]
) -> list[np.ndarray]:
    """The ``points`` and the ``places`` as (…, k) coordinates in which hull edges are straight."""
    space = [at for at, axis in enumerate(frame.axes) if axis.role != "time"][:3] or [0]
    columns = list(frame.plane if frame.angular and frame.plane else space)
    both = [points[:, columns], np.stack(np.broadcast_arrays(*(places[a] for a in columns)), -1)]
    if not frame.angular:
        return both
    # Seen from the Earth's centre, great circles are straight.
    data, cells = map(Sphere.around(both[0]).embed, both)
    if data[:, 2].min() < 0.05 * EARTH_RADIUS:
        raise ValueError('the observations span over a hemisphere, so they have no "hull"')
    return [embedded[..., :2] / np.maximum(embedded[..., 2:], 1e-3) for embedded in (data, cells)]


def _in_hull(grid: Grid, frame: Frame, points: np.ndarray) -> np.ndarray:
    from scipy.spatial import ConvexHull, Delaunay, QhullError

    data, cells = _hull_coordinates(frame, points, grid.conversion(grid.places))
    low, span = data.min(axis=0), np.ptp(data, axis=0)
    varies = span > 0  # a level survey has the hull of its plan
    data, cells = ((coords - low)[..., varies] / span[varies] for coords in (data, cells))
    if varies.sum() < 2:
        return np.asarray((abs(cells - 0.5) <= 0.5 + 1e-9).all(axis=-1))
    try:
        corners = Delaunay(data[ConvexHull(data).vertices])
    except QhullError:
        raise ValueError(
            'the observations lie on one line or plane, so their "hull" is empty; give a polygon'
        ) from None
    return np.asarray(corners.find_simplex(np.nan_to_num(cells, nan=-9), tol=1e-9) >= 0)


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


def read_mask(grid: Grid, mask: Any, frame: Frame, points: np.ndarray | None) -> np.ndarray | None:
    """True where a cell is wanted: where a raster is not 0 or missing, or inside an outline.

    ``frame`` and ``points`` are those of the observations.
    """
    if mask is None:
        return None
    if isinstance(mask, str):
        if mask != "hull":
            raise ValueError(f'mask must be a raster, a polygon or "hull", not {mask[:80]!r}')
        if points is None or not len(points):
            raise ValueError('mask="hull" needs observations, and this model has none')
        return np.broadcast_to(_in_hull(grid, frame, points), grid.shape)
    if is_area(mask):
        return np.broadcast_to(_inside(grid, as_area(mask), frame, points), grid.shape)
    values = np.ma.filled(np.asanyarray(grid.align(mask, "the mask")[0]), 0)
    return np.nan_to_num(values) != 0 if values.dtype != bool else values


def cell_table(
    window: GridWindow, rasters: Sequence[np.ndarray], mask: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray | None]:
    """The coordinates and covariates of the wanted cells, and which cells those are."""
    table = np.column_stack([window.points(), *(raster.ravel() for raster in rasters)])
    if np.isinf(table).any():
        raise ValueError("a covariate has infinite values; make them NaN to leave those cells out")
    if mask is None and not np.isnan(table).any():
        return table, None
    keep = ~np.isnan(table).any(axis=1) & (True if mask is None else mask.ravel())
    return table[keep], keep


def fill_window(values: np.ndarray, keep: np.ndarray | None, shape: tuple[int, ...]) -> np.ndarray:
    """(cells, fields) values as (fields, *window), with NaN in the cells that were not kept."""
    if keep is None:
        return np.ascontiguousarray(values.T).reshape(shape)
    out = np.full((shape[0], len(keep)), np.nan)
    out[:, keep] = values.T
    return out.reshape(shape)
