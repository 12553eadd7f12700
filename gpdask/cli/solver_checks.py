"""``gpdask doctor --benchmark``: each solver's rate beside that of GEMM, and its answer checked."""

import math
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve
from scipy.spatial.distance import cdist

from gpdask.backend import get_backend
from gpdask.estimators.kriging.estimator import Kriging
from gpdask.inverse.separable import KroneckerInversion
from gpdask.kernels import Exponential, Spherical
from gpdask.runtime.graph import Graph
from gpdask.runtime.resources import Resources, current_resources
from gpdask.solvers.dispatch import only

#: A job grows until it lasts this long, so that a large machine is timed on a large job.
SECONDS = 1.0
#: The most that an answer may differ from NumPy's. The field's variance is 1.
LIMIT = 1e-5
_NOISE, _LENGTH, _GROWTH, _MOST_GROWTH = 0.1, 2.0, 2, 64
#: Points are a unit apart, so those beyond this many change no digit that is compared.
_NEAREST = 1500


class TimedJob(NamedTuple):
    """A timed job. Only a dense one has a known count of ``flops``."""

    data: int
    cells: int
    seconds: float
    #: Computes the largest difference from plain NumPy.
    difference: Callable[[], float]
    flops: float = 0.0


def _exponential(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.exp(-cdist(a, b) / _LENGTH)


def _spherical(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    r = np.minimum(cdist(a, b) / _LENGTH, 1)
    return 1 - 1.5 * r + 0.5 * r**3


def _in_time(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.exp(-cdist(a[:, :2], b[:, :2]) - cdist(a[:, 2:], b[:, 2:]))


def _time_map(
    key: str,
    model: Kriging,
    formula: Callable[[np.ndarray, np.ndarray], np.ndarray],
    X: np.ndarray,
    axes: dict[str, np.ndarray],
) -> TimedJob:
    """Fit and map with the variance. Some cells are compared with simple kriging in NumPy."""
    random = np.random.default_rng(1)
    y, start = random.normal(size=len(X)), time.perf_counter()
    with only(key):
        field = model.fit(X, y).predict_grid(axes).compute()
    seconds = time.perf_counter() - start

    def difference() -> float:
        errors = []
        for _ in range(4):
            # Local kriging takes more neighbours at the edges.
            at = {n: len(axis) // 4 + random.integers(len(axis) // 2) for n, axis in axes.items()}
            cell, place = field.isel(at), np.array([[axes[n][i] for n, i in at.items()]])
            distances = cdist(place, X)[0]
            rows = np.argsort(distances)[: model.neighbors or _NEAREST]
            rows = rows[distances[rows] <= (model.max_distance or np.inf)]
            matrix, cross = formula(X[rows], X[rows]), formula(X[rows], place)[:, 0]
            weights = solve(matrix + _NOISE * np.eye(len(rows)), cross, assume_a="pos")
            errors += [
                cell["prediction"] - weights @ y[rows],
                cell["variance"] - 1 + weights @ cross,
            ]
        return float(np.abs(errors).max())

    n, m = len(X), field["prediction"].size
    return TimedJob(n, m, seconds, difference, (n**3 / 3 + n * n * m) * (model.tolerance == 0))


def _plane(key: str, n: int, cells: int, growth: float, device: str, **keywords: Any) -> TimedJob:
    n, sparse = int(n * growth), key == "sparse"
    X = np.random.default_rng(0).uniform(0, math.sqrt(n), (n, 2))
    axis = np.linspace(0, math.sqrt(n), math.isqrt(int(cells * growth)))
    kernel = (Spherical if sparse else Exponential)(1, _LENGTH)
    model = Kriging(kernel, trend=0, noise=_NOISE, variance_tolerance=0, device=device, **keywords)
    return _time_map(key, model, _spherical if sparse else _exponential, X, {"x": axis, "y": axis})


def _dense(growth: float, device: str) -> TimedJob:
    return _plane("exact", 2000, 2000, math.sqrt(growth), device, tolerance=0)


def _far_field(growth: float, device: str) -> TimedJob:
    return _plane("exact", 1000, 100_000, math.sqrt(growth), device)


def _series(growth: float, device: str) -> TimedJob:
    random, days = np.random.default_rng(0), int(200 * growth)
    places = np.repeat(random.uniform(0, 10, (100, 2)), days, axis=0)
    X = np.c_[places, np.tile(np.arange(float(days)), 100)]
    kernel = Exponential(1, 1, axes=(0, 1)) * Exponential(1, 1, axes=(2,))
    model, axis = Kriging(kernel, trend=0, noise=_NOISE, device=device), np.linspace(0, 10, 30)
    return _time_map("kronecker", model, _in_time, X, {"x": axis, "y": axis, "z": X[:days:10, 2]})


def _inversion(growth: float, device: str) -> TimedJob:
    side = int(64 * growth ** (1 / 3))
    data, start = np.random.default_rng(0).normal(size=(side,) * 3), time.perf_counter()
    model = KroneckerInversion([1.0] * 3, [Exponential(1, _LENGTH)] * 3, [1.0] * 3, device=device)
    mean = np.asarray(model.fit(data).mean().compute())
    seconds, axis = time.perf_counter() - start, np.arange(float(side))[:, None]

    def difference() -> float:
        """With unit noise, the mean is the prior covariance times what it leaves of the data."""
        image = data - mean
        for _ in range(3):
            image = np.tensordot(image, _exponential(axis, axis), (0, 0))
        return float(abs(image - mean).max())

    return TimedJob(data.size, data.size, seconds, difference)


CHECKS: dict[str, Callable[[float, str], TimedJob]] = {
    "dense factor": _dense,
    "far field": _far_field,
    "sparse factor": partial(_plane, "sparse", 4000, 10_000),
    "conjugate gradients": partial(_plane, "iterative", 4000, 4000),
    "station series": _series,
    "32 neighbours": partial(_plane, "neighbors", 20_000, 20_000, neighbors=32),
    "search radius": partial(_plane, "search", 20_000, 20_000, max_distance=3.0),
    "Kronecker inversion": _inversion,
}


def _multiply(device: str, seconds: float) -> float:
    """The flops of as many float64 products as fit in that time."""
    backend, side = get_backend(device), 4096 if device == "cuda" else 1024
    a, out = backend.xp.ones((side, side)), backend.xp.zeros((side, side))
    count, start = 0, time.perf_counter()
    while not count or time.perf_counter() - start < seconds:
        count += float(backend.gemm(a, a, out, 1.0)[0, 0]) > 0  # reading waits for the device
    return 2.0 * side**3 * count


def gemm_rate(resources: Resources) -> float:
    """Flops a second, with every thread at work."""
    homes = resources.addresses or (None,)
    for seconds in (0, 2 * SECONDS):  # the first loads the libraries
        graph, start = Graph(), time.perf_counter()
        tasks = [
            graph.hint(
                graph.add("gemm", _multiply, resources.device, seconds), homes[i % len(homes)]
            )
            for i in range(resources.threads)
        ]
        flops = sum(graph.compute(tasks))
    return float(flops / (time.perf_counter() - start))


def _grow_and_time(check: Callable[[float, str], TimedJob], device: str) -> TimedJob:
    """Run a check at growing sizes until it lasts `SECONDS`, and return the last run."""
    check(growth := 1, device)  # compiles, or loads what was compiled
    while (job := check(growth, device)).seconds < SECONDS and growth < _MOST_GROWTH:
        growth *= _GROWTH
    return job


def _row(*cells: str) -> str:
    widths = (-19, 10, 10, 7, 19, 23, 7, -7)
    padded = (cell.rjust(w) if w > 0 else cell.ljust(-w) for cell, w in zip(cells, widths))
    return f"| {' | '.join(padded)} |"


def report(device: str) -> Iterator[tuple[str, bool]]:
    """The lines of a Markdown table as they are measured, each with whether it tells of a fault."""
    resources = current_resources(device)
    gemm = gemm_rate(resources)
    where = f"{resources.gpus} GPU(s)" if resources.gpus else f"{resources.threads} CPU thread(s)"
    yield f"\nGEMM in float64 on {where}: {gemm / 1e9:,.0f} GFLOP/s\n", False
    heads = "solver", "data", "cells", "seconds", "rate", "against GEMM", "differs", "verdict"
    yield _row(*heads), False
    yield _row(*("---" for _ in heads)), False
    for name, check in CHECKS.items():
        try:
            job = _grow_and_time(check, resources.device)
        except ConnectionError:
            raise
        except Exception as error:  # the other solvers may still work
            yield _row(name, *[""] * 6, f"failed with {error!r}"), True
            continue
        seconds, difference = job.seconds, job.difference()
        rate = f"{job.cells / seconds:,.0f} cells/s"
        share = f"{gemm * seconds / job.cells / 1e6:.3g} MFLOP a cell"
        if job.flops:
            rate = f"{job.flops / seconds / 1e9:,.0f} GFLOP/s"
            share = f"{job.flops / seconds / gemm:.0%} of its rate"
        wrong = not difference < LIMIT
        figures = f"{job.data:,}", f"{job.cells:,}", f"{seconds:.2f}", rate, share
        yield _row(name, *figures, f"{difference:.0e}", "wrong" if wrong else "ok"), wrong
    yield (
        '\nTimes include the fit. "MFLOP a cell" is what GEMM does in the time of one cell, and'
        '\n"differs" is the largest difference from plain NumPy on the CPU, at the cells checked.',
        False,
    )
