"""The observations, arranged once so that any transform and kernel is quick to fit and to judge."""

import math
from typing import NamedTuple

import numpy as np

from gpdask.inputs.problem import Problem
from gpdask.inputs.repeats import Repeats
from gpdask.kernels.covariance import Covariance
from gpdask.kernels.forms import Form
from gpdask.selection.fisher import Objective
from gpdask.selection.layout import Layout
from gpdask.selection.terms import Signal, Terms, earlier_neighbours, neighbours_among
from gpdask.spatial.ordering import thinning_levels
from gpdask.transforms.censoring import Imputation, censoring_intervals, impute, truncated
from gpdask.transforms.monotone import Transform

#: Neighbours of a term of the likelihood, of a held-out observation, and of inverse distance.
FIT_NEIGHBOURS, HELD_NEIGHBOURS, IDW_NEIGHBOURS = 20, 28, 12
#: The weight of a term that is predicted from its own line, hole or cluster.
_CLOSE = 0.3


class Trial(NamedTuple):
    """The observations under one transform. Arrays have an entry for each row of the study."""

    transform: Transform
    signal: Signal
    #: ``score = trend + scale * signal``.
    trend: np.ndarray
    scale: np.ndarray
    #: The degrees of freedom of the repeats, and their pooled variance in the signal's unit.
    repeats: tuple[float, float]
    #: For tied values, the (2, rows) least and greatest signal, and each field's stand-ins.
    intervals: np.ndarray | None = None
    untied: tuple[Imputation, ...] = ()


class Folded(NamedTuple):
    """Rows to predict from the other folds."""

    terms: Terms
    #: One reading at each, and its prediction by inverse distance.
    observed: np.ndarray
    inverse_distance: np.ndarray


class Held(NamedTuple):
    """Predictions of held-out readings, in the unit of the signal."""

    mean: np.ndarray
    variance: np.ndarray
    #: For a tied reading, the root of the expected squared error.
    errors: np.ndarray


def sample_rows(weights: np.ndarray, count: int) -> np.ndarray:
    """About ``count`` ascending rows, each with a chance in proportion to its weight, or 1."""
    if len(weights) <= count:
        return np.arange(len(weights))
    chances = weights
    for _ in range(8):
        chances = np.minimum(chances * (count / chances.sum()), 1)
    return np.flatnonzero(np.diff(np.floor(np.cumsum(chances) + 0.5), prepend=0))


class Study:
    """A table with a row for each site and field: field after field, each from coarse to fine."""

    def __init__(
        self,
        problem: Problem,
        values: np.ndarray,
        repeats: Repeats,
        layout: Layout,
        fields: np.ndarray,
        known_mean: float | None,
    ) -> None:
        """``problem`` has a row for each site, and ``values`` one for each reading."""
        self.problem, self.values, self.repeats = problem, values, repeats
        self.layout, self.fields, self.known_mean = layout, fields, known_mean
        self.folds, self.order = layout.folds(), thinning_levels(layout.even)[0]
        present = [self.order[~np.isnan(problem.values[self.order, own])] for own in fields]
        self.sites, sizes = np.concatenate(present), [len(own) for own in present]
        self.field = np.repeat(fields, sizes)
        self.spans = [slice(end - size, end) for size, end in zip(sizes, np.cumsum(sizes))]
        self.places = layout.places[self.sites]

    @property
    def fifths(self) -> np.ndarray:
        """The folds merged into five, for what has to be done once more without each."""
        return (self.folds % 5).astype(np.int8)

    def __len__(self) -> int:
        return len(self.sites)

    def _space(self, mapping: np.ndarray | None) -> np.ndarray:
        even = self.layout.even[self.sites]
        return even if mapping is None else even @ (mapping / self.layout.stretch).T.astype("f4")

    def fitting(self, count: int, mapping: np.ndarray | None) -> tuple[Terms, np.ndarray]:
        """About ``count`` terms of Vecchia's likelihood, and their weights.

        Most of a dense survey's terms lie among its closest pairs. They are thinned, so that the
        distances which the map must bridge keep their say.
        """
        space, targets, neighbours = self._space(mapping), [], []
        for span in self.spans:
            size = span.stop - span.start
            weights = np.arange(1, size) ** -(1.0 if self.layout.grouped else 0.5)
            ranks = 1 + sample_rows(weights, count // len(self.spans))
            found = earlier_neighbours(space[span], ranks, min(FIT_NEIGHBOURS, len(self.order) - 1))
            targets.append(ranks + span.start)
            neighbours.append(np.where(found < 0, -1, found + span.start))
        rows, near = np.concatenate(targets), np.vstack(neighbours)
        groups = self.layout.groups[self.sites]
        close = (groups[near[:, 0]] == groups[rows]) & self.layout.grouped
        return Terms(
            self.layout.axes, self.places, rows, near, groups if self.layout.heading else None
        ), np.where(close, _CLOSE, 1.0)

    def folded(self, count: int, mapping: np.ndarray | None) -> Folded:
        """About ``count`` rows, each with neighbours from the other folds."""
        space, folds, k = self._space(mapping), self.folds[self.sites], HELD_NEIGHBOURS
        targets, neighbours = [], []
        for span in self.spans:
            own = span.start + sample_rows(
                np.ones(span.stop - span.start), count // len(self.spans)
            )
            found = np.full((len(own), min(k, len(self.order) - 1)), -1)
            for fold in np.unique(folds[own]):
                known, held = span.start + np.flatnonzero(folds[span] != fold), folds[own] == fold
                if len(known):
                    near = neighbours_among(space[known], space[own[held]], found.shape[1])
                    found[held] = np.where(near < 0, -1, known[near])
            targets.append(own[found[:, 0] >= 0])
            neighbours.append(found[found[:, 0] >= 0])
        rows, near = np.concatenate(targets), np.vstack(neighbours)
        nearest = near[:, :IDW_NEIGHBOURS]
        squares = np.square(space[nearest] - space[rows, None]).sum(axis=2)
        weights = (nearest >= 0) / np.maximum(squares, 1e-30)
        means = self.repeats.means(self.values)[self.sites[nearest], self.field[nearest]]
        return Folded(
            Terms(self.layout.axes, self.places, rows, near),
            self.repeats.one_of(self.values, self.sites[rows], self.field[rows]),
            np.average(means, axis=1, weights=weights),
        )

    def _regressed(self, scores: np.ndarray) -> np.ndarray:
        """The trend of each field by least squares."""
        design, trend = self.problem.design[self.sites], np.full(len(self), self.known_mean or 0.0)
        for span in self.spans if design.shape[1] else ():
            trend[span] += design[span] @ np.linalg.lstsq(design[span], (scores - trend)[span])[0]
        return trend

    def trial(self, transform: Transform) -> Trial:
        """The observations under ``transform``, each field at a variance of 1."""
        readings = transform.forward(self.values)
        scores = self.repeats.means(readings)[self.sites, self.field]
        trend, scales = self._regressed(scores), np.ones(self.values.shape[1])
        for field, span in zip(self.fields, self.spans):
            scales[field] = np.sqrt(np.mean(np.square(scores - trend)[span]))
        if self.problem.noise.any():  # which all fields share
            scales[:] = np.sqrt(np.mean(np.square(scores - trend)))
        scale = np.maximum(scales[self.field], 1e-150)
        freedom, pooled = self.repeats.scatter(readings[:, self.fields] / scales[self.fields])
        signal = Signal(
            (scores - trend) / scale,
            self.problem.noise[self.sites] / scale**2,
            1 / self.repeats.counts[self.sites],
            # Taking a sample mean for the true one shortens the lengths. In one field that is
            # lost in the noise and steadies the fit; over many it adds up.
            100.0 * (self.problem.constant and len(self.fields) > 2),
        )
        found = Trial(transform, signal, trend, scale, (freedom, max(pooled, 1e-8)))
        if (ends := censoring_intervals(self.repeats, transform, self.values)) is None:
            return found
        return found._replace(intervals=(ends[:, self.sites, self.field] - trend) / scale)

    def depends_on_kernel(self, trial: Trial) -> bool:
        """Whether `refined` has anything to do."""
        return trial.intervals is not None or self.problem.design.shape[1] > self.problem.constant

    def refined(self, trial: Trial, form: Form, terms: Terms) -> Trial:
        """``trial`` with what depends on the kernel: the trend's slopes, and the ties' scores."""
        signal, design = trial.signal, self.problem.design[self.sites]
        if trial.intervals is not None:
            return self._untied(trial, form)
        if not self.depends_on_kernel(trial) or (found := terms.krige(form, signal)) is None:
            return trial
        root, shift = found.variances**-0.5, np.zeros(len(self))
        columns = (found.weights[:, None] @ design[terms.rows])[:, 0] * root[:, None]
        for span in self.spans:
            own = (terms.targets >= span.start) & (terms.targets < span.stop)
            change = np.linalg.lstsq(columns[own], (found.errors * root)[own])[0]
            shift[span] = design[span] @ change
        signal = signal._replace(values=signal.values - shift)
        return trial._replace(signal=signal, trend=trial.trend + shift * trial.scale)

    def _untied(self, trial: Trial, form: Form) -> Trial:
        assert trial.intervals is not None
        problem, signal, found = self.problem, trial.signal, []
        covariance = Covariance(form.kernel(self.layout.axes), "cpu", self.layout.axes.sphere)
        known = problem.noise[self.sites] / trial.scale**2
        noise = known + math.exp(form.values.get("noise", -math.inf)) * signal.shares
        for span, start in zip(self.spans, trial.untied or [None] * len(self.spans)):
            points, values = problem.points[self.sites[span]], signal.values[span, None]
            own = Problem(covariance, points, values, noise[span], values[:, :0], False)
            found.append(impute(own, trial.intervals[:, span], start))
        readings, extra = np.hstack([(own.readings, own.noise) for own in found])
        signal = signal._replace(values=readings, noise=known + extra, doubt=0.0)
        return trial._replace(signal=signal, untied=tuple(found))

    def objective(self, trial: Trial, terms: Terms, weights: np.ndarray, form: Form) -> Objective:
        """What a climb on ``terms`` maximises. The repeats are thinned as the terms are."""
        freedom, pooled = trial.repeats
        freedom = min(freedom, len(terms)) * ("noise" in form.values)
        return Objective(terms, weights, trial.signal, (freedom, pooled))

    def predict(self, trial: Trial, form: Form, folded: Folded) -> Held | None:
        """The held-out readings under ``form``."""
        signal, rows = trial.signal, folded.terms.targets
        if (found := folded.terms.krige(form, signal)) is None:
            return None
        mean, scale = signal.values[rows] - found.errors, trial.scale[rows]
        # The variance of one real reading, not of a site's mean or of a tie's stand-in.
        variance = (
            found.variances - signal.noise[rows] + self.problem.noise[self.sites[rows]] / scale**2
        )
        variance += math.exp(form.values.get("noise", -math.inf)) * (1 - signal.shares[rows])
        variance = np.maximum(variance, 1e-12)
        scores = self.by_field(trial.transform, rows, "forward", folded.observed)
        errors = (scores - trial.trend[rows]) / scale - mean
        if trial.intervals is not None:
            low, high = trial.intervals[:, rows]
            at = low < high
            expected, left = truncated(mean[at], variance[at], low[at], high[at])
            errors[at] = np.sqrt(np.square(expected - mean[at]) + left)
        return Held(mean, variance, errors)

    def by_field(
        self, transform: Transform, rows: np.ndarray, way: str, values: np.ndarray
    ) -> np.ndarray:
        """``values``, whose first axis runs over ``rows``, through each one's own field's map."""
        out = np.empty(values.shape)
        for field in self.fields:
            own = self.field[rows] == field
            found = getattr(transform.of_field(field), way)(values[own].reshape(-1, 1))
            out[own] = found.reshape(out[own].shape)
        return out
