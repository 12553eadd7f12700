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
from typing import NamedTuple

import numpy as np
import pandas as pd

from gpdask.inputs import partitions
from gpdask.spatial.ordering import MortonCurve, curve_order

#: The most readings kept of one site.
_REPEATS = 16
#: The readings in a small patch, and the number of large ones.
_SMALL, _LARGE = 64, 8


def row_hashes(table: np.ndarray) -> np.ndarray:
    """A random-looking number for each row, which depends on nothing but its values."""
    return np.asarray(pd.util.hash_pandas_object(pd.DataFrame(table + 0.0), index=False))


def share_of_repeats(points: np.ndarray) -> float:
    """The share of the rows that equal an earlier one."""
    return float((np.diff(np.sort(row_hashes(points))) == 0).sum() / len(points))


def sample_size(width: int) -> int:
    """About how many readings a sample of a table with so many columns has."""
    return int(partitions.ONE_PARTITION / 2 * max(min(16 / width, 1), 1 / 16))


def drawn_places(points: np.ndarray, size: int) -> np.ndarray:
    """The centres for the patches of a sample of that ``size``: the places of lowest hash."""
    hashes, count = row_hashes(points), max(size // (2 * _SMALL), 1)
    rows = np.flatnonzero(hashes <= np.sort(pd.unique(hashes))[:count].max(initial=0))
    return points[rows[np.unique(hashes[rows], return_index=True)[1]]]


class Roles(NamedTuple):
    """Why each reading is in the sample."""

    even: np.ndarray
    #: Whether it lies in a patch, and so has its true neighbours.
    close: np.ndarray
    #: The number of its large patch, or -1.
    patch: np.ndarray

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
        return self._curve.keys((points - low) / np.where(high > low, high - low, 1))

    @property
    def _curve(self) -> MortonCurve:
        return MortonCurve.through(np.array([[0.0], [1.0]]).repeat(self.box.shape[1], axis=1))

    def _roles(self, keys: np.ndarray, centres: np.ndarray, last: bool) -> tuple[np.ndarray, Roles]:
        """For ascending ``keys`` with few repeats: which are coarse, and the other roles."""
        starts = np.flatnonzero(np.diff(keys, prepend=-1))
        counts = np.diff(starts, append=len(keys))
        hashes, even = pd.util.hash_array(keys[starts]), np.zeros(len(starts), dtype=bool)
        lowest = np.argpartition(hashes, min(self.size // 4, len(starts) - 1))[: self.size // 4 + 1]
        lowest = lowest[np.argsort(hashes[lowest])]
        even[lowest[np.cumsum(counts[lowest]) - counts[lowest] < self.size // 4]] = True
        levels = self._curve.levels(keys)
        most = self.size // 8
        too_fine = np.searchsorted(np.cumsum(np.bincount(levels)), most, "right")
        coarse = levels < too_fine
        if not last:  # enough of the next level to show any merge that it is too fine
            coarse[np.flatnonzero(levels == too_fine)[: most + 1 - coarse.sum()]] = True
        middles = np.searchsorted(keys, self._keys(centres))
        site = np.repeat(np.arange(len(starts)), counts)

        def around(middle: np.ndarray, size: int) -> np.ndarray:
            return site[
                np.clip(middle[..., None] + np.arange(-size // 2, size // 2), 0, len(keys) - 1)
            ]

        close, patch = np.zeros(len(starts), dtype=bool), np.full(len(starts), -1, dtype=np.int8)
        close[around(middles, _SMALL)] = True
        for number, sites in enumerate(around(middles[:_LARGE], self.size // (4 * _LARGE))):
            close[sites], patch[sites] = True, number
        return coarse, Roles(even, close, patch).take(site)

    def __call__(self, table: np.ndarray, last: bool = False) -> tuple[np.ndarray, Roles]:
        """The sample of a table, or of some samples one below the other, and its rows' roles.

        Only the ``last`` one, of all samples together, is independent of the partitions.
        """
        keys = self._keys(table[:, : self.box.shape[1]])
        order = curve_order(keys, [row_hashes(table[:, :-1])])
        table, keys = table.take(order, axis=0), keys[order]
        keep = np.zeros(len(table), dtype=bool)
        roles = Roles(keep.copy(), keep.copy(), np.full(len(table), -1, dtype=np.int8))
        for column, centres in self.groups:
            rows = np.arange(len(table))
            rows = rows if column is None else rows[~np.isnan(table[:, column])]
            if not len(rows):
                continue
            # The first column again, for the ends of longitudes that cross the date line.
            for values in (*table[rows, :-1].T, table[rows, 0] % 360):
                if not np.isnan(values).all():
                    keep[rows[[np.nanargmin(values), np.nanargmax(values)]]] = True
            earlier = np.r_[np.full(_REPEATS, -1), keys[rows]][: len(rows)]
            rows = rows[keys[rows] != earlier]
            coarse, found = self._roles(keys[rows], centres, last)
            keep[rows] |= coarse | found.even | found.close
            for role, new in zip(roles, found):
                role[rows] = np.maximum(role[rows], new)
        return table[keep], roles.take(np.flatnonzero(keep))
