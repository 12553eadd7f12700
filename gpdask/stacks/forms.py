"""The forms that a stack's model may take, and how a fitted one predicts some slices."""

import dataclasses
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from gpdask.inputs.observations import Observations
from gpdask.stacks.climatology import Climatology, Cycles
from gpdask.stacks.kriger import FEW_PLACES, Kriger, in_time
from gpdask.stacks.persistence import REACH, Persistence
from gpdask.stacks.places import Places, Slices
from gpdask.stacks.sequential import AROUND, covariance_for, fill_sequentially

#: With time as an axis, so many slices are kriged together, from `REACH` more on each side.
BLOCK = 4
#: The edges whose increments tell a slice's roughness, and the weight of the stack's own.
_EDGES, _PRIOR = 20_000, 20


class Form(NamedTuple):
    """What is taken off the readings, and how the rest is kriged."""

    #: None for no field that the slices share.
    cycles: Cycles | None = None
    modes: int = 0
    #: How other slices help: not at all, by a first guess, or as readings along an axis.
    time: Literal["apart", "guess", "axis"] = "apart"

    @property
    def name(self) -> str:
        """In words."""
        parts = [] if self.cycles is None else [f"anomalies from each place's {self.cycles.name}"]
        parts += [f"{self.modes} EOF mode{'s' * (self.modes > 1)}"] * bool(self.modes)
        ways = {"guess": "a first guess from the slices around", "axis": "time as an axis"}
        parts += [ways[self.time]] if self.time in ways else []
        return ", with ".join(parts) or "the slices alone"


class Fields(NamedTuple):
    """The (terms, targets) fields of a `Climatology`, and their variance where they were kriged."""

    mean: np.ndarray
    variance: np.ndarray


class Targets(NamedTuple):
    """Where some slices are wanted."""

    #: Their coordinates, and then their fixed covariates.
    table: np.ndarray
    #: (slices, targets), and (slices, targets, covariates) for those that change in time.
    wanted: np.ndarray
    covariates: np.ndarray
    #: Whether they are the stack's own places.
    in_place: bool

    def in_time(self, times: np.ndarray, axes: int) -> np.ndarray:
        """A row for each wanted target of slices at these ``times``, which follow so many axes."""
        at, columns = np.nonzero(self.wanted)
        return np.insert(self.table[columns], axes, times[at], axis=1)


class Parts(NamedTuple):
    """A prediction for each wanted target, and all that its variance is made from."""

    mean: np.ndarray
    #: The variance of the kriging, that of what was taken off before it, and that of what no
    #: reading saw: the fields where they had to be kriged themselves, and slices that are empty.
    kriged: np.ndarray
    estimated: np.ndarray
    unseen: np.ndarray
    #: The mean squared increments of the slice and of the place, as multiples of the stack's.
    of_slice: np.ndarray
    of_place: np.ndarray


class Remainder(NamedTuple):
    """What is left to krige of some slices, and the first guess that was taken off."""

    values: np.ndarray
    guess: np.ndarray | None = None
    #: The share of the detail that the guess lacks.
    lacking: np.ndarray | None = None


def residuals_of(
    places: Places,
    persistence: Persistence | None,
    slices: Slices,
    anomalies: np.ndarray,
    rows: list[int],
) -> Remainder:
    """Those of some ``rows`` of the ``anomalies``."""
    if persistence is None:
        return Remainder(anomalies[rows])
    found = [persistence.guess(places, slices, anomalies, row) for row in rows]
    guess, lacking = map(np.array, zip(*found))
    return Remainder(anomalies[rows] - guess, guess, lacking)


def _squared_increments(places: Places, values: np.ndarray) -> np.ndarray:
    some = slice(None, None, places.edges.shape[1] // _EDGES + 1)
    return np.square(places.increments(values, some))


class Spread(NamedTuple):
    """How much the residuals of a stack vary."""

    variance: float
    #: Their mean squared increment, and each place's as a multiple of that.
    roughness: float
    by_place: np.ndarray

    @classmethod
    def of(cls, places: Places, residuals: np.ndarray) -> "Spread":
        """From the ``residuals`` of some slices."""
        totals, counts = np.zeros((2, places.edges.shape[1]))
        for row in residuals:
            squares = np.square(places.increments(row))
            totals, counts = totals + np.nan_to_num(squares), counts + ~np.isnan(squares)
        roughness, degrees = (
            totals.sum() / max(counts.sum(), 1) + 1e-300,
            places.at_ends(counts * 0 + 1),
        )
        sums = [places.at_ends(totals), places.at_ends(counts)]
        for _ in range(12 * (len(places) > FEW_PLACES)):  # pixels share their evidence
            sums = [
                places.at_ends(s[places.edges].sum(axis=0)) / np.maximum(degrees, 1) for s in sums
            ]
        by_place = (sums[0] / roughness + _PRIOR) / (sums[1] + _PRIOR)
        return cls(float(np.nanmean(np.square(residuals))), roughness, by_place.astype(np.float32))

    def by_slice(self, places: Places, residuals: np.ndarray) -> np.ndarray:
        """Each slice's mean squared increment, as a multiple of the stack's."""
        squares = _squared_increments(places, residuals)
        totals, counts = np.nansum(squares, axis=1), (~np.isnan(squares)).sum(axis=1)
        return np.asarray((totals / self.roughness + 1) / (counts + 1))


@dataclass(frozen=True)
class FittedForm:
    """A `Form` with all that it has learnt from a stack."""

    form: Form
    #: Its fields have been kriged to the places with no reading.
    climatology: Climatology
    #: The kriging variance of those fields at each place.
    unseen: np.ndarray
    persistence: Persistence | None
    kriger: Kriger
    spread: Spread
    #: Whether gaps among the stack's own places are filled from coarse to fine.
    sequential: bool = False

    def __sizeof__(self) -> int:
        return self.climatology.__sizeof__() + self.unseen.nbytes + self.spread.by_place.nbytes

    @property
    def block(self) -> int:
        """The slices that are kriged together, counted from the first."""
        return BLOCK if self.form.time == "axis" and not self.sequential else 1

    def window(self, start: int, stop: int) -> tuple[int, int]:
        """The slices that are read to predict those from ``start`` to ``stop``."""
        reach = {"apart": 0, "guess": REACH, "axis": AROUND if self.sequential else REACH}
        start, stop = start - start % self.block, stop + -stop % self.block
        return start - reach[self.form.time], stop + reach[self.form.time]

    def _kriged(
        self, data: Observations, table: np.ndarray, variance: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        try:
            return self.kriger(data, table, variance)
        except ValueError:  # these readings are too few to tell the covariates' slopes
            if not data.covariates.size:
                raise
            plain = dataclasses.replace(data, covariates=data.covariates[:, :0])
            return self.kriger(plain, table[:, : data.points.shape[1]], variance)

    @property
    def _noise(self) -> np.ndarray:
        """An anomaly from a kriged mean field has that field's error."""
        return self.unseen[0] if len(self.unseen) else np.zeros(self.unseen.shape[1])

    def _in_space(
        self, places: Places, residuals: np.ndarray, targets: Targets, variance: bool
    ) -> np.ndarray:
        out = np.zeros((2, *targets.wanted.shape))
        for rows in together(residuals):
            columns = np.flatnonzero(targets.wanted[rows].any(axis=0))
            data = places.readings(residuals[rows], self._noise)
            out[:, rows[:, None], columns] = self._kriged(data, targets.table[columns], variance)
        return out[:, targets.wanted]

    def _in_time(
        self, places: Places, slices: Slices, rows: np.ndarray, targets: Targets, variance: bool
    ) -> np.ndarray:
        found, blocks = [], slices.positions[rows] // BLOCK
        for block in np.unique(blocks):
            near = slices.take(slices.between(*self.window(BLOCK * block, BLOCK * block + 1)))
            some = targets._replace(wanted=targets.wanted[blocks == block])
            table = some.in_time(slices.times[rows[blocks == block]], places.data.points.shape[1])
            data = in_time(places, near.times, near.values, self._noise)
            found.append(np.vstack(self._kriged(data, table, variance)))
        return np.hstack(found)

    def _sequentially(
        self, places: Places, slices: Slices, rows: np.ndarray, wanted: np.ndarray
    ) -> np.ndarray:
        timed, found = self.form.time == "axis", []
        covariance = covariance_for(
            self.kriger.selected.kernel, places, slices.times if timed else None
        )
        assert covariance is not None
        drift = places.drift(slices.values)
        values, reach = slices.values - drift, AROUND * timed
        for row, some in zip(rows, wanted):
            near = slices.between(slices.positions[row] - reach, slices.positions[row] + reach + 1)
            given = slices.times[near] if timed else None, values[near], row - near.start
            found.append(fill_sequentially(covariance, places, *given, self._noise, some))
            found[-1][0] += drift[row, some]
        return np.hstack(found)

    def predict(
        self,
        places: Places,
        slices: Slices,
        rows: np.ndarray,
        targets: Targets,
        fields: Fields | None = None,
        variance: bool = True,
    ) -> Parts:
        """Predict some ``rows`` of the ``slices``. Unless ``in_place``, targets need ``fields``."""
        climatology, (at, columns) = self.climatology, np.nonzero(targets.wanted)
        anomalies, amplitudes, variances = climatology.anomalies(slices)
        left = residuals_of(places, self.persistence, slices, anomalies, rows.tolist())
        if self.sequential:
            anomalies[rows] = left.values
            mean, kriged = self._sequentially(
                places, slices._replace(values=anomalies), rows, targets.wanted
            )
        elif self.form.time == "axis":
            mean, kriged = self._in_time(
                places, slices._replace(values=anomalies), rows, targets, variance
            )
        else:
            mean, kriged = self._in_space(places, left.values, targets, variance)
        # With no reading in reach, an anomaly is as unknown as any.
        kriged, blank = np.nan_to_num(kriged), np.isnan(mean) * self.spread.variance
        fields = fields or Fields(climatology.fields, self.unseen)
        expected = amplitudes[rows] @ fields.mean + targets.covariates @ climatology.slopes
        estimated = variances[rows] @ np.square(fields.mean) + (
            climatology.errors if targets.in_place else 0
        )
        estimated = estimated[at, columns]
        if left.guess is not None and left.lacking is not None:
            expected += left.guess
            estimated = left.lacking[at, columns] * kriged
        return Parts(
            np.nan_to_num(mean) + expected[at, columns] + climatology.level,
            kriged,
            estimated,
            (np.square(amplitudes[rows]) @ fields.variance)[at, columns] + blank,
            self.spread.by_slice(places, left.values)[at],
            self.spread.by_place[columns] if targets.in_place else np.ones(len(at)),
        )


def together(values: np.ndarray) -> Iterator[np.ndarray]:
    """The rows of (slices, places) ``values`` that are best kriged on one factor."""
    gaps = np.isnan(values)
    differing = gaps.any(axis=0) & ~gaps.all(axis=0)
    if differing.sum() <= FEW_PLACES / 2 and gaps[:, differing].sum() <= 30 * len(values):
        yield np.arange(len(values))
    else:
        yield from np.arange(len(values))[:, None]
