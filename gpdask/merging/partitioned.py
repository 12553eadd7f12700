"""Cell means of readings that stay on the workers: reused, summed as they lie, or sorted first."""

from gpdask.inputs import partitions
from gpdask.inputs.problem import Problem
from gpdask.merging.cells import CROWDED_SHARE, FEW, CellRule
from gpdask.merging.planning import plan_cells
from gpdask.merging.sorting import sorted_and_merged
from gpdask.merging.summing import summed_cells
from gpdask.merging.superobservations import Superobservations, of_cells
from gpdask.runtime.resources import current_resources

#: With more cells, a sum is about as large as its readings, and sorting those moves fewer bytes.
_MOST_SUMMED = 6 * FEW
#: Cells made under another kernel serve if they are within so many times the limit under this one.
_REUSED = 2.5
#: The most cells that the client holds, in partitions' worth of bytes.
_CLIENT_PARTITIONS = 4


def merged_on_workers(
    problem: Problem, earlier: Superobservations | None = None
) -> Superobservations | None:
    """Cell means of partitioned readings, or None if they are not worthwhile.

    ``earlier`` are means of the same readings under another kernel, which may spare the pass.
    """
    whole = problem.partitioned[0]
    gaps = any(group.column is not None for group in whole.groups)
    if gaps or whole.drawn is None or (rule := CellRule.of(problem)) is None:
        return None
    plan = plan_cells(rule, whole)
    if plan.crowded_share < CROWDED_SHARE and whole.repeated < 0.5:
        return None
    if earlier and earlier.cells:
        adopted = rule.adopted(*earlier.cells)
        if rule.worst(adopted) <= _REUSED * plan.limit:
            merged = of_cells(problem, rule, rule.merged(adopted, (plan.limit,))[0])
            return merged and merged._replace(averaged=earlier.averaged)
    row_bytes = 8 * (3 + len(rule.readings(rule.like).means))
    client_cells = _CLIENT_PARTITIONS * partitions.PARTITION_BYTES // row_bytes
    task_cells = min(2 * client_cells, int(current_resources("cpu").task_memory / (6 * row_bytes)))
    independent = whole.rowwise is not None and not (rule.nugget and whole.repeated > 0.01)
    if independent and plan.expected_cells <= min(task_cells, _MOST_SUMMED):
        cells = summed_cells(rule, whole, plan, task_cells)
        if cells is not None and len(cells.keys) <= client_cells:
            return of_cells(problem, rule, cells)
    return sorted_and_merged(rule, problem, plan.limit, client_cells)
