"""Where the means of cells contradict the model that they are kriged under.

Single noisy readings hide a misfit that their means show. Each mean is kriged from its neighbours,
and the squared errors are compared with what the model expects of them.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri

from gpdask.inputs.problem import Problem
from gpdask.kernels.ordinary import ordinary_weights
from gpdask.runtime.resources import split
from gpdask.spatial.neighbours import build_tree, query
from gpdask.variogram.residuals import detrended

_NEIGHBOURS = 20
#: Standard deviations, and a probability, that chance does not reach among a million cells.
_PEAK, _CHANCE = 6.5, 1e-12
#: The sizes of the regions that are tested, as runs of cells along their curve.
_RUNS = (16, 64, 512)
#: A region is named if its squared errors, and the map's, are so many times too large.
_ERRORS, _VARIANCE = 1.25, 2.5

#: Gives the (points, 1 or fields) factors on a model's variance, from points and their sphere.
Scaling = Callable[[np.ndarray, Any], np.ndarray]


class HeldOutMeans(NamedTuple):
    """The (means, fields) errors of kriging each mean from others, and what the model expects."""

    errors: np.ndarray
    #: Their variance, and the map's.
    expected: np.ndarray
    stated: np.ndarray
    #: Each mean's three nearest.
    beside: np.ndarray


def _held_out(means: Problem, nugget: float, scaling: Scaling | None) -> HeldOutMeans | None:
    covariance, points = means.covariance.on_host().tabulated(), means.points
    if not covariance.reads_tables(points.shape[1]) or len(points) <= 2 * _NEIGHBOURS:
        return None
    places, values = covariance.search_space(points)(points), detrended(means.values, means.design)
    tree, errors, variances = build_tree(places), np.empty(values.shape), np.empty(len(points))
    beside = np.empty((len(points), 3), dtype=np.int32)
    for rows in split(len(points), 4096):
        near = query(tree, places[rows], _NEIGHBOURS + 1)[1][:, 1:].astype(np.int32)
        weights, explained = ordinary_weights(covariance, points, means.noise, near, points[rows])
        errors[rows] = values[rows] - (weights[:, None] @ values[near])[:, 0]
        variances[rows], beside[rows] = means.sill - explained, near[:, :3]
    factors = np.ones((1, 1)) if scaling is None else scaling(points, covariance.sphere)
    factors = np.maximum(factors, 1e-300) * np.ones(values.shape)  # a constant field has none
    expected, stated = ((variances + white)[:, None] * factors for white in (means.noise, nugget))
    return HeldOutMeans(errors, expected, stated, beside)


def _peaks(held: HeldOutMeans) -> np.ndarray:
    """By how many standard deviations each mean stands out, alone or with up to three others.

    A spot where cells meet is shared among them. The errors of neighbours tend to cancel, so
    their sum varies no more than that of independent ones.
    """
    total = standardised = held.errors / np.sqrt(held.expected)
    sizes = abs(total)
    for count, rows in enumerate(held.beside.T, 2):
        total = total + standardised[rows]
        sizes = np.maximum(sizes, abs(total) / count**0.5)
    return np.asarray(sizes.max(axis=1))


def _worst_region(held: HeldOutMeans) -> tuple[float, int, int]:
    """The most by which the map's variance is clearly too small, with that place and field."""
    standardised = np.minimum(held.errors**2 / held.expected, _PEAK**2)  # a peak is named apart
    count, worst = len(standardised), (0.0, 0, 0)
    totals = [np.cumsum(a, axis=0) for a in (standardised, held.stated / held.expected)]
    for size in (*(size for size in _RUNS if size < count), count - 1):
        squares, share = ((total[size:] - total[:-size]) / size for total in totals)
        clear = squares > max(chdtri(size, _CHANCE) / size, _ERRORS)
        factors = clear * (1 + (squares - 1) / np.maximum(share, 1e-300))
        start, field = np.unravel_index(factors.argmax(), factors.shape)
        row = start + 1 + standardised[start + 1 : start + 1 + size, field].argmax()
        worst = max(worst, (float(factors[start, field]), int(row), int(field)))
    return worst


def misfits(means: Problem, nugget: float, scaling: Scaling | None) -> Iterator[str]:
    """What to warn of, for ``means`` along their curve. The map's variance has the ``nugget``."""
    if (held := _held_out(means, nugget, scaling)) is None:
        return

    def around(row: int) -> str:
        return f"around ({', '.join(f'{x:.7g}' for x in means.points[row])})"

    sizes = _peaks(held)
    factor, row, field = _worst_region(held)
    if sizes.max() > _PEAK:
        yield (
            f"the readings {around(int(sizes.argmax()))} stand out by {sizes.max():.0f} standard "
            "deviations: a hot spot or outliers, narrower than the kernel allows. The map smooths "
            "that away, and its variance there is too small; give a kernel with a shorter "
            'structure, or look at it with method="local"'
        )
    elif factor > _VARIANCE:
        several = means.values.shape[1] > 1
        yield (
            f"the readings{f' of column {field}' * several} {around(row)} vary more than the model "
            f"allows, so the map's variance there may be {factor:.0f} times too small; "
            f"{'fit each column alone, ' * several}fit that area alone, give a kernel with a "
            'shorter structure or more noise, or look at it with method="local"'
        )
