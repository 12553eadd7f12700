"""Recognising a table of stations × times, and a kernel that is a product over the two."""

import dataclasses
import operator
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np

from gpdask.backend import Array
from gpdask.inputs.problem import Problem
from gpdask.kernels import Kernel, Nugget
from gpdask.kernels.base import factors_of, terms_of
from gpdask.kernels.covariance import Covariance
from gpdask.spatial.groups import number_rows

#: With a smaller share of the table measured, the factors are not worth their cost.
_FILLED = 0.25


class SeparableTerm(NamedTuple):
    """``space × time``. A side with no kernel is constant."""

    space: Kernel | None
    time: Kernel | None


def _is_white(kernel: Kernel | None, columns: set[int]) -> bool:
    """Whether it is zero between any two points that differ in these columns."""
    if kernel is None:
        return False
    return all(leaf.level for leaf in kernel.leaves()) and any(
        isinstance(factor, Nugget) and columns <= set(factor.axes or columns)
        for factor in factors_of(kernel)
    )


def _term(kernel: Kernel, axis: int, count: int) -> SeparableTerm | None:
    sides: tuple[list[Kernel], list[Kernel]] = [], []
    for factor in factors_of(kernel):
        read = {at for leaf in factor.leaves() for at in leaf.axes or range(count)}
        if read == {axis} or axis not in read:
            sides[axis in read].append(factor)
        elif isinstance(factor, Nugget):
            sides[0].append(dataclasses.replace(factor, axes=tuple(sorted(read - {axis}))))
            sides[1].append(Nugget(1.0, axes=(axis,)))
        else:
            return None
    return SeparableTerm(*(reduce(operator.mul, side) if side else None for side in sides))


@dataclass(frozen=True)
class StationSeries:
    """A table of stations × times, under a separable kernel plus a rest that is white on one side.

    Stations and times are whole points, so that kernels read the columns that they know.
    """

    covariance: Covariance
    axis: int
    #: The product first.
    terms: tuple[SeparableTerm, ...]
    white_in_time: bool
    stations: np.ndarray
    times: np.ndarray
    #: Each observation's place in the flattened table, and each station's noise.
    cells: np.ndarray
    noise: np.ndarray

    @classmethod
    def of(cls, problem: Problem) -> "StationSeries | None":
        """Recognise a series, with the last axis that can serve as time. None if there is none."""
        first = 2 if problem.covariance.sphere else 0
        axes = reversed(range(first, problem.dimensions)) if problem.dimensions > 1 else ()
        return next(filter(None, (cls._along(problem, axis) for axis in axes)), None)

    @classmethod
    def _along(cls, problem: Problem, axis: int) -> "StationSeries | None":
        kernel, points = problem.covariance.kernel, problem.points
        parts, count = terms_of(kernel), points.shape[1]
        terms = [term for part in parts if (term := _term(part, axis, count))]
        if len(terms) < len(parts) or kernel.unbounded:
            return None
        others = set(range(count)) - {axis}
        in_time = [term for term in terms if not _is_white(term.time, {axis})]
        in_space = [term for term in terms if not _is_white(term.space, others)]
        if len(main := in_time if len(in_time) == 1 else in_space) != 1:
            return None
        station, time = number_rows(*points.T[sorted(others)]), number_rows(points[:, axis])
        shape = int(station.max()) + 1, int(time.max()) + 1
        cells, noise = station * shape[1] + time, np.zeros(shape[0])
        noise[station] = problem.noise
        even = (noise[station] == problem.noise).all() and (main is in_time or not np.ptp(noise))
        if not even or len(cells) < _FILLED * shape[0] * shape[1] or np.bincount(cells).max() > 1:
            return None
        stations, times = np.empty((shape[0], count)), np.repeat(points[:1], shape[1], axis=0)
        stations[station], times[time, axis] = points, points[:, axis]
        ordered = *main, *(term for term in terms if term is not main[0])
        return cls(
            problem.covariance, axis, ordered, main is in_time, stations, times, cells, noise
        )

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of stations and of times."""
        return len(self.stations), len(self.times)

    @property
    def missing(self) -> int:
        """The cells of the table that have no reading."""
        return len(self.stations) * len(self.times) - len(self.cells)

    def between(
        self, term: SeparableTerm, side: int, targets: np.ndarray, block: np.ndarray | None = None
    ) -> Array:
        """One factor of a term, for the stations (side 0) or the times with some targets."""
        points, kernel = (self.stations, self.times)[side], term[side]
        if kernel is None:
            return self.covariance.backend.xp.ones((len(points), len(targets)))
        covariance = dataclasses.replace(self.covariance, kernel=kernel, greatest=None)
        covariance = covariance.averaged(block[:1] if side and block is not None else block)
        return covariance.tabulated(len(points) * len(targets)).matrix(points, targets)

    def on_table(self, columns: np.ndarray, cells: np.ndarray | None = None) -> np.ndarray:
        """Values at the readings or at other ``cells``, as (columns, stations, times)."""
        out = np.zeros((columns.shape[1], len(self.stations) * len(self.times)))
        out[:, self.cells if cells is None else cells] = columns.T
        return out.reshape(-1, *self.shape)

    def gaps(self) -> np.ndarray:
        """Which cells of the table have no reading."""
        return np.asarray(self.on_table(np.ones((len(self.cells), 1)))[0] == 0)
