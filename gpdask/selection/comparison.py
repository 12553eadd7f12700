"""The search for a transform and a kernel.

Candidates are fitted by likelihood, and judged by how well they predict held-out groups. The
search knows none of them by name: they are the entries of `WARPS` and `CANDIDATES`.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpdask.kernels.forms import Form
from gpdask.selection.candidates import CANDIDATES, Candidate
from gpdask.selection.fisher import Fitted, assess, climb
from gpdask.selection.scorer import Judge, Losses
from gpdask.selection.terms import free_names
from gpdask.selection.training import Held, Study, Trial
from gpdask.transforms.monotone import Transform

#: A transform that trails the best by more than this share is not tried with the final kernel.
_HOPELESS = 0.03


class Entrant(NamedTuple):
    """A transform and a kernel, fitted and validated."""

    trial: Trial
    fit: Fitted
    held: Held


class Result(NamedTuple):
    """How one candidate fared. The scores are NaN if it was dropped before validation."""

    candidate: str
    rmse: float
    crps: float
    verdict: str


def _verdict(kept: bool, gain: float) -> str:
    return "kept" if kept else "no clear gain" if gain > 0 else "beaten"


class Search:
    """Holds the terms that all candidates share: about ``budget`` to fit, and more to judge."""

    def __init__(self, study: Study, budget: int, mapping: np.ndarray | None = None) -> None:
        self.study, self.layout, self.budget = study, study.layout, budget
        self.results: dict[str, Result] = {}
        self.arrange(mapping)

    def arrange(self, mapping: np.ndarray | None) -> None:
        """Find the neighbours, as ``mapping`` measures distance."""
        self.mapping = mapping
        self.terms, self.weights = self.study.fitting(self.budget, mapping)
        self.judge = Judge(self.study, self.study.folded(int(1.5 * self.budget), mapping))

    def fit(
        self, trial: Trial, starts: Sequence[Form], rival: float = -math.inf, steps: int = 12
    ) -> Fitted:
        """Climb from the likeliest of ``starts``."""
        objective, start = (
            self.study.objective(trial, self.terms, self.weights, starts[0]),
            starts[0],
        )
        if len(starts) > 1:
            start = max((assess(objective, s, False) for s in starts), key=lambda f: f.value).form
        return climb(objective, start, rival, steps)

    def validate(self, trial: Trial, fit: Fitted) -> Entrant | None:
        """``fit`` with its held-out predictions, or None if its matrices fail."""
        if fit.value == -math.inf:
            return None
        held = self.study.predict(trial, fit.form, self.judge.folded)
        return held and Entrant(trial, fit, held)

    def settle(self, trial: Trial, form: Form, steps: int = 6) -> Entrant | None:
        """Fit ``form``, in turns with what depends on it."""
        fit = self.fit(trial, [form], steps=steps)
        for _ in range(1 if trial.untied else 2):
            if (better := self.study.refined(trial, fit.form, self.terms)) is not trial:
                trial, fit = better, self.fit(better, [fit.form], steps=steps)
        return self.validate(trial, fit)

    def _note(self, name: str, losses: Losses | None, verdict: str) -> None:
        scores = (math.nan, math.nan) if losses is None else losses.means
        self.results[name] = Result(name, *scores, verdict)

    def _rank(self, entrants: Sequence[Entrant], margins: dict[str, float]) -> list[float]:
        """How far each transform is ahead of the first, less what it has to win by."""
        if len(entrants) == 1:
            return [0.0]
        losses = [self.judge.calibrated(own.trial, own.held) for own in entrants]
        gains = [own.gain_over(losses[0], self.judge.groups) for own in losses]
        names = [own.trial.transform.name or "none" for own in entrants]
        leads = [gain - doubt / 4 - margins.get(n, 0) for n, (gain, doubt) in zip(names, gains)]
        ahead = gains[int(np.argmax(leads))][0]
        for name, own, lead, (gain, _) in zip(names, losses, leads, gains):
            self._note(f"transform: {name}", own, _verdict(lead == max(leads), gain - ahead))
        return leads

    def _challenge(self, candidate: Candidate, best: Entrant) -> Entrant:
        """The candidate if it earns its place, and otherwise ``best``."""
        layout, judge, trial = self.layout, self.judge, best.trial
        starts = candidate.starts(layout, best.fit.form)
        extra = len(free_names(starts[0])) - len(free_names(best.fit.form))
        # The Bayesian information criterion, raised as far as heavy tails inflate the evidence.
        price = max(extra * math.log(len(self.terms)) / 2, 1) * best.fit.dispersion
        fit = self.fit(trial, starts, best.fit.value + price)
        likelier = fit.value > best.fit.value + price
        # Among groups the likelihood may be wrong about the map, so it alone drops no one.
        rival = self.validate(trial, fit) if likelier or layout.grouped else None
        if rival is None:
            self._note(candidate.name, None, "dropped: not likelier")
            return best
        gain, doubt = judge.in_scores(trial, rival.held).gain_over(
            judge.in_scores(trial, best.held), judge.groups
        )
        if not likelier:
            bar = max(3 * doubt, 0.01)
        else:
            bar = doubt * (candidate.margin if layout.lopsided else 0 if extra else -1)
        objection = candidate.objection(layout, fit.form)
        verdict = _verdict(gain > bar, gain)
        verdict = f"refused: {objection}" if objection and gain > bar else verdict
        self._note(candidate.name, judge.in_values(trial, rival.held), verdict)
        return rival if verdict == "kept" else best

    def _best_kernel(self, best: Entrant) -> Entrant:
        for candidate in CANDIDATES:
            if not candidate.applies(self.layout, best.fit.form):
                continue
            if (found := self._challenge(candidate, best)) is not best:
                # Slopes and tied scores were worked out under the kernel that has just lost.
                stale = self.study.depends_on_kernel(found.trial)
                best = (self.settle(found.trial, found.fit.form) if stale else None) or found
        return best

    def run(
        self, transforms: Sequence[Transform], margins: dict[str, float], form: Form
    ) -> Entrant:
        """The best pair of a transform and a kernel. The first transform is the one to beat."""
        study, axes, pilots = self.study, self.layout.axes, []
        for transform in transforms:
            if found := self.settle(study.trial(transform), form):
                pilots.append(found)
                form = found.fit.form
        if not pilots:
            raise np.linalg.LinAlgError("no kernel could be fitted to these values; give one")
        leads = self._rank(pilots, margins)
        pilot = best = pilots[int(np.argmax(leads))]
        if len(axes.kinds) > 1 and (self.layout.stretch == 1).all():
            # Only now is it known how the kinds of axes compare, and so who the neighbours are.
            form, before = best.fit.form, dict(vars(self))
            self.arrange(form.mapping(form.parts[0].factors[0], axes))
            if (found := self.settle(best.trial, form)) is None:
                vars(self).update(before)
            best = found or best
        self._note("exponential", self.judge.in_values(best.trial, best.held), "the start")
        best = self._best_kernel(best)
        if best is pilot:
            return best
        rivals = [
            best if own is pilot else self.settle(own.trial, best.fit.form, 4)
            for own, lead in zip(pilots, leads)
            if own is pilots[0] or lead > max(leads) - _HOPELESS
        ]
        finalists = [own for own in rivals if own]
        leads = self._rank(finalists, margins)
        winner = finalists[int(np.argmax(leads))]
        far_ahead = max(leads) > leads[[own is best for own in finalists].index(True)] + 0.1
        return self._best_kernel(winner) if far_ahead else winner
