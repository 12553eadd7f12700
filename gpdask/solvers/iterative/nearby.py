"""Which observations a tile of targets starts from, and how the targets are cut into tiles."""

from collections.abc import Iterator
from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from gpdask.spatial.ordering import MortonCurve, build_tree
from gpdask.spatial.partition import bounding_box

#: What a tile's Python costs, in flops.
_OVERHEAD = 2e7
#: A tile's longest side, in distances to its last neighbour.
_WIDEST = 3.75
#: Between the neighbours of places that are further apart than this, some would be left out.
_SPACING = 0.75
#: The most neighbours from each coarser layer, before a search finds which ones matter.
COARSE = 24
#: From this size on, a window's targets are taken through sketches.
SKETCHED = 1000


def tile_flops(size: Any, targets: Any, kernel: float) -> Any:
    """What a window of that size costs. Small factors run at about half the rate of products."""
    solving = np.where((size < SKETCHED) | (targets < 300), 1.3, 0.5) * targets
    return _OVERHEAD + size**3 / 2 + size * size * (solving + kernel / 2) + size * targets * kernel


def window_size(count: float, sides: np.ndarray) -> Any:
    """About how many points lie within reach of a box, if ``count`` do of one target."""
    return count * np.prod(1 + 0.55 * sides, axis=-1)


def halves(rows: np.ndarray, places: np.ndarray) -> list[np.ndarray]:
    """Split ``rows`` at the middle of their box, so that a tile does not bridge empty space."""
    along = max(places.T, key=np.ptp)
    low = along <= (along.min() + along.max()) / 2
    if low.all():  # the ends are neighbouring floats
        low = along < along.max()
    return [rows[~low], rows[low]]


@cache
def _unit_nodes(shape: tuple[int, ...]) -> np.ndarray:
    return np.array(list(product(*(np.linspace(0, 1, count) for count in shape))))


def _anchors(columns: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """The columns nearest to the nodes of a lattice on their box, along its three longest sides."""
    axes = np.argsort(-sides)[:3]
    places = columns[axes] - columns[axes].min(axis=1, keepdims=True)
    shape = np.clip(np.ceil(sides[axes] / _SPACING), 1, _WIDEST / _SPACING).astype(int) + 1
    nodes = _unit_nodes(tuple(shape.tolist())) * places.max(axis=1)
    nearest = (2 * nodes @ places - np.square(places).sum(axis=0)).argmax(axis=1)
    return np.asarray(columns.T[list(set(nearest.tolist()))])


class Tile(NamedTuple):
    """Targets that share a window."""

    rows: np.ndarray
    #: The places whose neighbours make the window.
    anchors: np.ndarray
    #: The (layers, `COARSE`) observations from ever further around, nearest first.
    coarse: np.ndarray


class LayeredSearch:
    """Searches all observations, and ever thinner layers of them that reach further."""

    def __init__(self, places: np.ndarray, coarse_first: np.ndarray) -> None:
        self.tree, self.size = build_tree(places), len(places)
        self.layers, count = [], len(places) // 8
        while count >= 6:
            rows = coarse_first[:count]
            self.layers.append((rows, build_tree(places[rows])))
            count //= 4

    def coarse(self, centres: np.ndarray, count: int) -> np.ndarray:
        """The (centres, layers, count) nearest rows. A small layer repeats its last."""
        found = np.empty((len(centres), len(self.layers), count), dtype=np.intp)
        for at, (rows, tree) in enumerate(self.layers):
            ranks = np.minimum(np.arange(1, count + 1), tree.n)
            found[:, at] = rows[tree.query(centres, ranks)[1]]
        return found

    def around(self, anchors: np.ndarray, count: int, coarse: np.ndarray | int = 12) -> np.ndarray:
        """The ascending rows of the ``count`` nearest to any anchor, and some from each layer.

        ``coarse`` is their number, or the rows themselves.
        """
        if not isinstance(coarse, np.ndarray):
            coarse = self.coarse(anchors.mean(axis=0)[None], coarse)
        near = self.tree.query(anchors, min(count, self.size))[1]
        rows = np.sort(np.concatenate([near.ravel(), coarse.ravel()]))
        return np.concatenate([rows[:1], rows[1:][rows[1:] > rows[:-1]]])

    def reach(self, places: np.ndarray, count: int) -> np.ndarray:
        """The distance from each place to its ``count``-th nearest observation."""
        return np.asarray(self.tree.query(places, [min(count, self.size)])[0][:, 0])

    def tiles(self, places: np.ndarray, count: int, kernel: float) -> Iterator[Tile]:
        """Cut the places into tiles, which follow each other along a Morton curve.

        A larger tile shares its factor among more targets, but needs a larger window.
        """
        keys = MortonCurve.through(bounding_box(places)).keys(places)
        order = np.argsort(keys)
        keys, columns, starts = keys[order], places[order].T.copy(), np.zeros(1, dtype=np.intp)
        sides, new = np.empty((1, len(columns))), np.ones(1, dtype=bool)
        while new.any():
            stops = np.append(starts[1:], len(keys))
            low, high = (f.reduceat(columns, starts, axis=1).T for f in (np.minimum, np.maximum))
            first, last = starts[new], stops[new] - 1
            ends = columns.T[np.r_[first, (first + last) // 2, last]]
            reach = self.reach(ends, count).reshape(3, -1).min(axis=0)
            sides[new] = (high - low)[new] / np.maximum(reach, 1e-100)[:, None]
            new[new] = self._too_large(sides[new], last + 1 - first, count, kernel)
            new &= keys[starts] < keys[stops - 1]
            # A run is cut at the highest bit in which its keys differ.
            bits = np.searchsorted(
                2 ** np.arange(1, 63), (keys[starts] ^ keys[stops - 1])[new], "right"
            )
            cuts = np.searchsorted(keys, keys[stops[new] - 1] >> bits << bits)
            sides, new = (np.repeat(a, 1 + new, axis=0) for a in (sides, new))
            starts = np.sort(np.r_[starts, cuts])
        coarse = self.coarse((low + high) / 2, COARSE)
        for start, stop, box, layers in zip(starts, stops, sides, coarse):
            yield Tile(order[start:stop], _anchors(columns[:, start:stop], box), layers)

    def _too_large(
        self, sides: np.ndarray, targets: np.ndarray, count: int, kernel: float
    ) -> np.ndarray:
        longest = np.arange(sides.shape[1]) == sides.argmax(axis=1)[:, None]
        whole, half = (
            tile_flops(np.minimum(window_size(count, box), self.size), targets / parts, kernel)
            for box, parts in ((sides, 1), (sides / (1 + longest), 2))
        )
        return np.asarray(
            ((sides.max(axis=1) > _WIDEST) | (whole > 2 * half)) & (count < self.size)
        )
