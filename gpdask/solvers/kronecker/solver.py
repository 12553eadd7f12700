"""Kriging from station series, in memory that goes by the readings and not by their square."""

import copy
import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import dask.array as da
import numpy as np

from gpdask.inputs.problem import Problem
from gpdask.linalg.decompositions import decompose, usable
from gpdask.linalg.jitter import NotPositiveDefinite
from gpdask.notices import Notes
from gpdask.runtime.graph import Call, Graph, Ref
from gpdask.runtime.resources import Resources, current_resources, even_size, split
from gpdask.solvers.base import Cost, HasFallback, Job, Options, Query, Sites, ToleranceNotMet
from gpdask.solvers.kronecker import factors, tasks
from gpdask.solvers.kronecker.factors import KroneckerFactors
from gpdask.solvers.kronecker.gaps import MissingReadings
from gpdask.solvers.kronecker.series import StationSeries
from gpdask.solvers.regression import Readout, Regression, mean_of, right_hand_sides, variance_of

#: The most missing readings in a window.
_WIDEST = 5000
#: Seconds that are worth waiting: for a kernel that was chosen, and for one that was given.
_PATIENCE = 20.0, 120.0
#: Past this ratio of eigenvalues, rounding spoils the inverse.
_SOUND = 1e12


def _times_wanted(series: StationSeries, job: Job) -> float:
    """How many different times the targets have, as far as a sample tells."""
    size, sample = job.query.size, job.query.sample
    if job.kind == "fit":
        return 30
    if sample is None:
        return min(size, len(series.times))
    count = len(np.unique(sample[:, series.axis]))
    return count if 4 * count <= 3 * len(sample) else count * size / max(len(sample), 1)


def _window(series: StationSeries) -> float:
    """The missing readings within a few lengths of a time, at a guess."""
    middle = series.times[[len(series.times) // 2]]
    in_time = series.covariance.backend.to_host(series.between(series.terms[0], 1, middle))
    times = 12 + 14 * math.sqrt(in_time.sum() / max(in_time.max(), 1e-300) / 2)
    share = min(times / len(series.times), 1) if series.white_in_time else 1
    return min(series.missing * share, _WIDEST)


def _block(
    predictor: "KroneckerPredictor",
    allowed: float,
    solved_by: KroneckerFactors,
    rows: Sites,
    columns: Sites,
) -> np.ndarray:
    series, sill, host = predictor.series, predictor.sill, predictor.series.covariance.on_host()
    cross = host.matrix(predictor.points, columns.points)
    solved = factors.solve(solved_by, sill, cross, np.full(cross.shape[1], allowed)).x
    left, right = (
        predictor.readout.trend_root(
            tasks.sums(series, predictor.weights, None, s), s.design, predictor.readout.patterns[0]
        )
        for s in (rows, columns)
    )
    explained = tasks.sums(series, series.on_table(solved), None, rows)
    return np.asarray(host.matrix(rows.points, columns.points) - explained + left @ right.T)


@dataclass
class KroneckerPredictor:
    """Predicts in about stations² flops a target, plus a window for each of their times."""

    series: StationSeries
    points: np.ndarray
    sill: float
    weights: np.ndarray
    readout: Readout
    block: np.ndarray | None
    #: For the variance, and the error that it may have.
    gaps: MissingReadings | None
    allowed: float
    chunk: int
    description: str
    slowest: int
    compact: bool = True
    entries: float = math.inf

    def add(self, graph: Graph, sites: Ref, box: np.ndarray | None) -> tuple[Ref, Ref]:
        series, weights, readout = map(graph.share, (self.series, self.weights, self.readout))
        sums = graph.add("sums", tasks.sums, series, weights, self.block, sites)
        mean = graph.add("mean", mean_of, readout, sums, sites)
        if self.gaps is None:
            return mean, None
        given = self.gaps.argument(graph), self.allowed, self.block, sites
        explained = [graph.add("windows", tasks.explained, *given)]
        covariance = self.series.covariance.averaged(self.block)
        return mean, graph.add("variance", variance_of, covariance, readout, sums, sites, explained)


class KroneckerSolver:
    """Inverts the whole table by its factors, and finds the rest by conjugate gradients."""

    name, key, jitter = "exact", "kronecker", 0.0
    regression: Regression

    def __init__(self, problem: Problem, tolerance: float) -> None:
        series = StationSeries.of(problem)
        assert series is not None
        self.problem, self.tolerance, self.series = problem, tolerance, series

    @classmethod
    def cost(
        cls, problem: Problem, options: Options, job: Job, resources: Resources
    ) -> Cost | None:
        unsuited = job.kind == "draw" or options.want_tiles or options.tolerance < 1e-11
        if unsuited or (series := StationSeries.of(problem)) is None:
            return None
        (S, T), query, window = series.shape, job.query, _window(series)
        if query.block is not None and query.block[:, series.axis].any():
            return None
        steps = 2 + bool(series.missing) * 30 / (len(series.cells) / (S * T)) ** 2
        column = steps * (4 * S * T * (S + T) + 1e3 * S * T + 1e7)
        solving = 12 * (S**3 + T**3) + max(problem.columns, resources.threads) * column
        count, times = query.size * query.share, _times_wanted(series, job)
        rest = count * S * (problem.flops() + 2 * problem.columns) + times * (40 * S * T + 1e7)
        if job.kind == "covariance":
            rest = count * column
        elif job.kind == "likelihood":
            rest = S * T * min(series.missing, T) ** 2 + series.missing**3
        elif query.variance:
            each = 2 * S * T * T + window**2 * (window / 10 + 2 * S)
            times = T if job.kind == "leave_one_out" else times
            rest += 4 * count * S * S + times * each * bool(window)
        # What a station has in common over all time makes every missing reading count.
        windowed = query.variance and job.kind in ("predict", "leave_one_out")
        if series.missing > _WIDEST and (
            job.kind == "likelihood" or (windowed and not series.white_in_time)
        ):
            return None
        # Spilling is no help to a decomposition, which one worker must hold.
        largest = max(job.memory for job in factors.decompositions(series))
        if resources.device == "cpu" and largest > usable(resources.memory / resources.workers):
            return None
        memory = 8 * (6 * (S * S + T * T) + 12 * S * T * problem.columns) * resources.workers
        seconds = resources.seconds(solving + rest), resources.seconds(solving)
        return Cost(seconds[0], memory, seconds[1], _PATIENCE[options.given_kernel])

    @classmethod
    def solve(
        cls,
        problem: Problem,
        options: Options,
        resources: Resources,
        notes: Notes,
        has_fallback: HasFallback,
    ) -> "KroneckerSolver":
        solver = cls(problem, options.tolerance)
        try:
            solver._solve_for_values()
        except NotPositiveDefinite:
            if has_fallback():
                raise ToleranceNotMet("the factors are too nearly singular") from None
            raise
        except MemoryError as error:
            if has_fallback():
                raise ToleranceNotMet(str(error).partition(";")[0]) from None
            raise
        if solver.excess > 1 and has_fallback():
            raise ToleranceNotMet("conjugate gradients do not reach the tolerance")
        if solver.excess > 1:
            notes.warn(
                f"conjugate gradients reached {solver.attrs['tolerance']:.1g}, not the tolerance "
                f"of {options.tolerance:g}; add a Nugget or noise=, or allow that tolerance"
            )
        return solver

    @cached_property
    def _factors(self) -> KroneckerFactors:
        both = KroneckerFactors(self.series, *decompose(factors.decompositions(self.series)))
        if not both.spectrum.min() * _SOUND > both.spectrum.max():
            raise factors.nearly_singular()
        return both

    @cached_property
    def _gaps(self) -> MissingReadings:
        graph, resources = Graph(), current_resources(self.problem.covariance.device)
        most = min(_WIDEST, int(math.sqrt(resources.task_memory / 16)))
        given = self._factors.argument(graph, vectors_only=True)
        (losses,) = graph.compute([graph.add("gaps", MissingReadings.losses_of, given)])
        return MissingReadings(self._factors, self.series.gaps().T.copy(), losses, most)

    @property
    def _allowed(self) -> float:
        return self.problem.variance_error(self.tolerance)

    def _solve(self, rhs: np.ndarray, allowed: np.ndarray) -> tuple[np.ndarray, int, float]:
        graph = Graph()
        given = self._factors.argument(graph), self.problem.sill
        columns = [
            graph.add("solve", factors.solve, *given, rhs[:, [at]], allowed[[at]])
            for at in range(len(allowed))
        ]
        x, steps, excess = zip(*graph.compute(columns, "solve"))
        return np.hstack(x), max(steps), float(np.max(excess))

    def _solve_for_values(self) -> None:
        problem = self.problem
        allowed = np.full(problem.columns, self.tolerance / 8)
        allowed[: problem.values.shape[1]] *= problem.field_std or 1.0
        self._take(*self._solve(right_hand_sides(problem), allowed))

    def _take(self, solved: np.ndarray, steps: int, excess: float) -> None:
        self.solved, self.steps, self.excess = solved, steps, excess
        self.regression = Regression(self.problem, solved)

    def record(self, with_factor: bool) -> dict[str, Any]:
        return {self.key: {"solved": self.solved, "steps": self.steps, "excess": self.excess}}

    @classmethod
    def restore(
        cls, problem: Problem, options: Options, resources: Resources, record: dict[str, Any]
    ) -> "KroneckerSolver":
        solver = cls(problem, options.tolerance)
        solver._take(**record[cls.key])
        return solver

    @property
    def attrs(self) -> dict[str, Any]:
        stations, times = self.series.shape
        return {
            "solver": f"Kronecker factors of {stations:,} stations and {times:,} times",
            "steps": self.steps,
            "tolerance": self.tolerance * max(self.excess, 1),
            "precision": "double",
        }

    def predictor(self, query: Query) -> KroneckerPredictor:
        series, resources = self.series, current_resources(self.problem.covariance.device)
        most = min(1 << 18, resources.task_memory / (64 * self.problem.columns))
        chunk = even_size(query.size, min(max(query.size / resources.threads, 256), most))
        description = f"Kronecker factors, to a tolerance of {self.attrs['tolerance']:g}"
        return KroneckerPredictor(
            series,
            self.problem.points,
            self.problem.sill,
            series.on_table(self.regression.weights),
            self.regression.readout,
            query.block,
            self._gaps if query.variance else None,
            self._allowed,
            chunk,
            description,
            series.axis,
        )

    def covariance(self, rows: Sites, columns: Sites | None) -> da.Array:
        if len((columns := columns or rows).points) > len(rows.points):
            return self.covariance(columns, rows).T
        graph, parts = Graph(), columns.cut(4)
        predictor = self.predictor(Query(len(rows.points), False))
        solved_by = self._factors.argument(graph)
        given = graph.share(predictor), self._allowed, solved_by, graph.share(rows)
        blocks = {(0, at): Call(_block, *given, part) for at, part in enumerate(parts)}
        return graph.array(
            "posterior", blocks, [[len(rows.points)], [len(p.points) for p in parts]]
        )

    def with_values(self, values: np.ndarray) -> "KroneckerSolver":
        other = copy.copy(self)
        other.problem = dataclasses.replace(self.problem, values=values)
        other._solve_for_values()
        return other

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        graph, problem, count = Graph(), self.problem, len(self.series.times)
        threads = current_resources(problem.covariance.device).threads
        # An entry is one over a variance, so it is at least this.
        given = self._gaps.argument(graph), self.tolerance / (problem.sill + problem.noise.max())
        parts = split(count, even_size(count, count / (4 * threads)))
        diagonals = graph.compute(
            [graph.add("windows", tasks.inverse_diagonal, *given, p) for p in parts], "validate"
        )
        residual, variance = self.regression.leave_one_out(
            np.hstack(diagonals).ravel()[self.series.cells]
        )
        return problem.values - residual, np.maximum(variance - problem.noise[:, None], 0)

    def log_likelihood(self, restricted: bool) -> float:
        graph = Graph()
        (logdet,) = graph.compute([graph.add("logdet", tasks.logdet, self._gaps.argument(graph))])
        return self.regression.log_likelihood(logdet, restricted)

    def trend(self) -> tuple[np.ndarray, np.ndarray]:
        return self.regression.trend()

    def weights(self, sites: Sites) -> tuple[np.ndarray, np.ndarray]:
        cross = self.problem.covariance.on_host().matrix(self.problem.points, sites.points)
        solved = self._solve(cross, np.full(len(sites.points), self._allowed))[0]
        return self.regression.kriging_weights(solved, sites)
