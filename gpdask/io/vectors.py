"""Points and polygons from GeoJSON, GeoPackage, Shapefile, FlatGeobuf, GeoParquet and WKT."""

import json
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpdask.frame.labelled import point_coordinates
from gpdask.frame.systems import ReferenceSystem, parse_system
from gpdask.inputs.masks import Area, as_area, geojson_system
from gpdask.io import limits
from gpdask.io.archives import RASTERS, VECTORS, Unpacked, choose_layer
from gpdask.io.cells import Source
from gpdask.io.extras import import_extra
from gpdask.io.formats import read_json
from gpdask.io.text import open_bytes
from gpdask.notices import brief, warn

_MARKS = (b"SQLite format 3\0", b"\0\0\x27\x0a", b"fgb\x03")


class Layer(NamedTuple):
    """Shapely geometries, with their attributes."""

    shapes: np.ndarray
    fields: Mapping[str, Any]
    system: ReferenceSystem | None


def main_file(path: Path) -> Path:
    """The ``.shp`` for any part of a Shapefile."""
    if path.suffix.lower() in (".dbf", ".shx", ".prj", ".cpg"):
        others = (path.with_suffix(suffix) for suffix in (".shp", ".SHP"))
        return next(filter(Path.exists, others), path)
    return path


def _ogr_layer(path: Path, layer: str | None, encoding: str | None, fields: bool) -> Layer:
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


def _parquet_layer(path: Path) -> Layer | None:
    import shapely
    from pyarrow import parquet

    metadata = parquet.read_metadata(path)
    if not (described := (metadata.metadata or {}).get(b"geo")):
        return None
    name = (geo := json.loads(described))["primary_column"]
    if geo["columns"][name].get("encoding") != "WKB":
        return None
    limits.refuse_length(path, metadata.num_rows)
    table = parquet.read_table(path).to_pandas(ignore_metadata=True, date_as_object=False)
    shapes = shapely.from_wkb(table.pop(name).to_numpy())
    crs = geo["columns"][name].get("crs", "OGC:CRS84")
    return Layer(shapes, {str(column): table[column].array for column in table}, parse_system(crs))


def read_layer(
    path: Path, head: bytes, layer: str | None, encoding: str | None = None, fields: bool = True
) -> Layer | None:
    """The features of a binary file that begins with ``head``, or None if it has none."""
    if head.startswith(_MARKS):
        return _ogr_layer(path, layer, encoding, fields)
    return _parquet_layer(path) if head.startswith(b"PAR1") else None


def _source(
    places: np.ndarray,
    fields: Mapping[str, Any],
    axes: Sequence[str],
    system: ReferenceSystem | None,
) -> Source:
    """A table of points. The geometry replaces attributes of the same names, which may be stale."""
    field_names = {name.casefold() for name in fields}
    columns: dict[str, Any] = dict(zip(axes, places.T))
    if "z" not in field_names and not np.isnan(places[:, 2]).all():
        columns["z"] = places[:, 2]
    columns |= {name: values for name, values in fields.items() if name.casefold() not in axes}
    cells = pd.DataFrame(dict(enumerate(columns.values())), range(1, len(places) + 1))
    return Source.whole(cells, list(columns), "feature", coordinates=tuple(axes), system=system)


def _asks_for_plane(wanted: Sequence[str], fields: Any) -> bool:
    return {"x", "y"} <= {name.casefold() for name in wanted} - {
        field.casefold() for field in fields
    }


def layer_source(path: Path, layer: Layer, wanted: Sequence[str]) -> Source:
    """Points, as ``lon`` and ``lat``, or as ``x`` and ``y`` if they are projected or asked for."""
    import shapely

    shapes, system = layer.shapes, layer.system
    if not len(shapes):
        raise ValueError(f"{path} has no features")
    if shapely.is_missing(shapes).all():
        cells = pd.DataFrame(dict(enumerate(layer.fields.values())), range(1, len(shapes) + 1))
        return Source.whole(cells, list(layer.fields), "row")
    if len(bad := np.flatnonzero(shapely.get_num_coordinates(shapes) > 1)):
        raise ValueError(
            f"feature {bad[0] + 1} of {path} is no point (it is a {shapes[bad[0]].geom_type}); "
            "export centroids or single points, or give polygons to --mask"
        )
    places = point_coordinates(shapes)
    places[places < -1e38] = np.nan  # a Shapefile's word for no data
    degrees = system is not None and system.angular and not _asks_for_plane(wanted, layer.fields)
    return _source(places, layer.fields, ("lon", "lat") if degrees else ("x", "y"), system)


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
    axes = ("lon", "lat") if degrees and not _asks_for_plane(wanted, table) else ("x", "y")
    return _source(places, {name: table[name].to_numpy() for name in table}, axes, system)


def _area(path: Path, name: str | None) -> Area | None:
    import shapely

    with open_bytes(path) as file:
        head = file.read(256)
    if (layer := read_layer(path, head, name, fields=False)) is not None:
        shapes = shapely.make_valid(layer.shapes[~shapely.is_missing(layer.shapes)])
        return as_area(shapely.union_all(shapes))._replace(system=layer.system)
    head = head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n").upper()
    if head.startswith(b"{"):
        return as_area(read_json(path))
    if head.startswith((b"POLYGON", b"MULTIPOLYGON")):
        try:
            return as_area(shapely.from_wkt(path.read_text("utf-8-sig")))
        except shapely.errors.ShapelyError as error:
            raise ValueError(f"{path} is not valid WKT: {error}") from None
    return None


def open_area(path: Path, layer: str | None = None) -> Area | None:
    """All the polygons in a file as one, or None if it is of no vector format."""
    if path.is_dir():
        return None
    unpacked = Unpacked(main_file(path), layer, (*VECTORS, *RASTERS, ".wkt"))
    with unpacked.naming() as file:
        return _area(file, unpacked.layer)
