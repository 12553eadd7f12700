"""Many observations, each kriged from a few others: what candidates are fitted to and judged on.

The neighbours, their pairs and their lags are found once, and every candidate reads them.
"""

import math
from typing import NamedTuple

import numpy as np

from gpdask.backend.cpu import CpuBackend
from gpdask.backend.small import SmallBackend
from gpdask.kernels.forms import Axes, Form, Separations
from gpdask.runtime.resources import split
from gpdask.spatial.ordering import build_tree, generations, predecessors
from gpdask.vecchia.neighbourhoods import renumber

#: Up to this many rows, loading compiled code would take longer than the whole search.
_FEW = 200
#: White variance that every form has, in sills. It keeps a smooth kernel positive definite.
LEAST_WHITE = 1e-9
#: Pairs that are evaluated at a time, so that the temporaries stay in the cache.
_PIECE = 16_384


def earlier_neighbours(places: np.ndarray, targets: np.ndarray, k: int) -> np.ndarray:
    """For each of the ascending ``targets``, the ``k`` nearest rows before it."""
    found = []
    for generation in generations(len(places)):
        wanted = targets[slice(*np.searchsorted(targets, [generation.start, generation.stop]))]
        if len(wanted):
            found.append(predecessors(build_tree(places[: generation.stop]), wanted, k))
    return np.concatenate(found)


def neighbours_among(known: np.ndarray, targets: np.ndarray, k: int) -> np.ndarray:
    """``k`` rows of ``known`` for each target: half the nearest, then ever sparser ones.

    ``known`` runs from coarse to fine. The nearest alone may all lie on one line or in one hole,
    and would then stand in poorly for kriging from everything.
    """
    if len(known) <= 3 * k:
        found = build_tree(known).query(targets, [*range(1, k + 1)])[1]
        return np.where(found < len(known), found, -1)
    chosen = build_tree(known).query(targets, k // 2)[1]
    for layer in (1, 2, 3):
        size = int(len(known) * (k / 2 / len(known)) ** (layer / 3.5))
        wanted = (k - chosen.shape[1]) // (4 - layer)
        found = build_tree(known[:size]).query(targets, [*range(1, min(3 * wanted, size) + 1)])[1]
        taken = (found[:, :, None] == chosen[:, None]).any(axis=2)
        fresh = np.argsort(taken, axis=1, kind="stable")[:, :wanted]
        chosen = np.hstack([chosen, np.take_along_axis(np.where(taken, -1, found), fresh, 1)])
    return np.asarray(chosen)


class Signal(NamedTuple):
    """The values that are kriged, one for each row, about their trend and at a variance near 1."""

    values: np.ndarray
    #: The variance of each row's error, as far as it is known.
    noise: np.ndarray
    #: Each row's share of the form's ``noise``: one over the readings that it is the mean of.
    shares: np.ndarray
    #: The variance of what the trend may have left of the mean, in sills.
    doubt: float = 0.0


class Kriged(NamedTuple):
    """Each term's error and its variance, and their derivatives as (parameters, terms)."""

    errors: np.ndarray
    variances: np.ndarray
    #: What each row of the term is multiplied by to give the error.
    weights: np.ndarray
    #: The derivative of the error is ``weightsᵀ ∂C pulled``.
    pulled: np.ndarray | None = None
    error_slopes: np.ndarray | None = None
    variance_slopes: np.ndarray | None = None


def free_names(form: Form) -> list[str]:
    """The form's parameters, and last the noise if it has one."""
    return form.names + ["noise"] * ("noise" in form.values)


class Systems:
    """``targets`` with their ``neighbours``, all rows below ``count``. A missing one is -1."""

    def __init__(self, count: int, targets: np.ndarray, neighbours: np.ndarray) -> None:
        k, self.targets = neighbours.shape[1], targets
        self.rows = np.column_stack([np.sort(neighbours, axis=1), targets])
        self._backend = SmallBackend() if count <= _FEW else CpuBackend()
        used, members = renumber(self.rows, count)
        # Each missing neighbour is a blank of its own, which is correlated with nothing.
        members = np.where(members < 0, np.arange(k + 1), members + k)
        first, second, self._index = self._backend.distinct_pairs(members, len(used) + k)
        blank, diagonal = np.minimum(first, second) < k, first == second
        self._blanks, self._ones = np.flatnonzero(blank), np.flatnonzero(blank & diagonal)
        #: The rows of each distinct pair. A blank stands at row 0.
        self.first, self.second = (np.r_[[0] * k, used].take(own) for own in (first, second))
        #: The pairs of a row with itself, and those rows.
        self.diagonal = np.flatnonzero(diagonal & ~blank)
        self.own = self.first[self.diagonal]

    def __len__(self) -> int:
        return len(self.targets)

    def blanked(self, entries: np.ndarray) -> np.ndarray:
        """The pairs' covariances, with those of the blanks put right."""
        entries[self._blanks] = 0
        entries[self._ones] = 1
        return entries

    def solve(self, entries: np.ndarray, values: np.ndarray, pull: bool = False) -> Kriged | None:
        """The terms, or None if a system is not positive definite.

        With the covariance ``C`` of a term's rows and ``w = (-weights, 1)``, the error is ``wᵀy``
        and its variance ``wᵀC w``. Their derivatives are ``-wᵀ ∂C a`` and ``wᵀ ∂C w``, where ``a``
        is the neighbours' ``C⁻¹y``.
        """
        values = values[self.rows]
        sides = np.zeros((1 + pull, *values.shape))
        sides[0, :, -1], sides[1:] = 1, values
        solved, pivots = self._backend.solve_batch(entries, self._index, sides)
        if not (pivots > 0).all():
            return None
        variances = 1 / solved[0, :, -1]
        weights = solved[0] * variances[:, None]
        errors = np.einsum("ij,ij->i", weights, values)
        pulled = weights * (errors / variances)[:, None] - solved[1] if pull else None
        return Kriged(errors, variances, weights, pulled)

    def by_entries(
        self, found: Kriged, by_variance: np.ndarray, by_error: np.ndarray
    ) -> np.ndarray:
        """The derivative of a sum over the terms by each pair's covariance."""
        other = by_variance[:, None] * found.weights + by_error[:, None] * found.pulled
        slopes = self._backend.spread_outer(self._index, found.weights, other, len(self.first))
        slopes[self._blanks] = 0
        return np.asarray(slopes)


class Terms(Systems):
    """Systems among the rows of ``places``, under a `Form`.

    With each row's ``groups``, a form may give the members of a group an error in common.
    """

    def __init__(
        self,
        axes: Axes,
        places: np.ndarray,
        targets: np.ndarray,
        neighbours: np.ndarray,
        groups: np.ndarray | None = None,
    ) -> None:
        super().__init__(len(places), targets, neighbours)
        columns, self._pieces = np.ascontiguousarray(places.T), []
        for part in split(len(self.first), _PIECE):
            a, b = self.first[part], self.second[part]
            together = None if groups is None else np.flatnonzero(groups[a] == groups[b])
            lags = columns.take(a, axis=1) - columns.take(b, axis=1)
            self._pieces.append((part, Separations(axes, lags, together)))

    def _entries(self, form: Form, signal: Signal, slopes: np.ndarray | None = None) -> np.ndarray:
        entries = np.empty(len(self.first))
        for part, pairs in self._pieces:
            entries[part] = form.covariances(pairs, None if slopes is None else slopes[:, part])
        fitted = math.exp(form.values.get("noise", -math.inf)) * signal.shares[self.own]
        entries[self.diagonal] += signal.noise[self.own] + fitted + LEAST_WHITE * form.sill
        if signal.doubt:
            entries += signal.doubt * form.sill
        if slopes is not None:
            if "noise" in form.values:
                slopes[-1, self.diagonal] = fitted
            slopes[:, self._blanks] = 0
        return self.blanked(entries)

    def krige(self, form: Form, signal: Signal, slopes: bool = False) -> Kriged | None:
        """`solve` under ``form``, perhaps with the derivatives by its parameters."""
        changes = np.zeros((len(free_names(form)), len(self.first))) if slopes else None
        found = self.solve(self._entries(form, signal, changes), signal.values, slopes)
        if found is None or changes is None:
            return found
        sides = self._index, found.weights, found.pulled, changes
        by_variance, by_error = self._backend.bilinear_forms(*sides)
        return found._replace(error_slopes=by_error, variance_slopes=by_variance)

    def without_each(self, form: Form, signal: Signal, folds: np.ndarray, count: int) -> np.ndarray:
        """(count, terms) standardised errors, each time without the rows of one fold."""
        entries, found = self._entries(form, signal), []
        for fold in range(count):
            muted = entries.copy()
            muted[self.diagonal[folds[self.own] == fold]] += 1e8 * form.sill
            own = self.solve(muted, signal.values)
            found.append(
                np.zeros(len(self)) if own is None else own.errors / np.sqrt(own.variances)
            )
        return np.array(found)
