"""The inverse Cholesky factor of a trend's small Gram matrix."""

import numpy as np


def whitener(gram: np.ndarray) -> np.ndarray:
    """``L⁻¹`` for ``gram = L Lᵀ``, so that ``uᵀ gram⁻¹ u = |L⁻¹ u|²``."""
    if not gram.size or (gram.shape == (1, 1) and gram[0, 0] > 0):
        return 1 / np.sqrt(gram)
    try:
        lower = np.linalg.cholesky((gram + gram.T) / 2)
        if (lower.diagonal() ** 2 > 1e-13 * gram.diagonal()).all():
            return np.tril(np.linalg.inv(lower))
    except np.linalg.LinAlgError:
        pass
    raise np.linalg.LinAlgError(
        "the trend is singular: the stations left in a field or a fold are too few or collinear, "
        "or the covariance is nearly singular; use a simpler trend, or add a Nugget or noise="
    )
