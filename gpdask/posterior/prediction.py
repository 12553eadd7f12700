"""The tasks that read statistics from one or more posteriors, a chunk of targets at a time."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gpdask.inputs import partitions
from gpdask.inputs.trend import Trend
from gpdask.notices import logger
from gpdask.posterior.posterior import Posterior, Statistic, error_variance, sites_of
from gpdask.runtime.graph import Call, Graph, Ref
from gpdask.runtime.resources import graph_for
from gpdask.runtime.scheduler import is_nested
from gpdask.solvers.base import Predictor, Query, Sites
from gpdask.spatial.partition import bounding_box

Request = tuple[Posterior, Sequence[Statistic]]


class Moments(NamedTuple):
    """Tasks for a chunk of targets, and for what the solver gives there."""

    sites: Ref
    mean: Ref
    variance: Ref


def block_members(table: np.ndarray, block: np.ndarray) -> np.ndarray:
    """The points of each target's block, offset after offset, with the target's covariates."""
    shifts = np.pad(block, ((0, 0), (0, table.shape[1] - block.shape[1])))
    return np.asarray((shifts[:, None] + table).reshape(-1, table.shape[1]))


def _members(trend: Trend, block: np.ndarray, table: np.ndarray) -> Sites:
    return sites_of(trend, None, block_members(table, block), block.shape[1])


def _scaled(scaling: Any, sites: Sites, variance: np.ndarray) -> tuple[np.ndarray]:
    return (variance * scaling(sites.points),)


def _of_reading(
    scaling: Any, reading: tuple[float, float], sites: Sites, variance: np.ndarray
) -> np.ndarray:
    return np.asarray(variance + error_variance(reading, scaling(sites.points)))


def _divided(
    scaling: Any, noise: float, sites: Sites, whole: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each point's variance, as what it shares with the ``whole`` block and what averages out."""
    points = points.reshape(len(points) // max(len(whole), 1) or 1, *whole.shape)
    mean = np.sqrt(points).mean(axis=0) ** 2 if len(points) > 1 else points[0]
    share = np.divide(whole, mean, out=np.ones(whole.shape), where=whole < mean)
    factors = scaling(sites.points)
    return points * share * factors, (points * (1 - share) + noise) * factors


def _read(
    function: Any, level: np.ndarray, mean: np.ndarray, variances: Sequence[Any]
) -> np.ndarray:
    if len(variances) == 2:
        mean = mean.reshape(*variances[0].shape[:2], len(level))
    if len(level) == 1 and not math.isnan(level[0]):  # nothing to mask or to broadcast
        return np.asarray(function(mean + level, *variances))
    empty = np.isnan(level)
    return np.where(empty, np.nan, function(mean + np.where(empty, 0, level), *variances))


class Prediction:
    """Builds the tasks for each statistic of each request. All posteriors have the same axes."""

    def __init__(self, requests: Sequence[Request], block: np.ndarray | None = None) -> None:
        self.posteriors, self.statistics = zip(*requests)
        self.block = block
        #: The number of results, and the columns of each.
        self.outputs, self.fields = sum(map(len, self.statistics)), len(self.posteriors[0].level)
        #: Some observed places.
        self.points = self.posteriors[0].data.points

    def _plan(self, query: Query) -> list[Predictor]:
        return [posterior.solver.predictor(query) for posterior in self.posteriors]

    def plan(
        self, count: int, share: float = 1.0, sample: np.ndarray | None = None, lazy: bool = True
    ) -> None:
        """Choose the solvers and the graph for ``count`` targets. See `Query`.

        Unless the results are ``lazy``, a small job may run as its tasks are added.
        """
        block = self.block
        variance = any(s.needs_variance for group in self.statistics for s in group)
        query = Query(max(count, 1), variance, block, share, sample)
        self.predictors = self._plan(query)
        #: The most targets in a chunk, and whether they should lie close together.
        self.chunk = min(predictor.chunk for predictor in self.predictors)
        self.compact = any(predictor.compact for predictor in self.predictors)
        self.description = "; ".join(
            dict.fromkeys(predictor.description for predictor in self.predictors)
        )
        self._of_members = {}
        for at, posterior in enumerate(self.posteriors):
            if block is not None and posterior.back_transform is not None:
                points = query._replace(size=query.size * len(block), block=None)
                self._of_members[at] = predictor = posterior.solver.latest_predictor(points)
                self.chunk = max(min(self.chunk, predictor.chunk // len(block)), 1)
                self.compact |= predictor.compact
        everyone = [*self.predictors, *self._of_members.values()]
        entries = math.inf if lazy else max(predictor.entries for predictor in everyone)
        self.graph: Graph = graph_for(self.posteriors[0].solver.problem.covariance.device, entries)
        self._factors = [self.graph.share(posterior.factors) for posterior in self.posteriors]
        if not is_nested():  # one of many tasks
            logger.info("predicting at %s targets: %s", f"{count * share:,.0f}", self.description)

    @property
    def partitioned(self) -> bool:
        """Whether a chunk should say where it lies, so that it needs only some partitions."""
        return self.compact and any(
            p.data.count > partitions.ONE_PARTITION for p in self.posteriors
        )

    def scale(self, centre: np.ndarray) -> np.ndarray:
        """How much each axis counts when the targets near ``centre`` are cut into chunks."""
        problem = self.posteriors[0].solver.problem
        scale = problem.covariance.search_space(problem.points).scale(centre)
        if (slowest := self.predictors[0].slowest) is not None:
            scale[slowest] *= 1e9
        return scale

    def sites(self, at: int, table: Ref) -> Ref:
        """The targets, with the design of one posterior."""
        trend = self.graph.share(self.posteriors[at].trend)
        return self.graph.add("sites", sites_of, trend, self.block, table, self.points.shape[1])

    def moments(self, at: int, table: Ref, box: np.ndarray | None) -> Moments:
        """Add the tasks for the mean and variance of posterior ``at``."""
        sites = self.sites(at, table)
        return Moments(sites, *self.predictors[at].add(self.graph, sites, box))

    def read(self, at: int, moments: Moments, table: Ref, box: np.ndarray | None) -> list[Call]:
        """Add the tasks that turn the moments of posterior ``at`` into its statistics."""
        graph, posterior, block = self.graph, self.posteriors[at], self.block
        (sites, mean, variance), scaling, points = moments, self._factors[at], moments.variance
        if posterior.reading and any(s.needs_variance for s in self.statistics[at]):
            variance = points = graph.add(
                "spread", _of_reading, scaling, posterior.reading, sites, variance
            )
        if at in self._of_members and block is not None:
            members = graph.add("members", _members, graph.share(posterior.trend), block, table)
            wider = None if box is None else box + bounding_box(block)
            mean, points = self._of_members[at].add(graph, members, wider)
        if not any(s.needs_variance for s in self.statistics[at]):
            variances = []
        elif posterior.back_transform is None and posterior.scaling.uniform:
            variances = [variance]  # a given kernel costs no further task
        elif posterior.back_transform is None:
            variances = graph.add("spread", _scaled, scaling, sites, variance)
        else:
            variances = graph.add(
                "spread", _divided, scaling, posterior.noise, sites, variance, points
            )
        return [
            Call(
                _read,
                graph.share(s.function),
                posterior.level,
                mean,
                variances if s.needs_variance else (None,),
            )
            for s in self.statistics[at]
        ]

    def add(self, table: Ref, box: np.ndarray | None) -> list[Call]:
        """Each (m, fields) result for a table of coordinates followed by covariates."""
        indices = range(len(self.posteriors))
        return [
            result
            for at in indices
            for result in self.read(at, self.moments(at, table, box), table, box)
        ]
