"""How to hold readings out, so that their errors are like those of the map."""

import numpy as np
from scipy.spatial import cKDTree

from gpdask.pinn.domain import Domain
from gpdask.selection.folds import k_fold

FOLDS = 4
#: So many uniform points stand for the domain.
SAMPLE = 4000


def gaps(points: np.ndarray, places: np.ndarray, domain: Domain) -> np.ndarray:
    """The distance from each of ``places`` to the nearest of ``points``."""
    return np.asarray(cKDTree(points / domain.units).query(places / domain.units)[0])


def blocked_folds(points: np.ndarray, domain: Domain, count: int = FOLDS) -> np.ndarray:
    """Folds that are each one compact region."""
    if len(points) < 3 * count:
        raise ValueError(
            f"holding readings out needs {3 * count} or more, not {len(points)}; use "
            'method="pinn", which gives no variance'
        )
    return k_fold(points / domain.units, count, True, 0)


def lifelike_folds(points: np.ndarray, domain: Domain, seed: int, count: int = FOLDS) -> np.ndarray:
    """Blocked or random folds, whichever leave readings as isolated as the map's cells are."""
    options = blocked_folds(points, domain, count), k_fold(points, count, None, seed)
    typical = gaps(points, domain.sample(SAMPLE, np.random.default_rng(0)), domain).mean()

    def mismatch(folds: np.ndarray) -> float:
        distances = [gaps(points[folds != f], points[folds == f], domain) for f in range(count)]
        return float(abs(np.concatenate(distances).mean() - typical))

    return min(options, key=mismatch)
