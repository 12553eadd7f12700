"""The part of the solver that selects the observations for each target."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from gpdask.inputs.problem import Problem
from gpdask.solvers.base import Sites


class NeighbourBatch(NamedTuple):
    """Some targets, with the observations that they are kriged from."""

    targets: np.ndarray
    #: Rows of the observations: (targets, k) with -1 for none, or (k,) if all targets share them.
    members: np.ndarray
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
