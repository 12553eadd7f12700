"""A fitted model, and the statistics that can be read from it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from gpdask.frame.values import as_floats
from gpdask.inputs.observations import Observations
from gpdask.inputs.repeats import Repeats
from gpdask.inputs.trend import Trend
from gpdask.posterior.selected import SelectedModel, SelectionResults
from gpdask.solvers.base import LogLikelihood, Sites
from gpdask.solvers.dispatch import Dispatcher
from gpdask.transforms.back_transform import BackTransform
from gpdask.transforms.directions import Direction
from gpdask.transforms.monotone import Transform, normal_nodes
from gpdask.transforms.observation_models import ObservationModel, observation_model
from gpdask.transforms.propagation import log_likelihood_correction
from gpdask.transforms.scaling import UNSCALED, VarianceScaling


class Statistic(NamedTuple):
    """A function of the Gaussian field's mean and variance; see also `BackTransform`."""

    function: Callable[..., np.ndarray]
    needs_variance: bool = True


@dataclass(frozen=True)
class Posterior:
    """A solved kriging model: the observations, the selected model, and the solver."""

    #: A row for each reading. The solver's problem has one for each of the ``repeats``' sites.
    data: Observations
    trend: Trend
    transform: Transform
    #: The constant subtracted from each transformed field. NaN for a field with no data.
    level: np.ndarray
    #: It stands for all the solvers that the settings allow, and gives each job to one.
    solver: Dispatcher
    repeats: Repeats
    scaling: VarianceScaling = UNSCALED
    #: The fitted variance of one reading's error, in transformed values.
    noise: float = 0.0
    #: Set if statistics are to be averaged over the noise as they are transformed back.
    back_transform: BackTransform | None = None
    selection: SelectionResults | None = None
    #: For a model of format 4 or less, whose ``noise_`` followed the transform beyond the data.
    unclipped_noise: bool = False
    #: For results that describe a new reading: the given and the fitted variance of its error.
    reading: tuple[float, float] | None = None

    @property
    def geographic(self) -> bool:
        """Whether the first two coordinates are degrees."""
        return self.trend.sphere is not None

    @property
    def factors(self) -> Callable[..., np.ndarray]:
        """The `VarianceScaling` as a function of points, small enough to send with a task."""
        return partial(self.scaling, sphere=self.trend.sphere)

    @property
    def selected(self) -> SelectedModel:
        """The model that the fit selected or was given."""
        kernel = self.solver.problem.covariance.kernel
        parts = self.transform, kernel, self.noise, self.scaling, self.selection
        return SelectedModel(*parts, mesh=self.solver.options.mesh, learnt=self.trend.learnt)

    @property
    def observation_model(self) -> ObservationModel | None:
        """That of the sites' centred scores, if readings are censored or counted."""
        return observation_model(self.data, self.repeats, self.transform, self.level)

    def log_likelihood(self, restricted: bool, seed: int) -> LogLikelihood:
        """That of the scores, or by expectation propagation that of limits and counts."""
        found = self.solver.log_likelihood(restricted, seed)
        if (model := self.observation_model) is None:
            return found
        noise = self.data.noise[self.repeats.first] + self.noise / self.repeats.counts
        cavities = np.array(self.solver.leave_one_out())[..., 0]
        more = log_likelihood_correction(model, self.solver.problem, noise, cavities)
        return LogLikelihood(found.value + more, math.nan)

    def refuse_directions(self, what: str) -> None:
        """Raise an error if the field is of directions, which have no ``what``."""
        if isinstance(self.transform, Direction):
            raise ValueError(f"directions have no {what}; work it out from the draws of sample")

    def of_readings(self) -> "Posterior":
        """The posterior of new readings, whose errors are independent and of the mean size."""
        if self.data.exposure is not None:
            raise ValueError(
                "a new count depends on its exposure, so results are of the rate; drop "
                "include_noise, and draw counts for the rates that sample gives"
            )
        reading = float(self.data.noise.mean()), self.noise
        return replace(self, noise=0.0, reading=reading if any(reading) else None)

    def of_field(self, field: int) -> "Posterior":
        """The posterior of one field alone."""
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
            scaling=self.scaling.of_field(field),
            back_transform=self.back_transform and BackTransform(transform),
        )

    def gaussian(self, solver: Dispatcher | None = None) -> "Posterior":
        """The posterior of the centred scores, with no back-transform or variance scaling.

        ``solver`` replaces this posterior's, as for a fit without some of the observations.
        """
        solver = solver or self.solver
        level = np.zeros(solver.problem.values.shape[1])
        return Posterior(self.data, self.trend, Transform(), level, solver, self.repeats)

    def sites(self, table: np.ndarray) -> Sites:
        """Targets as a solver takes them, from their coordinates followed by their covariates."""
        return sites_of(self.trend, None, table, self.data.points.shape[1])

    def reading_noise(self) -> float | np.ndarray:
        """The variance of a reading's error. Only a given transform changes its unit."""
        if self.back_transform is None or not self.transform.chosen:
            noise = self.data.noise + self.noise
            if self.data.whole is not None and np.ptp(noise):
                return cast(np.ndarray, self.data.whole.column("noise") + self.noise)
            return noise if np.ptp(noise) else float(noise[0])
        if not self.noise:
            return 0.0
        problem, values = self.solver.problem, self.data.values
        some = slice(None, None, len(problem.points) // 2000 + 1)
        if self.unclipped_noise:
            scores = (problem.values[some] + self.level)[None]
            noise = self.noise * self.factors(problem.points[some])[None]
            return float(np.nanmean(self.back_transform.variance(scores, noise, np.zeros(1))))
        # The scores hold the noise once already, and no reading went beyond the data's range.
        signal = 1 - problem.noise.mean() / np.maximum(np.nanvar(problem.values, axis=0), 1e-300)
        scores = problem.values[some] * np.sqrt(signal.clip(0)) + self.level
        std = np.sqrt(self.noise * self.factors(problem.points[some]))
        nodes, weights = normal_nodes(6, 49)
        readings = self.transform.inverse(scores + std * nodes[:, None, None])
        readings = readings.clip(np.fmin.reduce(values), np.fmax.reduce(values))
        squares = np.square(readings - np.tensordot(weights, readings, 1))
        return float(np.nanmean(np.tensordot(weights, squares, 1)))

    def mean(self) -> Statistic:
        """The expected value."""
        return Statistic(
            (self.back_transform or self.transform).mean, self.transform.name is not None
        )

    def variance(self) -> Statistic:
        """The variance."""
        return Statistic((self.back_transform or self.transform).variance)

    def quantiles(self, levels: Any) -> list[Statistic]:
        """A statistic for the quantile at each of the probabilities ``levels``."""
        levels = as_floats(levels, "the quantiles").ravel()
        if not len(levels) or not ((levels > 0) & (levels < 1)).all():
            raise ValueError(f"quantiles must lie strictly between 0 and 1, not {levels.tolist()}")
        quantile = (self.back_transform or self.transform).quantile
        return [Statistic(partial(quantile, level=level)) for level in levels]

    def exceedances(self, thresholds: Any) -> list[Statistic]:
        """A statistic for the probability of exceeding each threshold."""
        thresholds = as_floats(thresholds, "the thresholds").ravel()
        if not len(thresholds) or np.isnan(thresholds).any():
            raise ValueError("give one or more thresholds, none of them NaN")
        self.refuse_directions("exceedance")
        exceedance = (self.back_transform or self.transform).exceedance
        return [Statistic(partial(exceedance, threshold=t)) for t in thresholds]

    def read_block(self, block: Any, given: bool = True, drawn: bool = False) -> np.ndarray | None:
        """Check the offsets of a block that is kriged, or else ``drawn``.

        If ``given``, their axes are in the user's order.
        """
        if block is None:
            return None
        self.refuse_directions("mean over a block")
        if self.reading is not None:
            raise ValueError("a block's mean is no reading; drop include_noise, or block")
        if self.solver.options.mesh is not None and not drawn:
            raise ValueError("a mesh has no block kriging; use average, with the blocks as regions")
        if self.transform.name is not None and self.back_transform is None and not drawn:
            raise ValueError(
                "the mean of a block is not the back-transform of a kriged block; draw samples "
                "with block=, or fit without a transform"
            )
        offsets, dimensions = as_floats(block, "block"), self.data.points.shape[1]
        offsets = offsets[:, None] if offsets.ndim == 1 and dimensions == 1 else offsets
        if offsets.shape[1:] != (dimensions,) or not offsets.size or not np.isfinite(offsets).all():
            raise ValueError(
                f"block must be finite offsets of shape (b, {dimensions}), not {offsets.shape}"
            )
        return self.data.labels.frame.from_given(offsets) if given else offsets


def error_variance(reading: tuple[float, float], factors: np.ndarray) -> np.ndarray:
    """That of `Posterior.reading` before the variance scaling, which a given noise escapes."""
    return np.asarray(reading[1] + reading[0] / np.maximum(factors, 1e-300))


def sites_of(trend: Trend, block: np.ndarray | None, table: np.ndarray, dimensions: int) -> Sites:
    """Split a table of targets into points and covariates, and add the trend's design matrix."""
    points = np.ascontiguousarray(table[:, :dimensions])
    return Sites(points, trend.design(points, table[:, dimensions:], block))
