"""The open nodes of a lattice, the links between them, and the precision of a field on those.

The field solves ``(1 - ∇·H∇) x = white noise`` by finite volumes (Lindgren, Rue and Lindström,
2011). No flux passes a link that a barrier cuts. Such a shore reflects, which would double the
variance along it and more in an inlet, so each node is rescaled by its own exact deviation.
"""

from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from gpdask.linalg.sparse.analysis import SparseAnalysis, narrowed, with_analysis
from gpdask.linalg.sparse.factor import SparseCholesky
from gpdask.meshes.barriers import Barrier, RasterField
from gpdask.meshes.lattice import KM_PER_DEGREE, NodeLattice
from gpdask.meshes.terms import Term, smoothness
from gpdask.runtime.resources import split

#: The degrees of latitude over which `Mesh.stretch` fades.
_TROPICS = 15.0
#: The nodes that are tested against a barrier at a time, and the unit precisions that are kept.
_RUN, _KEPT = 1 << 17, 4
#: Fewer linked nodes than this are no basin.
_BASIN = 4
#: An entry that changes nothing, but keeps its place in a sparse sum.
PRESENT = 1e-150


class Interpolation(NamedTuple):
    """The (points, nodes) weights of a field, and which points lie inside a barrier.

    A point that is outside, but sees no node, has no weights either.
    """

    weights: sparse.csr_array
    inside: np.ndarray

    @property
    def sees(self) -> np.ndarray:
        """Whether each point sees a node."""
        return np.asarray(np.diff(self.weights.indptr) > 0)

    @property
    def blank(self) -> np.ndarray:
        """NaN inside a barrier, and 0 elsewhere."""
        return np.where(self.inside, np.nan, 0.0)


class Mesh:
    """A ``lattice`` less what a ``barrier`` covers or cuts.

    ``azimuth``, in degrees from the second axis, turns the anisotropy from place to place. Near
    the equator the first length is longer by the factor ``exp(stretch)``.
    """

    def __init__(
        self,
        lattice: NodeLattice,
        barrier: Barrier | None,
        azimuth: RasterField | float | None,
        stretch: float = 0.0,
    ) -> None:
        self.lattice, self.barrier, self.azimuth, self.stretch = lattice, barrier, azimuth, stretch
        size = int(np.prod(lattice.shape))
        #: The lattice's number of each open node, and the inverse, with a last entry for -1.
        self.index = np.arange(size, dtype=np.int32)
        if barrier is not None:
            inside = [barrier.holds(lattice.at(self.index[part])) for part in split(size, _RUN)]
            self.index = self.index[~np.concatenate(inside)]
        if not len(self.index):
            raise ValueError(
                "the barriers cover everything; they must be True, or filled, only where the way "
                "is blocked, such as `depth > floor` for a sea floor"
            )
        self._number = np.full(size + 1, -1, dtype=np.int32)
        self._number[self.index] = np.arange(len(self.index))
        #: For each axis, each node's next one if the link to it is open, or else -1.
        self.links = [self._links(axis) for axis in range(len(lattice.axes))]
        if barrier is not None:
            self._close_strays()
        self._precisions: dict[Any, tuple[sparse.csr_array, float]] = {}
        #: That of the latest precision.
        self.analysis: SparseAnalysis | None = None

    def __len__(self) -> int:
        return len(self.index)

    def __getstate__(self) -> dict[str, Any]:
        light = len(self) < 100_000
        state = {k: v for k, v in vars(self).items() if k != "cell_pairs"}
        return state | {"analysis": None, "_precisions": self._precisions if light else {}}

    def __sizeof__(self) -> int:
        return 8 * len(self) * (2 + len(self.links))

    def _towards(self, starts: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """The points of some ``nodes``, with longitudes that go on from those of the ``starts``."""
        ends = self.lattice.at(nodes)
        if self.lattice.spherical:
            ends[:, 0] -= 360 * np.round((ends[:, 0] - starts[:, 0]) / 360)
        return ends

    def _links(self, axis: int) -> np.ndarray:
        links = self._number[self.lattice.following(self.index, axis)]
        rows = np.flatnonzero(links >= 0)
        for some in (rows[part] for part in split(len(rows), _RUN)) if self.barrier else ():
            assert self.barrier is not None
            starts = self.lattice.at(self.index[some])
            links[
                some[self.barrier.crosses(starts, self._towards(starts, self.index[links[some]]))]
            ] = -1
        return links

    def _basins(self) -> np.ndarray:
        """For each node, a number for those that it can reach."""
        rows = [np.flatnonzero(links >= 0) for links in self.links]
        pairs = (
            np.concatenate(rows),
            np.concatenate([links[r] for links, r in zip(self.links, rows)]),
        )
        graph = sparse.coo_array((np.ones(len(pairs[0])), pairs), shape=(len(self),) * 2)
        return np.asarray(connected_components(graph, directed=False)[1])

    def _close_strays(self) -> None:
        """Drop the few nodes in a cove that have lost their links to the water that they see."""
        basins = self._basins()
        if not len(small := np.flatnonzero(np.bincount(basins)[basins] < _BASIN)):
            return
        self._number[self.index[small]] = -1
        strays = basins[small[self._nearest_visible(self.lattice.at(self.index[small]))[1]]]
        kept = ~np.isin(basins, strays)
        renumbered = np.r_[np.cumsum(kept) - 1, -1].astype(np.int32)
        self.index, self.links = self.index[kept], [renumbered[links[kept]] for links in self.links]
        self._number[self.index] = np.arange(len(self.index))

    @cached_property
    def _whole_cells(self) -> np.ndarray:
        """For each node of the lattice, whether its cell has all its corners and all its links."""
        corners, d = self._number[self.lattice.cell_corners(self.index)], len(self.links)
        whole = (corners >= 0).all(axis=1)
        for corner, offsets in zip(corners.T, product((0, 1), repeat=d)):
            for axis in np.flatnonzero(np.equal(offsets, 0)):
                whole &= self.links[axis][corner] >= 0
        return np.isin(np.arange(len(self._number)), self.index[whole], kind="table")

    def _visible(self, points: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """Which of the lattice's (points, k) ``nodes`` are open, and in their point's sight."""
        assert self.barrier is not None
        at, column = np.nonzero(visible := self._number[nodes] >= 0)
        if len(at):  # a point on the very edge of a barrier is on the open side
            ends = self._towards(starts := points[at], nodes[at, column])
            visible[at, column] = ~self.barrier.crosses(starts + 1e-6 * (ends - starts), ends)
        return np.asarray(visible)

    def _nearest_visible(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A node of the cells around each point, and whether any is in sight."""
        steps = self.lattice.steps
        shifts = np.array([*product((-1, 1), repeat=len(steps))]) * steps
        nodes = np.hstack([self.lattice.corners(points + shift)[0] for shift in shifts])
        starts = np.repeat(points, nodes.shape[1], axis=0)
        lags = np.square((self._towards(starts, nodes.ravel()) - starts) / steps).sum(axis=1)
        lags = np.where(self._visible(points, nodes), lags.reshape(nodes.shape), np.inf)
        return nodes[np.arange(len(nodes)), lags.argmin(axis=1)], np.isfinite(lags.min(axis=1))

    def interpolation(self, points: np.ndarray) -> Interpolation:
        """Linear, among the corners of each point's cell that no barrier hides from it.

        A point in a cove that sees none takes the nearest node that it does see.
        """
        inside = np.zeros(len(points), dtype=bool)
        if self.barrier is not None and len(points):
            points, inside = self.barrier.settled(points)
        nodes, weights = self.lattice.corners(points)
        if self.barrier is not None and len(points):
            weights[inside] = 0
            shore = np.flatnonzero(~self._whole_cells[nodes[:, 0]] & ~inside)
            shares = (weights[shore] + 1e-9) * self._visible(points[shore], nodes[shore])
            weights[shore] = shares / np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)
            if len(lost := shore[~shares.any(axis=1)]):
                nodes[lost, 0], weights[lost, 0] = self._nearest_visible(points[lost])
        starts = np.arange(0, weights.size + 1, weights.shape[1])
        arrays = weights.ravel(), np.maximum(self._number[nodes], 0).ravel(), starts
        matrix = narrowed(sparse.csr_array(arrays, shape=(len(points), len(self))))
        matrix.eliminate_zeros()
        return Interpolation(matrix, inside)

    @cached_property
    def cell_pairs(self) -> sparse.csr_array:
        """True at the pairs of nodes that share a cell."""
        every = np.arange(len(self._number) - 1, dtype=np.int32)
        corners = self._number[self.lattice.cell_corners(every)]
        known = corners >= 0
        starts = np.r_[0, np.cumsum(known.sum(axis=1))]
        cells = sparse.csr_array(
            (np.ones(starts[-1], np.float32), corners[known], starts), shape=(len(every), len(self))
        )
        return narrowed(cells.T @ cells).astype(bool)

    @property
    def places(self) -> np.ndarray:
        """A point for each node, in which links have a length near 1, to dissect them by."""
        places = np.column_stack(np.unravel_index(self.index, self.lattice.shape)).astype(float)
        if self.lattice.periodic:  # folded, so that the seam's two sides are neighbours
            around = self.lattice.shape[0]
            side = around / (2 * np.pi) * np.sin(2 * np.pi * places[:, 0] / around)
            places[:, 0] = np.minimum(places[:, 0], around - places[:, 0])
            return np.column_stack([places, side])
        return places

    @property
    def is_cut(self) -> bool:
        """Whether the barrier takes any node or link."""
        whole = [self.lattice.following(self.index, axis) for axis in range(len(self.links))]
        return not all(map(np.array_equal, self.links, whole))

    def basins_without(self, read: np.ndarray) -> int:
        """How many basins have no node that is ``read``, yet reach in among those that are."""
        basins = self._basins()
        nodes = np.column_stack(np.unravel_index(self.index, self.lattice.shape))
        among = ((nodes > nodes[read].min(axis=0)) & (nodes < nodes[read].max(axis=0))).all(axis=1)
        return int(
            ((np.bincount(basins, among) >= _BASIN) & (np.bincount(basins, read) == 0)).sum()
        )

    def _diffusion(self, term: Term, points: np.ndarray) -> tuple[list[Any], Any]:
        """The diagonal of ``H`` at each node, and its entry for x and y."""
        squares: list[Any] = list(np.square(term.lengths) / (2 * smoothness(len(term.lengths))))
        if len(squares) == 1:
            return squares, 0.0
        if self.stretch:
            squares[0] = squares[0] * np.exp(
                2 * self.stretch * np.exp(-np.square(points[:, 1] / _TROPICS))
            )
        azimuth = self.azimuth(points) if isinstance(self.azimuth, RasterField) else self.azimuth
        angle = np.radians(term.azimuth if azimuth is None else np.asarray(azimuth, dtype=float))
        # Where the direction is not known, neither length is the longer.
        along, across = (
            np.where(np.isnan(angle), np.sqrt(squares[0] * squares[1]), s) for s in squares[:2]
        )
        east, north = np.sin(angle := np.nan_to_num(angle)), np.round(np.cos(angle), 15)
        squares[:2] = along * east**2 + across * north**2, along * north**2 + across * east**2
        return squares, (along - across) * east * north

    def _sides(
        self, axis: int, points: np.ndarray
    ) -> tuple[np.ndarray, list[tuple[np.ndarray, sparse.csr_array]]]:
        """Each node's width along an axis; and each side's share, with the derivative there."""
        lattice, size = self.lattice, len(self)
        at, unit = np.unravel_index(self.index, lattice.shape)[axis], np.ones(size)
        if lattice.spherical and axis < 2:
            unit = KM_PER_DEGREE * (unit if axis else np.cos(np.radians(points[:, 1])))
        before, after = (unit * lattice.intervals(axis)[at + step] for step in (0, 1))
        low = np.flatnonzero(self.links[axis] >= 0)
        high, sides = self.links[axis][low], []
        for rows, steps in ((low, after), (high, before)):
            entries = (
                np.r_[-1 / steps[rows], 1 / steps[rows]],
                (np.r_[rows, rows], np.r_[low, high]),
            )
            sides.append((steps / (before + after), sparse.csr_array(entries, shape=(size, size))))
        return (before + after) / 2, sides

    def _operator(self, term: Term) -> sparse.csr_array:
        """``V^(-1/2) (V + G)``, with the volumes ``V`` and the stiffness ``G``."""
        points = self.lattice.at(self.index)
        widths, sides = zip(*(self._sides(axis, points) for axis in range(len(self.links))))
        volumes, (diagonal, mixed) = (
            np.prod(np.divide(widths, np.array(term.lengths)[:, None]), axis=0),
            self._diffusion(term, points),
        )
        total = sparse.diags_array(volumes)
        for entry, pair in zip(diagonal, sides):
            for share, slope in pair:
                total = total + slope.T @ (slope * (volumes * share * entry)[:, None])
        for (first, along_x), (second, along_y) in product(*sides[:2]) if np.any(mixed) else ():
            cross = along_x.T @ (along_y * (volumes * first * second * mixed)[:, None])
            total = total + cross + cross.T
        return sparse.csr_array(total * volumes[:, None] ** -0.5)

    def _normalised(self, term: Term, device: str) -> tuple[sparse.csr_array, float]:
        """Its entries include `cell_pairs`, so that a posterior's are in the same places."""
        matrix = narrowed(self._operator(term))
        matrix = matrix.T @ matrix + self.cell_pairs.astype(float) * PRESENT
        matrix, self.analysis = with_analysis(matrix, self.places, self.analysis)
        factor = SparseCholesky(self.analysis, matrix.data, device)
        deviations, logdet = np.sqrt(factor.selected_inverse().diagonal()), factor.logdet
        del factor
        matrix.data *= deviations[matrix.indices]
        matrix.data *= np.repeat(deviations, np.diff(matrix.indptr))
        return matrix, logdet + 2 * np.log(deviations).sum()

    def precision(self, term: Term, device: str) -> tuple[sparse.csr_array, float]:
        """That of a field with the term's variance at every node, and its log-determinant."""
        if (key := (term.lengths, term.azimuth, self.stretch)) not in self._precisions:
            found = self._normalised(term, device)
            self._precisions = dict(list(self._precisions.items())[1 - _KEPT :]) | {key: found}
        matrix, logdet = self._precisions[key]
        scaled = matrix.data / term.variance, matrix.indices, matrix.indptr
        return sparse.csr_array(scaled, matrix.shape), logdet - len(self) * np.log(term.variance)

    def spacing(self) -> np.ndarray:
        """The even steps in the units of a kernel's lengths, which on the sphere are km."""
        steps = self.lattice.steps
        if self.lattice.spherical:
            steps[:2] = steps[1] * KM_PER_DEGREE
        return steps

    def to_plain(self) -> dict[str, Any]:
        """What was chosen, for saving. The barrier and the azimuth are among the keywords."""
        lattice = self.lattice
        return {"axes": list(lattice.axes), "periodic": lattice.periodic, "stretch": self.stretch}
