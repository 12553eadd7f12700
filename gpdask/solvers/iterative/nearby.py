"""Which observations a tile of targets starts from, and how the targets are cut into tiles."""

from typing import Any, NamedTuple

import numpy as np

from gpdask.spatial.neighbours import build_tree, query
from gpdask.spatial.ordering import MortonCurve
from gpdask.spatial.partition import bounding_box

#: What a tile's Python costs, in flops.
_OVERHEAD = 4e7
#: A tile's longest side, in distances to its last neighbour.
_WIDEST = 3.75
#: Between the neighbours of places that are further apart than this, some would be left out.
_SPACING = 0.75
#: The most neighbours from each coarser layer, before a search finds which ones matter.
COARSE = 24
#: The neighbours that one search finds.
_SEARCHED = 1 << 19
#: A long reach is measured on one in so many observations.
_THINNED = 8
#: From this size on, a window's targets are taken through sketches.
SKETCHED = 1000


def tile_flops(size: Any, targets: Any, kernel: float, kept: float = 1.0) -> Any:
    """What a window of that size costs, if pooling leaves the ``kept`` share of its rows.

    Small factors run at about half the rate of products.
    """
    rows = kept * size
    solving = np.where((rows < SKETCHED) | (targets < 300), 1.3, 0.5) * targets
    return _OVERHEAD + rows * rows * (rows / 2 + solving) + size * (size / 2 + targets) * kernel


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


def united(*rows: np.ndarray) -> np.ndarray:
    """The distinct rows in some arrays, ascending."""
    every = np.concatenate(rows, axis=None, dtype=np.int32)
    every.sort()
    return np.concatenate([every[:1], every[1:][every[1:] > every[:-1]]])


def _anchors(columns: np.ndarray, starts: np.ndarray, sides: np.ndarray) -> list[np.ndarray]:
    """For each run of columns, those nearest to the nodes of a lattice on its box.

    The lattice runs along the box's three longest ``sides``. A node with no column near has none.
    """
    counts, size = np.diff(starts, append=columns.shape[1]), round(_WIDEST / _SPACING) + 1
    ranks = np.argsort(np.argsort(-sides, axis=1), axis=1)
    steps = np.clip(np.ceil(sides / _SPACING), 1, size - 1) * (ranks < 3)
    nodes, squares = np.repeat(np.arange(len(starts)) * float(size**3), counts), 0.0
    for along, step, rank in zip(columns, steps.T, ranks.T):
        low, high = np.minimum.reduceat(along, starts), np.maximum.reduceat(along, starts)
        scale = step / np.maximum(high - low, 1e-300)
        scaled = (along - np.repeat(low, counts)) * np.repeat(scale, counts)
        nodes += (node := np.rint(scaled)) * np.repeat(size ** np.minimum(rank, 2), counts)
        squares += np.square(scaled - node)
    order = np.argsort(nodes + squares)  # the squares are under 1
    chosen = order[np.diff(nodes[order], prepend=-1) > 0]
    return np.split(
        columns.T[chosen], np.searchsorted(nodes[chosen] // size**3, range(1, len(starts)))
    )


class Tile(NamedTuple):
    """Targets that share a window."""

    rows: np.ndarray
    #: The places whose neighbours make the window.
    anchors: np.ndarray
    #: The (layers, `COARSE`) observations from ever further around, nearest first.
    coarse: np.ndarray


class LayeredSearch:
    """Searches all observations, and ever thinner layers of them that reach further."""

    def __init__(self, places: np.ndarray, coarse_first: np.ndarray, device: str = "cpu") -> None:
        self.tree, self.size = build_tree(places), len(places)
        #: For the neighbours of many tiles at once, and how many it finds in one search.
        self._bulk = self.tree if device == "cpu" else build_tree(places, device)
        self._searched = _SEARCHED * (1 if device == "cpu" else 8)
        self.thinned = build_tree(places[::_THINNED])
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

    def around(self, anchors: np.ndarray, count: int, coarse: int = 12) -> np.ndarray:
        """The `united` rows of each anchor's ``count`` nearest, and ``coarse`` of each layer."""
        near = self.tree.query(anchors, min(count, self.size))[1]
        return united(near, self.coarse(anchors.mean(axis=0)[None], coarse))

    def searched(
        self, tiles: list[Tile], count: int
    ) -> tuple[list[tuple[Tile, np.ndarray]], list[Tile]]:
        """The first tiles, each with its anchors' ``count`` nearest rows; and the other tiles."""
        count, ends = min(count, self.size), np.cumsum([len(tile.anchors) for tile in tiles])
        taken = max(int(np.searchsorted(ends, self._searched / count)), 1)
        anchors = np.vstack([tile.anchors for tile in tiles[:taken]])
        nearest = np.split(query(self._bulk, anchors, count)[1], ends[: taken - 1])
        return list(zip(tiles, nearest)), tiles[taken:]

    def reach(self, places: np.ndarray, count: int) -> np.ndarray:
        """The distance from each place to its ``count``-th nearest observation, or about that."""
        tree, rank = (
            (self.thinned, count // _THINNED) if count > 7 * _THINNED else (self.tree, count)
        )
        return np.asarray(tree.query(places, [min(rank, tree.n)])[0][:, 0])

    def tiles(
        self, places: np.ndarray, count: int, kernel: float, most: int, kept: float = 1.0
    ) -> list[Tile]:
        """Cut the places into tiles, which follow each other along a Morton curve.

        A larger tile shares its factor among more targets, but needs a larger window, which
        should stay under ``most`` rows.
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
            new[new] = self._too_large(sides[new], last + 1 - first, count, kernel, kept)
            rows = kept * np.minimum(1.5 * window_size(count, sides), self.size)
            new |= (rows > most) & (sides.max(axis=1) > 0.3)
            new &= keys[starts] < keys[stops - 1]
            # A run is cut at the highest bit in which its keys differ.
            bits = np.searchsorted(
                2 ** np.arange(1, 63), (keys[starts] ^ keys[stops - 1])[new], "right"
            )
            cuts = np.searchsorted(keys, keys[stops[new] - 1] >> bits << bits)
            sides, new = (np.repeat(a, 1 + new, axis=0) for a in (sides, new))
            starts = np.sort(np.r_[starts, cuts])
        coarse = self.coarse((low + high) / 2, COARSE)
        return list(
            map(Tile, np.split(order, starts[1:]), _anchors(columns, starts, sides), coarse)
        )

    def _too_large(
        self, sides: np.ndarray, targets: np.ndarray, count: int, kernel: float, kept: float
    ) -> np.ndarray:
        longest = np.arange(sides.shape[1]) == sides.argmax(axis=1)[:, None]
        whole, half = (
            tile_flops(
                np.minimum(window_size(count, box), self.size), targets / parts, kernel, kept
            )
            for box, parts in ((sides, 1), (sides / (1 + longest), 2))
        )
        return np.asarray(
            ((sides.max(axis=1) > _WIDEST) | (whole > 2 * half)) & (count < self.size)
        )
