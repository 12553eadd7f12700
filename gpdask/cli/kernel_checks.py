"""``gpdask doctor --benchmark`` on a GPU: each CUDA kernel's time and answer beside the CPU's."""

import time
from collections.abc import Callable, Iterator
from typing import Any

from gpdask.backend import get_backend
from gpdask.backend.fused.catalogue import MODULES
from gpdask.backend.fused.module import AGREEMENT
from gpdask.notices import DeferredNotes, deferring_to

#: How many times larger the timed cases are than those of the check at first use.
SCALE = 2000
Row = tuple[str, float, float, float | str]


def _timed(work: Callable[[], Any]) -> tuple[Any, float]:
    for _ in range(2):  # the first run loads compiled code, and uploads what stays on the device
        start, results = time.perf_counter(), work()
        get_backend("cuda").synchronize()
    return results, time.perf_counter() - start


def failures() -> list[str]:
    """The files of kernels that fail the check of their first use on this process's device."""
    backend = get_backend("cuda")
    with deferring_to(notes := DeferredNotes()):
        failed = [f"{module.name}.cu" for module in MODULES if backend.kernels(module) is None]
    return notes.warnings or failed


def measured(scale: int) -> list[Row]:
    """Each case's name, its seconds on the GPU and on the CPU, and its difference or its error."""
    backend = get_backend("cuda")
    rows: list[Row] = []

    for module in MODULES:
        try:
            kernels = module(backend)
            for name, on_device, on_cpu in kernels.cases(scale):
                (results, gpu), (expected, cpu) = _timed(on_device), _timed(on_cpu)
                rows.append((name, gpu, cpu, kernels.difference(results, expected)))
        except Exception as error:  # the other modules may still work
            rows.append((f"{module.name}.cu", 0.0, 0.0, repr(error)))
    return rows


def report(rows: list[Row]) -> Iterator[tuple[str, bool]]:
    """The lines of a Markdown table, each with whether it tells of a fault."""
    line = "| {:<36} | {:>9} | {:>9} | {:>7} | {:>7} | {:<7} |".format
    yield "\n" + line("CUDA kernel", "GPU, ms", "CPU, ms", "ratio", "differs", "verdict"), False
    yield line(*["---"] * 6), False
    for name, gpu, cpu, difference in rows:
        if isinstance(difference, str):
            yield line(name, *[""] * 4, f"failed with {difference}"), True
            continue
        times, wrong = (f"{1e3 * gpu:.2f}", f"{1e3 * cpu:.2f}"), not difference <= AGREEMENT
        figures = *times, f"{cpu / gpu:.3g}", f"{difference:.0e}"
        yield line(name, *figures, "wrong" if wrong else "ok"), wrong
    yield "\nThe GPU's times include copying the inputs to it. The CPU uses one thread.", False
