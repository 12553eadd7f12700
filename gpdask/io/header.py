"""Tell the header of a table from the titles above it and the units below it."""

from collections import Counter

from gpdask.frame.names import axis_role, hinted_pair
from gpdask.io.cells import is_missing, looks_like_data

Row = list[str]


def _width(row: Row) -> int:
    return max(j + 1 for j, cell in enumerate(row) if cell)


def _is_comment(row: Row) -> bool:
    return row[0].startswith("#") and not is_missing(row[0]) and not row[0][1:2].isdigit()


def is_marked_row(row: Row) -> bool:
    """Whether a row that begins with ``#`` is that of a sample with a name such as #A3."""
    name = row[0][1:]
    return name[:1].isalnum() and not looks_like_data(name) and sum(map(looks_like_data, row)) > 1


def _name_likeness(row: Row, width: int) -> tuple[bool, ...]:
    filled = [cell for cell in row if cell]
    has_axis = any(axis_role(cell) is not None for cell in filled)
    return has_axis, len(filled) == width, len(set(filled)) == len(filled)


def find_header(rows: dict[int, Row], least: int = 1) -> tuple[int, Row] | None:
    """The number of the first row of data, and the names. Those are empty without a header.

    Gives None unless the data are ``least`` or more cells wide.
    """
    rows = {i: row for i, row in rows.items() if any(row)}
    first = min((i for i, row in rows.items() if not _is_comment(row)), default=0)
    plain = {
        i: row
        for i, row in rows.items()
        if not _is_comment(row) or (i > first and is_marked_row(row))
    }
    data = [i for i, row in plain.items() if any(map(looks_like_data, row))]
    # The later rows decide, because there may be more lines of title than of data.
    late = [plain[i] for i in data[len(data) // 2 :]]
    if not late or (width := Counter(map(_width, late)).most_common(1)[0][0]) < least:
        return None
    numeric = {j for row in late for j, cell in enumerate(row) if looks_like_data(cell)}

    def is_wordy(row: Row) -> bool:
        """Whether it has words above numbers. Names may be years, but not nearly all of them."""
        cells = [cell for j, cell in enumerate(row) if j in numeric and not is_missing(cell)]
        # "<2" may be a detection limit or the name of a fraction, so it tells nothing.
        cells = [cell for cell in cells if not cell.startswith(("<", ">"))]
        words = [cell for cell in cells if not looks_like_data(cell)]
        if len(words) in (0, len(cells)):
            return bool(words)
        return sum(axis_role(cell) is not None for cell in words) > 1 or bool(hinted_pair(words))

    def is_full(row: Row) -> bool:
        return sum(map(bool, row)) >= max(width - 1 - width // 4, min(width, 2))

    start = next((i for i in data if is_full(plain[i]) and not is_wordy(plain[i])), None)
    if start is None:
        return None
    above = [i for i, row in plain.items() if i < start and is_full(row) and is_wordy(row)]
    if above:
        header = max(above, key=lambda i: (_name_likeness(rows[i], width), -i))
        units = [i for i in plain if header < i < start and i not in data and is_wordy(plain[i])]
        return max([header, *units]) + 1, rows[header]
    for i in reversed([i for i in rows if i < start and i not in plain]):
        names = [name for name in (rows[i][0].lstrip("# "), *rows[i][1:]) if name]
        if len(names) == width and not any(map(looks_like_data, names)):
            return i + 1, names
    return start, [""] * max(_width(plain[i]) for i in data if i >= start)
