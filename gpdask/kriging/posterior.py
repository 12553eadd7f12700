"""A fitted model, and the statistics that can be read from it at a chunk of targets."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpdask.inputs.columns import as_floats
from gpdask.inputs.observations import Observations
from gpdask.inputs.trend import Trend
from gpdask.kriging.solvers.base import Query, Sites, Solver
from gpdask.kriging.transforms import Transform
from gpdask.notices import logger
from gpdask.runtime.graph import Call, Graph, Ref


class Statistic(NamedTuple):
    """A function of the Gaussian field's mean and variance."""

    function: Callable[[np.ndarray, Any], np.ndarray]
    needs_variance: bool = True


@dataclass(frozen=True)
class Posterior:
    """Everything that `Kriging.fit` works out."""

    data: Observations
    trend: Trend
    transform: Transform
    #: What was taken off each transformed field before solving. NaN for a field with no data.
    level: np.ndarray
    solver: Solver

    @property
    def geographic(self) -> bool:
        """Whether the first two coordinates are degrees."""
        return self.trend.sphere is not None

    def mean(self) -> Statistic:
        """The expected value."""
        return Statistic(self.transform.mean, self.transform.name is not None)

    def variance(self) -> Statistic:
        """The variance."""
        return Statistic(self.transform.variance)

    def quantiles(self, levels: Any) -> list[Statistic]:
        """One statistic per level."""
        levels = as_floats(levels, "the quantiles").ravel()
        if not len(levels) or not ((levels > 0) & (levels < 1)).all():
            raise ValueError(f"quantiles must lie strictly between 0 and 1, not {levels.tolist()}")
        return [Statistic(partial(self.transform.quantile, level=level)) for level in levels]

    def exceedances(self, thresholds: Any) -> list[Statistic]:
        """One statistic per threshold."""
        thresholds = as_floats(thresholds, "the thresholds").ravel()
        if not len(thresholds) or np.isnan(thresholds).any():
            raise ValueError("give one or more thresholds, none of them NaN")
        return [Statistic(partial(self.transform.exceedance, threshold=t)) for t in thresholds]

    def read_block(self, block: Any) -> np.ndarray | None:
        """Check the offsets of a block."""
        if block is None:
            return None
        if self.transform.name is not None:
            raise ValueError(
                "the mean of a block is not the back-transform of a kriged block; draw samples "
                "at the block's points and average those, or fit without a transform"
            )
        offsets, dimensions = as_floats(block, "block"), self.data.points.shape[1]
        offsets = offsets[:, None] if offsets.ndim == 1 and dimensions == 1 else offsets
        if offsets.shape[1:] != (dimensions,) or not offsets.size or not np.isfinite(offsets).all():
            raise ValueError(
                f"block must be finite offsets of shape (b, {dimensions}), not {offsets.shape}"
            )
        return offsets


def _sites(trend: Trend, block: np.ndarray | None, table: np.ndarray, dimensions: int) -> Sites:
    points = np.ascontiguousarray(table[:, :dimensions])
    return Sites(points, trend.design(points, table[:, dimensions:], block))


def _read(
    function: Any, level: np.ndarray, mean: np.ndarray, variance: np.ndarray | None
) -> np.ndarray:
    values = function(mean + np.nan_to_num(level), variance)
    return np.where(np.isnan(level), np.nan, values)


class Prediction:
    """Adds the tasks for some statistics, a chunk of targets at a time."""

    def __init__(
        self,
        posterior: Posterior,
        statistics: Sequence[Statistic],
        count: int,
        block: np.ndarray | None = None,
        share: float = 1.0,
    ) -> None:
        self.posterior, self.statistics, self.block = posterior, statistics, block
        query = Query(max(count, 1), any(s.needs_variance for s in statistics), block, share)
        self.predictor = posterior.solver.predictor(query)
        self.graph = Graph()
        problem = posterior.solver.problem
        self.space = problem.covariance.search_space(problem.points)
        logger.info(
            "predicting at %s targets: %s", f"{count * share:,.0f}", self.predictor.description
        )

    def add(self, table: Ref, box: np.ndarray | None) -> list[Call]:
        """Each (m, fields) statistic for a table of coordinates followed by covariates."""
        graph, posterior = self.graph, self.posterior
        dimensions = posterior.data.points.shape[1]
        sites = graph.add(
            "sites", _sites, graph.share(posterior.trend), self.block, table, dimensions
        )
        mean, variance = self.predictor.add(graph, sites, box)
        return [
            Call(
                _read,
                graph.share(s.function),
                posterior.level,
                mean,
                variance if s.needs_variance else None,
            )
            for s in self.statistics
        ]
