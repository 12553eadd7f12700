"""Quadratic forms ``kᵀK⁻¹k`` from a window of observations, each checked against all of them.

A window gives weights ``λ`` that leave a residual ``r = k - Kλ``, and so misses ``rᵀK⁻¹r``. Take
random weights ``w = Rᵀξ``, whose covariance is about ``K⁻¹``, and make the data ``y = Kw``. Kriging
them from all observations gives ``kᵀw``, with no solve, and from the window ``λᵀy``. The difference
is ``rᵀw``, so its mean square over a few such probes is what the window misses, at every target.

Where that is too much, the same sum ``|Rr|²``, term by term, tells which observations to add: the
shores of a gap, say, or the next flight lines.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from gpdask.backend import Array
from gpdask.kernels.covariance import Covariance
from gpdask.kriging.solvers.base import JITTERS, NotPositiveDefinite
from gpdask.kriging.solvers.iterative import root
from gpdask.kriging.solvers.iterative.nearby import Nearby
from gpdask.runtime.resources import split
from gpdask.spatial.partition import spread_rows

PROBES = 14
#: The share of the allowed error that the probes may see. They are few, and ``RᵀR`` is not ``K⁻¹``.
_MARGIN = 0.3
#: An error this many times too large comes from an edge or a gap, not from too few neighbours.
_EDGE = 5


class Wanted(Protocol):
    """Some vectors ``k``, each of which belongs to a place."""

    @property
    def places(self) -> np.ndarray:
        """Where they are, in the search space."""

    @property
    def probed(self) -> np.ndarray:
        """``kᵀw`` for each vector and probe."""

    def entries(self, rows: np.ndarray, which: np.ndarray) -> Array:
        """The (rows, which) entries of some vectors, as a new array."""

    def allowed(self, forms: np.ndarray) -> np.ndarray:
        """The error that forms of these values may have."""


class Observed(NamedTuple):
    """What windows read of the observations."""

    points: np.ndarray
    noise: np.ndarray
    #: ``K w`` for each probe.
    probes: np.ndarray
    nearby: Nearby
    root: Sequence[root.Rows]


class _Window:
    """Some observations with their factor, which grows by blocks."""

    def __init__(self, covariance: Covariance, observed: Observed, rows: np.ndarray) -> None:
        self.covariance, self.observed, self.rows = covariance, observed, rows
        self.backend = covariance.backend
        self.lower = self._factor(rows, None)

    def _factor(self, rows: np.ndarray, below: Array | None) -> Array:
        points, noise = self.observed.points[rows], self.observed.noise[rows]
        for share in JITTERS:
            jitter = share and share * self.covariance.sill(points)
            matrix = self.covariance.lower_matrix(points, noise + jitter)
            if below is not None:
                self.backend.syrk(below.T, matrix, -1.0)
            if (lower := self.backend.cholesky_often(matrix)) is not None:
                return lower
        raise NotPositiveDefinite()

    def extend(self, rows: np.ndarray) -> None:
        """Add observations."""
        points, size = self.observed.points, len(self.rows)
        below = self.solve(self.covariance.matrix(points[self.rows], points[rows]))
        lower = self.backend.xp.zeros((size + len(rows),) * 2)
        lower[:size, :size], lower[size:, :size] = self.lower, below.T
        lower[size:, size:] = self._factor(rows, below)
        self.rows, self.lower = np.r_[self.rows, rows], lower

    def solve(self, b: Array) -> Array:
        """``L⁻¹ b``, which may overwrite ``b``."""
        return self.backend.solve_often(self.lower, b)

    def forms(self, wanted: Wanted, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The forms, and what the probes say that each lacks."""
        backend, found = self.backend, np.empty((2, len(which)))
        probes = self.solve(backend.asarray(self.observed.probes[self.rows]))
        for part in split(len(which), max(2 * backend.piece // len(self.rows) // 72, 3) * 72):
            whitened = self.solve(wanted.entries(self.rows, which[part]))
            found[0, part] = backend.to_host(backend.xp.einsum("ij,ij->j", whitened, whitened))
            kriged = backend.to_host(probes.T @ whitened).T
            found[1, part] = np.square(wanted.probed[which[part]] - kriged).mean(axis=1)
        return found[0], found[1]

    def gains(self, wanted: Wanted, which: np.ndarray, candidates: np.ndarray) -> tuple[Array, ...]:
        """Each candidate's terms of ``|Rr|²``, and the observation that would best remove them."""
        backend, points = self.backend, self.observed.points
        weights = backend.solve_lower(
            self.lower, self.solve(wanted.entries(self.rows, which)), True
        )
        own = root.take(self.observed.root, candidates)
        used, index = np.unique(own.columns, return_inverse=True)
        index, outside = index.reshape(own.columns.shape), ~np.isin(used, self.rows)
        rest, residual = used[outside], np.zeros((len(used), len(which)))
        kriged = self.covariance.apply(points[self.rows], weights, points[rest])
        residual[outside] = backend.to_host(wanted.entries(rest, which) - kriged)
        terms = root.times(backend, root.Rows(index.astype(np.int32), own.entries), residual)
        pull = abs(own.entries) * outside[index]
        best = own.columns[np.arange(len(index)), pull.argmax(axis=1)]
        return np.square(terms) / self.covariance.sill(points), best


@dataclass(frozen=True)
class Windows:
    """Starts each tile from about ``count`` neighbours, and widens it to at most ``most``."""

    covariance: Covariance
    count: int
    most: int

    def forms(self, observed: Observed, wanted: Wanted) -> tuple[np.ndarray, float]:
        """The forms, and the largest error that is left as a multiple of the allowed one."""
        if not len(wanted.places):
            return np.empty(0), 0.0
        walk = _Walk(self, observed, wanted)
        kernel = self.covariance.flops(observed.points.shape[1])
        tiles = observed.nearby.tiles(wanted.places, self.count, kernel)
        return walk.out, max(walk.settle(*tile) for tile in tiles)


class _Walk:
    """Goes from tile to tile, and lets each start from what its neighbours turned out to need."""

    def __init__(self, plan: Windows, observed: Observed, wanted: Wanted) -> None:
        self.plan, self.observed, self.wanted, self.nearby = plan, observed, wanted, observed.nearby
        self.out, self.count = np.empty(len(wanted.places)), float(plan.count)
        #: How far a search looks, in sizes of the window.
        self.reach = 1.5
        #: For each tile that was widened: its centre, and the observations that it gained.
        self.widened: list[tuple[np.ndarray, np.ndarray]] = []

    def settle(self, which: np.ndarray, anchors: np.ndarray) -> float:
        """Fill in one tile. Gives the error that is left, as a multiple of the allowed one."""
        centre, nearby = anchors.mean(axis=0), self.nearby
        window = _Window(
            self.plan.covariance, self.observed, nearby.around(anchors, round(self.count))
        )
        first, self.reach = len(window.rows), 1.5
        for turn in itertools.count():
            forms, missed = window.forms(self.wanted, which)
            missed *= len(window.rows) < nearby.size
            self.out[which], allowed = forms + missed, _MARGIN * self.wanted.allowed(forms)
            excess, room = missed / allowed, self.plan.most - len(window.rows)
            worst = float(excess.max())
            if not turn and worst < _EDGE:  # most tiles should pass at once, but only just
                self.count *= 1.04 if worst > 1 else 0.995 if worst > 0.3 else 0.96
                self.count = min(max(self.count, self.plan.count / 3, 8), 2 * self.plan.count)
            if worst <= 1 or room <= 0:
                break
            which, excess, allowed = (own[excess > 1] for own in (which, excess, allowed))
            more = window.rows[:0] if turn else self._guess(window, anchors, worst)
            if not len(more) and not len(
                more := self._search(window, centre, which, excess, allowed)
            ):
                break
            window.extend(more[:room])
        if turn > 1 or (turn and self.reach > 1.5):
            self.widened.append((centre, self._useful(window, first, which)))
        return _MARGIN * worst

    def _guess(self, window: _Window, anchors: np.ndarray, excess: float) -> np.ndarray:
        """A further ring for a near miss, and otherwise what the nearest widened tile gained."""
        if excess < _EDGE / 2:
            return np.setdiff1d(
                self.nearby.around(anchors, round(1.4 * self.count), 24), window.rows
            )
        if self.widened:
            centres, gained = zip(*self.widened)
            apart = np.linalg.norm(np.array(centres) - anchors.mean(axis=0), axis=1)
            if apart.min() < 3 * self.nearby.reach(anchors[:1], round(self.count))[0]:
                return np.setdiff1d(gained[apart.argmin()], window.rows)
        return window.rows[:0]

    def _useful(self, window: _Window, first: int, which: np.ndarray) -> np.ndarray:
        """The gained observations, without those that explained next to nothing."""
        leads = which[spread_rows(len(which), 8)]
        whitened = window.backend.to_host(window.solve(self.wanted.entries(window.rows, leads)))
        gains = (np.square(whitened[first:]) / self.wanted.allowed(self.out[leads])).max(axis=1)
        order = np.argsort(gains)
        return np.asarray(window.rows[first:][order[np.cumsum(gains[order]) > _MARGIN / 10]])

    def _search(
        self,
        window: _Window,
        centre: np.ndarray,
        which: np.ndarray,
        excess: np.ndarray,
        allowed: np.ndarray,
    ) -> np.ndarray:
        """Look ever further out, until the terms found account for what the probes saw."""
        leads = np.unique(np.r_[excess.argmax(), spread_rows(len(which), 7)])
        while True:
            count = int(self.reach * len(window.rows))
            candidates = self.nearby.around(centre[None], count, count // 8)
            terms, best = window.gains(self.wanted, which[leads], candidates)
            terms /= allowed[leads]
            seen = terms.sum() / excess[leads].sum()
            self.reach *= 1.1 if seen > 0.6 else 1.5 if seen > 0.3 else 3
            if seen > 0.3 or len(candidates) == self.nearby.size:
                return _largest(terms, best, window.rows)


def _largest(terms: np.ndarray, best: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """New observations for the largest terms, until the others are small enough."""
    order = np.argsort(-terms.sum(axis=1))
    left = np.cumsum(terms[order[::-1]], axis=0).max(axis=1)
    count = max(int((left > 0.1).sum()), len(rows) // 4)
    chosen = best[order[:count]]
    chosen = chosen[np.sort(np.unique(chosen, return_index=True)[1])]
    return np.asarray(chosen[~np.isin(chosen, rows)][: len(rows)])
