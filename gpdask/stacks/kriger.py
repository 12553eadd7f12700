"""One kernel, applied to one set of readings after another."""

import dataclasses
from typing import NamedTuple

import numpy as np

from gpdask.estimators import fitting
from gpdask.estimators.settings import Settings
from gpdask.frame.axes import Axis
from gpdask.inputs.observations import Observations
from gpdask.notices import DeferredNotes, Notes, deferring_to, warn
from gpdask.posterior.points import evaluate
from gpdask.posterior.selected import SelectedModel
from gpdask.runtime.resources import current_resources
from gpdask.runtime.scheduler import active_client
from gpdask.runtime.subtasks import run_as_task
from gpdask.stacks.places import Places
from gpdask.transforms.given import transform_for
from gpdask.transforms.scaling import VarianceScaling

#: Among so few places, slices with different gaps are quicker on one factor than each on its own.
FEW_PLACES = 600
#: With so many readings, a kernel is selected on a worker if there is one.
_LARGE = 20_000


def _selected(settings: Settings, data: Observations) -> tuple[SelectedModel, DeferredNotes]:
    with deferring_to(notes := DeferredNotes()):
        selected = fitting.select(settings, data, notes)[1]
    return selected._replace(selection=None, means=None), notes


class Kriger(NamedTuple):
    """A selected model, and the keywords that it is solved under."""

    settings: Settings
    #: Its transform is made anew for each set of readings, from the ``settings``.
    selected: SelectedModel
    #: How many such sets there are, which the choice of a solver weighs.
    jobs: int = 1

    @classmethod
    def select(cls, settings: Settings, data: Observations, jobs: int, notes: Notes) -> "Kriger":
        """Fit what the ``settings`` leave open to ``data``, but choose no transform."""
        settings = dataclasses.replace(settings, transform=settings.transform or "none")
        if active_client() is None or len(data) < _LARGE or not settings.automatic:
            selected, found = _selected(settings, data)
        else:  # the client holds a sample already
            selected, found = run_as_task("select", 1, _selected, settings, data)
        found.replay(notes)
        return cls(settings, selected, jobs)

    def unscaled(self, by_place: bool = False, by_field: bool = False) -> "Kriger":
        """With only those of the factors on the variance that its selection found."""
        scaling = self.selected.scaling
        fields = scaling.fields if by_field else np.ones(1)
        scaling = VarianceScaling(fields, scaling.by_place if by_place else None)
        return self._replace(selected=self.selected._replace(scaling=scaling))

    def __call__(
        self, data: Observations, table: np.ndarray, variance: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """The (fields, targets) mean and variance. A field with no reading gives NaN."""
        if (mesh := self.selected.mesh) and len(data):
            if not (used := mesh.interpolation(data.points).sees).all():
                warn("some readings lie inside a barrier or a closed channel, and are not used")
            data = data.take(np.flatnonzero(used))
        if not (len(data) and len(table)):
            blank = np.full((data.values.shape[1], len(table)), np.nan)
            return blank, blank
        settings, notes = self.settings, Notes(silent=True)
        data, repeats = fitting.group_repeats(settings, data, notes)
        transform = transform_for(settings.transform, data)
        device = current_resources(settings.device, len(data) ** 2).device
        transformed = fitting.transform_data(settings, data, repeats, transform, device, notes)
        selected = self.selected._replace(transform=transform)
        jobs = max(self.jobs // data.values.shape[1], 1)
        posterior = fitting.solve(settings, transformed, selected, notes, jobs=jobs).posterior
        moments = evaluate(
            posterior, table, [posterior.mean(), posterior.variance()][: 1 + variance]
        )
        return moments[0].T, moments[1].T if variance else np.zeros(moments[0].T.shape)


def in_time(
    places: Places, times: np.ndarray, values: np.ndarray, noise: np.ndarray
) -> Observations:
    """The observations of (slices, places) ``values`` as one field, with time as its last axis."""
    rows, columns = np.nonzero(~np.isnan(values))
    data, frame = places.data.take(columns), places.data.labels.frame
    frame = frame.replace(
        axes=(*frame.axes, Axis("time", "time")),
        low=(*frame.low, times.min()),
        high=(*frame.high, times.max()),
        given=(),
    )
    return dataclasses.replace(
        data,
        points=np.column_stack([data.points, times[rows]]),
        values=values[rows, columns, None].astype(float),
        noise=data.noise + noise[columns],
        labels=dataclasses.replace(data.labels, frame=frame),
    )
