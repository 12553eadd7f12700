"""Conditional simulation of the means of blocks."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gpdask.merging.cells import split_nugget
from gpdask.posterior.posterior import Posterior
from gpdask.posterior.prediction import block_members
from gpdask.runtime.resources import split
from gpdask.transforms.back_transform import BackTransform
from gpdask.transforms.monotone import Transform

#: The most values that are drawn at once.
_VALUES = 1 << 24


def _without_nugget(posterior: Posterior) -> Posterior:
    """The field averaged over its nugget, as it is in a block of any size."""
    problem = posterior.solver.problem
    kernel, nugget = split_nugget(problem.covariance.kernel)
    if kernel is None or not nugget:
        return posterior
    smooth = replace(
        problem, covariance=problem.covariance_of(kernel), noise=problem.noise + nugget
    )
    posterior = replace(posterior, solver=posterior.solver.refit(smooth))
    if posterior.transform.name is None:
        return posterior
    hidden = nugget + posterior.noise * (posterior.back_transform is not None)
    return replace(posterior, noise=hidden, back_transform=BackTransform(posterior.transform))


def block_draws(
    posterior: Posterior,
    table: np.ndarray,
    offsets: np.ndarray,
    size: int,
    draw: Callable[[Posterior, np.ndarray, int], np.ndarray],
) -> np.ndarray:
    """(size, m, fields) means of what ``draw`` gives at the ``offsets`` from each target."""
    posterior, members = _without_nugget(posterior), block_members(table, offsets)
    bound, fields = Transform(), len(posterior.level)
    if posterior.transform.name is None:  # a floor holds for the mean, as on the map
        bound, posterior = posterior.transform, replace(posterior, transform=bound)
    means = np.empty((size, len(table), fields))
    for part in split(size, max(_VALUES // max(len(members) * fields, 1), 1)):
        draws = draw(posterior, members, count := part.stop - part.start)
        means[part] = draws.reshape(count, len(offsets), len(table), fields).mean(axis=1)
    return bound.inverse(means)
