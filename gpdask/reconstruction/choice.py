"""A rule of thumb for whether the readings are dense and even enough for kriging."""

import numpy as np
from scipy.spatial import cKDTree

from gpdask.pinn.domain import Domain
from gpdask.pinn.folds import SAMPLE, gaps


def by_layout(
    points: np.ndarray,
    domain: Domain,
    min_readings: int | None,
    max_variation: float | None,
    max_empty: float | None,
) -> tuple[bool, str]:
    """Return whether the readings are many and evenly spread, and the reason as text.

    The limits are those of `reconstruct`, and None stands for the default.
    """
    min_readings = 100 if min_readings is None else min_readings
    max_variation = 0.6 if max_variation is None else max_variation
    max_empty = 0.1 if max_empty is None else max_empty
    places = np.unique(points, axis=0)
    if len(places) < max(min_readings, 2):
        return False, f"there are readings at {len(places)} places, fewer than {min_readings}"
    nearest = cKDTree(places / domain.units).query(places / domain.units, [2])[0]
    variation = float(nearest.std() / nearest.mean())
    summary = f"nearest-neighbour distances have a coefficient of variation of {variation:.2f}"
    if not variation < max_variation:
        return False, f"the readings are clustered: {summary}, not under {max_variation:g}"
    # A place is empty if its gap exceeds 99% of the gaps left by as many uniform random readings.
    random = np.random.default_rng(0)
    sample = domain.sample(SAMPLE, random)
    typical_gap = np.quantile(gaps(domain.sample(len(places), random), sample, domain), 0.99)
    empty = float(np.mean(gaps(places, sample, domain) > typical_gap))
    if empty > max_empty:
        return False, f"{empty:.0%} of the domain is far from any reading"
    return True, f"{len(places)} readings cover the domain evenly: {summary}"
