"""The posterior covariance between lists of points, as a lazy array."""

import dask.array as da
import numpy as np

from gpdask.notices import warn
from gpdask.posterior.points import evaluate
from gpdask.posterior.posterior import Posterior
from gpdask.runtime.graph import from_numpy
from gpdask.runtime.resources import require_host_memory
from gpdask.runtime.scheduler import watching
from gpdask.transforms.back_transform import ORDERS, BackTransform


def gaussian_covariance(
    posterior: Posterior, rows: np.ndarray, columns: np.ndarray | None
) -> da.Array:
    """The lazy posterior covariance of the Gaussian field between two tables of targets."""
    if len(posterior.solver.problem.patterns) > 1:
        raise ValueError("fields with different gaps have different covariances; fit one at a time")
    other = rows if columns is None else columns
    if not (len(rows) and len(other)):
        return da.empty((len(rows), len(other)))
    return posterior.solver.covariance(
        posterior.sites(rows), None if columns is None else posterior.sites(columns)
    )


def _series(
    mean: np.ndarray,
    variance: np.ndarray,
    factors: np.ndarray,
    back_transform: BackTransform,
    noise: float,
) -> np.ndarray:
    """For each point, the standard deviation of its score and then `BackTransform.series`."""
    terms = back_transform.series(mean[None], (variance * factors)[None], noise * factors[None])
    return np.column_stack([np.sqrt(variance[:, 0]), terms.reshape(len(mean), -1)])


def _mehler(gaussian: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Mehler's formula ``Σ aₖ aₖ′ ρᵏ`` for the back-transformed covariance, as a mean of fields."""
    correlation = np.clip(gaussian / np.maximum(left[:, :1] * right[:, 0], 1e-300), -1, 1)
    left, right = (terms[:, 1:].reshape(len(terms), len(ORDERS), -1) for terms in (left, right))
    total = np.zeros(gaussian.shape)
    for order in reversed(range(len(ORDERS))):
        total = (total + left[:, order] @ right[:, order].T) * correlation
    return np.asarray(total / left.shape[2])


def covariance(posterior: Posterior, rows: np.ndarray, columns: np.ndarray | None) -> da.Array:
    """The lazy posterior covariance of the measured quantity."""
    transform, scaling, back_transform = (
        posterior.transform,
        posterior.scaling,
        posterior.back_transform,
    )
    lognormal = transform.name == "log" and not transform.chosen and len(posterior.level) == 1
    if transform.name is not None and back_transform is None and not lognormal:
        raise ValueError(
            "with this transform the covariance has no closed form; estimate it from sample"
        )
    gaussian = gaussian_covariance(posterior, rows, columns)
    if not gaussian.size:
        return gaussian
    if len(posterior.level) > 1 and (np.ptp(scaling.fields) or back_transform):
        warn("the fields' covariances differ, and this is their mean; for one's own, fit it alone")
    tables, dimensions = (
        (rows, rows if columns is None else columns),
        posterior.data.points.shape[1],
    )
    sides = [from_numpy(table, (chunks, -1)) for table, chunks in zip(tables, gaussian.chunks)]
    factors = [posterior.factors(table[:, :dimensions]) for table in tables]
    if back_transform is not None and not lognormal:
        plain, packed = posterior.gaussian(), []
        for side, side_factors in zip(sides, factors):
            mean, variance = evaluate(plain, side, [plain.mean(), plain.variance()])
            arrays = (
                mean + posterior.level,
                variance,
                from_numpy(side_factors.copy(), (side.chunks[0], -1)),
            )
            chunks = side.chunks[0], (1 + len(ORDERS) * len(posterior.level),)
            packed.append(
                da.map_blocks(
                    _series,
                    *arrays,
                    back_transform,
                    posterior.noise,
                    chunks=chunks,
                    meta=gaussian._meta,
                )
            )
        pairs = gaussian, "ij", packed[0], "ia", packed[1], "jb"
        return da.blockwise(_mehler, "ij", *pairs, concatenate=True, meta=gaussian._meta)
    if scaling.local or scaling.fields.mean() != 1:
        left, right = (
            from_numpy(np.sqrt(side_factors.mean(axis=1)), (chunks,))
            for side_factors, chunks in zip(factors, gaussian.chunks)
        )
        gaussian = left[:, None] * gaussian * right
    if transform.name is None:
        return gaussian
    left, right = (evaluate(posterior, side, [posterior.mean()])[0] for side in sides)
    return left * da.expm1(gaussian) * right.T


@watching()
def covariance_by_field(posterior: Posterior, rows: np.ndarray) -> np.ndarray:
    """The covariance among some targets, as (m, m, fields) in memory."""
    count, problem = len(posterior.level), posterior.solver.problem
    way_out = "ask for fewer targets, or for blocks of covariance"
    require_host_memory(8.0 * len(rows) ** 2 * (count + 1), "this covariance", way_out)
    plain = posterior.scaling.uniform and posterior.transform.name is None
    if count == 1 or (plain and len(problem.patterns) == 1):
        return np.repeat(covariance(posterior, rows, None).compute()[..., None], count, axis=2)
    matrices = [
        covariance(posterior.of_field(field), rows, None).compute() for field in range(count)
    ]
    return np.stack(matrices, axis=2)
