"""Chebyshev interpolation of a covariance over a box of targets."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from gpdask.backend import Array, array_namespace
from gpdask.kernels.covariance import Covariance
from gpdask.kernels.geometry import Pairs
from gpdask.kernels.search_space import SearchSpace
from gpdask.kernels.stationary import MARGIN
from gpdask.spatial.partition import bounding_box, compact_groups, spread_rows

#: What one kernel value costs, in the flops of a matrix product that take as long.
KERNEL_FLOPS = 350
#: The array calls around one patch, each of which has a cost of its own on a device.
PATCH_CALLS = 400


def degrees_for(sides: np.ndarray, accuracy: float) -> tuple[int, ...]:
    """The degree on each axis that resolves a singularity just outside the box's bounding sphere.

    This sets only the speed: an observation that the degrees do not resolve stays exact.
    """
    radius = MARGIN * float(np.linalg.norm(sides))
    digits = math.log(1 / accuracy)
    most = (40, 24, 14)[min(int(np.count_nonzero(sides)), 3) - 1]
    return tuple(
        min(max(round(digits / math.acosh(max(radius / side, 1.4)) - 2), 3), most) if side else 0
        for side in sides
    )


@cache
def _rule(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Lobatto nodes, which include the box's faces, and the map from values to coefficients.

    There is one more node than the degree needs, so the first neglected term can be seen.
    """
    nodes = np.cos(np.linspace(0, np.pi, degree + 2)) if degree else np.zeros(1)
    return nodes, np.linalg.inv(np.polynomial.chebyshev.chebvander(nodes, len(nodes) - 1))


@cache
def kept_terms(degrees: tuple[int, ...]) -> np.ndarray:
    """Which tensor terms lie inside the ellipsoid of degrees. The corners add no accuracy."""
    orders = np.indices([len(_rule(degree)[0]) for degree in degrees]).reshape(len(degrees), -1)
    return np.asarray(((orders.T / (np.array(degrees) + 0.5)) ** 2).sum(axis=1) <= 1)


@cache
def _kept_orders(degrees: tuple[int, ...]) -> np.ndarray:
    """The (d, rank) degrees of those terms."""
    shape = [len(_rule(degree)[0]) for degree in degrees]
    return np.array(np.unravel_index(np.flatnonzero(kept_terms(degrees)), shape))


def probes(targets: np.ndarray, count: int) -> np.ndarray:
    """Rows at which to check a result: the outermost targets, and a spread of others."""
    box = bounding_box(targets)
    unit = (targets - box[0]) / np.maximum(box[1] - box[0], 1e-300)
    corners = np.array(list(np.ndindex((2,) * targets.shape[1]))) - 0.5
    return np.unique(np.r_[(corners @ unit.T).argmax(axis=1), spread_rows(len(targets), count)])


@dataclass(frozen=True)
class ChebyshevPatch:
    """A box, and the polynomials on it."""

    centre: np.ndarray
    half: np.ndarray
    degrees: tuple[int, ...]

    @classmethod
    def around(cls, targets: np.ndarray, space: SearchSpace, accuracy: float) -> "ChebyshevPatch":
        """The bounding box of ``targets``."""
        low, high = bounding_box(targets)
        centre, half = (low + high) / 2, (high - low) / 2
        return cls(centre, half, degrees_for(half * space.scale(centre), accuracy))

    @property
    def rank(self) -> int:
        """The number of polynomials in `basis`."""
        return int(kept_terms(self.degrees).sum())

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of nodes along each axis."""
        return tuple(len(_rule(degree)[0]) for degree in self.degrees)

    def nodes(self, margin: np.ndarray | float = 0.0) -> np.ndarray:
        """The tensor grid of nodes, in a box wider by ``margin``."""
        unit = np.meshgrid(*(_rule(degree)[0] for degree in self.degrees), indexing="ij")
        return np.asarray(
            self.centre + (self.half + margin) * np.stack(unit, -1).reshape(-1, len(unit))
        )

    def reached_by(self, covariance: Covariance, points: Array) -> Array:
        """Which points may have a peak or a kink here, which could hide between the nodes."""
        margin = 0.0 if covariance.block is None else abs(covariance.block).max(axis=0)
        centre = covariance.embed(self.centre[None])
        sources = Pairs(covariance.embed(points), centre, covariance.sphere)
        patch = Pairs(covariance.embed(self.nodes(margin)), centre, covariance.sphere)
        return covariance.reaches(sources, patch)

    def expand(self, values: Array) -> tuple[Array, Array]:
        """From (functions, nodes) values to all their coefficients, as (nodes, functions).

        Also gives the summed size of the terms that `basis` leaves out, which bounds the error.
        """
        xp, count = array_namespace(values), len(values)
        # Each product takes the last axis and puts it first, so the order comes out restored.
        for degree, size in zip(self.degrees[::-1], self.shape[::-1]):
            values = xp.asarray(_rule(degree)[1]) @ values.reshape(-1, size).T
        coefficients = values.reshape(math.prod(self.shape), count)
        return coefficients, xp.asarray(1.0 - kept_terms(self.degrees)) @ abs(coefficients)

    def _axes(self, targets: Array) -> list[Array]:
        """Each axis's polynomials at the targets.

        ``T[n + j] = 2 T[n] T[j] - T[n - j]`` doubles the table in one step, for all axes at once.
        """
        xp, most = array_namespace(targets), max(*self.shape, 2)
        scales = xp.asarray(np.array([self.centre, np.where(self.half > 0, self.half, 1)]))
        table, n = xp.empty((most, len(self.shape), len(targets))), 1
        table[0], table[1] = 1.0, (targets.T - scales[0, :, None]) / scales[1, :, None]
        while count := min(n, most - 1 - n):
            new = table[n + 1 : n + 1 + count]
            xp.multiply(table[1 : 1 + count], 2 * table[n], out=new)
            new -= table[n - count : n][::-1]
            n += count
        return [table[:size, a] for a, size in enumerate(self.shape)]

    def basis(self, targets: Array) -> Array:
        """The (rank, m) kept polynomials."""
        xp, tables = array_namespace(targets), self._axes(targets)
        orders = xp.asarray(_kept_orders(self.degrees))
        out = tables[0][orders[0]]
        for table, degrees in zip(tables[1:], orders[1:]):
            out *= table[degrees]
        return out

    def evaluate(self, coefficients: Array, targets: Array) -> Array:
        """The (m, columns) values of series with (nodes, columns) coefficients."""
        xp, (first, *rest) = array_namespace(targets), self._axes(targets)
        values = coefficients.reshape(len(first), -1).T @ first
        for table in rest:
            values = xp.einsum("acm,am->cm", values.reshape(len(table), -1, len(targets)), table)
        return values.T

    def split(self, targets: np.ndarray, space: SearchSpace) -> list[np.ndarray]:
        """The rows of ``targets`` in each child box."""
        parts = max(2 ** sum(degree > 0 for degree in self.degrees), 2)
        return compact_groups(targets, parts, space.scale(self.centre))
