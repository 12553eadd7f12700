"""The kriging problem as plain arrays: what solvers and likelihoods are given."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from gpdask.inputs.partitions import Partitions, require_partitions
from gpdask.kernels import Kernel
from gpdask.kernels.covariance import Covariance
from gpdask.runtime.resources import current_resources


@dataclass(frozen=True)
class Problem:
    """``values = design @ β + field + noise``, with the field's covariance given."""

    covariance: Covariance
    points: np.ndarray
    #: (n, fields), with NaN where a field lacks a station.
    values: np.ndarray
    noise: np.ndarray
    design: np.ndarray
    #: Whether the first column of the design is the constant.
    constant: bool
    #: For readings that stay on the workers, those of each variable. The arrays above are then
    #: only a sample of them.
    partitioned: tuple["PartitionedProblem", ...] = ()
    #: The hole or line of each row, for a search that takes only a few of each.
    groups: np.ndarray | None = None

    @property
    def count(self) -> int:
        """The number of observations, wherever they are."""
        return sum(part.count for part in self.partitioned) or len(self.points)

    @property
    def dimensions(self) -> int:
        """The number of coordinates, not counting co-kriging's column of variable numbers."""
        return int(self.points.shape[1]) - self.covariance.labelled

    @cached_property
    def sill(self) -> float:
        """The prior variance."""
        return self.covariance.sill(self.points)

    @cached_property
    def field_std(self) -> float:
        """The field's standard deviation: the model's or the data's, whichever is less."""
        spreads = np.nanstd(self.values, axis=0)
        return float(min(math.sqrt(self.sill), spreads[spreads > 0].min(initial=np.inf)))

    @property
    def values_std(self) -> float:
        """The standard deviation of all the values."""
        known = self.values[~np.isnan(self.values)]
        known -= known.sum() / len(known)
        return math.sqrt(known @ known / len(known))

    def variance_error(self, tolerance: float) -> float:
        """The absolute error that a relative ``tolerance`` allows in a kriging variance."""
        return tolerance * (self.field_std**2 or self.sill)

    @cached_property
    def patterns(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Fields grouped by the stations that they lack: (fields, missing rows)."""
        if not len(self.absent):
            return [(np.arange(self.values.shape[1]), self.absent)]
        groups: dict[bytes, list[int]] = {}
        for field, missing in enumerate(np.isnan(self.values).T):
            groups.setdefault(np.flatnonzero(missing).tobytes(), []).append(field)
        return [(np.array(f), np.frombuffer(rows, dtype=np.intp)) for rows, f in groups.items()]

    @cached_property
    def absent(self) -> np.ndarray:
        """The rows at which some field has no value."""
        return np.flatnonzero(np.isnan(self.values).any(axis=1))

    @cached_property
    def columns(self) -> int:
        """The number of right-hand sides of an exact solver: fields, incomplete rows and trend."""
        return self.values.shape[1] + len(self.absent) + self.design.shape[1]

    def covariance_of(self, kernel: Kernel) -> Covariance:
        """Bind another kernel to this problem's points, device and sphere."""
        return Covariance.over(kernel, self.points, self.covariance.device, self.covariance.sphere)

    def flops(self, values: float = math.inf) -> float:
        """The flops per kernel evaluation, in a job of ``values`` evaluations."""
        return self.covariance.tabulated(values).flops(self.points.shape[1])

    def take(self, rows: np.ndarray | slice) -> "Problem":
        """The problem for some of the observations."""
        names = ("points", "values", "noise", "design", *["groups"] * (self.groups is not None))
        arrays = {name: getattr(self, name)[rows] for name in names}
        return dataclasses.replace(self, **arrays, partitioned=())

    def as_table(self, rows: np.ndarray) -> np.ndarray:
        """The arrays side by side, and last a number for each of the ``rows``."""
        return np.column_stack([self.points, self.values, self.noise, self.design, rows])

    def complete(self, fields: np.ndarray) -> "Problem":
        """The problem for ``fields`` that lack the same stations, without those stations."""
        part = dataclasses.replace(self, values=self.values[:, fields], partitioned=())
        present = ~np.isnan(part.values[:, 0])
        return part if present.all() else part.take(np.flatnonzero(present))


class FieldGroup(NamedTuple):
    """Fields that have the same stations."""

    fields: np.ndarray
    #: The readings that they have.
    readings: int
    #: A column of the table that is NaN in the other rows, or None if there are no others.
    column: int | None


@dataclass(frozen=True)
class PartitionedProblem:
    """All readings of one variable, and how a task makes a `Problem` of some of them."""

    pieces: Partitions
    #: From a piece and its number, ``width`` floats for each reading: first its coordinates, and
    #: last its row among all readings.
    table_of: Callable[[Any, int], np.ndarray]
    width: int
    #: From the rows of such a table, in ascending order and with all repeats of their sites: the
    #: problem for those sites, and the site of each reading.
    problem_of: Callable[[np.ndarray], tuple[Problem, np.ndarray]]
    groups: tuple[FieldGroup, ...]
    count: int
    #: Whether `problem_of` averages repeats, as opposed to taking their scatter for noise.
    averages: bool = False
    #: From any rows of a table, the problem in which each is a reading of its own. None if a
    #: reading's value depends on the others around it.
    rowwise: Callable[[np.ndarray], Problem] | None = None
    #: Readings drawn evenly from all, and the share of a sample that repeats a site.
    drawn: Problem | None = None
    repeated: float = 0.0

    @classmethod
    def of_tables(cls, like: Problem, tables: Partitions, count: int) -> "PartitionedProblem":
        """The results of `Problem.as_table`, with no gaps, for a problem ``like`` this one."""
        groups = (FieldGroup(np.arange(like.values.shape[1]), count, None),)
        width = like.as_table(np.arange(0)).shape[1]
        return cls(tables, _as_it_is, width, partial(_from_table, like), groups, count)

    @classmethod
    def of(cls, problem: Problem, rows: np.ndarray) -> "PartitionedProblem":
        """Some ``rows`` of a problem in memory, to be sent to the workers."""
        part, dimensions = problem.take(rows), problem.points.shape[1]
        table = part.as_table(rows)
        require_partitions(len(table), table.shape[1], current_resources("cpu"))
        groups = tuple(
            FieldGroup(
                fields, len(rows) - len(lacks), dimensions + fields[0] if len(lacks) else None
            )
            for fields, lacks in part.patterns
        )
        whole = cls.of_tables(problem.take(rows[:0]), Partitions.of(table), len(rows))
        return dataclasses.replace(whole, groups=groups)

    def rows_of(self, group: FieldGroup) -> Callable[[Any, int], np.ndarray]:
        """`table_of`, for the readings that a group of fields has."""
        if group.column is None:
            return self.table_of
        return partial(_present, self.table_of, group.column)


def _as_it_is(table: np.ndarray, _: int) -> np.ndarray:
    return table


def _present(
    table_of: Callable[[Any, int], np.ndarray], column: int, piece: Any, number: int
) -> np.ndarray:
    table = table_of(piece, number)
    return table[~np.isnan(table[:, column])]


def _from_table(like: Problem, table: np.ndarray) -> tuple[Problem, np.ndarray]:
    cuts = np.cumsum([like.points.shape[1], like.values.shape[1], 1])
    points, values, noise, design = np.split(table[:, :-1], cuts, axis=1)
    problem = Problem(like.covariance, points, values, noise[:, 0], design, like.constant)
    return problem, np.arange(len(table))
