"""The variables' sites, arranged once so that any coregionalisation is quick to fit and judge."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpdask.inputs.observations import Observations
from gpdask.kernels.coregional import Structure
from gpdask.kernels.covariance import Covariance
from gpdask.kernels.geometry import Sphere
from gpdask.posterior.selected import SelectedModel, problem_to_solve
from gpdask.selection.calibration import gain_and_doubt, overall_factor
from gpdask.selection.co_likelihood import CoSystems, Scores
from gpdask.selection.co_validation import rows_in
from gpdask.selection.layout import Layout
from gpdask.selection.scorer import Losses
from gpdask.selection.terms import earlier_neighbours, neighbours_among
from gpdask.selection.training import sample_rows
from gpdask.spatial.ordering import build_tree, nearest, thinning_levels
from gpdask.transforms.transformed import TransformedData
from gpdask.variogram.empirical import detrended
from gpdask.vecchia.neighbourhoods import distinct_rows

#: One variable under a transform, and its model as if it were alone.
Alone = tuple[TransformedData, SelectedModel]
#: For all variables together: the terms of the likelihood, and the rows that are held out.
_TERMS, _HELD = 2000, 2000


class Trial(NamedTuple):
    """The variables under some transforms."""

    variables: Sequence[Alone]
    scores: Scores
    #: ``transformed value = trend + scale * score``, by row and by variable.
    trend: np.ndarray
    scales: np.ndarray


class Verdict(NamedTuple):
    """For each variable, how its held-out rows fared."""

    losses: list[Losses]
    #: The squared standardised errors: with the other variables there, and without.
    squares: list[np.ndarray]


def _padded(blocks: Sequence[np.ndarray]) -> np.ndarray:
    width = max(own.shape[1] for own in blocks)
    return np.vstack([np.pad(own + 1, ((0, 0), (width - own.shape[1], 0))) - 1 for own in blocks])


class Study:
    """A table with a row for each site of each variable, each variable from coarse to fine."""

    def __init__(self, data: Observations, variables: Sequence[Alone]) -> None:
        problems = [transformed.problem for transformed, _ in variables]
        sizes = [len(own.points) for own in problems]
        #: The variables by their number of sites, the most first.
        self.by_size = np.argsort(np.negative(sizes), kind="stable")
        sphere = Sphere.around(data.points) if data.labels.frame.geographic else None
        self.covariance = Covariance(variables[self.by_size[0]][1].kernel, "cpu", sphere)
        space = self.covariance.search_space(data.points)
        self.orders = [thinning_levels(space(own.points))[0] for own in problems]
        self.points = np.vstack([own.points[order] for own, order in zip(problems, self.orders)])
        self.places, self.labels = space(self.points), np.repeat(range(len(sizes)), sizes)
        self.rows = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
        self.layout = Layout.of(data.points, data.labels, sphere)
        self.sites = rows_in(data, self.points)
        #: The neighbours of a row within its own variable.
        self.k = max(32 // len(sizes), 7)

    def systems(self, targets: Sequence[np.ndarray], near: Sequence[np.ndarray]) -> CoSystems:
        """From blocks of rows, each with its neighbours."""
        rows = np.concatenate(targets), _padded(near)
        return CoSystems(self.covariance, self.points, self.labels, *rows)

    def with_others(
        self, targets: np.ndarray, own: np.ndarray, others: Sequence[np.ndarray]
    ) -> np.ndarray:
        """``own`` neighbours, and of each other variable the nearest to those and to the target.

        What another variable says of the target counts against what it says of the neighbours.
        """
        found = [own]
        for known in (rows for rows in others if len(rows)):
            tree = build_tree(self.places[known])
            found.append(known[nearest(tree, self.places[targets], min(self.k // 2, tree.n))[1]])
            found.append(np.where(own < 0, -1, known[tree.query(self.places[own])[1]]))
        return distinct_rows(np.hstack(found))

    def fitting(self) -> CoSystems:
        """Terms in which each variable is given those that have more sites."""
        targets, near = [], []
        for turn, variable in enumerate(self.by_size):
            rows, power = self.rows[variable], 1.0 if self.layout.grouped else 0.5
            ranks = 1 + sample_rows(np.arange(1, len(rows)) ** -power, _TERMS // len(self.rows))
            own = earlier_neighbours(self.places[rows], ranks, min(self.k, len(rows) - 1))
            targets.append(rows[ranks])
            others = [self.rows[at] for at in self.by_size[:turn]]
            near.append(self.with_others(rows[ranks], np.where(own < 0, -1, rows[own]), others))
        return self.systems(targets, near)

    def trial(self, variables: Sequence[Alone]) -> Trial:
        """The scores of the same sites under these transforms."""
        found, scales = [], []
        for (transformed, choice), order in zip(variables, self.orders):
            problem = problem_to_solve(transformed, choice)[0].take(order)
            residuals = detrended(problem.values, problem.design)[:, 0]
            scales.append(scale := math.sqrt(np.mean(residuals**2)) or 1.0)
            trend = problem.values[:, 0] - residuals + transformed.level
            found.append([residuals / scale, problem.noise / scale**2, trend])
        values, noise, trend = np.hstack(found)
        return Trial(variables, Scores(values, noise), trend, np.array(scales))


class Judge:
    """Holds out each variable twice: with the others at those sites, and without them.

    The first counts as much as the variable is missing where others were measured.
    """

    def __init__(self, study: Study) -> None:
        self.study, folds = study, study.layout.folds()[study.sites]
        self.held: list[np.ndarray] = []
        targets, near = list[np.ndarray](), list[np.ndarray]()
        for rows in study.rows:
            some = rows[sample_rows(np.ones(len(rows)), _HELD // len(study.rows))]
            others = [own for own in study.rows if own is not rows]
            held, kept, dropped = [], [], []
            for fold in np.unique(folds[some]):
                own, known = some[folds[some] == fold], rows[folds[rows] != fold]
                if not len(known):
                    continue
                found = neighbours_among(study.places[known], study.places[own], study.k + 4)
                found = np.where(found < 0, -1, known[found])
                held.append(own)
                kept.append(study.with_others(own, found, others))
                dropped.append(study.with_others(own, found, [o[folds[o] != fold] for o in others]))
            self.held.append(np.concatenate([np.empty(0, int), *held]))
            targets, near = targets + 2 * held, near + kept + dropped
        self.systems = study.systems(targets, near)
        every = len(np.unique(study.sites))
        self._shares = np.clip([1 - len(own) / every for own in study.rows], 0.2, 0.9)

    def __call__(self, trial: Trial, structures: Sequence[Structure]) -> Verdict | None:
        """In the units of the values, or None if a matrix fails."""
        systems, (kernels, matrices) = self.systems, zip(*structures)
        values = [systems.correlations(own) for own in kernels]
        entries = systems.entries(values, matrices, trial.scores.noise)
        if (found := systems.solve(entries, trial.scores.values)) is None:
            return None
        verdict = Verdict([], [])
        for at, (transformed, _) in enumerate(trial.variables):
            own, scale = self.study.labels[systems.targets] == at, trial.scales[at]
            rows, transform = systems.targets[own], transformed.transform
            errors, variances = found.errors[own, None], found.variances[own, None]
            squares = (errors**2 / variances)[:, 0]
            scores = trial.trend[rows, None] + scale * trial.scores.values[rows, None]
            moments = (
                scores - scale * errors,
                scale**2 * variances * overall_factor(np.r_[squares, 1]),
            )
            observed, shares = transform.inverse(scores), [self._shares[at], 1 - self._shares[at]]
            both = (
                np.square(transform.mean(*moments) - observed),
                transform.crps(*moments, observed),
            )
            verdict.losses.append(Losses(*(shares @ loss.reshape(2, -1) for loss in both)))
            verdict.squares.append(squares)
        return verdict

    def gain(self, verdict: Verdict, other: Verdict) -> tuple[float, float]:
        """The share by which the errors are lower, as a mean over variables; and its doubt."""
        rows = np.concatenate(self.held)
        gains = [
            own.shares_over(theirs) * len(rows) / (len(self.held) * len(own.crps))
            for own, theirs in zip(verdict.losses, other.losses)
            if len(own.crps)
        ]
        return gain_and_doubt(
            np.concatenate(gains), self.study.layout.groups[self.study.sites[rows]]
        )
