"""Workers killed at random moments."""

import itertools
import logging
import os
import signal
import threading
import time
import warnings

import dask
import numpy as np

import gpdask as gd
from benchmarks.harness import difference
from benchmarks.jobs import JOBS

KILLS = 20


def _ensemble(device):
    X = np.random.default_rng(0).uniform(0, 1, (30, 2))
    short = {
        "layers": (16, 16),
        "collocation": 200,
        "steps": 200,
        "lbfgs_steps": 50,
        "interval": 50,
    }
    model = gd.pinn.PINN(gd.pinn.Poisson(), [(0, 1)] * 2, members=3, device=device, **short)
    with warnings.catch_warnings(action="ignore", category=gd.GpdaskWarning):
        return model.fit(X, X[:, 0] ** 2 - X[:, 1] ** 2).predict_grid(spacing=0.05).compute()


def _values(field):
    values = np.concatenate([variable.values.ravel() for variable in field.values()])
    return np.nan_to_num(values, nan=-99)


def _with_a_death(client, job, after, which):
    """The result, or None if the job was over before the moment came."""
    address, pid = sorted(client.run(os.getpid).items())[which]
    killed = threading.Event()
    timer = threading.Timer(after, lambda: (os.kill(pid, signal.SIGKILL), killed.set()))
    timer.start()
    try:
        values, in_time = _values(job("cpu")), killed.is_set()
    finally:
        timer.cancel()
        timer.join()
    while killed.is_set() and len(set(client.nthreads()) - {address}) < 2:
        time.sleep(0.1)
    return values if in_time else None


def deaths():
    """one of two workers is killed at a random moment of a fit and its map, 20 times"""
    from distributed import Client

    jobs, random = {"ensemble of 3 networks": _ensemble, **JOBS}, np.random.default_rng(0)
    turns = list(itertools.islice(itertools.cycle(jobs), KILLS))
    local = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
    with (
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}),
        Client(n_workers=2, threads_per_worker=1, **local) as client,
    ):
        for name, job in jobs.items():
            start = time.perf_counter()
            expected, seconds, outcomes = _values(job("cpu")), time.perf_counter() - start, []
            while len(outcomes) < turns.count(name):
                after = random.uniform(0, seconds)
                if (values := _with_a_death(client, job, after, random.integers(2))) is None:
                    seconds = after
                else:
                    outcomes.append(
                        f"{difference(values, expected, 1e-6)} after a kill at {after:.1f} s"
                    )
            yield f"{name}: differs by {', and by '.join(outcomes)}"
