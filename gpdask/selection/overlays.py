"""Validation under real gaps: the gaps of one slice in time are laid over another.

A pixel that is hidden alone has its neighbours beside it, and a pixel under a cloud has not. Tables
here are (slices, places), with the slices in the order of time.
"""

import math

import numpy as np

from gpdask.spatial.neighbours import build_tree, query

HELD_OUT = "readings under the gaps of other slices"
#: Gaps that persist less than this from one slice to the next are laid over single slices.
_PERSISTENT = 0.3


def persistence(seen: np.ndarray) -> float:
    """The correlation of a place's gaps in consecutive slices, apart from how often it has any."""
    rest = seen[:, :: seen.shape[1] // 5000 + 1].astype(np.float32)
    rest -= rest.mean(axis=0)
    return float((rest[1:] * rest[:-1]).sum() / max(np.square(rest).sum(), 1e-30))


def slice_folds(seen: np.ndarray, folds: int) -> np.ndarray:
    """The fold of each slice. Where gaps last, as outages do, a fold takes runs of slices."""
    lasting = min(persistence(seen), 0.99)
    run = 1 if lasting < _PERSISTENT else math.ceil(4 / (1 - lasting))
    return np.arange(len(seen)) // max(min(run, len(seen) // (2 * folds)), 1) % folds


def overlaid(seen: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """The readings that lie under the ``gaps`` of a slice at a fixed, long lag."""
    few = slice(None, None, seen.shape[1] // 2000 + 1)
    lags = dict.fromkeys(max(round(share * len(seen)), 1) for share in (0.5, 0.38, 0.27, 0.16))
    lag = max(lags, key=lambda lag: (seen[:, few] & np.roll(gaps[:, few], lag, axis=0)).sum())
    return np.asarray(seen & np.roll(gaps, lag, axis=0))


def depths(places: np.ndarray, known: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """How far each of the ``targets`` lies from the ``known`` rows of ``places``."""
    if not (known.any() and len(targets)):
        return np.full(len(targets), np.inf)
    return np.asarray(query(build_tree(places[known]), places[targets], 1)[0][:, 0])


def like_real_gaps(
    places: np.ndarray,
    seen: np.ndarray,
    gaps: np.ndarray,
    hidden: np.ndarray,
    eligible: np.ndarray,
    count: int,
) -> np.ndarray:
    """About ``count`` ``eligible`` ``hidden`` readings, as deep in their gaps as real ones are.

    Two slices' gaps together are wider than either's, so the others would overstate the errors.
    """
    random, found = np.random.default_rng(0), []
    for table, known in ((gaps, seen), (eligible, seen & ~hidden)):
        cells = np.flatnonzero(table)
        cells = np.sort(random.choice(cells, min(len(cells), 4 * count), replace=False))
        rows, columns = np.divmod(cells, table.shape[1])
        some = [depths(places, known[row], columns[rows == row]) for row in np.unique(rows)]
        found.append(np.concatenate([[], *some]))
    chosen = np.zeros(hidden.shape, dtype=bool)
    if not all(map(len, found)):
        return chosen
    edges = np.unique(np.quantile(found[0], [0.25, 0.5, 0.7, 0.85, 0.95], method="lower"))
    real, laid = (np.searchsorted(edges * 1.001, some) for some in found)
    wanted, have = (np.bincount(bins, minlength=len(edges) + 1) for bins in (real, laid))
    weights = (wanted / wanted.sum() / np.maximum(have / have.sum(), 1e-9))[laid]
    weights /= max(np.quantile(weights, 0.9), weights.sum() / count, 1e-9)
    chosen.flat[cells[random.random(len(cells)) < weights]] = True
    return chosen


def are_patchy(places: np.ndarray, seen: np.ndarray) -> bool:
    """Whether a place's gaps come with those of its nearest neighbour, as under clouds."""
    rows = np.arange(0, len(places), len(places) // 2000 + 1)
    beside = query(build_tree(places), places[rows], 2)[1][:, 1]
    here, there = (seen[:, at] - seen[:, at].mean(axis=1, keepdims=True) for at in (rows, beside))
    here, there = here - here.mean(axis=0), there - there.mean(axis=0)
    return bool((here * there).sum() > 0.5 * np.square(here).sum() > 0)
