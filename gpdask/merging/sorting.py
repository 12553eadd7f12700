"""Cell means of readings that are sorted first, so that each partition merges its own.

That moves every reading. It is for cells too many for one task, and for readings that must meet
their neighbours before they are merged, such as duplicates and censored values.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from gpdask.inputs.problem import PartitionedProblem, Problem
from gpdask.merging.cells import CellRule
from gpdask.merging.sums import CellMeans
from gpdask.merging.superobservations import Superobservations, merged_repeats, of_cells, with_trend


class _MergedPartition(NamedTuple):
    cells: CellMeans
    #: The observations that were left once duplicates were averaged.
    sites: int


def _keys(rule: CellRule, table: np.ndarray) -> np.ndarray:
    return rule.keys(rule.space(table[:, : rule.like.points.shape[1]]))


def _merged_partition(
    problem_of: Callable[[np.ndarray], tuple[Problem, np.ndarray]],
    rule: CellRule,
    limit: float,
    table: np.ndarray,
) -> _MergedPartition:
    sites = problem_of(table[np.argsort(table[:, -1])])[0]
    repeats = merged_repeats(sites) if rule.nugget else None  # they share their nugget
    cells = rule.readings(repeats.problem if repeats else sites)
    return _MergedPartition(rule.merged(cells, (limit,))[0], len(sites.points))


def _census(rule: CellRule, merged: _MergedPartition) -> tuple[int, int, float]:
    return len(merged.cells.keys), merged.sites, rule.worst(merged.cells)


def _table(rule: CellRule, merged: _MergedPartition, start: int) -> np.ndarray:
    return rule.problem(merged.cells).as_table(start + np.arange(len(merged.cells.keys)))


def sorted_and_merged(
    rule: CellRule, problem: Problem, limit: float, client_cells: int
) -> Superobservations | None:
    """Cells within a signal-to-noise ``limit``. More than ``client_cells`` stay on the workers."""
    (whole,) = problem.partitioned
    finish = partial(_merged_partition, whole.problem_of, rule, limit)
    shape = whole.count, whole.width
    pieces = whole.pieces.sorted_by(whole.table_of, partial(_keys, rule), shape, finish)
    counts, sites, snr = map(np.array, zip(*pieces.collect(partial(_census, rule))))
    if counts.sum() <= client_cells:
        cells = CellMeans.joined(pieces.collect(attrgetter("cells")))
        merged = of_cells(problem, rule, cells)
        if merged and whole.rowwise is None:  # imputed values would depend on the kernel
            merged = merged._replace(cells=None)
    else:
        tables = pieces.map(partial(_table, rule), (np.cumsum(counts) - counts).tolist())
        means = dataclasses.replace(
            problem,
            covariance=rule.like.covariance,
            noise=problem.noise + rule.nugget,
            partitioned=(PartitionedProblem.of_tables(rule.like, tables, int(counts.sum())),),
        )
        _ = tables.refs
        merged = with_trend(problem, Superobservations(means, rule.nugget, float(snr.max())))
    pieces.release()
    averaged = whole.averages * int(whole.count - sites.sum())
    return merged and merged._replace(averaged=averaged)
