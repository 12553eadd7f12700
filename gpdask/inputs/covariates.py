"""Covariates as numbers: from columns or rasters, and classes as indicator columns."""

import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from gpdask.frame.dates import DATE
from gpdask.frame.frame import Frame
from gpdask.frame.labelled import named_columns, read_bare
from gpdask.frame.missing import decoded
from gpdask.frame.values import as_floats
from gpdask.inputs.rasters import RasterLookup, is_raster
from gpdask.inputs.rows import aligned, load_table
from gpdask.notices import warn

#: The classes of a covariate, of which the first has no column of its own; None for a number.
Levels = tuple[float | str, ...] | None


def _key(value: Any) -> float | str:
    """One spelling for a class, so that 11, 11.0 and "11" are the same."""
    try:
        return float(value)
    except (TypeError, ValueError):
        return str(value).strip()


def is_categorical(column: Any) -> bool:
    """Whether it is marked as classes, or holds words and nothing else."""
    if isinstance(getattr(column, "dtype", None), pd.CategoricalDtype):
        return True
    if "flag_values" in getattr(column, "attrs", ()):
        return True
    if getattr(getattr(column, "dtype", None), "kind", "O") not in "OUT":
        return False
    words = pd.Series(np.ravel(np.asarray(column, dtype=object))).dropna().unique()
    return len(words) > 0 and all(
        isinstance(word, str) and isinstance(_key(word), str) and not DATE.fullmatch(word)
        for word in words
    )


def _factorise(column: Any) -> tuple[np.ndarray, list[float | str]]:
    """For each entry the number of its class, or -1 if it is missing; and the classes."""
    column = decoded(column) if isinstance(column, xr.DataArray) else column
    array = np.asarray(column)
    codes, classes = pd.factorize(array.ravel())
    return codes.reshape(array.shape), [_key(value) for value in classes]


def _class_codes(
    column: Any, levels: Sequence[float | str]
) -> tuple[np.ndarray, list[float | str]]:
    """Each entry's place among ``levels``, or NaN; and the classes that are not among them."""
    codes, classes = _factorise(column)
    place = {level: at for at, level in enumerate(levels)}
    numbers = np.array([*(place.get(level, np.nan) for level in classes), np.nan])
    return numbers[codes], [level for level in classes if level not in place]


def split_covariates(covariates: Any, frame: Frame, index: pd.Index | None) -> dict[Any, Any]:
    """Each covariate by its name, or by its position if it has none. Rows follow ``index``."""
    covariates = load_table(covariates, "covariates")
    if is_raster(covariates, frame):
        return {covariates.name if isinstance(covariates.name, str) else 0: covariates}
    if isinstance(covariates, list | tuple) and any(
        is_raster(covariate, frame) for covariate in covariates
    ):
        return dict(enumerate(covariates))
    covariates = aligned(covariates, index, "covariates")
    if (columns := named_columns(covariates)) is not None:
        if not isinstance(covariates, Mapping):
            return columns
        return {
            name: covariate
            if is_raster(covariate, frame)
            else aligned(covariate, index, f"covariate {name!r}")
            for name, covariate in columns.items()
        }
    if isinstance(covariates, pd.DataFrame):
        return {at: covariates.iloc[:, at] for at in range(covariates.shape[1])}
    if is_categorical(covariates) and np.ndim(covariates) == 1:
        return {0: covariates}
    return dict(enumerate(read_bare(covariates, "covariates")[1].T))


def at_points(column: Any, name: Any, frame: Frame, points: np.ndarray, whose: str) -> Any:
    """A raster's value at each point, or ``column`` itself if it is no raster."""
    if not is_raster(column, frame):
        return column
    what = f"the raster {name!r}"
    values = RasterLookup.of(column, frame, (whose, what)).sample(column, list(points.T), what)
    return pd.Categorical(values) if is_categorical(column) else values


def sorted_levels(classes: Iterable[float | str]) -> tuple[float | str, ...]:
    """Each class once, the numbers before the words."""
    return tuple(sorted(set(classes), key=lambda level: (isinstance(level, str), level)))


def check_class_count(classes: Levels, rows: int) -> None:
    """Refuse a covariate that has a class for almost every row."""
    if classes is not None and len(classes) > max(rows // 2, 2):
        raise ValueError(
            f"a covariate has {len(classes)} classes in {rows} rows, such as "
            f"{classes[0]!r}, so it is a name and no class; leave it out"
        )


def read_covariate(column: Any, name: Any) -> tuple[np.ndarray, Levels]:
    """A covariate at the observations as floats, and its levels. A class becomes its position."""
    if not is_categorical(column):
        return as_floats(column, f"column {name!r} of covariates"), None
    levels = sorted_levels(_factorise(column)[1])
    spellings: dict[str, Any] = {}
    for level in levels:
        plain = unicodedata.normalize("NFKC", str(level)).casefold().rstrip(".")
        if (first := spellings.setdefault(plain, level)) != level:
            warn(f"{first!r} and {level!r} of the covariate {name!r} are taken as two classes")
    return _class_codes(column, levels)[0], tuple(levels)


def indicators(numbers: Any, levels: Levels) -> list[Any]:
    """One covariate's columns of the trend: itself, or an indicator for each class but the first.

    NaN stays NaN.
    """
    if levels is None:
        return [numbers]
    return [(numbers == at) + 0 * numbers for at in range(1, len(levels))]


def expand_classes(
    table: np.ndarray, levels: Sequence[Levels]
) -> tuple[np.ndarray, tuple[Levels, ...]]:
    """The trend's columns at the observations, and the levels less those that do not occur."""
    columns, kept = [table[:, :0]], []
    for numbers, classes in zip(table.T, levels):
        if classes is not None:
            present, numbers = np.unique(numbers, return_inverse=True)
            classes = tuple(classes[int(at)] for at in present)
            check_class_count(classes, len(table))
        columns += indicators(numbers.astype(float), classes)
        kept.append(classes)
    return np.column_stack(columns), tuple(kept)


def _checked_codes(
    column: Any, levels: tuple[float | str, ...], name: Any, strict: bool
) -> np.ndarray:
    """Each entry's position among ``levels``. A new class is NaN, or an error if ``strict``."""
    numbers, unseen = _class_codes(column, levels)
    if unseen:
        message = f"no observation has the class {unseen[0]!r} of the covariate {name!r}"
        if strict:
            raise ValueError(f"{message}; drop such targets, or merge it with one of {levels[:20]}")
        warn(f"{message}, so the map is NaN there")
    return numbers


def covariate_numbers(column: Any, levels: Levels, name: Any, strict: bool) -> Any:
    """A covariate at the targets as floats. Unless ``strict``, a new class gives NaN."""
    lazy = isinstance(column, da.Array)
    if levels is None:
        return column.astype(float) if lazy else as_floats(column, f"covariate {name!r}")
    if lazy:
        meta = np.empty((0,) * column.ndim)
        return column.map_blocks(_checked_codes, levels, name, strict, meta=meta)
    return _checked_codes(column, levels, name, strict)


def encode_covariate(column: Any, levels: Levels, name: Any, strict: bool) -> list[Any]:
    """The trend's columns at the targets, from `covariate_numbers`."""
    return indicators(covariate_numbers(column, levels, name, strict), levels)
