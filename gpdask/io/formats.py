"""Tables that are not plain text: spreadsheets, Parquet and GeoJSON."""

import json
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gpdask.io.cells import Source
from gpdask.io.header import find_header
from gpdask.io.text import encodings, open_bytes, open_text
from gpdask.runtime.resources import gigabytes

MOST_ROWS = 100_000_000
#: Bytes of a text file, and of the formats that have to be parsed whole.
MOST_BYTES, MOST_PARSED = 10 * 10**9, 10**9


def refuse_size(path: Path, size: int, limit: int) -> None:
    """Stop at a file of more than ``limit`` bytes."""
    if size > limit:
        raise ValueError(
            f"{path} holds {gigabytes(size)}, past the limit of {gigabytes(limit)} for its format; "
            "save the columns that you need as Parquet"
        )


def refuse_length(path: Path, rows: int) -> None:
    """Stop at a table of more than `MOST_ROWS`."""
    if rows > MOST_ROWS:
        raise ValueError(f"{path} has {rows:,} rows or more, past the limit of {MOST_ROWS:,}")


def _whole(cells: pd.DataFrame, names: list[str], unit: str, **more: Any) -> Source:
    return Source(names, lambda _: iter([cells.infer_objects()]), unit, **more)


def _text(cell: Any) -> str:
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell).strip()


def sheets(path: Path) -> dict[str, Source]:
    """Each sheet that holds a table."""
    from python_calamine import CalamineError, CalamineWorkbook

    size, found = path.stat().st_size, {}
    try:
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                size = sum(member.file_size for member in archive.infolist())
        refuse_size(path, size, MOST_PARSED)
        with path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
        tables = {n: book.get_sheet_by_name(n).to_python(False) for n in book.sheet_names}
    except (CalamineError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} is damaged, or is no spreadsheet ({error})") from None
    for name, rows in tables.items():
        filled = [j for row in rows[:200] for j, cell in enumerate(row) if cell != ""]
        margin = min(filled, default=0)
        head = {i: [_text(cell) for cell in row[margin:]] for i, row in enumerate(rows[:200])}
        if header := find_header(head):
            start, names = header
            cells = pd.DataFrame([row[margin:] for row in rows[start:]], dtype=object)
            cells.index += start + 1
            found[name] = _whole(cells.mask(cells == ""), names, "row")
    return found


def parquet_source(path: Path) -> Source:
    """Only the columns that are asked for are read."""
    import pyarrow
    from pyarrow import parquet

    try:
        metadata = parquet.read_metadata(path)
    except pyarrow.ArrowException as error:
        raise ValueError(f"{path} is a damaged Parquet file ({error})") from None
    refuse_length(path, metadata.num_rows)
    names = metadata.schema.to_arrow_schema().names

    def chunks(positions: Sequence[int]) -> Iterator[pd.DataFrame]:
        table = parquet.read_table(path, columns=[names[at] for at in positions])
        cells = table.to_pandas(ignore_metadata=True, date_as_object=False)
        yield cells.set_axis(list(positions), axis=1).set_axis(range(1, len(cells) + 1))

    return Source([name.strip() for name in names], chunks, "row")


def read_json(path: Path, encoding: str | None = None) -> Any:
    """A JSON file in any of the encodings that tables come in."""
    refuse_size(path, path.stat().st_size, MOST_PARSED)
    with open_bytes(path) as raw:
        encoding = encoding or encodings(raw.read(1 << 16))[0]
    with open_text(path, encoding) as file:
        text = file.read(MOST_PARSED + 1)
    refuse_size(path, len(text), MOST_PARSED)
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not valid JSON: {error}") from None


def geojson_source(path: Path, encoding: str | None, wanted: Sequence[str]) -> Source:
    """Points, as ``lon`` and ``lat``, or as ``x`` and ``y`` if they are projected or asked for."""
    document = read_json(path, encoding)
    features = document.get("features") if isinstance(document, dict) else None
    if not features or not isinstance(features, list):
        raise ValueError(f"{path} needs a GeoJSON FeatureCollection with one or more points")
    places, records = np.full((len(features), 3), np.nan), []
    for row, feature in enumerate(features):
        try:
            geometry = feature.get("geometry") or {"type": "Point", "coordinates": []}
            if geometry["type"] != "Point":
                raise ValueError(f"it is a {geometry['type']}")
            own = geometry["coordinates"][:3]
            places[row, : len(own)] = own
            records.append(dict(feature.get("properties") or {}))
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise ValueError(f"feature {row + 1} of {path} is no point ({error})") from None
    properties = pd.DataFrame(records, dtype=object)
    system, own = str(document.get("crs") or "CRS84"), {n.casefold() for n in properties}
    degrees = ("CRS84" in system or "4326" in system) and not (abs(places[:, :2]) > (360, 90)).any()
    planar = not degrees or {"x", "y"} <= {name.casefold() for name in wanted} - own
    axes = ["x", "y"] if planar else ["lon", "lat"]
    columns = dict(zip([*axes, "z"], places.T[: 3 - np.isnan(places[:, 2]).all()]))
    columns = {name: v for name, v in columns.items() if name in axes or name not in own}
    columns |= {n: properties[n].to_numpy() for n in properties if n.casefold() not in columns}
    cells = pd.DataFrame(dict(enumerate(columns.values())), range(1, len(features) + 1))
    return _whole(cells, list(columns), "feature", coordinates=tuple(axes))
