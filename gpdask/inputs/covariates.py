"""Covariates as numbers: from columns or rasters, and classes as indicator columns."""

import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from gpdask.frame.dates import DATE
from gpdask.frame.frame import Frame
from gpdask.frame.labelled import by_name, read_bare
from gpdask.frame.missing import decoded
from gpdask.frame.values import as_floats
from gpdask.inputs.rasters import is_raster, sample
from gpdask.inputs.rows import aligned, loaded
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
        isinstance(own, str) and isinstance(_key(own), str) and not DATE.fullmatch(own)
        for own in words
    )


def _keys(column: Any) -> tuple[np.ndarray, list[float | str]]:
    """For each entry the number of its class, or -1 if it is missing; and the classes."""
    column = decoded(column) if isinstance(column, xr.DataArray) else column
    array = np.asarray(column)
    codes, found = pd.factorize(array.ravel())
    return codes.reshape(array.shape), [_key(own) for own in found]


def _numbered(column: Any, levels: Sequence[float | str]) -> tuple[np.ndarray, list[float | str]]:
    """Each entry's place among ``levels``, or NaN; and the classes that are not among them."""
    codes, found = _keys(column)
    place = {level: at for at, level in enumerate(levels)}
    numbers = np.array([*(place.get(own, np.nan) for own in found), np.nan])
    return numbers[codes], [own for own in found if own not in place]


def split(covariates: Any, frame: Frame, index: pd.Index | None) -> dict[Any, Any]:
    """Each covariate by its name, or by its position if it has none. Rows follow ``index``."""
    covariates = loaded(covariates, "covariates")
    if is_raster(covariates, frame):
        return {covariates.name if isinstance(covariates.name, str) else 0: covariates}
    if isinstance(covariates, list | tuple) and any(is_raster(own, frame) for own in covariates):
        return dict(enumerate(covariates))
    covariates = aligned(covariates, index, "covariates")
    if (columns := by_name(covariates)) is not None:
        if not isinstance(covariates, Mapping):
            return columns
        return {
            name: own if is_raster(own, frame) else aligned(own, index, f"covariate {name!r}")
            for name, own in columns.items()
        }
    if isinstance(covariates, pd.DataFrame):
        return {at: covariates.iloc[:, at] for at in range(covariates.shape[1])}
    if is_categorical(covariates) and np.ndim(covariates) == 1:
        return {0: covariates}
    return dict(enumerate(read_bare(covariates, "covariates")[1].T))


def at_points(column: Any, name: Any, frame: Frame, points: np.ndarray, whose: str) -> Any:
    """A column as it is, or a raster's cell at each point."""
    if not is_raster(column, frame):
        return column
    values = sample(column, frame, list(points.T), (whose, f"the raster {name!r}"))[0]
    return pd.Categorical(values) if is_categorical(column) else values


def learn(column: Any, name: Any) -> tuple[np.ndarray, Levels]:
    """A covariate of the observations as floats, which for classes are their numbers."""
    if not is_categorical(column):
        return as_floats(column, f"column {name!r} of covariates"), None
    levels = sorted(set(_keys(column)[1]), key=lambda own: (isinstance(own, str), own))
    spellings: dict[str, Any] = {}
    for own in levels:
        plain = unicodedata.normalize("NFKC", str(own)).casefold().rstrip(".")
        if (first := spellings.setdefault(plain, own)) != own:
            warn(f"{first!r} and {own!r} of the covariate {name!r} are taken as two classes")
    return _numbered(column, levels)[0], tuple(levels)


def indicators(numbers: Any, levels: Levels) -> list[Any]:
    """The trend's columns for one covariate. NaN stays NaN."""
    if levels is None:
        return [numbers]
    return [(numbers == at) + 0 * numbers for at in range(1, len(levels))]


def expand(table: np.ndarray, levels: Sequence[Levels]) -> tuple[np.ndarray, tuple[Levels, ...]]:
    """The trend's columns at the observations, for the classes that occur there."""
    columns, kept = [table[:, :0]], []
    for numbers, own in zip(table.T, levels):
        if own is not None:
            present, numbers = np.unique(numbers, return_inverse=True)
            own = tuple(own[int(at)] for at in present)
            if len(own) > max(len(table) // 2, 2):
                raise ValueError(
                    f"a covariate has {len(own)} classes in {len(table)} rows, such as {own[0]!r}, "
                    "so it is a name and no class; leave it out"
                )
        columns += indicators(numbers.astype(float), own)
        kept.append(own)
    return np.column_stack(columns), tuple(kept)


def _known(column: Any, levels: tuple[float | str, ...], name: Any, strict: bool) -> np.ndarray:
    numbers, unseen = _numbered(column, levels)
    if unseen:
        told = f"no observation has the class {unseen[0]!r} of the covariate {name!r}"
        if strict:
            raise ValueError(f"{told}; drop such targets, or merge it with one of {levels[:20]}")
        warn(f"{told}, so the map is NaN there")
    return numbers


def encode(column: Any, levels: Levels, name: Any, strict: bool) -> list[Any]:
    """The trend's columns at the targets. Unless ``strict``, a new class gives NaN."""
    lazy = isinstance(column, da.Array)
    if levels is None:
        return [column.astype(float) if lazy else as_floats(column, f"covariate {name!r}")]
    if lazy:
        meta = np.empty((0,) * column.ndim)
        return indicators(column.map_blocks(_known, levels, name, strict, meta=meta), levels)
    return indicators(_known(column, levels, name, strict), levels)
