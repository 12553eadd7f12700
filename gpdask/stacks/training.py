"""Fitting a form to a sample of slices, and predicting the readings that its folds hide."""

import dataclasses
import math
from typing import Any

import numpy as np

from gpdask.estimators.settings import Settings
from gpdask.notices import DeferredNotes, Notes, deferring_to
from gpdask.runtime.graph import Graph
from gpdask.runtime.resources import split
from gpdask.selection.fields import training_fields
from gpdask.spatial.neighbours import build_tree, query
from gpdask.stacks.climatology import Climatology
from gpdask.stacks.folds import Folds
from gpdask.stacks.forms import (
    BLOCK,
    Fields,
    FittedForm,
    Form,
    Parts,
    Spread,
    Targets,
    residuals_of,
)
from gpdask.stacks.kriger import FEW_PLACES, Kriger, in_time
from gpdask.stacks.persistence import Persistence
from gpdask.stacks.places import Places, Slices
from gpdask.stacks.sequential import covariance_for

#: A kernel is selected on up to so many places, and in time on up to so many readings.
_PLACES, _READINGS = 50_000, 120_000
#: A stack may take as long over an exact answer as so many single maps may.
_MAPS = 8
#: The most places of a slice for which a dense factor is quick.
_DENSE = 2500
#: The values that the tasks of a validation are sent at one time.
_WAVE = 1 << 22


def quietly(function: Any, *arguments: Any) -> Any:
    """Call a function without its notes and warnings, as for a form that may be discarded."""
    with deferring_to(DeferredNotes()):
        return function(*arguments)


class FieldKrigers:
    """Krige the fields of a climatology: its mean by one kernel, and all others by a second."""

    def __init__(self, settings: Settings, places: Places, climatology: Climatology) -> None:
        # Noise belongs to the readings, and these fields have averaged it out.
        self.places = Places(dataclasses.replace(places.data, noise=np.zeros(len(places))))
        self.parts = [slice(0, 1), slice(1, None)][: min(len(climatology.fields), 2)]
        settings = dataclasses.replace(settings, noise=0.0)
        self.krigers = [
            Kriger.select(settings, data, 1, Notes(silent=True)).unscaled(by_field=True)
            for data in self._readings(climatology)
        ]

    def _readings(self, climatology: Climatology) -> list[Any]:
        known = np.where(climatology.counts > 0, climatology.fields, np.nan)
        return [self.places.readings(known[part]) for part in self.parts]

    def __call__(self, climatology: Climatology, table: np.ndarray) -> Fields:
        """The fields at the targets of a ``table``."""
        pairs = zip(self.krigers, self._readings(climatology))
        found = [quietly(kriger, data, table) for kriger, data in pairs]
        empty = np.empty((2, 0, len(table)))
        return Fields(*np.concatenate([empty, *map(np.array, found)], axis=1))


class Trainer:
    """Fits forms to the ``sample`` of a stack with ``count`` slices, and validates them.

    ``in_place`` says whether the targets are the stack's own places.
    """

    def __init__(
        self,
        settings: Settings,
        places: Places,
        sample: Slices,
        count: int,
        folds: Folds,
        in_place: bool,
    ) -> None:
        self.settings, self.places, self.sample, self.folds = settings, places, sample, folds
        self.count, self.in_place, self.seen = count, in_place, ~np.isnan(sample.values)
        self._field_krigers: dict[Form, FieldKrigers] = {}
        self._climatologies: dict[tuple[Form, int | None], tuple[Climatology, np.ndarray]] = {}
        counts = self.seen.sum(axis=0)
        #: The places that kernels are selected on.
        self.region = counts > 0
        if self.region.sum() > _PLACES:
            points = places.embedded[self.region]
            middle = np.average(points, axis=0, weights=counts[self.region])
            near = query(build_tree(points), middle[None], _PLACES)[1][0]
            self.region[np.delete(np.flatnonzero(self.region), near)] = False

    def without(self, fold: int | None, rows: slice = slice(None)) -> Slices:
        """Some ``rows`` of the sample, less what a fold hides."""
        slices = self.sample.take(rows)
        if fold is None:
            return slices
        return slices._replace(
            values=np.where(self.folds.folds[fold].hidden[rows], np.nan, slices.values)
        )

    def field_krigers(self, form: Form, climatology: Climatology) -> FieldKrigers:
        """Those for a form's fields. They are selected once, on the first ``climatology``."""
        if (key := form._replace(time="apart")) not in self._field_krigers:
            self._field_krigers[key] = FieldKrigers(self.settings, self.places, climatology)
        return self._field_krigers[key]

    def climatology(
        self, form: Form, fold: int | None = None, needed: np.ndarray | None = None
    ) -> tuple[Climatology, np.ndarray]:
        """A form's climatology, and the variance of its fields where they had to be kriged.

        That is at the places with no reading that are ``needed``, or else that the sample has.
        """
        if (key := (form._replace(time="apart"), fold)) not in self._climatologies:
            found = Climatology.of(self.places, self.without(fold), form.cycles, form.modes)
            self._climatologies[key] = found, np.zeros(found.fields.shape, dtype=np.float32)
            needed = self.seen.any(axis=0) if needed is None else needed
        climatology, unseen = self._climatologies[key]
        if (
            needed is not None
            and len(unseen)
            and (lacking := needed & (climatology.counts == 0)).any()
        ):
            krigers = self.field_krigers(form, climatology)
            kriged = krigers(climatology, self.places.table[lacking])
            climatology.fields[:, lacking], unseen[:, lacking] = kriged
        return climatology, unseen

    def _run(self) -> slice:
        """The consecutive slices of the sample that a kernel in space and time is selected on."""
        sizes, index = self.seen[:, self.region].sum(axis=1), self.sample.positions
        most = _READINGS if len(self.places) > FEW_PLACES else _READINGS / 10
        longest = max(map(len, np.split(index, np.flatnonzero(np.diff(index) > 1) + 1)))
        length = min(max(int(most / sizes.mean()), 6), longest)
        totals = np.convolve(sizes, np.ones(length), "valid")
        whole = index[length - 1 :] - index[: len(totals)] == length - 1
        return slice(start := int(np.argmax(totals * whole)), start + length)

    def some_anomalies(self, form: Form) -> tuple[Slices, np.ndarray]:
        """Slices from all over the sample, as many as is quick, and their anomalies."""
        size = max((1 << 22) // len(self.places), 16)
        runs = split(len(self.sample.positions), 8)
        runs = runs[:: math.ceil(len(self.sample.positions) / size)]
        slices = self.sample.take(np.r_[tuple(runs)])
        return slices, self.climatology(form)[0].anomalies(slices)[0]

    def fit(self, form: Form) -> FittedForm:
        """Fit a form to the whole sample."""
        places, (climatology, unseen) = self.places, self.climatology(form)
        slices, anomalies = self.some_anomalies(form)
        rows, persistence = training_fields(anomalies[:, self.region].T).tolist(), None
        if form.time == "guess":
            few = rows[1:3] if len(places) > _PLACES else rows[:: len(rows) // 12 + 1]
            persistence = Persistence.of(places, slices, anomalies)
            persistence = persistence.tuned(places, slices, anomalies, few or rows)
        more = np.linspace(0, len(anomalies) - 1, 12).astype(int).tolist()
        more = sorted({*rows, *more}) if persistence else list(range(len(anomalies)))
        residuals = residuals_of(places, persistence, slices, anomalies, more).values
        jobs = self.count
        if form.time == "axis":
            run, jobs = self.sample.take(self._run()), jobs // BLOCK
            values = np.where(self.region, climatology.anomalies(run)[0], np.nan)
            data = in_time(places, run.times, values, np.zeros(len(places)))
        else:
            values = residuals[np.searchsorted(more, rows)]
            data = places.readings(np.where(self.region, values, np.nan))
        kriger = Kriger.select(
            self.settings, data, max(jobs // _MAPS, 1), Notes(silent=True)
        ).unscaled()
        spread, sequential = Spread.of(places, residuals), self._is_sequential(form, kriger)
        return FittedForm(form, climatology, unseen, persistence, kriger, spread, sequential)

    def _is_sequential(self, form: Form, kriger: Kriger) -> bool:
        """Whether to fill from coarse to fine: the method is open, and a factor is slow."""
        size, timed = len(self.places), form.time == "axis"
        slow = timed or size > _DENSE or size * self.count > 200 * _DENSE
        free = (
            self.in_place and self.settings.solver_options().automatic and self.settings.tolerance
        )
        if not (free and slow and size > FEW_PLACES) or self.settings.device == "cuda":
            return False
        noisy = kriger.selected.noise or self.places.data.noise.any()
        times = self.sample.times if timed else None
        return not noisy and covariance_for(kriger.selected.kernel, self.places, times) is not None

    def held_out(self, fitted: FittedForm) -> Parts:
        """Predict what each fold scores, by a climatology that is fitted without what it hides."""
        found, positions = [], self.sample.positions
        size = fitted.block if fitted.block > 1 or len(self.places) > FEW_PLACES else 32
        for at, (_, scored) in enumerate(self.folds.folds):
            climatology, unseen = self.climatology(fitted.form, at)
            blind = dataclasses.replace(fitted, climatology=climatology, unseen=unseen)
            rows = np.flatnonzero(scored.any(axis=1))
            blocks = np.split(rows, np.flatnonzero(np.diff(positions[rows] // size)) + 1)
            start, stop = fitted.window(0, size)
            # In waves, since this process and the scheduler each hold a copy of every window.
            count = max(_WAVE // (len(self.places) * (stop - start)), 2)
            for wave in split(len(blocks), count + count % 2):
                graph, tasks = Graph(), []
                for some in blocks[wave]:
                    near = self.sample.between(
                        *fitted.window(positions[some[0]], positions[some[-1]] + 1)
                    )
                    arguments = self.without(at, near), some - near.start, scored[some]
                    tasks.append(
                        graph.add(
                            "validate",
                            _validated,
                            *map(graph.share, (blind, self.places)),
                            *arguments,
                        )
                    )
                found += graph.compute(tasks)
        return Parts(*map(np.concatenate, zip(*found)))


def _validated(
    fitted: FittedForm, places: Places, slices: Slices, rows: np.ndarray, scored: np.ndarray
) -> Parts:
    targets = Targets(places.table, scored, slices.covariates[rows], True)
    parts: Parts = quietly(fitted.predict, places, slices, rows, targets)
    return parts
