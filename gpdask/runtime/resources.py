"""What the machines have, and the sizes that follow from it."""

import math
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import dask
import psutil
from dask.system import CPU_COUNT

from gpdask.backend import device_memory
from gpdask.runtime.scheduler import active_client, is_nested

#: The most tile products in one task. A task's inputs must fit on one device together.
RUN = 8

_probed: WeakKeyDictionary[Any, dict[str, dict[str, int]]] = WeakKeyDictionary()


def gigabytes(size: float) -> str:
    """A byte count as people read it."""
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:,.0f} MB"


def split(total: int, size: int) -> list[slice]:
    """Consecutive slices of ``size`` items that cover ``total``; the last may be shorter."""
    return [slice(start, min(start + size, total)) for start in range(0, total, size)]


def lengths(slices: list[slice]) -> tuple[int, ...]:
    """The sizes of slices, as Dask wants its chunks."""
    return tuple(part.stop - part.start for part in slices)


def even_size(total: int, most: float) -> int:
    """The size of equal parts, each no larger than ``most``, that cover ``total``."""
    return max(1, math.ceil(total / max(1, math.ceil(total / max(int(most), 1)))))


def host_memory() -> int:
    """Bytes that this process can still take, within its container's limit."""
    available = psutil.virtual_memory().available
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        try:
            limit = int(Path(path).read_text())
        except (OSError, ValueError):
            continue
        available = min(available, limit - psutil.Process().memory_info().rss)
    return int(available)


def require_host_memory(needed: float, job: str, way_out: str) -> None:
    """Refuse a result that this process could not hold."""
    if needed > 1e8 and needed > (available := host_memory()):
        raise MemoryError(
            f"{job} needs {gigabytes(needed)}, but this machine has {gigabytes(available)} free; "
            f"{way_out}"
        )


@dataclass(frozen=True)
class Resources:
    """The workers that will run a job."""

    device: str
    workers: int
    threads: int
    #: Bytes on all workers together, on the device that holds the tiles.
    memory: int
    #: Bytes that they can spill beyond that.
    spill: int = 0

    @property
    def task_memory(self) -> float:
        """Bytes that one task may use for its inputs and temporaries."""
        return 0.3 * self.memory / self.threads

    def tile_size(self, n: int) -> int:
        """The side of a tile for a matrix of order ``n``."""
        if self.device == "cuda":
            wanted = 8192.0
        else:
            # Near 1,000 BLAS is at full speed. Smaller tiles feed more threads, and larger ones
            # keep the graph of a huge matrix small.
            wanted = min(max(n / (2 + 2 * self.threads), 400), max(1100, n / 48), 4096)
        fits = math.sqrt(self.task_memory / (8 * (2 * RUN + 3)))
        return even_size(n, max(min(wanted, fits), 128))

    def holds(self, needed: float) -> bool:
        """Whether ``needed`` bytes of tiles fit, with spilling where there is any."""
        return needed <= 0.9 * self.memory + self.spill

    def require(self, needed: float, job: str, way_out: str) -> None:
        """Refuse a job that cannot fit, before it starts."""
        if not self.holds(needed):
            where = "this machine has" if self.workers == 1 else f"the {self.workers} workers have"
            spill = f" and can spill {gigabytes(self.spill)}" if self.spill else ""
            raise MemoryError(
                f"{job} needs {gigabytes(needed)}, but {where} {gigabytes(self.memory)}{spill}; "
                f"{way_out}"
            )


def _describe_worker(dask_worker: Any) -> dict[str, int]:
    manager = dask_worker.memory_manager
    memory = int(manager.memory_limit or host_memory())
    spills = manager.memory_limit and (
        manager.memory_target_fraction or manager.memory_spill_fraction
    )
    # Beyond twice the memory, a job would spend its time on the disk.
    disk = min(shutil.disk_usage(dask_worker.local_directory).free // 2, 2 * memory)
    return {"memory": memory, "spill": disk if spills else 0, "gpu": device_memory()}


def _workers(client: Any) -> list[dict[str, int]]:
    threads = client.nthreads()
    if not threads:  # a batch queue or an adaptive cluster may still be starting them
        client.submit(int, pure=False).result()
        threads = client.nthreads()
    if _probed.get(client, {}).keys() != threads.keys():
        _probed[client] = client.run(_describe_worker)
    return [{**worker, "threads": threads.get(at, 1)} for at, worker in _probed[client].items()]


def current_resources(device: str = "auto") -> Resources:
    """Ask the active cluster, or this machine, what it has, and settle ``device``."""
    if device not in ("auto", "cpu", "cuda"):
        raise ValueError(f'device must be "auto", "cpu" or "cuda", not {device!r}')
    client = active_client()
    if client is not None:
        workers = _workers(client)
    else:
        threads = 1 if is_nested() else dask.config.get("num_workers", None) or CPU_COUNT
        gpu = 0 if device == "cpu" else device_memory()
        workers = [{"memory": host_memory(), "spill": 0, "gpu": gpu, "threads": threads}]

    def total(name: str) -> int:
        return sum(worker[name] for worker in workers)

    without = sum(not worker["gpu"] for worker in workers)
    if device == "cuda" and without:
        where = "this process has" if client is None else f"{without} of the workers have"
        raise RuntimeError(
            f'device="cuda" needs CuPy and a CUDA GPU, but {where} no working pair of them; '
            'install the "gpu" extra on a machine with an NVIDIA driver, or pass device="cpu"'
        )
    if device == "cpu" or without:
        return Resources("cpu", len(workers), total("threads"), total("memory"), total("spill"))
    spill = 0 if client is None else total("memory") // 2
    return Resources("cuda", len(workers), total("threads"), total("gpu"), spill)
