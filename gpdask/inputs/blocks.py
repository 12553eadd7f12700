"""The lazy inputs of a fit, evaluated once into blocks of rows that stay on the workers."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.task_spec import TaskRef

from gpdask.inputs import partitions
from gpdask.inputs.lazy import (
    all_in_memory,
    columns_of,
    compute_together,
    is_lazy,
    is_table,
    map_columns,
    may_be_shuffled,
    origins_of,
    value_hashes,
)
from gpdask.inputs.partitions import Partitions
from gpdask.notices import warn
from gpdask.runtime.graph import Graph, Ref


class _Slot(NamedTuple):
    """Stands for a lazy column, which is rebuilt from some of a block's arrays and tables."""

    parts: tuple[int, ...]
    rebuild: Callable[..., Any]


def _same(part: Any) -> Any:
    return part


def _together(*parts: Any) -> tuple[Any, ...]:
    return parts


def _xarray(rest: xr.Dataset, layout: Mapping[Any, Any], name: Any, *arrays: np.ndarray) -> Any:
    """An xarray object from the variables without rows, and an array for each of the others."""
    out = rest.copy()
    for (key, (dims, attrs, encoding, is_coord)), array in zip(layout.items(), arrays):
        variable = xr.Variable(dims, array, attrs, encoding)
        out = out.assign_coords({key: variable}) if is_coord else out.assign({key: variable})
    return out if name is _xarray else out["values of the array"].rename(name)


def _taken_apart(column: Any, dim: Any) -> tuple[list[Any], Callable[..., Any]] | None:
    """The arrays and tables that hold a column's rows, and how to put it together again."""
    if isinstance(column, da.Array) or is_table(column):
        return [column], _same
    if not isinstance(column, xr.DataArray | xr.Dataset):
        return None
    is_array = isinstance(column, xr.DataArray)
    whole: Any = column.to_dataset(name="values of the array") if is_array else column
    dim = dim if dim in column.dims else next(iter(column.dims))
    if isinstance(whole.indexes.get(dim), pd.MultiIndex):
        whole = whole.reset_index(dim)
    rowed = {k: v.transpose(dim, ...) for k, v in whole.variables.items() if dim in v.dims}
    layout = {k: (v.dims, v.attrs, v.encoding, k in whole.coords) for k, v in rowed.items()}
    rest, name = whole.drop_vars(rowed).compute(), column.name if is_array else _xarray
    return [v.data for v in rowed.values()], partial(_xarray, rest, layout, name)


def _chunked_alike(parts: list[Any]) -> list[Any] | None:
    """The parts with as many blocks of rows each and no other cuts, or None if that cannot be."""
    arrays = [part for part in parts if not is_table(part)]
    lengths = [array.shape[0] for array in arrays]
    if len(arrays) == len(parts) and not np.isnan(lengths).any():
        if len(set(lengths)) > 1 or lengths[0] <= partitions.ONE_PARTITION:
            return None
        rows = next(array.chunks[0] for array in arrays if isinstance(array, da.Array))
        return [da.asarray(a).rechunk((rows, *a.shape[1:])) for a in arrays]
    if not all(map(is_lazy, parts)):
        return None
    parts = [p if is_table(p) else p.rechunk(dict.fromkeys(range(1, p.ndim), -1)) for p in parts]
    return parts if len({part.npartitions for part in parts}) == 1 else None


def _in_order(order: Sequence[int], tables: Sequence[Any], *arrays: Any) -> tuple[Any, ...]:
    parts = [*tables, *arrays]
    partitions.release_arrow_buffers()
    return tuple(parts[at] for at in order)


def _evaluate(parts: Sequence[Any], graph: Graph) -> list[Ref]:
    """A task for each block, which holds that block of every part."""
    tables = [at for at, part in enumerate(parts) if is_table(part)]
    arrays = [at for at in range(len(parts)) if at not in tables]
    columns = [list(graph.blocks(parts[at]).values()) for at in arrays]
    rows: list[Any] = [()] * parts[0].npartitions
    if tables:
        import dask.dataframe as dd

        # One expression, so that a shuffle behind the tables runs once for all of them.
        joined = dd.map_partitions(
            _together,
            *(parts[at] for at in tables),
            meta=pd.Series(dtype=object),
            enforce_metadata=False,
            transform_divisions=False,
            align_dataframes=False,
        )
        joined = joined.simplify()  # a full optimisation would merge the partitions of files
        graph.tasks.update(joined.__dask_graph__())
        rows = [TaskRef(key) for key in joined.__dask_keys__()]
    order = tuple(np.argsort(tables + arrays).tolist())
    return [
        graph.add("read", _in_order, order, *block) for block in zip(rows, *columns, strict=True)
    ]


def _paired_rows(block: Sequence[Any]) -> tuple[int, bool]:
    """The number of rows, and whether all parts have those same rows."""
    labels = [part.index for part in block if isinstance(part, pd.DataFrame | pd.Series)]
    paired = len(set(map(len, block))) == 1 and all(index.equals(labels[0]) for index in labels)
    return max(map(len, block)), paired


def _width(part: Any) -> int:
    return math.prod((part._meta if is_table(part) else part).shape[1:])


def _order_hashes(block: Sequence[Any]) -> list[int]:
    hashes = map(value_hashes, block)
    return [int(row @ np.arange(1, len(row) + 1, dtype=np.uint64)) for row in hashes]


def _rebuilt(parts: Sequence[Any], column: Any) -> Any:
    return column.rebuild(*(parts[at] for at in column.parts)) if type(column) is _Slot else column


def rebuilt(template: Sequence[Any], block: Sequence[Any], rows: slice = slice(None)) -> list[Any]:
    """The inputs in the form that the user gave them, for some ``rows`` of a block."""
    parts = [part.iloc[rows] if hasattr(part, "iloc") else part[rows] for part in block]

    def column(data: Any) -> Any:
        if isinstance(data, list) and any(type(item) is _Slot for item in data):
            return [_rebuilt(parts, item) for item in data]
        return _rebuilt(parts, data)

    return [map_columns(column, data) for data in template]


def _of_values(function: Callable[[Any], Any], template: Any, block: Sequence[Any]) -> Any:
    return function(*rebuilt([template], block))


def _concatenated(blocks: Sequence[Any]) -> Any:
    if not isinstance(blocks[0], pd.DataFrame | pd.Series):
        return np.concatenate(blocks)
    from dask.dataframe.dispatch import concat

    return concat([block for block in blocks if len(block)] or blocks[:1], uniform=True)


@dataclass(frozen=True)
class RowBlocks:
    """Stands for ``X`` in a fit, and holds the rows of all its inputs. See `rebuilt`."""

    #: The inputs, with a slot for each lazy column.
    template: list[Any]
    blocks: Partitions
    sizes: np.ndarray
    #: The numbers in a row.
    columns: int
    #: Applied to each block of ``y`` before it is read.
    prepare: Callable[[Any], Any] | None = None

    def of_values(self, function: Callable[[Any], Any]) -> list[Any]:
        """The results of a function of each block of ``y``."""
        return self.blocks.collect(partial(_of_values, function, self.template[1]))

    def holds(self, at: int) -> bool:
        """Whether the input at this position has rows."""
        found: list[Any] = []
        map_columns(found.append, self.template[at])
        items = (
            item for column in found for item in (column if type(column) is list else [column])
        )
        return any(type(item) is _Slot for item in items)


def evaluate_together(inputs: Mapping[str, Any]) -> RowBlocks | list[Any]:
    """Evaluate the inputs of a fit: on the workers if they are lazy and many, or else in memory.

    Returns the `RowBlocks`, or what `compute_together` does.
    """
    if all_in_memory(inputs):
        return list(inputs.values())
    columns = [column for name, data in inputs.items() for column in columns_of(name, data)]
    # A short list is a setting, such as a noise for each variable.
    columns = [
        c for c in columns if not isinstance(c, list | np.ndarray | pd.Series) or len(c) > 99
    ]
    if not any(map(is_lazy, columns)):
        return list(inputs.values())
    dim = next(
        (next(iter(c.dims)) for c in columns[:1] if isinstance(c, xr.DataArray | xr.Dataset)), None
    )
    parts: list[Any] = []
    slots = {}
    for column in columns:
        if (apart := _taken_apart(column, dim)) is None:
            return compute_together(inputs)
        slots[id(column)] = _Slot(tuple(range(len(parts), len(parts) + len(apart[0]))), apart[1])
        parts += apart[0]
    origins = origins_of([part for part in parts if is_lazy(part)])
    one_run, alike = len(set(origins)) == 1, _chunked_alike(parts)
    if alike is None or (not one_run and may_be_shuffled(origins)):
        return _gathered(inputs, compute_together(inputs))
    blocks = Partitions(partial(_evaluate, alike), "read")
    sizes, paired = zip(*blocks.collect(_paired_rows))
    template = [map_columns(lambda c: slots.get(id(c), c), data) for data in inputs.values()]
    if sum(sizes) > partitions.ONE_PARTITION and all(paired):
        # Parts from separate runs are paired only if a run is seen to repeat itself.
        again = blocks if one_run else Partitions(partial(_evaluate, alike))
        if one_run or again.collect(_order_hashes) == blocks.collect(_order_hashes):
            return RowBlocks(template, blocks, np.array(sizes), sum(map(_width, alike)))
    if not one_run:
        return _gathered(inputs, compute_together(inputs))
    whole = [_concatenated(part) for part in zip(*blocks.collect(_same))]
    return _gathered(inputs, rebuilt(template, whole))


def _gathered(inputs: Mapping[str, Any], results: list[Any]) -> list[Any]:
    """The ``results``, with a warning if they are so many that they should have stayed away."""
    shapes = [getattr(c, "shape", ()) for c in columns_of("", results[0])]
    if (
        count := max((shape[0] for shape in shapes if shape), default=0)
    ) > partitions.ONE_PARTITION:
        warn(
            f"all {count:,} rows were brought to this process, since the partitions of "
            f"{' and '.join(list(inputs)[:2])} do not hold the same rows; columns of one Dask "
            'table, as in table[["x", "y"]] and table["value"], stay on the workers'
        )
    return results


def slices_of(sizes: Sequence[int], most: int) -> list[tuple[int, slice]]:
    """Each block's number with slices of at most ``most`` rows, of about equal length."""
    return [
        (number, slice(start, stop))
        for number, size in enumerate(sizes)
        for start, stop in pairwise(np.linspace(0, size, -(-size // most) + 1).astype(int).tolist())
    ]
