"""Where a kernel is exactly zero."""

import numpy as np
from scipy import linalg

from gpdask.kernels.base import Kernel, Leaf, Product, Sum
from gpdask.kernels.covariance import Covariance
from gpdask.kernels.geometry import Pairs
from gpdask.kernels.search_space import SearchSpace
from gpdask.kernels.special import Nugget
from gpdask.kernels.stationary import Stationary


def _ellipsoids(kernel: Kernel, pairs: Pairs, size: int) -> list[np.ndarray] | None:
    """Metrics whose unit balls cover all separations but zero at which the kernel has a value."""
    if isinstance(kernel, Sum | Product):
        by_part = [_ellipsoids(part, pairs, size) for part in kernel.parts]
        bounded = [metrics for metrics in by_part if metrics is not None]
        if isinstance(kernel, Product):
            return bounded[0] if bounded else None
        return (
            [metric for metrics in bounded for metric in metrics]
            if len(bounded) == len(by_part)
            else None
        )
    if not isinstance(kernel, Leaf) or len(pairs.columns(kernel.axes)) < size:
        return None
    if isinstance(kernel, Stationary) and kernel.compact:
        metric = kernel._metric(pairs)
        return [metric + np.diag(1e-16 * (metric.diagonal() == 0))]  # variables lie side by side
    return [] if isinstance(kernel, Nugget) else None


def support_space(covariance: Covariance, points: np.ndarray) -> SearchSpace | None:
    """Coordinates in which the kernel is zero from a distance of 1 on, if there are any."""
    origin = covariance.on_host().embed(points[:1])
    size = origin.shape[1] - covariance.labelled
    metrics = _ellipsoids(covariance.kernel, Pairs(origin, origin, covariance.sphere), size)
    if not metrics or covariance.offset:
        return None
    widest = min(metrics, key=lambda metric: np.linalg.slogdet(metric)[1])
    squared = max(linalg.eigvalsh(widest, metric)[-1] for metric in metrics) * (1 + 1e-6)
    return SearchSpace(covariance.sphere, origin[0], np.linalg.cholesky(widest / squared).T)
