"""What the machines have, and the sizes that follow from it."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import dask
from dask.system import CPU_COUNT

from gpdask.backend import device_memory, missing_gpu
from gpdask.backend.base import TASK_SHARE
from gpdask.runtime.graph import EagerGraph, Graph
from gpdask.runtime.scheduler import active_client, is_nested, watching
from gpdask.runtime.workers import Worker, host_memory, probe_workers

#: The most tile products in one task. A task's inputs must fit on one device together.
RUN = 8

#: The most entries in the matrices of a job that takes less time than planning it would.
SMALL_JOB = 400 * 400

#: The share of a GPU for tiles. The rest is for running tasks, and for what kernels keep there.
TILE_SHARE = 0.6

#: Smaller tiles would cost more to schedule than to compute.
_LEAST_TILE = 128

#: Flops a second on a thread or a GPU. Nominal, so that no choice depends on how busy they are.
_FLOPS = {"cpu": 4e10, "cuda": 2e12}


def gigabytes(size: float) -> str:
    """A byte count as people read it."""
    if size >= 1e12:
        return f"{size / 1e12:,.1f} TB"
    if size < 1e7:
        return f"{size / 1e3:,.0f} kB"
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


def process_grid(workers: int) -> tuple[int, int]:
    """The squarest ``p × q`` arrangement of all the workers, with ``p ≥ q``."""
    q = max(q for q in range(1, math.isqrt(workers) + 1) if workers % q == 0)
    return workers // q, q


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
    #: Where the workers are, if there are several.
    addresses: tuple[str, ...] = ()
    #: The distinct GPUs, if the tiles are on those.
    gpus: int = 0
    #: Bytes of disk for what is read only now and then. None for this process, which has no spill.
    disk: int | None = None

    @property
    def task_memory(self) -> float:
        """Bytes that one task may use for its inputs and temporaries."""
        return TASK_SHARE * self.memory / self.threads

    @property
    def lanes(self) -> int:
        """The parts that work should be cut into: one for each GPU, or else for each thread."""
        return self.gpus or self.threads

    def host_seconds(self, flops: float) -> float:
        """The nominal time of work that stays on the threads, even beside GPUs."""
        return flops / (_FLOPS["cpu"] * self.threads)

    def seconds(self, flops: float) -> float:
        """The nominal time of work that all threads, or all GPUs, share."""
        return flops / (_FLOPS[self.device] * self.lanes)

    def tile_size(self, n: int, given: int | None = None) -> int:
        """The side of a tile for a matrix of order ``n``, unless one is ``given``."""
        if given:
            return min(given, n)
        if n <= _LEAST_TILE:
            return max(n, 1)
        if self.device == "cuda":
            wanted = 8192.0
        else:
            # Near 1,000 BLAS is at full speed. Smaller tiles feed more threads, and larger ones
            # keep the graph of a huge matrix small.
            wanted = min(max(n / (2 + 2 * self.threads), 400), max(1100, n / 48), 4096)
        if not 4 * n * n < 0.6 * self.memory and self.spill:
            wanted = max(wanted, 2048)  # what is read back from a spill falls with the tile's side
        fits = math.sqrt(self.task_memory / (8 * (2 * RUN + 3)))
        size = even_size(n, max(min(wanted, fits), _LEAST_TILE))
        count, rows = math.ceil(n / size), process_grid(self.workers)[0]
        # The last rows of tiles are the longest, and an odd one would hold up all other workers.
        return math.ceil(n / (count + -count % rows)) if count > rows else size

    def holds(self, needed: float) -> bool:
        """Whether ``needed`` bytes of tiles fit, with spilling where there is any."""
        share = 0.9 if self.device == "cpu" else TILE_SHARE
        return needed <= share * self.memory + self.spill

    def require(self, needed: float, job: str, way_out: str) -> None:
        """Refuse a job that cannot fit, before it starts."""
        if not self.holds(needed):
            where = "this machine has" if self.workers == 1 else f"the {self.workers} workers have"
            spill = f" and can spill {gigabytes(self.spill)}" if self.spill else ""
            if self.device == "cuda":
                spill = f" of GPU memory, of which tiles may take {TILE_SHARE:.0%}{spill}"
                way_out += "" if self.spill else ". Only dask-cuda's workers spill from a GPU"
            raise MemoryError(
                f"{job} needs {gigabytes(needed)}, but {where} {gigabytes(self.memory)}{spill}; "
                f"{way_out}"
            )


def resources_of(workers: Sequence[Worker], device: str, remote: bool) -> Resources:
    """Add up the workers. Tiles are spread evenly, so the smallest worker counts for all."""

    def total(name: str) -> int:
        return int(min(worker[name] for worker in workers) * len(workers))

    threads = sum(worker["threads"] for worker in workers)
    if device == "cpu" or not total("gpu"):
        disk = total("disk") if remote and "disk" in workers[0] else None
        return Resources("cpu", len(workers), threads, total("memory"), total("spill"), disk=disk)
    gpus = len({worker.get("card", at) for at, worker in enumerate(workers)})
    spill = total("memory") // 2 * all(worker.get("gpu spills", False) for worker in workers)
    return Resources("cuda", len(workers), threads, total("gpu"), spill, gpus=gpus)


_THIS_THREAD = Resources("cpu", 1, 1, 1 << 30)


def _is_small(device: str, entries: float) -> bool:
    """Whether a job is done at once by the calling thread, without a scheduler."""
    if entries > SMALL_JOB or device == "cuda":
        return False
    return device == "cpu" or (active_client() is None and not device_memory())


def graph_for(device: str, entries: float) -> Graph:
    """A graph for a job whose largest matrix has so many ``entries``.

    A small job gets one that runs its tasks as they are added, so it cannot make lazy arrays or
    read results that a cluster holds. A job that needs either states infinite ``entries``.
    """
    return EagerGraph() if _is_small(device, entries) else Graph()


def current_resources(device: str = "auto", entries: float = math.inf) -> Resources:
    """Ask the active cluster, or this machine, what it has, and resolve ``device``.

    For a job whose largest matrix has few ``entries``, asking would take longer than the work.
    """
    if device not in ("auto", "cpu", "cuda"):
        raise ValueError(f'device must be "auto", "cpu" or "cuda", not {device!r}')
    if _is_small(device, entries):
        return _THIS_THREAD
    client = active_client()
    if client is not None:
        with watching(client, brief=True):
            addresses, workers = probe_workers(client, device != "cpu")
    else:
        threads = 1 if is_nested() else dask.config.get("num_workers", None) or CPU_COUNT
        gpu, addresses = 0 if device == "cpu" else device_memory(), [""]
        workers = [{"memory": host_memory(), "spill": 0, "gpu": gpu, "threads": threads}]
    without = [at for at, worker in zip(addresses, workers) if not worker["gpu"]]
    if device == "cuda" and without:
        where, cause = "this machine", missing_gpu()
        if client is not None:
            where = f"{len(without)} of the {len(addresses)} workers, such as {without[0]}"
            cause = client.run(missing_gpu, workers=without[:1])[without[0]]
        raise RuntimeError(
            f'device="cuda" needs CuPy and a CUDA GPU, but on {where}, {cause}, '
            'or pass device="cpu"'
        )
    resources = resources_of(workers, device, client is not None)
    # Tiles that were given homes on a growing cluster would crowd its first workers.
    placed = len(addresses) == len(workers) > 1
    return dataclasses.replace(resources, addresses=tuple(addresses) * placed)
