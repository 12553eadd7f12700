"""Runs each contestant in a process of its own, and takes its time and memory (Linux only)."""

import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

CORES = 2


class Run(NamedTuple):
    seconds: float
    #: The process's greatest resident size, and how much of that the work added, in GB.
    peak: float
    growth: float
    answer: Any

    def __str__(self):
        return f"{self.seconds:.3g} s"


class Unavailable(Exception):
    """A peer or a data set is missing, so the case is skipped."""


def _resident(field):
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) * 1024 / 1e9


def _run(contestant, arguments):
    """A contestant is a generator: set-up, ``yield``, the work, ``yield`` the answer, clean-up.

    One that keeps its own time, because it runs in another program, answers with a `Run`.
    """
    steps = contestant(*arguments)
    next(steps)
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before, start = _resident("VmRSS"), time.perf_counter()
    answer = next(steps)
    seconds, peak = time.perf_counter() - start, _resident("VmHWM")
    answer = answer() if callable(answer) else answer  # checking is not part of the work
    steps.close()
    return answer if isinstance(answer, Run) else Run(seconds, peak, peak - before, answer)


def race(*entries, rounds=1):
    """Run ``(contestant, *arguments)`` entries in turn, and give each one's median round."""
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:CORES])
    runs = [[] for _ in entries]
    for _ in range(rounds):
        for repeats, (contestant, *arguments) in zip(runs, entries):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                repeats.append(pool.submit(_run, contestant, arguments).result())
    return [sorted(repeats, key=lambda run: run.seconds)[rounds // 2] for repeats in runs]


def difference(answer, reference, limit):
    """The largest difference between two answers. Past ``limit`` the times mean nothing."""
    worst = float(np.abs(np.asarray(answer) - np.asarray(reference)).max())
    if not worst <= limit:
        raise AssertionError(f"the answers differ by {worst:g}, more than {limit:g}")
    return f"{worst:.0e}"


def versus(run, peer, name):
    return f"{run} against {peer} for {name}: {peer.seconds / run.seconds:.2f}× as fast"
