"""Which observations a tile of targets starts from, and how the targets are cut into tiles."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from gpdask.spatial.ordering import build_tree

#: What a tile's Python costs, in flops.
_OVERHEAD = 2e7
#: A tile's longest side, in distances to its last neighbour.
_WIDEST = 1.5
#: Along a side this long, the neighbours of the corners would leave out some of the middle's.
_LONG = 0.7
#: Neighbours from each coarser layer.
_COARSE = 12
#: From this size on, a window's targets are taken through sketches.
SKETCHED = 1000


def tile_flops(size: float, targets: float, kernel: float) -> float:
    """What a window of that size costs. Small factors run at about half the rate of products."""
    return (
        _OVERHEAD
        + size**3 / 2
        + size * size * ((1.3 if size < SKETCHED or targets < 300 else 0.5) * targets + kernel / 2)
        + size * targets * kernel
    )


def window_size(count: float, sides: np.ndarray) -> float:
    """About how many points lie within reach of a box, if ``count`` do of one target."""
    return float(count * np.prod(1 + 0.55 * sides))


def halves(rows: np.ndarray, places: np.ndarray) -> list[np.ndarray]:
    """Split ``rows`` at the middle of their box, so that a tile does not bridge empty space."""
    along = max(places.T, key=np.ptp)
    low = along <= (along.min() + along.max()) / 2
    if low.all():  # the ends are neighbouring floats
        low = along < along.max()
    return [rows[~low], rows[low]]


def _outline(places: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """The columns nearest to the corners of their box, and to the middles of its long sides."""
    places = places - places.min(axis=1, keepdims=True)
    lines = [(0, end / 2, end)[:: 1 + (side < _LONG)] for end, side in zip(places.max(1), sides)]
    nodes = np.array(list(product(*lines)))
    return np.unique((2 * nodes @ places - np.square(places).sum(axis=0)).argmax(axis=1))


class LayeredSearch:
    """Searches all observations, and ever thinner layers of them that reach further."""

    def __init__(self, places: np.ndarray, coarse_first: np.ndarray) -> None:
        self.tree, self.size = build_tree(places), len(places)
        self.layers, count = [], len(places) // 8
        while count >= _COARSE // 2:
            rows = coarse_first[:count]
            self.layers.append((rows, build_tree(places[rows])))
            count //= 4

    def around(self, anchors: np.ndarray, count: int, coarse: int = _COARSE) -> np.ndarray:
        """The ascending rows of the ``count`` nearest to any anchor, and a few from each layer."""
        neighbours = [self.tree.query(anchors, min(count, self.size))[1].ravel()]
        centre = anchors.mean(axis=0)
        for rows, tree in self.layers:
            neighbours.append(rows[np.ravel(tree.query(centre, min(coarse, tree.n))[1])])
        return np.unique(np.concatenate(neighbours))

    def reach(self, places: np.ndarray, count: int) -> np.ndarray:
        """The distance from each place to its ``count``-th nearest observation."""
        return np.asarray(self.tree.query(places, [min(count, self.size)])[0][:, 0])

    def tiles(
        self, places: np.ndarray, count: int, kernel: float
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The rows of each tile, in a walk from neighbour to neighbour, and its outermost places.

        A larger tile shares its factor among more targets, but needs a larger window.
        """
        pending = [np.arange(len(places))]
        while pending:
            rows = pending.pop()
            columns = places[rows].T.copy()
            sides = columns.max(axis=1) - columns.min(axis=1)
            axes = np.argsort(-sides)[:3]
            along = columns[axes].sum(axis=0)
            ends = columns.T[[along.argmin(), along.argmax()]]
            sides /= max(self.reach(ends, count).min(), 1e-300)
            halved = np.where(np.arange(len(sides)) == axes[0], sides / 2, sides)
            whole, half = (
                tile_flops(min(window_size(count, box), self.size), len(rows) / parts, kernel)
                for box, parts in ((sides, 1), (halved, 2))
            )
            if count >= self.size or (sides.max() <= _WIDEST and whole <= 2 * half):
                yield rows, columns.T[_outline(columns[axes], sides[axes])]
            else:
                pending += halves(rows, columns.T)
