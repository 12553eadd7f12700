"""How two cubes of one level see each other, through a few skeleton points in each."""

import threading
from enum import IntEnum
from typing import Any

import numpy as np
from scipy import linalg

from gpdask.backend import Array
from gpdask.farfield.basis import ChebyshevBasis
from gpdask.farfield.lattice import CubeLattice
from gpdask.kernels.covariance import Covariance
from gpdask.kernels.geometry import Pairs

#: Bytes of matrices that a level keeps between products. Others are evaluated when they are used.
_KEPT = 48 << 20
_TEST_POINTS = 24


class Relation(IntEnum):
    """How two cubes interact: by direct sums, through a `Transfer`, or not at all."""

    NEAR, FAR, NOTHING = range(3)


def _corners(dimensions: int) -> np.ndarray:
    return 2.0 * np.array(list(np.ndindex((2,) * dimensions))) - 1


def touched(
    covariance: Covariance, lattice: CubeLattice, level: int, steps: np.ndarray
) -> np.ndarray:
    """Whether the kernel may have a peak or a kink between cubes that are ``steps`` apart."""
    origin, sphere = np.zeros((1, lattice.dimensions)), covariance.sphere
    apart = Pairs(lattice.lags(steps, level), origin, sphere)
    within = Pairs(lattice.lags(_corners(lattice.dimensions), level), origin, sphere)
    return np.asarray(covariance.reaches(apart, within) | (abs(steps).max(axis=1) < 2))


class Transfer:
    """``k(x, y) ≈ T(x)ᵀ E k(skeleton + step, skeleton) Eᵀ T(y)``, with Chebyshev polynomials ``T``.

    The skeleton is fitted to the kernel, and each step between cubes is tried against exact values
    before it is used. Both wait until they are needed, and depend on nothing but the arguments.
    """

    def __init__(
        self,
        covariance: Covariance,
        lattice: CubeLattice,
        basis: ChebyshevBasis,
        level: int,
        accuracy: float,
    ) -> None:
        self.covariance, self.lattice, self.basis = covariance, lattice, basis
        self.level, self.accuracy = level, accuracy
        self._fitted: tuple[np.ndarray, np.ndarray] | None = None
        self._relations: dict[tuple[int, ...], Relation] = {}
        self._matrices: dict[tuple[int, ...], Array] = {}
        self._lock = threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_relations": dict(self._relations), "_matrices": {}, "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def _values(self, unit: np.ndarray, other: np.ndarray) -> np.ndarray:
        """The kernel between points whose unit is half a cube's side."""
        rows, columns = (self.lattice.lags(points / 2, self.level) for points in (unit, other))
        return np.asarray(self.covariance.on_host().between(rows, columns))

    def _proxies(self) -> np.ndarray:
        """Points that stand for all far cubes, crowded on the nearest faces and their corners."""
        random, count = np.random.default_rng(0), 2 * self.basis.size + 200
        points = random.uniform(-1, 1, (count, self.basis.dimensions))
        points[np.arange(count), np.arange(count) % points.shape[1]] = random.choice([-1, 1], count)
        reach = np.where(np.arange(count) % 8, 3 + 4 * random.random(count) ** 3, 0)
        return points * (reach + (reach == 0) * 7 * 16 ** random.random(count) ** 2)[:, None]

    def _fit(self) -> tuple[np.ndarray, np.ndarray]:
        basis, nodes = self.basis, self.basis.nodes
        series, tails = basis.expand(self._values(self._proxies(), nodes))
        series = series[:, tails < 300 * self.accuracy]  # the rest would only raise the rank
        if not series.size or abs(series).max() < self.accuracy / 100:
            return nodes[:0], np.empty((basis.size, 0))
        upper = linalg.qr(series.T, mode="r", check_finite=False)[0][: basis.size]
        _, sizes, vectors = np.linalg.svd(upper, full_matrices=False)
        floor = max(1.5 * self.accuracy, 1e-15 * sizes[0])
        vectors = vectors[: max(int((sizes > floor).sum()), 1)]
        values = vectors @ basis.at(nodes).T
        chosen = linalg.qr(values, mode="r", pivoting=True, check_finite=False)[1][: len(values)]
        return nodes[chosen], np.linalg.solve(values[:, chosen], vectors).T

    def fitted(self) -> tuple[np.ndarray, np.ndarray]:
        """The skeleton, and ``E``."""
        with self._lock:
            self._fitted = self._fitted or self._fit()
            return self._fitted

    def relations(self, steps: np.ndarray) -> np.ndarray:
        """The `Relation` of cubes that are each of ``steps`` apart."""
        codes = np.full(len(steps), Relation.NEAR.value)
        if not len(steps):
            return codes
        apart = np.flatnonzero(~touched(self.covariance, self.lattice, self.level, steps))
        names = [max(tuple(step), tuple(-step)) for step in steps[apart]]
        if new := sorted(set(names) - set(self._relations)):
            self._relations.update(zip(new, self._try(np.array(new))))
        codes[apart] = [self._relations[name] for name in names]
        return codes

    def _try(self, steps: np.ndarray) -> list[Relation]:
        d = self.basis.dimensions
        tests = np.vstack([np.random.default_rng(1).uniform(-1, 1, (_TEST_POINTS, d)), _corners(d)])
        relations, weights = [], None
        for step in steps:
            exact = self._values(tests + 2 * step, tests)
            if abs(exact).max() < self.accuracy / 1000:
                relations.append(Relation.NOTHING)
                continue
            skeleton, series = self.fitted()
            weights = self.basis.at(tests) @ series if weights is None else weights
            error = abs(weights @ self._values(skeleton + 2 * step, skeleton) @ weights.T - exact)
            typical = np.sqrt(np.square(error[:_TEST_POINTS, :_TEST_POINTS]).mean())
            good = typical <= 4 * self.accuracy and error.max() <= 150 * self.accuracy
            relations.append(Relation.FAR if good else Relation.NEAR)
        return relations

    def matrix(self, step: tuple[int, ...]) -> Array:
        """The kernel from a cube's skeleton, as rows, to that of the cube ``step`` further on."""
        if step < (back := tuple(-cubes for cubes in step)):
            return self.matrix(back).T
        if (values := self._matrices.get(step)) is None:
            skeleton = self.fitted()[0]
            ends = (
                self.lattice.lags(skeleton / 2 + shift, self.level) for shift in (0, np.array(step))
            )
            values = self.covariance.between(*ends)
            if values.nbytes * len(self._matrices) < _KEPT:
                self._matrices[step] = values
        return values
