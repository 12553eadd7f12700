"""The tasks of the Kronecker solver, each for a chunk of targets or of observations."""

from collections.abc import Iterator
from itertools import groupby, islice

import numpy as np

from gpdask.backend import Array
from gpdask.notices import warn
from gpdask.runtime.resources import split
from gpdask.solvers.base import Sites
from gpdask.solvers.kronecker.gaps import SHARED, MissingReadings, TimeWindows
from gpdask.solvers.kronecker.series import StationSeries
from gpdask.spatial.groups import number_rows

#: The most covariances between stations and places that a task holds for a term.
_ENTRIES = 6_000_000


class SeparableTargets:
    """Some ``rows`` of the points. A factor of ``k`` is worked out once for a place or a time."""

    def __init__(
        self,
        series: StationSeries,
        points: np.ndarray,
        block: np.ndarray | None,
        rows: np.ndarray,
        place: np.ndarray,
    ) -> None:
        self.series, self.points, self.block, self._rows = series, points, block, rows
        _, first, self._place = np.unique(place[rows], return_index=True, return_inverse=True)
        factors = [
            (term, series.between(term, 0, points[rows[first]], block)) for term in series.terms
        ]
        # A nugget is zero unless a target lies on a station.
        factors = factors[:1] + [pair for pair in factors[1:] if pair[1].any()]
        self.terms, self.spaces = zip(*factors)

    @classmethod
    def batches(
        cls, series: StationSeries, points: np.ndarray, block: np.ndarray | None
    ) -> Iterator["SeparableTargets"]:
        """Split the points into batches with few enough places for their factors to fit."""
        if len(points):
            place = number_rows(*np.delete(points, series.axis, axis=1).T)
            batch = place // max(_ENTRIES // len(series.stations), 1)
            for number in range(batch.max() + 1):
                yield cls(series, points, block, np.flatnonzero(batch == number), place)

    def by_time(self) -> Iterator[tuple[np.ndarray, Array, list[Array]]]:
        """The rows at each time, their columns of the ``spaces``, and each term's time factor."""
        series, time = self.series, number_rows(self.points[self._rows, self.series.axis])
        order = np.lexsort([self._place, time])
        for at_once in np.split(order, np.flatnonzero(np.diff(time[order])) + 1):
            rows, places = self._rows[at_once], self._place[at_once]
            times = [
                series.between(term, 1, self.points[rows[:1]], self.block)[:, 0]
                for term in self.terms
            ]
            run = (np.diff(places) == 1).all()
            columns = (
                slice(places[0], places[-1] + 1)
                if run
                else series.covariance.backend.asarray(places)
            )
            yield rows, columns, times


def sums(
    series: StationSeries, weights: np.ndarray, block: np.ndarray | None, sites: Sites
) -> np.ndarray:
    """``kᵀ weights``, for weights on the table."""
    out, backend = np.empty((len(sites.points), len(weights))), series.covariance.backend
    tables = backend.asarray(weights)
    for targets in SeparableTargets.batches(series, sites.points, block):
        for rows, columns, times in targets.by_time():
            terms = ((tables @ b) @ a[:, columns] for a, b in zip(targets.spaces, times))
            out[rows] = backend.to_host(sum(terms)).T
    return out


def _report(windows: TimeWindows) -> None:
    if windows.excess > 1:
        warn(
            f"some variances are too low by up to about {windows.excess:.0e} times the tolerance, "
            "because too many missing readings bear on them; allow a larger tolerance"
        )


def explained(
    gaps: MissingReadings, allowed: float, block: np.ndarray | None, sites: Sites
) -> np.ndarray:
    """``kᵀK⁻¹k``."""
    out, series, windows = np.empty(len(sites.points)), gaps.factors.series, TimeWindows(gaps)
    when, wanted = series.times[:, series.axis], sites.points[:, series.axis]
    for targets in SeparableTargets.batches(series, sites.points, block):
        targets.spaces = tuple(windows.U.T @ a for a in targets.spaces)
        near = groupby(
            targets.by_time(),
            lambda at_time: np.searchsorted(when, wanted[at_time[0][0]]) // SHARED,
        )
        for _, run in near:
            while group := list(islice(run, SHARED)):
                cases = [([a[:, at] for a in targets.spaces], times) for _, at, times in group]
                middle = (wanted[group[0][0][0]] + wanted[group[-1][0][0]]) / 2
                for (rows, *_), forms in zip(
                    group, windows.forms(cases, abs(when - middle), allowed)
                ):
                    out[rows] = forms
    _report(windows)
    return out


def inverse_diagonal(gaps: MissingReadings, allowed: float, part: slice) -> np.ndarray:
    """The diagonal of ``K⁻¹`` at some of the times, as (stations, times)."""
    windows, series, columns = TimeWindows(gaps), gaps.factors.series, []
    when, modes = series.times[:, series.axis], gaps.factors.space.vectors.T.joined(windows.backend)
    for group in split(part.stop - part.start, SHARED):
        times = when[part][group]
        cases = [([modes], [windows.backend.asarray(1.0 * (when == time))]) for time in times]
        columns += windows.forms(cases, abs(when - times.mean()), allowed)
    _report(windows)
    return np.column_stack(columns)


def logdet(gaps: MissingReadings) -> float:
    """``log|K|`` is the whole table's, plus ``log|Qₘₘ|``."""
    windows = TimeWindows(gaps)
    if not windows.counts.any():
        return gaps.factors.logdet
    pivots = windows.backend.to_host(windows.everything[0].diagonal())
    return gaps.factors.logdet + 2 * float(np.log(pivots).sum())
