"""Chebyshev polynomials on the cube [-1, 1]^d, up to a Euclidean degree."""

from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from gpdask.backend import Array, Backend
from gpdask.backend.cpu import CpuBackend
from gpdask.backend.fused.multipole import MultipoleKernels
from gpdask.spatial.partition import ranges


class PointRuns(NamedTuple):
    """The points of some cubes, in rows of one length, so that all cubes are worked on at once."""

    #: The cube of each row, ascending.
    owner: np.ndarray
    #: (rows, length) numbers of points. A short row is filled with -1.
    points: np.ndarray
    #: (d, rows, length) coordinates within the cube.
    unit: np.ndarray

    @classmethod
    def of(cls, start: np.ndarray, stop: np.ndarray, scaled: np.ndarray) -> "PointRuns":
        """Lay out ranges of points. ``scaled`` holds all coordinates, in sides of a cube."""
        length = int(np.clip(np.mean(stop - start) / 32, 1, 4)) * 16
        owner, piece = ranges(np.zeros(len(start), dtype=int), -((start - stop) // length))
        points = (start[owner] + piece * length)[:, None] + np.arange(length)
        points = np.where(points < stop[owner, None], points, -1)
        unit = np.stack([column.take(points) for column in scaled.T])
        return cls(owner, points.astype(np.int32), 2 * (unit - np.floor(unit)) - 1)


def _rule(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Chebyshev's nodes, and the map from values there to coefficients."""
    nodes = np.cos(np.pi * (np.arange(order) + 0.5) / order)
    return nodes, np.linalg.inv(chebvander(nodes, order - 1))


class ChebyshevBasis:
    """The products of Chebyshev polynomials whose degrees have a norm below ``order``."""

    def __init__(self, order: int, dimensions: int) -> None:
        self.order, self.dimensions = order, dimensions
        degrees = np.indices((order,) * dimensions).reshape(dimensions, -1)
        #: Their places in the full tensor, and their (d, size) degrees.
        self.kept = np.flatnonzero(np.square(degrees).sum(axis=0) <= (order - 0.5) ** 2)
        self.degrees, self.size = degrees.take(self.kept, axis=1), len(self.kept)
        self._axis, self._analysis = _rule(order)

    def __reduce__(self) -> tuple[object, ...]:
        return basis_for, (self.order, self.dimensions)

    @property
    def nodes(self) -> np.ndarray:
        """The tensor grid that `expand` reads."""
        return (
            self._axis[np.indices((self.order,) * self.dimensions)].reshape(self.dimensions, -1).T
        )

    def expand(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(size, functions) coefficients from (functions, nodes) values, and the norm left out."""
        count = len(values)
        for _ in range(self.dimensions):  # each product takes the last axis and puts it first
            values = self._analysis @ values.reshape(-1, self.order).T
        values = values.reshape(-1, count)
        edge = np.delete(values, self.kept[self.degrees.max(axis=0) < self.order - 1], axis=0)
        return values[self.kept], np.linalg.norm(edge, axis=0)

    def at(self, unit: np.ndarray) -> np.ndarray:
        """The (points, size) values of the polynomials."""
        tables = (
            chebvander(x, self.order - 1)[:, degrees] for x, degrees in zip(unit.T, self.degrees)
        )
        return np.asarray(np.prod(list(tables), axis=0))

    def _tables(self, backend: Backend, unit: np.ndarray) -> tuple[Array, Array]:
        """The first axis's polynomials, and the products of the others', as (degrees, *rows)."""
        xp, x = backend.xp, backend.asarray(unit)
        table, twice = xp.empty((self.order, *x.shape)), 2 * x
        table[0], table[1] = 1.0, x
        for degree in range(2, self.order):
            table[degree] = twice * table[degree - 1] - table[degree - 2]
        rest = table[:1, 0] if self.dimensions == 1 else table[:, 1]
        for axis in range(2, self.dimensions):
            rest = (rest[:, None] * table[:, axis]).reshape(-1, *x.shape[1:])
        return table[:, 0], rest

    def _pieces(self, backend: Backend, runs: PointRuns, columns: int) -> list[slice]:
        width = max(self.order * columns, self.order ** (self.dimensions - 1))
        return list(backend.pieces(len(runs.owner), runs.points.shape[1] * width // 3))

    def add_moments(
        self, backend: Backend, runs: PointRuns, cubes: np.ndarray, weights: Array, out: Array
    ) -> None:
        """Sum each polynomial over the points of ``cubes``, into their (columns, size) zeros."""
        if kernels := backend.kernels(MultipoleKernels):
            kernels.chebyshev("add_moments", runs, cubes, self.degrees, weights, out)
        else:
            out[backend.asarray(cubes)] = self._moments(backend, runs, weights)

    def _moments(self, backend: Backend, runs: PointRuns, weights: Array) -> Array:
        xp, columns, kept = backend.xp, weights.shape[1], backend.asarray(self.kept)
        out = xp.zeros((int(runs.owner[-1]) + 1, columns, self.size), dtype=weights.dtype)
        if isinstance(backend, CpuBackend):
            backend.chebyshev("add_moments", runs, self.degrees, weights, out)
            return out
        for part in self._pieces(backend, runs, columns):
            first, rest = self._tables(backend, runs.unit[:, part])
            points, owner = backend.asarray(runs.points[part]), runs.owner[part]
            weighted = weights.take(points, axis=0) * (points >= 0)[..., None]
            weighted = (
                xp.ascontiguousarray(weighted.swapaxes(1, 2))[:, :, None]
                * first.swapaxes(0, 1)[:, None]
            )
            sums = weighted.reshape(len(owner), -1, weighted.shape[-1]) @ xp.moveaxis(rest, 0, -1)
            sums = sums.reshape(len(owner), columns, -1).take(kept, axis=2)
            out[owner[0] : owner[-1] + 1] += backend.sum_runs(sums, owner - owner[0])
        return out

    def add_values(
        self, backend: Backend, runs: PointRuns, cubes: np.ndarray, series: Array, out: Array
    ) -> None:
        """Add the (columns, size) ``series`` of ``cubes`` at their points. ``out`` has one more."""
        if kernels := backend.kernels(MultipoleKernels):
            kernels.chebyshev("add_values", runs, cubes, self.degrees, series, out)
            return
        series = series.take(backend.asarray(cubes), axis=0)
        if isinstance(backend, CpuBackend):
            backend.chebyshev("add_values", runs, self.degrees, series, out)
            return
        xp, columns = backend.xp, series.shape[1]
        places = np.full(self.order**self.dimensions, self.size)
        places[self.kept] = np.arange(self.size)
        places = backend.asarray(places)
        for part in self._pieces(backend, runs, columns):
            first, rest = self._tables(backend, runs.unit[:, part])
            owner = runs.owner[part]
            tensor = xp.zeros((int(owner[-1] - owner[0]) + 1, columns, self.size + 1))
            tensor[..., :-1] = series[owner[0] : owner[-1] + 1]
            tensor = tensor.take(places, axis=2).take(backend.asarray(owner - owner[0]), axis=0)
            values = tensor.reshape(len(owner), -1, len(rest)) @ rest.swapaxes(0, 1)
            values = values.reshape(len(owner), columns, self.order, -1)
            out[backend.asarray(runs.points[part])] += xp.einsum("rcaj,arj->rjc", values, first)


@cache
def basis_for(order: int, dimensions: int) -> ChebyshevBasis:
    """The one `ChebyshevBasis` of that order in this process."""
    return ChebyshevBasis(order, dimensions)


@lru_cache(maxsize=16)
def shifts(parent: ChebyshevBasis, child: ChebyshevBasis) -> list[np.ndarray]:
    """For each corner, the (child, parent) matrix that takes a cube's series to its child there.

    A shift raises no degree, so only a lower order loses anything. Moments go the other way.
    """
    order = max(parent.order, child.order)
    nodes, analysis = _rule(order)
    halves = [np.triu(analysis @ chebvander((nodes + side) / 2, order - 1)) for side in (-1, 1)]
    corners = [np.ones((child.size, parent.size))]
    for rows, columns in zip(child.degrees, parent.degrees):
        factors = [half[rows].take(columns, axis=1) for half in halves]
        corners = [factor * corner for factor in factors for corner in corners]
    return corners
