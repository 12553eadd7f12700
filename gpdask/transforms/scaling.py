"""Non-stationary variance: how it differs from the kernel's, by field and by place.

The posterior covariance is multiplied by ``s(x) s(x′)``. That leaves the mean as it is.
"""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from gpdask.kernels.geometry import Sphere
from gpdask.spatial.neighbours import build_tree, query

#: The anchors that a place blends, and how many if their weights fade with their radii as well.
_NEIGHBOURS, _FADING = 12, 20
#: The weight of the overall level, in validation errors.
_PRIOR = 2.0


def radii_of(tree: cKDTree) -> np.ndarray:
    """How far each anchor's errors tell of the variance: a little beyond its own neighbours."""
    return np.asarray(1.3 * query(tree, tree.data, min(_NEIGHBOURS + 1, tree.n))[0][:, -1])


def taper(
    tree: cKDTree, places: np.ndarray, radii: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The nearest anchors, with weights that fall to zero at the last and so never jump.

    Far from the anchors, the nearest change along straight lines. With ``radii``, each weight is
    also a Gaussian of its anchor's radius, which fades before those lines can show as polygons.
    """
    count = _NEIGHBOURS if radii is None else _FADING
    distances, anchors = query(tree, places, min(count + 1, tree.n))
    ratios = distances[:, :-1] / np.maximum(distances[:, -1:], 1e-300)
    anchors, weights = anchors[:, :-1], np.square(1 - ratios * ratios)
    if radii is not None:
        weights *= np.exp(-np.square(distances[:, :-1] / radii[anchors]))
    return anchors, weights


def blend(
    totals: np.ndarray, anchors: np.ndarray, weights: np.ndarray, folds: np.ndarray | None
) -> np.ndarray:
    """The weighted mean size of the validation errors near each place, shrunk towards 1.

    ``totals`` is as in `LocalScaling`, and ``anchors`` and ``weights`` come from `taper`. With
    ``folds``, each place leaves out the errors of its fold.
    """
    if folds is None:
        nearby = totals[..., -1].take(anchors, axis=1)
    else:
        nearby = totals[:, anchors, folds[:, None]]
    count, size = np.einsum("kij,ij->ki", nearby, weights)
    return np.asarray((size + _PRIOR) / (count + _PRIOR))


@dataclass(frozen=True)
class _Anchored:
    """A quantity that is known at a few anchor points, and interpolated between them."""

    #: Map embedded points to the places in which anchors are near: ``matrix (x - origin)``.
    origin: np.ndarray
    matrix: np.ndarray
    anchors: np.ndarray

    @cached_property
    def _tree(self) -> cKDTree:
        return build_tree(self.anchors)

    def _around(
        self, embedded: np.ndarray, radii: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        return taper(self._tree, (embedded - self.origin) @ self.matrix.T, radii)

    def to_plain(self) -> dict[str, Any]:
        """The arguments that make it again."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}


@dataclass(frozen=True)
class LocalScaling(_Anchored):
    """``gain * (the local mean size of the standardised validation errors) ** power``."""

    #: The number of errors and the sum of their sizes, as (2, anchors, folds + 1): without
    #: each fold in turn, and last with all.
    totals: np.ndarray
    power: float
    gain: float
    #: See `taper`. A model that was saved without them keeps its answers.
    radii: np.ndarray | None = None

    def __call__(self, embedded: np.ndarray, folds: np.ndarray | None) -> np.ndarray:
        local = blend(self.totals, *self._around(embedded, self.radii), folds)
        return np.asarray(self.gain * local[:, None] ** self.power)


@dataclass(frozen=True)
class CensoringInflation(_Anchored):
    """How many times larger the variance is because the scores of censored data are unknown."""

    #: (anchors, fields).
    ratios: np.ndarray

    def __call__(self, embedded: np.ndarray) -> np.ndarray:
        anchors, weights = self._around(embedded)
        # A harmonic mean, because an anchor next to another has a ratio that is far too large.
        total = sum(w[:, None] / self.ratios[at] for at, w in zip(anchors.T, weights.T))
        return np.asarray((weights.sum(axis=1, keepdims=True) + 1e-9) / (total + 1e-9))


@dataclass(frozen=True)
class VarianceScaling:
    """The factor ``s²`` on the variance."""

    #: One for each field, or a single one for all. Their mean is 1, but for directions or a
    #: correction of the total.
    fields: np.ndarray
    #: From place to place, by the size of the cross-validation errors nearby.
    by_place: LocalScaling | None = None
    #: Near censored observations.
    censoring: CensoringInflation | None = None

    @property
    def local(self) -> bool:
        """Whether it differs from place to place."""
        return self.by_place is not None or self.censoring is not None

    @property
    def uniform(self) -> bool:
        """Whether the kernel's variance holds everywhere."""
        return not self.local and bool((self.fields == 1).all())

    def __call__(
        self, points: np.ndarray, sphere: Sphere | None, folds: np.ndarray | None = None
    ) -> np.ndarray:
        """The (points, 1 or fields) factors. With ``folds``, each ignores its fold's errors."""
        factors = np.tile(self.fields, (len(points), 1))
        embedded = sphere.embed(points) if sphere is not None and self.local else points
        if self.by_place is not None:
            factors = factors * self.by_place(embedded, folds)
        return factors if self.censoring is None else factors * self.censoring(embedded)

    def of_field(self, field: int) -> "VarianceScaling":
        """The scaling of one field alone."""
        inflation = self.censoring and dataclasses.replace(
            self.censoring, ratios=self.censoring.ratios[:, [field]]
        )
        return VarianceScaling(self.fields[[field % len(self.fields)]], self.by_place, inflation)

    def to_plain(self) -> dict[str, Any]:
        """As plain values and arrays, for saving."""
        parts = {"roughness": self.by_place, "doubt": self.censoring}
        return {
            "fields": self.fields,
            **{key: part and part.to_plain() for key, part in parts.items()},
        }

    @classmethod
    def from_plain(cls, record: dict[str, Any]) -> "VarianceScaling":
        """The inverse of `to_plain`."""
        by_place, inflation = record["roughness"], record["doubt"]
        return cls(
            record["fields"],
            by_place and LocalScaling(**by_place),
            inflation and CensoringInflation(**inflation),
        )


UNSCALED = VarianceScaling(np.ones(1))
