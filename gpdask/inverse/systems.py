"""The ways to solve a linear Gaussian problem, and the choice among them by cost.

With the whitened map ``A`` and the prior covariance ``S Sᵀ``, let ``B = A S``. The posterior
of ``z``, where ``m = m₀ + S z``, has the precision ``I + BᵀB``. In those variables the problem is
well conditioned even if the prior is nearly singular.
"""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import linalg, sparse

from gpdask.inverse.forward import Forward
from gpdask.linalg import tiled
from gpdask.linalg.dense_factor import DenseFactor
from gpdask.linalg.sparse.analysis import SparseAnalysis, with_analysis
from gpdask.linalg.sparse.factor import SparseCholesky
from gpdask.notices import warn
from gpdask.priors import Prior
from gpdask.runtime.resources import current_resources, split
from gpdask.runtime.workers import host_memory
from gpdask.solvers import cg
from gpdask.solvers.lanczos import gauss_rule

#: The values in a block of columns.
_BLOCK = 1 << 23
#: The draws behind an estimated variance, and the probes behind an estimated determinant.
DRAWS, _PROBES = 200, 16
#: Seconds of a direct solve beyond which iterations take over, and below which the SVD serves.
_PATIENCE, _TRIVIAL = 600.0, 0.1
#: The most products that a sparse normal matrix may take.
_PAIRS = 2e9


def unit_columns(size: int, rows: np.ndarray) -> np.ndarray:
    """Those columns of the identity."""
    columns = np.zeros((size, len(rows)))
    columns[rows, np.arange(len(rows))] = 1
    return columns


class LinearSystem(ABC):
    """The posterior for a ``forward`` map whose noise has the variance ``noise``, and a prior."""

    #: In words, for attributes.
    name: ClassVar[str]
    #: The standard error of each `variance`, as a share of it, at most.
    variance_error = 0.0

    def __init__(self, forward: Forward, prior: Prior, noise: float, device: str) -> None:
        self.forward, self.prior, self.device = forward, prior, device
        self.shape, self._gain = forward.shape, noise**-0.5

    @classmethod
    @abstractmethod
    def flops(cls, forward: Forward, prior: Prior) -> float:
        """About those for the mean and the variance; infinite if it does not apply or fit."""

    @abstractmethod
    def solve(self, b: np.ndarray) -> np.ndarray:
        """The ``z`` that minimises ``|B z - b|² + |z|²``, for each column of ``b``."""

    @abstractmethod
    def logdet(self) -> tuple[float, float]:
        """``log |I + BᵀB|``, and its standard error."""

    @abstractmethod
    def variance(self) -> np.ndarray:
        """The posterior variance of each cell."""

    def times(self, z: np.ndarray) -> np.ndarray:
        """``B z``."""
        return self._gain * self.forward.times(self.prior._color(z))

    def transposed(self, b: np.ndarray) -> np.ndarray:
        """``Bᵀ b``."""
        return self._gain * self.prior._color(self.forward.times(b, True), True)

    def blocks(self, count: int) -> list[np.ndarray]:
        """Runs of so many columns, each of which fits in memory."""
        return [np.arange(p.start, p.stop) for p in split(count, max(_BLOCK // max(self.shape), 4))]

    def remaining(self, z: np.ndarray) -> np.ndarray:
        """``(I + BᵀB)⁻¹ z``."""
        return np.asarray(z - self.solve(self.times(z)))

    def covariance(self, columns: np.ndarray) -> np.ndarray:
        """Those columns of the posterior covariance."""
        return self.prior._color(
            self.remaining(self.prior._color(unit_columns(self.shape[1], columns), True))
        )

    def deviations(self, size: int, random: np.random.Generator) -> np.ndarray:
        """(cells, size) draws about the mean: the prior's, conditioned by Matheron's rule."""
        errors, white = (random.standard_normal((size, count)).T for count in self.shape)
        return self.prior._color(white + self.solve(errors - self.times(white)))

    def unexplained(self, rows: np.ndarray) -> np.ndarray:
        """The diagonal of ``(I + B Bᵀ)⁻¹`` at those rows, which is 1 less their leverage."""
        found = []
        for some in (rows[part] for part in self.blocks(len(rows))):
            fitted = self.times(self.solve(unit_columns(self.shape[0], some)))
            found.append(1 - fitted[some, np.arange(len(some))])
        return np.concatenate(found)


def _fits(values: float) -> bool:
    return values < 1e7 or 8 * values < 0.8 * host_memory()


class BySingularValues(LinearSystem):
    """For small problems. It loses no digits to a noise that is tiny."""

    name = "singular values"

    def __init__(self, forward: Forward, prior: Prior, noise: float, device: str) -> None:
        super().__init__(forward, prior, noise, device)
        rows, cells = self.shape
        matrix = self.times(np.eye(cells)) if cells < rows else self.transposed(np.eye(rows)).T
        self._left, self._values, self._right = linalg.svd(matrix, full_matrices=False)

    @classmethod
    def flops(cls, forward: Forward, prior: Prior) -> float:
        (few, many), each = sorted(forward.shape), forward.flops + prior._flops
        return few * (30.0 * few * many + each)

    def solve(self, b: np.ndarray) -> np.ndarray:
        gains = self._values / (1 + self._values**2)
        return np.asarray(self._right.T @ (gains[:, None] * (self._left.T @ b)))

    def logdet(self) -> tuple[float, float]:
        return float(np.log1p(self._values**2).sum()), 0.0

    def variance(self) -> np.ndarray:
        squares, left = np.square(self.prior._color(self._right.T)), 1 / (1 + self._values**2)
        unseen = self.prior.variance().ravel() - squares.sum(axis=1)
        return np.asarray(squares @ left + np.maximum(unseen, 0) * (len(left) < len(squares)))


class BySparseFactor(LinearSystem):
    """Factors the posterior precision ``Q + AᵀA``, where both are sparse."""

    name = "sparse factor"

    def __init__(self, forward: Forward, prior: Prior, noise: float, device: str) -> None:
        super().__init__(forward, prior, noise, device)
        matrix, analysis = self._analysed(forward, prior, noise)
        self._factor = SparseCholesky(analysis, matrix.data, device)

    @staticmethod
    def _analysed(
        forward: Forward, prior: Prior, noise: float
    ) -> tuple[sparse.csr_array, SparseAnalysis]:
        matrix = sparse.csr_array(prior._precision()) + sparse.csr_array(forward.gram) / noise
        matrix, forward.analysis = with_analysis(matrix, prior._places, forward.analysis)
        return matrix, forward.analysis

    @classmethod
    def flops(cls, forward: Forward, prior: Prior) -> float:
        if prior._places is None or not forward.is_sparse or forward.pairs > _PAIRS:
            return math.inf
        entries, flops = cls._analysed(forward, prior, 1.0)[1].cost()
        return (
            3 * flops + 2e5 * prior.size
            if current_resources("cpu").holds(8 * entries)
            else math.inf
        )

    def solve(self, b: np.ndarray) -> np.ndarray:
        return self.prior._whiten(self._factor.solve(self._gain * self.forward.times(b, True)))

    def covariance(self, columns: np.ndarray) -> np.ndarray:
        return self._factor.solve(unit_columns(self.shape[1], columns))

    def logdet(self) -> tuple[float, float]:
        return self._factor.logdet + self.prior.logdet(), 0.0

    @cached_property
    def _inverse(self) -> sparse.csr_array:
        return self._factor.selected_inverse()

    def variance(self) -> np.ndarray:
        return np.asarray(self._inverse.diagonal())

    def unexplained(self, rows: np.ndarray) -> np.ndarray:
        # The cells of one datum are pairs of the pattern, where the inverse is known.
        matrices = (self.forward.matrix[rows[part]] for part in split(len(rows), 2000))
        forms = [((some @ self._inverse) * some).sum(axis=1) for some in matrices]
        return np.asarray(1 - self._gain**2 * np.concatenate(forms))


class InDataSpace(LinearSystem):
    """Factors ``I + B Bᵀ`` in tiles, which suits few data."""

    name = "tiled factor in data space"

    def __init__(self, forward: Forward, prior: Prior, noise: float, device: str) -> None:
        super().__init__(forward, prior, noise, device)
        matrix = np.eye(count := self.shape[0])
        for some in self.blocks(count):
            matrix[some] += self.times(self.transposed(unit_columns(count, some))).T
        self._factor = DenseFactor(matrix, device)

    @classmethod
    def flops(cls, forward: Forward, prior: Prior) -> float:
        count, each = forward.shape[0], forward.flops + prior._flops
        return count * (1.4 * count**2 + 4.0 * each) if _fits(2 * count**2) else math.inf

    def solve(self, b: np.ndarray) -> np.ndarray:
        return self.transposed(self._factor.through(b, tiled.forward, tiled.backward))

    def logdet(self) -> tuple[float, float]:
        return self._factor.logdet, 0.0

    def variance(self) -> np.ndarray:
        variance, count = np.array(self.prior.variance().ravel()), self.shape[0]
        for some in self.blocks(count):
            roots = self.transposed(self._factor.through(unit_columns(count, some), tiled.backward))
            variance -= np.square(self.prior._color(roots)).sum(axis=1)
        return np.maximum(variance, 0)


class InModelSpace(LinearSystem):
    """Factors ``I + BᵀB`` in tiles, which suits few cells and any number of data."""

    name = "tiled factor in model space"

    def __init__(self, forward: Forward, prior: Prior, noise: float, device: str) -> None:
        super().__init__(forward, prior, noise, device)
        matrix = np.eye(count := self.shape[1])
        for some in self._runs():
            product = forward.gram @ prior._color(unit_columns(count, some))
            matrix[some] += prior._color(product, True).T / noise
        self._factor = DenseFactor(matrix, device)

    def _runs(self) -> list[np.ndarray]:
        count = self.shape[1]
        if self.forward.is_operator:  # its products pass through all the data
            return self.blocks(count)
        return [np.arange(part.start, part.stop) for part in split(count, _BLOCK // count + 1)]

    @classmethod
    def flops(cls, forward: Forward, prior: Prior) -> float:
        count, each = forward.shape[1], forward.flops + 3 * prior._flops
        return count * (1.4 * count**2 + each) if _fits(3 * count**2) else math.inf

    def remaining(self, z: np.ndarray) -> np.ndarray:
        return self._factor.through(z, tiled.forward, tiled.backward)

    def solve(self, b: np.ndarray) -> np.ndarray:
        return self.remaining(self.transposed(b))

    def logdet(self) -> tuple[float, float]:
        return self._factor.logdet, 0.0

    def variance(self) -> np.ndarray:
        roots = (
            self._factor.through(unit_columns(self.shape[1], r), tiled.backward)
            for r in self._runs()
        )
        return np.asarray(sum(np.square(self.prior._color(root)).sum(axis=1) for root in roots))


class ByIterations(LinearSystem):
    """Conjugate gradients on ``I + BᵀB``. The variance and the determinant are estimates."""

    name = "conjugate gradients"
    variance_error = math.sqrt(2 / DRAWS)

    @classmethod
    def flops(cls, forward: Forward, prior: Prior) -> float:
        return 600.0 * DRAWS * (forward.flops + prior._flops)

    def multiply(self, x: np.ndarray) -> np.ndarray:
        """See `cg.PreconditionedSystem`."""
        return np.asarray(x + self.transposed(self.times(x)))

    def precondition(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The prior has been taken out already."""
        return x, np.zeros(x.shape[1])

    def _solved(self, z: np.ndarray, tolerance: float, history: list | None = None) -> np.ndarray:
        # The matrix is at least I, so the residual bounds the error in prior deviations.
        allowed = (
            np.minimum(abs(z).max(axis=0), 1) * tolerance + 1e-14 * abs(z).max(axis=0) + 1e-300
        )
        found = cg.solve(self, z, allowed, 10 * min(self.shape) + 100, history=history)
        if found.excess.max() > 1e3:
            warn(
                "a linear solve did not converge; check that the forward map's or the Jacobian's "
                "rmatvec is its transpose"
            )
        return np.asarray(found.x)

    def remaining(self, z: np.ndarray) -> np.ndarray:
        return self._solved(z, 1e-10)

    def solve(self, b: np.ndarray) -> np.ndarray:
        return self.remaining(self.transposed(b))

    def logdet(self) -> tuple[float, float]:
        probes, history = np.random.default_rng(0).choice([-1.0, 1.0], (self.shape[1], _PROBES)), []  # type: ignore[var-annotated]
        self._solved(probes, 1e-5, history)
        nodes, weights = map(
            np.concatenate, zip(*(gauss_rule(history, at) for at in range(_PROBES)))
        )
        mean, square = (float(weights @ np.log(nodes) ** power) / _PROBES for power in (1, 2))
        return mean, math.sqrt(2 * square / _PROBES)

    def variance(self) -> np.ndarray:
        random, (left, gone) = np.random.default_rng(0), np.zeros((2, self.shape[1]))
        for size in map(len, self.blocks(DRAWS)):
            errors, white = (random.standard_normal((size, count)).T for count in self.shape)
            known = self._solved(self.transposed(errors + self.times(white)), 1e-4)
            left += np.square(self.prior._color(white - known)).sum(axis=1) / DRAWS
            gone += np.square(self.prior._color(known)).sum(axis=1) / DRAWS
        # What the data remove and what they leave are independent, and add up to the prior's.
        share = gone**2 / np.maximum(left**2 + gone**2, 1e-300)
        return np.asarray(share * left + (1 - share) * (self.prior.variance().ravel() - gone))


SYSTEMS: dict[str, type[LinearSystem]] = {
    "svd": BySingularValues,
    "sparse": BySparseFactor,
    "data": InDataSpace,
    "model": InModelSpace,
    "iterative": ByIterations,
}


def cheapest(forward: Forward, prior: Prior, device: str) -> type[LinearSystem]:
    """The quickest direct way, or iterations if that would take minutes and they would not."""
    resources = current_resources(device)
    if BySingularValues.flops(forward, prior) < _TRIVIAL * 4e10:
        return BySingularValues
    costs = {
        kind: kind.flops(forward, prior) for kind in (InDataSpace, InModelSpace, BySparseFactor)
    }
    best = min(costs, key=costs.__getitem__)
    slow = resources.seconds(costs[best]) > _PATIENCE
    return ByIterations if slow and ByIterations.flops(forward, prior) < costs[best] else best
