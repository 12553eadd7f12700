"""The weights of ordinary kriging, for many targets with the same number of neighbours."""

import numpy as np

from gpdask.kernels.covariance import Covariance


def ordinary_weights(
    covariance: Covariance,
    points: np.ndarray,
    noise: np.ndarray,
    near: np.ndarray,
    targets: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The weights ``λ`` on each target's ``near`` rows, and the variance ``λᵀc - μ`` they explain.

    The ``covariance`` must be on the host, and read its kernel from tables.
    """
    cross = covariance.gathered(points, near, targets)
    sides = np.stack([cross, np.ones(cross.shape)])
    solved = covariance.solve_neighbourhoods(points, noise, near, sides)
    assert solved is not None
    simple, of_mean = solved[0]
    multiplier = (1 - simple.sum(axis=1)) / of_mean.sum(axis=1)
    weights = simple + multiplier[:, None] * of_mean
    return weights, np.einsum("ij,ij->i", weights, cross) - multiplier
