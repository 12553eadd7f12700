"""What the slices of a stack have in common: a mean field, cycles in time, and EOF modes.

Each is a field over the places times an amplitude in time. The fields are regressions on those
amplitudes, of the readings and of their increments, which `Places.integrate` then joins.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpdask.runtime.resources import split
from gpdask.stacks.places import Places, Slices, level_weight

YEAR = 365.25
#: The places on which amplitudes and variances are estimated, and the values in one regression.
_SOME, _VALUES = 3000, 1 << 20


class Cycles(NamedTuple):
    """Harmonics in time, and a straight trend."""

    #: In days.
    periods: tuple[float, ...] = ()
    #: The middle and half the length of the stack, which is 0 for no trend.
    middle: float = 0.0
    half: float = 0.0

    @classmethod
    def within(cls, times: np.ndarray) -> "Cycles":
        """Those of the year and of the day that dates at these ``times`` resolve."""
        span, step = float(np.ptp(times)), float(np.median(np.diff(times)))
        periods = tuple(
            period / order
            for period, least in ((YEAR, 0.9), (1.0, 2.0))
            for order in (1, 2)
            if span >= least * period and 3 * step <= 1.02 * period / order
        )
        return cls(periods, times[0] + span / 2, span / 2) if span > 3 * YEAR else cls(periods)

    @property
    def name(self) -> str:
        """In words."""
        parts = ["seasonal cycle"] * (YEAR in self.periods)
        parts += ["daily cycle"] * (1.0 in self.periods) + ["trend"] * bool(self.half)
        return " and ".join(parts) or "mean"

    def __call__(self, times: np.ndarray) -> np.ndarray:
        """The (times, terms) basis. Its first column is 1."""
        angles = 2 * np.pi * times[:, None] / np.array(self.periods)
        trend = [(times - self.middle) / self.half] if self.half else []
        return np.column_stack([np.ones(len(times)), np.cos(angles), np.sin(angles), *trend])


def _some(table: np.ndarray) -> np.ndarray:
    return table[:, :: table.shape[1] // _SOME + 1].astype(float)


def _ridge(values: np.ndarray, basis: np.ndarray, penalties: np.ndarray) -> np.ndarray:
    """The (terms, columns) ridge regression of each column of ``values``, without its NaN."""
    seen, terms = ~np.isnan(values), basis.shape[1]
    products = (basis[:, :, None] * basis[:, None]).reshape(len(basis), -1)
    normal = (seen.T @ products).reshape(-1, terms, terms) + np.diag(penalties + 1e-9)
    right = np.where(seen, values, 0).T @ basis
    if terms == 1:
        return np.asarray(right / normal[:, 0]).T
    return np.asarray(np.linalg.solve(normal, right[..., None])[..., 0]).T


def _shrinkage(values: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, float]:
    """The ridge of each term by empirical Bayes, and the variance that the regression leaves."""
    counts, terms = (~np.isnan(values)).sum(axis=0), basis.shape[1]
    penalties = np.r_[0, np.ones(terms - 1)]
    if not (enough := counts > max(terms, np.median(counts) / 2)).any():
        return penalties, _mean_square(values)
    values, counts = values[:, enough], counts[enough]
    fitted = _ridge(values, basis, 0.01 * penalties)
    noise = np.nansum(np.square(values - basis @ fitted)) / (counts - terms).sum()
    errors = noise * np.mean(1 / counts) / np.maximum(np.mean(basis**2, axis=0), 1e-12)
    signal = np.maximum(np.mean(fitted**2, axis=1) - errors, 0.05 * errors + 1e-300)
    return penalties * noise / signal, float(noise)


def _mean_square(values: np.ndarray) -> float:
    return float(np.nansum(np.square(values, dtype=float)) / max((~np.isnan(values)).sum(), 1))


def _mean(values: np.ndarray, axis: int) -> np.ndarray:
    """With the axis kept, and 0 where all is NaN."""
    counts = (~np.isnan(values)).sum(axis=axis, keepdims=True)
    return np.asarray(np.nansum(values, axis, float, keepdims=True) / np.maximum(counts, 1))


def _offsets(values: np.ndarray) -> np.ndarray:
    """Each slice's level in a two-way fit of slices and places. It is NaN for an empty one."""
    offsets = np.zeros((len(values), 1))
    for _ in range(6):
        offsets = _mean(values - _mean(values - offsets, 0), 1)
    return np.where(np.isnan(values).all(axis=1, keepdims=True), np.nan, offsets)


def _slopes(slices: Slices, by_place: bool) -> np.ndarray:
    """The pooled regression on the covariates, apart from the level of each slice and place."""
    if not slices.covariates.shape[2]:
        return np.zeros(0)
    tables = [_some(table) for table in (slices.values, *np.moveaxis(slices.covariates, 2, 0))]
    whole, centred = ~np.isnan(sum(tables)), []
    for table in (np.where(whole, table, np.nan) for table in tables):
        table = table - (_offsets(table) if by_place else _mean(table, 1))
        centred.append((table - by_place * _mean(table, 0))[whole])
    sizes = np.array([max(np.std(table[whole]), 1e-300) for table in tables[1:]])
    design = np.column_stack(centred[1:]) / sizes
    ridge = 1e-9 * len(design) * np.eye(len(sizes))  # one that the levels explain gets no slope
    return np.asarray(np.linalg.solve(design.T @ design + ridge, design.T @ centred[0]) / sizes)


def eof_amplitudes(anomalies: np.ndarray, count: int) -> np.ndarray:
    """The (slices, count) amplitudes of the leading modes, by alternating least squares."""
    filled = np.nan_to_num(anomalies)
    amplitudes = np.linalg.svd(filled, full_matrices=False)[0][:, :count] * len(filled) ** 0.5
    for _ in range(6):
        modes = _ridge(anomalies, amplitudes, np.full(amplitudes.shape[1], 0.5))
        ridge = _amplitude_ridge(anomalies - amplitudes @ modes, anomalies.shape[1])
        amplitudes = _ridge(anomalies.T, modes.T, np.full(len(modes), ridge)).T
        amplitudes = np.linalg.svd(amplitudes @ np.linalg.qr(modes.T)[1].T, False)[0]
        amplitudes *= len(filled) ** 0.5
    return np.asarray(amplitudes)


def _amplitude_ridge(residuals: np.ndarray, places: int) -> float:
    """For amplitudes of variance 1. What the modes leave is smooth, like some 100 readings."""
    return _mean_square(residuals) * max(places / 100, 1) + 1e-30


def modes_worth_trying(climatology: "Climatology", slices: Slices, hidden: np.ndarray) -> int:
    """The number of modes that best fills the ``hidden`` anomalies, or 0 if none helps."""
    rows = (slices.take(slice(at, at + 1)) for at in range(len(hidden)))
    anomalies = np.vstack([_some(climatology.anomalies(row)[0]) for row in rows])
    hidden = _some(hidden).astype(bool)
    anomalies -= _mean(np.where(hidden, np.nan, anomalies), 1)
    known, best, least = np.where(hidden, np.nan, anomalies), 0, _mean_square(anomalies[hidden])
    for count in (count for count in (1, 2, 4, 8, 16) if 5 * count <= min(known.shape)):
        amplitudes = eof_amplitudes(known, count)
        filled = amplitudes @ _ridge(known, amplitudes, np.full(amplitudes.shape[1], 0.5))
        if not (error := _mean_square((anomalies - filled)[hidden])) < 0.9 * least:
            break
        best, least = count, error
    return best


@dataclass(frozen=True)
class Climatology:
    """The expected value of a slice: ``level + slopes · covariates + amplitudes · fields``."""

    level: float
    slopes: np.ndarray
    #: None if the slices share no field.
    cycles: Cycles | None
    #: (terms, places): a field for each term of the ``cycles``, and then the ``modes``.
    fields: np.ndarray
    #: The readings that each place had, and the variance that the fields leave of one.
    counts: np.ndarray
    variance: float = 0.0
    modes: int = 0

    def __sizeof__(self) -> int:
        return int(self.fields.nbytes + self.counts.nbytes)

    @classmethod
    def of(cls, places: Places, slices: Slices, cycles: Cycles | None, modes: int) -> "Climatology":
        """Fit it to some ``slices``. The fields mean nothing at a place with no reading."""
        slopes, values = _slopes(slices, cycles is not None), slices.values
        if len(slopes):
            values = values - slices.covariates @ slopes.astype(values.dtype)
        counts = (~np.isnan(values)).sum(axis=0, dtype=np.int32)
        level = float(sum(np.nansum(row, dtype=float) for row in values) / max(counts.sum(), 1))
        if cycles is None:
            return cls(level, slopes, None, np.empty((0, len(places))), counts)
        basis, offsets = cycles(slices.times), _offsets(_some(values) - level)
        common = _ridge(offsets, basis, np.r_[0, np.full(basis.shape[1] - 1, 0.1)])
        offsets = np.nan_to_num(offsets) + level
        some = _some(values) - offsets
        if modes:
            anomalies = some - basis @ _ridge(some, basis, _shrinkage(some, basis)[0])
            basis = np.hstack([basis, eof_amplitudes(anomalies, modes)])
        few = slice(None, None, places.edges.shape[1] // _SOME + 1)
        (ridge, variance), (edge_ridge, edge_variance) = (
            _shrinkage(table, basis) for table in (some, places.increments(values, few))
        )
        width, levels, increments, pairs = max(_VALUES // len(values), 1), [], [], []
        for part in split(len(places), width):
            levels.append(_ridge(values[:, part] - offsets, basis, ridge).astype(values.dtype))
        for part in split(places.edges.shape[1], width):
            table = places.increments(values, part)
            increments.append(_ridge(table, basis, edge_ridge).astype(values.dtype))
            pairs.append((~np.isnan(table)).sum(axis=0))
        fields = np.hstack(levels).astype(float)
        if pairs:
            weights = counts * level_weight(edge_variance, variance), np.hstack(pairs) * 1.0
            fields = places.integrate(fields, weights[0], np.hstack(increments), weights[1])
        fields[: len(common)] += common
        return cls(level, slopes, cycles, fields, counts, variance, basis.shape[1] - len(common))

    def anomalies(self, slices: Slices) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What it leaves of the ``slices``; their (slices, terms) amplitudes; and their variance.

        A slice's amplitudes of the modes come from its own readings alone.
        """
        values = slices.values - np.float64(self.level)
        if len(self.slopes):
            values -= slices.covariates @ self.slopes
        if self.cycles is None:
            return values, *np.empty((2, len(values), 0))
        amplitudes = self.cycles(slices.times)
        for row, terms in zip(values, amplitudes):
            row -= terms @ self.fields[: len(terms)]
        variances = np.zeros((len(values), len(self.fields)))
        if self.modes:
            modes = self.fields[-self.modes :]
            basis = np.vstack([np.ones(len(self.counts)), modes])
            ridge = _amplitude_ridge(np.sqrt([self.variance]), int((self.counts > 0).sum()))
            penalties = np.r_[0, np.full(self.modes, ridge)]
            found = np.zeros((len(values), self.modes))
            for at, row in enumerate(values):
                known = basis[:, seen := ~np.isnan(row)]
                inverse = np.linalg.inv(known @ known.T + np.diag(penalties + 1e-9 * ridge))
                found[at] = (inverse @ (known @ row[seen]))[1:]
                variances[at, -self.modes :] = ridge * inverse.diagonal()[1:]
            values -= found @ modes
            amplitudes = np.hstack([amplitudes, found])
        return values, amplitudes, variances

    @property
    def errors(self) -> np.ndarray:
        """About the variance of its error at each place, from having only so many readings."""
        terms = len(self.fields)
        return np.asarray(self.variance * terms / np.maximum(self.counts, max(terms, 1)))
