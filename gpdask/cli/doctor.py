"""``gpdask doctor``."""

import os
import platform
import re
from argparse import Namespace
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_info

import gpdask
from gpdask.backend import device_memory, get_backend, missing_gpu
from gpdask.cli import kernel_checks, solver_checks
from gpdask.cli.cluster import use_cluster
from gpdask.estimators.kriging.estimator import Kriging
from gpdask.kernels import Exponential
from gpdask.runtime.graph import Graph
from gpdask.runtime.resources import current_resources, gigabytes, host_memory
from gpdask.runtime.scheduler import active_client, is_nested, watching

_SHARED = ("numpy", "scipy", "dask", "distributed")
_OPTIONAL = ("numba", "torch", "cupy-cuda13x", "cupy-cuda12x", "dask-cuda")
_LIMIT = 1e-8
_SOUND = "all CUDA kernels agree with the CPU"


def _versions() -> dict[str, str]:
    versions = {"gpdask": gpdask.__version__, "python": platform.python_version()}
    for name in (*_SHARED, *_OPTIONAL):
        for distribution in metadata.distributions(name=name):
            versions.setdefault(name, distribution.version)
    return versions


def _system() -> str:
    listing = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", listing.read_text() if listing.exists() else "")
    return (
        f"{platform.system()} {platform.machine()}, {named[1] if named else platform.processor()}"
    )


def _device(asked: str) -> str:
    if asked == "cpu":
        return "CPU (as asked)"
    if free := device_memory():
        return f"{get_backend('cuda').describe()}, {gigabytes(free)} free"
    return f"CPU ({missing_gpu()})"


def _loops() -> str:
    from gpdask.backend.precompile import is_complete  # it imports Numba

    if is_complete():
        return "precompiled"
    return "compiled at their first use; python -m gpdask.backend.precompile does that now"


def _problem() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    points = np.random.default_rng(0).uniform(0, 100, (340, 2))
    return points[:300], np.sin(points[:300, 0] / 15), points[300:]


def _reference() -> np.ndarray:
    """The mean and the variance by plain NumPy, on this process's CPU."""
    X, y, P = _problem()
    cross = np.exp(-cdist(X, P) / 30)
    weights = np.linalg.solve(np.exp(-cdist(X, X) / 30) + 0.1 * np.eye(len(X)), cross)
    return np.array([y @ weights, 1 - (weights * cross).sum(axis=0)])


def _examine(device: str) -> dict[str, Any]:
    """Describe this machine, and solve the small problem on it. It runs as a worker's task."""
    memory, threads = host_memory(), None
    if is_nested():
        from distributed import get_worker

        worker = get_worker()
        memory, threads = worker.memory_manager.memory_limit or memory, worker.state.nthreads
    blas = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    findings: dict[str, Any] = {
        "versions": _versions(),
        "system": _system(),
        "memory": gigabytes(memory) + (f", {threads} thread(s)" if threads else ""),
        "BLAS": ", ".join({f"{b['internal_api']}, {b['num_threads']} thread(s)": 0 for b in blas})
        + "; tasks hold it at one",
        "device": _device(device),
        "loops": _loops(),
    }
    X, y, P = _problem()
    try:
        model = Kriging(Exponential(1, 30), trend=0, noise=0.1, tile_size=100, device=device)
        mean, std = model.fit(X, y).predict(P, return_std=True)
        findings["answer"] = np.array([mean, std**2])
        if model._attrs()["device"] == "cuda" and os.environ.get("GPDASK_CUDA_KERNELS") != "0":
            findings["kernels"] = "; ".join(kernel_checks.failures()) or _SOUND
    except Exception as error:
        findings["answer"] = repr(error)
    return findings


def _faults(findings: dict[str, Any], expected: np.ndarray) -> list[str]:
    """Print one machine's findings, and return what is wrong with it."""
    client_versions, versions, answer = (
        _versions(),
        findings.pop("versions"),
        findings.pop("answer"),
    )
    faults = [
        f"{name} {versions.get(name)} differs from the client's {client_versions[name]}"
        for name in ("gpdask", "python", *_SHARED)
        # Patch releases of other packages work together.
        if versions.get(name, "").split(".")[: 2 + (name == "gpdask")]
        != client_versions[name].split(".")[: 2 + (name == "gpdask")]
    ]
    if isinstance(answer, str):
        findings["check"] = f"failed with {answer}"
        faults.append("the small problem failed")
    else:
        difference = float(abs(answer - expected).max())
        findings["check"] = f"kriging 300 points differs from dense NumPy by {difference:.0e}"
        faults += ["its answer is wrong"] * (not difference < _LIMIT)
    faults += ["some CUDA kernels fail"] * (findings.get("kernels", _SOUND) != _SOUND)
    listed = ", ".join(f"{name} {version}" for name, version in versions.items())
    for name, text in {
        "versions": listed,
        **findings,
        "verdict": "; ".join(faults) or "ok",
    }.items():
        print(f"  {name + ':':<10}{text}")
    return faults


def _benchmark_lines(device: str) -> Iterator[tuple[str, bool]]:
    if current_resources(device).device == "cuda":
        graph = Graph()
        task = graph.add("kernels", kernel_checks.measured, kernel_checks.SCALE)
        yield from kernel_checks.report(graph.compute([task])[0])
    yield from solver_checks.report(device)


def _benchmark(device: str) -> None:
    faults = 0
    for line, fault in _benchmark_lines(device):
        print(line, flush=True)
        faults += fault
    if faults:
        raise RuntimeError(
            f"{faults} kernel(s) or solver(s) failed the check; please report the lines above"
        )


def run(options: Namespace) -> None:
    """Describe each worker, or this process, and check its arithmetic."""
    expected, failed = _reference(), 0
    options.quiet = options.printer.quiet = True  # the small problem's progress is only clutter
    with use_cluster(options):
        client = active_client()
        if client is None:
            print("this process")
            failed = bool(_faults(_examine(options.device), expected))
        elif not (addresses := sorted(client.nthreads())):
            raise RuntimeError("the scheduler has no workers; start some, then ask again")
        for at in addresses if client is not None else ():
            print(f"worker {at}")
            future = client.submit(_examine, options.device, workers=[at], pure=False)
            try:
                with watching(client, [future]):
                    failed += bool(_faults(future.result(300), expected))
            except ConnectionError:
                raise
            except Exception as error:  # such as a worker that has no gpdask
                print(f"  verdict:  it cannot run gpdask: {error!r}")
                failed += 1
        if options.benchmark and not failed:
            _benchmark(options.device)
    if failed:
        raise RuntimeError(f"{failed:d} machine(s) failed the check; see the verdicts above")
