"""Which readings of a stack are hidden to validate its forms, and which slices are read to fit."""

import math
from typing import NamedTuple

import numpy as np

from gpdask.kernels.geometry import Sphere
from gpdask.selection import overlays
from gpdask.selection.folds import grouped_folds
from gpdask.selection.layout import Layout
from gpdask.spatial.partition import compact_groups
from gpdask.stacks.places import Places, Slices

#: A sample has up to so many values, and up to a quarter of the slices if that is over so many.
_VALUES, _SLICES = 1 << 24, 96
#: The slices in a run of the sample, at least; and the most runs.
_RUN, _RUNS = 11, 24
#: About so many hidden readings are scored, in patches of so many places.
_SCORED, _PATCH = 8000, 150
#: Fewer than this cannot tell one form from another.
_LEAST = 30
_GOLDEN = (math.sqrt(5) - 1) / 2


def sampled_slices(count: int, places: int) -> np.ndarray:
    """The positions of the slices that a fit reads, in runs from all over the stack.

    Each run lies elsewhere in its part of the stack, so that they cannot all fall in one season.
    """
    size = min(max(_VALUES // places, 8), max(_SLICES, count // 4))
    if size >= count:
        return np.arange(count)
    runs = min(max(size // _RUN, 1), _RUNS)
    length, parts = size // runs, np.arange(runs + 1) * count // runs
    room = np.diff(parts) - length
    starts = parts[:-1] + (room * ((0.5 + _GOLDEN * np.arange(runs)) % 1)).astype(int)
    return (starts[:, None] + np.arange(length)).ravel()


class HiddenReadings(NamedTuple):
    """(slices, places) tables of the readings that are hidden together, and of those scored."""

    hidden: np.ndarray
    scored: np.ndarray


class Folds(NamedTuple):
    """The folds of a sample."""

    folds: list[HiddenReadings]
    #: What they hold out, in words.
    held_out: str
    #: The groups of scored readings whose errors are about independent.
    groups: int

    def scored(self, values: np.ndarray) -> np.ndarray:
        """The scored entries of a (slices, places) table, fold by fold."""
        return np.concatenate([values[fold.scored] for fold in self.folds])


def _labels(places: Places, count: int) -> np.ndarray:
    labels = np.empty(len(places), dtype=np.int32)
    for label, rows in enumerate(compact_groups(places.embedded, max(min(count, len(places)), 1))):
        labels[rows] = label
    return labels


def _thinned(places: Places, slices: Slices, eligible: np.ndarray) -> np.ndarray:
    """Some patches of some slices, since readings that lie together share their kriging systems."""
    index, sizes = slices.positions, eligible.sum(axis=1)
    inner = np.isin(index - 2, index) | (index < 2), np.isin(index + 2, index)
    rows = np.flatnonzero((sizes > 0) & inner[0] & inner[1])
    rows = rows if len(rows) >= 12 else np.flatnonzero(sizes)
    chosen = np.zeros(eligible.shape, dtype=bool)
    if not len(rows):
        return chosen
    count = int(np.clip(2 * _SCORED / sizes[rows].mean(), 16, 200))
    rows = rows[np.unique(np.linspace(0, len(rows) - 1, count).round().astype(int))]
    patches = _labels(places, len(places) // _PATCH)
    kept = np.random.default_rng(0).random((len(rows), patches.max() + 1))
    chosen[rows] = eligible[rows] & (kept < 2 * _SCORED / sizes[rows].sum())[:, patches]
    return chosen


def _under_gaps(places: Places, slices: Slices, gaps: np.ndarray) -> list[HiddenReadings]:
    seen = ~np.isnan(slices.values)
    laid, turns = overlays.overlaid(seen, gaps), overlays.slice_folds(seen, 3)
    if len(seen) >= 48 and laid.sum() > 6 * _SCORED:  # a third of the slices is plenty
        laid &= (turns == 0)[:, None]
    eligible = _thinned(places, slices, laid)
    scored = overlays.like_real_gaps(places.embedded, seen, gaps, laid, eligible, _SCORED)
    chosen = (turns[:, None] == turn for turn in np.unique(turns[scored.any(axis=1)]))
    return [HiddenReadings(laid & rows, scored & rows) for rows in chosen]


def _of_places(places: Places, slices: Slices) -> tuple[list[HiddenReadings], str]:
    seen, data = ~np.isnan(slices.values), places.data
    points = data.points[ever := seen.any(axis=0)]
    sphere = Sphere.around(points) if data.labels.frame.geographic else None
    layout, turns = Layout.of(points, data.labels, sphere), np.full(len(places), -1)
    turns[ever] = grouped_folds(layout) % (10 if len(points) < 50 else 5)
    scored = _thinned(places, slices, seen)
    folds = [
        HiddenReadings(seen & (turns == at), scored & (turns == at))
        for at in range(turns.max() + 1)
    ]
    return folds, f"{layout.held_out.replace('observations', 'places')} in all slices at once"


def folds_for(places: Places, slices: Slices, gaps: np.ndarray | None) -> Folds | None:
    """Folds like the ``gaps`` that are to be filled, or else like places that are never seen."""
    folds, held_out = [], overlays.HELD_OUT
    if gaps is not None:
        folds = _under_gaps(places, slices, gaps & ~np.isnan(slices.values).all(axis=0))
    if sum(fold.scored.sum() for fold in folds) < _LEAST:
        folds, held_out = _of_places(places, slices)
    folds = [fold for fold in folds if fold.scored.any()]
    if sum(fold.scored.sum() for fold in folds) < _LEAST:
        return None
    regions = _labels(places, 16)
    pairs = [np.nonzero(fold.scored) for fold in folds]
    groups = np.concatenate([16 * rows + regions[columns] for rows, columns in pairs])
    if held_out != overlays.HELD_OUT:  # a place that is never seen errs alike in all slices
        groups = min(
            groups,
            np.concatenate([columns for _, columns in pairs]),
            key=lambda g: len(np.unique(g)),
        )
    return Folds(folds, held_out, len(np.unique(groups)))
