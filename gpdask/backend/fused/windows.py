"""Many systems of a few hundred observations each, factored and solved in two launches."""

from collections.abc import Iterator, Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from gpdask.backend.base import Array, Program
from gpdask.backend.cpu import CpuBackend
from gpdask.backend.fused.module import CheckCase, KernelModule
from gpdask.backend.fused.neighbourhoods import KrigingData, example_data
from gpdask.backend.fused.program import on_device

#: The threads for a factor, those for its targets, and the columns that are worked on at a time.
_THREADS, _TARGETS, _PANEL = 128, 64, 8
#: One block would take longer over a wider window than the library does with the whole card.
WIDEST = 1536


class WindowSums(NamedTuple):
    """What `WindowKernels.krige` finds, on the host."""

    #: For each window, its least squared pivot and ``FᵀC⁻¹ columns``.
    pivots: np.ndarray
    of_means: np.ndarray
    #: For each target, ``cᵀC⁻¹c`` and ``cᵀC⁻¹ columns``.
    explained: np.ndarray
    sums: np.ndarray


def _starts(sizes: np.ndarray) -> np.ndarray:
    return np.asarray(np.cumsum(sizes) - sizes)


def _padded(windows: Sequence[np.ndarray]) -> np.ndarray:
    return -(-np.array([len(rows) for rows in windows]) // _PANEL) * _PANEL


def _plan(windows: Sequence[np.ndarray], width: int, wanted: np.ndarray) -> list[np.ndarray]:
    """A ``Window`` for each, which ends with its row of ``wanted``; and all their members."""
    sizes = _padded(windows)
    members = np.full(sizes.sum(), -1, dtype=np.int32)
    for rows, end in zip(windows, np.cumsum(sizes).tolist()):
        members[end - len(rows) : end] = rows
    table = np.column_stack([_starts(sizes), sizes, _starts(sizes * (sizes + width)), wanted])
    return [table.astype(np.int64), members]


class WindowKernels(KernelModule):
    """Windows for the variance and for gaps, and the blocks of the preconditioner."""

    name = "windows"
    constants: ClassVar = {"PANEL": _PANEL}

    def _batches(self, entries: np.ndarray) -> list[slice]:
        """Runs of windows whose ``entries`` together fit in a task's memory."""
        ends, cuts = np.cumsum(8 * entries), [0]
        while cuts[-1] < len(ends):
            room = self.backend.task_memory / 2 + (ends[cuts[-1] - 1] if cuts[-1] else 0)
            cuts.append(max(int(np.searchsorted(ends, room, "right")), cuts[-1] + 1))
        return [*map(slice, cuts, cuts[1:])]

    def _factor(self, data: KrigingData, table: Array, members: Array, size: int) -> list[Array]:
        """The factors, and each window's row of results."""
        width, count = 0 if data.columns is None else data.columns.shape[1], len(table)
        out = [self.xp.empty(int(size)), self.xp.empty((count, 2 + data.means * width))]
        observed = data.points, data.points.shape[1], data.noise, data.jitter, data.columns
        given = *on_device(self.backend, data.program), *observed, width, data.means, table, members
        self.launch("factor_windows", count, _THREADS, *given, *out, shared=8 * _PANEL**2)
        return out

    def _krige(
        self,
        data: KrigingData,
        windows: Sequence[np.ndarray],
        program: Program,
        targets: np.ndarray,
        counts: np.ndarray,
    ) -> list[np.ndarray]:
        sizes, width, parts = _padded(windows), data.columns.shape[1], -(-counts // _TARGETS)
        owner = np.repeat(np.arange(len(windows)), parts)
        starts = _starts(counts)[owner] + _TARGETS * (np.arange(len(owner)) - _starts(parts)[owner])
        stops = np.minimum(starts + _TARGETS, np.cumsum(counts)[owner])
        tiles = np.column_stack([owner, starts, stops, _starts(sizes[owner] * (stops - starts))])
        plan = _plan(windows, width, np.zeros((len(windows), 3)))
        table, members, tiles, places = self.backend.asarrays([*plan, tiles, targets])
        factors, summary = self._factor(data, table, members, sizes @ (sizes + width))
        out = self.xp.empty(int(sizes @ counts)), self.xp.empty((len(targets), 1 + width))
        given = *on_device(self.backend, program), data.points, targets.shape[2], width, table
        wanted = members, factors, tiles, places, targets.shape[1]
        self.launch("krige_windows", len(owner), _TARGETS, *given, *wanted, *out)
        return self.backend.to_hosts([summary, out[1]])

    def krige(
        self,
        data: KrigingData,
        windows: Sequence[np.ndarray],
        program: Program,
        targets: np.ndarray,
        counts: np.ndarray,
    ) -> WindowSums:
        """Krige the next ``counts[i]`` targets from the rows ``windows[i]``, for each ``i``.

        ``targets`` are (targets, supports, d), and ``c`` is the mean of the ``program`` over the
        supports. A window whose pivot is not positive gives no true result.
        """
        sizes, width = _padded(windows), data.columns.shape[1]
        most = np.maximum(int(self.backend.task_memory / 32) // (sizes + width), 1)
        parts = np.maximum(-(-counts // most), 1)  # a window is repeated if it has too many targets
        owner = np.repeat(np.arange(len(windows)), parts)
        taken = (np.arange(len(owner)) - _starts(parts)[owner]) * most[owner]
        counts, sizes = np.minimum(counts[owner] - taken, most[owner]), sizes[owner]
        ends, results = np.r_[0, np.cumsum(counts)], []
        for batch in self._batches((sizes + counts) * (sizes + width + 1)):
            some, places = [windows[at] for at in owner[batch]], targets[ends[batch.start] :]
            places = places[: counts[batch].sum()]
            results.append(self._krige(data, some, program, places, counts[batch]))
        summary, sums = map(np.vstack, zip(*results))
        summary = summary[_starts(parts)]
        of_means = summary[:, 2:].reshape(len(windows), data.means, width)
        return WindowSums(summary[:, 0], of_means, sums[:, 0], sums[:, 1:])

    def inverse_rows(
        self, data: KrigingData, windows: Sequence[np.ndarray], shapes: np.ndarray, scale: float
    ) -> Iterator[tuple[Array, np.ndarray]]:
        """The last rows of each window's inverse Cholesky factor, times ``scale``, in batches.

        A row of ``shapes`` has their number, and the height and width of a matrix of zeros whose
        last rows and columns they fill. A batch is those matrices one after the other, on the
        device; and each window's least squared pivot, of all rows and of the last.
        """
        sizes, areas = _padded(windows), shapes[:, 1] * shapes[:, 2]
        for batch in self._batches(sizes * sizes + 2 * areas):
            wanted = np.column_stack([shapes[batch, 0], np.cumsum(areas[batch]), shapes[batch, 2]])
            table, members = self.backend.asarrays(_plan(windows[batch], 0, wanted))
            factors, pivots = self._factor(data, table, members, sizes[batch] @ sizes[batch])
            out = self.xp.zeros(int(areas[batch].sum()))
            self.launch("inverse_rows", len(wanted), _TARGETS, table, members, factors, scale, out)
            del factors
            yield out, self.backend.to_host(pivots)

    def cases(self, scale: int) -> Iterator[CheckCase]:
        data, cpu = example_data(150 + scale), CpuBackend()
        windows = [np.arange(at, at + (141, 13)[at % 2]) for at in range(scale + 1)]
        counts = np.array([(3, 70)[at % 2] for at in range(len(windows))])
        places = np.resize(data.points + np.array([0.3, 0.2, 0]), (counts.sum(), 3))

        def factor(rows: np.ndarray) -> np.ndarray:
            matrix = cpu.tabulated("matrix", data.program, *[data.points[rows]] * 2, True)
            return np.asarray(cpu.cholesky_small(matrix + np.diag(data.noise[rows] + data.jitter)))

        def kriged(rows: np.ndarray, targets: np.ndarray) -> list[np.ndarray]:
            lower = factor(rows)
            cross = cpu.tabulated("matrix", data.program, data.points[rows], targets, False)
            cross, columns = (cpu.solve_lower_small(lower, b) for b in (cross, data.columns[rows]))
            pivot, of_means = lower.diagonal().min() ** 2, columns[:, -2:].T @ columns
            return [pivot[None], of_means[None], (cross**2).sum(axis=0), cross.T @ columns]

        def krige_on_cpu() -> list[np.ndarray]:
            each = map(kriged, windows, np.split(places, np.cumsum(counts)))
            return [*map(np.concatenate, zip(*each))]

        yield CheckCase(
            "factor_windows, krige_windows",
            lambda: self.krige(data, windows, data.program, places[:, None], counts),
            krige_on_cpu,
        )
        shapes, bare = (
            np.tile([11, 16, 143], (len(windows), 1)),
            data._replace(columns=None, means=0),
        )

        def invert_on_device() -> list[Array]:
            batches = self.inverse_rows(bare, windows, shapes, 2.0)
            return [self.xp.concatenate([entries for entries, _ in batches])]

        def invert_on_cpu() -> list[np.ndarray]:
            out = np.zeros((len(windows), 16, 143))
            for rows, entries in zip(windows, out):
                cpu.last_inverse_rows(factor(rows), entries[-11:])
            return [2 * out.ravel()]

        yield CheckCase("factor_windows, inverse_rows", invert_on_device, invert_on_cpu)
