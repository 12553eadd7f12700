"""Several variables as one field, whose last coordinate is the number of the variable."""

import dataclasses
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import ClassVar

import numpy as np

from gpdask.backend import Array
from gpdask.kernels.base import Kernel, Leaf, Linearised, Sum, factors_of, terms_of
from gpdask.kernels.geometry import Pairs

#: A kernel of space, and the covariances of the variables in it.
Structure = tuple[Kernel, np.ndarray]


@dataclass(frozen=True, repr=False)
class Coregional(Leaf):
    """``variance * matrix[a, b]``, where the one axis that it reads holds ``a`` and ``b``."""

    matrix: tuple[tuple[float, ...], ...] = ()
    stationary: ClassVar[bool] = False
    level: ClassVar[bool] = False

    def _cells(self, pairs: Pairs) -> Array:
        """Where each pair's two variables are in the flattened matrix."""

        def compute() -> Array:
            a, b = (side[..., 0].astype(np.int64) for side in pairs.select(self.axes or ()))
            return a * len(self.matrix) + b

        return pairs.cached(("cells", self.axes, len(self.matrix)), compute)

    def _evaluate(self, pairs: Pairs) -> Array:
        entries = pairs.backend.asarray(self.variance * np.ravel(self.matrix))
        return entries.take(self._cells(pairs))

    def _reaches(self, points: Pairs, patch: Pairs) -> Array:
        mixed = bool(patch.distance(self.axes or ()).any())
        return points.backend.xp.full(points.shape, mixed)


@dataclass(frozen=True, repr=False)
class FactoredCoregional(Coregional):
    """A `Coregional` whose matrix is ``A Aᵀ``, so that whatever a fit tries is positive definite.

    Each row of the lower triangular ``A`` is a variable's standard ``deviation`` times a unit
    vector. That points along ``(sinh(direction)…, 1)``, with the directions listed row by row.
    """

    deviation: tuple[float, ...] = ()
    direction: tuple[float, ...] = ()
    fitted: ClassVar[tuple[str, ...]] = ("deviation", "direction")
    _signed: ClassVar[tuple[str, ...]] = ("direction",)

    def __post_init__(self) -> None:
        count = len(self.deviation)
        below, rows = np.nonzero(np.tri(count, k=-1)), np.eye(count)
        rows[below] = np.sinh(self.direction)
        norms = np.linalg.norm(rows, axis=1, keepdims=True)
        root = rows / norms * np.array(self.deviation)[:, None]
        self._set("_factor", (root, rows, norms, below))
        self._set("matrix", tuple(map(tuple, (root @ root.T).tolist())))

    def half_log_determinant(self) -> tuple[float, np.ndarray]:
        """``½ log|R|`` of the matrix's correlations, and its derivatives by the directions."""
        _, rows, norms, below = vars(self)["_factor"]
        return -np.log(norms).sum(), -(rows / norms**2)[below] * np.cosh(self.direction)

    def _linearise(self, pairs: Pairs) -> Linearised:
        """The derivatives come summed over the pairs: one pass serves all of them, however many."""
        root, rows, norms, below = vars(self)["_factor"]

        def derivatives(weight: Array) -> np.ndarray:
            by_cell = np.bincount(self._cells(pairs), weight, root.size).reshape(root.shape)
            by_root = self.variance * (by_cell + by_cell.T) @ root
            by_deviation = (by_root * root).sum(axis=1)
            by_row = by_root * np.array(self.deviation)[:, None] / norms
            by_row -= by_deviation[:, None] * rows / norms**2
            return np.concatenate([by_deviation, by_row[below] * np.cosh(self.direction)])

        return Linearised(self._evaluate(pairs), derivatives)


def in_space(kernel: Kernel, dimensions: int) -> Kernel:
    """Make a kernel read only the coordinates of a place, and not a label that follows them."""
    every = tuple(range(dimensions))
    return kernel.map(lambda leaf: dataclasses.replace(leaf, axes=leaf.axes or every))


def coupled(structures: Sequence[Structure], dimensions: int) -> Kernel:
    """The linear model of coregionalisation ``Σ kₛ(x, x′) Bₛ[a, b]``, as one kernel."""
    terms = [
        in_space(kernel, dimensions)
        * Coregional(1.0, tuple(map(tuple, matrix.tolist())), axes=(dimensions,))
        for kernel, matrix in structures
    ]
    return Sum(tuple(terms))


def structures_of(kernel: Kernel) -> list[Structure]:
    """The inverse of `coupled`."""
    structures = []
    for *factors, last in map(factors_of, terms_of(kernel)):
        assert isinstance(last, Coregional)
        structures.append((reduce(operator.mul, factors), np.array(last.matrix)))
    return structures


def marginal(structures: Sequence[Structure], variable: int) -> Kernel:
    """The kernel of one variable."""
    shares = ((kernel, float(matrix[variable, variable])) for kernel, matrix in structures)
    first, *rest = (kernel * share for kernel, share in shares if share)
    return sum(rest, first)
