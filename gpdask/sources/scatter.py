"""Scattered rays: a floor scatters like a faint image of a source, which lies behind it."""

import math

import numpy as np

from gpdask.sources import rays
from gpdask.sources.residual import Draws
from gpdask.sources.scene import SourcePrior

#: A source this far beyond the room, in lengths of it, must give this share of some reading.
_BEYOND, _FAINT = 0.05, 0.15
#: The most readings that are looked at.
_READINGS = 1000


def without_scatter(draws: Draws, prior: SourcePrior) -> np.ndarray:
    """The states without the faint sources beyond the room, unless the user asked for several."""
    scene, states = draws.scene, draws.states.copy()
    if prior.sources[0] > 1:
        return states
    points, counts = (
        draws.points[:: len(draws.points) // _READINGS + 1],
        states[:, rays.SOURCE_COUNT],
    )
    items = draws.states[:, rays.SOURCES : rays.WALLS].reshape(len(states), -1, rays.SOURCE)
    totals, alone = scene.log_doses(states, points), states.copy()
    alone[:, [rays.SOURCE_COUNT, rays.BACKGROUND]] = 1, -700
    present, bright = np.arange(items.shape[1]) < counts[:, None], np.zeros(items.shape[:2], bool)
    for which in range(int(counts.max())):
        alone[:, rays.SOURCES : rays.SOURCES + rays.SOURCE] = items[:, which]
        bright[:, which] = (scene.log_doses(alone, points) - totals).max(axis=1) > math.log(_FAINT)
    bright &= present
    beyond = (abs(items[..., :3]) - scene.half)[..., scene.half > 0.01].max(axis=2) > _BEYOND
    kept = present & (bright | ~beyond | ~bright.any(axis=1, keepdims=True))
    items = np.take_along_axis(items, np.argsort(~kept, axis=1, kind="stable")[..., None], axis=1)
    states[:, rays.SOURCES : rays.WALLS] = items.reshape(len(states), -1)
    states[:, rays.SOURCE_COUNT] = kept.sum(axis=1)
    return states
