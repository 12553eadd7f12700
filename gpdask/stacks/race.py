"""Choosing a stack's form: each is fitted to a sample, and fills the gaps that are laid over it."""

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from gpdask.estimators.settings import Settings
from gpdask.notices import Notes
from gpdask.selection.calibration import optimism, overall_factor
from gpdask.selection.scorer import Losses
from gpdask.stacks.calibration import VarianceModel
from gpdask.stacks.climatology import Cycles, modes_worth_trying
from gpdask.stacks.folds import Folds
from gpdask.stacks.forms import Form, Parts
from gpdask.stacks.model import NODES, WEIGHTS, Blend, CalibratedForm, at_nodes, to_scores
from gpdask.stacks.persistence import Persistence
from gpdask.stacks.places import Places, Slices
from gpdask.stacks.training import Trainer
from gpdask.transforms.anamorphosis import ANAMORPHOSES, Histogram, tabulate
from gpdask.transforms.monotone import Tabulated

#: The share of the RMSE by which a form must beat a simpler one, and a far quicker one.
_MARGIN, _DEAR_MARGIN = 0.005, 0.015
#: With less correlation than this from one slice to the next, the others cannot help.
_UNRELATED = 0.15
#: A stack of up to so many slices knows its mean field so poorly that other slices may do better.
_SHORT = 32


class Result(NamedTuple):
    """A line in the table of a race."""

    form: str
    rmse: float
    crps: float


class Entry(NamedTuple):
    """A model with its predictions of the hidden readings."""

    model: Blend
    parts: tuple[Parts, ...]
    result: Result
    #: The RMSE of the scores. Under a transform that of the values hangs on a few peaks.
    miss: float

    @property
    def form(self) -> Form:
        """That of its first member."""
        return self.model.members[0].fitted.form


class Race:
    """Races forms on the ``sample`` of a stack with ``count`` slices."""

    def __init__(
        self,
        settings: Settings,
        places: Places,
        sample: Slices,
        count: int,
        folds: Folds,
        in_place: bool,
    ) -> None:
        self.places, self.sample, self.folds = places, sample, folds
        self._arguments = settings, count, in_place
        self._trainers: dict[Tabulated | None, Trainer] = {}
        self.observed = folds.scored(sample.values).astype(float)
        self.noise = folds.scored(np.broadcast_to(places.data.noise, sample.values.shape))
        self.entries: list[Entry] = []

    def trainer(self, transform: Tabulated | None) -> Trainer:
        """That for the scores under a transform."""
        if transform not in self._trainers:
            (settings, count, in_place), scores = self._arguments, to_scores(transform, self.sample)
            self._trainers[transform] = Trainer(
                settings, self.places, scores, count, self.folds, in_place
            )
        return self._trainers[transform]

    def _scored(self, model: Blend, parts: tuple[Parts, ...]) -> Entry:
        mean, variance = model.scores(parts)
        values = at_nodes(model.transform, mean, variance + self.noise)
        misses = self.observed[:, None] - values
        pinball = misses * (special.ndtr(NODES) - (misses < 0))
        losses = Losses(np.square(misses @ WEIGHTS), 2 * pinball @ WEIGHTS)
        errors = self.folds.scored(self.trainer(model.transform).sample.values) - mean
        miss = math.sqrt(np.mean(errors**2))
        return Entry(model, parts, Result(model.name, *losses.means), miss)

    def enter(self, form: Form, transform: Tabulated | None) -> Entry:
        """Fit a form, and score it, unless that has been done."""
        for entry in self.entries:
            if entry.form == form and entry.model.transform is transform:
                return entry
        trainer = self.trainer(transform)
        parts = trainer.held_out(fitted := trainer.fit(form))
        errors = self.folds.scored(trainer.sample.values) - parts.mean
        calibration = VarianceModel.of(parts, errors, self.noise, self.folds.groups)
        model = Blend((CalibratedForm(fitted, calibration),), transform=transform)
        self.entries.append(self._scored(model, (parts,)))
        return self.entries[-1]

    @staticmethod
    def _better(best: Entry, rival: Entry, margin: float = _MARGIN) -> Entry:
        """The ``rival`` if it clearly errs less. Transforms are compared by the CRPS too."""
        gain = 1 - rival.miss / max(best.miss, 1e-300)
        if rival.model.transform is not best.model.transform:
            by_rmse, by_crps = 1 - np.divide(rival.result[1:], np.maximum(best.result[1:], 1e-300))
            gain = (by_rmse + 2 * by_crps) / 3
        return rival if gain > margin else best

    def transforms(self, given: str | None) -> list[Tabulated | None]:
        """Those to race: the one that is ``given``, or else none and any that suit the values."""
        every = self.sample.values
        values = every.ravel()[:: every.size // 200_000 + 1]
        values = np.r_[values[~np.isnan(values)], np.nanmin(every), np.nanmax(every)][
            :, None
        ] * np.float64(1)
        if given is not None:
            return [tabulate(entry, values) for entry in ANAMORPHOSES if entry.name == given] or [
                None
            ]
        histogram = Histogram.of(values)
        entries = [entry for entry in ANAMORPHOSES if entry.applies(histogram)]
        skewed = histogram.skewness > 1 and not histogram.censored
        return [None, *(tabulate(entry, values) for entry in entries[: 2 * skewed])]

    def _with_modes(self, form: Form, transform: Tabulated | None) -> Form | None:
        trainer = self.trainer(transform)
        hidden = self.folds.folds[0].hidden
        if (hidden == trainer.seen).all(axis=0)[hidden.any(axis=0)].all():  # it hides whole places
            hidden = trainer.seen & (np.random.default_rng(0).random(hidden.shape) < 0.1)
        modes = modes_worth_trying(trainer.climatology(form, 0)[0], trainer.sample, hidden)
        return form._replace(modes=modes) if modes else None

    def _lasts(self, form: Form, transform: Tabulated | None) -> bool:
        """Whether a form's anomalies are alike from one slice to the next."""
        slices, anomalies = self.trainer(transform).some_anomalies(form)
        step = float(np.median(np.diff(slices.times)))
        return Persistence.of(self.places, slices, anomalies).strength(step) > _UNRELATED

    def _blend(self, best: Entry) -> Entry:
        """The best weighted mean of ``best`` and one other."""
        transform = best.model.transform
        scores = self.folds.scored(self.trainer(transform).sample.values)
        rivals = [e for e in self.entries if e.model.transform is transform and e is not best]
        first, groups = scores - best.parts[0].mean, self.folds.groups

        def blended(rival: Entry) -> tuple[float, Blend, Entry]:
            members, lead = (
                best.model.members + rival.model.members,
                rival.parts[0].mean - best.parts[0].mean,
            )

            def loss(logits: np.ndarray) -> float:
                share = Blend(members, tuple(logits)).share(best.parts[0])
                squares = np.square(first - share * lead).sum() + 1e-300
                return float(groups * np.log(squares) + np.square(logits / [4, 1.5]).sum())

            found = optimize.minimize(loss, [-1.0, 0.0], method="Nelder-Mead", tol=0.02)
            return found.fun, Blend(members, tuple(found.x), transform=transform), rival

        _, model, rival = min(map(blended, rivals), key=lambda found: found[0])
        mean, variance = model.scores(parts := best.parts + rival.parts)
        squares = np.square(scores - mean) / (variance + self.noise + 1e-300)
        self.entries.append(
            self._scored(
                model._replace(factor=overall_factor(squares) * optimism(8, 2 * groups)), parts
            )
        )
        return self.entries[-1]

    def run(
        self, cycles: Cycles | None, ways: tuple[str, ...], transforms: list[Tabulated | None]
    ) -> Entry:
        """The winner. Each form builds on the best so far.

        ``cycles`` are those that the times resolve, and ``ways`` the values of `Form.time` that
        may be used. The first of the ``transforms`` is the one to beat.
        """
        pilots = [self.enter(form, transforms[0]) for form in (Form(), Form(Cycles()))]
        best = self._better(pilots[0], pilots[1])
        for tried in transforms[1:]:
            best = self._better(best, self.enter(best.form, tried))
        transform = best.model.transform
        alone, plain = (self.enter(pilot.form, transform) for pilot in pilots)
        if cycles is not None and cycles != Cycles():
            plain = self._better(plain, self.enter(Form(cycles), transform))
        bases = [self._better(alone, plain), plain]
        if form := self._with_modes(plain.form, transform):
            bases[0] = self._better(bases[0], self.enter(form, transform), _DEAR_MARGIN)
        # Other slices can stand in for a mean field that is weak, or poorly known.
        if len(self.sample.positions) <= _SHORT or alone.miss < 1.3 * plain.miss:
            bases.append(alone)
        best, forms = bases[0], dict.fromkeys(entry.form for entry in bases)
        lasting = [form for form in forms if ways and self._lasts(form, transform)]
        if "guess" in ways and lasting:
            guesses = [self.enter(form._replace(time="guess"), transform) for form in lasting]
            guess = min(guesses, key=lambda entry: entry.miss)
            best = self._better(best, guess)
            lasting = [
                form for form in lasting if form in (guess.form._replace(time="apart"), Form())
            ]
        for form in lasting:
            rival = self.enter(form._replace(time="axis"), transform)
            best = self._better(best, rival, _MARGIN if best.form.time == "axis" else _DEAR_MARGIN)
        for tried in transforms:
            best = self._better(best, self.enter(best.form, tried))
        if sum(entry.model.transform is best.model.transform for entry in self.entries) > 1:
            best = self._better(best, self._blend(best), _DEAR_MARGIN)
        return best

    def report(self, best: Entry, notes: Notes) -> None:
        """Note what won, and what it beat."""
        lost = [f"{e.result.form} ({e.result.rmse:.4g})" for e in self.entries if e is not best]
        notes.tell(
            f"chose {best.result.form} by holding out {self.folds.held_out}; it beat "
            f"{'; '.join(lost)}"
        )
        for member in best.model.members:
            notes.tell(f"what is left is kriged under {member.fitted.kriger.selected.kernel}")
        notes.tell(
            f"the held-out RMSE is {best.result.rmse:.4g}, and the variance is fitted to those "
            f"{len(self.observed):,} errors"
        )
        if math.isclose(best.result.rmse, np.std(self.observed), rel_tol=0.02) and best.result.rmse:
            notes.warn(
                "no form predicts the hidden readings better than their overall mean, so the "
                "result is nearly flat; check the coordinates, or look for outliers"
            )
