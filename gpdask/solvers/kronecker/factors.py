"""The matrix of the whole table and its inverse, through the factors.

``K = A ⊗ B + A₂ ⊗ B₂``, where ``A₂`` or ``B₂`` is the identity. The eigenvectors ``U`` of ``A``
against ``A₂``, and ``V`` of ``B`` against ``B₂``, give ``K⁻¹ = (U ⊗ V) diag(gains) (U ⊗ V)ᵀ``.
Call that ``Q``. Missing readings ``m`` are filled with the values that get no weight, by conjugate
gradients on ``Qₘₘ``. That is far better conditioned than the matrix of the other readings.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from gpdask.backend import get_backend, to_host
from gpdask.linalg.decompositions import Decomposition
from gpdask.linalg.held import HeldFactor, as_argument
from gpdask.linalg.jitter import NotPositiveDefinite
from gpdask.linalg.row_tiles import RowTiles
from gpdask.runtime.graph import Call, Graph, Ref
from gpdask.solvers import cg
from gpdask.solvers.kronecker.series import StationSeries

_STEPS = 1000


class AxisFactor(NamedTuple):
    """The factor for the stations or for the times, with its generalised eigendecomposition.

    In a task that reads it the matrices are `RowTiles`, and in the client they are `Factor`.
    """

    matrix: Any
    #: The rest of the kernel and the noise, if any of that is on this side. A vector if diagonal.
    second: Any
    values: np.ndarray
    vectors: Any
    #: The log determinant of ``second``.
    logdet: float


def nearly_singular() -> NotPositiveDefinite:
    """The error for factors whose inverse rounding would spoil."""
    return NotPositiveDefinite(
        "the covariance of the station series is nearly singular; add a Nugget or noise="
    )


def _second(series: StationSeries, side: int) -> np.ndarray | None:
    (points, other), rest = (series.stations, series.times)[:: 1 - 2 * side], series.terms[1:]
    if side == series.white_in_time or not (rest or series.noise.any()):
        return None
    noise = np.resize(series.noise, len(points))
    if not rest:
        return noise
    second = np.diag(noise)
    for term in rest:
        white = float(series.between(term, 1 - side, other[:1])[0, 0])
        second += white * to_host(series.between(term, side, points))
    diagonal = second.diagonal().copy()
    return diagonal if np.count_nonzero(second) == np.count_nonzero(diagonal) else second


def _decompose(series: StationSeries, side: int) -> AxisFactor | NotPositiveDefinite:
    """Decompose the stations (0) or the times (1).

    SciPy's generalised ``eigh`` would hold the GIL for minutes, and its worker be taken for dead.
    """
    matrix = to_host(series.between(series.terms[0], side, (series.stations, series.times)[side]))
    second, cpu = _second(series, side), get_backend("cpu")
    if second is None:
        (values, vectors), pivots = np.linalg.eigh(matrix), np.ones(1)
    elif second.ndim == 1:
        if not (pivots := np.sqrt(second)).all():
            return nearly_singular()
        values, vectors = np.linalg.eigh(matrix / pivots / pivots[:, None])
        vectors /= pivots[:, None]
    else:
        if (lower := cpu.cholesky(second.copy())) is None:
            return nearly_singular()
        values, vectors = np.linalg.eigh(
            cpu.solve_lower(lower, cpu.solve_lower(lower, matrix.copy()).T)
        )
        vectors, pivots = cpu.solve_lower(lower, vectors, True), lower.diagonal()
    logdet = 2 * float(np.log(pivots).sum())
    return AxisFactor(matrix, second, np.maximum(values, 0), np.ascontiguousarray(vectors), logdet)


def _add(series: StationSeries, side: int, graph: Graph) -> Ref:
    return graph.add("factor", _decompose, graph.share(series), side)


def decompositions(series: StationSeries) -> list[Decomposition]:
    """The jobs that give the `AxisFactor` of the stations and that of the times."""
    jobs = []
    for side, (size, name) in enumerate(zip(series.shape, ("stations", "times"))):
        # The factor, its whitened copy and LAPACK's four, and perhaps the rest with its root.
        matrices = 6 + 2 * (side != series.white_in_time and len(series.terms) > 1)
        jobs.append(
            Decomposition(
                partial(_add, series, side),
                size**2,
                8 * matrices * size**2,
                f"the covariance of {size:,} {name}",
                'give one worker more memory, or pass method="local"',
            )
        )
    return jobs


@dataclass(frozen=True)
class KroneckerFactors:
    """The decompositions of the stations and of the times, which together give ``Q``."""

    series: StationSeries
    space: AxisFactor
    time: AxisFactor

    def argument(self, graph: Graph, vectors_only: bool = False) -> Ref:
        """The argument through which a task reads these factors from their tiles.

        One that never multiplies by ``K`` takes the ``vectors_only``, and so fewer tiles travel.
        """
        if self._as_one_object is not None:
            return graph.share(self._as_one_object)
        sides = []
        for side in (self.space, self.time):
            side = side._replace(matrix=None, second=None) if vectors_only else side
            fields: list[Any] = list(side)
            given = (as_argument(graph, f) if np.ndim(f) == 2 else f for f in fields)
            sides.append(Call(AxisFactor, *given))
        return Call(KroneckerFactors, graph.share(self.series), *sides)

    @cached_property
    def _as_one_object(self) -> "KroneckerFactors | None":
        """What a task reads, if no factor is on the workers. A small job then has a small graph."""
        sides: list[Any] = [self.space, self.time]
        if any(isinstance(side.vectors, HeldFactor) for side in sides):
            return None
        tiled = (
            side._make(RowTiles([f]) if np.ndim(f) == 2 else f for f in side) for side in sides
        )
        return KroneckerFactors(self.series, *tiled)

    @property
    def spectrum(self) -> np.ndarray:
        """The generalised eigenvalues of ``K`` as a table. The gains are their reciprocals."""
        rest = len(self.series.terms) > 1 or self.series.noise.any()
        return np.asarray(self.space.values[:, None] * self.time.values + rest)

    @cached_property
    def diagonal(self) -> np.ndarray:
        """The diagonal of ``Q``, as a table."""
        table = 1 / self.spectrum
        for side in (self.space, self.time):
            table = np.concatenate([np.square(tile) @ table for tile in side.vectors.tiles]).T
        return table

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
        self.U, self.V = (side.vectors.on(self.backend) for side in (factors.space, factors.time))
        self.gains = self.backend.asarray(1 / factors.spectrum)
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
    backend = series.covariance.backend
    tables = backend.asarray(series.on_table(x))
    total = space.matrix.on(backend) @ tables @ time.matrix.on(backend)
    if isinstance(space.second, np.ndarray):
        total += backend.asarray(space.second)[:, None] * tables
    elif space.second is not None:
        total += space.second.on(backend) @ tables
    if isinstance(time.second, np.ndarray):
        total += tables * backend.asarray(time.second)
    elif time.second is not None:
        total += tables @ time.second.on(backend)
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
