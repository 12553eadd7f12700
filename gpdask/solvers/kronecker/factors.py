"""The matrix of the whole table and its inverse, through the factors.

``K = A ⊗ B + A₂ ⊗ B₂``, where ``A₂`` or ``B₂`` is the identity. The eigenvectors ``U`` of ``A``
against ``A₂``, and ``V`` of ``B`` against ``B₂``, give ``K⁻¹ = (U ⊗ V) diag(gains) (U ⊗ V)ᵀ``.
Call that ``Q``. Missing readings ``m`` are filled with the values that get no weight, by conjugate
gradients on ``Qₘₘ``. That is far better conditioned than the matrix of the other readings.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from gpdask.solvers import cg
from gpdask.solvers.kronecker.series import StationSeries

_STEPS = 1000


class AxisFactor(NamedTuple):
    """The factor for the stations or for the times, with its generalised eigendecomposition."""

    matrix: np.ndarray
    #: The matrix of the rest of the kernel and the noise, if any of that is on this side.
    second: np.ndarray | None
    values: np.ndarray
    vectors: np.ndarray
    #: The log determinant of ``second``.
    logdet: float


def decompose(series: StationSeries, side: int) -> AxisFactor | None:
    """Decompose the stations (0) or the times (1). None if ``second`` is not definite."""
    to_host, (main, *rest) = series.covariance.backend.to_host, series.terms
    points, other = (series.stations, series.times)[:: 1 - 2 * side]
    matrix, second = to_host(series.between(main, side, points)), None
    if side != series.white_in_time and (rest or series.noise.any()):
        second = np.diag(np.resize(series.noise, len(points)))
        for term in rest:
            white = float(series.between(term, 1 - side, other[:1])[0, 0])
            second += white * to_host(series.between(term, side, points))
    try:
        values, vectors = linalg.eigh(matrix, second, driver="evd" if second is None else "gvd")
    except np.linalg.LinAlgError:
        return None
    logdet = 0.0 if second is None else float(np.linalg.slogdet(second)[1])
    return AxisFactor(matrix, second, np.maximum(values, 0), np.ascontiguousarray(vectors), logdet)


@dataclass(frozen=True)
class KroneckerFactors:
    """The decompositions of the stations and of the times, which together give ``Q``."""

    series: StationSeries
    space: AxisFactor
    time: AxisFactor

    @property
    def spectrum(self) -> np.ndarray:
        """The generalised eigenvalues of ``K`` as a table. The gains are their reciprocals."""
        rest = self.space.second is not None or self.time.second is not None
        return np.asarray(self.space.values[:, None] * self.time.values + rest)

    @cached_property
    def diagonal(self) -> np.ndarray:
        """The diagonal of ``Q``, as a table."""
        left, right = np.square(self.space.vectors), np.square(self.time.vectors)
        return np.asarray(left @ (1 / self.spectrum) @ right.T)

    @property
    def logdet(self) -> float:
        """The log determinant of the whole table's matrix."""
        stations, times = self.series.shape
        whole = np.log(self.spectrum).sum() + times * self.space.logdet
        return float(whole + stations * self.time.logdet)


class _MissingSystem:
    """The `PreconditionedSystem` of ``Qₘₘ``."""

    def __init__(self, factors: KroneckerFactors) -> None:
        self.series, self.backend = factors.series, factors.series.covariance.backend
        given = factors.space.vectors, factors.time.vectors, 1 / factors.spectrum
        self.U, self.V, self.gains = map(self.backend.asarray, given)
        self.cells = np.flatnonzero(self.series.gaps())
        self._diagonal = factors.diagonal.ravel()[self.cells, None] if len(self.cells) else 1.0

    def inverse(self, values: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """``Q`` times (cells, c) values, on the whole flattened table."""
        tables = self.backend.asarray(self.series.on_table(values, cells))
        tables = self.U @ (self.U.T @ tables @ self.V * self.gains) @ self.V.T
        return self.backend.to_host(tables).reshape(len(tables), -1).T

    def multiply(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(self.inverse(x, self.cells)[self.cells])

    def precondition(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return x / self._diagonal, np.zeros(x.shape[1])


def _multiply(factors: KroneckerFactors, x: np.ndarray) -> np.ndarray:
    """``K x`` for the readings, from the kernels' own values."""
    series, space, time = factors.series, factors.space, factors.time
    send, to_host = series.covariance.backend.asarray, series.covariance.backend.to_host
    tables = send(series.on_table(x))
    total = send(space.matrix) @ tables @ send(time.matrix)
    if space.second is not None:
        total += send(space.second) @ tables
    if time.second is not None:
        total += tables @ send(time.second)
    return np.asarray(to_host(total).reshape(len(tables), -1).T[series.cells])


def solve(
    factors: KroneckerFactors, sill: float, rhs: np.ndarray, allowed: np.ndarray
) -> cg.CGSolution:
    """The task for some columns of ``K⁻¹ rhs``. It refines until the true residual is allowed."""
    system, cells = _MissingSystem(factors), factors.series.cells
    x, residual, steps = np.zeros(rhs.shape), rhs, 0
    for finer in (3e3, 3e4, 3e5):
        step = system.inverse(residual, cells)
        if len(system.cells):
            filling = cg.solve(system, -step[system.cells], allowed / (finer * sill), _STEPS)
            step, steps = step + system.inverse(filling.x, system.cells), steps + filling.steps
        x += step[cells]
        residual = rhs - _multiply(factors, x)
        # Steps are cheap, so they go well past what is allowed.
        if ((excess := abs(residual).max(axis=0) / allowed) < 0.02).all() or steps >= _STEPS:
            break
    return cg.CGSolution(x, steps, excess)
