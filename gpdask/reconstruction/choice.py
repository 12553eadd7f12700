"""Whether the readings are enough for kriging, and how to hold some of them out."""

import numpy as np
from scipy.spatial import cKDTree

from gpdask.kriging.validation import deal
from gpdask.pinn.domain import Domain

FOLDS = 4
_SAMPLE = 4000


def _gaps(points: np.ndarray, places: np.ndarray, domain: Domain) -> np.ndarray:
    """The distance from each of ``places`` to the nearest of ``points``."""
    return np.asarray(cKDTree(points / domain.units).query(places / domain.units)[0])


def by_layout(
    points: np.ndarray, domain: Domain, min_readings: int, max_variation: float, max_empty: float
) -> tuple[bool, str]:
    """Whether to krige, and why."""
    places = np.unique(points, axis=0)
    if len(places) < max(min_readings, 2):
        return False, f"there are readings at {len(places)} places, fewer than {min_readings}"
    nearest = cKDTree(places / domain.units).query(places / domain.units, [2])[0]
    variation = float(nearest.std() / nearest.mean())
    spread = f"nearest-neighbour distances have a coefficient of variation of {variation:.2f}"
    if not variation < max_variation:
        return False, f"the readings are clustered: {spread}, not under {max_variation:g}"
    # Empty is further from a reading than nearly any place would be among as many random ones.
    random = np.random.default_rng(0)
    sample = domain.sample(_SAMPLE, random)
    usual = np.quantile(_gaps(domain.sample(len(places), random), sample, domain), 0.99)
    empty = float(np.mean(_gaps(places, sample, domain) > usual))
    if empty > max_empty:
        return False, f"{empty:.0%} of the domain is far from any reading"
    return True, f"{len(places)} readings cover the domain evenly: {spread}"


def blocked_folds(points: np.ndarray, domain: Domain) -> np.ndarray:
    """Folds that are each one compact region."""
    if len(points) < 3 * FOLDS:
        raise ValueError(
            f"holding readings out needs {3 * FOLDS} or more, not {len(points)}; use "
            'method="pinn", which gives no variance'
        )
    return deal(points / domain.units, FOLDS, True, 0)


def lifelike_folds(points: np.ndarray, domain: Domain, seed: int) -> np.ndarray:
    """Blocked or random folds, whichever leave readings as isolated as the map's cells are."""
    options = blocked_folds(points, domain), deal(points, FOLDS, None, seed)
    typical = _gaps(points, domain.sample(_SAMPLE, np.random.default_rng(0)), domain).mean()

    def mismatch(folds: np.ndarray) -> float:
        gaps = [_gaps(points[folds != f], points[folds == f], domain) for f in range(FOLDS)]
        return float(abs(np.concatenate(gaps).mean() - typical))

    return min(options, key=mismatch)
