"""Dask inputs of one call, computed in one run so that their rows stay paired.

A merge, a group-by or any other shuffle orders its rows differently in each run. Columns that
were computed apart would put the values at the wrong places.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.base import collections_to_expr
from dask.core import flatten
from dask.optimization import cull

from gpdask.frame.labelled import is_lazy_table
from gpdask.notices import warn

_IN_MEMORY = (np.ndarray, float, type(None), pd.DataFrame, pd.Series)
_WAY_OUT = (
    'pass columns of one Dask table, as in table[["x", "y"]] and table["value"], or call '
    "table = table.persist() before taking arrays from it"
)


def _is_lazy(data: Any) -> bool:
    return not isinstance(data, np.ndarray) and dask.is_dask_collection(data)


def _map_columns(function: Callable[[Any], Any], data: Any) -> Any:
    """Apply ``function`` to an input, or to each column if it is a mapping or list of some."""
    if isinstance(data, Mapping) and not isinstance(data, xr.Dataset | xr.Coordinates):
        return {name: function(column) for name, column in data.items()}
    if isinstance(data, list | tuple) and len(data) < 100 and any(map(_is_lazy, data)):
        return [function(column) for column in data]
    return function(data)


def _is_raster(data: Any) -> bool:
    """Whether it is a gridded covariate, which is read by place and may be too large to load."""
    arrays = data.values() if isinstance(data, xr.Dataset) else [data]
    return any(isinstance(array, xr.DataArray) and array.ndim > 1 for array in arrays)


def _shuffles(graph: Mapping[Any, Any], keys: Any) -> frozenset[str]:
    """The names of the shuffles that ``keys`` depend on."""
    needed = cull(dict(graph), list(flatten(keys)))[0]
    names = {str(key[0] if isinstance(key, tuple) else key) for key in needed}
    return frozenset(n for n in names if any(w in n for w in ("shuffle", "hashjoin", "hash-join")))


def _shuffles_of_each(columns: Sequence[Any]) -> list[frozenset[str]]:
    """Tables are optimised together, as `_compute` does, so that they share what they can."""
    by_id = {}
    if tables := [column for column in columns if is_lazy_table(column)]:
        plan = collections_to_expr(tables).optimize()
        graph = plan.__dask_graph__()
        by_id = {id(t): _shuffles(graph, keys) for t, keys in zip(tables, plan.__dask_keys__())}
    for column in columns:
        if _is_lazy(column) and id(column) not in by_id:
            by_id[id(column)] = _shuffles(column.__dask_graph__(), column.__dask_keys__())
    return [by_id.get(id(column), frozenset()) for column in columns]


def _compute(columns: Sequence[Any]) -> dict[int, Any]:
    """The results by the ``id`` of each. Dask cannot optimise tables and arrays in one run."""
    results: dict[int, Any] = {}
    for tables in (True, False):
        if group := [column for column in columns if is_lazy_table(column) == tables]:
            results.update(zip(map(id, group), dask.compute(*group)))
    return results


def _has_row_names(data: Any) -> bool:
    """Whether its index identifies the rows, as opposed to counting them after a shuffle."""
    if not isinstance(data, pd.DataFrame | pd.Series):
        return False
    return data.index.is_unique and any(name is not None for name in data.index.names)


def _same(first: Any, second: Any) -> bool:
    if not hasattr(first, "equals"):
        first, second = (pd.Series(np.ravel(array)) for array in (first, second))
    return bool(first.equals(second))


def _check_pairing(named: Sequence[tuple[str, Any]], results: Mapping[int, Any]) -> None:
    """Refuse, or at least warn of, inputs whose rows were ordered by different shuffles."""
    # A list of another length, such as a noise for each variable, is not paired with the rows.
    sizes = {size for result in results.values() for size in getattr(result, "shape", ())[:1]}
    paired = [(n, c) for n, c in named if not isinstance(c, list) or len(c) in sizes]
    if len(paired) < 2 or all(_has_row_names(results.get(id(c), c)) for _, c in paired):
        return
    names, columns = zip(*paired)
    shuffles = _shuffles_of_each(columns)
    if len(set(shuffles)) == 1:
        return
    other = next(name for name, keys in zip(names, shuffles) if keys != shuffles[0])
    cause = f"the rows of {names[0]} and {other} do not come from the same run of a Dask shuffle"
    # A sort by a unique key is a shuffle too, but gives the same order every time.
    again = _compute([column for column, keys in zip(columns, shuffles) if keys])
    if not all(_same(results[key], result) for key, result in again.items()):
        raise ValueError(
            f"{cause}, such as a merge, and each run orders them differently, so they cannot be "
            f"paired; {_WAY_OUT}"
        )
    warn(f"{cause}, so pairing them by position may be wrong; {_WAY_OUT}")


def compute_together(inputs: Mapping[str, Any], keep_arrays: bool = False) -> list[Any]:
    """Compute the Dask collections among the inputs of one call, with their rows paired.

    Parameters
    ----------
    inputs : mapping
        Each argument under the name that an error should give it. Arguments that are not lazy,
        and rasters under the name ``"covariates"``, come back as they are.
    keep_arrays : bool
        Compute only tables, and leave Dask arrays lazy, as a prediction does with its targets.

    Returns
    -------
    list
        The arguments, in the order given.
    """
    if all(isinstance(data, _IN_MEMORY) for data in inputs.values()):  # a small fit notices
        return list(inputs.values())
    named: list[tuple[str, Any]] = []
    for name, data in inputs.items():

        def collect(column: Any, name: str = name) -> None:
            has_rows = isinstance(column, list | xr.Dataset) or getattr(column, "ndim", 0) > 0
            if has_rows and not (name == "covariates" and _is_raster(column)):
                named.append((name, column))

        _map_columns(collect, data)
    lazy = [column for _, column in named if _is_lazy(column)]
    if keep_arrays and lazy:
        shuffled = len(named) > 1 and len(set(_shuffles_of_each([c for _, c in named]))) > 1
        lazy = lazy if shuffled else [column for column in lazy if is_lazy_table(column)]
    if not lazy:
        return list(inputs.values())
    results = _compute(lazy)
    _check_pairing(named, results)

    def computed(column: Any) -> Any:
        result = results.get(id(column), column)
        was_array = isinstance(column, da.Array) and result is not column
        return da.from_array(result) if keep_arrays and was_array else result

    return [_map_columns(computed, data) for data in inputs.values()]
