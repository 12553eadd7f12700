"""The outcome of model selection, and the kriging problem that follows from it."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpdask.inputs.learnt import LearntTerm
from gpdask.inputs.observations import first_noise_free, merge_repeats
from gpdask.inputs.problem import PartitionedProblem, Problem
from gpdask.inputs.repeats import Repeats
from gpdask.inputs.sampling import share_of_repeats
from gpdask.kernels import Kernel
from gpdask.merging.superobservations import Superobservations
from gpdask.meshes.mesh import Mesh
from gpdask.notices import Notes
from gpdask.transforms.censoring import censoring_intervals, with_imputed
from gpdask.transforms.monotone import Transform
from gpdask.transforms.propagation import with_pseudo_readings
from gpdask.transforms.scaling import UNSCALED, VarianceScaling
from gpdask.transforms.transformed import TransformedData, problem_like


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
    #: The sum of the held-out predictions over that of the readings, if none is negative.
    total: float | None = None


class SelectedModel(NamedTuple):
    """A transform, kernel, noise and variance scaling, whether selected or given by the user."""

    transform: Transform
    kernel: Kernel
    #: The fitted variance of one reading's error, in transformed values.
    noise: float = 0.0
    scaling: VarianceScaling = UNSCALED
    selection: SelectionResults | None = None
    #: The readings merged, if the kernel was chosen again on their means.
    means: Superobservations | None = None
    #: With barriers or an azimuth, the kernel describes a field on this.
    mesh: Mesh | None = None
    #: The trend's term from the user's regressor, or from a non-linear fit that was chosen.
    learnt: LearntTerm | None = None


def problem_to_solve(
    transformed: TransformedData, selected: SelectedModel
) -> tuple[Problem, SelectedModel]:
    """Build the solver's problem under the selected model, with any censored scores imputed.

    The model comes back too, its variance scaling inflated for the uncertainty of those scores.
    """
    covariance = transformed.problem.covariance_of(selected.kernel)
    bound = dataclasses.replace(transformed.problem, covariance=covariance)
    problem, scaling = _with_noise(transformed._replace(problem=bound), selected)
    if not problem.sill + problem.noise.min() > 0:
        raise ValueError(f"{problem.covariance.kernel} has no variance; give it some")
    return with_partitions(problem, transformed, selected), selected._replace(scaling=scaling)


def as_measured(transformed: TransformedData, selected: SelectedModel) -> TransformedData:
    """The observations with the pseudo-readings that the model gives censored ones and counts.

    A Gaussian likelihood of those has the gradient of the true one, as long as the model is near.
    """
    if transformed.data.measured:
        return transformed
    problem = problem_to_solve(transformed, selected)[0]
    noise = np.maximum(problem.noise - selected.noise / transformed.repeats.counts, 0)
    return transformed._replace(problem=dataclasses.replace(problem, noise=noise))


def _with_noise(
    transformed: TransformedData, selected: SelectedModel
) -> tuple[Problem, VarianceScaling]:
    noise = transformed.problem.noise + selected.noise / transformed.repeats.counts
    problem = dataclasses.replace(transformed.problem, noise=noise)
    if (model := transformed.observation_model) is not None:
        return with_pseudo_readings(problem, model, selected.mesh), selected.scaling
    intervals = censoring_intervals(
        transformed.repeats, transformed.transform, transformed.data.values, transformed.level
    )
    return with_imputed(problem, intervals, selected.scaling)


def _partition_problem(
    like: TransformedData, selected: SelectedModel, repeated: str, table: np.ndarray
) -> tuple[Problem, np.ndarray]:
    data = like.data.from_table(table)
    repeats = Repeats.among(data) if repeated == "keep" else Repeats.none(len(data))
    sites = repeats.sites
    if repeated in ("mean", "error") and ((first := first_noise_free(data)) != sites).any():
        sites = np.unique(first, return_inverse=True)[1]
        data = merge_repeats(data, repeated, Notes(silent=True))
        repeats = Repeats.none(len(data))
    return _with_noise(problem_like(like, data, repeats), selected)[0], sites


def _rowwise_problem(like: TransformedData, selected: SelectedModel, table: np.ndarray) -> Problem:
    return _partition_problem(like, selected, "none", table)[0]


def with_partitions(
    problem: Problem, transformed: TransformedData, selected: SelectedModel
) -> Problem:
    """The problem of a sample, with the way to pose the same for any partition of all readings."""
    if (whole := transformed.data.whole) is None:
        return problem
    # What goes to the workers has no rows.
    like = transformed._replace(
        data=whole.like, repeats=Repeats.none(0), problem=problem.take(np.arange(0))
    )
    data, selected = (
        transformed.data,
        selected._replace(selection=None, means=None, mesh=None, learnt=None),
    )
    problem_of = partial(_partition_problem, like, selected, whole.repeats)
    rowwise = partial(_rowwise_problem, like, selected)
    alone = not (whole.duplicated or whole.repeats == "error" or selected.transform.censored)
    drawn = data.roles and rowwise(data.take(np.flatnonzero(data.roles.even)).as_table())
    partitioned = PartitionedProblem(
        whole.pieces,
        whole.table_of,
        whole.width,
        problem_of,
        whole.groups,
        whole.count,
        whole.repeats == "mean",
        rowwise if alone else None,
        drawn,
        share_of_repeats(data.points),
    )
    return dataclasses.replace(problem, partitioned=(partitioned,))
