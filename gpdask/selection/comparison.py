"""The comparison of transforms and kernels.

Candidates are fitted by likelihood, and scored by how well they predict held-out groups. The
comparison knows none of them by name: they are the entries of `ANAMORPHOSES` and `CANDIDATES`.
"""

import math
from collections.abc import Sequence
from functools import partial
from operator import call
from typing import NamedTuple

import numpy as np

from gpdask.runtime.subtasks import side_by_side, steps_at_once
from gpdask.selection.candidates import CANDIDATES, Candidate
from gpdask.selection.nested import NestedModel
from gpdask.selection.parallel import on_threads
from gpdask.selection.penalised import NestedFit, PenalisedLikelihood
from gpdask.selection.scorer import HeldOut, Losses, Scorer
from gpdask.selection.standardised import Standardised, depends_on_kernel, refined, standardise
from gpdask.selection.training import TrainingSet
from gpdask.transforms.monotone import Transform

#: A transform that trails the best by more than this share is not tried with the final kernel.
_HOPELESS = 0.03


class ValidatedModel(NamedTuple):
    """A transform and a kernel, fitted and cross-validated."""

    data: Standardised
    fit: NestedFit
    held: HeldOut

    @property
    def transform(self) -> Transform:
        """That of all the fields."""
        return self.data.transforms[0]


class _Trial(NamedTuple):
    outcome: str
    losses: Losses | None
    #: The candidate, if it is kept.
    winner: tuple[NestedFit, HeldOut] | None


def _outcome(kept: bool, gain: float) -> str:
    return "kept" if kept else "no clear gain" if gain > 0 else "beaten"


class ModelComparison:
    """Holds the batches that all candidates share: about ``budget`` terms to fit, more to score."""

    def __init__(
        self, training: TrainingSet, budget: int, search_matrix: np.ndarray | None = None
    ) -> None:
        self.training, self.layout, self.budget = training, training.layout, budget
        #: Each candidate's name, RMSE, CRPS and outcome. One that was never validated has NaN.
        self.results: dict[str, tuple[str, float, float, str]] = {}
        self._find_neighbours(search_matrix)

    def _find_neighbours(self, search_matrix: np.ndarray | None) -> None:
        """By the distance of `NestedModel.search_matrix`, or else by the layout's."""
        self.search_matrix, places = search_matrix, self.layout.even[self.training.locations]
        if search_matrix is not None:
            places = places @ (search_matrix / self.layout.stretch).T.astype("f4")
        validation = partial(Scorer, self.training, places, int(1.5 * self.budget))
        likelihood = partial(self.training.likelihood_batch, places, self.budget)
        self.scorer, (self.batch, self.importance) = on_threads(call, [validation, likelihood])

    def fit(
        self,
        data: Standardised,
        starts: Sequence[NestedModel],
        goal: float | None = None,
        steps: int = 12,
    ) -> NestedFit:
        """See `PenalisedLikelihood.fit`."""
        likelihood = PenalisedLikelihood(self.batch, self.importance, data.signal, data.repeats)
        return likelihood.fit(starts, goal, steps)

    def validate(self, data: Standardised, fit: NestedFit) -> ValidatedModel | None:
        """Add the held-out predictions to a fit, or return None if its matrices fail."""
        if fit.value == -math.inf:
            return None
        held = self.scorer.predict(data, fit.model.kernel, fit.model.noise)
        return held and ValidatedModel(data, fit, held)

    def _refit(
        self, data: Standardised, model: NestedModel, steps: int = 6
    ) -> ValidatedModel | None:
        """Fit a model in turns with the slopes or imputations that depend on it, and validate."""
        fit = self.fit(data, [model], steps=steps)
        for _ in range(1 if data.imputations and self.training.measured else 2):
            if (updated := refined(self.training, data, fit.model, self.batch)) is not data:
                data, fit = updated, self.fit(updated, [fit.model], steps=steps)
        return self.validate(data, fit)

    def record(self, name: str, losses: Losses | None, outcome: str) -> None:
        """Enter a candidate in the `results`."""
        rmse, crps = (math.nan, math.nan) if losses is None else losses.means
        self.results[name] = name, rmse, crps, outcome

    def _leads(self, models: Sequence[ValidatedModel], margins: dict[str, float]) -> list[float]:
        """How far each transform is ahead of the first, less what it has to win by."""
        if len(models) == 1:
            return [0.0]
        losses = on_threads(lambda m: self.scorer.non_stationary_losses(m.data, m.held), models)
        gains = [self.scorer.gain(loss, losses[0]) for loss in losses]
        if not self.training.measured:
            # Errors in the values cannot see the shape under a limit, so the log score has half.
            logs = [self.scorer.log_scores(model.data, model.held) for model in models]
            gains = (
                (np.array(gains) + [self.scorer.gain(log, logs[0]) for log in logs]) / 2
            ).tolist()
        names = [model.transform.name or "none" for model in models]
        leads = [gain - error / 4 - margins.get(n, 0) for n, (gain, error) in zip(names, gains)]
        leads[0] = 0.0
        ahead = gains[int(np.argmax(leads))][0]
        for name, loss, lead, (gain, _) in zip(names, losses, leads, gains):
            self.record(f"transform: {name}", loss, _outcome(lead == max(leads), gain - ahead))
        return leads

    def _try_candidate(self, best: ValidatedModel, candidate: Candidate) -> _Trial:
        """Fit a candidate, and decide whether it takes the place of ``best``."""
        layout, scorer, data = self.layout, self.scorer, best.data
        starts = candidate.starts(layout, best.fit.model)
        extra = len(starts[0].space) - best.fit.size
        # The Bayesian information criterion, raised as far as heavy tails inflate the evidence.
        penalty = max(extra * math.log(len(self.batch)) / 2, 1) * best.fit.dispersion
        fit = self.fit(data, starts, best.fit.value + penalty * (not candidate.own_neighbours))
        likelier = fit.value > best.fit.value + penalty
        if candidate.own_neighbours and fit.value > best.fit.value:
            # Pairs within a hole outweigh those along a layer, so the folds decide.
            turned = ModelComparison(self.training, self.budget, fit.model.search_matrix())
            rival = turned.validate(data, fit := turned.fit(data, [fit.model]))
            likelier = likelier or layout.directional
        else:  # among groups the likelihood may be wrong about the map, so it alone drops no one
            rival = self.validate(data, fit) if likelier or layout.grouped else None
        if rival is None:
            return _Trial("dropped: not likelier", None, None)
        losses = (scorer.gaussian_losses(data, model.held) for model in (rival, best))
        gain, standard_error = scorer.gain(*losses)
        if not likelier:
            needed = max(3 * standard_error, 0.01)
        else:
            needed = standard_error * (
                candidate.margin if layout.directional else 0 if extra else -1
            )
        outcome = _outcome(gain > needed, gain)
        if outcome == "kept" and (objection := candidate.objection(layout, fit.model)):
            outcome = f"refused: {objection}"
        winner = (rival.fit, rival.held) if outcome == "kept" else None
        return _Trial(outcome, scorer.losses(data, rival.held), winner)

    def _best_kernel(self, best: ValidatedModel) -> ValidatedModel:
        """Try the candidates in order, each against the best so far.

        On a cluster several are tried at once. Those after a winner are tried again against it, so
        the choice does not depend on the workers.
        """
        pending = list(CANDIDATES)
        while some := [c for c in pending if c.applies(self.layout, best.fit.model)]:
            some = some[: steps_at_once()]
            for candidate, trial in zip(
                some, side_by_side(partial(self._try_candidate, best), some)
            ):
                self.record(candidate.name, trial.losses, trial.outcome)
                pending = pending[pending.index(candidate) + 1 :]
                if trial.winner is not None:
                    winner = ValidatedModel(best.data, *trial.winner)
                    if candidate.own_neighbours:
                        self._find_neighbours(winner.fit.model.search_matrix())
                        winner = self._refit(winner.data, winner.fit.model) or winner
                    # Slopes and imputed scores were worked out under the kernel that has just lost.
                    stale = depends_on_kernel(self.training, winner.data)
                    best = (self._refit(winner.data, winner.fit.model) if stale else None) or winner
                    break
        return best

    def run(
        self, transforms: Sequence[Transform], margins: dict[str, float], model: NestedModel
    ) -> ValidatedModel:
        """Find the best pair of a transform and a kernel. The first transform is the one to beat.

        Each transform is tried under the first ``model``. The candidates are tried under the best
        transform, and the transforms that came close are then tried under the best kernel.
        """
        training, pilots = self.training, []
        for transform in transforms:
            data = standardise(training, [transform] * len(training.blocks))
            if validated := self._refit(data, model):
                pilots.append(validated)
                model = validated.fit.model
        if not pilots:
            raise np.linalg.LinAlgError("no kernel could be fitted to these values; give one")
        leads = self._leads(pilots, margins)
        pilot = best = pilots[int(np.argmax(leads))]
        if len(self.layout.axes.kinds) > 1 and (self.layout.stretch == 1).all():
            # Only now is it known how the kinds of axes compare, and so who the neighbours are.
            before = dict(vars(self))
            self._find_neighbours(best.fit.model.search_matrix())
            if (validated := self._refit(best.data, best.fit.model)) is None:
                vars(self).update(before)
            best = validated or best
        self.record("exponential", self.scorer.losses(best.data, best.held), "the start")
        best = self._best_kernel(best)
        if best is pilot:
            return best
        rivals = [
            best if rival is pilot else self._refit(rival.data, best.fit.model, 4)
            for rival, lead in zip(pilots, leads)
            if rival is pilots[0] or lead > max(leads) - _HOPELESS
        ]
        finalists = [rival for rival in rivals if rival]
        leads = self._leads(finalists, margins)
        winner = finalists[int(np.argmax(leads))]
        far_ahead = max(leads) > leads[[rival is best for rival in finalists].index(True)] + 0.1
        return self._best_kernel(winner) if far_ahead else winner
