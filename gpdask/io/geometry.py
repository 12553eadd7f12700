"""Point geometries as the coordinate columns of a table, whatever the format."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpdask.frame.labelled import point_coordinates
from gpdask.frame.systems import ReferenceSystem


class Layer(NamedTuple):
    """Shapely geometries, with their attributes."""

    shapes: np.ndarray
    fields: Mapping[str, Any]
    system: ReferenceSystem | None


def single_points(shapes: np.ndarray, path: Any, first: int = 1) -> np.ndarray:
    """The (n, 3) coordinates of features that are numbered from ``first``."""
    import shapely

    if len(bad := np.flatnonzero(shapely.get_num_coordinates(shapes) > 1)):
        raise ValueError(
            f"feature {bad[0] + first} of {path} is no point (it is a {shapes[bad[0]].geom_type}); "
            "export centroids or single points, or give polygons to --mask"
        )
    places = point_coordinates(shapes)
    places[places < -1e38] = np.nan  # a Shapefile's word for no data
    return places


def asks_for_plane(wanted: Sequence[str], fields: Iterable[str]) -> bool:
    """Whether x and y are wanted, and only the geometry can give them."""
    return {"x", "y"} <= {name.casefold() for name in wanted} - {f.casefold() for f in fields}


def axis_names(
    system: ReferenceSystem | None, wanted: Sequence[str], fields: Iterable[str]
) -> tuple[str, str]:
    """``lon`` and ``lat``, or ``x`` and ``y`` if the points are projected or those are wanted."""
    degrees = system is not None and system.angular and not asks_for_plane(wanted, fields)
    return ("lon", "lat") if degrees else ("x", "y")


def with_axes(axes: Sequence[str], places: Sequence[Any], fields: Mapping[str, Any]) -> Any:
    """Two or three ``places`` by name, then the fields but for namesakes, which may be stale."""
    columns = dict(zip(axes, places))
    if len(places) > 2 and "z" not in {name.casefold() for name in fields}:
        columns["z"] = places[2]
    return columns | {name: field for name, field in fields.items() if name.casefold() not in axes}
