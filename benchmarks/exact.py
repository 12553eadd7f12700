"""Exact kriging beyond the dense factor. Every answer is checked by plain NumPy."""

import os
import signal
import threading
import time
from functools import partial

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from benchmarks import ours, peers, workloads
from benchmarks.harness import difference, race, versus
from benchmarks.workloads import LENGTH, NOISE

#: The `variance_tolerance` of the maps, which is the default under ``method="auto"``.
SHARE = 0.02


def _kernel(rows, columns):
    return np.exp(cdist(rows, columns) / -LENGTH)


def _sources(n):
    """A few rows, and weights on them that add up to zero, as those of ordinary kriging do."""
    random = np.random.default_rng(2)
    weights = random.normal(size=500) / 500**0.5 * 8
    return random.choice(n, 500, replace=False), weights - weights.mean()


def _field(X, targets):
    rows, weights = _sources(len(X))
    parts = np.array_split(targets, len(targets) // 2000 + 1)
    return np.concatenate([_kernel(part, X[rows]) @ weights for part in parts])


def manufactured(n, layout):
    """``y = (K + noise) w``, so that the kriging mean is ``kᵀw`` everywhere."""
    X, (rows, weights) = workloads.points(n, layout), _sources(n)
    y = _field(X, X)
    y[rows] += NOISE * weights
    return X, y


def _variance(X, target):
    """Ordinary kriging from 3,000 neighbours, 1,500 points ever further out, the outermost, and
    one in each of 1,000 cells, which the trend needs where the points are clustered.
    """
    random = np.random.default_rng(3)
    ranks = np.r_[:3000, np.geomspace(3000, len(X), 1500, endpoint=False).astype(int)]
    inside = np.minimum(X, 1000 - X).min(axis=1) * np.linalg.norm(X - target, axis=1)
    rows = np.r_[np.argsort(cdist(X, [target])[:, 0])[ranks], np.argsort(inside)[:1000]]
    spread = np.unique(X // 1000 ** (1 - 1 / X.shape[1]), axis=0, return_index=True)[1]
    window = X[np.unique(np.r_[rows, spread, random.choice(len(X), 500)])]
    factor = linalg.cho_factor(_kernel(window, window) + NOISE * np.eye(len(window)))
    right = np.c_[_kernel(window, [target]), np.ones(len(window))]
    forms = right.T @ linalg.cho_solve(factor, right)
    return 1 - forms[0, 0] + (1 - forms[0, 1]) ** 2 / forms[1, 1]


def _mean_error(data, P, mean, limit=1e-6):
    (X, y), rows = data(), np.random.default_rng(1).choice(len(P), 50_000)
    return difference(mean[rows], _field(X, P[rows]), limit * min(y.std(), 1))


def _share(variance, reference):
    """The largest error of a variance as a share of it."""
    return difference(np.divide(variance, reference), 1, SHARE)


def _variance_error(data, P, variance):
    X, rows = data()[0], [0, *np.random.default_rng(1).choice(len(P), 8)]
    return _share(variance[rows], [_variance(X, P[row]) for row in rows])


def exact_map(data, side, kernel=None, share=SHARE):
    """With the steps and the seconds of the fit. Each variance is good to that ``share`` of it."""
    X, y = data()
    model = ours.standard_model(kernel, method="exact", variance_tolerance=share)
    ours.load_iterative_code()
    yield
    start = time.perf_counter()
    model.fit(X, y)
    fitted = time.perf_counter() - start
    field = model.predict_grid(workloads.axes(side, X.shape[1])).compute()
    yield *field.to_dataarray().values.reshape(2, -1), f"{field.solver}, fit in {fitted:.0f} s"


def exact_mean(data, side):
    (X, y), P = data(), workloads.cells(side)
    ours.load_iterative_code()
    yield
    yield ours.standard_model(method="exact").fit(X, y).predict(P)


def _against_ferreus(n):
    data, P = partial(manufactured, n, "uniform"), workloads.cells(1000)
    run, alone, peer = race(
        (exact_map, data, 1000),
        (exact_mean, data, 1000),
        (peers.ferreus, data, partial(workloads.cells, 1000)),
    )
    mean, variance, how = run.answer
    yield f"{versus(run, peer, 'the mean of ferreus_rbf')}; {how}"
    yield (
        f"the mean alone: {versus(alone, peer, 'ferreus_rbf')}; it errs by "
        f"{_mean_error(data, P, alone.answer)}"
    )
    yield f"{run.peak:.2f} GB against {peer.peak:.2f} GB"
    yield (
        f"the mean errs by {_mean_error(data, P, mean)}, and that of ferreus_rbf by "
        f"{_mean_error(data, P, peer.answer, 0.01)}; the variance by "
        f"{_variance_error(data, P, variance)} of itself"
    )
    return run


def exact_200k():
    """200,000 points to 1000 × 1000, exact, with the variance to 2%; then to 1e-6"""
    quick = yield from _against_ferreus(200_000)
    (fine,) = race((exact_map, partial(manufactured, 200_000, "uniform"), 1000, None, 0))
    yield (
        f"with the variance to 1e-6: {fine}, {fine.seconds / quick.seconds:.1f}× the time; all "
        f"cells of the first map are within {_share(quick.answer[1], fine.answer[1])} of these"
    )


def _with_a_death(data, side):
    X, y = data()
    with ours.two_workers() as client:
        before, model = (
            client.run(os.getpid),
            ours.standard_model(method="exact", variance_tolerance=SHARE),
        )
        yield
        field = model.fit(X, y).predict_grid(workloads.axes(side))
        timer = threading.Timer(5, os.kill, (min(before.values()), signal.SIGKILL))
        timer.start()
        values = field.compute().to_dataarray().values.reshape(2, -1)
        timer.cancel()
        yield values, len(set(before) - set(client.nthreads()))


def exact_million():
    """the same from 1,000,000 points; then on two workers, one of which is killed in the map"""
    on_threads = yield from _against_ferreus(1_000_000)
    (on_workers,) = race((_with_a_death, partial(manufactured, 1_000_000, "uniform"), 1000))
    difference(on_workers.answer[1], 1, 0)
    ratio = on_workers.seconds / on_threads.seconds
    yield (
        f"with a worker killed: {on_workers}, {ratio:.2f}× the time; the maps "
        f"differ by {difference(on_workers.answer[0][0], on_threads.answer[0], 1e-6)}, and the "
        f"variances by {_share(on_workers.answer[0][1], on_threads.answer[1])} of each"
    )


def _against_uniform(layout, dimensions, sides):
    """The variances of a tenth of the points and cells are checked against dense kriging."""
    data = [partial(manufactured, n, layout) for n in (200_000, 20_000)]
    whole, tenth, uniform = race(
        *[(exact_map, load, side) for load, side in zip(data, sides)],
        (exact_map, partial(manufactured, 200_000, "uniform"), 1000),
    )
    yield (
        f"{whole} and {whole.peak:.2f} GB ({whole.answer[2]}), "
        f"{whole.seconds / uniform.seconds:.1f}× the {uniform} for uniform points in the plane"
    )
    P = workloads.cells(sides[0], dimensions)
    yield (
        f"the mean errs by {_mean_error(data[0], P, whole.answer[0])}, and the variance by "
        f"{_variance_error(data[0], P, whole.answer[1])} of itself"
    )
    P, rows = workloads.cells(sides[1], dimensions), slice(None, None, 101)
    (dense,) = race((ours.dense_at, data[1], P[rows]))
    mean, variance = (moment[rows] for moment in tenth.answer[:2])
    yield (
        f"a tenth of the points and cells: {tenth}; against dense kriging the mean errs by "
        f"{difference(mean, dense.answer[0], 1e-6)}, and the variance by "
        f"{_share(variance, dense.answer[1])} of itself"
    )


def exact_clustered():
    """200,000 points in 40 clusters to 1000 × 1000, exact, with the variance to 2%"""
    yield from _against_uniform("clustered", 2, (1000, 316))


def exact_volume():
    """200,000 points in 3-D to 100³, exact, with the variance to 2%"""
    yield from _against_uniform("volume", 3, (100, 46))


def spherical():
    """20,000 points to 500 × 500 under Spherical(1, 60), exact, with variance"""
    import gpdask as gd

    kernel, data = gd.kernels.Spherical(1, 60), partial(workloads.observations, 20_000)
    rows = slice(None, None, 251)
    run, dense = race(
        (exact_map, data, 500, kernel, 0), (ours.dense_at, data, workloads.cells(500)[rows], kernel)
    )
    sampled = [moment[rows] for moment in run.answer[:2]]
    yield f"{run} and {run.peak:.2f} GB; {run.answer[2]}"
    yield f"the dense path takes {dense} for one cell in 251, after its fit"
    yield f"differ by {difference(sampled, dense.answer, 1e-6)}"
