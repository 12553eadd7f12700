"""Kriging from subsets of the observations, by the fused kernels of a GPU."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpdask.backend import Array
from gpdask.backend.base import Program
from gpdask.backend.fused.neighbourhoods import KrigingData, NeighbourhoodKernels
from gpdask.backend.fused.windows import WIDEST, WindowKernels, WindowSums
from gpdask.kernels.covariance import Covariance


class FusedKriging(NamedTuple):
    """Observations that stay on the device, and the ``covariance`` of targets with them.

    The ``targets`` of its methods are the same places once for each variable.
    """

    data: KrigingData
    covariance: Covariance
    program: Program

    @classmethod
    def of(
        cls,
        among: Covariance,
        covariance: Covariance,
        points: np.ndarray,
        noise: np.ndarray,
        columns: np.ndarray,
        jitter: float = 0.0,
        means: int = 0,
    ) -> "FusedKriging | None":
        """See `KrigingData`. None on the CPU, with no tables, or for data too large to hold."""
        if among.device == "cpu" or columns.nbytes > among.backend.resident_memory / 2:
            return None
        size, host = points.shape[1] + (among.sphere is not None), among.on_host()
        program, to_targets = (each.tabulated().program(size) for each in (among, covariance))
        if program is None or to_targets is None:
            return None
        points, noise, columns = among.backend.resident(
            columns, "observations", lambda: [host.embed(points), noise, columns]
        )
        data = KrigingData(program, points, noise, jitter, columns, means)
        return cls(data, covariance, to_targets)

    def _supports(self, targets: Sequence[np.ndarray]) -> np.ndarray:
        return np.stack([self.covariance.support_points(places) for places in targets], axis=1)

    def each(
        self, members: Array, targets: Sequence[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """`NeighbourhoodKernels.krige`: every target has ``members`` of its own."""
        kernels = self.covariance.backend.kernels(NeighbourhoodKernels)
        if kernels is None:
            return None
        return kernels.krige(self.data, members, self.program, self._supports(targets))

    def takes(self, size: int) -> bool:
        """Whether `shared` can take a window of that size."""
        backend, entries = self.covariance.backend, size * (size + self.data.columns.shape[1])
        fits = size <= WIDEST and 32 * entries < backend.task_memory
        return fits and backend.kernels(WindowKernels) is not None

    def shared(
        self, windows: Sequence[np.ndarray], targets: Sequence[np.ndarray], counts: np.ndarray
    ) -> WindowSums:
        """`WindowKernels.krige`, with a result for each variable of each target in turn."""
        kernels = self.covariance.backend.kernels(WindowKernels)
        assert kernels is not None, "ask takes first"
        supports = self._supports(targets)
        supports = supports.reshape(-1, *supports.shape[2:])
        return kernels.krige(self.data, windows, self.program, supports, counts * len(targets))
