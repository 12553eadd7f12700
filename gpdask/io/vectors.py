"""Points and polygons from GeoJSON, GeoPackage, Shapefile, FlatGeobuf, GeoParquet and WKT."""

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gpdask.frame.systems import ReferenceSystem, parse_system
from gpdask.inputs.masks import Area, as_area, geojson_system
from gpdask.io import limits
from gpdask.io.archives import RASTERS, VECTORS, Unpacked, choose_layer
from gpdask.io.cells import Source
from gpdask.io.extras import import_extra
from gpdask.io.formats import read_json
from gpdask.io.geometry import Layer, asks_for_plane, axis_names, single_points, with_axes
from gpdask.io.parquet import read_shapes
from gpdask.io.text import open_bytes
from gpdask.notices import brief, warn
from gpdask.storage.location import Location

MARKS = (b"SQLite format 3\0", b"\0\0\x27\x0a", b"fgb\x03")
SHAPEFILE_PARTS = (".dbf", ".shx", ".prj", ".cpg")


def main_file(path: Location) -> Location:
    """The ``.shp`` for any part of a Shapefile."""
    if path.suffix in SHAPEFILE_PARTS:
        others = (path.renamed(path.name[:-4] + suffix) for suffix in (".shp", ".SHP"))
        return next((other for other in others if other.exists()), path)
    return path


def read_layer(
    path: Path, layer: str | None, encoding: str | None = None, fields: bool = True
) -> Layer:
    """The features of a file that begins with one of the `MARKS`."""
    import shapely

    pyogrio, name = import_extra("pyogrio", "gis", path), str(path.absolute())
    limits.refuse_size(path, path.stat().st_size, limits.MOST_BYTES)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of measures that are dropped, and of file endings
            listed = pyogrio.list_layers(name).tolist()
            spatial = [title for title, kind in listed if kind or layer]
            layer = choose_layer(path, spatial or [title for title, _ in listed], layer)
            count = pyogrio.read_info(name, layer=layer, force_feature_count=True)["features"]
            limits.refuse_length(path, count)
            meta, _, shapes, columns = pyogrio.raw.read(
                name,
                layer=layer,
                encoding=encoding,
                columns=None if fields else [],
                datetime_as_string=True,
            )
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
        cause = brief(str(error).replace(name, str(path)), 400)
        raise ValueError(f"{path} is damaged, or a part of it is missing ({cause})") from None
    shapes = np.full(count, None) if shapes is None else shapely.from_wkb(shapes)
    if path.suffix.lower() == ".shp":
        _check_shapefile(path)
    return Layer(shapes, dict(zip(meta["fields"], columns)), parse_system(meta["crs"]))


def _check_shapefile(path: Path) -> None:
    """GDAL gives empty features for the part of a Shapefile that is cut off."""
    with path.open("rb") as file:
        length = 2 * int.from_bytes(file.read(28)[24:], "big")
    if length > path.stat().st_size:
        raise ValueError(f"{path} is cut short or damaged; copy it again")


def _source(
    places: np.ndarray,
    fields: Mapping[str, Any],
    axes: Sequence[str],
    system: ReferenceSystem | None,
) -> Source:
    columns = with_axes(axes, list(places.T[: 2 if np.isnan(places[:, 2]).all() else 3]), fields)
    cells = pd.DataFrame(dict(enumerate(columns.values())), range(1, len(places) + 1))
    return Source.whole(cells, list(columns), "feature", coordinates=tuple(axes), system=system)


def layer_source(path: Path, layer: Layer, wanted: Sequence[str]) -> Source:
    """Points, as ``lon`` and ``lat``, or as ``x`` and ``y`` if they are projected or asked for."""
    import shapely

    shapes, system = layer.shapes, layer.system
    if not len(shapes):
        raise ValueError(f"{path} has no features")
    if shapely.is_missing(shapes).all():
        cells = pd.DataFrame(dict(enumerate(layer.fields.values())), range(1, len(shapes) + 1))
        return Source.whole(cells, list(layer.fields), "row")
    axes = axis_names(system, wanted, layer.fields)
    return _source(single_points(shapes, path), layer.fields, axes, system)


def geojson_source(path: Path, encoding: str | None, wanted: Sequence[str]) -> Source:
    """As `layer_source`. Without a ``crs`` member, coordinates that can be degrees are."""
    document = read_json(path, encoding)
    features = document.get("features") if isinstance(document, dict) else None
    if not features or not isinstance(features, list):
        raise ValueError(f"{path} needs a GeoJSON FeatureCollection with one or more points")
    places, records = np.full((len(features), 3), np.nan), []
    for row, feature in enumerate(features):
        try:
            geometry = feature.get("geometry") or {"type": "Point", "coordinates": []}
            position: Any = geometry.get("coordinates")
            if geometry["type"] == "MultiPoint" and len(position) == 1:
                position = position[0]
            elif geometry["type"] != "Point":
                raise ValueError(f"it is a {geometry['type']}")
            places[row, : len(position[:3])] = position[:3]
            records.append(dict(feature.get("properties") or {}))
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise ValueError(f"feature {row + 1} of {path} is no point ({brief(error)})") from None
    table, system = pd.DataFrame(records, dtype=object), geojson_system(document)
    degrees = system is None or system.angular
    if degrees and (abs(places[:, :2]) > (360, 90)).any():
        if system is not None:
            warn(f"{path} says that it is in {system}, but holds no degrees; that label is ignored")
        degrees, system = False, None
    axes = ("lon", "lat") if degrees and not asks_for_plane(wanted, table) else ("x", "y")
    return _source(places, {name: table[name].to_numpy() for name in table}, axes, system)


def _area(path: Path, name: str | None, lines: bool) -> Area | None:
    import shapely

    with open_bytes(path) as file:
        head = file.read(256)
    layer = read_layer(path, name, fields=False) if head.startswith(MARKS) else None
    if layer := read_shapes(path) if head.startswith(b"PAR1") else layer:
        shapes = shapely.make_valid(layer.shapes[~shapely.is_missing(layer.shapes)])
        return as_area(shapely.union_all(shapes), lines)._replace(system=layer.system)
    head = head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n").upper()
    if head.startswith(b"{"):
        return as_area(read_json(path), lines)
    if head.startswith((b"POLYGON", b"MULTIPOLYGON", b"LINESTRING", b"MULTILINE", b"GEOMETRYCOLL")):
        try:
            return as_area(shapely.from_wkt(path.read_text("utf-8-sig")), lines)
        except shapely.errors.ShapelyError as error:
            raise ValueError(f"{path} is not valid WKT: {error}") from None
    return None


def open_area(path: Location, layer: str | None = None, *, lines: bool = False) -> Area | None:
    """All the polygons in a file as one, with any ``lines``, or None if it has no vectors."""
    if path.is_dir():
        return None
    unpacked = Unpacked(main_file(path), layer, (*VECTORS, *RASTERS, ".wkt"))
    with unpacked.naming() as file:
        return _area(file, unpacked.layer, lines)
