"""Filling a large slice from coarse to fine, which is several times quicker than wide supports.

A sparse lattice of the missing pixels is kriged from readings all round: dense nearby, and ever
sparser further out. Each finer lattice is then kriged from its few nearest among the readings and
the coarser predictions. The expectation of a pixel given those is linear in them, so their own
expectations may stand in for them.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpdask.kernels import Kernel
from gpdask.kernels.covariance import Covariance
from gpdask.kernels.geometry import Sphere
from gpdask.kernels.ordinary import ordinary_weights
from gpdask.runtime.resources import split
from gpdask.spatial.neighbours import build_tree, query
from gpdask.stacks.places import Places

#: Lattices of up to this share of the places, or of so many, are kriged from the readings alone.
_COARSE = 0.01, 300
#: Likewise for those that all the slices `AROUND` help, and for those that the next ones do.
_WIDE, _HELPED = (0.025, 1500), (0.1, 3000)
#: A coarse target's readings from each of the finest levels, and from all the rest together.
_LAYERS = (20, 20, 24, 24, 20, 16)
#: The neighbours of a finer target, in lattices of up to each share of the places or number.
_NEIGHBOURS = {_WIDE: 48, _HELPED: 32, (0.4, 10_000): 20, (1.0, 0): 12}
#: The slices on each side that help, and the readings of each from each of three layers.
AROUND, _OF_OTHERS = 2, 8
#: As a share of the variance. It keeps a smooth kernel's systems positive definite.
_JITTER = 1e-9


class Lattice(NamedTuple):
    """Targets among the places, and the neighbours of each among the places of all slices."""

    targets: np.ndarray
    near: np.ndarray


def _nearest(space: np.ndarray, sources: np.ndarray, targets: np.ndarray, count: int) -> np.ndarray:
    """The ``count`` nearest of the ``sources``, or all of them. Both are rows of ``space``."""
    if not len(sources):
        return np.empty((len(targets), 0), dtype=np.intp)
    tree = build_tree(space.take(sources, axis=0))
    return np.asarray(sources[query(tree, space[targets], min(count, len(sources)))[1]])


def _lattices(
    space: np.ndarray, levels: np.ndarray, seen: np.ndarray, row: int, wanted: np.ndarray
) -> Iterator[Lattice]:
    """From fine to coarse, each with only the targets that are ``wanted``, or that those need."""
    size, needed, totals = len(levels), wanted.copy(), np.cumsum(np.bincount(levels))

    def last_within(share: float, count: int) -> int:
        return max(int(np.searchsorted(totals, max(share * size, count), "right")) - 1, 0)

    coarse, below = (
        last_within(*_COARSE),
        np.clip(last_within(0.6, 0) + 1 - levels, 0, len(_LAYERS) - 1),
    )
    for level in range(len(totals) - 1, coarse - 1, -1):
        here = levels == level if level > coarse else levels <= level
        if not len(targets := np.flatnonzero(needed & here & ~seen[row])):
            continue
        if level > coarse:
            count = next(k for limits, k in _NEIGHBOURS.items() if level <= last_within(*limits))
            sources = [(row, seen[row] | (levels < level), count)]
        else:
            sources = [(row, seen[row] & (below == at), count) for at, count in enumerate(_LAYERS)]
        if level <= last_within(*_HELPED):
            nearby = below == 1 if size > _HELPED[1] else below <= 1
            layers = nearby, (below == 2) | (below == 3), below > 3
            reach = AROUND if level <= last_within(*_WIDE) else 1
            others = [at for at in range(len(seen)) if 0 < abs(at - row) <= reach]
            sources += [(at, seen[at] & layer, _OF_OTHERS) for at in others for layer in layers]
        near = [
            at * size + _nearest(space, np.flatnonzero(rows), targets, k) for at, rows, k in sources
        ]
        needed[near[0] - row * size] = True
        yield Lattice(targets, np.hstack(near).astype(np.int32))


def covariance_for(kernel: Kernel, places: Places, times: np.ndarray | None) -> Covariance | None:
    """The kernel as `fill_sequentially` needs it, or None if it cannot be used there."""
    points = places.data.points
    sphere = Sphere.around(points) if places.data.labels.frame.geographic else None
    points = points if times is None else np.column_stack([points, np.resize(times, len(points))])
    covariance = Covariance.over(kernel, points, "cpu", sphere).tabulated()
    return covariance if covariance.reads_tables(points.shape[1]) else None


def fill_sequentially(
    covariance: Covariance,
    places: Places,
    times: np.ndarray | None,
    values: np.ndarray,
    row: int,
    noise: np.ndarray,
    wanted: np.ndarray,
) -> np.ndarray:
    """The mean and the variance at the ``wanted`` gaps in one ``row`` of (slices, places) values.

    Other slices help if their ``times`` are given, which are the kernel's last axis.
    """
    size, points, seen = len(places), places.data.points, ~np.isnan(values)
    if times is not None:
        points = np.column_stack([np.tile(points, (len(times), 1)), np.repeat(times, size)])
    here = points[row * size : (row + 1) * size]
    space = covariance.search_space(here[:: size // 1000 + 1])(here)
    sill = covariance.sill(here[:1])
    nugget = sill - covariance.matrix(here[:1], here[:1] + 1e-7 * np.ptp(here, axis=0))[0, 0]
    noise = np.where(seen, noise, 0).ravel() + _JITTER * sill
    # The second row is the standard deviation of the continuous part, which is interpolated too.
    (known := np.zeros((2, values.size)))[0], variance = values.ravel(), np.full(size, np.nan)
    for targets, near in reversed(list(_lattices(space, places.levels, seen, row, wanted))):
        for part in split(len(targets), 1 + 200_000 // max(near.shape[1], 1)) if near.size else ():
            used, local = np.unique(near[part], return_inverse=True)
            arguments = points[used], noise[used], local.astype(np.int32), here[targets[part]]
            weights, explained = ordinary_weights(covariance, *arguments)
            mean, inherited = np.einsum("fik,ik->fi", known[:, near[part]], weights)
            fresh, inherited = np.maximum(sill - nugget - explained, 1e-300), inherited.clip(0) ** 2
            # Deep in a gap the coarser errors include this one, and at its shore they hardly do.
            variance[targets[part]] = total = inherited + fresh**2 / (fresh + inherited)
            known[:, row * size + targets[part]] = mean, np.sqrt(total)
    return np.array([known[0, row * size : (row + 1) * size][wanted], variance[wanted] + nugget])
