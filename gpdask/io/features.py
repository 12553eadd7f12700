"""A table as points in a GeoPackage or in GeoJSON."""

import json
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gpdask.frame.frame import wrapped
from gpdask.frame.systems import DEGREES, ReferenceSystem
from gpdask.io.extras import import_extra
from gpdask.notices import warn

FORMATS = (".gpkg", ".geojson")


def check(axes: Sequence[Any], system: ReferenceSystem | None, path: Any) -> None:
    """Refuse points that the format cannot place."""
    if len(axes) < 2:
        raise ValueError(f"{path} needs two horizontal coordinates; write CSV or NetCDF")
    if path.suffix.lower() == ".gpkg":
        import_extra("pyogrio", "gis", path)
    elif system is None:
        raise ValueError(
            "GeoJSON holds longitudes and latitudes, but these points have no reference system to "
            "convert from; pass --crs (crs=), or write CSV"
        )
    else:
        middle = tuple(float(axis.mean()) for axis in axes)
        system.find_route(DEGREES, [middle] if np.isfinite(middle).all() else [])


def _to_geojson(table: pd.DataFrame, x: Any, y: Any, system: ReferenceSystem, path: Path) -> None:
    if not system.assumed:
        x, y = system.project(DEGREES, x, y)
    x = wrapped(x, 0)
    dates = {
        n: table[n].map(pd.Timestamp.isoformat, "ignore") for n in table.select_dtypes("datetime")
    }
    cells = table.replace([np.inf, -np.inf], np.nan).assign(**dates).astype(object)
    rows = cells.where(cells.notna(), None).itertuples(index=False, name=None)
    with path.open("w", encoding="utf-8") as file:
        file.write('{"type": "FeatureCollection", "features": [')
        for number, (row, place) in enumerate(zip(rows, np.c_[x, y].tolist())):
            point = {"type": "Point", "coordinates": place} if np.isfinite(place).all() else None
            feature = {"type": "Feature", "geometry": point, "properties": dict(zip(table, row))}
            file.write(
                f"{',' * bool(number)}\n{json.dumps(feature, ensure_ascii=False, default=str)}"
            )
        file.write("\n]}\n")


def _free(name: str, taken: Sequence[str]) -> str:
    return _free(f"{name}_", taken) if name.casefold() in map(str.casefold, taken) else name


def _to_geopackage(
    table: pd.DataFrame, x: Any, y: Any, system: ReferenceSystem | None, path: Path
) -> None:
    import shapely

    pyogrio, names = import_extra("pyogrio", "gis", path), [str(name) for name in table]
    for at, name in enumerate(names):
        if _free(name, names[:at]) != name:
            names[at] = _free(name, names)
            warn(f"a GeoPackage's columns must differ by more than case, so {name} is {names[at]}")
    if system is None:
        warn("the GeoPackage has no reference system, so a GIS cannot place it; pass --crs")
    points = np.where(np.isfinite(x + y), shapely.points(x, y), None)
    columns = [table[name].to_numpy() for name in table]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "'crs' was not provided")
        pyogrio.raw.write(
            str(path.absolute()),
            shapely.to_wkb(points),
            [column.astype("M8[ms]") if column.dtype.kind == "M" else column for column in columns],
            names,
            layer=path.stem,
            driver="GPKG",
            geometry_type="Point",
            crs=system and system.crs.to_wkt(),
            layer_metadata={key: str(value) for key, value in table.attrs.items()},
            dataset_options={"VERSION": "1.2"},  # older GIS programs warn of later ones
            layer_options={"FID": _free("fid", names), "GEOMETRY_NAME": _free("geom", names)},
        )
    # GDAL tells nothing of a failure as it closes the file, when it builds the index.
    written = pyogrio.read_info(str(path.absolute()), force_feature_count=True)
    if written["features"] != len(table) or not written["capabilities"]["fast_spatial_filter"]:
        raise OSError(f"{path.name} does not read back as it was written; write it again")


def _in_seconds(table: pd.DataFrame) -> pd.DataFrame:
    """``table`` with durations in seconds and no float16, since neither format has those types."""
    table = table.astype(dict.fromkeys(table.select_dtypes("float16"), "f4"))
    return table.assign(
        **{n: table[n].dt.total_seconds() for n in table.select_dtypes("timedelta")}
    )


def write(table: pd.DataFrame, x: Any, y: Any, system: ReferenceSystem | None, path: Path) -> None:
    """Write a point at each ``x`` and ``y``, with its row as attributes. GeoJSON is in WGS 84."""
    table = _in_seconds(table)
    if path.suffix.lower() == ".gpkg":
        _to_geopackage(table, x, y, system, path)
    else:
        assert system is not None
        _to_geojson(table, x, y, system, path)
