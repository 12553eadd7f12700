"""Choosing the kernel once more, on cell means.

Among dense, noisy readings, a few neighbours show little but the noise, so the first choice tells
the nugget well and the field's smoothness poorly. The means of cells have little noise, and of a
known size.
"""

import dataclasses

import numpy as np
import pandas as pd

from gpdask.inputs.observations import Observations
from gpdask.inputs.problem import Problem
from gpdask.inputs.repeats import Repeats
from gpdask.kernels import Kernel, Nugget
from gpdask.merging.superobservations import Superobservations, nugget_within_cells
from gpdask.notices import Notes
from gpdask.posterior.selected import SelectedModel
from gpdask.runtime.subtasks import run_as_task
from gpdask.selection.automatic import select_automatically
from gpdask.transforms.monotone import Transform
from gpdask.transforms.transformed import TransformedData
from gpdask.vecchia.likelihood import Vecchia

#: The means must be fewer than the readings by this factor, or the first choice saw much the same.
_FEWER = 4
#: The neighbours and the terms of the likelihood that compares the two kernels, and the lead in
#: it that the second needs.
_NEIGHBOURS, _TERMS, _LEAD = 24, 4000, 3.0


def _likelier_kernel(means: TransformedData) -> Kernel | None:
    """The kernel selected for the ``means``, if they are likelier under it than under theirs."""
    kernel = select_automatically(means, True, False, Notes(silent=True), nugget=False).kernel
    problem: Problem = means.problem
    old, new = problem.covariance, problem.covariance_of(kernel)
    vecchia = Vecchia(dataclasses.replace(problem, covariance=new), _NEIGHBOURS, _TERMS).hold()
    try:
        before, after = (vecchia.evaluate(either, 0.0, True).value for either in (old, new))
    except np.linalg.LinAlgError:
        return None
    return kernel if after > before + _LEAD else None


def refined_on_means(
    transformed: TransformedData,
    selected: SelectedModel,
    readings: Problem,
    means: Superobservations,
    threads: int,
    notes: Notes,
) -> SelectedModel:
    """The ``selected`` model, with the continuous part of its kernel chosen on the ``means``.

    ``readings`` is its problem, from which they were made.
    """
    problem, count = means.problem, means.problem.count
    selected = selected._replace(means=means)
    if means.snr is None or problem.partitioned or _FEWER * count > transformed.sites:
        return selected
    rows = problem.points, problem.values + transformed.level, problem.noise, np.empty((count, 0))
    data = Observations(*rows, pd.RangeIndex(count), transformed.data.labels)
    scores = transformed._replace(
        data=data, repeats=Repeats.none(count), transform=Transform(), problem=problem
    )
    kernel, nugget = run_as_task("select", threads, _likelier_kernel, scores), means.nugget
    if nugget and transformed.data.noise.all():
        # Beside a given noise, a nugget too small for the first choice to judge may exceed the
        # whole kriging variance of the means.
        within = nugget_within_cells(readings)
        if within is not None and within < nugget:
            nugget, selected = within, selected._replace(means=None)
    if kernel is None and nugget == means.nugget:
        return selected
    kernel = kernel or problem.covariance.kernel
    kernel = kernel + Nugget(nugget) if nugget else kernel
    notes.tell(f"on the means of {count:,} cells, {kernel} does better, and is used in its place")
    return selected._replace(kernel=kernel)
