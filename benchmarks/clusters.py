"""Cases for clusters: a factor larger than the workers, and the bytes that they exchange."""

import logging
import time
import warnings

import numpy as np

from benchmarks import workloads
from benchmarks.harness import difference, race
from benchmarks.ours import standard_model


def _cluster(workers, memory_limit=0):
    from distributed import Client

    warnings.filterwarnings("error", "Sending large graph")
    client = Client(
        n_workers=workers,
        threads_per_worker=1,
        memory_limit=memory_limit,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        silence_logs=logging.CRITICAL,
    )
    standard_model(tile_size=100).fit(*workloads.observations(800))
    return client


def _sent(client):
    return sum(client.run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total).values())


def _residual(model, X, y):
    """How well the weights solve some rows of the system, by plain NumPy."""
    alpha, rows = model._posterior.solver.latest.regression.alpha[:, 0], np.arange(0, len(X), 1000)
    distances = np.linalg.norm(X[rows, None] - X, axis=2)
    product = np.exp(-distances / workloads.LENGTH) @ alpha + workloads.NOISE * alpha[rows]
    return abs(product - y[rows]).max()


def fit_and_predict(n, memory_limit):
    X, y = workloads.observations(n)
    with _cluster(2, memory_limit) as client:
        model, before = standard_model(trend=0, method="exact", tolerance=0), set(client.nthreads())
        yield
        start = time.perf_counter()
        model.fit(X, y)
        fitted = time.perf_counter() - start
        answer = model.predict(workloads.cells(32), return_std=True)
        yield lambda: (answer, len(before - set(client.nthreads())), fitted, _residual(model, X, y))


def capped():
    """n = 30,000 (a 3.6 GB factor) and 1,024 targets with variance, on two workers of 1.5 GB"""
    limited, free = race((fit_and_predict, 30_000, "1.5GB"), (fit_and_predict, 30_000, 0))
    yield f"{limited} against {free} uncapped: {limited.seconds / free.seconds:.2f}× the time"
    yield f"the fit alone takes {limited.answer[2]:.0f} s against {free.answer[2]:.0f} s"
    yield f"client {limited.peak:.2f} GB; {limited.answer[1]} workers restarted"
    yield f"results differ by {difference(limited.answer[0], free.answer[0], 1e-9)}"
    yield f"the weights solve the system to {difference(limited.answer[3], 0, 1e-9)}"


def counted_fit(n, tile_size, workers):
    from gpdask.estimators.plan import plan_for
    from gpdask.estimators.settings import Settings
    from gpdask.runtime.resources import current_resources

    X, y = workloads.observations(n)
    with _cluster(workers) as client:
        model = standard_model(trend=0, tile_size=tile_size)
        before, plan = (
            _sent(client),
            plan_for(Settings(**model.get_params()), n, 0, current_resources()),
        )
        yield
        model.fit(X, y)
        held = client.run(lambda dask_worker: dask_worker.state.nbytes)
        yield _sent(client) - before, plan, max(held.values()), model.log_marginal_likelihood()


def traffic():
    """bytes between workers in a fit of 9,600 points, in 24 × 24 tiles"""
    from gpdask.runtime.resources import process_grid

    n, first = 9600, None
    for workers in (2, 4, 8):
        sent, plan, held, likelihood = race((counted_fit, n, 400, workers))[0].answer
        first = first or likelihood
        difference(likelihood, first, 1e-6)
        # On a p × q grid, a tile goes along its row of workers and down one column of them.
        textbook = (sum(process_grid(workers)) - 2) * 4 * n * n
        yield (
            f"{workers} workers: {sent / 1e6:.0f} MB, {sent / textbook:.2f}× the block-cyclic "
            f"figure and {sent / plan.traffic:.2f}× the plan's; the fullest worker keeps "
            f"{held / 1e6:.0f} MB, {held / plan.largest_share:.2f}× the plan's"
        )


def projection():
    """the graph for 1,000,000 points on 64 GPUs of 80 GB: built, and not run"""
    import pickle
    from unittest import mock

    from gpdask.estimators.plan import describe, imagined, plan_for
    from gpdask.estimators.settings import Settings
    from gpdask.kernels.covariance import Covariance
    from gpdask.runtime.resources import split
    from gpdask.solvers.cholesky import factor_graph

    n, resources = 1_000_000, imagined(64, 1, 80 * 10**9, "cuda")
    model = standard_model(method="exact", tolerance=0)
    plan = plan_for(Settings(**model.get_params()), n, 0, resources)
    yield from describe(plan, resources).splitlines()
    points, start = np.random.default_rng(0).uniform(0, 1000, (n, 2)), time.perf_counter()
    with mock.patch("gpdask.linalg.tiled.current_resources", return_value=resources):
        covariance, parts = Covariance(model.kernel, "cuda"), split(n, plan.tile_size)
        graph, tiles = factor_graph(covariance, points, np.full(n, 0.1), parts, np.dtype(float), 0)
        tiles.kept(graph)
    tasks = {key: task for key, task in graph.tasks.items() if not key[0].startswith("data")}
    seconds = time.perf_counter() - start
    difference(len(tasks), plan.tasks, 0)
    size = len(pickle.dumps((tasks, graph._hints))) / 1e6
    yield f"the real graph has {len(tasks):,} tasks and {size:.0f} MB, and took {seconds:.0f} s"
