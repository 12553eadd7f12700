"""``kᵀK⁻¹k`` for a table with missing readings.

With the whole table's inverse ``Q`` and the missing cells ``m``, it is
``kᵀQk - uᵀ Qₘₘ⁻¹ u``, where ``u = (Qk)ₘ``. For targets at one time, ``u`` dies away from that
time. So only the missing cells in a window count, and the window grows until no more is gained.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from gpdask.backend import Array
from gpdask.linalg.jitter import NotPositiveDefinite
from gpdask.runtime.graph import Call, Graph, Ref
from gpdask.solvers.kronecker.factors import KroneckerFactors
from gpdask.spatial.partition import spread_rows

#: The missing cells of a first window, and the targets on which a window is checked.
_FIRST, _PROBES = 600, 256
#: The share of the allowed error that the estimate may reach.
_MARGIN = 0.3
#: So many neighbouring times share a window.
SHARED = 5

#: ``k = Σ a ⊗ b`` for the targets at one time: each term's ``Uᵀa``, and its ``b``.
Case = tuple[Sequence[Array], Sequence[Array]]


class _CompleteForms(NamedTuple):
    #: ``kᵀQk``.
    whole: Array
    #: For each term: ``Qk`` by mode of space and by time, and ``Uᵀa`` at a few targets.
    weights: list[Array]
    probes: list[Array]


@dataclass(frozen=True)
class MissingReadings:
    """The cells of the table that have no reading, and what all windows need to know of them."""

    factors: KroneckerFactors
    #: (times, stations).
    missing: np.ndarray
    #: By mode of space and by time, what the missing cells would take if each were alone.
    losses: np.ndarray
    #: The most missing cells in a window.
    most: int

    @staticmethod
    def losses_of(factors: KroneckerFactors) -> np.ndarray:
        """The task for the `losses`."""
        alone = factors.series.gaps() / factors.diagonal
        return np.asarray(factors.space.vectors.map(np.square).T @ alone)

    def argument(self, graph: Graph) -> Ref:
        """The argument through which a task reads this, with the factors from their tiles."""
        factors = self.factors.argument(graph, vectors_only=True)
        return Call(MissingReadings, factors, self.missing, self.losses, self.most)


class TimeWindows:
    """One task's walk from time to time, each starting from the window that the last needed."""

    def __init__(self, gaps: MissingReadings) -> None:
        factors, self.gaps = gaps.factors, gaps
        self.backend = backend = factors.series.covariance.backend
        self.U, self.V = (side.vectors.on(backend) for side in (factors.space, factors.time))
        self.gains, self.losses = map(backend.asarray, (1 / factors.spectrum, gaps.losses))
        self.counts, self.size = gaps.missing.sum(axis=1), float(_FIRST)
        #: The largest error that was left, as a multiple of the allowed one.
        self.excess = 0.0

    def lower(self, times: np.ndarray) -> tuple[Array, Array, Array]:
        """The factor of ``Qₘₘ`` over these times; and each cell's row of ``U``, and its time."""
        backend, (slots, stations) = self.backend, np.nonzero(self.gaps.missing[times])
        rows, V = self.U[backend.asarray(stations)], self.V[backend.asarray(times)]
        at, matrix = backend.asarray(slots), backend.xp.zeros((len(slots), len(slots)))
        ends = np.cumsum(self.counts[times])
        for slot, (start, end) in enumerate(zip(np.r_[0, ends].tolist(), ends.tolist())):
            across = (V[: slot + 1] * V[slot]) @ self.gains.T
            matrix[start:end, :end] = rows[start:end] @ (rows[:end] * across[at[:end]]).T
        if (lower := backend.cholesky(matrix)) is None:
            raise NotPositiveDefinite()
        return lower, rows, backend.asarray(times[slots])

    @cached_property
    def everything(self) -> tuple[Array, Array, Array]:
        """`lower` for all the missing cells."""
        return self.lower(np.flatnonzero(self.counts))

    def _at(self, case: Case) -> _CompleteForms:
        backend, (spaces, times) = self.backend, case
        modes = [b @ self.V for b in times]
        whole = sum(
            (self.gains @ (modes[r] * modes[s])) @ (spaces[r] * spaces[s])
            for r, s in product(range(len(modes)), repeat=2)
        )
        weights = [(self.gains * mode) @ self.V.T for mode in modes if self.counts.any()]
        probes = [a[:, backend.asarray(spread_rows(a.shape[1], _PROBES))] for a in spaces]
        return _CompleteForms(whole, weights, probes)

    def _outside(self, complete: _CompleteForms, order: np.ndarray) -> np.ndarray:
        """What lies beyond each width of window, if no missing cell there had another near it."""
        terms = (
            (p * p).T @ (w * w * self.losses) for p, w in zip(complete.probes, complete.weights)
        )
        alone = self.backend.to_host(sum(terms))[:, order[::-1]]
        return np.asarray(np.cumsum(alone, axis=1).max(axis=0)[::-1])

    def _beyond(self, root: Array, probes: Sequence[Array], ends: np.ndarray) -> float:
        """What a wider window would add, by how the gains of this one's last two quarters fall."""
        whitened, width = root @ self.backend.xp.concatenate(probes), len(ends)
        taken = np.cumsum(np.square(self.backend.to_host(whitened)), axis=0)
        cuts = ends[[width // 2, max(3 * width // 4 - 1, width // 2), width - 1]] - 1
        before, last = np.diff(taken[cuts], axis=0).max(axis=1)
        decay = float(np.clip(last / max(before, 1e-300), 0.3, 0.8))
        return float(last * decay / (1 - decay))

    def forms(self, cases: Sequence[Case], apart: np.ndarray, allowed: float) -> list[np.ndarray]:
        """``kᵀK⁻¹k`` for times that share a window. ``apart`` is each time's distance to them."""
        backend, completes = self.backend, [self._at(case) for case in cases]
        if not self.counts.any():
            return [backend.to_host(complete.whole) for complete in completes]
        order = np.argsort(apart, kind="stable")
        order = order[self.counts[order] > 0]
        ends = np.cumsum(self.counts[order])
        outside = np.max([self._outside(complete, order) for complete in completes], axis=0)
        least = max(int((outside > allowed / 6).sum()), 2 * len(cases) + 4)
        if not (most := int(np.searchsorted(ends, self.gaps.most, "right"))):
            self.excess = max(self.excess, outside[0] / allowed)
            return [backend.to_host(complete.whole) for complete in completes]
        while True:
            width = min(max(int(np.searchsorted(ends, self.size)) + 1, least), most)
            lower, rows, when = self.lower(order[:width]) if width < len(order) else self.everything
            error, results = 0.0, []
            for complete, (spaces, _) in zip(completes, cases):
                sides = backend.xp.concatenate([rows * w.T[when] for w in complete.weights], axis=1)
                root = backend.solve_lower(lower, sides)
                if width < len(order):
                    left = self._beyond(root, complete.probes, ends[:width]) + outside[width]
                    error = max(error, left / allowed)
                if error > _MARGIN and width < most:
                    break
                both = backend.xp.concatenate(spaces)
                lost = (
                    root.T @ root @ both * both if len(both) < both.shape[1] else (root @ both) ** 2
                )
                results.append(backend.to_host(complete.whole - lost.sum(axis=0)))
            self.size = ends[width - 1] * (1.4 if error > _MARGIN else 0.9 if error < 0.03 else 1)
            if len(results) == len(cases):
                self.excess = max(self.excess, error)
                return results
