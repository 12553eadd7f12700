"""Measurements, checked and cleaned."""

import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from gpdask.frame.coordinates import read_places, refuse_rows
from gpdask.frame.frame import Frame
from gpdask.frame.labelled import stack_columns
from gpdask.frame.values import as_floats
from gpdask.inputs.covariates import (
    Levels,
    at_points,
    expand_classes,
    read_covariate,
    split_covariates,
)
from gpdask.inputs.labels import Labels
from gpdask.inputs.lazy import compute_together
from gpdask.inputs.readings import ARRAYS, Readings
from gpdask.inputs.rows import aligned, load_table, row_labels
from gpdask.inputs.sampling import Roles
from gpdask.notices import Notes


@dataclass(frozen=True)
class Observations:
    """One row per measured location."""

    points: np.ndarray
    #: (n, fields). NaN only where another field has a value.
    values: np.ndarray
    noise: np.ndarray
    covariates: np.ndarray
    #: The label that each row had in the input.
    index: pd.Index
    labels: Labels
    dropped: int = 0
    merged: int = 0
    #: The positions in the input of the rows that were dropped when it was read.
    skipped: np.ndarray = dataclasses.field(default_factory=lambda: np.empty(0, dtype=np.intp))
    #: If the readings stay on the workers, all of them. The rows here are then a sample.
    whole: Readings | None = None
    roles: Roles | None = None
    #: The user's line, hole or station of each row, as a number.
    groups: np.ndarray | None = None
    #: -1 where the truth is below the row's value, 1 where it is above, and 0 where it is that.
    sides: np.ndarray | None = None
    #: For counts, the time, area or trials behind each. The values are then counts per unit of it.
    exposure: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.points)

    def __sizeof__(self) -> int:
        """So that a worker knows when to spill it."""
        arrays = self.points, self.values, self.noise, self.covariates, self.index
        return int(sum(array.nbytes for array in arrays))

    @property
    def count(self) -> int:
        """The number of readings, wherever they are."""
        return len(self) if self.whole is None else self.whole.count

    @property
    def qualifiers(self) -> tuple[str, ...]:
        """The names of the optional arrays that these rows have."""
        return tuple(n for n in ("groups", "sides", "exposure") if getattr(self, n) is not None)

    @property
    def measured(self) -> bool:
        """Whether every value is a plain measurement, and neither a limit nor a count."""
        return self.sides is None and self.exposure is None

    def each(self, function: Callable[["Observations"], Any]) -> list[Any]:
        """The results of a function of each partition, to be reduced. In memory there is one."""
        return [function(self)] if self.whole is None else self.whole.each(function)

    def then(self, step: Callable[["Observations"], "Observations"]) -> "Observations":
        """Apply a function of some rows to these, and to all that they are a sample of."""
        return dataclasses.replace(step(self), whole=self.whole and self.whole.then(step))

    def as_table(self) -> np.ndarray:
        """The numbers side by side, and last the index, which must count rows."""
        arrays = self.points.T, self.values.T, self.noise, self.covariates.T, self.index
        columns = [column for array in arrays for column in np.atleast_2d(array)]
        return np.array(columns, dtype=float).T  # by columns, which is how it is mostly read

    def from_table(self, table: np.ndarray) -> "Observations":
        """The inverse of `as_table`, with the labels and the widths of these."""
        cuts = np.cumsum([self.points.shape[1], self.values.shape[1], 1])
        points, values, noise, drift = map(np.ascontiguousarray, np.split(table[:, :-1], cuts, 1))
        index = pd.Index(table[:, -1].astype(np.int64), copy=False)
        return Observations(points, values, noise[:, 0], drift, index, self.labels)

    def rows_by_class(self) -> Iterator[tuple[str, np.ndarray]]:
        """The name and the rows of each class of a covariate, or level of a two-valued one."""
        start = 0
        for name, levels in zip(self.labels.drift, self.labels.levels):
            width = 1 if levels is None else len(levels) - 1
            terms, start = self.covariates[:, start : start + width], start + width
            values = np.unique(terms).tolist() if levels is None else levels
            if not width or (levels is None and len(values) != 2):
                continue
            numbers = (terms != terms.min()) @ np.arange(1, width + 1)
            for at, level in enumerate(values):
                if (rows := numbers == at).any():
                    yield f"{name} = {level}".removesuffix(".0"), rows

    def take(self, rows: np.ndarray) -> "Observations":
        """The given rows."""
        arrays = {name: getattr(self, name)[rows] for name in (*ARRAYS, "index", *self.qualifiers)}
        return dataclasses.replace(self, **arrays, roles=self.roles and self.roles.take(rows))


def read_values(y: Any, X: Any, count: int) -> tuple[np.ndarray, xr.DataArray | None]:
    """(count, fields) values in the order of the rows of ``X``, and the fields' coordinate."""
    fields = None
    if isinstance(y, xr.DataArray) and y.ndim == 2:
        rows = (
            {dim for column in X.values() for dim in column.dims}
            if isinstance(X, xr.Dataset)
            else ()
        )
        shared = [dim for dim in y.dims if dim in (rows or getattr(X, "dims", ()))]
        fitting = shared or [dim for dim in y.dims if y.sizes[dim] == count]
        if len(fitting) == 2:  # as many times as stations
            fitting = [d for d in fitting if d != "time" and y[d].dtype.kind != "M"] or fitting
        y = y.transpose(*fitting[:1], ...)
        fields = y[y.dims[1]].reset_coords(drop=True)
    elif isinstance(y, pd.DataFrame):
        fields = xr.DataArray(y.columns.to_numpy(), dims=y.columns.name or "field")
    y = aligned(y, row_labels(X), "y")
    values = as_floats(y, "y")
    if values.ndim not in (1, 2) or len(values) != count or 0 in values.shape[1:]:
        raise ValueError(
            f"X has {count} rows, so y must have shape ({count},) or ({count}, fields), "
            f"not {values.shape}"
        )
    if values.ndim == 2 and fields is None:
        fields = xr.DataArray(np.arange(values.shape[1]), dims="field")
    return values[:, None] if values.ndim == 1 else values, fields


def read_noise(noise: Any, index: pd.Index | None, count: int, some: bool = True) -> np.ndarray:
    """The variance of each row's error. If ``some``, they must not all be missing."""
    if type(noise) is float and 0 <= noise < np.inf:
        return np.full(count, noise)
    variances = as_floats(aligned(load_table(noise, "noise"), index, "noise", subset=True), "noise")
    if variances.shape not in ((), (count,)):
        raise ValueError(
            f"noise must be one number or one per observation ({count}), not {variances.shape}; "
            "where scikit-learn splits the rows, give it to fit, as noise="
        )
    if (variances < 0).any() or np.isinf(variances).any() or (some and np.isnan(variances).all()):
        raise ValueError("noise is a variance, so it must be finite and not negative")
    return np.broadcast_to(variances, (count,))


def location_ids(points: np.ndarray, geographic: bool) -> np.ndarray:
    """For each row, the first row at the same place."""
    keys = points + 0.0  # also makes -0.0 equal to 0.0
    if geographic:
        keys[:, :2] = np.round(keys[:, :2], 11)
        keys[:, 0] = np.where(abs(keys[:, 1]) >= 90, 0, np.round(keys[:, 0] % 360, 11) % 360)
    # Coordinates that differ in their last few bits are one place to a Nugget too.
    mantissa, exponent = np.frexp(keys)
    keys = np.ldexp(np.round(mantissa * 2.0**48), exponent - 48)
    if np.diff(np.sort(keys[:, 0])).all():  # the usual case takes a tenth of the time
        return np.arange(len(points))
    order = np.lexsort(keys.T)
    starts = np.r_[True, (keys[order[1:]] != keys[order[:-1]]).any(axis=1)][: len(order)]
    first = np.empty(len(points), dtype=np.intp)
    first[order] = order[starts][np.cumsum(starts) - 1]
    return first


def first_noise_free(data: Observations) -> np.ndarray:
    """For each noise-free row the first such row at its place, and for any other row itself."""
    first = np.arange(len(data))
    if len(exact := np.flatnonzero(data.noise == 0)) > 1:
        first[exact] = exact[location_ids(data.points[exact], data.labels.frame.geographic)]
    return first


def pooled_limits(
    values: np.ndarray, sides: np.ndarray, sites: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The (rows, 1) values to be averaged at each site, and the side of each site's mean.

    A site stays censored only if all its readings are, on one side. Beside measured values, a
    censored one counts as their mean, or as its limit if that rules their mean out.
    """
    counts, limits = np.bincount(sites), values[:, 0]
    if counts.max() == 1:
        return values, sides
    exact = np.bincount(sites, sides == 0)
    means = (np.bincount(sites, limits * (sides == 0)) / np.maximum(exact, 1))[sites]
    pooled = np.where((exact[sites] > 0) & (sides * (means - limits) > 0), means, limits)
    return pooled[:, None], np.fix(np.bincount(sites, sides) / counts).astype(np.int8)


def merge_repeats(data: Observations, duplicates: str, notes: Notes) -> Observations:
    """Average noise-free rows at one place, which would make the matrix singular."""
    first = first_noise_free(data)
    repeats = np.flatnonzero(first != np.arange(len(data)))
    if not len(repeats):
        return data
    a, b = first[repeats[0]], repeats[0]
    place = ", ".join(f"{value:.10g}" for value in data.points[a])
    example = f"rows {data.index[a]} and {data.index[b]} are both at ({place})"
    if duplicates == "error":
        differ = "" if np.array_equal(data.values[a], data.values[b]) else " with different values"
        raise ValueError(f'{example}{differ}; pass noise= or duplicates="mean"')
    notes.warn(
        f"averaged {len(repeats)} duplicate row(s) at repeated locations ({example}); "
        "pass noise= to keep them apart"
    )

    def average(array: np.ndarray) -> np.ndarray:
        return np.asarray(pd.DataFrame(array).groupby(first).mean(), dtype=float)

    (kept, sites), values, sides = np.unique(first, return_inverse=True), data.values, data.sides
    if sides is not None:
        values, sides = pooled_limits(values, sides, sites)
    return dataclasses.replace(
        data.take(kept),
        values=average(values),
        sides=sides,
        covariates=average(data.covariates),
        merged=data.merged + len(repeats),
    )


def _read_covariates(
    covariates: Any, frame: Frame, points: np.ndarray, index: pd.Index | None
) -> tuple[np.ndarray, tuple[str, ...] | None, list[Levels]]:
    """The covariates as an (n, c) table, their names if they have any, and their levels."""
    given = {} if covariates is None else split_covariates(covariates, frame, index)
    if not given:
        return np.empty((len(points), 0)), None, []
    columns, levels = zip(
        *(
            read_covariate(at_points(covariate, n, frame, points, "the observations"), n)
            for n, covariate in given.items()
        )
    )
    table = stack_columns(columns, list(given), "covariates")
    if len(table) != len(points):
        raise ValueError(f"X has {len(points)} rows but covariates has {len(table)}")
    return table, tuple(given) if all(isinstance(n, str) for n in given) else None, list(levels)


def _incomplete(
    points: np.ndarray, values: np.ndarray, drift: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """True for each row that lacks a coordinate, a covariate, its noise or all its values."""
    if all(np.isfinite(array).all() for array in (points, values, drift, noise) if array.size):
        return np.zeros(len(points), dtype=bool)
    for what, array in (("X", points), ("y", values), ("covariates", drift)):
        refuse_rows(np.isinf(array), what, "an infinite value", "correct it, or make it NaN")
    missing = np.isnan(points).any(axis=1) | np.isnan(drift).any(axis=1) | np.isnan(noise)
    return np.asarray(missing | np.isnan(values).all(axis=1))


def report_rows(
    frame: Frame, kept: int, dropped: int, geographic: bool | None, notes: Notes
) -> None:
    """Refuse an input with no complete row, and note what was dropped and how degrees are taken."""
    if not kept:
        raise ValueError(f"too few points: none of the {dropped} rows has both a place and a value")
    if dropped:
        notes.warn(f"dropped {dropped} of {kept + dropped} rows with missing values")
    if frame.geographic and geographic is None:
        notes.tell("the coordinates are degrees, so distances are on the sphere and lengths in km")
    elif frame.angular and geographic is None:
        notes.tell("the degrees are taken as flat, and lengths as degrees; see geographic=")


def read_rows(
    X: Any, y: Any, *, covariates: Any, noise: Any, crs: Any, geographic: bool | None, by_name: bool
) -> Observations:
    """Check inputs in memory, or a block of them, and drop incomplete rows. Classes stay codes."""
    X, y = load_table(X, "X"), load_table(y, "y")
    frame, points = read_places(X, "X", crs, geographic, by_name)
    count, index = len(points), row_labels(X)
    values, fields = read_values(y, X, count)
    drift, drift_names, levels = _read_covariates(covariates, frame, points, index)
    variances = read_noise(noise, index, count, some=False)
    missing = _incomplete(points, values, drift, variances)
    # Taking rows copies them, so later changes to the user's arrays do not reach the model.
    (rows,), (skipped,), name = (~missing).nonzero(), missing.nonzero(), getattr(y, "name", None)
    points = points.take(rows, axis=0)
    labels = Labels(
        frame.around(points.T) if len(skipped) else frame,
        None if name is None else str(name),
        dict(getattr(y, "attrs", {})),
        fields,
        drift_names,
        tuple(levels),
    )
    index = X.index if isinstance(X, pd.DataFrame | pd.Series) else pd.RangeIndex(count)
    index = index[rows] if len(skipped) else index
    kept = points, values.take(rows, 0), variances[rows], drift.take(rows, 0), index
    return Observations(*kept, labels, len(skipped), skipped=skipped)


def read_observations(
    X: Any,
    y: Any,
    notes: Notes,
    *,
    covariates: Any = None,
    noise: Any = 0.0,
    crs: Any = None,
    geographic: bool | None = None,
    by_name: bool = False,
) -> Observations:
    """Check the inputs, and drop incomplete rows. `read_places` explains the last three."""
    X, y, covariates, noise = compute_together(
        {"X": X, "y": y, "covariates": covariates, "noise": noise}
    )
    data = read_rows(
        X, y, covariates=covariates, noise=noise, crs=crs, geographic=geographic, by_name=by_name
    )
    if not len(data) and data.dropped:
        read_noise(noise, row_labels(X), data.dropped)  # which says if that is the cause
    report_rows(data.labels.frame, len(data), data.dropped, geographic, notes)
    if not data.labels.levels:
        return data
    drift, levels = expand_classes(data.covariates, data.labels.levels)
    labels = dataclasses.replace(data.labels, levels=levels)
    return dataclasses.replace(data, covariates=drift, labels=labels)
