"""Tables that are not plain text: spreadsheets and JSON."""

import json
import zipfile
from pathlib import Path
from typing import Any

import pandas as pd

from gpdask.io import limits
from gpdask.io.cells import Source
from gpdask.io.header import find_header
from gpdask.io.text import encodings, open_bytes, open_text


def _text(cell: Any) -> str:
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell).strip()


def sheets(path: Path) -> dict[str, Source]:
    """Each sheet that holds a table."""
    from python_calamine import CalamineError, CalamineWorkbook

    size, sources = path.stat().st_size, {}
    try:
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                size = sum(member.file_size for member in archive.infolist())
        limits.refuse_size(path, size, limits.MOST_PARSED)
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
            texts = [
                cell.strip() for cell in cells.iloc[:200].to_numpy().flat if isinstance(cell, str)
            ]
            sources[name] = Source.whole(cells.mask(cells == ""), names, "row").with_marks(texts)
    return sources


def read_json(path: Path, encoding: str | None = None) -> Any:
    """A JSON file in any of the encodings that tables come in."""
    limits.refuse_size(path, path.stat().st_size, limits.MOST_PARSED)
    with open_bytes(path) as raw:
        encoding = encoding or encodings(raw.read(1 << 16))[0]
    with open_text(path, encoding) as file:
        text = file.read(limits.MOST_PARSED + 1)
    limits.refuse_size(path, len(text), limits.MOST_PARSED)
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not valid JSON: {error}") from None
