"""What each worker of a cluster has to itself, or will have once an adaptive one has grown."""

import math
import shutil
import socket
import time
from collections import Counter
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import psutil

from gpdask.backend import device_identity, device_memory, has_two_allocators
from gpdask.notices import logger, warn

#: A worker's ``memory``, ``spill`` and ``gpu`` in bytes, its ``threads``, and what it shares.
Worker = dict[str, Any]

#: How often workers are asked before their faults are taken to last, a tenth of a second apart.
_ASKS = 50
#: What is planned for on an adaptive cluster that has no maximum.
_MOST_WORKERS = 64

_probed: WeakKeyDictionary[Any, dict[str, Worker]] = WeakKeyDictionary()


def container_memory() -> float:
    """The limit in bytes of this process's container."""
    limits = [math.inf]
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        try:
            limits.append(int(Path(path).read_text()))
        except (OSError, ValueError):
            continue
    return min(limits)


def host_memory() -> int:
    """Bytes that this process can still take, within its container's limit."""
    left = container_memory() - psutil.Process().memory_info().rss
    return int(min(psutil.virtual_memory().available, left))


def spill_credit(memory: int) -> int:
    """What a worker may spill. Beyond twice its memory, a job would spend its time on the disk."""
    return 2 * memory


def _describe(gpu: bool, dask_worker: Any) -> Worker:
    manager, folder = dask_worker.memory_manager, Path(dask_worker.local_directory)
    limit = manager.memory_limit  # None or 0 for no limit
    spills = limit and (manager.memory_target_fraction or manager.memory_spill_fraction)
    try:
        disk, drive = shutil.disk_usage(folder).free // 2, folder.stat().st_dev
    except OSError:
        disk, drive = 0, None
    memory = device_memory() if gpu else None
    return {
        "limit": int(limit or 0),
        "host": socket.gethostname(),
        # With no limit to keep workers apart, only what is free can be counted on.
        "host memory": min(psutil.virtual_memory().total, container_memory())
        if limit
        else host_memory(),
        "disk": disk if spills else 0,
        "drive": drive,
        "gpu": memory,
        "card": device_identity() if memory else None,
        # Only a worker of dask-cuda has a limit on the device, at which it moves tiles to the host.
        "gpu spills": hasattr(getattr(dask_worker.data, "device_buffer", None), "slow"),
        "two allocators": bool(memory) and has_two_allocators(),
    }


def _ask(client: Any, gpu: bool) -> dict[str, Exception]:
    """Probe the workers, and give the faults of those that did not answer."""
    answers = client.run(_describe, gpu, on_error="return")
    for at, answer in answers.items():
        # A worker that has just died is about to be struck off. Any other fault is real.
        if isinstance(answer, Exception) and not isinstance(answer, OSError):
            raise RuntimeError(
                f"the worker at {at} cannot run gpdask ({answer!r}); install the client's "
                "versions there. gpdask doctor compares them"
            )
    before = _probed.get(client, {})
    answered = _probed[client] = {
        at: worker for at, worker in answers.items() if isinstance(worker, dict)
    }
    if len({bool(worker["gpu"]) for worker in answered.values()}) > 1:
        logger.warning('only some workers have a GPU, so device="auto" uses CPUs on all')
    if len(answered) > 1 and any(
        w["two allocators"] for at, w in answered.items() if at not in before
    ):
        warn(
            "CuPy and Dask use separate allocators on the workers' GPUs, which can then run out of "
            "memory; start them with dask cuda worker --rmm-pool-size 256MB "
            '--set-rmm-allocator-for-libs cupy, or with rmm_allocator_external_lib_list=["cupy"]'
        )
    if lost := [
        at for at, worker in answered.items() if worker["drive"] is None and at not in before
    ]:
        warn(
            f"the scratch folder of {len(lost)} worker(s), such as {lost[0]}, is gone, so they "
            "cannot spill; restart them, with a --local-directory that nothing cleans"
        )
    return {at: worker for at, worker in answers.items() if at not in answered}


def _present(client: Any, gpu: bool) -> dict[str, Worker]:
    def known(at: str) -> bool:
        worker = _probed.get(client, {}).get(at)
        return worker is not None and (not gpu or worker["gpu"] is not None)

    faults: dict[str, Exception] = {}
    for _ in range(_ASKS):
        if not (threads := client.nthreads()):  # a queue or an adaptive cluster may be starting
            logger.warning("waiting for a worker to join the cluster")
            client.submit(int, pure=False).result()
            continue
        if not all(map(known, threads)):
            faults = _ask(client, gpu)
        if ready := sorted(filter(known, threads)):
            return {at: {**_probed[client][at], "threads": threads[at]} for at in ready}
        time.sleep(0.1)
    raise ConnectionError(
        f"no worker of the cluster answers ({next(iter(faults.values()), 'they come and go')!r}); "
        "look at their logs, and restart them"
    )


def _to_come(client: Any, workers: list[Worker]) -> list[Worker]:
    """The workers that an adaptive cluster may add: like the first, and on its host if local."""
    from distributed import LocalCluster

    adaptive = getattr(client.cluster, "_adaptive", None)
    if not getattr(adaptive, "periodic_callback", None):  # none, or stopped
        return []
    first, most = workers[0], getattr(adaptive, "maximum", math.inf)
    if isinstance(client.cluster, LocalCluster):
        most = min(most, max(first["host memory"] // (first["limit"] or math.inf), 1))
        return [first] * (int(most) - len(workers))
    more = range(int(most if most < math.inf else _MOST_WORKERS) - len(workers))
    return [first | {"host": at, "card": at} for at in more]


def worker_shares(workers: list[Worker]) -> list[Worker]:
    """Give each worker its ``memory``, ``spill`` and ``gpu``: its part of what it shares."""
    hosts, cards = (Counter(worker[name] for worker in workers) for name in ("host", "card"))
    drives, shares = Counter((worker["host"], worker["drive"]) for worker in workers), []
    for worker in workers:
        memory = int(
            min(worker["limit"] or math.inf, worker["host memory"] / hosts[worker["host"]])
        )
        disk = worker["disk"] // drives[worker["host"], worker["drive"]]
        gpu = (worker["gpu"] or 0) // cards[worker["card"]]
        shares.append(
            worker
            | {"memory": memory, "spill": min(disk, spill_credit(memory)), "disk": disk, "gpu": gpu}
        )
    return shares


def probe_workers(client: Any, gpu: bool) -> tuple[list[str], list[Worker]]:
    """The addresses of the workers, and the resources of those and of any still to come."""
    present = _present(client, gpu)
    workers = list(present.values())
    return list(present), worker_shares(workers + _to_come(client, workers))
