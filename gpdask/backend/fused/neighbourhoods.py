"""Kriging from a few neighbours, with each system assembled and solved in shared memory."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gpdask.backend.base import Array, Program
from gpdask.backend.cpu import CpuBackend
from gpdask.backend.fused.module import SHARED_BYTES, CheckCase, KernelModule
from gpdask.backend.fused.program import example_points, example_program, on_device


class KrigingData(NamedTuple):
    """The observations that targets are kriged from, on the host or on the device."""

    #: The covariance ``C`` among them, with the ``noise`` and the ``jitter`` on its diagonal.
    program: Program
    points: Array
    noise: Array
    jitter: float
    #: The data, whose last ``means`` columns are called ``F``.
    columns: Array
    means: int


def system_bytes(k: int, sides: int) -> int:
    """The shared memory of a ``SmallSystem``."""
    return 8 * k * (k + 3 + 2 * sides) // 2


def system_threads(k: int) -> int:
    """The threads that solve one: about one for each row."""
    return 32 if k <= 40 else 64


def example_data(count: int) -> KrigingData:
    """Observations for the checks, with two columns of data and a mean for each variable."""
    points, random = example_points(count), np.random.default_rng(0)
    columns = np.c_[random.normal(size=(count, 2)), 1 - points[:, 2], points[:, 2]]
    return KrigingData(example_program(), points, random.uniform(0, 0.1, count), 0.01, columns, 2)


class NeighbourhoodKernels(KernelModule):
    """A block of threads for each target."""

    name = "neighbourhoods"

    def krige(
        self, data: KrigingData, members: Array, program: Program, targets: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """Each target's least squared pivot, ``cᵀC⁻¹c`` and ``[c, F]ᵀC⁻¹ columns``, on the host.

        ``members`` are (targets, k) rows, or -1. ``targets`` are (targets, variables, supports, d),
        and ``c`` is the mean of the ``program`` over the supports. None if a system is too large.
        """
        (count, variables, supports, d), k = targets.shape, members.shape[1]
        sides, width = variables + data.means, data.columns.shape[1]
        if (shared := system_bytes(k, sides) + k * (8 * (d + variables) + 4)) > SHARED_BYTES:
            return None
        size = 1 + variables + sides * width
        step = max(int(self.backend.task_memory / 4) // (8 * size + targets[0].nbytes), 1)
        programs = *on_device(self.backend, data.program), *on_device(self.backend, program)
        observed = data.points, d, data.noise, data.jitter, data.columns, width, data.means
        results = np.empty((count, size))
        for part in (slice(start, start + step) for start in range(0, count, step)):
            out, near = (
                self.xp.empty(results[part].shape),
                members[part] if step < count else members,
            )
            given = *programs, *observed, near, k, targets[part], variables, supports, out
            self.launch("krige_neighbourhoods", len(out), system_threads(k), *given, shared=shared)
            results[part] = self.backend.to_host(out)
        pivots, explained, sums = np.split(results, [1, 1 + variables], axis=1)
        return pivots[:, 0], explained, sums.reshape(count, sides, width)

    def cases(self, scale: int) -> Iterator[CheckCase]:
        count, k = 6 * scale, 32
        data = example_data(count + k)
        members = (np.arange(count)[:, None] + np.arange(k)).astype(np.int32)
        places = data.points[members[:, k // 2]] + [0.3, 0.2, 0]

        def on_cpu() -> list[np.ndarray]:
            loop, near = CpuBackend().tabulated, data.columns[members]
            cross = loop("gathered", data.program, data.points, members, places)
            sides, noise = np.stack([cross, near[..., 2], near[..., 3]]), data.noise + data.jitter
            given = data.points, noise, members, sides
            solved, pivots = loop("solve_neighbourhoods", data.program, *given)
            explained = (solved[0] * cross).sum(axis=1, keepdims=True)
            return [pivots, explained, solved.swapaxes(0, 1) @ near]

        yield CheckCase(
            "krige_neighbourhoods",
            lambda: self.krige(data, members, data.program, places[:, None, None]),
            on_cpu,
        )
