"""Cell means as one reduction: each task sums its readings by cell, and the sums are added up."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpdask.inputs.problem import PartitionedProblem, Problem
from gpdask.merging.cells import FEW, CellRule
from gpdask.merging.planning import CellPlan, CellSizes
from gpdask.merging.sums import BATCH, CellMeans
from gpdask.notices import logger
from gpdask.runtime.graph import Graph
from gpdask.runtime.resources import split

#: The most passes over the readings.
_PASSES = 3
#: A region is summed again if a cell's signal-to-noise ratio is over so many times the limit.
_LEEWAY = 2.0


class _Pass(NamedTuple):
    """The merged cells, or else the worst cell of each region whose cells were too large."""

    cells: CellMeans
    done: bool


def _added(rule: CellRule, max_cells: int, parts: Iterable[CellMeans | None]) -> CellMeans | None:
    """The cells of equal keys pooled, or None once there are more than ``max_cells``."""
    sums = rule.sums()
    for part in parts:
        if part is None:
            return None
        sums.add(part)
        if sums.count > max_cells:
            return None
    return sums.cells()


def _summed(
    reading: tuple[Callable[..., np.ndarray], Callable[..., Problem]],
    rule: CellRule,
    sizes: CellSizes,
    max_cells: int,
    pieces: Sequence[Any],
    numbers: Sequence[int],
) -> CellMeans | None:
    table_of, rowwise = reading
    tables = map(table_of, pieces, numbers)
    size = BATCH if rule.like.covariance.device == "cpu" else 32 * BATCH  # the CPU's fit its cache
    batches = (table[rows] for table in tables for rows in split(len(table), size))
    parts = (rule.readings(rowwise(batch)) for batch in batches)
    return _added(rule, max_cells, (p._replace(keys=sizes.cell_keys(p.keys)) for p in parts))


def _finished(
    rule: CellRule, sizes: CellSizes, limit: float, cells: CellMeans | None
) -> _Pass | None:
    if cells is None:
        return None
    snr = rule.snr(cells.weights, cells.scatter)
    if not len(coarse := np.flatnonzero(snr > _LEEWAY * limit)):
        return _Pass(rule.merged(cells, (limit,))[0], True)
    coarse = coarse[np.argsort(-snr[coarse])]
    worst = np.unique(sizes.regions(cells.keys[coarse]), return_index=True)[1]
    return _Pass(cells.take(coarse[worst]), False)


def summed_cells(
    rule: CellRule, whole: PartitionedProblem, plan: CellPlan, max_cells: int
) -> CellMeans | None:
    """The cells from the partitions as they lie, or None if there are over ``max_cells``."""
    # A task holds its inputs twice over, and with many cells no sum is much smaller than those.
    sizes, fan_in = plan.sizes, 4 if plan.expected_cells <= 4 * FEW else 2
    for _ in range(_PASSES):
        graph = Graph()
        reading, *shared = map(graph.share, ((whole.table_of, whole.rowwise), rule, sizes))
        given = reading, *shared, max_cells
        tasks = whole.pieces.in_runs(graph, "cells", _summed, *given, most=fan_in)
        add = partial(graph.add, "pool", _added, shared[0], max_cells)
        while len(tasks) > 1:
            tasks = [add(tasks[some]) for some in split(len(tasks), fan_in)]
        last = graph.add("merge", _finished, *shared, plan.limit, *tasks)
        result: _Pass | None = graph.compute([last], "merge")[0]
        if result is None or result.done:
            return result and result.cells
        logger.info("readings crowd in %d regions, which are summed again", len(result.cells.keys))
        sizes = sizes.refined(rule, result.cells, plan.limit)
    return None
