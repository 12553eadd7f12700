"""Dask inputs of one call, computed together so that their rows stay paired.

A merge, a group-by or any other shuffle may order its rows differently in each run. Columns that
were computed apart would put the values at the wrong places.

Dask shares one run among tables, and one among arrays. But an array that was taken from a table
holds a copy of that table's tasks, and so has a run of its own, as has whatever is in memory
already. Inputs from different runs can only be checked.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.base import collections_to_expr
from dask.core import flatten
from dask.delayed import Delayed
from dask.optimization import cull

from gpdask.frame.labelled import is_lazy_table
from gpdask.notices import warn
from gpdask.runtime.scheduler import watching

_IN_MEMORY = (np.ndarray, float, type(None), pd.DataFrame, pd.Series)
#: Names of Dask's tasks: those that shuffle a table, that sort one, and that make an array of one.
_SHUFFLE = re.compile("(disk|task|simple|p2p)shuffle|shuffle-partition|hash-?join")
_SORT = re.compile("set_partitions_pre")
_TO_ARRAY = re.compile("values|to_records")
#: Stands for the one run that all tables share.
_TABLES = "tables"
_WAY_OUT = (
    'pass columns of one Dask table, as in table[["x", "y"]] and table["value"], or call '
    "table = table.persist() before taking arrays from it"
)


def is_lazy(data: Any) -> bool:
    """Whether it is a Dask collection."""
    return not isinstance(data, np.ndarray) and dask.is_dask_collection(data)


def all_in_memory(inputs: Mapping[str, Any]) -> bool:
    """Whether all are of the common kinds that cannot be lazy. This is quick, for small fits."""
    return all(isinstance(data, _IN_MEMORY) for data in inputs.values())


def is_table(data: Any) -> bool:
    """Whether it is a Dask DataFrame or Series."""
    return not isinstance(data, Delayed) and is_lazy_table(data)


def map_columns(function: Callable[[Any], Any], data: Any) -> Any:
    """Apply ``function`` to an input, or to each column if it is a mapping or list of some."""
    whole = isinstance(data, xr.Dataset | xr.Coordinates) or hasattr(data, "tocsr")
    if isinstance(data, Mapping) and not whole:
        return {name: function(column) for name, column in data.items()}
    if isinstance(data, list | tuple) and len(data) < 100 and any(map(is_lazy, data)):
        return [function(column) for column in data]
    return function(data)


def columns_of(name: str, data: Any) -> list[Any]:
    """The parts of an input that have rows. A raster is read by place, and may be too large."""
    parts: list[Any] = []
    map_columns(parts.append, data)

    def has_rows(part: Any) -> bool:
        arrays = part.values() if isinstance(part, xr.Dataset) else [part]
        if name == "covariates" and any(isinstance(a, xr.DataArray) and a.ndim > 1 for a in arrays):
            return False
        return isinstance(part, list | xr.Dataset | Delayed) or getattr(part, "ndim", 0) > 0

    return [part for part in parts if has_rows(part)]


def origins_of(columns: Sequence[Any]) -> list[frozenset[str]]:
    """For each column, the tasks that decide the order of its rows: equal for those of one run."""

    def deciding(graph: Mapping[Any, Any], keys: Any, *kinds: re.Pattern[str]) -> frozenset[str]:
        needed = cull(dict(graph), list(flatten(keys)))[0]
        names = {str(key[0] if isinstance(key, tuple) else key) for key in needed}
        return frozenset(name for name in names if any(kind.search(name) for kind in kinds))

    origins = {}
    if tables := [column for column in columns if is_table(column)]:
        plan = collections_to_expr(tables).optimize()  # together, as they will be computed
        graph = plan.__dask_graph__()
        for table, keys in zip(tables, plan.__dask_keys__()):
            origins[id(table)] = deciding(graph, keys, _SHUFFLE, _SORT) | {_TABLES}
    for column in columns:
        if is_lazy(column) and id(column) not in origins:
            graph, keys = column.__dask_graph__(), column.__dask_keys__()
            origins[id(column)] = deciding(graph, keys, _SHUFFLE, _SORT, _TO_ARRAY)
    return [origins.get(id(column), frozenset()) for column in columns]


def may_be_shuffled(origins: Sequence[frozenset[str]]) -> bool:
    """Whether a shuffle is among the tasks that decide the order of these columns."""
    return any(map(_SHUFFLE.search, frozenset().union(*origins)))


def _is_unsorted_shuffle(origin: frozenset[str], kind: re.Pattern[str] = _SHUFFLE) -> bool:
    return any(map(kind.search, origin)) and not any(map(_SORT.search, origin))


def is_shuffled(data: Any) -> bool:
    """Whether an input is lazy, and a shuffle leaves the order of its rows open."""
    if isinstance(data, _IN_MEMORY):
        return False
    return any(map(_is_unsorted_shuffle, origins_of(columns_of("", data))))


def warn_if_shuffled(data: Any, what: str) -> None:
    """Warn that results by position cannot be set beside another run of a shuffled table."""
    if is_shuffled(data):
        warn(
            f"a Dask shuffle, such as a merge, may order {what} differently in each run, so the "
            "results may not line up with that table; persist() it first"
        )


def has_row_names(data: Any) -> bool:
    """Whether its index identifies the rows, as opposed to counting them after a shuffle."""
    if not isinstance(data, pd.DataFrame | pd.Series):
        return False
    return data.index.is_unique and any(name is not None for name in data.index.names)


@watching()
def _compute(columns: Sequence[Any]) -> dict[int, Any]:
    """The results by the ``id`` of each. Dask cannot optimise tables and arrays in one run."""
    results: dict[int, Any] = {}
    for tables in (True, False):
        if group := [column for column in columns if is_table(column) == tables]:
            results.update(zip(map(id, group), dask.compute(*group)))
    return results


def value_hashes(result: Any) -> np.ndarray:
    """A number for each value, by which two runs can be compared whatever their type."""
    arrays = result.variables.values() if isinstance(result, xr.Dataset) else [result]
    return np.concatenate([pd.util.hash_array(np.ravel(np.asarray(a))) for a in arrays])


def _check_pairing(named: Sequence[tuple[str, Any]], results: Mapping[int, Any]) -> None:
    """Refuse inputs from runs that order their rows differently, and warn if they might."""
    # A list of another length, such as a noise for each variable, is not paired with the rows.
    sizes = {size for result in results.values() for size in getattr(result, "shape", ())[:1]}
    paired = [(n, c) for n, c in named if not isinstance(c, list) or len(c) in sizes]
    if len(paired) < 2 or all(has_row_names(results.get(id(c), c)) for _, c in paired):
        return
    names, columns = zip(*paired)
    if len(set(origins := origins_of(columns))) == 1:
        return
    other = next(name for name, origin in zip(names, origins) if origin != origins[0])
    cause = f"the rows of {names[0]} and {other} do not come from the same run of a Dask table"
    # A shuffle on disk takes the pieces as they come, so two runs agree only by luck.
    reordered = any(_is_unsorted_shuffle(origin, re.compile("diskshuffle")) for origin in origins)
    uncertain = may_be_shuffled(origins)
    again = {} if reordered else _compute([c for c, origin in zip(columns, origins) if origin])
    for key, result in again.items():
        first, second = value_hashes(results[key]), value_hashes(result)
        if not np.array_equal(first, second):
            reordered |= np.array_equal(np.sort(first), np.sort(second))
            uncertain = True  # or else the values themselves are random
    if reordered:
        raise ValueError(
            f"{cause}, and each run orders them differently, as after a merge, so they cannot be "
            f"paired; {_WAY_OUT}"
        )
    if uncertain:
        warn(f"{cause}, so pairing them by position may be wrong; {_WAY_OUT}")


def compute_together(inputs: Mapping[str, Any], keep_arrays: bool = False) -> list[Any]:
    """Compute the Dask collections among the inputs of one call, with their rows paired.

    Parameters
    ----------
    inputs : mapping
        Each argument under the name that an error should give it. Arguments that are not lazy,
        and rasters under the name ``"covariates"``, come back as they are.
    keep_arrays : bool
        Leave Dask arrays lazy, as a prediction does with its targets.

    Returns
    -------
    list
        The arguments, in the order given.
    """
    if all_in_memory(inputs):
        return list(inputs.values())
    named = [(name, column) for name, data in inputs.items() for column in columns_of(name, data)]
    lazy = [column for _, column in named if is_lazy(column)]
    if keep_arrays and lazy:
        # Only a shuffle is reason enough to compute arrays that were meant to stay lazy.
        origins = origins_of([column for _, column in named]) if len(named) > 1 else []
        if len(set(origins)) < 2 or not may_be_shuffled(origins):
            lazy = [column for column in lazy if is_table(column) or isinstance(column, Delayed)]
            named = [(n, c) for n, c in named if not is_lazy(c) or any(c is one for one in lazy)]
    if not lazy:
        return list(inputs.values())
    results = _compute(lazy)
    _check_pairing(named, results)

    def computed(column: Any) -> Any:
        result = results.get(id(column), column)
        was_array = isinstance(column, da.Array) and result is not column
        return da.from_array(result) if keep_arrays and was_array else result

    return [map_columns(computed, data) for data in inputs.values()]
