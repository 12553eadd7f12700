"""Unconditional simulation: draws from a model that has seen no data."""

from typing import Any

import numpy as np

from gpdask.estimators.settings import Settings
from gpdask.frame.compass import with_xy_first
from gpdask.frame.coordinates import read_places, refuse_rows
from gpdask.inputs.rows import load_table
from gpdask.kernels.covariance import Covariance
from gpdask.kernels.geometry import Sphere
from gpdask.posterior.simulation import prior_draws
from gpdask.runtime.resources import current_resources


def sample_prior(
    settings: Settings, targets: Any, size: int, random: np.random.Generator
) -> np.ndarray:
    """(size, m) draws of a model that has seen no data. An unknown mean is taken as zero."""
    kernel = settings.kernel
    if settings.on_mesh:
        raise ValueError(
            "the mesh follows from the readings; call fit first, or draw from an SPDEPrior"
        )
    if settings.likelihood != "gaussian" or settings.period or settings.regressor is not None:
        raise ValueError(
            "counts, directions and a learnt trend have no prior draws; call fit first"
        )
    if kernel is None or kernel.unbounded or settings.transform not in (None, "none", "log"):
        raise ValueError(
            'prior draws need a kernel with a sill, and no transform other than "log"; '
            "for conditional draws call fit first"
        )
    targets = load_table(targets, "the targets")
    frame, points = read_places(targets, "the targets", settings.crs, settings.geographic)
    refuse_rows(
        ~np.isfinite(points), "the targets", "a NaN or infinite coordinate", "drop such rows"
    )
    kernel.check(points.shape[1], frame.geographic)
    if not len(points):
        return np.empty((size, 0))
    sphere = Sphere.around(points) if frame.geographic else None
    covariance = Covariance(
        with_xy_first(kernel, frame), current_resources(settings.device).device, sphere
    )
    draws = prior_draws(
        covariance, points, size, random, settings.tile_size, not settings.tolerance
    ).T
    draws = draws + (0.0 if isinstance(settings.trend, str) else settings.trend)
    return np.asarray(np.exp(draws) if settings.transform == "log" else draws)
