"""What comes with a stack and may change in time: a background, covariates and a mask."""

import re
from collections import Counter
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from gpdask.frame.frame import Frame
from gpdask.frame.mappings import stated_system
from gpdask.frame.missing import decoded
from gpdask.frame.units import parse_unit
from gpdask.inputs.arrays import FlatArray
from gpdask.inputs.rasters import RasterLookup
from gpdask.runtime.graph import Call, Graph, Ref, from_numpy

#: The most values in a block of an input.
_BLOCK = 1 << 22
_SPELLINGS = {"k": "kelvin", "c": "celsius", "f": "fahrenheit", "percent": "%", "kelvins": "kelvin"}


class Stencil(NamedTuple):
    """Reads (slices, cells) tables at some places, from (corners, places) cells and weights."""

    cells: np.ndarray
    weights: np.ndarray | None = None

    def __call__(self, table: np.ndarray) -> np.ndarray:
        if self.weights is None:
            return np.asarray(table.take(self.cells[0], axis=1))
        total, weight = np.zeros((2, len(table), self.cells.shape[1]))
        for cells, weights in zip(self.cells, self.weights):
            known = ~np.isnan(values := table.take(cells, axis=1).astype(float))
            total, weight = total + np.where(known, values, 0) * weights, weight + known * weights
        return np.asarray(total / np.where(weight > 1e-6, weight, np.nan))


def stencil_at(lookup: RasterLookup, shape: tuple[int, ...], linear: bool, points: Any) -> Stencil:
    """For ``points`` in the stack's coordinates. Further columns of theirs are ignored."""
    corners, weights = lookup.corners(list(points.T), linear)
    return Stencil(np.ravel_multi_index(corners, shape, mode="clip"), weights)


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


class Series(NamedTuple):
    """A raster or a column, for each slice or for all."""

    #: (slices or 1, cells).
    table: da.Array
    #: Finds its cells, which have that ``shape``. None if they are the stack's own.
    lookup: RasterLookup | None = None
    shape: tuple[int, ...] = ()
    #: Whether it is interpolated between its cells.
    linear: bool = False

    @classmethod
    def of(cls, array: xr.DataArray, dim: Any, space: tuple[Any, ...], *more: Any) -> "Series":
        """From an array on ``dim``, if it has that, and on the dimensions of ``space``."""
        array = array if dim in array.dims else array.expand_dims(dim := "_slice")
        data, cells = array.transpose(dim, *space).data, array.size // array.sizes[dim]
        most = max(_BLOCK // cells, 1)
        if not isinstance(data, da.Array):
            return cls(from_numpy(np.asarray(data).reshape(-1, cells), (most, -1)), *more)
        steps = most if max(data.chunks[0]) > 4 * most else data.chunks[0]
        return cls(data.rechunk((steps, *[-1] * len(space))).reshape(-1, cells), *more)

    def stencil(self, graph: Graph, points: Ref, rows: np.ndarray | None) -> Ref:
        """For tasks that read it at some ``points``, which may be ``rows`` of the stack's cells."""
        if self.lookup is None:
            assert rows is not None
            return graph.share(Stencil(rows[None]))
        lookup = graph.share(self.lookup)
        return graph.add("weights", stencil_at, lookup, self.shape, self.linear, points)

    def rows(self, graph: Graph, start: int, stop: int) -> Ref:
        """Some slices for a task, which reads only the blocks that hold them."""
        if len(self.table) == 1:
            return graph.block(self.table, (0, 0))
        edges = np.cumsum([0, *self.table.chunks[0]])
        blocks = range(edges.searchsorted(start, "right") - 1, edges.searchsorted(stop))
        cuts = [slice(max(start - edges[at], 0), stop - edges[at]) for at in blocks]
        take = np.ndarray.__getitem__
        parts = [Call(take, graph.block(self.table, (at, 0)), c) for at, c in zip(blocks, cuts)]
        return Call(_joined, parts)


def _spelling(unit: Any) -> dict[str, int]:
    """The power of each factor of a unit, so that m/s is m s-1, and degC is degrees_Celsius."""
    text, powers = (
        re.sub(r"(?:°|º|deg(?:ree)?s?)[\s_]*(?=[cfk])", "", str(unit).lower()),
        Counter[str](),
    )
    for over, word, power in re.findall(
        r"(/\s*|\bper\s+)?([^\s/.*^\d-]+|\d[\d.e-]*)(?:\^|\*\*)?(-?\d+)?", text
    ):
        known = parse_unit(word)
        powers[known.name if known else _SPELLINGS.get(word, word)] += int(power or 1) * (
            -1 if over else 1
        )
    return {word: power for word, power in powers.items() if power and word != "1"}


def check_units(background: xr.DataArray, array: xr.DataArray) -> None:
    """Refuse a background that states other units than the readings do."""
    theirs, ours = (side.attrs.get("units") for side in (background, array))
    if theirs and ours and _spelling(theirs) != _spelling(ours):
        raise ValueError(
            f"the background has the units {theirs!r}, but the readings have {ours!r}; convert "
            "it if they differ, and set its attrs['units'] to theirs"
        )


def on_slices(given: xr.DataArray, flat: FlatArray, what: str) -> xr.DataArray:
    """``given``, decoded, at the stack's own times and other labels."""
    given = decoded(given)
    for dim in flat.others:
        ours = flat.array.indexes.get(dim)
        dated = ours is not None and ours.dtype.kind == "M"
        # Reanalyses call it valid_time.
        others = [d for d in given.dims if dated and given[d].dtype.kind == "M"]
        if dim not in given.dims and len(others) == 1:
            given = given.drop_vars(dim, errors="ignore").rename({others[0]: dim})
        if dim not in given.dims:
            continue
        if ours is None or (theirs := given.indexes.get(dim)) is None:
            if given.sizes[dim] != flat.array.sizes[dim]:
                raise ValueError(
                    f"{what} has {given.sizes[dim]} values along {dim!r}, but the readings have "
                    f"{flat.array.sizes[dim]}; give both a coordinate, or the same number"
                )
        elif not ours.equals(theirs):
            rows = theirs.get_indexer(ours) if theirs.is_unique else np.full(len(ours), -1)
            if (rows < 0).any():
                raise ValueError(
                    f"{what} is on other values of {dim!r} than the readings: it lacks "
                    f"{(rows < 0).sum()} of their {len(ours)}, such as {ours[rows < 0][0]}, and "
                    f"runs from {theirs[0]} to {theirs[-1]}; bring it there with .interp or "
                    ".reindex, with each value once"
                )
            given = given.isel({dim: rows})
    return given


def on_own_places(given: xr.DataArray, flat: FlatArray) -> xr.DataArray | None:
    """``given`` on the stack's dimensions of space, if it lies on its very pixels or stations."""
    space = set(given.dims) - set(flat.others)
    systems = stated_system(given), stated_system(flat.array)
    if not space <= set(flat.spatial) or (
        systems[0] and systems[1] and not systems[0].agrees(systems[1])
    ):
        return None
    for dim in space:
        ours, theirs = flat.array.indexes.get(dim), given.indexes.get(dim)
        if ours is not None and theirs is not None and not ours.equals(theirs):
            if not (theirs.is_unique and ours.isin(theirs).all()):
                return None
            given = given.isel({dim: theirs.get_indexer(ours)})
        if given.sizes[dim] != flat.array.sizes[dim]:
            return None
    for name in set(flat.places) & set(given.coords):
        if given[name].ndim and not given[name].variable.broadcast_equals(
            flat.array[name].variable
        ):
            return None
    return given.expand_dims({d: flat.array.sizes[d] for d in flat.spatial if d not in space})


def looked_up(given: xr.DataArray, dim: Any, frame: Frame, linear: bool, what: str) -> Series:
    """A raster on cells of its own."""
    one = given.isel({dim: 0}, drop=True) if dim in given.dims else given
    if cycle := [d for d in one.dims if d in ("month", "dayofyear", "season", "hour")]:
        raise ValueError(
            f"{what} runs over {cycle[0]!r}, not over the stack's times; bring it there with "
            f".sel({cycle[0]}=stack.time.dt.{cycle[0]})"
        )
    lookup = RasterLookup.of(one, frame, ("the stack", what))
    given = given.isel({d: 0 for d in one.dims if d not in lookup.dims})
    shape = tuple(given.sizes[d] for d in lookup.dims)
    return Series.of(given, dim, lookup.dims, lookup, shape, linear)
