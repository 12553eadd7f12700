"""What the errors of many fields have in common, such as a lasting pattern or its trend.

A place that no station sees is unknown in every year in the same way. Drawn independently, that
error would average out of a long-term mean or a trend, whose interval would be far too narrow.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.special import chdtri

from gpdask.frame.values import as_floats
from gpdask.posterior.posterior import Posterior
from gpdask.spatial.ordering import thinning_levels

#: The most stations that it is estimated from, and the fewest fields and degrees of freedom.
_STATIONS, _LEAST = 400, 5


class FieldCorrelation(NamedTuple):
    """The correlation ``S (I + U Λ Uᵀ) S`` between fields, where ``S`` makes its diagonal 1."""

    #: (fields, modes), orthonormal; and ``1 + Λ``.
    modes: np.ndarray
    gains: np.ndarray

    def __call__(self, errors: np.ndarray) -> np.ndarray:
        """Correlate independent (..., fields) errors, and keep their variance."""
        mixed = errors + (errors @ self.modes * (np.sqrt(self.gains) - 1)) @ self.modes.T
        return np.asarray(mixed / np.sqrt(1 + np.square(self.modes) @ (self.gains - 1)))


def _contrasts(posterior: Posterior) -> np.ndarray:
    """(freedom, fields) sums of the readings that are independent under the kernel and the trend.

    A missing reading takes the value that its own field predicts.
    """
    problem = posterior.solver.problem
    counts = np.isfinite(problem.values).sum(axis=1)
    rows = np.flatnonzero(counts >= np.median(counts) / 2)
    places = problem.covariance.search_space(problem.points)(problem.points[rows])
    problem = problem.take(rows[thinning_levels(places)[0][:_STATIONS]])
    matrix = problem.covariance.on_host().matrix(problem.points, problem.points)
    lower = linalg.cholesky(matrix + np.diag(problem.noise + 1e-8 * problem.sill), lower=True)
    whitener = linalg.solve_triangular(lower, np.eye(len(lower)), lower=True)
    whitener = (
        linalg.null_space((whitener @ problem.design).T).T @ whitener
        if problem.design.size
        else whitener
    )
    contrasts = whitener @ np.nan_to_num(problem.values)
    for fields, missing in problem.patterns if len(whitener) else ():
        if len(missing):
            free = linalg.orth(whitener[:, missing])
            contrasts[:, fields] -= free @ (free.T @ contrasts[:, fields])
    return np.asarray(contrasts)


def coupling_of(posterior: Posterior) -> FieldCorrelation | None:
    """That of an automatic fit, or None if its fields may well be independent."""
    coordinate, count = posterior.data.labels.fields, len(posterior.level)
    if posterior.selection is None or coordinate is None or count < _LEAST:
        return None
    if (freedom := len(contrasts := _contrasts(posterior))) < _LEAST:
        return None
    sizes = np.sqrt(np.mean(np.square(contrasts), axis=0))
    if (varies := sizes > 1e-8 * sizes.max()).sum() < _LEAST:
        return None
    times = as_floats(coordinate, "") if coordinate.dtype.kind in "fiumM" else np.arange(count)
    scale = varies / np.where(varies, sizes, 1)
    # The mean and the trend are what users ask about, so their variances are taken as measured.
    lines = linalg.orth(
        scale[:, None] * np.c_[np.ones(count), (times - times.mean()) / (np.ptp(times) or 1)]
    )
    contrasts = contrasts * scale / freedom**0.5
    along = contrasts @ lines
    _, roots, others = np.linalg.svd(contrasts - along @ lines.T, full_matrices=False)
    width, variances = int(varies.sum()) - lines.shape[1], np.square(roots)
    # Further modes count if they pass the largest eigenvalue of noise (Marchenko and Pastur).
    edge = 1.25 * (1 + (width / freedom) ** 0.5) ** 2 * variances.sum() / width
    kept = int((variances > edge).sum())
    rest = variances[kept:].sum() / max(width - kept, 1) / (1 - kept / freedom) + 1e-9
    lasting, turn = np.linalg.eigh(along.T @ along)
    if not kept and lasting[-1] / rest < chdtri(freedom, 1e-4) / freedom:
        return None
    gains = np.r_[lasting / rest, variances[:kept] / rest - width / freedom]
    return FieldCorrelation(np.hstack([lines @ turn, others[:kept].T]), np.maximum(gains, 0.1))
