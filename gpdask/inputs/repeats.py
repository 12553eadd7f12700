"""Repeated readings at one site. Their mean is kriged, and their variance estimates the noise."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpdask.inputs.observations import Observations, location_ids
from gpdask.notices import Notes
from gpdask.spatial.groups import number_rows


def report_averaged(notes: Notes, count: int) -> None:
    """Warn if repeated readings were averaged as their partitions were sorted."""
    if count:
        notes.warn(
            f"averaged {count} duplicate row(s) at repeated locations; pass noise= to keep them "
            "apart"
        )


@dataclass(frozen=True)
class Repeats:
    """Which site each reading belongs to. Sites are numbered in the order of their first rows."""

    sites: np.ndarray

    @classmethod
    def none(cls, count: int) -> "Repeats":
        """``count`` readings, each at a site of its own."""
        return cls(np.arange(count))

    @classmethod
    def among(cls, data: Observations) -> "Repeats":
        """Group the rows that have the same place and the same covariates."""
        return cls.at(data.points, data.covariates, data.labels.frame.geographic)

    @classmethod
    def at(cls, points: np.ndarray, covariates: np.ndarray, geographic: bool) -> "Repeats":
        """`among`, for plain arrays."""
        if ((places := location_ids(points, geographic)) == np.arange(len(points))).all():
            return cls.none(len(points))
        labels = number_rows(places, *covariates.T)
        first = np.unique(labels, return_index=True)[1]
        return cls(np.unique(first[labels], return_inverse=True)[1])

    @cached_property
    def counts(self) -> np.ndarray:
        """The number of readings at each site."""
        return np.bincount(self.sites)

    @cached_property
    def first(self) -> np.ndarray:
        """Each site's first row."""
        return np.unique(self.sites, return_index=True)[1] if self else self.sites

    @property
    def common(self) -> bool:
        """Whether a quarter of the readings are repeated, and so can tell the noise of all."""
        return bool(np.mean(self.counts[self.sites] > 1) >= 0.25)

    def __bool__(self) -> bool:
        return len(self.counts) < len(self.sites)

    def means(self, values: np.ndarray) -> np.ndarray:
        """(sites, fields) means of (rows, fields) values, without the missing ones."""
        if not self:
            return values
        # Measured from one of the readings, so that equal readings have exactly that mean.
        anchors = np.full((len(self.counts), values.shape[1]), np.nan)
        np.fmax.at(anchors, self.sites, values)
        sums, counts = np.zeros((2, *anchors.shape))
        np.add.at(sums, self.sites, np.nan_to_num(values - anchors[self.sites]))
        np.add.at(counts, self.sites, ~np.isnan(values))
        return np.asarray(anchors + sums / np.maximum(counts, 1))

    def pooled_variance(self, values: np.ndarray) -> tuple[float, float]:
        """The degrees of freedom within the sites, and the pooled variance."""
        if not self:
            return 0.0, 0.0
        means = self.means(values)
        freedom = float(np.isfinite(values).sum() - np.isfinite(means).sum())
        return freedom, float(np.nansum(np.square(values - means[self.sites])) / max(freedom, 1))

    def draw_readings(
        self, values: np.ndarray, sites: np.ndarray, fields: np.ndarray
    ) -> np.ndarray:
        """One reading, drawn at random, for each pair of a site and a field.

        The draw is seeded, and does not depend on the order of the rows.
        """
        if not self:
            return np.asarray(values[sites, fields])
        out, starts = np.empty(len(sites)), np.cumsum(self.counts) - self.counts
        for field in np.unique(fields):
            field_sites, column = sites[fields == field], values[:, field]
            counts = np.bincount(self.sites, ~np.isnan(column))[field_sites]
            picks = (np.random.default_rng(0).random(len(field_sites)) * counts).astype(int)
            out[fields == field] = column[
                np.lexsort([column, self.sites])[starts[field_sites] + picks]
            ]
        return out
