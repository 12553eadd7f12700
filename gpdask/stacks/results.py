"""A stack's gaps filled, or its slices on a grid, as lazy xarray objects."""

from collections.abc import Callable
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

import gpdask
from gpdask.estimators.settings import Settings
from gpdask.inputs.arrays import FlatArray
from gpdask.inputs.cells import Cells, read_cells
from gpdask.notices import DeferredNotes, Notes
from gpdask.runtime.resources import current_resources
from gpdask.stacks.fitting import StackFit, along_time, fit_layer
from gpdask.stacks.stack import Stack, Times, time_dimension
from gpdask.stacks.tasks import Filling, SliceJob, on_grid, on_own_cells


def moves(mask: Any, flat: FlatArray) -> bool:
    """Whether a mask differs from slice to slice."""
    if isinstance(mask, xr.DataArray):
        dated = any(mask[dim].dtype.kind == "M" and mask.sizes[dim] > 1 for dim in mask.dims)
        return bool(flat.others) and (dated or any(mask.sizes.get(d, 1) > 1 for d in flat.others))
    shape = tuple(flat.array.sizes[dim] for dim in flat.given)
    return bool(flat.others) and getattr(mask, "shape", None) == shape


class StackRequest(NamedTuple):
    """The arguments that the accessor's methods share."""

    flat: FlatArray
    settings: Settings
    background: Any
    covariates: Any
    mask: Any
    #: Whether the given kernel has time as its last axis.
    in_time: bool = False


class StackResult:
    """Fits each layer of a stack, and labels what its tasks give."""

    def __init__(self, request: StackRequest) -> None:
        flat, self.settings, background, covariates, mask, self._in_time = request
        self._order: dict[Any, np.ndarray] = {}
        if (dim := time_dimension(flat.array, flat.others)) is not None:
            order = np.argsort(Times.of(flat.array[dim]).values, kind="stable")
            if (np.diff(order) != 1).any():
                flat, self._order = flat.take({dim: order}), {dim: np.argsort(order)}
        self.notes, moving = Notes(), moves(mask, flat)
        self._mask = None if moving else mask
        given = background, covariates, mask if moving else None
        self.stack = Stack.of(flat, self.settings, *given, self.notes)
        self.labels = self.stack.places.data.labels
        self.attrs: dict[str, Any] = {}

    def _layers(
        self,
        needed: np.ndarray | None,
        arrays: Callable[[dict[Any, int], StackFit], list[da.Array]],
    ) -> list[da.Array]:
        """The ``arrays`` of all layers, on the stack's ``layer_dims``, its ``dim`` and space."""
        stack, found, described = self.stack, [], []
        for layer in stack.layers():
            prefix = "".join(f"{d} {stack.flat.array[d].values[at]}: " for d, at in layer.items())
            notes = DeferredNotes(prefix)
            if self._in_time:
                fit = along_time(stack, self.settings, notes)
            else:
                fit = fit_layer(stack, layer, self.settings, needed, notes)
            notes.replay(self.notes, prefix if "forms" in fit.attrs else "")
            found.append(arrays(layer, fit))
            described.append(fit.attrs)
        first, names = described[0], [*stack.fixed, *stack.moving]
        self.attrs = {
            "source": f"gpdask {gpdask.__version__}",
            **{
                k: v if all(d.get(k) == v for d in described) else "per layer"
                for k, v in first.items()
            },
            "trend": str(self.settings.trend),
            "geographic": int(self.labels.frame.geographic),
            "method": self.settings.method_for(len(stack.places), Notes(silent=True)),
            "tolerance": float(self.settings.tolerance),
            "device": current_resources(self.settings.device).device,
            "covariates": ", ".join(names) or "none",
            "background": "none"
            if stack.background is None
            else str(stack.background.name or "given"),
            "notes": "\n".join(self.notes),
        }
        shape = [stack.flat.array.sizes[dim] for dim in stack.layer_dims]
        stacked = [
            da.stack(layers).reshape(*shape, *layers[0].shape) if shape else layers[0]
            for layers in zip(*found)
        ]
        return [array[0] if stack.dim is None else array for array in stacked]

    def _labelled(self, data: da.Array, space: tuple[Any, ...]) -> xr.Variable:
        stack = self.stack
        dims = (*stack.layer_dims, *[stack.dim] * (stack.dim is not None), *space)
        return xr.Variable(dims, data).isel(self._order).transpose(*stack.flat.others, ...)

    def _own(self, wanted: np.ndarray, variance: bool, as_map: bool) -> list[xr.Variable]:
        stack, flat = self.stack, self.stack.flat
        shape, wanted = tuple(flat.array.sizes[dim] for dim in flat.spatial), wanted[stack.rows]
        dtype = float if as_map or flat.array.dtype.kind != "f" else flat.array.dtype

        def arrays(layer: dict[Any, int], fit: StackFit) -> list[da.Array]:
            filling = Filling(stack.rows, wanted, shape, as_map, fit.interpolates, dtype)
            return on_own_cells(stack, layer, SliceJob(fit.model, stack.places, variance), filling)

        return [self._labelled(data, flat.spatial) for data in self._layers(wanted, arrays)]

    def filled(self, variance: bool) -> list[xr.Variable]:
        """The readings with their gaps filled, and perhaps the variance."""
        data = self.stack.places.data
        return self._own(
            self.stack.flat.masked(self._mask, data.labels, data.points), variance, False
        )

    def _own_cells(self, cells: Cells) -> np.ndarray | None:
        """Which of the array's cells are wanted, if they are those of the grid."""
        grid, flat = cells.grid, self.stack.flat
        if dict(zip(grid.dims, grid.shape)) != {d: flat.array.sizes[d] for d in flat.spatial}:
            return None
        order = [grid.dims.index(dim) for dim in flat.spatial]
        points = grid.window().points().reshape(*grid.shape, -1).transpose(*order, len(order))
        points = points.reshape(-1, points.shape[-1])[self.stack.rows]
        same = np.allclose(points, self.stack.places.data.points, rtol=1e-12, atol=0)
        return cells.wanted().transpose(order).ravel() if same else None

    def mapped(self, grid: Any, spacing: Any, crs: Any) -> xr.Dataset:
        """``prediction`` and ``variance`` on a grid."""
        stack, labels = self.stack, self.labels
        rasters = {
            n: stack.on_grid(c, f"the covariate {n!r}", grid) for n, c in stack.fixed.items()
        }
        points = stack.places.data.points
        cells = read_cells(labels, points, grid, spacing, rasters or None, self._mask, crs)

        def arrays(layer: dict[Any, int], fit: StackFit) -> list[da.Array]:
            return on_grid(stack, layer, SliceJob(fit.model, stack.places, True), cells, grid)

        if (wanted := self._own_cells(cells)) is not None:
            found = [v.transpose(..., *cells.grid.dims) for v in self._own(wanted, True, True)]
        else:
            found = [self._labelled(data, cells.grid.dims) for data in self._layers(None, arrays)]
        found[0].attrs, found[1].attrs = labels.value_attrs, labels.variance_attrs
        coords = stack.flat.take(self._order).map_coords(cells.grid.coords)
        return xr.Dataset(dict(zip(("prediction", "variance"), found)), coords, self.attrs)
