"""The readings of one reconstruction, and the cells that are wanted."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from gpdask.frame.labelled import as_dataset
from gpdask.inputs.cells import Cells
from gpdask.inputs.grid import Grid
from gpdask.inputs.labels import Labels
from gpdask.inputs.masks import read_mask
from gpdask.notices import Notes
from gpdask.pinn import tiles
from gpdask.pinn.domain import Domain, bounding_domain, domain_grid
from gpdask.pinn.readings import read_readings
from gpdask.pinn.regions import Box

#: Readings whose highest is so many times their median may have a source among them.
_PEAKED = 3.0


def is_peaked(values: np.ndarray) -> bool:
    """Whether the readings are positive, and the highest is far above their median."""
    return bool(values.min() > 0 and values.max() > _PEAKED * np.median(values))


@dataclass(frozen=True)
class Survey:
    """The readings, their domain and the cells to map.

    ``u`` is the readings' logarithm if ``log``, and else their values. Methods are scored on ``u``.
    """

    points: np.ndarray
    u: np.ndarray
    log: bool
    labels: Labels
    region: Domain
    cells: Cells

    @classmethod
    def of(
        cls,
        X: Any,
        y: Any,
        box: Box | None,
        log: bool,
        readings_crs: Any,
        notes: Notes,
        **where: Any,
    ) -> "Survey":
        """Read ``X`` and ``y``, and resolve the domain and the grid.

        ``where`` holds the ``grid``, ``spacing``, ``crs`` and ``mask`` of `reconstruct`, and
        ``bare``. If that is true, a spacing gives the grid of `Kriging`, which may reach past the
        readings.
        """
        grid, spacing, crs, mask = (where[name] for name in ("grid", "spacing", "crs", "mask"))
        table, region, labels = read_readings(X, y, box, log, notes, readings_crs)
        points, frame = table[:, :-1], labels.frame
        if region is None:
            resolved = Grid.resolve(frame, grid, spacing, crs=crs, points=points)
            corners = resolved.window().box()
            spanned = points if corners is None else np.vstack([points, corners])
            region = Domain(bounding_domain(spanned, frame.names))
        if not where["bare"]:
            resolved = domain_grid(region, grid, spacing, labels, crs)
        cells = Cells(resolved, read_mask(resolved, mask, frame, points))
        return cls(points, table[:, -1], log, labels, region, cells)

    @property
    def values(self) -> np.ndarray:
        """The readings in their original units."""
        return np.exp(self.u) if self.log else self.u

    @property
    def readings(self) -> tuple[xr.Dataset, xr.DataArray]:
        """``X`` and ``y`` for an estimator: the rows kept, with their names, units and CRS."""
        values = xr.DataArray(self.values, None, "row", self.labels.name, self.labels.attrs)
        return as_dataset(self.labels.frame, self.points), values

    def cut(self, field: xr.Dataset) -> xr.Dataset:
        """Set a map on the survey's cells to NaN outside the domain."""
        grid = self.cells.grid
        inside = tiles.on_grid(partial(_inside, self.region), 1, grid, None, "cpu")[0]
        chunks = field["prediction"].data.chunks
        kept = xr.Variable(grid.dims, inside.rechunk(chunks) == 1)
        return field.assign(
            {n: layer.copy(data=layer.where(kept).data) for n, layer in field.items()}
        )


def _inside(region: Domain, points: np.ndarray, device: str) -> np.ndarray:
    return region.contains(points).astype(float)
