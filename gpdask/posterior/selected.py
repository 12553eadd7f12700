"""The outcome of model selection, and the kriging problem that follows from it."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from gpdask.inputs.problem import Problem
from gpdask.kernels import Kernel
from gpdask.transforms.censoring import censoring_intervals, with_imputed
from gpdask.transforms.monotone import Transform
from gpdask.transforms.scaling import UNSCALED, VarianceScaling
from gpdask.transforms.transformed import TransformedData


class SelectionResults(NamedTuple):
    """What automatic model selection compared, and how the candidates scored."""

    #: What each fold holds out, such as "whole lines".
    held_out: str
    #: Whether that is more than single observations.
    grouped: bool
    #: Each site's fold, as `LocalScaling` numbers them.
    folds: np.ndarray
    #: The name, RMSE, CRPS and outcome of each candidate.
    candidates: list[tuple[Any, ...]]
    #: The cross-validated RMSE of the selected model, and that of inverse distance weighting.
    rmse: float
    inverse_distance: float


class SelectedModel(NamedTuple):
    """A transform, kernel, noise and variance scaling, whether selected or given by the user."""

    transform: Transform
    kernel: Kernel
    #: The fitted variance of one reading's error, in transformed values.
    noise: float = 0.0
    scaling: VarianceScaling = UNSCALED
    selection: SelectionResults | None = None


def problem_to_solve(
    transformed: TransformedData, selected: SelectedModel
) -> tuple[Problem, SelectedModel]:
    """Build the solver's problem under the selected model, with any censored scores imputed.

    The model comes back too, its variance scaling inflated for the uncertainty of those scores.
    """
    problem = dataclasses.replace(
        transformed.problem,
        covariance=transformed.problem.covariance_of(selected.kernel),
        noise=transformed.problem.noise + selected.noise / transformed.repeats.counts,
    )
    intervals = censoring_intervals(
        transformed.repeats, transformed.transform, transformed.data.values, transformed.level
    )
    problem, scaling = with_imputed(problem, intervals, selected.scaling)
    if not problem.sill + problem.noise.min() > 0:
        raise ValueError(f"{problem.covariance.kernel} has no variance; give it some")
    return problem, selected._replace(scaling=scaling)
