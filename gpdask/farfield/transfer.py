"""How two cubes of one level see each other, through a few skeleton points in each."""

import math
import threading
from enum import IntEnum
from functools import cache, reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from gpdask.farfield.basis import ChebyshevBasis
from gpdask.farfield.lattice import CubeLattice
from gpdask.kernels.covariance import Covariance
from gpdask.kernels.geometry import Pairs

#: Bytes of matrices that a level keeps between products. Others are evaluated when they are used.
_KEPT = 96 << 20
_TEST_POINTS = 24
#: A step's matrix is cut to one of this many sizes, so that steps can share their arrays.
_SIZES = 6
#: The norm of what is cut off, in units of the accuracy.
_DROPPED = 1.5
#: From this many modes on, a step's matrix is tried as a product of two thin ones.
_FACTORED = 64


class Relation(IntEnum):
    """How two cubes interact: by direct sums, through a `Transfer`, or not at all."""

    NEAR, FAR, NOTHING = range(3)


class Modes(NamedTuple):
    """The functions on a cube that far cubes give rise to, the most important first."""

    #: (polynomials, modes), with orthonormal columns.
    series: np.ndarray
    #: As many points as modes, and the (modes, points) map from values there to the modes.
    skeleton: np.ndarray
    analysis: np.ndarray


def _corners(dimensions: int) -> np.ndarray:
    return 2.0 * np.array(list(np.ndindex((2,) * dimensions))) - 1


@cache
def _sketching(rows: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((rows, 2048)) / math.sqrt(rows)


def _low_rank(matrix: np.ndarray, error: float) -> tuple[np.ndarray, np.ndarray] | None:
    """A few columns, and the combinations of them that give all, unless too many are needed.

    The entries err by about ``error / 10``. The columns are chosen on a random sketch.
    """
    for rows in (48, 96, 192):
        sketch = _sketching(rows)[:, : len(matrix)] @ matrix
        upper, order = linalg.qr(sketch, mode="r", pivoting=True, check_finite=False)
        tails = np.cumsum(np.square(upper).sum(axis=1)[::-1])
        rank = max(int((tails > (error * len(matrix) / 30) ** 2).sum()), 1)
        if 3 * rank > len(matrix) or not upper[rank - 1, rank - 1]:
            break
        if rank < 0.8 * rows:
            mixing = linalg.solve_triangular(upper[:rank, :rank], upper[:rank], check_finite=False)
            return matrix[:, order[:rank]], mixing[:, np.argsort(order)]
    return None


def touched(
    covariance: Covariance, lattice: CubeLattice, level: int, steps: np.ndarray
) -> np.ndarray:
    """Whether the kernel may have a peak or a kink between cubes that are ``steps`` apart."""
    origin, sphere = np.zeros((1, lattice.dimensions)), covariance.sphere
    apart = Pairs(lattice.lags(steps, level), origin, sphere)
    within = Pairs(lattice.lags(_corners(lattice.dimensions), level), origin, sphere)
    return np.asarray(covariance.reaches(apart, within) | (abs(steps).max(axis=1) < 2))


class Transfer:
    """``k(x, y) ≈ T(x)ᵀ E M(step) Eᵀ T(y)``, with Chebyshev polynomials ``T`` and `Modes` ``E``.

    The modes are fitted to the kernel, and each step between cubes is tried against exact values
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
        self._fitted: Modes | None = None
        self._relations: dict[tuple[int, ...], Relation] = {}
        self._factors: dict[tuple[int, ...], list[np.ndarray]] = {}
        self._bytes, self._lock = 0, threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_relations": dict(self._relations), "_factors": {}, "_lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _bytes=0, _lock=threading.Lock())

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

    def _fit(self) -> Modes:
        basis, nodes = self.basis, self.basis.nodes
        series, tails = basis.expand(self._values(self._proxies(), nodes))
        series = series[:, tails < 300 * self.accuracy]  # the rest would only raise the rank
        if not series.size or abs(series).max() < self.accuracy / 100:
            return Modes(np.empty((basis.size, 0)), nodes[:0], np.empty((0, 0)))
        upper = linalg.qr(series.T, mode="r", check_finite=False)[0][: basis.size]
        _, sizes, vectors = np.linalg.svd(upper, full_matrices=False)
        floor = max(1.5 * self.accuracy, 1e-15 * sizes[0])
        vectors = vectors[: max(int((sizes > floor).sum()), 1)]
        values = vectors @ basis.at(nodes).T
        chosen = linalg.qr(values, mode="r", pivoting=True, check_finite=False)[1][: len(values)]
        return Modes(vectors.T.copy(), nodes[chosen], np.linalg.inv(values[:, chosen]).T)

    def fitted(self) -> Modes:
        """The modes of this level."""
        with self._lock:
            self._fitted = self._fitted or self._fit()
            return self._fitted

    def relations(self, steps: np.ndarray) -> np.ndarray:
        """The `Relation` of cubes that are each of ``steps`` apart."""
        names = list(map(max, map(tuple, steps.tolist()), map(tuple, (-steps).tolist())))
        if new := sorted(set(names) - set(self._relations)):
            apart = ~touched(self.covariance, self.lattice, self.level, np.array(new))
            tried = iter(self._try(np.array(new)[apart]))
            self._relations.update(zip(new, [next(tried) if a else Relation.NEAR for a in apart]))
        return np.array([self._relations[name] for name in names], dtype=int)

    def _try(self, steps: np.ndarray) -> list[Relation]:
        d = self.basis.dimensions
        tests = np.vstack([np.random.default_rng(1).uniform(-1, 1, (_TEST_POINTS, d)), _corners(d)])
        relations, modes = [], None
        for step in steps:
            exact = self._values(tests + 2 * step, tests)
            if abs(exact).max() < self.accuracy / 1000:
                relations.append(Relation.NOTHING)
                continue
            modes = self.basis.at(tests) @ self.fitted().series if modes is None else modes
            factors = self.factors(tuple(step.tolist()))
            leading = modes[:, : len(factors[0])]
            error = abs(reduce(np.matmul, [leading, *factors, leading.T]).T - exact)
            typical = np.sqrt(np.square(error[:_TEST_POINTS, :_TEST_POINTS]).mean())
            good = typical <= 4 * self.accuracy and error.max() <= 150 * self.accuracy
            relations.append(Relation.FAR if good else Relation.NEAR)
        return relations

    def factors(self, step: tuple[int, ...]) -> list[np.ndarray]:
        """The kernel from a cube's modes, as rows, to those of the cube ``step`` further on.

        It is the product of one or two matrices, and has only the modes that matter so far away.
        """
        if step < (back := tuple(-cubes for cubes in step)):
            return [factor.T for factor in self.factors(back)[::-1]]
        if (factors := self._factors.get(step)) is None:
            factors = [factor.copy() for factor in self._compressed(step)]
            if self._bytes < _KEPT:
                self._factors[step] = factors
                self._bytes += sum(factor.nbytes for factor in factors)
        return factors

    def _compressed(self, step: tuple[int, ...]) -> list[np.ndarray]:
        _, skeleton, analysis = self.fitted()
        values, rank = self._values(skeleton, skeleton + 2 * np.array(step)), len(skeleton)
        thin = _low_rank(values, _DROPPED * self.accuracy) if rank >= _FACTORED else None
        left, right = thin or (values, np.eye(rank))
        left, right = analysis @ left, right @ analysis.T
        squares = np.square(whole := left @ right)
        shells = np.tril(squares).sum(axis=1) + np.triu(squares, 1).sum(axis=0)
        needed = int((np.cumsum(shells[::-1]) > (_DROPPED * self.accuracy) ** 2).sum())
        size = math.ceil(max(math.ceil(needed * _SIZES / max(rank, 1)), 1) * rank / _SIZES)
        return [left[:size], right[:, :size]] if 3 * len(right) < size else [whole[:size, :size]]
