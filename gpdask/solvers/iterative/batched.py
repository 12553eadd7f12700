"""The variance's windows on a GPU, where a launch costs more than a window does.

So all tiles are tried at once, generously. Those targets that fail get twice the neighbours, all
at once again. Only the few that still fail go one window at a time, as on the CPU.
"""

import numpy as np

from gpdask.solvers.fused import FusedKriging
from gpdask.solvers.iterative.nearby import united
from gpdask.solvers.iterative.variances import TargetVectors
from gpdask.solvers.iterative.window import PROBES, ObservationWindow, WindowInputs
from gpdask.solvers.iterative.windows import RING, TileWalk, WindowPlan

#: Beyond so many neighbours, windows are pooled or shared.
_MOST = 400
#: About the array calls of the search for one shared window.
_SEARCH_CALLS = 500


class BatchedWalk(TileWalk):
    """A `TileWalk` that solves many tiles in one launch."""

    def __init__(
        self, plan: WindowPlan, observed: WindowInputs, wanted: TargetVectors, fused: FusedKriging
    ) -> None:
        super().__init__(plan, observed, wanted)
        self.fused, self.targets = fused, wanted.targets

    def _take_together(self, windows: list[np.ndarray], groups: list[np.ndarray]) -> None:
        counts, which = np.array([*map(len, groups)]), np.concatenate(groups)
        found = self.fused.shared(windows, [self.targets[which]], counts)
        sound = np.repeat(found.pivots > 0, counts)
        partial = np.repeat([len(rows) < self.nearby.size for rows in windows], counts)
        missed = np.square(self.wanted.probed[which[sound]] - found.sums[sound]).sum(axis=1)
        self.store(which[sound], found.explained[sound], missed / PROBES * partial[sound])
        for at in np.flatnonzero(~(found.pivots > 0)):  # these need a jitter
            self.take(
                ObservationWindow(self.plan.covariance, self.observed, windows[at]), groups[at]
            )

    def solve_tiles(self, which: np.ndarray, count: int) -> None:
        if count > _MOST and self.plan.pools:
            super().solve_tiles(which, count)
            return
        covariance, self.count = self.plan.covariance, float(count)
        kernel = covariance.flops(self.observed.points.shape[1])
        tiles = self.nearby.tiles(self.wanted.places[which], count, kernel, self.plan.most)
        while tiles:
            batch, tiles = self.nearby.searched(tiles, round(RING * count))
            windows, groups = [], []
            for tile, nearest in batch:
                if self.fused.takes(len(rows := united(nearest, tile.coarse))):
                    windows.append(rows)
                    groups.append(which[tile.rows])
                else:
                    self.solve_tile(tile._replace(rows=which[tile.rows]), nearest, count)
            if windows:
                self._take_together(windows, groups)

    def widen(self) -> None:
        plan, size, count = self.plan, self.nearby.size, self.plan.count
        while len(which := np.flatnonzero(self.excess > 1)):
            # A small survey is factored whole in less time than its edges are searched.
            calls = _SEARCH_CALLS * (1 + len(which) ** 0.5 / 4)
            flops = size * size * (size / 3 + len(which))
            if (count := 2 * count) <= _MOST:
                self.solve_tiles(which, count)
            elif size <= plan.most and flops < calls * plan.covariance.backend.call_flops:
                self.take(ObservationWindow(plan.covariance, self.observed, np.arange(size)), which)
            else:
                self.count = float(plan.count)
                self.widen_in_crowds(count // 2)
                return


def target_forms(
    plan: WindowPlan, observed: WindowInputs, wanted: TargetVectors
) -> tuple[np.ndarray, float]:
    """`WindowPlan.forms`, in batches where the device has the kernels for that."""
    fused = FusedKriging.of(plan.covariance, wanted.covariance, *observed[:3])
    if fused and len(wanted.targets) and fused.takes(1):
        return BatchedWalk(plan, observed, wanted, fused).forms()
    return plan.forms(observed, wanted)
