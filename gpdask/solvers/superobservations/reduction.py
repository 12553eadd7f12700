"""Cell means of readings that stay on the workers.

As a rule they are one reduction: a sample tells how fine the cells must be, each task sums its
readings by cell, and the sums are added up. Where the cells are too many for a task, or readings
must meet their neighbours first, the readings are sorted and each partition merges its own.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpdask.inputs import partitions
from gpdask.inputs.problem import PartitionedProblem, Problem
from gpdask.notices import logger
from gpdask.runtime.graph import Graph
from gpdask.runtime.resources import current_resources, split
from gpdask.solvers.superobservations.cells import FEW, RATIOS, CellMeans, CellRule
from gpdask.solvers.superobservations.merging import (
    CROWDED,
    CROWDED_SHARE,
    Superobservations,
    merged_repeats,
    of_cells,
    with_trend,
)
from gpdask.spatial.ordering import build_tree

#: The curve is cut into 2 to this power districts, in each of which the sums have one size of cell.
_DISTRICT_BITS = 14
#: The neighbours in the sample by which the density is judged.
_NEIGHBOURS = 32
#: With more cells, a sum is about as large as its readings, and sorting those moves fewer bytes.
_MOST_SUMMED = 6 * FEW
#: The most passes over the readings.
_PASSES = 3
#: As multiples of the ratio: what is planned for, since the density is only estimated; what a cell
#: may have before its district is summed again; and that for cells made under another kernel.
_CAUTION, _LEEWAY, _ADOPTED = 0.6, 2.0, 2.5
#: The most cells that the client holds, in partitions' worth of bytes.
_HELD = 4


class _CellSizes(NamedTuple):
    """For each district, the last bits of the keys that are dropped."""

    dropped: np.ndarray
    #: The bits of a key below its district's.
    below: int

    def coarsened(self, keys: np.ndarray) -> np.ndarray:
        bits = self.dropped[keys >> self.below]
        return np.asarray(keys >> bits << bits)


class _CellPlan(NamedTuple):
    sizes: _CellSizes
    ratio: float
    #: Estimates of the number of cells, and of the share of the readings in `CROWDED` ones.
    cells: float
    crowded: float


def _below(rule: CellRule) -> int:
    return max(rule.curve.depth * rule.dimensions - _DISTRICT_BITS, 0)


def _planned(rule: CellRule, whole: PartitionedProblem) -> _CellPlan:
    """Plan the cells from the density of a sample."""
    assert whole.drawn is not None
    drawn, axes, curve = rule.readings(whole.drawn), rule.like.points.shape[1], rule.curve
    places, neighbours = drawn.means[: rule.dimensions].T, min(_NEIGHBOURS, len(drawn.keys) - 1)
    radius = build_tree(places).query(places, [neighbours + 1])[0][:, 0] + 1e-12 * curve.extent
    ball = math.pi ** (axes / 2) / math.gamma(axes / 2 + 1) * radius**axes
    stands_for = whole.count / len(places)
    below = _below(rule)
    sides = curve.extent * 2.0 ** (np.arange(below + 1)[:, None] / rule.dimensions - curve.depth)
    density = stands_for * neighbours / ball
    counts, across = density * sides**axes, (axes / 6) ** 0.5  # between two points of a unit cube
    # Where readings are sparse, chance still puts a few of them into one cell.
    ratios = rule.ratio(drawn.weights * (counts + 3 * counts**0.5 + 2), sides * across)
    for ratio in RATIOS:
        bits = np.maximum((ratios <= _CAUTION * ratio).sum(axis=0) - 1, 0)
        held = np.maximum(counts[bits, np.arange(len(bits))], 1e-9)
        if (cells := stands_for * float((-np.expm1(-held) / held).sum())) <= FEW:
            break
    least = pd.Series(bits).groupby(drawn.keys >> below).min().reindex(range(1 << _DISTRICT_BITS))
    dropped = np.fmin(least.ffill(), least.bfill()).to_numpy(np.int64)
    side = (CROWDED / density) ** (1 / axes)
    crowded = float(np.mean(rule.ratio(drawn.weights * CROWDED, side * across) <= ratio))
    return _CellPlan(_CellSizes(dropped, below), ratio, cells, crowded)


def _refined(rule: CellRule, sizes: _CellSizes, cells: CellMeans, ratio: float) -> _CellSizes:
    """Finer in the districts of these ``cells``, even if their readings lie on a line."""
    shrink = 2.0 ** (-np.arange(sizes.below + 1)[:, None] / rule.dimensions)
    more = (rule.ratios(cells.weights * shrink, cells.scatter * shrink**3) > ratio).sum(axis=0)
    dropped, districts = sizes.dropped.copy(), cells.keys >> sizes.below
    np.minimum.at(dropped, districts, np.maximum(dropped[districts] - more, 0))
    return sizes._replace(dropped=dropped)


def _added(rule: CellRule, most: int, parts: Sequence[CellMeans | None]) -> CellMeans | None:
    """The cells of equal keys pooled, or None once there are more than ``most``."""
    if any(part is None for part in parts):
        return None
    cells = CellMeans.joined([part for part in parts if part is not None])
    groups, keys = pd.factorize(cells.keys)
    return cells.pooled(groups, rule.dimensions) if len(keys) <= most else None


def _summed(
    reading: tuple[Callable[..., np.ndarray], Callable[..., Problem]],
    rule: CellRule,
    sizes: _CellSizes,
    most: int,
    pieces: Sequence[Any],
    numbers: Sequence[int],
) -> CellMeans | None:
    table_of, rowwise = reading
    tables = (table for table in map(table_of, pieces, numbers) if len(table))
    parts = [rule.readings(rowwise(table)) for table in tables] or [rule.readings(rule.like)]
    return _added(rule, most, [p._replace(keys=sizes.coarsened(p.keys)) for p in parts])


def _finished(
    rule: CellRule, ratio: float, cells: CellMeans | None
) -> tuple[CellMeans, bool] | None:
    """The merged cells and True, or else the worst cell of each district that is too coarse."""
    if cells is None:
        return None
    ratios = rule.ratios(cells.weights, cells.scatter)
    if not len(coarse := np.flatnonzero(ratios > _LEEWAY * ratio)):
        return rule.merged(cells, (ratio,))[0], True
    coarse = coarse[np.argsort(-ratios[coarse])]
    districts = cells.keys[coarse] >> _below(rule)
    return cells.take(coarse[np.unique(districts, return_index=True)[1]]), False


def _reduced(
    rule: CellRule, whole: PartitionedProblem, plan: _CellPlan, most: int
) -> CellMeans | None:
    """The cells by sums over the partitions as they lie, or None if there are too many."""
    # A task holds its inputs twice over, and with many cells no sum is much smaller than those.
    sizes, ratio, fan_in = plan.sizes, plan.ratio, 4 if plan.cells <= 4 * FEW else 2
    for _ in range(_PASSES):
        graph, reading = Graph(), (whole.table_of, whole.rowwise)
        given = [*map(graph.share, (reading, rule, sizes)), most]
        tasks = whole.pieces.in_runs(graph, "cells", _summed, *given, most=fan_in)
        add = partial(graph.add, "pool", _added, given[1], most)
        while len(tasks) > 1:
            tasks = [add(tasks[some]) for some in split(len(tasks), fan_in)]
        (result,) = graph.compute([graph.add("merge", _finished, given[1], ratio, *tasks)], "merge")
        if result is None or result[1]:
            return result and result[0]
        logger.info("readings crowd in %d districts, so they are summed again", len(result[0].keys))
        sizes = _refined(rule, sizes, result[0], ratio)
    return None


def _keys(rule: CellRule, table: np.ndarray) -> np.ndarray:
    return rule.keys(rule.space(table[:, : rule.like.points.shape[1]]))


def _merged_partition(
    problem_of: Callable[[np.ndarray], tuple[Problem, np.ndarray]],
    rule: CellRule,
    ratio: float,
    table: np.ndarray,
) -> tuple[CellMeans, int]:
    """The cells of a compact partition, and the number of its sites."""
    sites = problem_of(table[np.argsort(table[:, -1])])[0]
    repeats = merged_repeats(sites) if rule.nugget else None  # they share their nugget
    cells = rule.readings(repeats.problem if repeats else sites)
    return rule.merged(cells, (ratio,))[0], len(sites.points)


def _census(rule: CellRule, merged: tuple[CellMeans, int]) -> tuple[int, int, float]:
    return len(merged[0].keys), merged[1], rule.worst(merged[0])


def _cells_of(merged: tuple[CellMeans, int]) -> CellMeans:
    return merged[0]


def _table(rule: CellRule, merged: tuple[CellMeans, int], start: int) -> np.ndarray:
    return rule.problem(merged[0]).as_table(start + np.arange(len(merged[0].keys)))


def _sorted(rule: CellRule, problem: Problem, ratio: float, most: int) -> Superobservations | None:
    """The cells of sorted partitions. More than ``most`` stay on the workers."""
    (whole,) = problem.partitioned
    finish = partial(_merged_partition, whole.problem_of, rule, ratio)
    shape = whole.count, whole.width
    pieces = whole.pieces.sorted_by(whole.table_of, partial(_keys, rule), shape, finish)
    counts, sites, ratios = map(np.array, zip(*pieces.collect(partial(_census, rule))))
    if counts.sum() <= most:
        cells = CellMeans.joined(pieces.collect(_cells_of))
        merged = of_cells(problem, rule, cells)
        if merged and whole.rowwise is not None:  # imputed values would depend on the kernel
            merged = merged._replace(cells=(rule, cells))
    else:
        tables = pieces.map(partial(_table, rule), (np.cumsum(counts) - counts).tolist())
        means = dataclasses.replace(
            problem,
            covariance=rule.like.covariance,
            noise=problem.noise + rule.nugget,
            partitioned=(PartitionedProblem.of_tables(rule.like, tables, int(counts.sum())),),
        )
        _ = tables.refs
        merged = with_trend(problem, Superobservations(means, rule.nugget, float(ratios.max())))
    pieces.release()
    averaged = whole.averages * int(whole.count - sites.sum())
    return merged and merged._replace(averaged=averaged)


def merged_on_workers(problem: Problem) -> Superobservations | None:
    """Cell means of partitioned readings, or None if they are not worthwhile."""
    whole = problem.partitioned[0]
    gaps = any(group.column is not None for group in whole.groups)
    if gaps or whole.drawn is None or (rule := CellRule.of(problem)) is None:
        return None
    _, ratio, expected, crowded = plan = _planned(rule, whole)
    if crowded < CROWDED_SHARE and whole.repeated < 0.5:
        return None
    row_bytes = 8 * (3 + len(rule.readings(rule.like).means))
    held = _HELD * partitions.PARTITION_BYTES // row_bytes
    most = min(2 * held, int(current_resources("cpu").task_memory / (6 * row_bytes)))
    apart = whole.rowwise is not None and not (rule.nugget and whole.repeated > 0.01)
    summed = apart and expected <= min(most, _MOST_SUMMED)
    cells = whole.earlier_cells and rule.adopted(*whole.earlier_cells)
    if cells and rule.worst(cells) <= _ADOPTED * ratio:
        cells = rule.merged(cells, (ratio,))[0]
    else:
        cells = _reduced(rule, whole, plan, most) if summed else None
    if cells is not None and len(cells.keys) <= held:
        merged = of_cells(problem, rule, cells)
        return merged and merged._replace(cells=(rule, cells))
    return _sorted(rule, problem, ratio, held)
