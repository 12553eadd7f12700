"""Point clouds in LAS and LAZ."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gpdask.io import limits
from gpdask.io.archives import damaged
from gpdask.io.cells import Source
from gpdask.io.extras import import_extra
from gpdask.io.geokeys import height_unit, las_system
from gpdask.notices import logger, warn

#: The classes that the format reserves for low and for high noise.
_NOISE = (7, 18)
_CLASSES = {
    1: "unclassified",
    2: "ground",
    **dict.fromkeys((3, 4, 5), "vegetation"),
    6: "building",
    9: "water",
    17: "bridge",
    **dict.fromkeys(_NOISE, "noise"),
}


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    laspy = import_extra("laspy", "las", path)
    try:
        with laspy.open(path) as file:
            if file.header.are_points_compressed and not laspy.LazBackend.detect_available():
                import_extra("lazrs", "las", path)
            yield file
    except (laspy.LaspyException, ValueError, RuntimeError, EOFError) as error:
        raise damaged(path, error) from None


def read_las(path: Path) -> Any:
    """The whole file, as laspy holds it."""
    with _opened(path) as file:
        count = file.header.point_count
    limits.refuse_length(path, count)
    with _opened(path) as file:
        if len((las := file.read()).points) < count:
            raise EOFError(f"it has {len(las.points):,} of its {count:,} points")
    return las


def unusable(las: Any) -> np.ndarray:
    """The points that are marked as withheld or as noise."""
    return np.asarray(las.withheld, dtype=bool) | np.isin(las.classification, _NOISE)


def _column(points: Any, name: str, header: Any) -> np.ndarray:
    values = np.asarray(points[name], dtype=float)
    for record in header.vlrs.get("ExtraBytesVlr"):
        for dimension in record.extra_bytes_structs:
            if dimension.format_name() == name and dimension.no_data is not None:
                values = np.where(points.array[name] == dimension.no_data[0], np.nan, values)
    return values


def _listed(counts: Counter[int]) -> str:
    names = {code: f" ({_CLASSES[code]})" if code in _CLASSES else "" for code in counts}
    return ", ".join(f"{counts[code]:,} of class {code}{names[code]}" for code in sorted(counts))


def _warn_of_classes(counts: Counter[int]) -> None:
    if len({max(code, 1) for code in counts}) > 1:  # 0 and 1 both stand for no class
        warn(
            f"the cloud mixes its classes, and all are used: {_listed(counts)}; choose some by "
            "--point-class (point_class=), such as 2 for the ground"
        )


def las_source(path: Path, classes: Sequence[int] = ()) -> Source:
    """A table of ``x``, ``y``, ``z`` and the other dimensions, without the withheld points.

    If ``classes`` are given, it has only the points of those.
    """
    with _opened(path) as file:
        header = file.header
    limits.refuse_length(path, header.point_count)
    if not header.point_count:
        raise ValueError(f"{path} has no points")
    dimensions = [d.name for d in header.point_format.dimensions if d.num_elements == 1]
    names = ["x", "y", "z", *dimensions[3:]]

    def chunks(positions: Sequence[int]) -> Iterator[pd.DataFrame]:
        start, withheld, counts = 1, 0, Counter[int]()
        with _opened(path) as file:
            for points in file.chunk_iterator(1_000_000):
                kept = ~np.asarray(points.withheld, dtype=bool)
                codes = np.asarray(points.classification)
                counts.update({c: int(n) for c, n in enumerate(np.bincount(codes[kept])) if n})
                withheld += int((~kept).sum())
                kept &= np.isin(codes, classes) if classes else True
                columns = {at: _column(points, names[at], header) for at in positions}
                yield pd.DataFrame(columns, range(start, start := start + len(points)))[kept]
            if start <= header.point_count:
                raise EOFError(f"it has {start - 1:,} of its {header.point_count:,} points")
        if withheld:
            logger.info("left out the %d points that %s marks as withheld", withheld, path.name)
        if classes and not set(classes) & set(counts):
            raise ValueError(f"{path} has no point of class {classes[0]}, but {_listed(counts)}")
        read = {names[at] for at in positions}
        if not classes and not read <= {"x", "y"} and "classification" not in read:
            _warn_of_classes(counts)

    unit = height_unit(header)
    attrs = {"z": {"units": unit}} if unit else {}
    return Source(
        names, chunks, "point", coordinates=("x", "y"), system=las_system(header), attrs=attrs
    )
