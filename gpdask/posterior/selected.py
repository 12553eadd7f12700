"""What a fit starts from, and what it settles."""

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
    """How the automatic fit came to its choice."""

    #: In words.
    held_out: str
    #: Whether that is more than single observations.
    grouped: bool
    #: Each site's fold, as `LocalScaling` numbers them.
    folds: np.ndarray
    #: The name, RMSE, CRPS and verdict of each candidate.
    candidates: list[tuple[Any, ...]]
    #: The validated RMSE of the choice, and that of inverse distance.
    rmse: float
    inverse_distance: float


class SelectedModel(NamedTuple):
    """The model, whoever chose it."""

    transform: Transform
    kernel: Kernel
    #: The fitted variance of one reading's error, in transformed values.
    noise: float = 0.0
    scaling: VarianceScaling = UNSCALED
    selection: SelectionResults | None = None


def problem_to_solve(
    transformed: TransformedData, choice: SelectedModel
) -> tuple[Problem, SelectedModel]:
    """What a solver is given, and the choice with the doubt that any ties leave."""
    problem = dataclasses.replace(
        transformed.problem,
        covariance=transformed.problem.covariance_of(choice.kernel),
        noise=transformed.problem.noise + choice.noise / transformed.repeats.counts,
    )
    intervals = censoring_intervals(
        transformed.repeats, transformed.transform, transformed.data.values, transformed.level
    )
    problem, scaling = with_imputed(problem, intervals, choice.scaling)
    if not problem.sill + problem.noise.min() > 0:
        raise ValueError(f"{problem.covariance.kernel} has no variance; give it some")
    return problem, choice._replace(scaling=scaling)
