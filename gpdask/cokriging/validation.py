"""Cross-validation of several variables, with or without the others at the held-out sites."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from gpdask.cokriging.joint import View
from gpdask.inputs.observations import Observations, location_ids
from gpdask.kriging import validation
from gpdask.kriging.posterior import Posterior
from gpdask.kriging.repeats import Repeats
from gpdask.notices import logger

#: Up to so many sites, each is left out whole by a fit of its own.
_FEW = 250


def rows_in(data: Observations, points: np.ndarray) -> np.ndarray:
    """For each of the ``points``, the first row of ``data`` at that place."""
    return location_ids(np.vstack([data.points, points]), data.labels.frame.geographic)[len(data) :]


def _hold_out(
    posteriors: Sequence[Posterior], labels: Sequence[np.ndarray], groups: Sequence[Sequence[int]]
) -> list[np.ndarray]:
    """Each coupled variable's mean and variance. Those of a group lose a fold together."""
    view = posteriors[0].solver
    assert isinstance(view, View)
    found = [np.empty((2, *own.data.values.shape)) for own in posteriors]
    for group in groups:
        for fold in np.unique(np.concatenate([labels[at] for at in group])):
            problems, doubts = list(view.joint.problems), {}
            for at in (at for at in group if fold in labels[at]):
                if not len(rest := np.flatnonzero(labels[at] != fold)):
                    name = posteriors[at].data.labels.name
                    raise ValueError(f"one fold has all readings of {name!r}; use other folds")
                problems[at], doubts[at] = validation.posed_on(posteriors[at], rest)
            joint = view.joint.refit(problems)
            for at, doubt in doubts.items():
                held = labels[at] == fold
                found[at][:, held] = validation.scores_at(
                    posteriors[at], View(joint, at), doubt, held
                )
    return found


def cross_validate(
    data: Observations,
    posteriors: Sequence[Posterior],
    folds: Any,
    blocks: Any,
    seed: int | None,
    keep_others: bool,
) -> list[pd.DataFrame]:
    """A table for each variable."""
    coupled = [own for own in posteriors if isinstance(own.solver, View)]
    sites = Repeats.among(data)
    labels = validation.assign_folds(data, sites, folds, blocks, seed)
    quick = keep_others and not any(own.transform.tied for own in coupled)
    if labels is None and (quick or not coupled):
        return [validation.cross_validate(own, None) for own in posteriors]
    if labels is None and len(sites.counts) > _FEW:
        logger.info('leaving out each site in turn would take too long, so folds is "auto"')
        labels = validation.assign_folds(data, sites, "auto", None, seed)
    labels = sites.sites if labels is None else labels
    of = {id(own): labels[rows_in(data, own.data.points)] for own in posteriors}
    every = range(len(coupled))
    groups = [[at] for at in every] if keep_others else [list(every)]
    moments = iter(_hold_out(coupled, [of[id(own)] for own in coupled], groups) if coupled else ())
    return [
        validation.tabulated(own, of[id(own)], *next(moments))
        if isinstance(own.solver, View)
        else validation.cross_validate(own, of[id(own)])
        for own in posteriors
    ]
