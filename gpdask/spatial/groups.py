"""Points that belong together, and the distances between such groups."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import ConvexHull, QhullError, cKDTree

from gpdask.spatial.neighbours import build_tree
from gpdask.spatial.partition import bounding_box

_PROBES = 400


def number_rows(*columns: np.ndarray) -> np.ndarray:
    """Labels from 0 up that are equal where all the ``columns`` are, and sort as the rows do."""
    labels = np.unique(columns[0], return_inverse=True)[1]
    for column in columns[1:]:
        if labels.max() + 1 < len(labels):
            ranks = np.unique(column, return_inverse=True)[1]
            labels = np.unique(labels * len(labels) + ranks, return_inverse=True)[1]
    return labels


def cell_labels(points: np.ndarray, side: float) -> np.ndarray:
    """The cube that each point lies in. The odd shift keeps regular grids off the faces."""
    return number_rows(*np.floor((points - bounding_box(points)[0]) / side + 0.3183).T)


def centres(points: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """The mean of each group."""
    sums = np.column_stack([np.bincount(labels, column) for column in points.T])
    return np.asarray(sums / np.bincount(labels)[:, None])


def radii(points: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Each group's root mean square distance from its mean."""
    squares = np.square(points - centres(points, labels)[labels]).sum(axis=1)
    return np.asarray(np.sqrt(np.bincount(labels, squares) / np.bincount(labels)))


def _connected(pairs: np.ndarray, count: int) -> np.ndarray:
    graph = sparse.coo_array((np.ones(pairs.shape[1], bool), tuple(pairs)), (count, count))
    return np.asarray(connected_components(graph, directed=False)[1])


def link(points: np.ndarray, reach: float) -> np.ndarray:
    """Label the clusters that steps of about ``reach`` or less connect: single linkage."""
    # Cells stand in for their points, so that a dense spot does not make n² pairs.
    cells = cell_labels(points, reach / 4)
    nodes = centres(points, cells)
    pairs = build_tree(nodes).query_pairs(reach, output_type="ndarray")
    return np.asarray(_connected(pairs.T, len(nodes))[cells])


def in_rows(tree: cKDTree) -> bool:
    """Whether most points lie straight between their two nearest neighbours."""
    sample = tree.data[:: tree.n // _PROBES + 1]
    one, other = tree.data[tree.query(sample, [2, 3])[1].T] - sample
    lengths = np.linalg.norm(one, axis=1) * np.linalg.norm(other, axis=1)
    return bool(np.mean((one * other).sum(axis=1) < -0.9 * lengths) > 0.6)


def trace_lines(points: np.ndarray, gap: float) -> tuple[np.ndarray, complex] | None:
    """Label the lines that 2-D points lie on, some four ``gap`` apart; or None if they do not.

    A line runs on through crossings and short breaks, and ends where it turns. Also returns
    their mean direction, as ``exp(2iθ)`` times how much they agree on it.
    """
    cells = cell_labels(points, gap / 2)
    nodes = centres(points, cells)
    pairs = build_tree(nodes).query_pairs(6 * gap, output_type="ndarray").T
    spots = nodes @ [1, 1j]
    steps = spots[pairs[0]] - spots[pairs[1]]
    lengths = abs(steps)
    # Doubled angles make opposite steps agree, and the nearest nodes have the most say.
    near = lengths < 2.5 * gap
    votes = (steps[near] / lengths[near]) ** 2 * np.exp(-np.square(lengths[near] / gap))
    headings, weights = np.zeros(len(nodes), complex), np.full(len(nodes), 1e-9)
    for side in pairs[:, near]:
        np.add.at(headings, side, votes)
        np.add.at(weights, side, abs(votes))
    clear = abs(headings) > 0.6 * weights
    if clear[cells].mean() < 0.5:
        return None
    sectors = np.round(np.angle(headings * headings[clear].sum().conj()) / (np.pi / 2)) % 4
    aside = abs((steps * np.exp(-0.5j * np.angle(headings))[pairs]).imag).max(axis=0)
    along = clear[pairs].all(axis=0) & (sectors[pairs[0]] == sectors[pairs[1]])
    along &= aside < np.minimum(0.5 * gap, 0.4 * lengths)
    lines = _connected(pairs[:, along], len(nodes))
    long = np.bincount(lines)[lines] >= 5
    if long[cells].mean() < 0.5:
        return None
    labels = number_rows(lines[long][build_tree(nodes[long]).query(nodes)[1]][cells])
    return labels, complex(np.mean(headings[clear] / abs(headings[clear])))


def trace_tracks(points: np.ndarray, stretch: float) -> np.ndarray | None:
    """Label the holes or drives that the rows follow in their order; or None if they follow none.

    A track with over a tenth of the whole way is cut into pieces of up to that length,
    and no longer than ``stretch``.
    """
    steps = np.diff(points, axis=0)
    lengths = np.linalg.norm(steps, axis=1)
    step = np.quantile(lengths, 0.6)
    joined, moving = lengths < 6 * step, lengths > 0.3 * step
    pairs = (joined & moving)[1:] & (joined & moving)[:-1]
    onward = (steps[1:] * steps[:-1]).sum(axis=1) > 0.8 * lengths[1:] * lengths[:-1]
    if pairs.mean() < 0.4 or onward[pairs].mean() < 0.7:
        return None
    tracks, way = np.r_[0, np.cumsum(~joined)], np.r_[0, lengths * joined]
    long = np.bincount(tracks, way)[tracks] > way.sum() / 10
    labels = number_rows(tracks, long * (np.cumsum(way) // min(stretch, way.sum() / 10)))
    # The rows of a grid follow each other too, but their nearest points are in other rows.
    some = slice(None, None, len(points) // _PROBES + 1)
    near = build_tree(points).query(points[some], 3)[1]
    return labels if (labels[near] == labels[some, None]).all(axis=1).mean() > 0.3 else None


def within_hull(points: np.ndarray, probes: np.ndarray) -> np.ndarray:
    """Which ``probes`` are in the convex hull of ``points``. A flat hull holds none."""
    if points.shape[1] == 1:
        return np.asarray((probes[:, 0] >= points.min()) & (probes[:, 0] <= points.max()))
    try:
        facets = ConvexHull(points[:: len(points) // 5000 + 1]).equations
    except QhullError:
        return np.zeros(len(probes), dtype=bool)
    return np.asarray((probes @ facets[:, :-1].T + facets[:, -1] <= 0).all(axis=1))


def spacing_and_gap(tree: cKDTree) -> tuple[float, float]:
    """The typical distance from a point to the next, and from a map's cell to the nearest point.

    The two are equal for scattered points. Between lines or clusters the second is far larger.

    Probes step away from the points in random directions. While they cross empty space, their
    distance to the data grows with the step; the gap is where that ends for the last time.
    Starting from the points keeps the bays and corners of a region from counting.
    """
    points, random = tree.data, np.random.default_rng(0)
    starts = points[random.integers(tree.n, size=_PROBES)]
    spacing = float(np.median(tree.query(starts, [2])[0]))
    extent = float(np.ptp(bounding_box(points), axis=0).max())
    directions = random.normal(size=starts.shape)
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    steps = extent / 3 * 0.7 ** np.arange(30)
    steps = steps[steps > spacing]
    probes = starts + steps[:, None, None] * directions
    inside = within_hull(points, probes.reshape(-1, points.shape[1])).reshape(probes.shape[:2])
    for step, at_step, kept in zip(steps, probes, inside):
        if kept.sum() > _PROBES / 10:
            gap = float(np.median(tree.query(at_step[kept])[0]))
            if gap > 0.25 * step:
                return spacing, gap
    return spacing, min(spacing, extent)
