"""Parquet and GeoParquet, of which only the rows and columns that are asked for are read."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpdask.frame.systems import ReferenceSystem, parse_system
from gpdask.io import geometry, limits
from gpdask.io.cells import Part, Source

_BATCH = 1 << 18


class _Geometry(NamedTuple):
    column: str
    #: ``"wkb"``, or the type of a native column, such as ``"point"``.
    encoding: str
    system: ReferenceSystem | None
    has_z: bool


@contextmanager
def _opened(file: Any) -> Iterator[Any]:
    import pyarrow
    from pyarrow import parquet

    try:
        with file.open("rb") as stream:
            # With a buffer, a row group of any size is read a page at a time.
            yield parquet.ParquetFile(stream, buffer_size=1 << 20, pre_buffer=False)
    except (pyarrow.ArrowException, OSError) as error:
        # Arrow calls a bad page an OSError, but gives it no number, as the system would.
        if isinstance(error, MemoryError) or getattr(error, "errno", None):
            raise
        if isinstance(error, OSError) and type(error) is not OSError:
            raise
        raise ValueError(f"{file} is a damaged Parquet file ({error})") from None


def _geometry(table: Any, file: Any) -> _Geometry | None:
    if not (described := (table.metadata.metadata or {}).get(b"geo")):
        return None
    try:
        name = (geo := json.loads(described))["primary_column"]
        about = geo["columns"][name]
        encoding, types = about["encoding"].lower(), about.get("geometry_types") or ()
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"the GeoParquet metadata of {file} are damaged ({error!r})") from None
    if name not in table.schema_arrow.names:
        return None
    has_z = any(kind.endswith(" Z") for kind in types)
    if not types:  # the writer did not look
        for batch in table.iter_batches(1000, columns=[name], use_threads=False):
            has_z = not np.isnan(_places(batch[0], encoding, 1, file)[:, 2]).all()
            break
    return _Geometry(name, encoding, parse_system(about.get("crs", "OGC:CRS84")), has_z)


def _native_coordinates(points: Any) -> np.ndarray:
    places = np.full((len(points), 3), np.nan)
    if hasattr(points, "field"):
        axes = dict(zip((field.name for field in points.type), points.flatten()))
        for at, name in enumerate("xyz"):
            if name in axes:
                places[:, at] = axes[name].to_numpy(zero_copy_only=False)
    else:  # interleaved, as GeoArrow also allows
        values = points.flatten().to_numpy(zero_copy_only=False).reshape(-1, points.type.list_size)
        present = points.is_valid().to_numpy(zero_copy_only=False)
        places[present, : min(values.shape[1], 3)] = values[:, :3]
    return places


def _shapes(column: Any, encoding: str, file: Any) -> np.ndarray:
    import shapely

    column = getattr(column, "storage", column)
    try:
        if encoding == "wkb":
            return np.asarray(shapely.from_wkb(column.to_numpy(zero_copy_only=False)))
        offsets = list[np.ndarray]()
        while hasattr(column, "offsets"):
            lengths = column.value_lengths().fill_null(0).to_numpy()
            offsets, column = [np.r_[0, np.cumsum(lengths)], *offsets], column.flatten()
        places = _native_coordinates(column)
        places = places[:, :2].copy() if np.isnan(places[:, 2]).all() else places
        kind = shapely.GeometryType[encoding.upper()]
        return np.asarray(shapely.from_ragged_array(kind, places, offsets or None))
    except (shapely.errors.ShapelyError, KeyError, AttributeError) as error:
        raise ValueError(f"the geometry of {file} cannot be read ({error})") from None


def _places(column: Any, encoding: str, first: int, file: Any) -> np.ndarray:
    if encoding == "point":
        return _native_coordinates(getattr(column, "storage", column))
    return geometry.single_points(_shapes(column, encoding, file), file, first)


def read_shapes(file: Any) -> geometry.Layer | None:
    """All the geometries of a GeoParquet file, or None for plain Parquet."""
    with _opened(file) as table:
        if (found := _geometry(table, file)) is None:
            return None
        limits.refuse_length(file, table.metadata.num_rows)
        batches = table.iter_batches(_BATCH, columns=[found.column], use_threads=False)
        shapes = [_shapes(batch[0], found.encoding, file) for batch in batches]
    return geometry.Layer(np.concatenate([np.empty(0, object), *shapes]), {}, found.system)


def _chunks(
    columns: Sequence[str | int],
    shapes: tuple[str, str] | None,
    start: int,
    stop: int,
    file: Any,
    positions: Sequence[int],
) -> Iterator[pd.DataFrame]:
    """The rows from ``start`` to ``stop``. A number among the columns is an axis of the points."""
    wanted = {at: columns[at] for at in positions}
    stored = [name for name in wanted.values() if isinstance(name, str)]
    placed = shapes if len(stored) < len(wanted) else None
    with _opened(file) as table:
        sizes = [table.metadata.row_group(i).num_rows for i in range(table.num_row_groups)]
        edges = np.cumsum([0, *sizes])
        groups = [i for i in range(len(sizes)) if edges[i] < stop and edges[i + 1] > start]
        if not groups:
            yield pd.DataFrame({at: np.empty(0) for at in positions})
            return
        names, row = [*stored, *(placed or ())[:1]], int(edges[groups[0]])
        for batch in table.iter_batches(_BATCH, groups, names, use_threads=False):
            first, row = max(row, start), row + len(batch)
            if row <= start:
                continue
            batch = batch.slice(first - (row - len(batch)), min(row, stop) - first)
            cells = batch.select(stored).to_pandas(
                ignore_metadata=True, date_as_object=False, use_threads=False
            )
            places = placed and _places(batch[placed[0]], placed[1], first + 1, file)
            values = {
                at: cells[name].array if isinstance(name, str) else places[:, name]  # type: ignore[index,call-overload]
                for at, name in wanted.items()
            }
            yield pd.DataFrame(values, range(first + 1, first + 1 + len(batch)), copy=False)
            if row >= stop:
                return


def _spans(sizes: Sequence[int]) -> Iterator[tuple[int, int]]:
    """Runs of whole row groups, and even parts of a group that is too long by itself."""
    start = end = 0
    for size in sizes:
        if end > start and end - start + size > limits.PARTITION_ROWS:
            yield start, (start := end)
        end += size
        if size > limits.PARTITION_ROWS:
            cuts = np.linspace(start, end, -(-size // limits.PARTITION_ROWS) + 1).astype(int)
            yield from zip(cuts[:-1].tolist(), cuts[1:].tolist())
            start = end
    if end > start:
        yield start, end


def parquet_source(file: Any, wanted: Sequence[str]) -> Source:
    """The file's columns. Its points come first, named as `geometry.axis_names` tells."""
    with _opened(file) as table:
        found, fields = _geometry(table, file), table.schema_arrow.names
        sizes = [table.metadata.row_group(i).num_rows for i in range(table.num_row_groups)]
    columns: dict[str, str | int] = {name: name for name in fields}
    about: dict[str, Any] = {"unit": "row"}
    if found is not None:
        del columns[found.column]
        axes = geometry.axis_names(found.system, wanted, columns)
        columns = geometry.with_axes(axes, range(2 + found.has_z), columns)
        about = {"unit": "feature", "coordinates": axes, "system": found.system}
    read = partial(_chunks, list(columns.values()), found and (found.column, found.encoding))
    parts = [Part(start + 1, stop, partial(read, start, stop)) for start, stop in _spans(sizes)]
    return Source(
        [name.strip() for name in columns],
        partial(read, 0, sum(sizes), file),
        length=sum(sizes),
        split=lambda _: parts,
        **about,
    )
