"""Cross-validation of readings that stay on the workers, into a table that stays there too."""

import dataclasses
import numbers
from collections.abc import Callable
from functools import partial
from typing import Any

import dask
import numpy as np
import pandas as pd

from gpdask.inputs.observations import Observations
from gpdask.inputs.partitions import in_row_order
from gpdask.inputs.repeats import Repeats
from gpdask.inputs.sampling import row_hashes
from gpdask.kernels.geometry import Sphere
from gpdask.notices import logger
from gpdask.posterior.posterior import Posterior
from gpdask.posterior.prediction import Prediction
from gpdask.posterior.scattered import predict_sorted
from gpdask.posterior.selected import with_partitions
from gpdask.runtime.graph import Graph, Ref
from gpdask.selection.cross_validation import tabulated
from gpdask.selection.folds import assign_folds, grouped_folds
from gpdask.selection.layout import Layout
from gpdask.solvers.dispatch import Dispatcher
from gpdask.spatial.neighbours import build_tree
from gpdask.transforms.transformed import TransformedData

#: Gives the fold of any points.
FoldRule = Callable[[np.ndarray], np.ndarray]


def _embedded(sphere: Sphere | None, points: np.ndarray) -> np.ndarray:
    return points if sphere is None else sphere.embed(points)


def _at_random(
    count: int, salt: float, sphere: Sphere | None, side: float | None, points: np.ndarray
) -> np.ndarray:
    cells = points if side is None else _embedded(sphere, points) // side
    return np.asarray(row_hashes(np.c_[cells, np.full(len(cells), salt)]) % count, dtype=int)


def _as_nearest(layout: Layout, folds: np.ndarray, points: np.ndarray) -> np.ndarray:
    plan = layout.axes.plan
    tree = build_tree(plan(layout.places))
    return np.asarray(folds[tree.query(plan(layout.axes.places(points)))[1]])


def fold_rule(posterior: Posterior, folds: Any, blocks: Any, seed: int | None) -> FoldRule:
    """`assign_folds` as a function of the place, for ``folds`` that are "auto" or a number."""
    data, sphere, first = posterior.data, posterior.trend.sphere, posterior.repeats.first
    labels = assign_folds(data, posterior.repeats, folds, blocks, seed)  # for its checks, too
    assert labels is not None and data.roles is not None
    count, salt = int(labels.max()) + 1, np.random.default_rng(seed).random()
    if blocks is not True and not isinstance(folds, str):
        return partial(_at_random, count, salt, sphere, blocks or None)
    layout = Layout.of_sites(data, first, sphere)
    if blocks is True:
        return partial(_as_nearest, layout, labels[first])
    if (
        layout.grouped
        and layout.typical is not None
        and layout.typical[data.roles.even[first]].all()
    ):
        logger.info("holding out %s", layout.held_out)
        return partial(_as_nearest, layout, grouped_folds(layout, seed))
    logger.info("holding out single observations")
    return partial(_at_random, count, salt, sphere, None)


def can_validate_apart(posterior: Posterior, folds: Any) -> bool:
    """Whether `validate_partitions` can do it."""
    whole, solver = posterior.data.whole, posterior.solver
    local = any(solver_class.name == "local" for solver_class in solver.solver_classes)
    if whole is None or posterior.transform.censored or not local:
        return False
    by_rule = folds is None or isinstance(folds, str | numbers.Integral)
    return by_rule and len(whole.groups) == 1


def _in_fold(rule: FoldRule, fold: int, inside: bool, data: Observations) -> Observations:
    return data.take(np.flatnonzero((rule(data.points) == fold) == inside)) if len(data) else data


def _as_targets(table_of: Callable[..., np.ndarray], like: Observations, *piece: Any) -> np.ndarray:
    data = like.from_table(table_of(*piece))
    return np.c_[data.points, data.covariates, data.index]


def _folds_in(rule: FoldRule, data: Observations) -> np.ndarray:
    return np.unique(rule(data.points)) if len(data) else np.empty(0, dtype=int)


def _held_out(posterior: Posterior, rule: FoldRule, fold: int) -> list[Ref]:
    """The moments of one fold's readings from all others, computed and left on the workers."""
    data, problem = posterior.data, posterior.solver.problem
    assert data.whole is not None
    others, held = (data.whole.then(partial(_in_fold, rule, fold, side)) for side in (False, True))
    if not others.count:
        raise ValueError("one fold has all the readings; use other folds")
    rest = dataclasses.replace(data, whole=others)
    parts = posterior.repeats, posterior.trend, posterior.transform, posterior.level, problem
    refit = with_partitions(problem, TransformedData(rest, *parts), posterior.selected)
    gaussian = posterior.gaussian(posterior.solver.refit(refit))
    prediction = Prediction([(gaussian, [gaussian.mean(), gaussian.variance()])])
    prediction.plan(held.count)
    table_of = partial(_as_targets, held.table_of, held.like)
    width = data.points.shape[1] + data.covariates.shape[1] + 1
    tasks = predict_sorted(prediction, held.pieces, table_of, (held.count, width))
    return prediction.graph.persist(tasks, "validate")


def _side_by_side(result: tuple[np.ndarray, ...]) -> np.ndarray:
    rows, mean, variance = result
    return np.c_[mean, np.broadcast_to(variance, mean.shape), rows]


def _table(
    model: Posterior, rule: FoldRule | None, data: Observations, moments: np.ndarray
) -> pd.DataFrame:
    data = dataclasses.replace(data, labels=model.data.labels)
    posterior = dataclasses.replace(model, data=data, repeats=Repeats.none(len(data)))
    folds = None if rule is None else rule(data.points) if len(data) else np.empty(0, dtype=int)
    return tabulated(posterior, folds, *np.hsplit(moments, 2))


def validate_partitions(posterior: Posterior, rule: FoldRule | None) -> Any:
    """The table of `cross_validate` as a Dask DataFrame, by a ``rule`` or leaving out each site."""
    import dask.dataframe as dd

    whole, solver, graph = posterior.data.whole, posterior.solver, Graph()
    assert whole is not None
    if rule is None:
        tasks = [graph.add("moments", _side_by_side, task) for task in solver.left_out(graph)]
    else:
        folds = np.unique(np.concatenate(whole.each(partial(_folds_in, rule))))
        tasks = [graph.share(part) for fold in folds for part in _held_out(posterior, rule, fold)]
    moments = in_row_order(graph, tasks, 2 * len(posterior.level), whole.sizes, whole.counts)
    # What goes to the workers has no rows.
    unsolved = Dispatcher(solver.problem.take(np.arange(0)), solver.options, (), ())
    model = dataclasses.replace(
        posterior, data=whole.like, repeats=Repeats.none(0), solver=unsolved, selection=None
    )
    graph = Graph()
    table = partial(graph.add, "table", _table, graph.share(model), graph.share(rule))
    blocks = graph.blocks(moments).values()
    parts = graph.persist(
        [table(whole.piece(graph, at), b) for at, b in enumerate(blocks)], "validate"
    )
    meta = _table(model, rule, whole.like, np.empty((0, moments.shape[1])))
    return dd.from_delayed([*map(dask.delayed, parts)], meta, verify_meta=False)
