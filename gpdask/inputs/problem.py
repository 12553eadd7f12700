"""The kriging problem as plain arrays: what solvers and likelihoods are given."""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpdask.kernels import Kernel
from gpdask.kernels.covariance import Covariance


@dataclass(frozen=True)
class Problem:
    """``values = design @ β + field + noise``, with the field's covariance given."""

    covariance: Covariance
    points: np.ndarray
    #: (n, fields), with NaN where a field lacks a station.
    values: np.ndarray
    noise: np.ndarray
    design: np.ndarray
    #: Whether the first column of the design is the constant.
    constant: bool

    @property
    def dimensions(self) -> int:
        """The number of coordinates, not counting co-kriging's column of variable numbers."""
        return int(self.points.shape[1]) - self.covariance.labelled

    @cached_property
    def sill(self) -> float:
        """The prior variance."""
        return self.covariance.sill(self.points)

    @cached_property
    def field_std(self) -> float:
        """The field's standard deviation: the model's or the data's, whichever is less."""
        spreads = np.nanstd(self.values, axis=0)
        return float(min(math.sqrt(self.sill), spreads[spreads > 0].min(initial=np.inf)))

    @property
    def values_std(self) -> float:
        """The standard deviation of all the values."""
        known = self.values[~np.isnan(self.values)]
        known -= known.sum() / len(known)
        return math.sqrt(known @ known / len(known))

    def variance_error(self, tolerance: float) -> float:
        """The absolute error that a relative ``tolerance`` allows in a kriging variance."""
        return tolerance * (self.field_std**2 or self.sill)

    @cached_property
    def patterns(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Fields grouped by the stations that they lack: (fields, missing rows)."""
        if not len(self.absent):
            return [(np.arange(self.values.shape[1]), self.absent)]
        groups: dict[bytes, list[int]] = {}
        for field, missing in enumerate(np.isnan(self.values).T):
            groups.setdefault(np.flatnonzero(missing).tobytes(), []).append(field)
        return [(np.array(f), np.frombuffer(rows, dtype=np.intp)) for rows, f in groups.items()]

    @cached_property
    def absent(self) -> np.ndarray:
        """The rows at which some field has no value."""
        return np.flatnonzero(np.isnan(self.values).any(axis=1))

    @cached_property
    def columns(self) -> int:
        """The number of right-hand sides of an exact solver: fields, incomplete rows and trend."""
        return self.values.shape[1] + len(self.absent) + self.design.shape[1]

    def covariance_of(self, kernel: Kernel) -> Covariance:
        """Bind another kernel to this problem's points, device and sphere."""
        return Covariance.over(kernel, self.points, self.covariance.device, self.covariance.sphere)

    def flops(self, values: float = math.inf) -> float:
        """The flops per kernel evaluation, in a job of ``values`` evaluations."""
        return self.covariance.tabulated(values).flops(self.points.shape[1])

    def take(self, rows: np.ndarray) -> "Problem":
        """The problem for some of the observations."""
        names = ("points", "values", "noise", "design")
        return dataclasses.replace(self, **{name: getattr(self, name)[rows] for name in names})

    def complete(self, fields: np.ndarray) -> "Problem":
        """The problem for ``fields`` that lack the same stations, without those stations."""
        part = dataclasses.replace(self, values=self.values[:, fields])
        present = ~np.isnan(part.values[:, 0])
        return part if present.all() else part.take(np.flatnonzero(present))
