"""Where a kernel is exactly zero."""

import numpy as np
from scipy import linalg

from gpdask.kernels.base import Kernel, Leaf, Product, Sum
from gpdask.kernels.covariance import Covariance, SearchSpace
from gpdask.kernels.families import Spherical
from gpdask.kernels.geometry import Pairs
from gpdask.kernels.special import Nugget


def _ellipsoids(kernel: Kernel, pairs: Pairs) -> list[np.ndarray] | None:
    """Metrics whose unit balls cover all separations but zero at which the kernel has a value."""
    if isinstance(kernel, Sum | Product):
        found = [_ellipsoids(part, pairs) for part in kernel.parts]
        bounded = [own for own in found if own is not None]
        if isinstance(kernel, Product):
            return bounded[0] if bounded else None
        return [metric for own in bounded for metric in own] if len(bounded) == len(found) else None
    if not isinstance(kernel, Leaf) or len(pairs.columns(kernel.axes)) < pairs.left.shape[-1]:
        return None
    if type(kernel) is Spherical:  # a subclass may have another correlation
        return [kernel._metric(pairs)]
    return [] if isinstance(kernel, Nugget) else None


def support_space(covariance: Covariance, points: np.ndarray) -> SearchSpace | None:
    """Coordinates in which the kernel is zero from a distance of 1 on, if there are any."""
    origin = covariance.on_host().embed(points[:1])
    metrics = _ellipsoids(covariance.kernel, Pairs(origin, origin, covariance.sphere))
    if not metrics or covariance.offset:
        return None
    widest = min(metrics, key=lambda metric: np.linalg.slogdet(metric)[1])
    squared = max(linalg.eigvalsh(widest, metric)[-1] for metric in metrics) * (1 + 1e-6)
    return SearchSpace(covariance.sphere, origin[0], np.linalg.cholesky(widest / squared).T)
