"""The models that the tasks of a stack apply: the winner of a race, or a kernel that was given."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy.special import expit

from gpdask.notices import warn
from gpdask.stacks.calibration import VarianceModel
from gpdask.stacks.forms import Fields, FittedForm, Parts, Targets, together
from gpdask.stacks.kriger import Kriger, in_time
from gpdask.stacks.places import Places, Slices
from gpdask.stacks.training import FieldKrigers
from gpdask.transforms.monotone import Tabulated, normal_nodes

NODES, WEIGHTS = normal_nodes(4.5, 19)


class StackModel(Protocol):
    """Predicts some slices of a stack from those around them."""

    @property
    def block(self) -> int:
        """The slices that are kriged together, counted from the first."""

    def window(self, start: int, stop: int) -> tuple[int, int]:
        """The slices that are read to predict those from ``start`` to ``stop``."""

    def fields_at(self, table: np.ndarray) -> Sequence[Fields]:
        """What all slices share at targets other than the stack's places."""

    def predict(
        self,
        places: Places,
        slices: Slices,
        rows: np.ndarray,
        targets: Targets,
        fields: Sequence[Fields] | None,
        variance: bool,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance at each wanted target of some ``rows`` of the ``slices``."""


class SlicesApart(NamedTuple):
    """Each slice is kriged from its own readings, with all covariates as its external drift."""

    kriger: Kriger
    #: The variance of a slice with no reading, if a background makes it worth a map.
    prior_variance: float | None = None
    block: int = 1

    def window(self, start: int, stop: int) -> tuple[int, int]:
        return start, stop

    def fields_at(self, table: np.ndarray) -> Sequence[Fields]:
        return ()

    def predict(
        self,
        places: Places,
        slices: Slices,
        rows: np.ndarray,
        targets: Targets,
        fields: Sequence[Fields] | None,
        variance: bool,
    ) -> tuple[np.ndarray, np.ndarray]:
        out, slices = np.full((2, *targets.wanted.shape), np.nan), slices.take(rows)
        moving = slices.covariates.shape[2]
        for some in np.arange(len(rows))[:, None] if moving else together(slices.values):
            columns = np.flatnonzero(targets.wanted[some].any(axis=0))
            known = with_covariates(places, slices.covariates[some[0]])
            table = np.hstack([targets.table[columns], targets.covariates[some[0], columns]])
            found = self.kriger(known.readings(slices.values[some]), table, variance)
            out[:, some[:, None], columns] = found
        if self.prior_variance is not None:
            empty = np.isnan(slices.values).all(axis=1)
            if not empty.all() and (bias := np.nanmean(slices.values)) ** 2 > 100 * (
                self.prior_variance + places.data.noise.max()
            ):
                warn(
                    f"the readings differ from the background by about {bias:.2g}, far more than "
                    "the kernel allows, and a slice with no reading would jump by that; check the "
                    "units"
                )
            out[0, empty], out[1, empty] = 0.0, self.prior_variance
        return out[0, targets.wanted], out[1, targets.wanted]


class AlongTime(NamedTuple):
    """Time is the last axis of the kernel, and a ``block`` has a halo of ``reach`` slices."""

    kriger: Kriger
    block: int
    reach: int

    def window(self, start: int, stop: int) -> tuple[int, int]:
        return start - self.reach, stop + self.reach

    def fields_at(self, table: np.ndarray) -> Sequence[Fields]:
        return ()

    def predict(
        self,
        places: Places,
        slices: Slices,
        rows: np.ndarray,
        targets: Targets,
        fields: Sequence[Fields] | None,
        variance: bool,
    ) -> tuple[np.ndarray, np.ndarray]:
        data = in_time(places, slices.times, slices.values, np.zeros(len(places)))
        data = with_covariates(Places(data), slices.covariates[~np.isnan(slices.values)]).data
        table = targets.in_time(slices.times[rows], places.data.points.shape[1])
        table = np.hstack([table, targets.covariates[targets.wanted]])
        mean, spread = self.kriger(data, table, variance)
        return mean[0], spread[0]


def with_covariates(places: Places, columns: np.ndarray) -> Places:
    """The ``places`` with further (places, count) covariates."""
    if not columns.shape[1]:
        return places
    data, labels = places.data, places.data.labels
    labels = dataclasses.replace(
        labels, covariates=None, levels=(*labels.levels, *[None] * columns.shape[1])
    )
    covariates = np.hstack([data.covariates, columns])
    return Places(dataclasses.replace(data, covariates=covariates, labels=labels))


def to_scores(transform: Tabulated | None, slices: Slices) -> Slices:
    """The ``slices`` under a transform with one table for them all."""
    if transform is None:
        return slices
    scores = np.interp(slices.values, *transform.tables[0])
    return slices._replace(values=scores.astype(slices.values.dtype))


def at_nodes(transform: Tabulated | None, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The (targets, `NODES`) values of a Gaussian score."""
    scores = mean[:, None] + np.sqrt(variance)[:, None] * NODES
    return scores if transform is None else transform.inverse(scores)


class CalibratedForm(NamedTuple):
    """A form with its variance."""

    fitted: FittedForm
    calibration: VarianceModel
    #: For targets other than the stack's places.
    field_krigers: FieldKrigers | None = None


class Blend(NamedTuple):
    """One form, or a weighted mean of two. Their errors differ, so its variance is less."""

    members: tuple[CalibratedForm, ...]
    #: The logit of the second's weight, and its slope in the logarithm of the first's kriging
    #: variance. One form may be better at a gap's shore, and the other deep inside.
    logits: tuple[float, float] = (0.0, 0.0)
    factor: float = 1.0
    transform: Tabulated | None = None
    #: Whether the map stops at zero, in slices with no negative reading.
    floored: bool = False

    def __sizeof__(self) -> int:
        return sum(member.fitted.__sizeof__() for member in self.members)

    @property
    def name(self) -> str:
        """In words."""
        names = [member.fitted.form.name for member in self.members]
        name = names[0] if len(names) == 1 else f"a blend of ({names[0]}) and ({names[1]})"
        return name + (f", of the {self.transform.name}" if self.transform else "")

    @property
    def block(self) -> int:
        return max(member.fitted.block for member in self.members)

    def window(self, start: int, stop: int) -> tuple[int, int]:
        starts, stops = zip(*(member.fitted.window(start, stop) for member in self.members))
        return min(starts), max(stops)

    def fields_at(self, table: np.ndarray) -> Sequence[Fields]:
        return [
            krigers(fitted.climatology, table) for fitted, _, krigers in self.members if krigers
        ]

    def share(self, first: Parts) -> np.ndarray:
        """The second member's weight at each target."""
        depth = np.log(np.clip(first.kriged / self.members[0].calibration.typical, 0.05, 20))
        return np.asarray(expit(self.logits[0] + self.logits[1] * depth))

    def scores(self, parts: Sequence[Parts]) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance of the scores, from each member's ``parts``."""
        found = [(some.mean, member.calibration(some)) for member, some in zip(self.members, parts)]
        share = self.share(parts[0]) * (len(found) - 1)
        mean, variance = (1 - share) * np.array(found[0]) + share * np.array(found[-1])
        return mean, self.factor * variance

    def moments(self, parts: Sequence[Parts]) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance of the values."""
        if self.transform is None:
            return self.scores(parts)
        values = at_nodes(self.transform, *self.scores(parts))
        mean = values @ WEIGHTS
        return mean, np.square(values - mean[:, None]) @ WEIGHTS

    def predict(
        self,
        places: Places,
        slices: Slices,
        rows: np.ndarray,
        targets: Targets,
        fields: Sequence[Fields] | None,
        variance: bool,
    ) -> tuple[np.ndarray, np.ndarray]:
        scores, variance = (
            to_scores(self.transform, slices),
            variance or bool(self.transform) or len(self.members) > 1,
        )
        parts = [
            member.fitted.predict(
                places, scores, rows, targets, (fields and fields[at]) or None, variance
            )
            for at, member in enumerate(self.members)
        ]
        mean, spread = self.moments(parts)
        if self.floored:
            positive = ~(slices.values[rows] < 0).any(axis=1)[np.nonzero(targets.wanted)[0]]
            mean = np.where(positive, np.maximum(mean, 0), mean)
        return mean, spread
