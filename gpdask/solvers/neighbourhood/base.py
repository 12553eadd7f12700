"""The part of the solver that selects the observations for each target."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from gpdask.backend import Array
from gpdask.inputs.problem import Problem
from gpdask.kernels.geometry import EARTH_RADIUS
from gpdask.kernels.search_space import SearchSpace
from gpdask.solvers.base import Sites


class NeighbourBatch(NamedTuple):
    """Some targets, with the observations that they are kriged from."""

    targets: np.ndarray
    #: Rows of the observations: (targets, k) with -1 for none, or (k,) if all targets share them.
    #: The first kind may be on the device.
    members: Array
    #: (targets, variables). A target's shares over all batches add up to 1. NaN gives no result.
    shares: np.ndarray


#: Runs in a task. It takes the task's observed points, the targets once for each variable that is
#: wanted, and in cross-validation the row that each target must leave out.
Finder = Callable[[np.ndarray, Sequence[Sites], np.ndarray | None], Iterator[NeighbourBatch]]


class MovingNeighbourhood(Protocol):
    """A rule for selecting neighbours, built from a `Problem` without gaps and the `Options`."""

    #: The name of the solver's entry in a saved model.
    key: str
    #: The fewest targets that are worth a task, and the most that one should get.
    chunk_limits: tuple[int, int]
    #: The rows of the problem, in the order that all other rows here refer to.
    order: np.ndarray
    #: The neighbours in Vecchia's approximation, by which the trend's slopes are estimated.
    trend_neighbours: int
    #: Systems that the fit solves to find a jitter for all. Without any, each finds its least.
    probes: list[NeighbourBatch]
    #: The rule in words, and for the attributes of a map.
    description: str
    attrs: dict[str, Any]

    def around(self, box: np.ndarray | None) -> tuple[np.ndarray | None, Finder]:
        """The halo of a box of targets, as rows or None for all, and the finder for those rows."""


def rows_by_variable(problem: Problem) -> list[np.ndarray]:
    """The rows of each variable in co-kriging, or else all rows as one variable."""
    labels = problem.points[:, -1] * problem.covariance.labelled
    return [np.flatnonzero(labels == label) for label in range(int(labels.max()) + 1)]


def covering_balls(box: np.ndarray, space: SearchSpace) -> tuple[np.ndarray, float]:
    """The centres and the radius of at most 150 balls in ``space`` that cover a box of targets."""
    cuts = max(1, int(150 ** (1 / box.shape[1])))
    step = (box[1] - box[0]) / cuts
    cells = np.indices((cuts,) * len(step)).reshape(len(step), -1).T
    centres = space(box[0] + step * (cells + 0.5))
    if space.sphere is None:
        return centres, float(np.linalg.norm(abs(space.matrix) @ step)) / 2
    step[:2] = np.radians(step[:2]) * EARTH_RADIUS
    return centres, float(np.linalg.norm(space.matrix, 2) * np.linalg.norm(step)) / 2


def within(columns: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Whether each place, given as a column, lies in the (2, d) ``bounds``."""
    inside = np.ones(columns.shape[1], dtype=bool)
    for column, low, high in zip(columns, *bounds):
        inside &= (column >= low) & (column <= high)
    return inside
