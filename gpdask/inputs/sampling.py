"""A sample of many readings that keeps the large scales, close pairs and whole groups.

A random sample of a hundred million readings has no close pairs, and so says nothing of the noise
or the smoothness. This one is the union of:

- readings drawn evenly, which show the layout;
- one in every occupied cell of a lattice, so that no remote corner is missed;
- many small patches and a few large ones, with every reading in them;
- the extremes of every column.

Each rule picks by the readings' own numbers, and picks from a union only what it picked from the
parts. So partitions are sampled apart and merged, and no order of the rows changes the result.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpdask.inputs import partitions
from gpdask.runtime.resources import split
from gpdask.spatial.ordering import MortonCurve

#: The most readings kept of one site.
_REPEATS = 16
#: The readings in a small patch, and the number of large ones.
_SMALL, _LARGE = 64, 8
#: Rows that stay in the cache from one operation to the next.
_CACHED = 1 << 14


def _scrambled(bits: np.ndarray) -> np.ndarray:
    """A step of the generator SplitMix64, in which every bit changes about half of the others."""
    bits = bits + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits ^= bits >> np.uint64(shift)
        bits *= np.uint64(factor)
    return np.asarray(bits ^ bits >> np.uint64(31))


def row_hashes(table: np.ndarray, before: np.ndarray | None = None) -> np.ndarray:
    """A random-looking number for each row, which depends on nothing but its values.

    ``before`` are the hashes of columns that come before those of the table.
    """
    hashes = np.zeros(len(table), dtype=np.uint64) if before is None else before.copy()
    for rows in split(len(table), _CACHED):
        for column in table[rows].T:
            hashes[rows] = _scrambled(hashes[rows] ^ (column + 0.0).view(np.uint64))
    return hashes


def share_of_repeats(points: np.ndarray) -> float:
    """The share of the rows that equal an earlier one."""
    return float((np.diff(np.sort(row_hashes(points))) == 0).sum() / len(points))


def sample_size(width: int) -> int:
    """About how many readings a sample of a table with so many columns has."""
    return int(partitions.ONE_PARTITION / 2 * max(min(16 / width, 1), 1 / 16))


def _lowest(hashes: np.ndarray, count: int) -> np.ndarray:
    """Rows that include all with one of the ``count`` lowest of the distinct ``hashes``."""
    share = 1.5 * (count + 20) / max(len(hashes), 1)
    while share < 1:
        rows = np.flatnonzero(hashes < np.uint64(share * 2.0**64))
        if len(pd.unique(hashes[rows])) >= count:
            return rows
        share *= 4
    return np.arange(len(hashes))


def drawn_places(points: np.ndarray, size: int, hashes: np.ndarray | None = None) -> np.ndarray:
    """The centres for the patches of a sample of that ``size``: the places of lowest hash."""
    hashes = row_hashes(points) if hashes is None else hashes
    count = max(size // (2 * _SMALL), 1)
    rows = _lowest(hashes, count)
    return points[rows[np.unique(hashes[rows], return_index=True)[1][:count]]]


def _along_curve(keys: np.ndarray, table: np.ndarray) -> np.ndarray:
    """The rows by their ``keys``, and among equal keys by a hash of their numbers."""
    order = np.argsort(keys)
    same = np.diff(keys[order]) == 0
    rows = order[tied := np.flatnonzero(np.r_[same, False] | np.r_[False, same])]
    order[tied] = rows[np.lexsort([row_hashes(table[rows, :-1]), keys[rows]])]
    return order


def _extremes(keys: np.ndarray, table: np.ndarray) -> list[int]:
    """A row with the least and one with the greatest value of each column but the last."""
    found, columns = [], [*table[:, :-1].T]
    if columns[0].min() < 0:  # the ends of longitudes that cross the date line
        columns.append(np.where(columns[0] < 0, columns[0] + 360, columns[0]))
    for values in map(np.ascontiguousarray, columns):
        for end in {np.fmin.reduce(values), np.fmax.reduce(values)}:
            if len(rows := np.flatnonzero(values == end)):
                rows = rows[keys[rows] == keys[rows].min()]
                found.append(int(rows[row_hashes(table[rows, :-1]).argmin()]))
    return found


class Roles(NamedTuple):
    """Why each reading is in the sample."""

    even: np.ndarray
    #: Whether it lies in a patch, and so has its true neighbours.
    close: np.ndarray
    #: The number of its large patch, or -1.
    patch: np.ndarray

    @classmethod
    def none(cls, count: int) -> "Roles":
        """For ``count`` readings that have no role."""
        return cls(np.zeros(count, bool), np.zeros(count, bool), np.full(count, -1, dtype=np.int8))

    def take(self, rows: np.ndarray) -> "Roles":
        """The given rows."""
        return Roles(*(array[rows] for array in self))


@dataclass(frozen=True)
class Sampler:
    """Samples a table whose first columns are coordinates and whose last is a row's number."""

    box: np.ndarray
    #: For each group of fields: a column that is NaN where they lack a reading, or None; and the
    #: `drawn_places` of their readings.
    groups: tuple[tuple[int | None, np.ndarray], ...]
    #: The size of the sample for each group.
    size: int

    def _keys(self, points: np.ndarray) -> np.ndarray:
        low, high = self.box
        columns = np.subtract(points.T, low[:, None], order="C")
        columns /= np.where(high > low, high - low, 1)[:, None]
        return self._curve.keys(columns.T)

    @property
    def _curve(self) -> MortonCurve:
        return MortonCurve.through(np.array([[0.0], [1.0]]).repeat(self.box.shape[1], axis=1))

    def _roles(self, keys: np.ndarray, centres: np.ndarray, last: bool) -> tuple[np.ndarray, Roles]:
        """For ascending ``keys`` with few repeats: which are coarse, and the other roles."""
        starts = np.flatnonzero(opens := np.r_[True, keys[1:] != keys[:-1]])
        counts = np.diff(starts, append=len(keys))
        hashes, even = row_hashes(keys[starts, None]), np.zeros(len(starts), dtype=bool)
        lowest = _lowest(hashes, self.size // 4 + 1)
        lowest = lowest[np.argsort(hashes[lowest])]
        even[lowest[np.cumsum(counts[lowest]) - counts[lowest] < self.size // 4]] = True
        levels = self._curve.levels(keys)
        most = self.size // 8
        too_fine = np.searchsorted(np.cumsum(np.bincount(levels)), most, "right")
        coarse = levels < too_fine
        if not last:  # enough of the next level to show any merge that it is too fine
            coarse[np.flatnonzero(levels == too_fine)[: most + 1 - coarse.sum()]] = True
        middles = np.searchsorted(keys, self._keys(centres))
        site = np.cumsum(opens) - 1

        def around(middle: np.ndarray, size: int) -> np.ndarray:
            return site[
                np.clip(middle[..., None] + np.arange(-size // 2, size // 2), 0, len(keys) - 1)
            ]

        close, patch = np.zeros(len(starts), dtype=bool), np.full(len(starts), -1, dtype=np.int8)
        close[around(middles, _SMALL)] = True
        for number, sites in enumerate(around(middles[:_LARGE], self.size // (4 * _LARGE))):
            close[sites], patch[sites] = True, number
        roles = Roles(even, close, patch)
        return coarse, roles if len(starts) == len(keys) else roles.take(site)

    def _picked(
        self, keys: np.ndarray, table: np.ndarray, centres: np.ndarray, last: bool
    ) -> tuple[np.ndarray, Roles]:
        """The rows that are drawn evenly, on the lattice or in a patch, and their roles."""
        # The rules read only the keys, and those sort many times faster than rows do.
        along = np.sort(keys)
        if (surplus := along[_REPEATS:] == along[:-_REPEATS]).any():
            along = np.delete(along, np.flatnonzero(surplus) + _REPEATS)
        coarse, roles = self._roles(along, centres, last)
        chosen = np.flatnonzero(coarse | roles.even | roles.close)
        wanted = along[chosen]
        rows = np.flatnonzero(pd.Index(keys, copy=False).isin(wanted))
        rows = rows[_along_curve(keys[rows], table[rows])]
        repeat = chosen - np.searchsorted(along, wanted)
        return rows[np.searchsorted(keys[rows], wanted) + repeat], roles.take(chosen)

    def __call__(self, table: np.ndarray, last: bool = False) -> tuple[np.ndarray, Roles]:
        """The sample of a table, or of some samples one below the other, and its rows' roles.

        Only the ``last`` one, of all samples together, is independent of the partitions.
        """
        keys = self._keys(table[:, : self.box.shape[1]])
        keep, roles = np.zeros(len(table), dtype=bool), Roles.none(len(table))
        for column, centres in self.groups:
            present: Any = slice(None) if column is None else ~np.isnan(table[:, column])
            if not len(some := keys[present]):
                continue
            rows, found = self._picked(some, table[present], centres, last)
            rows = np.r_[rows, _extremes(some, table[present])].astype(np.intp)
            keep[rows := rows if column is None else np.flatnonzero(present)[rows]] = True
            for role, new in zip(roles, found):
                role[rows[: len(new)]] = np.maximum(role[rows[: len(new)]], new)
        rows = np.flatnonzero(keep)
        order = _along_curve(keys[rows], picked := table[rows])
        return picked[order], roles.take(rows[order])
