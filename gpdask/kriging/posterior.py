"""A fitted model, and the statistics that can be read from it at a chunk of targets."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpdask.frame.values import as_floats
from gpdask.inputs.observations import Observations
from gpdask.inputs.trend import Trend
from gpdask.kriging.averaged import Averaged
from gpdask.kriging.choice import Account, Choice
from gpdask.kriging.repeats import Repeats
from gpdask.kriging.solvers.base import Query, Sites
from gpdask.kriging.solvers.routing import Router
from gpdask.kriging.spread import EVEN, Spread
from gpdask.kriging.transforms import Transform
from gpdask.notices import logger
from gpdask.runtime.graph import Call, Graph, Ref
from gpdask.spatial.partition import bounding_box


class Statistic(NamedTuple):
    """A function of the Gaussian field's mean and variance, and under `Averaged` of the rest."""

    function: Callable[..., np.ndarray]
    needs_variance: bool = True


@dataclass(frozen=True)
class Posterior:
    """Everything that `Kriging.fit` works out."""

    #: A row for each reading. The solver's problem has one for each of the ``repeats``' sites.
    data: Observations
    trend: Trend
    transform: Transform
    #: What was taken off each transformed field before solving. NaN for a field with no data.
    level: np.ndarray
    solver: Router
    repeats: Repeats
    spread: Spread = EVEN
    #: The variance of one reading's error that was fitted, in transformed values.
    noise: float = 0.0
    #: The way back from the transform, if that averages over the noise.
    averaged: Averaged | None = None
    account: Account | None = None

    @property
    def geographic(self) -> bool:
        """Whether the first two coordinates are degrees."""
        return self.trend.sphere is not None

    @property
    def factors(self) -> Callable[..., np.ndarray]:
        """The `Spread` as a function of points, small enough to send with a task."""
        return partial(self.spread, sphere=self.trend.sphere)

    @property
    def choice(self) -> Choice:
        """What the fit settled."""
        kernel = self.solver.problem.covariance.kernel
        return Choice(self.transform, kernel, self.noise, self.spread, self.account)

    def of_field(self, field: int) -> "Posterior":
        """That of one field alone."""
        transform, column = self.transform.of_field(field), self.solver.problem.values[:, [field]]
        if np.isnan(column).any():
            solver = self.solver.refit(self.solver.problem.complete(np.array([field])))
        else:
            solver = self.solver.with_values(column)
        return replace(
            self,
            transform=transform,
            level=self.level[[field]],
            solver=solver,
            spread=self.spread.of_field(field),
            averaged=self.averaged and Averaged(transform),
        )

    def gaussian(self, solver: Router | None = None) -> "Posterior":
        """The plain posterior of what the solver, or another one, was given."""
        solver = solver or self.solver
        level = np.zeros(solver.problem.values.shape[1])
        return Posterior(self.data, self.trend, Transform(), level, solver, self.repeats)

    def sites(self, table: np.ndarray) -> Sites:
        """Targets as a solver takes them, from their coordinates followed by their covariates."""
        return _sites(self.trend, None, table, self.data.points.shape[1])

    def reading_noise(self) -> float | np.ndarray:
        """The variance of a reading's error. Only a given transform changes its unit."""
        if self.averaged is None or not self.transform.chosen:
            noise = self.data.noise + self.noise
            return noise if np.ptp(noise) else float(noise[0])
        problem = self.solver.problem
        some = slice(None, None, len(problem.points) // 2000 + 1)
        scores = (problem.values[some] + self.level)[None]
        noise = self.noise * self.factors(problem.points[some])[None]
        return float(np.nanmean(self.averaged.variance(scores, noise, np.zeros(1))))

    def mean(self) -> Statistic:
        """The expected value."""
        return Statistic((self.averaged or self.transform).mean, self.transform.name is not None)

    def variance(self) -> Statistic:
        """The variance."""
        return Statistic((self.averaged or self.transform).variance)

    def quantiles(self, levels: Any) -> list[Statistic]:
        """One statistic per level."""
        levels = as_floats(levels, "the quantiles").ravel()
        if not len(levels) or not ((levels > 0) & (levels < 1)).all():
            raise ValueError(f"quantiles must lie strictly between 0 and 1, not {levels.tolist()}")
        quantile = (self.averaged or self.transform).quantile
        return [Statistic(partial(quantile, level=level)) for level in levels]

    def exceedances(self, thresholds: Any) -> list[Statistic]:
        """One statistic per threshold."""
        thresholds = as_floats(thresholds, "the thresholds").ravel()
        if not len(thresholds) or np.isnan(thresholds).any():
            raise ValueError("give one or more thresholds, none of them NaN")
        exceedance = (self.averaged or self.transform).exceedance
        return [Statistic(partial(exceedance, threshold=t)) for t in thresholds]

    def read_block(self, block: Any, given: bool = True) -> np.ndarray | None:
        """Check the offsets of a block. If ``given``, their columns are in the user's order."""
        if block is None:
            return None
        if self.transform.name is not None and not self.transform.chosen:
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
        return self.data.labels.frame.from_given(offsets) if given else offsets


def _sites(trend: Trend, block: np.ndarray | None, table: np.ndarray, dimensions: int) -> Sites:
    points = np.ascontiguousarray(table[:, :dimensions])
    return Sites(points, trend.design(points, table[:, dimensions:], block))


def _members(trend: Trend, block: np.ndarray, sites: Sites) -> Sites:
    """The points of each target's block, offset after offset."""
    points = (block[:, None] + sites.points).reshape(-1, block.shape[1])
    return Sites(points, trend.design(points, np.empty((len(points), 0))))


def _scaled(spread: Any, sites: Sites, variance: np.ndarray) -> tuple[np.ndarray]:
    return (variance * spread(sites.points),)


def _divided(
    spread: Any, noise: float, sites: Sites, whole: np.ndarray, points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each point's variance, as what it shares with the ``whole`` block and what averages out."""
    points = points.reshape(len(points) // max(len(whole), 1) or 1, *whole.shape)
    mean = np.sqrt(points).mean(axis=0) ** 2 if len(points) > 1 else points[0]
    share = np.divide(whole, mean, out=np.ones(whole.shape), where=whole < mean)
    factors = spread(sites.points)
    return points * share * factors, (points * (1 - share) + noise) * factors


def _read(
    function: Any, level: np.ndarray, mean: np.ndarray, variances: Sequence[Any]
) -> np.ndarray:
    if len(variances) == 2:
        mean = mean.reshape(*variances[0].shape[:2], len(level))
    values = function(mean + np.nan_to_num(level), *variances)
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
        sample: np.ndarray | None = None,
    ) -> None:
        self.posterior, self.statistics, self.block = posterior, statistics, block
        variance = any(statistic.needs_variance for statistic in statistics)
        query = Query(max(count, 1), variance, block, share, sample)
        self.predictor = posterior.solver.predictor(query)
        #: The most targets in a chunk, and whether they should lie close together.
        self.chunk, self.compact = self.predictor.chunk, self.predictor.compact
        self._of_members = None
        if block is not None and posterior.averaged is not None:
            query = query._replace(size=query.size * len(block), block=None)
            self._of_members = own = posterior.solver.latest.predictor(query)
            self.chunk = max(min(self.chunk, own.chunk // len(block)), 1)
            self.compact |= own.compact
        self.graph = Graph()
        self._factors = self.graph.share(posterior.factors)
        problem = posterior.solver.problem
        self._space = problem.covariance.search_space(problem.points)
        logger.info(
            "predicting at %s targets: %s", f"{count * share:,.0f}", self.predictor.description
        )

    def scale(self, centre: np.ndarray) -> np.ndarray:
        """How much each axis counts when the targets near ``centre`` are cut into chunks."""
        scale = self._space.scale(centre)
        if self.predictor.slowest is not None:
            scale[self.predictor.slowest] *= 1e9
        return scale

    def add(self, table: Ref, box: np.ndarray | None) -> list[Call]:
        """Each (m, fields) statistic for a table of coordinates followed by covariates."""
        graph, posterior, block = self.graph, self.posterior, self.block
        dimensions, trend = posterior.data.points.shape[1], graph.share(posterior.trend)
        sites = graph.add("sites", _sites, trend, block, table, dimensions)
        mean, variance = self.predictor.add(graph, sites, box)
        spread, points = self._factors, variance
        if self._of_members is not None and block is not None:
            members = graph.add("members", _members, trend, block, sites)
            wider = None if box is None else box + bounding_box(block)
            mean, points = self._of_members.add(graph, members, wider)
        if posterior.averaged is None and posterior.spread.uniform:
            variances = [variance]  # a given kernel costs no further task
        elif posterior.averaged is None:
            variances = graph.add("spread", _scaled, spread, sites, variance)
        else:
            variances = graph.add(
                "spread", _divided, spread, posterior.noise, sites, variance, points
            )
        return [
            Call(
                _read,
                graph.share(s.function),
                posterior.level,
                mean,
                variances if s.needs_variance else (None,),
            )
            for s in self.statistics
        ]
