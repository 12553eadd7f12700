"""Maps from the observations within the range of each target, and their entries of ``K⁻¹``."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from gpdask.backend import Array
from gpdask.kernels.covariance import Covariance
from gpdask.kernels.search_space import SearchSpace
from gpdask.linalg.tiled import Triangle
from gpdask.runtime.graph import Graph, Ref
from gpdask.solvers.base import Sites
from gpdask.solvers.regression import Regression, mean_of, variance_of
from gpdask.solvers.sparse.dissection import Dissection
from gpdask.spatial.partition import bounding_box, box_gaps, compact_groups

#: Targets that share one choice of observations, on each device.
GROUP = {"cpu": 256, "cuda": 2048}


@dataclass(frozen=True)
class RangeSearch:
    """Finds what lies within the range of some targets."""

    covariance: Covariance
    space: SearchSpace

    def span(self, point: np.ndarray) -> float:
        """How far apart two observations may be that a target near ``point`` sees."""
        if (block := self.covariance.block) is None:
            return 2.0
        if self.space.sphere is not None:  # a block is at its widest on the equator
            point = point * (np.arange(len(point)) != 1)
        return 2 + 1.01 * float(np.linalg.norm(np.ptp(self.space(point + block), axis=0)))

    def box(self, targets: np.ndarray) -> np.ndarray:
        """The bounding box of the targets and their blocks, in units of the range."""
        block = self.covariance.block
        points = targets if block is None else np.vstack(targets + block[:, None])
        return bounding_box(self.space(points))

    def near(self, points: np.ndarray, box: np.ndarray) -> np.ndarray:
        """The rows of the points that lie within the range of a box."""
        places = self.space(points)
        return np.flatnonzero(box_gaps(np.stack([places, places], axis=1), box) < 1)

    def groups(self, targets: np.ndarray, box: np.ndarray) -> Iterator[np.ndarray]:
        """Compact groups of the targets that may lie within the range of a box."""
        blocks = self.covariance.block is not None
        rows = np.arange(len(targets)) if blocks else self.near(targets, box)
        count = math.ceil(len(rows) / GROUP[self.covariance.device])
        groups = compact_groups(self.space(targets[rows]), count)
        return (rows[group] for group in groups if len(group))


def _sums(reach: RangeSearch, points: np.ndarray, weights: np.ndarray, sites: Sites) -> np.ndarray:
    covariance, out = reach.covariance, np.zeros((len(sites.points), weights.shape[1]))
    if not len(out):
        return out
    rows = reach.near(points, reach.box(sites.points))
    points, weights = points[rows], weights[rows]
    for group in reach.groups(sites.points, reach.box(sites.points)):
        rows = reach.near(points, reach.box(targets := sites.points[group]))
        out[group] = covariance.backend.to_host(
            covariance.apply(points[rows], weights[rows], targets)
        )
    return out


def _explained(
    reach: RangeSearch, points: Sequence[np.ndarray], inverse: Sequence[Array], sites: Sites
) -> np.ndarray:
    """The share of ``kᵀK⁻¹k`` from a column of tiles, the first of which is on the diagonal."""
    covariance, backend = reach.covariance, reach.covariance.backend
    out, every = np.zeros(len(sites.points)), np.vstack(points)
    starts = np.cumsum([0, *map(len, points)])
    for group in reach.groups(sites.points, bounding_box(reach.space(points[0]))):
        rows = reach.near(every, reach.box(targets := sites.points[group]))
        cuts = np.searchsorted(rows, starts)
        if not cuts[1]:
            continue
        columns, cross = backend.asarray(rows[: cuts[1]]), covariance.matrix(every[rows], targets)
        entries = backend.xp.concatenate(
            [
                tile[backend.asarray(rows[low:high] - start)].take(columns, axis=1)
                for tile, start, low, high in zip(inverse, starts, cuts, cuts[1:])
                if high > low
            ]
        )
        entries[cuts[1] :] *= 2  # for the mirror image
        terms = backend.multiply(entries.T, cross) * cross[: cuts[1]]
        out[group] = backend.to_host(terms.sum(axis=0))
    return out


class SparsePredictor:
    """Predicts in about c² flops for a target that has c observations in range."""

    compact, slowest, entries = True, None, math.inf
    description = "the observations in range, with no approximation"

    def __init__(
        self,
        reach: RangeSearch,
        dissection: Dissection,
        regression: Regression,
        inverse: Triangle | None,
        chunk: int,
    ) -> None:
        self.reach, self.dissection, self.regression = reach, dissection, regression
        self.inverse, self.chunk = inverse, chunk
        self._points = [regression.problem.points[part] for part in dissection.factor.parts]

    def _seen(self, box: np.ndarray | None) -> np.ndarray:
        """The tiles that targets in a box of the user's coordinates may see."""
        if box is None or self.reach.space.sphere is not None:
            return np.arange(len(self._points))
        corners = np.stack(np.meshgrid(*box.T), axis=-1).reshape(-1, box.shape[1])
        return np.flatnonzero(box_gaps(self.dissection.boxes, self.reach.box(corners)) < 1)

    def add(self, graph: Graph, sites: Ref, box: np.ndarray | None) -> tuple[Ref, Ref]:
        regression, reach = self.regression, graph.share(self.reach)
        given = map(graph.share, (regression.problem.points, regression.weights))
        sums, readout = graph.add("sums", _sums, reach, *given, sites), regression.readout
        mean = graph.add("mean", mean_of, graph.share(readout), sums, sites)
        if self.inverse is None:
            return mean, None
        seen, explained = self._seen(box), []
        for j in seen.tolist():
            rows = [i for i in seen.tolist() if (i, j) in self.inverse.tiles]
            points = [graph.share(self._points[i]) for i in rows]
            tiles = [self.inverse[i, j] for i in rows]
            explained.append(graph.add("forms", _explained, reach, points, tiles, sites))
        shared = map(graph.share, (self.reach.covariance, readout))
        return mean, graph.add("variance", variance_of, *shared, sums, sites, explained)
