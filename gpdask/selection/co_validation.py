"""Cross-validation of several variables, with or without the others at the held-out sites."""

from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import numpy as np
import pandas as pd

from gpdask.inputs.observations import Observations, location_ids
from gpdask.inputs.repeats import Repeats
from gpdask.notices import logger
from gpdask.posterior.posterior import Posterior
from gpdask.runtime.scheduler import progress
from gpdask.selection import cross_validation
from gpdask.selection.folds import assign_folds
from gpdask.solvers.joint import VariableView

#: Up to so many sites, each is left out whole by a fit of its own.
_FEW = 250


def rows_in(data: Observations, points: np.ndarray) -> np.ndarray:
    """For each of the ``points``, the first row of ``data`` at that place."""
    return location_ids(np.vstack([data.points, points]), data.labels.frame.geographic)[len(data) :]


def _hold_out(
    data: Observations, group: Sequence[Posterior], labels: np.ndarray
) -> list[pd.DataFrame]:
    """The tables of coupled variables that lose each fold together."""
    views = [own.solver for own in group if isinstance(own.solver, VariableView)]
    folds = [labels[rows_in(data, own.data.points)] for own in group]
    found = [np.empty((2, *own.data.values.shape)) for own in group]
    for fold in np.unique(np.concatenate(folds)):
        problems, doubts = list(views[0].joint.problems), {}
        for at in (at for at, own in enumerate(folds) if fold in own):
            if not len(rest := np.flatnonzero(folds[at] != fold)):
                name = group[at].data.labels.name
                raise ValueError(f"one fold has all readings of {name!r}; use other folds")
            problems[views[at].label], doubts[at] = cross_validation.posed_on(group[at], rest)
        joint = views[0].joint.refit(problems)
        for at, doubt in doubts.items():
            held, view = folds[at] == fold, VariableView(joint, views[at].label)
            found[at][:, held] = cross_validation.scores_at(group[at], view, doubt, held)
    return [
        cross_validation.tabulated(own, fold, *moments)
        for own, fold, moments in zip(group, folds, found)
    ]


def cross_validate(
    data: Observations,
    posteriors: Sequence[Posterior],
    folds: Any,
    blocks: Any,
    seed: int | None,
    keep_others: bool,
) -> list[pd.DataFrame]:
    """A table for each of the ``posteriors``. Variables that are not among them are always kept."""
    sites, tables = Repeats.among(data), dict[int, pd.DataFrame]()
    labels = refits = assign_folds(data, sites, folds, blocks, seed)
    coupled = [at for at, own in enumerate(posteriors) if isinstance(own.solver, VariableView)]
    if keep_others and labels is None:  # the solver leaves one out by itself, but not a tie
        coupled = [at for at in coupled if posteriors[at].transform.censored]
    if coupled and labels is None and len(sites.counts) > _FEW:
        logger.info('leaving out each site in turn would take too long, so folds is "auto"')
        refits = assign_folds(data, sites, "auto", None, seed)
    for group in [[at] for at in coupled] if keep_others else [coupled] * bool(coupled):
        with progress(False) if refits is None else nullcontext():
            own = sites.sites if refits is None else refits
            tables |= zip(group, _hold_out(data, [posteriors[at] for at in group], own))
    for at, posterior in enumerate(posteriors):
        if at not in tables:
            alone = None if labels is None else labels[rows_in(data, posterior.data.points)]
            tables[at] = cross_validation.cross_validate(posterior, alone)
    return [tables[at] for at in range(len(posteriors))]
