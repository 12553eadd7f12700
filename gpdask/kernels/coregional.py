"""Several variables as one field, whose last coordinate is the number of the variable."""

import dataclasses
import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import ClassVar

import numpy as np

from gpdask.backend import Array
from gpdask.kernels.base import Kernel, Leaf, Sum, factors_of, terms_of
from gpdask.kernels.geometry import Pairs

#: A kernel of space, and the covariances of the variables in it.
Structure = tuple[Kernel, np.ndarray]


@dataclass(frozen=True, repr=False)
class Coregional(Leaf):
    """``variance * matrix[a, b]``, where the one axis that it reads holds ``a`` and ``b``."""

    matrix: tuple[tuple[float, ...], ...] = ()
    stationary: ClassVar[bool] = False
    level: ClassVar[bool] = False

    def _evaluate(self, pairs: Pairs) -> Array:
        a, b = (side[..., 0].astype(np.int64) for side in pairs.select(self.axes or ()))
        entries = pairs.backend.asarray(self.variance * np.ravel(self.matrix))
        return entries.take(a * len(self.matrix) + b)

    def _gradient(self, pairs: Pairs, weight: Array) -> list[Array]:
        return [(weight * self._evaluate(pairs)).sum()]

    def _reaches(self, points: Pairs, patch: Pairs) -> Array:
        mixed = bool(patch.distance(self.axes or ()).any())
        return points.backend.xp.full(points.shape, mixed)


def coupled(structures: Sequence[Structure], dimensions: int) -> Kernel:
    """``Σ kₛ(x, x′) Bₛ[a, b]``, for places of so many coordinates."""

    def in_space(leaf: Leaf) -> Leaf:
        return dataclasses.replace(leaf, axes=leaf.axes or tuple(range(dimensions)))

    terms = [
        kernel.map(in_space)
        * Coregional(1.0, tuple(map(tuple, matrix.tolist())), axes=(dimensions,))
        for kernel, matrix in structures
    ]
    return Sum(tuple(terms))


def structures_of(kernel: Kernel) -> list[Structure]:
    """The inverse of `coupled`."""
    found = []
    for *factors, last in map(factors_of, terms_of(kernel)):
        assert isinstance(last, Coregional)
        found.append((reduce(operator.mul, factors), np.array(last.matrix)))
    return found


def marginal(structures: Sequence[Structure], variable: int) -> Kernel:
    """The kernel of one variable."""
    shares = ((kernel, float(matrix[variable, variable])) for kernel, matrix in structures)
    first, *rest = (kernel * share for kernel, share in shares if share)
    return sum(rest, first)
