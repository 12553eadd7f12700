"""Gives each target an `ObservationWindow` that is wide enough, at the least cost.

Most targets need only their neighbours. Those at an edge or in a gap need observations from far
away, and much the same ones. So they are put off, and share a few large windows.
"""

import math
from dataclasses import dataclass

import numpy as np

from gpdask.kernels.covariance import Covariance
from gpdask.solvers.iterative.nearby import SKETCHED, Tile, halves, united
from gpdask.solvers.iterative.pooled import PooledWindow, sums_per_group
from gpdask.solvers.iterative.window import FormVectors, ObservationWindow, Sketch, WindowInputs
from gpdask.spatial.partition import bounding_box, box_gaps, compact_groups, spread_rows

#: The share of the allowed error that the probes may see. They are few, and ``RᵀR`` is not ``K⁻¹``.
_MARGIN = 0.15
#: An error this many times too large comes from an edge or a gap, not from too few neighbours.
_EDGE = 4
#: Even there, a window below this size is quicker to widen on trial than by a search.
_SMALL = 250
#: A near miss is tried again with this many times the neighbours.
RING = 1.4
#: A target is amid its neighbours if the nearest is within this share of the farthest.
_AMID = 0.4
#: The least error that a form in float32 can be allowed, as a share of the prior's variance.
SINGLE_FORMS = 2e-5
#: From so many neighbours on they are pooled, if that loses under this share of the allowed error.
_CROWD, _LOSS = 400, 0.03
#: The targets of a `Sketch`, its leads, and the targets on which a growing window is tried.
_GROUP, _LEADS, _SAMPLE = 700, 48, 72


@dataclass(frozen=True)
class WindowPlan:
    """Starts each tile from about ``count`` neighbours, and widens it to at most ``most``."""

    covariance: Covariance
    count: int
    most: int
    #: Whether the tolerance is wide enough to try a `PooledWindow`.
    pools: bool = False

    def forms(self, observed: WindowInputs, wanted: FormVectors) -> tuple[np.ndarray, float]:
        """The forms, and the largest error that is left as a multiple of the allowed one."""
        if not len(wanted.places):
            return np.empty(0), 0.0
        return TileWalk(self, observed, wanted).forms()


class TileWalk:
    """Goes from tile to tile, and lets each start from what the last turned out to need."""

    def __init__(self, plan: WindowPlan, observed: WindowInputs, wanted: FormVectors) -> None:
        self.plan, self.observed, self.wanted, self.nearby = plan, observed, wanted, observed.nearby
        #: The forms so far, and what each lacks as a multiple of what it may.
        self.out, self.excess = np.empty((2, len(wanted.places)))
        #: The neighbours, and how far a search looks in sizes of the window.
        self.count, self.reach = float(plan.count), 1.5
        #: The readings that were last pooled, as a share of the neighbours.
        self.pooled = 1 / 40
        self.finest = SINGLE_FORMS * plan.covariance.sill(observed.points)

    def forms(self) -> tuple[np.ndarray, float]:
        """See `WindowPlan.forms`."""
        self.solve_tiles(np.arange(len(self.out)), self.plan.count)
        self.widen()
        pending = [np.flatnonzero(self.excess > 1)]
        while pending:
            if len(which := pending.pop()):
                pending += self.solve_shared(which)
        return self.out, _MARGIN * float(self.excess.max())

    def store(self, which: np.ndarray, forms: np.ndarray, missed: np.ndarray) -> np.ndarray:
        """Keep some forms with what the probes say that they miss. Returns the allowed errors."""
        allowed = self.wanted.allowed(forms, which)
        self.out[which], self.excess[which] = forms + missed, missed / (_MARGIN * allowed)
        return allowed

    def take(self, window: ObservationWindow, which: np.ndarray) -> np.ndarray:
        """Store the forms that a window gives, and return the targets for which it is too small."""
        if len(which):
            forms, missed = window.forms(self.wanted, which)
            allowed = self.store(which, forms, missed * (len(window.lower) < self.nearby.size))
            if window.covariance.single and allowed.min() < self.finest:
                self.take(window.in_double(), which[allowed < self.finest])
        return np.asarray(which[self.excess[which] > 1])

    def _fill(self, window: ObservationWindow, which: np.ndarray) -> np.ndarray:
        """`take`, through sketches where those are likely to pay."""
        cheap = window.covariance.single or not window.plain or len(window.rows) < SKETCHED
        if cheap or len(which) < 5 * _LEADS:
            return self.take(window, which)
        places, left = self.nearby.tree.data[window.rows], []
        for group in compact_groups(self.wanted.places[which], math.ceil(len(which) / _GROUP)):
            targets = self.wanted.places[group := which[group]]
            apart = box_gaps(np.stack([places, places], axis=1), bounding_box(targets))
            count = int(1.5 * (apart == 0).sum() + 0.4 * self.count)
            if count < 0.6 * len(places):
                near, leads = np.argsort(apart)[:count], group[_far_apart(targets, _LEADS)]
                group = self.take(Sketch(window, near, self.wanted, leads), group)
            left.append(group)
        return self.take(window, np.concatenate(left))

    def solve_tiles(self, which: np.ndarray, count: int) -> None:
        """Cut some targets into tiles for about ``count`` neighbours, and try each."""
        kernel = self.plan.covariance.flops(self.observed.points.shape[1])
        self.count, pooled = float(count), self.plan.pools and count > _CROWD and self.pooled
        kept = (
            min(max(sums_per_group(self.nearby.tree.m) / (pooled * count), 0.1), 0.3)
            if pooled
            else 1.0
        )
        tiles = self.nearby.tiles(self.wanted.places[which], count, kernel, self.plan.most, kept)
        while tiles:
            batch, tiles = self.nearby.searched(tiles, round(RING * self.count))
            for tile, nearest in batch:
                self.solve_tile(tile._replace(rows=which[tile.rows]), nearest, count)

    def widen(self) -> None:
        """Try the failed targets again with more neighbours, where that is likely to help."""
        self.widen_in_crowds(self.plan.count)

    def widen_in_crowds(self, count: int) -> None:
        """Give ever more than ``count`` to failed targets amid readings, for as long as that helps.

        In a dense cluster many noisy readings are averaged, and no search is needed to find them.
        """
        plan, usual = self.plan, self.count
        which = np.flatnonzero(self.excess > 1)
        while len(which) and (plan.pools or (plan.count < _SMALL and 24 * count < plan.most)):
            count, places = (2 if count > _CROWD else 3) * count, self.wanted.places[which]
            if count > _CROWD and 3 * count > self.nearby.size:
                break
            which = which[self.nearby.reach(places, 1) < _AMID * self.nearby.reach(places, count)]
            if len(before := self.excess[which]):
                self.solve_tiles(which, count)
            which = which[(self.excess[which] > 1) & (self.excess[which] < 0.6 * before)]
        self.count = usual

    def _group_size(self, which: np.ndarray, near: np.ndarray, apart: np.ndarray) -> int:
        """The most readings to pool, tried at a target with its ``near`` ones. 0 stands for none.

        The loss is what groups of half the size gain.
        """
        fewest = 3 * sums_per_group(self.nearby.tree.m)
        size, given = max(int(self.pooled * len(near)), fewest), (self.observed, near, apart)

        def forms(size: int) -> np.ndarray:
            window = PooledWindow(self.plan.covariance, *given, size)
            return window.forms(self.wanted, which)[0]

        coarse = forms(size) if 4 * size < len(near) else None
        while coarse is not None:
            fine = forms(size // 2)
            loss = ((fine - coarse) / self.wanted.allowed(fine, which)).mean() / _LOSS
            if loss < 1:
                self.pooled = min(size / len(near) * (1.3 if loss < 0.3 else 1), 1 / 24)
                return size
            if size == fewest:
                break
            coarse = forms(size := max(int(size / 1.5), fewest))
        self.pooled = 0.0
        return 0

    def _tile_window(
        self, tile: Tile, near: np.ndarray, apart: np.ndarray
    ) -> ObservationWindow | None:
        """The window on these rows, or None if the tile was tried before and it is too large."""
        plan, rows = self.plan, united(near)
        if plan.pools and near.shape[1] > _CROWD and 2 * len(rows) < self.nearby.size:
            middle = len(near) // 2
            lags = self.wanted.places[tile.rows] - tile.anchors[middle]
            tried = tile.rows[np.argsort(np.square(lags).sum(axis=1))[:12]]
            size = self._group_size(tried, near[middle], apart)
            if size and len(rows) / size * sums_per_group(self.nearby.tree.m) < plan.most:
                return PooledWindow(plan.covariance, self.observed, rows, apart, size)
        if near.shape[1] > 2 * plan.count and 8 * near.shape[1] > plan.most:
            return None
        return ObservationWindow(plan.covariance, self.observed, united(rows, apart))

    def solve_tile(self, tile: Tile, nearest: np.ndarray, planned: int) -> None:
        """Try a tile with its neighbours, and a near miss with a further ring of them."""
        (which, _, coarse), count = tile, round(self.count)
        apart = coarse[:, : min(max(count // 12, 2), 12)]
        if (window := self._tile_window(tile, nearest[:, :count], apart)) is None:
            return
        failed, rows = self._fill(window, which), window.rows
        if (worst := self.excess[which].max()) < _EDGE:  # most tiles should pass, but only just
            self.count *= (
                1.04 if worst > 1 else 0.997 if worst > 0.3 else 0.96 if worst > 0.1 else 0.9
            )
            self.count = min(max(self.count, planned / 3, 8), (2 if window.plain else 3) * planned)
        if not window.plain and 2 * len(failed) > len(which):  # such tiles are few, and dear
            self.count = min(1.3 * self.count, 3 * planned)
        if len(failed) and window.plain and (worst < _EDGE or len(rows) < _SMALL):
            ring = united(nearest[:, : round(RING * self.count)], coarse)
            if 0 < len(ring := np.setdiff1d(ring, rows, True)) <= self.plan.most - len(rows):
                window.extend(ring)
                self._fill(window, failed)

    def solve_shared(self, which: np.ndarray) -> list[np.ndarray]:
        """Grow one window for these targets. Gives them back in parts, if that is the cheaper."""
        places, plan, count = self.wanted.places[which], self.plan, round(self.count)
        sample = _far_apart(places, _SAMPLE)
        width = np.ptp(places, axis=0).max() / np.median(self.nearby.reach(places[sample], count))
        if width > 7:
            return halves(which, places)
        rows = self.nearby.around(places[sample], count)
        rows = np.union1d(rows, self.nearby.tree.query(places, min(4, self.nearby.size))[1])
        if width > 0.5 and len(rows) > min(max(2000, 3 * count), plan.most / 2):
            return halves(which, places)
        window, self.reach = ObservationWindow(plan.covariance, self.observed, rows), 1.5
        centre, tried = bounding_box(places).mean(axis=0), which[sample]
        while len(which):
            self.take(window, tried)
            # Sketches lose a little, so the sample has to pass with room to spare.
            short = tried[self.excess[tried] > (0.6 if len(which) > len(tried) else 1)]
            room = plan.most - len(window.rows)
            if len(short) and room > 0 and len(more := self._search(window, centre, short)):
                window.extend(more[:room])
                continue
            if len(short) and room <= 0 and width > 1.5:
                return halves(which, self.wanted.places[which])
            which = self._fill(window, np.setdiff1d(which, tried))
            if len(short):  # the window can grow no further
                break
            tried = which[np.argsort(-self.excess[which])[spread_rows(len(which), _SAMPLE)]]
        return []

    def _search(
        self, window: ObservationWindow, centre: np.ndarray, which: np.ndarray
    ) -> np.ndarray:
        """Look ever further out, until the terms found account for what the probes saw."""
        leads = which[np.unique(np.r_[self.excess[which].argmax(), spread_rows(len(which), 15)])]
        while True:
            count = int(self.reach * len(window.rows))
            candidates = self.nearby.around(centre[None], count, count // 8)
            terms, best = window.gains(self.wanted, leads, candidates)
            terms /= _MARGIN * self.wanted.allowed(self.out[leads], leads)
            seen = terms.sum() / self.excess[leads].sum()
            self.reach *= 1.1 if seen > 0.6 else 1.5 if seen > 0.3 else 3
            if seen > 0.3 or len(candidates) == self.nearby.size:
                return _largest(terms, best, window.rows)


def _far_apart(places: np.ndarray, count: int) -> np.ndarray:
    """Choose ``count`` rows by farthest-point sampling among a thousand."""
    rows = spread_rows(len(places), 1000)
    if len(rows) <= count:
        return rows
    columns, chosen = places[rows].T.copy(), []
    apart = np.square(columns - columns.mean(axis=1, keepdims=True)).sum(axis=0)
    for turn in range(count):
        chosen.append(row := int(apart.argmax()))
        new = np.square(columns - columns[:, [row]]).sum(axis=0)
        apart = np.minimum(apart, new) if turn else new
    return np.asarray(rows[np.unique(chosen)])


def _largest(terms: np.ndarray, best: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """New observations for the largest terms, until the others are small enough."""
    order = np.argsort(-terms.sum(axis=1))
    left = np.cumsum(terms[order[::-1]], axis=0).max(axis=1)
    count = max(int((left > 0.25).sum()), len(rows) // 8)
    chosen = best[order[:count]]
    chosen = chosen[np.sort(np.unique(chosen, return_index=True)[1])]
    return np.asarray(chosen[~np.isin(chosen, rows)][: len(rows)])
